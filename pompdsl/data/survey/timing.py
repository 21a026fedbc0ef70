"""Where a table keeps its times, and the clause that reads them."""

from __future__ import annotations

import re

import numpy as np

from pompdsl.data.calendars.axis import DAY
from pompdsl.data.calendars.dates import Order, holds_dates, period_named, read_moments
from pompdsl.data.calendars.guessing import Guess, guess_time, period_in_name, weeks_or_months
from pompdsl.data.calendars.labels import holds_full_dates, holds_years
from pompdsl.data.files.cells import as_text, is_value, looks_like_date
from pompdsl.data.files.months import month_number
from pompdsl.data.files.numerals import parse_number
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, as_name, listed
from pompdsl.data.survey.kinds import TIMES, holds_numbers, is_counted, is_named, usable
from pompdsl.data.survey.plan import Plan, can_be_quoted
from pompdsl.language.sources import HEADER

_NUMBERED = re.compile(r"(x|w|wk|week|kw|se|day|d|t|q|m)?[\s_]*\d[-\d./wqm ]*", re.IGNORECASE)


def has_times_in_header(table: Table) -> bool:
    """Numbered columns beside a column of times are strata, such as ages."""
    dated = [name for name in table.names if looks_like_date(name) or month_number(name)]
    numbered = [name for name in table.names if _NUMBERED.fullmatch(name)]
    others = [column for column in usable(table) if table.names[column] not in (*dated, *numbered)]
    if len(dated) >= 3:
        return True
    timed = any(_names_times(table, each) and not holds_years(table, each) for each in others)
    return len(numbered) >= 4 and not timed and (bool(others) or not all(map(is_value, table.names)))


def _names_times(table: Table, column: int) -> bool:
    named = is_named(table, column, TIMES) or bool(period_in_name(table.names[column]))
    return holds_dates(table, column) or (named and not is_counted(table, column))


def choose_time(table: Table, plan: Plan, *, wide: bool) -> list[int]:
    """Writes the plan's `by` clause, and returns the columns that it names."""
    every, columns = np.arange(len(table.rows)), usable(table)
    if table.index is not None and not wide:
        columns.insert(0, table.index)
    years = [each for each in columns if _names_times(table, each) and holds_years(table, each)]
    years = [each for each in years if period_in_name(table.names[each]) == "years"]
    if wide:
        columns = [table.names.index(HEADER)]
        if years and (period := _period_of_grid(table, columns[0])):
            plan.time = f"by {as_name(table.names[years[0]])}, header as {period}"
            _doubt_kind_of_week(plan)
            return [years[0], *columns]
    if dated := [column for column in columns if holds_full_dates(table, column)]:
        column = max(dated, key=lambda each: "onset" in table.names[each].lower())
        _read_dates(table, column, plan)
        return [column]
    named = [column for column in columns if _names_times(table, column)]
    months = [each for each in named if period_in_name(table.names[each]) == "months"]
    days = [each for each in named if table.names[each].lower() in ("day", "tag", "jour", "dia", "día")]
    if years and months and days and not wide:
        parts = [years[0], months[0], days[0]]
        plan.time = f"by {', '.join(as_name(table.names[each]) for each in parts)} in days"
        return parts
    first = columns if wide else [each for each in columns[:2] if not is_counted(table, each)]
    for column in sorted(named, key=lambda each: each in years) or first:
        guess = weeks_or_months(table, column, every, None) or guess_time(table, column, every)
        if guess:
            return _follow(table, guess, plan)
        if period := period_named(table, column):
            plan.time = f"by {as_name(table.names[column] or 'date')} as {period}"
            return [column]
        varies = len(table.columns[column].distinct) > 1 or column == (named or first)[-1]
        if varies and holds_numbers(table, column) and (named or wide or _rises(table, column)):
            plan.time = f"by {as_name(table.names[column])}"
            if not (named or wide):
                plan.to_check.append(f"No column is named like a time, so {table.title(column)} was taken.")
            return [column]
    raise TableError(
        "unclear-time-column",
        f"no column of {table.label} holds dates or times; its columns are {listed(filter(None, table.names))}",
        "Give the time column a name such as `date`, `week` or `time`.",
    )


def _rises(table: Table, column: int) -> bool:
    numbers = [parse_number(cell, "point") or 0.0 for cell in table.columns[column].distinct]
    return bool((np.diff(numbers) > 0).all())


def _period_of_grid(table: Table, header: int) -> str | None:
    names = [as_text(cell) for cell in table.columns[header].distinct]
    if any(re.search(r"\d{3}", name) or looks_like_date(name) for name in names):
        return None
    if month_number(names[0]) or len(names) == 12:
        return "months"
    return "quarters" if len(names) == 4 else "epi weeks"


def _follow(table: Table, guess: Guess, plan: Plan) -> list[int]:
    plan.time = guess.clause
    _doubt_kind_of_week(plan)
    if guess.yearless:
        plan.to_check.append("The table gives no year: put that of its first row after `starting`.")
    names = re.findall(
        r"`([^`]+)`|(\w+)", re.sub(r"^by | (as|in) \w+( weeks)?( starting \d+)?$", "", guess.clause)
    )
    return [table.find(quoted or bare) for quoted, bare in names]


def _doubt_kind_of_week(plan: Plan) -> None:
    if " weeks" in plan.time:
        plan.to_check.append(
            "`iso weeks` run from Monday, and `epi weeks` (MMWR) from Sunday. Which are these?"
        )


def _read_dates(table: Table, column: int, plan: Plan) -> None:
    cells = table.columns[column].distinct
    marks = [
        as_text(cell) for cell in cells if not (table.is_missing(cell) or re.search(r"\d", as_text(cell)))
    ]
    plan.missing += filter(can_be_quoted, marks[:4])
    dated = np.flatnonzero(
        table.columns[column].map(lambda cell: bool(re.search(r"\d", as_text(cell))), bool)
    )

    def moments(order: Order | None) -> np.ndarray:
        return np.unique(read_moments(table, column, dated, order))

    order: Order | None = None
    try:
        found = moments(None)
    except TableError as problem:
        if "could have the day or the month first" not in problem.message:
            raise
        orders: tuple[Order, ...] = ("day first", "month first")
        order = min(orders, key=lambda each: np.ptp(moments(each)))
        found = moments(order)
        plan.to_check.append(f"No row shows whether the day or the month comes first; `{order}` is a guess.")
    days = found.astype("datetime64[D]")
    steps = np.diff(days) // DAY
    ends_of_months = (days + DAY).astype("datetime64[M]") == days + DAY
    reading = "in days"
    if len(steps) > 1 and ((days.astype("datetime64[M]") == days).all() or ends_of_months.all()):
        months = np.gcd.reduce(np.diff(days.astype("datetime64[M]")).astype(int))
        reading = "as " + {3: "quarters", 12: "years"}.get(int(months), "months") if months else reading
    elif len(steps) > 1 and steps.all() and not (steps % 7).any():
        reading = "in weeks"
        plan.to_check.append(
            "If each date is the first day of its week, and not the last, add `observed at end`."
        )
    if steps.all() and len(np.unique(found - days)) > 1:
        reading += " whole days"
    plan.time = f"by {as_name(table.names[column] or 'date')} {reading}" + (f" {order}" if order else "")
