"""What results share that summarise paths by their means and quantiles."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pompdsl.arguments import fraction
from pompdsl.data.time_axis import TimeAxis
from pompdsl.data.timetable import typical_interval
from pompdsl.engine.run import check_memory
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import text_table
from pompdsl.inference.core.by_unit import ByUnit, unit_warnings
from pompdsl.inference.core.result import Result
from pompdsl.inference.prediction.parts import Part
from pompdsl.language.panels.units import with_unit
from pompdsl.model.model import model_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.plots.forecast import fan
from pompdsl.plots.units import Overview, small_multiples

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
MOST_TABLES_PRINTED = 6
ByName = dict[str, np.ndarray]


def checked_levels(quantiles: Sequence[float]) -> tuple[float, ...]:
    return tuple(sorted({fraction(level, "A quantile's level") for level in np.ravel(quantiles).tolist()}))


def later_times(system: System, values: dict[str, float], count: int) -> np.ndarray:
    """So many more after the data's, at their spacing."""
    times = system.dataset.times
    check_memory(1000 * count, f"{count:,} times after the data", "Ask for fewer.")
    if (months := TimeAxis.of(system.dataset).following(times, count)) is not None:
        return months
    interval = typical_interval(times) or times[0] - system.compiled.timetable(values).start
    return times[-1] + (interval or 1.0) * np.arange(1, count + 1)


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
        labels, lines = self._axis.texts(self.times), []
        for name in (names := names[:MOST_TABLES_PRINTED]):
            defined = np.flatnonzero(~np.isnan(self.mean[name]))
            spread = np.linspace(0, len(defined) - 1, min(most_rows, len(defined)))
            shown = defined[np.unique(spread.round().astype(int))]
            rows = [(labels[k], self.mean[name][k], *self.quantiles[name][:, k]) for k in shown]
            lines += ["", text_table([name], []), text_table(header, rows)]
        if most_rows < len(self.times) or len(names) < len(self.mean):
            lines += ["", "The full table, from --out or to_frame(), has every time and every name."]
        return lines

    def _fields(self) -> dict[str, Any]:
        keys = ("times", "mean", "quantile_levels", "quantiles", "params", "constants", "particles", "draws")
        return {key: getattr(self, key) for key in keys}


Found = TypeVar("Found", bound=Bands)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BandsByUnit(ByUnit[Found]):
    """Forecasts or hidden paths of many units. `result["London"]` is one unit's, and has its paths."""

    params: dict[str, float]
    constants: dict[str, float]

    @cached_property
    def times(self) -> np.ndarray:
        """Those of any unit."""
        return np.unique(np.concatenate([each.times for each in self.units.values()]))

    @property
    def quantile_levels(self) -> tuple[float, ...]:
        """The levels of the bands."""
        return self._first.quantile_levels

    @cached_property
    def mean(self) -> ByName:
        """By names such as `I[London]`, with NaN at times that only other units have."""
        return self._named("mean")

    @cached_property
    def quantiles(self) -> ByName:
        """Likewise, with a row for each level."""
        return self._named("quantiles")

    @property
    def _first(self) -> Found:
        return next(iter(self.units.values()))

    def _named(self, kind: str) -> ByName:
        named = {}
        for label, each in self.units.items():
            for name, own in getattr(each, kind).items():
                named[with_unit(name, label)] = spread = np.full((*own.shape[:-1], len(self.times)), np.nan)
                spread[..., np.searchsorted(self.times, each.times)] = own
        return named

    def plot(self) -> Figure:
        """The leading quantity in each unit."""
        name = self._first._sketched
        return small_multiples(
            f"{self.model.name}: {self.method}",
            name,
            list(self.units),
            lambda axes, unit: self[unit]._sketch(axes),
            self._axis,
            lambda: Overview(f"mean {name}", [(each.times, each.mean[name]) for each in self.units.values()]),
        )

    def to_inference_data(self) -> InferenceData:
        return self._stacked(self.units, params=self.params)

    def _fields(self) -> dict[str, Any]:
        keys = ("times", "mean", "quantile_levels", "quantiles", "params", "constants")
        units = {
            label: {key: value for key, value in each._fields().items() if key not in keys}
            for label, each in self.units.items()
        }
        return {key: getattr(self, key) for key in keys} | {"draws": self._first.draws, "units": units}


def gathered(whole: Part, results: Sequence[Found]) -> Found | BandsByUnit[Found]:
    """One result from those of the units."""
    if not isinstance(panel := whole.whole, Panel):
        return results[0]
    units, middle = dict(zip(panel.labels, results, strict=True)), whole.parameters.middle
    return BandsByUnit(
        model=model_of(panel),
        seed=whole.seed,
        warnings=(
            *whole.warnings,
            *unit_warnings(panel, {label: each.warnings for label, each in units.items()}),
        ),
        method=whole.runner.method,
        units=units,
        params=panel.parameters_of(middle),
        constants=panel.constants_of(middle),
    )
