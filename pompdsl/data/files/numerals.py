"""A column as numbers: decimal marks, thousands separators and missing values."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from pompdsl.data.files.cells import Cell, as_text, is_missing, looks_like_date
from pompdsl.data.files.table import DecimalMark, Table
from pompdsl.data.problems import TableError, likewise, shortened


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}\s'’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?![\d{thousands}])"
    if decimal == ",":
        grouped = grouped.partition("|")[0]  # lakhs and crores go with a decimal point only
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS: dict[DecimalMark, re.Pattern[str]] = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_PLAIN = {
    "point": str.maketrans("", "", ",'’ \u00a0\u2007\u2009\u202f"),
    "comma": str.maketrans(",", ".", ".'’ \u00a0\u2007\u2009\u202f"),
}
_ASCII_SIGNS = str.maketrans("−–－＋．，", "---+.,")
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
_TEXT_MARKED = re.compile(r"""="(.*)"|'([^']*)'?""")  # how spreadsheets keep a number as text


def read_numbers(
    table: Table, column: int, positions: Sequence[int], *, whole: bool = False, finite: bool = True
) -> np.ndarray:
    """NaN is missing. `whole` says that the column holds counts, for which 1,234 has one reading."""
    cells = table.cells(column, positions)
    mark = _decimal_mark(table, column, positions, cells, whole)
    known = {cell: parse_number(cell, mark) for cell in set(cells)}
    if None in known.values():
        bad = [position for position, cell in zip(positions, cells, strict=True) if known[cell] is None]
        raise _not_a_number(table, column, bad, mark)
    values = np.array([known[cell] for cell in cells], dtype=float)
    if finite and (infinite := [positions[found] for found in np.flatnonzero(np.isinf(values)).tolist()]):
        text = shortened(as_text(table.columns[column][infinite[0]]))
        raise TableError(
            "not-a-number",
            f"{table.place(infinite[0])}: {table.title(column)} is `{text}`,"
            f" which is infinite{likewise([table.rows[position] for position in infinite])}",
            "This often comes from a division by zero or the log of zero. Write a finite number, or NA.",
        )
    return values


def parse_number(cell: Cell, mark: DecimalMark) -> float | None:
    """NaN for a missing value, and None for what is no number."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) else None
    if mark == "point" and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if is_missing(cell):
        return math.nan
    text = _bare(cell)
    if _PATTERNS[mark].fullmatch(text):
        try:
            return float(text.translate(_PLAIN[mark]))
        except ValueError:  # grouped by tabs or line breaks
            return None
    return _WORDS.get(text.lower())


def _bare(text: str) -> str:
    if text[:1] in "='" and (marked := _TEXT_MARKED.fullmatch(text)):
        text = marked[1] or marked[2] or text
    return text if text.isascii() else text.translate(_ASCII_SIGNS)


def _readings(text: str) -> list[DecimalMark]:
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(_bare(text))]


def _marked(cells: Sequence[Cell]) -> list[str]:
    return [cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)]


def _evidence(texts: Sequence[str]) -> DecimalMark | None:
    """The mark of the first cell that has only one reading."""
    return next((marks[0] for marks in map(_readings, texts) if len(marks) == 1), None)


def _decimal_mark(
    table: Table, column: int, positions: Sequence[int], cells: list[Cell], whole: bool
) -> DecimalMark:
    if table.request.decimal:
        return table.request.decimal
    marked = _marked(cells)
    mark = _evidence(marked)
    if mark is None and (unclear := next(filter(_readings, marked), None)):
        mark = _evidence(_marked(table.columns[column])) or _from_context(table, cells, unclear, whole)
        if mark is None:
            raise _ambiguous(table, column, positions[cells.index(unclear)], unclear)
        if mark == "comma" or "," in unclear:
            value = as_text(parse_number(unclear, mark) or 0.0)
            table.remarks.note(f"read `{unclear}` in {table.title(column)} as {value}")
    if mark == "comma":
        table.remarks.note("read numbers with a decimal comma")
    return mark or "point"


def _from_context(table: Table, cells: list[Cell], unclear: str, whole: bool) -> DecimalMark | None:
    """For a column in which every mark is followed by just three digits, as in 1.234 or 1,234."""
    elsewhere = {_evidence(_marked(other[:1000])) for other in table.columns} - {None}
    if "." in unclear and table.separator in (",", " ", "  "):
        return table.request.decimal_if_unclear if "comma" in elsewhere else "point"
    if len(elsewhere) == 1:
        return elsewhere.pop()
    if whole and "," in unclear and table.separator != ";":
        padded = all(as_text(cell).endswith(",000") for cell in cells if not is_missing(cell))
        return table.request.decimal_if_unclear if padded else "point"
    return table.request.decimal_if_unclear


def _ambiguous(table: Table, column: int, position: int, text: str) -> TableError:
    point, comma = (as_text(parse_number(text, mark) or 0.0) for mark in _PATTERNS)
    say = table.request.how_to_say
    return TableError(
        "ambiguous-number",
        f"{table.place(position)}: `{text}` in {table.title(column)} could be {point} or {comma}",
        f"For {point}, {say('decimal', 'point')}; for {comma}, {say('decimal', 'comma')}.",
    )


def _not_a_number(table: Table, column: int, positions: list[int], mark: DecimalMark) -> TableError:
    cell = table.columns[column][positions[0]]
    text = as_text(cell)
    if looks_like_date(cell):
        hint = "This is a date; a spreadsheet may have made it from a number. Write the number, or NA."
    elif _readings(text):
        source = "as stated" if table.request.decimal else "like its earlier cells"
        hint = f"The column is read with a decimal {mark}, {source}. Write all of its numbers in one way."
    elif text[0] in "<>≤≥":
        hint = (
            "A limit is not a value. Write NA to leave it out, or the number that you want to stand for it."
        )
    elif text.endswith("%"):
        hint = "Write it without the % sign, on the scale that the model uses (12% as 0.12 or as 12)."
    elif text in ("-", "–", "—", "--"):
        hint = "A dash can mean none or unknown. Write 0 or NA."
    elif text[0] == "=":
        hint = "This formula has no saved result. Open the file in a spreadsheet program and save it again."
    else:
        hint = "Write a plain number, or NA if the value is missing."
    return TableError(
        "not-a-number",
        f"{table.place(positions[0])}: {table.title(column)} is `{shortened(text)}`, which is not a number"
        + likewise([table.rows[position] for position in positions]),
        hint,
    )
