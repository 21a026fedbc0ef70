"""Expressions and distributions in a language that writes arithmetic as C and Python do."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import sympy

from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.model import Draw

# What the printer's owner must name, because it is not a function of its arguments' present values.
NAMED = (sympy.Symbol, f.Lag, f.CountLag, f.Previous, f.CovariateLag, Delayed)
COMPARISONS = {f.Less: "<", f.LessEqual: "<=", f.Equal: "=="}
_LONGEST_SUM = 200  # terms; compilers recurse on a sum


class Local(sympy.Symbol):
    """A value that only the script has. Its name is its code."""


class Printer(ABC):
    """`name_of` gives the code for a term that is `NAMED`."""

    calls: ClassVar[Mapping[type, str]]
    # By kernel, on the distribution's standard arguments: a draw, and the log density at y.
    distributions: ClassVar[Mapping[str, tuple[str, str]]]

    def __init__(self, name_of: Callable[[sympy.Expr], str]) -> None:
        self._name_of = name_of
        self._places: Mapping[str, int] = {}

    @abstractmethod
    def number(self, value: float) -> str: ...

    @abstractmethod
    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> str: ...

    @abstractmethod
    def test(self, node: sympy.Expr) -> str:
        """The node as true or false."""

    @abstractmethod
    def choose(self, test: str, yes: str, no: str) -> str: ...

    @abstractmethod
    def listed(self, items: Sequence[str]) -> str:
        """Any number of values, as the last arguments of a call."""

    def follow(self, places: Mapping[str, int]) -> None:
        """From here on, order terms and factors by the places of their names. sympy has lost the order."""
        self._places = places

    def __call__(self, node: sympy.Expr) -> str:
        node = sympy.S.One * node if isinstance(node, int) else node
        if isinstance(node, NAMED):
            return node.name if isinstance(node, Local) else self._name_of(node)
        if node.is_Number and not (node.is_Rational and node.q != 1 and f.split_fraction(node)[1]):
            return self.number(float(node))
        if node.is_Add:
            return _sum([self(term) for term in sorted(node.args, key=self._place)])
        if _is_product(node):
            return self._product(node)
        if node.is_Pow:
            return self.power(node.base, node.exp)
        if isinstance(node, f.TESTS):
            return self.choose(self.test(node), "1.0", "0.0")
        if isinstance(node, f.Choose):
            return self.choose(self.test(node.args[0]), self(node.args[1]), self(node.args[2]))
        arguments = [self(argument) for argument in node.args]
        if fixed := {f.PeriodicSpline: 2, f.Pick: 2, f.Spline: 3}.get(type(node)):
            arguments[fixed:] = [self.listed(arguments[fixed:])]
        return f"{self.calls[type(node)]}({', '.join(arguments)})"

    def _place(self, node: sympy.Expr) -> tuple[bool, bool, float]:
        words = (symbol.name.partition("[")[0] for symbol in node.free_symbols)
        return (
            node.has(Local),
            bool(node.is_Number),
            min((self._places.get(word, math.inf) for word in words), default=math.inf),
        )

    def _product(self, node: sympy.Expr) -> str:
        coefficient, rest = node.as_coeff_Mul()
        if coefficient.is_negative:
            factors = [-coefficient] * (coefficient != -1) + [*sympy.Mul.make_args(rest)] * (rest != 1)
            size = sympy.Mul(*factors, evaluate=False)
            return "-" + (self(size) if _is_product(size) else self.factor(size))
        above, below = (
            [self.factor(part) for part in sorted(parts, key=lambda p: (not p.is_Number, self._place(p)))]
            for parts in f.split_fraction(node)
        )
        text = "*".join(above) or self.number(1)
        return f"{text}/({'*'.join(below)})" if len(below) > 1 else "/".join([text, *below])

    def factor(self, node: sympy.Expr) -> str:
        text = self(node)
        return f"({text})" if node.is_Add or text.startswith("-") or _is_product(node) else text

    def draw(self, draw: Draw) -> str:
        return self._law(draw, 0)

    def log_density(self, draw: Draw, at: str) -> str:
        return self._law(draw, 1, at)

    def _law(self, draw: Draw, form: int, y: str = "") -> str:
        given = draw.exprs
        arguments = draw.distribution.standard(given)
        if draw.name == "GammaNoise":
            arguments = (given["sigma"], f.STEP)
        elif draw.name == "NegBinomial" and "size" in given:
            arguments = (given["mean"], given["size"])
        kernel = "dispersed" if "dispersion" in given else draw.distribution.kernel
        text = self.distributions[kernel][form].format(*map(self, arguments), y=y)
        return (
            self.distributions["inflated"][form].format(self(draw.zero.expr), text, y=y)
            if draw.zero
            else text
        )


def helpers_called(helpers: Mapping[str, str], code: str) -> list[str]:
    """The definitions of those that the code calls, directly or not, in their given order."""
    needed: set[str] = set()
    waiting = [code]
    while waiting:
        called = set(re.findall(r"(?<![\w.])\w+(?=\()", waiting.pop())) & set(helpers) - needed
        waiting += [helpers[name] for name in called]
        needed |= called
    return [text for name, text in helpers.items() if name in needed]


def _is_product(node: sympy.Expr) -> bool:
    return bool(node.is_Mul or ((node.is_Pow or node.is_Rational) and f.split_fraction(node)[1]))


def _sum(terms: list[str]) -> str:
    if len(terms) > _LONGEST_SUM:
        return _sum([f"({_sum(terms[k : k + _LONGEST_SUM])})" for k in range(0, len(terms), _LONGEST_SUM)])
    first, *rest = sorted(terms, key=lambda term: term.startswith("-"))
    return first + "".join(f" - {term[1:]}" if term.startswith("-") else f" + {term}" for term in rest)
