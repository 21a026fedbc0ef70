"""Where a profile's points go: outwards until it has fallen far enough, then evenly between those edges."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pompdsl.errors import PompError
from pompdsl.inference.intervals.profile_curve import PLAIN, Scale
from pompdsl.inference.intervals.profile_points import Points

_FIRST_STEP = 0.2  # of the quantity's unit
_GROWTH = (1.3, 2.5)  # the least and the most by which a step multiplies the distance from the top
_MOST_STEPS = 30
_TO_A_BOUND = math.log(1e6)  # a bound is reached once the distance to it has shrunk by this factor
_TO_INFINITY = 1e4  # a factor, or a number of units
_SLACK = 4.0  # how much deeper than was asked an edge may lie
_ABOVE_NOISE = 3.0  # log units
_CLEARANCE = 1e-11
_CLIFF = 0.01  # of the width
_CURVED, _WIDE = 2.0, 10.0  # how much a scale must stretch a range to be used: one of ours, and a user's


@dataclass(frozen=True)
class Edge:
    """The profile has "fallen" far enough at `value`, stops there at a "limit", or drops off a "cliff"."""

    value: float
    kind: Literal["fallen", "limit", "cliff"]


class Range:
    """`depths` says how far below the top each edge should lie; the points never pass `limits`."""

    def __init__(
        self, points: Points, centre: float, depth: float, given: tuple[float, float] | None
    ) -> None:
        self._points, self._scale = points, points.quantity.scale
        self.depths, self._retried = [depth, depth], set[float]()
        low, high = given or (self._reach(centre, 0), self._reach(centre, 1))
        self.limits = (points.snapped(low), points.snapped(high))

    def _reach(self, centre: float, side: int) -> float:
        scale, sign = self._scale, 2 * side - 1
        if scale.is_plain:
            return centre + sign * _TO_INFINITY * self._points.quantity.unit
        bound, here = (scale.low, scale.high)[side], scale.forward(centre)
        # An estimate that has run to the other end says nothing about the quantity's size.
        usual = scale.forward(self._points.quantity.of(self._points.quantity.space.values))
        outermost = max(sign * here, sign * usual, 0.0)
        if math.isinf(bound):
            return float(scale.back(sign * (outermost + math.log(_TO_INFINITY))))
        far = float(scale.back(sign * (outermost + _TO_A_BOUND)))
        return far if far != bound else float(np.nextafter(bound, centre))

    def at_bound(self, side: int) -> bool:
        """True if the limit is, in effect, the end of the domain."""
        bound, (low, high) = (self._scale.low, self._scale.high)[side], self.limits
        values, heights = self._points.heights()
        size = min(
            high - low, max(abs(values[heights.argmax()] - bound), abs(self.limits[1 - side] - bound) / 1e4)
        )
        return math.isfinite(bound) and abs(self.limits[side] - bound) <= 1e-2 * size

    def edges(self) -> tuple[Edge, Edge]:
        """Step outwards, or back, until both are known."""
        for remaining in reversed(range(_MOST_STEPS)):
            if not np.isfinite(self._points.heights()[1]).any():
                raise PompError(
                    f"The data are impossible at every value of {self._points.quantity.name} that was tried. "
                    "`pfilter` names the observation that fails."
                )
            steps = [self._next(side, last=not remaining) for side in (0, 1)]
            if isinstance(steps[0], Edge) and isinstance(steps[1], Edge):
                return steps[0], steps[1]
            self._points.axis = self._scale
            # A line through noisy neighbours can lead far off the ridge, so one search alone is not trusted.
            wanted = [step for step in steps if not isinstance(step, Edge)]
            self._points.visit(wanted, "Finding the range", fewest=2)
        raise AssertionError("the last step settles both edges")

    def _clear_of_bounds(self, values: np.ndarray) -> np.ndarray:
        """Hard against a bound other than 0, a step on the quantity's scale would be lost in rounding."""
        low, high = self._scale.low, self._scale.high
        inner_low = low + _CLEARANCE * abs(low) if math.isfinite(low) else low
        inner_high = high - _CLEARANCE * abs(high) if math.isfinite(high) else high
        return np.clip(values, inner_low, inner_high)

    def _next(self, side: int, last: bool) -> Edge | float:
        """The edge, or the value to try next."""
        quantity, scale, sign, depth = self._points.quantity, self._scale, 2 * side - 1, self.depths[side]
        values, heights = (column[::sign] for column in self._points.heights())
        places, drops = sign * scale.forward(self._clear_of_bounds(values)), heights.max() - heights
        top, inner = int(drops.argmin()), int(np.flatnonzero(drops < depth)[-1])
        here, aim = float(values[inner]), math.sqrt(depth + _SLACK / 3)
        if inner + 1 == len(values):
            if last or sign * (self.limits[side] - here) <= 0:
                return Edge(here, "limit")
            gone = places[inner] - places[np.flatnonzero(drops < depth)[0]] if drops[inner] < 1 else 0.0
            gone = max(gone / 2, places[inner] - places[top])
            growth = np.clip(aim / math.sqrt(max(drops[inner], 1e-9)), *_GROWTH)
            step = gone * (growth - 1) or _FIRST_STEP * quantity.unit
            further = sign * max(
                sign * scale.back(sign * (places[inner] + step)), sign * here + quantity.whole
            )
            return float(np.clip(further, *self.limits))
        beyond, gap = float(values[inner + 1]), places[inner + 1] - places[inner]
        if drops[inner + 1] <= depth + _SLACK:
            return Edge(beyond, "fallen")
        # The square root of the drop is nearly linear in the distance from the top.
        near, far = np.sqrt(drops[inner : inner + 2])
        share = (
            np.clip((aim - near) / (far - near), 0.1 if inner == top else 0.3, 0.8) if far < np.inf else 0.5
        )
        between = self._points.snapped(scale.back(sign * (places[inner] + share * gap)))
        narrow = gap < _CLIFF * (places[inner] - places[np.flatnonzero(drops < depth)[0]])
        if not (last or narrow or between in (here, beyond)):
            return between
        if last or beyond in self._retried:
            return Edge(here, "cliff")
        # The search there may have failed only because it started far away.
        self._retried.add(beyond)
        return beyond

    def _axis(self, low: float, high: float, curved: float) -> Scale:
        """The quantity's own scale if that stretches the range by the factor `curved`."""
        stretches = [self._scale.stretch(value) for value in (low, (low + high) / 2, high)]
        return self._scale if max(stretches) > curved * min(stretches) else PLAIN

    def _axis_to_bound(self, low: float, high: float, side: int) -> Scale:
        """The quantity's own scale would put the bound infinitely far away, so it is moved out a little."""
        values, heights = (column[:: 1 - 2 * side] for column in self._points.heights())
        visible = 1.0 if self._points.quantity.searched.is_deterministic else _ABOVE_NOISE
        changed = np.abs(values - values[0])[np.abs(heights - heights[0]) > visible]
        if not len(changed) or changed[0] > (high - low) / _WIDE:
            return PLAIN
        return Scale(high=high + changed[0]) if side else Scale(low=low - changed[0])

    def _spaced(self, low: float, high: float, count: int, axis: Scale) -> np.ndarray:
        self._points.axis = axis
        inner = axis.back(np.linspace(axis.forward(low), axis.forward(high), count)[1:-1])
        return np.array([low, *inner, high])

    def fill(self, low: float, high: float, count: int, at_bound: tuple[bool, bool]) -> list[float]:
        """See that about `count` points cover the range evenly, and give all that lie in it."""
        if all(at_bound):
            axis = PLAIN
        elif any(at_bound):
            axis = self._axis_to_bound(low, high, at_bound.index(True))
        else:
            axis = self._axis(low, high, _CURVED)
        wanted = self._spaced(low, high, count, axis)
        spacing = (axis.forward(high) - axis.forward(low)) / (count - 1)
        present = axis.forward(self._points.heights()[0])
        missing = [value for value in wanted if np.abs(present - axis.forward(value)).min() > 0.55 * spacing]
        self._points.visit(
            [v for v in missing if self._points.snapped(v) not in self._points.found], "Profiling"
        )
        kept: list[float] = []
        for value in sorted(v for v in self._points.found if low <= v <= high):
            # The steps towards a bound crowd together, and would outweigh the rest.
            if kept and axis.forward(value) - axis.forward(kept[-1]) < 0.1 * spacing:
                if value != high:
                    continue
                kept.pop()
            kept.append(value)
        return kept

    def walk(self, centre: float, count: int) -> None:
        """Cover the limits with `count` points, working outwards so that each has a good neighbour."""
        bounded = self.limits[0] <= self._scale.low or self.limits[1] >= self._scale.high
        wanted = self._spaced(*self.limits, count, PLAIN if bounded else self._axis(*self.limits, _WIDE))
        first, stride = int(np.abs(wanted - centre).argmin()), max(1, count // 8)
        distances = np.abs(np.arange(count) - first)
        for distance in range(0, distances.max() + 1, stride):
            self._points.visit(wanted[distances == distance], "Profiling")
        self._points.visit(wanted[distances % stride != 0], "Profiling")
