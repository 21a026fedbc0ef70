"""Tells the header and the rows of data from the titles, comments and notes around them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pompdsl.data.cells import Cell, as_text, is_missing, is_value, squeezed
from pompdsl.data.problems import Remarks, TableError, counted, likewise, rows_named, shortened
from pompdsl.data.table import Request, Table

SAMPLE_ROWS = 300
_FOOTER = re.compile(r"\W*((grand |sub)?totals?|sum|mean|average|sources?|notes?)\b", re.IGNORECASE)
_DIGIT = re.compile(r"\d")


class Row(NamedTuple):
    number: int
    cells: list[Cell]
    is_comment: bool = False
    opens_with_quote: bool = False

    @property
    def text(self) -> str:
        return shortened(" ".join(as_text(cell) for cell in self.cells if cell != ""))


class Header(NamedTuple):
    position: int
    names: list[str]
    hits: int  # how many of the requested columns it has


def find_header(rows: Sequence[Row], request: Request) -> Header | None:
    """The row that names the requested columns or else the fullest row of words above the values."""
    rows = rows[:SAMPLE_ROWS]
    wanted = {squeezed(name) for name in request.columns}
    hits = [len(wanted.intersection(map(squeezed, _words(row)))) for row in rows]
    plain = [row for row in rows if not row.is_comment]
    valued = _value_columns(plain)
    width = _commonest([len(row.cells) for row in plain if any(map(is_value, row.cells))])
    data = [position for position, row in enumerate(rows) if _is_data(row, valued)]
    # Lines such as "Year,2020" can stand above the header, so a short run of values is not yet the table.
    candidates = [
        position
        for position, row in enumerate(rows[: data[len(data) // 2] if data else len(rows)])
        if hits[position] > 1
        or 2 * len(_words(row)) > _filled(row)
        or (_words(row) and not _is_data(row, valued))
    ]
    candidates = [position for position in candidates if position not in data or hits[position] > 1]
    if not candidates:
        return None

    def merit(position: int) -> tuple[bool, int, bool, bool, int, int]:
        row = rows[position]
        fits = width - 1 <= len(row.cells) <= width or width - 1 <= _extent(row.cells) <= width
        after_data = bool(data) and position > data[0]
        return (
            hits[position] > 1 and fits and not row.is_comment,
            hits[position] if fits or (hits[position] > 1 and not row.is_comment) else 0,
            not row.is_comment,
            fits and not any(map(is_value, row.cells)),
            min(len(_words(row)), width) if width else len(_words(row)),
            -position if after_data or not data or (hits[position] > 1 and fits) else position,
        )

    best = max(candidates, key=merit)
    if data and data[0] < best:  # a repeat of the header, where files were joined, is not the header
        best = next(position for position, row in enumerate(rows) if row.cells == rows[best].cells)
    return Header(best, [" ".join(as_text(cell).split()) for cell in rows[best].cells], hits[best])


def lay_out(rows: list[Row], label: str, request: Request, remarks: Remarks, separator: str | None) -> Table:
    """`separator` is None for a spreadsheet, whose rows all have the same length."""
    header = find_header(rows, request)
    if not rows:
        raise TableError(
            "empty-table", f"{label} is empty", "It needs a row of column names, then the values."
        )
    if header is None:
        raise TableError(
            "missing-header",
            f"{label} has no header: it begins with the values `{rows[0].text}`",
            "Add a first row that names each column.",
        )
    heading, below = rows[header.position], rows[header.position + 1 :]
    body = [row for row in below if not row.is_comment and row.cells != heading.cells]
    names = header.names
    if separator and _has_row_names(heading, body, separator):
        names = ["", *names]
        remarks.note("the header is one name short, so the first column was taken as row names")
    valued = _value_columns(body[:SAMPLE_ROWS])
    times = [column for column in valued if column < len(names) and _same(names[column], request.time)]
    key = next(
        iter(times or [column for column in valued if names[column : column + 1] != [""]] or valued), None
    )

    skipped = {
        "above the header": rows[: header.position],
        "as a comment": [row for row in below if row.is_comment],
        "as a repeat of the header": [row for row in below if row.cells == heading.cells],
    }
    if key is not None:
        if len(body) > 1 and _is_units(body[0], valued):
            skipped["as units under the header"] = [body.pop(0)]
        end = len(body)
        while end > 1 and _is_note(body[end - 1], key, valued, len(names)):
            end -= 1
        skipped["below the table"], body = body[end:], body[:end]
    for reason, left_out in skipped.items():
        _report_skipped(left_out, reason, valued, len(names), label, remarks)
    if not body:
        raise TableError(
            "empty-table",
            f"{label} has no rows under its header, `{heading.text}`",
            "Add the values or, to simulate without data, name no file.",
        )
    cells = _rectangle(body, names, valued, separator, label, remarks)
    columns: list[Sequence[Cell]] = list(zip(*cells, strict=True))
    return Table(label, names, columns, [row.number for row in body], request, remarks, separator)


def _same(header: str, name: str | None) -> bool:
    return name is not None and squeezed(header) == squeezed(name)


def _words(row: Row) -> list[str]:
    return [
        cell for cell in row.cells if isinstance(cell, str) and not is_missing(cell) and not is_value(cell)
    ]


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _extent(cells: Sequence[Cell]) -> int:
    """The number of cells, not counting the empty ones at the end."""
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1] != ""), 0)


def _commonest(numbers: Sequence[int]) -> int:
    return Counter(reversed(numbers)).most_common(1)[0][0] if numbers else 0


def _value_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that mostly hold numbers or dates, among the rows that hold any."""
    found = [[column for column, cell in enumerate(row.cells) if is_value(cell)] for row in rows]
    width = _commonest([len(row.cells) for row, columns in zip(rows, found, strict=True) if columns])
    balance: Counter[int] = Counter()
    for row, columns in zip(rows, found, strict=True):
        if columns and len(row.cells) == width:
            balance.update(columns * 2)
            balance.subtract(column for column, cell in enumerate(row.cells) if not is_missing(cell))
    seen = set().union(*found)
    return sorted(column for column, excess in balance.items() if excess >= 0 and column in seen)


