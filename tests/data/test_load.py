"""The model's statements applied to a table: columns, `where`, the time and covariates."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import MODELS

from pompdsl.data.load import load_dataset
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.frontend import read_source, resolve

PLACES = """country,week,date,cases,season
Guinea,9,2014-03-01,1,2013-14
Guinea,10,2014-03-08,2,2013-14
Guinea,11,2014-03-15,3,2014-15
Sierra Leone,10,2014-03-08,4,2013-14
NA,12,2014-03-22,5,2014-15
Mali,?,,<5,2014-15
"""
USES_POP = "\ncases ~ Poisson(pop)"


@pytest.mark.parametrize("name", ["boarding_school", "consett", "dhaka_cholera", "london_measles"])
def test_shipped_tables_match_pandas(name):
    model = resolve(read_source(MODELS / f"{name}.pomp"))
    dataset = load_dataset(model)
    truth = pd.read_csv(MODELS / model.data.file, dtype=str)
    np.testing.assert_array_equal(dataset.times, list(map(float, truth[dataset.time_name])))
    for observation in model.observations:
        np.testing.assert_array_equal(
            dataset.observations[observation.name], list(map(float, truth[observation.name]))
        )
    for covariate in model.covariates:
        truth = pd.read_csv(MODELS / covariate.file, dtype=str)
        np.testing.assert_array_equal(
            dataset.covariates[covariate.name].values, list(map(float, truth[covariate.name]))
        )
    assert not dataset.warnings


def test_a_text_table_needs_no_heavy_library():
    script = (
        "import sys; from pathlib import Path; from pompdsl.data.load import load_dataset;"
        "from pompdsl.language.frontend import read_source, resolve;"
        "load_dataset(resolve(read_source(Path(sys.argv[1]))));"
        "print({'pandas', 'openpyxl', 'pyarrow', 'charset_normalizer', 'dateutil'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, MODELS / "london_measles.pomp"]
    assert subprocess.check_output(command, text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("test", "cases"),
    [
        ('country == "Guinea"', [1, 2, 3]),
        ('country == "sierra  leone"', [4]),
        ('country == "NA"', [5]),
        ('country == "Guinea" and week <= 10', [1, 2]),
        ('country == "Guinea" and week < "10"', [1]),
        ('country == "Guinea" and not week == 10', [1, 3]),
        ('date > "8 March 2014"', [3, 5]),
        ('country == "NA" or date < "2014-03-02"', [1, 5]),
        ('season == "2014-15" and country != "Mali"', [3, 5]),
    ],
)
def test_where(load, test, cases):
    dataset = load(PLACES, f"by week where {test}")
    assert dataset.observations["cases"].tolist() == cases
    assert f"kept {len(cases)} of 6 rows" in dataset.summary and not dataset.warnings


def test_time_starts_at_the_first_row_kept(load):
    dataset = load(PLACES, 'by date in weeks where date >= "2014-03-15"')
    assert (dataset.times.tolist(), dataset.origin, dataset.rows) == ([0, 1], "2014-03-15", (4, 6))


def test_where_explains_itself(load, refusal):
    assert "holds Guinea, Sierra Leone, NA, Mali" in refusal(PLACES, 'by week where country == "Guinee"')
    assert 'put it in quotes: "Guinea"' in refusal(PLACES, "by week where country == Guinea")
    (found,) = load("c,day,cases\nGuinea,1,1\nGUINEA,2,1\n", 'by day where c == "Guinea"').warnings
    assert "also holds GUINEA" in found.message


def test_repeated_times_suggest_where(refusal):
    message = refusal("place,day,cases\nA,1,1\nA,2,2\nB,1,3\nB,2,4\n")
    assert "rows 2, 4 have the same time, 1" in message and '`where place == "A"`' in message


def test_missing_times(load, refusal):
    assert "missing-time: d.csv, row 3" in refusal("day,cases\n1,1\n,2\n3,3\n")
    assert "skipped row 3, with no time" in load("day,cases\n1,1\nNA,NA\n3,3\n").summary


@pytest.mark.parametrize(
    "header", ["cases[child],cases[adult]", "cases_child,cases_adult", "Cases child,CASES.ADULT"]
)
def test_strata(load, header):
    dataset = load(
        f"day,{header}\n1,2,3\n", rest="index age = child, adult\ncases[a] ~ Poisson(1) for a in age"
    )
    assert dataset.observations == {"cases[child]": [2], "cases[adult]": [3]}


def test_one_column_does_not_serve_two_names(refusal):
    assert "no column `y`" in refusal("day,Y\n1,2\n", rest="y ~ Poisson(1); Y ~ Poisson(1)")


def test_every_problem_is_reported_at_its_statement(load):
    rest = 'a ~ Poisson(pop)\nb ~ Poisson(1)\nc ~ Poisson(1)\ncovariate pop from "none.csv" by day'
    with pytest.raises(ModelError) as caught:
        load("day,a,b\n1,-3,1\n1,2,<5\n", rest=rest)
    codes = ["repeated-time", "impossible-value", "not-a-number", "missing-column", "missing-file"]
    assert [(found.line, found.code) for found in caught.value.diagnostics] == list(enumerate(codes, 1))


def test_an_empty_column_is_a_warning(load):
    assert [found.code for found in load("day,cases\n1,\n2,NA\n").warnings] == ["empty-column"]


def test_no_data(load):
    dataset = load(None, "by week")
    assert (dataset.time_name, len(dataset.times), dataset.observations) == ("week", 0, {})


def test_the_time_column_is_guessed_only_when_clear(load, refusal):
    for names, time in [(["x", "Week"], "Week"), (["x"], "x")]:
        frame = pd.DataFrame({name: [1, 2] for name in [*names, "cases"]})
        assert load(None, None, data=frame).time_name == time
    for names in (["week", "day"], ["x", "z"], []):
        frame = pd.DataFrame({name: [1, 2] for name in [*names, "cases"]})
        assert "data by " in refusal(None, None, data=frame)


def test_covariates_in_the_data_skip_missing_cells(load):
    pop = load("day,cases,pop\n3,1,30\n2,1,\n1,1,10\n", rest="covariate pop" + USES_POP).covariates["pop"]
    assert (pop.times.tolist(), pop.values.tolist()) == ([1, 3], [10, 30])


def test_a_covariate_file_is_read_with_no_data_and_can_be_replaced(load):
    rest, files = 'covariate pop from "p.csv" by year' + USES_POP, {"p.csv": "year,pop\n0,5\n"}
    assert load(None, None, rest, files).covariates["pop"].values.tolist() == [5]
    frame = pd.DataFrame({"year": [0], "pop": [7]})
    assert load(None, None, rest, files, covariates=frame).covariates["pop"].values.tolist() == [7]


def test_given_covariates_replace_only_the_data_columns_that_they_have(load):
    frame = pd.DataFrame({"day": [0], "pop": [7]})
    dataset = load("day,cases,pop,rain\n1,1,2,3\n", rest="covariate pop, rain" + USES_POP, covariates=frame)
    assert {name: table.values.tolist() for name, table in dataset.covariates.items()} == {
        "pop": [7],
        "rain": [3],
    }


def test_covariate_dates_share_the_datas_axis(load, refusal):
    files = {"p.csv": "when,pop\n2024-01-01,5\n2024-01-22,6\n"}
    dates, numbers = "date,cases\n2024-01-08,1\n", "day,cases\n1,1\n"

    def covariate(clauses):
        return f'covariate pop from "p.csv" by when {clauses}' + USES_POP

    for clauses in ("", "in weeks"):
        assert load(dates, "by date in weeks", covariate(clauses), files).covariates[
            "pop"
        ].times.tolist() == [-1, 2]
    assert "conflicting-time-axis" in refusal(dates, "by date in weeks", covariate("in days"), files)
    assert "with the date at which t is 0" in refusal(numbers, "by day", covariate("in days"), files)
    dataset = load(numbers, "by day", covariate('in days since "2024-01-02"'), files)
    assert dataset.covariates["pop"].times.tolist() == [-1, 20]
