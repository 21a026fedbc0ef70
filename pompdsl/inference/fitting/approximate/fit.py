"""A fit by any of the other methods: scout the box, search from the best points, and filter at the estimate."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.engine.run import check_memory
from pompdsl.errors import PompError, UsageError
from pompdsl.inference.core.by_unit import unit_warnings
from pompdsl.inference.core.likelihood import Estimate, estimate_points
from pompdsl.inference.core.panel_space import PanelSpace, space_of
from pompdsl.inference.core.space import Space
from pompdsl.inference.core.unit_tasks import UnitRunner, map_units, naming_unit, unit_seed
from pompdsl.inference.filtering.extended_kalman import ekf_standing
from pompdsl.inference.fitting.approximate.criteria import (
    apart,
    evolution_task,
    heights_task,
    parts_of,
    together,
)
from pompdsl.inference.fitting.approximate.em import em_search
from pompdsl.inference.fitting.approximate.parts import Part
from pompdsl.inference.fitting.approximate.result import METHODS, ApproximateFit
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.plan import REPS, TOLERANCE, Plan
from pompdsl.inference.fitting.point_estimate import estimate_fields
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import System
from pompdsl.runs.runner import Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

_SEARCHES, _PARTICLES = 3, 10_000
_WIDE, _NARROW = 0.3, 0.08  # a search's first steps, as shares of the parameters' spans
_MOST_TURNS, _SMALL_GAIN = 6, 0.1  # between the units' own parameters and the shared ones; log units


def _checked_simulations(space: Space, method: str, plan: Plan, simulations: int | None) -> int | None:
    if plan.tolerance != TOLERANCE or (simulations is not None and method == "ekf"):
        raise UsageError(
            f"The {method} method has no use for {'simulations' if plan.tolerance == TOLERANCE else 'a tolerance'}."
        )
    if simulations is None:
        return None
    simulations, times = (
        whole_number(simulations, "simulations", 4),
        max(len(d.times) for d in datasets_of(space.system)),
    )
    size = 8 * simulations * (1000 if method in ("synthetic", "moments") else 60 * times)
    check_memory(size * len(space.system.observation_names), f"{simulations:,} simulations", "Use fewer.")
    return simulations


def _continued(first: Outcome, later: Outcome) -> Outcome:
    return later | {key: np.concatenate([first[key], later[key][1:]]) for key in ("points", "heights")}


class _Fitting:
    """It maximises the sum of the `parts`, of which a single series has one."""

    def __init__(
        self, runner: Runner, space: Space, plan: Plan, method: str, simulations: int | None
    ) -> None:
        self._runner, self._space, self._plan, self._method = runner, space, plan, method
        self._map, self.parts = partial(runner.map, system=space.system), dict[str, Part]()
        if not isinstance(space, PanelSpace):
            self.parts[""] = Part(self._map, space, method, simulations, runner.seed)
            return
        for label, (unit, _) in parts_of(space).items():
            with naming_unit(space.system, label):
                seed = unit_seed(runner.seed, label)
                self.parts[label] = Part(UnitRunner(runner, label).map, unit, method, simulations, seed)

    def _task(self, fresh: int = 0) -> Task:
        """With `fresh` times the simulations, and other random numbers, if that is not 0."""
        parts = {label: part.task for label, part in self.parts.items()}
        for label, own in parts.items() if fresh else ():
            parts[label] = own | {
                "seed": derive_seed(own["seed"], "fresh"),
                "simulations": fresh * own["simulations"],
            }
        return {"values": self._space.values, "fixed": self._space.fixed, "parts": parts}

    def _heights(self, points: np.ndarray, label: str, fresh: int = 0) -> np.ndarray:
        shares = [points] if self._method == "ekf" else np.array_split(points, min(len(points), 8))
        outcomes = self._map(heights_task, [self._task(fresh) | {"points": share} for share in shares], label)
        return np.concatenate([outcome["heights"] for outcome in outcomes])

    def _evolution(self, start: np.ndarray, directions: np.ndarray, *labels: str | int) -> Task:
        count, plan = len(directions), self._plan
        generations = plan.iterations or math.ceil(plan.effort * (80 + 20 * count))
        size = (24 if self._method == "ekf" else 10) + 2 * count  # that filter runs its points side by side
        seed = derive_seed(self._runner.seed, *labels)
        return {
            "start": start,
            "directions": directions,
            "generations": generations,
            "size": size,
            "seed": seed,
        }

    def _together(self, starts: np.ndarray, spread: float, label: str, *more: np.ndarray) -> list[Outcome]:
        directions = np.vstack([spread * together(self._space), *more])
        tasks = [
            self._task() | self._evolution(start, directions, label, k) for k, start in enumerate(starts)
        ]
        return self._map(evolution_task, tasks, label)

    def _apart(self, start: np.ndarray, spread: float, label: str) -> Outcome:
        """Each unit's own parameters, with the shared ones held."""
        places, point, tasks = parts_of(self._space), start.copy(), []
        for unit, directions in apart(self._space).items():
            part, own = (
                self.parts[unit],
                self._evolution(start[places[unit][1]], spread * directions, label, unit),
            )
            tasks.append(
                (
                    unit,
                    own | {"values": part.space.values, "fixed": part.space.fixed, "parts": {"": part.task}},
                )
            )
        outcomes = map_units(self._runner, evolution_task, tasks, label)
        for (unit, _), outcome in zip(tasks, outcomes, strict=True):
            point[places[unit][1]] = outcome["points"][-1]
        points = np.array([start, point])
        settled = all(outcome["settled"] for outcome in outcomes)
        return {"points": points, "heights": self._heights(points, label), "settled": settled}

    def _in_turns(self, search: Outcome, stage: str) -> Outcome:
        """A panel's own parameters and shared ones, until a turn gains little."""
        if not (isinstance(self._space, PanelSpace) and apart(self._space)):
            return search
        crests = []  # each with the units at their best, so the steps between them run along the ridge
        for turn in range(math.ceil(self._plan.effort * _MOST_TURNS)):
            own = self._apart(
                search["points"][-1], _NARROW if turn else _WIDE, f"{stage}, units' turn {turn + 1}"
            )
            search, gain = _continued(search, own), own["heights"][1] - own["heights"][0]
            crests.append(own["points"][-1])
            # The second turn is the first to know the ridge, on which a small gain can hide a large one.
            if not self._space.shared_count or (turn != 1 and gain < _SMALL_GAIN * len(self.parts) ** 0.5):
                return search
            label = f"{stage}, shared turn {turn + 1}"
            (shared,) = self._together(search["points"][-1:], _NARROW, label, *np.diff(crests, axis=0))
            search = _continued(search, shared)
        return search | {"settled": False}

    def _judged(self, searches: list[Outcome]) -> list[Outcome]:
        """Best first, by fresh and larger simulations, since a search's own heights are flattered by its luck."""
        ends = self._heights(np.array([search["points"][-1] for search in searches]), "Comparing", fresh=4)
        if not math.isfinite(ends.max()):
            raise PompError(
                f"No search found parameters at which the {METHODS[self._method].criterion} is finite. "
                "Start from better values, or give a `search` box that holds some."
            )
        return [searches[k] | {"objective": float(ends[k])} for k in np.argsort(-ends, kind="stable")]

    def search(self) -> list[Outcome]:
        space, places = self._space, parts_of(self._space)
        starts = [space.values, *space.starts(self._plan.starts, self._runner.seed)[1:]]
        points = np.array([space.to_estimation(start) for start in starts])
        chosen = points[np.argsort(-self._heights(points, "Scouting"), kind="stable")[:_SEARCHES]]
        best, *others = self._judged(self._together(chosen, _WIDE, "Searching"))
        best = self._in_turns(best, "Searching")
        if self._method == "moments":
            for label, part in self.parts.items():
                part.reweigh(best["points"][-1, places[label][1]])
            (second,) = self._together(best["points"][-1:], _NARROW, "Second stage")
            best, others = self._in_turns(_continued(best, second), "Second stage"), []
        for label, part in self.parts.items() if self._method in ("synthetic", "moments") else ():
            part.check_match(best["points"][-1, places[label][1]])
        return [best, *others] if "objective" in best else [*self._judged([best]), *others]


