"""`next`, `d/dt`, noise, memory and rejection, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from kernel_support import assert_follows
from model_support import assert_loglik, assert_mean, forward_algorithm, model_of, paths_of
from scipy import interpolate, special, stats

import pompdsl


def test_a_hidden_markov_chain_matches_the_forward_algorithm():
    observed = [0.1, 2.4, 1.7, np.nan, -0.5, 0.2, 2.2]
    text = "process discrete; state X ~ Bernoulli(0.3); next X ~ Bernoulli(0.8 if X else 0.1); y ~ Normal(2*X, 1)"
    emissions = [1.0 if np.isnan(y) else stats.norm.pdf(y, [0, 2]) for y in observed]
    transition = np.array([[0.9, 0.1], [0.2, 0.8]])
    truth, filtered = forward_algorithm([0.7, 0.3], transition, emissions)
    result = pompdsl.pfilter(
        model_of(text, y=observed), 20_000, 20, trajectories=4000, quantiles=[0.5], seed=1
    )
    assert_loglik(result, truth)

    behind, smoothed = np.ones(2), []
    for belief, emission in zip(filtered[::-1], emissions[::-1], strict=True):
        smoothed.insert(0, belief[1] * behind[1] / (belief @ behind))
        behind = transition @ (emission * behind)
    assert_mean(result.trajectories["X"], smoothed)
    predicted = np.vstack([[0.7, 0.3], filtered[:-1]]) @ transition
    np.testing.assert_allclose(result.predicted_mean["X"], predicted[:, 1], atol=5 * 0.5 / np.sqrt(20 * 5000))
    assert result.filtered_quantiles["X"][0].tolist() == (filtered[:, 1] > 0.5).tolist()


def test_every_right_hand_side_sees_the_start_of_the_step():
    paths = paths_of(
        model_of("start 0; process discrete; state A = 1, B = 2, C = 7; next A = B; next B = A"), [1, 2]
    )
    assert [paths[name][0].tolist() for name in "ABC"] == [[2, 1], [1, 2], [7, 7]]


def test_a_noise_is_one_draw_wherever_it_is_used():
    text = "start 0; process discrete; state A = 0, B = 0; noise e ~ Normal(0, 1); next A = e; next B = 2*e"
    paths = paths_of(model_of(text), [1, 2], 20_000)
    assert (paths["B"] == 2 * paths["A"]).all()
    assert_follows(paths["A"].sum(axis=1), stats.norm(0, np.sqrt(2)))


def test_euler_maruyama_has_its_exact_gaussian_law():
    model = model_of("start 0; state X = 3; noise w ~ WhiteNoise(); d/dt X = -0.7*X + 1.5*w", step=0.1)
    variance = 1.5**2 * 0.1 * (0.93 ** (2 * np.arange(20))).sum()
    assert_follows(paths_of(model, [2], 100_000)["X"][:, 0], stats.norm(3 * 0.93**20, np.sqrt(variance)))


def test_resets_are_zero_at_the_start_of_every_interval():
    paths = paths_of(model_of("start 0; state M = 0 resets, K = 0; d/dt M = 2; d/dt K = 2"), [1, 4])
    np.testing.assert_allclose([paths["M"][0], paths["K"][0]], [[2, 6], [2, 8]])


def test_lags_and_history():
    text = "start 0; process discrete; state X = 1; history X = [2, 3, 5]; next X = lag(X, 1) + 10*lag(X, 3)"
    series = [5, 3, 2, 1]
    for _ in range(8):
        series.append(series[-2] + 10 * series[-4])
    assert paths_of(model_of(text), range(1, 9))["X"][0].tolist() == series[4:]
    unlisted = model_of(text.replace("history X = [2, 3, 5];", ""))
    assert paths_of(unlisted, [1])["X"][0, 0] == 11


def test_previous_is_the_data_in_a_filter_and_the_draw_in_a_simulation():
    model = model_of("y ~ Normal(0.5*previous(y, 4), 1)", y=[1.0, np.nan, -2.0, 0.5])
    truth = stats.norm.logpdf([1, -2, 0.5], [2, 0.5, -1]).sum()
    assert pompdsl.pfilter(model).loglik == pytest.approx(truth)
    assert_follows(paths_of(model, [1, 2, 3], 50_000)["y"][:, 2], stats.norm(0.5, np.sqrt(1 + 0.25 + 0.0625)))


def test_the_process_sees_the_latest_observation():
    model = model_of(
        "process discrete step 0.5; state X = 0; next X = X + previous(y, 1); y ~ Normal(X, 1)", y=[3.0, 9.0]
    )
    assert pompdsl.pfilter(model).loglik == pytest.approx(stats.norm.logpdf([3, 9], [2, 8]).sum())


def test_a_rejected_particle_has_no_weight_and_raises_no_fault():
    text = """process discrete; state X = 1; next X ~ Normal(0.5, 1); reject if X < 0
    y ~ Normal(0, 1); z ~ Poisson(X)"""
    model = model_of(text, y=[0.0, np.nan], z=[np.nan, np.nan])
    assert_loglik(
        pompdsl.pfilter(model, 10_000, 20, seed=1), 2 * stats.norm.logcdf(0.5) + stats.norm.logpdf(0)
    )
    simulation = pompdsl.simulate(model, 10_000, seed=1)
    missing = np.isnan(simulation.observations["z"])
    assert (missing[:, 1] >= missing[:, 0]).all() and "reject" in simulation.warnings[0]
    assert_mean(~missing, stats.norm.cdf(0.5) ** np.array([1, 2]))


def test_initial_states_use_each_other():
    paths = paths_of(
        model_of("start 0; state I ~ Poisson(4), S = 100 - I, Z ~ Normal(S, 0.001)"), [0], 20_000
    )
    assert_follows(paths["I"][:, 0], stats.poisson(4))
    np.testing.assert_allclose(paths["Z"] + paths["I"], 100, atol=0.01)


def test_covariates_are_read_at_the_start_each_step_and_the_observation():
    table = pd.DataFrame({"time": [0, 1, 3], "c": [10, 20, 0], "s": [1, 2, 3]})
    text = """
    covariate c from "unused.csv" by time extend; covariate s from "unused.csv" by time stepwise extend
    start 0.5; process euler step 0.5
    state A = c, B = 0, H = 0
    next B = c; next H = s
    y ~ Normal(c + 100*s, 1e-9)
    """
    paths = paths_of(model_of(text, covariates=table), [1, 1.5, 5])
    assert [paths[name][0].tolist() for name in "ABH"] == [[15, 15, 15], [15, 20, 0], [1, 2, 3]]
    np.testing.assert_allclose(paths["y"][0], [220, 215, 300])


@pytest.mark.parametrize("coefficients", [[1, 0, 0, 0, 0, 0], [0.3, -2, 5, 1], [1, 4, 2], [2, 7]])
def test_periodic_spline_is_scipys(coefficients):
    count, times = len(coefficients), np.linspace(-3, 9, 49)
    model = model_of(
        f"start -3; const b[1 to {count}] = {coefficients}; y ~ Normal(periodic_spline(t, b, 2.5), 1e-12)"
    )
    spline = interpolate.BSpline(np.arange(-3, count + 4), np.resize(np.roll(coefficients, 1), count + 3), 3)
    np.testing.assert_allclose(paths_of(model, times)["y"][0], spline(times % 2.5 / 2.5 * count), atol=1e-10)


EXPRESSIONS = {
    "-x^2 + 2^-x + x^0.5 + x^-3 + x**1.7": lambda x: -(x**2) + 2**-x + x**0.5 + x**-3 + x**1.7,
    "(1 < x <= 2.5) + 2*(x != 2) + 4*(not x > 2) + 8*(x < 1 or x >= 3 and x < 4)": lambda x: (
        ((x > 1) & (x <= 2.5)) + 2 * (x != 2) + 4 * (x <= 2) + 8 * ((x < 1) | (x >= 3) & (x < 4))
    ),
    "round(x) + 10*floor(-x) + 100*ceil(x) + (-x) % 2": lambda x: (
        np.round(x) + 10 * np.floor(-x) + 100 * np.ceil(x) + -x % 2
    ),
    "log(x - 2) if x > 2 else min(x, 1, 3) - max(x, 2)": lambda x: np.where(
        x > 2, np.log(np.abs(x - 2) + (x == 2)), np.minimum(x, 1) - np.maximum(x, 2)
    ),
    "exp(x) + log1p(x) - expm1(-x) + sqrt(x)*abs(1 - x)": lambda x: (
        np.exp(x) + np.log1p(x) - np.expm1(-x) + np.sqrt(x) * np.abs(1 - x)
    ),
    "sin(pi*x)/cos(x) + tanh(x) + logit(x/5) - expit(x)": lambda x: (
        np.sin(np.pi * x) / np.cos(x) + np.tanh(x) + special.logit(x / 5) - special.expit(x)
    ),
    "k - (x - (k - x))/(k*x) - 0.3*(k - x) - k/2/x": lambda x: (
        3 - (x - (3 - x)) / (3 * x) - 0.3 * (3 - x) - 1.5 / x
    ),
}


@pytest.mark.parametrize("source", ["t", "X"])
def test_expressions_of_time_and_of_states(source):
    rules = [f"state Y{k} = 0; next Y{k} = {text}" for k, text in enumerate(EXPRESSIONS)]
    opening = f"start 0.5; process discrete step 0.5; param k = 3; let x = {source}; state X = 0.5; next X = X + 0.5"
    x = np.arange(0.5, 4.6, 0.5)
    paths = paths_of(model_of("\n".join([opening, *rules])), x + 0.5)
    for k, truth in enumerate(EXPRESSIONS.values()):
        np.testing.assert_allclose(paths[f"Y{k}"][0], truth(x), rtol=1e-12, atol=1e-13)


DISTRIBUTIONS = {
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "Binomial(p=0.3, n=12)": stats.binom(12, 0.3),
    "NegBinomial(size=2, mean=6)": stats.nbinom(2, 0.25),
    "NegBinomial(mean=6, dispersion=0.5)": stats.nbinom(2, 0.25),
    "BetaBinomial(9, 0.25, size=8)": stats.betabinom(9, 2, 6),
    "Poisson(3)": stats.poisson(3),
    "Normal(1, 2)": stats.norm(1, 2),
    "LogNormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "StudentT(3, 1, 2)": stats.t(3, 1, 2),
    "Gamma(shape=2, rate=4)": stats.gamma(2, scale=0.25),
    "Gamma(scale=4, shape=2)": stats.gamma(2, scale=4),
    "Exponential(rate=4)": stats.expon(scale=0.25),
    "Exponential(mean=4)": stats.expon(scale=4),
    "Beta(2, 5)": stats.beta(2, 5),
    "Uniform(-1, 3)": stats.uniform(-1, 4),
}


def test_each_written_form_as_noise_simulator_and_density():
    lines = [
        f"y{k} ~ {text}; state X{k} = 0; noise e{k} ~ {text}; next X{k} = e{k}"
        for k, text in enumerate(DISTRIBUTIONS)
    ]
    model = model_of("\n".join(["start 0; process discrete", *lines]))
    paths, states = paths_of(model, [1], 30_000), dict.fromkeys(model.state_names, 0)
    for k, truth in enumerate(DISTRIBUTIONS.values()):
        assert_follows(paths[f"y{k}"][:, 0], truth)
        assert_follows(paths[f"X{k}"][:, 0], truth)
        y = truth.ppf(0.8)
        expected = truth.logpmf(y) if hasattr(truth.dist, "logpmf") else truth.logpdf(y)
        assert model.dmeasure({f"y{k}": y}, states, 1)[0] == pytest.approx(expected)


def test_tolerance_is_added_and_missing_columns_are_skipped():
    model = model_of("a ~ Poisson(2) tolerance 1e-3; b ~ Normal(t, 1)", a=[40, np.nan, 1], b=[np.nan, 0.5, 3])
    truth = np.log(stats.poisson.pmf([40, 1], 2) + 1e-3).sum() + stats.norm.logpdf([0.5, 3], [2, 3]).sum()
    result = pompdsl.pfilter(model)
    assert (result.loglik, result.se) == (pytest.approx(truth), 0)


def test_the_skeleton_of_a_map_uses_each_mean():
    text = """start 0; process discrete; state X = 1, Y = 1; noise e ~ Gamma(shape=3, scale=2)
    next X = X + e; next Y ~ Poisson(2*Y)"""
    paths = paths_of(model_of(text, process="ode"), [1, 3])
    assert [paths["X"][0].tolist(), paths["Y"][0].tolist()] == [[7, 19], [2, 8]]


def test_a_threshold_on_the_grid_of_steps_switches_on_time():
    model = model_of("start 0; process euler step 0.1; state X = 0; next X = X + (t >= 0.8) + 10*(t == 2.3)")
    assert paths_of(model, [1, 3])["X"][0].tolist() == [2, 32]


@pytest.mark.parametrize("kind", ["discrete", "euler"])
def test_a_threshold_does_not_depend_on_when_we_look(kind):
    text = (
        f"start 0; process {kind} step 0.1; const c = 0; state X = 0; next X = X + (t >= c) + 1000*(t == c)"
    )
    random = np.random.default_rng(1)
    for tenths in random.integers(1, 200, 40):
        times = np.unique([*random.integers(1, 200, 12), 200]) / 10
        assert paths_of(model_of(text, {"c": tenths / 10}), times)["X"][0, -1] == 1200 - tenths
