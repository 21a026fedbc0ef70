import json

import gaussian_support as exact
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.fitting.curvature import by_regression


def said(result, words):
    return any(words in warning for warning in result.warnings)


def on_line_data(text):
    return pompdsl.compile(text, pompdsl.load("linear_counts").data.rename(columns={"x": "time"}))


def test_linear_counts_has_the_closed_form():
    result = pompdsl.fisher(
        on_line_data("param a = 0.1 positive; param b = 10; let m = 70*a + b; y ~ Poisson(a*t + b)")
    )
    assert (result.sd["a"], result.sd["b"]) == pytest.approx((0.008635, 0.7049), rel=2e-4)
    assert result.correlation["a"]["b"] == pytest.approx(-0.869, abs=1e-3)
    assert result.intervals["a"] == pytest.approx(0.094974 + 1.96 * 0.008635 * np.array([-1, 1]), abs=1e-5)
    x, y = result.model.data.to_numpy().T
    slopes = np.array([x, x * 0 + 1]) / (result.params["a"] * x + result.params["b"])
    covariance = np.linalg.inv((slopes * y) @ slopes.T)
    assert result.sd["m"] ** 2 == pytest.approx(np.array([70, 1]) @ covariance @ [70, 1], rel=1e-4)
    assert result.positive_definite and not result.warnings


def test_midwest_flu_has_the_published_hessian():
    model = pompdsl.load("midwest_flu", params={"R0": 1.4, "t0": -131, "rho": 6.7e-5, "k": 90})
    result = pompdsl.fisher(model, pompdsl.fit(model, 1, seed=1))
    assert result.sd == pytest.approx({"R0": 0.0136, "t0": 5.93, "rho": 2.61e-6, "k": 64}, rel=5e-3)
    assert result.correlation["R0"]["t0"] == pytest.approx(0.992, abs=5e-4)
    assert said(result, "interval for k would pass a bound") and result.intervals["k"][0] > 0


def test_a_simplex_has_the_multinomial_covariance():
    text = """index kind = one, two, three
    param share[kind] = [0.3, 0.3, 0.4] in simplex
    u ~ Poisson(100*share[one]); v ~ Poisson(100*share[two]); w ~ Poisson(100*share[three])"""
    result = pompdsl.fisher(
        pompdsl.compile(text, pd.DataFrame({"time": [1], "u": [20], "v": [50], "w": [30]}))
    )
    shares = np.array([0.2, 0.5, 0.3])
    expected = (np.diag(shares) - np.outer(shares, shares)) / 100
    assert pd.DataFrame(result.covariance).to_numpy() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("operator", "*+")
def test_only_what_is_identifiable_gets_a_standard_error(operator):
    declared = "param a = 0.1 positive; param u = 2 positive; param v = 5 positive"
    model = on_line_data(f"{declared}; let b = u {operator} v; y ~ Poisson(a*t + b)")
    result = pompdsl.fisher(model, pompdsl.fit(model, 1, seed=1))
    assert not result.positive_definite and said(result, "not positive definite")
    assert result.sd["u"] is None and result.sd["v"] is None
    assert (result.sd["a"], result.sd["b"]) == pytest.approx((0.008635, 0.7049), rel=1e-3)
    pyplot.close(result.plot())


@pytest.mark.parametrize("fixed", [None, "b"])
def test_an_estimate_on_a_bound(fixed):
    model = on_line_data("param a = 0.05 in (0, 0.08); param b = 10 positive; y ~ Poisson(a*t + b)")
    result = pompdsl.fisher(model, fixed=fixed, seed=1)
    assert result.at_bound == ("a",) and result.intervals["a"] == (None, None) and said(result, "on a bound")
    assert fixed or 0.2 < result.sd["b"] < 0.7049


def test_the_regression_finds_a_noisy_quadratic_and_knows_its_own_error():
    covariance, random = np.array([[0.04, 0.018], [0.018, 0.01]]), np.random.default_rng(1)

    def surface(x):
        return -0.5 * (x @ np.linalg.inv(covariance) * x).sum(axis=1) + random.normal(0, 0.3, len(x))

    found = [
        by_regression(surface, np.array([0.1, 0.0]), np.eye(2), np.ones(2), 80, random) for _ in range(40)
    ]
    variances = np.array([one.covariance[0, 0] for one in found])
    assert variances.mean() == pytest.approx(0.04, abs=4 * variances.std() / np.sqrt(40))
    claimed = np.mean([np.std([other[0, 0] for other in one.variants]) for one in found])
    assert claimed == pytest.approx(variances.std(), rel=0.5)


def test_gompertz_has_the_kalman_filters_hessian(tmp_path):
    model = pompdsl.load("gompertz")
    fit = pompdsl.fit(model, 2, particles=300, iterations=20, reps=2, fixed="r", seed=1)
    options = {"particles": 300, "reps": 1, "points": 100, "seed": 1}
    result = pompdsl.fisher(model, fit, **options, store=tmp_path)
    top, steps = np.log([result.params["sigma"], result.params["tau"]]), 1e-3 * np.eye(2)

    def loglik(logs):
        return exact.gompertz(model, 0.1, *np.exp(logs))[0]

    bends = [
        [sum(j * k * loglik(top + j * u + k * v) for j in (1, -1) for k in (1, -1)) for u in steps]
        for v in steps
    ]
    sds = np.exp(top) * np.sqrt(np.diag(np.linalg.inv(-np.array(bends) / 4e-6)))
    for name, sd in zip(("sigma", "tau"), sds, strict=True):
        # The second term is for the likelihood's departure from a quadratic.
        assert result.sd[name] == pytest.approx(sd, abs=4 * result.sd_mc[name] + 0.08 * sd)
        assert result.sd_mc[name] < 0.15 * sd
    assert pompdsl.fisher(model, fit, **options, store=tmp_path, threads=1).to_dict() == result.to_dict()


def test_the_command(tmp_path, capsys):
    files = ["--out", str(tmp_path / "a.nc"), "--plot", str(tmp_path / "a.png")]
    assert run(["fisher", "linear_counts", "--level", "0.9", "--json", *files]) == 0
    pyplot.close("all")
    printed = json.loads(capsys.readouterr().out)
    assert printed["intervals"]["b"] == pytest.approx(10.3666 + 1.6449 * 0.7049 * np.array([-1, 1]), abs=1e-3)
    assert {path.name for path in tmp_path.iterdir()} == {"a.nc", "a.png"}
