"""A first picture of the posterior: a fit's peaks and their curvature, multiplied by the prior."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pompdsl.inference.bayes.mixture import Mixture, covariance_of
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import generator

_UNKNOWN_WIDTH = 0.05  # in the space's spans. A covariance grows much faster than it shrinks.
_WALKERS, _MOVES = 200, 200


@dataclass(frozen=True)
class Approximation:
    """`mixture` has a component for each peak, and `starts` a point of each, the highest first."""

    mixture: Mixture
    starts: list[np.ndarray]


def _peaks(
    runner: Runner, space: Space, particles: int | None, warmup: int | None
) -> list[tuple[np.ndarray, np.ndarray | None]]:
    fit = fit_with(runner, Space(space.system, space.values, space.fixed), 2, particles or 500, 20, 1)
    return [(space.to_estimation(fit.params), None)]


def _cloud(
    space: Space, prior: Prior, peak: np.ndarray, curvature: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draws from the quadratic times the prior, by differential evolution (ter Braak 2006). No filter runs."""

    def log_density(points: np.ndarray) -> np.ndarray:
        return prior.at(points) - 0.5 * (((points - peak) @ curvature) * (points - peak)).sum(axis=1)

    size = len(peak)
    count, inside = max(_WALKERS, 20 * size), space.to_estimation(prior.moved_inside(space.point(peak)))
    frame = np.linalg.cholesky(curvature + np.diag(space.spans() ** -2.0))
    walkers = inside + np.linalg.solve(frame.T, random.standard_normal((size, count))).T
    for _ in range(40):
        heights = log_density(walkers)
        if not (outside := heights == -math.inf).any():
            break
        walkers[outside] = (walkers[outside] + inside) / 2
    for _ in range(_MOVES):
        differences = random.permutation(walkers) - random.permutation(walkers)
        tried = walkers + random.uniform(0, 2.4 / math.sqrt(size), (count, 1)) * differences
        new = log_density(tried)
        moved = new > heights - random.exponential(size=count)
        walkers[moved], heights[moved] = tried[moved], new[moved]
    return walkers[np.argsort(-heights, kind="stable")]


def approximate(
    runner: Runner, space: Space, prior: Prior, particles: int | None, warmup: int | None
) -> Approximation:
    """A run with few particles or a short warm-up gets a small fit to match."""
    random, guess = generator(runner.seed, "approximation"), np.diag((_UNKNOWN_WIDTH * space.spans()) ** -2.0)
    clouds = [
        _cloud(space, prior, peak, guess if curvature is None else curvature, random)
        for peak, curvature in _peaks(runner, space, particles, warmup)
    ]
    parts = [(1.0, Mixture.single(cloud.mean(axis=0), covariance_of(cloud))) for cloud in clouds]
    return Approximation(Mixture.of(parts), [cloud[0] for cloud in clouds])
