"""The factors of an expression, seen through its `let`s."""

from __future__ import annotations

import math
from collections.abc import Container

import sympy

from pompdsl.checks.analysis.subject import Subject
from pompdsl.language import functions as f
from pompdsl.language.model import Let


class Vanishing:
    """The power with which an expression goes to 0 when some states do: 1 for S in Beta*S*I/(S + I)."""

    def __init__(self, subject: Subject, names: Container[str]) -> None:
        self._subject, self._names = subject, names
        self._lets: dict[sympy.Expr, float] = {}

    def order(self, node: sympy.Expr) -> float:
        self._subject.budget.spend()
        if node.is_Number:
            return math.inf if node.is_zero else 0.0
        if node.is_Symbol:
            if not isinstance(let := self._subject.model.variables.get(node), Let):
                return float(node.name in self._names)
            if node not in self._lets:
                self._lets[node] = self.order(let.value.expr)
            return self._lets[node]
        if node.is_Mul:
            return sum(map(self.order, node.args))
        if node.is_Add or isinstance(node, f.Max):
            return min(map(self.order, node.args))
        if isinstance(node, f.Choose):
            return min(map(self.order, node.args[1:]))
        if isinstance(node, f.Pick):
            return min(map(self.order, node.args[2:]))
        if node.is_Pow:
            # S^alpha is taken to have S as a factor, (S/N)^r to vanish more slowly, and S^(alpha - 1) not at all.
            base, is_state = self.order(node.base), node.base.is_Symbol and node.base.name in self._names
            unknown = node.exp.is_Symbol * (1.0 if is_state else 0.5)
            return base and base * (float(node.exp) if node.exp.is_Number else unknown)
        if isinstance(node, f.Sqrt):
            return self.order(node.args[0]) / 2
        return 0.0


def fraction(subject: Subject, expression: sympy.Expr) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """The factors above and below the bar, with `let`s of products opened. Only numbers below are kept."""
    sides: tuple[list[sympy.Expr], list[sympy.Expr]] = ([], [])
    pending = [(expression, False)]
    while pending:
        subject.budget.spend()
        node, is_below = pending.pop()
        let = subject.model.variables.get(node)
        if isinstance(let, Let) and not let.value.expr.is_Add:
            pending.append((let.value.expr, is_below))
        elif node.is_Mul:
            pending += [(factor, is_below) for factor in node.args]
        elif node.is_Pow and node.exp == -1:
            pending.append((node.base, not is_below))
        elif node.is_Rational and node.q != 1:
            sides[not is_below].append(sympy.Integer(node.q))
        elif not node.is_Number:
            sides[is_below].append(node)
    return sides


def prevalence(subject: Subject, rate: sympy.Expr) -> tuple[str, list[sympy.Expr]] | None:
    """For a rate like Beta*I/N, whose only state above the bar is one compartment: I, and the divisors."""
    above, below = fraction(subject, rate)
    moving = [factor for factor in above if subject.states_in(factor)]
    if len(moving) == 1 and moving[0].is_Symbol and moving[0].name in subject.compartments and below:
        return moving[0].name, below
    return None
