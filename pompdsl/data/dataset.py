"""A model's data as plain arrays, ready to run and to send to a worker."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.files.cells import as_text
from pompdsl.language.diagnostics import Diagnostic


@dataclass(frozen=True, eq=False)
class CovariateTable:
    """Finite values at strictly increasing times, on the data's time axis."""

    times: np.ndarray
    values: np.ndarray

    def at(self, time: float | np.ndarray, stepwise: bool) -> np.ndarray:
        """Beyond the table's ends, its end values hold."""
        if not stepwise:
            return np.asarray(np.interp(time, self.times, self.values))
        return self.values[
            np.maximum(np.searchsorted(self.times, time + 1e-13 * np.abs(time), "right") - 1, 0)
        ]


@dataclass(frozen=True, eq=False)
class Dataset:
    """With no data, `times` is empty and the covariates that have their own files are still there."""

    time_name: str
    times: np.ndarray  # strictly increasing
    observations: dict[str, np.ndarray]  # by the model's names; NaN is missing
    covariates: dict[str, CovariateTable] = field(default_factory=dict)
    rows: tuple[int, ...] = ()  # where each time stood in its file, counting as an editor does
    calendar: Calendar | None = None  # when the times stand for dates
    summary: str = ""  # what was read, for `check`
    warnings: tuple[Diagnostic, ...] = ()
    # For each observation with a cell such as `<5`: the largest count that each row allows, or NaN where the
    # count is exact. `observations` then holds the smallest.
    censored: dict[str, np.ndarray] = field(default_factory=dict)
    period: str | None = None  # "iso weeks", "months" and so on, when the rows are labelled by those
    observed_at_end: bool = False  # each time is the first instant after the period that its row names

    @property
    def origin(self) -> str | None:
        """The ISO date of t = 0."""
        return as_text(self.calendar.origin) if self.calendar else None

    @property
    def unit(self) -> str | None:
        return self.calendar.unit if self.calendar else None
