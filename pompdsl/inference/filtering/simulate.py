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
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.core.times import checked_times
from pompdsl.kernels.layout import BLOCK
from pompdsl.model.model import Model, model_of, system_of
from pompdsl.model.system import Params, System
from pompdsl.plots import paths as plots_paths
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd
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

    def _describe(self) -> str:
        rows = []
        for name, paths in (self.states | self.observations).items():
            present, final = paths[~np.isnan(paths)], paths[~np.isnan(paths[:, -1]), -1]
            spread = (present.min(), present.mean(), present.max()) if len(present) else (None,) * 3
            rows.append((name, *spread, final.mean() if len(final) else None))
        first, last = self._axis.texts(self.times[[0, -1]])
        span = f"{len(self.times)} times from {first} to {last}"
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
    system = system_of(model)
    n, values = whole_number(n, "n"), system.values(params)
    if times is None and not len(system.dataset.times):
        raise UsageError(
            "The model has no data to take times from. Give them with --times 1:52 (times= in Python)."
        )
    chosen = None if times is None else checked_times(system, times)
    moments = system.dataset.times if chosen is None else chosen
    names = (*system.state_names, *system.observation_names)
    check_memory(
        16 * (n + BLOCK) * len(moments) * len(names),
        f"{n:,} simulations at {len(moments):,} times",
        "Ask for fewer.",
    )
    with Runner(system, "simulate", **run) as runner:
        tasks = [
            {
                "values": values,
                "times": chosen,
                "n": min(_PATHS_PER_TASK, n - first),
                "seed": derive_seed(runner.seed, "simulate", first),
            }
            for first in range(0, n, _PATHS_PER_TASK)
        ]
        outcomes = runner.map(simulate_task, tasks, "Simulating")
    paths = {name: np.concatenate([outcome.pop(name) for outcome in outcomes]) for name in names}
    return Simulation(
        model=model_of(system),
        seed=runner.seed,
        warnings=tuple(_warnings(system, moments, paths)),
        params=system.parameters_of(values),
        constants=system.constants_of(values),
        times=moments,
        states={name: paths[name] for name in system.state_names},
        observations={name: paths[name] for name in system.observation_names},
    )
