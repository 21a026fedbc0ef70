"""The interpreter against closed forms. Nothing here is compiled."""

import ast

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import ROOT

import pompdsl
from pompdsl.debugging import laws
from pompdsl.debugging.operations import delay_weights
from pompdsl.debugging.preparation import interpreter_for, prepared
from pompdsl.debugging.scope import Fault, Row
from pompdsl.model.model import behind

N = 4000


def interpreted(text, data):
    return interpreter_for(
        prepared(behind(pompdsl.compile(text, pd.DataFrame(data))), None, None), np.random.default_rng(1)
    )


def run(text, times, size=1):
    """The rows at each time."""
    model = prepared(behind(pompdsl.compile(text)), None, times)
    interpreter = interpreter_for(model, np.random.default_rng(1))
    return [rows for rows, _ in interpreter.simulate(size, model.dataset.times)]


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4.5 * values.std() / np.sqrt(len(values))


def test_it_shares_no_code_with_what_it_judges():
    allowed = ("pompdsl.language", "pompdsl.debugging", "pompdsl.errors", "pompdsl.data.dataset")
    for name in ("interpreter", "arrows", "clock", "scope", "laws", "operations", "solver"):
        tree = ast.parse((ROOT / "pompdsl" / "debugging" / f"{name}.py").read_text(encoding="utf-8"))
        imported = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert all(module.startswith(allowed) for module in imported if module.startswith("pompdsl"))


@pytest.mark.parametrize("kind", ["gillespie", "ode"])
def test_a_linear_chain_follows_the_matrix_exponent(kind):
    text = f"start 0; process {kind}; state A = 10, B = 0; A -> B at 0.7; B -> A at 0.2; B -> none at 0.4"
    rows = run(text, [2], 1 if kind == "ode" else N)[0]
    expected = linalg.expm(2 * np.array([[-0.7, 0.2], [0.7, -0.6]])) @ [10, 0]
    for name, mean in zip("AB", expected, strict=True):
        if kind == "ode":
            assert rows[Row(name)][0] == pytest.approx(mean, rel=1e-7)
        else:
            assert_mean(rows[Row(name)], mean)


def test_competing_arrows_share_one_euler_draw():
    rows = run("start 0; process euler step 1; state I = 9, R = 0; I -> R at 1; I -> none at 3", [1], N)[0]
    assert_mean(rows[Row("R")], 9 * (1 - np.exp(-4)) / 4)
    assert_mean(rows[Row("I")], 9 * np.exp(-4))


def test_stages_give_an_erlang_stay():
    # With one individual, it starts in the first stage.
    text = "start 0; process gillespie; state E = 1, I = 0; E -> I at 0.5 in 3 stages"
    assert_mean(run(text, [1.5], N)[0][Row("I")], stats.gamma(3, scale=2 / 3).cdf(1.5))


def test_gillespie_meets_a_pulse_shorter_than_its_step():
    text = "start 0; process gillespie step 0.3; state S = 20; S -> none at 3*(0.4 < t % 1 < 0.5)"
    assert_mean(run(text, [2], N)[0][Row("S")], 20 * np.exp(-0.6))


def test_a_window_counts_only_its_last_part():
    text = "start 0; process ode; state S = 100; S -> none at 0.1; count C = S -> none over 2"
    assert run(text, [10])[0][Row("C")][0] == pytest.approx(100 * (np.exp(-0.8) - np.exp(-1)))


def test_lags_and_history():
    text = "start 0; process discrete; state X = 1; history X = [1]; next X = X + lag(X, 1)"
    assert [rows[Row("X")][0] for rows in run(text, [1, 2, 5])] == [2, 3, 13]


def test_an_event_at_an_observation_comes_after_it_and_events_act_together():
    text = "start 0; state X = 1, Y = 2; at 1: X = Y; at 1: Y = X"
    assert [(rows[Row("X")][0], rows[Row("Y")][0]) for rows in run(text, [1, 2])] == [(1, 2), (2, 1)]


def test_white_noise_gives_brownian_motion_and_reject_removes_particles():
    text = "start 0; process euler step 0.25; state X = 0; noise w ~ WhiteNoise(); d/dt X = 2*w"
    assert_mean(run(text, [1], N)[0][Row("X")] ** 2, 4)
    rows = run(text + "; reject if X < 0", [0.25], N)[0]
    assert_mean(1.0 * np.isnan(rows[Row("X")]), 0.5)


def test_only_the_chosen_branch_can_fault():
    text = "start 0; process discrete; state X = 1; next X = {}"
    assert run(text.format("log(X) if X > 0 else 5"), [2])[0][Row("X")][0] == 5
    with pytest.raises(Fault, match=r"at t = 1, the state X is -inf.*X = 0"):
        run(text.format("log(X)"), [2])


@pytest.mark.parametrize("mean, sd", [(3.2, 2.0), (-4.0, 1.0), (2.5, 0.0)])
def test_the_rounded_normal_is_a_distribution(mean, sd):
    law, values = laws.law("RoundedNormal", {"mean": np.array(mean), "sd": np.array(sd)}), np.arange(60.0)
    with np.errstate(all="ignore"):
        running = np.cumsum(np.exp(law.log_density(values)))
        np.testing.assert_allclose(running, law.cdf(values), atol=1e-12)
    assert running[-1] == pytest.approx(1)


