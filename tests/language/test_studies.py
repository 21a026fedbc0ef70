"""Functions, changes in time, delays, reactions, shared totals and derived columns."""

import numpy as np
import pytest
import sympy
from checks_support import codes_of
from language_support import errors, model, named
from scipy import integrate, interpolate, stats

from pompdsl.checks.conservation import conserved_totals
from pompdsl.language import functions as f
from pompdsl.language.fingerprint import meaning
from pompdsl.language.values import Values

FLOW = "state X = 0; none -> X at 5; count C = none -> X\n"
NAN = np.nan


def value(text, times=0.0, **given):
    found = model(text)
    return Values(found, given).at_time(times)[sympy.Symbol("x")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("let f(a, b) = a - b, x = f(b=1, a=5)*f(2, 1 + 3)", -8),
        ("let f(a) = a^2, x = f(f(1 + 1))", 16),
        ("const k = 10; let f(a) = a + k, x = sum(f(k) for k in 1 to 2)", 23),
        ("const k = 10; let f(a) = sum(a*k for k in 1 to 2), x = f(k)", 30),
        ("let f(a) = sum(a for k in 1 to 2), x = f(sum(k for k in 1 to 3))", 12),
        (
            "index g = u, v; const N[g] = [3, 4]; let f(z, a) = z[a], x = sum(f(N, b) for b in g) + f(N, v)",
            11,
        ),
        ("let spline(a) = 2*a, x = spline(4)", 8),
    ],
)
def test_a_function_sees_its_arguments_and_the_model_but_not_its_caller(text, expected):
    assert value(text) == expected


@pytest.mark.parametrize("count", [1, 3, 300])
def test_piecewise_changes_at_each_time(count):
    rng = np.random.default_rng(count)
    breaks, levels = np.sort(rng.choice(999, count, replace=False)), rng.random(count + 1)
    times = np.concatenate([breaks, breaks - 0.5, [1e4]])
    text = f"const b[1 to {count}] = {breaks.tolist()}; let x = piecewise(t, b, {levels.tolist()})"
    assert np.array_equal(value(text, times), levels[np.searchsorted(breaks, times, "right")])


@pytest.mark.parametrize("count", [4, 9])
def test_the_spline_is_scipys(count):
    coefficients, times = np.random.default_rng(count).normal(size=count), np.linspace(0, 15, 61)
    knots = 2 + 10 / (count - 3) * np.arange(-3, count + 1)
    expected = interpolate.BSpline(knots, coefficients, 3)(np.clip(times, 2, 12))
    node = named(model(f"let x = spline(t, {coefficients.tolist()}, 2, 12)"), "x").value.expr
    for form in (node, node.written_out()):
        assert f.evaluate(form, {f.TIME: times}) == pytest.approx(expected)


def test_a_computed_subscript_is_undefined_outside_its_family():
    found = model("index g = u, v; const e[g, 0 to 2] = [[1, 2, 3], [4, 5, 6]]; let x = e[v, t]")
    node, values = named(found, "x").value.expr, Values(found).at_time(np.array([-1, 0, 1.5, 2, 3, NAN]))
    for form in (node, node.written_out()):
        np.testing.assert_array_equal(values.of(form), [NAN, 4, NAN, 6, NAN, NAN])


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ("LogNormal(1.6, 0.5)", stats.lognorm(0.5, scale=np.exp(1.6))),
        ("Gamma(shape=0.4, rate=0.2)", stats.gamma(0.4, scale=5)),
        ("Exponential(mean=3)", stats.expon(scale=3)),
        ("Weibull(1.7, 6)", stats.weibull_min(1.7, scale=6)),
        ("Normal(2, 3)", stats.norm(2, 3)),
        ("Uniform(1, 6)", stats.uniform(1, 5)),
        ("Beta(2, 3)", stats.beta(2, 3)),
        ("StudentT(3, 4, 2)", stats.t(3, 4, 2)),
        ("StudentT(1, 4, 2)", stats.t(1, 4, 2)),
    ],
)
def test_the_weights_of_a_delay_follow_their_definition(law, truth):
    (term,) = model(f"{FLOW}y ~ Poisson(delayed(C, {law}, 3))").delays
    width, count = 2.0, term.count

    def chance(u, k):
        return truth.cdf((k + 1) * width - u) - truth.cdf(k * width - u)

    weights = np.array([integrate.quad(chance, 0, width, (k,), points=[1], epsabs=1e-7)[0] for k in range(4)])
    values = {f.count_ago(count, k): np.eye(4)[k] for k in range(4)} | {f.Interval(count): width}
    assert f.evaluate(term, values) == pytest.approx(weights / weights.sum(), abs=1e-6)