def filter_at_estimate(
    runner: Runner, subject: System | Panel, values: dict[str, float], plan: Plan
) -> tuple[Estimate, list[str]]:
    """With its warnings."""
    particles, reps, seed = plan.particles or _PARTICLES, plan.reps or REPS, derive_seed(runner.seed, "final")
    if isinstance(subject, Panel):
        searcher = searcher_for(subject, plan.block_size)
        task = searcher.settings | {"values": values, "particles": particles, "reps": reps, "seed": seed}
        estimate = searcher.estimate(**runner.map(searcher.evaluate, [task], "Evaluating")[0])
    else:
        (estimate,) = estimate_points(runner, subject, [values], particles, reps, [seed], "Evaluating")
    if (plan.block_size or 1) == 1:  # other blocks have other biases
        runner.record(estimate.as_evaluation(runner.method))
    impossible = (
        "The particle filter finds the data impossible at this estimate. `pfilter` names the observation."
    )
    return estimate, [impossible] if math.isinf(estimate.loglik) else estimate.warnings


def written_out(space: Space) -> Space:
    """The same parameters, of a single series that holds every unit."""
    assert isinstance(space, PanelSpace)
    joined = space.system.with_params(space.values).joined()
    return Space(joined, joined.values(), space.fixed, reduced=True)


