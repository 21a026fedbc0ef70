"""What a finish knows of its objective, and how it takes readings."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

_MEMORY = 12  # replicates' worth of earlier noise that a new measurement is averaged with
_FAILING = 9.0  # the variance that stands for replicates of which some are impossible
_GROWTH = 6  # of the size at one time, since noise measured far from the top misleads


class Objective(Protocol):
    """A log likelihood, or its like, whose variance falls as 1/size. One evaluation costs `size` of `left`."""

    @property
    def exact(self) -> bool: ...
    @property
    def left(self) -> float: ...

    def __call__(self, points: np.ndarray, size: int) -> np.ndarray:
        """A row for each point, with fresh noise: terms that sum to the value, such as one for each time."""


@dataclass(frozen=True)
class Terrain:
    """For each coordinate: a large but plausible change, the widest that a frame may be, and a typical value.

    `ends` has a row for each side: how far out a coordinate is as good as at the end of its domain, or 0 if it
    has none. The objective may have steps along those that are `rough`.
    """

    spans: np.ndarray
    longest: np.ndarray
    home: np.ndarray
    ends: np.ndarray
    rough: np.ndarray


class OutOfWork(Exception):
    """The limit on work does not allow the next readings."""


def coarse(values: np.ndarray) -> np.ndarray:
    """Without the last bits, in which linear algebra differs by the number of its threads."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(fractions * 2.0**28) / 2.0**28, exponents)


class Gauge:
    """Readings at a common size, in coordinates that may be folded at an end of their domain.

    On a log or logit scale a maximum at the end lies at infinity, behind a plateau. A coordinate folded there
    is the square root of the distance, so that such a maximum is an ordinary one, at zero.
    """

    def __init__(self, objective: Objective, terrain: Terrain, size: int, least: int) -> None:
        self.objective, self.terrain, self.size, self.least = objective, terrain, size, least
        self.folds = np.zeros(len(terrain.spans))  # -1 at the lower end, 1 at the upper
        self.spread = 0.0  # the variance of one reading, times its size
        self._known = 0

    @property
    def noise(self) -> float:
        return math.sqrt(self.spread / self.size)

    @property
    def spans(self) -> np.ndarray:
        return np.where(self.folds, 1.0, self.terrain.spans)

    @property
    def longest(self) -> np.ndarray:
        return np.where(self.folds, 30.0, self.terrain.longest)

    def unfolded(self, points: np.ndarray) -> np.ndarray:
        opened = self.terrain.home - 2 * self.folds * np.log(np.maximum(np.abs(points), 1e-9))
        return np.where(self.folds, opened, points)

    def folded(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.folds, np.exp(self.folds * (self.terrain.home - points) / 2), points)

    def terms(self, points: np.ndarray) -> np.ndarray:
        if len(points) * self.size > self.objective.left:
            raise OutOfWork
        return self.objective(self.unfolded(points), self.size)

    def heights(self, points: np.ndarray, reps: int = 1) -> np.ndarray:
        """The mean of replicates at each point. One that fails counts as somewhat lower than the rest."""
        reps = 1 if self.objective.exact else reps
        found = self.terms(np.repeat(points, reps, axis=0)).sum(axis=1).reshape(-1, reps)
        possible = np.isfinite(found)
        lowest = np.where(possible, found, np.inf).min(axis=1, keepdims=True)
        return np.where(possible.any(axis=1), np.where(possible, found, lowest - 3).mean(axis=1), -np.inf)

    def height(self, point: np.ndarray, reps: int) -> float:
        return float(self.heights(point[None], reps)[0])

    def learn(self, replicates: np.ndarray) -> None:
        """The noise, from readings at one point."""
        if self.objective.exact:
            return
        possible, count = replicates[np.isfinite(replicates)], len(replicates) - 1
        variance = float(possible.var(ddof=1)) if len(possible) > 1 else 0.0
        variance = variance if len(possible) > count else max(variance, _FAILING)
        self.spread += (variance * self.size - self.spread) * count / (self._known + count)
        self._known = min(self._known + count, _MEMORY)

    def resize(self, wanted: float) -> None:
        if self.objective.exact:
            return
        size = max(self.least, min(wanted, _GROWTH * self.size))
        if not 0.5 < size / self.size < 2:
            self._known //= 3
        self.size = int(size if size < 128 else size // 32 * 32)
