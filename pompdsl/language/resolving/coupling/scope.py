"""What is known about a model's units while it is resolved."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import sympy

from pompdsl.language.diagnostics import Span
from pompdsl.language.functions import number
from pompdsl.language.model import Constant, Formula
from pompdsl.language.parsing import syntax as s


@dataclass(frozen=True)
class PairFamily:
    """`const V[town, town]`, or `let w[town, v] = ... for v in town`, whose `other` is `v`."""

    target: s.Reference
    value: s.Expression
    other: str | None
    is_constant: bool


@dataclass
class UnitScope:
    """`labels` is empty if they could not be read, which has been reported."""

    statement: s.Unit
    taken: set[str]  # every word of the model
    labels: tuple[str, ...] = ()
    is_numbered: bool = False
    is_complete: bool = False  # the labels are all those of the data
    own_targets: set[Span] = field(default_factory=set)  # those declared with the unit's subscript
    pairs: dict[str, PairFamily] = field(default_factory=dict)
    pair_statements: list[s.Statement] = field(default_factory=list)  # for showing them
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, np.ndarray] = field(default_factory=dict)
    hidden: dict[str, Constant] = field(default_factory=dict)

    @property
    def index(self) -> str:
        return self.statement.name.name

    def is_index(self, node: s.Node) -> bool:
        return isinstance(node, s.Reference) and node.name == self.index and not node.subscripts

    def hide(self, stem: str, value: Formula) -> sympy.Symbol:
        """A new constant, which no user sees."""
        while stem in self.taken or stem in self.hidden:
            stem += "_"
        self.hidden[stem] = Constant(family=stem, span=value.span, value=value, hidden=True)
        return self.hidden[stem].symbol

    def column(self, stem: str, values: np.ndarray, span: Span) -> sympy.Symbol:
        """A hidden constant with these values, one for each unit."""
        for name in self.hidden:
            if np.array_equal(self.columns.get(name, ()), values):
                return self.hidden[name].symbol
        symbol = self.hide(stem, Formula(number(values[0]), span))
        self.columns[symbol.name] = values
        return symbol

    def place(self) -> sympy.Symbol:
        """This unit's, among the labels, counting from 0."""
        places = np.arange(max(len(self.labels), 1), dtype=float)
        return self.column(f"{self.index}_place", places, self.statement.span)

    def number(self) -> sympy.Symbol:
        """This unit's label, if they are all numbers."""
        return self.column(f"{self.index}_number", np.array(self.labels, float), self.statement.span)
