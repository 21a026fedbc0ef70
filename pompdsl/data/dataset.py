"""A model's data as plain arrays, ready to run and to send to a worker."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.files.cells import as_text
from pompdsl.language.diagnostics import Diagnostic
from pompdsl.language.sources import DataSource, Period

_RECENT_REPORTS = 7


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
class Provenance:
    """How an observation was read. The masks have an entry for each of the dataset's times."""

    source: DataSource
    label: str  # of its table
    in_table: np.ndarray  # the table has this time, if only through `gaps`
    has_row: np.ndarray  # the table has a row for this time and stratum
    period: Period | None = None
    derived: bool = False  # by a `column` statement
    differenced: bool = False  # by `change`


@dataclass(frozen=True, eq=False)
class Dataset:
    """With no data, `times` is empty and the covariates that have their own files are still there."""

    time_name: str
    times: np.ndarray  # strictly increasing
    observations: dict[str, np.ndarray]  # by the model's names; NaN is missing
    covariates: dict[str, CovariateTable] = field(default_factory=dict)
    rows: tuple[int, ...] = ()  # where each time stood in its file, counting as an editor does, or 0
    calendar: Calendar | None = None  # when the times stand for dates
    summary: str = ""  # what was read, for `check`
    warnings: tuple[Diagnostic, ...] = ()
    # For each observation with a cell such as `<5`: the largest count that each row allows, or NaN where the
    # count is exact. `observations` then holds the smallest.
    censored: dict[str, np.ndarray] = field(default_factory=dict)
    period: Period | None = None  # when the rows are labelled by those
    observed_at_end: bool = False  # each time is the first instant after the period that its row names
    opening: float | None = None  # then, the time at which the first row's period begins
    # Where an observation cannot be made, or simulated, because a covariate such as the number tested is missing.
    unobservable: dict[str, np.ndarray] = field(default_factory=dict)
    provenance: dict[str, Provenance] = field(default_factory=dict)  # for the checks
    # For an observation that a count runs `since last`: the times at which it is missing, though no later row holds
    # the cases so far.
    uncounted: dict[str, np.ndarray] = field(default_factory=dict)

    def restart_times(self, since_last: str | None) -> np.ndarray:
        """Those at which a count starts again, if it runs `since last` this observation."""
        if since_last not in self.observations:
            return self.times
        due = ~np.isnan(self.observations[since_last])
        due |= (self.times > self.last_observed) & self.due_later(since_last, self.times)
        return np.union1d(self.times[due], self.uncounted.get(since_last, ()))

    @property
    def last_observed(self) -> float:
        """The last time at which anything was. With nothing observed, no time comes after it."""
        seen = self.times[~np.isnan(list(self.observations.values())).all(axis=0)]
        return float(seen[-1]) if len(seen) else np.inf

    def report_interval(self, name: str) -> float | None:
        """Of an observation that has lately come at even intervals of several rows, like weekly deaths."""
        gaps = np.diff(self.times[~np.isnan(self.observations[name])])[-_RECENT_REPORTS:]
        if not len(gaps):
            return None
        usual = float(np.median(gaps))
        is_even = np.isclose(gaps, usual, atol=0).mean() > 0.5
        return usual if is_even and usual > 1.5 * np.median(np.diff(self.times)) else None

    def due_later(self, name: str, times: np.ndarray) -> np.ndarray:
        """For rising times after the data: the first at or after each coming report, or else all of them."""
        if not (interval := self.report_interval(name)) or not len(times):
            return np.ones(len(times), bool)
        latest = self.times[~np.isnan(self.observations[name])][-1]
        edges = np.append(times[0] - np.median(np.diff(self.times)), times)
        return np.diff(np.floor((edges - latest) / interval + 1e-6)) > 0

    def digested(self) -> list[np.ndarray]:
        """What bears on the likelihood besides the times, the observations and the covariates."""
        arrays = [self.censored.get(name, np.empty(0)) for name in sorted(self.observations) if self.censored]
        arrays += [self.uncounted[name] for name in sorted(self.uncounted)]
        # An opening one median interval before the first time is the default start in any case.
        is_implied = self.opening is None or (
            len(self.times) > 1
            and abs(self.times[0] - self.opening - np.quantile(np.diff(self.times), 0.5, method="lower"))
            < 1e-9
        )
        return arrays if is_implied else [*arrays, np.array([self.opening])]

    @property
    def origin(self) -> str | None:
        """The ISO date of t = 0."""
        return as_text(self.calendar.origin) if self.calendar else None

    @property
    def unit(self) -> str | None:
        return self.calendar.unit if self.calendar else None
