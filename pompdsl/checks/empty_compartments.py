"""Compartments that start empty and stay so."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from pompdsl.checks.analysis.factors import Vanishing
from pompdsl.checks.analysis.subject import Subject, route
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Arrow, Formula, Move
from pompdsl.language.resolving.problems import listing


def check_empty_compartments(subject: Subject) -> Iterator[Diagnostic]:
    empty = {
        name
        for name, state in subject.compartments.items()
        if isinstance(state.initial, Formula)
        and subject.is_constant(state.initial.expr)
        and subject.default(state.initial.expr) == 0
    } - {assignment.state for assignment in subject.model.assignments}
    blocked = {flow.target: flow for flow in _fill(subject, empty)}
    entered = {flow.target for flow in subject.flows}
    # Those downstream of an empty compartment are mended with it.
    causes = {name for name in empty if name in blocked or name not in entered} or empty
    for name in sorted(causes):
        message, related = f"`{name}` starts empty and has no way in", []
        hint = f"Give it an initial value, or an arrow that leads to it, like `none -> {name} at …`."
        if flow := blocked.get(name):
            needed = [s.name for s in subject.leaves(_strength(flow).expr) if s.name in empty]
            message += f": nothing moves along `{route(flow)}`"
            if needed:
                message += f" while {listing(needed, 4)} {'is' if len(needed) == 1 else 'are'} 0"
                hint = (
                    f"Start with at least one individual in `{needed[0]}`, or add a term for imported cases."
                )
            related = [flow.span]
        yield warning("empty-compartment", subject.compartments[name].span, message, hint, related)


def _strength(flow: Arrow | Move) -> Formula:
    return flow.rate if isinstance(flow, Arrow) else flow.probability


def _fill(subject: Subject, empty: set[str]) -> list[Arrow | Move]:
    """Takes out of `empty` whatever can be reached. Returns the flows into the rest whose rate stays 0."""
    leaving: dict[str | None, list[Arrow | Move]] = defaultdict(list)
    for flow in subject.flows:
        leaving[flow.source].append(flow)
    blocked = [flow for flow in subject.flows if flow.source not in empty]
    while True:
        pending, blocked, before = blocked, [], len(empty)
        vanishing = Vanishing(subject, frozenset(empty))
        subject.budget.spend(len(empty) // 64)
        for flow in pending:
            if flow.target not in empty:
                continue
            if vanishing.order(_strength(flow).expr) > 0:
                blocked.append(flow)
            else:
                empty.remove(flow.target)
                pending += leaving[flow.target]
        if len(empty) == before:
            return blocked
