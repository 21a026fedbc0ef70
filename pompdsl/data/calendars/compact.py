"""Dates that only their series shows to be dates: 200301, 01032020, seconds since 1970, or 02-Mar with no year."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np

from pompdsl.data.calendars.dates import Order
from pompdsl.data.files.cells import as_text
from pompdsl.data.files.months import month_number
from pompdsl.data.files.table import Table

_FORMS: dict[int, dict[str, Order | None]] = {
    6: {"%y%m%d": None, "%d%m%y": "day first", "%m%d%y": "month first"},
    7: {"%Y%j": None, "Minguo": None},
    8: {"%d%m%Y": "day first", "%m%d%Y": "month first"},
    10: {"%Y%m%d%H": None, "seconds": None},
    12: {"%Y%m%d%H%M": None},
    13: {"milliseconds": None},
    14: {"%Y%m%d%H%M%S": None},
}
_EPOCH = datetime(1970, 1, 1)
_OTHER_COUNTS: dict[str, Callable[[str], datetime]] = {
    "Minguo": lambda text: datetime(int(text[:3]) + 1911, int(text[3:5]), int(text[5:])),  # Taiwan's years
    "seconds": lambda text: _EPOCH + timedelta(seconds=int(text)),
    "milliseconds": lambda text: _EPOCH + timedelta(milliseconds=int(text)),
}
_WORD = re.compile(r"[^\W\d_]{3,}")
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
            if (order and its_order != order) or (form == "Minguo" and width > longest):
                continue
            read = _OTHER_COUNTS.get(form) or (lambda text, form=form: datetime.strptime(text, form))  # type: ignore[misc]
            try:
                dates = np.array([read(text.zfill(width)) for text in texts], "datetime64[D]")
            except ValueError:
                continue
            days, numbers = np.diff(np.sort(dates)).astype(int), np.diff(np.sort(np.array(texts, np.int64)))
            if _is_series(days) and numbers.max() > 14:
                readings.append(dates)
    return readings[0].astype("datetime64[us]")[cells.codes] if len(readings) == 1 else None


def _is_series(days: np.ndarray) -> bool:
    return bool(np.median(days) in (1, 7) and 0 < days.min() <= days.max() <= 14)


def read_yearless_dates(
    table: Table, column: int, positions: np.ndarray, order: Order | None, year: int
) -> np.ndarray | None:
    """Days and months, from a first row in `year`, if just one order makes them a daily or weekly series."""
    cells = table.cells(column, positions)
    if not 2 < len(cells.distinct) <= 366:
        return None
    in_turn = np.argsort(np.unique(cells.codes, return_index=True)[1])
    readings = set()
    for each in (order,) if order else ("day first", "month first"):
        for way in (1, -1):
            with suppress(ValueError):
                days = [_month_and_day(as_text(cells.distinct[at]), each) for at in in_turn]
                turns = np.cumsum([0, *((a > b if way > 0 else a < b) for a, b in pairwise(days))])
                dates = [date(year + way * int(turn), *day) for turn, day in zip(turns, days, strict=True)]
                if _is_series(way * np.diff([one.toordinal() for one in dates])):
                    readings.add(tuple(dates))
    if len(readings) != 1:
        return None
    return np.array(readings.pop(), "datetime64[us]")[np.argsort(in_turn)][cells.codes]


def has_yearless_dates(table: Table, column: int, positions: np.ndarray, *, worded: bool = False) -> bool:
    """Unless the months are `worded`, they are plain numbers too, and count only if the month changes."""
    if worded != bool(_WORD.search(as_text(table.columns[column][positions[0]]))):
        return False
    for year in (2020, 2019):
        if (dates := read_yearless_dates(table, column, positions, None, year)) is not None:
            return worded or len(np.unique(dates.astype("datetime64[M]"))) > 1
    return False


def _month_and_day(text: str, order: str) -> tuple[int, int]:
    if text.isdecimal() and len(text) in (3, 4):
        text = f"{text[:-2]}/{text[-2:]}"
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    if month := next(filter(None, map(month_number, _WORD.findall(text))), None):
        (day,) = numbers
        return month, day
    month, day = numbers if order == "month first" else numbers[::-1]
    return month, day
