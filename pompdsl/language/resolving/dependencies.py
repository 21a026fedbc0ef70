"""What each formula depends on: cycles, overlong chains, and uses that its place does not allow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pompdsl.language import limits
from pompdsl.language.diagnostics import Span
from pompdsl.language.problems import Problems, listing
from pompdsl.language.resolving import arithmetic
from pompdsl.language.resolving.expressions import Site
from pompdsl.language.resolving.names import DESCRIPTIONS, Member

Graph = dict[Member, dict[Member, Span]]
Reach = dict[str, tuple[Member | str, Span]]  # for each kind, one thing of that kind and where it is used
_BUILT_IN = {
    "t": "the time, `t`",
    "dt": "the step, `dt`",
    "lag": "`lag`",
    "previous": "`previous`",
    "delay": "the past of a count",
}
_DELAY_IN_PROCESS = (
    "That is for observations. In the process, a delay is a compartment: `E -> I at 1/5 in 4 stages`."
)


def check_dependencies(problems: Problems, sites: Sequence[Site]) -> None:
    definitions: dict[Member, list[Site]] = {}
    for site in sites:
        if site.owner:
            definitions.setdefault(site.owner, []).append(site)
    # A use that is not allowed gets its own error, so it is no part of a cycle.
    graph = {
        owner: {
            used: span
            for site in own
            for used, span in site.uses.items()
            if isinstance(used, Member) and used in definitions and used.kind in {"let", *site.place.allowed}
        }
        for owner, own in definitions.items()
    }
    reaches: dict[Member, Reach] = {}
    depths: dict[Member, int] = {}
    for member in _in_order(problems, graph):
        own = definitions[member]
        if member.kind == "let":
            reaches[member] = {kind: origin for kind, origin, _, _ in _reached(own[0], reaches)}
        below = max((depths.get(used, 0) for used in graph[member]), default=0)
        nesting = max(arithmetic.depth(site.formula.expr) for site in own)
        depths[member] = below + nesting + limits.LEVELS_PER_DEFINITION
        if depths[member] > limits.CHAIN >= below:
            message = (
                f"`{member.name}` ends a chain of definitions that is more than {limits.CHAIN} levels deep"
            )
            hint = "Define it directly; a running total can be written with `sum(... for ...)`."
            problems.add("too-deep", member.target.span, message, hint)
    for site in sites:
        _check_place(problems, site, reaches)


def _in_order(problems: Problems, graph: Graph) -> Iterator[Member]:
    """Each definition after those that it uses. A use that closes a cycle is reported and ignored."""
    done: set[Member] = set()
    for root in graph:
        path = {} if root in done else {root: iter(graph[root])}
        while path:
            current = next(reversed(path))
            used = next(path[current], None)
            if used is None:
                path.popitem()
                done.add(current)
                yield current
            elif used in path:
                if not problems.has(graph[current][used]):
                    members = list(path)
                    _report_cycle(problems, graph, members[members.index(used) :])
            elif used not in done:
                path[used] = iter(graph[used])


def _report_cycle(problems: Problems, graph: Graph, cycle: list[Member]) -> None:
    spans = [graph[one][other] for one, other in zip(cycle, [*cycle[1:], cycle[0]], strict=True)]
    names = [f"`{member.name}`" for member in cycle]
    message = f"{names[0]} is defined in terms of itself"
    if len(cycle) > 1:
        steps = names[1:] if len(names) <= 8 else [*names[1:7], f"{len(names) - 7} more"]
        message += f": it uses {', which uses '.join([*steps, names[0]])}"
    hint = "The order of statements has no meaning. For a value that changes, use a state: `next X = X + 1`."
    if any(member.kind == "state" for member in cycle):
        hint = (
            "In an initial value, a state's name means its own initial value. Start from a constant instead."
        )
    if parameters := [member.name for member in cycle if member.kind == "param"]:
        message = f"the prior of `{parameters[0]}` depends on `{parameters[0]}` itself"
        message += f", through {listing(member.name for member in cycle if member.name != parameters[0])}" * (
            len(cycle) > 1
        )
        hint = "Priors form a hierarchy: give one of these parameters a prior that uses none of the others."
    problems.add("circular-definition", spans[-1], message, hint, spans[:50])


def _reached(
    site: Site, reaches: dict[Member, Reach]
) -> Iterator[tuple[str, tuple[Member | str, Span], Member | None, Span]]:
    """Each kind that the site depends on: the origin, the `let` that it comes through, and the use here."""
    for used, span in site.uses.items():
        if isinstance(used, Member) and used.kind == "let":
            yield from ((kind, origin, used, span) for kind, origin in reaches.get(used, {}).items())
        else:
            yield (used if isinstance(used, str) else used.kind), (used, span), None, span


def _check_place(problems: Problems, site: Site, reaches: dict[Member, Reach]) -> None:
    for kind, (origin, origin_span), through, span in _reached(site, reaches):
        if kind not in site.place.allowed:
            what = _BUILT_IN[origin] if isinstance(origin, str) else f"`{origin.name}`, {DESCRIPTIONS[kind]}"
            message = f"{site.place.words} cannot depend on {what}"
            if through:
                message += f", as this does through `{through.name}`"
            related = [origin_span] if isinstance(origin, str) else [origin_span, origin.target.span]
            code = "misplaced-noise" if kind == "noise" else "not-allowed-here"
            problems.add(
                code, span, message, _DELAY_IN_PROCESS if kind == "delay" else site.place.hint, related
            )
