"""Monte Carlo EM (Wei and Tanner 1990): draw smoothed paths, then maximise their mean log density."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.engine.run import check_memory
from pompdsl.errors import PompError
from pompdsl.inference.core.likelihood import log_mean_exp
from pompdsl.inference.core.panel_space import space_of
from pompdsl.inference.core.space import Space
from pompdsl.inference.filtering.hidden_paths import path_names, paths_task
from pompdsl.inference.fitting.approximate.criteria import apart, parts_of, summed, surface_of, together
from pompdsl.inference.fitting.approximate.evolution import Surface, evolve
from pompdsl.inference.fitting.approximate.path_density import PathDensity, require_density
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.plan import Plan
from pompdsl.language.model import Draw
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

_ITERATIONS, _FILTERS, _PARTICLES = 60, 8, 896
_STEPS_IN_ALL_PATHS = 4000  # by default
_LEVEL = 0.01  # to which each iteration maximises, since the paths' own noise is larger
_STILL_GAINING = 0.5  # log units, between the last two thirds of the iterations


def _every_step(system: System, values: dict[str, float]) -> Dataset:
    """With a row of missing data after every step, and at a random start, so that a path shows them all."""
    table, data = system.compiled.timetable(values), system.dataset
    ends = [
        np.linspace(table.edges[k], table.edges[k + 1], count + 1)[1:] for k, count in enumerate(table.steps)
    ]
    random_start = any(isinstance(state.initial, Draw) for state in system.resolved.states)
    times = np.unique(np.concatenate([data.times, *ends, [table.start] * random_start]))
    if len(times) == len(data.times):
        return data
    observations = {name: np.full(len(times), np.nan) for name in data.observations}
    for name, column in observations.items():
        column[np.searchsorted(times, data.times)] = data.observations[name]
    return replace(
        data,
        times=times,
        observations=observations,
        opening=table.start,
        rows=(),
        censored={},
        unobservable={},
        provenance={},
    )


def _step_by_step(space: Space) -> System | Panel:
    subject: System | Panel = space.system
    datasets = {label: _every_step(unit.system, unit.values) for label, (unit, _) in parts_of(space).items()}
    if all(datasets[label] is unit.system.dataset for label, (unit, _) in parts_of(space).items()):
        return subject
    if not subject.resolved.process.step:  # the default would follow the new rows
        first = next(iter(parts_of(space).values()))[0]
        subject = subject.with_recipe(step=first.system.compiled.timetable(first.values).step)
    return (
        subject.with_datasets(datasets) if isinstance(subject, Panel) else subject.with_dataset(datasets[""])
    )


def _expected(
    space: Space, point: np.ndarray, paths: int, seed: int, control: Control
) -> tuple[float, Surface | None]:
    """The log likelihood of one series at a point, and the mean log density of its paths as the parameters vary.

    The paths come from several filters, since those of one share their early parts.
    """
    system, values, quiet = space.system, space.point(point), Control(control.stop, control.threads)
    drawing = {"values": values, "particles": _PARTICLES, "paths": paths, "drops_faults": True}
    filters = [paths_task(system, drawing | {"seed": derive_seed(seed, k)}, quiet) for k in range(_FILTERS)]
    loglik = float(log_mean_exp([each["loglik"] for each in filters]))
    if not math.isfinite(loglik):
        return loglik, None
    drawn = dict(
        zip(path_names(system), np.concatenate([each["paths"] for each in filters], axis=1), strict=True)
    )
    return loglik, surface_of(space, PathDensity(Space(system, values, space.fixed), drawn))


def maximising_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    """One iteration."""
    space, random = space_of(subject, task["values"], task["fixed"], reduced=True), generator(task["seed"])
    point, parts, total, surfaces = task["point"], parts_of(space), 0.0, {}
    for label, (unit, places) in parts.items():
        loglik, surface = _expected(
            unit, point[places], task["paths"], derive_seed(task["seed"], label), control
        )
        if surface is None:
            return {"point": point, "loglik": loglik}
        total, surfaces[label] = total + loglik, surface

    def climbed(surface: Surface, start: np.ndarray, directions: np.ndarray) -> np.ndarray:
        count = len(directions)
        found = evolve(surface, start, 0.05 * directions, 6 + 2 * count, 30 + 10 * count, random, _LEVEL)
        ends = np.array([start, found.points[-1]])
        return np.asarray(ends[surface(ends).argmax()])

    point = climbed(summed(space, surfaces), point, together(space))
    for label, directions in apart(space).items():
        point[parts[label][1]] = climbed(surfaces[label], point[parts[label][1]], directions)
    return {"point": point, "loglik": total}


def em_search(runner: Runner, space: Space, plan: Plan, paths: int | None) -> Outcome:
    """From the start with the highest likelihood. The estimate is the mean of the last third of the iterations."""
    for unit, _ in parts_of(space).values():
        require_density(unit)
    subject = _step_by_step(space)
    steps = sum(len(data.times) for data in datasets_of(subject))
    each = math.ceil((paths or min(max(_STEPS_IN_ALL_PATHS / steps, 16), 200)) / _FILTERS)
    size = 800 * _FILTERS * each * steps * (3 + space.series_freedom) * len(subject.state_names)
    check_memory(
        size, f"{_FILTERS * each:,} paths of {steps:,} steps", "Use fewer simulations or a longer step."
    )
    starts, searcher = [space.values, *space.starts(plan.starts, runner.seed)[1:]], searcher_for(subject)
    scouting = {"particles": 2 * _PARTICLES, "reps": 1, "seed": derive_seed(runner.seed, "scouting")}
    tasks = [scouting | {"values": start} for start in starts]
    scouted = [
        searcher.estimate(**one)
        for one in runner.map(searcher.evaluate, tasks, "Scouting", system=space.system)
    ]
    points, logliks = [space.to_estimation(max(scouted, key=lambda one: one.loglik).values)], []
    iterations = plan.iterations or math.ceil(plan.effort * _ITERATIONS)
    shared = {"values": space.values, "fixed": space.fixed, "paths": each}
    for k in range(iterations):
        task = shared | {"point": points[-1], "seed": derive_seed(runner.seed, "em", k)}
        (outcome,) = runner.map(maximising_task, [task], f"Iteration {k + 1} of {iterations}", system=subject)
        points.append(outcome["point"])
        logliks.append(outcome["loglik"])
    third = max(iterations // 3, 1)
    last, earlier = np.median(logliks[-third:]), np.median(logliks[-2 * third : -third] or [-np.inf])
    if not math.isfinite(last):
        raise PompError(
            "EM found no parameters at which the data are possible. `pfilter` names the observation."
        )
    points[-1] = np.mean(points[-third:], axis=0)
    return {
        "points": np.array(points),
        "heights": np.array([*logliks, last]),
        "objective": float(last),
        "settled": last - earlier < _STILL_GAINING,
        "simulations": _FILTERS * each,
    }
