"""Labels such as 202013, `KW 13/2020`, `Nov-21` or a year and a week, as the periods that they name."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from pompdsl.data.calendars.compact import has_yearless_dates
from pompdsl.data.calendars.dates import holds_date_numbers, parse_date, read_moments
from pompdsl.data.calendars.periods import Step, most_in_a_year, period_holding, period_numbered, unit_of
from pompdsl.data.files.cells import Cell, as_text, looks_like_date
from pompdsl.data.files.months import month_number
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, as_name, likewise, shortened
from pompdsl.language.sources import Period, TimeColumn

_YEARS = range(1000, 2200)
_LAST_SHORT_YEAR = 2040
_SEASON = re.compile(r"(?<!\d)(\d{4})\s*[-/–_]\s*(\d{4}|\d\d)(?!\d)")
_NUMBER = re.compile(r"([^\W\d_]*)[\s.]*(\d+)([^\W\d_]*)")
_WORD = re.compile(r"[^\W\d_]+")
_ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
_ABSENT, _UNREADABLE = -1, -2
_EXAMPLES = {"weeks": "2020-W13", "months": "2020-03", "quarters": "2020-Q1", "years": "2020"}


class Label(NamedTuple):
    """A year below 100 was written with two digits. The year of a `season` is the first of its two."""

    year: int = _ABSENT
    number: int = _ABSENT
    season: bool = False


def read_label(cell: Cell, period: Period, *, hundredths: bool = False) -> Label | None:
    """`hundredths` says that 2020.1 is period 10, because the column also holds the likes of 2020.09."""
    text = re.sub(r"(?<=\d)\.0$", "", as_text(cell))
    if hundredths and re.fullmatch(r"\d{4}\.\d", text):
        text += "0"
    season = _SEASON.search(text)
    rest = _SEASON.sub(" ", text)
    if season and _spans_two_years(season) and (within := read_label(rest, period)):
        return Label(int(season[1]), within.number, True) if within.year == _ABSENT else None
    parts = _NUMBER.findall(text)
    digits = [number for _, number, _ in parts]
    if any(len(number) > 6 for number in digits):
        return None
    if period == "years":
        return Label(int(digits[0]), 1) if len(digits) == 1 and int(digits[0]) in _YEARS else None
    if named := _named_number(text, period):
        if not digits:
            return Label(number=named)
        return Label(int(digits[0]), named) if len(digits) == 1 and len(digits[0]) in (2, 4) else None
    if len(digits) == 1:
        return _run_together(digits[0], period)
    if len(digits) != 2:
        return None
    if sorted(map(len, digits))[1] == 4 and sorted(map(len, digits))[0] <= 2:
        year, number = sorted(digits, key=len, reverse=True)
        return Label(int(year), int(number))
    if period == "quarters" and sorted(map(len, digits)) == [1, 2]:
        year, number = sorted(digits, key=len, reverse=True)
        return Label(int(year), int(number))
    marked = [bool(parts[0][0]), bool(parts[1][0] or parts[0][2])]  # as in W05-20 and 20W05
    if marked[0] != marked[1] and len(digits[marked[0]]) == 2 and len(digits[marked[1]]) <= 2:
        return Label(int(digits[marked[0]]), int(digits[marked[1]]))
    return None


def _spans_two_years(season: re.Match[str]) -> bool:
    return (int(season[1]) + 1) % 10 ** len(season[2]) == int(season[2])


def _named_number(text: str, period: Period) -> int | None:
    words = _WORD.findall(text)
    if period == "quarters" and (roman := [_ROMAN[word] for word in words if word in _ROMAN]):
        return roman[0]
    if period in ("months", "quarters") and (month := next(filter(None, map(month_number, words)), None)):
        return month if period == "months" else (month + 2) // 3
    return None


def _run_together(digits: str, period: Period) -> Label | None:
    if len(digits) <= 2:
        return Label(number=int(digits))
    if len(digits) >= 5:
        if int(digits[:4]) in _YEARS and int(digits[4:]) <= most_in_a_year(period):
            return Label(int(digits[:4]), int(digits[4:]))
        return Label(int(digits[-4:]), int(digits[:-4])) if int(digits[-4:]) in _YEARS else None
    return Label(int(digits[:2]), int(digits[2:])) if len(digits) == 4 else None


def read_year(cell: Cell) -> Label | None:
    """The year's own column, which may hold seasons such as 2017/18."""
    if isinstance(cell, datetime):
        return Label(cell.year)
    text = re.sub(r"(?<=\d)\.0$", "", as_text(cell))
    if (season := _SEASON.search(text)) and _spans_two_years(season):
        return Label(int(season[1]), season=True)
    digits = re.findall(r"\d+", text)
    if [len(number) for number in digits] == [2, 2] and (int(digits[0]) + 1) % 100 == int(digits[1]):
        return Label(int(digits[0]), season=True)
    if len(digits) == 1 and (len(digits[0]) == 2 or (len(digits[0]) == 4 and int(digits[0]) in _YEARS)):
        return Label(int(digits[0]))
    return None


