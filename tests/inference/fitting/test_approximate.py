import json
import shlex

import numpy as np
import pandas as pd
import pytest
from model_support import model_of
from panel_support import gompertz_loglik, gompertz_logs, gompertz_panel, maximum
from ring_support import block_limit, ring, ring_data
from scipy import stats
from scoring_support import autoregression, autoregressive, forecasts

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.fitting.approximate.evolution import evolve

slow = pytest.mark.slow
Y = autoregressive(80, 5)
Y[10:13] = np.nan
SMALL = {"particles": 1000, "reps": 4, "seed": 1}


def exact(params):
    mean, sd = (each[:-1, 0] for each in forecasts(Y, 1, **params))
    return np.nansum(stats.norm.logpdf(Y, mean, sd))


def ricker(count, seed):
    random, size, sizes = np.random.default_rng(seed), 7.0, []
    for shock in random.normal(0, 0.3, count):
        sizes.append(size := size * np.exp(3.8 - size + shock))
    table = pd.DataFrame({"time": np.arange(1, count + 1), "y": random.poisson(10 * np.array(sizes))})
    return pompdsl.load("ricker", table, params={"r": 20, "sigma": 0.7, "phi": 6})


@pytest.mark.parametrize("seed", range(3))
def test_the_optimiser_finds_the_top_of_a_tilted_valley_beside_a_cliff(seed):
    random = np.random.default_rng(seed)
    top, frame = random.normal(0, 1, 4), random.normal(0, 1, (4, 4)) * [1, 3, 10, 30]

    def surface(points):
        return np.where(points[:, 0] > top[0] + 2, -np.inf, -(((points - top) @ frame) ** 2).sum(axis=1))

    found = evolve(surface, top - 1, 0.3 * np.eye(4), 18, 300, random)
    assert found.settled and surface(found.points[-1:])[0] > -0.01


@pytest.mark.parametrize(
    "method",
    ["synthetic", *(pytest.param(each, marks=slow) for each in ("moments", "forecasting", "ekf", "em"))],
)
def test_each_method_recovers_the_ricker_map(method):
    small = {"simulations": 160, "iterations": 25} if method == "synthetic" else {}
    result = pompdsl.fit(ricker(150, 1), 5, method=method, **small, **SMALL)  # from outside all three bounds
    assert abs(np.log(result.params["r"]) - 3.8) < 0.3 and abs(result.params["phi"] - 10) < 1.2
    assert 0.1 < result.params["sigma"] < 0.55
    assert "by the particle filter" in result._describe().splitlines()[-1] and result.approximates in repr(
        result
    )


@pytest.mark.parametrize(("method", "allowed"), [("ekf", 0.01), ("em", 0.3)])
def test_two_methods_reach_the_exact_maximum_of_a_linear_model(method, allowed):
    top, _ = maximum(exact, {"a": 0.8, "s": 1.0, "tau": 0.5}, ["a", "s"])
    model = autoregression(Y, a=0.2, s=2)
    result = pompdsl.fit(
        model, 1, method=method, iterations=15 if method == "em" else None, fixed="tau", **SMALL
    )
    assert top - allowed < exact(result.params) <= top + 1e-6
    assert abs(result.loglik - exact(result.params)) < 8 * result.se and result.n_params == 2


@pytest.mark.parametrize("method", ["synthetic", "moments"])
def test_a_sufficient_probe_gives_the_sample_mean(method):
    y = np.random.default_rng(1).poisson(7, 50)
    model = model_of("param mean = 3 positive; y ~ Poisson(mean); probe level = mean(y)", y=y)
    result = pompdsl.fit(model, 2, method=method, seed=1)
    assert result.params["mean"] == pytest.approx(y.mean(), abs=5 * (7 / 50 / 448) ** 0.5 + 0.02)
    assert result.probes == ("level",) and result.se == 0


@slow
@pytest.mark.parametrize(
    "rule",
    [
        "process discrete; state X ~ Normal(0, 1); noise w ~ Normal(0, s); next X = a*X + w",
        "process discrete; state X = 0; next X ~ Normal(a*X - 0.2*lag(X, 1), s)",
        "process euler step 0.5; state X = 0; noise w ~ WhiteNoise(); d/dt X = -a*X + s*w",
    ],
)
def test_em_agrees_with_the_kalman_filter_whatever_the_rule(rule):
    model = model_of(f"start 0; param a = 0.5, s = 2 positive; {rule}; y ~ Normal(X, 0.5)", y=Y)
    found = [pompdsl.fit(model, 1, method=method, **SMALL).params for method in ("em", "ekf")]
    em, top = (pompdsl.pfilter(model, method="kalman", params=params).loglik for params in found)
    assert top - 0.3 < em < top + 0.01


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state I = 9; I -> none at a; y ~ Poisson(I)", "each arrow"),
        ("process ode; state X = 1; d/dt X = -a*X; y ~ Normal(X, 1)", "no step of this process is random"),
        (
            "process discrete; state X = 1, Z = 1; next X ~ Normal(X, 1), Z = a*X; y ~ Normal(Z, 1)",
            "`Z` follows `a`",
        ),
    ],
)
def test_em_refuses_steps_with_no_density_by_name(text, words):
    with pytest.raises(pompdsl.ModelError, match=words) as caught:
        pompdsl.fit(model_of("param a = 0.5 positive; " + text, y=[1, 2, 3]), method="em")
    assert caught.value.diagnostics[0].code == "no-step-density"


