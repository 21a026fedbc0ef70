"""Likelihood evaluations, one at a time or as columns."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Evaluation:
    """The log likelihood at one point. `params` holds constants too; `particles` is 0 if it is exact."""

    params: dict[str, float]
    loglik: float
    se: float | None
    particles: int
    reps: int
    method: str
    seed: int | None


@dataclass(frozen=True, eq=False)
class Evaluations:
    """Many evaluations. `loglik` is an array; each other number is an array like it, or one value for all."""

    params: Mapping[str, Any]
    loglik: Any
    se: Any
    particles: Any
    reps: Any
    method: str
    seed: Any

    def points(self) -> np.ndarray:
        """One row for each evaluation, and one column for each name in `params`."""
        points = np.empty((len(self.loglik), len(self.params)), "<f8")
        for column, values in enumerate(self.params.values()):
            points[:, column] = values
        return points


Recordable = Evaluation | Evaluations | Iterable[Evaluation | Evaluations]


def as_columns(evaluations: Recordable) -> Iterator[Evaluations]:
    """The same evaluations in the same order, with neighbours of one shape joined."""
    if isinstance(evaluations, Evaluation | Evaluations):
        evaluations = [evaluations]
    for (names, method), group in groupby(evaluations, lambda one: (tuple(one.params), one.method)):
        rows = []
        for item in group:
            if isinstance(item, Evaluation):
                rows.append(item)
                continue
            if rows:
                yield _joined(rows, names, method)
                rows = []
            yield item
        if rows:
            yield _joined(rows, names, method)


def _joined(rows: list[Evaluation], names: tuple[str, ...], method: str) -> Evaluations:
    return Evaluations(
        params={name: [row.params[name] for row in rows] for name in names},
        loglik=[row.loglik for row in rows],
        se=[row.se for row in rows],
        particles=[row.particles for row in rows],
        reps=[row.reps for row in rows],
        method=method,
        seed=[row.seed for row in rows],
    )
