"""One search of a model with units, as a task that a race or a profile can run."""

from __future__ import annotations

import math
from dataclasses import asdict, replace

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.inference.core.likelihood import Estimate
from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.unit_tasks import naming_unit, unit_seed
from pompdsl.inference.fitting.finishing.finish import Finish
from pompdsl.inference.fitting.iterated_filtering import Climb, swarm_at, timing_roles
from pompdsl.inference.fitting.optimiser import ascend
from pompdsl.inference.fitting.panels.arrow import Arrow
from pompdsl.inference.fitting.panels.estimates import PanelEstimate, estimate_panel, panel_evaluation_task
from pompdsl.inference.fitting.panels.landscapes import Blocks, CoupledCost, panel_terrain
from pompdsl.inference.fitting.panels.marginalised import panel_ascent, panel_climb, panel_walk
from pompdsl.inference.fitting.plan import LEAST_PARTICLES, Plan
from pompdsl.inference.fitting.search import ONE_SERIES, Effort, Point, Searcher, search_task
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

_MOST_COUPLED = 60  # coordinates in one finish, whose rounds grow as their square
_ASCENT_STEPS = {False: 50, True: 300}


def coupled_finish(
    runner: Runner, space: PanelSpace, block_size: int, work: float, sizes: tuple[int, int], tolerance: float
) -> tuple[Finish, Blocks] | None:
    """Coupled units have no blocks of their own in the curvature, so this is the finish of a single series."""
    if len(space.names) > _MOST_COUPLED:
        return None
    blocks = Blocks(runner, space, block_size, derive_seed(runner.seed, "finish"), work)
    start, random = space.to_estimation(space.values), generator(runner.seed, "design")
    return Finish(blocks, panel_terrain(space), start, sizes, tolerance, random), blocks


def _separately(space: PanelSpace, task: Task, control: Control) -> Outcome:
    values, parts, left = dict(space.values), {}, []
    for label, unit in space.units.items():
        own = {"values": unit.values, "fixed": unit.fixed, "seed": unit_seed(task["seed"], label)}
        with naming_unit(space.system, label):
            found = search_task(unit.system, task | own, Control(control.stop, control.threads))
        parts[label] = Estimate(**found["end"])
        values |= space.outward(label, parts[label].values)
        left.append(found["shortfall"])
        control.advance(1 / space.series)
    end = asdict(PanelEstimate.of_parts(values, parts, task["seed"]))
    traces = {name: np.array([space.values[name], values[name]]) for name in space.estimated}
    return {
        "end": end,
        "traces": traces,
        "trace_loglik": np.full(2, np.nan),
        "shortfall": float(np.mean(left)),
    }


def _iterated(
    space: PanelSpace, effort: Effort, task: Task, control: Control
) -> tuple[PanelSpace, Climb | None]:
    """The parameters that set a timetable are left to the finish."""
    panel = space.system
    timing = {
        panel.outward(name, label) for label, unit in space.units.items() for name in timing_roles(unit)
    }
    walking = PanelSpace(panel, space.values, {*space.fixed, *timing}) if timing else space
    if not (walking.names and effort.iterations):
        return walking, None
    walk, iterations = effort.first_walk * panel_walk(walking), range(1, effort.iterations + 1)
    swarm, size = swarm_at(walking, effort.particles), task.get("block_size", 1)
    return walking, panel_climb(walking, swarm, walk, effort.cooling, iterations, task["seed"], control, size)


def _finished(space: PanelSpace, effort: Effort, task: Task) -> tuple[Point, float]:
    panel, least = space.system, min(effort.particles, LEAST_PARTICLES)
    with Runner(panel, "fit", seed=task["seed"]) as runner:
        if panel.is_coupled:
            space, sizes = (
                PanelSpace(panel, space.values, space.fixed, reduced=True),
                (effort.particles, least),
            )
            made = coupled_finish(
                runner, space, task["block_size"], effort.finishing, sizes, effort.tolerance
            )
            if made is None:
                return space.values, math.inf
            made[0].settle()
            return space.point(made[0].summit.point), made[0].summit.shortfall
        arrow = Arrow(runner, space, Plan(tolerance=effort.tolerance), effort.finishing)
        arrow.run(0)
    return arrow.space.values, max(
        arrow.shortfall, float(np.mean([t.shortfall for t in arrow.tops.values()]))
    )


def panel_search_task(panel: Panel, task: Task, control: Control) -> Outcome:
    """As `search_task`. The shortfall is that of a typical unit, or of the shared parameters if that is more."""
    effort, exact = Effort(**task["effort"]), panel.is_deterministic
    space = PanelSpace(panel, task["values"], task["fixed"], reduced=exact)
    if not (panel.is_coupled or space.shared_count):
        return _separately(space, task, control)
    climbed, shortfall, values = None, 0.0, space.values
    traces, logliks = {name: np.array([values[name]]) for name in space.estimated}, np.array([np.nan])
    if exact and space.names:
        if panel.is_coupled:
            ascent = ascend(space, control, thorough=effort.thorough, cost=CoupledCost)
        else:
            ascent = panel_ascent(space, control, _ASCENT_STEPS[effort.thorough])
        traces, logliks, values = (
            space.to_natural(ascent.points),
            ascent.logliks,
            space.point(ascent.points[-1]),
        )
    else:
        walking, climbed = _iterated(space, effort, task, control)
        if climbed:
            traces, values = effort.ending(walking, climbed, traces)
            logliks = np.append(logliks, climbed.logliks)
        if space.names and effort.finishes:
            values, shortfall = _finished(PanelSpace(panel, values, space.fixed), effort, task)
    check = {"values": values, "particles": effort.check_particles, "reps": effort.check_reps}
    end = estimate_panel(panel, task | check | {"seed": derive_seed(task["seed"], "check")}, control)
    if climbed:
        end = replace(end, dropped=end.dropped + climbed.dropped, fault=climbed.fault or end.fault)
    return {"end": asdict(end), "traces": traces, "trace_loglik": logliks, "shortfall": shortfall}


def searcher_for(system: System | Panel, block_size: int | None = None) -> Searcher:
    coupled = isinstance(system, Panel) and system.is_coupled
    if block_size is not None and not coupled:
        raise UsageError("block_size is for coupled units, and this model has none. Leave it out.")
    if not isinstance(system, Panel):
        return ONE_SERIES
    settings = {"block_size": min(block_size or 1, len(system.labels))} if coupled else {}
    return Searcher(panel_search_task, panel_evaluation_task, PanelEstimate, settings)