def fit_by(runner: Runner, whole: Space, plan: Plan, method: str, simulations: int | None) -> ApproximateFit:
    """Of the plan, `particles` and `reps` serve the filters at the estimate, and `iterations` limits a search."""
    whole.require_some()
    subject, simulations = whole.system, _checked_simulations(whole, method, plan, simulations)
    searcher_for(subject, plan.block_size)  # which refuses a needless block size before the work
    space = (
        written_out(whole)
        if subject.resolved.is_coupled
        else space_of(subject, whole.values, whole.fixed, reduced=True)
    )
    approximates, warnings, probes = METHODS[method].approximates, list[str](), list[str]()
    if method == "ekf":
        _, approximates, warnings = ekf_standing(space.system, space.values)
    if method == "em":
        searches = [em_search(runner, space, plan, simulations)]
        simulations = searches[0]["simulations"]
    else:
        fitting = _Fitting(runner, space, plan, method, simulations)
        searches, doubts = fitting.search(), {label: part.warnings for label, part in fitting.parts.items()}
        warnings += unit_warnings(space.system, doubts) if isinstance(space, PanelSpace) else doubts[""]
        probes = [name for part in fitting.parts.values() for name in part.task["probes"]]
        simulations = max(part.task["simulations"] for part in fitting.parts.values())
    best, traces = searches[0], [space.to_natural(search["points"]) for search in searches]
    values = whole.values | {name: float(trace[-1]) for name, trace in traces[0].items()}
    estimate, filtering = filter_at_estimate(runner, subject, values, plan)
    unsettled = (
        "The search reached its limit before it settled. Use more --effort, with --params to go on from here."
    )
    return ApproximateFit(
        **estimate_fields(whole, estimate),
        seed=runner.seed,
        warnings=(*warnings, *[unsettled] * (not best["settled"]), *filtering),
        method=method,
        objective=best["objective"],
        approximates=approximates,
        converged=bool(best["settled"]),
        probes=tuple(dict.fromkeys(probes)),
        simulations=simulations or 0,
        _traces=traces,
        _heights=[search["heights"] for search in searches],
        _objectives=[search["objective"] for search in searches],
    )
