"""Dates written as one number in another order than 20200301: 200301, 01032020, or 2020061 for day 61."""

from __future__ import annotations

from datetime import datetime

import numpy as np

from pompdsl.data.calendars.dates import Order
from pompdsl.data.files.cells import as_text
from pompdsl.data.files.table import Table

_FORMS: dict[int, dict[str, Order | None]] = {
    6: {"%y%m%d": None, "%d%m%y": "day first", "%m%d%y": "month first"},
    7: {"%Y%j": None},
    8: {"%d%m%Y": "day first", "%m%d%Y": "month first"},
}
_MOST_DATES = 50_000


def read_compact_dates(
    table: Table, column: int, positions: np.ndarray, order: Order | None
) -> np.ndarray | None:
    """Only if just one form makes them a daily or weekly series that runs over the end of a month or a year."""
    cells = table.cells(column, positions)
    if not 2 < len(cells.distinct) <= _MOST_DATES or not all(
        as_text(cell).isdecimal() for cell in cells.distinct
    ):
        return None
    texts = [as_text(cell) for cell in cells.distinct]
    longest, readings = max(map(len, texts)), []
    for width in (longest, longest + 1):  # a leading zero is often lost
        for form, its_order in _FORMS.get(width, {}).items():
            if order and its_order != order:
                continue
            try:
                dates = np.array(
                    [datetime.strptime(text.zfill(width), form) for text in texts], "datetime64[D]"
                )
            except ValueError:
                continue
            days, numbers = np.diff(np.sort(dates)).astype(int), np.diff(np.sort(np.array(texts, np.int64)))
            if np.median(days) in (1, 7) and 0 < days.min() <= days.max() <= 14 < numbers.max():
                readings.append(dates)
    return readings[0].astype("datetime64[us]")[cells.codes] if len(readings) == 1 else None
