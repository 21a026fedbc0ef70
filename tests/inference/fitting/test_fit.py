"""`fit` with its defaults against known maxima."""

import json
import shutil

import numpy as np
import pytest
from model_support import kalman_loglik, model_of
from scipy import optimize, stats
from support import MODELS, ROOT, SHARED, needs_shared

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting import landscape
from pompdsl.runs.runner import Control


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "particles", "least"), [("boarding_school", 200_000, -74.5), ("consett", 20_000, -105)]
)
def test_published_stochastic_models(name, particles, least):
    model = pompdsl.load(name)
    best = pompdsl.fit(model, seed=1)
    fresh = pompdsl.pfilter(model, particles, 20, params=best.params, seed=99)
    assert fresh.loglik > least
    assert abs(best.loglik - fresh.loglik) < 5 * np.hypot(best.se, fresh.se)
    assert best.converged and best.shortfall <= 0.3 and best.reliable and best.se <= 0.2


@pytest.mark.parametrize(
    ("name", "loglik", "params"),
    [
        ("midwest_flu", -69.9063, {"R0": 1.4008, "t0": -131.2, "rho": 6.70e-5, "k": 94}),
        ("linear_counts", -390.05863, {"a": 0.094974, "b": 10.3666}),
    ],
)
def test_exact_maxima(name, loglik, params):
    best = pompdsl.fit(pompdsl.load(name), seed=1)
    assert (best.loglik, best.se) == (pytest.approx(loglik, abs=1e-4), 0)
    assert best.params == pytest.approx(params, rel=2e-3)
    assert best.converged and best.shortfall < 0.01 and not best.warnings


def gompertz_loglik(data, r, sigma, tau):
    logs = np.log(data[["Y"]].to_numpy())
    return kalman_loglik(logs, [0], np.array([[np.exp(-r)]]), np.array([[sigma**2]]), tau**2) - logs.sum()


def ou2_loglik(data, a11, a12, a21, a22):
    root = np.array([[3, 0], [-0.5, 2]])
    return kalman_loglik(
        data[["y1", "y2"]].to_numpy(), [-3, 4], np.array([[a11, a12], [a21, a22]]), root @ root.T, 1
    )


@pytest.mark.parametrize(
    "folder",
    [MODELS, pytest.param(SHARED / "models", marks=[needs_shared, pytest.mark.slow])],
    ids=["shipped", "reference"],
)
@pytest.mark.parametrize(("name", "exact"), [("gompertz", gompertz_loglik), ("ou2", ou2_loglik)])
def test_it_comes_within_half_a_unit_of_the_kalman_maximum(folder, name, exact):
    model = pompdsl.load(folder / f"{name}.pomp")
    data, best = model.data, pompdsl.fit(model, 6, seed=1)
    top = optimize.minimize(
        lambda point: -exact(data, *point), list(model.params.values()), method="Nelder-Mead"
    )
    assert exact(data, **best.params) > -top.fun - 0.5 and best.converged
    assert best.shortfall <= 0.3 and best.reliable and best.se <= 0.2
    assert abs(best.loglik - exact(data, **best.params)) < 5 * best.se
    assert best.aic == 2 * len(best.params) - 2 * best.loglik


def test_every_kind_of_domain_and_a_simplex_with_a_fixed_member():
    text = """
    param m = 1; param s = 1 positive; param low = -1 in (-inf, 0); param p = 3 in (2, 6)
    param (a, b, c, d) = (1, 1, 1, 1) in simplex
    u ~ Normal(m, s); v ~ Normal(low, 1); w ~ Normal(p, 1)
    A ~ Poisson(100*a); B ~ Poisson(100*b); C ~ Poisson(100*c); D ~ Poisson(100*d)"""
    model = model_of(text, u=[-9, -5], v=[-4, -2], w=[4, 5], A=[10, 10], B=[20, 20], C=[50, 50], D=[9, 9])
    best = pompdsl.fit(model, 3, fixed={"d": 0.2}, seed=1)
    truth = {"m": -7, "s": 2, "low": -3, "p": 4.5, "a": 0.1, "b": 0.2, "c": 0.5, "d": 0.2}
    assert best.params == pytest.approx(truth, rel=1e-4)
    assert best.n_params == 6 and "d" not in best.estimated


