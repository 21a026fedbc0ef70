"""What `trace` and `verify` both need: times to run to, and an interpreter for a model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pompdsl.debugging.interpreter import Interpreter
from pompdsl.debugging.scope import Listener, Scope, Setting
from pompdsl.inference.times import checked_times
from pompdsl.model import Model, Params, checked_model

_DEFAULT_INTERVALS = 10
_STEPS_PER_INTERVAL = 5


def prepared(model: Model, params: Params, times: Iterable[float] | None) -> Model:
    """The model with these values, and with blank data where it has none or other times are asked for."""
    model = checked_model(model).with_params(params or {})
    if times is not None or not len(model._dataset.times):
        chosen = _default_times(model) if times is None else checked_times(model, times)
        blank = {name: np.full(len(chosen), np.nan) for name in model.observation_names}
        model = model._with_dataset(replace(model._dataset, times=chosen, observations=blank, rows=()))
    model._compiled.timetable(model._values())  # refuses what every other method would refuse
    return model


def interpreter_for(model: Model, rng: np.random.Generator, listener: Listener | None = None) -> Interpreter:
    data = model._dataset
    return Interpreter(Setting(model._resolved, model._values(), data.covariates, rng, listener), data.times)


def _default_times(model: Model) -> np.ndarray:
    resolved = model._resolved
    fixed = Scope(Setting(resolved, model._values(), {}, np.random.default_rng(0)))
    gaps = [fixed.number(count.window) for count in resolved.counts if count.window]
    step = fixed.number(resolved.process.step) if resolved.process.step else 1 / _STEPS_PER_INTERVAL
    if not resolved.process.step and "discrete" in (resolved.process.kind, resolved.process.declared):
        step = 1.0
    gap = max([_STEPS_PER_INTERVAL * step, *gaps])
    return (fixed.number(resolved.start) if resolved.start else 0) + gap * np.arange(
        1, _DEFAULT_INTERVALS + 1
    )
