"""Published models against R pomp 6.4, exact filters and scipy."""

import numpy as np
import pytest
from support import MODELS, SHARED, needs_shared

import pompdsl

NEAR_MAXIMUM = {"Beta": 22, "mu_IR": 1.1, "rho": 0.4, "eta": 0.07, "k": 4}
# Name, parameters, particles, replicates, the reference's value and its standard error. A filter's estimate
# is biased low, so the particles are as many as the reference used.
FILTERED = [
    ("boarding_school", {}, 10_000, 100, -87.3, 0.2),
    ("boarding_school", {"Beta": 3.6, "mu_I": 2, "rho": 0.93}, 20_000, 40, -74.0, 0.25),
    ("consett", {}, 20_000, 20, -130.5, 0.4),
    ("consett", NEAR_MAXIMUM, 20_000, 20, -106.62, 0.02),
    ("london_measles", {}, 5000, 12, -3801.5, 0.5),
    ("dhaka_cholera", {}, 5000, 12, -3748.1, 0.3),
]
WITH_PRIVATE_DATA = [
    ("ricker", {}, 50_000, 20, -139.03, 0.02),
    ("blowflies", {}, 10_000, 20, -1465.7, 0.15),
    ("gompertz", {}, 20_000, 20, 34.33941, 0),
    ("ou2", {}, 50_000, 20, -476.57737, 0),
]
EXACT = [("midwest_flu", {"R0": 1.32, "t0": -170}, -87.4718, 1e-4), ("linear_counts", {}, -390.22883, 1e-5)]


def check_filter(folder, name, params, particles, reps, truth, truth_se):
    model = pompdsl.load(folder / f"{name}.pomp", params=params)
    result = pompdsl.pfilter(model, particles, reps, seed=1)
    assert not model.warnings
    assert abs(result.loglik - truth) <= 4 * np.hypot(result.se, truth_se)


@pytest.mark.parametrize("case", FILTERED, ids=lambda case: case[0])
def test_shipped_models(case):
    check_filter(MODELS, *case)


@needs_shared
@pytest.mark.parametrize("case", WITH_PRIVATE_DATA, ids=lambda case: case[0])
def test_models_whose_data_do_not_ship(case):
    check_filter(SHARED / "models", *case)


@needs_shared
@pytest.mark.parametrize("name", sorted({case[0] for case in FILTERED + EXACT}))
def test_the_reference_files_run_unchanged_and_are_the_shipped_models(name):
    reference, shipped = (pompdsl.load(folder / f"{name}.pomp") for folder in (SHARED / "models", MODELS))
    assert (
        pompdsl.pfilter(reference, 200, 1, seed=1).loglik == pompdsl.pfilter(shipped, 200, 1, seed=1).loglik
    )
    assert not reference.warnings


@pytest.mark.parametrize(("name", "params", "truth", "digits"), EXACT)
def test_exact_likelihoods(name, params, truth, digits):
    result = pompdsl.pfilter(pompdsl.load(name), params=params)
    assert (result.loglik, result.se, result.method) == (pytest.approx(truth, abs=digits), 0, "exact")


def test_single_filters_have_r_pomps_mean_and_spread():
    runs = pompdsl.pfilter(pompdsl.load("boarding_school"), 10_000, 100, seed=2).replicates
    # Both sides are 100 runs with an sd of 2.
    assert runs.mean() == pytest.approx(-88.9, abs=4 * 2.0 * np.sqrt(2 / 100))
    assert runs.std(ddof=1) == pytest.approx(2.0, abs=4 * 2.0 * np.sqrt(1 / 100))


def test_consett_with_binomial_reports():
    text = (
        (MODELS / "consett.pomp").read_text().replace("NegBinomial(mean=rho*H, size=k)", "Binomial(H, rho)")
    )
    runs = pompdsl.pfilter(
        pompdsl.compile(text, MODELS / "data/consett_measles_1948.csv"), 5000, 40, seed=1
    ).replicates
    # The reference has no standard error; ten runs with its sd of 20 would give 6.3.
    assert np.median(runs) == pytest.approx(-272, abs=4 * np.hypot(1.25 * 20 / np.sqrt(40), 6.3))
