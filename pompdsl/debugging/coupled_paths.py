"""Coupled units as the compiled code runs them, against the interpreter with every unit written out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pompdsl.debugging.evidence import Evidence
from pompdsl.debugging.scope import ALIVE, take
from pompdsl.debugging.sides import Sides, with_rejections
from pompdsl.debugging.whole_paths import PATH_TIMES
from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.coupled import CoupledRun
from pompdsl.inference.core.likelihood import log_mean_exp
from pompdsl.inference.filtering.block_filter import paths_by_name
from pompdsl.language.panels.units import with_unit
from pompdsl.model.panel import Panel

_FILTERS = 100  # small ones, whose first likelihoods are compared


def compare_coupled(whole: Panel, particles: int, rng: np.random.Generator, evidence: Evidence) -> None:
    panel = _opening(whole)
    sides = Sides(panel.joined(), particles, rng, evidence, varying=False)
    _simulations(panel, sides)
    if not all(np.isnan(each[:, 0]).all() for each in panel.observations.values()):
        _first_likelihoods(panel, sides)


def _opening(panel: Panel) -> Panel:
    """With only the first few observations."""

    def cut(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: values[:PATH_TIMES] for name, values in columns.items()}

    return panel.with_datasets(
        {
            label: replace(
                each,
                times=each.times[:PATH_TIMES],
                observations=cut(each.observations),
                censored=cut(each.censored),
                unobservable=cut(each.unobservable),
            )
            for label, each in panel.datasets.items()
        }
    )


def _simulations(panel: Panel, sides: Sides) -> None:
    run, part = CoupledRun(panel, panel.values(), needs=("rmeasure",)), "simulations"
    compiled, interpreted = sides.both(
        part,
        lambda: paths_by_name(BlockSwarm(run, sides.particles, sides.seed()))[0],
        lambda: list(sides.interpreter.simulate(sides.particles, sides.times)),
    )
    for k, (time, (rows, observed)) in enumerate(zip(sides.times, interpreted, strict=True)):
        found = {
            with_unit(name, label): paths[place, :, k]
            for name, paths in compiled.items()
            for place, label in enumerate(panel.labels)
        }
        known = sides.named(rows) | observed
        expected = with_rejections({name: known[name] for name in found})
        sides.evidence.in_law(
            part, f"at t = {time:.10g}", with_rejections(found), expected, 10 * sides.precision
        )


def _first_likelihoods(panel: Panel, sides: Sides) -> None:
    """Before any resampling, a unit's likelihood is the mean of independent weights."""
    run, size = CoupledRun(panel, panel.values()), sides.particles // _FILTERS
    interpreter, time = sides.interpreter, float(sides.times[0])

    def filtered() -> np.ndarray:
        swarm = BlockSwarm(run, size, sides.seed())
        swarm.step()
        return swarm.log_likelihood[:, 0]

    def weighed() -> np.ndarray:
        rows = interpreter.advance(interpreter.initial(size * _FILTERS), interpreter.clock.start, time)
        living = rows[ALIVE] == 1
        weights = np.tile(np.where(living, 0, -np.inf), (len(panel.labels), 1))
        places = {
            with_unit(name, label): place
            for name in panel.observation_names
            for place, label in enumerate(panel.labels)
        }
        densities = interpreter.log_densities(interpreter.record(0), take(rows, living), time)
        for (names, _), density in densities.items():
            weights[next(k for name, k in places.items() if names.startswith(name)), living] += density
        return log_mean_exp(weights.reshape(len(panel.labels), _FILTERS, size), axis=2)

    both = sides.both("densities", lambda: np.transpose([filtered() for _ in range(_FILTERS)]), weighed)
    one, other = (
        {
            f"the log likelihood of {label}": np.maximum(row, -1e6)
            for label, row in zip(panel.labels, side, strict=True)
        }
        for side in both
    )
    sides.evidence.in_law("densities", f"at t = {time:.10g}", one, other, 100 * sides.precision)
