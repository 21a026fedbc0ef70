import json

import gaussian_support as exact
import numpy as np
import pandas as pd
import pytest
from model_support import model_of
from scipy import stats

import pompdsl
from pompdsl.cli.main import run

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


def assert_quantiles(found, cdf, effective):
    levels = np.array(LEVELS)
    assert (np.abs(cdf(found) - levels) < 4.6 * np.sqrt(levels * (1 - levels) / effective)).all()


def test_ou2_agrees_with_the_exact_gaussian_forecast():
    model = exact.first_rows("ou2", 20)
    result = pompdsl.forecast(model, 4, particles=100_000, seed=1)
    effective = 1 / (1 / pompdsl.pfilter(model, 100_000, 1, seed=1).ess[-1] + 1 / 100_000)
    _, mean, covariance = exact.ou2(model)
    transition = exact.ou2_transition()
    assert result.times.tolist() == [21, 22, 23, 24]
    for ahead in range(4):
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T + exact.OU2_NOISE @ exact.OU2_NOISE.T
        for k in (0, 1):
            for name, error in ((f"x{k + 1}", 0), (f"y{k + 1}", 1)):
                truth = stats.norm(mean[k], np.sqrt(covariance[k, k] + error))
                assert_quantiles(result.quantiles[name][:, ahead], truth.cdf, effective)
    # Paths hold together from one time to the next.
    x1, x2 = result.states["x1"], result.states["x2"]
    assert np.std(x1[:, 3] - 0.8 * x1[:, 2] - 0.3 * x2[:, 2]) == pytest.approx(3, abs=5 * 3 / np.sqrt(2e5))


def test_draws_give_the_mixture_of_their_forecasts():
    model, sigmas = exact.first_rows("gompertz", 10), np.tile([0.05, 0.4], 20)
    result = pompdsl.forecast(model, times=[13], draws={"sigma": sigmas}, seed=1)
    _, mean, covariance = exact.gompertz(model, sigma=sigmas)
    variance = np.exp(-0.6) * covariance[:, 0, 0] + sigmas**2 * np.exp(-0.2 * np.arange(3)).sum() + 0.01
    parts = stats.norm(np.exp(-0.3) * mean[:, 0], np.sqrt(variance))
    assert_quantiles(result.quantiles["Y"][:, 0], lambda y: parts.cdf(np.log(y)[:, None]).mean(axis=1), 7000)
    assert result.draws == 40 and result.observations["Y"].shape == (10_000, 1)


def test_previous_is_the_data_and_then_the_paths_own_draw():
    table = pd.DataFrame({"t": [1, 2, 3, 5, 9], "y": [1, 2, 50, np.nan, np.nan], "u": [0, 0, 0, 10, 20]})
    model = pompdsl.compile("data by t; covariate u; y ~ Normal(previous(y, 0) + u, 1)", table)
    result = pompdsl.forecast(model, 2, seed=1)
    assert result.times.tolist() == [5, 9]
    assert_quantiles(result.quantiles["y"][:, 0], stats.norm(60, 1).cdf, 10_000)
    assert_quantiles(result.quantiles["y"][:, 1], stats.norm(80, np.sqrt(2)).cdf, 10_000)
    with pytest.raises(pompdsl.ModelError, match="extend"):
        pompdsl.forecast(model, 3)


def test_rejected_paths_are_left_out_and_reported():
    text = (
        "data by t; process discrete; state X = 1; next X ~ Normal(X, 1); reject if X < 0; y ~ Normal(X, 1)"
    )
    result = pompdsl.forecast(pompdsl.compile(text, pd.DataFrame({"t": [1], "y": [1]})), 5, seed=1)
    assert (result.states["X"] >= 0).all() and np.isfinite(result.observations["y"]).all()
    assert "`reject`" in result.warnings[0]


def test_it_starts_from_the_best_stored_point_unless_told_otherwise(tmp_path):
    model = pompdsl.load("linear_counts")
    for b in (10.4, 30):
        pompdsl.pfilter(model, params={"a": 0.095, "b": b}, store=tmp_path)
    first = pompdsl.forecast(model, 1, store=tmp_path)
    assert first.params == {"a": 0.095, "b": 10.4} and "store's best" in repr(first)
    assert pompdsl.forecast(model, 1, store=tmp_path).to_frame().equals(first.to_frame())
    assert pompdsl.forecast(model, 1, store=tmp_path, params={"a": 0.2}).params == {"a": 0.2, "b": 10.4}
    assert pompdsl.forecast(model, 1, store=tmp_path, fixed={"b": 30}).params == {"a": 0.095, "b": 30}


