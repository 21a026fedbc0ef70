"""A table with its times or units in the header, turned into one with a row for each cell."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from pompdsl.data.calendars.labels import read_label, read_year
from pompdsl.data.calendars.timeline import find_time_column
from pompdsl.data.files.cells import as_text, is_value, looks_like_date, looks_like_number, squeezed
from pompdsl.data.files.columns import Cells
from pompdsl.data.files.months import month_number
from pompdsl.data.files.numerals import is_censored
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, as_name, counted, listed
from pompdsl.data.shapes.patterns import is_total_label
from pompdsl.data.shapes.selection import operands_in, select_rows
from pompdsl.language.sources import HEADER, Column, DataSource, RowTest, TimeColumn

_PREFIXED = re.compile(r"[^\W\d]*[\s_]*(\d.*)")  # R's X1.22.20, or `Day 3`


class _Melted(Table):
    def place(self, position: int) -> str:
        return f"{super().place(position)}, under `{as_text(self.columns[-2][position])}`"


def melt(table: Table, source: DataSource) -> tuple[Table, RowTest | None]:
    """Also gives the part of `where` that tests the header or the cells, and so has still to be applied."""
    assert source.cells
    early, late = _split(source.where, {HEADER, source.cells})
    kept = select_rows(table, early, source.time.order)
    return _melted(table, kept, _times_in_header(table, source.time), HEADER, source.cells), late


def melt_units(table: Table, source: DataSource, index: str | None) -> tuple[Table, RowTest | None]:
    """Likewise, for a table with a column of numbers for each unit."""
    assert source.cells
    if index is None:
        raise TableError(
            "bad-clause",
            "`cells` is for a table with times or units in its header",
            "Write `by header` if the times are in the header, or `by year, header` for a grid."
            " If each column is a town's, add `unit town`.",
        )
    if table.has(index):  # a long table, such as a simulation, in place of the file
        return table, source.where
    early, late = _split(source.where, {index, source.cells})
    kept = select_rows(table, early, source.time.order)
    tested = [each.name for each in operands_in(early) if isinstance(each, Column)]
    taken = {find_time_column(table, name) for name in source.time.names} | set(map(table.find, tested))
    family = re.compile(rf"{re.escape(source.cells)}(?:_(.+)|\[(.+)\])")
    named = {k: name for k, name in enumerate(table.names) if name and k not in taken}
    units = {k: found[1] or found[2] for k, name in named.items() if (found := family.fullmatch(name))}
    units = units or {k: name for k, name in named.items() if not _holds_labels(table, k)}
    if not units:
        message = f"{table.label} has no column of numbers besides the time, so it has no {index}"
        raise TableError("missing-column", message, f"Give each {index} a column, headed by its label.")
    table.remarks.note(f"took a column for each {index}: {listed(units.values(), 6)}")
    return _melted(table, kept, units, index, source.cells), late


def _holds_labels(table: Table, column: int) -> bool:
    cells = [cell for cell in table.columns[column].distinct if not table.is_missing(cell)]
    values = sum(looks_like_number(cell) or is_censored(cell) for cell in cells)
    return 2 * values < len(cells)


def _melted(table: Table, kept: np.ndarray, heads: dict[int, str], heading: str, name: str) -> Table:
    """The columns of `heads` become two: `heading` with their heads, and `name` with their cells."""
    labels = [column for column in range(len(table.names)) if column not in heads]
    row, place = np.divmod(np.arange(len(kept) * len(heads)), len(heads))
    cells = Cells.joined([table.cells(column, kept) for column in heads]).take(place * len(kept) + row)
    return _Melted(
        table.label,
        [*(table.names[column] for column in labels), heading, name],
        [
            *(table.cells(column, kept[row]) for column in labels),
            Cells.coded(place, [*heads.values()]),
            cells,
        ],
        table.rows[kept[row]],
        table.request,
        table.remarks,
        table.separator,
    )


def suggest_melting(table: Table, by: str | None, name: str) -> str | None:
    """The hint for a table that lacks the column `name`, if it seems to have its times in the header."""
    # Where the names look like values, the whole header may have been taken for one cell.
    names = re.split("[,;]", table.names[0]) if len(table.names) == 1 else table.names
    down = f"{as_name(by)}, " if by else ""
    kinds: dict[str, Callable[[str], object]] = {
        "by header in days": looks_like_date,
        f"by {down}header as months": month_number,
        f"by {down}header as iso weeks" if by else "by header": lambda text: re.fullmatch(
            r"\D{0,5}\d+", text
        ),
    }
    for clause, is_time in kinds.items():
        if sum(bool(is_time(each.strip())) for each in names) >= max(3, len(names) / 2):
            return f"The times seem to be in the header. If so, write `{clause} cells {as_name(name)}`."
    return None


def _split(test: RowTest | None, names: set[str]) -> list[RowTest | None]:
    if test is None:
        return [None, None]
    parts: tuple[list[RowTest], list[RowTest]] = ([], [])
    for part in test.operands if test.operator == "and" else (test,):
        assert isinstance(part, RowTest)
        parts[any(isinstance(each, Column) and each.name in names for each in operands_in(part))].append(part)
    return [RowTest("and", tuple(tests), test.span) if tests else None for tests in parts]


def _times_in_header(table: Table, time: TimeColumn) -> dict[int, str]:
    """Names such as `iso3` hold a number too, so a name with letters must be spelt like most of the others."""
    named = {squeezed(name) for name in table.request.columns}
    found = {
        column: (cell, _shape(name))
        for column, name in enumerate(table.names)
        if squeezed(name) not in named and (cell := _as_time(name, time))
    }
    if not found:
        raise TableError(
            "no-times-in-header",
            f"no name in the header of {table.label} is a time: they are {listed(filter(None, table.names))}",
            "Say what the header holds, as in `by header in days` or `by year, header as months`.",
        )
    usual = Counter(shape for _, shape in found.values()).most_common(1)[0][0]
    times = {
        column: cell
        for column, (cell, shape) in found.items()
        if shape == usual or is_value(table.names[column]) or month_number(table.names[column])
    }
    between = [table.names[column] for column in range(min(times), max(times)) if column not in times]
    if skipped := [name for name in between if name and not is_total_label(name)]:
        table.remarks.doubt(
            "no-times-in-header",
            f"{table.label} has {listed(skipped)} among the times in its header, which was not read as one",
            "If it is a time, spell it like the others. If not, add `# ignore: no-times-in-header`.",
        )
    first, last = table.names[min(times)], table.names[max(times)]
    table.remarks.note(f"took {counted(len(times), 'column')}, `{first}` to `{last}`, as times")
    return times


def _shape(name: str) -> str:
    words = re.findall(r"[^\W\d_]+", name)
    return " ".join("month" if month_number(word) or word in "III IV" else word.casefold() for word in words)


def _as_time(name: str, time: TimeColumn) -> str | None:
    if time.period and (read_label(name, time.period) or (time.others and read_year(name))):
        return name
    if looks_like_date(name):
        return name
    bare = _PREFIXED.fullmatch(name)
    return bare[1] if bare and is_value(bare[1]) else name if is_value(name) else None
