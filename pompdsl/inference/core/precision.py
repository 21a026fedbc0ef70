"""A likelihood to a stated precision: more filters, or larger ones, until it is reached or the work runs out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pompdsl.inference.core.likelihood import Estimate, pooled, replicate_task
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.system import System
from pompdsl.runs.runner import Outcome, Runner
from pompdsl.runs.seeds import derive_seed

FEWEST_REPS = 10
_LARGEST_FILTER, _MOST_BYTES = 2_000_000, 5e8
_MANY_REPS = 100  # beyond this, larger filters serve better than more of them
_AIMED_VARIANCE = 0.4
_GREATEST_GROWTH = 8.0  # a noisy filter's variance says little about how fast it will fall
_MARGIN = 1.25
_OUT_OF_REACH = 4.0  # times the limit on work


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


@dataclass(frozen=True)
class Goal:
    """A reliable standard error within `precision`, for at most `work` particle-steps."""

    precision: float
    work: float
    steps: int  # of one particle in one filter
    particle_bytes: int
    all_or_nothing: bool = False  # stop as soon as the precision is clearly out of reach

    def shortage(self, estimate: Estimate) -> float:
        """How many times the estimate's own work it takes, unless its filters are too noisy to tell."""
        # Stopping as soon as `se` alone is small would favour replicates that agree by chance.
        error = math.inf if estimate.se is None else max(estimate.se, estimate.expected_se)
        return min(error / self.precision, 1e100) ** 2

    def needed(self, estimate: Estimate) -> float:
        return _MARGIN * self.shortage(estimate) * len(estimate.replicates) * estimate.particles * self.steps

    def next_round(self, estimate: Estimate, spent: int) -> tuple[int, int] | None:
        """Particles and replicates. Filters of the same size add to those there are; larger ones start afresh."""
        particles, reps, affordable = (
            estimate.particles,
            len(estimate.replicates),
            (self.work - spent) / self.steps,
        )
        wanted = _MARGIN * reps * self.shortage(estimate)
        if estimate.is_noisy:
            growth = min(max(estimate.variance / _AIMED_VARIANCE, 3.0), _GREATEST_GROWTH)
        elif self.all_or_nothing and self.needed(estimate) > _OUT_OF_REACH * self.work:
            return None
        else:
            growth = wanted / _MANY_REPS * 3 if wanted > _MANY_REPS else 1.0
        largest = min(_LARGEST_FILTER, _MOST_BYTES / self.particle_bytes, affordable / FEWEST_REPS)
        if (larger := int(min(particles * growth, largest))) >= 1.5 * particles:
            return larger, FEWEST_REPS
        more = int(min(max(min(wanted, 4.0 * reps) - reps, reps / 2), affordable / particles))
        if more < reps / 5 or estimate.loglik == -math.inf:
            return None
        return particles, reps + more


def refine(
    run_filters: Callable[[int, range], list[Outcome]],
    values: dict[str, float],
    seed: int,
    goal: Goal,
    particles: int,
    reps: int,
) -> Refined:
    """`run_filters(particles, reps)` runs those replicates. The first round is run whatever the goal allows."""
    filters: list[Outcome] = []
    spent = 0
    while True:
        spent += (reps - len(filters)) * particles * goal.steps
        filters += run_filters(particles, range(len(filters), reps))
        estimate = pooled(values, filters, particles, seed)
        reached = estimate.reliable and goal.shortage(estimate) <= 1
        following = None if reached else goal.next_round(estimate, spent)
        if following is None:
            return Refined(estimate, filters, spent, reached)
        if following[0] != particles:
            filters = []
        particles, reps = following


def particle_bytes(system: System, generations: int = 0) -> int:
    """With `generations` earlier states kept for each."""
    return 8 * (system.compiled.program().generated.storage.size("states") + 2) * (2 + generations)


def estimate_precisely(
    runner: Runner,
    system: System,
    values: dict[str, float],
    precision: float,
    work: float,
    seed: int,
    particles: int = 1_000,
    label: str = "Filtering",
    shares: Sequence[float] = (),
) -> Refined:
    """Until the standard error is reliable and within `precision`, or `work` particle-steps are spent.

    It begins with ten filters of `particles`. Faults are dropped and counted, and nothing is recorded.
    `shares` multiplies the particles in each interval, and must leave the work as it is.
    """

    def run_filters(size: int, reps: range) -> list[Outcome]:
        shared = {"values": values, "particles": size, "shares": list(shares)}
        tasks = [shared | {"seed": derive_seed(seed, size, rep)} for rep in reps]
        return runner.map(replicate_task, tasks, label, system=system)

    first = (0, 1) if system.is_deterministic else (particles, FEWEST_REPS)
    memory = math.ceil(particle_bytes(system) * max(shares, default=1))
    goal = Goal(precision, work, steps_per_particle(system, values), memory)
    return refine(run_filters, values, seed, goal, *first)
