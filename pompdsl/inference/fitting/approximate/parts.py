"""The settings of what a method maximises, chosen for one series."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.inference.core.likelihood import tally_faults
from pompdsl.inference.core.space import Space
from pompdsl.inference.filtering.kalman import exact_scales
from pompdsl.inference.fitting.approximate import screening
from pompdsl.inference.fitting.approximate.criteria import probes_task
from pompdsl.inference.fitting.approximate.forecasting import Forecaster
from pompdsl.inference.fitting.approximate.simulator import Simulator, probes_key
from pompdsl.kernels.layout import BLOCK
from pompdsl.runs.runner import Control, Outcome, Task
from pompdsl.runs.seeds import derive_seed
from pompdsl.runs.tasks import Work

Mapper = Callable[[Work, list[Task], str], list[Outcome]]  # runs tasks on the series

_PILOTS = 6  # points at which the probes are tried
_SIMULATIONS_FOR_A_PROBE = 20
_FORECAST_POINTS = 6000  # simulated values for an autoregression to be fitted to


class Part:
    """`task` holds them. Its seed gives every point the same random numbers."""

    def __init__(self, run: Mapper, space: Space, method: str, simulations: int | None, seed: int) -> None:
        self._run, self.space, self.warnings, system = run, space, list[str](), space.system
        self.task: Task = {"method": method, "seed": seed, "probes": [], "simulations": simulations or 0}
        if method == "ekf":
            self.task["logged"] = sorted(exact_scales(system, space.values) or ())
        elif method == "forecasting":
            Forecaster(
                Simulator(system, space.values, Control(), [])
            )  # which refuses data that it cannot use
            self.task["simulations"] = simulations or 32 * math.ceil(
                _FORECAST_POINTS / 32 / len(system.dataset.times)
            )
        else:
            self._choose_probes()

    def _simulated(self, sets: Sequence[dict[str, float]], count: int, label: str) -> list[Outcome]:
        own = self.task | {"simulations": count, "seed": derive_seed(self.task["seed"], label)}
        return self._run(probes_task, [own | {"values": values} for values in sets], label)

    def _choose_probes(self) -> None:
        space, every = self.space, Simulator(self.space.system, self.space.values, Control())
        self.task |= {"probes": list(every.probes), "definitions": probes_key(space.system)}
        points = [space.values, *space.starts(_PILOTS - 1, self.task["seed"])]
        pilots = self._simulated(points, max(BLOCK, 4 * len(every.probes)), "Trying the probes")
        kept = screening.usable(
            every, [each["table"] for each in pilots], tally_faults(pilots)[1], by_rank=True
        )[1]
        names = [list(every.probes)[k] for k in kept]
        self.warnings += screening.redundant_warning(every, kept)
        if len(names) < space.degrees_of_freedom:
            raise UsageError(
                f"{len(names):,} probe{'s' * (len(names) > 1)} cannot determine {space.degrees_of_freedom:,} "
                "parameters. Add `probe` statements, or hold some parameters with --fix."
            )
        simulations = self.task["simulations"] or BLOCK * math.ceil(
            _SIMULATIONS_FOR_A_PROBE * len(names) / BLOCK
        )
        screening.require_enough(simulations, len(names))
        self.task |= {"probes": names, "simulations": simulations}
        self._observed, self._grains = every.observed[kept], every.grains()[kept]
        if self.task["method"] == "moments":
            tables = [
                table for each in pilots if len(table := screening.complete(each["table"][:, kept])) > 1
            ]
            typical = [
                np.median(column[column > 0]) for column in np.transpose([t.var(axis=0) for t in tables])
            ]
            self.task["covariance"] = np.diag(typical + self._grains)

    def _probes_at(self, point: np.ndarray, label: str) -> np.ndarray:
        (outcome,) = self._simulated([self.space.point(point)], 8 * self.task["simulations"], label)
        return screening.complete(outcome["table"])

    def reweigh(self, point: np.ndarray) -> None:
        """For the second stage of simulated moments."""
        self.task["covariance"] = screening.covariance_of(
            self._probes_at(point, "Weighing the probes"), self._grains
        )

    def check_match(self, point: np.ndarray) -> None:
        if (
            screening.joint_p(self._probes_at(point, "Checking the match"), self._observed, self._grains)
            < 0.01
        ):
            self.warnings.append(
                "Even at this estimate the data's probes are further from the model's than 99% of simulations are. "
                "The model is wrong, or the search is lost: `probe` shows which probes are missed."
            )
