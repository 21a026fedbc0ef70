"""How the rates of a continuous-time process depend on time itself, and the moments at which they jump."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy

from pompdsl.data.dataset import Dataset
from pompdsl.language import functions as f
from pompdsl.language.model import Constant, Covariate, Formula, Let, Parameter, ResolvedModel
from pompdsl.language.panels.units import Other, Pair
from pompdsl.language.values import Reader, Values

Readings = set[tuple[sympy.Symbol, sympy.Expr]]

_LOOKS_PER_STEP = 16
_MOST_LOOKS = 4_000_000  # for all the switches together
_HALVINGS = 52


def reader(dataset: Dataset, *, strict: bool = False) -> Reader:
    """Covariates at any times. If `strict`, one that does not `extend` is NaN beyond its table."""

    def read(covariate: Covariate, times: np.ndarray) -> np.ndarray:
        table = dataset.covariates[covariate.name]
        first, last = table.times[[0, -1]]
        slack = 1e-9 * max(abs(first), abs(last), last - first) if strict and not covariate.extend else np.inf
        return np.where(
            (times >= first - slack) & (times <= last + slack), table.at(times, covariate.stepwise), np.nan
        )

    return read


def readings(model: ResolvedModel, formulas: Iterable[Formula]) -> Readings:
    """Each covariate that the formulas read, with each delay that they read it at, 0 included."""
    found, seen = set(), set()
    pending = [formula.expr for formula in formulas] if model.covariates else []
    while pending:
        node = pending.pop()
        variable = model.variables.get(node)
        if isinstance(node, f.CovariateLag):
            found.add((node.args[0], node.args[1]))
        elif isinstance(variable, Covariate):
            found.add((node, sympy.S.Zero))
        elif node not in seen:
            seen.add(node)
            pending += [variable.value.expr] if isinstance(variable, Let) else node.args
    return found


class TimeDependence:
    """`thresholds` are differences, linear in t, whose sign a rate tests. `switches` are the other terms of
    time alone that jump, such as a school term. A rate `drifts` if it changes between thresholds and knots,
    and `pulses` if the time takes part in that, so that a long step could pass over a brief change.
    `weekdays` and `readings` of covariates change at moments that are known outright."""

    def __init__(self, model: ResolvedModel, *, continuous: bool) -> None:
        self._model = model
        self._linear_lets: dict[sympy.Expr, bool] = {}
        self._timed = {f.TIME, *(covariate.symbol for covariate in model.covariates)}
        self.thresholds: list[sympy.Expr] = []
        self.switches: list[sympy.Expr] = []
        self.weekdays: list[sympy.Expr] = []
        self.readings = readings(model, model.process_formulas() if continuous else ())
        self.drifts = self.pulses = False
        pending, seen = [formula.expr for formula in model.process_formulas()] if continuous else [], set()
        while pending:
            node = pending.pop()
            if node not in seen:
                seen.add(node)
                pending += self._visit(node)

    def _visit(self, node: sympy.Expr) -> list[sympy.Expr]:
        """Note what a node says, and give those below it that still need a look."""
        variable = self._model.variables.get(node)
        if not variable and node.has(Other, Pair):  # each pair of units may jump at its own time
            return [node.written_out()] if isinstance(node, f.Weekday) else list(node.args)
        if isinstance(node, f.Less | f.LessEqual) and self._is_linear(node.args[0] - node.args[1]):
            self.thresholds.append(node.args[0] - node.args[1])
            return []
        if isinstance(node, f.Weekday) and node.free_symbols == {f.TIME} and self._is_linear(node.args[0]):
            self.weekdays.append(node)
            return []
        if isinstance(node, f.Weekday):
            return [node.written_out()]
        self.pulses |= node == f.TIME or (isinstance(variable, Covariate) and not variable.stepwise)
        self.drifts |= self.pulses or node == f.STEP
        if isinstance(node, f.Less | f.LessEqual | f.Floor | f.Ceil | f.Round | f.Mod):
            used = self._model.inputs(node)
            # The ODE solver finds these by itself, for each parameter set.
            if (
                used & self._timed
                and self._are_fixed(used - self._timed)
                and self._model.process.kind == "gillespie"
            ):
                self.switches.append(
                    f.Floor(node.args[0] / node.args[1]) if isinstance(node, f.Mod) else node
                )
        return [variable.value.expr] if isinstance(variable, Let) else list(node.args)

    def _are_fixed(self, symbols: frozenset[sympy.Symbol]) -> bool:
        return all(isinstance(self._model.variables.get(s), Constant | Parameter | Let) for s in symbols)

    def _is_linear(self, expression: sympy.Expr) -> bool:
        variable = self._model.variables.get(expression)
        if isinstance(variable, Let):
            if expression not in self._linear_lets:
                self._linear_lets[expression] = self._is_linear(variable.value.expr)
            return self._linear_lets[expression]
        moving = [part for part in expression.args if not self._are_fixed(self._model.inputs(part))]
        if (expression.is_Add and moving) or (expression.is_Mul and len(moving) == 1):
            return all(self._is_linear(part) for part in moving)
        return bool(expression == f.TIME)

    def moments(self, values: Values, dataset: Dataset, start: float, end: float, step: float) -> np.ndarray:
        """Every knot of a covariate that the process uses, and every jump that can be found."""
        found = [dataset.covariates[name.name].times + values.of(delay) for name, delay in self.readings]
        for weekday in self.weekdays:
            first, last = (float(values.at_time(time).of(weekday.args[0])) for time in (start, end))
            if 0 < abs(last - first) < _MOST_LOOKS:
                midnights = np.arange(np.ceil(min(first, last)), max(first, last))
                found.append(start + (midnights - first) * (end - start) / (last - first))
        for difference in self.thresholds:
            at_zero, at_one = (values.at_time(time).of(difference) for time in (0.0, 1.0))
            with np.errstate(all="ignore"):
                found.append(np.array([at_zero / (at_zero - at_one)]))
        if self.switches:
            looks = min((end - start) / step * _LOOKS_PER_STEP, _MOST_LOOKS / len(self.switches))
            grid = np.linspace(start, end, int(looks) + 2)
            # A pulse between two looks shows up once the first pass has found where its period begins.
            for _ in range(2):
                edges = [self._edges(switch, grid, values, dataset) for switch in self.switches]
                grid = np.union1d(grid, np.concatenate(edges, axis=None))
            found += [after for _, after in edges]
        return np.concatenate([np.empty(0), *found])

    def _edges(self, switch: sympy.Expr, grid: np.ndarray, values: Values, dataset: Dataset) -> np.ndarray:
        """The times just before and just after each change, by bisection."""

        def level(times: np.ndarray) -> np.ndarray:
            return np.nan_to_num(values.at_time(times, read=reader(dataset)).of(switch))

        levels = level(grid)
        changes = np.flatnonzero(np.diff(levels))
        before, after = grid[changes], grid[changes + 1]
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            unchanged = level(middle) == levels[changes]
            before, after = np.where(unchanged, middle, before), np.where(unchanged, after, middle)
        return np.array([before, after])
