"""One IF2 search. With data that say nothing, the swarm is the random walk itself, whose law is known."""

import numpy as np
import pytest
from kernel_support import assert_follows
from model_support import model_of
from scipy import special, stats

import pompdsl

SILENT = """
process discrete
param a = 1; param b = 2 positive; param c = 3 in (2, 6); param d = -1 in (-inf, 1); param x0 = 5
param (f, g) = (0.2, 0.8) in simplex
state X = x0; next X ~ Normal(X + a + b*t + c*t^2 + d*t^3 + f*t^4 + g*t^5, 1)
y ~ Normal(X, 1)
"""
OBSERVATIONS, ITERATIONS = 4, 6


def silent():
    return model_of(SILENT, y=[np.nan] * OBSERVATIONS)


@pytest.mark.parametrize("cooling", ["geometric", "hyperbolic"])
def test_the_random_walk_and_its_cooling(cooling):
    k, span, fraction = np.arange(1, OBSERVATIONS * ITERATIONS + 1), 50 * OBSERVATIONS, 0.02
    s = (span * fraction - 1) / (1 - fraction)
    sd = 0.1 * (fraction ** (k / span) if cooling == "geometric" else (s + 1) / (s + k))
    swarm = pompdsl.mif2(
        silent(), 50_000, ITERATIONS, rw_sd=0.1, cooling=cooling, cooling_fraction=fraction, reps=1, seed=1
    ).swarm
    spread = np.sqrt((sd**2).sum())
    assert_follows(swarm["a"], stats.norm(1, spread))
    assert_follows(np.log(swarm["b"]), stats.norm(np.log(2), spread))
    assert_follows(special.logit((swarm["c"] - 2) / 4), stats.norm(special.logit(0.25), spread))
    assert_follows(np.log(1 - swarm["d"]), stats.norm(np.log(2), spread))
    assert_follows(np.log(swarm["f"] / swarm["g"]), stats.norm(np.log(0.25), spread * np.sqrt(2)))
    assert_follows(swarm["x0"], stats.norm(5, np.sqrt((sd[::OBSERVATIONS] ** 2).sum())))


def test_one_iteration_is_a_bayes_update_on_every_scale():
    text = """param a = 1; param b = 2 positive; param c = 3 in (2, 6); param d = -1 in (-inf, 1)
    param (f, g) = (0.2, 0.8) in simplex
    A ~ Normal(a, 1); B ~ Normal(log(b), 1); C ~ Normal(logit((c - 2)/4), 1)
    D ~ Normal(log(1 - d), 1); F ~ Normal(log(f/g), 2^0.5)"""
    model = model_of(text, **{name: [0.0] for name in "ABCDF"})
    found = pompdsl.mif2(model, 400_000, 1, rw_sd=1, cooling_fraction=1, seed=1).params
    scaled = [
        found["a"],
        np.log(found["b"]),
        special.logit((found["c"] - 2) / 4),
        np.log(1 - found["d"]),
        np.log(found["f"] / found["g"]),
    ]
    # Prior and likelihood are equally wide, so each mean halves. The sd is at most 1, the ESS over 50,000.
    np.testing.assert_allclose(
        scaled, np.array([1, np.log(2), -np.log(3), np.log(2), -np.log(4)]) / 2, atol=5 / np.sqrt(50_000)
    )


def test_fixed_parameters_stay():
    run = pompdsl.mif2(silent(), 100, 2, fixed={"b": 7}, rw_sd={"a": 0.5, "c": 0}, seed=1)
    assert (run.params["b"], run.params["c"], run.rw_sd["a"]) == (7, 3, 0.5)
    assert run.estimated == ("a", "d", "x0", "f", "g") == tuple(run.traces)


def test_resuming_is_one_longer_run():
    model = pompdsl.load("boarding_school")
    whole, parts = pompdsl.mif2(model, 300, 7, seed=4), pompdsl.mif2(model, 300, 3, seed=4).resume(4)
    assert (
        parts.to_frame().equals(whole.to_frame())
        and parts.loglik == whole.loglik
        and len(whole.to_frame()) == 8
    )


def test_it_climbs_and_threads_change_nothing():
    model = pompdsl.load("boarding_school")
    one, two = (pompdsl.mif2(model, 6000, 25, seed=1, threads=threads) for threads in (1, 2))
    assert one.params == two.params and one.loglik == two.loglik > -80
    assert one.derived == {"R0": one.params["Beta"] / one.params["mu_I"]}


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"rw_sd": {"Bata": 1}}, "Did you mean `Beta`"),
        ({"rw_sd": {"N": 1}}, "cannot move"),
        ({"rw_sd": -1}, "negative"),
        ({"cooling": "fast"}, "geometric, hyperbolic"),
        ({"cooling_fraction": 2}, "at most 1"),
        ({"fixed": ["Beta", "mu_I", "rho"]}, "nothing to estimate"),
        ({"params": {"rho": 1.2}}, r"in \(0, 1\)"),
        ({"params": {"S": 1}}, "is a state"),
        ({"particles": 0}, "at least 1"),
    ],
)
def test_bad_arguments(options, phrase):
    with pytest.raises(pompdsl.UsageError, match=phrase):
        pompdsl.mif2(pompdsl.load("boarding_school"), **options)
