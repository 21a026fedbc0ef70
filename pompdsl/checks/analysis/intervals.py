"""Bounds that an expression provably keeps within, from the declared domains."""

from __future__ import annotations

import math

import numpy as np
import sympy

from pompdsl.checks.analysis.subject import Subject
from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.model import Constant, Count, Let, Noise, Parameter

Interval = tuple[float, float]  # with both ends
_ANY = (-math.inf, math.inf)
_INCREASING = (f.Exp, f.Expm1, f.Log, f.Log1p, f.Sqrt, f.Tanh, f.Expit, f.Logit, f.Floor, f.Ceil, f.Round)


class Intervals:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._lets: dict[sympy.Expr, Interval] = {}

    def of(self, node: sympy.Expr) -> Interval:
        self._subject.budget.spend()
        if node.is_Number:
            return float(node), float(node)
        if not node.is_Symbol:
            low, high = _combine(node, list(map(self.of, node.args)))
            return (float(low), float(high)) if low <= high else _ANY
        if not isinstance(let := self._subject.model.variables.get(node), Let):
            return self._declared(node)
        if node not in self._lets:
            self._lets[node] = self.of(let.value.expr)
        return self._lets[node]

    def _declared(self, symbol: sympy.Symbol) -> Interval:
        subject, variable = self._subject, self._subject.model.variables.get(symbol)
        if isinstance(variable, Constant):
            return subject.default(symbol), subject.default(symbol)
        if isinstance(variable, Parameter):
            return subject.default(variable.low), subject.default(variable.high)
        if isinstance(variable, Noise):
            return variable.draw.distribution.support.low, variable.draw.distribution.support.high
        if table := subject.dataset.covariates.get(symbol.name):
            return table.values.min(), table.values.max()
        if isinstance(variable, Count) or symbol.name in subject.compartments or symbol == f.STEP:
            return 0.0, math.inf
        return _ANY


def _combine(node: sympy.Expr, parts: list[Interval]) -> Interval:
    lows, highs = zip(*parts, strict=True)
    low, high = parts[0]
    if node.is_Add:
        return sum(lows), sum(highs)
    if node.is_Mul:
        for part in parts[1:]:
            corners = [a * b if a and b else 0.0 for a in (low, high) for b in part]
            low, high = min(corners), max(corners)
        return low, high
    if isinstance(node, f.Abs) or (node.is_Pow and node.exp.is_Integer and node.exp.is_even):
        low, high = max(low, -high, 0.0), max(-low, high)
        if not node.is_Pow:
            return low, high
    if node.is_Pow and low >= 0:
        powers = np.power([[abs(low)], [high]], parts[1])
        return powers.min(), powers.max()
    if isinstance(node, (*_INCREASING, f.Min, f.Max)):
        return node.compute(*map(np.float64, lows)), node.compute(*map(np.float64, highs))
    if isinstance(node, f.Choose):
        return min(lows[1:]), max(highs[1:])
    if isinstance(node, f.Pick | f.Spline):
        first = 2 if isinstance(node, f.Pick) else 3
        return min(lows[first:]), max(highs[first:])
    if isinstance(node, f.CovariateLag):
        return low, high
    if isinstance(node, f.CountLag | Delayed):
        return min(low, 0.0), max(high, 0.0)
    if isinstance(node, f.Weekday):
        return 1.0, 7.0
    if isinstance(node, f.Sin | f.Cos):
        return -1.0, 1.0
    return (0.0, 1.0) if isinstance(node, f.TESTS) else _ANY
