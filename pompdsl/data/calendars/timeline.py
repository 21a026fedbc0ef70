"""Which columns hold the time, and their cells as dates or plain numbers: a stamp for each row."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pompdsl.data.calendars.axis import DAY
from pompdsl.data.calendars.compact import read_compact_dates, read_yearless_dates
from pompdsl.data.calendars.dates import Order, holds_dates, parse_date, period_named, read_moments
from pompdsl.data.calendars.guessing import Guess, guess_time, weeks_or_months
from pompdsl.data.calendars.labels import read_label, read_periods, read_year, written
from pompdsl.data.calendars.periods import period_numbered
from pompdsl.data.files.cells import Cell, as_text, is_value, squeezed
from pompdsl.data.files.numerals import read_numbers
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, as_name, likewise, listed
from pompdsl.language.sources import Period, TimeColumn

_SPANS_OF_TIME = ("time", "hour", "day", "week", "biweek", "month", "year", "generation", "step")
_TIME_NAMES = {"t", "date", *_SPANS_OF_TIME, *(name + "s" for name in _SPANS_OF_TIME)}


def find_time_column(table: Table, name: str) -> int:
    """A frame's unnamed index serves if it holds dates, or if no other column could be meant."""
    index = table.index
    if index is None or table.names[index] or table.has(name):
        return table.find(name)
    if unused_columns(table) and not holds_dates(table, index):
        return table.find(name)
    table.remarks.note(f"took the index for `{name}`")
    return index


def guess_time_column(table: Table, statement: str) -> int:
    """`statement` is how the hint begins the statement to write."""
    unused = unused_columns(table)
    timelike = [column for column in unused if squeezed(table.names[column]) in _TIME_NAMES]
    index = [] if table.index is None else [table.index]
    choices = (
        [column for column in index if column in unused and _holds_values(table, column)]
        or [column for column in timelike if not holds_dates(table, column)]
        or timelike
        or [column for column in index if holds_dates(table, column)]
        or (unused if len(unused) > 1 or any(_holds_values(table, column) for column in unused) else [])
        or index
    )
    if len(choices) == 1:
        table.remarks.note(f"took {table.title(choices[0])} as the time")
        return choices[0]
    names = [table.names[column] for column in choices]
    raise TableError(
        "unclear-time-column",
        f"it is not clear which column of {table.label} is the time"
        + (
            f": it could be {listed(names)}"
            if names
            else ": it has no column of numbers that the model does not use"
        ),
        f"Name it in the model, as in: {statement} by {as_name(names[0]) if names else 'time'}",
    )


def _holds_values(table: Table, column: int) -> bool:
    return any(map(is_value, table.columns[column][:10]))


def unused_columns(table: Table) -> list[int]:
    used = {squeezed(name) for name in table.request.columns}
    return [column for column, name in enumerate(table.names) if name and squeezed(name) not in used]


def read_stamps(
    table: Table,
    columns: Sequence[int],
    positions: np.ndarray,
    time: TimeColumn,
    inherited: TimeColumn,
    blocks: Callable[[], np.ndarray],
    spare: Callable[[], np.ndarray],
) -> tuple[np.ndarray, Period | None]:
    """Dates as datetime64 or plain times as floats, NaT or NaN where missing, and the period that they open.

    The `inherited` clauses, those of the data, settle what the table's own leave open.
    """
    if time.period:
        return read_periods(table, columns, positions, time, blocks, spare), time.period
    if len(columns) > 1:
        return _dates_from_parts(table, columns, positions), None
    (column,) = columns
    if time.starting is not None:
        return _dates_from(time.starting, table, column, positions, time.order), None
    try:
        if not time.unit:
            numbers = read_numbers(table, column, positions, is_time=True)
        else:
            since = time.since or inherited.since
            near = parse_date(since, time.order or inherited.order) if since else None
            dates = read_moments(table, column, positions, time.order, near, inherited.order)
    except TableError as problem:
        if time.unit and (compact := read_compact_dates(table, column, positions, time.order)) is not None:
            first = as_text(table.columns[column][positions[0]])
            table.remarks.note(f"read `{first}` as {compact[0].astype('datetime64[D]')}")
            return compact, None
        guess = guess_time(table, column, positions, time.unit)
        if guess and (guess.period or guess.yearless) and problem.code in ("not-a-number", "not-a-date"):
            hint = f"These look like {guess.what}. {guess.advice}"
            raise TableError(problem.code, problem.message, hint) from None
        raise
    if not time.unit:
        if not time.plain and (guess := guess_time(table, column, positions)):
            _doubt_numbers(table, column, positions, guess)
        return numbers, None
    if guess := weeks_or_months(table, column, positions, time.unit):
        table.remarks.doubt(
            "weeks-or-months",
            f"{_holding(table, column, positions)}, which were read as months but may be weeks",
            f"{guess.advice} If they are months, add `as months`.",
        )
    if time.whole_days:
        dates = dates.astype("datetime64[D]").astype(dates.dtype)
    return dates, period_named(table, column)


