"""Compartments that start empty and stay so."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from pompdsl.checks.analysis.factors import Vanishing
from pompdsl.checks.analysis.subject import Subject, route
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Arrow, Formula, Move, Reaction
from pompdsl.language.problems import listing

Flow = Arrow | Move | Reaction


def check_empty_compartments(subject: Subject) -> Iterator[Diagnostic]:
    empty = {
        name
        for name, state in subject.compartments.items()
        if isinstance(state.initial, Formula)
        and subject.is_constant(state.initial.expr)
        and subject.default(state.initial.expr) == 0
    } - {assignment.state for assignment in subject.model.assignments}
    if scenarios := subject.model.scenarios:  # one may exist for a scenario to fill
        own = {move.span for move in subject.model.moves}
        empty -= {move.target for move in scenarios.model.moves if move.span not in own}
        empty -= {assignment.state for assignment in scenarios.model.assignments}
    flows: tuple[Flow, ...] = (*subject.flows, *subject.model.reactions)
    blocked = {target: flow for flow in _fill(subject, flows, empty) for target in _targets(flow)}
    entered = {target for flow in flows for target in _targets(flow)}
    # Those downstream of an empty compartment are mended with it.
    causes = {name for name in empty if name in blocked or name not in entered} or empty
    for name in sorted(causes):
        message, related = f"`{name}` starts empty and has no way in", []
        hint = f"Give it an initial value, or an arrow that leads to it, like `none -> {name} at …`."
        if flow := blocked.get(name):
            used = [*(s.name for s in subject.leaves(_strength(flow).expr)), *_sources(flow)]
            needed = [each for each in dict.fromkeys(used) if each in empty]
            message += f": nothing moves along `{route(flow)}`"
            if needed:
                message += f" while {listing(needed, 4)} {'is' if len(needed) == 1 else 'are'} 0"
                hint = (
                    f"Start with at least one individual in `{needed[0]}`, or add a term for imported cases."
                )
            related = [flow.span]
        yield warning("empty-compartment", subject.compartments[name].span, message, hint, related)


def _strength(flow: Flow) -> Formula:
    return flow.probability if isinstance(flow, Move) else flow.rate


def _sources(flow: Flow) -> list[str]:
    return [name for name, _ in flow.takes] if isinstance(flow, Reaction) else [*filter(None, [flow.source])]


def _targets(flow: Flow) -> list[str]:
    if isinstance(flow, Reaction):
        return [name for name, change in flow.changes.items() if change > 0]
    return [*filter(None, [flow.target])]


def _fill(subject: Subject, flows: Sequence[Flow], empty: set[str]) -> list[Flow]:
    """Takes out of `empty` whatever can be reached. Returns the flows into the rest that stay at 0."""
    leaving: dict[str, list[Flow]] = defaultdict(list)
    for flow in flows:
        for source in _sources(flow):
            leaving[source].append(flow)
    blocked = [flow for flow in flows if isinstance(flow, Reaction) or flow.source not in empty]
    while True:
        pending, blocked, before = blocked, [], len(empty)
        vanishing = Vanishing(subject, frozenset(empty))
        subject.budget.spend(len(empty) // 64)
        for flow in pending:
            if not (filled := empty.intersection(_targets(flow))):
                continue
            if empty.intersection(_sources(flow)) or vanishing.order(_strength(flow).expr) > 0:
                blocked.append(flow)
            else:
                empty -= filled
                pending += [other for name in sorted(filled) for other in leaving[name]]
        if len(empty) == before:
            return blocked
