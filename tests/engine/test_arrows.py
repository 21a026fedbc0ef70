"""Compartments against enumeration, the matrix exponent and closed forms."""

import itertools

import numpy as np
import pytest
from kernel_support import assert_follows
from model_support import assert_loglik, assert_mean, forward_algorithm, model_of, paths_of
from scipy import linalg, stats

import pompdsl

SIR = """
start 0
param Beta = 1.8 positive; param gamma = 0.6 positive
state S = 4, I = 1
S -> I at Beta*I/5
I -> none at gamma
y ~ Poisson(0.8*I + 0.1)
"""
CASES = [1, 2, np.nan, 2, 0]
STATES = [(s, i) for s in range(5) for i in range(6 - s)]


def sir_loglik(transition):
    infected = np.array([i for _, i in STATES])
    emissions = [1.0 if np.isnan(y) else stats.poisson.pmf(y, 0.8 * infected + 0.1) for y in CASES]
    return forward_algorithm([state == (4, 1) for state in STATES], transition, emissions)


def euler_transition(dt):
    matrix = np.zeros((len(STATES), len(STATES)))
    for row, (s, i) in enumerate(STATES):
        for infections, recoveries in itertools.product(range(s + 1), range(i + 1)):
            chance = stats.binom.pmf(
                [infections, recoveries], [s, i], -np.expm1([-1.8 * i / 5 * dt, -0.6 * dt])
            )
            matrix[row, STATES.index((s - infections, i + infections - recoveries))] += chance.prod()
    return np.linalg.matrix_power(matrix, round(1 / dt))


def exact_transition():
    rates = np.zeros((len(STATES), len(STATES)))
    for row, (s, i) in enumerate(STATES):
        for target, rate in (((s - 1, i + 1), 1.8 * s * i / 5), ((s, i - 1), 0.6 * i)):
            if rate:
                rates[row, STATES.index(target)] = rate
    return linalg.expm(rates - np.diag(rates.sum(axis=1)))


def test_a_tiny_sir_matches_its_enumerated_likelihood_and_filtered_means():
    truth, filtered = sir_loglik(euler_transition(0.5))
    result = pompdsl.pfilter(model_of(SIR, step=0.5, y=CASES), 20_000, 30, means=True, seed=1)
    assert_loglik(result, truth)
    # I has an sd below 1.5, and each replicate an ESS above 5,000.
    np.testing.assert_allclose(
        result.filtered_mean["I"], filtered @ [i for _, i in STATES], atol=5 * 1.5 / np.sqrt(30 * 5000)
    )


@pytest.mark.parametrize(("process", "step"), [("gillespie", None), ("euler", 1 / 500)])
def test_gillespie_and_the_limit_of_euler_match_the_matrix_exponent(process, step):
    truth = sir_loglik(exact_transition())[0]
    bias = abs(sir_loglik(euler_transition(step))[0] - truth) if step else 0
    assert bias < 0.003 < 0.1 < abs(sir_loglik(euler_transition(0.5))[0] - truth)
    assert_loglik(
        pompdsl.pfilter(model_of(SIR, process=process, step=step, y=CASES), 5000, 30, seed=2), truth, bias
    )


def test_competing_arrows_are_multinomial():
    model = model_of(
        "start 0; process euler step 1; state X = 500, A = 0, B = 0; X -> A at 0.3; X -> B at 0.9; X -> none at 0.05"
    )
    paths, leave = paths_of(model, [1], 100_000), -np.expm1(-1.25)
    for name, chance in {"X": 1 - leave, "A": leave * 0.3 / 1.25, "B": leave * 0.9 / 1.25}.items():
        assert_follows(paths[name][:, 0], stats.binom(500, chance))
    assert_follows((paths["A"] + paths["B"])[:, 0], stats.binom(500, leave * 1.2 / 1.25))


def test_one_individual_cannot_leave_twice():
    paths = paths_of(model_of("start 0; state I = 1, R = 0, D = 0; I -> R at 50; I -> D at 50"), [1], 5000)
    assert (paths["I"] >= 0).all() and (paths["I"] + paths["R"] + paths["D"] == 1).all()


