"""Optional collectors that look at a filter's particles after each observation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pompdsl.engine.swarm import Swarm


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return values[order][np.searchsorted(running, np.multiply(levels, running[-1])).clip(max=len(values) - 1)]


class Moments:
    """For each state and time, the mean and then the quantiles: before the observation, and after it."""

    def __init__(self, names: Sequence[str], levels: Sequence[float], times: int) -> None:
        self._names, self._levels = names, levels
        self.predicted, self.filtered = np.full((2, len(names), 1 + len(levels), times), np.nan)

    def collect(self, swarm: Swarm) -> None:
        alive = swarm.alive()
        if not alive.any():
            return
        weights = swarm.weights()[alive]
        for k, name in enumerate(self._names):
            values = swarm.state(name)[alive]
            for table, used in ((self.predicted, np.ones(len(values))), (self.filtered, weights)):
                table[k, 0, swarm.done - 1] = np.average(values, weights=used)
                if self._levels:
                    table[k, 1:, swarm.done - 1] = weighted_quantiles(values, used, self._levels)


class Genealogy:
    """Every particle at every time, from which whole ancestral lines are drawn."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._generations: list[tuple[np.ndarray, np.ndarray]] = []

    def collect(self, swarm: Swarm) -> None:
        states = np.array([swarm.state(name) for name in self._names]).reshape(
            len(self._names), swarm.particles
        )
        self._generations.append((np.where(swarm.alive(), states, np.nan), swarm.ancestors()))

    def draw(self, swarm: Swarm, count: int, random: np.random.Generator) -> np.ndarray:
        """States by lines by times."""
        chosen = random.choice(swarm.particles, size=count, p=swarm.weights())
        backwards = []
        for states, parents in reversed(self._generations):
            backwards.append(states[:, chosen])
            chosen = parents[chosen]
        return np.stack(backwards[::-1], axis=-1)
