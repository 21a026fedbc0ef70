"""The clauses that say where the data and the covariates are, and how to read them."""

from __future__ import annotations

from typing import Any

from pompdsl.language.diagnostics import closest
from pompdsl.language.model import Column, DataSource, RowTest, TimeColumn
from pompdsl.language.parsing import syntax as s
from pompdsl.language.resolving.problems import Problems, listing

_WHERE = 'Compare columns with numbers or quoted text, like `where country == "Guinea" and week <= 42`.'


def choice(problems: Problems, word: s.Text | None, options: tuple[str, ...], what: str) -> Any:
    """The word, which must be one of the options."""
    if word is None or word.value in options:
        return word and word.value
    meant = closest(word.value, options)
    hint = f"Did you mean `{meant}`?" if meant else f"Write {listing(options, last='or')}."
    problems.abandon("bad-clause", word.span, f"`{word.value}` is not {what}", hint)


def data_source(problems: Problems, statement: s.Data) -> DataSource:
    table = statement.table
    return DataSource(
        _text(problems, table.file),
        _time_column(problems, table),
        statement.span,
        where=_row_test(problems, table.where) if table.where else None,
        decimal=choice(problems, table.decimal, ("point", "comma"), "a decimal mark"),
        encoding=_text(problems, table.encoding),
        sheet=_text(problems, table.sheet),
    )


def covariate_table(problems: Problems, table: s.Table) -> dict[str, Any]:
    """The fields of each `Covariate` that the statement declares."""
    timing = table.by or table.unit or table.since or table.order
    if timing and not table.file:
        hint = 'Add `from "file.csv"`, or leave this out: a column of the data has the times of the data.'
        problems.abandon("bad-clause", timing.span, "this describes a table, but none is named", hint)
    time = _time_column(problems, table) if table.file else None
    return {
        "file": _text(problems, table.file),
        "time": time,
        "stepwise": table.stepwise,
        "extend": table.extend,
    }


def _text(problems: Problems, word: s.Text | None) -> str | None:
    if word and not word.value.strip():
        problems.abandon("bad-clause", word.span, "there is nothing between these quotes", "Fill it in.")
    return word.value if word else None


def _time_column(problems: Problems, table: s.Table) -> TimeColumn:
    name = _text(problems, table.by)
    if name is None:
        hint = "Add `by` and the column's name, like `by week`."
        problems.abandon("bad-clause", table.span, "this does not say which column holds the time", hint)
    if not table.unit and (dated := table.since or table.order):
        hint = "Add the unit after the column's name: `in days`, `in weeks` or `in years`."
        problems.abandon("bad-clause", dated.span, "dates need a unit of time to be counted in", hint)
    unit = choice(problems, table.unit, ("days", "weeks", "years"), "a unit for dates")
    order: Any = _text(problems, table.order)
    return TimeColumn(name, unit, _text(problems, table.since), order)


def _row_test(problems: Problems, node: s.Expression) -> RowTest:
    if isinstance(node, s.Group):
        return _row_test(problems, node.inner)
    if isinstance(node, s.Unary) and node.operator == "not":
        return RowTest("not", (_row_test(problems, node.operand),), node.span)
    if not isinstance(node, s.Chain) or node.kind in ("sum", "product"):
        problems.abandon("bad-clause", node.span, "`where` needs a comparison here", _WHERE)
    operators: Any = node.operators
    if node.kind != "comparison":
        return RowTest(operators[0], tuple(_row_test(problems, part) for part in node.operands), node.span)
    values = [_row_value(problems, part) for part in node.operands]
    tests = []
    for operator, *pair in zip(operators, values, values[1:], strict=False):
        if not any(isinstance(value, Column) for value in pair):
            hint = "Write a column's name without quotes, or in backticks if it has spaces."
            problems.abandon("bad-clause", node.span, "this comparison names no column", hint)
        tests.append(RowTest(operator, tuple(pair), node.span))
    return tests[0] if len(tests) == 1 else RowTest("and", tuple(tests), node.span)


def _row_value(problems: Problems, node: s.Expression) -> Column | str | float:
    match node:
        case s.Reference(subscripts=()):
            return Column(node.name, node.span)
        case s.Text():
            return node.value
        case s.Number():
            return float(node.text)
        case s.Unary(operator="-" | "+", operand=s.Number(text=text)):
            return float(node.operator + text)
    problems.abandon("bad-clause", node.span, "`where` does no arithmetic, and a date needs quotes", _WHERE)
