"""A panel's warm-up: a search finds the start, scouts learn the proposals, and filters decide the particles."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pompdsl.errors import PompError
from pompdsl.inference.bayes.approximation import Approximation
from pompdsl.inference.bayes.mixture import Mixture
from pompdsl.inference.bayes.pooling.hierarchy import Hierarchy
from pompdsl.inference.bayes.pooling.sketch import Sketch
from pompdsl.inference.bayes.pooling.sweeps import Tuning, run_sweeps
from pompdsl.inference.bayes.warmup import LEAPING, SCOUTS, Scouts, rounds_of
from pompdsl.inference.core.panel_space import space_of
from pompdsl.inference.core.precision import steps_per_particle
from pompdsl.inference.core.unit_tasks import map_units, unit_seed
from pompdsl.inference.fitting.finishing.gauge import coarse
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.plan import LEAST_PARTICLES, Plan
from pompdsl.inference.fitting.race import Race
from pompdsl.inference.fitting.search import evaluation_task
from pompdsl.inference.intervals.profile_points import pulled_in
from pompdsl.runs.runner import Outcome, Runner
from pompdsl.runs.seeds import derive_seed

_SHORTEST, _LONGEST = 300, 1500
_FILTERS, _MOST_PARTICLES = 24, 20_000
_GOOD_VARIANCE, _MOST_VARIANCE = 1.1, 2.5  # of the filters that one move needs
_WORTH_CARRYING = 3.0  # times the work, which hyperparameters may add so that they can carry the units along
_MOST_TRIED = 2000  # points, for a unit's quadratic


def _start(runner: Runner, hierarchy: Hierarchy, particles: int | None, length: int | None) -> np.ndarray:
    """The end of a few short searches of the likelihood."""
    space = hierarchy.space
    searched, values = space_of(space.system, space.values, space.fixed), space.values
    if searched.names:
        few = particles if particles and particles < 500 else None
        iterations = 20 if length is None else min(20, max(5, length // 10))
        plan = Plan(starts=SCOUTS, particles=few, iterations=iterations, effort=0.2, rough=True)
        race = Race(runner, searched, plan, lambda estimate: None, searcher_for(space.system))
        race.run()
        values = race.searches[race.ranked()[0]].end.values
    values = space.point(pulled_in(space, space.to_estimation(values)))
    return space.to_estimation(hierarchy.moved_inside(values))


def _variances(
    runner: Runner, hierarchy: Hierarchy, position: np.ndarray, sizes: np.ndarray, stage: str
) -> np.ndarray:
    space, seed = hierarchy.space, derive_seed(runner.seed, stage)
    if space.system.is_deterministic:
        return np.zeros(space.series)
    tasks = [
        (label, {"values": values, "particles": int(size), "reps": _FILTERS, "seed": unit_seed(seed, label)})
        for (label, values), size in zip(
            space.system.by_unit(space.point(position)).items(), sizes, strict=True
        )
    ]
    found = np.array(
        [one["replicates"] for one in map_units(runner, evaluation_task, tasks, "Trying the filters")]
    )
    possible = np.isfinite(found).all(axis=1)
    return np.where(possible, np.where(possible[:, None], found, 0).var(axis=1, ddof=1), 100.0)


def _wanted(hierarchy: Hierarchy, spreads: np.ndarray) -> np.ndarray:
    """Particles. A move of what is shared needs all the filters to be precise in their sum, the others each alone."""
    steps = np.array(
        [steps_per_particle(unit.system, unit.values) for unit in hierarchy.space.units.values()]
    )
    alone = np.maximum(spreads / _GOOD_VARIANCE, LEAST_PARTICLES)
    together = np.maximum(np.sqrt(spreads / steps) * np.sqrt(spreads * steps).sum() / _GOOD_VARIANCE, alone)
    cheap = len(hierarchy.hyper) and together @ steps <= _WORTH_CARRYING * alone @ steps
    return np.asarray(together if len(hierarchy.felt) or cheap else alone)


def _filters(
    runner: Runner, hierarchy: Hierarchy, position: np.ndarray, sizes: np.ndarray, choosing: bool, stage: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's particles, and the sd of its log likelihood."""
    variances = _variances(runner, hierarchy, position, sizes, stage)
    for attempt in range(3 * choosing):
        wanted = np.minimum(_wanted(hierarchy, np.minimum(variances, 8.0) * sizes), _MOST_PARTICLES)
        if attempt and wanted.sum() < 1.3 * sizes.sum() and (wanted < 2.5 * sizes).all():
            break
        sizes = 32 * np.ceil(wanted / 32).astype(int)
        variances = _variances(runner, hierarchy, position, sizes, f"{stage} {attempt}")
    return sizes, coarse(np.sqrt(variances))


