"""From the ends of several searches to the highest top, and the other peaks that they found."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pompdsl.inference.fitting.finishing.finish import Finish, Summit
from pompdsl.inference.fitting.finishing.gauge import Gauge, OutOfWork

_MOST_RIVALS = 2
_CLOSE = 1.5  # log units between two rough tops, within which either may be the higher


@dataclass(frozen=True)
class Hills:
    """`winner` is the search that led to `summit`. `company` counts the others that ended on its hill."""

    summit: Summit
    winner: int
    peaks: list[Summit]
    company: int


def _parted(gauge: Gauge, summit: Summit, points: np.ndarray) -> np.ndarray:
    """For each point, whether a valley lies between it and the summit."""
    shares = np.array([0.15, 0.4, 0.65, 0.85, 1.0] if gauge.objective.exact else [0.35, 0.7, 1.0])
    away = np.ones(len(points), bool)
    if summit.covariance is not None:
        offsets = points - summit.point
        away = np.sum(offsets @ np.linalg.pinv(summit.covariance) * offsets, axis=1) > 4
    if away.any():
        lines = summit.point + shares[:, None, None] * (points[away] - summit.point)
        heights = gauge.heights(lines.reshape(-1, points.shape[1])).reshape(len(shares), -1)
        depth = 0.05 if gauge.objective.exact else 1 + 3 * summit.noise
        away[away] = heights[:-1].min(axis=0) < np.minimum(heights[-1], summit.height) - depth
    return away


def highest_top(
    gauge: Gauge,
    ends: np.ndarray,
    heights: np.ndarray,
    finish_from: Callable[[int], Finish],
    tolerance: float,
    rough: bool = False,
) -> Hills:
    """`ends` come best first. Only those that are cut off from every top so far are finished too.

    With `rough`, the tops are only approached.
    """
    objective, finishes = gauge.objective, {0: finish_from(0)}
    work, depth = objective.left, 10 + ends.shape[1] / 2
    finishes[0].approach()
    gauge.size = finishes[0].summit.size
    waiting = np.flatnonzero(heights > (-math.inf if objective.exact else heights[0] - depth))[1:40]
    company, latest = {0: 0}, 0
    try:
        while len(waiting) and (objective.exact or objective.left > 0.5 * work):
            parted = _parted(gauge, finishes[latest].summit, ends[waiting])
            company[latest], waiting = company[latest] + int(np.sum(~parted)), waiting[parted]
            if not len(waiting) or len(finishes) > _MOST_RIVALS or heights[waiting[0]] < heights[0] - depth:
                break
            latest, waiting = int(waiting[0]), waiting[1:]
            finishes[latest], company[latest] = finish_from(latest), 0
            finishes[latest].approach()
    except OutOfWork:
        pass

    order = sorted(finishes, key=lambda k: -finishes[k].summit.height)
    doubt = 0.0
    if not rough:
        try:
            order, doubt = _settle(gauge, finishes, order, work, tolerance)
        except OutOfWork:
            doubt = _CLOSE / 2
    summit, peaks = finishes[order[0]].summit, []
    for k in order[1:]:
        other = finishes[k].summit
        if math.isfinite(other.height) and finishes[k].apart:
            peaks.append(other)
        else:
            company[order[0]] += company[k] + 1
    if doubt and not summit.stopped and summit.shortfall + doubt > tolerance:
        summit = replace(summit, stopped="peak")
    return Hills(replace(summit, shortfall=summit.shortfall + doubt), order[0], peaks, company[order[0]])


def _settle(
    gauge: Gauge, finishes: dict[int, Finish], order: list[int], work: float, tolerance: float
) -> tuple[list[int], float]:
    """Settle the highest, and a close rival too. Gives the new order, and the loss from having it wrong."""
    objective = gauge.objective
    first = finishes[order[0]]
    if len(order) > 1:
        others = np.array([finishes[k].summit.point for k in order[1:]])
        for k, apart in zip(order[1:], _parted(gauge, first.summit, others), strict=True):
            finishes[k].apart = bool(apart)
    rivals = [k for k in order[1:] if finishes[k].apart]
    if not rivals:
        first.settle()
        return order, 0.0
    pair = [order[0], rivals[0]]

    def lead(reps: int) -> float:
        heights = gauge.heights(np.array([finishes[k].summit.point for k in pair]), reps)
        return float(heights[0] - heights[1])

    ahead = lead(12)
    if ahead < 0:
        pair.reverse()
    finishes[pair[0]].apart = finishes[pair[1]].apart = True
    order = [*pair, *(k for k in order if k not in pair)]
    finishes[pair[0]].settle()
    summit, ahead = finishes[pair[0]].summit, abs(ahead)
    if ahead > _CLOSE + finishes[pair[1]].summit.shortfall or summit.stopped:
        return order, 0.0
    if not objective.exact and objective.left < 0.15 * work:
        return order, max(0.0, _CLOSE / 2 - ahead)
    finishes[pair[1]].settle()
    spread = summit.noise**2 * summit.size
    gauge.size = max(gauge.least, int(min(spread / (10 * tolerance**2), objective.left / 41)))
    ahead, se = lead(20), math.sqrt(spread / gauge.size / 10)
    if ahead < 0 and not finishes[pair[1]].summit.stopped:
        order[:2], ahead = pair[::-1], -ahead
    return order, max(0.0, -ahead) + (0.4 * se * math.exp(-abs(ahead) / se) if se else 0.0)
