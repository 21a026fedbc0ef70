"""Counts that must start again, seasons named by one year, and dates that only their series shows."""

from datetime import date, datetime

import numpy as np
import pytest
from data_support import COUNTED, FLOW, daily, days, epidemic, labelled, same, table
from scipy import stats

import pompdsl
from pompdsl.data.survey.looking import survey

DAYS = "by date in days "
SEASON = [*range(40, 53), *range(1, 21)]
BOTH = f"""data "daily.csv" by date in days
{COUNTED}
count D = none -> X since last deaths
deaths ~ Poisson(D/5)"""


def weekly_deaths(weeks):
    return table("week,deaths", [f"2020-W{week}" for week in weeks], [6 + week % 3 for week in weeks])


@pytest.mark.parametrize(
    ("weeks", "clause"),
    [([13, 14, 15], ""), ([10, 11, 14, 15], "gaps missing"), ([9, 10, 11], "gaps missing")],
)
def test_each_weekly_row_beside_daily_ones_covers_its_own_week(tmp_path, weeks, clause):
    cases = 3 + np.arange(44) % 4
    (tmp_path / "daily.csv").write_text(daily(cases))
    (tmp_path / "d.csv").write_text(weekly_deaths(weeks))
    text = f'data "d.csv" by week in days as iso weeks {clause}\n{BOTH}'
    (tmp_path / "m.pomp").write_text(text.replace("cases ~ Poisson(C)", "cases ~ Poisson(5)"))
    model = pompdsl.load(tmp_path / "m.pomp")
    truth = stats.poisson.logpmf(cases, 5).sum() + stats.poisson.logpmf(6 + np.array(weeks) % 3, 7).sum()
    assert pompdsl.pfilter(model).loglik == pytest.approx(truth)
    script = {"__name__": "script"}
    exec(model.to_numpy_script(), script)
    assert script["pfilter"](1) == pytest.approx(truth)
    assert pompdsl.verify(model, seed=1).passed


def test_a_dated_table_that_begins_late(clean, doubted):
    deaths, files = (
        table("date,deaths", days(4, date(2020, 4, 5), 7), [6, 8, 5, 7]),
        {"daily.csv": daily(epidemic())},
    )
    clause, _ = doubted("uneven-counts", deaths, DAYS, BOTH, files)
    assert clean(deaths, DAYS + clause, BOTH, files).restart_times("deaths").tolist() == [27, 34, 41, 48, 55]


def test_a_correction_ends_a_batch_but_a_weekend_does_not(load):
    totals = [10, 14, 13, 20, 25, 25, 25, 40]
    rest = f"""{FLOW} since last cases
column rise = change(total)
column cases = missing if rise < 0 or t == 5 or t == 6 else rise
cases ~ Poisson(C)"""
    assert load(daily(totals, "date,total"), DAYS, rest).restart_times("cases").tolist() == [0, 1, 2, 3, 4, 7]


def test_daily_totals_by_the_week(clean):
    cases = epidemic()
    rest = f"{COUNTED}\ncolumn cases = change(total, 0)"
    read = clean(daily(np.cumsum(cases), "date,total"), "by date as iso weeks summed", rest)
    same(read.observations["cases"], cases.reshape(-1, 7).sum(axis=1))


def test_totals_for_the_year_to_date_by_quarter(clean, doubted):
    cases = np.random.default_rng(1).poisson([40, 90, 120, 30], (5, 4))
    quarters = [f"{year}Q{quarter}" for year in range(2012, 2017) for quarter in range(1, 5)]
    data = table("quarter,cases", quarters, cases.cumsum(axis=1).ravel())
    statement, _ = doubted("running-total", data, "by quarter as quarters")
    same(
        clean(data, "by quarter as quarters", f"{COUNTED}\n{statement}").observations["cases"], cases.ravel()
    )


def test_a_total_with_a_past_or_a_newcomer(clean, doubted):
    totals, rest = np.cumsum(epidemic()), f"{COUNTED}\ncolumn cases = change(total, 0)"
    doubted("running-total", daily(5000 + totals, "date,total"), DAYS, rest)
    clean(daily(5000 + totals, "date,total"), DAYS, rest.replace(", 0)", ")"))
    joined = table(
        "date,place,total", days(70) + days(70)[40:], ["a"] * 70 + ["b"] * 30, [*totals, *totals[40:]]
    )
    doubted("uneven-sums", joined, DAYS + "summed", rest)


