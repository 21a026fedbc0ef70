"""Trouble while running is told in the model's terms."""

import numpy as np
import pytest
from model_support import model_of, paths_of

import pompdsl

DRIFT = "start 0; process euler step 1; param k = 2 positive; state X = 2.5, I = 10; next X = X - 1\n"


@pytest.mark.parametrize(
    ("line", "phrases"),
    [
        (
            "let f = k*X; I -> none at 1e-9*f",
            ["t = 3", "rate of I -> none is -1e-09", "f = -1", "X = -0.5", "k = 2"],
        ),
        ("y ~ Poisson(k*X)", ["t = 4", "`mean` of the Poisson for `y` is -3", "X = -1.5"]),
        ("state Z = 0; next Z = log(X)", ["t = 3", "next value of `Z` is nan", "X = -0.5"]),
        ("state Z = 0; noise e ~ Normal(0, X); next Z = e", ["t = 3", "`sd` of the Normal for `e` is -0.5"]),
        ("at 1: I -> none with probability X", ["t = 1", "probability of I -> none is 1.5"]),
        ("I -> none at 1e-9; at 1: I = X", ["new value of `I` is 1.5", "round"]),
        ("y ~ Binomial(X + 2, 0.5)", ["`n` of the Binomial for `y` is 0.5", "whole"]),
    ],
)
def test_the_line_the_time_and_every_name(line, phrases):
    with pytest.raises(pompdsl.ModelFault) as caught:
        paths_of(model_of(DRIFT + line), [4], 300)
    assert caught.value.diagnostics[0].line == 2
    for phrase in phrases:
        assert phrase in str(caught.value)


def test_the_noise_shown_is_the_one_that_was_drawn():
    model = model_of("state I = 1000; noise e ~ Normal(3, 1); I -> none at 1e-3*e; y ~ Poisson(I)", y=[1000])
    messages = set()
    for threads in (1, 2):
        with pytest.raises(pompdsl.ModelFault, match=r"is -[\d.e-]+, .* e = -") as caught:
            pompdsl.pfilter(model, 50_000, 1, seed=1, threads=threads)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_only_the_chosen_branch_and_observed_values_can_fault():
    model = model_of(DRIFT + "I -> none at sqrt(X) if X > 0 else 0; y ~ Poisson(X)", y=[1, 0, np.nan, np.nan])
    assert np.isfinite(pompdsl.pfilter(model, 100, 1, seed=1).loglik)


def test_an_empty_compartment_has_no_rate_to_go_wrong():
    model = model_of("start 0; state S = 3, I = 2; S -> I at I/(S + I); S, I -> none at 5")
    assert (paths_of(model, [20], 100, params={})["I"] == 0).all()


def test_an_initial_value_that_stops_being_whole():
    model = model_of("start 0; param f = 0.07 in (0, 1); state S = f*100; S -> none at 1")
    assert paths_of(model, [0])["S"][0, 0] == 7
    with pytest.raises(pompdsl.ModelFault, match=r"initial value of `S` is 7\.5"):
        paths_of(model, [1], params={"f": 0.075})


def test_a_runaway_gillespie_stops():
    with pytest.raises(pompdsl.ModelFault, match="too many events"):
        paths_of(model_of("start 0; process gillespie; state X = 1; none -> X at exp(X)"), [50])


def test_an_impossible_observation_is_a_result():
    model = model_of("state I = 20; I -> none at 0.1; y ~ Binomial(I, 0.5)", y=[9, 25, 6])
    result = pompdsl.pfilter(model, 500, 3, seed=1)
    assert (result.loglik, result.se, result.failures.tolist(), result.ess[1]) == (
        -np.inf,
        None,
        [0, 3, 0],
        0,
    )
    assert np.isfinite(result.conditional_loglik[[0, 2]]).all()
    for phrase in ("time 2", "y = 25", "n from ", " to 20", "NegBinomial"):
        assert phrase in result.warnings[0]


def test_a_starved_filter_names_the_observation():
    model = model_of(
        "process discrete; state X = 0; next X ~ Normal(0, 1); y ~ Normal(X, 0.1)", y=[0.2, 9, 0.1]
    )
    low_ess, spread = pompdsl.pfilter(model, 500, 6, seed=1).warnings
    assert "time 2 (y = 9)" in low_ess and "unreliable" in low_ess and "time 2 (y = 9)" in spread


def test_a_search_drops_faulty_particles_and_goes_on():
    text = "process discrete; param m = 1; state X = 1; next X ~ Normal(m, 1); y ~ Poisson(X)"
    run = pompdsl.mif2(model_of(text, y=[3, 2, 4, 3]), 300, 5, seed=1)
    assert np.isfinite(run.loglik) and "were dropped" in run.warnings[0] and "line 2" in run.warnings[0]


def test_more_than_memory_holds_is_refused():
    model = model_of("param r = 1 positive; state X = 5; X -> none at r; y ~ Poisson(X + 1)", y=[1])
    for call in (pompdsl.pfilter, pompdsl.mif2, pompdsl.simulate):
        with pytest.raises(pompdsl.UsageError, match="GB of memory"):
            call(model, 10**13)


@pytest.mark.parametrize("test", ["X > 100", "X > 100 + t"])
@pytest.mark.parametrize("others", [1, 20])
def test_a_reject_elsewhere_takes_nothing_from_the_message(test, others):
    idle = f"index a = 1 to {others}; state W[a] = 0; next W[j] = W[j] + 1 for j in a; reject if {test}"
    with pytest.raises(pompdsl.ModelFault, match=r"t = 3, the next value of `Z` is nan.* X = -0.5"):
        paths_of(model_of(f"{DRIFT}state Z = 0; next Z = log(X); {idle}"), [6], 100)


@pytest.mark.parametrize("rule", ["d/dt X = 1e308", "next X ~ LogNormal(1000, 1)"])
def test_a_state_that_overflows(rule):
    with pytest.raises(pompdsl.ModelFault, match="takes the state past the largest number"):
        paths_of(model_of(f"start 0; process euler step 1; state X = 1e308; {rule}"), [2])


def test_gillespie_names_the_stretch_that_the_fault_lies_in():
    model = model_of("start 0; process gillespie; state S = 10, I = 0; S -> I at 0.1*(1 - I/3.5)")
    with pytest.raises(pompdsl.ModelFault, match=r"between t = 0 and 100, .* I = 4"):
        paths_of(model, [100], 50)
