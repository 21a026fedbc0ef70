"""A column as dates. The order of day and month, and the century, are settled for the column as a whole."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from pompdsl.data.files.cells import UNCALCULATED, Cell, as_text, looks_like_date, month_in_words
from pompdsl.data.files.columns import Positions, as_indices
from pompdsl.data.files.months import month_number
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, likewise, shortened

Period = Literal["months", "quarters", "iso weeks"]
Order = Literal["day first", "month first"]
_ORDERS: tuple[Order, ...] = ("day first", "month first")
_ISO = re.compile(r"\d{4}-\d\d-\d\d|[12]\d{7}(T|$)")
_PLAIN_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?")
_DATE_NUMBER = re.compile(r"(1[5-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0+)?")
_OFFSET = re.compile(
    r"\s*(?:(?![AP]M)[A-Z]{1,5}\s*)?([-+−–])\s*(\d\d?)(?::?(\d\d))?(?:\s*\(.*\)|\s+[A-Z]{3,5})?$|\s*(?:UTC?|GMT|Z)$",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(?:(?<=\d)T|,?\s+)(\d\d?:\d\d.*)$")
_WEEK = re.compile(r"(\d{4})[-\s]?W(\d\d?)(?:-(\d))?", re.IGNORECASE)
_LATE_MONTH = re.compile(r"1[0-2]\.[12]\d{3}")  # 10.2024, which anywhere else would be a number
_QUARTER = re.compile(r"(\d{4})[-\s]?Q([1-4])", re.IGNORECASE)
_LAST_SHORT_YEAR = 2040  # with nothing else to go by, a series that starts in '41 starts in 1941


class _Written(NamedTuple):
    """With `either_order`, the day and the month stand as they would if the day came first."""

    year: int
    month: int
    day: int
    clock: time = time()
    either_order: bool = False
    short_year: bool = False
    period: Period | None = None  # what a label with no day names

    def moment(self, order: Order | None, first_year: int = 2000) -> datetime | None:
        """A two-digit year falls in the hundred years from `first_year`."""
        year = first_year + (self.year - first_year) % 100 if self.short_year else self.year
        swap = self.either_order and order == "month first"
        month, day = (self.day, self.month) if swap else (self.month, self.day)
        try:
            return datetime.combine(date(year, month, day), self.clock)
        except (ValueError, OverflowError):
            return None


def _sample(table: Table, column: int) -> list[Cell]:
    return [cell for cell in table.columns[column][:200] if not table.is_missing(cell)]


def holds_dates(table: Table, column: int) -> bool:
    sample = _sample(table, column)
    return 2 * sum(map(looks_like_date, sample)) > len(sample)


def holds_date_numbers(table: Table, column: int) -> bool:
    """True for a column of numbers such as 20200301."""
    cells = (cell for cell in table.columns[column].distinct if not table.is_missing(cell))
    return bool(_sample(table, column)) and all(_DATE_NUMBER.fullmatch(as_text(cell)) for cell in cells)


def period_named(table: Table, column: int) -> Period | None:
    """The period that each date of the column names, if they are labels such as 2019-01 or 2019-W40."""
    written = (_take_apart(cell) for cell in table.columns[column].distinct)
    periods = (parts.period for parts in written if parts)
    first = next(periods, None)
    return first if first and all(period == first for period in periods) else None


def parse_date(text: str, order: Order | None) -> datetime:
    """A date written in the model."""
    written = _take_apart(text.strip())
    readings = set()
    if written and not written.short_year:
        moments = (written.moment(each) for each in _ORDERS)
        readings = {moment for moment in moments if moment}
        if order and len(readings) > 1:
            readings &= {written.moment(order)}
    if len(readings) == 1:
        return readings.pop().replace(tzinfo=None)
    problem = "does not show which is the day and which the month" if readings else "is not a complete date"
    code = "ambiguous-date" if readings else "not-a-date"
    raise TableError(code, f'"{text}" {problem}', 'Write it as year-month-day, like "2024-02-01".')


def read_dates(
    table: Table,
    column: int,
    positions: Positions,
    order: Order | None,
    near: datetime | None = None,
    order_if_unclear: Order | None = None,
) -> list[datetime | None]:
    """As `read_moments`, with None for missing."""
    return list(read_moments(table, column, positions, order, near, order_if_unclear).tolist())


def read_moments(
    table: Table,
    column: int,
    positions: Positions,
    order: Order | None,
    near: datetime | None = None,
    order_if_unclear: Order | None = None,
) -> np.ndarray:
    """NaT is missing. A date that the column is `near` settles the century of two-digit years."""
    cells = table.cells(column, positions)
    if (plain := _plain_moments(table, cells.distinct)) is not None:
        return plain[cells.codes]
    every = {cell: _take_apart(cell) for cell in table.columns[column].distinct if not table.is_missing(cell)}
    written = {cell: parts for cell, parts in every.items() if parts}
    _refuse_half_converted(table, column, written)
    _refuse_seasons(table, column, list(written))
    order = order or _infer_order(table, column, written, order_if_unclear)
    first_year = _first_year([parts.year for parts in written.values() if parts.short_year], near)
    moments = {cell: parts.moment(order, first_year) for cell, parts in written.items()}
    bad = cells.map(lambda cell: cell in every and not moments.get(cell), bool)
    if bad.any():
        raise _not_a_date(table, column, as_indices(positions)[bad], order)
    if short := next((cell for cell in cells.distinct if cell in written and written[cell].short_year), None):
        table.remarks.note(f"read `{short}`, with its two-digit year, as {as_text(moments[short] or '')}")
    found = _on_one_clock([moments.get(cell) for cell in cells.distinct])
    return np.array(found, dtype="datetime64[us]")[cells.codes]


def _plain_moments(table: Table, cells: list[Cell]) -> np.ndarray | None:
    """At one stroke, if every cell is an ISO date with no zone."""
    if not table.request.missing:
        with suppress(TypeError, ValueError):
            if all(cell == "" or _PLAIN_ISO.fullmatch(cell) for cell in cells):  # type: ignore[arg-type]
                return np.array(cells, dtype="datetime64[us]")
    return None


def _take_apart(cell: Cell) -> _Written | None:
    try:
        if not isinstance(cell, datetime):
            cell = as_text(cell).strip("'")
            if _DATE_NUMBER.fullmatch(cell):  # a column of floats writes 20200301.0
                cell = cell[:8]
            if not _ISO.match(cell):
                return _take_text_apart(cell)
            try:
                cell = datetime.fromisoformat(cell)
            except ValueError:
                return _take_text_apart(as_text(cell))
        return _Written(cell.year, cell.month, cell.day, cell.timetz())
    except (ValueError, OverflowError):
        return None


def _take_text_apart(text: str) -> _Written | None:
    if not looks_like_date(text) and not _LATE_MONTH.fullmatch(text):
        return None
    clock = time()
    if found := _CLOCK.search(text):
        text, clock = text[: found.start()], _parse_clock(found[1])
    if week := _WEEK.fullmatch(text):
        monday = date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
        return _Written(monday.year, monday.month, monday.day, clock, period=None if week[3] else "iso weeks")
    if quarter := _QUARTER.fullmatch(text):
        return _Written(int(quarter[1]), 3 * int(quarter[2]) - 2, 1, period="quarters")
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[A-Za-z]{3,}", text)
    month = month_in_words(text) or next(filter(None, map(month_number, reversed(words))), None)
    year = numbers.pop(0 if len(numbers[0]) == 4 else -1)
    year_first, short, rest = (
        text.startswith(year) and len(year) == 4,
        len(year) == 2,
        list(map(int, numbers)),
    )
    if len(year) not in (2, 4) or (short and not rest and int(year) <= 31):  # Jan-20 may be a day or a year
        return None
    if len(rest) == (0 if month else 1):
        return _Written(int(year), month or rest[0], 1, clock, short_year=short, period="months")
    if month:
        return _Written(int(year), month, rest[0], clock, short_year=short) if len(rest) == 1 else None
    if year_first:
        return _Written(int(year), rest[0], rest[1], clock)
    return _Written(int(year), rest[1], rest[0], clock, either_order=True, short_year=short)


@lru_cache(maxsize=2048)
def _parse_clock(text: str) -> time:
    from dateutil.parser import parse

    # The offset is read here because dateutil takes GMT+1 as POSIX does, for an hour behind Greenwich.
    zone = None
    if offset := _OFFSET.search(text):
        ahead = timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        text, zone = text[: offset.start()], timezone(ahead if offset[1] == "+" else -ahead)
    # Another abbreviation is left aside: several zones share one, and the clock time is what was recorded.
    text = re.sub(r"\s*(?![AP]M)\b([A-Z]{3,5}|Uhr)$", "", text)
    return parse(text, default=datetime(2000, 1, 1), ignoretz=True).time().replace(tzinfo=zone)


def _refuse_half_converted(table: Table, column: int, written: dict[Cell, _Written]) -> None:
    """A spreadsheet set to the other order swaps day and month where it can, and leaves the rest as text."""
    converted = [cell for cell in written if isinstance(cell, datetime)]
    left = [cell for cell, parts in written.items() if parts.either_order]
    swappable = all(cell.day <= 12 for cell in converted) and any(
        cell.day != cell.month for cell in converted
    )
    if swappable and left and all(max(written[cell].day, written[cell].month) > 12 for cell in left):
        raise TableError(
            "ambiguous-date",
            f"{table.place(table.columns[column].index(left[0]))}: `{left[0]}` is text while other cells of"
            f" {table.title(column)} are dates, whose day and month a spreadsheet has probably swapped",
            "Import the original again with the right order of day and month, or read the original itself.",
        )


def _refuse_seasons(table: Table, column: int, cells: list[Cell]) -> None:
    years = (re.fullmatch(r"(\d{4})[-/](\d\d)", as_text(cell)) for cell in cells)
    if len(cells) > 1 and all(found and (int(found[1]) + 1) % 100 == int(found[2]) for found in years):
        raise TableError(
            "ambiguous-date",
            f"{table.place(table.columns[column].index(cells[0]))}: `{cells[0]}` looks like a season"
            " that spans two years, not a year and a month",
            "Give each row a full date, or a plain year.",
        )


def _infer_order(
    table: Table, column: int, written: dict[Cell, _Written], fallback: Order | None
) -> Order | None:
    open_cells = {cell: parts for cell, parts in written.items() if parts.either_order}
    if not open_cells:
        return None
    proof: dict[Order, Cell] = {}
    for cell, parts in open_cells.items():
        if (parts.day > 12) != (parts.month > 12):
            proof.setdefault("day first" if parts.day > 12 else "month first", cell)

    def place(cell: Cell) -> str:
        return table.place(table.columns[column].index(cell))

    if len(proof) == 2:
        day, month = proof["day first"], proof["month first"]
        raise TableError(
            "ambiguous-date",
            f"{place(day)}: `{day}` has the day first, but `{month}` ({place(month)}) has the month first",
            "Write all the dates in one way, best as year-month-day.",
        )
    order = next(iter(proof), fallback)
    differing = [cell for cell, parts in open_cells.items() if parts.day != parts.month]
    if differing and (order is None or _may_be_year_first(open_cells.values(), order)):
        cell = differing[0]
        problem = "could have the day or the month first" if order is None else "could have the year first"
        raise TableError(
            "ambiguous-date",
            f"{place(cell)}: the date `{cell}` {problem}, and no other row settles it",
            "Add `day first` or `month first` after the time column, as in `by date in days day first`,"
            " or write the dates as year-month-day with four-digit years.",
        )
    if order:
        table.remarks.note(f"read the dates in {table.title(column)} with the {order}")
    return order


def _may_be_year_first(dates: Iterable[_Written], order: Order) -> bool:
    """24/01/05 and 24/01/06 are more likely two days of 2024 than one day of two years."""
    dates = list(dates)
    turned = [parts._replace(year=parts.day, day=parts.year).moment("day first") for parts in dates]
    if not all(parts.short_year for parts in dates) or None in turned:
        return False

    def length(moments: Iterable[datetime | None]) -> int:
        days = [moment.toordinal() for moment in moments if moment] or [0]
        return max(days) - min(days)

    return length(turned) < length(parts.moment(order) for parts in dates)


def _first_year(short_years: list[int], near: datetime | None) -> int:
    """The series starts after the longest gap in its years, so that 98, 99, 00 stay in that order."""
    years = sorted(set(short_years))
    if not years:
        return 2000
    first = max(zip(years, years[-1:] + years[:-1], strict=True), key=lambda pair: (pair[0] - pair[1]) % 100)[
        0
    ]
    length = max((year - first) % 100 for year in years)
    earliest = near.year - 50 - length // 2 if near else _LAST_SHORT_YEAR - 99 - length
    return earliest + (first - earliest) % 100


def _on_one_clock(moments: list[datetime | None]) -> list[datetime | None]:
    """Daily values stay a day apart across a change to summer time; finer ones keep their true spacing."""
    zoned = [moment for moment in moments if moment and moment.tzinfo]
    if not zoned:
        return moments
    if len({moment.time() for moment in zoned}) > 1:
        zone = timezone(min(zoned).utcoffset() or UTC.utcoffset(None))
        moments = [moment.astimezone(zone) if moment and moment.tzinfo else moment for moment in moments]
    return [moment and moment.replace(tzinfo=None) for moment in moments]


def _not_a_date(table: Table, column: int, positions: np.ndarray, order: Order | None) -> TableError:
    cell = table.columns[column][positions[0]]
    hint = "Write it as year-month-day, like 2024-02-01."
    if re.fullmatch(r"-?[\d]+([.,]\d+)?", as_text(cell)):
        hint = (
            "If the column holds plain times, remove `in ...` and `since ...` from the statement. If these"
            " are a spreadsheet's day numbers, format the column as dates and save it again."
        )
    elif as_text(cell).startswith("="):
        hint = UNCALCULATED
    elif not re.search(r'[\d"]', as_text(cell)) and table.request.told_by != "arguments":
        hint += (
            f" If it means that the date is unknown, {table.request.how_to_say('missing', as_text(cell))}."
        )
    parts = _take_apart(cell)
    reading = f" with the {order}" if order and parts and parts.either_order else ""
    return TableError(
        "not-a-date",
        f"{table.place(positions[0])}: {table.title(column)} is `{shortened(as_text(cell))}`,"
        f" which is not a date{reading}" + likewise(table.numbers(positions)),
        hint,
    )
