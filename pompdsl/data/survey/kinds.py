"""What a column holds, judged by its cells and its name."""

from __future__ import annotations

import re

from pompdsl.data.calendars.guessing import period_in_name
from pompdsl.data.calendars.labels import holds_years
from pompdsl.data.files.cells import Cell, as_text, folded, looks_like_date, looks_like_number
from pompdsl.data.files.numerals import is_censored
from pompdsl.data.files.table import Table
from pompdsl.data.survey.plan import can_be_quoted


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({pattern})(?![a-z])")


CASES = re.compile(r"cas(e|o|i|$|_)|confirm|positi|report|inciden|infect|f(ä|ae?)lle|notif|(^|_)ili")
COUNTS = re.compile(r"count(?![ry])|death|dead|admi|hosp|visit|total|number|anzahl|aantal|value|^(n|y|new)$")
TRIALS = re.compile(r"test|specimen|sample|examined|trials|denominator")
RATES = re.compile(r"%|percent|pct|(?<![a-z])(rate|per|avg|average|mean|smoothed)(?![a-z])")
AGES = re.compile(r"(?<![a-z])(age|alter|edad|et[aà]|âge|leeftijd)")
TIMES = _words("t|time|date|datum|data|fecha|days?|tag|jour|d[ií]a|hours?|step|generation|onset")
IDENTIFIERS = _words("id|uid|no|nr|code|fips|zip|index|patient|record")
PROPERTIES = _words("lat|latitude|lon|long|longitude|pop|population|sex|sexe|sexo|geschlecht|gender|weekday")
# Rows that differ in these are not parts of one whole.
UNLIKE = re.compile(
    r"countr[yi]|location|entity|variable|indicator|metric|measure|disease|pathogen|statistic|type$"
)
_BROKEN_NUMBER = re.compile(r"^=|^#[A-Z]|\d")
_MOST_MARKS = 4


def is_named(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.search(folded(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", table.names[column]))))


def usable(table: Table) -> list[int]:
    """The columns that a model can name."""
    return [
        column
        for column, name in enumerate(table.names)
        if name and can_be_quoted(name) and table.names.count(name) == 1
    ]


def is_numeral(cell: Cell) -> bool:
    return looks_like_number(cell) or is_censored(cell)


def marks_in(table: Table, column: int) -> list[str]:
    """The cells that may be the publisher's way to say unknown."""
    cells = table.columns[column].distinct
    texts = (as_text(cell) for cell in cells if not (table.is_missing(cell) or is_numeral(cell)))
    return [text for text in texts if not _BROKEN_NUMBER.search(text)]


def holds_numbers(table: Table, column: int) -> bool:
    """A few marks such as `X` may stand among them, while `0-4` and `65+` alone are labels."""
    cells = [cell for cell in table.columns[column].distinct[:500] if not table.is_missing(cell)]
    numbers, marks = sum(map(looks_like_number, cells)), [cell for cell in cells if not is_numeral(cell)]
    plain = all(can_be_quoted(as_text(mark)) for mark in marks)
    return numbers > 0 and 2 * numbers >= len(cells) - 1 and len(marks) <= min(_MOST_MARKS, numbers) and plain


def measurements(table: Table, columns: list[int]) -> list[int]:
    """Those of the columns that could be observed, the likeliest first."""

    def is_measured(column: int) -> bool:
        if table.names[column] in ("t", "dt") or not (
            holds_numbers(table, column) or _is_spoilt(table, column)
        ):
            return False
        if is_named(table, column, IDENTIFIERS) and not is_named(table, column, _words("no_of|cases")):
            return False
        describes = any(is_named(table, column, each) for each in (AGES, TIMES, PROPERTIES))
        return is_counted(table, column) or not (
            describes or (period_in_name(table.names[column]) and holds_years(table, column))
        )

    def rank(column: int) -> tuple[bool, ...]:
        return (
            len(table.columns[column].distinct) == 1,
            is_named(table, column, RATES),
            not is_named(table, column, CASES),
            is_named(table, column, TRIALS),
            is_named(table, column, _words("total|cum[a-z]*")),
            not is_named(table, column, COUNTS),
        )

    found = sorted(filter(is_measured, columns), key=rank)
    # A name such as "Current week" is more often a time's than a count's.
    return [
        each for each in found if is_counted(table, each) or not period_in_name(table.names[each])
    ] or found


def _is_spoilt(table: Table, column: int) -> bool:
    """True for counts that cannot be read, which must be an error and not make the table a line list."""
    cells = table.columns[column].distinct[:50]
    numeric = [cell for cell in cells if re.match(r"[=\d]", as_text(cell)) and not looks_like_date(cell)]
    return is_counted(table, column) and 2 * len(numeric) > len(cells)


def is_counted(table: Table, column: int) -> bool:
    return is_named(table, column, CASES) or is_named(table, column, COUNTS)