def _relearnt(hierarchy: Hierarchy, tuning: Tuning, rounds: list[list[Outcome]]) -> Tuning:
    recent = [outcome for outcomes in rounds[len(rounds) // 2 :] for outcome in outcomes]
    points, logliks, draws = (
        np.concatenate([outcome[key] for outcome in recent])
        for key in ("tried", "tried_logliks", "positions")
    )
    every = math.ceil(len(points) / _MOST_TRIED) | 1  # odd, since two kinds of move alternate
    tried = [
        (points[::every, np.concatenate([hierarchy.felt, slots[real]])], logliks[::every, row])
        for row, (slots, real) in enumerate(zip(hierarchy.slots, hierarchy.real, strict=True))
    ]
    sketch = tuning.sketch.relearnt(hierarchy, draws, tried)
    steps, leaps = np.mean([outcome["progress"][:, :-1] for outcome in rounds[-1]], axis=0) ** 2 + 1e-12
    # A step is measured in the sketch, so a sketch that has changed much makes the old length meaningless.
    log_steps = np.mean([outcome["log_steps"] for outcome in rounds[-1]], axis=0)
    change = np.linalg.slogdet(sketch.information)[1] - np.linalg.slogdet(tuning.sketch.information)[1]
    log_steps = np.where(
        np.abs(change) > 2 * hierarchy.real.sum(axis=1), np.minimum(log_steps / 2, 0), log_steps
    )
    leaping = np.clip(leaps / (steps + leaps), *LEAPING)
    return replace(tuning, sketch=sketch, log_steps=coarse(log_steps), leaping=coarse(leaping))


def warm_up_panel(
    runner: Runner, hierarchy: Hierarchy, particles: int | None, length: int | None
) -> tuple[list[np.ndarray], Tuning, int]:
    """Where each scout ended, what they learnt, and how long they took. `particles` is 0 for an exact likelihood."""
    space, count = hierarchy.space, hierarchy.space.shared_count
    start, units, choosing = _start(runner, hierarchy, particles, length), space.series, particles is None
    sizes = np.full(units, 2 * LEAST_PARTICLES if particles is None else particles)
    filters, sketch = (
        _filters(runner, hierarchy, start, sizes, choosing, "at the fit"),
        Sketch.guessed(hierarchy, start),
    )
    tuning, scouts = Tuning(*filters, np.zeros(units), np.full(units, 0.5), sketch, None), None
    if count:
        first = Mixture.single(start[:count], np.diag(sketch.widths[:count] ** 2 / math.sqrt(units)))
        scouts = Scouts(Approximation(first, [start[:count]]), [])

    def ready() -> Tuning:
        carrying = len(hierarchy.felt) or tuning.sds @ tuning.sds <= _MOST_VARIANCE
        return replace(tuning, shared=scouts.proposal if scouts and carrying else None)

    positions, rounds, done = [start] * SCOUTS, [], 0
    for turn, sweeps in enumerate(rounds_of(_LONGEST if length is None else length)):
        # Each round estimates the likelihoods afresh, so that no lucky filter holds a scout for long.
        chains, label = [{"position": position} for position in positions], f"Warming up, {done:,}"
        rounds.append(outcomes := run_sweeps(runner, space, ready(), chains, ("warmup", turn), sweeps, label))
        positions, done = [outcome["positions"][-1] for outcome in outcomes], done + sweeps
        tuning = _relearnt(hierarchy, tuning, rounds)
        if scouts:
            # All began at one point, so none is left behind, and they are all given one height.
            alike = {"stats": {"lp": np.zeros(sweeps)}}
            shared = [
                o | alike | {"positions": o["positions"][:, :count], "progress": o["progress"][:, -1]}
                for o in outcomes
            ]
            scouts.learn(shared, patient=True)
        impossible = ~np.isfinite([chain["logliks"] for chain in chains]).any(axis=0)
        if impossible.any() and (done >= _SHORTEST or done == length):
            raise PompError(
                f"The data of {space.system.index} `{space.system.labels[impossible.argmax()]}` were impossible at all "
                "the parameters tried, so no chain can start. `pfilter` names the observation that fails."
            )
        if length is None and done >= _SHORTEST and (not scouts or scouts.settled()):
            break
    if done:
        sizes, sds = _filters(runner, hierarchy, positions[0], tuning.particles, choosing, "at the mode")
        tuning = replace(tuning, particles=sizes, sds=sds)
    return positions, ready(), done
