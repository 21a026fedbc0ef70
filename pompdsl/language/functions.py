"""The language's operations as sympy functions.

Expressions hold numbers, plain symbols, `Add`, `Mul`, `Pow` and the classes below, and nothing else.
sympy's own `Piecewise`, `Max`, `exp` and so on rewrite their arguments, which can be slow and can change
what faults. These classes only fold when every argument is a number. True and false are 1 and 0.
"""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import sympy

from pompdsl.language.panels.units import Across

TIME = sympy.Symbol("t")
STEP = sympy.Symbol("dt")
SLACK = 1e-9  # how far rounding may leave a subscript from a whole number, or a day from its start


def number(value: float) -> sympy.Expr:
    """A float as a sympy number, exact when it is whole."""
    value = float(value)
    return sympy.Integer(int(value)) if value.is_integer() and abs(value) <= 2**53 else sympy.Float(value)


class Operation(sympy.Function):
    """`compute` is the meaning on numpy values."""

    compute: ClassVar[Callable[..., Any]]
    jumps: ClassVar[bool] = False  # the result can jump when an argument moves smoothly

    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> sympy.Expr | None:
        if all(argument.is_Number for argument in arguments):
            with np.errstate(all="ignore"):
                return number(cls.compute(*(np.float64(float(argument)) for argument in arguments)))
        return None

    def _eval_evalf(self, prec: int) -> None:
        return None


def _operation(name: str, compute: Callable[..., Any], *, jumps: bool = False) -> type[Operation]:
    members = {"compute": staticmethod(compute), "jumps": jumps, "__module__": __name__}
    return type(Operation)(name, (Operation,), members)  # type: ignore[misc]


def _test(name: str, holds: Callable[..., Any]) -> type[Operation]:
    return _operation(name, lambda *values: 1.0 * holds(*values), jumps=True)


def _special(name: str, function: str) -> type[Operation]:
    """One of scipy's, which is slow to import."""
    return _operation(
        name, lambda *values: getattr(importlib.import_module("scipy.special"), function)(*values)
    )


def _basis(distance: Any, larger: Callable[..., Any]) -> Any:
    """The cubic B-spline, this many knots from its peak."""
    return (larger(2 - distance, 0) ** 3 - 4 * larger(1 - distance, 0) ** 3) / 6


def _periodic_spline(x: Any, period: Any, *coefficients: Any) -> Any:
    count = len(coefficients)
    position = np.mod(x / period, 1.0) * count
    total = 0.0
    for peak, coefficient in enumerate(coefficients):
        # With few basis functions, one overlaps its own copy in the next period.
        for copy in range(-2, 3):
            total = total + coefficient * _basis(np.abs(position - peak - copy * count), np.maximum)
    return total


Exp = _operation("Exp", np.exp)
Log = _operation("Log", np.log)
Log1p = _operation("Log1p", np.log1p)
Expm1 = _operation("Expm1", np.expm1)
Sqrt = _operation("Sqrt", np.sqrt)
Abs = _operation("Abs", np.abs)
Sin = _operation("Sin", np.sin)
Cos = _operation("Cos", np.cos)
Tanh = _operation("Tanh", np.tanh)
Logit = _operation("Logit", lambda p: np.log(p) - np.log1p(-p))
Expit = _operation("Expit", lambda x: 1 / (1 + np.exp(-x)))
Min = _operation("Min", np.minimum)  # two arguments; more are nested
Max = _operation("Max", np.maximum)
Floor = _operation("Floor", np.floor, jumps=True)
Ceil = _operation("Ceil", np.ceil, jumps=True)
Round = _operation("Round", np.rint, jumps=True)
Mod = _operation("Mod", np.mod, jumps=True)

Less = _test("Less", np.less)  # a > b is Less(b, a)
LessEqual = _test("LessEqual", np.less_equal)
Equal = _test("Equal", np.equal)  # a != b is Not(Equal(a, b))
And = _test("And", np.logical_and)  # two arguments; any value but 0 is true
Or = _test("Or", np.logical_or)
Not = _test("Not", np.logical_not)
TESTS = (Less, LessEqual, Equal, And, Or, Not)

Choose = _operation("Choose", lambda test, yes, no: np.where(test != 0, yes, no), jumps=True)
PeriodicSpline = _operation("PeriodicSpline", _periodic_spline)  # x, period, then the coefficients

NormalCdf = _special("NormalCdf", "ndtr")
GammaCdf = _special("GammaCdf", "gammainc")  # shape, x
BetaCdf = _special("BetaCdf", "betainc")  # a, b, x
LogGamma = _special("LogGamma", "gammaln")


class Shorthand(Operation):
    """An operation that can be said in simpler ones."""

    def written_out(self) -> sympy.Expr:
        raise NotImplementedError


