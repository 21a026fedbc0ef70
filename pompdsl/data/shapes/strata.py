"""Which stratum each row of a long table belongs to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pompdsl.data.files.cells import Cell, as_text, folded, unguarded
from pompdsl.data.files.numerals import parse_number
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, likewise, listed
from pompdsl.data.shapes.selection import leaving_out, tidy
from pompdsl.language.diagnostics import closest
from pompdsl.language.sources import DataSource

_MOST_NAMED = 8


def indexes_in(
    table: Table, indexes: Mapping[str, Sequence[str]], labels: Sequence[str]
) -> tuple[str, ...] | None:
    """For each label, the first index that has it and that names a column of the table."""
    chosen: list[str] = []
    for label in labels:
        fitting = (name for name, known in indexes.items() if name not in chosen and label in known)
        if (name := next(filter(table.has, fitting), None)) is None:
            return None
        chosen.append(name)
    return tuple(chosen)


def ranks_among(table: Table, column: int, positions: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    """For each row, the place of its label, or -1. Case and spacing may differ, and 01 is 1."""
    exact = {tidy(label): rank for rank, label in enumerate(labels)}
    loose = {_loosely(label): rank for rank, label in enumerate(labels)}
    loose = loose if len(loose) == len(labels) else {}

    def rank_of(cell: Cell) -> int:
        text = tidy(as_text(cell))
        return exact.get(text, exact.get(unguarded(text), loose.get(_loosely(cell), -1)))

    return table.cells(column, positions).map(rank_of, np.int64)


def ranks_in_index(
    table: Table, source: DataSource, positions: np.ndarray, index: str, labels: Sequence[str]
) -> np.ndarray:
    """For each row, the place of its label in the index, which must have it."""
    column = table.find(index)
    ranks, cells = ranks_among(table, column, positions, labels), table.cells(column, positions)
    if len(strange := positions[ranks < 0]):
        unknown = table.cells(column, strange).distinct
        text = as_text(unknown[0])
        meant = closest(text[:80], set(labels) - set(map(as_text, cells.distinct)))
        raise TableError(
            "unknown-label",
            f"{table.place(strange[0])}: {table.title(column)} is {f'`{text[:80]}`' if text else 'blank'}, which"
            f" is not in the index `{index}` ({listed(labels)}){likewise(table.numbers(strange[:1000]))}",
            (f"Is it the model's `{meant}`? " if meant else "")
            + f"Put {'it' if len(unknown) == 1 else listed(map(as_text, unknown))} in the index, or leave those"
            f" rows out with {leaving_out(source, table, column, unknown[:_MOST_NAMED])}.",
        )
    return ranks


def _loosely(cell: Cell) -> str | float:
    number = parse_number(cell, "point")
    return number if number is not None and number == number else folded(as_text(cell)).replace("–", "-")
