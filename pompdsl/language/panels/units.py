"""What a model with a `unit` statement adds to the model of one unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy

from pompdsl.language.diagnostics import Span
from pompdsl.language.facts import Axis


class Across(sympy.Function):
    """Across(weight, term): the sum, over every unit v, of this unit's weight for v times v's own term.

    The weight holds what depends on both units. Where it is 0, the term does not count, whatever it is.
    """

    @property
    def weight(self) -> sympy.Expr:
        return self.args[0]

    @property
    def term(self) -> sympy.Expr:
        return self.args[1]


class Other(sympy.Function):
    """Other(expression), in a weight: its value in the unit v."""


class Pair(sympy.Function):
    """Pair(name, flipped), in a weight: a table's entry for this unit and v, or for v and this unit."""

    @property
    def name(self) -> str:
        return str(self.args[0].name)

    @property
    def flipped(self) -> bool:
        return bool(self.args[1])

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        return set()


@dataclass(frozen=True, eq=False)
class Units:
    """Names are those of one unit's model, in which `R0[town]` is `R0`."""

    index: str
    labels: tuple[str, ...]
    span: Span
    is_complete: bool  # the labels are all those of the data
    own: frozenset[str]  # the parameters and constants that each unit has for itself
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)  # values and defaults, unit by unit
    totals: Mapping[str, Across] = field(default_factory=dict)  # the hidden constants that are sums
    tables: Mapping[str, np.ndarray] = field(default_factory=dict)  # what each `Pair` reads

    @property
    def axis(self) -> Axis:
        return Axis(self.index, self.labels, True, self.is_complete)

    def outward(self, name: str, label: str) -> str:
        """`R0[London]` or `C[London,child]`. A shared name stays as it is."""
        return with_unit(name, label) if name in self.own else name

    def naming(self, label: str, message: str) -> str:
        return f"in {self.index} `{label}`, {message}"


def with_unit(name: str, label: str) -> str:
    family, bracket, strata = name.partition("[")
    return f"{family}[{label},{strata}" if bracket and name.endswith("]") else f"{name}[{label}]"