@pytest.mark.parametrize("size", [None, 3.0])
def test_states_that_share_a_total_have_its_joint_distribution(size):
    draw = f"DirichletMultinomial(9, [2, 0, 5, 3], size={size})" if size else "Multinomial(9, [2, 0, 5, 3])"
    found = model(f"state (D, A, C, B) ~ {draw}")
    values, probability = Values(found, {"D": 2, "A": 0, "C": 4}), 1.0
    for name in "DC":
        n, p, *total = map(values.of, named(found, name).initial.exprs.values())
        law = stats.betabinom(n, total[0] * p, total[0] * (1 - p)) if size else stats.binom(n, p)
        probability *= law.pmf(values[sympy.Symbol(name)])
    shares = np.array([0.2, 0.5, 0.3])
    joint = stats.dirichlet_multinomial(size * shares, 9) if size else stats.multinomial(9, shares)
    assert probability == pytest.approx(joint.pmf([2, 4, 3]))
    assert values.of(named(found, "B").initial.expr) == 3


def test_rounding_does_not_spoil_an_empty_last_class():
    found = model("const s = 0.9, i = 0.1; state (S, I, R) ~ Multinomial(9, [s, i, 1 - s - i])")
    assert Values(found).of(named(found, "I").initial.exprs["p"]) == 1


def test_reactions_conserve_weighted_totals():
    found = model("state A = 9, B = 0; 2 A -> B at total A; B -> A + A at total B; count C = 2*A -> B")
    assert conserved_totals(found) == [{"A": 1, "B": 2}]
    assert found.counts[0].reactions == (found.reactions[0].ends,)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("change(a)", [NAN, 3, NAN, NAN]),
        ("change(b, 1)", [-1, 1, 0, -1]),
        ("missing if a < 2 else a*k + t", [NAN, 9, NAN, 15]),
        ("1 if a > 2 else 0", [0, 1, NAN, 1]),
        ("0 if a == missing else a", [1, 4, 0, 6]),
        ("a > 2 or b == 1", [0, 1, 1, 1]),
        ("a > 2 and b == 1", [0, 1, NAN, 0]),
        ("max(a, 2)^0.5", [2**0.5, 2, NAN, 6**0.5]),
    ],
)
def test_what_depends_on_a_missing_value_is_missing(expression, expected):
    found = model(f"const k = 2; column y = {expression}")
    table = {"a": np.array([1, 4, NAN, 6]), "b": np.array([0, 1, 1, 0])}
    np.testing.assert_allclose(found.columns[0].compute(table, np.arange(4.0), Values(found)), expected)


@pytest.mark.parametrize(("kind", "term"), [("euler", f.CountLag), ("discrete", f.Lag)])
def test_a_state_that_resets_is_lagged_as_a_count_unless_steps_are_counted(kind, term):
    found = model(f"process {kind}; state M = 0 resets; next M = M + 1; y ~ Poisson(lag(M, 2))")
    assert found.memory_terms == {term(sympy.Symbol("M"), 2)}


