"""A round of searches for the maximum, each followed by a fresh estimate of its likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from pompdsl.inference.core.likelihood import Estimate, estimate_here
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.finishing.finish import Finish
from pompdsl.inference.fitting.iterated_filtering import (
    Climb,
    climb,
    default_walk,
    swarm_at,
    timing_roles,
)
from pompdsl.inference.fitting.landscape import Landscape, terrain_of
from pompdsl.inference.fitting.optimiser import ascend
from pompdsl.inference.fitting.plan import LEAST_PARTICLES, TOLERANCE
from pompdsl.inference.fitting.point_estimate import Traces
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Evaluation, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator
from pompdsl.runs.tasks import RunnableModel, Work

Point = dict[str, float]

_FEWEST_READINGS = 150  # that a finish can do anything with
_ROW = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4]) / 4


@dataclass(frozen=True)
class Effort:
    """How hard one search works. `thorough` is for a start near a maximum, and is all that an optimiser uses.

    IF2's random walk cools geometrically from `first_walk` to `last_walk` times its default.
    """

    particles: int
    iterations: int
    first_walk: float
    last_walk: float
    check_particles: int
    check_reps: int
    thorough: bool
    finishing: float = 0.0  # particles taken through the data, which a finish after IF2 may spend
    tolerance: float = TOLERANCE

    @property
    def work(self) -> float:
        return self.particles * self.iterations + self.check_particles * self.check_reps + self.finishing

    @property
    def cooling(self) -> tuple[str, float]:
        return "geometric", (self.last_walk / self.first_walk) ** (50 / self.iterations)

    @property
    def finishes(self) -> bool:
        return self.finishing >= _FEWEST_READINGS * min(self.particles, LEAST_PARTICLES)

    def ending(self, walking: Space, climbed: Climb, start: Traces) -> tuple[Traces, Point]:
        """The traces of a climb with this effort, and its estimate."""
        means = walking.to_natural(climbed.means)
        traces = {
            k: np.append(first, means.get(k, first.repeat(self.iterations))) for k, first in start.items()
        }
        # Near a maximum the estimates wander around it, and their mean is much closer than the last
        # (Polyak and Juditsky 1992). Further off they are still climbing, so only the latest count.
        settled = self.iterations * 2 // 3 if self.thorough else self.iterations // 5
        return traces, walking.point(climbed.means[-max(1, settled) :].mean(axis=0))


def exploring(particles: int, iterations: int) -> Effort:
    """For a start that may be far from any maximum."""
    return Effort(particles, iterations, 3.0, 0.6, particles, 4, thorough=False)


def refining(particles: int, iterations: int) -> Effort:
    """For a start near a maximum."""
    return Effort(2 * particles, iterations, 1.2, 0.45, 5 * particles, 6, thorough=True)


@dataclass(frozen=True)
class Search:
    """`traces` maps each estimated parameter to its value at the start and after each iteration."""

    start: dict[str, float]
    end: Estimate
    traces: dict[str, np.ndarray]
    trace_loglik: np.ndarray
    shortfall: float = 0.0  # that its own finish measured
    shares: Sequence[float] = ()  # of the particles, by interval, that its finish chose

    @classmethod
    def of(cls, task: Task, outcome: Outcome, estimate: type[Estimate] = Estimate) -> Search:
        return cls(
            task["values"],
            estimate(**outcome["end"]),
            outcome["traces"],
            outcome["trace_loglik"],
            outcome["shortfall"],
            outcome.get("shares", ()),
        )

    @classmethod
    def at(cls, space: Space, estimate: Estimate) -> Search:
        """One that has not moved."""
        traces = {name: np.array([estimate.values[name]]) for name in space.estimated}
        return cls(estimate.values, estimate, traces, np.array([estimate.loglik]))

    def continued(self, later: Search) -> Search:
        traces = {name: np.append(trace, later.traces[name][1:]) for name, trace in self.traces.items()}
        logliks = np.append(self.trace_loglik, later.trace_loglik[1:])
        return Search(self.start, self.end, traces, logliks).ending_at(later.end)

    def through(self, path: Sequence[Estimate]) -> Search:
        """With these points added to its traces, and the last as its end."""
        traces = {k: np.append(trace, [e.values[k] for e in path]) for k, trace in self.traces.items()}
        logliks = np.append(self.trace_loglik, [estimate.loglik for estimate in path])
        return Search(self.start, path[-1] if path else self.end, traces, logliks)

    def ending_at(self, end: Estimate) -> Search:
        dropped, fault = self.end.dropped + end.dropped, self.end.fault or end.fault
        return replace(self, end=replace(end, dropped=dropped, fault=fault))


def landscape_here(space: Space, seed: int, work: float, control: Control) -> Landscape:
    reduced = Space(space.system, space.values, space.fixed, reduced=True)
    return Landscape(
        reduced,
        lambda job, tasks: [job(space.system, task, control) for task in tasks],
        seed,
        work,
        control,
    )


def _retimed(space: Space, effort: Effort, seed: int, control: Control) -> dict[str, float]:
    """Try a row of values for each parameter that IF2 had to hold. A row also sees across steps."""
    landscape = landscape_here(space, derive_seed(seed, "timing"), math.inf, control)
    terrain, place = terrain_of(landscape.space), landscape.space.to_estimation(space.values)
    for axis in np.diag(terrain.spans)[terrain.rough]:
        for reach in (effort.first_walk / 2, effort.first_walk / 8):
            points = place + reach * _ROW[:, None] * axis
            place = points[np.argmax(landscape(points, effort.particles).sum(axis=1))]
    return landscape.space.point(place)


def _iterated(
    space: Space, effort: Effort, seed: int, control: Control
) -> tuple[Traces, Climb | None, Point]:
    timing, climbed, values = timing_roles(space), None, space.values
    walking = Space(space.system, values, [*space.fixed, *timing])
    traces = {name: np.array([values[name]]) for name in space.estimated}
    if walking.names and effort.iterations:
        walk, iterations = effort.first_walk * default_walk(walking), range(1, effort.iterations + 1)
        try:
            climbed = climb(
                walking, swarm_at(walking, effort.particles), walk, effort.cooling, iterations, seed, control
            )
        except ModelError:
            if not timing:  # else this start has an impossible timetable, which the check will tell
                raise
    if climbed:
        traces, values = effort.ending(walking, climbed, traces)
    if timing:
        values = _retimed(Space(space.system, values, space.fixed), effort, seed, control)
    return traces, climbed, values


def _finished(space: Space, effort: Effort, seed: int, control: Control) -> tuple[Point, float, list[float]]:
    landscape = landscape_here(space, derive_seed(seed, "finish"), effort.finishing, control)
    space, sizes = landscape.space, (effort.particles, min(effort.particles, LEAST_PARTICLES))
    start, random = space.to_estimation(space.values), generator(seed, "design")
    finish = Finish(landscape, terrain_of(space), start, sizes, effort.tolerance, random, probing=False)
    finish.settle()
    return space.point(finish.summit.point), finish.summit.shortfall, landscape.shares


def search_task(system: System, task: Task, control: Control) -> Outcome:
    effort, seed = Effort(**task["effort"]), task["seed"]
    space = Space(system, task["values"], task["fixed"], reduced=system.is_deterministic)
    climbed, shortfall, shares = None, 0.0, list[float]()
    if system.is_deterministic and space.names:
        ascent = ascend(space, control, thorough=effort.thorough)
        traces, logliks, values = (
            space.to_natural(ascent.points),
            ascent.logliks,
            space.point(ascent.points[-1]),
        )
    else:
        traces, climbed, values = _iterated(space, effort, seed, control)
        logliks = np.append(np.nan, climbed.logliks if climbed else [])
        if space.names and effort.finishes:
            values, shortfall, shares = _finished(Space(system, values, space.fixed), effort, seed, control)
    counts = effort.check_particles, effort.check_reps
    end = estimate_here(system, values, *counts, derive_seed(seed, "check"), control, shares=shares)
    if climbed:
        end = replace(end, dropped=end.dropped + climbed.dropped, fault=climbed.fault or end.fault)
    return {
        "end": asdict(end),
        "traces": traces,
        "trace_loglik": logliks,
        "shortfall": shortfall,
        "shares": shares,
    }


def evaluation_task(system: System, task: Task, control: Control) -> Outcome:
    counts, shares = (task["particles"], task["reps"]), task.get("shares", ())
    return asdict(estimate_here(system, task["values"], *counts, task["seed"], control, shares=shares))


@dataclass(frozen=True)
class Searcher:
    """The tasks that search and evaluate, what their estimates are, and settings that go into each task.

    Likelihoods that are in part extrapolated are not `recorded` in a store.
    """

    search: Work = search_task
    evaluate: Work = evaluation_task
    estimate: type[Estimate] = Estimate
    settings: Task = field(default_factory=dict)
    recorded: bool = True


ONE_SERIES = Searcher()


def one_of_many(end: Estimate, method: str) -> Evaluation:
    """For the store. The luckiest of many noisy ends would pass for its best, so those give no standard error."""
    found = end.as_evaluation(method)
    return replace(found, se=None) if end.is_noisy else found


def search_from(
    runner: Runner,
    system: RunnableModel,
    starts: Sequence[dict[str, float]],
    fixed: Iterable[str],
    effort: Effort,
    seeds: Sequence[int],
    label: str,
    *,
    record: bool = True,
    watch: Callable[[int, Search], None] = lambda index, search: None,
    searcher: Searcher = ONE_SERIES,
) -> list[Search]:
    """One search from each start, which has every constant and parameter. It is fine if all are fixed.

    `record` enters the ends in the store; switch it off if `model` is not the runner's own.
    `watch` is told of each search as it ends.
    """
    fixed = sorted(fixed)
    tasks = [
        {"values": values, "fixed": fixed, "effort": asdict(effort), "seed": seed} | searcher.settings
        for values, seed in zip(starts, seeds, strict=True)
    ]

    def evaluations(task: Task, outcome: Outcome) -> list[Evaluation]:
        end = searcher.estimate(**outcome["end"])
        return [one_of_many(end, runner.method)] if record and searcher.recorded else []

    outcomes = runner.map(
        searcher.search,
        tasks,
        label,
        system=system,
        record=evaluations,
        watch=lambda k, outcome: watch(k, Search.of(tasks[k], outcome, searcher.estimate)),
    )
    return [
        Search.of(task, outcome, searcher.estimate) for task, outcome in zip(tasks, outcomes, strict=True)
    ]
