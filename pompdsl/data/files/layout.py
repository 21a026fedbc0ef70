"""Tells the rows of data from the titles, comments and notes around them, and says what it left out."""

from __future__ import annotations

import re

from pompdsl.data.files.bulk import Bulk
from pompdsl.data.files.cells import Cell, as_text, is_missing, is_value, looks_like_date, squeezed
from pompdsl.data.files.columns import Cells
from pompdsl.data.files.header import SAMPLE_ROWS, Row, commonest, extent, find_header, value_columns
from pompdsl.data.files.table import Request, Table
from pompdsl.data.problems import Remarks, TableError, counted, likewise, rows_named, shortened

_FOOTER = re.compile(r"\W*((grand |sub)?totals?|sum|mean|average|sources?|notes?)\b", re.IGNORECASE)
_BELOW = "below the table"
_DIGIT = re.compile(r"\d")


def lay_out(
    rows: list[Row],
    label: str,
    request: Request,
    remarks: Remarks,
    separator: str | None,
    bulk: Bulk | None = None,
) -> Table:
    """`separator` is None for a spreadsheet, whose rows all have the same length.

    The `bulk` of a big file is data that is not among the `rows`.
    """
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
    heading = rows[header.position] if any(header.names) else Row(0, [""] * len(header.names))
    below = rows[header.position + 1 :]
    body = [row for row in below if not row.is_comment and row.cells != heading.cells]
    names = header.names
    if separator and has_row_names(heading, body, separator):
        names = ["", *names]
        remarks.note("the header is one name short, so the first column was taken as row names")
    valued = value_columns(body[:SAMPLE_ROWS])
    times = [column for column in valued if column < len(names) and _same(names[column], request.time)]
    key = next(
        iter(times or [column for column in valued if names[column : column + 1] != [""]] or valued), None
    )

    skipped = {
        "above the header": rows[: header.position + (not heading.number)],
        "as a comment": [row for row in below if row.is_comment],
        "as a repeat of the header": [row for row in below if row.cells == heading.cells],
    }
    if key is not None:
        if len(body) > 1 and not request.line_list and _is_units(body[0], valued, request):
            skipped["as units under the header"] = [body.pop(0)]
        end = len(body)
        is_note = _is_note_under_cases if request.line_list else _is_note
        last_in_bulk = bulk.last_row if bulk else 0
        while (
            end > 1
            and body[end - 1].number > last_in_bulk
            and is_note(body[end - 1], key, valued, len(names))
        ):
            end -= 1
        skipped[_BELOW], body = body[end:], body[:end]
    for reason, left_out in skipped.items():
        _report_skipped(left_out, reason, valued, len(names), label, remarks)
    if not body:
        raise TableError(
            "empty-table",
            f"{label} has no rows under its header, `{heading.text}`",
            "Add the values or, to simulate without data, name no file.",
        )
    table = Table(label, names, [], [row.number for row in body], request, remarks, separator)
    table.header_row, table.aliases = heading.number or None, heading.aliases
    cells = _rectangle(
        body, valued, table, bulk.width if bulk else commonest([len(row.cells) for row in body])
    )
    if bulk:
        table.rows, table.columns = bulk.joined_to(table.rows, cells)
    else:
        table.columns = [Cells.of(column) for column in zip(*cells, strict=True)]
    if not names[0] and looks_like_date(cells[0][0]):  # as pandas saves an index with no name
        table.index = 0
    return table


def _same(header: str, name: str | None) -> bool:
    return name is not None and squeezed(header) == squeezed(name)


def _is_units(row: Row, valued: list[int], request: Request) -> bool:
    has_digits = any(
        _DIGIT.search(as_text(cell)) and not re.match(r"[(\[]|per ", str(cell)) for cell in row.cells
    )
    cells = [as_text(row.cell(column)) for column in valued]
    words = [
        cell for cell in cells if not is_missing(cell) and cell.casefold() not in request.missing_spellings
    ]
    return bool(words) and not has_digits and not any(map(is_value, row.cells))


def _is_note(row: Row, key: int, valued: list[int], width: int) -> bool:
    """A doubtful row counts as data, so that its bad cell is an error and is not dropped."""
    first = as_text(next(cell for cell in row.cells if cell != ""))
    time = as_text(row.cell(key))
    if is_value(time):
        return bool(_FOOTER.match(first)) and (":" in first or len(row.cells) != width)
    if time[:1].isdigit() and row.filled > 1 and len(row.cells) == width:
        return False
    if _FOOTER.match(first) or len(re.findall(r"[^\W\d]{2,}", time)) > 2 or re.search(r"[^\W\d]:", time):
        return True
    if row.filled == 1:
        return not _DIGIT.search(first) or bool(re.search(r"[^\W\d]{3}", first))
    if is_missing(time) or _DIGIT.search(time):
        return not any(_DIGIT.search(as_text(row.cell(column))) for column in valued)
    return len(row.cells) != width or not any(is_value(row.cell(column)) for column in valued)


def _is_note_under_cases(row: Row, key: int, valued: list[int], width: int) -> bool:
    """In a list of cases or labels, a row with no date or number still counts."""
    is_remark = (
        _FOOTER.match(row.text) or len(row.cells) != width or (row.filled == 1 < width and " " in row.text)
    )
    return bool(is_remark) and _is_note(row, key, valued, width)


def _report_skipped(
    rows: list[Row], reason: str, valued: list[int], width: int, label: str, remarks: Remarks
) -> None:
    if not rows:
        return
    remarks.note(f"skipped {rows_named([row.number for row in rows])} {reason}: `{rows[0].text}`")
    enough = any if reason == _BELOW else all  # a title often ends in a year
    doubtful = [
        row
        for row in rows
        if len(row.cells) >= width > 1
        and row.filled > 1
        and bool(valued)
        and enough(is_value(row.cell(column)) for column in valued[:2])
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


def has_row_names(header: Row, body: list[Row], separator: str) -> bool:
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


def _rectangle(body: list[Row], valued: list[int], table: Table, usual: int) -> list[list[Cell]]:
    """Every row at the header's length, where that cannot put a value under the wrong name."""
    names, separator, request = table.names, table.separator, table.request
    width, named = len(names), extent(names)
    requested = [
        column for column in range(named) if any(_same(names[column], name) for name in request.columns)
    ]
    late = [
        column
        for row in body
        if len(row.cells) > usual
        for column in range(usual, min(len(row.cells), named))
        if is_value(row.cells[column])
    ]
    # Only remarks may be left off the end of a row. Spaces leave no trace of which cell is absent.
    needed = max((column + 1 for column in (*valued, *requested, *late) if column < named), default=1)
    if separator and not separator.strip(" ") and all(len(row.cells) < named for row in body):
        needed = named

    def is_ragged(cells: list[Cell]) -> bool:
        if len(cells) < width:
            return len(cells) < needed
        if extent(cells) > width:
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
            f"{table.label}, row {first.number}: `{written}` has "
            f"{counted(len(first.cells), 'cell')} but the header has {width}"
            + likewise([row.number for row in ragged]),
            hint,
        )
    if short := [row.number for row in odd if len(row.cells) < named]:
        table.remarks.note(f"took the last cells of {rows_named(short)}, which are absent, as empty")
    return [row.cells if len(row.cells) == width else (row.cells + [""] * width)[:width] for row in body]