def _cell(row: Row, column: int) -> Cell:
    return row.cells[column] if column < len(row.cells) else ""


def _is_data(row: Row, valued: list[int]) -> bool:
    cells = [cell for column in valued if not is_missing(cell := _cell(row, column))]
    return not row.is_comment and bool(cells) and all(map(is_value, cells))


def _is_units(row: Row, valued: list[int]) -> bool:
    has_digits = any(
        _DIGIT.search(as_text(cell)) and not re.match(r"[(\[]|per ", str(cell)) for cell in row.cells
    )
    words = [column for column in valued if not is_missing(_cell(row, column))]
    return bool(words) and not has_digits and not any(map(is_value, row.cells))


def _is_note(row: Row, key: int, valued: list[int], width: int) -> bool:
    """A doubtful row counts as data, so that its bad cell is an error and is not dropped."""
    first = as_text(next(cell for cell in row.cells if cell != ""))
    time = as_text(_cell(row, key))
    if is_value(time):
        return bool(_FOOTER.match(first)) and (":" in first or len(row.cells) != width)
    if _FOOTER.match(first) or len(re.findall(r"[^\W\d]{2,}", time)) > 2 or re.search(r"[^\W\d]:", time):
        return True
    if _filled(row) == 1:
        return not _DIGIT.search(first) or bool(re.search(r"[^\W\d]{3}", first))
    if is_missing(time) or _DIGIT.search(time):
        return not any(_DIGIT.search(as_text(_cell(row, column))) for column in valued)
    return len(row.cells) != width or not any(is_value(_cell(row, column)) for column in valued)


def _report_skipped(
    rows: list[Row], reason: str, valued: list[int], width: int, label: str, remarks: Remarks
) -> None:
    if not rows:
        return
    remarks.note(f"skipped {rows_named([row.number for row in rows])} {reason}: `{rows[0].text}`")
    doubtful = [
        row
        for row in rows
        if len(row.cells) >= width > 1
        and _filled(row) > 1
        and _is_data(row._replace(is_comment=False), valued)
        and not (row.is_comment and 0 in valued)  # a row of data that was switched off on purpose
        and not _FOOTER.match(row.text)
    ]
    if doubtful:
        remarks.doubt(
            "skipped-row",
            f"{label}, row {doubtful[0].number}: `{doubtful[0].text}` looks like data"
            f" but was skipped {reason}" + likewise([row.number for row in doubtful]),
            "If it is data, put it under the header with no # in front; if not, delete it.",
        )


def _has_row_names(header: Row, body: list[Row], separator: str) -> bool:
    """R's form. Unquoted and with commas, it cannot be told from numbers that a comma has split."""
    width = len(header.cells)
    data = [row for row in body[:SAMPLE_ROWS] if any(map(is_value, row.cells[1:]))]
    longer = [row for row in data if len(row.cells) == width + 1]
    return (
        header.cells[0] != ""
        and 2 * len(longer) > len(data)
        and any(row.cells[-1] != "" for row in longer)
        and len({row.cells[0] for row in longer}) == len(longer)
        and (
            all(row.opens_with_quote for row in longer)
            or (
                separator != ","
                and [row.cells[0] for row in longer] == [str(n + 1) for n in range(len(longer))]
            )
        )
    )


def _rectangle(
    body: list[Row], names: list[str], valued: list[int], separator: str | None, label: str, remarks: Remarks
) -> list[list[Cell]]:
    """Every row at the header's length, where that cannot put a value under the wrong name."""
    width, named = len(names), _extent(names)
    usual = _commonest([len(row.cells) for row in body])
    needed = max((column + 1 for column in valued if column < named), default=1)

    def is_ragged(cells: list[Cell]) -> bool:
        if len(cells) < width:
            return len(cells) < needed or (len(cells) < named and separator == " " and needed < named - 1)
        if _extent(cells) > width:
            return True
        # `1,1,234,` may be a thousands separator that pushed an empty cell off the end.
        splits = separator == "," and re.search(r"(^|,)\d{1,3},\d{3}(,|\.)", ",".join(map(as_text, cells)))
        return len(cells) > usual and bool(splits)

    odd = [row for row in body if len(row.cells) != width]
    if ragged := [row for row in odd if is_ragged(row.cells)]:
        first = ragged[0]
        written = shortened((separator or " ").join(map(as_text, first.cells)))
        if len(first.cells) < width:
            hint = "Write NA for each missing value, so that the others stay under their names."
        else:
            hint = 'Name every column, and put quotes round a cell that holds the separator, as in "1,234".'
        raise TableError(
            "ragged-row",
            f"{label}, row {first.number}: `{written}` has "
            f"{counted(len(first.cells), 'cell')} but the header has {width}"
            + likewise([row.number for row in ragged]),
            hint,
        )
    if short := [row.number for row in odd if len(row.cells) < named]:
        remarks.note(f"took the last cells of {rows_named(short)}, which are absent, as empty")
    return [row.cells if len(row.cells) == width else (row.cells + [""] * width)[:width] for row in body]
