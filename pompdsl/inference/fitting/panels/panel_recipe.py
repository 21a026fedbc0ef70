"""One fit of a model with units: race searches of the whole, finish it part by part, then evaluate afresh."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter

import numpy as np

from pompdsl.inference.core.likelihood import Estimate, dropped_warning, estimate_points
from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.precision import FEWEST_REPS, estimate_precisely, steps_per_particle
from pompdsl.inference.core.unit_tasks import map_units, unit_seed
from pompdsl.inference.fitting.finishing.finish import Summit
from pompdsl.inference.fitting.fit_result import Peak
from pompdsl.inference.fitting.panels.arrow import Arrow
from pompdsl.inference.fitting.panels.estimates import (
    PanelEstimate,
    estimate_at,
)
from pompdsl.inference.fitting.panels.panel_result import PanelFitResult, unit_fields
from pompdsl.inference.fitting.panels.searches import coupled_finish, searcher_for
from pompdsl.inference.fitting.panels.unit_fits import UnitTop
from pompdsl.inference.fitting.plan import Plan
from pompdsl.inference.fitting.point_estimate import estimate_fields
from pompdsl.inference.fitting.race import Race, cautious, may_reach
from pompdsl.inference.fitting.recipe import KEPT_BACK, MOST_CHARGED, count_agreeing, edges_of, ridges_of
from pompdsl.inference.fitting.search import Search
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

_STARTS_FOR_ONE = 5  # of the race, for each that a unit gets afterwards
_MOST_PEAKS = 10


def final_task(system: System, task: Task, control: Control) -> Outcome:
    """One unit's likelihood, from "reps" filters or else to a "precision"."""
    values, particles, seed, shares = (task[key] for key in ("values", "particles", "seed", "shares"))
    with Runner(system, "fit", seed=seed) as runner:
        if task["reps"]:
            (found,) = estimate_points(
                runner, system, [values], particles, task["reps"], [seed], shares=shares
            )
            return {"end": dataclasses.asdict(found), "work": particles * task["reps"]}
        steps = steps_per_particle(system, values)
        refined = estimate_precisely(
            runner, system, values, task["precision"], task["work"] * steps, seed, particles, shares=shares
        )
    return {"end": dataclasses.asdict(refined.estimate), "work": refined.work / steps}


