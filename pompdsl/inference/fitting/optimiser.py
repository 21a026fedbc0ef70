"""The maximum of an exact likelihood, by scipy's optimisers on the estimation scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pompdsl.engine.paths import exact_log_likelihoods
from pompdsl.inference.core.likelihood import first_line
from pompdsl.inference.core.space import Space
from pompdsl.runs.runner import Control

_DIFFERENCE = 2e-5  # in the space's units: well above the ODE solver's error, well below any curvature
_MOST_ITERATIONS = 500
_IMPOSSIBLE = 1e300
_WORTH_ANOTHER_ROUND = 1e-5


@dataclass(frozen=True)
class Ascent:
    """The points passed through, on the estimation scale; the last is the best."""

    points: np.ndarray
    logliks: np.ndarray
    fault: str


class Cost:
    """The negative log likelihood, of a displacement from the start in the space's units."""

    def __init__(self, space: Space, control: Control) -> None:
        self._space, self._control = space, control
        self.origin, self.units = space.to_estimation(space.values), space.spans()
        self.path: list[tuple[np.ndarray, float]] = []
        self.fault = ""

    def _logliks(self, points: np.ndarray) -> np.ndarray:
        space, table = self._space, self._space.to_natural(points)
        found = exact_log_likelihoods(space.system.compiled, space.values, table, self._control.stop)
        self.fault = self.fault or first_line(found.first_fault)
        return found.log_likelihoods

    def many(self, displacements: np.ndarray) -> np.ndarray:
        logliks = self._logliks(self.origin + displacements * self.units)
        costs = np.where(np.isfinite(logliks), -logliks, np.inf)
        if not self.path or costs[0] < self.path[-1][1]:
            self.path.append((displacements[0].copy(), costs[0]))
        return costs

    def value(self, displacement: np.ndarray) -> float:
        return min(float(self.many(displacement[None])[0]), _IMPOSSIBLE)

    def with_gradient(self, displacement: np.ndarray) -> tuple[float, np.ndarray]:
        """Central differences cost no more than one value, since the points run side by side."""
        nudges = _DIFFERENCE * np.eye(len(displacement))
        costs = self.many(displacement + np.vstack([0 * displacement, nudges, -nudges]))
        if not np.isfinite(costs[0]):
            # High enough to turn a line search back, and not so high that it gives up.
            return min(self.path[-1][1] + 1e3 + abs(self.path[-1][1]), _IMPOSSIBLE), 0 * displacement
        up, down = np.where(np.isfinite(costs[1:]), costs[1:], costs[0]).reshape(2, -1)
        return float(costs[0]), (up - down) / (2 * _DIFFERENCE)


def ascend(space: Space, control: Control, *, thorough: bool, cost: type[Cost] = Cost) -> Ascent:
    """From the space's own values. A `thorough` search adds Nelder-Mead, which copes with kinks and steps."""
    from scipy.optimize import minimize

    objective, size = cost(space, control), len(space.names)
    objective.value(np.zeros(size))
    for _ in range(4 if thorough else 1):
        before = objective.path[-1][1]
        options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-12, "gtol": 1e-6, "maxcor": 30}
        minimize(objective.with_gradient, objective.path[-1][0], jac=True, method="L-BFGS-B", options=options)
        if thorough or not np.isfinite(before):
            reach = 0.05 if np.isfinite(before) else 1.0
            simplex = objective.path[-1][0] + reach * np.vstack([np.zeros(size), np.eye(size)])
            options = {
                "maxfev": min(60 * size, 1000),
                "xatol": 1e-4,
                "fatol": 1e-6,
                "initial_simplex": simplex,
            }
            minimize(objective.value, simplex[0], method="Nelder-Mead", options=options)
        if not objective.path[-1][1] < before - _WORTH_ANOTHER_ROUND:
            break
    displacements, costs = (np.array(column) for column in zip(*objective.path, strict=True))
    return Ascent(objective.origin + displacements * objective.units, -costs, objective.fault)
