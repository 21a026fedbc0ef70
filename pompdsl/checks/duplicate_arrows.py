"""The same arrow, or the same event's move, written twice."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

from pompdsl.checks.analysis.subject import Subject, route
from pompdsl.data.timetable import trigger_of
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Arrow, Move


def check_duplicate_arrows(subject: Subject) -> Iterator[Diagnostic]:
    """Two arrows with different rates are two causes, such as natural death and death from disease."""
    seen: dict[Hashable, Arrow | Move] = {}
    for flow in sorted(subject.flows, key=lambda flow: flow.span):
        if isinstance(flow, Arrow):
            noun, how = "rate", (flow.rate.expr, flow.total)
        else:
            noun, how = "probability", (flow.probability.expr, trigger_of(flow.timing))  # type: ignore[assignment]
        first = seen.setdefault((flow.source, flow.target, how), flow)
        if first is flow:
            continue
        message = f"`{route(flow)}` appears twice with the same {noun}, which doubles it"
        if first.span == flow.span:
            hint = "This statement repeats it. Check that each variable of its `for` is used."
            yield warning("duplicate-arrow", flow.span, message, hint)
        else:
            hint = f"Remove one, or write one with the whole {noun}."
            yield warning("duplicate-arrow", flow.span, message, hint, [first.span])
