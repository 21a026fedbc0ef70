"""The points of a profile. Each is maximised from where its neighbours ended, and then evaluated afresh."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pompdsl.inference.core.likelihood import Estimate
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.search import ONE_SERIES, Effort, Searcher, one_of_many, search_from
from pompdsl.inference.intervals.quantity import Point, Quantity
from pompdsl.kernels.layout import BETWEEN, IDENTITY
from pompdsl.model.system import System
from pompdsl.runs.runner import Evaluation, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

_LOST = 15.0  # log units below the best neighbour, beyond which a point says little about the ridge
_NEIGHBOURS = 7  # whose estimates are averaged, where each is noisy
_GAIN = 1e-4
_NOISY_SE = 0.6
_PULL = 3.5  # on the estimation scale
_LEVEL_LOGIT = 3.5  # within 3% of an end


@dataclass(frozen=True)
class Counts:
    particles: int
    iterations: int
    reps: int
    starts: int
    finishing: float  # as in `Effort`
    tolerance: float


def evaluate_each(
    runner: Runner,
    points: Sequence[Point],
    particles: int,
    reps: int,
    seeds: Sequence[int],
    label: str,
    shares: Sequence[Sequence[float]] = (),
    searcher: Searcher = ONE_SERIES,
    system: System | None = None,
) -> list[Estimate]:
    """Fresh filters of the runner's own model, one task for each point, recorded in the store."""
    tasks = [
        {"values": values, "particles": particles, "reps": reps, "seed": seed, "shares": list(own)}
        | searcher.settings
        for values, seed, own in zip(points, seeds, shares or [()] * len(points), strict=True)
    ]

    def record(_: Task, found: Outcome) -> list[Evaluation]:
        return [searcher.estimate(**found).as_evaluation(runner.method)] * searcher.recorded

    outcomes = runner.map(searcher.evaluate, tasks, label, system=system, record=record)
    return [searcher.estimate(**outcome) for outcome in outcomes]


def pulled_in(space: Space, place: np.ndarray) -> np.ndarray:
    """A parameter that has run to its bound finds no slope on its estimation scale to bring it back."""
    declared = space.declared()
    far = (space.kinds != IDENTITY) & (np.abs(place - declared) > 1.5 * _PULL)
    return np.where(far, place.clip(declared - _PULL, declared + _PULL), place)


def released(space: Space, place: np.ndarray) -> np.ndarray:
    """One more place to start from. A fraction near an end must go all the way back before it feels a slope."""
    declared = space.declared()
    stuck = (space.kinds == BETWEEN) & (np.abs(place) > _LEVEL_LOGIT) & (np.abs(place - declared) > 1)
    return np.where(stuck, declared, pulled_in(space, place))


def height(estimate: Estimate) -> float:
    """For ranking: a high value that rests on one lucky filter has a large standard error."""
    return estimate.loglik - min(estimate.se or 0.0, 1.0) / 2