def test_constants_follow_those_they_are_defined_from():
    text = "data by t; const N = 1, M = 100*N; param a = 1; y ~ Normal(a*M, 1e-6)"
    model = pompdsl.compile(text, pd.DataFrame({"t": [1], "y": [100]}))
    drawn = pompdsl.forecast(model, 1, draws={"a": [1], "N": [2]})
    overridden = pompdsl.forecast(model, 1, draws={"a": [1], "N": [1], "M": [100]}, params={"N": 3})
    assert (drawn.mean["y"][0], overridden.mean["y"][0]) == pytest.approx((200, 300))


def test_threads_do_not_change_it():
    model = pompdsl.load("boarding_school")
    one, two = (pompdsl.forecast(model, 2, particles=20_000, seed=1, threads=n) for n in (1, 2))
    assert np.array_equal(one.observations["B"], two.observations["B"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either --horizon"),
        ({"horizon": 1, "times": [200]}, "either --horizon"),
        ({"times": [100, 101]}, "after the last observation"),
        ({"horizon": 0}, "at least 1"),
        ({"horizon": 1, "quantiles": [95]}, "between 0 and 1"),
        ({"horizon": 1, "draws": {"other": [1]}}, "no column"),
        ({"horizon": 1, "draws": {"r": [0.1, -1]}}, "In draw 2"),
        ({"horizon": 1, "draws": {"r": [0.1, None]}}, "Draw 2 of `r` is missing"),
        ({"horizon": 1, "draws": {"r": [0.1]}, "fixed": "r"}, "would do nothing"),
        ({"horizon": 1, "draws": "absent.csv"}, "Cannot read"),
        ({"horizon": 1, "draws": 100}, "not int"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(pompdsl.UsageError, match=words):
        pompdsl.forecast(pompdsl.load("gompertz"), **options)


def test_the_command_takes_the_files_that_pmcmc_writes(capsys, tmp_path):
    model = pompdsl.load("linear_counts")
    posterior = pompdsl.pmcmc(model, 30, chains=2, warmup=0, fixed={"b": 11}, seed=1, threads=1)
    expected = pompdsl.forecast(model, times=[200, 201], draws=posterior, max_draws=20, seed=2)
    assert expected.params["b"] == 11 and expected.draws == 20
    for name in ("draws.csv", "draws.nc"):
        posterior.save(tmp_path / name)
        flags = ["--draws", str(tmp_path / name), "--max-draws", "20", "--seed", "2", "--json"]
        outputs = ["--out", str(tmp_path / f"forecast-{name}"), "--plot", str(tmp_path / "fan.png")]
        assert run(["forecast", "linear_counts", "--times", "200:201", *flags, *outputs]) == 0
        assert json.loads(capsys.readouterr().out)["mean"]["y"] == expected.mean["y"].tolist()
    assert list(pd.read_csv(tmp_path / "forecast-draws.csv"))[:3] == ["x", "y_mean", "y_q2.5"]
    assert expected.to_inference_data()["predictions"]["y"].shape == (1, 10_000, 2)


@pytest.mark.parametrize("blank_rows", [0, 12])
def test_weekly_deaths_beside_daily_cases_are_forecast_by_the_week(blank_rows):
    text = """start 0; process ode; param rate = 10 positive; state I = 0; none -> I at rate
    count C = none -> I; count D = none -> I since last deaths
    cases ~ Poisson(C); deaths ~ Normal(delayed(D, Exponential(mean=3), 2), 1e-3)"""
    days = np.arange(1, 25 + blank_rows)
    cases, deaths = np.where(days < 25, 10, np.nan), np.where((days < 25) & (days % 7 == 0), 70, np.nan)
    model = model_of(text, cases=cases, deaths=deaths)
    result = pompdsl.forecast(model, 14, particles=50, seed=1, threads=1)
    np.testing.assert_allclose(result.mean["deaths"], np.where(result.times % 7, np.nan, 70), atol=0.01)
    np.testing.assert_allclose(result.mean["D"], 10 * ((result.times - 1) % 7 + 1))
    assert set(pompdsl.hub_table(result).query("target == 'deaths'").target_end_date) == {28, 35}
    assert "nan" not in str(result).lower() and not result.warnings
    early = pompdsl.forecast(model, 2, particles=50, seed=1, threads=1)
    assert early.warnings == ("No report of `deaths` is due at these times, so it has no forecast.",)
    assert early.plot().axes and "deaths" in str(early)
