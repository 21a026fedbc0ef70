"""Doubts about rows that are added up: totals among their parts, and parts that are absent."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pompdsl.data.files.cells import as_text, looks_like_number
from pompdsl.data.files.numerals import parse_number
from pompdsl.data.files.table import Table
from pompdsl.data.problems import listed
from pompdsl.data.shapes.patterns import is_total_label
from pompdsl.data.shapes.selection import leaving_out
from pompdsl.language.sources import DataSource

_SAMPLE = 2000  # rows, enough to tell labels from values without splitting the whole column


def label_columns(table: Table, positions: np.ndarray, columns: Iterable[int]) -> list[int]:
    """Those of `columns` that hold words, or a few codes, which recur among these rows."""
    found = []
    for column in columns:
        cells = table.cells(column, positions[:_SAMPLE]).distinct
        if len(positions) > _SAMPLE and len(cells) == 1:
            cells = table.cells(column, positions).distinct
        words = not all(looks_like_number(cell) or table.is_missing(cell) for cell in cells)
        if len(cells) > 1 and (words or 4 * len(cells) <= len(positions[:_SAMPLE])):
            found.append(column)
    return found


def doubt_totals(
    table: Table,
    source: DataSource,
    positions: np.ndarray,
    columns: list[int],
    slots: np.ndarray,
    values: np.ndarray,
) -> None:
    """The rows of one slot are added up, and the label `columns` tell them apart."""
    values = np.nan_to_num(values)
    sums = np.bincount(slots, values)
    for column in columns:
        cells = table.cells(column, positions)
        totals = np.bincount(cells.codes, values)
        largest = np.flatnonzero((totals >= 0.999 * totals.max()) & (totals > 0))[:3].tolist()
        for code in sorted(largest, key=lambda code: not is_total_label(as_text(cells.distinct[code]))):
            label, own = cells.distinct[code], np.bincount(slots, values * (cells.codes == code))
            busy = sums >= 10
            is_half = np.abs(2 * own - sums)[busy] <= 0.01 * sums[busy]
            adds_up = len(totals) > 2 and busy.sum() >= 3 and is_half.mean() >= 0.8
            if adds_up or (is_total_label(as_text(label)) and (sums > own)[own > 0].any()):
                why = "equal the sum of the others" if adds_up else "look like totals"
                table.remarks.doubt(
                    "total-rows",
                    f"the rows of {table.label} whose {table.title(column)} is"
                    f" {f'`{as_text(label)}`' if label != '' else 'blank'} {why}, so `summed` counts twice",
                    f"Leave them out with {leaving_out(source, table, column, [label])}."
                    " If they are a part like any other, add `# ignore: total-rows`.",
                )
                return


def doubt_parts(
    table: Table, positions: np.ndarray, columns: list[int], slots: np.ndarray, hint: str
) -> None:
    """Where nearly every sum has the same number of parts, one with fewer is too small."""
    parts = np.bincount(slots)
    usual = np.bincount(parts[parts > 0]).argmax()
    odd = np.flatnonzero((parts != usual)[slots])
    if len(odd) and 2 * (parts == usual).sum() >= (parts > 0).sum() and columns:
        here = slots == slots[odd[0]]
        titles = listed(map(table.title, columns))
        table.remarks.doubt(
            "uneven-sums",
            f"{table.place(positions[odd[0]])} is in a sum of {here.sum()} over {titles}, while most sums have"
            f" {usual} rows",
            hint,
        )


def doubt_newcomers(table: Table, positions: np.ndarray, slots: np.ndarray, values: np.ndarray) -> None:
    """A part that joins a running total brings its whole past into one rise."""
    parts = np.bincount(slots)
    times = np.flatnonzero(parts)
    rises = np.diff(np.bincount(slots, np.nan_to_num(values))[times])
    for at in np.flatnonzero(np.diff(parts[times]) > 0).tolist():
        nearby = np.append(rises[max(at - 3, 0) : at], rises[at + 1 : at + 4])
        if len(nearby) and rises[at] > 20 + 2 * nearby.max():
            table.remarks.doubt(
                "uneven-sums",
                f"{table.place(positions[(slots == times[at + 1]).argmax()])} is in a sum with more rows than the"
                f" one before, which rises by {rises[at]:g} against at most {nearby.max():g} nearby",
                "A part that joins a running total brings its past with it. Complete the table, or narrow `where`.",
            )
            return


def doubt_tally(table: Table, source: DataSource, positions: np.ndarray) -> None:
    if not (source.tally and table.has(source.tally)):
        return
    column = table.find(source.tally)
    cells = table.cells(column, positions)
    numbers = [cell for cell in cells.distinct if looks_like_number(cell)]
    # A number that no two rows share, and that only rises, is a case's own.
    is_serial = (
        len(numbers) == len(positions)
        and (np.diff(cells.map(lambda cell: parse_number(cell, "point"), float)) > 0).all()
    )
    if len(numbers) > 1 and not is_serial:
        table.remarks.doubt(
            "tallied-counts",
            f"{table.label} has numbers in {table.title(column)}, but `tally` counts each row as one case",
            "To use those numbers, write `summed gaps zero` in place of `tally`. If each row is one case, give the"
            " tally another name.",
        )
