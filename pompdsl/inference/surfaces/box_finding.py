"""A box for a sweep: the extent of the region that lies within five standard deviations of the maximum."""

from __future__ import annotations

import numpy as np

from pompdsl.errors import PompError
from pompdsl.inference.core.boxes import Box, domains, plausible_range, rounded_outwards
from pompdsl.inference.core.panel_space import space_of
from pompdsl.inference.core.space import Space
from pompdsl.inference.core.starting_point import best_known
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.inference.fitting.plan import Plan
from pompdsl.inference.surfaces.table_likelihood import score_table
from pompdsl.inference.surfaces.weighted_samples import GOOD_REACH, padded
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import generator

_STARTS = 8
_MOST_ROUNDS = 25
_EXACT_ROUND, _FILTERED_ROUND = 2000, 200  # points in each
_SETTLED = 1.1  # the growth of the region in one round, below which it is known
_WIDENING = 1.3  # of each round's spread, so that it can find more of the region
_FURTHEST = 10  # plausible ranges from the maximum, since a likelihood may stay flat for ever


def find_box(runner: Runner, space: Space, names: list[str], particles: int, reps: int) -> Box:
    """Fit, then draw rounds of points in the shape of the best so far, so as to follow ridges and tails."""
    start = best_known(runner, space.system, None, space.fixed, [runner.method]) or space.values
    fitted = fit_with(
        runner,
        space_of(space.system, start, space.fixed),
        Plan(_STARTS, particles or None, reps=2, tolerance=1.0),
    )
    if not np.isfinite(fitted.loglik):
        raise PompError(
            "No box could be found, since no search reached parameters at which the data are possible. "
            "`pfilter` names the observation that fails."
        )
    order, limits = sorted(names), domains(space.system)
    centre = np.array([fitted.params[name] for name in order])
    at_maximum = space.system.with_params(fitted.params)
    scale = np.array([np.ptp(plausible_range(at_maximum, name)) for name in order])
    count = max(_FILTERED_ROUND if particles else _EXACT_ROUND, 50 * len(order))

    # Points are kept as displacements from the maximum, in units of `scale`.
    points, logliks = np.zeros((1, len(order))), np.array([fitted.loglik])
    mean, root, extent, calm_rounds = points[0], np.eye(len(order)) / 4, np.zeros(len(order)), 0
    for turn in range(_MOST_ROUNDS):
        drawn = mean + generator(runner.seed, "box", turn).standard_normal((count, len(order))) @ root.T
        drawn = drawn.clip(-_FURTHEST, _FURTHEST)
        table = dict(zip(order, (centre + drawn * scale).T, strict=True))
        scores = score_table(
            runner, table, particles, reps, "Finding a box", stream=f"box {turn}", held=space.fixed
        )
        finite = np.isfinite(scores.loglik)
        points, logliks = np.vstack([points, drawn[finite]]), np.append(logliks, scores.loglik[finite])
        close = int(np.sum(logliks >= logliks.max() - GOOD_REACH**2 / 2))
        best = points[np.argsort(-logliks, kind="stable")[: max(close, count // 10)]]
        if len(best) <= 2 * len(order):
            root = root / 3
            continue
        calm = close >= count // 4 and np.all(np.ptp(best, axis=0) <= _SETTLED * extent)
        extent, calm_rounds = np.ptp(best, axis=0), calm_rounds + 1 if calm else 0
        if calm_rounds == 2:
            break
        covariance = np.atleast_2d(np.cov(best.T))
        mean = best.mean(axis=0)
        root = _WIDENING * np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-30))
    if not extent.all():
        raise PompError("No box could be found, since the data are impossible all around the maximum.")
    lows, highs = centre + scale * best.min(axis=0), centre + scale * best.max(axis=0)
    return {
        name: rounded_outwards(padded((float(low), float(high))), limits[name])
        for name, low, high in zip(order, lows, highs, strict=True)
    }
