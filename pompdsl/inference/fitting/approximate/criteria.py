"""What each method maximises in place of the likelihood, and the tasks that measure and search it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from pompdsl.engine.paths import exact_log_likelihoods
from pompdsl.inference.core.likelihood import first_line
from pompdsl.inference.core.panel_space import PanelSpace, space_of
from pompdsl.inference.core.space import Space
from pompdsl.inference.filtering.extended_kalman import ekf_logliks
from pompdsl.inference.fitting.approximate.evolution import Surface, evolve
from pompdsl.inference.fitting.approximate.forecasting import Forecaster
from pompdsl.inference.fitting.approximate.screening import complete, distances, synthetic_loglik
from pompdsl.inference.fitting.approximate.simulator import Simulator
from pompdsl.inference.fitting.iterated_filtering import timing_roles
from pompdsl.kernels.layout import IDENTITY
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task
from pompdsl.runs.seeds import generator

Table = Mapping[str, np.ndarray]
Criterion = Callable[[Table], np.ndarray]  # a column for each estimated parameter, to the height of each row

_FURTHEST = 12.0  # from a parameter's default, on a scale of logarithms: a flat direction must not run away


def rows_of(values: dict[str, float], table: Table) -> list[dict[str, float]]:
    return [
        values | dict(zip(table, row, strict=True)) for row in np.transpose(list(table.values())).tolist()
    ]


def _by_simulation(space: Space, task: Task, control: Control) -> Criterion:
    """Every point gets the same random numbers."""
    simulator = Simulator(space.system, space.values, control, task["probes"])
    count, seed, grains = task["simulations"], task["seed"], simulator.grains()
    forecaster = Forecaster(simulator) if task["method"] == "forecasting" else None

    def height(values: dict[str, float]) -> float:
        if forecaster:
            return forecaster.quasi_loglik(simulator.simulate(values, count, seed))
        table = simulator.simulate_probes(values, count, seed)
        if task["method"] == "synthetic":
            return synthetic_loglik(table, simulator.observed, grains)
        if len(kept := complete(table)) < 2:
            return -math.inf
        distance, _ = distances(task["covariance"], simulator.observed - kept.mean(axis=0))
        return math.log(len(kept) / count) - float(distance) / 2

    return lambda table: np.array([height(values) for values in rows_of(space.values, table)])


def _by_filter(space: Space, task: Task, control: Control) -> Criterion:
    system, logged = space.system, frozenset(task["logged"])
    if system.is_deterministic:
        return lambda table: (
            exact_log_likelihoods(system.compiled, space.values, table, control.stop).log_likelihoods
        )
    if not timing_roles(space):
        return lambda table: ekf_logliks(system, space.values, table, logged, control)

    def alone(values: dict[str, float]) -> float:
        try:
            return float(ekf_logliks(system, values, {}, logged, control)[0])
        except ModelError:  # an impossible timetable
            return -math.inf

    return lambda table: np.array([alone(values) for values in rows_of(space.values, table)])


def surface_of(space: Space, criterion: Criterion) -> Surface:
    """On the estimation scale."""
    ends = space.declared(), space.to_estimation(space.values)
    reach = np.where(space.kinds == IDENTITY, np.inf, _FURTHEST)
    low, high = np.minimum(*ends) - reach, np.maximum(*ends) + reach

    def surface(points: np.ndarray) -> np.ndarray:
        inside, heights = ((low <= points) & (points <= high)).all(axis=1), np.full(len(points), -np.inf)
        if inside.any():
            heights[inside] = criterion(space.to_natural(points[inside]))
        return np.where(np.isnan(heights), -np.inf, heights)

    return surface


def parts_of(space: Space) -> dict[str, tuple[Space, np.ndarray]]:
    """Each series that has something to estimate, with the places of its coordinates. A single one has no label."""
    if isinstance(space, PanelSpace):
        return {label: (unit, space.places[label]) for label, unit in space.units.items() if unit.names}
    return {"": (space, np.arange(len(space.names)))}


def summed(space: Space, surfaces: Mapping[str, Surface]) -> Surface:
    parts = [(surfaces[label], places) for label, (_, places) in parts_of(space).items()]
    return lambda points: np.sum([surface(points[:, places]) for surface, places in parts], axis=0)


def together(space: Space) -> np.ndarray:
    """A direction for each parameter, in which all the units move alike. The shared ones trade off against these."""
    parts = parts_of(space).values()
    names = list(dict.fromkeys(name for unit, _ in parts for name in unit.names))
    directions = np.zeros((len(names), len(space.names)))
    for unit, places in parts:
        directions[[names.index(name) for name in unit.names], places] = unit.spans()
    return directions


def apart(space: Space) -> dict[str, np.ndarray]:
    """For each unit, the directions of its own parameters, in its own space."""
    if not isinstance(space, PanelSpace):
        return {}
    moving = (label for label in space.units if space.own(label).any())
    return {label: np.diag(space.units[label].spans())[space.own(label)] for label in moving}


def _surface(subject: System | Panel, task: Task, control: Control) -> Surface:
    """`task["parts"]` has each series' settings."""
    space = space_of(subject, task["values"], task["fixed"], reduced=True)
    surfaces = {}
    for label, (unit, _) in parts_of(space).items():
        own = task["parts"][label]
        criterion = _by_filter if own["method"] == "ekf" else _by_simulation
        surfaces[label] = surface_of(unit, criterion(unit, own, control))
    return summed(space, surfaces)


def heights_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    return {"heights": _surface(subject, task, control)(task["points"])}


def evolution_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    surface, random = _surface(subject, task, control), generator(task["seed"])

    def watched(points: np.ndarray) -> np.ndarray:
        control.advance(1 / task["generations"])
        return surface(points)

    return vars(evolve(watched, task["start"], task["directions"], task["size"], task["generations"], random))


def probes_task(system: System, task: Task, control: Control) -> Outcome:
    simulator = Simulator(system, task["values"], control, task["probes"])
    table = simulator.simulate_probes(task["values"], task["simulations"], task["seed"])
    return {"table": table, "fault": first_line(simulator.fault)}
