"""The syntax tree: a model as it was written, with the place of each part."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

from pompdsl.language.diagnostics import Span


@dataclass(frozen=True)
class Node:
    """Nodes are equal when they say the same thing, wherever they stand."""

    span: Span = field(compare=False, repr=False)


# Expressions


@dataclass(frozen=True)
class Number(Node):
    text: str


@dataclass(frozen=True)
class Text(Node):
    """A quoted string, or a word that names nothing in the model, such as a column or a unit."""

    value: str


@dataclass(frozen=True)
class Reference(Node):
    name: str
    subscripts: tuple[Expression, ...] = ()
    quoted: bool = False  # in backticks

    @property
    def is_none(self) -> bool:
        return self.name == "none" and not self.quoted and not self.subscripts


@dataclass(frozen=True)
class Range(Node):
    """`1 to 6`: only as a subscript, an index or the domain of a `for`."""

    first: Expression
    last: Expression


@dataclass(frozen=True)
class Group(Node):
    """Round brackets."""

    inner: Expression


@dataclass(frozen=True)
class List(Node):
    items: tuple[Expression, ...]


@dataclass(frozen=True)
class Unary(Node):
    operator: str  # -, + or not
    operand: Expression


@dataclass(frozen=True)
class Power(Node):
    base: Expression
    exponent: Expression


@dataclass(frozen=True)
class Chain(Node):
    """Operands of equal binding, with one operator between each two. Operators are spelt in ASCII."""

    kind: Literal["sum", "product", "comparison", "conjunction", "disjunction"]
    operands: tuple[Expression, ...]
    operators: tuple[str, ...]


@dataclass(frozen=True)
class Conditional(Node):
    yes: Expression
    test: Expression
    no: Expression


@dataclass(frozen=True)
class Loop(Node):
    """`for variable in domain if condition`."""

    variable: str
    domain: Expression
    condition: Expression | None = None


@dataclass(frozen=True)
class Generator(Node):
    """`body for ...`, the one argument of `sum`, `min` or `max`."""

    body: Expression
    loops: tuple[Loop, ...]


@dataclass(frozen=True)
class Argument(Node):
    name: str | None
    value: Expression


@dataclass(frozen=True)
class Call(Node):
    """A function or a distribution."""

    name: Text
    arguments: tuple[Argument, ...]


@dataclass(frozen=True)
class Lookup(Node):
    """`from "ages.csv"`, in place of a value."""

    table: Table


Expression = (
    Number | Text | Reference | Range | Group | List | Unary | Power | Chain | Conditional | Generator | Call
) | Lookup

# Parts of statements


@dataclass(frozen=True)
class Definition(Node):
    """`target = value`, or `target ~ value` when it is `drawn`. `(a, b) ~ value` has `b` among `others`."""

    target: Reference
    value: Expression
    drawn: bool = False
    resets: bool = False
    others: tuple[Reference, ...] = ()

    @property
    def targets(self) -> tuple[Reference, ...]:
        return (self.target, *self.others)


@dataclass(frozen=True)
class Function(Node):
    """`hill(x, k) = x/(k + x)`, after `let`."""

    name: Text
    arguments: tuple[Text, ...]
    value: Expression


@dataclass(frozen=True)
class Parameter(Node):
    """One target and its default, or the several of `(a, b) = (1, 2)`. A prior may stand in for a default."""

    targets: tuple[Reference, ...]
    defaults: tuple[Expression, ...]
    positive: bool = False
    simplex: bool = False
    domain: tuple[Expression, Expression] | None = None
    search: tuple[Expression, Expression] | None = None
    prior: Call | None = None


@dataclass(frozen=True)
class Route(Node):
    """`S, E -> none`."""

    sources: tuple[Reference, ...]
    target: Reference


@dataclass(frozen=True)
class Term(Node):
    """`2 fox`."""

    number: int
    state: Reference


@dataclass(frozen=True)
class Equation(Node):
    """`prey + fox -> 2 fox`: a route with more than one individual at an end."""

    takes: tuple[Term, ...]
    gives: tuple[Term, ...]


@dataclass(frozen=True)
class Timing(Node):
    """`at` some times, or `every period` with at most one time to begin from."""

    times: tuple[Expression, ...]
    period: Expression | None = None


@dataclass(frozen=True)
class Table(Node):
    """The clauses of `data` and `covariate`, and the few that follow `from` in place of a value."""

    file: Text | None = None
    by: Text | None = None
    unit: Text | None = None
    since: Text | None = None
    order: Text | None = None
    decimal: Text | None = None
    encoding: Text | None = None
    sheet: Text | None = None
    where: Expression | None = None
    stepwise: bool = False
    extend: bool = False
    then_by: tuple[Text, ...] = ()  # the later columns of `by YEAR, WEEK`
    period: Text | None = None  # the words after `as`
    starting: Text | None = None
    observed: Text | None = None  # the word after `observed at`
    whole_days: bool = False
    gaps: Text | None = None
    missing: tuple[Text, ...] = ()
    censored: bool = False
    summed: bool = False
    tally: Text | None = None
    every: Expression | None = None
    cells: Text | None = None
    not_cumulative: bool = False
    true_zeros: bool = False
    interpolated: bool = False


# Statements


@dataclass(frozen=True)
class Statement(Node):
    loops: tuple[Loop, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Data(Statement):
    table: Table


@dataclass(frozen=True)
class Covariates(Statement):
    targets: tuple[Reference, ...]
    table: Table


@dataclass(frozen=True)
class Columns(Statement):
    definitions: tuple[Definition, ...]


@dataclass(frozen=True)
class Probes(Statement):
    definitions: tuple[Definition, ...]


@dataclass(frozen=True)
class Start(Statement):
    time: Expression


@dataclass(frozen=True)
class Process(Statement):
    kind: Text | None
    step: Expression | None


@dataclass(frozen=True)
class Index(Statement):
    name: Reference
    labels: tuple[Expression, ...]


@dataclass(frozen=True)
class Unit(Statement):
    """With no labels, they are those of the data's column of that name."""

    name: Reference
    labels: tuple[Expression, ...]


