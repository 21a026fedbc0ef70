"""A round of searches for the maximum, each followed by a fresh estimate of its likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from pompdsl.inference.core.likelihood import Estimate, estimate_here
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.iterated_filtering import (
    climb,
    default_walk,
    require_shared_timetable,
    swarm_at,
)
from pompdsl.inference.fitting.optimiser import ascend
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed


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

    @classmethod
    def of(cls, task: Task, outcome: Outcome) -> Search:
        return cls(task["values"], Estimate(**outcome["end"]), outcome["traces"], outcome["trace_loglik"])


def search_task(system: System, task: Task, control: Control) -> Outcome:
    effort, seed = Effort(**task["effort"]), task["seed"]
    space = Space(system, task["values"], task["fixed"], reduced=system.is_deterministic)
    dropped, fault = 0, ""
    if not space.names:
        points, logliks, values = np.empty((1, 0)), np.array([np.nan]), space.values
    elif system.is_deterministic:
        ascent = ascend(space, control, thorough=effort.thorough)
        points, logliks, values = ascent.points, ascent.logliks, space.point(ascent.points[-1])
    else:
        cooling = ("geometric", (effort.last_walk / effort.first_walk) ** (50 / effort.iterations))
        walk, iterations = effort.first_walk * default_walk(space), range(1, effort.iterations + 1)
        climbed = climb(space, swarm_at(space, effort.particles), walk, cooling, iterations, seed, control)
        points = np.vstack([space.to_estimation(space.values), climbed.means])
        logliks, dropped, fault = np.append(np.nan, climbed.logliks), climbed.dropped, climbed.fault
        # Near a maximum the estimates wander around it, and their mean is much closer than the last
        # (Polyak and Juditsky 1992). Further off they are still climbing, so only the latest count.
        settled = effort.iterations * 2 // 3 if effort.thorough else effort.iterations // 5
        values = space.point(climbed.means[-max(1, settled) :].mean(axis=0))
    end = estimate_here(
        system, values, effort.check_particles, effort.check_reps, derive_seed(seed, "check"), control
    )
    return {
        "end": asdict(end) | {"dropped": end.dropped + dropped, "fault": fault or end.fault},
        "traces": space.to_natural(points),
        "trace_loglik": logliks,
    }


def search_from(
    runner: Runner,
    system: System,
    starts: Sequence[dict[str, float]],
    fixed: Iterable[str],
    effort: Effort,
    seeds: Sequence[int],
    label: str,
    *,
    record: bool = True,
) -> list[Search]:
    """One search from each start, which has every constant and parameter. It is fine if all are fixed.

    `record` enters the ends in the store; switch it off if `model` is not the runner's own.
    """
    fixed = sorted(fixed)
    if starts and not system.is_deterministic:
        require_shared_timetable(Space(system, starts[0], fixed))
    tasks = [
        {"values": values, "fixed": fixed, "effort": asdict(effort), "seed": seed}
        for values, seed in zip(starts, seeds, strict=True)
    ]

    def evaluations(task: Task, outcome: Outcome) -> list:
        return [Search.of(task, outcome).end.as_evaluation(runner.method)] if record else []

    outcomes = runner.map(search_task, tasks, label, system=system, record=evaluations)
    return [Search.of(task, outcome) for task, outcome in zip(tasks, outcomes, strict=True)]
