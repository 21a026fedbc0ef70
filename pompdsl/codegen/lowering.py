"""The language's larger operations in terms of hidden states and of what the toolkit offers."""

from __future__ import annotations

import sympy

from pompdsl.codegen.storage import lag_symbol, previous_symbol
from pompdsl.language import functions as f


class SplineWeight(sympy.Function):
    """SplineWeight(phase, peak, count): one basis function of a periodic spline."""


class OrElse(sympy.Function):
    """OrElse(value, default): the default stands in for NaN."""


def _spline(phase: sympy.Expr, coefficients: list[sympy.Expr], count: int) -> sympy.Expr:
    return sympy.Add(*(c * SplineWeight(phase, peak, count) for peak, c in enumerate(coefficients)))


def lowered(node: sympy.Expr) -> sympy.Expr:
    if isinstance(node, f.Lag):
        return lag_symbol(node.args[0], int(node.args[1]))
    if isinstance(node, f.Previous):
        return OrElse(previous_symbol(node.args[0]), node.args[1])
    if isinstance(node, f.PeriodicSpline):
        x, period, *coefficients = node.args
        return _spline(x / period, coefficients, len(coefficients))
    if isinstance(node, f.Spline):
        # Part of a periodic one, whose period is too long for its ends to meet.
        x, a, b, *coefficients = node.args
        count, within = len(coefficients) + 2, f.Min(f.Max((x - a) / (b - a), 0), 1)
        return _spline((within * (len(coefficients) - 3) + 1) / count, coefficients, count)
    return node.written_out() if isinstance(node, f.Weekday) else node
