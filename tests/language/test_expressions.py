import math
import random

import numpy as np
import pytest
import sympy
from language_support import errors, model, named

from pompdsl.errors import UsageError
from pompdsl.language import functions as f
from pompdsl.language.frontend import evaluate_text

x, y, z, t = sympy.symbols("x y z t")


def expr(text):
    return named(model(f"param x = 1, y = 2, z = 3\nlet it = {text}"), "it").value.expr


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/12", 1 / 12),
        ("-2^2", -4),
        ("2**3^2", 512),
        ("2^-1", 0.5),
        ("7 - 2 - 1", 4),
        ("12/2/3", 2),
        ("2*7 % 4*3", 6),
        ("-1 % 3", 2),
        ("1 < 2 < 2", 0),
        ("3 > 2 >= 2 != 1", 1),
        ("2 and 3", 1),
        ("not 1 == 2", 1),
        ("1 or 0 and 0", 1),
        ("1 if 0 else 2 if 0 else 3", 3),
        ("1 if 1 else 1/0", 1),
        ("round(2.5) + round(3.5)", 6),
        ("max(1, 5, 3) - min([4, 2])", 3),
        ("sum(i*j for i in 1 to 3 for j in 1 to i if j != 2)", 15),
        ("periodic_spline(0, [1, 10, 0, 0, 0, 100], 1)", 2 / 3 + 110 / 6),
        ("expit(logit(.25)) + cos(pi)", -0.75),
        ("−1 × 4 ÷ 2 # pasted", -2),
        ("-inf", -math.inf),
    ],
)
def test_constant_arithmetic(text, value):
    assert evaluate_text(text) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    ["", "mu", "t", "1/0", "1,5", "1) + (2", "1); start (2", "9^9^9", "[1]", "__import__('os')", "1 +"],
)
def test_text_that_is_not_a_number_is_a_usage_error(text):
    with pytest.raises(UsageError):
        evaluate_text(text)


def test_expressions_equal_those_that_sympy_builds():
    assert expr("x*y/z - 2*x + 1") == x * y / z - 2 * x + 1
    assert expr("(2*x*y)^2/x") == 4 * x * y**2
    assert expr("x > y") == f.Less(y, x)
    assert expr("x != y") == f.Not(f.Equal(x, y))


def test_literals():
    assert expr("52e6").is_Integer
    assert expr("0.3").is_Float
    assert expr("1e300").is_Float
    assert expr("t/365.25") == sympy.Rational(4, 1461) * t
    assert f.evaluate(expr("t/365.25"), {t: 365.25 * 3}) == 3


@pytest.mark.parametrize("text", ["0.3*(x - y)", "2*(x - y)", "-(x - y)", "(x - y)/3"])
def test_numbers_are_not_spread_over_sums(text):
    assert expr(text).args[1] == x - y
    assert any(term.is_Mul and term.args[1] == x - y for term in expr(f"z + {text}").args)


@pytest.mark.parametrize(
    "text", ["(1000*x)^(122/125)", "(2*x)^1e9", "(-8*x)^(1/3)", "2^0.5*x", "0^(-x)", "2^x*3^x"]
)
def test_powers_hold_only_plain_numbers(text):
    for node in sympy.preorder_traversal(expr(text)):
        assert node.free_symbols or node.is_Float or (node.is_Rational and abs(node.p) <= 2**53)


@pytest.mark.parametrize(
    "text",
    [
        "1/0",
        "x/(y - y)",
        "x % 0",
        "log(0)",
        "sqrt(-1)",
        "(-8)^(1/3)",
        "0^-1",
        "9^9^9",
        "1e999",
        "inf - inf",
        "0*inf",
    ],
)
def test_an_undefined_constant_is_a_positioned_error(text):
    (found,) = errors(f"param x = 1, y = 2\nlet it = 1 + ({text})")
    assert (found.code, found.line, found.column) == ("undefined-value", 2, 15)


def _random_expression(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "z", "2.0", "0.3", "7.0", "1.5"])
    a, b, c = (_random_expression(rng, rng.randrange(depth)) for _ in range(3))
    return rng.choice(
        [
            f"{a} + {b}",
            f"{a} - ({b})",
            f"({a})*{b}",
            f"-{a}",
            f"({a})/(1 + abs({b}))/2.5",
            f"({a})**2",
            f"(3*x)**-2*{a}",
            f"(2*y)**0.5*{a}",
            f"({a} if x < y <= 2.0 or not z else {b})",
            f"min({a}, {b}, {c})",
        ]
    )


def test_random_expressions_mean_what_they_do_in_python():
    rng = random.Random(1)
    for _ in range(300):
        text = _random_expression(rng, 4)
        values = {name: rng.uniform(0.5, 2.5) for name in "xyz"}
        found = f.evaluate(expr(text), {sympy.Symbol(name): value for name, value in values.items()})
        np.testing.assert_allclose(found, eval(text, dict(values)), rtol=1e-10, atol=1e-10, err_msg=text)
