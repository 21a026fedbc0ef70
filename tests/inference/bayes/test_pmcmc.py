import json
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import gaussian_support as exact
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.bayes.convergence import convergence_warnings, load_arviz, summarise
from pompdsl.inference.bayes.metropolis import Chain, Filters, Proposal, run_stretches
from pompdsl.inference.bayes.mixture import Mixture
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.space import Space
from pompdsl.runs.runner import Runner

matplotlib.use("agg")
SILENT = pd.DataFrame({"t": [1], "y": [0.0]})
SMALL = {"chains": 2, "warmup": 50, "paths": 0, "seed": 3, "threads": 1}


def saying_nothing(declarations):
    """The parameters have no bearing on the data."""
    return pompdsl.compile(f"data by t\n{declarations}\ny ~ Normal(0, 1)", SILENT)


def assert_follows(draws, cdf, fewest=25):
    """Under the true distribution, cdf(draws) is uniform: this checks its first two Legendre moments."""
    centred = 2 * cdf(draws) - 1
    for score in (np.sqrt(3) * centred, np.sqrt(5) * (3 * centred**2 - 1) / 2):
        effective = float(load_arviz().ess(score, method="mean"))
        assert effective > fewest
        # The effective size is itself an estimate, so allow more than the usual 4.6 standard errors.
        assert abs(score.mean()) < 5.5 / np.sqrt(effective)


def quadrature_cdf(grid, log_density, axis):
    """The marginal distribution function along one axis of an evenly spaced grid."""
    mass = np.exp(log_density - log_density.max()).sum(axis=1 - axis)
    return lambda draws: np.interp(draws, grid, (mass.cumsum() - mass / 2) / mass.sum())


@pytest.fixture(scope="module")
def gompertz_posterior():
    return pompdsl.pmcmc(
        pompdsl.load("gompertz"), 700, chains=2, warmup=100, fixed="r", paths=0, seed=1, threads=1
    )


def test_gompertz_agrees_with_quadrature(gompertz_posterior):
    result, grid = gompertz_posterior, np.linspace(0.002, 0.3, 100)
    prior = stats.lognorm(1, scale=0.1).logpdf(grid)
    density = exact.gompertz(result.model, sigma=grid[:, None], tau=grid)[0] + prior[:, None] + prior
    for axis, name in enumerate(("sigma", "tau")):
        assert_follows(result.posterior[name], quadrature_cdf(grid, density, axis))
    assert result.particles >= 500 and result.loglik_sd <= 1.2


def test_ou2_agrees_with_quadrature():
    model = exact.first_rows("ou2", 25)
    result = pompdsl.pmcmc(model, 700, chains=2, warmup=100, fixed=["a12", "a21"], paths=0, seed=1, threads=1)
    grid = 0.5 + (np.arange(60) + 0.5) / 120
    density = exact.ou2(model, a11=grid[:, None], a22=grid)[0]
    for axis, name in enumerate(("a11", "a22")):
        assert_follows(result.posterior[name], quadrature_cdf(grid, density, axis))
    assert "a11 ~ Uniform(0.5, 1) and a22 ~ Uniform(0.5, 1)" in result.warnings[0]


@pytest.mark.parametrize(
    ("declarations", "truths"),
    [
        (
            "param a = 9 prior Normal(1, 2), b = 1 positive prior Gamma(shape=2, rate=3)",
            {"a": stats.norm(1, 2), "b": stats.gamma(2, scale=1 / 3)},
        ),
        (
            "param a = 1 in (-inf, 2) prior Normal(1, 1), b = 3 in (2, 5)",
            {"a": stats.truncnorm(-np.inf, 1, 1), "b": stats.uniform(2, 3)},
        ),
        (
            "param (a, b, c) = (1, 1, 8) in simplex",
            {"a": stats.beta(1, 2), "b": stats.beta(1, 2), "c": stats.beta(1, 2)},
        ),
        (
            "param (a, b, c) = (1, 2, 3) in simplex prior Gamma(shape=3, rate=1)",
            {"a": stats.beta(3, 6), "c": stats.beta(3, 6)},
        ),
    ],
    ids=["real and positive", "bounded above and between", "flat simplex", "Dirichlet"],
)
def test_the_prior_comes_back_when_the_data_say_nothing(declarations, truths):
    result = pompdsl.pmcmc(saying_nothing(declarations), 900, chains=2, warmup=100, seed=2, threads=1)
    for name, truth in truths.items():
        assert_follows(result.posterior[name], truth.cdf)
    assert result.particles == 0


