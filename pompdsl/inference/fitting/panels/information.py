"""The curvature at the top of a panel's likelihood: the sum of its units', each from that unit's filter alone."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pompdsl.errors import PompError
from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.space import Space
from pompdsl.inference.core.unit_tasks import map_units, unit_seed
from pompdsl.inference.fitting.curvature import (
    Curvature,
    Regression,
    conclusion,
    drop_for,
    regression,
    sphere_design,
)
from pompdsl.inference.fitting.finishing.gauge import coarse
from pompdsl.inference.fitting.landscape import terrain_of
from pompdsl.inference.fitting.panels.arrow import Shape
from pompdsl.inference.fitting.panels.unit_fits import inside_frame
from pompdsl.inference.fitting.search import landscape_here
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

_EXACT_RADIUS, _EXACT_LOADING, _FLAT = 0.1, 0.03, 1e-3  # in the fit's frames
_GUESSED_WIDTH = 0.1  # in the space's spans
_VARIANTS = 60


def unit_quadratic_task(system: System, task: Task, control: Control) -> Outcome:
    """In multiples of the columns of "basis". Empty if too many points are impossible."""
    landscape = landscape_here(Space(system, task["values"], task["fixed"]), task["seed"], math.inf, control)
    random, basis, reps = generator(task["seed"], "design"), task["basis"], task["reps"]
    for scale in (1.0, 0.5, 0.25):
        x = scale * sphere_design(basis.shape[1], task["points"], random)
        places = np.repeat(task["centre"] + coarse(x @ basis.T), reps, axis=0)
        heights = landscape(places, task["particles"]).sum(axis=1).reshape(-1, reps).mean(axis=1)
        if found := regression(x, heights, random):
            return dataclasses.asdict(dataclasses.replace(found, resampled=found.resampled[:_VARIANTS]))
    return {}


def _frames(space: PanelSpace, shape: Shape, free: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """In all coordinates, for the shared ones along their ridge and for each unit's own. They need only be rough."""
    guess, count = np.diag(_GUESSED_WIDTH * space.spans()), space.shared_count
    rough = guess[:count, :count] / math.sqrt(space.series) if shape.frame is None else shape.frame
    shared = shape.directions.T @ inside_frame(rough @ rough.T, free[:count]) if count else guess[:, :0]
    own = {}
    for label, top in shape.tops.items():
        places = space.places[label][space.own(label)]
        own[label] = guess[:, places[free[places]]]
        if top.frame.shape[1] == own[label].shape[1]:
            own[label][places] = top.frame
    return shared * free[:, None], own


def panel_curvature(
    runner: Runner, space: PanelSpace, shape: Shape, free: np.ndarray, points: int, particles: int, reps: int
) -> Curvature:
    """At the values of a `reduced` space, with the coordinates that are not `free` held. Each unit gets `points`."""
    exact, centre = space.system.is_deterministic, space.to_estimation(space.values)
    shared, own = _frames(space, shape, free)
    count, first = shared.shape[1], shared.shape[1]
    # One unit has only a part of the curvature in what is shared, so its points go further along that.
    reach = np.linalg.norm(shared[: space.shared_count] / terrain_of(space.shared).longest[:, None], axis=0)
    stretch = np.clip(1 / reach, 1, math.sqrt(space.series))
    tasks, columns, scales = [], [], []
    for label, unit in space.units.items():
        size, places = own[label].shape[1], space.places[label]
        if count + size:
            noise = math.sqrt(shape.tops[label].spread / (particles * reps))
            radius = _EXACT_RADIUS if exact else math.sqrt(2 * drop_for(noise))
            scales.append(radius * np.append(stretch, np.ones(size)))
            columns.append(np.append(np.arange(count), first + np.arange(size)))
            task = {"values": unit.values, "fixed": unit.fixed, "centre": centre[places], "points": points}
            task |= {"basis": coarse(np.hstack([shared, own[label]])[places] * scales[-1])}
            task |= {"particles": particles, "reps": 1 if exact else reps}
            tasks.append((label, task | {"seed": unit_seed(derive_seed(runner.seed, "fisher"), label)}))
        first += size
    matrices, misfit = np.zeros((1 + _VARIANTS, first, first)), 0.0
    outcomes = map_units(runner, unit_quadratic_task, tasks, "Measuring the curvature")
    for (label, _), outcome, where, scale in zip(tasks, outcomes, columns, scales, strict=True):
        if not outcome:
            raise PompError(
                f"The data of {space.system.index} `{label}` become impossible beside the estimate, so its "
                "curvature is unknown. Use more particles, or `profile`."
            )
        found = np.vstack([outcome["information"][None], outcome["resampled"]]) / np.outer(scale, scale)
        matrices[:, where[:, None], where] += found
        misfit = max(misfit, outcome["residual"] / max(outcome["noise"], 0.05))
    whole = Regression(math.nan, np.zeros(first), matrices[0], matrices[1:], 1.0, misfit)
    found = conclusion(whole, centre, np.hstack([shared, *own.values()]))
    if exact:
        return dataclasses.replace(found, firm=found.strengths > _FLAT, loading=_EXACT_LOADING, variants=())
    return found
