"""The rows that a `where` clause keeps."""

from __future__ import annotations

import operator
import re
import unicodedata
from collections.abc import Iterable, Iterator
from datetime import time

import numpy as np

from pompdsl.data.calendars.dates import Order, holds_dates, parse_date, read_moments
from pompdsl.data.files.cells import Cell, as_text, folded, is_missing, looks_like_date, looks_like_number
from pompdsl.data.files.numerals import parse_number, read_numbers
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, as_name, counted, listed
from pompdsl.language.sources import Column, DataSource, RowTest

Operand = Column | str | float
_YEAR_AND_NUMBER = re.compile(r"\d{4}[-/](\d\d)")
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


def leaving_out(source: DataSource, table: Table, column: int, labels: Iterable[Cell]) -> str:
    """The clause to paste so that the rows with these labels are not read."""
    tests = " and ".join(f"{as_name(table.names[column])} != {as_literal(label)}" for label in labels)
    return also_where(source, tests)


def also_where(source: DataSource, test: str) -> str:
    if source.where is None:
        return f"`where {test}`"
    brackets = ", with brackets round what is there" if source.where.operator == "or" else ""
    return f"`and {test}` at the end of `where`{brackets}"


def as_literal(cell: Cell) -> str:
    return as_text(cell) if as_text(cell).isdecimal() else f'"{as_text(cell)}"'


def select_rows(table: Table, test: RowTest | None, order: Order | None) -> np.ndarray:
    """The positions of the rows that pass. A missing number or date passes only `!=`."""
    every = np.arange(len(table.rows))
    if test is None:
        return every
    columns = dict.fromkeys(table.find(each.name) for each in operands_in(test) if isinstance(each, Column))
    kept = _passing(table, test, every, order)
    if not kept.any():
        present = "; ".join(f"{table.title(column)} holds {_values(table, column)}" for column in columns)
        raise TableError(
            "no-matching-rows",
            f"no row of {table.label} passes `where`" + (f": {present}" if present else ""),
            "Compare with a value that is in the table.",
        )
    note = f"`where` kept {kept.sum()} of {counted(len(table.rows), 'row')}"
    for column in columns:
        if empty := (table.columns[column].map(is_missing, bool) & ~kept).sum():
            note += f", leaving out {empty} with no {table.title(column)}"
            if not any(operand == "" for operand in operands_in(test)):
                _doubt_blanks_below(table, column, kept)
    table.remarks.note(note)
    return every[kept]


def _doubt_blanks_below(table: Table, column: int, kept: np.ndarray) -> None:
    """A merged cell, or a label written only once, leaves the rest of its rows blank."""
    cells = table.columns[column]
    blank, once = cells.map(lambda cell: cell == "", bool), (np.bincount(cells.codes) == 1)[cells.codes]
    for at in np.flatnonzero((kept & once & ~blank)[:-1] & (blank & ~kept)[1:])[:1].tolist():
        if not looks_like_date(cells[at]):
            table.remarks.doubt(
                "blank-label",
                f"`where` leaves out {table.place(at + 1)}, whose {table.title(column)} is blank, "
                f"though it may belong to the `{as_text(cells[at])}` above it",
                "If so, unmerge the cells and repeat the label in every row.",
            )


def _values(table: Table, column: int) -> str:
    cells = [cell for cell in table.columns[column].distinct if cell != ""]
    if len(cells) > 20 and (looks_like_number(cells[0]) or looks_like_date(cells[0])):
        return f"{listed(map(as_text, cells[:3]))}, ..., {listed(map(as_text, cells[-3:]))}"
    return listed(map(as_text, cells), 20) or "nothing"


def _passing(table: Table, test: RowTest, positions: np.ndarray, order: Order | None) -> np.ndarray:
    """Each test sees only the rows still in question, so that an earlier one can set bad cells aside."""
    if test.operator in ("and", "or", "not"):
        undecided = np.ones(len(positions), bool)
        for part in test.operands:
            if isinstance(part, RowTest) and undecided.any():
                passed = _passing(table, part, positions[undecided], order)
                undecided[np.flatnonzero(undecided)] = passed == (test.operator == "and")
        return ~undecided if test.operator == "or" else undecided
    return np.asarray(_COMPARISONS[test.operator](*_comparable(table, test, positions, order)))


