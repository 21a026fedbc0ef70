import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from model_support import assert_mean, model_of
from scipy import signal

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.intervals.bootstrap import with_simulated_data
from pompdsl.runs.runner import Control

WALK = """
process discrete
param m = 1
state X = 0
next X ~ Normal({}, 1)
y ~ Normal({}, 1)
"""


def said(result, words):
    return any(words in warning for warning in result.warnings)


def test_linear_counts_agrees_with_the_hessian():
    n, model = 120, pompdsl.load("linear_counts")
    result = pompdsl.bootstrap(model, n, fit=pompdsl.fit(model, 2, seed=1), seed=1)
    for name, estimate, sd in (("a", 0.094974, 0.008635), ("b", 10.3666, 0.7049)):
        assert result.sd[name] == pytest.approx(sd, rel=4 / np.sqrt(2 * n))
        # The 2.5% point of n normal draws has a standard error of 2.67 sd/sqrt(n).
        wald = estimate + 1.96 * sd * np.array([-1, 1])
        assert result.intervals[name] == pytest.approx(wald, abs=4.5 * 2.67 * sd / np.sqrt(n))
    assert np.arctanh(result.correlation["a"]["b"]) == pytest.approx(np.arctanh(-0.869), abs=4 / np.sqrt(n))
    assert result.failures == 0 and not result.warnings


def test_a_stochastic_model_with_gaps_has_the_sd_of_a_mean():
    n, y = 60, np.where(np.arange(24) % 4, np.nan, 1.0)
    model = pompdsl.compile(WALK.format("m", "X"), pd.DataFrame({"time": range(1, 25), "y": y}))
    twin = with_simulated_data(model._system, model._system.values(), 1, Control()).dataset.observations["y"]
    assert (np.isnan(twin) == np.isnan(y)).all() and len(set(twin[::4])) == 6
    result = pompdsl.bootstrap(model, n, particles=200, iterations=25, seed=1)
    assert result.sd["m"] == pytest.approx(np.sqrt(2 / 6), rel=4 / np.sqrt(2 * n))


def test_fits_leave_an_estimate_that_is_on_its_bound():
    data = pd.DataFrame({"time": range(1, 9), "y": [34, 30, 27, 26, 21, 20, 18, 17]})
    model = pompdsl.compile("param a = 1 positive; param b = 20 positive; y ~ Poisson(a*t + b)", data)
    result = pompdsl.bootstrap(model, 16, fit=pompdsl.fit(model, 1, seed=1), seed=1)
    # Half of all data sets slope upwards.
    assert result.params["a"] < 1e-4 and 0 < (result.draws["a"] > 1e-3).sum() < 16
    assert said(result, "ran towards a bound")


def test_failures_are_counted():
    data = pd.DataFrame({"time": [1], "y": [0.5]})
    model = pompdsl.compile(WALK.format("1", "m + sqrt(X)"), data)
    result = pompdsl.bootstrap(model, 55, particles=50, iterations=3, seed=1)
    assert 0 < result.failures == result.to_frame()["m"].isna().sum() < 28
    assert said(result, "impossible value") and said(result, "too few")
    assert result.to_inference_data()["posterior"]["m"].shape == (1, 55 - result.failures)


def test_more_data_sets_keep_the_earlier_ones_whatever_the_threads(tmp_path):
    model = pompdsl.load("linear_counts")
    first = pompdsl.bootstrap(model, 3, store=tmp_path, threads=1)
    resumed = pompdsl.bootstrap(model, 5, store=tmp_path, threads=2)
    assert list(resumed.draws["a"][:3]) == list(first.draws["a"])
    assert resumed.to_dict() == pompdsl.bootstrap(model, 5, seed=first.seed).to_dict()


def test_the_command(tmp_path, capsys):
    files = ["--out", str(tmp_path / "a.nc"), "--plot", str(tmp_path / "a.png")]
    assert run(["bootstrap", "linear_counts", "-n", "5", "--fix", "b", "--json", *files]) == 0
    pyplot.close("all")
    printed = json.loads(capsys.readouterr().out)
    assert (printed["n"], printed["failures"], list(printed["intervals"])) == (5, 0, ["a"])
    assert {path.name for path in tmp_path.iterdir()} == {"a.nc", "a.png"}


def test_previous_passes_over_the_gaps_as_the_likelihood_does():
    series = signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=200))
    y = np.column_stack([series, np.full(200, np.nan)]).ravel()
    model = model_of("param a = 0.5; y ~ Normal(a*previous(y, 0), 1)", y=y)
    slope = series[1:] @ series[:-1] / (series[:-1] @ series[:-1])
    draws = pompdsl.bootstrap(model, 60, seed=1).draws["a"]
    assert_mean(draws, slope * (1 - 2 / 200))  # least squares is biased by -2a/n
