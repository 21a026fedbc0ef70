"""Timed events and the windows of counts, under each kind of process."""

import numpy as np
import pytest
from kernel_support import assert_follows
from model_support import model_of, paths_of
from scipy import stats

import pompdsl


@pytest.mark.parametrize("process", ["euler", "gillespie"])
def test_moves_at_one_time_compete_and_are_counted(process):
    text = """start 0; state S = 200, V = 0, W = 0; S -> none at 0.1; count shots = S -> V
    at 1.37: S -> V with probability 0.3; at 1.37: S -> W with probability 0.5"""
    paths, alive = paths_of(model_of(text, process=process), [2], 40_000), np.exp(-0.137)
    assert_follows(paths["V"][:, 0], stats.binom(200, 0.3 * alive))
    assert_follows(paths["W"][:, 0], stats.binom(200, 0.5 * alive))
    assert_follows(paths["S"][:, 0], stats.binom(200, 0.2 * np.exp(-0.2)))
    assert (paths["shots"] == paths["V"]).all()


@pytest.mark.parametrize("process", ["euler", "ode"])
def test_an_event_at_an_observation_comes_after_it(process):
    text = "start 0; state X = 0; d/dt X = 1; every 1 from 0.7: X = X/2; at 2: X = 100"
    paths = paths_of(model_of(text, process=process), [1, 2, 2.5])
    np.testing.assert_allclose(paths["X"][0], [0.65, (0.65 + 0.7) / 2 + 0.3, 100.5])


def test_events_at_one_time_see_the_states_before_it():
    paths = paths_of(model_of("start 0; state A = 1, B = 2; every 2: A = B; every 2: B = A"), [2, 3, 5])
    assert [paths["A"][0].tolist(), paths["B"][0].tolist()] == [[1, 2, 1], [2, 1, 2]]


def test_a_move_takes_from_every_stage():
    text = "start 0; state E = 90, Q = 0; E -> none at 1e-12 in 3 stages; at 1: E -> Q with probability 0.4"
    assert_follows(paths_of(model_of(text), [2], 20_000)["Q"][:, 0], stats.binom(90, 0.4))
    assert paths_of(model_of(text, process="ode"), [2])["Q"][0, 0] == pytest.approx(36)


def test_the_time_of_an_event_can_be_changed_when_running():
    model = model_of("start 0; const when = 1; state X = 0; at when: X = t")
    assert paths_of(model, [5], params={"when": 3.25})["X"][0, 0] == 3.25


@pytest.mark.parametrize("process", ["euler", "gillespie", "ode"])
def test_a_count_over_a_window(process):
    model = model_of("start -20; state X = 0; none -> X at 3; count C = none -> X over 1.5", process=process)
    counts = paths_of(model, [1, 2.5, 9], 5000)["C"]
    if process == "ode":
        np.testing.assert_allclose(counts, 4.5)
    else:
        assert_follows(counts.ravel(), stats.poisson(4.5))


def test_two_assignments_that_meet_are_refused():
    with pytest.raises(pompdsl.ModelError, match="two events change `X` at time 6"):
        paths_of(model_of("start 0; state X = 0; every 2: X = 1; every 3: X = 2"), [10])
