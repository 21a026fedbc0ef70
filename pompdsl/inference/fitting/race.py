"""Searches from every start, of which fewer go on in each round."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pompdsl.inference.core.likelihood import Estimate
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.plan import Plan
from pompdsl.inference.fitting.search import (
    ONE_SERIES,
    Effort,
    Search,
    Searcher,
    exploring,
    refining,
    search_from,
)
from pompdsl.runs.runner import Outcome, Runner
from pompdsl.runs.seeds import derive_seed

_FEWEST_REFINED = 4
_FIRST_PARTICLES, _ITERATIONS = 500, 20
_VARIANCE = 3.0  # of one filter, which is as much as IF2 works well with
_ROUND_SHARE, _RACE_SHARE = 0.06, 0.3  # of the limit on work
_WORTH_A_ROUND = 3.0  # log units for each series. Smaller gains come cheaper from the finish.


def cautious(estimate: Estimate) -> float:
    """For ranking: a high value that rests on one lucky filter has a large standard error."""
    return estimate.loglik - (1.0 if estimate.se is None else estimate.se)


def may_reach(estimate: Estimate, height: float) -> bool:
    """Whether larger filters might read as high as this. Small ones read low, by about half their variance."""
    return estimate.loglik + min(estimate.variance, 100.0) + 3 > height


class Race:
    """`searches` is up to date at every moment. `work` counts particles taken through the data."""

    given: Estimate  # at the space's own values

    def __init__(
        self,
        runner: Runner,
        space: Space,
        plan: Plan,
        watch: Callable[[Estimate], None],
        searcher: Searcher = ONE_SERIES,
    ) -> None:
        self._searcher = searcher
        self._runner, self._space, self._plan, self._watch = runner, space, plan, watch
        self._limit, self._exact = plan.limit(space.series_freedom), space.system.is_deterministic
        self.particles = plan.particles or max(32, int(_FIRST_PARTICLES * plan.thrift))
        self.searches: dict[int, Search] = {}
        self.refined: set[int] = set()
        self.work = 0.0

    def ranked(self) -> list[int]:
        return sorted(self.searches, key=lambda k: (-cautious(self.searches[k].end), k))

    def run(self) -> None:
        plan, space = self._plan, self._space
        self.given = self._evaluate_the_start("start", 2 * self.particles)
        iterations = plan.iterations or max(3, round(_ITERATIONS * plan.thrift))
        if plan.starts:
            others = space.starts(plan.starts - 1, self._runner.seed) if plan.starts > 1 else []
            effort = exploring(self.particles, iterations)
            effort = effort if plan.iterations else dataclasses.replace(effort, last_walk=1.5)
            self._round("explore", dict(enumerate([space.values, *others])), effort, "Exploring")
        finalists = max(_FEWEST_REFINED, plan.starts // 5)
        if plan.starts > finalists and not (self._exact or plan.iterations or plan.rough):
            count = max(plan.starts // 2, finalists)
            self._choose_particles(count * iterations)
            effort = dataclasses.replace(exploring(self.particles, iterations), first_walk=1.8)
            self._go_on("narrow", count, effort, "Exploring the better half")
        if plan.starts or self._exact:
            self._refine(finalists, iterations)
        # IF2 stops short of the top, so it can end below a start that was already good.
        best = self.searches[self.ranked()[0]].end
        if best.particles > 1.5 * self.given.particles and may_reach(self.given, best.loglik):
            self.given = self._evaluate_the_start("start again", best.particles)
        if cautious(self.given) > cautious(self.searches[0].end):
            self.searches[0] = self.searches[0].ending_at(self.given)

    def _evaluate_the_start(self, stream: str, particles: int) -> Estimate:
        runner, space, searcher = self._runner, self._space, self._searcher
        seed = derive_seed(runner.seed, stream)
        task = {"values": space.values, "particles": particles, "reps": 4, "seed": seed} | searcher.settings

        def watch(_: int, outcome: Outcome) -> None:
            self.searches.setdefault(0, Search.at(space, searcher.estimate(**outcome)))

        (outcome,) = runner.map(searcher.evaluate, [task], "Starting", system=space.system, watch=watch)
        given = searcher.estimate(**outcome)
        self.work += 4 * given.particles
        self._watch(given)
        return given

    def _choose_particles(self, passes: int) -> None:
        """From the noise at the best ends so far."""
        if self._plan.particles or self._exact:
            return
        ends = [self.searches[k].end for k in self.ranked()[:3]]
        wanted = float(np.median([min(end.variance, 1e3) * end.particles for end in ends])) / _VARIANCE
        affordable = _ROUND_SHARE * self._limit / passes
        self.particles = max(self.particles, int(min(wanted, affordable)) // 32 * 32)

    def _refine(self, count: int, iterations: int) -> None:
        """Again and again, while the best gains."""
        plan = self._plan
        self._choose_particles(2 * count * iterations)
        effort = refining(self.particles, iterations)
        if not plan.particles:
            effort = dataclasses.replace(effort, check_particles=effort.particles, check_reps=4)
        for turn in range(20):
            before = self.searches[self.ranked()[0]].end
            self.refined |= self._go_on(f"refine {turn}", count, effort, "Refining the best")
            after, count = self.searches[self.ranked()[0]].end, max(2, count // 2)
            # Larger filters read higher, by about half the fall in their variance.
            gain = (after.loglik - before.loglik) / self._space.series - max(
                0.0, before.variance - after.variance
            ) / 4
            spent = self.work + count * effort.work > _RACE_SHARE * self._limit
            if self._exact or plan.iterations or spent or not _WORTH_A_ROUND < gain < math.inf:
                return

    def _go_on(self, stream: str, count: int, effort: Effort, label: str) -> set[int]:
        chosen = self.ranked()[:count]
        self._round(stream, {k: self.searches[k].end.values for k in chosen}, effort, label)
        return set(chosen)

    def _round(self, stream: str, starts: dict[int, dict[str, float]], effort: Effort, label: str) -> None:
        runner, numbers = self._runner, list(starts)

        def watch(index: int, search: Search) -> None:
            k = numbers[index]
            self.searches[k] = search if stream == "explore" else self.searches[k].continued(search)
            self._watch(search.end)

        seeds = [derive_seed(runner.seed, stream, k) for k in numbers]
        points, space = list(starts.values()), self._space
        search_from(
            runner,
            space.system,
            points,
            space.fixed,
            effort,
            seeds,
            label,
            watch=watch,
            searcher=self._searcher,
        )
        self.work += 0 if self._exact else len(starts) * effort.work
