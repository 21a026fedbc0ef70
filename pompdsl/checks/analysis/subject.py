"""What every check is given: the model, its data, a budget, and facts that several checks need."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import sympy

from pompdsl.checks.analysis.budget import Budget
from pompdsl.data.dataset import Dataset
from pompdsl.data.timetable import Planner
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.functions import TIME
from pompdsl.language.model import (
    Arrow,
    Constant,
    Count,
    Covariate,
    Let,
    Move,
    Parameter,
    Reaction,
    ResolvedModel,
    State,
)
from pompdsl.language.values import Values


class Subject:
    def __init__(self, model: ResolvedModel, dataset: Dataset) -> None:
        self.model, self.dataset = model, dataset
        self.budget = Budget()
        self.defaults = Values(model)
        self.is_skeleton = model.process.kind == "ode"
        self.flows: tuple[Arrow | Move, ...] = (*model.arrows, *model.moves)
        self.compartments = {state.name: state for state in model.states if state.rule == "arrows"}
        self.shared_out = {name for joint in (*model.joints, *model.splits) for name in joint.members}
        self._leaves: dict[sympy.Expr, list[sympy.Symbol]] = {}

    def default(self, expression: sympy.Expr) -> float:
        """The value of an expression of constants and parameters."""
        return float(self.defaults.of(expression))

    def leaves(self, expression: sympy.Expr) -> list[sympy.Symbol]:
        """The symbols that an expression comes down to once its `let`s are opened, by name."""
        if expression not in self._leaves:
            used = self.model.inputs(expression)
            self.budget.spend(2 * len(used))
            opened = (s for s in used if not isinstance(self.model.variables.get(s), Let))
            self._leaves[expression] = sorted(opened, key=_name)
        self.budget.spend(1 + len(self._leaves[expression]) // 16)
        return self._leaves[expression]

    def is_constant(self, expression: sympy.Expr) -> bool:
        return all(isinstance(self.model.variables.get(s), Constant) for s in self.leaves(expression))

    def is_fixed(self, expression: sympy.Expr) -> bool:
        """True if it uses only constants and parameters."""
        return all(
            isinstance(self.model.variables.get(s), Constant | Parameter) for s in self.leaves(expression)
        )

    def covariate(self, covariate: Covariate, times: float | np.ndarray) -> np.ndarray:
        """Raises KeyError if it has no table."""
        return self.dataset.covariates[covariate.name].at(times, covariate.stepwise)

    def states_in(self, expression: sympy.Expr) -> list[sympy.Symbol]:
        """Counts are among them."""
        return [s for s in self.leaves(expression) if isinstance(self.model.variables.get(s), State | Count)]

    @cached_property
    def start_and_step(self) -> tuple[float, float] | None:
        """At the defaults. None without data, or when they are invalid."""
        if not len(self.dataset.times):
            return None
        try:
            return Planner(self.model).start_and_step(self.defaults, self.dataset.times, self.dataset.opening)
        except ModelError:
            return None

    @cached_property
    def _opening(self) -> Values:
        if self.start_and_step:
            start = self.start_and_step[0]
        else:
            start = self.default(self.model.start.expr) if self.model.start else 0.0
        return _InitialValues(self.model, {TIME.name: start}, self.covariate)

    def at_start(self, expression: sympy.Expr) -> float:
        """The value at the defaults and the initial states, or NaN if it is random or unknown."""
        try:
            return float(self._opening.of(expression))
        except KeyError:
            return math.nan


class _InitialValues(Values):
    def __missing__(self, symbol: sympy.Expr) -> float:
        state = self._model.variables.get(symbol)
        if not isinstance(state, State):
            return super().__missing__(symbol)
        initial = getattr(state.initial, "expr", None)
        self[symbol] = math.nan if initial is None else self.of(initial)
        return self[symbol]


def _name(symbol: sympy.Symbol) -> str:
    return symbol.name


def route(flow: Arrow | Move | Reaction) -> str:
    if isinstance(flow, Reaction):
        return flow.label
    return f"{flow.source or 'none'} -> {flow.target or 'none'}"


def shown(value: float) -> str:
    """A number for a message, with enough digits to tell it from a whole number."""
    for digits in range(6, 16):
        if not float(text := f"{value + 0.0:.{digits}g}").is_integer():
            break
    return text.replace("nan", "undefined")
