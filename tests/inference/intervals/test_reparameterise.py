import math
import pickle

import numpy as np
import pytest

import pompdsl
from pompdsl.inference.intervals.quantity import quantity_named

TEXT = """
const N = 4
param a = 2 positive
param b = 0.5 positive
param p = 0.3 in (0, 1)
param z = -1
let ratio = a/b
let twice = 2*ratio
state X = 1
next X = X*p
y ~ Normal(a + b*t + z*X, N)
"""


@pytest.fixture(scope="module")
def model():
    return pompdsl.compile(TEXT)


def named(model, text, fixed=()):
    return quantity_named(model._system, text, model._system.values(), fixed)


@pytest.mark.parametrize(
    ("text", "formula", "domain"),
    [
        ("twice", lambda a, b, p, z: 2 * a / b, (0, math.inf)),
        ("q = a/(a + b)", lambda a, b, p, z: a / (a + b), (0, 1)),
        ("q = 1 - exp(-a*N)", lambda a, b, p, z: 1 - math.exp(-4 * a), (0, 1)),
        ("q = exp(z)/(1 + exp(z))", lambda a, b, p, z: 1 / (1 + math.exp(-z)), (0, 1)),
        ("q = sqrt(a^2 + b^2)", lambda a, b, p, z: math.hypot(a, b), (0, math.inf)),
        ("q = log(2)/a", lambda a, b, p, z: math.log(2) / a, (0, math.inf)),
        ("q = log(ratio)", lambda a, b, p, z: math.log(a / b), (-math.inf, math.inf)),
        ("p/(1 - p)", lambda a, b, p, z: p / (1 - p), (0, math.inf)),
        ("q = 2^z + 3", lambda a, b, p, z: 2**z + 3, (3, math.inf)),
        ("q = N*p", lambda a, b, p, z: 4 * p, (0, 4)),
    ],
)
def test_a_start_has_the_value_asked_for_and_lies_in_the_domain(model, text, formula, domain):
    quantity, random = named(model, text), np.random.default_rng(1)
    assert (quantity.scale.low, quantity.scale.high) == pytest.approx(domain)
    here = quantity.space.to_estimation(quantity.space.values)
    for _ in range(10):
        wanted = formula(**model._system.parameters_of(quantity.space.point(here + random.normal(0, 0.5, 4))))
        point = quantity.restored(quantity.start_at(wanted, here))
        assert formula(**model.with_params(point).params) == pytest.approx(wanted)


def test_the_rewritten_model_reaches_a_worker_unchanged(model):
    searched = named(model, "q = a + b*p").searched
    assert pickle.loads(pickle.dumps(searched)).fingerprint == searched.fingerprint != model.fingerprint


def test_a_fixed_parameter_is_never_eliminated(model):
    assert "b" not in named(model, "ratio", ["a"]).searched.parameter_names


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("q = a*exp(a)", "cannot be solved"),
        ("q = z^2", "cannot be solved"),
        ("q = p*(1 - p)", "cannot be solved"),
        ("q = floor(a)", "cannot be solved"),
        ("q = " + "+".join(f"(a + {k})^4/(a^3 + {k + 1})" for k in range(20)), "cannot be solved"),
        ("q = 2*N", "no estimated parameter"),
        ("q = a*X", "parameters and constants alone"),
        ("q = a/ratoi", "Did you mean `ratio`"),
        ("q = a +", "Cannot profile"),
        ("q = a; param c = 1", "one expression"),
        ("q = __import__('os')", "Cannot profile"),
        ("a = 2*b", "another"),
        ("ratoi", "Did you mean `ratio`"),
        ("X", "changes with time"),
        (3, "as text"),
    ],
)
def test_what_cannot_be_profiled_is_explained(model, text, words):
    with pytest.raises(pompdsl.UsageError, match=words):
        named(model, text)