@pytest.mark.parametrize(
    ("clause", "truth"),
    [
        ("LogNormal(-1, 0.5)", stats.lognorm(0.5, scale=np.exp(-1))),
        ("StudentT(3, 0.2, 0.5)", stats.t(3, 0.2, 0.5)),
        ("Gamma(shape=0.5, scale=2)", stats.gamma(0.5, scale=2)),
        ("Exponential(rate=4)", stats.expon(scale=0.25)),
        ("Beta(2, 0.7)", stats.beta(2, 0.7)),
        ("Uniform(0.05, 0.6)", stats.uniform(0.05, 0.55)),
    ],
)
def test_prior_densities_match_scipy(clause, truth):
    model, points = (
        saying_nothing(f"param a = 0.5 prior {clause}"),
        np.array([0.3, -1.0, 0.1, 0.55, 0.9, 3.0]),
    )
    prior = Prior(Space(model._system, model.params))
    found = np.array([prior.log_density({"a": point}) for point in points])
    assert found - found[0] == pytest.approx(truth.logpdf(points) - truth.logpdf(points[0]))


@pytest.mark.parametrize(
    ("declaration", "code", "words"),
    [
        ("param a = 2 positive", "no-prior", "prior LogNormal(0.693, 1)"),
        ("param a = -3", "no-prior", "prior Normal(-3, 3)"),
        ("param a = 2 positive prior Uniform(-2, -1)", "unusable-prior", "no probability"),
        ("param a = 2 positive prior Poisson(2)", "unusable-prior", "continuously"),
    ],
)
def test_missing_and_unusable_priors(declaration, code, words):
    with pytest.raises(pompdsl.ModelError) as raised:
        pompdsl.pmcmc(saying_nothing(declaration))
    assert [(found.code, found.line) for found in raised.value.diagnostics] == [(code, 2)]
    assert words in str(raised.value)


def test_an_estimated_start_in_a_stochastic_model():
    text = """data by t; start t0; process euler step 1; param t0 = -1 in (-10, 0)
    let age = -t0; state X = 0; noise w ~ WhiteNoise(); d/dt X = 1 + 0.3*w; y ~ Normal(X, 0.5)"""
    model = pompdsl.compile(text, pd.DataFrame({"t": [1], "y": [6.0]}))
    result = pompdsl.pmcmc(model, 500, particles=200, **SMALL)
    grid = np.linspace(-10, 0, 500)
    density = stats.norm(1 - grid, np.sqrt(0.09 * (1 - grid) + 0.25)).logpdf(6.0)
    assert_follows(result.posterior["t0"], quadrature_cdf(grid, density[:, None], 0))
    assert np.array_equal(result.posterior["age"], -result.posterior["t0"])
    # Each prediction belongs to its own draw of the start.
    length = 1 - result.posterior["t0"]
    scores = (result.posterior_predictive["y"][..., 0] - length) / np.sqrt(0.09 * length + 0.25)
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4


def test_priors_that_use_other_parameters_give_the_known_posterior():
    text = """data by t; param m = 0 prior Normal(0, 1), s = 1 positive prior LogNormal(0, 0.4)
    param a = 1 positive prior Normal(m, s); y ~ Normal(a, 0.3)"""
    result = pompdsl.pmcmc(
        pompdsl.compile(text, SILENT), 900, chains=2, warmup=200, paths=0, seed=1, threads=1
    )
    m, s = np.linspace(-5, 4, 300)[:, None], np.linspace(0.1, 5, 300)
    # With `a` integrated out: the chance that it is positive after the datum, over the chance before.
    precision = 1 / s**2 + 1 / 0.09
    truncation = stats.norm.logcdf(m / s**2 / np.sqrt(precision)) - stats.norm.logcdf(m / s)
    density = stats.norm.logpdf(m) + stats.lognorm(0.4).logpdf(s) + stats.norm.logpdf(0, m, np.hypot(s, 0.3))
    for axis, (name, grid) in enumerate({"m": m[:, 0], "s": s}.items()):
        assert_follows(result.posterior[name], quadrature_cdf(grid, density + truncation, axis), fewest=100)


