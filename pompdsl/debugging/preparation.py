"""What `trace` and `verify` both need: times to run to, and an interpreter for a model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.debugging.interpreter import Interpreter
from pompdsl.debugging.scope import Listener, Scope, Setting
from pompdsl.inference.core.times import checked_times
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System

Subject = TypeVar("Subject", System, Panel)
_DEFAULT_INTERVALS = 10
_STEPS_PER_INTERVAL = 5


def prepared(subject: Subject, params: Params, times: Iterable[float] | None) -> Subject:
    """The model with these values, and with blank data where it has none or other times are asked for."""
    subject = subject.with_params(params or {})
    chosen = None if times is None else checked_times(subject, times)
    if isinstance(subject, System):
        subject = (
            subject if (data := _data_at(subject, chosen)) is subject.dataset else subject.with_dataset(data)
        )
        subject.compiled.timetable(subject.values())  # refuses what every other method would refuse
        return subject
    if chosen is None and len(subject.times):
        return subject
    return subject.with_datasets({label: _data_at(subject.unit(label), chosen) for label in subject.labels})


def _data_at(system: System, times: np.ndarray | None) -> Dataset:
    data = system.dataset
    if times is None and len(data.times):
        return data
    chosen = _default_times(system) if times is None else times
    blank = {name: np.full(len(chosen), np.nan) for name in system.observation_names}
    blank |= {
        c.since_last: _stand_in(system, c.since_last, chosen) for c in system.resolved.counts if c.since_last
    }
    lacking = {name: np.isin(chosen, data.times[rows]) for name, rows in data.unobservable.items()}
    return replace(data, times=chosen, observations=blank, censored={}, unobservable=lacking, rows=())


def interpreter_for(
    system: System, rng: np.random.Generator, listener: Listener | None = None
) -> Interpreter:
    data = system.dataset
    return Interpreter(Setting(system.resolved, system.values(), data.covariates, rng, listener), data)


def _stand_in(system: System, name: str, times: np.ndarray) -> np.ndarray:
    """A column for `since last`: with a possible value at every time but those at which the data lack one."""
    data, draw = system.dataset, next(o.draw for o in system.resolved.observations if o.name == name)
    gaps = data.times[np.isnan(data.observations.get(name, data.times))]
    missing = np.isin(times, gaps)
    if name in data.observations:
        missing = np.where(times > data.last_observed, ~data.due_later(name, times), missing)
    return np.where(missing, np.nan, 0.0 if draw.distribution.support.whole else 0.5)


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
