"""The rows that a `where` clause keeps."""

from __future__ import annotations

import operator
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime, time
from typing import Any

from pompdsl.data.calendars.dates import Order, holds_dates, parse_date, read_dates
from pompdsl.data.files.cells import as_text, folded, is_missing, looks_like_date, looks_like_number
from pompdsl.data.files.numerals import parse_number, read_numbers
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, counted, listed
from pompdsl.language.model import Column, RowTest

Operand = Column | str | float
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def operands_in(test: RowTest | None) -> Iterator[Operand]:
    for operand in test.operands if test else ():
        if isinstance(operand, RowTest):
            yield from operands_in(operand)
        else:
            yield operand


def select_rows(table: Table, test: RowTest, order: Order | None) -> list[int]:
    """The positions of the rows that pass. A missing number or date passes only `!=`."""
    columns = dict.fromkeys(table.find(each.name) for each in operands_in(test) if isinstance(each, Column))
    kept = _passing(table, test, list(range(len(table.rows))), order)
    if not kept:
        present = "; ".join(f"{table.title(column)} holds {_values(table, column)}" for column in columns)
        raise TableError(
            "no-matching-rows",
            f"no row of {table.label} passes `where`" + (f": {present}" if present else ""),
            "Compare with a value that is in the table.",
        )
    note = f"`where` kept {len(kept)} of {counted(len(table.rows), 'row')}"
    dropped = set(range(len(table.rows))).difference(kept)
    for column in columns:
        if empty := sum(map(is_missing, table.cells(column, dropped))):
            note += f", leaving out {empty} with no {table.title(column)}"
            _doubt_blanks_below(table, column, kept, dropped)
    table.remarks.note(note)
    return kept


def _doubt_blanks_below(table: Table, column: int, kept: list[int], dropped: set[int]) -> None:
    """A merged cell, or a label written only once, leaves the rest of its rows blank."""
    cells, uses = table.columns[column], Counter(table.columns[column])
    for at in kept:
        is_label = at + 1 in dropped and cells[at + 1] == "" != cells[at] and not looks_like_date(cells[at])
        if is_label and uses[cells[at]] == 1:
            table.remarks.doubt(
                "blank-label",
                f"`where` leaves out {table.place(at + 1)}, whose {table.title(column)} is blank, "
                f"though it may belong to the `{as_text(cells[at])}` above it",
                "If so, unmerge the cells and repeat the label in every row.",
            )
            return


def _values(table: Table, column: int) -> str:
    cells = [cell for cell in dict.fromkeys(table.columns[column]) if cell != ""]
    if len(cells) > 20 and (looks_like_number(cells[0]) or looks_like_date(cells[0])):
        return f"{listed(map(as_text, cells[:3]))}, ..., {listed(map(as_text, cells[-3:]))}"
    return listed(map(as_text, cells), 20) or "nothing"


def _passing(table: Table, test: RowTest, positions: list[int], order: Order | None) -> list[int]:
    """Each test sees only the rows still in question, so that an earlier one can set bad cells aside."""
    parts = [operand for operand in test.operands if isinstance(operand, RowTest)]
    if test.operator == "and":
        for part in parts:
            positions = _passing(table, part, positions, order)
        return positions
    if test.operator in ("or", "not"):
        passed: set[int] = set()
        for part in parts:
            passed.update(_passing(table, part, [at for at in positions if at not in passed], order))
        return [at for at in positions if (at in passed) == (test.operator == "or")]
    left, right = _comparable(table, test, positions, order)
    compare = _COMPARISONS[test.operator]
    return [
        at
        for at, one, other in zip(positions, left, right, strict=True)
        if (test.operator == "!=" if one is None or other is None else compare(one, other))
    ]


def _comparable(
    table: Table, test: RowTest, positions: list[int], order: Order | None
) -> list[Sequence[Any]]:
    """Both sides, row by row, as values of one kind."""
    sides = list(operands_in(test))
    columns = [table.find(side.name) for side in sides if isinstance(side, Column)]
    literals = [side for side in sides if not isinstance(side, Column)]
    texts = [literal for literal in literals if isinstance(literal, str)]
    ordered = test.operator not in ("==", "!=")
    spelt_so = not ordered and any(text in table.columns[column] for text in texts for column in columns)
    if spelt_so or any(map(is_missing, texts)):
        return [_texts(table, side, positions, columns) for side in sides]
    if any(holds_dates(table, column) for column in columns) or (
        ordered and any(map(looks_like_date, texts))
    ):
        return _dates(table, sides, positions, order)
    numeric_columns = all(_holds_numbers(table, column) for column in columns)
    numeric_texts = all(parse_number(text, "point") is not None for text in texts)
    if numeric_texts and (numeric_columns or (ordered and literals)):
        return [_numbers(table, side, positions) for side in sides]
    return [_texts(table, side, positions, columns) for side in sides]


def _holds_numbers(table: Table, column: int) -> bool:
    cells = [cell for cell in table.columns[column][:1000] if not is_missing(cell)]
    logical = sum(as_text(cell).lower() in ("true", "false") for cell in cells)
    return 2 * (sum(map(looks_like_number, cells)) + logical) > len(cells)


def _numbers(table: Table, side: Operand, positions: list[int]) -> Sequence[Any]:
    if isinstance(side, Column):
        return read_numbers(table, table.find(side.name), positions, finite=False).tolist()
    return [parse_number(side, "point") if isinstance(side, str) else side] * len(positions)


def _dates(
    table: Table, sides: list[Operand], positions: list[int], order: Order | None
) -> list[Sequence[Any]]:
    literal = next((parse_date(as_text(side), order) for side in sides if not isinstance(side, Column)), None)
    whole_days = literal is not None and literal.time() == time()

    def moments(side: Operand) -> Sequence[datetime | None]:
        if not isinstance(side, Column):
            return [parse_date(as_text(side), order)] * len(positions)
        found = read_dates(table, table.find(side.name), positions, order, near=literal)
        return [moment and datetime.combine(moment, time()) for moment in found] if whole_days else found

    return [moments(side) for side in sides]


def _texts(table: Table, side: Operand, positions: list[int], columns: list[int]) -> Sequence[str]:
    if isinstance(side, Column):
        return [_tidy(as_text(cell)) for cell in table.cells(table.find(side.name), positions)]
    text = _tidy(as_text(side))
    for column in columns:
        text = _as_spelt_in(table, column, text)
    return [text] * len(positions)


def _as_spelt_in(table: Table, column: int, text: str) -> str:
    """The one value that differs in case or spacing alone stands in for a value that is not there."""
    present = {_tidy(as_text(cell)) for cell in set(table.columns[column])}
    alike = sorted(value for value in present - {text} if text and folded(value) == folded(text))
    if text not in present and len(alike) == 1:
        table.remarks.note(f'took "{alike[0]}" in {table.title(column)} for "{text}"')
        return alike[0]
    if alike:
        table.remarks.doubt(
            "unmatched-value",
            f"{table.title(column)} in {table.label} also holds {listed(alike)},"
            f' which `where` does not take for "{text}"',
            "If they are the same thing, spell them alike in the table.",
        )
    elif text and text not in present:
        table.remarks.doubt(
            "unmatched-value",
            f'{table.title(column)} in {table.label} is never "{text}"; it holds {_values(table, column)}',
            "Check the spelling, or remove the comparison.",
        )
    return text


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())
