"""What results share that summarise paths by their means and quantiles."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.arguments import fraction
from pompdsl.export.tables import text_table
from pompdsl.inference.core.result import Result
from pompdsl.plots.forecast import fan

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
MOST_TABLES_PRINTED = 6
ByName = dict[str, np.ndarray]


def checked_levels(quantiles: Sequence[float]) -> tuple[float, ...]:
    return tuple(sorted({fraction(level, "A quantile's level") for level in np.ravel(quantiles).tolist()}))


def summaries(paths: Mapping[str, np.ndarray], levels: Sequence[float]) -> tuple[ByName, ByName]:
    """The means and the quantiles along the first axis, of the values that are defined."""
    means, quantiles = {}, {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for name, values in paths.items():
            quantile = np.nanquantile if np.isnan(values).any() else np.quantile
            means[name] = np.nanmean(values, axis=0)
            quantiles[name] = quantile(values, levels, axis=0, method="inverted_cdf")
    return means, quantiles


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bands(Result):
    """The quantiles have a row for each of `quantile_levels`.

    `draws` counts the parameter sets used, and is 0 at `params` alone. With draws, `params` has their medians.
    """

    times: np.ndarray
    mean: ByName
    quantile_levels: tuple[float, ...]
    quantiles: ByName
    params: dict[str, float]
    constants: dict[str, float]
    particles: int
    draws: int
    _basis: str

    def to_frame(self) -> pd.DataFrame:
        """One row for each time."""
        columns = {}
        for name, mean in self.mean.items():
            columns[f"{name}_mean"] = mean
            for level, row in zip(self.quantile_levels, self.quantiles[name], strict=True):
                columns[f"{name}_q{100 * level:g}"] = row
        return self._frame_by_time(self.times, columns)

    def _sketch(self, axes: Axes) -> None:
        data, name = self._system.dataset, self._sketched
        seen = (data.times, data.observations[name]) if name in data.observations else None
        fan(axes, self.times, self.mean[name], self.quantile_levels, self.quantiles[name], seen)

    def _tables(self, names: Sequence[str], most_rows: int) -> list[str]:
        header = (self._axis.name, "mean", *(f"{100 * level:g}%" for level in self.quantile_levels))
        shown = np.unique(np.linspace(0, len(self.times) - 1, most_rows).round().astype(int))
        labels, lines = self._axis.texts(self.times), []
        for name in (names := names[:MOST_TABLES_PRINTED]):
            rows = [(labels[k], self.mean[name][k], *self.quantiles[name][:, k]) for k in shown]
            lines += ["", text_table([name], []), text_table(header, rows)]
        if len(shown) < len(self.times) or len(names) < len(self.mean):
            lines += ["", "The full table, from --out or to_frame(), has every time and every name."]
        return lines

    def _fields(self) -> dict[str, Any]:
        keys = ("times", "mean", "quantile_levels", "quantiles", "params", "constants", "particles", "draws")
        return {key: getattr(self, key) for key in keys}
