"""The `unit` statement: what each spelling means, worked out by hand with numpy."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy
from checks_support import diagnose
from mutations import mutants

import pompdsl
from pompdsl.checks.manual import codes
from pompdsl.inference.core.saved_params import read_params
from pompdsl.language.values import Values
from pompdsl.model.model import panel_of

HEAD = """
unit town = a, "New York", c
index age = young, old
process discrete
const N[town] = [10, 20, 40], V[town, town] = [[0, 1, 2], [3, 0, 0], [0.5, 4, 0]]
const C[town, age] = [[1, 2], [3, 4], [5, 6]]
param g = 2 positive, k[town] = [1, 2, 3] positive
state I = 1, Z[age] = 1
let share = I/N
"""
TOWNS = ["a", "New York", "c"]
N, K, G, X = np.array([10, 20, 40]), np.array([1, 2, 3]), 2, np.array([3.0, 7, 2])
V, C = np.array([[0, 1, 2], [3, 0, 0], [0.5, 4, 0]]), np.array([[1, 2], [3, 4], [5, 6]])
Z = np.array([[2.0, 5], [7, 11], [13, 17]])


def value_of(lines, towns=TOWNS):
    """Of `z` in each unit, and whether the model is coupled."""
    panel = panel_of(pompdsl.compile(f"{lines}\ny ~ Normal(z, 1)"))
    whole, states = panel.joined(), {f"I[{town}]": x for town, x in zip(towns, X, strict=True)}
    states |= {f"Z[{u},{a}]": Z[i, j] for i, u in enumerate(towns) for j, a in enumerate(["young", "old"])}
    known = Values(whole.resolved, whole.values() | states)
    return [float(known[sympy.Symbol(f"z[{town}]")]) for town in towns], panel.is_coupled


@pytest.mark.parametrize(
    ("lines", "expected", "coupled"),
    [
        ("let z = g*k*I/N", G * K * X / N, False),
        ("let z[town] = k[town]*I[town]*share[town]", K * X * X / N, False),
        ("let z[u] = k[u]*I[u] for u in town", K * X, False),
        ("let z = C[old] + C[town, young]*Z[old]", C[:, 1] + C[:, 0] * Z[:, 1], False),
        ("let z = N/sum(N[v] for v in town)", N / N.sum(), False),
        ("const all = sum(N[v] for v in town); let z = N/all", N / N.sum(), False),
        ("let z = sum(V[town, v] for v in town) + N[c]", V.sum(axis=1) + N[2], False),
        ('let z = 5 if town == "New York" else I', [X[0], 5, X[2]], False),
        ("let z = sum(V[town, v]*I[v]/N[v] for v in town)", V @ (X / N), True),
        ("let z = sum(V[v, town]*(share[v] - share) for v in town)", V.T @ (X / N) - V.sum(0) * X / N, True),
        ("let z = N/max(N[v] for v in town)", N / N.max(), False),
        ("let z = min(V[town, v] + I[v] for v in town)", (V + X).min(axis=1), True),
        ("let z = sum(I[v] for v in town if v != town)", X.sum() - X, True),
        ("let z = sum(I[v] for v in town if N[v] > N)", [X[1] + X[2], X[2], 0], True),
        ('let z = I[c] + I["New York"]*k[a]', [X[2] + X[1] * K[0]] * 3, True),
        ("let z = sum(V[town, v]*Z[v, b]*C[b] for v in town for b in age)", (V @ Z * C).sum(axis=1), True),
        ("let z = sum(min(I, I[v])*k[v] for v in town)", np.minimum.outer(X, X) @ K, True),
        (
            "let w[town, v] = N*N[v]^g/(1 + V[town, v]) for v in town; let z = sum(w[town, v]*I[v] for v in town)",
            np.outer(N, N**G) / (1 + V) @ X,
            True,
        ),
        (
            "let met = sum(V[town, v]*I[v] for v in town); let z = sum(V[town, v]*met[v] for v in town)",
            V @ V @ X,
            True,
        ),
        (
            "let f(x) = x/(k + x); let z = sum(f(I[v]) for v in town)",
            (X / np.add.outer(K, X)).sum(axis=1),
            True,
        ),
    ],
)
def test_spellings(lines, expected, coupled):
    assert value_of(HEAD + lines) == (pytest.approx(list(expected)), coupled)


def test_numbered_units_are_numbers():
    head = HEAD.replace('a, "New York", c', "1 to 3")
    assert value_of(head + "let z = town*I[town % 3 + 1]", "123")[0] == list([1, 2, 3] * np.roll(X, -1))
    assert value_of(head + "let z = max(I[v] - v*town for v in town)", "123")[0] == [5, 3, 1]


@pytest.mark.parametrize(
    ("lines", "code", "words"),
    [
        ("let z = g[town]", "bad-subscript", "shared by every town"),
        ("let z = Z[old, town]", "bad-subscript", "comes before"),
        ('let z = I["New Yrok"]', "bad-subscript", "Did you mean `New York`"),
        ("let z = town + 1", "wrong-kind", "not a number"),
        ("const z = N/2", "bad-unit", "shared by every town"),
        ("I[town] -> I[v] at V[town, v] for v in town; let z = I", "bad-unit", "Nobody moves"),
        ("I -> none at V[town, v]*I[v] for v in town; let z = I", "bad-unit", "write `sum("),
        ("let z = I[v] for v in town", "bad-unit", "write `sum("),
        ("let z = sum(I[town] for town in town)", "bad-unit", "is this unit"),
        ("let z = sum(N)", "bad-arguments", "`sum(N[v] for v in town)`"),
        ("unit tank = 1 to 2; let z = I", "duplicate", "unit"),
    ],
)
def test_mistakes(lines, code, words):
    (found,) = [each for each in diagnose(f"{HEAD}{lines}\ny ~ Normal(z, 1)") if each.severity == "error"]
    assert code in found.code and words in found.message + found.hint


def test_unit_is_still_free_as_a_name():
    assert pompdsl.compile("param unit = 2 positive; y ~ Poisson(unit)").params == {"unit": 2}


VALUES = """
unit town = a, b, c
index age = young, old
const N[town] = [10, 20, 40], half[town] = N/2
param g = 2 positive, k[town] = N/10 positive, q[town, age] = 1 positive
param (s[town], i[town]) = (3, 1) in simplex
y ~ Poisson(g*k*half*(q[young] + s*q[old] + i))
"""


@pytest.fixture(scope="module")
def model():
    return pompdsl.compile(VALUES)


def changes(model, params):
    before, after = (each.params | each.constants for each in (model, model.with_params(params)))
    return {name: value for name, value in after.items() if value != before[name]}


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"k": 4}, {"k[a]": 4, "k[b]": 4}),
        ({"k[b]": 7, "k": 4}, {"k[a]": 4, "k[b]": 7}),
        ({"k": [1, 5, 4]}, {"k[b]": 5}),
        ({"k": {"c": 9}}, {"k[c]": 9}),
        ({"N[b]": 30}, {"N[b]": 30, "half[b]": 15, "k[b]": 3}),
        ({"q[b]": 2, "q[c, old]": 3}, {"q[b,young]": 2, "q[b,old]": 2, "q[c,old]": 3}),
        ({"q[old]": 2}, {"q[a,old]": 2, "q[b,old]": 2, "q[c,old]": 2}),
        ({"s[a]": 0.5}, {"s[a]": 0.5, "i[a]": 0.5}),
        (pd.DataFrame({"town": ["c", "a"], "k": [6, np.nan], "g": 3}), {"k[c]": 6, "g": 3}),
    ],
)
def test_setting_values(model, params, expected):
    assert changes(model, params) == pytest.approx(expected)
    own = model.with_params(params).unit("b")
    assert own.params["k"] == pytest.approx(expected.get("k[b]", 2))


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"g[a]": 1}, "shared by every town"),
        ({"k[d]": 1}, "no parameter or constant called"),
        ({"k[b]": -1}, r"k\[b\]"),
        ({"k": [1, 2]}, "3"),
        ({"g": {"a": 1, "b": 2}}, "cannot differ"),
    ],
)
def test_bad_values(model, params, words):
    with pytest.raises(pompdsl.UsageError, match=words):
        model.with_params(params)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("by_unit.csv", "Town,k,g,loglik\nb,5,3,-9\nother,1,3,-1\na,,3,-7\nc,4,3,-2\n"),
        ("flat.csv", "g,k[b],loglik\n1,1,-9\n3,5,-2\n"),
        ("pairs.csv", "name,value\ng,3\nk[b],5\n"),
        ("result.json", json.dumps({"params": {"g": 3, "k[b]": 5}, "constants": {"half[a]": 5}})),
        ("nested.json", json.dumps({"g": 3, "k": {"b": 5}})),
    ],
)
def test_values_from_a_file(model, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert changes(model, read_params(tmp_path / name, panel_of(model))) == {"g": 3, "k[b]": 5}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("town,k\na,1\na,2\n", "more than one row"),
        ("town,g\na,1\nb,2\n", "cannot differ"),
        ("town,k\nz,1\n", "no row"),
    ],
)
def test_bad_tables_of_values(model, tmp_path, text, words):
    (tmp_path / "values.csv").write_text(text)
    with pytest.raises(pompdsl.UsageError, match=words):
        read_params(tmp_path / "values.csv", panel_of(model))


def test_labels_with_leading_zeros_match_a_table(tmp_path):
    model = pompdsl.compile('unit county = "01001", "01003"; param m[county] = 1; y ~ Normal(m, 1)')
    (tmp_path / "values.csv").write_text("county,m\n01003,2\n01001,3\n")
    assert read_params(tmp_path / "values.csv", panel_of(model)) == {"m[01001]": 3, "m[01003]": 2}
    assert model.with_params(pd.read_csv(tmp_path / "values.csv")).unit(1003).params == {"m": 2}


def test_the_code_does_not_depend_on_the_units():
    few, many = (
        pompdsl.compile(f"unit town = 1 to {n}\nparam m[town] = 2; y ~ Normal(m, 1)") for n in (2, 1000)
    )
    assert few.code() == many.code() and len(many.params) == 1000
    assert len({id(panel_of(many).unit(label).compiled.program()) for label in (1, 500, 1000)}) == 1


@pytest.mark.parametrize(("count", "seed"), [(60, 1), pytest.param(1000, 2, marks=pytest.mark.slow)])
def test_a_damaged_model_gives_a_diagnostic_or_code(count, seed):
    text = HEAD + "let w[town, v] = g*V[v, town] for v in town\nnext Z[b] = Z[c, b]*C[b] for b in age\n"
    text += "I -> none at k*sum(w[town, v]*share[v] for v in town if v != town)\ny ~ Poisson(I + Z[old])"
    for mutant in mutants(text, count, seed):
        try:
            model = pompdsl.compile(mutant)
            assert model.code() and model.equations() and str(model.summary())
        except pompdsl.ModelError as problem:
            assert all(found.code in codes() and found.hint for found in problem.diagnostics), mutant
