"""Columns that are computed from others. NaN is a missing value, and so is whatever depends on one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Span

MISSING = sympy.Symbol("`missing`")


class Change(sympy.Function):
    """Change(x, before): the rise of x since the previous row. `before` may be MISSING."""


@dataclass(frozen=True)
class DerivedColumn:
    """`inputs` are the columns that it reads, derived or not. Its own name among them means the table's."""

    name: str
    value: sympy.Expr
    inputs: dict[str, Span]
    span: Span

    @property
    def uses_change(self) -> bool:
        return bool(self.value.has(Change))

    def compute(
        self, columns: Mapping[str, np.ndarray], times: np.ndarray, values: Mapping[sympy.Expr, float]
    ) -> np.ndarray:
        """For one series, in time order. `values` gives the constants."""

        def visit(node: sympy.Expr) -> np.ndarray:
            if node.is_Symbol and node.name in self.inputs:
                return np.asarray(columns[node.name], float)
            if node == f.TIME:
                return times
            if node.is_Atom:
                value = math.nan if node == MISSING else node if node.is_Number else values[node]
                return np.full(len(times), float(value))
            if node.is_Mul:
                above, below = (math.prod(map(visit, part)) for part in f.split_fraction(node))
                return np.asarray(above / below)
            return _combined(node, [visit(argument) for argument in node.args])

        with np.errstate(all="ignore"):
            return visit(self.value)


def _combined(node: sympy.Expr, arguments: list[np.ndarray]) -> np.ndarray:
    if node.is_Add:
        return np.asarray(np.sum(arguments, axis=0))
    if isinstance(node, Change):
        return np.diff(arguments[0], prepend=arguments[1][:1])
    unknown = np.isnan(arguments)
    if isinstance(node, f.Equal) and MISSING in node.args:
        return np.asarray(unknown.all(axis=0), float)
    missing = unknown[0] if isinstance(node, f.Choose | f.Pick) else unknown.any(axis=0)
    if isinstance(node, f.And | f.Or):
        settles = np.equal(arguments, 0) == isinstance(node, f.And)
        missing &= ~(settles & ~unknown).any(axis=0)
    return np.where(missing, np.nan, np.power(*arguments) if node.is_Pow else node.compute(*arguments))
