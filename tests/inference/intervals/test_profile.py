"""Profiles of exact likelihoods, against scipy and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from model_support import model_of
from scipy import optimize, stats

import pompdsl
from pompdsl.cli.main import run
from pompdsl.model.model import system_of
from pompdsl.runs.runner import Evaluation, Runner

CUTOFF = stats.chi2.ppf(0.95, 1) / 2
LINE = "param a = {}\nparam b = 10 {}\ny ~ Poisson(a*t + b)"


@pytest.fixture(scope="module")
def line():
    return pompdsl.load("linear_counts")


@pytest.fixture(scope="module")
def fit(line):
    return pompdsl.fit(line, 2, seed=1)


def said(result, words):
    return any(words in warning for warning in result.warnings)


def line_drop(line, coefficients, low, high, top=-390.05863):
    """How far below `top` the best line lies, as one number moves its coefficients between low and high."""
    x, y = line.data.to_numpy().T
    best = optimize.minimize_scalar(
        lambda free: -stats.poisson.logpmf(y, np.polyval(coefficients(free), x)).sum(),
        bounds=(low, high),
        options={"xatol": 1e-10},
    )
    return top + best.fun


def with_line_data(line, text):
    return pompdsl.compile(text, line.data.rename(columns={"x": "time"}))


def test_the_ends_are_where_the_exact_profile_crosses_the_cutoff(line):
    result = pompdsl.profile(line, "a", points=9, seed=1)
    for end in (result.lower, result.upper):
        assert line_drop(line, lambda b, end=end: (end, b), 5, 15) == pytest.approx(CUTOFF, abs=1e-4)
    wald = 0.094974 + 1.96 * 0.008635 * np.array([-1, 1])
    assert (result.lower, result.upper) == pytest.approx(wald, abs=0.05 * 0.008635)
    assert (result.mle, result.loglik) == pytest.approx((0.094974, -390.05863), abs=1e-5)
    assert (result.wilks_lower, result.wilks_upper) == (result.lower, result.upper)
    assert not result.warnings


def test_a_derived_quantity(line, fit):
    result = pompdsl.profile(line, "middle = 70*a + b", fit=fit, points=7)
    for end in (result.lower, result.upper):
        assert line_drop(line, lambda a, end=end: (a, end - 70 * a), 0, 0.2) == pytest.approx(
            CUTOFF, abs=1e-4
        )
    frame = result.to_frame()
    assert list(frame)[:3] == ["middle", "a", "b"]
    assert frame["middle"].to_numpy() == pytest.approx(70 * frame["a"] + frame["b"])


def test_the_eliminated_parameter_stays_in_its_domain(line):
    model = with_line_data(line, LINE.format("0.095 in (0.09, 0.1)", "in (9.5, 11)"))
    result = pompdsl.profile(model, "last = 140*a + b", points=7, seed=1)
    frame = result.to_frame().query("loglik > -inf")
    assert frame["a"].between(0.09, 0.1).all() and frame["b"].between(9.5, 11).all()
    for end in (result.lower, result.upper):
        low, high = max(0.09, (end - 11) / 140), min(0.1, (end - 9.5) / 140)
        assert line_drop(line, lambda a, end=end: (a, end - 140 * a), low, high) == pytest.approx(
            CUTOFF, abs=0.02
        )


def test_a_constant_carries_those_defined_from_it(line):
    model = with_line_data(line, "const half = 4, b = 2*half\nparam a = 0.1 positive\ny ~ Poisson(a*t + b)")
    result = pompdsl.profile(model, "half", points=7, seed=1)
    assert result.mle == pytest.approx(10.3666 / 2, abs=1e-3) and not result.warnings
    for end in (result.lower, result.upper):
        assert line_drop(line, lambda a, end=end: (a, 2 * end), 0, 0.2) == pytest.approx(CUTOFF, abs=1e-4)


def test_a_member_of_a_simplex_has_the_binomial_interval():
    text = """index kind = one, two, three
    param share[kind] = [0.3, 0.3, 0.4] in simplex
    u ~ Poisson(100*share[one]); v ~ Poisson(100*share[two]); w ~ Poisson(100*share[three])"""
    model = pompdsl.compile(text, pd.DataFrame({"time": [1], "u": [20], "v": [50], "w": [30]}))
    result = pompdsl.profile(model, "share[one]", points=7, seed=1)
    drops = stats.binom.logpmf(20, 100, 0.2) - stats.binom.logpmf(20, 100, [result.lower, result.upper])
    assert drops == pytest.approx([CUTOFF] * 2, abs=1e-4)
    assert result.to_frame().filter(like="share").sum(axis=1).to_numpy() == pytest.approx(1)


@pytest.mark.parametrize(("high", "at_edge"), [(0.105, False), (0.09, True)])
def test_an_end_at_the_bound_is_open(line, high, at_edge):
    model = with_line_data(line, LINE.format(f"0.05 in (0, {high})", "positive"))
    result = pompdsl.profile(model, "a", points=7, seed=1)
    assert result.upper is None and result.upper_at_bound and not result.lower_at_bound
    assert said(result, "reaches the bound") and said(result, "peaks at the edge") == at_edge
    assert line_drop(line, lambda b: (result.lower, b), 5, 15, result.loglik) == pytest.approx(
        CUTOFF, abs=1e-3
    )
    assert (result.mle == high) == at_edge
    assert "(its bound)" in repr(result)


def test_a_parameter_that_cannot_be_estimated_has_a_flat_profile(line):
    model = with_line_data(line, "param a = 2 positive\nparam b = 5 positive\ny ~ Poisson(a*b)")
    result = pompdsl.profile(model, "a", points=5, seed=1)
    assert (result.lower, result.upper) == (None, None) and said(result, "flat")


def test_a_maximum_on_a_cliff():
    data = pd.DataFrame({"time": range(1, 5), "y": [34, 30, 27, 26]})
    result = pompdsl.profile(
        pompdsl.compile("param top = 40 positive; y ~ Uniform(0, top)", data), "top", points=5, seed=1
    )
    assert (result.lower, result.upper) == pytest.approx((34, 34 * np.exp(CUTOFF / 4)), rel=1e-3)


def test_a_given_range_is_kept_and_its_edge_is_no_end(line, fit):
    result = pompdsl.profile(line, "a", fit=fit, range=(0.07, 0.1), points=7)
    assert result.values == pytest.approx(np.linspace(0.07, 0.1, 7))
    assert result.upper is None and not result.upper_at_bound and said(result, "Widen the range")
    assert result.lower == pytest.approx(0.07802, abs=1e-5)
    assert said(
        pompdsl.profile(line, "a", fit=fit, range=(0.02, 0.05), points=5), "should include a = 0.09497"
    )


def test_a_higher_peak_than_the_fit_and_an_interval_in_pieces():
    text = "param m = -2\ny ~ Normal(m^2, 0.5)\nw ~ Normal(m, 3)"
    model = pompdsl.compile(text, pd.DataFrame({"time": [1], "y": [4.0], "w": [2.0]}))
    result = pompdsl.profile(model, "m", fit=pompdsl.fit(model, 1, seed=1), range=(-3, 3), points=25)
    assert result.mle == pytest.approx(2, abs=1e-3) and result.lower < -2 and result.upper > 2
    assert said(result, "higher log likelihood than the fit") and said(result, "several pieces")
    assert result.fit_moved and result.fit.converged
    assert result.params == result.fit.params == pytest.approx({"m": 2}, abs=1e-3)


def test_what_the_fit_held_stays_held(line):
    held = pompdsl.fit(line, 1, fixed={"b": 10}, seed=1)
    assert set(pompdsl.profile(line, "a", fit=held, points=5).to_frame()["b"]) == {10}


def test_a_stored_fit_is_finished_again_and_not_taken_on_trust(line, tmp_path):
    short = {"a": 0.09, "b": 11.5}
    with Runner(system_of(line), "fit", store=tmp_path) as runner:
        runner.record(Evaluation(short, pompdsl.pfilter(line, params=short).loglik, 0.0, 0, 1, "fit", 1))
    result = pompdsl.profile(line, "b", points=5, store=tmp_path)
    assert result.fit.starts == 1 and result.fit.converged and not result.fit_moved
    assert result.fit.params["b"] == pytest.approx(10.3666, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"range": (2, 1)}, "lower value"),
        ({"range": (-1, 1)}, "lies between 0 and inf"),
        ({"range": 3}, "two numbers"),
        ({"points": 2}, "at least 5"),
        ({"level": 95}, "between 0 and 1"),
        ({"fixed": "a"}, "is fixed"),
        ({"fit": {"a": 1}}, "result of pompdsl.fit"),
    ],
)
def test_bad_arguments_are_explained(line, options, words):
    with pytest.raises(pompdsl.UsageError, match=words):
        pompdsl.profile(line, "a", **options)


def test_the_command(tmp_path, capsys):
    files = ["--out", str(tmp_path / "a.nc"), "--plot", str(tmp_path / "a.png")]
    assert (
        run(["profile", "linear_counts", "a", "--range", "0.07:0.1", "--points", "6", "--json", *files]) == 0
    )
    pyplot.close("all")
    printed = json.loads(capsys.readouterr().out)
    assert (printed["parameter"], printed["upper"], printed["domain"]) == ("a", None, [0, None])
    assert (printed["mle"], printed["lower"]) == pytest.approx((0.094974, 0.07802), abs=1e-5)
    assert len(printed["points"]) == 6 and {path.name for path in tmp_path.iterdir()} == {"a.nc", "a.png"}


@pytest.mark.parametrize(
    ("domain", "bound", "bracket"),
    [("0.5 in (0, 1)", 1, (0.1, 1)), ("5 in (3, 10)", 3, (3, 10)), ("5 in (3, inf)", 3, (3, 10))],
)
def test_a_maximum_hard_against_a_bound_that_is_not_zero(domain, bound, bracket):
    def loglik(a):
        return stats.poisson.logpmf([1, 2, 3], a).sum()

    end = optimize.brentq(lambda a: loglik(bound) - loglik(a) - stats.chi2.ppf(0.95, 1) / 2, *bracket)
    model = model_of(f"param a = {domain}; y ~ Poisson(a)", y=[1, 2, 3])
    for name, factor in (("a", 1), ("R=2*a", 2)):
        found = pompdsl.profile(model, name, seed=1)
        crossed, at_bound = (
            (found.lower, found.upper_at_bound) if end < bound else (found.upper, found.lower_at_bound)
        )
        assert crossed == pytest.approx(factor * end, rel=1e-4) and at_bound


@pytest.mark.parametrize("fitted_first", [False, True])
def test_an_estimate_that_runs_to_infinity_still_has_a_lower_end(fitted_first):
    def drop(k):
        return (stats.poisson.logpmf([1, 2, 3], 2) - stats.nbinom.logpmf([1, 2, 3], k, k / (k + 2))).sum()

    model = model_of("param m = 2 positive, k = 5 positive; y ~ NegBinomial(mean=m, size=k)", y=[1, 2, 3])
    found = pompdsl.profile(model, "k", fit=pompdsl.fit(model, seed=1) if fitted_first else None, seed=1)
    lower = optimize.brentq(lambda k: drop(k) - stats.chi2.ppf(0.95, 1) / 2, 0.01, 100)
    assert (found.lower, found.upper) == (pytest.approx(lower, rel=1e-3), None)
