import numpy as np
import pytest
from model_support import model_of
from scipy import stats

import pompdsl
from pompdsl.inference.bayes.convergence import load_arviz
from pompdsl.inference.core.likelihood import run_filter
from pompdsl.inference.filtering.hidden_paths import paths_task
from pompdsl.runs.runner import Control

TEXT = """process discrete; param m = 0 prior Normal(0, 2); state X = 0; next X ~ Normal(m, 1)
let gap = X - m, twice = 2*m; y ~ Normal(X, 1)"""
Y = np.array([1.0, np.nan, 3.0, 2.0])


@pytest.fixture(scope="module")
def result():
    return pompdsl.pmcmc(
        model_of(TEXT, y=Y), 600, chains=2, warmup=50, particles=6, paths=600, seed=1, threads=1
    )


def test_paths_are_exact_however_small_the_filters(result):
    assert result.path_draws == tuple(range(0, 600, 2)) and set(result.paths) == {"X", "gap"}
    m, x = result.posterior["m"][:, result.path_draws, None], result.paths["X"]
    assert np.allclose(result.paths["gap"], x - m)
    scores = np.where(np.isnan(Y), x - m, (x - (m + Y) / 2) / np.sqrt(0.5))
    for score in (*np.moveaxis(scores, -1, 0), ((scores**2).mean(axis=-1) - 1) * np.sqrt(2)):
        assert abs(score.mean()) < 5 / np.sqrt(float(load_arviz().ess(score, method="mean")))


def test_the_terms_are_those_of_the_accepted_filter(result):
    assert result.log_likelihood.shape == (2, 600, 3)
    assert np.allclose(result.log_likelihood.sum(axis=-1), result.sample_stats["loglik"])
    data = result.to_inference_data()
    assert data["log_likelihood"]["y"]["observed_time"].values.tolist() == [1, 3, 4]
    assert data["paths"]["X"].dims == ("chain", "path_draw", "time")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_of_independent_data_is_the_exact_leave_one_out():
    y = np.random.default_rng(1).normal(1, 1, 12)
    model = model_of("param m = 0 prior Normal(0, 2); y ~ Normal(m, 1)", y=y)
    found = pompdsl.pmcmc(model, 500, chains=2, warmup=100, seed=1, threads=1)
    assert np.allclose(found.log_likelihood, stats.norm.logpdf(y, found.posterior["m"][..., None]))
    truth = stats.norm.logpdf(y, (y.sum() - y) / 11.25, np.sqrt(1 + 1 / 11.25)).sum()
    loo = load_arviz().loo(found.to_inference_data())
    # The total's Monte Carlo error is about that of the mean of a chi-squared variable with one degree.
    bound = 5 * np.sqrt(2 / found.summary["m"]["ess_bulk"])
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - truth) < bound and not found.paths


def test_a_filter_that_changes_its_size_is_replayed_and_traced():
    text = "process discrete; state X = 0, before = 0; next X ~ Normal(X, 1), before = X; y ~ Normal(X, 1)"
    system, shares = model_of(text, y=Y)._system, [1, 0.1, 0.1, 1]
    task = {"values": {}, "particles": 900, "seed": 5, "shares": shares, "paths": 50, "drops_faults": True}
    found = paths_task(system, task, Control())
    assert np.array_equal(
        found["conditional"], run_filter(system, {}, 900, 5, Control(), shares)["conditional"]
    )
    assert np.array_equal(found["paths"][0, :, :-1], found["paths"][1, :, 1:])
