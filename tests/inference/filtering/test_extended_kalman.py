import json

import numpy as np
import pytest
from model_support import model_of
from panel_support import gompertz_loglik, gompertz_logs, gompertz_panel
from ring_support import block_limit, ring, ring_data
from scipy import stats

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.filtering.extended_kalman import ekf_task
from pompdsl.model.model import system_of
from pompdsl.runs.runner import Control


def ekf(model):
    """Without the particle filter beside it, so that nothing is compiled."""
    system = system_of(model)
    found = ekf_task(
        system, {"values": system.values(), "means": True, "levels": [stats.norm.cdf(1)]}, Control()
    )
    names = sorted(system.state_names)
    moments = {
        name: (rows[0], rows[1] - rows[0]) for name, rows in zip(names, found["predicted"], strict=True)
    }
    return found["conditional"].sum(), moments


@pytest.mark.parametrize("seed", range(3))
def test_a_nonlinear_map_gets_the_textbook_filter(seed):
    random = np.random.default_rng(seed)
    r, y = random.uniform(2, 8), random.poisson(15, 20).astype(float)
    y[3] = np.nan
    mean, variance, loglik = 2.0, 0.0, 0.0
    for value in y:
        grown = r * mean * np.exp(-mean)
        mean, variance = grown, (grown * (1 / mean - 1)) ** 2 * variance + (0.2 * grown) ** 2
        if not np.isnan(value):
            total = 100 * variance + 10 * mean
            loglik += stats.norm.logpdf(value, 10 * mean, total**0.5)
            mean, variance = mean + 10 * variance / total * (value - 10 * mean), variance * 10 * mean / total
    text = f"process discrete; state N = 2; noise e ~ Normal(0, 0.2); next N = {r}*N*exp(e - N); y ~ Poisson(10*N)"
    assert ekf(model_of(text, y=y))[0] == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize("process", ["euler step 0.25", "gillespie step 0.05", "discrete"])
def test_competing_arrows_have_their_multinomial_moments(process):
    text = f"start 0; process {process}; state A = 1000, B = 0; A -> B at 0.2; A -> none at 0.1; count C = A -> B"
    _, moments = ekf(model_of(text + "; y ~ Normal(B + C, 1)", y=[np.nan, np.nan, 700]))
    staying = np.exp(-0.3 * np.arange(4))
    for name, share in (
        ("A", staying[1:]),
        ("B", (1 - staying[1:]) * 2 / 3),
        ("C", -np.diff(staying) * 2 / 3),
    ):
        assert moments[name][0] == pytest.approx(1000 * share, rel=1e-4)
        assert moments[name][1] == pytest.approx(np.sqrt(1000 * share * (1 - share)), rel=2e-3)


def test_stages_and_events_have_their_exact_moments():
    text = """start 0; process gillespie step 0.05; state A = 1000, B = 0, V = 0
    B -> none at 1 in 2 stages; at 0.5: A -> B with probability 0.4; y ~ Normal(B + V, 1)"""
    mean, sd = ekf(model_of(text, y=[np.nan, 80]))[1]["B"]
    share = 0.4 * stats.gamma.sf([0.5, 1.5], 2, scale=0.5)
    assert mean == pytest.approx(1000 * share, rel=1e-3)
    assert sd == pytest.approx(np.sqrt(1000 * share * (1 - share)), rel=5e-3)


def test_a_random_start_under_an_ode_is_exact_where_that_is_linear():
    text = "start 0; process ode step 0.1; state X ~ Normal(5, 2); d/dt X = -X/2; y ~ Normal(X, 0.5)"
    y, decay = [3.5, 2.0, 0.7], np.exp(-np.arange(1, 4) / 2)
    truth = stats.multivariate_normal.logpdf(y, 5 * decay, 4 * np.outer(decay, decay) + 0.25 * np.eye(3))
    assert ekf(model_of(text, y=y))[0] == pytest.approx(truth, abs=1e-4)


def test_it_is_labelled_and_only_the_particle_filter_is_stored(tmp_path, capsys):
    store = str(tmp_path / "store")
    arguments = [
        "pfilter",
        "ricker",
        "--method",
        "ekf",
        "--particles",
        "500",
        "--seed",
        "1",
        "--store",
        store,
    ]
    assert (
        run([*arguments, "--states", "--out", str(tmp_path / "e.nc"), "--plot", str(tmp_path / "e.png")]) == 0
    )
    lines = capsys.readouterr().out.splitlines()
    assert "(approximate)" in lines[0] and lines[-1].startswith("By the particle filter")
    assert run([*arguments, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["method"], printed["approximate"], printed["se"]) == ("ekf", True, None)
    assert set(pompdsl.results(store).to_frame().loglik) == {printed["particle_loglik"]}


def test_units_are_exact_where_they_are_linear():
    logs, y = gompertz_logs(3, 10, 1), ring_data(4, 8)
    model = gompertz_panel(logs, ["tau"])
    result = pompdsl.pfilter(model, 100, 2, method="ekf", seed=1)
    assert list(result.unit_loglik.values()) == pytest.approx(gompertz_loglik(logs, model.params))
    assert not result.approximate and result.particle.method == "panel"
    assert pompdsl.pfilter(ring(y), 100, 2, method="ekf").loglik == pytest.approx(block_limit(y, 4)[0][0])


def test_what_it_cannot_do_is_said():
    with pytest.raises(pompdsl.PompError, match="broke down by time 2"):
        ekf(
            model_of(
                "process discrete; state X = 1; next X ~ Normal(log(X), 0.1); y ~ Normal(X, 0.1)", y=[-1, 0]
            )
        )
    with pytest.raises(pompdsl.UsageError, match="Trajectories"):
        pompdsl.pfilter(pompdsl.load("ricker"), method="ekf", trajectories=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["daily_reports", "age_vaccination", "predator_prey", "boarding_school_seir"]
)
def test_it_is_near_the_particle_filter_where_counts_are_large(name):
    result = pompdsl.pfilter(pompdsl.load(name), 2000, 4, method="ekf", seed=1)
    assert result.loglik == pytest.approx(result.particle.loglik, rel=0.04)
