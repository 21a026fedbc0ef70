"""The maxima of panels, against the Kalman filter's and those of closed forms."""

import json
from functools import partial

import numpy as np
import pytest
from panel_support import (
    decay_loglik,
    decay_panel,
    decay_rows,
    gompertz_loglik,
    gompertz_logs,
    gompertz_panel,
    labels,
    long_table,
    maximum,
)
from scipy.stats import norm

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.fitting.panels import landscapes, unit_fits
from pompdsl.plots import unit_estimates

LOGS = gompertz_logs(3, 30, seed=1)
EXACT = partial(gompertz_loglik, LOGS)
TINY = {"starts": 2, "particles": 64, "iterations": 6, "seed": 1}


def assert_reaches_the_top(fit, exact):
    top, reached = maximum(exact, fit.params, list(fit.estimated))[0], exact(fit.params)
    assert fit.converged
    assert -1e-6 < top - reached.sum() < 2 * fit.shortfall + 0.1
    assert max(fit.shared_shortfall, *fit.unit_shortfall.values()) <= fit.tolerance
    assert fit.loglik == pytest.approx(reached.sum(), abs=3.5 * fit.se)
    assert list(fit.unit_loglik.values()) == pytest.approx(reached, abs=4 * max(fit.unit_se.values()))


@pytest.mark.parametrize("fixed", [[], ["r", "sigma"]], ids=["some shared", "none shared"])
def test_it_reaches_the_kalman_maximum_and_measures_what_is_left(fixed):
    fit = pompdsl.fit(gompertz_panel(LOGS, ["tau"]), starts=2, effort=0.1, fixed=fixed, seed=1)
    assert fit.n_params == 5 - len(fixed) and list(fit.params) == [
        "r",
        "sigma",
        "tau[t0]",
        "tau[t1]",
        "tau[t2]",
    ]
    assert_reaches_the_top(fit, EXACT)


@pytest.mark.slow
def test_twenty_gompertz_units_with_the_default_limit_on_work():
    logs = gompertz_logs(20, 50, seed=3, r=0.1, sigma=0.1, tau=0.1)
    fit = pompdsl.fit(gompertz_panel(logs, ["tau"]), starts=4, seed=1)
    assert_reaches_the_top(fit, partial(gompertz_loglik, logs))


def test_one_unit_is_the_single_series():
    panel = gompertz_panel(LOGS[:1], ["tau"])
    counts = {"particles": 100, "iterations": 4}
    together = pompdsl.mif2(panel, **counts, seed=1)
    assert together.loglik == pytest.approx(
        gompertz_loglik(LOGS[:1], together.params)[0], abs=4 * together.se
    )
    fits = [
        pompdsl.fit(model, starts=2, effort=0.1, fixed="r", seed=1) for model in (panel, panel.unit("t0"))
    ]
    heights = [gompertz_loglik(LOGS[:1], fit.params)[0] for fit in fits]
    assert fits[0].n_params == fits[1].n_params == 2 and fits[0].converged and fits[1].converged
    assert heights[0] == pytest.approx(heights[1], abs=0.3)


def test_with_nothing_shared_a_unit_does_not_depend_on_the_others():
    few, more = (
        pompdsl.fit(gompertz_panel(logs, ["tau"]), **TINY, reps=2, fixed=["r", "sigma"])
        for logs in (LOGS[:1], LOGS)
    )
    assert few.params["tau[t0]"] == more.params["tau[t0]"]
    assert [axes.get_xlabel() for axes in more.plot().axes] == ["tau"]


@pytest.mark.parametrize("own", [(), ("k", "noise_sd")], ids=["some shared", "none shared"])
def test_an_exact_maximum_with_one_units_parameter_fixed(own):
    rows = decay_rows(3, 10, seed=1)
    fit = pompdsl.fit(decay_panel(rows, own), starts=2, fixed={"dose[t1]": 5}, seed=1)
    top, best = maximum(partial(decay_loglik, rows), fit.model.params | {"dose[t1]": 5}, fit.estimated)
    assert fit.converged and fit.loglik == pytest.approx(top, abs=1e-5)
    assert fit.params == pytest.approx(best, rel=2e-3) and "Fixed: dose[t1]" in repr(fit)


