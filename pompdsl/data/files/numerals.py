"""A column as numbers: decimal marks, thousands separators and missing values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from copy import copy

import numpy as np

from pompdsl.data.files.cells import UNCALCULATED, Cell, as_text, is_missing, looks_like_date
from pompdsl.data.files.columns import Cells, Positions, as_indices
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
_ONE_SIDED = re.compile(r"(<=|=<|>=|=>|[<>])\s*(.+)")
_TWO_SIDED = re.compile(r"\[?(\d[\d.,]*)\s*(?:[-–—]|to|\.\.)\s*(\d[\d.,]*)\]?")
_COMPARISONS = str.maketrans({"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "＜": "<", "＞": ">"})
_IN_WORDS = re.compile(r"(?:(less than|fewer than|under|below)|more than|over|above)\s+", re.IGNORECASE)


def read_numbers(
    table: Table,
    column: int,
    positions: Positions,
    *,
    whole: bool = False,
    finite: bool = True,
    is_time: bool = False,
) -> np.ndarray:
    """NaN is missing. `whole` says that the column holds counts, for which 1,234 has one reading.

    A number that stands for missing, such as 99, is itself in a column that `is_time`.
    """
    cells = table.cells(column, positions)
    values = _plain_numbers(table, cells)
    if values is None:
        mark = _decimal_mark(table, column, positions, cells, whole)
        known = [parse_number(cell, mark) for cell in cells.distinct]
        bad = np.zeros(len(known), bool)
        for code in (code for code, value in enumerate(known) if value is None):
            bad[code] = not table.is_missing(cells.distinct[code])
        if bad.any():
            raise _not_a_number(table, column, as_indices(positions)[bad[cells.codes]], mark)
        values = np.array(known, dtype=float)
    if table.request.missing and not is_time:
        codes = [code for code in table.request.missing_spellings if isinstance(code, float)]
        values[np.isin(values, codes) | [table.is_missing(cell) for cell in cells.distinct]] = np.nan
    if finite and np.isinf(values).any():
        infinite = as_indices(positions)[np.isinf(values)[cells.codes]]
        text = shortened(as_text(table.columns[column][infinite[0]]))
        raise TableError(
            "not-a-number",
            f"{table.place(infinite[0])}: {table.title(column)} is `{text}`,"
            f" which is infinite{likewise(table.numbers(infinite))}",
            "This often comes from a division by zero or the log of zero. Write a finite number, or NA.",
        )
    return values[cells.codes]


def _plain_numbers(table: Table, cells: Cells) -> np.ndarray | None:
    """The distinct cells at one stroke, if each is a number that needs no judgement."""
    with suppress(TypeError, ValueError):
        written = "".join(cells.distinct)  # type: ignore[arg-type]
        if "_" in written:
            return None
        if "." not in written or (table.request.decimal or _evidence(_marked(cells.distinct))) == "point":
            return np.array(cells.distinct, dtype=float)
    return None


def read_bounds(
    table: Table, column: int, positions: Positions, *, whole: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each cell can be: the same for a plain number, 0 and 4 for the count `<5`."""
    cells = table.columns[column]
    limits = [None if table.is_missing(cell) else _limits(cell) for cell in cells.distinct]

    def side(end: int, absent: float) -> np.ndarray:
        written = [limit[end] if limit else cell for cell, limit in zip(cells.distinct, limits, strict=True)]
        part = copy(table)
        part.columns = [*table.columns]
        part.columns[column] = Cells.coded(cells.codes, written)
        # A limit such as `<5` is no code for missing, even under `missing "5"`.
        values = read_numbers(part, column, positions, whole=whole, is_time=True)
        values[table.missing(column, positions)] = np.nan
        return np.where(is_limit & np.isnan(values), absent, values)

    codes = cells.codes[as_indices(positions)]
    is_limit = np.array([limit is not None for limit in limits])[codes]
    low, high = side(0, 0.0 if whole else -math.inf), side(1, math.inf)
    if whole:
        strict = np.array([bool(limit and limit[2]) for limit in limits])[codes]
        above = strict & np.isinf(high)
        low = np.where(is_limit, np.where(above, np.floor(low) + 1, np.ceil(low)), low)
        high = np.where(is_limit, np.where(strict, np.ceil(high) - 1, np.floor(high)), high)
    if len(empty := as_indices(positions)[low > high]):
        raise TableError(
            "not-a-number",
            f"{table.place(empty[0])}: {table.title(column)} is `{shortened(as_text(cells[empty[0]]))}`,"
            f" which no {'count' if whole else 'number'} can be{likewise(table.numbers(empty))}",
            "Write a limit such as <5, a range such as 1-4, or NA.",
        )
    return low, high


def is_censored(cell: Cell) -> bool:
    return _limits(cell) is not None