def written(table: Table, column: int) -> str:
    """The column's name, as a clause has to write it."""
    return as_name(table.names[column] or table.request.time or "time")


def holds_years(table: Table, column: int) -> bool:
    sample = [cell for cell in table.columns[column].distinct[:50] if not table.is_missing(cell)]
    years = [read_year(cell) for cell in sample if not isinstance(cell, datetime)]
    return 2 * sum(bool(year and (year.year in _YEARS or year.season)) for year in years) > len(sample)


def holds_full_dates(table: Table, column: int) -> bool:
    sample = [cell for cell in table.columns[column].distinct[:50] if not table.is_missing(cell)]

    def is_full(cell: Cell) -> bool:
        text = as_text(cell)
        numbers = len(re.findall(r"\d+", text))
        return looks_like_date(cell) and numbers + bool(_named_number(text, "months")) >= 3

    return 2 * sum(map(is_full, sample)) > len(sample) or holds_date_numbers(table, column)


def read_periods(
    table: Table,
    columns: Sequence[int],
    positions: np.ndarray,
    time: TimeColumn,
    blocks: Callable[[], np.ndarray],
    spare: Callable[[], np.ndarray],
) -> np.ndarray:
    """The first instant of each row's period, or NaT if it has none.

    `blocks` numbers the series that stand one under another. A `spare` row has no values, and so may name a
    week 53 that its year lacks, as a grid does.
    """
    period = time.period
    assert period
    near = parse_date(time.since, time.order) if time.since else None
    *year_column, column = sorted(columns, key=lambda each: not holds_years(table, each))
    if holds_full_dates(table, column):
        dates = read_moments(table, column, positions, time.order, near)
        if not table.request.line_list:
            _doubt_partial_periods(table, column, dates, period)
        return period_holding(dates, period)
    if period == "months" and not year_column and has_yearless_dates(table, column, positions, worded=True):
        raise TableError(
            "bad-period",
            f"{table.title(column)} in {table.label} holds days with no year, and not months",
            f"Write `by {written(table, column)} in days starting 2020`, with the year of the first row.",
        )
    hundredths = any(re.fullmatch(r"\d{4}\.0\d", as_text(cell)) for cell in table.columns[column].distinct)
    years, numbers, seasons = _labels(
        table, column, positions, lambda cell: read_label(cell, period, hundredths=hundredths), period
    )
    if year_column:
        given, _, in_seasons = _labels(table, year_column[0], positions, read_year, "years")
        years, seasons = np.where(years == _ABSENT, given, years), np.where(years == _ABSENT, in_seasons, 0)
    known = (numbers != _ABSENT) & ((years != _ABSENT) | (not year_column))
    if (known & (years == _ABSENT)).any():
        if time.starting is None or (years != _ABSENT).any():
            raise _no_year(table, column, int(positions[known & (years == _ABSENT)][0]), time)
        years[known] = time.starting + _years_passed(table, positions[known], numbers[known], blocks()[known])
    elif year_column and not seasons.any() and (wrap := _wrap_within_a_year(years, numbers, blocks, period)):
        row, is_season = wrap
        if is_season and time.starting is not None:
            years[known] += _in_second_year(table, years[known], numbers[known], period)
            years[known] += time.starting - years[known][0]
        else:
            _doubt_wrap(
                table, (year_column[0], column), positions[row], int(years[known][0]), period, is_season
            )
    elif time.starting is not None and known.any() and (years[known][0] - time.starting) % 100:
        raise TableError(
            "bad-period",
            f"{table.place(positions[known][0])} is of the year {years[known][0]}, not {time.starting}",
            "Remove `starting`: it is for a column with no year.",
        )
    last = near.year + 50 if near else _LAST_SHORT_YEAR
    years = np.where(years < 100, last - (last - years) % 100, years)
    if seasons.any():
        years[known] += seasons[known] * _in_second_year(table, years[known], numbers[known], period)
    starts = period_numbered(years, numbers, period)
    bad = known & np.isnat(starts)
    if (bad & (numbers == 53)).any():
        bad &= ~(spare() & (numbers == 53))
    if bad.any():
        raise _no_such_period(table, positions[bad], years[bad], numbers[bad], period)
    return np.where(known, starts, np.datetime64("NaT"))


