"""Looks beyond the reach of a quadratic: along single coordinates, and along ridges with the rest refitted."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field

import numpy as np

from pompdsl.inference.fitting.finishing.gauge import coarse
from pompdsl.inference.fitting.finishing.newton import Newton

_NEAR_THE_END = 2.5  # log units lost at the end of a domain, below which the coordinate is folded there
_FIRST_STRIDE = 2.2  # columns of the frame
_FALLEN = 1.5  # log units, beyond noise, at which a walk turns back
_STRIDES = 12
_QUIET = 0.8  # an sd of the readings at which a careful refit pays
_OFF_THE_RIDGE = 5.0  # log units
_FIRM = 0.4  # the share of a direction's curvature that the terms' slopes must bear out


@dataclass
class Findings:
    """`higher` is a better point. `doubt` is a gain that was seen but not confirmed."""

    higher: Newton | None = None
    doubt: float = 0.0
    widened: bool = False  # the frame, by so much that its shape must be learnt again
    ridges: list[tuple[int, ...]] = field(default_factory=list)


def own_widths(frame: np.ndarray) -> np.ndarray:
    """Each coordinate's standard deviation with the others held."""
    return (
        1
        / np.linalg.norm(np.linalg.pinv(frame / (size := np.linalg.norm(frame, axis=1))[:, None]), axis=0)
        * size
    )


def ends_within_reach(newton: Newton) -> np.ndarray:
    """For each coordinate that should be folded, -1 or 1: the end at which little is lost."""
    gauge, centre = newton.gauge, newton.centre
    home, ends = gauge.terrain.home, gauge.terrain.ends
    loose = (own_widths(newton.frame) > 0.25) | (np.abs(centre - home) > 5)
    weak = np.flatnonzero(ends.any(axis=0) & (gauge.folds == 0) & loose)
    sides = np.zeros(len(centre))
    if len(weak):
        outermost = np.array([np.minimum(centre, home) - ends[0], np.maximum(centre, home) + ends[1]])
        chosen = np.eye(len(centre), dtype=bool)[weak]
        points = np.vstack([np.where(chosen, end, centre) for end in outermost])
        low, high = gauge.heights(points, 2).reshape(2, -1) > newton.height - _NEAR_THE_END - gauge.noise / 2
        away = (centre - home)[weak]
        sides[weak] = np.where(low & high, np.sign(away) * (np.abs(away) > 3), 1.0 * high - low)
    return sides


def too_narrow(newton: Newton) -> np.ndarray:
    """The coordinates along which the surface falls much less than the frame says. A slope would not show there."""
    gauge, widths = newton.gauge, own_widths(newton.frame)
    chosen = widths < 0.3 * gauge.longest
    moves = np.diag(coarse(3 * widths))[chosen]
    if chosen.any():
        heights = gauge.heights(newton.centre + np.vstack([moves, -moves])).reshape(2, -1).mean(axis=0)
        chosen[chosen] = heights > newton.height - 1.2
    return chosen


def may_hide(newton: Newton) -> np.ndarray:
    """The coordinates along which the surface may have steps or plateaus."""
    gauge = newton.gauge
    return gauge.terrain.rough | (gauge.folds != 0) | (own_widths(newton.frame) > 0.5 * gauge.longest)


def _fresh(newton: Newton) -> Newton:
    """A copy to be moved elsewhere, without what was measured here."""
    other = copy.copy(newton)
    other.doubt, other.outer = math.inf, None
    return other


