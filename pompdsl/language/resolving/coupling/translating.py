"""Expressions that read other units: `sum(V[town, v]*I[v] for v in town)`, `I[London]`, `v != town`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np
import sympy

from pompdsl.language import functions as f
from pompdsl.language import limits
from pompdsl.language.diagnostics import closest
from pompdsl.language.panels.units import Other, Pair
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned, listing
from pompdsl.language.resolving import arithmetic, places
from pompdsl.language.resolving.arithmetic import ONE, ZERO
from pompdsl.language.resolving.calling.calls import FullTranslator
from pompdsl.language.resolving.calling.own_functions import replaced
from pompdsl.language.resolving.coupling.scope import PairFamily, UnitScope
from pompdsl.language.resolving.lookups import pair_table
from pompdsl.language.resolving.names import Bindings, Cell, Names

_MARK = "\0"  # ends the variable of a sum over units, together with a number that is that sum's own
_MOST_LISTED = 50  # units in a `min` or a `max`
_LOOKING_BACK = ("lag", "previous", "delayed")


class SumOverUnits(sympy.Function):
    """A sum as it was written. `separating` turns it into `Across` terms."""


class UnitTranslator(FullTranslator):
    def __init__(self, names: Names, scope: UnitScope) -> None:
        super().__init__(names)
        self.scope = scope
        self._other: str | None = None  # the variable of the innermost sum
        self._sums = 0
        self._opened: list[str] = []  # the pair families that are being written out

    def check_pairs(self) -> None:
        """Those that nothing uses are read and checked too."""
        for name, pair in self.scope.pairs.items():
            if family := self.names.families.get(name):
                message, hint = f"`{name}` is declared twice", "Rename one of them, or remove it."
                self.problems.add("duplicate-name", pair.target.span, message, hint, [family.first.span])
            place = places.CONSTANT if pair.is_constant else places.LET
            try:
                self._placed(lambda: [self._entry(name)], pair.value.span, place, None)  # noqa: B023
            except Abandoned:
                self.names.doubtful.add(name)

    def call(self, node: s.Call, bindings: Bindings) -> sympy.Expr:
        name, first = node.name.value, node.arguments[0].value if node.arguments else None
        if name in self.names.functions:
            return super().call(node, bindings)
        if name == "sum" and isinstance(first, s.Generator) and any(map(self._is_over_units, first.loops)):
            return self._sum(first, bindings)
        if (
            name in ("min", "max")
            and isinstance(first, s.Generator)
            and len(self.scope.labels) <= _MOST_LISTED
        ):
            listed = replace(first, loops=tuple(map(self._over_labels, first.loops)))
            node = replace(node, arguments=(replace(node.arguments[0], value=listed), *node.arguments[1:]))
        elif name in ("sum", "min", "max") and len(node.arguments) == 1 and isinstance(first, s.Reference):
            family, index = self.names.families.get(first.name), self.scope.index
            if family and not family.first.subscripts:
                hint = f"For all of them, write `{name}({first.name}[v] for v in {index})`."
                self._refuse(
                    "bad-arguments", node, f"`{first.name}` is one value, that of this {index}", hint
                )
        if name in _LOOKING_BACK and isinstance(first, s.Reference) and self._names_a_unit(first):
            plain = replace(node.arguments[0], value=replace(first, subscripts=first.subscripts[1:]))
            self._require_alike(node.arguments[1:])
            value = super().call(replace(node, arguments=(plain, *node.arguments[1:])), bindings)
            return self._in_unit(first.subscripts[0], bindings, Other(value), value)
        return super().call(node, bindings)

    def several(
        self, node: s.Expression, bindings: Bindings, most_axes: int = limits.SUBSCRIPTS
    ) -> list[sympy.Expr] | None:
        if not isinstance(node, s.Reference) or not self._names_a_unit(node):
            return (
                None
                if getattr(node, "name", None) in self.scope.pairs
                else super().several(node, bindings, most_axes)
            )
        values = super().several(replace(node, subscripts=node.subscripts[1:]), bindings, most_axes)
        return values and [self._in_unit(node.subscripts[0], bindings, Other(x), x) for x in values]

    def reference(self, node: s.Reference, bindings: Bindings) -> sympy.Expr:
        if self._is_unit(node):
            if not self.scope.is_numbered:
                message = f"`{_written(node)}` stands for a label, which is not a number"
                hint = "Use it as a subscript, or compare it with `==` or `!=`."
                self._refuse("wrong-kind", node, message, hint)
            return self._own_or_other(node, self.scope.number())
        if node.name in self.scope.pairs:
            return self._pair(node, bindings)
        if not self._names_a_unit(node):
            return super().reference(node, bindings)
        value = super().reference(replace(node, subscripts=node.subscripts[1:]), bindings)
        return self._in_unit(node.subscripts[0], bindings, Other(value), value)

    def is_variable(self, node: s.Reference) -> bool:
        return super().is_variable(node) or self._is_unit(node)

    def _comparisons(self, node: s.Chain, bindings: Bindings) -> Iterator[sympy.Expr]:
        if self.scope.is_numbered or not any(map(self._is_unit, node.operands)):
            yield from super()._comparisons(node, bindings)
            return
        if not {"==", "!="}.issuperset(node.operators):
            hint = f"Compare them with `==` or `!=`, or number them: `unit {self.scope.index} = 1 to 16`."
            self._refuse("wrong-kind", node, "labels have no order", hint)
        sides = [
            self._own_or_other(each, self.scope.place())
            if self._is_unit(each)
            else self._place(each, bindings)
            for each in node.operands
        ]
        for operator, one, other in zip(node.operators, sides, sides[1:], strict=False):
            yield f.Equal(one, other) if operator == "==" else f.Not(f.Equal(one, other))

    def _refuse(self, code: str, node: s.Node, message: str, hint: str) -> NoReturn:
        if not self.scope.labels:
            raise Abandoned
        self.problems.abandon(code, node.span, message, hint)

    def _is_over_units(self, loop: s.Loop) -> bool:
        return self.scope.is_index(loop.domain)

    def _over_labels(self, loop: s.Loop) -> s.Loop:
        """Only a sum is a product with a matrix. Anything else reads the units one by one."""
        if not (self._is_over_units(loop) and self.scope.labels):
            return loop
        kind = s.Number if self.scope.is_numbered else s.Text
        return replace(loop, domain=s.List(loop.span, tuple(kind(loop.span, x) for x in self.scope.labels)))

    def _is_unit(self, node: s.Node) -> bool:
        return self.scope.is_index(node) or (isinstance(node, s.Reference) and _MARK in node.name)

    def _names_a_unit(self, node: s.Reference) -> bool:
        family = self.names.families.get(node.name)
        if not family or not node.subscripts:
            return False
        if len(node.subscripts) == len(family.first.subscripts) + 1:
            if not self._is_unit(node.subscripts[0]) and any(map(self._is_unit, node.subscripts[1:])):
                hint = f"Write it like `{node.name}[{_written(node.subscripts[-1])}, ...]`."
                self._refuse("bad-subscript", node, "the unit's subscript comes before any other", hint)
            return True
        return self._is_unit(node.subscripts[0]) and not self.scope.is_numbered

    def _own_or_other(self, unit: s.Expression, value: sympy.Expr) -> sympy.Expr:
        return self._in_unit(unit, {}, Other(value), value)

    def _in_unit(
        self, unit: s.Expression, bindings: Bindings, theirs: sympy.Expr, own: sympy.Expr | None = None
    ) -> sympy.Expr:
        """`theirs` is written for the unit v, and `own` is the same where v is this unit."""
        scope = self.scope
        if self.fixing:
            message = f"{self.fixing} must be the same in every {scope.index}"
            self._refuse("not-fixed", unit, message, "All the units run one model. Write the number itself.")
        if scope.is_index(unit):
            return _where(f.Equal(Other(scope.place()), scope.place()), theirs) if own is None else own
        if isinstance(unit, s.Reference) and _MARK in unit.name:
            if unit.name != self._other:
                message = f"a sum over `{scope.index}` cannot use `{_written(unit)}`, from the sum around it"
                hint = f"Name the inner sum with `let`, as this unit's, and use it like `inner[{_written(unit)}]`."
                self._refuse("bad-unit", unit, message, hint)
            return theirs
        if not any(map(self._is_unit, s.walk(unit))):
            return _where(f.Equal(Other(scope.place()), self._place(unit, bindings)), theirs)
        wanted, number = self.value(unit, bindings), scope.number() if scope.is_numbered else None
        if number is None or wanted.free_symbols != {number} or wanted.has(Other, SumOverUnits):
            message = (
                f"a unit's subscript is a label, the variable of a sum, or arithmetic on `{scope.index}`"
            )
            hint = f"To choose by a constant, write it like `sum(I[v] for v in {scope.index} if v == next_door)`."
            self._refuse("bad-subscript", unit, message, hint)
        numbers = scope.columns[number.name]
        reached = f.evaluate(wanted, {number: numbers})
        for place in np.flatnonzero(~np.isin(reached, numbers))[:1]:
            message = (
                f"there is no {scope.index} {reached[place]:g} (when {scope.index} = {numbers[place]:g})"
            )
            hint = f"Wrap it round with `%`, or write `sum(I[v] for v in {scope.index} if v == {scope.index} - 1)`."
            self._refuse("bad-subscript", unit, message, hint)
        return _where(f.Equal(Other(number), wanted), theirs)

    def _place(self, unit: s.Expression, bindings: Bindings) -> sympy.Expr:
        labels, index = self.scope.labels, self.scope.index
        if isinstance(unit, s.Reference) and not unit.subscripts:
            label = str(bindings.get(unit.name, unit.name))
        elif isinstance(unit, s.Text):
            label = unit.value
        else:
            label = str(self.strata.whole(unit, bindings, "a unit's label"))
        if label not in labels:
            hint = (
                f"The labels are {listing(labels, 8)}. For each in turn, write `sum(... for v in {index})`."
            )
            meant = closest(label, labels)
            message = f"there is no {index} `{label}`"
            self._refuse("bad-subscript", unit, message, f"Did you mean `{meant}`?" if meant else hint)
        return sympy.Integer(labels.index(label))

    def _require_alike(self, arguments: tuple[s.Argument, ...]) -> None:
        """How far back another unit is read must not depend on who reads it."""
        for node in (node for each in arguments for node in s.walk(each) if isinstance(node, s.Reference)):
            family = self.names.families.get(node.name)
            is_shared = (
                family
                and family.kind in ("const", "param")
                and family.first.span not in self.scope.own_targets
            )
            if self._is_unit(node) or (family and not is_shared):
                hint = (
                    "Name the unit's own past with `let`, like `let before = lag(X, d)`, and use `before[v]`."
                )
                message = f"`{_written(node)}` may differ between units, so it cannot say how another is read"
                self._refuse("bad-unit", node, message, hint)

    def _as_other(self, variable: str | None, node: s.Expression) -> tuple[str, s.Expression]:
        self._sums += 1
        marked = f"{variable}{_MARK}{self._sums}"
        values = {variable: s.Reference(node.span, marked)} if variable else {}
        return marked, replaced(node, values, set(), self.names)

    def _sum(self, node: s.Generator, bindings: Bindings) -> sympy.Expr:
        over, *more = filter(self._is_over_units, node.loops)
        if more:
            hint = "Name the inner sum with `let`, as this unit's, and add that up."
            self._refuse("bad-unit", more[0], f"a sum runs over `{self.scope.index}` once", hint)
        if self.fixing:
            self._in_unit(over.domain, bindings, ONE)

        def is_about_units(test: s.Expression) -> bool:
            return any(
                self._is_unit(part) or getattr(part, "name", "") == over.variable for part in s.walk(test)
            )

        tested = [
            loop for loop in node.loops if loop.condition and (loop is over or is_about_units(loop.condition))
        ]
        body = node.body
        for loop in tested:
            assert loop.condition
            body = s.Conditional(body.span, body, loop.condition, s.Number(body.span, "0"))
        rest = [
            replace(loop, condition=None) if loop in tested else loop
            for loop in node.loops
            if loop is not over
        ]
        outer, (self._other, body) = self._other, self._as_other(over.variable, body)
        try:
            passes = self.strata.expand(rest, bindings, node)
            return SumOverUnits(arithmetic.add(self.value(body, each) for each in passes))
        finally:
            self._other = outer

    def _pair(self, node: s.Reference, bindings: Bindings) -> sympy.Expr:
        index, parts = self.scope.index, node.subscripts
        if node.name in self.names.doubtful:
            raise Abandoned
        if len(parts) != 2 or not any(map(self.scope.is_index, parts)):
            message = f"`{node.name}` needs two units' subscripts, one of which is `{index}`"
            hint = f"Write it like `sum({node.name}[{index}, v]*I[v] for v in {index})`, or `{node.name}[v, {index}]`."
            self._refuse("bad-subscript", node, message, hint)
        entry, is_plain = self._entry(node.name), self.scope.is_index(parts[0])
        return self._in_unit(parts[is_plain], bindings, entry if is_plain else _swapped(entry))

    def _entry(self, name: str) -> sympy.Expr:
        """For this unit and v, in that order."""
        pair = self.scope.pairs[name]
        if isinstance(pair.value, s.Lookup | s.List):
            if name not in self.scope.tables:
                self.scope.tables[name] = self._table(pair)
            return Pair(sympy.Symbol(name), ZERO)
        if name in self._opened:
            message, hint = f"`{name}` is defined in terms of itself", "Give the new values another name."
            self._refuse("circular-definition", pair.target, message, hint)
        outer, (self._other, body) = self._other, self._as_other(pair.other, pair.value)
        self._opened.append(name)
        try:
            return self.value(body, {})
        finally:
            self._other = outer
            self._opened.pop()

    def _table(self, pair: PairFamily) -> np.ndarray:
        count = len(self.scope.labels)
        if not count:
            raise Abandoned
        if isinstance(pair.value, s.Lookup):
            return pair_table(self.names, pair.value, pair.target)
        cells = (Cell((), (row, column), (count, count)) for row in range(count) for column in range(count))
        entries = (self.strata.pick(pair.value, cell, pair.target) for cell in cells)
        numbers = [float(self.fixed(entry, {}, "an entry for a pair of units")) for entry in entries]
        return np.reshape(numbers, (count, count))


def _written(node: s.Node) -> str:
    return str(getattr(node, "name", "...")).partition(_MARK)[0]


def _where(test: sympy.Expr, value: sympy.Expr) -> sympy.Expr:
    """The value for the one unit that passes the test."""
    return SumOverUnits(f.Choose(test, value, ZERO))


def _swapped(entry: sympy.Expr) -> sympy.Expr:
    """With this unit and the other in each other's places."""
    if isinstance(entry, Other):
        return entry.args[0]
    if isinstance(entry, Pair):
        return Pair(entry.args[0], ZERO if entry.flipped else ONE)
    if isinstance(entry, SumOverUnits) or not entry.has(Other, Pair):
        return entry if entry.is_Number else Other(entry)
    return arithmetic.rebuilt(entry, map(_swapped, entry.args))
