"""The totals under each scenario, and their differences from the baseline."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import InferenceData, Variable
from pompdsl.export.tables import brief, text_table
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.prediction.bands import ByName, summaries
from pompdsl.inference.prediction.branches import chosen_scenarios
from pompdsl.language.scenarios import BASELINE
from pompdsl.plots import scenarios as plots
from pompdsl.plots.units import small_multiples

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Summaries = dict[str, dict[str, dict[str, float]]]  # by scenario, name and statistic
_STATISTICS = ("mean", "lower", "median", "upper")
_MOST_NAMES_PRINTED, _MOST_UNITS_PRINTED = 12, 24


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScenarioComparison(Result):
    """Everything is by scenario, with `baseline` first, and then by name.

    `samples` has each path's total from `fork` to `until`, and `paths` has the states, counts and observations as
    paths by `times`. Path k has the same start and random numbers in every scenario. It is NaN if it met `reject`.
    """

    fork: float
    until: float
    times: np.ndarray
    level: float
    samples: dict[str, ByName]
    paths: dict[str, ByName]
    params: dict[str, float]
    constants: dict[str, float]
    particles: int
    draws: int
    _basis: str

    @property
    def n(self) -> int:
        """The number of paths."""
        return len(next(iter(self.samples[BASELINE].values())))

    @cached_property
    def totals(self) -> Summaries:
        """The `mean`, `lower`, `median` and `upper` of each total. The interval holds `level` of the paths."""
        return {scenario: self._summarised(own) for scenario, own in self.samples.items()}

    @cached_property
    def differences(self) -> Summaries:
        """The same, of the scenario's total less the baseline's on each path. Cases averted are negative."""
        return {scenario: self._summarised(self._gaps(scenario)) for scenario in self.samples}

    @property
    def _levels(self) -> tuple[float, float, float]:
        return round((1 - self.level) / 2, 12), 0.5, round((1 + self.level) / 2, 12)

    def _gaps(self, scenario: str) -> ByName:
        return {
            name: totals - self.samples[BASELINE][name] for name, totals in self.samples[scenario].items()
        }

    def _summarised(self, samples: ByName) -> dict[str, dict[str, float]]:
        means, ends = summaries(samples, self._levels)
        return {
            name: dict(zip(_STATISTICS, map(float, (means[name], *ends[name])), strict=True))
            for name in samples
        }

    def to_frame(self) -> pd.DataFrame:
        """One row for each scenario and name."""
        keys = [(scenario, name) for scenario, own in self.samples.items() for name in own]
        columns = {
            f"{kind}_{statistic}": [table[scenario][name][statistic] for scenario, name in keys]
            for kind, table in (("total", self.totals), ("difference", self.differences))
            for statistic in _STATISTICS
        }
        return frame_of(zip(("scenario", "name"), map(list, zip(*keys, strict=True)), strict=True), columns)

    def _course(self, name: str) -> plots.Course:
        data = self._system.dataset
        bands = summaries({scenario: own[name] for scenario, own in self.paths.items()}, self._levels)[1]
        observed = (data.times, data.observations[name]) if name in data.observations else None
        return plots.Course(self.fork, self.times, bands, observed)

    def _gap_of(self, name: str) -> dict[str, tuple[float, ...]]:
        return {
            scenario: tuple(own[name][key] for key in _STATISTICS[1:])
            for scenario, own in self.differences.items()
            if scenario != BASELINE
        }

    def _sketch(self, axes: Axes) -> None:
        plots.draw_course(axes, self._course(self.model.observation_names[0]))

    def plot(self) -> Figure:
        """Each total's course under every scenario, beside its differences from the baseline."""
        names = list(self.samples[BASELINE])[: plots.MOST_NAMES]
        courses, gaps = (
            {name: self._course(name) for name in names},
            {name: self._gap_of(name) for name in names},
        )
        return plots.comparison(f"{self.model.name}: scenarios", self._axis, courses, gaps, self.level)

    def to_inference_data(self) -> InferenceData:
        """`posterior` has each total and difference along "scenario", and `predictions` has the paths."""

        def side_by_side(arrays: list[np.ndarray], *later: str) -> Variable:
            return ["chain", "draw", "scenario", *later], np.stack(arrays, axis=1)[None]

        gaps = {scenario: self._gaps(scenario) for scenario in self.samples}
        groups = {
            "posterior": {
                f"{name}_{kind}": side_by_side([own[name] for own in table.values()])
                for name in self.samples[BASELINE]
                for kind, table in (("total", self.samples), ("difference", gaps))
            },
            "predictions": {
                name: side_by_side([own[name] for own in self.paths.values()], "scenario_time")
                for name in self.paths[BASELINE]
            },
        }
        coords = {"scenario": list(self.samples), "scenario_time": self.times}
        about = {key: getattr(self, key) for key in ("fork", "until", "params", "draws")}
        return self._to_arviz(groups, coords, method="scenarios", **about)

    @property
    def _note(self) -> str:
        included = "is included" if self.draws else "is not included: for that, give draws (--draws)"
        return (
            f"Each of {self.n:,} paths starts from a state at {self._axis.instant(self.fork)}, drawn given all the "
            "data. From there the baseline is simulated too, so its totals are not the observed ones. Every scenario "
            f"has the same random numbers, and is compared path by path. The parameters' uncertainty {included}."
        )

    def _cells(self, scenario: str, name: str) -> tuple[float | str, ...]:
        """The total and the difference, each as its mean and its interval."""
        total, gap = self.totals[scenario][name], self.differences[scenario][name]
        first, second = (f"{brief(each['lower'])} to {brief(each['upper'])}" for each in (total, gap))
        return (total["mean"], first, *(("", "") if scenario == BASELINE else (gap["mean"], second)))

    @property
    def _header(self) -> tuple[str, ...]:
        interval = f"{100 * self.level:g}% interval"
        return "mean total", interval, "difference", interval

    @property
    def _headline_names(self) -> list[str]:
        return list(self.samples[BASELINE])

    def _tables(self) -> list[str]:
        names, lines = self._headline_names, []
        for name in names[:_MOST_NAMES_PRINTED]:
            rows = [(scenario, *self._cells(scenario, name)) for scenario in self.samples]
            lines += ["", text_table((name, *self._header), rows)]
        if len(names) > _MOST_NAMES_PRINTED:
            lines += ["", "The full table, from --out or to_frame(), has every name."]
        return lines

    def _describe(self) -> str:
        span = f"from {self._axis.instant(self.fork)} to {self._axis.instant(self.until)}"
        span += f", over all {len(self.model.units):,} units" * bool(self.model.units)
        title = f"Scenarios of {self.model.name} {self._basis}, seed {self.seed}"
        model = self._system.resolved
        written = [place for each in chosen_scenarios(model, list(self.samples)) for place in each.statements]
        statements = [f"  {model.source.quote(place)}" for place in written]
        return "\n".join(
            [title, *statements, "", f"Totals {span}", *self._tables(), "", textwrap.fill(self._note, 100)]
        )

    def _fields(self) -> dict[str, Any]:
        keys = (
            "totals",
            "differences",
            "fork",
            "until",
            "level",
            "n",
            "params",
            "constants",
            "particles",
            "draws",
        )
        fields = {key: getattr(self, key) for key in keys} | {"note": self._note}
        if calendar := self._axis.calendar:
            fields |= dict(
                zip(("fork_date", "until_date"), calendar.texts_at([self.fork, self.until]), strict=True)
            )
        return fields


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelScenarioComparison(ScenarioComparison):
    """A bare name is the sum over the units, and `C[London]` is one unit's. The paths are in `result["London"]`."""

    units: dict[str, ScenarioComparison]

    def __getitem__(self, label: str | int) -> ScenarioComparison:
        return self.units[self._panel.labels[self._panel.settings.rank(label)]]

    def plot(self) -> Figure:
        """The first observation's course in each unit."""
        name, last = self.model.observation_names[0], list(self.samples)[-1]
        notable = sorted(self.units, key=lambda unit: -abs(self[unit].differences[last][name]["mean"]))
        figure = small_multiples(
            f"{self.model.name}: scenarios",
            name,
            list(self.units),
            lambda axes, unit: self[unit]._sketch(axes),
            self._axis,
            notable=(f"those that {last} changes most", notable),
        )
        plots.add_key(figure)
        return figure

    def to_inference_data(self) -> InferenceData:
        """That of a single series, with a dimension for the units."""
        return self._stacked(self.units, params=self.params)

    @property
    def _headline_names(self) -> list[str]:
        return next(iter(self.units.values()))._headline_names

    def _tables(self) -> list[str]:
        name, lines = self.model.observation_names[0], super()._tables()
        labels = list(self.units)[:_MOST_UNITS_PRINTED]
        for scenario in list(self.samples)[1:]:
            rows = [(label, *self[label]._cells(scenario, name)) for label in labels]
            lines += ["", text_table((f"{name} under {scenario}", *self._header), rows)]
        return [*lines, "", "The full table, from --out or to_frame(), has every name in every unit."]
