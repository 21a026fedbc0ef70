"""Labels and values from files, and dates on the data's axis."""

import pickle

import pandas as pd
import pytest

import pompdsl
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.frontend import evaluate_text, read_source
from pompdsl.language.values import Values
from pompdsl.model.loading import resolve_with_files
from pompdsl.model.model import system_of

AGES = "age,N,p,q\nyoung,10,0.2,0.8\n60+,30,0.6,0.4\n"
CONTACTS = {"C[young,young]": 1, "C[young,60+]": 2, "C[60+,young]": 3, "C[60+,60+]": 4}


@pytest.fixture
def read(tmp_path):
    def resolved(text, data=None, **files):
        for name, content in {"ages": AGES, **files}.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "model.pomp").write_text('index age from "ages.csv"\n' + text)
        return resolve_with_files(read_source(tmp_path / "model.pomp"), data)

    return resolved


def numbers(model):
    return {each.name: Values(model)[each.symbol] for each in (*model.constants, *model.parameters)}


def test_an_index_takes_the_distinct_labels_in_order(read):
    model = read('index k from "k.csv"\nconst x[j] = 2*j for j in k', k="k,other\n3,a\n1,b\n3,c\n")
    assert model.indexes == {"age": ("young", "60+"), "k": ("3", "1")}
    assert numbers(model) == {"x[3]": 6, "x[1]": 2}


@pytest.mark.parametrize("statement", ['const N[age] from "n.csv"', 'const N[a] from "n.csv" for a in age'])
def test_a_family_is_matched_by_label(read, statement):
    model = read(statement, n="N,Age\n7,60+\n9,elsewhere\n5,Young\n")
    assert numbers(model) == {"N[young]": 5, "N[60+]": 7}


def test_where_chooses_the_row_of_a_single_value(read):
    assert numbers(read('const (N, p) from "ages.csv" where age == "60+"')) == {"N": 30, "p": 0.6}


@pytest.mark.parametrize(
    "layout",
    [
        ",60+,young\n60+,4,3\nyoung,2,1\n",
        "age,young,60+,other\nother,9,9,9\n60+,3,4,9\nyoung,1,2,9\n",
        "60+,young\n4,3\n2,1\n",
        "1,2\n3,4\n",
        "Who,With,\n,young,60+\nyoung,1,2\n60+,3,4\n",
        "age,age_contact,C\n60+,young,3\nyoung,young,1\nyoung,60+,2\n60+,60+,4\n",
    ],
)
def test_every_layout_of_a_matrix(read, layout):
    assert numbers(read('const C[age, age] from "c.csv"', c=layout)) == CONTACTS


@pytest.mark.parametrize("corner", ["", "k"])
def test_a_matrix_whose_labels_are_numbers(read, corner):
    model = read('index k = 1 to 2\nconst C[k, k] from "c.csv"', c=f"{corner},2,1\n2,0.4,0.3\n1,0.2,0.1\n")
    assert numbers(model) == {"C[1,1]": 0.1, "C[1,2]": 0.2, "C[2,1]": 0.3, "C[2,2]": 0.4}


@pytest.mark.parametrize("table", ["b\n5\n6\n7\n", "day,b\n3,7\n1,5\n2,6\n"])
def test_a_family_over_a_range(read, table):
    assert numbers(read('const b[1 to 3] from "b.csv"', b=table)) == {"b[1]": 5, "b[2]": 6, "b[3]": 7}


def test_each_row_is_a_simplex(read):
    model = read('param (p[age], q[age]) from "ages.csv" in simplex')
    assert {each.simplex for each in model.parameters} == {("p[young]", "q[young]"), ("p[60+]", "q[60+]")}
    assert numbers(model)["p[60+]"] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("target", "table", "words"),
    [
        ("x[age]", "age,x\nyoung,1\n", "no value for `x[60+]`"),
        ("x[age]", "age,x\nyoung,1\n60+,2\nyoung,3\n", "`x[young]` more than once, in rows 2, 4"),
        ("x[age]", "age,x\nyoung,NA\n60+,1\n", "row 2 has no value"),
        ("x[age]", "group,x\nyoung,1\n60+,2\n", "no column `age`"),
        ("x", "x\n1\n2\n", "more than once"),
        ("x[age, age]", "1,2,3\n4,5,6\n7,8,9\n", "3 rows of 3 numbers"),
        ("x[age, age]", ",young,60+\nyoung,1,2\nyoung,3,4\n", "more than once"),
        ("x[age, age]", ",young,60+\nyoung,1,2\nold,3,4\n", "no value for `x[60+,young]`"),
        ("x[age, age]", ",young,old\nyoung,1,2\n60+,3,4\n", "nor one for each label (60+)"),
    ],
)
def test_a_missing_or_repeated_label_is_an_error(read, target, table, words):
    with pytest.raises(ModelError) as caught:
        read(f'const {target} from "x.csv"', x=table)
    (problem,) = caught.value.diagnostics
    assert words in problem.message


DATED = 'const d = date("2020-03-23"), w = weekday(0), later = weekday(date("2020-03-29"))\ny ~ Poisson(1)\n'
DAYS = "date,y\n2020-03-04,1\n2020-03-11,2\n"


@pytest.mark.parametrize(
    ("clauses", "time", "weekday"),
    [('"d.csv" by date in days', 19, 3), ('by date in weeks since "2020-03-01"', 22 / 7, 7)],
)
def test_dates_lie_on_the_axis_of_the_data(read, clauses, time, weekday):
    assert numbers(read(f"data {clauses}\n{DATED}", d=DAYS)) == {"d": time, "w": weekday, "later": 7}


def test_dates_follow_a_table_that_replaces_the_data(read):
    frame = pd.DataFrame({"date": ["2020-03-20"], "y": [1]})
    assert numbers(read(f'data "d.csv" by date in days\n{DATED}', frame, d=DAYS))["d"] == 3


@pytest.mark.parametrize("statement", ["", "data by date in days", 'data "d.csv" by day'])
def test_dates_need_an_axis(read, statement):
    with pytest.raises(ModelError) as caught:
        read(f"{statement}\n{DATED}", d="day,y\n1,1\n")
    assert {problem.code for problem in caught.value.diagnostics} == {"needs-dates"}


def test_a_date_is_not_taken_for_a_subtraction():
    with pytest.raises(UsageError, match="looks like a date"):
        evaluate_text("2020-03-23")


def test_a_constant_that_went_into_the_data_is_set_when_loading():
    text, frame = (
        "data by day; const k = 2; column y = k*x; y ~ Poisson(k)",
        pd.DataFrame({"day": [1], "x": [1]}),
    )
    model = pompdsl.compile(text, frame, params={"k": 3})
    assert system_of(model).dataset.observations["y"].tolist() == [3]
    with pytest.raises(UsageError, match="`k` = 3"):
        model.with_params({"k": 4})


def test_an_undeclared_column_is_offered_as_a_covariate(read):
    with pytest.raises(ModelError, match="covariate tested"):
        read('data "d.csv" by day\ny ~ Binomial(tested, 0.5)', d="day,y,tested\n1,1,4\n")


def test_what_was_read_travels_with_the_model(read, tmp_path):
    read(f'data "d.csv" by date in days\nconst N[age] from "ages.csv"\n{DATED}', d=DAYS)
    packed = pickle.dumps(pompdsl.load(tmp_path / "model.pomp"))
    for path in tmp_path.iterdir():
        path.unlink()
    assert pickle.loads(packed).constants == {"N[young]": 10, "N[60+]": 30, "d": 19, "w": 3, "later": 7}