def test_a_fault_under_gillespie_names_the_particles_own_time():
    text = "start 0; process gillespie; state S = 3; S -> none at 50*(S - 1.5)"
    result = pompdsl.trace(pompdsl.compile(text), times=[10], seed=1)
    assert f"at t = {result.to_frame().time.max():.10g}," in result.fault.message


RISING = "data by time; start 0; process ode; state X = 0; none -> X at 2*t; count C = none -> X"


def test_a_count_since_last_runs_over_the_gaps_and_its_lag_is_the_batch_before():
    text = RISING + " since last y; y ~ Poisson(C + 10*lag(C, 1))"
    found = interpreted(text, {"time": [1, 2, 3, 4], "y": [1, np.nan, 20, 80]}).weigh(1, 4)
    assert found[0] == pytest.approx(stats.poisson.logpmf([1, 20, 80], [1, 8 + 10, 7 + 80]).sum())


def test_a_delay_spreads_a_count_by_the_chances_of_simulated_reports():
    rng, size = np.random.default_rng(1), 400_000
    arrivals = (2 * rng.random(size) + rng.lognormal(0.8, 0.6, size)) // 2
    kept = arrivals[arrivals <= 3]
    weights = delay_weights("LogNormal", [0.8, 0.6], 3, 2.0)
    for k, weight in enumerate(weights):
        assert_mean(1.0 * (kept == k), weight)
    text = RISING + "; y ~ Poisson(delayed(C, LogNormal(0.8, 0.6), 3))"
    found = interpreted(text, {"time": [2, 4, 6], "y": [np.nan, np.nan, 9]}).weigh(1, 3)
    assert found[0] == pytest.approx(stats.poisson.logpmf(9, weights[:3] @ [20, 12, 4]))


def test_a_delay_with_almost_no_spread_is_shared_between_two_intervals():
    np.testing.assert_allclose(delay_weights("Normal", [1.25, 1e-7], 3, 1.0), [0, 0.75, 0.25, 0], atol=1e-9)


def test_a_lagged_covariate_bends_a_rate_at_its_shifted_knots():
    text = "data by time; start 1; process ode; covariate z stepwise extend; state X = 0"
    text += "; d/dt X = lag(z, 0.3); y ~ Normal(X, 1)"
    interpreter = interpreted(text, {"time": [1, 2, 3], "z": [1, 10, 0], "y": 0})
    assert list(interpreter.simulate(1, [1, 2, 3]))[-1][0][Row("X")][0] == pytest.approx(1.3 + 7)


def test_censored_and_inflated_counts_add_up_their_chances():
    text = "data by time censored; y ~ ZeroInflated(0.2, Poisson(3))"
    found = interpreted(text, {"time": [1, 2, 3], "y": ["<5", "0", "2"]}).weigh(1, 3)
    chances = 0.8 * np.array([stats.poisson.cdf(4, 3), *stats.poisson.pmf([0, 2], 3)]) + [0.2, 0.2, 0]
    assert found[0] == pytest.approx(np.log(chances).sum())


@pytest.mark.parametrize("size", [None, 4.0])
def test_sharing_follows_scipy_and_lumps_what_is_missing(size):
    shares = np.array([0.2, 0.3, 0.5])
    law = laws.Sharing(np.full(N, 9.0), np.outer(shares, np.ones(N)), size and np.full(N, size))
    joint = stats.dirichlet_multinomial(size * shares, 9) if size else stats.multinomial(9, shares)
    first = stats.betabinom(9, 0.2 * size, 0.8 * size) if size else stats.binom(9, 0.2)
    with np.errstate(all="ignore"):
        assert law.log_density([1, 3, 5])[0] == pytest.approx(joint.logpmf([1, 3, 5]))
        assert law.log_density([1, np.nan, np.nan])[0] == pytest.approx(first.logpmf(1))
        assert law.log_density([1, 3, 4])[0] == law.log_density([7, 3, np.nan])[0] == -np.inf
    assert_mean(1.0 * (law.sample(np.random.default_rng(1)).T == [1, 3, 5]).all(axis=1), joint.pmf([1, 3, 5]))


def test_a_reaction_stops_when_too_few_are_left():
    text = "start 0; process {}; state A = 7, B = 0; 2 A -> 3 B at total 500; count C = 2 A -> 3 B"
    for kind in ("gillespie", "euler step 1"):
        rows = run(text.format(kind), [1], 20)[0]
        assert [set(rows[Row(name)]) for name in "ABC"] == [{1}, {9}, {3}]
    rows = run("start 0; process ode; state A = 10, B = 0; 2 A -> B at total 0.1*A^2", [2])[0]
    assert rows[Row("A")][0] == pytest.approx(10 / (1 + 0.2 * 10 * 2))


def test_stiff_equations_are_solved():
    text = "start 0; process ode; state X = 1, Y = 0; d/dt X = -X; d/dt Y = 1e8*(X - Y)"
    assert run(text, [3])[0][Row("Y")][0] == pytest.approx(np.exp(-3), rel=1e-6)


def test_a_subscript_out_of_range_is_named_but_only_in_the_chosen_branch():
    text = (
        "start 0; process discrete; const b[1 to 2] = [5, 7]; state n = 1, X = 0; next n = n + 1; next X = {}"
    )
    assert [rows[Row("X")][0] for rows in run(text.format("b[n] if n < 3 else 1"), [1, 2, 3])] == [5, 7, 1]
    with pytest.raises(Fault, match="the subscript 3 is not one of 1 to 2"):
        run(text.format("b[n]"), [3])