def _limits(cell: Cell) -> tuple[str, str, bool] | None:
    """A censored cell's lower and upper limit as written, "" for none, and whether the limit is excluded."""
    if not isinstance(cell, str) or cell.isdigit():
        return None
    text = _bare(cell).translate(_COMPARISONS)
    if words := _IN_WORDS.match(text):
        text = ("<" if words[1] else ">") + text[words.end() :]
    found: tuple[str, str, bool] | None = None
    if one := _ONE_SIDED.fullmatch(text):
        found = ("", one[2], one[1] == "<") if "<" in one[1] else (one[2], "", one[1] == ">")
    elif (two := _TWO_SIDED.fullmatch(text)) and not looks_like_date(text):
        found = two[1], two[2], False
    elif text.endswith("+") and text[:-1].isdigit():
        found = text[:-1], "", False
    return found if found and all(_readings(limit) for limit in found[:2] if limit) else None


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


def _marked(cells: Iterable[Cell]) -> Iterable[str]:
    return (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))


def _evidence(texts: Iterable[str]) -> DecimalMark | None:
    """The mark of the first cell that has only one reading."""
    return next((marks[0] for marks in map(_readings, texts) if len(marks) == 1), None)


def _decimal_mark(table: Table, column: int, positions: Positions, cells: Cells, whole: bool) -> DecimalMark:
    if table.request.decimal:
        return table.request.decimal

    def marked(cells: Cells) -> Iterable[str]:
        return (cell for cell in _marked(cells.distinct) if not table.is_missing(cell))

    mark = _evidence(marked(cells))
    if mark is None and (unclear := next(filter(_readings, marked(cells)), None)):
        mark = _evidence(marked(table.columns[column])) or _from_context(table, cells, unclear, whole)
        if mark is None:
            raise _ambiguous(table, column, positions[cells.index(unclear)], unclear)
        if mark == "comma" or "," in unclear:
            value = as_text(parse_number(unclear, mark) or 0.0)
            table.remarks.note(f"read `{unclear}` in {table.title(column)} as {value}")
    if mark == "comma":
        table.remarks.note("read numbers with a decimal comma")
    return mark or "point"


def _from_context(table: Table, cells: Cells, unclear: str, whole: bool) -> DecimalMark | None:
    """For a column in which every mark is followed by just three digits, as in 1.234 or 1,234."""
    elsewhere = {_evidence(_marked(other[:1000])) for other in table.columns} - {None}
    if "." in unclear and table.separator in (",", " ", "  "):
        return table.request.decimal_if_unclear if "comma" in elsewhere else "point"
    if len(elsewhere) == 1:
        return elsewhere.pop()
    if whole and "," in unclear and table.separator != ";":
        padded = all(as_text(cell).endswith(",000") for cell in cells.distinct if not table.is_missing(cell))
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


def _not_a_number(table: Table, column: int, positions: np.ndarray, mark: DecimalMark) -> TableError:
    cell = table.columns[column][positions[0]]
    text, request = as_text(cell), table.request
    others = [as_text(each) for each in table.cells(column, positions).distinct if not is_censored(each)]
    spellings = ", ".join(f'"{each}"' for each in (*request.missing, *others))
    can_be_missing = request.told_by != "arguments" and 0 < len(others) <= 4 and spellings.isprintable()
    can_be_missing = can_be_missing and all(len(each) < 25 and '"' not in each for each in others)
    clause = (
        f"add `missing {spellings}` to the {request.statement} statement" if can_be_missing else "write NA"
    )
    if looks_like_date(cell):
        hint = "This is a date; a spreadsheet may have made it from a number. Write the number, or NA."
    elif _readings(text):
        source = "as stated" if table.request.decimal else "like its earlier cells"
        hint = f"The column is read with a decimal {mark}, {source}. Write all of its numbers in one way."
    elif is_censored(cell) and request.told_by == "data" and not request.censored:
        hint = (
            "A limit is not a value. Add `censored` to the data statement, and the likelihood of an observed"
            " count is that of lying within its limits."
        )
    elif is_censored(cell):
        hint = "Only an observed count can be censored. Write NA, or the number that should stand for it."
    elif text.endswith("%"):
        hint = "Write it without the % sign, on the scale that the model uses (12% as 0.12 or as 12)."
    elif text in ("-", "–", "—", "--"):
        hint = f"A dash can mean none or unknown. If none, write 0; if unknown, {clause}."
    elif text[0] == "=":
        hint = UNCALCULATED
    else:
        hint = f"Write a plain number or, if the value is missing, {clause}."
    return TableError(
        "not-a-number",
        f"{table.place(positions[0])}: {table.title(column)} is `{shortened(text)}`, which is not a number"
        + likewise(table.numbers(positions)),
        hint,
    )
