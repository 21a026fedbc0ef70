"""A user's own table of numbers, such as profile points, samples or parameters."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

from pompdsl.data.files.cells import as_text, is_missing, looks_like_number, unguarded
from pompdsl.data.files.numerals import read_numbers
from pompdsl.data.files.opening import TableSource, open_table
from pompdsl.data.files.table import DecimalMark, Request

if TYPE_CHECKING:
    from pandas import DataFrame


def read_table(
    source: TableSource,
    columns: Iterable[str] = (),
    *,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    labels: Collection[str] = (),
) -> DataFrame:
    """Every named column: as floats if it mostly holds numbers, otherwise as text. Raises TableError.

    Each of `columns` must be there and be numeric; it is matched ignoring case and spacing, and takes the
    name asked for. NaN is missing, and infinite values are kept, since a log likelihood may be -inf. The
    index holds the row numbers, for messages, and `attrs["notes"]` lists what was skipped or guessed.
    `attrs["labels"]` has the text of each column that holds any of `labels`, which may look like numbers.
    """
    import pandas as pd

    request = Request(tuple(columns), decimal=decimal, encoding=encoding, sheet=sheet, told_by="arguments")
    table = open_table(source, request)
    table.require_distinct_names()
    required = {table.find(name): name for name in request.columns}
    found: dict[str, Any] = {}
    texts: dict[str, list[str]] = {}
    for column, name in enumerate(table.names):
        cells = table.columns[column]
        sample = [cell for cell in cells[:1000] if not is_missing(cell)]
        numbers = sum(map(looks_like_number, sample))
        if labels and any(unguarded(as_text(cell)) in labels for cell in cells.distinct):
            texts[name] = [unguarded(as_text(cell)) for cell in cells]
            if any(text in labels and not looks_like_number(text) for text in texts[name]):
                numbers = -1
        if column in required or (name and 2 * numbers >= len(sample)):
            found[required.get(column, name)] = read_numbers(table, column, range(len(cells)), finite=False)
        elif name:
            found[name] = cells.map(as_text, object).tolist()
    frame = pd.DataFrame(found, index=table.rows)
    if labels:
        frame.attrs["labels"] = texts
    frame.attrs["notes"] = table.remarks.notes + [doubt.message for doubt in table.remarks.doubts]
    return frame
