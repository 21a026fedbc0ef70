"""Series that are not what the model takes them for draw a warning whose clause mends them; others draw none."""

import numpy as np
import pytest
from data_support import BY_AGE, COUNTED, FLOW, daily, days, epidemic, same, table

from pompdsl.data.shapes.patterns import batched_weekdays, caught_up, is_running_total

DAYS = "by date in days "


def batched(cases, idle):
    """With the cases of the idle days in the next day's row."""
    totals = np.maximum.accumulate(np.where(idle, 0, np.cumsum(cases)))
    return np.diff(totals, prepend=0)


def with_clauses(statement, since_last):
    return f"{FLOW} {since_last}\ncases ~ Poisson(C)\n{statement}"


def test_running_totals(clean, doubted):
    cases = epidemic()
    data = daily(np.cumsum(cases))
    statement, meant = doubted("running-total", data, DAYS)
    same(clean(data, DAYS, f"{COUNTED}\n{statement}").observations["cases"], cases)
    clean(data, DAYS + meant)
    clean(data, DAYS, "process ode\nstate X = 1\nnone -> X at 5\ncases ~ Poisson(X)")


def test_running_totals_with_a_past_corrections_and_fresh_starts(clean, doubted):
    cases = epidemic().astype(float)
    cases[[20, 50]] = -3
    data = daily([*(500 + np.cumsum(cases)), *np.cumsum(cases)])
    statement, _ = doubted("running-total", data, DAYS)
    expected = np.where(cases < 0, np.nan, cases)
    same(
        clean(data, DAYS, f"{COUNTED}\n{statement}").observations["cases"], [np.nan, *expected[1:], *expected]
    )


def test_running_totals_by_stratum_and_newest_first(clean, doubted):
    child, adult = epidemic(seed=1), epidemic(seed=2)
    columns = days(70) * 2, ["child"] * 70 + ["adult"] * 70, [*np.cumsum(child), *np.cumsum(adult)]
    data = table("date,age,cases", *(column[::-1] for column in columns))
    statement, _ = doubted("running-total", data, DAYS, BY_AGE)
    same(list(clean(data, DAYS, f"{BY_AGE}\n{statement}").observations.values()), [child, adult])


@pytest.mark.parametrize("weekdays", [(5, 6), (4, 5), (6,), (2, 3, 5, 6)])
def test_batches(weekdays, clean, doubted):
    idle = np.isin(np.arange(71) % 7, weekdays)
    reports = batched(epidemic(71), idle)
    expected = np.where(idle, np.nan, reports)
    for data, clauses in [(daily(reports), DAYS), (table("day,cases", range(3, 74), reports), "by day ")]:
        statement, since_last, meant = doubted("batched-reports", data, clauses)
        same(clean(data, clauses, with_clauses(statement, since_last)).observations["cases"], expected)
        clean(data, clauses + meant)
        assert doubted("batched-reports", data, clauses, f"{COUNTED}\n{statement}")[0] == since_last
    since_last, meant = doubted("batched-reports", daily(expected), DAYS)
    clean(daily(expected), DAYS, with_clauses("", since_last))
    clean(daily(expected), DAYS + meant)
    data = table("date,cases", np.array(days(71))[~idle], reports[~idle])
    for clause in doubted("batched-reports", data, DAYS):
        clean(data, DAYS + clause)


def test_batches_that_begin_halfway_and_holidays(clean, doubted):
    day = np.arange(99)
    idle = ((day % 7 >= 5) & (day > 50)) | (day == 37)
    reports = batched(20 + epidemic(99), idle)
    statement, since_last, _ = doubted("batched-reports", daily(reports), DAYS)
    dataset = clean(daily(reports), DAYS, with_clauses(statement, since_last))
    same(dataset.observations["cases"], np.where(idle, np.nan, reports))


def test_omitted_zeros(clean, doubted):
    cases = np.array([1, *epidemic(height=2), 1])
    data = table("date,cases", np.array(days(72))[cases > 0], cases[cases > 0])
    for rest in (COUNTED, FLOW + " over 1\ncases ~ Poisson(C)", "cases ~ Poisson(1)"):
        zero, *others = doubted("omitted-zeros", data, DAYS, rest)
        same(clean(data, DAYS + zero, rest).observations["cases"], cases)
        for clause in others:
            clean(data, DAYS + clause, rest)


def test_honest_series_are_seldom_doubted():
    random, alarms = np.random.default_rng(7), 0
    for _ in range(500):
        length, height, size = (
            random.integers(14, 200),
            10 ** random.uniform(0, 3),
            10 ** random.uniform(0, 2),
        )
        mean = height * np.exp(-(((np.arange(length) - length / 2) / (length / 5)) ** 2) / 2)
        cases = random.poisson(mean * random.gamma(size, 1 / size, length)).astype(float)
        weekdays = batched_weekdays(np.arange(length) % 7 + 1, cases, cases == 0)
        alarms += bool(is_running_total(cases) or weekdays or caught_up(cases, cases == 0).any())
    assert alarms <= 10


def test_running_totals_with_days_off(clean, doubted):
    cases, idle = epidemic(71), np.arange(71) % 7 >= 5
    data = daily(np.where(idle, np.nan, np.cumsum(cases)))
    statement, since_last, _ = doubted("running-total", data, DAYS)
    expected = np.where(idle, np.nan, batched(cases, idle))
    same(clean(data, DAYS, with_clauses(statement, since_last)).observations["cases"], expected)
    data = daily(np.cumsum(cases) * (np.arange(71) != 45))
    statement, _ = doubted("running-total", data, DAYS)
    expected = np.where(np.isin(np.arange(71), [45, 46]), np.nan, cases)
    same(clean(data, DAYS, f"{COUNTED}\n{statement}").observations["cases"], expected)


@pytest.mark.parametrize(
    "process",
    [
        "process discrete\nstate I = 9\nnext I ~ Poisson(1.1*I)",
        "state S = 90, I = 9\nd/dt S = -S*I/99\nd/dt I = S*I/99 - I/3",
        "state S = 90, I = 9\nS -> I at I/99\nI -> none at 0.3",
    ],
)
def test_running_totals_for_a_state_that_can_fall(process, doubted):
    doubted("running-total", daily(np.cumsum(epidemic())), DAYS, process + "\ncases ~ Poisson(I)")
