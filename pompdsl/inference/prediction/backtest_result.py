"""The result of `backtest`."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.export.arviz_export import InferenceData, Variable
from pompdsl.export.tables import text_table
from pompdsl.inference.core.by_unit import long_frame, unit_warnings
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.prediction.scoring import HUB_LEVELS
from pompdsl.plots import criticism as plots_criticism
from pompdsl.plots.units import small_multiples

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Scores = dict[str, dict[str, np.ndarray]]
_MOST_PRINTED = 6
_HEADER = ("horizon", "scored", "CRPS", "of baseline", "WIS", "of baseline", "log score", "in 50%", "in 95%")


def _means(by_origin: Scores) -> Scores:
    def over_origins(cells: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(cells, axis=0) / (~np.isnan(cells)).sum(axis=0))

    return {
        name: {key: over_origins(cells) for key, cells in each.items()} for name, each in by_origin.items()
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Backtest(Result):
    """`scores` and `baseline` hold, by observation and then by score, the mean over origins at each horizon.

    `by_origin` and `baseline_by_origin` hold what was averaged, as origins by horizons, with NaN where there
    was nothing to score. `quantiles` adds an axis for `quantile_levels`. After a `refit`, `estimates` has each
    parameter's value at each origin, and `params` the last.
    """

    horizons: np.ndarray
    origins: np.ndarray
    by_origin: Scores
    baseline_by_origin: Scores
    quantiles: dict[str, np.ndarray]
    quantile_levels: tuple[float, ...] = HUB_LEVELS
    params: dict[str, float]
    constants: dict[str, float]
    particles: int
    draws: int
    refit: bool
    estimates: dict[str, np.ndarray]
    _basis: str

    @cached_property
    def scores(self) -> Scores:
        """The model's `crps`, `wis`, `log_score`, `coverage_50` and `coverage_95`."""
        return _means(self.by_origin)

    @cached_property
    def baseline(self) -> Scores:
        """The same for the last value with the spread of past changes, which has no log score."""
        return _means(self.baseline_by_origin)

    @cached_property
    def scored(self) -> dict[str, np.ndarray]:
        """How many forecasts each mean has."""
        return {name: (~np.isnan(each["log_score"])).sum(axis=0) for name, each in self.by_origin.items()}

    @property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each forecast within the data: the place of its origin, of its horizon, and its row of the data."""
        times = self._system.dataset.times
        rows = np.searchsorted(times, self.origins)[:, None] + self.horizons
        origin, horizon = np.nonzero(rows < len(times))
        return origin, horizon, rows[origin, horizon]

    def to_frame(self) -> pd.DataFrame:
        """One row for each observation, origin and horizon."""
        (origin, horizon, rows), data = self._cells, self._system.dataset
        parts = [
            {
                "observation": np.full(len(rows), name),
                "origin": self.origins[origin],
                "horizon": self.horizons[horizon],
                "observed": data.observations[name][rows],
                **{
                    f"q{100 * level:g}": self.quantiles[name][origin, horizon, HUB_LEVELS.index(level)]
                    for level in (0.025, 0.25, 0.5, 0.75, 0.975)
                },
                **{key: cells[origin, horizon] for key, cells in scores.items()},
                **{
                    f"baseline_{key}": cells[origin, horizon]
                    for key, cells in self.baseline_by_origin[name].items()
                },
            }
            for name, scores in self.by_origin.items()
        ]
        own = [(key, np.concatenate([part[key] for part in parts])) for key in parts[0]]
        times = np.tile(data.times[rows], len(parts))
        refitted = {name: np.tile(values[origin], len(parts)) for name, values in self.estimates.items()}
        return frame_of([*own[:3], (self._axis.name, times), *own[3:]], refitted, self._axis.columns(times))

    def _fans(self, name: str) -> plots_criticism.Fans:
        data = self._system.dataset
        bands = dict(zip(HUB_LEVELS, np.moveaxis(self.quantiles[name], -1, 0), strict=True))
        return plots_criticism.Fans(
            data.times, data.observations[name], np.searchsorted(data.times, self.origins), bands
        )

    def plot(self) -> Figure:
        fans = {name: self._fans(name) for name in self.scores}
        return plots_criticism.backtest(
            f"{self.model.name}: backtest", self._axis, fans, self.scores, self.baseline
        )

    def to_inference_data(self) -> InferenceData:
        """The forecasts' quantiles are in `predictions`, and their scores in `predictions_constant_data`."""
        dims = ["origin_time", "horizon"]
        scores: dict[str, Variable] = {
            f"{name}_{kind}{key}": (dims, cells)
            for kind, by_name in (("", self.by_origin), ("baseline_", self.baseline_by_origin))
            for name, each in by_name.items()
            for key, cells in each.items()
        }
        groups: dict[str, dict[str, Variable]] = {
            "predictions": {name: ([*dims, "quantile"], table) for name, table in self.quantiles.items()},
            "predictions_constant_data": scores | {name: (dims[:1], v) for name, v in self.estimates.items()},
        }
        coords = {"origin_time": self.origins, "horizon": self.horizons, "quantile": list(HUB_LEVELS)}
        return self._to_arviz(groups, coords, method="backtest", params=self.params, draws=self.draws)

    def _rows(self, name: str) -> list[tuple[object, ...]]:
        own, plain = self.scores[name], self.baseline[name]
        with np.errstate(all="ignore"):
            paired = [
                each for key in ("crps", "wis") for each in (own[key], (own[key] / plain[key]).round(2))
            ]
        bands = (own[key].round(2) for key in ("coverage_50", "coverage_95"))
        return list(zip(self.horizons, self.scored[name], *paired, own["log_score"], *bands, strict=True))

    def _describe(self) -> str:
        first, last = self._axis.texts(self.origins[[0, -1]])
        count = len(self.origins)
        lines = [
            f"Backtest of {self.model.name} from {count:,} origin{'s' * (count > 1)}, {first} to {last}, "
            + f"in {len(self.model.units):,} units, " * bool(self.model.units)
            + f"seed {self.seed}"
        ]
        for name in list(self.scores)[:_MOST_PRINTED]:
            lines += ["", text_table([name], []), text_table(_HEADER, self._rows(name))]
        if len(self.scores) > _MOST_PRINTED:
            lines += ["", "The other observations are in --json and --out."]
        key = (
            "Lower CRPS and WIS are better, and below 1 of the baseline's they beat repeating the last value. "
            "A higher log score is better."
        )
        return "\n".join([*lines, "", key, self._basis])

    def _fields(self) -> dict[str, object]:
        keys = "horizons origins scores baseline scored params constants particles draws refit estimates"
        return {key: getattr(self, key) for key in keys.split()}


