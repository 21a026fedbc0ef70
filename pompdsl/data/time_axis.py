"""Times as people read and write them: dates and periods whenever the data have them, else numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.calendars.periods import Step, period_holding, period_numbered, unit_of
from pompdsl.data.dataset import Dataset
from pompdsl.language.sources import Period

_LABELS = {"weeks": r"(\d{4})-?W(\d\d?)", "quarters": r"(\d{4})-?Q(\d)", "months": r"(\d{4})-(\d\d)"}


@dataclass(frozen=True)
class TimeAxis:
    name: str
    calendar: Calendar | None = None
    period: Period | None = None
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

    def instant(self, time: float) -> str:
        """As `text`, where a period's bare name would seem to take in the whole of it."""
        return "the end of " * bool(self.at_end and self.periods(time)) + self.text(time)

    def columns(self, times: np.ndarray) -> list[tuple[str, ArrayLike]]:
        """What a table of results has beside the numeric times."""
        if not self.calendar:
            return []
        distinct, places = np.unique(times, return_inverse=True)
        periods = self.periods(distinct)
        labels: list[tuple[str, ArrayLike]] = [("period", np.array(periods)[places])] if periods else []
        return [("calendar_date", self.calendar.dates_at(times)), *labels]

    def periods(self, times: ArrayLike) -> list[str]:
        """The periods that rows at these times would name. Empty if any time is not where such a row is."""
        if not (self.calendar and self.period):
            return []
        moments = np.atleast_1d(self.calendar.dates_at(times))
        if (period_holding(moments, self.period) != moments).any():
            return []
        starts = Step.of(self.period).after(moments, -int(self.at_end)).astype("datetime64[D]").tolist()
        return [self._label(start) for start in starts] if all(isinstance(s, date) for s in starts) else []

    def time_of_period(self, text: str) -> float | None:
        """Where a row with a label such as 2020-W05, 2020-Q1 or 2020-03 is, if the data have such labels."""
        pattern = self.period and _LABELS.get(unit_of(self.period))
        if not (self.calendar and self.period and pattern and (found := re.fullmatch(pattern, text.upper()))):
            return None
        start = period_numbered(np.array([int(found[1])]), np.array([int(found[2])]), self.period)
        if np.isnat(start[0]):
            raise ValueError(f"there is no {text}")
        return float(self.calendar.times_of(Step.of(self.period).after(start, int(self.at_end)))[0])

    def between(self, first: float, last: float) -> np.ndarray | None:
        """If both times are those of periods, each period's from one to the other."""
        if not (self.calendar and self.period and first <= last and self.periods([first, last])):
            return None
        ends, step = self.calendar.dates_at([first, last]), Step.of(self.period)
        return self.calendar.times_of(step.after(ends[:1], np.arange(int(step.between(ends)[0]) + 1)))

    def following(self, times: np.ndarray, count: int) -> np.ndarray | None:
        """The next times of a series of calendar months, whose lengths differ. None for any other series."""
        if not self.calendar or len(times) < 2:
            return None
        dates = self.calendar.dates_at(times)
        step = Step.shortest(dates)
        return (
            self.calendar.times_of(step.after(dates[-1:], np.arange(1, count + 1))) if step.months else None
        )

    def _label(self, start: date) -> str:
        fourth_day = start + timedelta(3)  # a week belongs to this day's year
        within = {
            "weeks": f"-W{(fourth_day.timetuple().tm_yday + 6) // 7:02}",
            "months": f"-{start.month:02}",
            "quarters": f"-Q{(start.month + 2) // 3}",
        }
        return f"{fourth_day.year}{within.get(unit_of(self.period or 'years'), '')}"
