"""Missing values, limits, months and time zones, as publishers spell them."""

from datetime import datetime
from math import inf, nan

import numpy as np
import pytest

from pompdsl.data.calendars.dates import holds_dates, period_named, read_dates
from pompdsl.data.files.numerals import read_bounds, read_numbers
from pompdsl.data.files.table import Request, Table
from pompdsl.data.problems import TableError


def column(*cells, **request):
    return Table("t", ["x"], [cells], range(2, len(cells) + 2), Request(**request)), 0, range(len(cells))


def test_stated_spellings_of_missing():
    cells = column("X", "x", "-", "-99", "-99.0", -99.0, "7", missing=("X", "-", "-99"))
    np.testing.assert_array_equal(read_numbers(*cells), [nan] * 6 + [7])
    assert read_numbers(*column("98", "99", missing=("99",)), is_time=True).tolist() == [98, 99]
    assert read_dates(*column("2020-01-02", "unknown", missing=("Unknown",)), None)[1] is None


@pytest.mark.parametrize(
    ("cells", "clause"), [(["1", "X", "*", "X"], '`missing "-", "X", "*"`'), (["<5", "9"], "`censored`")]
)
def test_the_hint_gives_the_clause(cells, clause):
    with pytest.raises(TableError) as caught:
        read_numbers(*column(*cells, missing=("-",)))
    assert clause in caught.value.hint


LIMITS = {
    **dict.fromkeys(["<5", "< 5", "<=4", "≤4", "≤ 4", "＜5", "less than 5", "<4.5", "'<5"], (0, 4)),
    **dict.fromkeys(["1-4", "1 – 4", "1 to 4", "[1-4]"], (1, 4)),
    **dict.fromkeys([">999", "≥1,000", "1000+"], (1000, inf)),
    "7": (7, 7),
    "X": (nan, nan),
}


def test_censored_counts():
    low, high = read_bounds(*column(*LIMITS, missing=("X", "5")))
    np.testing.assert_array_equal(np.column_stack([low, high]), list(LIMITS.values()))


@pytest.mark.parametrize("cell", ["<0", "4-1", "<five", "2020-01"])
def test_what_is_no_limit_is_refused(cell):
    with pytest.raises(TableError, match="row 3"):
        read_bounds(*column("1", cell))


@pytest.mark.parametrize(
    "text",
    [
        *(
            "1. März 2022",
            "01-Mrz-22",
            "1 MARZ 2022",
            "Dienstag, 1. März 2022",
            "mar. 1 mars 2022",
            "1er mars 2022",
        ),
        *(
            "1 de marzo de 2022",
            "terça-feira, 1 de março de 2022",
            "1 maart 2022",
            "1 mrt. 2022",
            "1 marca 2022",
        ),
        *(
            "1. března 2022",
            "1 марта 2022 г.",
            "2022. március 1.",
            "1 Μαρτίου 2022",
            "20220301",
            "20220301.0",
        ),
        20220301.0,
    ],
)
def test_the_first_of_march(text):
    assert read_dates(*column(text), None) == [datetime(2022, 3, 1)]


def test_months_alone_name_periods_and_labels_are_not_months():
    months = column("janv. 2020", "février 2020", "août 2020", "Dez 2020")
    assert [moment.month for moment in read_dates(*months, None)] == [1, 2, 8, 12]
    assert period_named(*months[:2]) == "months"
    assert not holds_dates(*column("Set 10", "Gen 11", "Lot 2020")[:2])


@pytest.mark.parametrize(
    ("first", "second", "hours"),
    [
        ("GMT+1", "GMT+2", 3),
        ("UTC+01:00", "UTC+02:00", 3),
        ("utc +1", "utc +2", 3),
        ("GMT+0100 (CET)", "GMT+0200 (CEST)", 3),
        ("GMT", "GMT+1", 3),
        ("UTC−5", "UTC−4", 3),
        ("+01:00", "GMT+5:30", -0.5),
    ],
)
def test_an_offset_is_ahead_of_greenwich(first, second, hours):
    before, after = read_dates(*column(f"2024-03-31 00:00 {first}", f"2024-03-31 04:00 {second}"), None)
    assert (after - before).total_seconds() == hours * 3600
