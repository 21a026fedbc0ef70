"""The same arrow, or the same event's move, written twice."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

from pompdsl.checks.analysis.subject import Subject, route
from pompdsl.data.timetable import trigger_of
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Arrow, Move, Reaction


def check_duplicate_arrows(subject: Subject) -> Iterator[Diagnostic]:
    """Two arrows with different rates are two causes, such as natural death and death from disease."""
    seen: dict[Hashable, Arrow | Move | Reaction] = {}
    flows: tuple[Arrow | Move | Reaction, ...] = (*subject.flows, *subject.model.reactions)
    for flow in sorted(flows, key=lambda flow: flow.span):
        if isinstance(flow, Move):
            noun, how = "probability", (flow.probability.expr, trigger_of(flow.timing))
        else:
            noun, how = "rate", (flow.rate.expr, isinstance(flow, Reaction) or flow.total)  # type: ignore[assignment]
        first = seen.setdefault((route(flow), how), flow)
        if first is flow:
            continue
        message = f"`{route(flow)}` appears twice with the same {noun}, which doubles it"
        if first.span == flow.span:
            hint = "This statement repeats it. Check that each variable of its `for` is used."
            yield warning("duplicate-arrow", flow.span, message, hint)
        else:
            hint = f"Remove one, or write one with the whole {noun}."
            yield warning("duplicate-arrow", flow.span, message, hint, [first.span])
