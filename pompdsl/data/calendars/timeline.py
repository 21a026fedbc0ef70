"""Which column is the time, and its cells as numbers on the model's time axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from pompdsl.data.calendars.dates import Order, holds_dates, read_dates
from pompdsl.data.files.cells import as_text, is_missing, is_value, squeezed
from pompdsl.data.files.numerals import read_numbers
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, counted, likewise, listed, rows_named

_UNITS = {"days": timedelta(days=1), "weeks": timedelta(days=7), "years": timedelta(days=365.25)}
_SPANS_OF_TIME = ("time", "hour", "day", "week", "biweek", "month", "year", "generation", "step")
_TIME_NAMES = {"t", "date", *_SPANS_OF_TIME, *(name + "s" for name in _SPANS_OF_TIME)}


@dataclass
class Calendar:
    """How dates become times. With no `origin`, the earliest date read becomes it."""

    unit: str | None = None
    origin: datetime | None = None
    order: Order | None = None
    order_if_unclear: Order | None = None


def find_time_column(table: Table, name: str) -> int:
    """A frame's unnamed index serves if it holds dates, or if no other column could be meant."""
    index = table.index
    if index is None or table.names[index] or table.has(name):
        return table.find(name)
    if _unused_columns(table) and not holds_dates(table, index):
        return table.find(name)
    table.remarks.note(f"took the index for `{name}`")
    return index


def guess_time_column(table: Table, statement: str) -> int:
    """`statement` is how the hint begins the statement to write."""
    unused = _unused_columns(table)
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


def as_name(header: str) -> str:
    return header if header.isidentifier() else f"`{header}`"


def _unused_columns(table: Table) -> list[int]:
    used = {squeezed(name) for name in table.request.columns}
    return [column for column, name in enumerate(table.names) if name and squeezed(name) not in used]


def read_times(table: Table, column: int, positions: Sequence[int], calendar: Calendar) -> np.ndarray:
    """NaN is missing. The cells are dates if the calendar has a unit."""
    if calendar.unit is None:
        return read_numbers(table, column, positions)
    moments = read_dates(table, column, positions, calendar.order, calendar.origin, calendar.order_if_unclear)
    origin = calendar.origin = calendar.origin or min(filter(None, moments), default=None)
    unit = _UNITS[calendar.unit]
    return np.array([(moment - origin) / unit if moment and origin else np.nan for moment in moments])


def time_since(origin: str, unit: str, moment: datetime) -> float:
    return (moment - datetime.fromisoformat(origin)) / _UNITS[unit]


def in_time_order(
    table: Table, column: int, positions: Sequence[int], times: np.ndarray, used: Sequence[int]
) -> np.ndarray:
    """Indices into `positions`. A row with no time is left out only if the `used` columns are empty too."""
    untimed = [positions[found] for found in np.flatnonzero(np.isnan(times)).tolist()]
    lost = [at for at in untimed if not all(is_missing(table.columns[other][at]) for other in used)]
    if lost or len(untimed) == len(positions):
        lost = lost or untimed
        raise TableError(
            "missing-time",
            f"{table.place(lost[0])} has no time in {table.title(column)}"
            + likewise([table.rows[at] for at in lost]),
            "Fill in the time, or delete the row.",
        )
    if untimed:
        table.remarks.note(
            f"skipped {rows_named([table.rows[at] for at in untimed])}, with no time and no values"
        )
    order = np.argsort(times, kind="stable")[: len(times) - len(untimed)]
    if np.any(np.diff(order) < 0):
        table.remarks.note("put the rows in time order")
    return order


def require_distinct_times(
    table: Table, column: int, positions: Sequence[int], times: np.ndarray, *, can_select: bool
) -> None:
    """`times` are sorted, and `positions` are their rows."""
    repeated = np.unique(times[1:][np.diff(times) == 0])
    if not len(repeated):
        return
    clash = [positions[found] for found in np.flatnonzero(times == repeated[0]).tolist()]
    used = {squeezed(name) for name in table.request.columns}
    differing = [
        other
        for other, name in enumerate(table.names)
        if name and squeezed(name) not in used and len(set(table.cells(other, clash))) > 1
    ]
    hint = "Each time needs one row: delete the extra ones, or add them up."
    if differing:
        other = min(differing, key=lambda other: len(set(table.columns[other])))
        cell = table.columns[other][clash[0]]
        value = as_text(cell) if as_text(cell).isdigit() else f'"{as_text(cell)}"'
        advice = f"`where {as_name(table.names[other])} == {value}`" if can_select else "a file of its own"
        hint = f"The table seems to hold several series, told apart by {table.title(other)}."
        hint += f" Pick one with {advice}."
    elif can_select:
        hint += " If the table holds several places, pick one with `where`."
    others = f"; {counted(len(repeated) - 1, 'other time')} likewise" if len(repeated) > 1 else ""
    raise TableError(
        "repeated-time",
        f"{table.label}: {rows_named([table.rows[at] for at in clash])} have the same time,"
        f" {as_text(table.columns[column][clash[0]])}{others}",
        hint,
    )
