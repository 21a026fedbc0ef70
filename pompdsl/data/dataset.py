"""A model's data as plain arrays, ready to run and to send to a worker."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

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
    origin: str | None = None  # the ISO date of t = 0, when the time column holds dates
    unit: str | None = None  # likewise, what one unit of time is
    summary: str = ""  # what was read, for `check`
    warnings: tuple[Diagnostic, ...] = ()
