"""When things happen: the time from the start to the last observation, cut into stretches of equal steps.

A stretch ends at an observation, an event, the opening of a count's window, or, in continuous time, a
moment at which a rate is known to jump or bend.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from pompdsl.data.dataset import Dataset
from pompdsl.data.jumps import Readings, TimeDependence, readings
from pompdsl.language.diagnostics import WHOLE_MODEL, ModelError, Span, error
from pompdsl.language.model import (
    Assignment,
    Constant,
    Formula,
    Move,
    Parameter,
    ResolvedModel,
    Timing,
)
from pompdsl.language.values import Values

MOST_STEPS = 100_000_000
MOST_EVENTS = 1_000_000
_STEP_SLACK = 1 + 1.49e-8  # so that rounding in the times does not add a step
_GRID_TOLERANCE = 1e-6  # of a step


@dataclass(frozen=True, eq=False)
class Timetable:
    start: float
    step: float
    times: np.ndarray
    first_stretch: np.ndarray  # of each interval, and one past the last
    edges: np.ndarray  # stretch k runs from edges[k] to edges[k + 1]
    dt: np.ndarray
    steps: np.ndarray
    event_rows: np.ndarray  # the row of `active` that opens each stretch, or -1
    active: np.ndarray  # a column for each of the planner's triggers


def typical_interval(times: np.ndarray) -> float | None:
    """The median gap; with an even number of gaps the lower one, so that it lies on any grid that they do."""
    gaps = np.sort(np.diff(times))
    return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else None


def as_decimals(times: np.ndarray) -> np.ndarray:
    """3*0.1 as 0.3, so that a test of `t` against a written number does not hang on rounding."""
    decimals = np.round(times, 6)
    return np.where(np.abs(decimals - times) <= 1e-15 * np.abs(times).max(initial=0), decimals, times)


def trigger_of(cause: Timing | Formula) -> tuple[object, ...]:
    """Events with equal timings, and counts with equal windows, share a trigger."""
    if isinstance(cause, Formula):
        return (cause.expr,)
    return tuple(part and part.expr for part in (cause.first, cause.period))


class Planner:
    """What a model's structure says about its timetable. `plan` fills in the numbers."""

    def __init__(self, model: ResolvedModel) -> None:
        self.model = model
        rules = {state.rule for state in model.states}
        self.solves_ode = model.process.kind == "ode" and bool(
            model.arrows or model.reactions or "derivative" in rules
        )
        self.is_continuous = self.solves_ode or model.process.kind == "gillespie"
        self.is_gridded = model.process.kind == "discrete" or (
            model.process.declared == "discrete" and model.process.kind == "ode" and not self.solves_ode
        )
        self.time_dependence = TimeDependence(model, continuous=self.is_continuous)
        self._moves = bool(
            model.arrows or model.reactions or model.rejections or rules & {"next", "derivative"}
        )
        causes: list[Timing | Formula] = [move.timing for move in model.moves]
        causes += [assignment.timing for assignment in model.assignments]
        causes += [count.window for count in model.counts if count.window]
        self.triggers = {trigger_of(cause): cause for cause in causes}

    @cached_property
    def lanes_start_apart(self) -> bool:
        """True if particles with different start times can share a timetable."""
        model = self.model
        initial = model.inputs_of(model.initial_formulas())
        return (
            self.solves_ode
            and not any(covariate.symbol in initial for covariate in model.covariates)
            and not any(isinstance(cause, Timing) and not cause.first for cause in self.triggers.values())
        )

    @cached_property
    def timing_inputs(self) -> tuple[str, ...]:
        """The constants and parameters that place the events, the windows and the steps."""
        step = self.model.process.step
        return self._settable(
            self.model.inputs_of([*self.model.timing_formulas(), *([step] if step else [])])
        )

    @cached_property
    def start_inputs(self) -> tuple[str, ...]:
        return self._settable(self.model.inputs(self.model.start.expr)) if self.model.start else ()

    @cached_property
    def threshold_inputs(self) -> tuple[str, ...]:
        jumps = self.time_dependence
        placing = [*jumps.thresholds, *jumps.switches, *(delay for _, delay in jumps.readings)]
        return self._settable(frozenset().union(*map(self.model.inputs, placing)))

    @cached_property
    def lag_constants(self) -> tuple[str, ...]:
        """They decide how far back a covariate's table must reach."""
        used = frozenset().union(*(self.model.inputs(lag.args[1]) for lag in self.model.covariate_lags))
        return tuple(sorted(s.name for s in used if isinstance(self.model.variables.get(s), Constant)))

    @cached_property
    def _readings(self) -> list[Readings]:
        """A lag that uses parameters is left for the running code to check."""
        model, parameters = self.model, {parameter.symbol for parameter in self.model.parameters}
        return [
            {
                (name, delay)
                for name, delay in readings(model, formulas)
                if not model.inputs(delay) & parameters
            }
            for formulas in (model.initial_formulas(), model.process_formulas(), model.observation_formulas())
        ]

    def _settable(self, symbols: frozenset[sympy.Symbol]) -> tuple[str, ...]:
        variables = self.model.variables
        return tuple(sorted(s.name for s in symbols if isinstance(variables.get(s), Constant | Parameter)))

    def _fail(self, code: str, span: Span, message: str, hint: str) -> ModelError:
        return ModelError(self.model.source, [error(code, span, message, hint)])

    def _number(self, formula: Formula, values: Values, what: str, *, positive: bool = False) -> float:
        value = float(values.of(formula.expr))
        if not math.isfinite(value) or (positive and value <= 0):
            wanted = "a finite number above 0" if positive else "a finite number"
            raise self._fail("invalid-timing", formula.span, f"{what} is {value:g}", f"It must be {wanted}.")
        return value

    def start_and_step(
        self, values: Values, times: np.ndarray, opening: float | None = None
    ) -> tuple[float, float]:
        """`opening` is the data's: where the period of the first time begins, if that is known."""
        model, interval = self.model, typical_interval(times)
        step = (
            self._number(model.process.step, values, "the step", positive=True)
            if model.process.step
            else None
        )
        if self.is_gridded:
            step = step or 1.0
        if model.start:
            start = self._number(model.start, values, "the start time")
        elif opening is not None:
            start = opening
        else:
            start = float(times[0]) - (interval or (step if step and self.is_gridded else 1.0))
            start = float(as_decimals(np.array([start, times[-1]]))[0])
        if step is None:
            step = (float(np.median(np.diff(times))) if interval else max(times[0] - start, 0.0) or 1.0) / 10
        return start, step

    def plan(
        self,
        values: Values,
        dataset: Dataset,
        times: np.ndarray | None = None,
        start: float | None = None,
        *,
        observes: bool = True,
    ) -> Timetable:
        """For the data's times, or for others. The data still decide the default start and step."""
        only_observes = observes and start is not None and times is not None and times[-1] == start
        times = dataset.times if times is None else times
        first_start, step = self.start_and_step(
            values, dataset.times if len(dataset.times) else times, dataset.opening
        )
        start = first_start if start is None else start
        if start > times[0]:
            raise self._fail(
                "start-after-data",
                self.model.start.span if self.model.start else WHOLE_MODEL,
                f"the process starts at {start:g}, after the first time asked for, {times[0]:g}",
                f"Write a `start` of {times[0]:g} or earlier, or leave out the earlier times.",
            )
        initial, process, observed = self._readings
        early = set() if only_observes else initial | process
        late = (set() if only_observes else process) | (observed if observes else set())
        self._check_covariates(values, dataset, early, late, start, float(times[-1]))
        anchors = np.unique(np.append(times, start))
        tolerance = max(1e-9 * step, 1e-14 * float(np.abs(anchors).max()))
        moments = [
            self._moments(cause, values, first_start, start, times) for cause in self.triggers.values()
        ]
        jumps = (
            [self.time_dependence.moments(values, dataset, start, times[-1], step)]
            if self.is_continuous
            else []
        )
        edges = _merge(anchors, np.concatenate([np.empty(0), *moments, *jumps]), tolerance)
        opened = [_places(edges, moment, tolerance) for moment in moments]
        eventful = np.unique(np.concatenate([np.empty(0, np.int64), *opened]))
        if len(eventful) * len(opened) > MOST_STEPS:
            message = f"{len(opened):,} different timings of events fall on {len(eventful):,} moments"
            raise self._fail(
                "too-many-steps", WHOLE_MODEL, message, "Put what changes with time in a covariate."
            )
        active = np.zeros((len(eventful), len(opened)))
        for column, places in enumerate(opened):
            active[np.searchsorted(eventful, places), column] = 1.0
        self._check_clashes(active, edges[eventful])
        event_rows = np.full(len(edges) - 1, -1)
        event_rows[eventful] = np.arange(len(eventful))
        steps, dt = self._steps(edges, step)
        first_stretch = np.append(0, np.searchsorted(edges, times))
        return Timetable(start, step, times, first_stretch, edges, dt, steps, event_rows, active)

    def cut(self, table: Timetable, moments: np.ndarray) -> Timetable:
        """The same, with a stretch ending at each of the moments, which include its own edges."""
        anchors = np.unique(np.append(table.times, table.start))
        tolerance = max(1e-9 * table.step, 1e-14 * float(np.abs(anchors).max()))
        edges = _merge(anchors, moments, tolerance)
        event_rows = np.full(len(edges) - 1, -1)
        event_rows[_places(edges, table.edges[:-1], tolerance)] = table.event_rows
        steps, dt = self._steps(edges, table.step)
        first_stretch = np.append(0, np.searchsorted(edges, table.times))
        return Timetable(
            table.start, table.step, table.times, first_stretch, edges, dt, steps, event_rows, table.active
        )

    def _steps(self, edges: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        lengths, span = np.diff(edges), self.model.process.span
        if not self._moves or self.solves_ode:
            steps, dt = np.full(len(lengths), float(self._moves)), np.full(len(lengths), step)
        elif self.is_gridded:
            positions = (edges - edges[0]) / step
            off_grid = edges[np.abs(positions - np.rint(positions)) > _GRID_TOLERANCE]
            if len(off_grid):
                message = (
                    f"time {off_grid[0]:g} is not a whole number of steps of {step:g} "
                    f"after the start, {edges[0]:g}"
                )
                hint = "Choose a `step` and a `start` that meet every observation and event, or use `process euler`."
                raise self._fail("off-grid", span, message, hint)
            steps, dt = np.diff(np.rint(positions)), np.full(len(lengths), step)
        elif self.is_continuous and not self.time_dependence.drifts:
            steps, dt = np.ones(len(lengths)), lengths
        else:
            steps = np.ceil(lengths / step / _STEP_SLACK)
            dt = lengths / steps
        needed = lengths.sum() / step if self.solves_ode and self.time_dependence.pulses else steps.sum()
        if needed > MOST_STEPS:
            message = f"a step of {step:g} takes {needed:.3g} steps to get from {edges[0]:g} to {edges[-1]:g}"
            hint = f"The limit is {MOST_STEPS:,}. Check that the step, the start and the data share a unit of time."
            raise self._fail("too-many-steps", span, message, hint)
        return steps.astype(np.int64), dt

    def _moments(
        self, cause: Timing | Formula, values: Values, first_start: float, start: float, times: np.ndarray
    ) -> np.ndarray:
        if isinstance(cause, Formula):
            window = self._number(cause, values, "the count's window", positive=True)
            gaps = np.diff(times)
            if len(gaps) and window > gaps.min() * _STEP_SLACK:
                at = int(gaps.argmin())
                pair = f"{times[at]:g} and {times[at + 1]:g}"
                message = f"windows of {window:g} overlap: there are observations at {pair}"
                raise self._fail(
                    "overlapping-windows", cause.span, message, f"Use a window of at most {gaps.min():g}."
                )
            return as_decimals(times - window)
        first = self._number(cause.first, values, "the event's time") if cause.first else None
        if cause.period is None:
            return np.array([first])
        period = self._number(cause.period, values, "the period", positive=True)
        first = first_start + period if first is None else first
        low, high = max(0.0, (start - first) / period - 1), (float(times[-1]) - first) / period + 1
        if high - low > MOST_EVENTS:
            message = f"an event every {period:g} happens {high - low:.3g} times"
            raise self._fail("too-many-steps", cause.period.span, message, f"The limit is {MOST_EVENTS:,}.")
        return as_decimals(first + period * np.arange(np.floor(low), max(high, 0.0)))

    def _check_covariates(
        self, values: Values, dataset: Dataset, early: Readings, late: Readings, start: float, end: float
    ) -> None:
        """`early` are read from the start on, and `late` up to the end."""
        model, problems = self.model, []
        for covariate in model.covariates:
            table = dataset.covariates.get(covariate.name)
            if table is None:
                message = f"`{covariate.name}` is a column of the data, and there are no data"
                hint = "Pass a table, or give the covariate a file of its own with `from`."
                raise self._fail("covariate-range", covariate.span, message, hint)
            needed = [
                (
                    start if read in early else max(start, min([*dataset.times[:1], end])),
                    end if read in late else start,
                )
                - values.of(read[1]) * np.ones(2)
                for read in early | late
                if read[0] == covariate.symbol
            ]
            if covariate.extend or not needed:
                continue
            low, high = np.min(needed), np.max(needed)
            slack = 1e-9 * max(abs(low), abs(high), high - low)
            if table.times[0] > low + slack or table.times[-1] < high - slack:
                message = (
                    f"`{covariate.name}` is known from {table.times[0]:.10g} to {table.times[-1]:.10g}, "
                    f"but the model needs it from {low:.10g} to {high:.10g}"
                )
                hint = "Lengthen the table, or end the statement with `extend` to hold its first and last values."
                problems.append(error("covariate-range", covariate.span, message, hint))
        if problems:
            raise ModelError(model.source, problems)

    def _check_clashes(self, active: np.ndarray, moments: np.ndarray) -> None:
        """Statements have no order, so nothing else may change a state at the moment that it is assigned."""
        columns = {trigger: column for column, trigger in enumerate(self.triggers)}
        changes: dict[str | None, list[Move | Assignment]] = {}
        for move in self.model.moves:
            for end in (move.source, move.target):
                changes.setdefault(end, []).append(move)
        for assignment in self.model.assignments:
            changes.setdefault(assignment.state, []).append(assignment)
        for state in dict.fromkeys(assignment.state for assignment in self.model.assignments):
            events = changes[state]
            due = active[:, [columns[trigger_of(event.timing)] for event in events]] > 0
            assigns = np.array([isinstance(event, Assignment) for event in events])
            clashes = np.flatnonzero((due.sum(axis=1) > 1) & due[:, assigns].any(axis=1))
            if len(clashes):
                *others, last = (events[k].span for k in np.flatnonzero(due[clashes[0]]))
                message = (
                    f"two events change `{state}` at time {moments[clashes[0]]:g}, and one of them sets it"
                )
                hint = "Join them into one event, or give them different times."
                raise ModelError(self.model.source, [error("event-clash", last, message, hint, others[:3])])


def _merge(anchors: np.ndarray, cuts: np.ndarray, tolerance: float) -> np.ndarray:
    """The anchors, and the cuts between them that are not an anchor or an earlier cut but for rounding."""
    cuts = np.sort(cuts[(cuts > anchors[0]) & (cuts < anchors[-1])])
    after = np.searchsorted(anchors, cuts)
    cuts = cuts[np.minimum(anchors[after] - cuts, cuts - anchors[after - 1]) > tolerance]
    return np.union1d(anchors, cuts[np.diff(cuts, prepend=-np.inf) > tolerance])


def _places(edges: np.ndarray, moments: np.ndarray, tolerance: float) -> np.ndarray:
    """The stretches that these moments open."""
    places = np.searchsorted(edges, moments[moments >= edges[0] - tolerance] - tolerance)
    return places[places < len(edges) - 1]
