"""The times that a user asks for, as numbers or as dates."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np

from pompdsl.data.calendars.timeline import time_since
from pompdsl.errors import UsageError
from pompdsl.model.system import System


def time_of_date(system: System, written: Any) -> float:
    data = system.dataset
    if not (data.origin and data.unit):
        raise UsageError(f"{written} is a date, but this model's times are plain numbers.")
    try:
        return time_since(data.origin, data.unit, np.datetime64(written, "us").item())
    except (TypeError, ValueError):
        raise UsageError(f"Cannot read the date {written}. Write year-month-day, as in 2020-02-05.") from None


def checked_times(system: System, times: Iterable[Any]) -> np.ndarray:
    try:
        given = [time_of_date(system, one) if isinstance(one, date | np.datetime64) else one for one in times]
        array = np.array(given, float)
    except UsageError:
        raise
    except (TypeError, ValueError):
        raise UsageError(f"times must be a list of numbers, such as range(1, 53), not {times!r}.") from None
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise UsageError("times must be one or more finite numbers, each larger than the one before.")
    return array
