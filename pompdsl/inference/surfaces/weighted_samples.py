"""Uniform samples weighted by their likelihood (Towers' method): their moments, and their faults."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pompdsl.inference.core.boxes import UNBOUNDED, Box, Range, rounded_outwards

FEWEST_EFFECTIVE = 50  # with these, a standard deviation is good to about 6%
GOOD_REACH = 5.0  # standard deviations on each side, in a box that we propose
_LEAST_REACH = 4.0
_STRIP = 0.02  # the share of the box's width that counts as its edge
_NEGLIGIBLE_WEIGHT = 1e-5
_CUT_DENSITY = 0.1  # of the peak's: an edge as high as this makes a symmetric surface look lopsided
_SKEWNESS = 0.5
_SIDE_RATIO = 1.7
_MOST_FITTED = 4000
_MOST_QUADRATIC_TERMS = 300


class WeightedSamples:
    """Only samples with a finite likelihood are kept. `limits` are the domains, where they are known."""

    def __init__(self, samples: dict[str, np.ndarray], loglik: np.ndarray, box: Box, limits: Box) -> None:
        self.names, self.box, self.kept = list(samples), box, np.isfinite(loglik)
        self.limits = {name: limits.get(name, UNBOUNDED) for name in samples}
        self.columns = {name: column[self.kept] for name, column in samples.items()}
        self.excess = loglik[self.kept].max() - loglik[self.kept]  # f - fmin
        self.weights = np.exp(-self.excess)
        self.weights /= self.weights.sum()
        self.ess = float(1 / np.sum(self.weights**2))
        self.mean = {name: self.mean_of(column) for name, column in self.columns.items()}
        self.covariance = np.array(
            [[self.covariance_of(a, b) for b in self.columns.values()] for a in self.columns.values()]
        )
        self.sd = dict(zip(self.names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def mean_of(self, column: np.ndarray) -> float:
        return float(np.sum(self.weights * column))

    def covariance_of(self, first: np.ndarray, second: np.ndarray) -> float:
        """NaN if one sample has all the weight."""
        spare = 1 - 1 / self.ess
        products = (first - self.mean_of(first)) * (second - self.mean_of(second))
        return self.mean_of(products) / spare if spare > 1e-12 else math.nan

    def within(self, deviations: float) -> Box:
        """The range of the samples with f <= fmin + deviations^2 / 2."""
        return self._extent(self.excess <= deviations**2 / 2)

    def _extent(self, rows: np.ndarray) -> Box:
        return {name: (float(x[rows].min()), float(x[rows].max())) for name, x in self.columns.items()}

    @property
    def sparse(self) -> bool:
        return self.ess < FEWEST_EFFECTIVE

    def _edge_weight(self, name: str, side: int) -> float:
        """Side 0 is the low one. The end of a domain has none, since no box could go beyond it."""
        ends = self.box[name]
        if ends[side] == self.limits[name][side]:
            return 0.0
        return float(self.weights[abs(self.columns[name] - ends[side]) <= _STRIP * (ends[1] - ends[0])].sum())

    def reach(self, name: str, side: int) -> float:
        """From the mean to that edge, in standard deviations."""
        return abs(self.box[name][side] - self.mean[name]) / self.sd[name] if self.sd[name] > 0 else math.inf

    @cached_property
    def narrow(self) -> dict[str, list[int]]:
        """The sides at which the box cuts the likelihood off."""
        least = _LEAST_REACH / (1 + 1.5 / math.sqrt(self.ess))  # less the error of the standard deviation

        def cuts(name: str, side: int) -> bool:
            weight = self._edge_weight(name, side)
            return weight > 0.5 or (weight > _NEGLIGIBLE_WEIGHT and self.reach(name, side) < least)

        sides = {name: [side for side in (0, 1) if cuts(name, side)] for name in self.names}
        return {name: found for name, found in sides.items() if found}

    def _long_side(self, name: str) -> int | None:
        """Skewness sees a long tail. The ratio of the two sides still sees one that the box has cut off."""
        column, sd = self.columns[name], self.sd[name]
        if not sd > 0 or self.ess < 10:
            return None
        chance = 4.5 / math.sqrt(self.ess)  # what either measure can reach on a symmetric surface
        skewness = self.mean_of(((column - self.mean[name]) / sd) ** 3)
        if abs(skewness) > max(_SKEWNESS, 1.2 * chance):
            return int(skewness > 0)
        near = self.excess <= 4.5
        order = np.argsort(column[near])
        ranked, cumulative = column[near][order], np.cumsum(self.weights[near][order])
        median = ranked[np.searchsorted(cumulative, cumulative[-1] / 2)]
        below, above = median - ranked[0], ranked[-1] - median
        uneven = max(below, above) > min(below, above) * max(_SIDE_RATIO, math.exp(chance))
        return int(above > below) if uneven else None

    @cached_property
    def lopsided(self) -> dict[str, int]:
        """The side on which the likelihood falls more slowly, unless the box is what shortens the other."""
        found = {}
        for name, (low, high) in self.box.items():
            if (side := self._long_side(name)) is not None:
                density = self._edge_weight(name, 1 - side) / (_STRIP * (high - low))
                if density * math.sqrt(2 * math.pi) * self.sd[name] < _CUT_DENSITY:
                    found[name] = side
        return found

    def _best_rows(self, least: int) -> np.ndarray:
        close = int(np.sum(self.excess <= GOOD_REACH**2 / 2))
        return np.argsort(self.excess, kind="stable")[: max(close, least)]

    def _quadratic_box(self) -> Box | None:
        """From a paraboloid, which sees beyond the box and between sparse samples. None if it fits badly."""
        size = len(self.names)
        pairs = np.triu_indices(size)
        terms = 1 + size + len(pairs[0])
        if len(self.excess) < 3 * terms or terms > _MOST_QUADRATIC_TERMS:
            return None
        rows = self._best_rows(5 * terms)
        rows = rows[:: 1 + len(rows) // _MOST_FITTED]
        points = np.column_stack([column[rows] for column in self.columns.values()])
        origin, scale = points.mean(axis=0), points.std(axis=0)
        if not scale.all():
            return None
        z, excess = (points - origin) / scale, self.excess[rows]
        design = np.column_stack([np.ones(len(z)), z, z[:, pairs[0]] * z[:, pairs[1]]])
        coefficients = np.linalg.lstsq(design, excess)[0]
        hessian = np.zeros((size, size))
        hessian[pairs] = coefficients[1 + size :]
        hessian += hessian.T
        if (
            np.std(excess - design @ coefficients) > 0.25 * np.std(excess)
            or np.linalg.eigvalsh(hessian)[0] < 1e-6
        ):
            return None
        covariance = np.linalg.inv(hessian)
        centre = origin - scale * (covariance @ coefficients[1 : 1 + size])
        half = GOOD_REACH * scale * np.sqrt(np.diag(covariance))
        box = {
            name: (float(c - h), float(c + h)) for name, c, h in zip(self.names, centre, half, strict=True)
        }
        inside = all(self.limits[n][0] < high and low < self.limits[n][1] for n, (low, high) in box.items())
        return box if inside else None

    def proposed_box(self) -> Box:
        """About five standard deviations on each side, as far as these samples can tell."""
        fitted = None if self.lopsided else self._quadratic_box()
        ranges = fitted or {
            name: padded(ends) for name, ends in self._extent(self._best_rows(10 * len(self.names))).items()
        }
        proposed = {}
        for name, (old_low, old_high) in self.box.items():
            low, high = ranges[name] if ranges[name][0] < ranges[name][1] else (old_low, old_high)
            further = (old_high - old_low) * (0.1 if fitted else 1.0)
            low = min(low, old_low - further) if 0 in self.narrow.get(name, ()) else low
            high = max(high, old_high + further) if 1 in self.narrow.get(name, ()) else high
            proposed[name] = rounded_outwards((low, high), self.limits[name])
        return proposed


def padded(ends: Range) -> Range:
    """Samples stop short of the ends of the region that they come from."""
    margin = 0.05 * (ends[1] - ends[0])
    return ends[0] - margin, ends[1] + margin
