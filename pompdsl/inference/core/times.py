"""The times that a user asks for, as numbers or as dates."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.errors import UsageError
from pompdsl.model.panel import Panel
from pompdsl.model.system import System


def time_of_date(system: System | Panel, written: str | date | np.datetime64) -> float:
    """A date, or the label of one of the data's periods."""
    axis = TimeAxis.of(system.compiled.dataset)
    if not axis.calendar:
        raise UsageError(f"{written} is a date, but this model's times are plain numbers.")
    try:
        if isinstance(written, str) and (time := axis.time_of_period(written)) is not None:
            return time
        if isinstance(written, str) and not re.match(r"\d{4}-\d\d-\d\d", written):
            raise ValueError(written)
        return float(axis.calendar.times_of(np.array(written, "datetime64[us]")))
    except (TypeError, ValueError):
        raise UsageError(f"Cannot read the date {written}. Write year-month-day, as in 2020-02-05.") from None


def _is_date(written: object) -> bool:
    return isinstance(written, date | np.datetime64) or bool(
        isinstance(written, str) and re.match(r"\d{4}[-WQwq]", written)
    )


def checked_times(system: System | Panel, times: Iterable[Any]) -> np.ndarray:
    try:
        given = [time_of_date(system, one) if _is_date(one) else one for one in times]
        array = np.array(given, float)
    except UsageError:
        raise
    except (TypeError, ValueError):
        raise UsageError(f"times must be a list of numbers, such as range(1, 53), not {times!r}.") from None
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise UsageError("times must be one or more finite numbers, each larger than the one before.")
    return array
