"""The maximum of a surface that may be rough, by covariance matrix adaptation (Hansen and Ostermeier 2001).

It uses only the order of the heights, and asks for a whole generation of them at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Surface = Callable[[np.ndarray], np.ndarray]  # points by coordinates, to their heights

_LEVEL = 1e-3  # log units between the best and the middle of a generation, at which the top is reached


@dataclass(frozen=True)
class Evolution:
    """The centre of each generation, ending with the estimate, and the median height there."""

    points: np.ndarray
    heights: np.ndarray
    settled: bool


def evolve(
    surface: Surface,
    start: np.ndarray,
    directions: np.ndarray,
    size: int,
    generations: int,
    random: np.random.Generator,
    level: float = _LEVEL,
) -> Evolution:
    """It moves only along the rows of `directions`, which are the standard deviations of the first generation."""
    count, patience = len(directions), 5 + len(directions)
    weights = math.log(size // 2 + 0.5) - np.log(np.arange(1, size // 2 + 1))
    weights /= weights.sum()
    mass = 1 / float(weights @ weights)
    pace, learning = (mass + 2) / (count + mass + 5), min(0.5, 2 * mass / ((count + 2) ** 2 + mass))
    usual_length = math.sqrt(count) * (1 - 1 / (4 * count) + 1 / (21 * count**2))
    covariance, stride, path = np.eye(count), 1.0, np.zeros(count)
    centres, heights = [start], []
    for _ in range(generations):
        variances, axes = np.linalg.eigh(covariance)
        normals = random.standard_normal((size, count))
        steps = normals @ (axes * np.sqrt(np.maximum(variances, 1e-20)) @ axes.T)
        found = surface(centres[-1] + stride * steps @ directions)
        found = np.where(np.isnan(found), -np.inf, found)
        best = np.argsort(-found, kind="stable")[: len(weights)]
        top, middle = found[best[0]], found[best[-1]]
        heights.append(middle)
        if top == -np.inf:
            centres.append(centres[-1])
            stride *= 0.5
            continue
        centres.append(centres[-1] + stride * weights @ steps[best] @ directions)
        path = (1 - pace) * path + math.sqrt(pace * (2 - pace) * mass) * (weights @ normals[best])
        stride *= math.exp(min(0.5, pace / (1 + pace) * (np.linalg.norm(path) / usual_length - 1)))
        covariance = (1 - learning) * covariance + learning * (steps[best].T * weights) @ steps[best]
        if top - middle < level:
            return Evolution(np.array(centres), np.array([heights[0], *heights]), True)
        earlier, later = heights[-2 * patience : -patience], heights[-patience:]
        if len(earlier) == patience and top - middle < 3 and np.median(later) < np.median(earlier) + level:
            # Only roughness moves the centres now, and their mean is nearer the top than any one of them.
            centres[-1] = np.mean(centres[-patience:], axis=0)
            return Evolution(np.array(centres), np.array([heights[0], *heights]), True)
    return Evolution(np.array(centres), np.array([heights[0], *heights]), False)
