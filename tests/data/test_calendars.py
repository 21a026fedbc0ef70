"""Weeks, months, quarters and years in the spellings that publishers use, and the times that they give."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from data_support import BY_AGE, COUNTED, FLOW, days, labelled, same, table

from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.calendars.periods import period_numbered

WEEKS = [day.isocalendar()[:2] for day in days(20, date(2020, 11, 2), 7)]  # 2020 has 53
MONTHS = [date(1999 + (9 + k) // 12, (9 + k) % 12 + 1, 1) for k in range(7)]
MONTH_ENDS = [(day - MONTHS[0]).days for day in MONTHS[1:]]
SEASON = [*range(40, 53), *range(1, 21)]


def test_weeks_agree_with_the_standard_library_and_with_the_mmwr_calendar():
    mondays = days(3000, date(1969, 1, 6), 7)
    years, weeks = np.array([day.isocalendar()[:2] for day in mondays]).T
    assert period_numbered(years, weeks, "iso weeks").astype("datetime64[D]").tolist() == mondays
    years = np.arange(2003, 2026)
    long = years[~np.isnat(period_numbered(years, np.full(len(years), 53), "epi weeks"))]
    assert long.tolist() == [2003, 2008, 2014, 2020, 2025]
    assert period_numbered(np.array([2015]), np.array([1]), "epi weeks")[0] == np.datetime64("2015-01-04")


@pytest.mark.parametrize("unit", ["days", "weeks", "months", "quarters", "years"])
def test_times_and_dates_go_there_and_back(unit):
    seconds = np.random.default_rng(1).integers(-(10**9), 10**9, 500)
    moments = np.datetime64("1990-01-01", "s") + np.append(seconds, seconds // 86400 * 86400)
    calendar = Calendar(datetime(1991, 1, 31), unit, by_months=unit not in ("days", "weeks"))
    assert (calendar.dates_at(calendar.times_of(moments)) == moments).all()


@pytest.mark.parametrize(
    "spelling",
    [
        *("{y}{w:02}", "{y}-{w:02}", "{y}W{w:02}", "{y}-W{w}", "{y}_{w}", "{y}/{w:02}", "{y}.{w:02}"),
        *(
            "KW {w}/{y}",
            "Week {w}, {y}",
            "{y}-S{w:02}",
            "{w:02}-{y}",
            "{s}W{w:02}",
            "{y}{w:02}.0",
            "{s}{w:02}",
        ),
    ],
)
def test_weeks_in_one_column(spelling, clean, checked):
    data = labelled("week", [spelling.format(y=y, w=w, s=y % 100) for y, w in reversed(WEEKS)])
    same(clean(data, 'by week as iso weeks since "2020-11-02"').times, range(1, 21))
    for clauses in ("by week", "by week in weeks"):
        dataset, found = checked(data, clauses)
        if found:
            assert "`by week as iso weeks`" in found[0].hint or "in days" in found[0].hint
        else:
            same(dataset.times, range(20))


@pytest.mark.parametrize("by", ["year, week", "week, year"])
def test_weeks_in_two_columns(by, clean, doubted):
    data = labelled("year,week", *zip(*WEEKS, strict=True))
    dataset = clean(data, f"by {by} as iso weeks in days")
    assert (dataset.origin, dataset.opening) == ("2020-11-09", -7)
    same(dataset.times, range(0, 140, 7))
    assert doubted("coded-times", data, "by week")[0] == "by year, week as epi weeks"
    assert doubted("repeated-time", data, "by year")[0] == "by year, week as epi weeks"


@pytest.mark.parametrize(
    "spelling", ["%Y-%m", "%Y%m", "%b-%y", "%B %Y", "%m/%Y", "%YM%m", "%Y-%m-15", "%y-%b", "%Y.%m", "%m%Y"]
)
def test_months(spelling, clean, checked):
    data = labelled("month", [day.strftime(spelling) for day in MONTHS[:-1]])
    same(clean(data, 'by month as months since "1999-10-01"').times, range(1, 7))
    same(clean(data, 'by month as months in days since "1999-10-01"').times, MONTH_ENDS)
    same(clean(data, "by month as months in years").times, np.arange(6) / 12)
    assert checked(data, "by month")[1]


@pytest.mark.parametrize("spelling", ["{y}Q{q}", "Q{q} {y}", "{y}-T{q}", "{q}Q{s}", "{y}{q}", "{y}.{q}"])
def test_quarters(spelling, clean, checked):
    quarters = [(2019, 3), (2019, 4), (2020, 1), (2020, 2)]
    data = labelled("quarter", [spelling.format(y=y, q=q, s=y % 100) for y, q in quarters])
    same(clean(data, 'by quarter as quarters since "2019-01-01"').times, [3, 4, 5, 6])
    assert "as quarters" in checked(data, "by quarter")[1][0].hint


def test_years_and_month_names(clean):
    same(clean(labelled("year", [1999, 2000, 2001]), "by year as years").times, [0, 1, 2])
    data = labelled("Jahr,Monat", [2019, 2020, 2020], ["Dezember", "Januar", "Februar"])
    same(clean(data, 'by Jahr, Monat as months since "2020-01-01"').times, [0, 1, 2])


def test_a_date_in_parts(clean, doubted):
    data = labelled("y,m,d", [2020] * 3, [2, 2, 3], [28, 29, 1])
    same(clean(data, 'by y, m, d in days since "2020-02-27"').times, [1, 2, 3])
    same(clean(labelled("y,d", [2020, 2020, 2021], [365, 366, 1]), "by y, d in days").times, [0, 1, 2])
    doubted("not-a-date", data.replace("2020", "2021"), "by y, m, d in days")


def test_a_label_is_observed_at_its_end_only_through_a_count(clean):
    data, clauses = labelled("month", ["2019-01", "2019-02"]), 'by month in days since "2019-01-01"'
    same(clean(data, clauses).times, [31, 59])
    same(clean(data, clauses + " observed at start").times, [0, 31])
    same(clean(data, clauses, "cases ~ Poisson(1)").times, [0, 31])
    same(clean(data, clauses + " observed at end", "cases ~ Poisson(1)").times, [31, 59])


def test_dates_that_open_their_periods(clean, doubted):
    data, clauses = labelled("date", MONTHS[:-1]), 'by date in days since "1999-10-01" '
    right, meant = doubted("period-dates", data, clauses)
    same(clean(data, clauses + right).times, MONTH_ENDS)
    same(clean(data, clauses + "observed at end").times, MONTH_ENDS)
    same(clean(data, clauses + meant).times, [0, *MONTH_ENDS[:-1]])
    data, clauses = (
        labelled("week_commencing", days(3, step=7)),
        'by week_commencing in days since "2020-03-02" ',
    )
    same(clean(data, clauses + doubted("period-dates", data, clauses)[0]).times, [7, 14, 21])
    clean(labelled("week_ending", days(3, step=7)), "by week_ending in days")


def test_a_season_with_no_year(clean, doubted):
    data = labelled("week", SEASON)
    clause = doubted("coded-times", data, "by week")[0]
    same(clean(data, clause).times, range(33))
    doubted("coded-times", labelled("week", SEASON[::-1]), "by week")
    doubted("coded-times", labelled("week", sorted(SEASON)), "by week gaps missing")
    doubted("rows-out-of-order", labelled("week", SEASON[::-1]), clause)
    assert "starting" in doubted("bad-period", data, "by week as epi weeks")[0]
    assert "starting" in doubted("repeated-time", labelled("week", [*range(1, 53)] * 2), "by week")[0]
    same(clean(labelled("month", ["Nov", "Dec", "Jan"]), "by month as months starting 2019").times, [0, 1, 2])


@pytest.mark.parametrize("interleaved", [False, True])
def test_each_stratum_has_its_own_new_year(interleaved, clean):
    rows = [(age, week) for age in ("child", "adult") for week in SEASON]
    rows.sort(key=lambda row: interleaved * SEASON.index(row[1]))
    same(
        clean(
            labelled("age,week", *zip(*rows, strict=True)), "by week as epi weeks starting 2017", BY_AGE
        ).times,
        range(33),
    )


@pytest.mark.parametrize("weeks", [SEASON, SEASON[::-1], sorted(SEASON)])
def test_seasons_that_span_two_years(weeks, clean):
    data = labelled("season,week", ["2017/18"] * 33, weeks)
    same(clean(data, 'by season, week as epi weeks since "2017-10-01"').times, range(1, 34))


def test_periods_that_do_not_exist(doubted):
    assert doubted("bad-period", labelled("w", [201452, 201453]), "by w as iso weeks") == ["as epi weeks"]
    doubted("bad-period", labelled("m", ["2014-12", "2014-13"]), "by m as months")
    doubted("bad-period", labelled("w", ["2014-W02", "9" * 30, "2014-W03"]), "by w as iso weeks")


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("week", range(1, 120)),
        ("week", [3, 1, 2]),
        ("year", range(1950, 2020)),
        ("time", np.round(1950 + np.arange(120) / 52, 2)),
        ("time", np.round(1950 + np.arange(120) / 100, 2)),
        ("month", np.round(1950 + np.arange(36) / 12, 2)),
        ("day", range(43890, 43990)),
        ("step", range(1000, 1300)),
    ],
)
def test_plain_times_draw_no_warning(name, times, clean):
    clean(labelled(name, list(times)), f"by {name}", "cases ~ Poisson(1)")


def test_numbers_can_be_meant(clean):
    same(
        clean(labelled("t0", [201952, 202001]), "by t0 as numbers", "cases ~ Poisson(1)").times,
        [201952, 202001],
    )
    clean(labelled("year_week", ["2020-01", "2020-02"]), "by year_week as months in weeks")


def test_clock_times(clean, doubted):
    stamps = [datetime(2020, 3, 2, 18 - day // 3) + timedelta(day) for day in range(6)]
    data = labelled("date", stamps)
    right, meant = doubted("clock-times", data, "by date in days")
    same(clean(data, f"by date in days {right}").times, range(6))
    clean(data, f"by date in days {meant}")


def test_covariates_stay_at_the_start_of_their_periods(clean, doubted):
    data = table("month,cases,rain", ["2019-01", "2019-02"], [5, 4], [1, 2])
    rest = "covariate rain stepwise\n" + COUNTED.replace("at 5", "at rain") + "\nstart 0"
    rain = clean(data, 'by month in days since "2019-01-01"', rest).covariates["rain"]
    same(rain.at(np.array([0, 30, 31, 58]), stepwise=True), [1, 1, 2, 2])
    rest = FLOW + '\ncases ~ Poisson(C*rain)\ncovariate rain from "d.csv" by month '
    right, _ = doubted("shifted-covariate", data, "by month in days", rest)
    same(clean(data, "by month in days", rest + right).covariates["rain"].times, [0, 28])


def test_a_covariates_years_go_on_the_datas_axis(clean, doubted):
    data, files = labelled("date", days(3)), {"p.csv": "year,pop\n2019,5\n2020,6\n"}
    rest = 'cases ~ Poisson(pop)\ncovariate pop from "p.csv" '
    clause = doubted(
        "coded-times", data, "by date in days", rest + "by year extend # ignore: covariate-elsewhere", files
    )[0]
    same(clean(data, "by date in days", rest + clause, files).covariates["pop"].times[:2], [-426, -61])


def test_frames_take_every_clause(clean):
    frame = pd.DataFrame({"y": [2020.0, 2021.0], "w": [53, 2], "cases": ["X", 4]})
    dataset = clean("", 'by y, w as iso weeks missing "X" gaps zero', data=frame)
    same(dataset.observations["cases"], [np.nan, 0, 4])
    frame = pd.DataFrame({"cases": [3, 1]}, index=pd.period_range("2019-01", periods=2, freq="M"))
    same(clean("", 'by month in days since "2019-01-01"', data=frame).times, [31, 59])


@pytest.mark.parametrize("spelling", ["%y%m%d", "%d%m%Y", "%m%d%Y", "%Y%j", "%Y%m%d"])
def test_dates_as_one_number(spelling, clean, doubted):
    data = labelled("date", [int(day.strftime(spelling)) for day in days(40, date(2019, 12, 10))])
    dataset = clean(data, doubted("coded-times", data, "by date")[0])
    assert (dataset.origin, dataset.times.tolist()) == ("2019-12-10", list(range(40)))
