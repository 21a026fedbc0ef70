"""A likelihood to a stated precision: more filters, or larger ones, until it is reached or the work runs out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from pompdsl.inference.core.likelihood import Estimate, pooled, replicate_task
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.system import System
from pompdsl.runs.runner import Outcome, Runner
from pompdsl.runs.seeds import derive_seed

FEWEST_REPS = 10
_LARGEST_FILTER = 1_000_000
_MANY_REPS = 100  # beyond this, larger filters serve better than more of them
_AIMED_VARIANCE = 0.4
_GREATEST_GROWTH = 8.0  # a noisy filter's variance says little about how fast it will fall
_MARGIN = 1.25


def steps_per_particle(system: System, values: dict[str, float] | None = None) -> int:
    """The work of one particle in one filter. A filter of J particles costs J times this, in particle-steps."""
    try:
        table = system.compiled.timetable(values or system.values(), None, None)
    except ModelError:
        return len(system.dataset.times)
    return max(int(table.steps.sum()), len(table.times))


@dataclass(frozen=True)
class Refined:
    """The last and best estimate, the filters that it pools, and the particle-steps of all the rounds."""

    estimate: Estimate
    filters: list[Outcome]
    work: int
    reached: bool


def _next_round(estimate: Estimate, precision: float, affordable: float) -> tuple[int, int] | None:
    """Particles and replicates. Filters of the same size add to those there are; larger ones start afresh."""
    particles, reps = estimate.particles, len(estimate.replicates)
    wanted = _MARGIN * reps * ((estimate.se or math.inf) / precision) ** 2
    if estimate.reliable:
        growth = wanted / (2 * FEWEST_REPS) if wanted > _MANY_REPS else 1.0
    else:
        growth = min(max(estimate.variance / _AIMED_VARIANCE, 3.0), _GREATEST_GROWTH)
    larger = int(min(particles * growth, _LARGEST_FILTER, affordable / FEWEST_REPS))
    if larger >= 1.5 * particles:
        return larger, FEWEST_REPS
    more = int(min(max(min(wanted, 4.0 * reps) - reps, reps / 2), affordable / particles))
    if more < reps / 5 or estimate.loglik == -math.inf:
        return None
    return particles, reps + more


def refine(
    run_filters: Callable[[int, range], list[Outcome]],
    values: dict[str, float],
    seed: int,
    precision: float,
    work: float,
    steps: int,
    particles: int,
    reps: int = FEWEST_REPS,
) -> Refined:
    """`run_filters(particles, reps)` runs those replicates. The first round is run whatever `work` allows."""
    filters: list[Outcome] = []
    spent = 0
    while True:
        spent += (reps - len(filters)) * particles * steps
        filters += run_filters(particles, range(len(filters), reps))
        estimate = pooled(values, filters, particles, seed)
        reached = estimate.reliable and (estimate.se or 0.0) <= precision
        following = None if reached else _next_round(estimate, precision, (work - spent) / steps)
        if following is None:
            return Refined(estimate, filters, spent, reached)
        if following[0] != particles:
            filters = []
        particles, reps = following


def estimate_precisely(
    runner: Runner,
    system: System,
    values: dict[str, float],
    precision: float,
    work: float,
    seed: int,
    particles: int = 1_000,
    label: str = "Filtering",
) -> Refined:
    """Until the standard error is reliable and within `precision`, or `work` particle-steps are spent.

    It begins with ten filters of `particles`. Faults are dropped and counted, and nothing is recorded.
    """

    def run_filters(size: int, reps: range) -> list[Outcome]:
        tasks = [{"values": values, "particles": size, "seed": derive_seed(seed, size, rep)} for rep in reps]
        return runner.map(replicate_task, tasks, label, system=system)

    first = (0, 1) if system.is_deterministic else (particles, FEWEST_REPS)
    return refine(run_filters, values, seed, precision, work, steps_per_particle(system, values), *first)
