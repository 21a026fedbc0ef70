"""The ODE solver against scipy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from model_support import model_of, paths_of
from scipy import integrate, special, stats

import pompdsl
from pompdsl.engine.paths import exact_log_likelihoods


def test_predator_and_prey_against_scipy():
    model = model_of(
        "start 0; process ode; state x = 10, y = 2; d/dt x = x*(1.1 - 0.4*y); d/dt y = y*(0.1*x - 0.4 + 0.1*sin(t))"
    )
    times = np.arange(1.0, 40)

    def slopes(t, z):
        return [z[0] * (1.1 - 0.4 * z[1]), z[1] * (0.1 * z[0] - 0.4 + 0.1 * np.sin(t))]

    truth = integrate.solve_ivp(slopes, (0, 39), [10, 2], "DOP853", times, rtol=1e-12, atol=1e-14).y
    paths = paths_of(model, times)
    np.testing.assert_allclose([paths["x"][0], paths["y"][0]], truth, rtol=1e-6)


def test_jumps_in_covariates_and_in_time_are_met():
    table = pd.DataFrame({"time": [0, 40, 40.001, 100], "s": [0, 1000, 0, 0], "c": [0, 0, 2, 2]})
    text = """start 0; process ode step 0.05
    covariate s from "unused.csv" by time stepwise; covariate c from "unused.csv" by time
    state A = 0, B = 0, C = 0, D = 0
    d/dt A = s; d/dt B = c; d/dt C = 500 if 70 < t < 70.002 else 0; d/dt D = 1 if t % 10 > 9.9 else 0"""
    paths = paths_of(model_of(text, covariates=table), [100])
    np.testing.assert_allclose(
        [paths[name][0, 0] for name in "ABCD"], [1, 0.001 + 2 * 59.999, 1, 1], rtol=1e-5
    )


def test_each_parameter_set_has_its_own_start_and_events_wait_for_it():
    text = """process ode; start t0; param t0 = -3 in (-50, 5); param r = 0.1 positive; const k = 2
    state X = 1 + 0*t; d/dt X = r*X; at -5: X = k*X; y ~ Normal(X, 1)"""
    observed, random = np.array([2.0, 3.0, 2.5]), np.random.default_rng(1)
    model = model_of(text, y=observed)
    table = {
        "t0": random.uniform(-12, 2, 700),
        "r": random.uniform(0.01, 0.3, 700),
        "k": random.choice([2.0, 3.0], 700),
    }
    found = exact_log_likelihoods(model._system.compiled, model._system.values(), table)
    t0, r, k = (table[name][:, None] for name in ("t0", "r", "k"))
    truth = stats.norm.logpdf(observed, np.where(t0 <= -5, k, 1) * np.exp(r * ([1, 2, 3] - t0))).sum(axis=1)
    np.testing.assert_allclose(found.log_likelihoods, np.where(table["t0"] > 1, np.nan, truth), rtol=1e-6)
    assert found.first_fault.diagnostics[0].code == "start-after-data"


def test_a_decay_stays_accurate_and_never_goes_negative():
    paths = paths_of(model_of("start 0; process ode; state X = 1e6; X -> none at 2"), [1, 5, 200])
    np.testing.assert_allclose(paths["X"][0], 1e6 * np.exp([-2, -10, -400]), rtol=1e-6, atol=1e-10)
    assert (paths["X"] >= 0).all()


@pytest.mark.parametrize(
    ("equation", "code"),
    [("cos(1e6*t)", "stiff"), ("X^2", "solution-ends"), ("sqrt(X - 2)", "invalid-value")],
)
def test_trouble_is_reported_and_never_hangs(equation, code):
    with pytest.raises(pompdsl.ModelFault) as caught:
        paths_of(model_of(f"start 0; process ode; state X = 1; d/dt X = {equation}"), [5])
    assert caught.value.diagnostics[0].code == code


def test_reject_sees_the_path_between_observations():
    model = model_of("start 0; process ode; state X = 0; d/dt X = cos(t); reject if X < -0.5")
    assert np.isnan(paths_of(model, [1, 7])["X"][0]).tolist() == [False, True]


def test_smooth_pulses_are_not_stepped_over():
    births = model_of("start 0; process ode; state X = 0; none -> X at 1000*exp(-400*sin(pi*(t - 0.55))^2)")
    years = np.arange(1, 6)
    np.testing.assert_allclose(paths_of(births, years)["X"][0], 1000 * special.i0e(200) * years, rtol=1e-6)
    for day in range(10, 90, 9):
        text = "start 0; process ode; const day = 0; state I = 0; none -> I at 10*max(0, 1 - abs(t - day))"
        assert paths_of(model_of(text, {"day": day}), range(7, 99, 7))["I"][0, -1] == pytest.approx(10, 1e-5)


@pytest.mark.parametrize(
    "rules",
    [
        "d/dt X = -sqrt(X) - 0.1; reject if X < 0",
        "state Y = 0; d/dt X = -0.7; d/dt Y = log(X); reject if X <= 0",
    ],
)
def test_reject_guards_the_edge_of_where_the_equations_hold(rules):
    model = model_of(f"start 0; process ode; state X = 1; {rules}")
    assert np.isnan(paths_of(model, [1, 2, 3])["X"][0]).tolist() == [False, True, True]
    assert pompdsl.verify(model, times=[1, 2, 3], seed=1).passed
