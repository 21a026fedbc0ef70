"""Honest standard errors, and likelihoods to a stated precision."""

import json

import gaussian_support as exact
import numpy as np
import pytest
from model_support import assert_mean, model_of
from scipy import stats

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.core.allotment import allot
from pompdsl.inference.core.likelihood import Estimate, estimate_points, jackknife_se
from pompdsl.inference.core.precision import estimate_precisely
from pompdsl.model.model import system_of
from pompdsl.runs.runner import Runner

DATA_SETS = 600


@pytest.fixture(scope="module")
def gompertz():
    return exact.first_rows("gompertz", 30)


def verdicts(variance, times, shown):
    """Of filters whose terms are independent and normal, with a true log likelihood of 0."""
    terms = np.random.default_rng(1).normal(
        -variance / times / 2, np.sqrt(variance / times), (DATA_SETS, 10, times)
    )
    ess = np.full((10, times), 1 / (1e-4 + shown * variance / times))
    estimates = [Estimate.of_filters({}, conditional, ess, 10_000, 1) for conditional in terms]
    return np.array([(abs(each.loglik) < 2 * each.se, each.reliable) for each in estimates]).T


@pytest.mark.parametrize(("times", "shown"), [(100, 0.7), (3, 0.02)])
@pytest.mark.parametrize("variance", [0.01, 0.3, 0.7, 1.5, 5])
def test_the_truth_is_within_two_standard_errors_or_they_are_called_unreliable(variance, times, shown):
    held, reliable = verdicts(variance, times, shown)
    assert (held | ~reliable).mean() >= 0.9
    assert variance > 0.3 or times < 100 or reliable.mean() >= 0.88


def test_replicates_that_miss_the_rare_paths_get_a_wider_standard_error():
    # Each likelihood is the mean of 30 heavy-tailed weights, whose own mean is 1.
    weights = np.random.default_rng(1).lognormal(-2, 2, (DATA_SETS, 10, 1, 30))
    estimates = [
        Estimate.of_filters({}, np.log(w.mean(axis=2)), np.full((10, 1), 500.0), 10_000, 1) for w in weights
    ]
    trusted = [each for each in estimates if each.reliable]
    held = np.mean([abs(each.loglik) < 2 * each.se for each in trusted])
    by_jackknife = np.mean([abs(each.loglik) < 2 * jackknife_se(each.replicates) for each in trusted])
    assert len(trusted) > DATA_SETS / 2 and held >= 0.9 > by_jackknife


def test_the_boarding_school_says_that_it_is_too_low(capsys):
    assert run(["pfilter", "boarding_school", "--seed", "1", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["reliable"] is False and printed["precision"] is None
    assert "probably too low" in printed["warnings"][0] and "day 13 (B = 11)" in printed["warnings"][0]
    assert (
        "probably too low"
        in str(pompdsl.pfilter(pompdsl.load("boarding_school"), 1000, seed=1)).split("\n")[0]
    )


def test_replicates_that_agree_by_chance_get_the_error_that_their_terms_imply():
    terms = np.random.default_rng(1).normal(0, 0.02, (10, 50))
    terms[:, -1] -= 0.9 * terms.sum(axis=1)
    estimate = Estimate.of_filters({}, terms, np.full((10, 50), 5000.0), 10_000, 1)
    assert estimate.reliable and not estimate.warnings
    assert estimate.se >= 0.02 * np.sqrt(50 / 10) > 5 * jackknife_se(estimate.replicates)


def test_the_precision_is_reached_and_is_true(gompertz):
    truth = exact.gompertz(gompertz)[0]
    results = [pompdsl.pfilter(gompertz, 10, precision=0.1, seed=seed, threads=1) for seed in range(30)]
    assert all(
        each.precision_reached and each.reliable and each.se <= 0.1 and not each.warnings for each in results
    )
    errors = np.array([each.loglik for each in results]) - truth
    assert (errors**2).sum() / 0.1**2 < stats.chi2(len(errors)).isf(1e-4)
    assert_mean(np.exp(errors), 1.0)


def test_a_precise_run_keeps_its_states_and_resumes(gompertz, tmp_path):
    options = {"precision": 0.03, "means": True, "trajectories": 13, "seed": 2}
    first = pompdsl.pfilter(gompertz, 20, store=tmp_path, threads=1, **options)
    assert first.particles > 20 and first.trajectories["X"].shape == (13, 30)
    assert first.conditional_loglik.sum() == pytest.approx(first.loglik)
    for again in ({"store": tmp_path}, {"threads": 2}):
        assert pompdsl.pfilter(gompertz, 20, **options, **again).to_frame().equals(first.to_frame())


def test_what_cannot_be_reached_is_said(gompertz):
    fine = pompdsl.pfilter(gompertz, 500, precision=1e-9, seed=1)
    assert fine.precision_reached is False and "would take --effort" in fine.warnings[-1]
    noisy = pompdsl.pfilter(gompertz, 50, precision=0.1, effort=1e-4, params={"tau": 1e-4}, seed=1)
    assert not noisy.reliable and not noisy.precision_reached and "are too few" in noisy.warnings[-1]
    assert pompdsl.pfilter(gompertz, method="kalman", precision=1e-9).precision_reached


@pytest.mark.parametrize(
    "options",
    [
        {"precision": 0},
        {"precision": np.nan},
        {"precision": "0.1"},
        {"effort": 2},
        {"precision": 1, "effort": -1},
        {"precision": 1, "method": "direct"},
    ],
)
def test_bad_requests(gompertz, options):
    with pytest.raises(pompdsl.UsageError, match=r"precision|effort"):
        pompdsl.pfilter(gompertz, **options)


def test_the_limit_on_work_is_kept(gompertz):
    system = system_of(gompertz)
    with Runner(system, "test", seed=1) as runner:
        refined = estimate_precisely(runner, system, system.values(), 1e-4, 3e6, 1, particles=50)
    assert not refined.reached and 1.5e6 < refined.work <= 3e6


def test_particles_go_where_the_noise_is_caused_and_add_no_bias():
    # The surprise at time 16 is best explained by the steps just before it.
    y = np.where(np.arange(1, 31) == 16, 7.0, np.nan)
    model = model_of("process discrete; state X = 0; next X ~ Normal(X/2, 1); y ~ Normal(X, 1)", y=y)
    system, truth = system_of(model), stats.norm(0, np.sqrt(4 / 3 + 1)).logpdf(7.0)
    with Runner(system, "test", seed=1, threads=1) as runner:
        shares = allot(runner, system, system.values(), 20_000, 1)
        assert np.argmax(shares) in (14, 15) and max(shares[:10] + shares[17:]) < 0.2
        (found,) = estimate_points(runner, system, [system.values()], 7777, 300, [1], shares=shares)
    assert_mean(np.exp(found.replicates - truth), 1.0)
