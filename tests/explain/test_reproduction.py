"""R0 against textbook closed forms."""

import math

import numpy as np
import pytest
import sympy
from support import MODELS

from pompdsl.data.load import load_dataset
from pompdsl.errors import UsageError
from pompdsl.explain.reproduction import reproduction_number
from pompdsl.language.frontend import read_source, resolve, source_from_text

VALUES = {"b": 2.3, "g": 0.7, "s": 1.9, "m": 0.03, "L": 40.0, "v": 0.2, "w": 0.11, "c": 0.6, "N": 1000.0}
OPENING = "param " + ", ".join(f"{name} = {value}" for name, value in VALUES.items()) + "\ny ~ Poisson(1)\n"
SIR = "state S = N - 1, I = 1, R = 0\nI -> R at g\n"
SEIR = "state S = N - 1, E = 0, I = 1, R = 0\nS -> E at b*I/N\n"

TEXTBOOK = {
    "SIR": (SIR + "S -> I at b*I/N", "b/g"),
    "total rate": (SIR + "S -> I at total b*S*I/(S + I + R)", "b/g"),
    "reaction": (SIR + "S + I -> 2 I at total b*S*I/N", "b/g"),
    "reaction with a latent stage": (
        SIR + "state E = 0\nS + I -> E + I at total b*S*I/N\nE -> I at s\nE -> none at m",
        "b*s/((s + m)*g)",
    ),
    "virus bursts and is used up": (
        "state V = 0, I = 1, S = N - 1\nS + V -> I at total c*S*V\nI -> 5 V at total g*I\nV -> none at L",
        "5*c*N/(c*N + L)",
    ),
    "SIS": ("state S = N - 1, I = 1\nS -> I at b*I/N\nI -> S at g", "b/g"),
    "SIRS": (SIR + "S -> I at b*I/N\nR -> S at w", "b/g"),
    "saturation": (SIR + "S -> I at b*I/N/(1 + c*I)", "b/g"),
    "escape": (SIR + "S -> I at 1 - exp(-b*I/N)", "b/g"),
    "noise": (SIR + "noise z ~ GammaNoise(c)\nS -> I at b*I/N*z", "b/g"),
    "imports": (SIR + "S -> I at b*(I + c)/N", "b/g"),
    "imports apart": (SIR + "S -> I at b*I/N\nnone -> I at c", "b/g"),
    "births": (SIR + "S -> I at b*I\nnone -> S at L\nS, I, R -> none at m", "b*L/(m*(g + m))"),
    "SEIR": (
        SEIR + "E -> I at s\nI -> R at g\nnone -> S at m*(S + E + I + R)\nS, E, I, R -> none at m",
        "b*s/((s + m)*(g + m))",
    ),
    "stages with deaths": (
        SEIR + "E -> I at s in 3 stages\nI -> R at g in 2 stages\nnone -> S at m*N\nS, E, I, R -> none at m",
        "b*(3*s/(3*s + m))**3*(1 - (2*g/(2*g + m))**2)/m",
    ),
    "vaccination": (
        SIR + "state V = 0\nS -> I at b*I/N\nS -> V at v\nV -> S at w\nV -> I at c*b*I/N",
        "b*(w + c*v)/(g*(v + w))",
    ),
    "asymptomatic": (
        SEIR.replace("b*I/N", "b*(I + c*A)/N")
        + "state A = 0\nE -> I at v*s\nE -> A at (1 - v)*s\nI -> R at g\nA -> R at w",
        "b*(v/g + c*(1 - v)/w)",
    ),
    "vector": (
        SIR + "state U = L, Z = 0\nS -> I at b*Z/N\nU -> Z at c*I/N\nnone -> U at m*L\nU, Z -> none at m",
        "sqrt(b*c*L/(N*g*m))",
    ),
    "reservoir": (SIR + "state W = 0\nS -> I at b*W/N\nnone -> W at c*I\nW -> none at w", "b*c/(g*w)"),
    "d/dt": (
        "state S = N - 1, I = 1\nd/dt S = L - b*S*I - m*S\nd/dt I = b*S*I - (g + m)*I",
        "b*L/(m*(g + m))",
    ),
}


def r0(text, infected=None, **values):
    model = resolve(source_from_text(OPENING + text))
    return reproduction_number(model, load_dataset(model), values, infected)


def at(formula, values):
    return float(sympy.sympify(formula, locals=values))