def _comparable(table: Table, test: RowTest, positions: np.ndarray, order: Order | None) -> list[np.ndarray]:
    """Both sides as values of one kind, which NaN and NaT never equal."""
    sides = list(operands_in(test))
    columns = [table.find(side.name) for side in sides if isinstance(side, Column)]
    literals = [side for side in sides if not isinstance(side, Column)]
    texts = [literal for literal in literals if isinstance(literal, str)]
    ordered = test.operator not in ("==", "!=")
    spelt_so = not ordered and any(text in table.columns[column] for text in texts for column in columns)
    if spelt_so or any(map(is_missing, texts)) or any(_holds_weeks(table, each) for each in columns if texts):
        return _texts(table, sides, positions, columns)
    if any(holds_dates(table, column) for column in columns) or (
        ordered and any(map(looks_like_date, texts))
    ):
        return _dates(table, sides, positions, order)
    numeric_columns = all(_holds_numbers(table, column) for column in columns)
    numeric_texts = all(parse_number(text, "point") is not None for text in texts)
    if numeric_texts and (numeric_columns or (ordered and literals)):
        return [_numbers(table, side, positions) for side in sides]
    return _texts(table, sides, positions, columns)


def _holds_weeks(table: Table, column: int) -> bool:
    """Labels such as 2020-13 are no dates, but are in order as texts."""
    found = [
        _YEAR_AND_NUMBER.fullmatch(as_text(cell))
        for cell in table.columns[column].distinct[:60]
        if cell != ""
    ]
    return all(found) and any(int(each[1]) > 12 for each in found if each)


def _holds_numbers(table: Table, column: int) -> bool:
    cells = [cell for cell in table.columns[column][:1000] if not table.is_missing(cell)]
    logical = sum(as_text(cell).lower() in ("true", "false") for cell in cells)
    return 2 * (sum(map(looks_like_number, cells)) + logical) > len(cells)


def _numbers(table: Table, side: Operand, positions: np.ndarray) -> np.ndarray:
    if isinstance(side, Column):
        return read_numbers(table, table.find(side.name), positions, finite=False, is_time=True)
    return np.array(parse_number(side, "point") if isinstance(side, str) else side, float)


def _dates(
    table: Table, sides: list[Operand], positions: np.ndarray, order: Order | None
) -> list[np.ndarray]:
    literal = next((parse_date(as_text(side), order) for side in sides if not isinstance(side, Column)), None)
    precision = "datetime64[D]" if literal and literal.time() == time() else "datetime64[us]"
    return [
        read_moments(table, table.find(side.name), positions, order, near=literal).astype(precision)
        if isinstance(side, Column)
        else np.array(literal, "datetime64[us]")
        for side in sides
    ]


def _texts(table: Table, sides: list[Operand], positions: np.ndarray, columns: list[int]) -> list[np.ndarray]:
    """Each text as its rank among them all."""
    spelt = []
    for side in sides:
        if isinstance(side, Column):
            cells = table.columns[table.find(side.name)]
            spelt.append(([tidy(as_text(cell)) for cell in cells.distinct], cells.codes[positions]))
        else:
            spelt.append(([_as_spelt_in(table, columns[0], tidy(as_text(side)))], np.array(0)))
    ranks = {text: rank for rank, text in enumerate(sorted({text for texts, _ in spelt for text in texts}))}
    return [np.array([ranks[text] for text in texts])[codes] for texts, codes in spelt]


def _as_spelt_in(table: Table, column: int, text: str) -> str:
    """The one value that differs in case or spacing alone stands in for a value that is not there."""
    present = {tidy(as_text(cell)) for cell in table.columns[column].distinct}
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


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())
