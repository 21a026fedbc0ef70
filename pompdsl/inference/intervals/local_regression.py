"""Local quadratic regression with tricube weights, and the quadratic near a profile's top."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

FEWEST_VALUES = 5  # distinct ones: three for a quadratic, one for its error, and one that has no weight


def _tricube(x: np.ndarray, centre: float, radius: float) -> np.ndarray:
    """A radius that would leave fewer than four distinct values any weight is widened."""
    radius = max(radius, 1.1 * np.sort(np.abs(np.unique(x) - centre))[FEWEST_VALUES - 2])
    return np.clip(1 - (np.abs(x - centre) / radius) ** 3, 0, None) ** 3


def _radius(x: np.ndarray, centre: float, span: float) -> float:
    return float(np.sort(np.abs(x - centre))[max(int(span * len(x) + 1e-9), 1) - 1])


def _solver(x: np.ndarray, centre: float, weights: np.ndarray) -> np.ndarray:
    """The matrix that takes heights to the coefficients of 1, x - centre and its square."""
    width, roots = np.abs(x - centre)[weights > 0].max(), np.sqrt(weights)
    design = np.vander((x - centre) / width, 3, increasing=True)
    return np.linalg.pinv(design * roots[:, None]) * roots / width ** np.arange(3)[:, None]


def smooth(x: np.ndarray, y: np.ndarray, at: np.ndarray, span: float) -> np.ndarray:
    """Each value is that of a quadratic fitted to the nearest `span` of the points."""
    top = y.max()
    return top + np.array([_solver(x, c, _tricube(x, c, _radius(x, c, span)))[0] @ (y - top) for c in at])


@dataclass(frozen=True)
class Quadratic:
    """c - a d² + b d, where d is the distance from `centre`. `covariance` is that of (a, b)."""

    centre: float
    a: float
    b: float
    covariance: np.ndarray

    @property
    def vertex(self) -> float:
        return self.centre + self.b / (2 * self.a)

    def vertex_variance(self, vertex: float) -> float:
        """By the delta method. With the quadratic's own vertex, 2 (vertex - centre) is b/a."""
        ratio = 2 * (vertex - self.centre)
        (var_a, cov), (_, var_b) = self.covariance
        return max(float(var_b - 2 * ratio * cov + ratio**2 * var_a), 0.0) / (4 * self.a**2)


def quadratic_near(x: np.ndarray, y: np.ndarray, centre: float, span: float) -> Quadratic:
    """As in R pomp, the weights reach zero at the farthest point strictly inside the smooth's window."""
    distances = np.abs(x - centre)
    weights = _tricube(x, centre, distances[distances < _radius(x, centre, span)].max(initial=0.0))
    solver, heights, used = _solver(x, centre, weights), y - y.max(), weights > 0
    coefficients = solver @ heights
    residuals = heights - np.vander(x - centre, 3, increasing=True) @ coefficients
    variance = (weights * residuals**2).sum() / (used.sum() - 3)
    rows = np.array([-solver[2, used], solver[1, used]])
    covariance = variance * (rows / weights[used]) @ rows.T
    return Quadratic(centre, float(-coefficients[2]), float(coefficients[1]), covariance)
