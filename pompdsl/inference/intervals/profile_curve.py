"""A profile as a curve: the interval that it gives, and what may be wrong with it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from pompdsl.export.tables import brief
from pompdsl.inference.intervals.local_regression import quadratic_near, smooth

_GRID = 1000
_FEWEST_NEAR_TOP = 5
_NOISY = 1.5  # times Wilks' cutoff
SIDES = ("lower", "upper")


def normal_quantile(level: float) -> float:
    """How many standard deviations each way hold this much of a normal distribution."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def wilks_cutoff(level: float) -> float:
    return normal_quantile(level) ** 2 / 2


@dataclass(frozen=True)
class Scale:
    """The log of a half-line, the logit of an interval, and otherwise the values themselves. It increases."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def is_plain(self) -> bool:
        return math.isinf(self.low) and math.isinf(self.high)

    def forward(self, x: Any) -> Any:
        if self.is_plain:
            return x
        above = np.log(np.maximum(x - self.low, 1e-300)) if math.isfinite(self.low) else 0.0
        return above - (np.log(np.maximum(self.high - x, 1e-300)) if math.isfinite(self.high) else 0.0)

    def back(self, u: Any) -> Any:
        if self.is_plain:
            return u
        u = np.clip(u, -700, 700)
        if math.isinf(self.low) or math.isinf(self.high):
            return self.low + np.exp(u) if math.isinf(self.high) else self.high - np.exp(-u)
        return np.minimum(self.low + (self.high - self.low) / (1 + np.exp(-u)), self.high)

    def stretch(self, x: float) -> float:
        """The derivative of `forward`."""
        return 1.0 if self.is_plain else 1 / max(x - self.low, 1e-300) + 1 / max(self.high - x, 1e-300)


PLAIN = Scale()


@dataclass(frozen=True)
class Curve:
    """`heights` at increasing `values`, joined by straight lines. The errors are the maximiser's."""

    values: np.ndarray
    heights: np.ndarray
    cutoff: float
    se_stat: float | None = None
    se_mc: float | None = None

    @property
    def top(self) -> float:
        return float(self.heights.max())

    @property
    def mle(self) -> float:
        """An edge that is as high as the top, to within rounding, is preferred."""
        level = [k for k in (0, -1) if self.heights[k] > self.top - 1e-8]
        return float(self.values[level[0] if len(level) == 1 else self.heights.argmax()])

    def interval(self, cutoff: float) -> tuple[float | None, float | None]:
        """The outermost crossings. A side on which the curve ends above the cutoff is open."""
        margins = self.heights - (self.top - cutoff)
        inside = np.flatnonzero(margins >= 0)

        def crossing(inner: int, outer: int) -> float | None:
            if not 0 <= outer < len(margins):
                return None
            share = margins[inner] / (margins[inner] - margins[outer])
            return float(self.values[inner] + share * (self.values[outer] - self.values[inner]))

        return crossing(inside[0], inside[0] - 1), crossing(inside[-1], inside[-1] + 1)

    def gaps(self) -> list[tuple[float, float]]:
        """The stretches between the interval's ends that lie below the cutoff."""
        inside = np.flatnonzero(self.heights >= self.top - self.cutoff)
        return [
            (float(self.values[first]), float(self.values[second]))
            for first, second in zip(inside, inside[1:], strict=False)  # noqa: RUF007
            if self.heights[first:second].min() < self.top - self.cutoff - 1e-3
        ]


def adjusted_curve(
    values: np.ndarray,
    logliks: np.ndarray,
    level: float,
    span: float,
    scale: Scale = PLAIN,
    *,
    confined: bool = False,
) -> Curve:
    """The Monte Carlo adjusted profile, smoothed on `scale`. With no curvature it has Wilks' cutoff.

    `confined` says that the maximum cannot lie beyond the points, so its error is judged within them.
    """
    x = scale.forward(values)
    grid = np.linspace(x.min(), x.max(), _GRID)
    heights = smooth(x, logliks, grid, span)
    along = np.clip(scale.back(grid), values.min(), values.max())
    near = quadratic_near(x, logliks, float(grid[heights.argmax()]), span)
    if not near.a * np.ptp(x) ** 2 > 1e-9:
        return Curve(along, heights, wilks_cutoff(level))
    variance = near.vertex_variance(
        float(np.clip(near.vertex, x.min(), x.max())) if confined else near.vertex
    )
    stretch = scale.stretch(float(along[heights.argmax()]))
    cutoff = 2 * wilks_cutoff(level) * (near.a * variance + 0.5)
    return Curve(along, heights, cutoff, math.sqrt(0.5 / near.a) / stretch, math.sqrt(variance) / stretch)


def shape_warnings(name: str, curve: Curve, at_bound: tuple[bool, bool] = (False, False)) -> list[str]:
    """Flat, highest at the edge, or in several pieces."""
    warnings, first, last = [], float(curve.values[0]), float(curve.values[-1])
    if curve.heights.min() >= curve.top - curve.cutoff:
        warnings.append(
            f"The profile is flat: from {brief(first)} to {brief(last)} it changes by only "
            f"{np.ptp(curve.heights):.2f}, so the data do not tell these values of {name} apart."
        )
    elif curve.mle in (first, last):
        warnings.append(
            f"The profile peaks at the edge, {name} = {brief(curve.mle)}, "
            + (
                "which is the bound of its domain. There the interval's level is only approximate."
                if at_bound[curve.mle == last]
                else "so the maximum may lie beyond it, and then the other end is wrong too."
            )
        )
    if gaps := curve.gaps():
        between = " and ".join(f"between {brief(low)} and {brief(high)}" for low, high in gaps[:3])
        warnings.append(
            f"The interval has several pieces: the profile dips below the cutoff {between}. The ends given "
            "are the outermost. The likelihood has more than one peak, or some searches fell short."
        )
    return warnings


def smoothing_warnings(curve: Curve, values: np.ndarray, level: float) -> list[str]:
    """Too few points near the top, no curvature there, or much noise."""
    warnings = []
    near_top = int(
        (np.interp(np.unique(values), curve.values, curve.heights) >= curve.top - curve.cutoff).sum()
    )
    if near_top < _FEWEST_NEAR_TOP:
        warnings.append(
            f"Too few points lie near the top of the profile ({near_top} within the cutoff), so the interval "
            "is unreliable. Put more points there, or use a narrower range."
        )
    if curve.se_mc is None:
        warnings.append(
            "The points do not curve downwards near their top, so the Monte Carlo error cannot be allowed "
            "for, and the cutoff is Wilks'."
        )
    elif curve.cutoff > _NOISY * wilks_cutoff(level):
        warnings.append(
            f"Monte Carlo error raises the cutoff from {wilks_cutoff(level):.2f} to {curve.cutoff:.2f}. "
            "More particles or more points would narrow the interval."
        )
    return warnings


def unreached_warning(name: str, side: int, edge: float) -> str:
    return (
        f"The {SIDES[side]} end is open: the profile is still within the cutoff at {name} = {brief(edge)}, "
        "where the points stop. Widen the range."
    )
