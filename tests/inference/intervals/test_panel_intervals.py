"""Intervals and comparisons for panels, against likelihoods worked out with numpy and scipy."""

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
    maximum,
    profile_interval,
    standard_errors,
)
from scipy.stats import chi2

import pompdsl
from pompdsl.inference.fitting import search
from pompdsl.inference.intervals import one_unit

ROWS = decay_rows(3, 10, seed=1)
EXACT = partial(decay_loglik, ROWS)


@pytest.fixture(scope="module")
def shared():
    return pompdsl.fit(decay_panel(ROWS), starts=2, seed=1)


@pytest.fixture(scope="module")
def separate():
    return pompdsl.fit(decay_panel(ROWS, ["k", "noise_sd"]), starts=2, seed=1)


@pytest.mark.parametrize("name", ["k", "dose[t1]"])
def test_an_exact_profile_of_a_shared_and_of_a_units_parameter(shared, name):
    result = pompdsl.profile(shared.model, name, fit=shared, points=8, starts=1, seed=1)
    truth = profile_interval(EXACT, shared.params, shared.estimated, name)
    assert [result.lower, result.upper] == pytest.approx(truth, rel=1e-3)
    assert result.to_frame().columns[0] == name and result.params.keys() == shared.params.keys()


def test_with_nothing_shared_a_units_profile_searches_no_other(separate, monkeypatch):
    searched, ascend = set(), search.ascend

    def spy(space, *arguments, **options):
        searched.add(space.system.dataset.observations["y"][0])
        return ascend(space, *arguments, **options)

    monkeypatch.setattr(search, "ascend", spy)
    result = pompdsl.profile(separate.model, "half_life[t1]", points=8, starts=1, seed=1)
    truth = np.log(2) / profile_interval(EXACT, separate.params, separate.estimated, "k[t1]")[::-1]
    assert [result.lower, result.upper] == pytest.approx(truth, rel=1e-3)
    assert searched == {ROWS[1, 0]} and result.fit is None and "were not fitted" in result.warnings[0]


@pytest.mark.parametrize(
    ("name", "advice"),
    [("dose", r"such as `dose\[t0\]`"), ("dose[t7]", "t7"), ("dose/k", "each tank has its own")],
)
def test_what_cannot_be_profiled_is_explained(shared, name, advice):
    with pytest.raises(pompdsl.UsageError, match=advice):
        pompdsl.profile(shared.model, name)


def test_fisher_gives_the_inverse_of_the_whole_hessian(shared, separate):
    for fit in (shared, separate):
        result, truth = pompdsl.fisher(fit.model, fit, seed=1), standard_errors(EXACT, fit.params)
        assert {name: result.sd[name] for name in truth} == pytest.approx(truth, rel=5e-3)
    assert result.sd["half_life[t2]"] == pytest.approx(
        np.log(2) * truth["k[t2]"] / fit.params["k[t2]"] ** 2, rel=0.01
    )


def test_fisher_with_more_held_than_in_the_fit(shared):
    others = {name: value for name, value in shared.params.items() if name != "k"}
    truth = standard_errors(lambda params: EXACT(shared.params | params), others)
    assert pompdsl.fisher(shared.model, shared, fixed="k", seed=1).sd == pytest.approx(truth, rel=5e-3)


@pytest.mark.slow
def test_many_units_intervals_share_a_panel():
    fit = pompdsl.fit(decay_panel(decay_rows(22, 5, seed=1)), starts=1, seed=1)
    result = pompdsl.fisher(fit.model, fit, seed=1)
    assert [axes.get_xlabel() for axes in result.plot().axes] == ["k", "noise_sd", "half_life", "dose"]


def test_the_bootstrap_agrees_with_the_curvature(shared):
    result, truth = (
        pompdsl.bootstrap(shared.model, 30, fit=shared, seed=1),
        standard_errors(EXACT, shared.params),
    )
    assert {name: result.sd[name] for name in truth} == pytest.approx(truth, rel=3.5 / 60**0.5)


def test_compare_tests_shared_against_separate(shared, separate):
    (test,) = pompdsl.compare(
        {"shared": shared.model, "separate": separate}, nested=True, starts=2, seed=1
    ).tests
    tops = [maximum(EXACT, fit.model.params, fit.estimated)[0] for fit in (shared, separate)]
    assert (test["df"], test["boundary"]) == (4, False)
    assert test["p_value"] == pytest.approx(chi2.sf(2 * (tops[1] - tops[0]), 4), rel=1e-3)
    with pytest.raises(pompdsl.UsageError, match="only one of them has the tank `t2`"):
        pompdsl.compare([shared, decay_panel(ROWS[:2])])


@pytest.mark.slow
def test_the_intervals_of_a_gompertz_panel_are_the_kalman_filters(monkeypatch):
    logs = gompertz_logs(10, 50, seed=2)
    exact, lifted, lift = partial(gompertz_loglik, logs), [], one_unit.UnitPoints.lift
    fit = pompdsl.fit(gompertz_panel(logs, ["tau"]), starts=2, effort=0.1, fixed={"r": 0.3}, seed=1)
    monkeypatch.setattr(one_unit.UnitPoints, "lift", lambda points: lifted.append(lift(points)))
    for name in ("tau[t2]", "sigma"):
        result = pompdsl.profile(
            fit.model, name, fit=fit, points=12, starts=1, effort=0.05, iterations=15, seed=1
        )
        low, high = profile_interval(exact, fit.params, fit.estimated, name)
        assert [result.lower, result.upper] == pytest.approx([low, high], abs=0.12 * (high - low))
    assert len(lifted) == 1
    free = {name: fit.params[name] for name in fit.estimated}
    result, truth = (
        pompdsl.fisher(fit.model, fit, seed=1),
        standard_errors(lambda p: exact(fit.params | p), free),
    )
    for name, sd in truth.items():
        assert result.sd[name] == pytest.approx(sd, abs=4 * result.sd_mc[name] + 0.1 * sd)
