import numpy as np
import pandas as pd
import pytest
from panel_support import gompertz_loglik, gompertz_logs, gompertz_panel
from ring_support import block_limit, ring, ring_data
from scipy import stats
from scoring_support import autoregression, autoregressive, forecasts

import pompdsl

DAYS = np.arange(280)
DAILY = "data by day in days; param mean = 3 positive; y ~ Poisson(mean)"


def daily_residuals(counts, mean):
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=len(counts)), "y": counts})
    return pompdsl.diagnose(pompdsl.compile(DAILY, table), params={"mean": mean}, seed=1).residuals["y"]


def test_the_values_are_the_exact_forecasts_probabilities():
    y = autoregressive(200, 3)
    y[5] = np.nan
    result = pompdsl.diagnose(autoregression(y), 4000, 4, seed=1)
    residuals, truth = result.residuals["y"], stats.norm.cdf(y, *(each[:-1, 0] for each in forecasts(y, 1)))
    assert np.isnan(residuals.pit[5]) and np.nanmean(np.abs(residuals.pit - truth)) < 1 / 8000**0.5
    assert residuals.uniform_p == pytest.approx(
        stats.kstest(np.delete(residuals.pit, 5), "uniform")[1], abs=0.1
    )
    assert not residuals.findings and residuals.histogram.sum() == 199 and "No pattern" in repr(result)
    assert result.to_dict()["residuals"]["y"]["verdict"] == residuals.verdict and "y_pit" in result.to_frame()


def test_a_wrong_model_is_not_uniform():
    y = autoregressive(200, 3)
    for params, kind in (({"s": 0.4}, "overdispersion"), ({"s": 3}, "underdispersion")):
        residuals = pompdsl.diagnose(autoregression(y, **params), 500, 4, seed=1).residuals["y"]
        assert kind in residuals.findings and residuals.uniform_p < 1e-3
    forgetful = pompdsl.diagnose(autoregression(y, a=0, s=1.6), 500, 4, seed=1).residuals["y"]
    assert "autocorrelation" in forgetful.findings and forgetful.autocorrelation[0] > 0.5


def test_small_counts_are_uniform_under_the_true_model_and_alarms_are_rare():
    found = [daily_residuals(np.random.default_rng(seed).poisson(0.7, 60), 0.7) for seed in range(30)]
    assert (
        stats.kstest(daily_residuals(np.random.default_rng(0).poisson(0.7, 1000), 0.7).pit, "uniform").pvalue
        > 1e-3
    )
    assert sum(bool(each.findings) for each in found) <= stats.binom.isf(1e-3, 30, 0.05)


@pytest.mark.parametrize(
    ("kind", "means", "words"),
    [
        ("overdispersion", np.random.default_rng(1).gamma(4, 5, 280), "NegBinomial"),
        ("weekday", np.where(DAYS % 7 == 6, 12, 21.3), "low on Sundays"),
        ("trend", 16 + DAYS / 35, "runs high early on and low later"),
        ("bias", np.full(280, 23), "runs low"),
    ],
)
def test_each_pattern_is_named(kind, means, words):
    findings = daily_residuals(np.random.default_rng(2).poisson(means), 20).findings
    assert words in findings[kind] and set(findings) <= {kind, "overdispersion"}


def test_draws_widen_the_forecasts():
    y = autoregressive(30, 3)
    result = pompdsl.diagnose(autoregression(y), 2000, 4, draws={"s": [0.7, 3.0]}, seed=1)
    parts = [stats.norm.cdf(y, *(each[:-1, 0] for each in forecasts(y, 1, s=s))) for s in (0.7, 3.0)]
    assert np.abs(result.residuals["y"].pit - np.mean(parts, axis=0)).mean() < 1 / 4000**0.5


def test_a_panel_names_the_unit_that_is_wrong():
    logs, params = (
        gompertz_logs(3, 60, 2),
        {"r": 0.3, "sigma": 0.15, "tau[t0]": 0.15, "tau[t1]": 0.9, "tau[t2]": 0.15},
    )
    result = pompdsl.diagnose(gompertz_panel(logs, ["tau"]), 2000, 8, params=params, seed=1)
    assert abs(result.loglik - gompertz_loglik(logs, params).sum()) < 6 * result.se
    assert [unit for unit, each in result.units.items() if each.residuals["Y"].findings] == ["t1"]
    assert "tank t1, Y: Underdispersion" in repr(result) and "residuals" in result.to_dict()["units"]["t0"]
    assert result.to_inference_data()["constant_data"]["Y_pit"].shape == (3, 60) and result.plot().axes


def test_coupled_units_are_diagnosed_by_the_block_filter():
    y = ring_data(4, 20)
    result = pompdsl.diagnose(ring(y), 4000, 8, seed=1)
    assert (
        abs(result.loglik - block_limit(y, 1)[0].sum()) < 6 * result.se
        and "approximate" in result.warnings[0]
    )
    first = [result[site].residuals["y"].pit[0] for site in range(1, 5)]
    assert first == pytest.approx(
        stats.norm.cdf(y[0], 0, np.sqrt(2 + 2 * 0.4**2 + 0.4**4)), abs=2.5 / 8000**0.5
    )
