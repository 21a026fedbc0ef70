"""One fit of one series: race searches from many starts, finish the best, then evaluate afresh."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from pompdsl.inference.core.likelihood import Estimate, dropped_warning, estimate_points
from pompdsl.inference.core.precision import estimate_precisely, steps_per_particle
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.finishing.finish import Finish, Summit
from pompdsl.inference.fitting.finishing.gauge import Gauge
from pompdsl.inference.fitting.finishing.hills import Hills, highest_top
from pompdsl.inference.fitting.fit_result import FitResult, Peak
from pompdsl.inference.fitting.landscape import Landscape, terrain_of
from pompdsl.inference.fitting.plan import Plan
from pompdsl.inference.fitting.point_estimate import estimate_fields
from pompdsl.inference.fitting.race import Race, cautious, may_reach
from pompdsl.inference.fitting.search import refining, search_from
from pompdsl.kernels.layout import BELOW, SIMPLEX
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import derive_seed, generator
from pompdsl.runs.tasks import enclosing_control

MOST_CHARGED, KEPT_BACK = 0.3, 0.12  # shares of the limit on work: for the race, and for the last filters
_PLAY_OFF = 0.4  # the share of what the finish leaves
_AGREEMENT, _EXACT_AGREEMENT = 1.0, 0.05  # log units, beyond Monte Carlo error


def count_agreeing(ends: Sequence[Estimate], best: Estimate) -> int:
    def reaches(end: Estimate) -> bool:
        # A larger error than this means that the filter is failing, not that the point may be good.
        error = min(math.hypot(end.se or 0.0, best.se or 0.0), 1.0)
        return end.loglik > best.loglik - (_AGREEMENT if end.particles else _EXACT_AGREEMENT) - 2 * error

    return sum(map(reaches, ends))


def edges_of(space: Space, summit: Summit) -> dict[str, float]:
    edges = {}
    for k in np.flatnonzero(summit.edges):
        upper = (summit.edges[k] > 0) != (space.kinds[k] == BELOW)
        lowest = 0.0 if space.kinds[k] == SIMPLEX else space.lows[k]
        edges[space.names[k]] = float(space.highs[k] if upper else lowest)
    return {name: edges[name] for name in space.estimated if name in edges}


def ridges_of(space: Space, summit: Summit) -> tuple[tuple[str, ...], ...]:
    ridges = ({space.names[k] for k in ridge} for ridge in summit.ridges)
    return tuple(tuple(name for name in space.estimated if name in ridge) for ridge in ridges)


class Fitting:
    """One fit, as part of any method's run. The first start is the space's own values.

    After `climb`, `hills` is in the coordinates of `reduced`, or None if the data are impossible everywhere.
    """

    def __init__(self, runner: Runner, space: Space, plan: Plan) -> None:
        space.require_some()
        self._runner, self._space, self._plan, self.reduced = runner, space, plan, space
        self._race = Race(runner, space, plan, self._notice)
        self._exact, self._limit = space.system.is_deterministic, plan.limit(space.degrees_of_freedom)
        self._steps = steps_per_particle(space.system, space.values)
        self._paths: dict[int, list[Estimate]] = {}  # of the finishes, by search
        self._spent, self._left = 0.0, 0.0
        self.shares: list[float] = []
        self.hills: Hills | None = None

    def _leader(self) -> tuple[int, Estimate]:
        """The search that is ahead, and where it is. One being finished counts before the race's lucky ends."""
        searches = self._race.searches
        ends = {k: (self._paths.get(k) or [searches[k].end])[-1] for k in searches}
        best = self.hills.winner if self.hills else max(self._paths or ends, key=lambda k: cautious(ends[k]))
        return best, ends[best]

    def _notice(self, _: Estimate) -> None:
        height = self._leader()[1].loglik
        self._runner.remark = f"best so far {height:.1f}" if math.isfinite(height) else ""

    def climb(self) -> None:
        runner, plan, race = self._runner, self._plan, self._race
        race.run()
        order = race.ranked()
        ends = [race.searches[k].end for k in order]
        # Counts that the user chose are always run, and do not starve the finish.
        self._left = self._limit - min(race.work, MOST_CHARGED * self._limit)
        if not math.isfinite(ends[0].loglik):
            return
        system, work = self._space.system, self._left - KEPT_BACK * self._limit
        self.reduced = space = Space(system, ends[0].values, self._space.fixed, reduced=True)
        landscape = Landscape(
            space,
            lambda job, tasks: runner.map(job, tasks, "Finishing", system=system),
            derive_seed(runner.seed, "finish"),
            work,
            enclosing_control(),
        )
        terrain, places = terrain_of(space), np.array([space.to_estimation(end.values) for end in ends])
        sizes = (race.particles, plan.least_particles)

        def finish_from(rank: int) -> Finish:
            path = self._paths[order[rank]] = []

            def watch(point: np.ndarray, height: float) -> None:
                path.append(Estimate(space.point(point), np.array([height]), ends[0].particles, None))
                self._notice(path[-1])

            random = generator(runner.seed, "design", rank)
            return Finish(landscape, terrain, places[rank], sizes, plan.tolerance, random, watch)

        heights = np.array([end.loglik for end in ends])
        try:
            gauge = Gauge(landscape, terrain, *sizes)
            hills = highest_top(gauge, places, heights, finish_from, plan.tolerance, plan.rough)
            hills = dataclasses.replace(hills, winner=order[hills.winner])
            if hills.summit.stopped and not (self._exact or plan.rough):
                kept = self._left - work
                landscape.left, work = landscape.left + kept, work + kept
                hills = self._no_lower_than_the_start(gauge, hills)
        finally:
            self._spent = 0.0 if self._exact else work - landscape.left
        self._left, self.shares = self._left - self._spent, landscape.shares
        self.hills = hills

    def _no_lower_than_the_start(self, gauge: Gauge, hills: Hills) -> Hills:
        """Noisy steps that never settled may have led down from a good start."""
        given, summit = self._race.given, hills.summit
        gauge.size = int(min(_PLAY_OFF * gauge.objective.left / 12, 10 * summit.noise**2 * summit.size + 500))
        if gauge.size < 1 or not may_reach(given, summit.height):
            return hills
        start = self.reduced.to_estimation(given.values)
        ours, theirs = gauge.heights(np.array([summit.point, start]), 6)
        if not theirs > ours:
            return hills
        unmoved = dataclasses.replace(
            summit, point=start, height=float(theirs), shortfall=math.inf, edges=0 * summit.edges
        )
        return dataclasses.replace(hills, summit=unmoved, winner=0)

    def _evaluate(self, hills: Hills) -> Estimate:
        """Fresh filters, since any height that helped to choose the point is on average too high."""
        runner, system, summit, reps = self._runner, self._space.system, hills.summit, self._plan.reps
        values, seed = self.reduced.point(summit.point), derive_seed(runner.seed, "final")
        precision = self._plan.precision
        if self._exact:
            end = self._race.searches[hills.winner].end
            if summit.height < end.loglik + 1e-7:
                return end
            (polished,) = search_from(
                runner, system, [values], self._space.fixed, refining(1, 1), [0], "Refining"
            )
            return polished.end
        spread, least = summit.noise**2 * summit.size, self._plan.least_particles
        if reps:
            wanted = spread * max(3.0, 2 / (reps * precision**2))
            particles = int(max(min(wanted, self._left / reps), 5 * least))
            (final,) = estimate_points(
                runner, system, [values], particles, reps, [seed], "Evaluating", self.shares
            )
            self._spent += reps * particles
        else:
            particles, work = (
                int(max(min(5 * spread + 2000, self._left / 10), least)),
                self._left * self._steps,
            )
            refined = estimate_precisely(
                runner, system, values, precision, work, seed, particles, "Evaluating", self.shares
            )
            final, self._spent = refined.estimate, self._spent + refined.work / self._steps
        runner.record(final.as_evaluation(runner.method))
        return final

    def run(self) -> FitResult:
        self.climb()
        if self.hills is None:
            best = self._race.ranked()[0]
            return self._result(best, self._race.searches[best].end, "impossible")
        hills = self.hills
        stopped = hills.summit.stopped or None
        alone = not hills.company and self._agreeing() == 1 and not hills.summit.ridges
        if alone and self._plan.starts > 1 and (self._exact or hills.peaks):
            stopped = stopped or "starts"
        return self._result(hills.winner, self._evaluate(hills), stopped)

    def so_far(self) -> FitResult | None:
        """After an interruption. None if nothing has been evaluated."""
        if not self._race.searches:
            return None
        result = self._result(*self._leader(), "interrupted")
        return dataclasses.replace(result, reliable=self._exact)

    def _agreeing(self) -> int:
        searches = self._race.searches
        return count_agreeing(
            [search.end for search in searches.values()], searches[self._race.ranked()[0]].end
        )

    def _peaks(self, hills: Hills) -> tuple[Peak, ...]:
        """Not those that differ mainly along a ridge: the far part of a curved one also lies behind a valley."""
        space, top = self.reduced, hills.summit
        along = {k for ridge in top.ridges for k in ridge}
        return tuple(
            Peak(
                below=round(max(0.0, top.height - peak.height), 2),
                params=space.system.parameters_of(space.point(peak.point)),
            )
            for peak in hills.peaks
            if np.argmax(np.abs(peak.point - top.point) / space.spans()) not in along
        )

    def _result(self, best: int, final: Estimate, stopped: str | None) -> FitResult:
        space, race, numbers = self.reduced, self._race, sorted(self._race.searches)
        searches = {k: race.searches[k].through(self._paths.get(k, ())) for k in numbers}
        ends = [final, *(race.searches[k].end for k in numbers if race.searches[k].end is not final)]
        searches[best] = dataclasses.replace(searches[best], end=final)
        summit = self.hills.summit if self.hills else None
        result = FitResult(
            **estimate_fields(self._space, final),
            seed=self._runner.seed,
            starts=max(self._plan.starts, 1),
            agreeing=self._agreeing(),
            shortfall=round(summit.shortfall, 4) if summit and math.isfinite(summit.shortfall) else None,
            tolerance=self._plan.tolerance,
            stopped=stopped,
            ridges=ridges_of(space, summit) if summit else (),
            edges=edges_of(space, summit) if summit else {},
            peaks=self._peaks(self.hills) if self.hills else (),
            work=round((race.work + self._spent) * self._steps),
            _histories=list(searches.values()),
            _refined=frozenset(numbers.index(k) for k in race.refined),
            _spread=min(final.variance, 100.0) * final.particles,
            _best=numbers.index(best),
        )
        fault = next((end.fault for end in ends if end.fault), "")
        dropped = dropped_warning(
            sum(end.dropped for end in ends), fault, "starts" if self._exact else "particles"
        )
        doubts = final.warnings if result.finished else ()
        return dataclasses.replace(result, warnings=(*dropped, *result._findings(), *doubts))
