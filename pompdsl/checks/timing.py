"""Starts, steps, events and covariate tables that do not fit the data's times."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pompdsl.checks.analysis.subject import Subject
from pompdsl.data.timetable import Planner
from pompdsl.language.diagnostics import Diagnostic, ModelError, warning


def check_timing(subject: Subject) -> Iterator[Diagnostic]:
    planner = Planner(subject.model)
    try:
        if len(subject.dataset.times):
            planner.plan(subject.defaults, subject.dataset)
        else:
            planner.start_and_step(subject.defaults, np.zeros(1))
    except ModelError as failure:
        yield from failure.diagnostics
    else:
        yield from _early_events(subject)
        yield from _distant_covariates(subject)


def _early_events(subject: Subject) -> Iterator[Diagnostic]:
    """Only where the file fixes both times: a constant may be set early on purpose, to switch an event off."""
    model = subject.model
    if model.start and model.start.expr.is_Number:
        start = float(model.start.expr)
    elif not model.start and subject.start_and_step:
        start = subject.start_and_step[0]
    else:
        return
    for timing in [move.timing for move in model.moves] + [change.timing for change in model.assignments]:
        if timing.first and not timing.period and timing.first.expr.is_Number:
            time = float(timing.first.expr)
            if time < start - 1e-9 * max(abs(start), 1):
                message = f"this event never happens: it is at {time:g}, and the process starts at {start:g}"
                hint = "Move the event or the `start`, or put its effect into the initial values."
                yield warning("event-before-start", timing.first.span, message, hint)


def _distant_covariates(subject: Subject) -> Iterator[Diagnostic]:
    if not subject.start_and_step:
        return
    start, end = subject.start_and_step[0], subject.dataset.times[-1]
    for covariate in subject.model.covariates:
        times = subject.dataset.covariates[covariate.name].times
        if covariate.extend and len(times) > 1 and (times[0] > end or times[-1] < start):
            message = (
                f"`{covariate.name}` never changes: its table runs from {times[0]:.10g} to {times[-1]:.10g}, "
                f"and the model from {start:.10g} to {end:.10g}"
            )
            hint = "Check that the table and the data count time in the same unit, from the same zero."
            yield warning("covariate-elsewhere", covariate.span, message, hint)
