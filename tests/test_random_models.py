"""Properties that hold for any valid model. POMPDSL_RANDOM_MODELS sets how many are tried."""

import functools
import os

import numpy as np
import pytest
from random_models import random_model

import pompdsl
from pompdsl.language.distributions import DISTRIBUTIONS

SEEDS = range(int(os.environ.get("POMPDSL_RANDOM_MODELS", "14")))
each_model = pytest.mark.parametrize("seed", SEEDS)


@functools.cache
def loaded(seed):
    return random_model(seed).load()


@each_model
def test_compartments_stay_whole_and_closed_populations_are_conserved(seed):
    written, model = random_model(seed), loaded(seed)
    states = pompdsl.simulate(model, 300, seed=seed).states
    living = ~np.isnan(next(iter(states.values())))
    assert living.any()
    assert all(np.isfinite(paths[living]).all() for paths in states.values())
    flows = model._system.resolved.process.kind == "ode"
    for name in written.whole:
        assert (states[name][living] >= (-1e-6 if flows else 0)).all()
        assert flows or (states[name][living] % 1 == 0).all()
    if written.closed:
        totals = sum(states[name][living] for name in written.closed)
        np.testing.assert_allclose(totals, written.total, rtol=1e-9 if flows else 0)


@each_model
def test_shuffling_the_statements_changes_no_result(seed):
    model, shuffled = loaded(seed), random_model(seed).load(shuffle=seed)
    assert shuffled.text != model.text
    one, other = (pompdsl.simulate(version, 40, seed=seed) for version in (model, shuffled))
    np.testing.assert_equal(one.states | one.observations, other.states | other.observations)
    one, other = (pompdsl.pfilter(version, 200, 2, seed=seed) for version in (model, shuffled))
    assert np.isfinite(one.conditional_loglik).any()
    np.testing.assert_array_equal(one.conditional_loglik, other.conditional_loglik)


@each_model
def test_the_interpreter_agrees(seed):
    result = pompdsl.verify(loaded(seed), 800, per_particle=seed % 5 == 1, seed=seed)
    assert result.passed, result
    assert not result.warnings


def test_the_models_cover_the_language():
    models = [random_model(seed) for seed in range(14)]
    text = "".join(model.text for model in models)
    features = (
        *("process euler", "process discrete", "process gillespie", "process ode", "start t0", "in simplex"),
        *(" stages", "at total", "none ->", "-> none", " over ", "with probability", "every ", "index "),
        *(
            "GammaNoise",
            "WhiteNoise",
            "next ",
            "d/dt ",
            "resets",
            "reject if",
            "lag(",
            "history ",
            "previous(",
        ),
        *("covariate ", "stepwise", "periodic_spline", "tolerance", "dispersion=", "state X ~"),
        *(f"~ {name}(" for name in DISTRIBUTIONS),
    )
    assert [feature for feature in features if feature not in text] == []
    assert any(model.closed for model in models) and any(model.process == "ode" for model in models)
