"""Long and wide tables, line lists, gaps, computed columns, censored counts and several files."""

import numpy as np
import pandas as pd
import pytest
from data_support import BY_AGE, COUNTED, FLOW, daily, days, epidemic, labelled, same, table

NAN = np.nan
LONG = "day,age,cases\n1,child,1\n1,Adult,2\n2,adult,4\n3,adult,6\n3,child,5\n"


@pytest.mark.parametrize("seed", range(5))
def test_a_shuffled_long_table_agrees_with_pandas(seed, clean):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "day": random.integers(1, 40, 150),
            "age": random.choice(["child", "adult"], 150),
            "place": random.choice(list("abc"), 150),
            "cases": random.integers(0, 9, 150),
        }
    )
    kept = frame[frame.place != "c"]
    truth = kept.pivot_table("cases", "day", "age", "sum").reindex(range(kept.day.min(), kept.day.max() + 1))
    for given in ({}, {"data": frame}):
        clauses = 'by day summed gaps zero true zeros where place != "c"'
        dataset = clean(frame.to_csv(index=False), clauses, BY_AGE, **given)
        same(dataset.times, truth.index)
        for age in truth:
            same(dataset.observations[f"cases[{age}]"], truth[age].fillna(0))


def test_a_stratum_with_no_row(clean, doubted):
    zero, missing = doubted("omitted-zeros", LONG, "by day", BY_AGE)
    same(clean(LONG, f"by day {zero}", BY_AGE).observations["cases[child]"], [1, 0, 5])
    same(clean(LONG, f"by day {missing}", BY_AGE).observations["cases[child]"], [1, NAN, 5])


def test_a_label_that_the_index_lacks(clean, doubted):
    data = LONG + "1,All,3\n2,,1\n"
    (clause,) = doubted("unknown-label", data, "by day gaps zero", BY_AGE)
    same(clean(data, f"by day gaps zero {clause}", BY_AGE).observations["cases[adult]"], [2, 4, 6])


def test_two_indexes_with_the_same_labels(clean):
    rest = "index a = 1 to 2\nindex b = 1 to 2\nn[i, j] ~ Poisson(1) for i in b, j in a"
    dataset = clean("day,a,b,n\n1,1,1,1\n1,1,2,2\n1,2,01,3\n1,2,2,4\n", "by day", rest)
    assert dataset.observations["n[1,2]"] == [3]


@pytest.mark.parametrize("total", ["Total", "All regions", "England", ""])
def test_totals_among_their_parts(total, clean, doubted):
    north, south = epidemic(20, seed=1), epidemic(20, seed=2)
    places = ["North"] * 20 + ["South"] * 20 + [total] * 20
    data = table("day,place,cases", [*range(20)] * 3, places, [*north, *south, *(north + south)])
    clause = doubted("total-rows", data, "by day summed")[0]
    same(clean(data, f"by day summed {clause}").observations["cases"], north + south)


def test_a_sum_that_lacks_a_part(clean, doubted):
    data = "day,place,cases\n1,a,1\n1,b,2\n2,a,3\n3,a,1\n3,b,NA\n"
    clause = doubted("uneven-sums", data, "by day summed")[0]
    same(clean(data, f"by day summed {clause}").observations["cases"], [3, 3, NAN])


def test_a_covariate_that_every_stratum_repeats(clean, doubted):
    data = "day,age,cases,heat\n1,child,1,20\n1,adult,2,20\n2,child,1,25\n2,adult,2,25\n"
    same(
        clean(data, "by day", "covariate heat\n" + BY_AGE.replace("(C)", "(C*heat)"))
        .covariates["heat"]
        .values,
        [20, 25],
    )
    rest = "cases ~ Poisson(heat)\n"
    statement = doubted("summed-covariate", data, "by day summed", rest + "covariate heat")[0]
    same(clean(data, "by day summed", rest + statement).covariates["heat"].values, [20, 25])


