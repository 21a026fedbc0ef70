"""A model's likelihood as the objective of a finish."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pompdsl.engine.paths import exact_log_likelihoods
from pompdsl.engine.run import Run
from pompdsl.engine.swarm import Swarm
from pompdsl.inference.core.allotment import PILOTS, best_shares, noise_task, pilot_tasks, steps_by_interval
from pompdsl.inference.core.likelihood import run_filter
from pompdsl.inference.core.precision import steps_per_particle
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.finishing.gauge import Terrain
from pompdsl.inference.fitting.iterated_filtering import timing_roles
from pompdsl.kernels.layout import BETWEEN, IDENTITY
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task
from pompdsl.runs.seeds import derive_seed
from pompdsl.runs.tasks import Work

Spread = Callable[[Work, Sequence[Task]], list[Outcome]]  # does the work on each

_STEPS_IN_A_TASK, _POINTS_IN_A_TASK, _EXACT_POINTS = 1_500_000, 32, 512
_WORTH_ALLOTTING = 2000  # particles. Smaller filters lose more by changing size than they gain.
_TO_A_BOUND, _TO_INFINITY = 12.0, 3.0  # on the estimation scale. Huge rates can take for ever to simulate.


def terrain_of(space: Space) -> Terrain:
    bounded, spans = space.kinds != IDENTITY, space.spans()
    boxed = np.array([parameter.search is not None for parameter in space.parameters])
    return Terrain(
        spans,
        # With no box, the unit of an unbounded parameter is only a guess.
        np.where(bounded, 1.0, spans * np.where(boxed, 3, 10)),
        space.declared(),
        bounded
        * np.array([0 * spans + _TO_A_BOUND, np.where(space.kinds == BETWEEN, _TO_A_BOUND, _TO_INFINITY)]),
        np.isin(space.names, list(timing_roles(space))),
    )


def summed_terms(
    conditional: np.ndarray, ess: np.ndarray, sizes: np.ndarray | int, coordinates: int
) -> np.ndarray:
    """Conditional log likelihoods, summed over runs of times along the last axis. If any is -inf, all are."""
    spaced = np.linspace(0, conditional.shape[-1], max(128, 8 * coordinates), endpoint=False)
    # The log of a mean is low by half its variance, which would favour places where filtering is easy.
    bias = (1 / np.maximum(ess, 1) - 1 / sizes) / 2
    terms = np.add.reduceat(conditional + bias, np.unique(spaced.astype(int)), axis=-1)
    possible = ((terms > -1e30) & (terms < np.inf)).all(axis=-1, keepdims=True)
    return np.where(possible, terms, -np.inf).astype(np.float32)


def readings_task(system: System, task: Task, control: Control) -> Outcome:
    """A filter at each point."""
    space, particles = Space(system, task["values"], task["fixed"], reduced=True), task["particles"]
    shares, natural = task["shares"], space.to_natural(task["points"])
    points = [
        space.values | dict(zip(natural, row, strict=True))
        for row in np.column_stack([*natural.values()]).tolist()
    ]
    seeds = [derive_seed(task["seed"], k) for k in range(len(points))]
    conditional, ess = np.empty((2, len(points), len(system.dataset.times)))
    if shares or timing_roles(space):
        for k, (values, seed) in enumerate(zip(points, seeds, strict=True)):
            found = run_filter(system, values, particles, seed, control, shares)
            conditional[k], ess[k] = found["conditional"], found["ess"]
    else:
        # Making a small swarm costs more than filtering with it.
        run = Run(system.compiled, points[0], stop=control.stop)
        with Swarm(run, particles, seeds[0], threads=control.threads, drops_faults=True) as swarm:
            for k, (values, seed) in enumerate(zip(points, seeds, strict=True)):
                swarm.again(values, seed)
                swarm.finish()
                conditional[k], ess[k] = swarm.log_likelihood, swarm.ess
    sizes = particles * np.array(shares or 1.0)
    return {"terms": summed_terms(conditional, ess, sizes, len(space.names))}


class Landscape:
    """At rows of a `reduced` space. A reading's size is its particles, and `left` counts them too.

    Once readings are large, `shares` moves particles to the intervals that cause the noise, at the same work.
    """

    def __init__(self, space: Space, spread: Spread, seed: int, work: float, control: Control | None = None):
        self.space, self.exact = space, space.system.is_deterministic
        self.left = math.inf if self.exact else work
        self._spread, self._seed, self._calls, self._control = spread, seed, 0, control or Control()
        self._steps = steps_per_particle(space.system, space.values)
        self.shares: list[float] = []
        self._allotted = False

    def __call__(self, points: np.ndarray, size: int) -> np.ndarray:
        if self.exact:
            parts = np.split(points, range(_EXACT_POINTS, len(points), _EXACT_POINTS))
            return np.concatenate([self._exactly(part) for part in parts])[:, None]
        self._calls, self.left = self._calls + 1, self.left - len(points) * size
        if not self._allotted and size >= _WORTH_ALLOTTING and self.left > 5 * PILOTS * size:
            self._allot(self.space.point(np.median(points, axis=0)), size)
        each = int(np.clip(_STEPS_IN_A_TASK // (size * self._steps), 1, _POINTS_IN_A_TASK))
        shared = {"values": self.space.values, "fixed": self.space.fixed, "particles": size}
        shared["shares"] = self.shares
        tasks = [
            shared | {"points": points[k : k + each], "seed": derive_seed(self._seed, self._calls, k)}
            for k in range(0, len(points), each)
        ]
        return np.vstack([outcome["terms"] for outcome in self._spread(readings_task, tasks)]).astype(float)

    def _allot(self, values: dict[str, float], size: int) -> None:
        try:
            steps = steps_by_interval(self.space.system, values)
        except ModelError:
            return
        self._allotted, self.left = True, self.left - PILOTS * size
        pilots = self._spread(noise_task, pilot_tasks(values, size, derive_seed(self._seed, "allotment")))
        if shares := best_shares(pilots, steps, 2 * size):
            self.shares = (np.array(shares) / np.average(shares, weights=steps)).tolist()

    def _exactly(self, points: np.ndarray) -> np.ndarray:
        space = self.space
        found = exact_log_likelihoods(
            space.system.compiled, space.values, space.to_natural(points), self._control.stop
        )
        return np.where(np.isfinite(found.log_likelihoods), found.log_likelihoods, -np.inf)