class Points:
    """`found` maps each value of the quantity to the best estimate there. `axis` spaces the values."""

    def __init__(self, runner: Runner, quantity: Quantity, centre: Point, counts: Counts) -> None:
        self.quantity, self.axis = quantity, quantity.scale
        self.found: dict[float, Estimate] = {}
        self.shortfalls: dict[float, float] = {}
        self.dropped, self.fault, self.finishing_helps = 0, "", False
        self._runner, self._centre, self._counts = runner, centre, counts
        self._exact = quantity.searched.is_deterministic
        self._finished: set[float] = set()
        self._shares: dict[float, Sequence[float]] = {}
        self._rounds = 0

    def heights(self) -> tuple[np.ndarray, np.ndarray]:
        values = sorted(self.found)
        return np.array(values), np.array([height(self.found[value]) for value in values])

    def snapped(self, value: float) -> float:
        return float(round(value) if self.quantity.whole else value)

    def visit(self, values: Iterable[float], label: str, fewest: int = 1) -> None:
        """Search at each value. Where there is a point already, the better one stays."""
        wanted, counts = sorted(set(map(self.snapped, values))), self._counts
        effort = Effort(
            counts.particles, counts.iterations, 2.0, 0.3, 4 * counts.particles, 4, thorough=False
        )
        starts = max(counts.starts, fewest) if self.quantity.space.names else 1
        places = [(value, self._place(value, k)) for value in wanted for k in range(starts)]
        space = self.quantity.space
        for value in wanted if space.names else ():
            nearest = self._place(value, 1)
            if ((inner := released(space, nearest)) != nearest).any():
                places.append((value, inner))
        self._search(places, effort, label)

    def finish(self, values: Iterable[float]) -> None:
        """Search again from the path that the points now trace, and finish as `fit` does. Then evaluate afresh."""
        wanted, counts = [value for value in values if value not in self._finished], self._counts
        gentle = Effort(2 * counts.particles, counts.iterations, 0.6, 0.1, 4 * counts.particles, 4, True)
        effort = replace(gentle, finishing=counts.finishing, tolerance=counts.tolerance)
        before = [self.found[value].loglik for value in wanted]
        if self.quantity.space.names:
            self._search([(value, self._place(value, 0)) for value in wanted], effort, "Refining the points")
        self._finished.update(wanted)
        if self._exact:
            gained = (self.found[v].loglik > old + _GAIN for v, old in zip(wanted, before, strict=True))
            self.finishing_helps |= any(gained)
            return
        # A search that ended outside the eliminated parameter's domain has nothing to evaluate.
        wanted = [value for value in wanted if math.isfinite(self.found[value].loglik)]
        self.found |= zip(wanted, self._evaluate(wanted, counts.reps, "fresh"), strict=True)
        # One lucky filter can lift a point by several units, and would bend the smooth.
        noisy = [value for value in wanted if (self.found[value].se or 0.0) > _NOISY_SE]
        for value, more in zip(noisy, self._evaluate(noisy, 3 * counts.reps, "more"), strict=True):
            self.found[value] = replace(
                more, replicates=np.append(self.found[value].replicates, more.replicates)
            )

    def _evaluate(self, values: Sequence[float], reps: int, stream: str) -> list[Estimate]:
        seeds = [derive_seed(self._runner.seed, stream, self._rounds, value.hex()) for value in values]
        ends, shares = [self.found[v].values for v in values], [self._shares[v] for v in values]
        fresh = evaluate_each(
            self._runner,
            ends,
            10 * self._counts.particles,
            reps,
            seeds,
            "Evaluating",
            shares,
            self.quantity.searcher,
            self.quantity.space.system,
        )
        self.dropped += sum(estimate.dropped for estimate in fresh)
        self.fault = self.fault or next((estimate.fault for estimate in fresh if estimate.fault), "")
        return fresh

    def _search(self, places: Sequence[tuple[float, np.ndarray]], effort: Effort, label: str) -> None:
        runner, quantity = self._runner, self.quantity
        self._rounds += 1
        starts = [quantity.start_at(value, place) for value, place in places]
        seeds = [derive_seed(runner.seed, "profile", self._rounds, k) for k in range(len(starts))]
        own = quantity.searched is runner.system
        searches = search_from(
            runner,
            quantity.searched,
            starts,
            quantity.held,
            effort,
            seeds,
            label,
            record=own,
            searcher=quantity.searcher,
        )
        ends = [replace(search.end, values=quantity.restored(search.end.values)) for search in searches]
        if not own and quantity.searcher.recorded:
            runner.record([one_of_many(end, runner.method) for end in ends if math.isfinite(end.loglik)])
        for (value, _), end, search in zip(places, ends, searches, strict=True):
            measured = 0 < search.shortfall < 1 and math.isfinite(end.loglik)
            # Two noisy checks cannot tell which of two good points is higher, but a finish has measured.
            if value not in self.found or height(end) + measured > height(self.found[value]):
                self.found[value], self.shortfalls[value] = end, search.shortfall
                self._shares[value] = search.shares
                self._finished.discard(value)

    def _place(self, value: float, attempt: int) -> np.ndarray:
        """The first attempt follows the neighbours' line, the second is the nearest, the rest scatter."""
        space = self.quantity.space
        if not space.names:
            return np.empty(0)
        values, heights = self.heights()
        offsets = self.axis.forward(values) - self.axis.forward(value)
        # An exact search that has ended cannot move, so it is its neighbours that may know better.
        usable = np.isfinite(heights) & ((values != value) | (not self._exact))
        nearest = [k for k in np.argsort(np.abs(offsets), kind="stable") if usable[k]]
        nearest = nearest[: 2 if self._exact else _NEIGHBOURS]
        if not self._exact:
            nearest = [k for k in nearest if heights[k] > heights[nearest].max() - _LOST]
        known = [self.found[values[k]].values for k in nearest] or [self._centre]
        places = np.array([space.to_estimation(point) for point in known])
        if attempt == 0 and len(nearest) > 1 and (spread := np.ptp(offsets[nearest])) > 0:
            x = offsets[nearest] / spread
            slope, level = np.polyfit(x, places, 1, w=1 / (1 + np.abs(x) / max(np.median(np.abs(x)), 1e-9)))
            line = level + slope * np.clip(0, x.min() - 2, x.max() + 2)
            lowest, highest = places.min(axis=0) - _PULL, places.max(axis=0) + _PULL
            return np.where(space.kinds == IDENTITY, line, np.clip(line, lowest, highest))
        if attempt == 0:
            return places[0]
        place = pulled_in(space, places[0])
        random = generator(self._runner.seed, "scatter", self._rounds, value.hex(), attempt)
        return place + (attempt > 1) * 0.5 * space.spans() * random.standard_normal(len(place))