@pytest.mark.parametrize("label", [2017, 2018])
@pytest.mark.parametrize("way", [1, -1])
def test_a_season_named_by_one_year(clean, checked, label, way):
    data = labelled("season,week", [label] * len(SEASON), SEASON[::way])
    first = checked(data, "by season, week as iso weeks")[1][0]
    assert first.code == "rows-out-of-order" and f"`starting {label}`" in first.hint
    read = clean(data, f"by season, week as iso weeks starting {2017 if way > 0 else 2018}")
    same(read.times, range(len(SEASON)))
    assert read.origin.startswith("2017-10-09")


def test_a_grid_of_seasons_and_places_one_under_another(clean, doubted):
    months = "Jul,Aug,Sep,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun"
    cases = np.random.default_rng(1).poisson(20, (2, 12))
    grid, clauses = (
        table(f"season,{months}", [2017, 2018], *cases.T),
        "by season, header as months cells cases ",
    )
    clause, _ = doubted("rows-out-of-order", grid, clauses)
    same(clean(grid, clauses + clause).observations["cases"], cases.ravel())
    weeks = [*range(10, 53), *range(1, 53)]
    places = labelled("year,week,place", [2017] * 95, weeks, ["a"] * 43 + ["b"] * 52)
    clean(places, "by year, week as iso weeks summed gaps zero")


def test_a_week_beside_the_year_of_its_monday(clean, checked):
    data = labelled("year,week", [2019] * 9 + [2020] * 3, [*range(45, 53), 1, 2, 3, 4])
    clause = checked(data, "by year, week as iso weeks")[1][0].hint.split("`")[1]
    same(clean(data, clause).times, range(12))


def test_a_season_sorted_by_number(checked):
    _, found = checked(labelled("week", sorted(SEASON)), "by week as epi weeks starting 2017")
    assert found[0].code == "rows-out-of-order" and "sorted" in found[0].message


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: f"{day:%d-%b}",
        lambda day: f"{day:%b %d}",
        lambda day: f"{day:%d.%m}",
        lambda day: f"{day:%m.%d}",
        lambda day: f"{day.month}{day:%d}",
        lambda day: f"{day:%Y%m%d}0000",
        lambda day: f"{day.year - 1911}{day:%m%d}",
        lambda day: (day - date(1970, 1, 1)).days * 86400,
        lambda day: (day - date(1970, 1, 1)).days * 86400_000,
    ],
)
def test_dates_that_only_their_series_shows(clean, checked, spell):
    data = labelled("date", [spell(day) for day in days(25, date(2020, 2, 20))])
    _, found = checked(data, "by date", f"{FLOW}\ncases ~ Poisson(5)".replace("count", "# count"))
    read = clean(data, found[0].hint.split("`")[1])
    same(read.times, range(25))
    assert read.calendar.origin == datetime(2020, 2, 20)


def test_days_are_not_taken_for_months_nor_weeks_for_fractions(clean, checked, refusal):
    assert "starting 2020" in refusal(
        labelled("date", [f"{day:%d-%b}" for day in days(25)]), "by date as months"
    )
    data = labelled("KW", [f"{week}.{2019 + (week < 40)}" for week in SEASON])
    same(clean(data, checked(data, "by KW")[1][0].hint.split("`")[1]).times, range(len(SEASON)))


def test_a_trickle_at_weekends_and_a_delay_over_batches(clean, checked, doubted):
    cases = np.where(np.arange(70) % 7 >= 5, 2, 30 + epidemic())
    *_, meant = doubted("batched-reports", daily(cases), DAYS)
    clean(daily(cases), DAYS + meant)
    rest = f"""{FLOW} since last cases
column cases = missing if weekday(t) >= 6 else cases
cases ~ Poisson(delayed(C, [0.5, 0.5]))"""
    assert {each.code for each in checked(daily(cases), DAYS, rest)[1]} == {"uneven-intervals"}


def test_rows_of_zeros_left_out_beside_another_column(checked):
    when = [day for at, day in enumerate(days(30)) if at % 3]
    data = table("date,cases,deaths", when, [1, 0, 2, 1] * 5, [0, 1, 0, 1] * 5)
    rest = "process ode\nstate X = 1\nnone -> X at 5\ncases ~ Poisson(X)\ndeaths ~ Poisson(X)"
    assert {each.code for each in checked(data, DAYS, rest)[1]} == {"omitted-zeros"}


def test_a_starter_reads_counts_under_any_name_and_leaves_out_a_coded_total(tmp_path):
    men, women, path = epidemic(seed=1), epidemic(seed=2), tmp_path / "d.csv"
    path.write_text(daily(men, "date,Current week"))
    assert survey(str(path)).observed == "Current week"
    path.write_text(
        table("jour,sexe,rea", days(70) * 3, np.repeat([0, 1, 2], 70), [*(men + women), *men, *women])
    )
    plan = survey(str(path))
    assert (plan.observed, plan.index, plan.labels) == ("rea", "sexe", ["1", "2"])