@pytest.mark.parametrize(
    ("clause", "truth"),
    [
        ("Normal(-10*h, 0.5)", lambda h: stats.norm(-10 * h, 0.5)),
        ("LogNormal(h, h)", lambda h: stats.lognorm(h, scale=np.exp(h))),
        ("StudentT(h, h, twice)", lambda h: stats.t(h, h, 2 * h)),
        ("Gamma(shape=h, rate=twice)", lambda h: stats.gamma(h, scale=0.5 / h)),
        ("Beta(h, twice)", lambda h: stats.beta(h, 2 * h)),
        ("Uniform(-h, twice)", lambda h: stats.uniform(-h, 3 * h)),
    ],
)
def test_a_prior_is_truncated_anew_for_each_value_of_the_parameters_that_it_uses(clause, truth):
    model = saying_nothing(f"param h = 1 in (-1, 3), a = 0.3 in (0.1, 0.8) prior {clause}; let twice = 2*h")
    h = np.array([0.2, 0.7, 1.5])
    expected = truth(h).logpdf(0.3) - np.log(truth(h).sf(0.1) - truth(h).sf(0.8))
    for fixed in ([], ["a"]):
        prior = Prior(Space(model._system, model.params, fixed))
        found = prior.log_density({"h": h, "a": 0.3})
        assert found - found[0] == pytest.approx(expected - expected[0])
    assert clause.startswith("Normal") or prior.log_density({"h": -0.5, "a": 0.3}) == -np.inf


def test_two_modes_get_their_true_weights():
    text = "data by t; param a = 1 search -3 to 3 prior Normal(0.5, 2); y ~ Normal(a^2 - 4, 0.2)"
    result = pompdsl.pmcmc(
        pompdsl.compile(text, SILENT), 600, chains=2, warmup=200, paths=0, seed=1, threads=1
    )
    grid = np.linspace(-3, 3, 2000)
    density = stats.norm(0.5, 2).logpdf(grid) + stats.norm(0, 0.2).logpdf(grid**2 - 4)
    assert_follows(result.posterior["a"], quadrature_cdf(grid, density[:, None], 0), fewest=200)


def test_any_proposal_leaves_the_posterior_as_it_is():
    model = saying_nothing("param a = 1 prior Uniform(-1, 2)")
    space = Space(model._system, model.params, reduced=True)
    lopsided = Mixture(np.array([0.8, 0.2]), np.array([[-0.7], [1.5]]), np.array([[[0.05]], [[1.0]]]))
    for leaping in (0.0, 1.0):
        chains, proposal = [Chain(np.zeros(1)) for _ in range(4)], Proposal(lopsided, lopsided, 0.0, leaping)
        with Runner(model._system, "test", seed=1, threads=1) as runner:
            found = [
                run_stretches(runner, space, chains, proposal, Filters(0), ("sample", k), 100, "")
                for k in range(6)
            ]
        draws = np.hstack([[outcome["positions"][:, 0] for outcome in stretch] for stretch in found])
        assert_follows(draws, stats.uniform(-1, 3).cdf)


@pytest.mark.slow
def test_with_no_settings_it_goes_on_until_a_curved_ridge_is_covered():
    text = "data by t; param a = 1 prior Normal(0, 1), b = 1 prior Normal(0, 3); y ~ Normal(b - a^2, 0.1)"
    result = pompdsl.pmcmc(pompdsl.compile(text, SILENT), seed=5, threads=1)
    grid = np.linspace(-4, 4, 2000)
    density = stats.norm.logpdf(grid) + stats.norm(0, np.hypot(3, 0.1)).logpdf(grid**2)
    assert result.converged and not result.warnings
    assert_follows(result.posterior["a"], quadrature_cdf(grid, density[:, None], 0), fewest=400)


