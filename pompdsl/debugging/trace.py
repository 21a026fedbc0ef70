"""One particle, step by step, as the interpreter runs it."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pompdsl.arguments import finite_number, whole_number
from pompdsl.debugging.interpreter import Interpreter, Record
from pompdsl.debugging.preparation import interpreter_for, prepared
from pompdsl.debugging.scope import ALIVE, Fault, Scope, rounding_of
from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.inference.core.result import Result
from pompdsl.language.diagnostics import Diagnostic, Span, printable
from pompdsl.model.model import Model, behind, model_of, panel_of, system_of
from pompdsl.model.system import Params
from pompdsl.plots import diagnosis as plots_diagnosis
from pompdsl.runs.seeds import choose_seed, generator

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_DEFAULT_STEPS = 20
_STEPS_BEFORE_A_FAULT = 3
_WIDTH = 110
_HEADINGS = {"start": "Start", "event": "Event", "observe": "Observation"}


class Entry(NamedTuple):
    """`step` is the number of the latest step, which is 0 at the start."""

    step: int
    time: float
    kind: str
    name: str
    value: float
    line: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trace(Result):
    """`fault` explains the impossible value at which the particle stopped, if it met one."""

    unit: str | None = None
    params: dict[str, float]
    fault: Diagnostic | None
    _entries: tuple[Entry, ...]
    _ending: str

    def to_frame(self) -> pd.DataFrame:
        """One row for each value, in the order in which they were worked out."""
        import pandas as pd

        frame = pd.DataFrame(self._valued(), columns=list(Entry._fields))
        return frame.assign(**dict(self._axis.columns(frame.time.to_numpy())))

    def plot(self) -> Figure:
        states = [entry for entry in self._entries if entry.kind == "state"]
        series = {
            name: np.reshape([(entry.time, entry.value) for entry in states if entry.name == name], (-1, 2))
            for name in self.model.state_names
            if any(entry.name == name for entry in states) or not self.unit
        }
        return plots_diagnosis.particle(f"{self.model.name}: one particle", self._axis, series)

    def to_inference_data(self) -> InferenceData:
        entries = self._valued()
        table = {
            f"entry_{key}": (["entry"], np.array([entry[k] for entry in entries]))
            for k, key in enumerate(Entry._fields)
        }
        return self._to_arviz({"constant_data": table}, method="trace", params=self.params)

    def _valued(self) -> list[Entry]:
        return [entry for entry in self._entries if entry.name]

    def _describe(self) -> str:
        lines = [f"One particle of {self.model.name} (seed {self.seed})"]
        lines += [printable(f"In the unit {self.unit}; --unit chooses another (unit= in Python).")] * bool(
            self.unit
        )
        order = {name: place for place, name in enumerate(self.model.state_names)}
        axis = self._axis
        for kind, group in itertools.groupby(self._entries, lambda entry: entry.kind):
            entries = list(group)
            if kind == "state":
                lines += _state_lines(entries, order)
                continue
            for entry in entries:
                if kind == "step" or kind in _HEADINGS:
                    length = f", dt = {entry.value:.6g}" if entry.name else ""
                    time = axis.text(entry.time) if axis.calendar else f"t = {entry.time:.10g}"
                    heading = _HEADINGS.get(kind, f"Step {entry.step}")
                    lines += ["", f"{heading} at {time}{length}"]
                else:
                    sign = ":" if "->" in entry.name else " ="
                    text = f"  {kind:<12}{printable(entry.name)}{sign} {entry.value:.10g}"
                    lines.append(f"{text:<68}  line {entry.line}")
        ending = self.fault.render(self._system.resolved.source) if self.fault else self._ending
        return "\n".join([*lines, "", ending])

    def _fields(self) -> dict[str, Any]:
        return {
            "entries": [entry._asdict() for entry in self._valued()],
            "fault": self.fault.to_dict() if self.fault else None,
            "params": self.params,
        } | ({"unit": self.unit} if self.unit else {})


def _state_lines(entries: list[Entry], order: dict[str, int]) -> list[str]:
    entries = sorted(entries, key=lambda entry: order[entry.name])
    # No-break spaces keep each name beside its value.
    text = ", ".join(f"{printable(e.name)} = {e.value:.10g}".replace(" ", "\xa0") for e in entries)
    lines = textwrap.wrap(text, _WIDTH, initial_indent=f"  {'state':<12}", subsequent_indent=" " * 14)
    return [line.replace("\xa0", " ") for line in lines]


class _Enough(Exception):
    pass


@dataclass
class _Recorder:
    """Keeps what happens from `since` on, and until then only the last few steps, in case of a fault."""

    since: float
    until: float
    most: float
    steps: int = 0
    shown: int = 0
    entries: list[Entry] = field(default_factory=list)
    skipped: list[list[Entry]] = field(default_factory=lambda: [[]])

    def __call__(self, scope: Scope, kind: str, name: str, value: np.ndarray | float, span: Span) -> None:
        time = float(scope.time if scope.clocks is None else scope.clocks[0])
        if kind == "step" or kind in _HEADINGS:
            slack = rounding_of(time)
            past = time > self.until + slack if kind in ("start", "observe") else time >= self.until - slack
            if past or (kind in ("step", "event") and self.shown >= self.most):
                raise _Enough
            if time >= self.since - slack:
                self.skipped = []
            elif self.skipped:
                self.skipped = [*self.skipped[-_STEPS_BEFORE_A_FAULT:], []]
            self.steps += kind == "step"
            self.shown += kind == "step" and not self.skipped
        entry = Entry(self.steps, time, kind, name, float(np.ravel(value)[0]), span.line)
        (self.skipped[-1] if self.skipped else self.entries).append(entry)


def _follow(interpreter: Interpreter, *, with_data: bool) -> str:
    """Run to the last observation, and say how it ended."""
    data, resolved, now = interpreter.data, interpreter.model, interpreter.clock.start
    interpreter.scope({ALIVE: np.ones(1)}, now).tell("start", "", np.nan, resolved.process.span)
    rows = interpreter.initial(1)
    for place, time in enumerate(data.times.tolist()):
        rows, now = interpreter.advance(rows, now, time), time
        if np.isnan(rows[ALIVE][0]):
            return "The particle met `reject`, so its weight is zero."
        scope = interpreter.scope(rows, time)
        scope.tell("observe", "", np.nan, resolved.process.span)
        simulated = interpreter.observe(rows, time)
        record = interpreter.record(place) if with_data else Record({})
        for observation in (one for one in resolved.observations if one.name in record.values):
            name, censored = observation.name, observation.name in record.largest
            scope.tell("at least" if censored else "data", name, record.values[name], observation.span)
            if censored:
                scope.tell("at most", name, record.largest[name], observation.span)
        for (names, span), density in interpreter.log_densities(record, rows, time).items():
            scope.tell("log density", names, density, span)
        rows = interpreter.remember(rows, simulated)
    return "That was the last observation."


def _concerns(name: str, label: str) -> bool:
    """In a joined model, whether a value is this unit's or belongs to none."""
    return "[" not in name or f"[{label}]" in name or f"[{label}," in name