@pytest.mark.parametrize(
    ("times", "clauses", "expected"),
    [
        ([1, 2, 5], "", [1, 2, 3, 4, 5]),
        ([0.1, 0.2, 0.5], "", [0.1, 0.2, 0.3, 0.4, 0.5]),
        (["2020-01-31", "2020-02-29", "2020-05-31"], "in days", [0, 29, 60, 90, 121]),
        ([202001, 202003, 202005], "as iso weeks", [0, 1, 2, 3, 4]),
    ],
)
def test_gaps(times, clauses, expected, clean):
    dataset = clean(labelled("when", times), f"by when {clauses} gaps zero")
    same(dataset.times, expected)
    assert sorted(dataset.observations["cases"]) == [0, 0, 3, 3, 7]


def test_gaps_that_cannot_be_filled(doubted):
    doubted("irregular-times", labelled("day", [1, 3, 6]), "by day gaps zero")
    doubted("too-many-times", labelled("day", [1, 2, 1e15]), "by day gaps zero")
    doubted("too-many-times", labelled("day", [1e-300, 2e-300, 1e300]), "by day gaps missing")
    doubted("too-many-times", "onset\n2020-01-01\n2021-01-01\n", "by onset in days tally cases every 1e-9")
    doubted("stray-time", labelled("date", [*days(9), "2022-03-11"]), "by date in days gaps missing")


def test_a_line_list(clean, doubted):
    onsets = ["2020-03-09", "2020-03-15", "2020-03-30", "2020-03-16"]
    data = table("age,onset", ["child", "adult", "child", "child"], onsets)
    clauses = 'by onset in days since "2020-03-02" tally cases every 7 '
    dataset = clean(data, clauses)
    same(dataset.times, [7, 14, 21, 28, 35])
    same(dataset.observations["cases"], [0, 2, 1, 0, 1])
    same(clean(data, clauses, BY_AGE).observations["cases[adult]"], [0, 1, 0, 0, 0])
    same(clean(data, "by onset in days tally cases every 7").observations["cases"], [2, 1, 0, 1])
    weekly = clean(data, 'by onset as iso weeks since "2020-03-02" tally cases')
    same([weekly.times, weekly.observations["cases"]], [[1, 2, 3, 4, 5], [0, 2, 1, 0, 1]])
    for code, row in [("undated-cases", "child,\nchild,NA\n"), ("cases-before-start", "child,2020-03-01\n")]:
        clause = doubted(code, data + row, clauses)[-1]
        same(clean(data + row, clauses + clause).observations["cases"], [0, 2, 1, 0, 1])


@pytest.mark.parametrize(
    ("header", "clauses"),
    [
        ("3/30/20,3/31/20,4/1/20", "in days"),
        ("X3.30.20,X3.31.20,X4.1.20", "in days"),
        ("Day 0,Day 1,Day 2", ""),
        ("2020-W52,2020-W53,2021-W01", "as iso weeks"),
        ("wk51,wk52,wk1", "as iso weeks starting 2017"),
        ("1999,2000,2001", "as years"),
    ],
)
def test_times_in_the_header(header, clauses, clean):
    data = f"iso3,age,{header},Total\nITA,child,5,2,3,10\nITA,adult,4,,6,10\nFRA,child,x,x,x,x\n"
    dataset = clean(data, f'by header {clauses} cells cases where iso3 == "ITA"', BY_AGE)
    same([dataset.times, *dataset.observations.values()], [[0, 1, 2], [5, 2, 3], [4, NAN, 6]])


def test_grids(clean):
    rows = [f"{year}," + ",".join(["4", "3"] * 26) + last for year, last in [(2019, ","), (2020, ",9")]]
    data = "\n".join(["year," + ",".join(map(str, range(1, 54))), *rows])
    same(clean(data, "by year, header as iso weeks cells cases").times, range(105))
    data = "month,2019,2020\n" + "".join(f"{month},{month % 3},7\n" for month in range(1, 13))
    same(clean(data, "by header, month as months cells cases").observations["cases"][10:14], [2, 0, 7, 7])


