"""Profiles from particle filters, against a Kalman filter."""

import dataclasses

import gaussian_support as exact
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pompdsl
from pompdsl.inference.intervals import profile_points

CUTOFF = stats.chi2.ppf(0.95, 1) / 2
TINY = {"particles": 100, "iterations": 5, "reps": 2, "starts": 1, "points": 10}


def exact_interval(loglik, start, reach):
    """Of the first argument of a likelihood of two, whose second lies within `reach` of its start.

    Gives the ends, and how steep the profile is at each.
    """

    def profiled(value):
        bounds = (start[1] - reach[1], start[1] + reach[1])
        return -optimize.minimize_scalar(lambda other: -loglik(value, other), bounds=bounds).fun

    low, high = start[0] - reach[0], start[0] + reach[0]
    top = optimize.minimize_scalar(lambda value: -profiled(value), bounds=(low, high))
    ends = [
        optimize.brentq(lambda v: profiled(v) + top.fun + CUTOFF, top.x, end, rtol=1e-4)
        for end in (low, high)
    ]
    step = (ends[1] - ends[0]) / 100
    return np.array(ends), np.array([abs(profiled(v + step) - profiled(v - step)) / (2 * step) for v in ends])


def assert_agrees(result, exact_ends, scale=np.positive):
    """An error in the smooth's height, at its top or at an end, moves that end by the error over the slope.

    Each point has its filters' standard error, and may be short by the 0.1 that its search aims at.
    The smooth's height rests on at least three points' worth of weight.
    """
    ends, slopes = exact_ends
    noise = np.hypot(np.sqrt(np.mean(result.to_frame()["se"] ** 2)), 0.1)
    errors = noise * np.sqrt(2 / 3) / slopes
    assert (np.abs(scale([result.wilks_lower, result.wilks_upper]) - ends) < 4 * errors).all()
    assert result.lower <= result.wilks_lower < result.mle < result.wilks_upper <= result.upper


@pytest.fixture(scope="module")
def gompertz():
    return exact.first_rows("gompertz", 50)


def test_a_derived_quantity_of_gompertz(gompertz):
    def loglik(ratio, tau):
        return exact.gompertz(gompertz, 0.1, ratio * tau, tau)[0]

    counts = {"particles": 300, "iterations": 20, "reps": 3, "starts": 1, "points": 14}
    result = pompdsl.profile(gompertz, "ratio = sigma/tau", fixed="r", **counts, seed=1)
    ends = exact_interval(lambda log, tau: loglik(np.exp(log), tau), (0, 0.11), (3, 0.109))
    assert_agrees(result, ends, np.log)


def test_gompertz(gompertz):
    counts = {"particles": 300, "iterations": 20, "reps": 3, "starts": 1, "points": 14}
    result = pompdsl.profile(gompertz, "sigma", fixed="r", **counts, seed=1)
    ends = exact_interval(
        lambda sigma, tau: exact.gompertz(gompertz, 0.1, sigma, tau)[0], (0.15, 0.11), (0.14, 0.1)
    )
    assert_agrees(result, ends)


@pytest.mark.slow
def test_ou2():
    model = exact.first_rows("ou2", 40)
    counts = {"particles": 1000, "iterations": 20, "reps": 3, "starts": 1, "points": 20}
    result = pompdsl.profile(model, "a11", fixed=["a21", "a22"], **counts, seed=1)
    ends = exact_interval(lambda a11, a12: exact.ou2(model, a11=a11, a12=a12)[0], (0.8, 0.3), (0.5, 0.5))
    assert_agrees(result, ends)


@pytest.mark.slow
def test_points_that_are_finished_as_the_fit_is(gompertz):
    result = pompdsl.profile(gompertz, "sigma", fixed="r", starts=1, points=14, seed=1)
    ends = exact_interval(
        lambda sigma, tau: exact.gompertz(gompertz, 0.1, sigma, tau)[0], (0.15, 0.11), (0.14, 0.1)
    )
    assert_agrees(result, ends)
    assert result.fit.converged and not result.warnings