def test_starts_fill_the_box_and_are_log_spaced_where_it_is_wide():
    text = """param a = 1 positive search 0.01 to 100; param b = 2 search 1 to 3; param c = 5 positive
    y ~ Normal(a + b*t, c)"""
    table = pompdsl.fit(model_of(text, y=[1, 2, 4]), 33, seed=1).to_frame().sort_values("search")
    assert table[["start_a", "start_b", "start_c"]].iloc[0].tolist() == [1, 2, 5]
    spread = np.column_stack(
        [(np.log10(table.start_a) + 2) / 4, (table.start_b - 1) / 2, (np.log(table.start_c / 5) + 1) / 2]
    )
    assert (np.sort(np.floor(32 * spread[1:]), axis=0) == np.arange(32)[:, None]).all()


def test_searches_that_disagree_say_so():
    model = model_of(
        "param x = 0 search 25 to 35; y ~ Normal(5*exp(-100*x^2) + exp(-(x - 30)^2/50), 1)", y=[9.0]
    )
    best = pompdsl.fit(model, 4, seed=1)
    assert best.loglik == pytest.approx(stats.norm.logpdf(4), abs=1e-4)
    assert not best.converged and "more starts" in best.warnings[0]


def test_starts_that_fault_are_dropped_and_counted():
    model = model_of("param m = 3 search -50 to 5; y ~ Poisson(m)  # ignore", y=[2, 6])
    best = pompdsl.fit(model, 8, seed=1)
    assert (
        best.params["m"] == pytest.approx(4, rel=1e-4)
        and "starts met an impossible value" in best.warnings[0]
    )


def test_an_exact_ridge_edge_and_idle_parameter_are_named():
    text = """param a = 1 positive, b = 1 positive, idle = 1, c = 0.5 in (0, 1), m = 0
    y ~ Normal(a + b, 0.3); z ~ Normal(c + 0*idle, 0.3); w ~ Normal(m, 1)"""
    best = pompdsl.fit(model_of(text, y=[3, 3.2], z=[1.5, 1.2], w=[0, 1]), 4, seed=1)
    assert best.converged and set(best.ridges) == {("a", "b"), ("idle",)} and best.edges == {"c": 1}
    assert all(any(words in warning for warning in best.warnings) for words in ("`a` and `b`", "`c` is at"))


def test_an_exact_second_peak_is_named():
    model = model_of("param m = -2 search -3 to 3; y ~ Normal(m^2, 0.5); w ~ Normal(m, 3)", y=[4], w=[2])
    best = pompdsl.fit(model, 8, seed=1)
    (peak,) = best.peaks
    assert best.converged and best.params["m"] == pytest.approx(2) and "second peak" in best.warnings[0]
    assert (peak["below"], peak["params"]["m"]) == pytest.approx((16 / 18, -2), abs=0.02)


DEATHS = """
start t0
process euler step 1
param t0 = -1 in (-20, 0), cull = 3 in (1, 10), rho = 0.5 in (0, 1)
state X = 400
X -> none at 0.1
at cull: X -> none with probability 0.6
y ~ Binomial(X, rho) tolerance 1e-30
z ~ Poisson(X)
"""


@pytest.fixture(scope="module")
def deaths():
    times = np.arange(1, 11)
    alive = 400 * np.exp(-0.1 * (times + 6)) * np.where(times > 6.5, 0.4, 1)
    return model_of(DEATHS, y=np.round(0.3 * alive), z=np.round(alive))