@pytest.mark.parametrize("name", TEXTBOOK)
def test_value_and_formula_are_the_textbook_ones(name):
    text, expected = TEXTBOOK[name]
    found = r0(text)
    assert found.value == pytest.approx(at(expected, VALUES), rel=1e-6), found.reason
    random = np.random.default_rng(1)
    elsewhere = {key: value * random.uniform(0.7, 1.3) for key, value in VALUES.items()}
    assert at(found.formula, elsewhere) == pytest.approx(at(expected, elsewhere))
    assert r0(text, **elsewhere).value == pytest.approx(at(expected, elsewhere), rel=1e-6)


@pytest.mark.parametrize("groups", [2, 7])
def test_strata_give_the_largest_eigenvalue(groups):
    random = np.random.default_rng(groups)
    contacts, sizes = random.uniform(0, 3, (groups, groups)).round(2), random.integers(100, 900, groups)
    found = r0(
        f"index k = 1 to {groups}\nconst C[k, k] = {contacts.tolist()}, n[k] = {sizes.tolist()}\n"
        "state S[a] = n[a] - 1 for a in k\nstate I[k] = 1\nI[a] -> none at g in 2 stages for a in k\n"
        "S[a] -> I[a] at sum(C[a, j]*I[j]/n[j] for j in k) for a in k"
    )
    assert found.value == pytest.approx(max(abs(np.linalg.eigvals(contacts))) / VALUES["g"], rel=1e-6)
    assert found.disease_free == {f"S[{k + 1}]": pytest.approx(size) for k, size in enumerate(sizes)}


def test_many_stages_have_a_value_without_a_formula():
    found = r0(SEIR + "E -> I at s in 150 stages\nI -> R at g\nE -> none at m")
    assert found.formula is None
    assert found.value == pytest.approx(2.3 / 0.7 * (1 + 0.03 / (150 * 1.9)) ** -150, rel=1e-6)


def test_the_limit_is_taken_at_few_infected():
    assert r0(SIR + "S -> I at b*I/N\nI -> R at 5 if I > 0.01 else 0").value == pytest.approx(2.3 / 0.7)
    assert r0(SIR + "S -> I at 1 - exp(-b*I/N)", N=1e9).value == pytest.approx(2.3 / 0.7, rel=1e-4)


def test_logistic_hosts_settle_at_their_capacity():
    found = r0("state S = 100, I = 1\nnone -> S at c*S\nS -> none at c*S/N\nS -> I at b*I\nI -> none at g")
    assert found.value == pytest.approx(2.3 * 1000 / 0.7, rel=1e-6)


def test_assumptions_are_stated():
    found = r0(SIR + "start 2\nnoise z ~ GammaNoise(v)\nS -> I at b*(1 + cos(t)/2)*z*(I + c)/N")
    assert found.value == pytest.approx(2.3 * (1 + math.cos(2) / 2) / 0.7)
    for words in ("t = 2", "noise is at its mean", "c = 0", "initial population"):
        assert words in " ".join(found.assumptions)
    assert "at the start only" in r0(SIR + "S -> I at b*I/N\nS, I, R -> none at m").assumptions[0]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (SIR + "S -> I at b", "--infected"),
        (SIR + "S -> I at b*I^0.9/N", "not proportional"),
        (SIR + "S -> I at b*I/N + 0.001", "no disease-free state"),
        ("state S = N, I = 1\nS -> I at b*I/N", "never stop"),
        ("state X = 1\nnext X = b*X", "no flows"),
        (SIR + "covariate rain\nS -> I at rain*I/N", "`rain`"),
    ],
)
def test_it_says_why_instead_of_guessing(text, reason):
    found = r0(text)
    assert found.value is None and reason in found.reason


def test_named_compartments_are_used_and_checked():
    births = "state X = 5\nnone -> X at b*X\nX -> none at g"
    assert r0(births).value is None
    assert r0(births, ["X"]).value == pytest.approx(2.3 / 0.7)
    with pytest.raises(UsageError, match="Did you mean `X`"):
        r0(births, ["x"])


def test_london_has_an_r0_once_its_exponent_is_one():
    model = resolve(read_source(MODELS / "london_measles.pomp"))
    dataset = load_dataset(model)
    assert reproduction_number(model, dataset, {}).value is None
    found = reproduction_number(model, dataset, {"alpha": 1, "amplitude": 0})
    beta = 56.8 * -math.expm1(-30.42 / 365.25) * 365.25
    assert found.value == pytest.approx(beta * 28.9 / (28.92 * 30.42), rel=1e-6)
    assert found.infected == ("E", "I")