@pytest.mark.parametrize(
    ("method", "allowed"),
    [("ekf", 0.15), pytest.param("em", 1.0, marks=slow)]
    + [pytest.param(each, 4.0, marks=slow) for each in ("synthetic", "moments", "forecasting")],
)
def test_a_panel_has_shared_and_own_parameters(method, allowed):
    logs = gompertz_logs(3, 30 if method == "ekf" else 80, 3)
    model = gompertz_panel(logs, ["sigma"]).with_params({"tau": 0.15})
    result = pompdsl.fit(model, 2, method=method, fixed="tau", **SMALL)
    top, _ = maximum(lambda params: gompertz_loglik(logs, params), model.params, result.estimated)
    assert top - allowed < gompertz_loglik(logs, result.params).sum() <= top + 1e-6
    assert result.to_inference_data()["posterior"]["sigma"].sizes["tank"] == 3 and result.plot().axes


def test_a_panel_climbs_the_ridge_between_shared_and_own_parameters():
    y = np.random.default_rng(2).normal(size=(4, 12)) + 3 * np.arange(4)[:, None]
    x = y + np.random.default_rng(3).normal(size=y.shape)
    table = pd.DataFrame({"tank": np.repeat([*"abcd"], 12), "time": [*range(12)] * 4})
    text = "unit tank\ncovariate x\nparam a = 0.9, m[tank] = 0.5\ny ~ Normal(a*x + m, 1)"
    model = pompdsl.compile(text, table.assign(x=x.ravel(), y=y.ravel()))
    design = np.column_stack([x.ravel(), np.repeat(np.eye(4), 12, axis=0)])
    top = stats.norm.logpdf(y.ravel(), design @ np.linalg.lstsq(design, y.ravel(), rcond=None)[0]).sum()
    assert pompdsl.fit(model, 2, method="ekf", **SMALL).objective == pytest.approx(top, abs=0.02)


def test_coupled_units_are_written_out():
    y = ring_data(4, 12)
    result = pompdsl.fit(ring(y), 1, method="ekf", fixed="tau", **SMALL)
    top, _ = maximum(
        lambda params: block_limit(y, 4, **params)[0], {"rho": 0.4, "sigma": 1.0}, ["rho", "sigma"]
    )
    assert result.objective == pytest.approx(top, abs=0.01) and "block filter" in repr(result)


def test_threads_and_a_store_change_nothing(tmp_path):
    options = {"method": "moments", "iterations": 2, "simulations": 64} | SMALL
    plain = pompdsl.fit(autoregression(Y), 3, threads=1, **options).to_dict()
    for _ in range(2):
        assert (
            pompdsl.fit(autoregression(Y), 3, threads=2, store=tmp_path / "store", **options).to_dict()
            == plain
        )
    assert not plain["converged"] and "reached its limit" in " ".join(plain["warnings"])


@pytest.mark.parametrize(
    ("more", "options", "words"),
    [
        ("", {"method": "synthetik"}, "method"),
        ("", {"simulations": 100}, "methods that simulate"),
        ("", {"method": "ekf", "simulations": 100}, "no use for simulations"),
        ("", {"method": "em", "tolerance": 1}, "no use for a tolerance"),
        ("", {"method": "synthetic", "simulations": 10}, "too few"),
        ("probe level = mean(y)", {"method": "moments"}, "1 probe cannot determine 3 parameters"),
    ],
)
def test_mistakes_are_explained(more, options, words):
    with pytest.raises(pompdsl.UsageError, match=words):
        pompdsl.fit(autoregression(Y, more), **options)


def test_the_command_and_its_files(tmp_path, capsys):
    arguments = shlex.split(
        "fit ricker --method forecasting --iterations 3 --starts 2 --particles 100 --seed 1 --json"
    )
    for suffix in ("csv", "nc"):
        assert (
            run([*arguments, "--out", str(tmp_path / f"f.{suffix}"), "--plot", str(tmp_path / "f.png")]) == 0
        )
        printed = json.loads(capsys.readouterr().out)
    assert run(["pfilter", "ricker", "--particles", "50", "--params", str(tmp_path / "f.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(printed["params"])
    assert (
        printed["method"] == "forecasting"
        and run(["probe", "ricker", "--draws", str(tmp_path / "f.nc")]) == 2
    )