def _wrap_within_a_year(
    years: np.ndarray, numbers: np.ndarray, blocks: Callable[[], np.ndarray], period: Period
) -> tuple[int, bool] | None:
    """A row at which the numbers begin again while the year stays, and whether that year names a season."""
    most, steps = most_in_a_year(period), np.diff(numbers)
    way = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    steps, same_year = way * steps, (np.diff(years) == 0) & (np.minimum(numbers[1:], numbers[:-1]) > 0)
    falls = np.flatnonzero(same_year & (steps <= 2 * (most > 12) + 1 - most))
    edges = np.flatnonzero(np.concatenate([[True], ~same_year | (steps < 0) | (steps > 4), [True]]))
    for at in falls[:100].tolist():
        place = int(np.searchsorted(edges, at + 1))
        before, after = set(numbers[edges[place - 1] : at + 1]), set(numbers[at + 1 : edges[place + 1]])
        shorter = min(len(before), len(after))
        # Series that stand one under another begin again too, but go over the same numbers.
        is_new = not before & after or (most > 12 and shorter == 1 and len(years) > edges[place + 1])
        if is_new and len(before | after) >= min(most, 6) and blocks()[at] == blocks()[at + 1]:
            return at + 1, shorter > 1 or most < 52
    return None


def _doubt_wrap(
    table: Table, columns: tuple[int, int], position: int, first: int, period: Period, is_season: bool
) -> None:
    year, number = (as_text(table.columns[column][position]) for column in columns)
    remedy = f"add `starting {first}`, with the calendar year of the first row"
    cause = "that column names seasons"
    if not is_season:
        remedy = f"write `by {written(table, columns[1])} as {period} starting {first}`, with the first week's year"
        cause = "that is the year of a day in the week, and not of the week"
    table.remarks.doubt(
        "rows-out-of-order",
        f"{table.place(position)}: the {unit_of(period)} begin again at {number} while {table.title(columns[0])}"
        f" stays {year}, so these rows are read as a year apart from those before them",
        f"If {cause}, {remedy}. If the reading is right, add `# ignore: rows-out-of-order`.",
    )


def _doubt_partial_periods(table: Table, column: int, dates: np.ndarray, period: Period) -> None:
    """Days that are added up into weeks or months seldom begin and end with one."""
    days = np.unique(dates[~np.isnat(dates)].astype("datetime64[D]"))
    if len(days) < 7 or np.median(np.diff(days).astype(int)) > 1:
        return
    first, after = period_holding(np.array([days[0] - 1, days[-1] + 1]), period).astype(days.dtype)
    opens = Step.of(period).after(np.array([first], dates.dtype))[0].astype(days.dtype)
    name = written(table, column)
    tests = [f'{name} >= "{opens}"'] * bool(opens > days[0]) + [f'{name} < "{after}"'] * bool(
        after <= days[-1]
    )
    if tests:
        table.remarks.doubt(
            "partial-period",
            f"{table.label} runs from {days[0]} to {days[-1]}, so it has only part of its first or last"
            f" {unit_of(period)[:-1]}",
            f"Keep the whole ones with `where {' and '.join(tests)}`. If the other days had no cases, add"
            " `# ignore: partial-period`.",
        )


def _labels(
    table: Table, column: int, positions: np.ndarray, read: Callable[[Cell], Label | None], period: Period
) -> np.ndarray:
    """Three rows: the years, the numbers, and 1 where the year is a season's."""
    found = table.cells(column, positions).map(
        lambda cell: Label() if table.is_missing(cell) else read(cell) or Label(_UNREADABLE), np.int64
    )
    if len(bad := positions[found[:, 0] == _UNREADABLE]):
        text, unit = as_text(table.columns[column][bad[0]]), unit_of(period)
        raise TableError(
            "bad-period",
            f"{table.place(bad[0])}: {table.title(column)} is `{shortened(text)}`, which is not a {unit[:-1]}"
            + likewise(table.numbers(bad)),
            f"Write it like {_EXAMPLES[unit]}, or leave it out with"
            f' `where {written(table, column)} != "{shortened(text)}"`.',
        )
    return np.asarray(found.T)


