"""The likelihood of many units as the objective of a finish."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.space import Space
from pompdsl.inference.core.unit_tasks import map_units, unit_seed
from pompdsl.inference.filtering.block_filter import exact_logliks
from pompdsl.inference.fitting.finishing.gauge import Terrain
from pompdsl.inference.fitting.landscape import summed_terms, terrain_of
from pompdsl.inference.fitting.optimiser import Cost
from pompdsl.inference.fitting.panels.estimates import block_replicate_task
from pompdsl.inference.fitting.search import landscape_here
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

_SIDE_BY_SIDE = 128


def unit_readings_task(system: System, task: Task, control: Control) -> Outcome:
    landscape = landscape_here(Space(system, task["values"], task["fixed"]), task["seed"], math.inf, control)
    return {"terms": landscape(task["points"], task["particles"])}


def exact_readings_task(panel: Panel, task: Task, control: Control) -> Outcome:
    return {"terms": exact_logliks(panel, task["values"], task["table"], control)[0][:, None]}


def block_reading_task(panel: Panel, task: Task, control: Control) -> Outcome:
    found = block_replicate_task(panel, task, control)
    terms = summed_terms(found["conditional"], found["ess"], task["particles"], task["terms"])
    return {"terms": terms.sum(axis=0).astype(np.float32)}


def panel_terrain(space: PanelSpace) -> Terrain:
    each = {id(unit): terrain_of(unit) for unit in space.units.values()}
    return Terrain(
        **{
            name: space.gathered(lambda unit, name=name: getattr(each[id(unit)], name))  # type: ignore[misc]
            for name in Terrain.__dataclass_fields__
        }
    )


class Ridge:
    """The sum of the units' log likelihoods as the shared coordinates move, and the others follow.

    A row of `directions` is the move in all coordinates for a unit move in a shared one. A reading's size is the
    particles of an average unit, and `shares` gives each unit in the sum its multiple of that.

    The sum is divided by `temper`. A finish then reads it over a wider sphere, on which the noise of many
    filters matters less, and which still is no less quadratic than the sphere of one series.
    """

    def __init__(
        self,
        runner: Runner,
        space: PanelSpace,
        directions: np.ndarray,
        shares: Mapping[str, float],
        seed: int,
        work: float,
    ) -> None:
        self.exact = space.system.is_deterministic
        self.left, self.temper = (math.inf, 1.0) if self.exact else (work, math.sqrt(len(shares)))
        self._runner, self._space, self._directions, self._shares = runner, space, directions, shares
        self._origin, self._seed, self._calls = space.to_estimation(space.values), seed, 0

    def lifted(self, shared: np.ndarray) -> np.ndarray:
        """All coordinates, from the shared ones."""
        return self._origin + (shared - self._origin[: self._space.shared_count]) @ self._directions

    def __call__(self, points: np.ndarray, size: int) -> np.ndarray:
        space, whole = self._space, self.lifted(points)
        self._calls, self.left = self._calls + 1, self.left - len(points) * size
        tasks = [
            (
                label,
                {
                    "values": space.units[label].values,
                    "fixed": space.units[label].fixed,
                    "points": whole[:, space.places[label]],
                    "particles": max(32, int(size * share)),
                    "seed": unit_seed(derive_seed(self._seed, self._calls), label),
                },
            )
            for label, share in self._shares.items()
        ]
        outcomes = map_units(self._runner, unit_readings_task, tasks, "Finishing", keep=not self.exact)
        terms = np.zeros((len(points), max(outcome["terms"].shape[1] for outcome in outcomes)))
        for outcome in outcomes:
            terms[:, : outcome["terms"].shape[1]] += outcome["terms"]
        # The terms' slopes estimate the curvature by their squares, so they are tempered by the root.
        with np.errstate(invalid="ignore"):
            mean = terms.mean(axis=1, keepdims=True)
            return np.where(
                np.isfinite(mean), mean / self.temper + (terms - mean) / self.temper**0.5, -np.inf
            )


class Blocks:
    """The block filter's log likelihood of a coupled model, in all the coordinates of a `reduced` space."""

    def __init__(self, runner: Runner, space: PanelSpace, block_size: int, seed: int, work: float) -> None:
        self._runner, self._space, self._seed, self._calls = runner, space, seed, 0
        self.exact = space.system.is_deterministic
        self.left = math.inf if self.exact else work
        self._settings = {"block_size": block_size, "terms": len(space.names)}

    def __call__(self, points: np.ndarray, size: int) -> np.ndarray:
        self._calls, self.left = self._calls + 1, self.left - len(points) * size
        if self.exact:
            parts = np.array_split(points, -(-len(points) // _SIDE_BY_SIDE))
            tasks = [{"values": self._space.values, "table": self._space.to_natural(part)} for part in parts]
            outcomes = self._runner.map(exact_readings_task, tasks, "Finishing", keep=False)
            return np.concatenate([one["terms"] for one in outcomes])
        tasks = [
            self._settings
            | {"values": self._space.point(point), "particles": size}
            | {"seed": derive_seed(self._seed, self._calls, k)}
            for k, point in enumerate(points)
        ]
        outcomes = self._runner.map(block_reading_task, tasks, "Finishing")
        return np.array([one["terms"] for one in outcomes], float)


class CoupledCost(Cost):
    """Of deterministic coupled units, for an optimiser."""

    _space: PanelSpace

    def _logliks(self, points: np.ndarray) -> np.ndarray:
        space = self._space
        logliks, fault = exact_logliks(space.system, space.values, space.to_natural(points), self._control)
        self.fault = self.fault or fault
        return logliks
