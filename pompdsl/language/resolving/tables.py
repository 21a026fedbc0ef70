"""The clauses that say where the data and the covariates are, and how to read them."""

from __future__ import annotations

import math
from typing import Any, get_args

from pompdsl.language.diagnostics import Span, closest
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Problems, listing
from pompdsl.language.sources import Column, DataSource, Gaps, Period, RowTest, TimeColumn, TimeUnit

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
    if table.interpolated:
        hint = "Move it to the covariate, as in `covariate tested interpolated`."
        problems.abandon("bad-clause", table.span, "only a covariate can be `interpolated`", hint)
    return _source(problems, table, statement.span, inherits_unit=False)


def covariate_table(problems: Problems, table: s.Table) -> dict[str, Any]:
    """The fields of each `Covariate` that the statement declares."""
    fields = {"stepwise": table.stepwise, "extend": table.extend, "interpolated": table.interpolated}
    if table.file:
        return {**fields, "source": _source(problems, table, table.span, inherits_unit=True)}
    gaps_missing = bool(table.gaps and table.gaps.value == "missing")
    own = s.Table(table.span, **fields, gaps=table.gaps if gaps_missing else None)  # type: ignore[arg-type]
    if table != own:
        span = (table.by or table.unit or table.since or table.order or table).span
        hint = 'Add `from "file.csv"`, or leave this out: a column of the data is read as the data are.'
        problems.abandon("bad-clause", span, "this describes a table, but none is named", hint)
    return {**fields, "source": None, "gaps_missing": gaps_missing}


def _source(problems: Problems, table: s.Table, span: Span, *, inherits_unit: bool) -> DataSource:
    source = DataSource(
        _text(problems, table.file),
        _time_column(problems, table, inherits_unit=inherits_unit),
        span,
        where=row_test(problems, table.where) if table.where else None,
        decimal=choice(problems, table.decimal, ("point", "comma"), "a decimal mark"),
        encoding=_text(problems, table.encoding),
        sheet=_text(problems, table.sheet),
        gaps=choice(problems, table.gaps, get_args(Gaps), "a way to read gaps"),
        missing=tuple(word.value for word in table.missing),
        censored=table.censored,
        summed=table.summed,
        tally=_text(problems, table.tally),
        every=_period_length(problems, table.every) if table.every else None,
        cells=_text(problems, table.cells),
        not_cumulative=table.not_cumulative,
        true_zeros=table.true_zeros,
    )
    if table.tally and (table.cells or source.gaps not in (None, "zero")):
        message = f"`tally` does not go with `{'cells' if table.cells else f'gaps {source.gaps}'}`"
        hint = "Remove one of them: in a line list each row is a case, and a period with no row has none."
        problems.abandon("bad-clause", table.tally.span, message, hint)
    return source


def _period_length(problems: Problems, node: s.Expression) -> float:
    def value(part: s.Expression) -> float:
        if isinstance(part, s.Chain) and tuple(part.operators) == ("/",):
            return value(part.operands[0]) / (value(part.operands[1]) or math.nan)
        return float(part.text) if isinstance(part, s.Number) else math.nan

    if not 0 < (length := value(node)) < math.inf:
        hint = "Give the length of a period in the data's unit of time, like `every 7` or `every 1/12`."
        problems.abandon("bad-clause", node.span, "`every` needs a number above 0 here", hint)
    return length


def _text(problems: Problems, word: s.Text | None) -> str | None:
    if word and not word.value.strip():
        problems.abandon("bad-clause", word.span, "there is nothing between these quotes", "Fill it in.")
    return word.value if word else None


def _time_column(problems: Problems, table: s.Table, *, inherits_unit: bool) -> TimeColumn:
    name = _text(problems, table.by)
    if name is None:
        hint = "Add `by` and the column's name, like `by week`."
        problems.abandon("bad-clause", table.span, "this does not say which column holds the time", hint)
    if table.period and table.period.value == "weeks":
        hint = "Write `as iso weeks` for Monday to Sunday, or `as epi weeks` for Sunday to Saturday (MMWR)."
        problems.abandon("bad-clause", table.period.span, "there are two kinds of week", hint)
    kind = choice(problems, table.period, (*get_args(Period), "numbers"), "a kind of label")
    period = None if kind == "numbers" else kind
    others = tuple(word.value for word in table.then_by)
    if kind == "numbers" and (dated := table.unit or table.since or next(iter(table.then_by), None)):
        hint = (
            "Remove `as numbers` if the times are dates. Plain times take one column, and no `in` or `since`."
        )
        problems.abandon("bad-clause", dated.span, "this does not go with `as numbers`", hint)
    if len(others) > (0 if period == "years" else 1 if period else 2):
        hint = (
            "Write `by year, week as epi weeks`, `by year, month as months` or `by year, month, day in days`."
        )
        problems.abandon("bad-clause", table.then_by[-1].span, "these are too many columns for a time", hint)
    if not (table.unit or period):
        if others and not inherits_unit:
            hint = "Add `as iso weeks`, `as epi weeks`, `as months` or `as quarters`; for days, `in days`."
            problems.abandon(
                "bad-clause", table.then_by[0].span, "this does not say what the columns count", hint
            )
        if dated := table.since or (None if inherits_unit else table.order):
            hint = (
                "Add the unit after the column's name: `in days`, `in weeks`, `in months` or `in years`;"
                " for labels such as 202013, `as iso weeks` or another period."
            )
            problems.abandon("bad-clause", dated.span, "dates need a unit of time to be counted in", hint)
    order: Any = _text(problems, table.order)
    return TimeColumn(
        name,
        choice(problems, table.unit, get_args(TimeUnit), "a unit for dates"),
        _text(problems, table.since),
        order,
        others,
        period,
        plain=kind == "numbers",
        starting=_first_year(problems, table.starting, period, dated=bool(table.unit))
        if table.starting
        else None,
        observed=choice(problems, table.observed, ("start", "end"), "an end of a period"),
        whole_days=table.whole_days,
    )


def _first_year(problems: Problems, word: s.Text, period: Period | None, *, dated: bool) -> int:
    if period == "years" or not (period or dated):
        hint = "Say what the column counts, as in `by week as epi weeks starting 2017` or `by date in days`."
        problems.abandon("bad-clause", word.span, "`starting` is for days, weeks, months or quarters", hint)
    if not (word.value.isdecimal() and len(word.value) == 4 and word.value >= "1000"):
        problems.abandon(
            "bad-clause", word.span, "this is not a year", "Write it in full, like `starting 2017`."
        )
    return int(word.value)


def row_test(problems: Problems, node: s.Expression) -> RowTest:
    if isinstance(node, s.Group):
        return row_test(problems, node.inner)
    if isinstance(node, s.Unary) and node.operator == "not":
        return RowTest("not", (row_test(problems, node.operand),), node.span)
    if not isinstance(node, s.Chain) or node.kind in ("sum", "product"):
        problems.abandon("bad-clause", node.span, "`where` needs a comparison here", _WHERE)
    operators: Any = node.operators
    if node.kind != "comparison":
        return RowTest(operators[0], tuple(row_test(problems, part) for part in node.operands), node.span)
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
