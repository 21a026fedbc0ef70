"""The two sides from the start to the first few observations, with nothing reset between them."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from pompdsl.debugging.interpreter import Interpreter
from pompdsl.debugging.scope import ALIVE, Fault
from pompdsl.debugging.scouting import SCOUTS, Interval, affordable_end
from pompdsl.debugging.sides import Sides, with_rejections
from pompdsl.engine.paths import simulate_paths, weigh_paths
from pompdsl.engine.run import Run
from pompdsl.language.model import formulas_in

PATH_TIMES = 8
_MOST_PATH_STEPS = 200
_MOST_ODE_PATHS = 192


def compare_paths(sides: Sides, intervals: list[Interval]) -> None:
    """From the start to the first few observations, as a simulation and as a filter runs them."""
    costs = itertools.accumulate(interval.cost for interval in intervals)
    times = sides.times[: sum(cost <= _MOST_PATH_STEPS for cost in costs)]
    names = [observation.name for observation in sides.resolved.observations]
    data = np.array(
        [[sides.system.dataset.observations[name][k] for name in names] for k in range(len(times))]
    )
    if not len(times):
        times = np.array([affordable_end(sides, intervals[0], _MOST_PATH_STEPS)])
    size = min(sides.particles, _MOST_ODE_PATHS) if sides.skeleton else sides.particles
    versions = [sides.interpreter, *_other_parameters(sides, times)]
    share = size // len(versions)
    # The sets of parameters are dealt out at random, and `order` gathers the particles of each again.
    dealt = sides.rng.permutation(size) % len(versions)
    order = np.argsort(dealt)
    table = {
        name: np.array([s.setting.values[name] for s in versions])[dealt] for name in sides.system.params
    }
    run = partial(
        Run,
        sides.system.compiled,
        sides.system.values(),
        varying=sides.varying,
        times=times,
        start=sides.clock.start,
    )
    own, part = table if sides.varying else None, sides.part("simulations")
    compiled, interpreted = sides.both(
        part,
        lambda: simulate_paths(run(needs=("rmeasure",)), size, sides.seed(), own),
        lambda: [list(version.simulate(share, times)) for version in versions],
    )
    for k, time in enumerate(times):
        moments = [sides.named(path[k][0]) | path[k][1] for path in interpreted]
        expected = {name: np.concatenate([moment[name] for moment in moments]) for name in compiled}
        found = {name: paths[order, k] for name, paths in compiled.items()}
        sides.evidence.in_law(
            part,
            f"at t = {time:.10g}",
            with_rejections(found),
            with_rejections(expected),
            10 * sides.precision,
            groups=len(versions),
        )
    if np.isnan(data).all():
        return
    # Driven by the data and never resampled, a path may reach a fault that no filter would.
    part, weighed = sides.part("likelihoods"), weigh_paths(run(observed=data), size, sides.seed(), own)
    if weighed.first_fault:
        return
    try:
        both = (
            weighed.log_likelihoods[order],
            np.concatenate([version.weigh(share, len(data)) for version in versions]),
        )
    except Fault:
        return
    one, other = ({"the log likelihood of a path": np.maximum(side, -1e6)} for side in both)
    sides.evidence.in_law(
        part, f"up to t = {times[-1]:.10g}", one, other, 100 * sides.precision, groups=len(versions)
    )


def _other_parameters(sides: Sides, times: np.ndarray) -> list[Interpreter]:
    """A nearby set, where particles may differ, and if the model allows it."""
    if not sides.varying:
        return []
    resolved, values = sides.resolved, sides.system.values()
    timing = resolved.inputs_of([*resolved.timing_formulas(), *formulas_in(resolved.start)])
    held = {symbol.name for symbol in timing} | set(sides.system.compiled.planner.threshold_inputs)
    scope = sides.interpreter.scope({ALIVE: np.ones(1)}, sides.clock.start)
    for parameter in resolved.parameters:
        if parameter.name not in held and not parameter.simplex:
            value = values[parameter.name]
            room = min(value - float(scope.of(parameter.low)), float(scope.of(parameter.high)) - value)
            values[parameter.name] -= 0.2 * min(room, abs(value) or 1)
    other = Interpreter(replace(sides.interpreter.setting, values=values), sides.system.dataset)
    try:
        list(other.simulate(SCOUTS, times))
    except Fault:
        return []
    return [other]
