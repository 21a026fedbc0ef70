"""Sums, products and powers as sympy expressions, built without sympy's own rewriting.

sympy would spread 0.3 over (N - I), work out 9^9^9 exactly, and pull irrational or complex factors out of
powers. These functions only fold numbers and gather like terms, and put the arguments in sympy's order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import cmp_to_key

import sympy

from pompdsl.language.functions import Choose, number

_EXACT = 2**53
_SMALL_POWER = 64
_CANONICAL = cmp_to_key(sympy.Basic.compare)
ZERO, ONE, MINUS_ONE = sympy.S.Zero, sympy.S.One, sympy.S.NegativeOne

Scalar = int | Fraction | float


class Undefined(ArithmeticError):
    """The result is not a number, whatever the values of the names. The argument says why."""


def _scalar(value: sympy.Expr) -> Scalar:
    if value.is_Rational:
        return value.p if value.q == 1 else Fraction(value.p, value.q)
    return float(value)


def _expr(value: Scalar) -> sympy.Expr:
    if not isinstance(value, float) and max(abs(value.numerator), value.denominator) <= _EXACT:
        return sympy.Rational(value.numerator, value.denominator)
    return number(float(value))


def _combine(operation: Callable[[Scalar, Scalar], Scalar], left: Scalar, right: Scalar) -> Scalar:
    result = operation(left, right)
    if not isinstance(result, float) and max(abs(result.numerator), result.denominator) > _EXACT:
        result = float(result)
    if math.isnan(result):
        raise Undefined("it has no value")
    if math.isinf(result) and math.isfinite(left) and math.isfinite(right):
        raise Undefined("it is too large for a number")
    return result


def _plus(left: Scalar, right: Scalar) -> Scalar:
    return left + right


def _times(left: Scalar, right: Scalar) -> Scalar:
    if isinstance(left, float) and isinstance(right, Fraction) and 1e-280 < abs(left) < 1e280:
        return float(Fraction(left) * right)  # one rounding, as in a plain division
    return left * right


def _scaled(coefficient: Scalar, factors: Sequence[sympy.Expr]) -> sympy.Expr:
    arguments = factors if coefficient == 1 else [_expr(coefficient), *factors]
    return sympy.Mul._from_args(arguments, is_commutative=True)


def add(terms: Iterable[sympy.Expr]) -> sympy.Expr:
    gathered: dict[tuple[sympy.Expr, ...], Scalar] = {}
    for term in terms:
        for part in sympy.Add.make_args(term):
            factors = sympy.Mul.make_args(part)
            coefficient, rest = (_scalar(factors[0]), factors[1:]) if factors[0].is_Number else (1, factors)
            gathered[rest] = _combine(_plus, gathered.get(rest, 0), coefficient)
    constant = gathered.pop((), 0)
    parts = sorted((_scaled(scale, rest) for rest, scale in gathered.items() if scale), key=_CANONICAL)
    return sympy.Add._from_args([_expr(constant), *parts] if constant else parts, is_commutative=True)


def multiply(factors: Iterable[sympy.Expr]) -> sympy.Expr:
    coefficient: Scalar = 1
    exponents: dict[sympy.Expr, int] = {}
    for factor in factors:
        for part in sympy.Mul.make_args(factor):
            if part.is_Number:
                coefficient = _combine(_times, coefficient, _scalar(part))
            else:
                base, times = (part.base, part.exp.p) if part.is_Pow and part.exp.is_Integer else (part, 1)
                exponents[base] = exponents.get(base, 0) + times
    if coefficient == 0:
        return ZERO
    parts = [_raised(base, times) for base, times in exponents.items() if times]
    return _scaled(coefficient, sorted(parts, key=_CANONICAL))


def _raised(base: sympy.Expr, times: int) -> sympy.Expr:
    if times == 1:
        return base
    exponent = sympy.Integer(times) if abs(times) <= _SMALL_POWER else sympy.Float(float(times))
    return sympy.Pow(base, exponent, evaluate=False)


def negate(value: sympy.Expr) -> sympy.Expr:
    return multiply([MINUS_ONE, value])


def invert(value: sympy.Expr) -> sympy.Expr:
    """1/value. The inverse of a decimal is exact, so that t/365.25 stays a division."""
    if not value.is_Number:
        return multiply(map(invert, value.args)) if value.is_Mul else power(value, MINUS_ONE)
    scalar = _scalar(value)
    if scalar == 0:
        raise Undefined("it divides by zero")
    if math.isinf(scalar):
        return ZERO
    try:
        return _expr(1 / Fraction(str(scalar)))
    except OverflowError:
        raise Undefined("it is too large for a number") from None


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if not exponent.is_Number:
        return sympy.Pow(base, exponent, evaluate=False)
    times = float(exponent)
    if base.is_Number:
        try:
            return number(math.pow(float(base), times))
        except OverflowError:
            raise Undefined("it is too large for a number") from None
        except ValueError:
            reason = "it divides by zero" if base == 0 else "it is a fractional power of a negative number"
            raise Undefined(reason) from None
    if not times.is_integer() or abs(times) > _SMALL_POWER:
        return sympy.Pow(base, sympy.Float(times), evaluate=False)
    if times == 0:
        return ONE
    if base.is_Mul:
        whole = sympy.Integer(abs(int(times)))
        product = multiply(power(factor, whole) for factor in base.args)
        return product if times > 0 else invert(product)
    if base.is_Pow and base.exp.is_Integer:
        return _raised(base.base, base.exp.p * int(times))
    return _raised(base, int(times))


def apply(function: Callable[..., sympy.Expr], *arguments: sympy.Expr) -> sympy.Expr:
    result = function(*arguments)
    if result is sympy.nan:
        raise Undefined("it has no value")
    if result in (sympy.oo, -sympy.oo) and not {sympy.oo, -sympy.oo}.intersection(arguments):
        raise Undefined("it is not finite")
    return result


def choose(test: sympy.Expr, yes: sympy.Expr, no: sympy.Expr) -> sympy.Expr:
    if test.is_Number:
        return no if test == 0 else yes
    return Choose(test, yes, no)


def nest(function: Callable[..., sympy.Expr], values: Sequence[sympy.Expr]) -> sympy.Expr:
    """A function of two arguments over many, as a balanced tree so that it stays shallow."""
    if len(values) == 1:
        return values[0]
    middle = (len(values) + 1) // 2
    return function(nest(function, values[:middle]), nest(function, values[middle:]))


def rebuilt(expression: sympy.Expr, arguments: Iterable[sympy.Expr]) -> sympy.Expr:
    """The same operation on other arguments."""
    if expression.is_Add:
        return add(arguments)
    if expression.is_Mul:
        return multiply(arguments)
    return power(*arguments) if expression.is_Pow else expression.func(*arguments)


def depth(expression: sympy.Expr) -> int:
    levels, layer = 0, set(expression.args)
    while layer:
        levels += 1
        layer = {argument for node in layer for argument in node.args}
    return levels


def ordering(expression: sympy.Expr) -> str:
    """A key that sorts expressions the same way in every run."""
    if expression.args:
        return f"{type(expression).__name__}({','.join(map(ordering, expression.args))})"
    return expression.name if expression.is_Symbol else repr(float(expression))
