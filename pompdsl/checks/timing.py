"""Starts, steps, events and covariate tables that do not fit the data's times."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pompdsl.checks.subject import Subject
from pompdsl.data.timetable import Planner
from pompdsl.language.diagnostics import Diagnostic, ModelError


def check_timing(subject: Subject) -> Iterator[Diagnostic]:
    planner = Planner(subject.model)
    try:
        if len(subject.dataset.times):
            planner.plan(subject.defaults, subject.dataset)
        else:
            planner.start_and_step(subject.defaults, np.zeros(1))
    except ModelError as failure:
        yield from failure.diagnostics
