"""Indexes, subscripts and `for`: everything that decides which scalars a statement is about."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import sympy

from pompdsl.language import limits
from pompdsl.language.diagnostics import Span, closest
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned, counted, listing
from pompdsl.language.resolving.names import (
    DESCRIPTIONS,
    Bindings,
    Cell,
    Family,
    Label,
    Member,
    Names,
    Role,
    is_whole,
    member_name,
)

_SMALLER = "Use fewer or shorter indexes."


class Strata:
    """`fixed` gives the value of an expression that may use no declared name, and is told what it is for."""

    def __init__(self, names: Names, fixed: Callable[[s.Expression, Bindings, str], sympy.Expr]) -> None:
        self._names = names
        self._problems = names.problems
        self._fixed = fixed
        self.terms = 0
        self._weights: dict[int, tuple[int, s.Node]] = {}  # holding the node keeps its id its own

    def whole(self, node: s.Expression, bindings: Bindings, what: str) -> int:
        value = self._fixed(node, bindings, what)
        if not value.is_Integer:
            message = f"{what} must be a whole number, but this is {float(value):g}"
            self._problems.abandon("not-fixed", node.span, message, "Write a whole number.")
        return int(value)

    def label(self, node: s.Expression, bindings: Bindings) -> Label:
        names = self._names
        if isinstance(node, s.Text):
            if node.value not in names.labels:
                self._unknown_label(node.value, node.span)
            return node.value
        if isinstance(node, s.Reference) and not node.subscripts:
            if node.name in bindings:
                return bindings[node.name]
            if node.name in names.labels:
                return node.name
            if node.name in names.indexes:
                self._problems.abandon(
                    "bad-subscript",
                    node.span,
                    f"`{node.name}` is a whole index, but one of its labels is needed here",
                    f"Write `i` here, and add `for i in {node.name}` to the statement or to a `sum(...)`.",
                )
            if node.name not in names.families and node.name != "t":
                self._unknown_label(node.name, node.span)
        return self.whole(node, bindings, "a subscript")

    def _unknown_label(self, label: str, span: Span) -> None:
        names = self._names
        if label in names.doubtful or names.labels_unknown or self._problems.has(span):
            raise Abandoned
        meant = closest(label, [*names.labels, *names.indexes])
        index = min(names.indexes, default="1 to 3")
        hint = f"Add `for {label} in {index}` at the end, or declare it: `index {label} = first, second`."
        message = f"`{label}` is not an index, a label or the variable of a `for`"
        self._problems.abandon("bad-subscript", span, message, f"Did you mean `{meant}`?" if meant else hint)

    def range(self, node: s.Range, bindings: Bindings) -> range:
        first, last = (self.whole(end, bindings, "the end of a range") for end in (node.first, node.last))
        if last - first >= limits.INDEX_LENGTH:
            self._problems.refuse_size(node.span, "this range is too long", limits.INDEX_LENGTH, _SMALLER)
        # A range that follows an outer `for` may be empty for some of its values.
        if last < first and not any(isinstance(part, s.Reference) for part in s.walk(node)):
            message = f"the range from {first} to {last} is empty"
            self._problems.abandon("bad-index", node.span, message, "Put the smaller number first.")
        return range(first, last + 1)

    def axis(self, node: s.Expression, bindings: Bindings) -> Sequence[Label] | None:
        if isinstance(node, s.Range):
            return self.range(node, bindings)
        if isinstance(node, s.Reference) and not node.subscripts and node.name not in bindings:
            return self._names.indexes.get(node.name)
        return None

    def _domain(self, node: s.Expression, bindings: Bindings) -> Sequence[Label]:
        if (labels := self.axis(node, bindings)) is not None:
            return labels
        if self._names.units and self._names.units.is_index(node):
            index = self._names.units.index
            hint = (
                f"Other units can be added up, like `sum(I[v] for v in {index})`, or named: `I[label]`. "
                "`min` and `max` take at most 50 of them."
            )
            self._problems.abandon("bad-unit", node.span, f"this cannot run over `{index}`", hint)
        if isinstance(node, s.List):
            return [self.label(item, bindings) for item in node.items]
        if (
            isinstance(node, s.Reference)
            and node.name not in self._names.families
            and node.name not in bindings
        ):
            self._names.note_unknown(node, "index")
            raise Abandoned
        hint = "Write it like `for a in age`, `for k in 1 to 6` or `for a in [child, adult]`."
        self._problems.abandon("bad-index", node.span, "a `for` runs over an index or a range", hint)

    def expand(self, loops: Sequence[s.Loop], outer: Bindings, body: s.Node) -> list[Bindings]:
        """The bindings of each pass through the loops. The size of `body` is checked first."""
        if len(outer) + len(loops) > limits.LOOPS:
            self._problems.refuse_size(body.span, "there are too many `for`s at once", limits.LOOPS, _SMALLER)
        if loops:
            self.foresee(self._weight(body), body.span)
        passes = [outer]
        for place, loop in enumerate(loops):
            if loop.variable in outer or any(loop.variable == other.variable for other in loops[:place]):
                message = f"`{loop.variable}` is already the variable of another `for`"
                self._problems.abandon(
                    "bad-index", loop.span, message, "Give each `for` a variable of its own."
                )
            domains = []
            for bindings in passes:
                domains.append(self._domain(loop.domain, bindings))
                self.spend(len(domains[-1]), body.span)
            passes = [
                {**bindings, loop.variable: label}
                for bindings, labels in zip(passes, domains, strict=True)
                for label in labels
            ]
            if loop.condition:
                passes = [
                    each for each in passes if self._fixed(loop.condition, each, "the `if` of a `for`") != 0
                ]
        return passes

    def _weight(self, node: s.Node) -> int:
        """How many terms the node stands for, as far as that shows without writing it out."""
        if id(node) not in self._weights:
            weight = 1 + sum(
                self._weight(child) for child in s.children(node) if not isinstance(child, s.Loop)
            )
            for loop in getattr(node, "loops", ()):
                weight *= self._plain_length(loop.domain)
            self._weights[id(node)] = weight, node
        return self._weights[id(node)][0]

    def _plain_length(self, domain: s.Expression) -> int:
        if (
            isinstance(domain, s.Range)
            and isinstance(domain.first, s.Number)
            and isinstance(domain.last, s.Number)
        ):
            return len(self.range(domain, {}))
        return len(self._names.indexes.get(domain.name, "1")) if isinstance(domain, s.Reference) else 1

    def foresee(self, terms: int, span: Span) -> None:
        if self.terms + terms > limits.TERMS:
            self._problems.refuse_size(
                span, "written out, the model has too many terms", limits.TERMS, _SMALLER
            )

    def spend(self, terms: int, span: Span) -> None:
        self.foresee(terms, span)
        self.terms += terms

    def cells(self, target: s.Reference, bindings: Bindings) -> list[Cell]:
        """The scalars of a target, in which an index or a range stands for each of its labels."""
        if len(target.subscripts) > limits.SUBSCRIPTS:
            what = f"`{target.name}` has too many subscripts"
            self._problems.refuse_size(target.span, what, limits.SUBSCRIPTS, _SMALLER)
        axes = [self.axis(subscript, bindings) for subscript in target.subscripts]
        shape = tuple(len(axis) for axis in axes if axis is not None)
        if math.prod(shape) > limits.VARIABLES:
            what = f"`{target.name}` has too many members"
            self._problems.refuse_size(target.span, what, limits.VARIABLES, _SMALLER)
        self.spend(math.prod(shape), target.span)
        choices = [
            [self.label(subscript, bindings)] if axis is None else axis
            for subscript, axis in zip(target.subscripts, axes, strict=True)
        ]
        offsets = itertools.product(*map(range, shape))
        return [Cell(*each, shape) for each in zip(itertools.product(*choices), offsets, strict=True)]

    def pick(self, value: s.Expression, cell: Cell, target: s.Reference) -> s.Expression:
        """The cell's entry in a list of values. A single value serves every cell."""
        if not isinstance(value, s.List):
            return value
        for offset, length in zip(cell.offsets, cell.shape, strict=True):
            if not isinstance(value, s.List) or len(value.items) != length:
                shape = " by ".join(map(str, cell.shape))
                written = self._problems.source.quote(target.span)
                found = counted(len(value.items), "item") if isinstance(value, s.List) else "a single value"
                self._problems.abandon(
                    "wrong-shape",
                    value.span,
                    f"`{written}` has {shape} members, so this must be a list of {length}, not {found}",
                    "Give one value for each label, or one for all. A matrix is a list of its rows.",
                )
            value = value.items[offset]
        return value

    def family(self, reference: s.Reference, role: Role) -> Family:
        names = self._names
        family = names.families.get(reference.name)
        if family is None:
            if reference.name in names.functions:
                arguments = ", ".join(each.value for each in names.functions[reference.name].arguments)
                message = f"`{reference.name}` is a function, so it needs its arguments"
                self._problems.abandon(
                    "wrong-kind", reference.span, message, f"Write `{reference.name}({arguments})`."
                )
            if reference.name in names.indexes:
                message = f"`{reference.name}` is an index, not a value"
                hint = f"Run over it with `for i in {reference.name}`."
                self._problems.abandon("wrong-kind", reference.span, message, hint)
            names.note_unknown(reference, role)
            raise Abandoned
        if role not in ("value", family.kind):
            if reference.name in names.doubtful:
                raise Abandoned
            example = "state {} = 0" if role == "state" else "{} ~ Poisson(...)"
            self._problems.abandon(
                "wrong-kind",
                reference.span,
                f"`{reference.name}` is {DESCRIPTIONS[family.kind]}, but {DESCRIPTIONS[role]} is needed here",
                f"Use another name, or declare this one like `{example.format(reference.name)}` instead.",
                [family.first.span],
            )
        return family

    def numbering(self, family: Family, reference: s.Reference, before: Sequence[Label]) -> list[int]:
        """The numbers that a computed subscript can take after these labels."""
        if reference.name in self._names.doubtful or not family.members:
            raise Abandoned
        start = tuple(map(str, before))
        labels = {key[len(start)] for key in family.members if key[: len(start)] == start}
        if not labels:
            self.find(family, reference, [*before, *["..."] * (len(reference.subscripts) - len(before))], {})
        numbers = sorted(int(label) for label in labels if is_whole(label))
        if len(numbers) < len(labels) or numbers[-1] - numbers[0] >= len(numbers):
            message = f"a subscript that is computed needs `{reference.name}` to be numbered without gaps"
            hint = f"Declare it like `{reference.name}[1 to {len(labels)}]`."
            self._problems.abandon("bad-subscript", reference.span, message, hint, [family.first.span])
        return numbers

    def member(self, reference: s.Reference, bindings: Bindings, role: Role = "value") -> Member:
        family = self.family(reference, role)
        return self.find(
            family, reference, [self.label(part, bindings) for part in reference.subscripts], bindings
        )

    def find(
        self, family: Family, reference: s.Reference, labels: Sequence[Label], bindings: Bindings
    ) -> Member:
        key = tuple(map(str, labels))
        if member := family.members.get(key):
            return member
        name = reference.name
        if name in self._names.doubtful or self._problems.has(reference.span):
            raise Abandoned
        declared = self._problems.source.quote(family.first.span)
        wanted = len(family.first.subscripts)
        if len(key) != wanted:
            message = f"`{name}` has {counted(wanted, 'subscript')}, but is used with {len(key) or 'none'}"
            hint = f"It is declared as `{declared}`." + (
                "" if key else f" For the total, write `sum({name})`."
            )
        else:
            when = ", ".join(f"{variable} = {label}" for variable, label in bindings.items())
            message = f"there is no `{member_name(name, key)}`" + (f" (when {when})" if when else "")
            hint = f"Its members are {listing(member.name for member in family.members.values())}."
        self._problems.abandon("bad-subscript", reference.span, message, hint, [family.first.span])
