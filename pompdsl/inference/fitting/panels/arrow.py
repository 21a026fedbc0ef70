"""The finish of a panel, whose curvature is a block arrow: units meet only through the shared parameters.

Each unit's own parameters are finished with that unit's filter alone. Its cross terms then say how they follow
the shared ones, which are finished along the ridge that this traces. Along it the curvature is the Schur
complement, and nothing links it to the blocks, so what is left to gain is the sum of what each finish measured.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.precision import steps_per_particle
from pompdsl.inference.core.unit_tasks import map_units, unit_seed
from pompdsl.inference.fitting.finishing.finish import NOISE_BIAS, Finish, Summit
from pompdsl.inference.fitting.finishing.gauge import coarse
from pompdsl.inference.fitting.landscape import terrain_of
from pompdsl.inference.fitting.panels.estimates import PanelEstimate
from pompdsl.inference.fitting.panels.landscapes import Ridge
from pompdsl.inference.fitting.panels.unit_fits import UnitTop, coupling_task, unit_fit_task
from pompdsl.inference.fitting.plan import Plan
from pompdsl.runs.runner import Outcome, Runner
from pompdsl.runs.seeds import derive_seed, generator

_MOST_TURNS = 12
_REFIT_SHARE = 0.25  # of the work that is left, for each round of the units' fits
_ALIGNED = 0.4  # the share of the curvature along the ridge that may be due to missing it
_CHANCE_BEND = 0.05  # the share that noise in the cross terms may add
_NEARBY = 1.5  # widths of the tempered sum, within which the units' tops are taken to have followed


@dataclasses.dataclass(frozen=True)
class Shape:
    """The top of a panel's likelihood, in the `reduced` space at the estimate.

    Along each column of `frame` the log likelihood falls by a half, if the other coordinates follow the shared ones
    as the rows of `directions` say. It is None if it is unknown, or if nothing is shared.
    """

    frame: np.ndarray | None
    directions: np.ndarray
    tops: dict[str, UnitTop]


class Arrow:
    """`tops` has each unit's last fit, and `summit` the last finish of the shared parameters.

    `shortfall` and `stopped` are the verdict on the shared parameters, with the others refitted. `left` is the work
    that remains, in particles taken through all the data. `watch` is told of each unit's fit as it ends.
    """

    def __init__(
        self,
        runner: Runner,
        space: PanelSpace,
        plan: Plan,
        work: float,
        watch: Callable[[str, UnitTop], object] = lambda label, top: None,
    ) -> None:
        self._runner, self._plan, self._watch, self._panel = runner, plan, watch, space.system
        self._exact, self.left = space.system.is_deterministic, work
        self.space = PanelSpace(space.system, space.values, space.fixed, reduced=True)
        self.directions = np.eye(self.space.shared_count, len(self.space.names))
        self._steps = {label: steps_per_particle(u.system, u.values) for label, u in space.units.items()}
        self.steps = sum(self._steps.values())  # of one particle through all the data
        self.tops: dict[str, UnitTop] = {}
        self.summit: Summit | None = None
        self.shortfall, self.stopped = 0.0, ""
        self.path: list[PanelEstimate] = []
        self.covariance: np.ndarray | None = None  # of the shared coordinates
        self._calls = 0

    def _seed(self) -> int:
        self._calls += 1
        return derive_seed(self._runner.seed, "arrow", self._calls)

    def _spend(self, work: dict[str, float]) -> None:
        self.left -= sum(self._steps[label] * spent for label, spent in work.items()) / self.steps

    def _move_to(self, values: dict[str, float]) -> None:
        """Where a simplex now leaves out another member, the ridge must be learnt again."""
        old, self.space = self.space, PanelSpace(self._panel, values, self.space.fixed, reduced=True)
        for label, unit in self.space.units.items():
            if unit.names != old.units[label].names:
                self.directions[:, self.space.places[label][self.space.own(label)]] = 0
                if label in self.tops and self.tops[label].end.values != unit.values:
                    self.tops[label] = dataclasses.replace(
                        self.tops[label], frame=self.tops[label].frame[:, :0]
                    )

    def fit_units(self, starts: int, share: float) -> None:
        """Each unit's own parameters, for this share of the work that is left."""
        space, plan, seed = self.space, self._plan, self._seed()
        if not self._exact:
            usual = dataclasses.replace(plan, effort=1.0).limit(space.series_freedom)
            plan = dataclasses.replace(plan, effort=max(share * self.left / usual, 1e-6))
        if space.shared_count:  # the point will move again, so its likelihood may be rough
            plan = dataclasses.replace(plan, reps=2, precision=1.0)
        settings = {"plan": dataclasses.asdict(dataclasses.replace(plan, starts=starts))}
        tasks = [
            (
                label,
                settings | {"values": u.values, "fixed": space.alone(label), "seed": unit_seed(seed, label)},
            )
            for label, u in space.units.items()
        ]

        def watch(index: int, outcome: Outcome) -> None:
            self._watch(tasks[index][0], UnitTop.of(outcome))

        outcomes = map_units(self._runner, unit_fit_task, tasks, "Fitting each unit", watch=watch)
        earlier, values = self.tops, dict(space.values)
        self.tops = {label: UnitTop.of(outcome) for label, outcome in zip(space.units, outcomes, strict=True)}
        for label, top in self.tops.items():
            values |= space.outward(label, top.end.values)
            if label in earlier:  # only the first fit looked for other peaks
                first = earlier[label]
                stopped = top.stopped or (first.stopped if first.stopped in ("starts", "peak") else None)
                self.tops[label] = dataclasses.replace(top, peaks=first.peaks, stopped=stopped)
        self._spend({label: top.work for label, top in self.tops.items()})
        self.path.append(PanelEstimate.of_parts(values, {k: top.end for k, top in self.tops.items()}, seed))
        self._move_to(values)

    def shares(self) -> dict[str, float]:
        """Each unit's particles, over the average unit's, that give the least noise for the work."""
        wanted = {label: math.sqrt(top.spread / self._steps[label]) for label, top in self.tops.items()}
        wanted = {label: max(share, max(wanted.values()) / 30, 1e-9) for label, share in wanted.items()}
        mean = sum(share * self._steps[label] for label, share in wanted.items()) / self.steps
        return {label: round(share / mean, 3) for label, share in wanted.items()}

    def spread(self) -> float:
        """The variance of the sum of all the filters, times the particles of the average unit."""
        return sum(self.tops[label].spread / share for label, share in self.shares().items())

    def _finish_shared(self, settling: bool) -> tuple[Summit, float]:
        """Gives the summit too, and what the sum was divided by."""
        space, plan, seed, work = self.space, self._plan, self._seed(), 0.7 * self.left
        ridge = Ridge(self._runner, space, self.directions, self.shares(), seed, work)
        # The small bias of noisy filters is alike in all units, so it adds up where their noise averages out.
        unbiased = self.spread() / space.series * math.sqrt(6 * NOISE_BIAS * space.series / plan.tolerance)
        least = max(plan.least_particles, int(min(unbiased, work / 2000)))
        start = space.shared.to_estimation(space.shared.values)
        tolerance, random = 0.8 * plan.tolerance / ridge.temper, generator(seed, "design")
        finish = Finish(ridge, terrain_of(space.shared), start, (least, least), tolerance, random)
        if settling:
            finish.settle()
        else:
            finish.approach()
        self.left -= 0.0 if self._exact else work - ridge.left
        self.summit = summit = finish.summit
        self.covariance = None if summit.covariance is None else summit.covariance / ridge.temper
        self._move_to(space.point(ridge.lifted(summit.point)))
        if self.space.shared.names != space.shared.names:
            self.covariance, self.directions = None, np.eye(*self.directions.shape)
        return summit, ridge.temper

    def follow(self, frame: np.ndarray) -> np.ndarray | None:
        """Turn the ridge towards the units' tops. Gives the curvature that came of missing them, in this frame of
        the shared coordinates, or None if some unit's could not be measured."""
        space, seed, count = self.space, self._seed(), len(frame)
        centre, along = space.to_estimation(space.values), self.directions.T @ frame
        longest = np.linalg.norm(frame / terrain_of(space.shared).longest[:, None], 2)
        y_reach = min(0.7 * math.sqrt(space.series * count), 0.7 / longest) * (0.25 if self._exact else 1.0)
        tasks, work = [], {}
        for label, unit in space.units.items():
            top, places = self.tops[label], space.places[label]
            if size := top.frame.shape[1]:
                own = np.zeros((len(places), size))
                own[space.own(label)] = top.frame
                x_reach, readings = math.sqrt(size) * (0.2 if self._exact else 0.8), (4 * size + 2) * count
                quiet = _CHANCE_BEND * (2 * x_reach * y_reach) ** 2 / (size * space.series)
                wanted = min(top.spread / quiet, 0.2 * self.left / readings)
                particles = max(self._plan.least_particles, int(wanted))
                work[label] = 0 if self._exact else particles * readings
                task = {"values": unit.values, "fixed": unit.fixed, "centre": centre[places], "own": own}
                task |= {"shared": coarse(along[places]), "reach": (x_reach, y_reach), "particles": particles}
                tasks.append(
                    (label, task | {"variance": top.spread / particles, "seed": unit_seed(seed, label)})
                )
        outcomes = map_units(self._runner, coupling_task, tasks, "Linking the units")
        self._spend(work)
        bend, inverse = np.zeros((count, count)), np.linalg.pinv(frame)
        for (label, task), outcome in zip(tasks, outcomes, strict=True):
            if outcome:
                self.directions[:, space.places[label]] += coarse(task["own"] @ outcome["shift"] @ inverse).T
                bend += outcome["bend"] - outcome["noise"] * np.eye(count)
        return bend if all(outcomes) else None

    def shared_frame(self) -> np.ndarray | None:
        if self.covariance is None or not np.isfinite(self.covariance).all():
            return None
        variances, axes = np.linalg.eigh(self.covariance)
        return coarse((axes * np.sqrt(np.maximum(variances, 1e-24 * variances.max()))) @ axes.T)

    def shape(self) -> Shape:
        return Shape(self.shared_frame(), self.directions, self.tops)

    def run(self, starts: int) -> None:
        """The first fit of each unit has this many `starts`."""
        count = self.space.shared_count
        if not count:
            self.fit_units(starts, 1.0)
            return
        self.shortfall, self.stopped = math.inf, "shape"
        self.fit_units(starts, _REFIT_SHARE)
        settling = alone = count == len(self.space.names)
        moved = np.zeros(count)  # since the units were fitted
        for _ in range(_MOST_TURNS):
            if not math.isfinite(self.path[-1].loglik):
                return
            before = self.space.shared.to_estimation(self.space.shared.values)
            summit, temper = self._finish_shared(settling)
            self.shortfall, self.stopped, moved = (
                math.inf,
                summit.stopped or "shape",
                moved + summit.point - before,
            )
            if (frame := self.shared_frame()) is None:
                if self.stopped != "shape":
                    return
                self.fit_units(0, _REFIT_SHARE)
                continue
            steps = np.linalg.lstsq(frame, moved)[0]
            bend = np.zeros((count, count)) if alone else self.follow(frame)
            missed = 1.0 if bend is None else max(0.0, float(np.linalg.eigvalsh(bend).max()))
            nearby = alone or steps @ steps < (0.1 if self._exact else _NEARBY**2 * temper)
            if settling and missed < _ALIGNED and nearby:
                bias = NOISE_BIAS * summit.noise**4 * temper * (temper - 1)
                lagging = missed * float(steps @ steps) / 2
                self.shortfall = temper * summit.shortfall / (1 - missed) + bias + lagging
                over = self.shortfall > self._plan.tolerance
                self.stopped = summit.stopped or "limit" * over
                if summit.stopped or not over or alone:
                    return
                nearby = lagging < self._plan.tolerance / 5
            elif self.stopped in ("limit", "noise"):
                return
            if not nearby:
                self.fit_units(0, _REFIT_SHARE)
                moved = np.zeros(count)
            settling = missed < _ALIGNED or (settling and missed < 0.7)