@pytest.mark.parametrize(
    "column", ["cases = change(total, 0)", "cases[a] = change(total[a], 0) for a in age"]
)
def test_a_change_is_taken_within_its_stratum(column, clean):
    data, rest = LONG.replace("cases", "total"), f"{BY_AGE}\ncolumn {column}"
    same(list(clean(data, "by day gaps zero", rest).observations.values()), [[1, 0, 4], [2, 2, 2]])
    same(clean(data, "by day gaps missing", rest).observations["cases[child]"], [1, NAN, NAN])
    wide = "day,total_child,total_adult\n1,1,2\n2,4,3\n"
    same(list(clean(wide, "by day", rest).observations.values()), [[1, 3], [2, 1]])


def test_a_change_spans_blanks_only_if_the_count_does(clean):
    data, column = "day,total\n1,1\n2,\n3,5\n4,6\n", "\ncolumn cases = change(total)"
    same(clean(data, "by day", COUNTED + column).observations["cases"], [NAN, NAN, NAN, 1])
    rest = FLOW + " since last cases\ncases ~ Poisson(C)\ncolumn cases = change(total, 0)"
    same(clean(data, "by day", rest).observations["cases"], [1, NAN, 4, 1])


def test_values_that_a_column_cannot_give(clean, doubted):
    data = "day,total\n1,3\n2,2\n3,5\n"
    (statement,) = doubted("impossible-value", data, "by day", COUNTED + "\ncolumn cases = change(total, 0)")
    same(clean(data, "by day", f"{COUNTED}\n{statement}").observations["cases"], [3, NAN, 3])
    doubted("not-a-number", data, "by day", COUNTED + "\ncolumn cases = 1/(total - 2)")


def test_censored_counts(clean, doubted):
    data = "day,place,cases\n1,a,<5\n2,a,7\n3,a,1-4\n1,b,2\n2,b,1\n3,b,≤2\n"
    dataset = clean(data, 'by day censored where place == "a"')
    same([dataset.observations["cases"], dataset.censored["cases"]], [[0, 7, 1], [4, NAN, 4]])
    dataset = clean(data, "by day censored summed", COUNTED + "\ncolumn cases = missing if t == 3 else cases")
    same([dataset.observations["cases"], dataset.censored["cases"]], [[2, 8, NAN], [6, NAN, NAN]])
    dataset = clean(
        "day,n\n1,<5\n2,<5\n3,9\n4,12\n", "by day censored", COUNTED + "\ncolumn cases = change(n, 0)"
    )
    same([dataset.observations["cases"], dataset.censored["cases"]], [[0, 0, 5, 3], [4, 4, 9, NAN]])
    doubted("bad-censoring", "day,cases\n1,3\n2,>5\n", "by day censored")
    doubted("bad-censoring", "day,cases\n1,3\n2,<50000000\n", "by day censored")


def test_several_files_share_one_axis(clean, doubted):
    data, files = daily([3, 1] * 7), {"w.csv": "week,deaths\n202010,5\n202011,2\n"}
    rest = COUNTED + '\ndata "w.csv" by week as iso weeks\ndeaths ~ Poisson(D)\ncount D = none -> X '
    _, clause = doubted("count-restarts", data, "by date in days", rest, files)
    dataset = clean(data, "by date in days", rest + clause, files)
    same(dataset.times, range(15))
    same(dataset.observations["deaths"][[6, 7, 14]], [NAN, 5, 2])
    frames = [None, pd.DataFrame({"week": [202010], "deaths": [9]})]
    assert clean(data, "by date in days", rest + clause, files, data=frames).observations["deaths"][7] == 9
    files = {"w.csv": "week,deaths,cases\n202010,5,1\n"}
    doubted("column-in-two-tables", data, "by date in days", rest + clause, files)


