"""A normal approximation to each unit's own parameters, given the shared ones. It only shapes proposals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pompdsl.inference.bayes.mixture import covariance_of
from pompdsl.inference.bayes.pooling.hierarchy import Hierarchy
from pompdsl.inference.fitting.finishing.gauge import coarse

_FIRST_WIDTH = 0.1  # in the space's spans
_LEAST_INFORMATION = 0.05  # as a share of that in the spread of the points tried
_POINTS_PER_TERM = 3


@dataclass(frozen=True)
class Conditional:
    """For each unit a mean, and a lower triangle that times its transpose is the precision."""

    means: np.ndarray
    roots: np.ndarray

    def standardised(self, own: np.ndarray) -> np.ndarray:
        return np.einsum("uij,ui->uj", self.roots, own - self.means)

    def restored(self, scores: np.ndarray) -> np.ndarray:
        return self.means + np.linalg.solve(self.roots.mT, scores[..., None])[..., 0]

    @property
    def log_volume(self) -> float:
        return -float(np.log(self.roots.diagonal(axis1=1, axis2=2)).sum())


@dataclass(frozen=True)
class Sketch:
    """Each unit's log likelihood as a quadratic about `anchor`. Own coordinates are laid out as the `slots`.

    `cross` is the curvature between those and the `felt` ones, and `widths` the spread of each coordinate.
    """

    anchor: np.ndarray
    widths: np.ndarray
    slopes: np.ndarray
    information: np.ndarray
    cross: np.ndarray

    @classmethod
    def guessed(cls, hierarchy: Hierarchy, position: np.ndarray) -> Sketch:
        widths = _FIRST_WIDTH * hierarchy.space.spans()
        units, size = len(hierarchy.slots), len(hierarchy.slots[0])
        information = widths[hierarchy.slots][:, :, None] ** -2.0 * np.eye(size)
        return cls(
            position,
            widths,
            np.zeros((units, size)),
            information,
            np.zeros((units, size, len(hierarchy.felt))),
        )

    def given(self, hierarchy: Hierarchy, shared: np.ndarray) -> Conditional:
        """The quadratics times the prior, whose slope and curvature are taken along each coordinate at the anchor."""
        real, size = hierarchy.real, hierarchy.real.shape[1]
        centre, steps = self.anchor[hierarchy.slots], self.widths[hierarchy.slots]
        nudges = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])[:, None] * steps
        position = np.concatenate([shared, self.anchor[len(shared) :]])
        heights = hierarchy.log_priors(hierarchy.with_own(position, centre + nudges))[1].T
        middle, up, down = heights[:, :1], heights[:, 1 : size + 1], heights[:, size + 1 :]
        with np.errstate(invalid="ignore"):
            slopes, bends = (up - down) / (2 * steps), (2 * middle - up - down) / steps**2
        usable = np.isfinite(bends) & (np.abs(bends) * steps**2 < 1e12)
        slopes = (
            self.slopes
            + np.where(usable, slopes, 0.0)
            - self.cross @ (position - self.anchor)[hierarchy.felt]
        )
        precision = self.information + np.where(usable & (bends > 0), bends, 0.0)[:, :, None] * np.eye(size)
        means = centre + real * np.linalg.solve(precision, slopes[..., None])[..., 0]
        return Conditional(means, np.linalg.cholesky(precision))

    def relearnt(
        self, hierarchy: Hierarchy, draws: np.ndarray, tried: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> Sketch:
        """`tried` has for each unit points, in the felt coordinates and then its own, with their log likelihoods."""
        anchor, count = draws.mean(axis=0), len(hierarchy.felt)
        slopes, information, cross = 0 * self.slopes, self.information.copy(), self.cross.copy()
        for row, (points, logliks) in enumerate(tried):
            own = hierarchy.slots[row, hierarchy.real[row]]
            centre, size = anchor[np.concatenate([hierarchy.felt, own])], len(own)
            if size and (found := _quadratic(points - centre, logliks, count)):
                slopes[row, :size], information[row, :size, :size], cross[row, :size] = found
        widths = np.maximum(draws.std(axis=0), self.widths / 10)
        return Sketch(*map(coarse, (anchor, widths, slopes, information, cross)))


def _quadratic(x: np.ndarray, y: np.ndarray, shared: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The slope and curvature in all but the first `shared` columns, and their curvature with those."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    size, (first, second) = x.shape[1], np.triu_indices(x.shape[1])
    if len(y) < _POINTS_PER_TERM * (1 + size + len(first)) + 10:
        return None
    whitening = np.zeros((size, size))
    for part in filter(lambda part: part.start < part.stop, (slice(0, shared), slice(shared, size))):
        whitening[part, part] = np.linalg.inv(np.linalg.cholesky(covariance_of(x[:, part])))
    z = x @ whitening.T
    # Far below the rest, a point says more about a wall than about the top.
    weights = 1 / (1 + (np.maximum(np.median(y) - y, 0) / (3 + math.sqrt(size))) ** 2)
    products = -z[:, first] * z[:, second] / np.where(first == second, 2, 1)
    design = np.column_stack([np.ones(len(z)), z, products]) * weights[:, None]
    normal = design.T @ design + 0.1 * np.eye(design.shape[1])
    coefficients = np.linalg.solve(normal, design.T @ ((y - np.median(y)) * weights))
    curvature = np.zeros((size, size))
    curvature[first, second] = curvature[second, first] = coefficients[1 + size :]
    strengths, axes = np.linalg.eigh(curvature[shared:, shared:])
    own = whitening[shared:, shared:]
    root = own.T @ axes * np.sqrt(np.maximum(strengths, _LEAST_INFORMATION))
    information = root @ root.T
    return (
        own.T @ coefficients[1 + shared : 1 + size],
        information + np.diag(1e-6 * information.diagonal()),
        own.T @ curvature[shared:, :shared] @ whitening[:shared, :shared],
    )
