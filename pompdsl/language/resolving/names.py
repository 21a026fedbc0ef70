"""What a model declares: its indexes, and its families of variables with their members."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import sympy

from pompdsl.language.diagnostics import Span
from pompdsl.language.facts import Facts
from pompdsl.language.parsing import syntax
from pompdsl.language.problems import Problems
from pompdsl.language.resolving.coupling.scope import UnitScope

Kind = Literal["const", "param", "covariate", "let", "noise", "state", "count", "observation"]
Role = Literal["value", "state", "observation", "index"]  # what a use asks of a name
Label = int | str
Bindings = Mapping[str, Label]  # the variables of the `for`s in force

DESCRIPTIONS = {
    "const": "a constant",
    "param": "a parameter",
    "covariate": "a covariate",
    "let": "a `let`",
    "noise": "a noise",
    "state": "a state",
    "count": "a count",
    "observation": "an observation",
}


@dataclass(frozen=True)
class Cell:
    """One scalar that a target such as `C[age, age]` stands for, and its place in a list of values."""

    labels: tuple[Label, ...]
    offsets: tuple[int, ...]
    shape: tuple[int, ...]


@dataclass(eq=False)
class Member:
    """One declared scalar, before its value is resolved."""

    family: str
    kind: Kind
    cell: Cell
    target: syntax.Reference
    bindings: Bindings
    position: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        self.labels = tuple(map(str, self.cell.labels))
        self.name = member_name(self.family, self.labels)
        self.symbol = sympy.Symbol(self.name)

    @property
    def identity(self) -> dict[str, Any]:
        """The fields that every resolved variable has."""
        return {
            "family": self.family,
            "labels": self.labels,
            "position": self.position,
            "span": self.target.span,
        }


@dataclass
class Family:
    kind: Kind
    first: syntax.Reference
    members: dict[tuple[str, ...], Member] = field(default_factory=dict)
    indexes: set[str] = field(default_factory=set)  # those that its declarations mention


@dataclass
class Names:
    """A name in `doubtful` gets no more errors: one was reported where it may be declared."""

    problems: Problems
    facts: Facts = field(default_factory=Facts)
    doubtful: set[str] = field(default_factory=set)
    indexes: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    ranks: dict[str, dict[str, int]] = field(default_factory=dict)  # each label's place
    index_spans: dict[str, Span] = field(default_factory=dict)
    labels: set[str] = field(default_factory=set)
    families: dict[str, Family] = field(default_factory=dict)
    members: dict[str, Member] = field(default_factory=dict)
    functions: dict[str, syntax.Function] = field(default_factory=dict)
    lagged_as_counts: set[str] = field(default_factory=set)  # states that reset, where no steps are counted
    labels_unknown: bool = False  # an index's file could not be read
    state_count: int = 0
    units: UnitScope | None = None
    unknown: dict[str, dict[Span, tuple[syntax.Reference, Role]]] = field(default_factory=dict)

    def note_unknown(self, reference: syntax.Reference, role: Role) -> None:
        if reference.name not in self.doubtful:
            self.unknown.setdefault(reference.name, {})[reference.span] = (reference, role)


def is_whole(label: str) -> bool:
    return label.removeprefix("-").isdecimal() and len(label) < 16 and str(int(label)) == label


def member_name(family: str, labels: tuple[str, ...]) -> str:
    return f"{family}[{','.join(labels)}]" if labels else family