def test_without_draws_the_chains_go_on_until_they_converge(monkeypatch):
    monkeypatch.setattr(sys.modules["pompdsl.inference.bayes.pmcmc"], "_FEWEST_DRAWS", 100)
    result = pompdsl.pmcmc(saying_nothing("param a = 1 prior Uniform(-1, 2)"), **SMALL)
    assert result.draws > 100 and result.converged and result.summary["a"]["r_hat"] < 1.01


def count_units(store):
    with closing(sqlite3.connect(store / "results.sqlite")) as database:
        return database.execute("SELECT count(*) FROM units").fetchone()[0]


def test_more_draws_and_chains_extend_a_stored_run(tmp_path):
    model, options = (
        exact.first_rows("gompertz", 5),
        SMALL | {"fixed": ["r", "tau"], "particles": 50},
    )
    short = pompdsl.pmcmc(model, 130, store=tmp_path, **options)
    before = count_units(tmp_path)
    longer = pompdsl.pmcmc(model, 200, store=tmp_path, **options | {"seed": None})
    assert count_units(tmp_path) == before + 2
    assert np.array_equal(longer.posterior["sigma"][:, :130], short.posterior["sigma"])
    with ThreadPoolExecutor(2) as executor:
        afresh = pompdsl.pmcmc(model, 200, executor=executor, **options | {"chains": 3})
    assert afresh.to_frame()[:400].equals(longer.to_frame())
    assert np.array_equal(afresh.posterior_predictive["Y"][:2], longer.posterior_predictive["Y"])


@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")
def test_arviz_takes_the_result(gompertz_posterior, tmp_path):
    from matplotlib import pyplot

    arviz, result = load_arviz(), gompertz_posterior
    result.save(tmp_path / "chains.nc")
    data = arviz.from_netcdf(tmp_path / "chains.nc")
    assert data["posterior_predictive"]["Y"].shape == (2, 700, 100)
    assert np.array_equal(data["observed_data"]["Y"], result.model.data["Y"])
    assert {"lp", "loglik", "accepted"} <= set(data["sample_stats"].data_vars)
    table = arviz.summary(data, round_to="none")
    for key in ("mean", "sd", "ess_bulk", "r_hat"):
        assert float(table.loc["tau", key]) == pytest.approx(result.summary["tau"][key], rel=1e-3)
    data = result.to_inference_data().isel(draw=slice(100))
    arviz.plot_trace(data)
    if arviz.__version__.startswith("0."):
        arviz.plot_posterior(data)
        arviz.plot_ppc(data, num_pp_samples=5)
    else:
        arviz.plot_dist(data)
        arviz.plot_ppc_dist(data, num_samples=5)
    assert len(result.plot().axes) == 4
    pyplot.close("all")


def test_chains_that_disagree_or_are_short_get_warnings():
    draws = np.random.default_rng(1).normal(size=(4, 500))
    assert convergence_warnings({"a": summarise(draws)}, 500) == []
    apart = convergence_warnings({"a": summarise(draws + np.arange(4)[:, None])}, 500)
    assert "R-hat" in apart[0] and "ESS" in apart[1]
    assert "R-hat" in convergence_warnings({"a": summarise(draws[:1] + np.linspace(0, 5, 500))}, 500)[0]
    assert "too short" in convergence_warnings({"a": summarise(draws[:, :2])}, 2)[0]


def test_impossible_data_are_an_error():
    model = pompdsl.compile("data by t; param p = 0.5 in (0, 1); y ~ Uniform(1, 2 + p)", SILENT)
    with pytest.raises(pompdsl.PompError, match="no chain can start"):
        pompdsl.pmcmc(model, **SMALL)


def test_the_command(capsys, tmp_path):
    out = tmp_path / "draws.csv"
    flags = [
        "--draws",
        "40",
        "--chains",
        "2",
        "--warmup",
        "0",
        "--fix",
        "b=10",
        "--out",
        str(out),
        "--seed",
        "1",
    ]
    assert run(["pmcmc", "linear_counts", *flags, "--threads", "1", "--json"]) == 0
    printed, table = json.loads(capsys.readouterr().out), pd.read_csv(out)
    assert printed["summary"]["a"]["mean"] == pytest.approx(table["a"].mean())
    assert len(table) == 80 and set(table["b"]) == {10} and printed["estimated"] == ["a"]
    assert any("ESS" in warning for warning in printed["warnings"])
