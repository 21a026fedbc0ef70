"""The filter's conventions, and what every basic result offers."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_support import model_of
from scipy import special, stats

import pompdsl
from pompdsl.engine.run import Run
from pompdsl.engine.swarm import Swarm

STILL = "param s = 1 positive; state X ~ Normal(0, 1); y ~ Uniform(X - 3*s, X + 3*s); z ~ Normal(X, s)"


@settings(max_examples=60, deadline=None, derandomize=True)
@given(particles=st.integers(1, 1500), width=st.floats(0.02, 3), seed=st.integers(0, 2**31))
def test_weights_and_systematic_resampling(particles, width, seed):
    model = model_of(STILL, y=[0.0, np.nan], z=[0.1, np.nan])
    swarm = Swarm(
        Run(model._system.compiled, model._system.values({"s": width})), particles, seed, keep_ancestors=True
    )
    swarm.step()
    before = swarm.state("X")
    weights = stats.uniform.pdf(0, before - 3 * width, 6 * width) * stats.norm.pdf(0.1, before, width)
    swarm.step()
    assert (swarm.state("X") == before[swarm.ancestors()]).all()
    children = np.bincount(swarm.ancestors(), minlength=particles)
    if weights.any():
        assert swarm.log_likelihood.tolist() == pytest.approx([np.log(weights.mean()), 0])
        assert swarm.ess.tolist() == pytest.approx([weights.sum() ** 2 / (weights**2).sum(), particles])
        assert (np.abs(np.cumsum(children - particles * weights / weights.sum())) < 1).all()
        assert not children[weights == 0].any()
    else:
        assert (swarm.log_likelihood[0], swarm.ess[0]) == (-np.inf, 0) and (children == 1).all()


def test_replicates_combine_by_log_mean_exp_with_the_jackknife():
    result = pompdsl.pfilter(pompdsl.load("boarding_school"), 500, 7, seed=1)
    left_out = [special.logsumexp(np.delete(result.replicates, k)) - np.log(6) for k in range(7)]
    assert result.loglik == pytest.approx(special.logsumexp(result.replicates) - np.log(7))
    assert result.se == pytest.approx(6 / np.sqrt(7) * np.std(left_out, ddof=1))
    assert result.conditional_loglik.sum() == pytest.approx(result.loglik)
    assert pompdsl.pfilter(result.model, 500, 1, seed=1).se is None


@pytest.mark.parametrize("reps", [1, 3])
def test_the_seed_alone_decides(reps):
    model = pompdsl.load("boarding_school")
    first = pompdsl.pfilter(model, 20_011, reps, threads=1)
    for options in ({"threads": 2}, {"threads": 7}, {"means": True, "trajectories": 2}):
        assert (
            pompdsl.pfilter(model, 20_011, reps, seed=first.seed, **options).replicates.tolist()
            == first.replicates.tolist()
        )
    assert pompdsl.pfilter(model, 20_011, reps, seed=first.seed + 1).loglik != first.loglik
    one, many = (pompdsl.simulate(model, 5000, seed=3, threads=threads).to_frame() for threads in (1, 3))
    assert one.equals(many)


def test_memory_does_not_grow_with_the_series():
    def peak(length):
        model = model_of(
            "process discrete; state X = 0; next X ~ Normal(X/2, 1); y ~ Normal(X, 1)", y=np.zeros(length)
        )
        pompdsl.pfilter(model, 10, 1)
        tracemalloc.start()
        pompdsl.pfilter(model, 100_000, 1, means=True, seed=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(200) < 1.1 * peak(10)


def test_a_model_without_data_says_how_to_run_it():
    model = pompdsl.compile("state X = 5; X -> none at 1; y ~ Poisson(X)")
    with pytest.raises(pompdsl.ModelError, match="--data"):
        pompdsl.pfilter(model)
    with pytest.raises(pompdsl.UsageError, match="--times"):
        pompdsl.simulate(model)


RESULTS = {
    "simulate": (lambda model: pompdsl.simulate(model, 3, seed=1), "prior_predictive", "B", (1, 3, 14)),
    "pfilter": (
        lambda model: pompdsl.pfilter(model, 200, 2, quantiles=[0.1, 0.9], trajectories=5, seed=1),
        "posterior",
        "I",
        (1, 5, 14),
    ),
    "mif2": (lambda model: pompdsl.mif2(model, 100, 4, seed=1), "posterior", "Beta", (1, 5)),
    "fit": (
        lambda model: pompdsl.fit(model, 5, particles=100, iterations=3, seed=1),
        "posterior",
        "rho",
        (5, 7),
    ),
}


@pytest.mark.parametrize("method", RESULTS)
def test_each_result_prints_plots_and_exports(method, tmp_path):
    import arviz

    make, group, name, shape = RESULTS[method]
    result = make(pompdsl.load("boarding_school"))
    assert "boarding_school" in str(result) and "seed 1" in str(result) and result.plot().axes
    result.save(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").shape == result.to_frame().shape
    result.save(tmp_path / "out.nc")
    for exported in (result.to_inference_data(), arviz.from_netcdf(tmp_path / "out.nc")):
        assert type(exported).__name__ == (
            "InferenceData" if arviz.__version__.startswith("0.") else "DataTree"
        )
        assert exported[group][name].shape == shape and exported["observed_data"]["B"][4] == 222
        assert exported[group].attrs["seed"] == 1 and "S -> I" in exported[group].attrs["model_source"]
        assert method in ("simulate", "pfilter") or "not a posterior" in exported[group].attrs["note"]


@pytest.mark.parametrize(
    ("text", "y", "words"),
    [
        (
            "y ~ Uniform(0, 1)\nz ~ ZeroInflated(0.5, Poisson(0*X))",
            0.5,
            "z = 3 (line 3 predicts a zero-inflated Poisson",
        ),
        (
            "(y, z) ~ Multinomial(X, [1, 3])",
            2,
            "y = 2, z = 3 (line 2 predicts a Multinomial with n = 9, share of y",
        ),
        ("y ~ Binomial(X, 1)", "<5", "y from 0 to 4 (line 2 predicts a Binomial"),
    ],
)
def test_a_failure_names_the_observation_as_it_is_modelled(text, y, words):
    table = pd.DataFrame({"t": [1], "y": [y], "z": [3]})
    model = pompdsl.compile(f"data by t {'censored' * (y == '<5')}; state X = 9\n{text}", table)
    result = pompdsl.pfilter(model)
    assert result.loglik == -np.inf and words in result.warnings[0]