def trace(
    model: Model,
    steps: int | None = None,
    *,
    since: float | None = None,
    until: float | None = None,
    times: Iterable[float] | None = None,
    unit: str | int | None = None,
    params: Params = None,
    seed: int | None = None,
) -> Trace:
    """Simulate one particle, and keep each `let`, rate, draw and state from the time `since` on.

    It stops after `steps` of them, or at the time `until`; with neither, after 20 steps. At a fault it stops
    and keeps the explanation in `fault`. Of a model with units it shows `unit`, or the first; coupled units all run.
    """
    seed, panel, label = choose_seed(seed), panel_of(model), None
    has_data = times is None and len(behind(model).compiled.dataset.times) > 0
    if panel:
        label = panel.labels[0 if unit is None else panel.settings.rank(unit)]
        panel = prepared(panel, params, times)
        system = prepared(panel.joined() if panel.is_coupled else panel.unit(label), None, None)
    else:
        system = prepared(system_of(model if unit is None else model.unit(unit)), params, times)
    first = -math.inf if since is None else finite_number(since, "since")
    last = math.inf if until is None else finite_number(until, "until")
    default = _DEFAULT_STEPS if until is None else math.inf
    recorder = _Recorder(first, last, default if steps is None else whole_number(steps, "steps", 0))
    interpreter = interpreter_for(system, generator(seed, "trace"), recorder)
    start, end = interpreter.clock.start, system.dataset.times[-1]
    if max(first, start) > min(last, end):
        raise UsageError(
            f"since and until leave no time to trace: the model runs from {start:.10g} to {end:.10g}."
        )
    fault, ending = None, "Stopped here. To see more, use --steps or --until (steps= or until= in Python)."
    try:
        with suppress(_Enough):
            ending = _follow(interpreter, with_data=has_data)
    except Fault as problem:
        fault = problem.diagnostics[0]
        if panel and label and not panel.is_coupled:
            fault = replace(fault, message=printable(panel.units.naming(label, fault.message)))
    entries = recorder.entries or [entry for step in recorder.skipped for entry in step]
    if panel and label and panel.is_coupled:
        entries = [each for each in entries if _concerns(each.name, label)]
    return Trace(
        unit=label,
        model=model_of(system),
        seed=seed,
        params=system.params,
        fault=fault,
        _entries=tuple(entries),
        _ending=ending,
    )
