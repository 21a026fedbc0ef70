"""Simulation of the states and the observations."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.data.time_axis import TimeAxis
from pompdsl.engine.paths import simulate_paths
from pompdsl.engine.run import Run, check_memory
from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import text_table
from pompdsl.inference.core.by_unit import long_frame, unit_warnings
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.core.times import checked_times
from pompdsl.inference.core.unit_tasks import map_units, unit_seed
from pompdsl.inference.filtering.block_filter import block_simulate_task
from pompdsl.kernels.layout import BLOCK
from pompdsl.language.panels.units import with_unit
from pompdsl.model.model import Model, behind, model_of
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import Params, System
from pompdsl.plots import paths as plots_paths
from pompdsl.plots.units import Overview, draw_paths, small_multiples
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PATHS_PER_TASK = 2048


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Result):
    """`states` and `observations` map each name to an array of simulations by times."""

    params: dict[str, float]
    constants: dict[str, float]
    times: np.ndarray
    states: dict[str, np.ndarray]
    observations: dict[str, np.ndarray]

    @property
    def n(self) -> int:
        return len(next(iter((self.states | self.observations).values())))

    def to_frame(self) -> pd.DataFrame:
        """One row for each simulation and time. Simulations are numbered from 1."""
        columns = {name: paths.ravel() for name, paths in (self.states | self.observations).items()}
        numbers = np.repeat(np.arange(1, self.n + 1), len(self.times))
        times = np.tile(self.times, self.n)
        return frame_of([("sim", numbers), (self._axis.name, times)], columns, self._axis.columns(times))

    def plot(self) -> Figure:
        data, title = self._system.dataset, f"{self.model.name}: {self.n:,} simulation{'s' * (self.n > 1)}"
        return plots_paths.simulations(
            title, self._axis, self.times, self.observations | self.states, data.times, data.observations
        )

    def to_inference_data(self) -> InferenceData:
        axis = "time" if np.array_equal(self.times, self._system.dataset.times) else "simulated_time"
        named = {"prior": self.states, "prior_predictive": self.observations}
        groups = {
            group: {name: (["chain", "draw", axis], p[None]) for name, p in paths.items()}
            for group, paths in named.items()
            if paths
        }
        return self._to_arviz(groups, {axis: self.times}, method="simulate", params=self.params)

    def _series(self) -> dict[str, list[np.ndarray]]:
        """For each name, the paths of each unit."""
        return {name: [paths] for name, paths in (self.states | self.observations).items()}

    def _describe(self) -> str:
        rows = []
        for name, parts in self._series().items():
            present = np.concatenate([paths[~np.isnan(paths)] for paths in parts])
            final = np.concatenate([paths[~np.isnan(paths[:, -1]), -1] for paths in parts])
            spread = (present.min(), present.mean(), present.max()) if len(present) else (None,) * 3
            rows.append((name, *spread, final.mean() if len(final) else None))
        first, last = self._axis.texts(self.times[[0, -1]])
        span = f"{len(self.times)} times from {first} to {last}"
        span += f", over {len(self.model.units):,} units" * bool(self.model.units)
        table = text_table(("", "least", "mean", "most", "mean at the end"), rows)
        return f"{self.n:,} simulation{'s' * (self.n > 1)} of {self.model.name} at {span} (seed {self.seed})\n{table}"

    def _fields(self) -> dict[str, Any]:
        return {
            "n": self.n,
            "times": self.times,
            "states": self.states,
            "observations": self.observations,
            "params": self.params,
            "constants": self.constants,
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelSimulation(Simulation):
    """Names are like `I[London]`, with NaN at times that only other units have. `units` has each one's own."""

    units: dict[str, Simulation]

    def to_frame(self) -> pd.DataFrame:
        """One row for each unit, simulation and time."""
        return long_frame(self._panel, self.units)

    def plot(self) -> Figure:
        name, datasets = (*self.model.observation_names, *self.model.state_names)[0], self._panel.datasets
        paths = {label: (each.observations | each.states)[name] for label, each in self.units.items()}

        def draw(axes: Axes, label: str) -> None:
            data = datasets[label]
            observed = (data.times, data.observations[name]) if name in data.observations else None
            draw_paths(axes, self.units[label].times, paths[label], observed)

        def overview() -> Overview:
            lines = [(each.times, paths[label][0]) for label, each in self.units.items()]
            return Overview(f"{name}, first simulation", lines)

        title = f"{self.model.name}: {self.n:,} simulation{'s' * (self.n > 1)}"
        title += ", with the data in black" * any(name in each.observations for each in datasets.values())
        return small_multiples(title, name, list(paths), draw, self._axis, overview)

    def to_inference_data(self) -> InferenceData:
        return self._stacked(self.units, params=self.params)

    def _series(self) -> dict[str, list[np.ndarray]]:
        parts = [each._series() for each in self.units.values()]
        return {name: [paths for part in parts for paths in part[name]] for name in parts[0]}


def simulate_task(system: System, task: Task, control: Control) -> Outcome:
    run = Run(system.compiled, task["values"], needs=("rmeasure",), times=task["times"], stop=control.stop)
    return simulate_paths(run, task["n"], task["seed"])