def _one_below_another(parts: list[Scores]) -> Scores:
    return {
        name: {key: np.concatenate([part[name][key] for part in parts]) for key in each}
        for name, each in parts[0].items()
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelBacktest(Backtest):
    """The scores are means over units and origins alike. `result["London"]` has that unit's own, and its quantiles."""

    units: dict[str, Backtest]

    @staticmethod
    def _parts_of(whole: Backtest) -> dict[str, Backtest]:
        """With the values under the names that each unit has for them."""
        panel = whole._panel

        def part(label: str, values: dict[str, float]) -> Backtest:
            unit, names = panel.unit(label), {name: panel.outward(name, label) for name in values}
            estimates = {name: whole.estimates[key] for name, key in names.items() if key in whole.estimates}
            own = unit.parameters_of(values), unit.constants_of(values)
            return replace(whole, params=own[0], constants=own[1], estimates=estimates)

        return {
            label: part(label, own) for label, own in panel.by_unit(whole.params | whole.constants).items()
        }

    @classmethod
    def _of(cls, whole: Backtest, units: dict[str, Backtest]) -> PanelBacktest:
        pooled = replace(
            whole,
            warnings=tuple(
                unit_warnings(whole._panel, {label: each.warnings for label, each in units.items()})
            ),
            by_origin=_one_below_another([each.by_origin for each in units.values()]),
            baseline_by_origin=_one_below_another([each.baseline_by_origin for each in units.values()]),
        )
        return cls(**{field.name: getattr(pooled, field.name) for field in fields(Backtest)}, units=units)

    def __getitem__(self, label: str | int) -> Backtest:
        return self.units[self._panel.labels[self._panel.settings.rank(label)]]

    def to_frame(self) -> pd.DataFrame:
        """One row for each unit, observation, origin and horizon."""
        return long_frame(self._panel, self.units)

    def _relative(self, label: str) -> float:
        """The first observation's CRPS over the baseline's."""
        own, plain = (
            next(iter(each.values()))["crps"] for each in (self[label].scores, self[label].baseline)
        )
        return float(np.nansum(own) / (np.nansum(plain) or np.inf))

    def plot(self) -> Figure:
        name = next(iter(self.scores))

        def draw(axes: Axes, label: str) -> None:
            self[label]._fans(name).draw(axes)

        worst = (
            "those that do worst beside the baseline",
            sorted(self.units, key=self._relative, reverse=True),
        )
        return small_multiples(
            f"{self.model.name}: backtest", name, list(self.units), draw, self._axis, None, worst
        )

    def to_inference_data(self) -> InferenceData:
        return self._stacked(self.units, params=self.params)

    def _fields(self) -> dict[str, object]:
        keys = ("origins", "scores", "baseline", "scored")
        units = {label: {key: getattr(each, key) for key in keys} for label, each in self.units.items()}
        return super()._fields() | {"units": units}
