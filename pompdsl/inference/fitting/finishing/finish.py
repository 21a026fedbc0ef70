"""From a point on a hill to its top, with a measure of what is left to gain."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pompdsl.inference.fitting.finishing.gauge import Gauge, Objective, OutOfWork, Terrain, coarse
from pompdsl.inference.fitting.finishing.newton import Newton, Round, axis_steps
from pompdsl.inference.fitting.finishing.probes import (
    Findings,
    Probes,
    ends_within_reach,
    may_hide,
    own_widths,
    too_narrow,
)

_MOST_ROUNDS, _MOST_REFRAMINGS = 60, 2
_ROUGH_NOISE, _FINE_NOISE, _PROBING_NOISE = 1.4, 0.9, 0.15  # the sd of one reading
_FINE_RADIUS, _MANY_PAIRS = 0.6, 72
_SCAN_NOISE, _SCAN_READINGS = 0.7, 200
# Averaging over a sphere, and noise that varies from place to place, each move the apparent top a little.
_SMOOTHING, NOISE_BIAS = 0.05, 0.015


@dataclass(frozen=True)
class Summit:
    """`shortfall` is the gain thought to be left, or infinite if unknown. `stopped` is empty if that was
    measured, checked by probes and within the tolerance; else "limit", "noise", "shape" or "wall".

    `ridges` lists groups of coordinates, and `edges` is -1 or 1 for those at an end of their domain.
    """

    point: np.ndarray
    height: float
    covariance: np.ndarray | None
    shortfall: float
    stopped: str
    ridges: list[tuple[int, ...]]
    edges: np.ndarray
    size: int
    noise: float


class Finish:
    """`approach` gets near the top and learns its shape; `settle` then measures. `summit` may be read at any time.

    `sizes` has that of the first readings, and the least. Without `probing`, only the quadratic is trusted.
    `watch` is told of each new point and its height.
    """

    def __init__(
        self,
        objective: Objective,
        terrain: Terrain,
        start: np.ndarray,
        sizes: tuple[int, int],
        tolerance: float,
        random: np.random.Generator,
        watch: Callable[[np.ndarray, float], None] = lambda point, height: None,
        probing: bool = True,
    ) -> None:
        self._gauge = gauge = Gauge(objective, terrain, *sizes)
        self._newton = Newton(gauge, start, np.diag(terrain.spans), random)
        self._tolerance, self._random, self._watch = tolerance, random, watch
        self._exact, self._work, count = objective.exact, objective.left, len(start)
        self._probing, self._allowance = probing, self._work / (30 if probing else 12)
        self._fewest = 2 * count + 8
        self._most = max(min(int(0.7 * count * (count + 1)), 600) + 8, self._fewest, 20)
        # The loss is a sum of `count` squares, so with few it often exceeds its mean.
        self._aim = self._enough = tolerance / (1 + 2 * math.sqrt(2 / count))
        self._rounds, self._framed, self._near, self._blocked = 0, False, False, False
        self._shortfall, self._measured, self._exhausted = math.inf, False, False
        self._findings: Findings | None = None
        self._ridges: list[tuple[int, ...]] = []  # as the last whole round of probes found them
        self._reframings, self._restarts = 0, 0
        self.apart = True  # from the highest top

    @property
    def summit(self) -> Summit:
        gauge, newton = self._gauge, self._newton
        folded, widths = gauge.folds != 0, np.linalg.norm(newton.frame, axis=1)
        distance = np.maximum(np.abs(newton.centre), np.maximum(widths, 1e-300))
        frame = (
            np.where(folded, -2 * gauge.folds * np.copysign(1 / distance, newton.centre), 1)[:, None]
            * newton.frame
        )
        shortfall = self._shortfall + (self._findings.doubt if self._findings else 0.0)
        if self._measured and shortfall <= self._tolerance:
            stopped = ""
        elif self._exhausted:
            stopped = "noise" if gauge.noise > 2 else "limit"
        elif not self._framed:
            stopped = "noise"
        else:
            stopped = "wall" if self._blocked else "shape"
        return Summit(
            gauge.unfolded(newton.centre),
            newton.height,
            frame @ frame.T if self._near else None,
            shortfall,
            stopped,
            self._ridges,
            gauge.folds * (np.abs(newton.centre) < (0.1 if self._exact else 0.6) * own_widths(newton.frame)),
            gauge.size,
            gauge.noise,
        )

    def approach(self) -> None:
        try:
            self._approach()
        except OutOfWork:
            self._exhausted = True

    def settle(self) -> None:
        self._exhausted = False
        try:
            while self._rounds < _MOST_ROUNDS and not self._measured:
                self._approach()
                if self._near:
                    self._settle()
                elif not math.isfinite(self._newton.height):
                    return
        except OutOfWork:
            self._exhausted = True

    def _round(self, radius: float, pairs: int, openness: float) -> Round:
        self._rounds += 1
        found = self._newton.round(radius, pairs, 1.0 if self._exact else openness)
        self._blocked = found.quadratic is None or found.quadratic.blocked
        self._watch(self._gauge.unfolded(self._newton.centre), self._newton.height)
        return found

    def _pairs(self, noise: float, work: float) -> int:
        """Share this work between the size of each reading and their number."""
        if self._exact:
            return self._most
        gauge = self._gauge
        # Where it costs little, the readings are better than they need be.
        size = max(gauge.spread / noise**2, min(4 * gauge.spread, self._allowance / (10 * self._most)))
        gauge.resize(min(size, work / (2.25 * self._fewest)))
        # A large filter's noise has heavy tails, which many readings tame better than larger ones do.
        most = max(self._most, min(_MANY_PAIRS, gauge.size // 10))
        return int(np.clip(work / (2.25 * gauge.size), self._fewest, most))

    def _scale(self, chosen: np.ndarray) -> None:
        """Give these coordinates columns of their own, from how fast the surface falls along each."""
        gauge, newton, drop = self._gauge, self._newton, 1.5 + 1.5 * self._gauge.noise
        spans, root = gauge.spans[chosen], math.sqrt(2 * drop)
        axes, longest = np.diag(gauge.spans)[chosen], root * gauge.longest[chosen] / spans
        widths = axis_steps(gauge.heights, newton.centre, newton.height, axes, longest, drop) * spans / root
        frame, others = np.zeros_like(newton.frame), np.flatnonzero(~chosen)
        frame[chosen, chosen] = widths
        frame[np.ix_(others, others)] = np.transpose(np.linalg.qr(newton.frame[others].T, mode="r"))
        newton.frame, newton.outer, newton.doubt = coarse(frame), None, math.inf

    def _fold(self) -> bool:
        gauge, newton = self._gauge, self._newton
        if not (sides := ends_within_reach(newton)).any():
            return False
        place = gauge.unfolded(newton.centre)
        gauge.folds = gauge.folds + sides
        newton.centre = np.where(sides, gauge.folded(place), newton.centre)
        self._scale(sides != 0)
        return True

    def _begin(self) -> None:
        gauge, newton = self._gauge, self._newton
        for _ in range(3):
            size = gauge.size
            readings = gauge.terms(np.tile(newton.centre, (1 if self._exact else 6, 1))).sum(axis=1)
            gauge.learn(readings)
            self._pairs(_ROUGH_NOISE, self._allowance)
            if gauge.size < 3 * size:
                break
        newton.height = gauge.height(newton.centre, 4)
        if math.isfinite(newton.height):
            self._scale(np.ones(len(newton.centre), bool))
            self._fold()
            self._framed = True

    def _approach(self) -> None:
        if not self._framed:
            self._begin()
        gauge, count, idle = self._gauge, len(self._newton.centre), 0
        found_steady = False
        while self._framed and not self._near and self._rounds < _MOST_ROUNDS:
            pairs, before = self._pairs(_ROUGH_NOISE, self._allowance), self._newton.height
            radius = max(0.85, math.sqrt(max(3.0, 2.5 * gauge.noise) / count))
            if self._restarts and gauge.noise < 0.6:
                radius *= 0.65  # or the sphere's own bias would undo the probe's gain
            # On a lopsided or curved hill a wide sphere misleads, and then its steps gain nothing.
            found = self._round(radius * 0.6 ** min(idle // 2, 3), pairs, 0.4 if found_steady else 1.0)
            found_steady = found.steady or idle > 0
            idle = 0 if self._newton.height > before + 0.5 + gauge.noise else idle + 1
            self._shortfall = found.lost + found.gain
            close = found.steady and found.gain < 1 + found.lost
            if (close or idle >= 4 or self._rounds % 4 == 0) and not self._fold():
                self._near = (close or (idle >= 4 and found.steady)) and found.quadratic is not None

    def _probe(self) -> bool:
        """Whether the centre stands."""
        if self._reframings < _MOST_REFRAMINGS and (narrow := too_narrow(self._newton)).any():
            self._scale(narrow)
            self._reframings, self._near = self._reframings + 1, False
            return False
        gauge = self._gauge
        if not self._exact:
            # Only the probes can see the gain along a curved ridge, so they are as precise as is cheap.
            gauge.resize(max(gauge.size, min(gauge.spread / _PROBING_NOISE**2, self._allowance / 200)))
        self._findings = found = self._probes().run()
        if found.higher:
            self._restart(found.higher)
            return False
        self._ridges = found.ridges
        if found.widened and self._reframings < _MOST_REFRAMINGS:
            self._reframings, self._near = self._reframings + 1, False
        return self._near

    def _probes(self) -> Probes:
        margin = max(self._tolerance / 3, min(self._gauge.noise / 2, 0.25)) * min(1 + self._restarts / 2, 3)
        return Probes(self._newton, min(self._tolerance, 0.02) if self._exact else margin, self._random)

    def _restart(self, higher: Newton) -> None:
        self._newton = higher
        self._watch(self._gauge.unfolded(higher.centre), higher.height)
        self._near, self._measured, self._shortfall = False, False, math.inf
        self._findings, self._restarts = None, self._restarts + 1

    def _scan_again(self) -> None:
        """The first scan was noisy, and the steps since may have slid off a low hump onto a plateau."""
        gauge, size = self._gauge, self._gauge.size
        affordable = gauge.objective.left / (2 * _SCAN_READINGS)
        if self._exact or affordable < gauge.spread / _ROUGH_NOISE**2 or not may_hide(self._newton).any():
            return
        gauge.resize(min(gauge.spread / _SCAN_NOISE**2, affordable))
        if higher := self._probes().scan().higher:
            self._restart(higher)
        gauge.size = size

    def _settle(self) -> None:
        gauge, newton, count = self._gauge, self._newton, len(self._newton.centre)
        if self._probing and not self._probe():
            return
        probed, calm = newton.centre, 0
        if self._probing and not self._exact:
            self._aim = min(max(self._cheap_loss(), self._enough / 2), self._enough)
        radius = min(_FINE_RADIUS, (self._aim / (3 * _SMOOTHING * count)) ** 0.25) / (4 if self._exact else 1)
        while self._rounds < _MOST_ROUNDS:
            found = self._round(radius, self._fine_pairs(radius, calm), 0.0)
            scatter = found.quadratic.scatter if found.quadratic else 0.0
            misfit = max(0.0, scatter - 2.5 * gauge.noise**2)
            bias = max(_SMOOTHING * count * radius**4, misfit / (4 * radius**2))
            # A wrong curvature leaves part of the gain, and a step that fails leaves all.
            undone = found.gain * (0.35 if found.confirmed else 1.0)
            self._shortfall = found.lost + undone + bias + NOISE_BIAS * gauge.noise**4
            calm = calm + 1 if found.gain < 1 + found.lost else 0
            self._measured = calm >= 1 and (found.confirmed or self._exact)
            if (
                not found.steady
                or np.linalg.norm(np.linalg.lstsq(newton.frame, newton.centre - probed)[0]) > 3
            ):
                self._near, self._measured, self._findings = False, False, None
                return
            if self._measured and self._shortfall <= self._acceptable(calm):
                if self._probing:
                    self._scan_again()
                return
            if bias > self._aim / 2 or not found.confirmed:
                # On too small a sphere the slope would be lost in noise, with all the work that is left.
                smallest = math.sqrt(4 * count * gauge.spread / (self._enough * (gauge.objective.left + 1)))
                radius = max(radius * (0.4 if self._exact else 0.75), min(radius, smallest))
                if radius < 0.003 and self._measured:
                    return

    def _acceptable(self, calm: int) -> float:
        """The shortfall at which to stop. It rises once rounds are many, or half of the work is gone."""
        if self._exact:
            return min(self._aim, 0.01)
        if self._gauge.objective.left < self._work / 2:
            return self._tolerance / (1 + math.sqrt(2 / len(self._newton.centre)))
        return self._aim if calm < 3 else self._enough

    def _cheap_loss(self) -> float:
        """A shortfall that costs only a small part of the work. Aiming lower guards against unseen biases."""
        count, work = len(self._newton.centre), 2 * self._allowance
        return count * (3 * _SMOOTHING * (self._gauge.spread / work) ** 2) ** (1 / 3)

    def _fine_pairs(self, radius: float, calm: int) -> int:
        """For the precision that is still lacking. The first round only does part, as the top may move."""
        gauge, count = self._gauge, len(self._newton.centre)
        if self._exact:
            return self._most
        wanted = count / self._aim
        lacking = max(wanted - 1 / max(self._newton.doubt, 1e-9), wanted / 2) if calm else wanted / 3
        work = max(lacking / radius**2, 2.25 * self._fewest / _FINE_NOISE**2) * gauge.spread
        work = max(work, min(self._allowance / 2, 2.25 * self._most * gauge.least))
        left, least = 0.85 * gauge.objective.left, 2.25 * self._fewest * max(gauge.size * 0.7, gauge.least)
        if left < least:
            raise OutOfWork
        work = min(work, left if left < 2.5 * least else left / 1.7)
        pairs = self._pairs(_FINE_NOISE, work)
        gauge.resize(work / (2.25 * pairs))
        return pairs