def test_every_feature_moves_the_fingerprint():
    lines = [
        "y ~ Poisson(C)",
        "y ~ ZeroInflated(0.1, Poisson(C))",
        "y ~ Poisson(lag(C, 1))",
        "y ~ Poisson(delayed(C, LogNormal(1, 2), 3))",
        "y ~ Poisson(delayed(C, Weibull(1, 2), 3))",
        "y ~ Poisson(C); X -> 2 X at total X",
        "y ~ Poisson(D); count D = none -> X",
        "y ~ Poisson(D); count D = none -> X since last y",
        "y ~ Binomial(C, 1/2); z ~ Binomial(C, 1/2)",
        "(y, z) ~ Multinomial(C, [1, 1])",
    ]
    assert len({meaning(model(FLOW + line)) for line in lines}) == len(lines)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("let f(a) = g(a), g(a) = f(a), x = f(1)", "circular-definition"),
        ("let f(a) = a, x = f(1, 2)", "bad-arguments"),
        ("let f(a) = a, x = f", "wrong-kind"),
        (
            "let f0(a) = a; let x = f9(1)"
            + "".join(f"; let f{k + 1}(a) = f{k}(((((((((a)))))))))" for k in range(9)),
            "too-deep",
        ),
        ("param a = 1 prior Normal(b, 1), b = 1 prior Normal(c, 1); let c = 2*a", "circular-definition"),
        ("param a = 1 prior Normal(X, 1)", "not-allowed-here"),
        ("let x = piecewise(t, [1, 2], [1, 2])", "wrong-shape"),
        ("let x = spline(t, [1, 2, 3], 0, 1)", "wrong-shape"),
        ("let x = date(2020-03-23)", "bad-arguments"),
        ("index g = u, v; const e[g] = 1; let x = e[t]", "bad-subscript"),
        ("y ~ Poisson(lag(C, 1e9))", "too-large"),
        ("y ~ Poisson(delayed(C, LogNormal(1, 1), 1e6))", "too-large"),
        ("y ~ Poisson(delayed(C, LogNormal(1, 0), 5))", "bad-arguments"),
        ("y ~ Poisson(delayed(C, LogNormal(X, 1), 5))", "not-allowed-here"),
        ("y ~ Poisson(delayed(C, Poisson(1), 5))", "bad-arguments"),
        ("y ~ Poisson(delayed(X, [1, 1]))", "wrong-kind"),
        ("let late = lag(C, 1); X -> none at late", "not-allowed-here"),
        ("covariate r; y ~ Poisson(lag(r, X))", "not-allowed-here"),
        ("covariate r; y ~ Poisson(lag(r, -1))", "bad-lag"),
        ("y ~ ZeroInflated(0.1, Normal(0, 1))", "bad-arguments"),
        ("y ~ Multinomial(5, [1, 1])", "wrong-shape"),
        ("(y, z) ~ Poisson(1)", "wrong-shape"),
        ("(y, z) ~ Multinomial(5, [0, 0])", "bad-arguments"),
        ("state (A, B) ~ Multinomial(B, [1, 1])", "circular-definition"),
        ("X -> 2 X at 1", "reaction-rate"),
        ("X + X -> 2 X at total 1", "bad-arrow"),
        ("count D = X -> 2 X", "unknown-move"),
        ("count D = none -> X since last C", "wrong-kind"),
        ("param p = 1; column y = p*a", "not-allowed-here"),
        ("column a = b, b = a", "circular-definition"),
        ("let x = change(X)", "unknown-function"),
    ],
)
def test_mistakes(text, code):
    assert {problem.code for problem in errors(FLOW + text)} == {code}


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ("param m = 1, s = 1 positive, a = 2 positive prior LogNormal(m, s); y ~ Poisson(a)", []),
        ("param s = 1 positive; y ~ Poisson(delayed(C, LogNormal(1, s), 20))", []),
        ("param s = 1; y ~ Poisson(delayed(C, LogNormal(1, s), 20))", ["argument-range"]),
        ("y ~ Binomial(lag(C, 2), 0.5)", []),
        ("y ~ Binomial(delayed(C, LogNormal(1, 1), 20), 0.5)", ["argument-range"]),
        ("param e[0 to 6] = 1 positive; y ~ Poisson(e[floor(t) % 7])", []),
        ("param e[1 to 7] = 1 positive; y ~ Poisson(e[floor(t) % 7])", ["argument-range"]),
        ("param a = 5, b = 3; y ~ Poisson(piecewise(t, [a, b], [1, 2, 3]))", ["unordered-times"]),
        ("param p = 0.1 positive; y ~ ZeroInflated(p, Poisson(C))", ["argument-range"]),
        ("param (s, i) = (0.4, 0.6) in simplex; state (S, I) ~ Multinomial(9, [s, i]); y ~ Poisson(I)", []),
        ("param s = 0.4 positive; (y, z) ~ Multinomial(X, [s, 1 - s])", ["argument-range"]),
        ("state (S, I) ~ Multinomial(9.5, [1, 1])", ["invalid-argument"]),
        ("param b = 1 positive; state Y = 0; 2 X -> Y at total b*X*(X - 1); y ~ Poisson(Y)", []),
        ("state Y = 0; X + Y -> 2 Y at total X*Y", ["empty-compartment"]),
        ("state Y = 1; X + Y -> 2 Y at total Y", ["total-lacks-source"]),
        ("X -> 2 X at X", ["reaction-rate"]),
        ("param b = 1; X -> 2 X at total b*X", ["negative-rate"]),
    ],
)
def test_the_checks(text, codes):
    assert codes_of(FLOW + text) == codes
