"""Spellings of numbers and dates, and values that a distribution cannot give."""

from datetime import date, timedelta

import numpy as np
import pytest

NORMAL = "cases ~ Normal(0, 1)"


def column(cells, separator=","):
    rows = [f'{day}{separator}"{cell}"\n' for day, cell in enumerate(cells, 1)]
    return f"day{separator}cases\n" + "".join(rows)


def dated(cells):
    return "date,cases\n" + "".join(f'"{cell}",1\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        (["NA", "NaN", "#N/A", ".", "", "n/a", "1"], ",", [np.nan] * 6 + [1]),
        (["1,234.5", "2,000"], ",", [1234.5, 2000]),
        (["1.234,5", "2.000"], ";", [1234.5, 2000]),
        (["1.234.567", "2.000"], ";", [1234567, 2000]),
        (["0,125", "1,234"], "\t", [0.125, 1.234]),
        (["1 234", "1\u202f234,5", "1'234"], ";", [1234, 1234.5, 1234]),
        (["1,23,456"], ",", [123456]),
        (["−2", "+3", "1E3", ".5", "TRUE"], ",", [-2, 3, 1000, 0.5, 1]),
        (["1,5E+03"], ";", [1500]),
        (["1.234"], ",", [1.234]),
    ],
)
def test_numbers(load, cells, separator, values):
    np.testing.assert_array_equal(load(column(cells, separator), rest=NORMAL).observations["cases"], values)


@pytest.mark.parametrize(
    ("cell", "separator", "point", "comma"),
    [("1.234", ";", 1.234, 1234), ("1,234", ";", 1234, 1.234), ("1,234", ",", 1234, 1.234)],
)
def test_an_ambiguous_number_is_asked_about(load, refusal, cell, separator, point, comma):
    table = column(["987", cell], separator)
    message = refusal(table, rest=NORMAL)
    assert (
        f"row 3: `{cell}` in `cases` could be {point} or {comma}" in message and "`decimal comma`" in message
    )
    assert load(table, "by day decimal point", NORMAL).observations["cases"][1] == point
    assert load(table, "by day decimal comma", NORMAL).observations["cases"][1] == comma


def test_counts_and_other_columns_settle_a_number(load):
    assert load(column(["987", "1,234"])).observations["cases"].tolist() == [987, 1234]
    assert load("day;cases\n0,5;1.234\n").observations["cases"].tolist() == [1234]


@pytest.mark.parametrize(
    "cell", ["<5", "12%", "-", "1_000", "5²", "1,23,4", "#DIV/0!", "inf", "1e999", "2,5"]
)
def test_a_bad_cell_is_an_error_that_names_its_row(refusal, cell):
    message = refusal(column(["1.5", cell]), rest=NORMAL)
    assert message.startswith(f"not-a-number: d.csv, row 3: `cases` is `{cell}`")


@pytest.mark.parametrize(
    ("distribution", "cell", "cause"),
    [
        ("Poisson(1)", "2.244", "If 2.244 means 2244"),
        ("Poisson(1)", "−3", "code for missing"),
        ("Bernoulli(0.5)", "2", "0 or 1"),
        ("LogNormal(0, 1)", "0", "allows 0"),
        ("Beta(1, 1)", "45", "percentage"),
    ],
)
def test_values_outside_the_support(refusal, distribution, cell, cause):
    message = refusal(column(["1", cell]), rest=f"cases ~ {distribution}")
    assert message.startswith(f"impossible-value: d.csv, row 3: `cases` is {cell}") and cause in message


SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y.%m.%d", "%Y年%m月%d日", "%G-W%V-%u"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%m/%d/%y"),
    *("%d-%b-%y", "%d %B %Y", "%B %d, %Y", "%a, %d %b %Y", "%d%b%Y", "%Y-%b-%d"),
    *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00 UTC", "%m/%d/%Y 12:00:00 AM", "%d.%m.%Y 0:00"),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_the_usual_spellings(load, spelling):
    random = np.random.default_rng(SPELLINGS.index(spelling))
    first = date(1950, 1, 1) + timedelta(int(random.integers(25_000)))
    days = np.cumsum(random.integers(1, 40, size=30)).tolist()
    table = dated((first + timedelta(day)).strftime(spelling) for day in reversed(days))
    assert load(table, f'by date in days since "{first}"').times.tolist() == days
    dataset = load(table, "by date in weeks")
    assert dataset.origin == str(first + timedelta(days[0]))
    np.testing.assert_allclose(dataset.times, (np.array(days) - days[0]) / 7)


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (["2024-01", "2024-03"], 60),
        (["Jan 2024", "March 2024"], 60),
        (["09.2024", "10.2024"], 30),
        (["2024Q1", "2024Q2"], 91),
        (["2020-W53", "2021-W01"], 7),
        (["1st March 2024", "March 3rd, 2024"], 2),
        (["31/12/99", "01/01/00"], 1),
        (["2024-01-01 06:00", "2024-01-01 18:00"], 0.5),
        (["2024-01-01T00:00+00:00", "2024-01-01T09:00+03:00"], 0.25),
    ],
)
def test_periods_and_times_of_day(load, cells, days):
    assert load(dated(cells), "by date in days").times.tolist() == [0, days]


def test_a_year_is_365_and_a_quarter_days(load):
    assert load(dated(["1952-01-01"]), 'by date in years since "1948-01-01"').times.tolist() == [4]


def test_day_and_month_are_asked_about(load, refusal):
    table = dated(["01/02/2024", "01/03/2024"])
    assert "`day first` or `month first`" in refusal(table, "by date in days")
    assert load(table, "by date in days day first").times.tolist() == [0, 29]
    assert load(table, "by date in days month first").times.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("cells", "clauses", "words"),
    [
        (["13/01/2024", "01/14/2024"], "in days", "has the month first"),
        (["24/01/05", "24/01/06"], "in days", "could have the year first"),
        (["13/01/2024"], "in days month first", "not a date with the month first"),
        (["2024-01-31", "2024-02-30"], "in days", "not-a-date: d.csv, row 3"),
        (["Jan-20", "Feb-20"], "in days", "not-a-date: d.csv, row 2"),
        (["2000-01", "2001-02"], "in years", "a season"),
        (["01.2024", "02.2024"], "", "dates-need-unit"),
        (["45292"], "in days", "format the column as dates"),
        (["2024-01-31"], "", 'data "d.csv" by date in days'),
    ],
)
def test_dates_that_cannot_be_read(refusal, cells, clauses, words):
    assert words in refusal(dated(cells), f"by date {clauses}")
