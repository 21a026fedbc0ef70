"""When the interpreter steps: the start, events, count windows and jumps in the rates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import sympy

from pompdsl.debugging.scope import Scope, Setting, rounding_of
from pompdsl.language import functions
from pompdsl.language.model import Assignment, Constant, Covariate, Let, Move, Parameter

Event = Move | Assignment
_LOOKS_PER_STEP = 32
_MOST_LOOKS = 200_000


@dataclass(frozen=True)
class Stretch:
    """A time with no event inside it. At its start come `events`, and the windows of `opening`."""

    start: float
    end: float
    events: list[Event]
    opening: list[str]


class Clock:
    """`times` are the observations', and `opening` is where the first one's period begins, if that is known."""

    def __init__(self, setting: Setting, times: np.ndarray, opening: float | None) -> None:
        self._setting, self._model = setting, setting.model
        self._fixed, process = Scope(self._setting), setting.model.process
        gaps = np.diff(times)
        flows = bool(self._model.arrows or self._model.reactions) or any(
            state.rule == "derivative" for state in self._model.states
        )
        self.is_map = process.kind == "discrete" or (process.kind == "ode" and not flows)
        self._on_grid = self.is_map and "discrete" in (process.kind, process.declared)
        if process.step:
            self.step = self._fixed.number(process.step)
        else:
            self.step = 1.0 if self._on_grid else float(np.median(gaps)) / 10 if len(gaps) else math.nan
        if self._model.start:
            self.start = self._fixed.number(self._model.start)
        elif opening is not None:
            self.start = opening
        elif len(gaps):
            self.start = float(times[0] - np.quantile(gaps, 0.5, method="lower"))
        else:
            self.start = float(times[0]) - (self.step if self._on_grid else 1)
        if math.isnan(self.step):
            self.step = float(times[0] - self.start or 1) / 10
        formulas = list(self._model.process_formulas())
        inputs = self._model.inputs_of(formulas)
        variables = [self._model.variables.get(symbol) for symbol in inputs]
        expressions = [f.expr for f in formulas] + [v.value.expr for v in variables if isinstance(v, Let)]
        self._knots = {time for expression in expressions for time in self._knots_of(expression)}
        self.rates_vary = bool(self._knots) or bool({functions.TIME, functions.STEP} & inputs)
        operations = set().union(*(expression.atoms(functions.Operation) for expression in expressions))
        switches = (_switch_of(operation) for operation in operations if operation.jumps)
        self._switches = sorted({switch for switch in switches if self._follows_time_alone(switch)}, key=str)

    def stretches(self, start: float, end: float) -> list[Stretch]:
        """The pieces of the interval between two observations."""
        events: list[Event] = [*self._model.moves, *self._model.assignments]
        due = [(time, event) for event in events for time in self._times_of(event, start, end)]
        opens = {
            count.name: end - self._fixed.number(count.window) for count in self._model.counts if count.window
        }
        return [
            Stretch(
                left,
                right,
                [event for time, event in due if abs(time - left) <= rounding_of(left)],
                [name for name, time in opens.items() if abs(time - left) <= rounding_of(left)],
            )
            for left, right in _cut(start, end, [*(time for time, _ in due), *opens.values()])
        ]

    def steps(self, start: float, end: float) -> list[tuple[float, float]]:
        """The start and the length of each of the equal steps."""
        if self._on_grid:
            count, dt = round((end - start) / self.step), self.step
        else:
            count = math.ceil((end - start) / self.step / (1 + 1.49e-8))
            dt = (end - start) / max(count, 1)
        # The eighth step of 0.1 starts at 0.8, and not just before it.
        times = ((start * (count - k) + end * k) / count if k else start for k in range(count))
        noise = 1e-15 * max(abs(start), abs(end))
        return [(round(time, 6) if abs(round(time, 6) - time) <= noise else time, dt) for time in times]

    def smooth_pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        """Cut wherever a covariate or a test of the time makes a rate jump or bend."""
        cuts = [time for time in self._knots if start < time < end]
        looks = min(math.ceil((end - start) / self.step) * _LOOKS_PER_STEP, _MOST_LOOKS)
        grid = np.linspace(start, end, looks + 1)
        for switch in self._switches:
            sides = Scope(self._setting, grid, self.step, size=len(grid)).each(switch)
            changes = np.flatnonzero(sides[1:] != sides[:-1])
            before, after = grid[changes], grid[changes + 1]
            for _ in range(60 if len(changes) else 0):
                middle = (before + after) / 2
                same = Scope(self._setting, middle, self.step).of(switch) == sides[changes]
                before, after = np.where(same, middle, before), np.where(same, after, middle)
            cuts += after.tolist()
        return _cut(start, end, cuts)

    def _knots_of(self, node: sympy.Expr) -> list[float]:
        """The times at which the expression reads a row of a covariate's table."""
        if isinstance(node, functions.CovariateLag):
            delay = float(self._fixed.of(node.args[1]))
            return [time + delay for time in self._knots_of(node.args[0])]
        if node.is_Symbol and isinstance(self._model.variables.get(node), Covariate):
            return self._setting.covariates[node.name].times.tolist()
        return [time for argument in node.args for time in self._knots_of(argument)]

    def _follows_time_alone(self, expression: sympy.Expr) -> bool:
        inputs = self._model.inputs(expression) - {functions.STEP}
        variables = [self._model.variables[symbol] for symbol in inputs - {functions.TIME}]
        return all(isinstance(v, Constant | Parameter | Let | Covariate) for v in variables) and (
            functions.TIME in inputs or any(isinstance(v, Covariate) for v in variables)
        )

    def _times_of(self, event: Event, start: float, end: float) -> list[float]:
        timing = event.timing
        period = self._fixed.number(timing.period) if timing.period else 0.0
        first = self._fixed.number(timing.first) if timing.first else self.start + period
        turns = range(1)
        if period:
            turns = range(max(math.floor((start - first) / period), 0), math.ceil((end - first) / period) + 1)
        earliest = max(start, self.start)
        times = (first + turn * period for turn in turns)
        return [time for time in times if earliest - rounding_of(earliest) <= time < end - rounding_of(end)]


def _switch_of(operation: sympy.Expr) -> sympy.Expr:
    """An expression that is constant between the operation's jumps."""
    if isinstance(operation, functions.Weekday):
        return functions.Floor(operation.args[0])
    if isinstance(operation, functions.Pick):
        return (
            _switch_of(operation.args[0])
            if isinstance(operation.args[0], functions.Weekday)
            else functions.Round(operation.args[0])
        )
    if isinstance(operation, functions.Mod):
        return functions.Floor(operation.args[0] / operation.args[1])
    return functions.Not(operation.args[0]) if isinstance(operation, functions.Choose) else operation


def _cut(start: float, end: float, times: Iterable[float]) -> list[tuple[float, float]]:
    edges = [start]
    for time in sorted(times):
        if edges[-1] + rounding_of(time) < time < end - rounding_of(end):
            edges.append(float(time))
    return list(itertools.pairwise([*edges, end])) if end > start else []