def infinite_warnings(system: System, times: np.ndarray, paths: Mapping[str, np.ndarray]) -> Iterator[str]:
    for name in system.observation_names:
        if (infinite := np.isinf(paths[name])).any():
            first = TimeAxis.of(system.dataset).text(times[infinite.any(axis=0)][0])
            yield (
                f"{infinite.sum():,} simulated values of `{name}` are infinite, the first at {first}. Its "
                "distribution gives numbers too large to hold there: check the sizes of its arguments."
            )


def _warnings(system: System, times: np.ndarray, paths: Mapping[str, np.ndarray]) -> Iterator[str]:
    final = next(iter(paths.values()))[:, -1]
    if system.resolved.rejections and (rejected := int(np.isnan(final).sum())):
        yield f"{rejected:,} of {len(final):,} simulations met `reject`, and are missing from then on."
    yield from infinite_warnings(system, times, paths)


def _tasks(values: dict[str, float], times: np.ndarray | None, n: int, seed: int) -> list[Task]:
    return [
        {
            "values": values,
            "times": times,
            "n": min(_PATHS_PER_TASK, n - first),
            "seed": derive_seed(seed, "simulate", first),
        }
        for first in range(0, n, _PATHS_PER_TASK)
    ]


def _simulation(
    system: System, values: dict[str, float], times: np.ndarray, seed: int, outcomes: list[Outcome]
) -> Simulation:
    names = (*system.state_names, *system.observation_names)
    paths = {name: np.concatenate([outcome.pop(name) for outcome in outcomes]) for name in names}
    return Simulation(
        model=model_of(system),
        seed=seed,
        warnings=tuple(_warnings(system, times, paths)),
        params=system.parameters_of(values),
        constants=system.constants_of(values),
        times=times,
        states={name: paths[name] for name in system.state_names},
        observations={name: paths[name] for name in system.observation_names},
    )


def _simulate_units(
    runner: Runner, panel: Panel, values: dict[str, float], times: np.ndarray | None, n: int
) -> PanelSimulation:
    by_unit = panel.by_unit(values)
    seeds = {label: runner.seed if panel.is_coupled else unit_seed(runner.seed, label) for label in by_unit}
    if panel.is_coupled:
        done = runner.map(block_simulate_task, _tasks(values, times, n, runner.seed), "Simulating")
        outcomes = [
            [{name: paths[k] for name, paths in part.items()} for part in done] for k in range(len(seeds))
        ]
    else:
        tasks = [
            (label, task) for label, own in by_unit.items() for task in _tasks(own, times, n, seeds[label])
        ]
        done, each = map_units(runner, simulate_task, tasks, "Simulating"), len(tasks) // len(by_unit)
        outcomes = [done[first : first + each] for first in range(0, len(done), each)]
    units = {
        label: _simulation(
            panel.unit(label),
            own,
            panel.datasets[label].times if times is None else times,
            seeds[label],
            parts,
        )
        for (label, own), parts in zip(by_unit.items(), outcomes, strict=True)
    }

    def named(kind: str) -> dict[str, np.ndarray]:
        return {
            with_unit(name, label): panel.spread(paths, label) if times is None else paths
            for label, unit in units.items()
            for name, paths in getattr(unit, kind).items()
        }

    return PanelSimulation(
        model=model_of(panel),
        seed=runner.seed,
        warnings=tuple(unit_warnings(panel, {label: unit.warnings for label, unit in units.items()})),
        params=panel.parameters_of(values),
        constants=panel.constants_of(values),
        times=panel.times if times is None else times,
        states=named("states"),
        observations=named("observations"),
        units=units,
    )


@run_options(without="store")
def simulate(
    model: Model,
    n: int = 1,
    *,
    times: Iterable[float] | None = None,
    params: Params = None,
    **run: Unpack[RunOptions],
) -> Simulation:
    """Simulate n times, at the data's times or at `times`."""
    subject = behind(model)
    n, values, datasets = whole_number(n, "n"), subject.values(params), datasets_of(subject)
    if times is None and not len(datasets[0].times):
        raise UsageError(
            "The model has no data to take times from. Give them with --times 1:52 (times= in Python)."
        )
    chosen = None if times is None else checked_times(subject, times)
    moments = (
        (subject.times if isinstance(subject, Panel) else datasets[0].times) if chosen is None else chosen
    )
    columns = len(datasets) * (len(subject.state_names) + len(subject.observation_names))
    spare = BLOCK if subject.resolved.is_coupled else BLOCK / len(datasets)
    check_memory(
        int(16 * (n + spare) * len(moments) * columns),
        f"{n:,} simulations at {len(moments):,} times",
        "Ask for fewer.",
    )
    with Runner(subject, "simulate", **run) as runner:
        if isinstance(subject, Panel):
            return _simulate_units(runner, subject, values, chosen, n)
        outcomes = runner.map(simulate_task, _tasks(values, chosen, n, runner.seed), "Simulating")
    return _simulation(subject, values, moments, runner.seed, outcomes)
