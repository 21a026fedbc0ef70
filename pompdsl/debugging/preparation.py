"""What `trace` and `verify` both need: times to run to, and an interpreter for a model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pompdsl.debugging.interpreter import Interpreter
from pompdsl.debugging.scope import Listener, Scope, Setting
from pompdsl.inference.core.times import checked_times
from pompdsl.model.model import Model, system_of
from pompdsl.model.system import Params, System

_DEFAULT_INTERVALS = 10
_STEPS_PER_INTERVAL = 5


def prepared(model: Model, params: Params, times: Iterable[float] | None) -> System:
    """The model with these values, and with blank data where it has none or other times are asked for."""
    system = system_of(model).with_params(params or {})
    if times is not None or not len(system.dataset.times):
        chosen = _default_times(system) if times is None else checked_times(system, times)
        blank = {name: np.full(len(chosen), np.nan) for name in system.observation_names}
        blank |= {
            c.since_last: _stand_in(system, c.since_last, chosen)
            for c in system.resolved.counts
            if c.since_last
        }
        data = system.dataset
        lacking = {name: np.isin(chosen, data.times[rows]) for name, rows in data.unobservable.items()}
        system = system.with_dataset(
            replace(data, times=chosen, observations=blank, censored={}, unobservable=lacking, rows=())
        )
    system.compiled.timetable(system.values())  # refuses what every other method would refuse
    return system


def interpreter_for(
    system: System, rng: np.random.Generator, listener: Listener | None = None
) -> Interpreter:
    data = system.dataset
    return Interpreter(Setting(system.resolved, system.values(), data.covariates, rng, listener), data)


def _stand_in(system: System, name: str, times: np.ndarray) -> np.ndarray:
    """A column for `since last`: with a possible value at every time but those at which the data lack one."""
    data, draw = system.dataset, next(o.draw for o in system.resolved.observations if o.name == name)
    gaps = data.times[np.isnan(data.observations.get(name, data.times))]
    return np.where(np.isin(times, gaps), np.nan, 0.0 if draw.distribution.support.whole else 0.5)


def _default_times(system: System) -> np.ndarray:
    resolved = system.resolved
    fixed = Scope(Setting(resolved, system.values(), {}, np.random.default_rng(0)))
    gaps = [fixed.number(count.window) for count in resolved.counts if count.window]
    step = fixed.number(resolved.process.step) if resolved.process.step else 1 / _STEPS_PER_INTERVAL
    if not resolved.process.step and "discrete" in (resolved.process.kind, resolved.process.declared):
        step = 1.0
    gap = max([_STEPS_PER_INTERVAL * step, *gaps])
    return (fixed.number(resolved.start) if resolved.start else 0) + gap * np.arange(
        1, _DEFAULT_INTERVALS + 1
    )