def _years_passed(table: Table, positions: np.ndarray, numbers: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Since the first row: each fall is a new year, and each block begins again."""
    opens = np.append(True, np.diff(blocks) != 0)
    if opens.sum() > len(np.unique(blocks)):  # the series are interleaved, so the times come only once
        opens[1:] = False
    steps = np.where(opens, 0, np.diff(numbers, prepend=0))
    direction = -1 if (steps < 0).sum() > max((steps > 0).sum(), 1) else 1
    if direction < 0:
        table.remarks.doubt(
            "rows-out-of-order",
            f"the rows of {table.label} run from the newest to the oldest, so `starting` was taken as the"
            " year of the newest",
            "Check the dates that `pompdsl check` prints. If they are right, add `# ignore: rows-out-of-order`.",
        )
    falls = direction * steps < 0
    if len(slight := np.flatnonzero(falls & (3 * np.abs(steps) < numbers.max()))):
        at = slight[0]
        table.remarks.doubt(
            "rows-out-of-order",
            f"{table.place(positions[at])}: {numbers[at]} follows {numbers[at - 1]}, which `starting` takes"
            " for a new year",
            "Put the rows in order. If a year has passed, add `# ignore: rows-out-of-order`.",
        )
    if not falls.any() and numbers.max() > 50 and len(holes := np.flatnonzero(np.abs(steps) >= 10)) == 1:
        table.remarks.doubt(
            "rows-out-of-order",
            f"{table.place(positions[holes[0]])}: {numbers[holes[0]]} follows {numbers[holes[0] - 1]} in the same"
            " year, as it would in a season that was sorted by number",
            "Move the autumn's rows to the top. If the summer is only absent, add `# ignore: rows-out-of-order`.",
        )
    passed, block = np.cumsum(falls), np.cumsum(opens) - 1
    # A block that lacks the autumn's rows begins in the year after the one that has them.
    firsts = direction * numbers[opens]
    late = (firsts.max() - firsts > numbers.max() / 2).astype(int)
    return np.asarray(direction * (passed - passed[opens][block] + (late - late[0])[block]))


def _in_second_year(table: Table, years: np.ndarray, numbers: np.ndarray, period: Period) -> np.ndarray:
    """A season is cut where its rows wrap round the new year or, failing that, where they leave a hole."""
    most = most_in_a_year(period)
    steps = np.where(np.diff(years) == 0, np.diff(numbers), 0)
    if (steps < 0).sum() > (steps > 0).sum():
        years, numbers, order = years[::-1], numbers[::-1], slice(None, None, -1)
    else:
        order = slice(None)
    seasons, first_rows, season = np.unique(years, return_index=True, return_inverse=True)
    opening = numbers[first_rows]
    present = np.unique(numbers)
    if (numbers < opening[season]).any():
        cut = opening[np.unique(season[numbers < opening[season]])].min()
    elif len(present) > 1 and np.diff(present).max() > max(1, most // 12):
        cut = present[np.diff(present).argmax() + 1]
    elif present[0] > most / 2 or (present[-1] <= most / 2 and most > 4):
        cut = most // 2 + 1
    else:
        raise TableError(
            "bad-period",
            f"{table.label} does not show in which of its two years the season {seasons[0]}/{seasons[0] + 1}"
            f" has each of its {unit_of(period)}",
            "Put each season's rows in the order in which they happened, or give the calendar year or a date.",
        )
    table.remarks.note(f"took each season to begin with {unit_of(period)[:-1]} {cut}")
    return np.asarray(numbers < cut)[order]


def _no_year(table: Table, column: int, position: int, time: TimeColumn) -> TableError:
    others = [other for other in range(len(table.names)) if other != column and holds_years(table, other)]
    hint = f"Add the year of the first row, as in `starting {(time.since or '2017')[:4]}`."
    if others and table.names[others[0]]:
        hint = f"Write `by {written(table, others[0])}, {written(table, column)} as {time.period}`."
    text = as_text(table.columns[column][position])
    return TableError("bad-period", f"{table.place(position)}: `{shortened(text)}` has no year", hint)


def _no_such_period(
    table: Table, positions: np.ndarray, years: np.ndarray, numbers: np.ndarray, period: Period
) -> TableError:
    hint = f"The {unit_of(period)} of a year count from 1. Correct the row, or leave it out with `where`."
    others: tuple[Period, ...] = ("iso weeks", "epi weeks")
    for other in others:
        if other != period and not np.isnat(period_numbered(years, numbers, other)).any():
            hint = f"It has one among the {other}: write `as {other}`."
            break
    name = period[:-1].replace("iso", "ISO")
    return TableError(
        "bad-period",
        f"{table.place(positions[0])}: {years[0]} has no {name} {numbers[0]}"
        + likewise(table.numbers(positions)),
        hint,
    )