class Probes:
    """`margin` is the least gain that is worth a new start."""

    def __init__(self, newton: Newton, margin: float, random: np.random.Generator) -> None:
        self._newton, self._gauge, self._margin, self._random = newton, newton.gauge, margin, random
        self._top, self._top_reps = self._gauge.height(newton.centre, 8), 8
        self._floor = 0.65 * self._gauge.objective.left  # the work that walks leave for measuring
        self._straight = 0.0
        self.findings = Findings()

    def run(self) -> Findings:
        self.scan()
        stretch = np.eye(len(self._newton.centre))
        for direction in self._directions():
            if not self.findings.higher:
                self._straight = 0.0
                self._walk(direction)
                stretch += np.clip(self._straight / 2.5 - 1, 0, 2) * np.outer(direction, direction)
        # A straight line that stays level shows the frame to be too narrow.
        newton = self._newton
        stretch, newton.doubt = newton.turn(stretch), math.inf
        self.findings.widened = bool(np.linalg.norm(stretch, 2) > 1.9)
        return self.findings

    def _judge(self, rival: Newton) -> None:
        """Read both it and the centre again, until it is clear whether it is higher."""
        gauge, total, count = self._gauge, 0.0, 0
        if gauge.objective.exact or not 0 < rival.height - self._top < 3 * gauge.noise:
            self.findings.higher = rival if rival.height > self._top + self._margin else None
            return
        for reps in (4, 8, 16):
            total, count = total + reps * gauge.height(rival.centre, reps), count + reps
            if (more := count - self._top_reps) > 0:
                self._top += (gauge.height(self._newton.centre, more) - self._top) * more / count
                self._top_reps = count
            excess, se = total / count - self._top, gauge.noise * math.sqrt(1 / count + 1 / self._top_reps)
            if excess > self._margin + 2 * se:
                self.findings.higher = rival
                return
            if excess + se < 2 * self._margin:
                return
        if excess > self._margin + se:
            self.findings.higher = rival
        else:
            self.findings.doubt = max(self.findings.doubt, excess - se)

    def scan(self) -> Findings:
        """Outwards along each coordinate that may hide a rise behind a plateau or a step."""
        gauge, centre, widths = self._gauge, self._newton.centre, own_widths(self._newton.frame)
        moves = np.diag(coarse(widths))[may_hide(self._newton)]
        moves, points, heights = np.vstack([moves, -moves]), [], []
        for distance in (0.35, 0.7, 1.4, 2.5, 4, 8):
            if len(moves):
                points.append(centre + distance * moves)
                heights.append(gauge.heights(points[-1], 2))
                moves = moves[heights[-1] > self._top - _FALLEN - gauge.noise]
        if points:
            rival = _fresh(self._newton)
            rival.centre, rival.height = self._best_of(np.vstack(points), np.concatenate(heights))
            # A fold mirrors a hump, and a frame that spans both would take the dip between them for the top.
            outwards = (gauge.folds != 0) & (np.abs(rival.centre) > np.abs(centre))
            narrowing = np.where(outwards, np.minimum(np.abs(rival.centre) / widths / 2, 1), 1)
            rival.frame = coarse(narrowing[:, None] * rival.frame)
            self._judge(rival)
        level = np.flatnonzero((np.count_nonzero(moves, axis=0) == 2) & (gauge.folds == 0))
        self.findings.ridges += [(int(k),) for k in level]
        return self.findings

    def _best_of(self, points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, float]:
        """From two readings each. The better half of those that may beat the centre are read again and again."""
        gauge, reps = self._gauge, 2
        while not gauge.objective.exact:
            hopeful = np.sum(heights + 1.5 * gauge.noise / math.sqrt(reps) > self._top + self._margin)
            kept = np.argsort(-heights, kind="stable")[: min(hopeful, (len(points) + 1) // 2, 32 // reps)]
            if len(kept) < 2:
                break
            points, heights = points[kept], (heights[kept] + gauge.heights(points[kept], reps)) / 2
            reps *= 2
        return points[heights.argmax()], float(heights.max())

    def _directions(self) -> list[np.ndarray]:
        """In the frame: those that the terms' slopes say nothing of, then the widest."""
        newton, found = self._newton, []
        if newton.outer is not None:
            strengths, vectors = np.linalg.eigh(newton.outer)
            found += list(vectors.T[strengths < _FIRM][:3])
        widest = np.linalg.svd(newton.frame / self._gauge.spans[:, None])[2]
        found += list(widest[: 5 if self._gauge.objective.exact else 2])
        distinct: list[np.ndarray] = []
        for direction in found:
            if all(abs(direction @ other) < 0.8 for other in distinct):
                distinct.append(direction * np.sign(direction[np.abs(direction).argmax()]))
        return distinct

    def _walk(self, direction: np.ndarray) -> None:
        """A profile along the direction, both ways, until it falls."""
        gauge, newton, ends = self._gauge, self._newton, []
        others = np.eye(len(direction)) - np.outer(direction, direction)
        across = np.linalg.qr(others @ self._random.standard_normal((len(direction), len(direction) - 1)))[0]
        for sign in (1, -1):
            path = self._follow(sign * direction, across)
            if path:
                self._judge(max(path, key=lambda stop: stop.height))
            if self.findings.higher:
                return
            level = [stop.centre for stop in path if stop.height > self._top - 0.5 - gauge.noise / 2]
            ends.append(level[-1] if level else newton.centre)
        # Those that moved far for their own width are the ones that make up for each other.
        moved = np.abs(np.diff(gauge.unfolded(np.array(ends)), axis=0))[0] / gauge.terrain.spans
        felt = np.abs(ends[0] - ends[1]) / own_widths(newton.frame)
        named = np.flatnonzero(felt > max(0.25 * felt.max(), 4.0))
        # A very narrow ridge is worth naming even if it is short.
        long = 0.7 if len(named) > 1 and np.sort(felt)[-2] > 20 else 2
        if len(named) > 1 and np.sort(moved[named])[-2] > 0.3 and moved[named].max() > long:
            self.findings.ridges += {tuple(named.tolist())}.difference(self.findings.ridges)

    def _follow(self, direction: np.ndarray, across: np.ndarray) -> list[Newton]:
        """Stride, and climb back to the ridge. A stride that ends far down its side is too long."""
        gauge, here, path = self._gauge, self._newton, list[Newton]()
        stride, highest, straight = _FIRST_STRIDE, self._top, 0.0
        for _ in range(_STRIDES):
            there, floor = _fresh(here), highest - _FALLEN
            for _ in range(4):
                height = gauge.height(here.at(stride * direction), 3)
                if height > highest - _OFF_THE_RIDGE - gauge.noise:
                    break
                stride *= 0.6
            else:
                break
            there.move(stride * direction, height)
            if height < highest - 0.7 and across.size:
                if not path and self._foretold(direction, stride, height):
                    break
                self._refit(there, across, direction / stride)
                straight = -math.inf
            if there.height < floor:
                break
            path.append(here := there)
            self._straight = max(self._straight, straight := straight + stride)
            stride, highest = 1.3 * stride, max(highest, here.height - gauge.noise / 2)
            far = np.abs((here.centre - self._newton.centre) / gauge.spans).max() > 2
            if (far or gauge.objective.left < self._floor) and here.height < self._top + _FALLEN:
                break
        return path

    def _foretold(self, direction: np.ndarray, stride: float, height: float) -> bool:
        """Whether the terms' slopes say that the fall is real, and not that of leaving a ridge."""
        outer = self._newton.outer
        firm = outer is not None and direction @ outer @ direction > _FIRM
        return firm and height > self._top - stride**2 - self._gauge.noise

    def _refit(self, there: Newton, across: np.ndarray, came: np.ndarray) -> None:
        """Move it to the top of the ridge, and turn its frame accordingly."""
        gauge, size, spread = self._gauge, across.shape[1], self._gauge.spread
        other, exact = Newton(gauge, there.centre, there.frame @ across, self._random), gauge.objective.exact
        if exact:
            pairs, radius, rounds, enough = size * (size + 3) // 2 + 4, 0.3, 8, self._margin
        elif gauge.noise < _QUIET / 3:
            pairs, radius, rounds, enough = 2 * size + 4, 0.4, 4, 0.4
        elif gauge.noise < _QUIET:
            pairs, radius, rounds, enough = 2 * size + 4, 0.6, 4, 0.7
        else:
            pairs, radius, rounds, enough = size + 3, max(0.9, 2 / math.sqrt(size)), 3, 3.0
        for k in range(rounds):
            found = other.round(radius, pairs, 1.0 if exact else 0.3 * k)
            if found.gain < enough + found.lost * (not exact):
                break
        gauge.spread, moved = spread, other.centre - there.centre
        length = float(np.linalg.norm(np.linalg.lstsq(there.frame, moved)[0]))
        if length > (0 if exact else math.sqrt(size)):  # a shorter move is mostly noise
            there.frame = there.frame + np.outer(moved, came)
        there.frame = coarse(there.frame + (other.frame - there.frame @ across) @ across.T)
        there.centre, there.height = other.centre, gauge.height(other.centre, 4)
