"""Finds the row that names the columns, below any titles and comments."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

from pompdsl.data.files.cells import Cell, as_text, is_missing, is_value, squeezed
from pompdsl.data.files.table import Request
from pompdsl.data.problems import shortened

SAMPLE_ROWS = 300
_UNIT = re.compile(r"[(\[].*[)\]]|[-=:%\s]+")


class Row(NamedTuple):
    number: int
    cells: list[Cell]
    is_comment: bool = False
    opens_with_quote: bool = False
    lines: int = 1  # more, if a quoted cell holds line breaks
    aliases: tuple[tuple[str, ...], ...] = ()  # under merged cells, each column's other names

    @property
    def text(self) -> str:
        return shortened(" ".join(as_text(cell) for cell in self.cells if cell != ""))

    @property
    def filled(self) -> int:
        return sum(cell != "" for cell in self.cells)

    @property
    def words(self) -> list[str]:
        return [str(cell) for cell in self.cells if not is_missing(cell) and not is_value(cell)]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def is_data(self, valued: list[int]) -> bool:
        cells = [cell for cell in map(self.cell, valued) if not is_missing(cell)]
        return not self.is_comment and bool(cells) and all(map(is_value, cells))


class Header(NamedTuple):
    position: int  # of the row above the values, even if that is -1
    names: list[str]
    hits: int  # how many of the requested columns it has


def first_rows(rows: Iterable[Row]) -> list[Row]:
    """Enough to judge the table by, however many comments come first."""
    sample, room = [], SAMPLE_ROWS
    for row in rows:
        sample.append(row)
        room -= not row.is_comment
        if not room:
            break
    return sample


def find_header(rows: Sequence[Row], request: Request) -> Header | None:
    """The row that names the requested columns or else the fullest row of words above the values."""
    rows = first_rows(rows)
    wanted = {squeezed(name) for name in request.columns}
    hits = [len(wanted.intersection(map(squeezed, chain(row.words, *row.aliases)))) for row in rows]
    plain = [row for row in rows if not row.is_comment]
    valued = value_columns(plain)
    width = commonest([len(row.cells) for row in plain if any(map(is_value, row.cells))])
    if request.headless and plain and all(map(is_value, plain[0].cells)):
        return Header(rows.index(plain[0]) - 1, [""] * len(plain[0].cells), 0)
    tiered = [position for position, row in enumerate(rows) if row.aliases and hits[position] == max(hits)]
    if full := tiered or (request.wide and _full_rows(rows, width)):
        return _header(rows, max(full, key=hits.__getitem__), hits)
    data = [position for position, row in enumerate(rows) if row.is_data(valued)]
    # Lines such as "Year,2020" can stand above the header, so the first values may not be the table's.
    end = data[len(data) // 2] if data else len(rows)
    candidates = [
        position
        for position, row in enumerate(rows)
        if hits[position] > 1 or (position < end and row.words and position not in data)
    ]
    if not candidates:
        return None

    def merit(position: int) -> tuple[int, ...]:
        row = rows[position]
        fits = len(row.cells) in (width - 1, width) or extent(row.cells) in (width - 1, width)
        named = hits[position] > 1 and fits and not row.is_comment
        words = [word for word in row.words if not _UNIT.fullmatch(word)]
        return (
            named,
            hits[position] if fits or (hits[position] > 1 and not row.is_comment) else 0,
            fits and not any(map(is_value, row.cells)),
            not row.is_comment,
            min(len(set(words)), width or len(words)),
            # Titles stand above a header, while a second table and its header would stand below.
            position if data and position < data[0] and not named else -position,
        )

    return _header(rows, max(candidates, key=merit), hits)


def _header(rows: Sequence[Row], position: int, hits: list[int]) -> Header:
    return Header(
        position, [" ".join(as_text(cell).split()) for cell in rows[position].cells], hits[position]
    )


def _full_rows(rows: Sequence[Row], width: int) -> list[int]:
    """A header of dates or week numbers looks like data, so only its length tells it from a title."""
    fitting = {
        at: row.filled for at, row in enumerate(rows) if not row.is_comment and len(row.cells) >= width - 1
    }
    enough = max(2, 0.75 * max(fitting.values(), default=0) - 1)
    return [position for position, filled in fitting.items() if filled >= enough]


def extent(cells: Sequence[Cell]) -> int:
    """The number of cells, not counting the empty ones at the end."""
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1] != ""), 0)


def commonest(numbers: Sequence[int]) -> int:
    return Counter(reversed(numbers)).most_common(1)[0][0] if numbers else 0


def value_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that mostly hold numbers or dates, among the rows that hold any."""
    found = [[column for column, cell in enumerate(row.cells) if is_value(cell)] for row in rows]
    width = commonest([len(row.cells) for row, columns in zip(rows, found, strict=True) if columns])
    balance: Counter[int] = Counter()
    for row, columns in zip(rows, found, strict=True):
        if columns and len(row.cells) == width:
            balance.update(columns * 2)
            balance.subtract(column for column, cell in enumerate(row.cells) if not is_missing(cell))
    seen = set().union(*found)
    return sorted(column for column, excess in balance.items() if excess >= 0 and column in seen)
