"""Times as people read and write them: dates and periods whenever the data have them, else numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.data.calendars.axis import MONTHS_IN, Calendar
from pompdsl.data.dataset import Dataset

_FIRST_WEEKDAY = {"iso weeks": 0, "epi weeks": 6}  # Monday is 0
_WEEK = re.compile(r"(\d{4})-?W(\d\d?)", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})-(0[1-9]|1[0-2])")


@dataclass(frozen=True)
class TimeAxis:
    name: str
    calendar: Calendar | None = None
    period: str | None = None
    at_end: bool = False

    @classmethod
    def of(cls, data: Dataset) -> TimeAxis:
        return cls(data.time_name, data.calendar, data.period, data.observed_at_end)

    def texts(self, times: ArrayLike) -> list[str]:
        """For a column of a table that is headed by `name`."""
        if not self.calendar:
            return [f"{time:.10g}" for time in np.ravel(times)]
        return self.periods(times) or self.calendar.texts_at(times)

    def text(self, time: float) -> str:
        """For a sentence: "day 5", or "2020-03-01 (t = 14)"."""
        return f"{self.texts(time)[0]} (t = {time:.10g})" if self.calendar else f"{self.name} {time:.10g}"

    def columns(self, times: np.ndarray) -> list[tuple[str, ArrayLike]]:
        """What a table of results has beside the numeric times."""
        if not self.calendar:
            return []
        distinct, places = np.unique(times, return_inverse=True)
        periods = self.periods(distinct)
        labels: list[tuple[str, ArrayLike]] = [("period", np.array(periods)[places])] if periods else []
        return [("calendar_date", self.calendar.dates_at(times)), *labels]

    def periods(self, times: ArrayLike) -> list[str]:
        """The periods that rows at these times would name. None if any time is not where such a row is."""
        if not (self.calendar and self.period):
            return []
        moments = np.atleast_1d(self.calendar.dates_at(times))
        days = moments.astype("datetime64[D]")
        if (days != moments).any() or not all(isinstance(day, date) for day in days.tolist()):
            return []
        if any(self._start_of(day) != day for day in days.tolist()):
            return []
        return [self._label(self._start_of(day - timedelta(self.at_end))) for day in days.tolist()]

    def time_of_period(self, text: str) -> float | None:
        """Where a row with a label such as 2020-W05, 2020-Q1 or 2020-03 is, if the data have such labels."""
        if not self.calendar:
            return None
        if self.period in _FIRST_WEEKDAY and (found := _WEEK.fullmatch(text)):
            start = self._start_of(date(int(found[1]), 1, 4)) + timedelta(weeks=int(found[2]) - 1)
            if self._label(start) != f"{found[1]}-W{int(found[2]):02}":
                raise ValueError(f"{found[1]} has no week {found[2]}")
            return float(self.calendar.times_of(np.datetime64(start + timedelta(weeks=self.at_end))))
        pattern = {"months": _MONTH, "quarters": _QUARTER}.get(self.period or "")
        if pattern and (found := pattern.fullmatch(text)):
            months = (int(found[2]) - 1 + self.at_end) * MONTHS_IN[str(self.period)]
            return float(self.calendar.times_of(np.datetime64(found[1], "M") + months))
        return None

    def following(self, times: np.ndarray, count: int) -> np.ndarray | None:
        """The next times of a series of calendar months, whose lengths differ. None for any other series."""
        if not self.calendar or len(times) < 2:
            return None
        dates = self.calendar.dates_at(times)
        for shift in np.array([0, 1], "timedelta64[D]"):  # the first days of months, or their last
            months = (dates + shift).astype("datetime64[M]")
            if (months == dates + shift).all():
                later = months[-1] + np.diff(months).min() * np.arange(1, count + 1)
                return self.calendar.times_of(later.astype("datetime64[D]") - shift)
        return None

    def _start_of(self, day: date) -> date:
        if self.period in _FIRST_WEEKDAY:
            return day - timedelta((day.weekday() - _FIRST_WEEKDAY[self.period]) % 7)
        return date(day.year, day.month - (day.month - 1) % MONTHS_IN[str(self.period)], 1)

    def _label(self, start: date) -> str:
        if self.period in _FIRST_WEEKDAY:
            fourth_day = start + timedelta(3)
            return f"{fourth_day.year}-W{(fourth_day.timetuple().tm_yday + 6) // 7:02}"
        within = {"months": f"-{start.month:02}", "quarters": f"-Q{(start.month + 2) // 3}", "years": ""}
        return f"{start.year}{within[str(self.period)]}"
