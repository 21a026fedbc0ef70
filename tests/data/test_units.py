"""Tables with a column for the units, and the checks on them."""

import numpy as np
import pandas as pd
import pytest
from checks_support import diagnose

import pompdsl
from pompdsl.export.files import write_csv
from pompdsl.inference.core.saved_params import read_params
from pompdsl.model.model import panel_of

CASES = "town,week,cases\nLeeds,1,4\nLeeds,2,6\nLeeds,4,5\nYork,3,1\nYork,5,2\n"
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def datasets(text, **files):
        for name, content in ({"cases": CASES} | files).items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "model.pomp").write_text(f"unit town\n{text}")
        return panel_of(pompdsl.load(tmp_path / "model.pomp")).datasets

    return datasets


@pytest.mark.parametrize(
    ("clauses", "table", "leeds", "york"),
    [
        ("by week", CASES, {1: 4, 2: 6, 4: 5}, {3: 1, 5: 2}),
        ("by week gaps missing", CASES, {1: 4, 2: 6, 3: NAN, 4: 5}, {3: 1, 4: NAN, 5: 2}),
        ("by week gaps zero", CASES, {1: 4, 2: 6, 3: 0, 4: 5, 5: 0}, {1: 0, 2: 0, 3: 1, 4: 0, 5: 2}),
        (
            "by day gaps missing",
            "town,day,cases\nLeeds,1,4\nLeeds,8,6\nYork,4,1\nYork,18,2\n",
            {1: 4, 8: 6},
            {4: 1, 11: NAN, 18: 2},
        ),
        ("by week summed", CASES + "York,3,7\nYork,5,1\n", {1: 4, 2: 6, 4: 5}, {3: 8, 5: 3}),
        ("by header cells cases", "town,1,2\nLeeds,4,6\nYork,,2\n", {1: 4, 2: 6}, {1: NAN, 2: 2}),
        ("by week cells cases", "week,Leeds,York,note\n1,4,,a\n2,6,2,b\n", {1: 4, 2: 6}, {1: NAN, 2: 2}),
        ("by week cells cases", "week,rain,cases_Leeds,cases[York]\n1,9,4,1\n", {1: 4}, {1: 1}),
        ("by week cells cases", CASES, {1: 4, 2: 6, 4: 5}, {3: 1, 5: 2}),
        (
            'by week cells cases where town != "All" and age == 1',
            "week,age,Leeds,York,All\n1,1,4,1,5\n1,2,7,7,14\n",
            {1: 4},
            {1: 1},
        ),
        ("by day tally cases every 7", "town,day\nLeeds,1\nYork,9\nLeeds,6\n", {7: 2, 14: 0}, {7: 0, 14: 1}),
        ('by week where town != "Hull"', CASES + "Hull,9,9\n", {1: 4, 2: 6, 4: 5}, {3: 1, 5: 2}),
        (
            "by week\ncolumn cases = change(total, 0)",
            "town,week,total\nLeeds,1,4\nYork,1,1\nLeeds,2,10\nYork,3,3\n",
            {1: 4, 2: 6},
            {1: 1, 3: 2},
        ),
        (
            "by week\nconst scale[town] = [1, 10]\ncolumn cases = scale*n",
            CASES.replace("cases", "n"),
            {1: 4, 2: 6, 4: 5},
            {3: 10, 5: 20},
        ),
        (
            "by date in days",
            "town,date,cases\nLeeds,2021-03-05,4\nYork,2021-03-02,1\nYork,2021-03-06,2\n",
            {3: 4},
            {0: 1, 4: 2},
        ),
        (
            "by week as epi weeks starting 2017",
            "town,week,cases\nLeeds,52,4\nLeeds,1,6\nLeeds,2,5\nYork,51,1\nYork,52,3\nYork,1,2\n",
            {1: 4, 2: 6, 3: 5},
            {0: 1, 1: 3, 2: 2},
        ),
    ],
)
def test_shapes(read, clauses, table, leeds, york):
    found = read(f'data "cases.csv" {clauses}\ncases ~ Poisson(5)', cases=table)
    assert list(found) == ["Leeds", "York"]
    for data, expected in zip(found.values(), (leeds, york), strict=True):
        np.testing.assert_equal(dict(zip(data.times, data.observations["cases"], strict=True)), expected)


