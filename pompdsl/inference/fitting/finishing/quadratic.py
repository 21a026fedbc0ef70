"""The slope and curvature of a noisy surface, from opposite pairs of points on a sphere.

The frame is one in which the curvature was last thought to be the identity. Half the difference within a pair
measures the slope, free of the curvature, and the pair's mean measures the curvature, free of the slope.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

_MISFITS = np.array([1e-8, 1e-5, 1e-3, 0.01, 0.05, 0.15, 0.4, 1.0])  # shares of the drops' variance
_CHANGES = np.geomspace(0.03, 10, 12)  # sizes that the change in the curvature may have


@dataclass(frozen=True)
class Quadratic:
    """`scatter` is the variance of one reading about it, and `slope_covariance` follows from that.

    `outer` is the sum of the terms' slopes times themselves, if there are enough terms to span the space.
    """

    slope: np.ndarray
    slope_covariance: np.ndarray
    information: np.ndarray
    outer: np.ndarray | None
    scatter: float
    blocked: bool  # some points were impossible


def design(size: int, pairs: int, random: np.random.Generator) -> np.ndarray:
    """One point of each pair, on the unit sphere, in orthogonal sets."""
    sets = [np.linalg.qr(random.standard_normal((size, size)))[0] for _ in range(math.ceil(pairs / size))]
    return np.vstack(sets)[:pairs]


def spanning(terms: int, size: int) -> bool:
    return terms >= 2 * size + 10


def regress(
    x: np.ndarray,
    sides: np.ndarray,
    central: np.ndarray,
    noise: float,
    frame: np.ndarray,
    openness: float,
) -> Quadratic | None:
    """`sides` has the terms at x and at -x, and `central` those of replicates at the centre.

    `openness`, from 0 to 1, is how much the curvature is expected to change. None if too few pairs are possible.
    """
    (up, down), top = sides, central.mean(axis=0)
    size, expected = x.shape[1], float(x[0] @ x[0]) / 2
    drops = top.sum() - (up.sum(axis=1) + down.sum(axis=1)) / 2
    possible = np.isfinite(drops)
    if possible.sum() < max(size + 1, len(x) // 4):
        return None
    # Far below the rest, a point says more about a wall than about the top.
    usual = 2 * max(expected, float(np.median(drops[possible]))) + 2 * noise
    excess = np.where(possible, np.maximum(drops / usual - 1, 0), 2.0)
    drops = np.where(possible, np.minimum(drops, usual), usual) + usual * np.log1p(excess)

    weights = 1 / (1 + excess[possible, None])
    rays, halves = x[possible] * weights, (up[possible] - down[possible]) / 2 * weights
    inverse = np.linalg.pinv(rays.T @ rays)
    slopes = inverse @ rays.T @ halves
    residuals, spare = halves - rays @ slopes, len(rays) - size
    # The residuals are few, so the replicates at the centre also have a say.
    scatter = (2 * float(np.sum(residuals.sum(axis=1) ** 2)) + 4 * noise**2) / (spare + 4)
    outer = None
    if spanning(up.shape[1], size):
        scores = slopes - slopes.mean(axis=1, keepdims=True)
        outer = scores @ scores.T - inverse * np.sum(residuals**2) / spare

    mean_variance = noise**2 * (1 / len(central) + 0.5 / len(drops))
    level = 1 + (drops.mean() / expected - 1) / (1 + mean_variance / ((0.2 + openness) * expected) ** 2)
    information = _information(x, drops, max(level, 0.1), _guess(outer, frame), noise, openness)
    return Quadratic(
        slopes.sum(axis=1), inverse * scatter / 2, information, outer, scatter, not possible.all()
    )


def _guess(outer: np.ndarray | None, frame: np.ndarray) -> np.ndarray | None:
    """The outer product estimates the information (Berndt, Hall, Hall and Hausman 1974) from far fewer points
    than a quadratic has terms. It misses a coordinate that few terms depend on, such as an initial value."""
    if outer is None or frame.shape[0] != frame.shape[1]:
        return outer
    axes = np.linalg.inv(frame)
    own, seen = np.sum(axes**2, axis=0), np.sum(axes * (outer @ axes), axis=0)
    return outer + (frame.T * np.where(seen < 0.4 * own, own - seen, 0.0)) @ frame


def _information(
    x: np.ndarray, drops: np.ndarray, level: float, guess: np.ndarray | None, noise: float, openness: float
) -> np.ndarray:
    """`level` times the identity, moved towards the guess and then changed as far as the drops bear out.

    This is Bayesian regression, with the size of the change and the misfit chosen by marginal likelihood.
    """
    size, identity = x.shape[1], np.eye(x.shape[1])
    if size == 1:
        return level * identity
    lead = 0 * identity
    if guess is not None and np.trace(guess) > 0:
        lead = level * (guess * size / np.trace(guess) - identity)
    squared = float(x[0] @ x[0])
    strengths, basis = np.linalg.eigh(((x @ x.T) ** 2 - squared**2 / size) / 4)
    led = np.sum(x @ lead * x, axis=1) / 2
    prior_share, prior_variance = 0.8 * openness / max(1.0, level / 1.5), 0.02 + 0.1 * openness
    seen, led = basis.T @ (drops - drops.mean() - prior_share * led), basis.T @ led

    changes = (level * _CHANGES[:, None, None]) ** 2 / size
    errors = noise**2 / 2 + (drops.var() + 1e-12) * _MISFITS[:, None]
    variances = changes * np.maximum(strengths, 0) + errors
    precision = 1 / prior_variance + np.sum(led**2 / variances, axis=2)
    shares = np.sum(led * seen / variances, axis=2) / precision
    costs = np.sum(seen**2 / variances + np.log(variances), axis=2) - shares**2 * precision
    costs += np.log(precision) + 4 * np.log1p((_CHANGES[:, None] / (0.2 + openness)) ** 2)
    k, j = np.unravel_index(np.argmin(costs), costs.shape)

    pulls = changes[k, 0, 0] * basis @ ((seen - shares[k, j] * led) / variances[k, j])
    change = (x.T * pulls) @ x / 2
    return (level - np.trace(change) / size) * identity + (prior_share + shares[k, j]) * lead + change