class PanelFitting:
    """Work is counted in particles taken through all the data, so the limit is that of one unit for each."""

    def __init__(self, runner: Runner, space: PanelSpace, plan: Plan) -> None:
        space.require_some()
        # The error of the sum may grow, but more slowly than if each unit's were that of one series.
        plan = dataclasses.replace(plan, precision=plan.precision / space.series**0.25)
        self._runner, self._space, self._plan, self._panel = runner, space, plan, space.system
        self._searcher = searcher_for(space.system, plan.block_size)
        self._limit = plan.limit(space.series_freedom)
        self._race = Race(runner, space, plan, self._notice, self._searcher)
        self._steps = {
            label: steps_per_particle(unit.system, unit.values) for label, unit in space.units.items()
        }
        self._exact = space.system.is_deterministic
        self._spent = 0.0
        self._fitted: dict[str, UnitTop] = {}  # in the first round
        self._path: list[PanelEstimate] = []
        self._summit: tuple[PanelSpace, Summit] | None = None  # of the coordinates finished together
        self.arrow: Arrow | None = None

    def _notice(self, _: object = None) -> None:
        height = self._latest().loglik
        self._runner.remark = f"best so far {height:.1f}" if math.isfinite(height) else ""

    def _unit_fitted(self, label: str, top: UnitTop) -> None:
        self._fitted.setdefault(label, top)
        if len(self._fitted) % math.ceil(self._space.series / 20) == 0:
            self._notice()

    def _leader(self) -> PanelEstimate:
        end = self._race.searches[self._race.ranked()[0]].end
        assert isinstance(end, PanelEstimate)
        return end

    def _evaluate_the_start(self) -> None:
        """With nothing shared there is no race, but an interrupted fit needs a likelihood for every unit."""
        space, seed, size = self._space, derive_seed(self._runner.seed, "start"), self._race.particles
        self._race.searches[0] = Search.at(
            space, estimate_at(self._runner, self._panel, space.values, size, 2, seed)
        )
        self._race.work += 0 if self._exact else 2 * size

    def run(self) -> PanelFitResult:
        space, plan = self._space, self._plan
        together = self._panel.is_coupled or space.shared_count > 0
        if together:
            self._race.run()
        else:
            self._evaluate_the_start()
        start = PanelSpace(self._panel, self._leader().values, space.fixed, reduced=True)
        work = self._limit * (1 - KEPT_BACK * together) - min(self._race.work, MOST_CHARGED * self._limit)
        if self._panel.is_coupled:
            return self._finish_coupled(start, work)
        self.arrow = arrow = Arrow(self._runner, start, plan, max(work, 0.1 * self._limit), self._unit_fitted)
        self._path, given = arrow.path, arrow.left
        arrow.run(math.ceil(plan.starts / _STARTS_FOR_ONE) if together else plan.starts)
        self._spent += given - arrow.left
        if not math.isfinite(self._path[-1].loglik):
            return self._result(self._path[-1], "impossible")
        self._summit = (arrow.space, arrow.summit) if arrow.summit else None
        reasons = Counter(top.stopped for top in arrow.tops.values() if top.stopped)
        alone = together and self._exact and plan.starts > 1 and self._agreeing() == 1
        stopped = arrow.stopped or next(iter(dict(reasons.most_common(1))), "starts" if alone else None)
        return self._concluded(self._evaluate(arrow), stopped, arrow.shortfall)

    def _concluded(self, final: Estimate, stopped: str | None, shared: float) -> PanelFitResult:
        """Noisy steps that never settled may have led down from a good start. A unit's own fit sees to that itself."""
        together = self._panel.is_coupled or self._space.shared_count
        if stopped and together and not self._exact and self._may_reach(final):
            seed, size = derive_seed(self._runner.seed, "play-off"), self._searcher.settings.get("block_size")
            start = estimate_at(
                self._runner, self._panel, self._space.values, final.particles, FEWEST_REPS, seed, size
            )
            self._spent += FEWEST_REPS * final.particles
            if cautious(start) > final.loglik:
                self._runner.record(start.as_evaluation(self._runner.method))
                return self._result(start, stopped, measured=False)
        return self._result(final, stopped, shared)

    def _may_reach(self, final: Estimate) -> bool:
        """Whether the start might, with filters as large. Each unit's reads low."""
        given = self._race.given
        return may_reach(given, final.loglik - (self._space.series - 1) * min(given.variance, 100.0))

    def _evaluate(self, arrow: Arrow) -> PanelEstimate:
        """Fresh filters, since any height that helped to choose the point is on average too high.

        With nothing shared, each unit's own fit has ended with those.
        """
        space, plan, seed = arrow.space, self._plan, derive_seed(self._runner.seed, "final")
        precision, work = plan.precision, max(arrow.left, KEPT_BACK * self._limit)
        tasks, parts = [], {label: top.end for label, top in arrow.tops.items()}
        for label, share in arrow.shares().items():
            if space.units[label].names and not space.shared_count:
                continue
            top, reps = arrow.tops[label], plan.reps or FEWEST_REPS
            wanted = max(top.spread * max(5.0, 2 / (reps * precision**2)), 10 * plan.least_particles)
            task = {"values": space.units[label].values, "shares": list(top.shares), "reps": plan.reps}
            task |= {"particles": int(max(min(wanted, work * share / reps), plan.least_particles))}
            tasks.append(
                (label, task | {"precision": precision, "work": work * share, "seed": unit_seed(seed, label)})
            )
        for (label, _), found in zip(
            tasks, map_units(self._runner, final_task, tasks, "Evaluating"), strict=True
        ):
            parts[label] = Estimate(**found["end"])
            self._spent += found["work"] * self._steps[label] / arrow.steps
        final = PanelEstimate.of_parts(space.values, parts, seed)
        self._runner.record(final.as_evaluation(self._runner.method))
        return final

    def _finish_coupled(self, space: PanelSpace, work: float) -> PanelFitResult:
        runner, plan, leader, settings = self._runner, self._plan, self._leader(), self._searcher.settings
        if not math.isfinite(leader.loglik):
            return self._result(leader, "impossible")
        sizes, values = (self._race.particles, plan.least_particles), space.values
        shortfall, stopped, left = math.inf, "size", KEPT_BACK * self._limit
        if made := coupled_finish(runner, space, settings["block_size"], work, sizes, plan.tolerance):
            finish, blocks = made
            finish.settle()
            summit, self._spent = finish.summit, 0.0 if self._exact else work - blocks.left
            self._summit, shortfall, stopped = (space, summit), summit.shortfall, summit.stopped
            values = space.point(summit.point)
        reps, spread = plan.reps or FEWEST_REPS, min(leader.variance, 100.0) * leader.particles
        wanted = max(spread * max(5.0, 1 / (reps * plan.precision**2)), 10 * plan.least_particles)
        particles, seed = (
            int(max(min(wanted, left / reps), plan.least_particles)),
            derive_seed(runner.seed, "final"),
        )
        final = estimate_at(runner, self._panel, values, particles, reps, seed, settings["block_size"])
        self._spent += reps * particles
        runner.record(final.as_evaluation(runner.method))
        return self._concluded(final, stopped or None, shortfall)

    def _latest(self) -> PanelEstimate:
        """The best point whose likelihood is known."""
        latest = self._path[-1] if self._path else self._leader()
        if self._fitted and not self._path:
            values = dict(latest.values)
            for label, top in self._fitted.items():
                values |= self._space.outward(label, top.end.values)
            parts = latest.each | {label: top.end for label, top in self._fitted.items()}
            latest = PanelEstimate.of_parts(values, parts, None)
        return latest

    def so_far(self) -> PanelFitResult | None:
        """After an interruption. None if nothing has been evaluated."""
        if not self._race.searches:
            return None
        return dataclasses.replace(
            self._result(self._latest(), "interrupted", measured=False), reliable=self._exact
        )

    def _agreeing(self) -> int:
        """With nothing shared, the fewest of any unit."""
        if not (self._space.shared_count or self._panel.is_coupled):
            return min((top.agreeing for top in self._fitted.values() if top.agreeing), default=1)
        ends, arrow = [search.end for search in self._race.searches.values()], self.arrow
        by_height = count_agreeing(ends, self._leader())
        if not arrow or (frame := arrow.shared_frame()) is None:
            return by_height
        # Among many units some always end on a lower peak of their own, which says nothing of the shared ones.
        shared = arrow.space.shared
        gaps = [shared.to_estimation(end.values) - shared.to_estimation(shared.values) for end in ends]
        near = (
            np.sum(np.linalg.lstsq(frame, np.transpose(gaps))[0] ** 2, axis=0)
            < 4 * len(frame) * self._space.series**0.5
        )
        return max(by_height, int(near.sum()))

    def _peaks(self, tops: dict[str, UnitTop], final: PanelEstimate) -> tuple[Peak, ...]:
        found = sorted(
            ((peak, label) for label, top in tops.items() for peak in top.peaks), key=lambda p: p[0]["below"]
        )
        params, own = self._panel.parameters_of(final.values), self._panel.own_names
        return tuple(
            Peak(
                below=peak["below"],
                params=params | {self._panel.outward(k, label): peak["params"][k] for k in own},
            )
            for peak, label in found[:_MOST_PEAKS]
        )

    def _result(
        self, final: Estimate, stopped: str | None, shared: float = math.inf, measured: bool = True
    ) -> PanelFitResult:
        """`shared` is the shortfall of the coordinates that were finished together. It was `measured` here."""
        assert isinstance(final, PanelEstimate)
        race, panel, numbers = self._race, self._panel, sorted(self._race.searches)
        tops = self.arrow.tops if self.arrow and measured else {}
        best, searches = race.ranked()[0], dict(race.searches)
        searches[best] = searches[best].through([*self._path, final])
        ridges, edges = [], {}
        if self._summit and measured:
            space, summit = self._summit
            together = space if panel.is_coupled else space.shared
            ridges, edges = list(ridges_of(together, summit)), edges_of(together, summit)
        for label, top in tops.items():
            if top.stopped != "noise":  # in which any direction can look level
                ridges += [tuple(panel.outward(name, label) for name in ridge) for ridge in top.ridges]
            edges |= {panel.outward(name, label): end for name, end in top.edges}

        def shown(shortfall: float) -> float | None:
            return round(shortfall, 4) if math.isfinite(shortfall) else None

        result = PanelFitResult(
            **estimate_fields(self._space, final),
            **unit_fields(panel, final, self._searcher.settings.get("block_size")),
            seed=self._runner.seed,
            starts=max(self._plan.starts, 1),
            agreeing=self._agreeing(),
            shortfall=shown(shared + sum(top.shortfall for top in tops.values())),
            tolerance=self._plan.tolerance,
            stopped=stopped,
            ridges=tuple(ridges),
            edges=edges,
            peaks=self._peaks(tops, final),
            work=round((race.work + self._spent * (not self._exact)) * sum(self._steps.values())),
            unit_shortfall={label: shown(top.shortfall) for label, top in tops.items()},
            unit_stopped={label: top.stopped for label, top in tops.items() if top.stopped},
            shared_shortfall=shown(shared),
            _histories=[searches[k] for k in numbers],
            _refined=frozenset(numbers.index(k) for k in race.refined),
            _spread=min(final.variance, 100.0) * final.particles,
            _best=numbers.index(best),
            _arrow=self.arrow.shape() if self.arrow and stopped != "interrupted" else None,
        )
        ends = [final, *(race.searches[k].end for k in numbers if race.searches[k].end is not final)]
        fault = next((end.fault for end in ends if end.fault), "")
        dropped = dropped_warning(
            sum(end.dropped for end in ends), fault, "starts" if self._exact else "particles"
        )
        doubts = final.warnings if result.finished else ()
        return dataclasses.replace(result, warnings=(*dropped, *result._findings(), *doubts))