@dataclass(frozen=True)
class Declarations(Statement):
    keyword: Literal["const", "let", "state", "noise"]
    definitions: tuple[Definition, ...]
    functions: tuple[Function, ...] = ()


@dataclass(frozen=True)
class Parameters(Statement):
    parameters: tuple[Parameter, ...]


@dataclass(frozen=True)
class Updates(Statement):
    keyword: Literal["next", "d/dt", "history"]
    definitions: tuple[Definition, ...]


@dataclass(frozen=True)
class Arrow(Statement):
    route: Route
    rate: Expression
    total: bool = False
    stages: Expression | None = None


@dataclass(frozen=True)
class Reaction(Statement):
    equation: Equation
    rate: Expression
    total: bool = False  # the word was written


@dataclass(frozen=True)
class Count(Statement):
    target: Reference
    routes: tuple[Route, ...]
    window: Expression | None = None
    since: Reference | None = None
    equations: tuple[Equation, ...] = ()


@dataclass(frozen=True)
class MoveEvent(Statement):
    timing: Timing
    route: Route
    probability: Expression


@dataclass(frozen=True)
class AssignEvent(Statement):
    timing: Timing
    definitions: tuple[Definition, ...]


@dataclass(frozen=True)
class Change(Statement):
    """`from time: name = value`, only in a scenario."""

    time: Expression
    definitions: tuple[Definition, ...]


@dataclass(frozen=True)
class Scenario(Statement):
    name: Text
    action: Change | MoveEvent | AssignEvent


@dataclass(frozen=True)
class Reject(Statement):
    condition: Expression


@dataclass(frozen=True)
class Observe(Statement):
    target: Reference
    draw: Call
    tolerance: Expression | None = None
    others: tuple[Reference, ...] = ()

    @property
    def targets(self) -> tuple[Reference, ...]:
        return (self.target, *self.others)


def children(node: Node) -> Iterator[Node]:
    for value in vars(node).values():
        if isinstance(value, Node):
            yield value
        elif isinstance(value, tuple):
            yield from (item for item in value if isinstance(item, Node))


Part = TypeVar("Part", bound=Node)


def with_children(node: Part, change: Callable[[Node], Node]) -> Part:
    parts: dict[str, object] = {}
    for name, part in vars(node).items():
        if isinstance(part, Node):
            parts[name] = change(part)
        elif isinstance(part, tuple) and part and isinstance(part[0], Node):
            parts[name] = tuple(map(change, part))
    return replace(node, **parts)  # type: ignore[arg-type]


def walk(node: Node) -> Iterator[Node]:
    """The node and everything in it."""
    waiting = [node]
    while waiting:
        yield (current := waiting.pop())
        waiting.extend(children(current))
