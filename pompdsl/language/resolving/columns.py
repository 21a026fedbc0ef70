"""`column` statements, in which a name that the model does not fix stands for a column of a table."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter

import sympy

from pompdsl.language import limits
from pompdsl.language.columns import MISSING, Change, DerivedColumn
from pompdsl.language.diagnostics import Span
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned, listing
from pompdsl.language.resolving import places
from pompdsl.language.resolving.calling.calls import FullTranslator
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import DESCRIPTIONS, Bindings, Label, member_name

_FIXED_KINDS = ("const", "param", "let")
_COLUMN_KINDS = ("observation", "covariate")


class _ColumnTranslator(FullTranslator):
    inputs: dict[str, Span]  # the columns that the latest definition reads

    def reference(self, node: s.Reference, bindings: Bindings) -> sympy.Expr:
        family = self.names.families.get(node.name)
        if not node.subscripts and self.is_built_in(node, bindings):
            return super().reference(node, bindings)
        if node.name == "missing" and not node.quoted:
            return MISSING
        # A state or a count may share its name with a column, since no column can depend on it.
        if self.fixing or (family and family.kind in _FIXED_KINDS):
            return super().reference(node, bindings)
        return self._column(node, [self.strata.label(part, bindings) for part in node.subscripts])

    def is_variable(self, node: s.Reference) -> bool:
        return node.name not in self.names.indexes

    def several(
        self, node: s.Expression, bindings: Bindings, most_axes: int = limits.SUBSCRIPTS
    ) -> list[sympy.Expr] | None:
        family = self.names.families.get(node.name) if isinstance(node, s.Reference) else None
        if not isinstance(node, s.Reference) or (family and family.kind in _FIXED_KINDS):
            return super().several(node, bindings, most_axes)
        cells = self.strata.cells(node, bindings)
        if not cells or not cells[0].shape:
            return None
        return [self._column(node, cell.labels) for cell in cells]

    def _column(self, node: s.Reference, labels: Sequence[Label]) -> sympy.Expr:
        name = member_name(node.name, tuple(map(str, labels)))
        self.inputs.setdefault(name, node.span)
        return sympy.Symbol(name)

    def call(self, node: s.Call, bindings: Bindings) -> sympy.Expr:
        name = node.name.value
        if name in ("lag", "previous", "delayed") and name not in self.names.functions:
            hint = "The rise since the previous row is `change(x)`, so that row's value is `x - change(x)`."
            self.problems.abandon("not-allowed-here", node.span, f"a column cannot use `{name}`", hint)
        if name != "change" or name in self.names.functions:
            return super().call(node, bindings)
        if not 1 <= len(node.arguments) <= 2 or any(argument.name for argument in node.arguments):
            hint = "Write `change(total)`, or `change(total, 0)` if the total was 0 before the first row."
            self.problems.abandon(
                "bad-arguments", node.span, "`change` takes one or two unnamed values", hint
            )
        series, *before = (self.value(argument.value, bindings) for argument in node.arguments)
        return Change(series, before[0] if before else MISSING)


def derived_columns(outer: Translator, statements: Sequence[s.Statement]) -> tuple[DerivedColumn, ...]:
    translator = _ColumnTranslator(outer.names)
    translator.sites, translator.strata = outer.sites, outer.strata
    columns: dict[str, DerivedColumn] = {}
    for statement in statements:
        if isinstance(statement, s.Columns):
            with suppress(Abandoned):
                for bindings in outer.strata.expand(statement.loops, {}, statement):
                    for definition in statement.definitions:
                        _define(translator, definition, bindings, columns)
    reads = {name: sorted(column.inputs.keys() & columns.keys() - {name}) for name, column in columns.items()}
    try:
        return tuple(columns[name] for name in TopologicalSorter(reads).static_order())
    except CycleError as failure:
        cycle = failure.args[1][1:]
        message = f"the columns {listing(cycle)} are defined in terms of each other"
        hint = "Give the new columns names that the table does not have."
        spans = [columns[name].span for name in cycle]
        outer.problems.add("circular-definition", min(spans), message, hint, spans[:50])
        return ()


def own_labels(translator: Translator, target: s.Reference, labels: Sequence[Label]) -> Bindings:
    """In `column cases[age] = change(total[age])`, the index stands for each of its labels in turn."""
    return {
        part.name: label
        for part, label in zip(target.subscripts, labels, strict=True)
        if isinstance(part, s.Reference) and part.name in translator.names.indexes
    }


def _define(
    translator: _ColumnTranslator, node: s.Definition, outer: Bindings, columns: dict[str, DerivedColumn]
) -> None:
    target, problems = node.target, translator.problems
    family = translator.names.families.get(target.name)
    if family and family.kind not in _COLUMN_KINDS:
        message = f"`{target.name}` is declared as {DESCRIPTIONS[family.kind]} and again as a column"
        hint = "Rename one of them. Only an observation or a `covariate` reads a column."
        problems.abandon("duplicate-name", target.span, message, hint, [family.first.span])
    if target.name in ("t", "dt"):
        problems.abandon("bad-name", target.span, f"`{target.name}` is built in", "Choose another name.")
    for cell in translator.strata.cells(target, outer):
        name = member_name(target.name, tuple(map(str, cell.labels)))
        if name in columns:
            message = f"the column `{name}` is defined twice"
            problems.abandon(
                "duplicate-name", target.span, message, "Rename one of them.", [columns[name].span]
            )
        translator.inputs = {}
        value = translator.formula(
            node.value, {**own_labels(translator, target, cell.labels), **outer}, places.COLUMN
        )
        columns[name] = DerivedColumn(name, value.expr, translator.inputs, node.span)