class Weekday(Shorthand):
    """Weekday(days since the start of a Monday): 1 to 7."""

    jumps = True

    @staticmethod
    def compute(days: Any) -> Any:
        return np.mod(np.floor(days + SLACK), 7) + 1

    def written_out(self) -> sympy.Expr:
        return Mod(Floor(self.args[0] + SLACK), 7) + 1


class Pick(Shorthand):
    """Pick(subscript, first, *values): the values are numbered from `first`. NaN if there is no such one."""

    jumps = True

    @staticmethod
    def compute(subscript: Any, first: Any, *values: Any) -> Any:
        picked = np.asarray(np.nan)
        for offset, value in enumerate(values):
            picked = np.where(np.abs(subscript - (first + offset)) <= SLACK, value, picked)
        return picked

    @property
    def valid(self) -> sympy.Expr:
        subscript, first, *values = self.args
        within = And(Less(first - 0.5, subscript), Less(subscript, first + len(values) - 0.5))
        return And(within, LessEqual(Abs(subscript - Round(subscript)), SLACK))

    def written_out(self) -> sympy.Expr:
        subscript, first, *values = self.args

        def among(low: int, high: int) -> sympy.Expr:
            if high - low == 1:
                return values[low]
            middle = (low + high) // 2
            return Choose(Less(subscript, first + middle - 0.5), among(low, middle), among(middle, high))

        return Choose(self.valid, among(0, len(values)), sympy.nan)


class Spline(Shorthand):
    """Spline(x, a, b, *coefficients): a cubic B-spline whose even knots run on past a and b."""

    @staticmethod
    def compute(x: Any, a: Any, b: Any, *coefficients: Any) -> Any:
        position = np.clip((x - a) / (b - a), 0, 1) * (len(coefficients) - 3) + 1
        return sum(c * _basis(np.abs(position - peak), np.maximum) for peak, c in enumerate(coefficients))

    def written_out(self) -> sympy.Expr:
        x, a, b, *coefficients = self.args
        position = Min(Max((x - a) / (b - a), 0), 1) * (len(coefficients) - 3) + 1
        return sympy.Add(*(c * _basis(Abs(position - peak), Max) for peak, c in enumerate(coefficients)))


class Lag(sympy.Function):
    """Lag(state, steps): the state as it was a whole number of steps ago, at least one."""


class Previous(sympy.Function):
    """Previous(observation, default): the latest observed value, or the default if there is none."""


class CountLag(sympy.Function):
    """CountLag(count, k): its value just before its kth latest restart, or 0. A state that resets serves too."""


class Interval(sympy.Function):
    """Interval(count): the even spacing of the times at which it restarts."""


class CovariateLag(sympy.Function):
    """CovariateLag(covariate, delay): its value that long ago. The delay uses constants and parameters."""


LOOKED_UP = (Lag, Previous, CountLag, Interval, CovariateLag, Across)


def count_ago(count: sympy.Symbol, intervals: int) -> sympy.Expr:
    return CountLag(count, sympy.Integer(intervals)) if intervals else count


def evaluate(expression: sympy.Expr, values: Mapping[sympy.Expr, Any]) -> Any:
    """The value on numpy numbers or arrays. `values` holds each symbol, and each term that is `LOOKED_UP`.

    What is undefined comes out as NaN or inf, and nothing is raised.
    """

    def visit(node: sympy.Expr) -> Any:
        if node.is_Number:
            return np.float64(float(node))
        if node.is_Symbol or isinstance(node, LOOKED_UP):
            return np.asarray(values[node], dtype=float)[()]
        if isinstance(node, Shorthand) and not hasattr(node, "compute"):
            return visit(node.written_out())
        if node.is_Mul:
            # Divide last, so that 49/49 is exactly 1.
            above, below = split_fraction(node)
            return math.prod(map(visit, above)) / np.float64(math.prod(map(visit, below)))
        arguments = [visit(argument) for argument in node.args]
        if node.is_Add:
            return sum(arguments)
        return np.power(*arguments) if node.is_Pow else node.compute(*arguments)

    with np.errstate(all="ignore"):
        return visit(expression)


def split_fraction(product: sympy.Expr) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """The factors of a product that stand above and below its fraction bar."""
    above, below = [], []
    for factor in sympy.Mul.make_args(product):
        if factor.is_Rational and factor.q != 1 and max(abs(factor.p), factor.q) <= 2**53:
            above += [sympy.Integer(factor.p)] if factor.p != 1 else []
            below.append(sympy.Integer(factor.q))
        elif factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative:
            below.append(
                factor.base if factor.exp == -1 else sympy.Pow(factor.base, -factor.exp, evaluate=False)
            )
        else:
            above.append(factor)
    return above, below
