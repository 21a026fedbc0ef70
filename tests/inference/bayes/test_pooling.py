"""Partial pooling, against linear Gaussian panels whose posteriors are known."""

import numpy as np
import pandas as pd
import pytest
from panel_support import labels, long_table, pooled_panel, pooled_posterior

import pompdsl
from pompdsl.inference.bayes import metropolis

TINY = {"draws": 12, "warmup": 25, "chains": 2, "particles": 64, "paths": 6, "seed": 1}


def assert_agrees(result, truth):
    for name in result.estimated:
        row, (mean, sd) = result.summary[name], truth[name]
        assert row["ess_bulk"] > 40, name
        assert row["mean"] == pytest.approx(mean, abs=4 * sd / row["ess_bulk"] ** 0.5), name
        assert row["sd"] == pytest.approx(sd, rel=4 / min(row["ess_bulk"], row["ess_tail"]) ** 0.5), name


def test_the_pooled_posterior_is_the_known_one():
    model, rows = pooled_panel(3, 6, seed=1)
    result = pompdsl.pmcmc(model, 300, chains=2, warmup=75, particles=32, paths=0, seed=1)
    assert result.estimated == ("m", "s", "trend", "level[t0]", "level[t1]", "level[t2]")
    assert_agrees(result, pooled_posterior(rows))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "exact", "trend", "particles"),
    [(4, True, None, None), (10, False, None, None), (5, False, 0.05, 2)],
    ids=["exact", "chosen particles", "too noisy to move together"],
)
def test_it_converges_to_the_known_posterior_unaided(units, exact, trend, particles):
    model, rows = pooled_panel(units, 8, seed=2, exact=exact)
    result = pompdsl.pmcmc(model, particles=particles, fixed=trend and {"trend": trend}, paths=0, seed=1)
    assert result.converged
    assert_agrees(result, pooled_posterior(rows, exact, trend))


@pytest.mark.slow
def test_data_that_say_nothing_give_back_a_lognormal_hierarchy():
    text = """
    unit tank
    process discrete
    param m = 0 prior Normal(1, 0.5)
    param s = 0.5 positive prior Uniform(0.2, 0.8)
    param R0[tank] = 2 positive prior LogNormal(m, s)
    param p[tank] = 0.5 in (0, 1) prior Beta(2, 5)
    state X = 0
    next X = X
    y ~ Normal(R0 + p + X, 1e6)
    """
    result = pompdsl.pmcmc(pompdsl.compile(text, data=long_table(np.zeros((3, 2)), "y")), seed=1)
    logs = np.log(result.posterior["R0[t1]"])
    assert logs.mean() == pytest.approx(1, abs=4 * 0.73 / result.summary["R0[t1]"]["ess_bulk"] ** 0.5)
    assert logs.var() == pytest.approx(0.25 + 0.28, rel=0.2)
    truth = {"m": (1, 0.5), "s": (0.5, 0.03**0.5), "p[t2]": (2 / 7, (10 / 392) ** 0.5)}
    for name, (mean, sd) in truth.items():
        row = result.summary[name]
        assert [row["mean"], row["sd"]] == pytest.approx([mean, sd], abs=4 * sd / row["ess_bulk"] ** 0.5)


@pytest.fixture(scope="module")
def ragged():
    """The second unit lacks the first two times."""
    model = pooled_panel(3, 6, seed=1)[0]
    model = pompdsl.compile(model.text, data=model.data.query("tank != 't1' or time > 2"))
    return model, pompdsl.pmcmc(model, **TINY, threads=1)


def test_a_units_move_runs_that_units_filter_alone(ragged, monkeypatch):
    model, filtered, run_filter = ragged[0], [], metropolis.run_filter

    def spy(system, *arguments):
        filtered.append(len(system.dataset.times))
        return run_filter(system, *arguments)

    monkeypatch.setattr(metropolis, "run_filter", spy)
    held = ["m", "s", "trend", "level[t0]", "level[t2]"]
    pompdsl.pmcmc(model, **TINY | {"warmup": 0, "chains": 1}, fixed=held)
    assert (filtered.count(6), filtered.count(4)) == (2, 1 + TINY["draws"])


def test_arviz_has_a_labelled_dimension_for_the_units(ragged, tmp_path):
    result = ragged[1]
    data = result.to_inference_data()
    assert data["posterior"]["level"].dims == ("chain", "draw", "tank")
    assert list(data["posterior"]["tank"].values) == labels(3)
    assert (data["posterior"]["level"].sel(tank="t1") == result.posterior["level[t1]"]).all()
    for drawn in (data["posterior_predictive"]["y"], data["paths"]["X"]):
        assert np.isnan(drawn.values).any(axis=(0, 1)).tolist() == [
            [False] * 6,
            [True] * 2 + [False] * 4,
            [False] * 6,
        ]
    result.save(tmp_path / "posterior.nc")
    result.save(tmp_path / "posterior.csv")
    assert pd.read_csv(tmp_path / "posterior.csv")["level[t2]"].size == 24
    assert [axes.get_xlabel() for axes in result.plot().axes][-1] == "level"


def test_threads_and_a_longer_stored_run_change_no_number(ragged, tmp_path):
    model, result = ragged
    pompdsl.pmcmc(model, **TINY | {"draws": 8}, store=tmp_path)
    again = pompdsl.pmcmc(model, **TINY, store=tmp_path, threads=2)
    assert again.to_frame().equals(result.to_frame())
    np.testing.assert_array_equal(again.paths["X"], result.paths["X"])


def test_a_fit_says_that_it_does_not_pool(ragged):
    fit = pompdsl.fit(ragged[0], starts=1, particles=32, iterations=2, seed=1)
    assert fit.n_params == 4 and any("Only priors use `m` and `s`" in warning for warning in fit.warnings)
    with pytest.raises(pompdsl.UsageError, match="Only priors use `s`"):
        pompdsl.profile(ragged[0], "s")
