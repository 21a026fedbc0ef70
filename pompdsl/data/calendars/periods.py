"""Weeks, months, quarters and years: where each begins and ends, and the steps between plain times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from pompdsl.data.calendars.axis import DAY, MONTHS_IN, weekdays_of
from pompdsl.language.sources import Period, TimeUnit

_FIRST_WEEKDAY = {"iso weeks": 1, "epi weeks": 7}
_SLACK = 0.1  # of a step: decimal years are often rounded


def unit_of(period: Period) -> TimeUnit:
    return cast(TimeUnit, period.split()[-1])


def most_in_a_year(period: Period) -> int:
    return 53 if period in _FIRST_WEEKDAY else 12 // MONTHS_IN[period]


def period_holding(dates: np.ndarray, period: Period) -> np.ndarray:
    """The first instant of the period in which each date lies."""
    if period in _FIRST_WEEKDAY:
        days = dates.astype("datetime64[D]")
        return np.asarray(days - (weekdays_of(days) - _FIRST_WEEKDAY[period]) % 7 * DAY)
    months = dates.astype("datetime64[M]")
    return np.asarray((months - months.astype(np.int64) % MONTHS_IN[period]).astype("datetime64[us]"))


def period_numbered(years: np.ndarray, numbers: np.ndarray, period: Period) -> np.ndarray:
    """The first instant of each, or NaT where the year has no period of that number."""

    def new_year(year: np.ndarray) -> np.ndarray:
        first = (year - 1970).astype("datetime64[Y]").astype("datetime64[us]")
        # The first week with four days in the year is the one that holds 4 January.
        return period_holding(first + 3 * DAY, period) if period in _FIRST_WEEKDAY else first

    starts = Step.of(period).after(new_year(years), numbers - 1)
    return np.where((numbers >= 1) & (starts < new_year(years + 1)), starts, np.datetime64("NaT"))


@dataclass(frozen=True)
class Step:
    """The interval of a regular series: a `length` of time, or else a number of calendar `months`."""

    length: np.timedelta64 | float = 0.0
    months: int = 0
    month_ends: bool = False

    @classmethod
    def of(cls, period: Period) -> Step:
        return cls(7 * DAY) if period in _FIRST_WEEKDAY else cls(months=MONTHS_IN[period])

    @classmethod
    def shortest(cls, stamps: np.ndarray) -> Step:
        """Of two or more dates or numbers, in rising order."""
        gaps = np.diff(stamps)
        if stamps.dtype.kind != "M":
            near = gaps[gaps < gaps.min() * (1 + 2 * _SLACK)]
            return cls(float(near.mean() if np.ptp(near) > 1e-9 * gaps.min() else gaps.min()))
        if gaps.min() >= 28 * DAY:
            for month_ends in (False, True):
                shifted = stamps + month_ends * DAY
                months = shifted.astype("datetime64[M]")
                if len(np.unique(shifted - months)) == 1:
                    return cls(months=int(np.diff(months).astype(np.int64).min()), month_ends=month_ends)
        return cls(gaps.min())

    def after(self, stamps: np.ndarray, count: np.ndarray | int = 1) -> np.ndarray:
        if not self.months:
            return np.asarray(stamps + count * self.length)
        shifted = stamps + self.month_ends * DAY
        months = shifted.astype("datetime64[M]")
        return np.asarray((months + count * self.months) + (shifted - months) - self.month_ends * DAY)

    def between(self, stamps: np.ndarray) -> np.ndarray:
        """How many steps lie between each stamp and the next: NaN where that is no whole number."""
        if self.months:
            months = (stamps + self.month_ends * DAY).astype("datetime64[M]")
            steps = np.diff(months).astype(np.int64) / self.months
        else:
            with np.errstate(over="ignore"):
                steps = np.minimum(np.diff(stamps) / self.length, 1e100)
        slack = 0 if stamps.dtype.kind == "M" else _SLACK
        return np.where(np.abs(steps - np.rint(steps)) <= slack, np.rint(steps), np.nan)
