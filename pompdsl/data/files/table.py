"""A table with its header found and its cells still as they were written."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pompdsl.data.files.cells import Cell, folded, is_missing, is_value, squeezed
from pompdsl.data.files.columns import Cells, Positions, as_indices
from pompdsl.data.files.months import month_number
from pompdsl.data.problems import Remarks, TableError, listed
from pompdsl.language.diagnostics import closest

DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class Request:
    """What the reader is told, and what it is looking for, which helps to find the header and encoding."""

    columns: tuple[str, ...] = ()
    time: str | None = None
    texts: tuple[str, ...] = ()  # values that `where` expects in the cells
    decimal: DecimalMark | None = None
    decimal_if_unclear: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    told_by: Literal["data", "covariate", "arguments", "command"] = "data"
    missing: tuple[str, ...] = ()  # more spellings of a missing value
    censored: bool = False
    wide: bool = False  # the header may hold times or labels that look like values
    line_list: bool = False  # each row is a case or a label, and may hold no date or number
    headless: bool = False  # a table of numbers alone needs no header

    @cached_property
    def missing_spellings(self) -> frozenset[Cell]:
        """In lower case, and as numbers too, so that "-99" serves for -99.0."""
        spellings: set[Cell] = {text.strip().casefold() for text in self.missing}
        for text in self.missing:
            with suppress(ValueError):
                spellings.add(float(text))
        return frozenset(spellings)

    def how_to_say(self, clause: str, value: str) -> str:
        if self.told_by == "arguments":
            return f'pass {clause}="{value}"'
        if self.told_by == "command" and clause == "sheet":
            return f'add --sheet "{value}"'
        written = value if clause == "decimal" else f'"{value}"'
        return f"add `{clause} {written}` to the {self.statement} statement"

    @property
    def statement(self) -> str:
        return "covariate" if self.told_by == "covariate" else "data"


class Table:
    """An unnamed column has the name "". `rows` numbers each row as an editor or a spreadsheet does."""

    def __init__(
        self,
        label: str,
        names: list[str],
        columns: Iterable[Iterable[Cell]],
        rows: Positions,
        request: Request,
        remarks: Remarks | None = None,
        separator: str | None = None,
        index: int | None = None,
        header_row: int | None = None,
    ) -> None:
        self.label, self.names, self.request, self.separator = label, names, request, separator
        self.columns = [Cells.of(column) for column in columns]
        self.rows = as_indices(rows)
        self.remarks = remarks or Remarks()
        self.index = index  # the column that was a frame's index
        self.header_row = header_row
        self.aliases: Sequence[Sequence[str]] = ()  # for each column under a merged header, its other names

    def place(self, position: int) -> str:
        return f"{self.label}, row {self.rows[position]}"

    def title(self, column: int) -> str:
        return f"`{self.names[column]}`" if self.names[column] else "the index"

    def cells(self, column: int, positions: Iterable[int]) -> Cells:
        ordered = isinstance(positions, Sequence | np.ndarray)
        return self.columns[column].take(positions if ordered else list(positions))  # type: ignore[arg-type]

    def numbers(self, positions: Positions) -> list[int]:
        """The rows' numbers, for messages."""
        return list(self.rows[as_indices(positions)].tolist())

    def is_missing(self, cell: Cell) -> bool:
        spelt = cell.casefold() if isinstance(cell, str) else cell
        return is_missing(cell) or spelt in self.request.missing_spellings

    def missing(self, column: int, positions: Positions) -> np.ndarray:
        return self.cells(column, positions).map(self.is_missing, bool)

    def find(self, name: str) -> int:
        """The column of that name; failing that, the only one that differs in case or spacing alone."""
        found = self._candidates(name)
        if len(found) == 1:
            if self.names[found[0]] not in _spellings(name):
                self.remarks.note(f"took the column `{self.names[found[0]]}` for `{name}`")
            return found[0]
        if found:
            raise TableError(
                "duplicate-column",
                f"{self.label} has {len(found)} columns that could be `{name}`: "
                + listed(f"`{self.names[column]}` (column {column + 1})" for column in found),
                "Rename or remove all but one of them.",
            )
        raise self._absent(name)

    def has(self, name: str) -> bool:
        return bool(self._candidates(name))

    def is_requested(self, column: int) -> bool:
        name = self.names[column]
        if self.request.wide and (is_value(name) or month_number(name)):
            return True
        return any(column in self._candidates(other) for other in self.request.columns)

    def require_distinct_names(self) -> None:
        for name, count in Counter(filter(None, self.names)).items():
            if count > 1:
                self.find(name)

    def _candidates(self, name: str) -> list[int]:
        exact = [column for column, header in enumerate(self.names) if header in _spellings(name)]
        if exact:
            return exact
        # With both `y` and `Y` in the model, the column `Y` must not serve for `y` too.
        taken = {spelling for other in self.request.columns for spelling in _spellings(other)}
        for key in (folded, squeezed):
            wanted = key(name)
            near = [
                column
                for column, header in enumerate(self.names)
                if header and header not in taken and key(header) == wanted
            ]
            if near:
                rivals = (other for other in self.request.columns if other != name and key(other) == wanted)
                return near if all(set(_spellings(other)) & set(self.names) for other in rivals) else []
        return [at for at, others in enumerate(self.aliases) if squeezed(name) in map(squeezed, others)]

    def _absent(self, name: str) -> TableError:
        named = list(filter(None, self.names))
        guess = closest(name, set(named) - set(self.request.columns))
        hint = f"Did you mean `{guess}`? " if guess else ""
        if any(name in cells for cells in self.columns):
            hint += f'To compare with the value {name}, put it in quotes: "{name}". '
        hint += "Use one name in both places; backticks allow any name, as in `Confirmed cases`."
        if not name.isascii() and any("encoding" in note for note in self.remarks.notes):
            hint += f" If the names look garbled, {self.request.how_to_say('encoding', 'NAME')}."
        if any("hidden sheets" in note for note in self.remarks.notes):
            hint += f" If it is on a hidden sheet, {self.request.how_to_say('sheet', 'NAME')}."
        spellings = " or ".join(f"`{spelling}`" for spelling in _spellings(name))
        message = f"{self.label} has no column {spellings}; its columns are {listed(named, 30) or 'unnamed'}"
        return TableError("missing-column", message, hint)


def _spellings(name: str) -> tuple[str, ...]:
    """`cases[child]` may also be headed `cases_child`."""
    if name.endswith("]") and "[" in name:
        return name, name[:-1].replace("[", "_").replace(",", "_")
    return (name,)