def test_strata_within_units(read):
    table = "age,town,week,cases\nold,York,1,1\nyoung,York,1,2\nold,Leeds,2,3\nyoung,Leeds,1,4\n"
    text = 'index age = young, old\ndata "cases.csv" by week\ncases[a] ~ Poisson(5) for a in age'
    found = {town: data.observations for town, data in read(text, cases=table).items()}
    expected = {"York": ([2], [1]), "Leeds": ([4, NAN], [NAN, 3])}
    np.testing.assert_equal(
        found, {k: {"cases[young]": a, "cases[old]": b} for k, (a, b) in expected.items()}
    )


def test_a_covariate_is_shared_unless_its_file_has_the_units(read):
    found = read(
        'data "cases.csv" by week\ncovariate rain from "rain.csv" by week\ncovariate pop from "pop.csv" by week\n'
        "cases ~ Poisson(rain*pop)",
        rain="week,rain\n0,1\n9,2\n",
        pop="town,week,pop\nYork,0,5\nYork,9,6\nLeeds,0,7\nLeeds,9,8\n",
    )
    tables = {
        town: {name: list(t.values) for name, t in data.covariates.items()} for town, data in found.items()
    }
    assert tables == {"Leeds": {"rain": [1, 2], "pop": [7, 8]}, "York": {"rain": [1, 2], "pop": [5, 6]}}


OPENING = 'unit town\ndata "cases.csv" by week\n'
COUPLED = "process discrete\nstate X = 1\nnext X ~ Normal(r*sum(X[v] for v in town), 1)\n"
POP = "town,week,pop\nLeeds,0,0\nLeeds,9,0\nYork,0,5\nYork,9,6\n"


@pytest.mark.parametrize(
    ("text", "files", "expected"),
    [
        (
            'covariate pop from "pop.csv" by week\ncases ~ Poisson(1 + pop)',
            {"pop.csv": POP.replace("York", "Yrok")},
            {"missing-unit": "It has `Yrok`"},
        ),
        (
            'data "pop.csv" by week\ncases ~ Poisson(5)\npop ~ Poisson(5)',
            {"pop.csv": POP.replace("York", "Yrok")},
            {"missing-unit": "Yrok"},
        ),
        (
            'covariate pop from "pop.csv" by week\ncases ~ Poisson(1 + pop)',
            {"pop.csv": POP + "Leds,0,1\n"},
            {"extra-unit": "Is it the data's `Leeds`"},
        ),
        (
            'covariate pop from "pop.csv" by week\ncases ~ Poisson(1 + pop)',
            {"pop.csv": POP.replace("York,9", "York,4")},
            {"covariate": "in town `York`"},
        ),
        ("cases ~ Poisson(5)", {"cases.csv": CASES + "York,3,1\n"}, {"repeated-time": "in town `York`"}),
        (
            "param m[town] = 5 positive\ncases ~ Poisson(m)",
            {"cases.csv": CASES + "Hull,1,NA\n"},
            {"empty-unit": "in town `Hull`", "uninformed-parameter": "`m[Hull]` cannot"},
        ),
        (f"param r = 0.3\n{COUPLED}cases ~ Normal(X, 1)", {}, {"different-times": "`York` has no row at"}),
        (
            "const dose[town] = [1, 0]\nparam b[town] = 1\nlet up = exp(b*dose)\ncases ~ Poisson(5*up)",
            {},
            {
                "uninformed-parameter": "`b[York]` cannot be estimated: in that town, it has no effect, since `dose`"
            },
        ),
        (
            'covariate pop from "pop.csv" by week\nparam b[town] = 1 positive\ncases ~ Poisson(1 + b*lag(pop, 1))',
            {"pop.csv": POP},
            {
                "uninformed-parameter": "`b[Leeds]` cannot be estimated: in that town, it has no effect, since `pop`"
            },
        ),
        (
            "param late[town] = 1 positive\ncases ~ Poisson(piecewise(t, [4.5], [5, late]))",
            {},
            {"uninformed-parameter": "`late[Leeds]` cannot be estimated"},
        ),
        ("const dose[town] = [1, 2]\nparam b = 1, m = 5 positive\ncases ~ Poisson(m*exp(b*dose))", {}, {}),
        (
            "param b[town] = 1 positive, m = 5 positive\ncases ~ Poisson(m*b)",
            {},
            {"confounded": "as a product"},
        ),
        (
            "const N[town] = [5, -5, 5]\ncases ~ Poisson(N)",
            {"cases.csv": CASES + "Hull,1,1\n"},
            {"invalid-argument": "in town `York`"},
        ),
        (
            "covariate tested\ncases ~ Binomial(tested, 0.5)",
            {
                "cases.csv": "town,week,cases,tested\n"
                + "".join(f"t{k},1,{5 + 9 * (k == 2)},9\n" for k in range(90))
            },
            {"more-than-trials": "in town `t2`"},
        ),
        ("param late[town] = 1 positive\ncases ~ Poisson(late if t >= 4 else 5)", {}, {}),
        (
            "const dose[town] = [1, 0]\nparam m = 0, b[town] = 1 prior Normal(m, 1)\ncases ~ Poisson(exp(b*dose))",
            {},
            {},
        ),
        (
            f"param r[town] = 0.3, s[town] = 1 positive\n{COUPLED}cases ~ Normal(X, s)",
            {"cases.csv": "town,week,cases\nLeeds,1,4\nYork,1,NA\n"},
            {"empty-unit": "`York`", "uninformed-parameter": "`s[York]` cannot"},
        ),
    ],
)
def test_checks(tmp_path, text, files, expected):
    found = diagnose(OPENING + text, tmp_path, {"cases.csv": CASES} | files)
    told = "\n".join(f"{each.code} {each.message} {each.hint}" for each in found)
    assert all(any(code in each.code for code in expected) for each in found), told
    assert all(code in told and words in told for code, words in expected.items()), told