def test_deterministic_coupled_units_have_an_exact_maximum():
    text = """
    unit tank
    process discrete
    param mixing = 0.1 positive, dose[tank] = 2 positive
    state X = dose
    next X = X + mixing*sum(X[v] - X for v in tank)
    y ~ Normal(X, 0.2)
    """
    decay = np.arange(1, 9)

    def means(params):
        doses = np.array([params[f"dose[{label}]"] for label in labels(3)])[:, None]
        return doses.mean() + (doses - doses.mean()) * (1 - 3 * params["mixing"]) ** decay

    rows = means({"mixing": 0.06, "dose[t0]": 1, "dose[t1]": 3, "dose[t2]": 6})
    rows = rows + np.random.default_rng(1).normal(0, 0.2, rows.shape)
    fit = pompdsl.fit(pompdsl.compile(text, data=long_table(rows, "y")), starts=1, seed=1)
    top = maximum(lambda params: norm.logpdf(rows, means(params), 0.2), fit.model.params, fit.estimated)[0]
    assert fit.converged and not fit.warnings and fit.loglik == pytest.approx(top, abs=1e-5)


def test_a_starved_fit_does_not_end_below_a_good_start():
    model = gompertz_panel(LOGS, ["tau"])
    top, best = maximum(EXACT, model.params, list(model.params))
    fit = pompdsl.fit(model, starts=1, effort=0.002, params=best, seed=1)
    assert not fit.converged and EXACT(fit.params).sum() > top - 1 - 2 * fit.se


def test_a_resumed_mif2_is_one_longer_run_and_climbs():
    search = partial(pompdsl.mif2, gompertz_panel(LOGS, ["tau"]), 300, rw_sd={"tau[t0]": 0}, seed=1)
    whole, start = search(20, params={"sigma": 0.6}), search(12, params={"sigma": 0.6})
    assert start.resume(8).to_dict() == whole.to_dict() and "tau[t0]" not in whole.estimated
    assert EXACT(whole.params).sum() > maximum(EXACT, whole.params, whole.estimated)[0] - 2
    assert whole.to_inference_data()["posterior"]["tau"].shape == (1, 21, 3)


@pytest.fixture
def command(tmp_path, capsys):
    model = gompertz_panel(LOGS, ["tau"])
    (tmp_path / "tanks.pomp").write_text(model.text)
    model.data.to_csv(tmp_path / "tanks.csv", index=False)

    def printed(name, line, code=0):
        files = [str(tmp_path / "tanks.pomp"), "--data", str(tmp_path / "tanks.csv")]
        assert (
            run([name, *files, "--seed", "1", "--json", *line.replace("TMP", str(tmp_path)).split()]) == code
        )
        return json.loads(capsys.readouterr().out)

    return printed


@pytest.mark.parametrize("shared", [True, False])
def test_an_interruption_gives_the_best_so_far_and_the_store_goes_on(command, monkeypatch, shared):
    line, fit_unit = (
        "--starts 2 --particles 64 --iterations 6" + " --fix r --fix sigma" * (not shared),
        unit_fits.Fitting,
    )
    calls = []

    def interrupt(*arguments):
        calls.append(arguments)
        if shared or len(calls) == 3:
            raise KeyboardInterrupt
        return fit_unit(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(*((landscapes.Ridge, "__call__") if shared else (unit_fits, "Fitting")), interrupt)
        early = command("fit", f"{line} --store TMP --threads 1 --out TMP/early.csv", 130)
    assert (early["finished"], early["converged"], early["shortfall"]) == (False, False, None)
    assert early["params"]["tau[t1]"] != 0.1 and (shared or early["params"]["tau[t2]"] == 0.1)
    assert command("fit", f"{line} --store TMP --threads 2") == command("fit", f"{line} --threads 1")


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_the_result_serves_as_params(command, suffix):
    fit = command("fit", f"--starts 1 --particles 32 --iterations 3 --out TMP/fit.{suffix}")
    again = command("pfilter", f"--particles 10 --params TMP/fit.{suffix}")
    assert again["params"] == pytest.approx(fit["params"], rel=1e-12)


def test_arviz_and_the_plot_run_along_the_units():
    fit = pompdsl.fit(gompertz_panel(LOGS, ["tau"]), **TINY)
    assert list(fit.to_inference_data()["posterior"]["tau"]["tank"].values) == labels(3)
    *traces, ranked = fit.plot().axes
    assert [axes.get_ylabel() for axes in traces] == ["log likelihood", "r", "sigma"]
    named = [tick.get_text() for tick in ranked.get_yticklabels()]
    assert named == sorted(labels(3), key=lambda label: fit.params[f"tau[{label}]"])


def test_of_a_thousand_units_a_few_are_named():
    figure = unit_estimates.fitted("", {}, 0, labels(1000), {"tau": np.arange(1000.0)}, [])
    assert len(figure.axes[0].get_yticklabels()) < 12 and figure.get_figheight() < 5


def test_only_coupled_units_have_blocks():
    with pytest.raises(pompdsl.UsageError, match="block_size is for coupled units"):
        pompdsl.fit(gompertz_panel(LOGS, ["tau"]), block_size=2)
