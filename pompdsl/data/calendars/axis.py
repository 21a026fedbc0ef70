"""The model's time axis: dates as times, and times as dates."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

DAY = np.timedelta64(86_400_000_000, "us")
DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "quarters": 365.25 / 4, "years": 365.25}
MONTHS_IN = {"months": 1, "quarters": 3, "years": 12}


@dataclass(frozen=True)
class Calendar:
    """`by_months` says that a unit is a number of calendar months, whose lengths differ, and not of days."""

    origin: datetime  # t = 0
    unit: str
    by_months: bool = False

    @property
    def days_per_unit(self) -> float:
        """Exact unless `by_months`, when it is the mean."""
        return DAYS_IN[self.unit]

    def times_of(self, dates: ArrayLike | datetime) -> np.ndarray:
        """Takes datetimes, datetime64s or ISO texts. NaT becomes NaN."""
        moments, origin = np.asarray(dates, "datetime64[us]"), np.datetime64(self.origin, "us")
        if self.by_months:
            (months, part), (first, first_part) = _in_months(moments), _in_months(origin)
            return np.asarray((months - first + (part - first_part)) / MONTHS_IN[self.unit])
        return np.asarray((moments - origin) / (DAY * self.days_per_unit))

    def dates_at(self, times: ArrayLike) -> np.ndarray:
        """As datetime64, to the nearest second. NaN becomes NaT."""
        times, origin = np.asarray(times, float), np.datetime64(self.origin, "s")
        if not self.by_months:
            return np.asarray(origin + np.rint(times * self.days_per_unit * 86_400).astype("timedelta64[s]"))
        whole, part = np.divmod(times * MONTHS_IN[self.unit] + _in_months(origin)[1], 1)
        month = origin.astype("datetime64[M]") + whole.astype("timedelta64[M]")
        start, end = month.astype("datetime64[s]"), (month + 1).astype("datetime64[s]")
        seconds = (end - start) / np.timedelta64(1, "s")
        return np.asarray(start + np.rint(part * seconds).astype("timedelta64[s]"))

    def texts_at(self, times: ArrayLike) -> list[str]:
        """ISO dates, with the clock time only if one of them has any."""
        dates = np.atleast_1d(self.dates_at(times))
        whole = (np.isnat(dates) | (dates == dates.astype("datetime64[D]"))).all()
        return [text.replace("T", " ") for text in np.datetime_as_string(dates, "D" if whole else "s")]

    def weekdays_at(self, times: ArrayLike) -> np.ndarray:
        """1 for Monday to 7 for Sunday."""
        return weekdays_of(self.dates_at(times)).astype(float)


def weekdays_of(dates: np.ndarray) -> np.ndarray:
    return np.asarray((dates.astype("datetime64[D]").astype(np.int64) + 3) % 7 + 1)


def _in_months(moments: np.ndarray | np.datetime64) -> tuple[np.ndarray, np.ndarray]:
    """Whole months since 1970, and the part of the month that has passed."""
    month = np.asarray(moments).astype("datetime64[M]")
    start, end = month.astype("datetime64[us]"), (month + 1).astype("datetime64[us]")
    return (month - np.datetime64("1970-01")) / np.timedelta64(1, "M"), (moments - start) / (end - start)
