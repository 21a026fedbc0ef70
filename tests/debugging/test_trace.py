import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pompdsl
from pompdsl.cli.main import run

FAULTY = "start 0; process discrete; state X = 6, Y = 0; let r = sqrt(X); next X = X - 1; next Y = r"


@pytest.fixture(scope="module")
def school():
    return pompdsl.load("boarding_school", params={"Beta": 6, "mu_I": 0.01})


def values(table, kind, name):
    return table[(table.kind == kind) & (table.name == name)].value.to_numpy()


def test_rates_draws_and_states_add_up(school):
    table = pompdsl.trace(school, until=4, seed=1).to_frame()
    susceptible, infected = values(table, "state", "S"), values(table, "state", "I")
    assert len(susceptible) == 49 and susceptible[-1] < 762
    np.testing.assert_allclose(values(table, "rate", "S -> I"), 6 * infected[:-1] / 763)
    np.testing.assert_array_equal(values(table, "move", "S -> I"), -np.diff(susceptible))
    expected = stats.poisson.logpmf([1, 6, 26, 73], 0.9 * values(table, "state", "R1")[12::12] + 1e-6)
    np.testing.assert_allclose(values(table, "log density", "B"), expected)


def test_lets_noises_and_covariates_are_shown_with_their_lines():
    model = pompdsl.load("london_measles")
    table = pompdsl.trace(model, 1, seed=1).to_frame()
    for kind, name in [("let", "season"), ("noise", "w"), ("covariate", "pop")]:
        line = table[(table.kind == kind) & (table.name == name)].line.iloc[0]
        assert model.text.split("\n")[line - 1].startswith(f"{kind} {name}")


def test_since_shows_part_of_the_same_path(school):
    whole = pompdsl.trace(school, until=3, seed=1).to_frame()
    part = pompdsl.trace(school, 5, since=2, seed=1).to_frame()
    assert part.time.min() == 2 and part.step.max() == 29
    np.testing.assert_array_equal(values(part, "state", "S"), values(whole, "state", "S")[25:30])
    assert pompdsl.trace(school, seed=1).to_frame().step.max() == 20


@pytest.mark.parametrize("name", pompdsl.ready_models())
def test_every_ready_model_can_be_traced(name):
    result = pompdsl.trace(pompdsl.load(name), 3, seed=1)
    assert result.fault is None and np.isfinite(result.to_frame().value).all()
    assert len(repr(result).split("\n")) < 150


def test_a_fault_ends_the_trace_with_the_steps_that_led_to_it():
    result = pompdsl.trace(pompdsl.compile(FAULTY), since=30, times=[50], seed=1)
    assert result.fault.code == "invalid-value"
    assert "at t = 7, the state Y is nan" in result.fault.message and "X = -1" in result.fault.message
    assert values(result.to_frame(), "state", "X").tolist() == [1, 0, -1]


def test_reject_ends_the_trace():
    result = pompdsl.trace(pompdsl.compile(FAULTY + "; reject if X < 2"), seed=1)
    assert result.fault is None and repr(result).endswith("so its weight is zero.")


def test_the_command(tmp_path, capsys):
    assert run(["trace", "boarding_school", "--steps", "2", "--out", str(tmp_path / "trace.nc")]) == 0
    assert "Step 2 at t = 0.08333333333" in capsys.readouterr().out
    (tmp_path / "faulty.pomp").write_text(FAULTY)
    assert run(["trace", str(tmp_path / "faulty.pomp"), "--json", "--plot", str(tmp_path / "trace.png")]) == 1
    assert json.loads(capsys.readouterr().out)["fault"]["line"] == 1
    assert run(["trace", "boarding_school", "--since", "99"]) == 2
    assert "runs from 0 to 14" in capsys.readouterr().err


def test_dates_delays_reactions_and_censored_values_are_shown():
    text = """data by date in days since "2020-03-01" censored; start 0; process euler step 1; state A = 90, B = 5
    A + B -> 2 B at total 0.01*A*B; count C = A + B -> 2 B; y ~ Poisson(1 + delayed(C, [0.5, 0.5]))"""
    data = pd.DataFrame({"date": ["2020-03-02", "2020-03-03"], "y": ["3", "<5"]})
    result = pompdsl.trace(pompdsl.compile(text, data), seed=1)
    table, new = result.to_frame(), values(result.to_frame(), "move", "A + B -> 2 B")
    assert "Observation at 2020-03-03 (t = 2)" in repr(result)
    assert values(table, "past", "lag(C, 1)").tolist() == [0, new[0]]
    assert values(table, "at most", "y").tolist() == [4]
    assert values(table, "log density", "y")[1] == pytest.approx(stats.poisson.logcdf(4, 1 + new.mean()))