def test_a_total_rate_is_the_same_model():
    whole = model_of(SIR.replace("at Beta*I/5", "at total Beta*S*I/5"), y=CASES)
    assert (
        pompdsl.pfilter(whole, 500, 1, seed=1).loglik
        == pompdsl.pfilter(model_of(SIR, y=CASES), 500, 1, seed=1).loglik
    )


def test_a_constant_total_outflow_stops_at_zero():
    paths = paths_of(
        model_of("start 0; process gillespie; state X = 30; X -> none at total 5"), [1, 100], 20_000
    )
    assert_follows(30 - paths["X"][:, 0], stats.poisson(5))
    assert (paths["X"][:, 1] == 0).all()


def test_inflow_is_poisson_and_counts_restart_each_interval():
    paths = paths_of(model_of("start 0; state X = 0; none -> X at 70; count C = none -> X"), [1, 3], 50_000)
    assert_follows(paths["C"][:, 1], stats.poisson(140))
    assert (paths["C"].sum(axis=1) == paths["X"][:, 1]).all()


ERLANG = "start 0; state A = 400, E = 0, I = 0; at 0: A -> E with probability 1; E -> I at 0.5 in 3 stages"


def test_an_erlang_stay_has_the_gamma_distribution_and_its_moments():
    times = np.arange(0.05, 20, 0.1)
    staying = paths_of(model_of(ERLANG, process="gillespie"), times, 500)["E"] / 400
    assert_mean(staying[:, [5, 20, 40]], stats.gamma(3, scale=2 / 3).sf(times[[5, 20, 40]]))
    assert_mean(0.1 * staying.sum(axis=1), 2)
    # The midpoint rule overstates the second moment by h^2/12.
    assert_mean(0.1 * (2 * times * staying).sum(axis=1), 4 + 4 / 3 + 0.01 / 12)


def test_other_arrows_apply_to_every_stage():
    paths = paths_of(model_of(ERLANG + "; E -> none at 0.2", process="ode"), [2, 200])
    assert paths["E"][0, 0] == pytest.approx(400 * stats.gamma(3, scale=2 / 3).sf(2) * np.exp(-0.4), rel=1e-6)
    assert paths["I"][0, 1] == pytest.approx(400 * (1.5 / 1.7) ** 3, rel=1e-6)


def test_stages_start_evenly_with_the_remainder_first():
    start = model_of("state E = 11; E -> none at 1 in 3 stages").rinit()
    assert [start[f"E stage {k}"][0] for k in (1, 2, 3)] == [4, 4, 3]


def test_gamma_noise_gives_the_laplace_transform_of_its_gamma():
    model = model_of("start 0; state X = 1000; noise w ~ GammaNoise(0.6); X -> none at 0.8*w")
    assert_mean(paths_of(model, [2], 30_000)["X"], 1000 * (1 + 0.8 * 0.36) ** (-2 / 0.36))


@pytest.mark.parametrize(
    ("rate", "step", "expected"),
    [
        ("40*t", 0.5, 180),
        ("100 if 1.23 < t <= 1.26 else 0", 3, 3),
        ("900*(t % 1 < 0.01)", 0.3, 27),
        ("30*(1 + sin(t))", 0.01, 30 * (4 - np.cos(3))),
    ],
)
def test_gillespie_with_rates_that_depend_on_time(rate, step, expected):
    model = model_of(f"start 0; process gillespie; state X = 0; none -> X at {rate}", step=step)
    assert_follows(paths_of(model, [3], 20_000)["X"][:, 0], stats.poisson(expected))


@pytest.mark.parametrize(("length", "step", "steps"), [(1, 0.3, 4), (1, 1 / 3, 3), (0.3, 0.1, 3), (1, 5, 1)])
def test_an_interval_takes_equal_steps(length, step, steps):
    paths = paths_of(
        model_of("start 0; state K = 0, H = 0; next K = K + 1; next H = dt", step=step), [0, length]
    )
    assert paths["K"][0].tolist() == [0, steps]
    assert paths["H"][0, 1] == pytest.approx(length / steps)
