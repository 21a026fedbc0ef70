"""Expressions as Python functions, for those that are evaluated many times on small arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce

import numpy as np
import sympy

from pompdsl.language import functions as f

Lookup = Mapping[sympy.Expr, np.ndarray]
Closure = Callable[[Lookup], np.ndarray]


@lru_cache(maxsize=1 << 14)
def closure(node: sympy.Expr) -> Closure:
    """Symbols, and functions that cannot `compute`, are looked up. The caller silences numpy's warnings."""
    if node.is_Number:
        number = np.asarray(float(node))[()]
        return lambda _: number
    join = (
        operator.add
        if node.is_Add
        else operator.mul
        if node.is_Mul
        else operator.pow
        if node.is_Pow
        else None
    )
    if not (join or hasattr(node, "compute")):
        return operator.itemgetter(node)
    if node.is_Mul and (sides := f.split_fraction(node))[1]:
        above, below = ([closure(factor) for factor in side or [sympy.S.One]] for side in sides)
        return lambda known: _joined(operator.mul, above, known) / _joined(operator.mul, below, known)
    parts = [closure(argument) for argument in node.args]
    if join:
        return lambda known: _joined(join, parts, known)
    return lambda known: node.compute(*[part(known) for part in parts])


def _joined(
    join: Callable[[np.ndarray, np.ndarray], np.ndarray], parts: list[Closure], known: Lookup
) -> np.ndarray:
    return reduce(join, [part(known) for part in parts])