def test_an_interrupted_run_resumes_to_the_same_result_on_any_threads(gompertz, tmp_path, monkeypatch):
    options = {"name": "ratio = sigma/tau", "fixed": "r", **TINY}
    whole = pompdsl.profile(gompertz, **options, seed=3, threads=1)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(profile_points, "evaluate_each", interrupt)
        pompdsl.profile(gompertz, **options, seed=3, store=tmp_path)
    assert pompdsl.profile(gompertz, **options, store=tmp_path, threads=3).to_dict() == whole.to_dict()
    monkeypatch.delattr("pompdsl.inference.fitting.search.climb")
    assert pompdsl.profile(gompertz, **options, store=tmp_path).to_dict() == whole.to_dict()


def test_a_wide_range_is_refined_near_the_top(gompertz):
    result = pompdsl.profile(gompertz, "sigma", fixed=["r", "tau"], range=(0.04, 3), **TINY, seed=1)
    assert ((result.lower < result.values) & (result.values < result.upper)).sum() >= 4
    assert (result.values.min(), result.values.max()) == (0.04, 3)


DEATHS = """
start t0
process euler step 1
const N = 60
param t0 = -2 in (-30, 0)
param rho = 0.5 in (0, 1)
state X = N
X -> none at 0.1
y ~ Poisson(rho*X + 1e-6)
"""


@pytest.fixture(scope="module")
def deaths():
    return pompdsl.compile(DEATHS, pd.DataFrame({"time": range(1, 9), "y": [34, 30, 27, 26, 21, 20, 18, 17]}))


def test_the_start_time_and_an_end_at_its_bound(deaths):
    result = pompdsl.profile(deaths, "t0", **TINY | {"particles": 300, "iterations": 20}, seed=1)
    assert result.upper is None and result.upper_at_bound
    # With every survivor reported, 60 exp(-0.1 (1 - t0)) falls to the first count, 34, at t0 = -4.7.
    assert -12 < result.lower < -4.7


def test_a_constant_that_must_be_whole_stays_whole(deaths):
    result = pompdsl.profile(deaths, "N", fixed=["t0", "rho"], **TINY, seed=1)
    assert (result.values % 1 == 0).all() and result.lower < 34 / 0.5 / np.exp(-0.3) < result.upper


def test_a_fraction_at_its_end_also_starts_from_its_default(monkeypatch):
    starts, search_from = [], profile_points.search_from

    def watched(runner, system, points, *rest, **named):
        starts.append([point["rho"] for point in points])
        return search_from(runner, system, points, *rest, **named)

    monkeypatch.setattr(profile_points, "search_from", watched)
    model = pompdsl.load("boarding_school")
    fit = pompdsl.fit(model, starts=1, particles=100, iterations=1, reps=2, params={"rho": 1 - 1e-9}, seed=1)
    fit = dataclasses.replace(fit, params=fit.params | {"rho": 0.9999})
    pompdsl.profile(model, "Beta", fit=fit, range=(3, 4), seed=1, **TINY)
    assert max(starts[0]) > 0.99 and min(starts[0]) == pytest.approx(0.9)


@pytest.mark.slow
def test_a_profile_leaves_the_edge_on_which_the_fit_lies():
    """The school's `rho` is 1 at the maximum and about 0.85 at R0 = 2.4. Left at 1, the interval ends near 2.05."""
    model = pompdsl.load("boarding_school")
    fit = pompdsl.fit(model, seed=1)
    inside = pompdsl.pfilter(model, params={"Beta": 3.42, "mu_I": 1.446, "rho": 0.844}, precision=0.1, seed=1)
    assert fit.params["rho"] > 0.99 and inside.loglik > fit.loglik - CUTOFF
    assert pompdsl.profile(model, "R0", fit=fit, seed=2).upper > 3.42 / 1.446