def _dates_from(
    year: int, table: Table, column: int, positions: np.ndarray, order: Order | None
) -> np.ndarray:
    if (dates := read_yearless_dates(table, column, positions, order, year)) is None:
        raise TableError(
            "not-a-date",
            f"{_holding(table, column, positions)}, which is no daily or weekly series of days and months from {year}",
            "`starting` is for rows in time order that have no year. Check that year, and add `day first` or"
            " `month first`. For numbered weeks or months, add a clause such as `as epi weeks`.",
        )
    return dates


def _holding(table: Table, column: int, positions: np.ndarray) -> str:
    first, last = (as_text(table.columns[column][at]) for at in positions[[0, -1]])
    return f"{table.title(column)} in {table.label} runs from {first} to {last}"


def _doubt_numbers(table: Table, column: int, positions: np.ndarray, guess: Guess) -> None:
    message = (
        f"{_holding(table, column, positions)}: these look like {guess.what}, but are read as plain numbers"
    )
    hint = f"{guess.advice} If they are plain times, add `as numbers`."
    if guess.certain:
        raise TableError("coded-times", f"{message}, which puts the rows at the wrong times", hint)
    table.remarks.doubt("coded-times", message, hint)


def _dates_from_parts(table: Table, columns: Sequence[int], positions: np.ndarray) -> np.ndarray:
    """From the year, the month and the day, or from the year and the day of the year."""

    def part(column: int, read: Callable[[Cell], int | None]) -> np.ndarray:
        cells = table.cells(column, positions)
        return cells.map(lambda cell: -1 if table.is_missing(cell) else read(cell) or 0, np.int64)

    years = part(columns[0], lambda cell: (year := read_year(cell)) and year.year)
    days = part(columns[-1], lambda cell: int(text) if (text := as_text(cell)[:9]).isdecimal() else 0)
    months = np.ones_like(days)
    if len(columns) == 3:
        months = part(columns[1], lambda cell: (month := read_label(cell, "months")) and month.number)
    elif days.max() <= 53:
        by = ", ".join(written(table, each) for each in columns)
        raise TableError(
            "bad-period",
            f"the model does not say what {table.title(columns[1])} in {table.label} counts within a year",
            f"Write `by {by} as {'months' if days.max() <= 12 else 'epi weeks'}`, or another period.",
        )
    starts = period_numbered(years, months, "months")
    dates = starts + (days - 1) * DAY
    within = "datetime64[M]" if len(columns) == 3 else "datetime64[Y]"
    known = (years >= 0) & (months >= 0) & (days >= 0)
    if len(bad := positions[known & ((dates.astype(within) != starts.astype(within)) | (years < 1000))]):
        cells = ", ".join(as_text(table.columns[column][bad[0]]) for column in columns)
        raise TableError(
            "not-a-date",
            f"{table.place(bad[0])}: `{cells}` is not a date" + likewise(table.numbers(bad)),
            "Name the columns in the order year, month, day, and give the year four digits.",
        )
    return np.where(known, dates, np.datetime64("NaT"))
