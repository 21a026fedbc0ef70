"""Solving an equation for one name, in a bounded number of steps. `sympy.solve` can run for ever."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache

import sympy

from pompdsl.language import functions as f
from pompdsl.language.resolving.arithmetic import ONE, Undefined, add, apply, invert, multiply, negate, power

_MOST_NODES = 60  # in a part that holds the unknown more than once, since sympy must expand it
_HIGHEST_POWER = 4
_INVERSES: dict[type, Callable[[sympy.Expr], sympy.Expr]] = {
    f.Exp: f.Log,
    f.Log: f.Exp,
    f.Log1p: f.Expm1,
    f.Expm1: f.Log1p,
    f.Logit: f.Expit,
    f.Expit: f.Logit,
    f.Sqrt: lambda y: power(y, sympy.Integer(2)),
    f.Tanh: lambda y: multiply([sympy.S.Half, f.Logit(multiply([sympy.S.Half, add([ONE, y])]))]),
}


def substituted(expression: sympy.Expr, replacements: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Rebuilt with the language's own arithmetic. Replacements are themselves searched for more."""

    @cache
    def visit(node: sympy.Expr) -> sympy.Expr:
        if node in replacements:
            return visit(replacements[node])
        parts = [visit(part) for part in node.args]
        if node.is_Add or node.is_Mul:
            return add(parts) if node.is_Add else multiply(parts)
        return power(*parts) if node.is_Pow else apply(node.func, *parts) if parts else node

    return visit(expression)


def solve_for(unknown: sympy.Symbol, expression: sympy.Expr, result: sympy.Expr) -> sympy.Expr | None:
    """Where the expression equals `result`, or None. Of two roots it takes the positive one."""
    try:
        while expression != unknown:
            step = _undo_outermost(unknown, expression, result)
            if step is None:
                return None
            expression, result = step
    except Undefined:
        return None
    return result


def _undo_outermost(
    unknown: sympy.Symbol, expression: sympy.Expr, result: sympy.Expr
) -> tuple[sympy.Expr, sympy.Expr] | None:
    holding = [part for part in expression.args if part.has(unknown)]
    others = [part for part in expression.args if not part.has(unknown)]
    if len(holding) != 1:
        return _undo_fraction(unknown, expression, result) if holding else None
    (inner,) = holding
    if expression.is_Add:
        return inner, add([result, *map(negate, others)])
    if expression.is_Mul:
        return inner, multiply([result, *map(invert, others)])
    if expression.is_Pow and inner == expression.base:
        return inner, power(result, invert(expression.exp))
    if expression.is_Pow:
        return inner, multiply([f.Log(result), invert(apply(f.Log, expression.base))])
    inverse = _INVERSES.get(type(expression))
    return (inner, inverse(result)) if inverse else None


def _undo_fraction(
    unknown: sympy.Symbol, expression: sympy.Expr, result: sympy.Expr
) -> tuple[sympy.Expr, sympy.Expr] | None:
    """(a x + b)/(c x + d), however it is written, where x is the unknown or one function of it."""
    masks: dict[sympy.Expr, sympy.Symbol] = {}
    nodes = 0

    def masked(node: sympy.Expr) -> sympy.Expr:
        nonlocal nodes
        nodes += 1
        if nodes <= _MOST_NODES and node.has(unknown):
            if node.is_Add or node.is_Mul:
                return node.func(*map(masked, node.args))
            if node.is_Pow and node.exp.is_Integer and abs(node.exp) <= _HIGHEST_POWER:
                return masked(node.base) ** node.exp
        return masks.setdefault(node, sympy.Symbol(f"part {len(masks)}"))

    fraction = masked(expression)
    inner = [node for node in masks if node.has(unknown)]
    if len(inner) != 1 or nodes > _MOST_NODES or inner[0] == expression:
        return None
    x, (above, below) = masks[inner[0]], fraction.as_numer_denom()
    if max(_degree(above, x), _degree(below, x)) > _HIGHEST_POWER:
        return None
    above, below = sympy.cancel(above / below).as_numer_denom()
    equation = sympy.Poly(above - masked(result) * below, x)
    if not equation.degree() >= 1 or any(equation.all_coeffs()[1:-1]):
        return None
    back = {mask: node for node, mask in masks.items()}
    slope, rest = (substituted(equation.all_coeffs()[k], back) for k in (0, -1))
    return inner[0], power(multiply([negate(rest), invert(slope)]), sympy.Rational(1, equation.degree()))


def _degree(polynomial: sympy.Expr, x: sympy.Symbol) -> int:
    """An upper bound, found without expanding."""
    if polynomial.is_Pow:
        return _degree(polynomial.base, x) * abs(int(polynomial.exp))
    degrees = [_degree(part, x) for part in polynomial.args]
    return sum(degrees) if polynomial.is_Mul else max(degrees, default=int(polynomial == x))
