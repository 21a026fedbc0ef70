"""What a time column looks like, when the statement reads it as something else."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import PureWindowsPath

import numpy as np

from pompdsl.data.calendars.compact import has_yearless_dates, read_compact_dates
from pompdsl.data.calendars.dates import holds_date_numbers, period_named
from pompdsl.data.calendars.labels import Label, holds_full_dates, holds_years, read_label, read_year, written
from pompdsl.data.calendars.periods import most_in_a_year, period_numbered, unit_of
from pompdsl.data.files.cells import as_text, folded, looks_like_number
from pompdsl.data.files.columns import Positions, as_indices
from pompdsl.data.files.months import month_number
from pompdsl.data.files.numerals import parse_number
from pompdsl.data.files.table import Table
from pompdsl.language.sources import Period

_NAMES: dict[Period, re.Pattern[str]] = {
    "iso weeks": re.compile(
        r"week|woche|semaine|semana|settimana|vecka|viikko|tydzie|(^|_)(y?wk?|yw|ww|kw|se|ew|sem|uge|uke)(_|$)"
    ),
    "months": re.compile(r"month|monat|maand|(^|_)(mois|m[eê]s|mese|mon?|ym|yyyymm|mm)(_|$)"),
    "quarters": re.compile(r"quart|kwartaal|trimest|(^|_)(q|qtr|yq)(_|$)"),
    "years": re.compile(r"year|jahr|jaar|(^|_)(yr|ann?[eé]e|a[nñ]n?o|season)(_|$)"),
}
_MARKS: dict[Period, re.Pattern[str]] = {
    "iso weeks": re.compile(r"(?<![a-z])(w|wk|week|kw|s|se|sem\w*|ew|v)(?![a-z])", re.IGNORECASE),
    "months": re.compile(r"(?<![a-z])m(?![a-z])", re.IGNORECASE),
    "quarters": re.compile(r"(?<![a-z])(q|t|qtr|quart\w+)(?![a-z])", re.IGNORECASE),
}
_EPI = re.compile(r"epi|mmwr|cdc|(^|_)(se|ew)(_|$)")
_MOST_LABELS = 20_000
_RECENT_YEARS = np.arange(2019, 2010, -1)


@dataclass(frozen=True)
class Guess:
    """`certain` says that reading the cells as plain numbers would put rows at the wrong distances."""

    what: str
    clause: str
    period: Period | None = None
    certain: bool = False
    yearless: bool = False
    or_weeks: bool = False

    @property
    def advice(self) -> str:
        advice = f"Write `{self.clause}`" + (", with the year of the first row" if self.yearless else "")
        if self.period == "iso weeks":
            return f"{advice}. For weeks from Sunday to Saturday (MMWR), write `as epi weeks`."
        if self.period == "epi weeks":
            return f"{advice}. For weeks from Monday to Sunday, write `as iso weeks`."
        return f"{advice}." + " If they are weeks, write `as iso weeks` or `as epi weeks`." * self.or_weeks


def period_in_name(name: str) -> Period | None:
    return next((period for period, pattern in _NAMES.items() if pattern.search(folded(name))), None)


def guess_time(table: Table, column: int, positions: Positions, unit: str | None = None) -> Guess | None:
    """None for plain times, and for dates that need no more than a unit."""
    distinct = table.cells(column, positions).distinct
    cells = [cell for cell in distinct[:_MOST_LABELS] if not table.is_missing(cell)]
    if not cells:
        return None
    texts = [re.sub(r"\.0$", "", as_text(cell)) for cell in cells]
    if holds_date_numbers(table, column):
        months = {text[:6] for text in texts}
        return Guess("dates", f"by {written(table, column)} in days", certain=len(months) > 1)
    if read_compact_dates(table, column, as_indices(positions), None) is not None:
        return Guess("dates", f"by {written(table, column)} in days", certain=len(texts[0]) <= 8)
    if any(has_yearless_dates(table, column, as_indices(positions), worded=each) for each in (True, False)):
        clause = f"by {written(table, column)} in days starting {_year_in_label(table) or 2020}"
        return Guess("dates with no year", clause, yearless=True)
    if len(distinct) > _MOST_LABELS or holds_full_dates(table, column):
        return None
    if all(text.isdecimal() and len(text) <= 3 for text in texts):
        return _counting_within_a_year(table, column, positions, np.array([int(text) for text in texts]))
    if (
        holds_years(table, column)
        and all(len(text) == 4 for text in texts)
        and period_in_name(table.names[column]) in (None, "years")
    ):
        return None
    return _labels_with_years(table, column, positions, texts, unit)


def guess_from_repeats(table: Table, column: int, positions: Positions) -> Guess | None:
    """Why plain times recur: they are years with a finer column beside them, or they count within a year."""
    named, cells = period_in_name(table.names[column]), table.cells(column, positions)
    for other, name in enumerate(table.names if holds_years(table, column) else ()):
        period = period_in_name(name)
        if period and period != "years" and len(table.cells(other, positions).distinct) > 1:
            return _labelled(table, [column, other], period, certain=True)
    numbers = np.array([int(text) for text in map(as_text, cells.distinct) if text.isdecimal()][:100])
    if not named or not len(numbers) or not 0.9 <= numbers.max() / most_in_a_year(named) <= 1:
        return None
    unread = (other for other, name in enumerate(table.names) if name not in table.request.columns)
    others = (table.cells(other, positions).distinct for other in unread if other != column)
    if any(1 < len(other) <= len(cells) // len(cells.distinct) + 1 for other in others):
        return None  # a column of labels tells the rounds apart
    return _without_year(table, column, positions, named, numbers)


def _labelled(table: Table, columns: list[int], period: Period, *, certain: bool, year: int = 0) -> Guess:
    names = " ".join(folded(table.names[column]) for column in columns).replace(" ", "_")
    if period == "iso weeks" and "iso" not in names and (_EPI.search(names) or year or len(columns) > 1):
        period = "epi weeks"
    clause = f"by {', '.join(written(table, each) for each in columns)} as {period}" + (
        f" starting {year}" if year else ""
    )
    what = unit_of(period) + (" that begin again each year" if year or len(columns) > 1 else "")
    return Guess(what, clause, period, certain, bool(year))


def _labels_with_years(
    table: Table, column: int, positions: Positions, texts: list[str], unit: str | None
) -> Guess | None:
    numeric = all(map(looks_like_number, texts))
    hinted = period_in_name(table.names[column])
    hinted = None if hinted == "years" else hinted
    if not numeric:
        marked = next((period for period, mark in _MARKS.items() if mark.search(texts[0])), None)
        worded = any(map(month_number, re.findall(r"[^\W\d_]{3,}", texts[0])))
        hinted = marked or ("months" if worded else hinted)
    elif not all(re.fullmatch(r"\d{4,6}|\d{4}\.\d\d?|\d\d?\.(19|20)\d\d", text) for text in texts):
        return None
    hundredths = any(re.fullmatch(r"\d{4}\.0\d", text) for text in texts)
    candidates: list[Period] = [hinted] if hinted else ["quarters", "months", "iso weeks"]
    candidates.sort(key=lambda period: unit_of(period) != unit)
    for period in candidates:
        labels = [read_label(text, period, hundredths=hundredths) or Label(0, 0) for text in texts]
        years, numbers = np.array(labels)[:, :2].T
        if not ((numbers >= 1) & (numbers <= most_in_a_year(period))).all():
            continue
        if (years < 0).all():
            return _without_year(table, column, positions, period, numbers)
        order = np.lexsort((numbers, years))
        turns = np.flatnonzero(np.diff(years[order]))
        # Labels go from a year's last period to the next year's first, which no plain count does.
        wraps = (numbers[order][turns] >= most_in_a_year(period) * 0.9) & (numbers[order][turns + 1] <= 2)
        six_digits = all(len(text) == 6 and text.isdecimal() for text in texts)
        recent = ((years >= 1800) & (years <= 2100)).all()
        if period == "quarters" and not hinted and not wraps.any():
            continue
        if not numeric or (six_digits and recent) or (wraps.any() and (hinted or (wraps.all() and recent))):
            guess = _labelled(table, [column], period, certain=bool(wraps.any() or (hinted and len(turns))))
            return replace(guess, or_weeks=period == "months" and not hinted and not wraps.any())
        if hinted and recent and hundredths and np.median(np.diff(np.sort(numbers))) == 1:
            return _labelled(table, [column], period, certain=False)
    return None


def _counting_within_a_year(
    table: Table, column: int, positions: Positions, numbers: np.ndarray
) -> Guess | None:
    """`numbers` are the distinct ones, in the order of the file."""
    named = period_in_name(table.names[column])
    named = None if named == "years" else named
    top = int(numbers.max())
    by_top: dict[int, Period] = {12: "months", 52: "iso weeks", 53: "iso weeks"}
    period = named or by_top.get(top)
    if numbers.min() < 1 or len(numbers) < 2:
        return None
    falls = np.diff(numbers) < 0
    forwards = numbers if 2 * falls.sum() <= max(len(falls), 2) else numbers[::-1]
    turns = np.flatnonzero(np.diff(forwards) < 0)
    wraps = len(turns) == 1 and forwards[-1] < forwards[0]
    if period is None or top > most_in_a_year(period):
        if wraps and top in (28, 29, 30, 31, 365, 366) and forwards[turns[0] + 1] == 1:
            return _days_that_wrap(table, column, top)
        return None
    at_year_end = top >= 0.9 * most_in_a_year(period) and numbers.min() <= 0.1 * most_in_a_year(period) + 1
    if named and _falls_with_the_years(table, column, positions):
        return _without_year(table, column, positions, period, numbers)
    if wraps and at_year_end and (named or len(numbers) >= 6):
        return _without_year(table, column, positions, period, forwards, certain=bool(named))
    if wraps and named and len(numbers) > 3 and 2 * (top - numbers.min()) > most_in_a_year(period):
        return _without_year(table, column, positions, period, forwards, certain=False)
    holes = np.diff(np.sort(numbers))
    if named and at_year_end and top > 50 and holes.max() >= 10 and np.median(holes) == 1:
        return Guess(
            "a season's weeks, sorted so that the new year comes before the autumn",
            f"by {written(table, column)} as epi weeks starting 2017",
            "epi weeks",
            yearless=True,
        )
    return None


def _falls_with_the_years(table: Table, column: int, positions: Positions) -> bool:
    """False for a count of weeks that runs on through the new year."""
    if (years := _year_column(table, column)) is None:
        return False
    year = table.cells(years, positions).map(lambda cell: (read_year(cell) or Label()).year, float)
    number = table.cells(column, positions).map(lambda cell: parse_number(cell, "point"), float)
    known = (year > 0) & ~np.isnan(number)
    return bool((np.diff(number[known][np.lexsort((number[known], year[known]))]) < 0).any())


def _days_that_wrap(table: Table, column: int, top: int) -> Guess:
    named = {period_in_name(name): other for other, name in enumerate(table.names) if other != column}
    larger = [written(table, named[period]) for period in ("years", "months") if period in named]  # type: ignore[index]
    parts = larger if len(larger) == (1 if top > 31 else 2) else ["year"] + ["month"] * (top <= 31)
    clause = f"by {', '.join([*parts, written(table, column)])} in days"
    return Guess(f"days that begin again each {'year' if top > 31 else 'month'}", clause)


def _without_year(
    table: Table,
    column: int,
    positions: Positions,
    period: Period,
    numbers: np.ndarray,
    *,
    certain: bool = True,
) -> Guess:
    year_column = _year_column(table, column)
    if year_column is not None:
        return _labelled(table, [year_column, column], period, certain=certain)
    # Until the modeller gives the year, any with the same number of weeks keeps the rows evenly apart.
    long = ~np.isnat(period_numbered(_RECENT_YEARS, np.full(len(_RECENT_YEARS), 53), "epi weeks"))
    year = _year_in_label(table) or (2017 if 53 not in numbers else int(_RECENT_YEARS[long][0]))
    return _labelled(table, [column], period, certain=certain, year=year)


def _year_in_label(table: Table) -> int | None:
    found = re.search(r"(?<!\d)(19|20)\d\d(?!\d)", PureWindowsPath(table.label).name)
    return int(found[0]) if found else None


def _year_column(table: Table, column: int) -> int | None:
    named = (other for other, name in enumerate(table.names) if period_in_name(name) == "years")
    return next((other for other in named if other != column and holds_years(table, other)), None)


def weeks_or_months(table: Table, column: int, positions: Positions, unit: str | None) -> Guess | None:
    """For labels such as 2020-01 to 2020-11, which were read as months."""
    if period_named(table, column) != "months":
        return None
    texts = [as_text(cell) for cell in table.cells(column, positions).distinct if not table.is_missing(cell)]
    if any(re.search(r"[^\W\d]", text) for text in texts):
        return None
    named = period_in_name(table.names[column])
    years = {match[0] for text in texts if (match := re.search(r"\d{4}", text))}
    dated = re.search("dat|day|time|fecha", folded(table.names[column])) or not table.names[column]
    if named == "iso weeks" or (named != "months" and len(years) == 1 and (unit == "weeks" or not dated)):
        return _labelled(table, [column], "iso weeks", certain=False)
    return None