def test_a_covariates_file_takes_every_clause(clean):
    files = {"w.csv": "station,2020-03-01,2020-03-02,2020-03-04\na,1,X,2\na,1,1,2\nb,9,9,9\n"}
    statement = (
        'covariate rain from "w.csv" by header cells mm summed gaps zero missing "X" where station == "a"'
    )
    rest = f"{statement}\ncolumn rain = mm/2\ncases ~ Poisson(1 + rain)"
    rain = clean(daily([3, 1]), "by date in days", rest, files).covariates["rain"]
    same([rain.times, rain.values], [[-1, 1, 2], [1, 0, 2]])


def test_denominators(clean, doubted):
    data, rest = "week,n,y\n1,,1\n2,10,3\n3,,4\n4,20,5\n", "y ~ Binomial(n, 0.2)\n"
    meant, old = doubted("missing-denominator", data, "by week", rest + "covariate n")
    same(clean(data, "by week", rest + meant).observations["y"], [NAN, 3, NAN, 5])
    same(clean(data, "by week", rest + old + " extend").observations["y"], [1, 3, 4, 5])
    data = "week,n,y\n1,10,3\n2,4,5\n4,9,1\n"
    (statement,) = doubted("more-than-trials", data, "by week", rest + "covariate n")
    same(
        clean(data, "by week gaps zero", f"{rest}covariate n\n{statement}").observations["y"], [3, NAN, 0, 1]
    )


def test_days_added_up_into_weeks(clean, doubted):
    data, clauses = daily([1, 2] * 10), "by date as epi weeks summed "
    clause = doubted("partial-period", data, clauses)[0]
    same(clean(data, clauses + clause).observations["cases"], [10, 11])


def test_a_code_for_missing(clean, doubted):
    data, rest = "day,y\n1,2.5\n2,-999\n3,-1\n4,0\n", "y ~ Normal(0, 1)"
    clause = doubted("missing-code", data, "by day", rest)[0]
    same(clean(data, f"by day {clause}", rest).observations["y"], [2.5, NAN, -1, 0])


def test_where_compares_weeks(clean):
    data = labelled("week", ["2020-11", "2020-12", "2020-13", "2020-14"])
    same(clean(data, 'by week as iso weeks where week >= "2020-13"').times, [0, 1])


def test_a_missing_column_suggests_the_tables_shape(clean, doubted):
    for data, by in [
        ("place,1/22/20,1/23/20,1/24/20\nYork,1,3,2\n", "by date in days"),
        ("Year,Jan,Feb,Mar\n1891,1,3,2\n", "by Year"),
    ]:
        same(clean(data, doubted("missing-column", data, by)[0]).observations["cases"], [1, 3, 2])
    data, by = "id,onset\na,2020-01-01\nb,2020-01-03\nc,2020-01-03\n", "by onset in days "
    same(clean(data, by + doubted("missing-column", data, by)[-1]).observations["cases"], [1, 0, 2])


def test_trials_in_a_file_of_their_own(clean, doubted):
    data, files = "week,y\n1,3\n2,1\n3,1\n", {"n.csv": "week,n\n1,10\n3,400\n"}
    rest = "y ~ Binomial(n, 0.2)\ncovariate n "
    doubted("missing-denominator", data, "by week", rest + 'from "n.csv" by week', files)
    same(
        clean(data, "by week", rest + 'gaps missing\ndata "n.csv" by week', files).observations["y"],
        [3, NAN, 1],
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [("in days", ""), ("as months", "as iso weeks"), ("in days", "as iso weeks in weeks")],
)
def test_tables_that_do_not_agree_on_an_axis(first, second, doubted):
    rest = f'{COUNTED}\ndata "w.csv" by t2 {second}\ndeaths ~ Poisson(1)'
    files = {"w.csv": f"t2,deaths\n{202010 if second else 3},5\n"}
    doubted("conflicting-time-axis", daily([3]), f"by date {first}", rest, files)