def test_the_start_and_an_events_time_are_estimated_in_a_stochastic_model(deaths):
    best = pompdsl.fit(deaths, 4, effort=0.1, seed=1)
    # The data are the means at these values. The survivors of 400 fix t0 with an sd of about 0.6.
    assert 6 <= best.params["cull"] <= 7 and best.params["t0"] == pytest.approx(-6, abs=0.6)
    with pytest.raises(pompdsl.ModelError, match="Use `fit`"):
        pompdsl.mif2(deaths)


def test_little_effort_does_little_work_and_says_what_stopped_it():
    best = pompdsl.fit(pompdsl.load("boarding_school"), effort=0.005, seed=1)
    assert best.work < 2 * 0.005 * 6e6 * 168
    assert not best.converged and any("--effort" in warning for warning in best.warnings)


def test_a_starved_fit_does_not_end_below_a_good_start():
    model = pompdsl.load("ou2")
    top = optimize.minimize(
        lambda point, data: -ou2_loglik(data, *point), list(model.params.values()), (model.data,), tol=0.1
    )
    start = dict(zip(model.params, top.x, strict=True))
    fits = [pompdsl.fit(model, 1, params=start, effort=0.005, seed=seed) for seed in range(6)]
    gaps = [-top.fun - ou2_loglik(model.data, **best.params) for best in fits]
    # The play-off's readings differ by an sd of about 1.5, so it is only the large losses that it must see.
    assert max(gaps) < 3 and not any(best.converged for best in fits)
    assert any(best.params == pytest.approx(start) and best.shortfall is None for best in fits)


def test_a_swarm_that_is_used_again_gives_what_a_new_one_would():
    for name in ("daily_reports", "stochastic_volatility", "age_vaccination"):
        system = pompdsl.load(name)._system
        space = Space(system, system.values(), [], reduced=True)
        points = space.to_estimation(space.values) + np.array([[0.0], [0.1], [-0.1]])
        task = {"values": space.values, "fixed": [], "particles": 40, "points": points, "seed": 1}
        again, new = (
            landscape.readings_task(system, task | {"shares": shares}, Control())["terms"]
            for shares in ([], [1.0] * len(system.dataset.times))
        )
        assert np.array_equal(again, new) and np.isfinite(again[0]).all()


@pytest.mark.parametrize("name", ["tolerance", "effort"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "much"])
def test_settings_that_mean_nothing_are_refused(name, value):
    with pytest.raises(pompdsl.UsageError, match=name):
        pompdsl.fit(pompdsl.load("linear_counts"), **{name: value})


def test_an_interruption_gives_the_best_so_far_and_the_store_goes_on(tmp_path, monkeypatch, capsys):
    line = f"fit gompertz --starts 2 --particles 100 --iterations 10 --seed 1 --json --out {tmp_path}/f.csv"

    def printed(more, code):
        assert run([*line.split(), *more]) == code
        return json.loads(capsys.readouterr().out)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(landscape.Landscape, "__call__", interrupt)
        early = printed(["--store", str(tmp_path)], 130)
    assert (early["finished"], early["converged"], early["shortfall"]) == (False, False, None)
    assert early["loglik"] > 40 and len((tmp_path / "f.csv").read_text().splitlines()) == 3
    assert printed(["--store", str(tmp_path), "--threads", "2"], 0) == printed(["--threads", "1"], 0)


def test_a_fit_that_the_first_release_stored_is_shown_and_never_passed_off_as_new(tmp_path):
    store = shutil.copytree(ROOT / "tests" / "end_to_end" / "store_v1", tmp_path / "old")
    then, model = json.loads((store / "fit.json").read_text()), pompdsl.load("boarding_school")
    (shown,) = pompdsl.results(store, model).models
    assert (shown["loglik"], shown["params"], shown["reliable"]) == (then["loglik"], then["params"], False)
    counts = {"starts": 2, "particles": 100, "iterations": 5}
    again = pompdsl.fit(model, **counts, store=store)
    assert again.to_dict() == pompdsl.fit(model, **counts, seed=then["seed"]).to_dict()
    assert then["converged"] and not again.converged
