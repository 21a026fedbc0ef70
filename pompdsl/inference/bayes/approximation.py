"""A first picture of the posterior: a fit's peaks and their curvature, multiplied by the prior."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pompdsl.inference.bayes.mixture import Mixture, covariance_of
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.fit import Fitting
from pompdsl.inference.fitting.plan import Plan
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import generator

_UNKNOWN_WIDTH = 0.05  # in the space's spans. A covariance grows much faster than it shrinks.
_STARTS = 12
_FEW_PARTICLES, _SHORT_WARMUP = 500, 500
_WALKERS, _MOVES = 200, 200


@dataclass(frozen=True)
class Approximation:
    """`mixture` has a component for each peak, and `starts` a point of each, the highest first."""

    mixture: Mixture
    starts: list[np.ndarray]


def _plan(particles: int | None, warmup: int | None) -> Plan:
    """A rough fit. Few particles or a short warm-up ask for a small job, and get a small fit to match."""
    plan = Plan(
        starts=_STARTS,
        particles=particles if particles and particles < _FEW_PARTICLES else None,
        tolerance=1.0,
        effort=0.2,
        rough=True,
    )
    if warmup is None or warmup >= _SHORT_WARMUP:
        return plan
    return replace(plan, starts=max(4, _STARTS * warmup // _SHORT_WARMUP), iterations=max(5, warmup // 10))


def _peaks(runner: Runner, space: Space, plan: Plan) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each with its curvature, or with a guess at that."""
    guess = np.diag((_UNKNOWN_WIDTH * space.spans()) ** -2.0)
    fitting = Fitting(runner, Space(space.system, space.values, space.fixed), plan)
    try:
        fitting.climb()
    finally:
        runner.remark = ""
    if fitting.hills is None:
        return [(space.to_estimation(space.values), guess)]
    # The fit may leave out another member of a simplex, which changes the coordinates linearly.
    change = np.eye(len(guess))
    if fitting.reduced.names != space.names:
        change = np.rint(fitting.reduced.to_estimation(space.to_natural(change)))

    def curvature(covariance: np.ndarray | None) -> np.ndarray:
        if covariance is None or not np.isfinite(covariance).all() or not covariance.diagonal().all():
            return guess
        spreads = np.sqrt(covariance.diagonal())
        variances, axes = np.linalg.eigh(covariance / np.outer(spreads, spreads))
        root = change @ (axes / spreads[:, None] / np.sqrt(np.maximum(variances, 1e-10)))
        return root @ root.T

    return [
        (space.to_estimation(fitting.reduced.point(top.point)), curvature(top.covariance))
        for top in (fitting.hills.summit, *fitting.hills.peaks)
    ]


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
    random = generator(runner.seed, "approximation")
    clouds = [_cloud(space, prior, *peak, random) for peak in _peaks(runner, space, _plan(particles, warmup))]
    parts = [(1.0, Mixture.single(cloud.mean(axis=0), covariance_of(cloud))) for cloud in clouds]
    return Approximation(Mixture.of(parts), [cloud[0] for cloud in clouds])