def test_listed_labels_keep_only_those(tmp_path):
    (tmp_path / "cases.csv").write_text(CASES)
    text = 'unit town = {}\ndata "cases.csv" by week\ncases ~ Poisson(5)'
    (tmp_path / "model.pomp").write_text(text.format("York"))
    model = pompdsl.load(tmp_path / "model.pomp")
    assert not model.warnings and model.data.to_numpy().tolist() == [["York", 3, 1], ["York", 5, 2]]
    (found,) = diagnose(text.format("York, Leds"), tmp_path)
    assert found.code == "missing-unit" and "`Leeds`" in found.hint


def test_a_covariate_with_a_column_for_each_unit(read):
    text = 'data "cases.csv" by week cells cases\ncovariate pop from "pop.csv" by week cells pop\n'
    found = read(
        text + "cases ~ Poisson(pop)", cases="week,01,02\n1,4,1\n2,6,2\n", pop="week,02,01\n0,3,5\n2,4,6\n"
    )
    assert {label: each.covariates["pop"].values.tolist() for label, each in found.items()} == {
        "01": [5, 6],
        "02": [3, 4],
    }
    assert found["02"].observations["cases"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("town", ["-N", "+N", "=1+1"]),
        ("town", ["1", "2", "control"]),
        ("town", ["1.1", "1.10", "01"]),
        ("town", ["NA", "1e3", "7"]),
        ("unit", ["3", "1", "2"]),
        ("city", ["Leeds", "York", "Hull"]),
    ],
)
def test_our_own_tables_are_read_back_whatever_the_labels(tmp_path, heading, labels):
    write_csv(pd.DataFrame({"town": labels, "week": 1, "cases": 4}), tmp_path / "cases.csv")
    write_csv(pd.DataFrame({heading: labels, "m": [7, 8, 9], "loglik": [-3, -1, -2]}), tmp_path / "fit.csv")
    (tmp_path / "model.pomp").write_text(
        'unit town\ndata "cases.csv" by week\nparam m[town] = 1 positive\ncases ~ Poisson(m)'
    )
    model = pompdsl.load(tmp_path / "model.pomp")
    assert list(model.units) == labels
    found = read_params(tmp_path / "fit.csv", panel_of(model))
    assert found == {f"m[{label}]": m for label, m in zip(labels, [7, 8, 9], strict=True)}
    assert model.unit(labels[0]).name == f"model[{labels[0]}]"
