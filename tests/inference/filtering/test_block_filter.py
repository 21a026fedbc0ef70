"""The block filter, against the Kalman filter and its own exact limit."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from ring_support import block_limit, mixing, ring, ring_data
from scipy.stats import multivariate_normal
from support import MODELS

import pompdsl

TAU = [1, 1.5, 0.8, 1, 2, 1.2]


@pytest.fixture(scope="module")
def y():
    values = ring_data(6, 15, rho=0.5, tau=np.array(TAU))
    values[[2, 7, 7, 11], [0, 3, 4, 5]] = np.nan
    return values


def test_one_block_is_the_ordinary_filter():
    y = ring_data(3, 15)
    covariance = np.kron(np.minimum.outer(*[np.arange(1, 16)] * 2), mixing(3, 0.4) @ mixing(3, 0.4))
    exact = multivariate_normal.logpdf(y.ravel(), cov=covariance + np.eye(y.size))
    assert block_limit(y, 3)[0].sum() == pytest.approx(exact)
    result = pompdsl.pfilter(ring(y), 20_000, 10, block_size=3, seed=1, threads=1)
    assert abs(result.loglik - exact) < 4 * result.se < 0.4
    assert not result.approximate


@pytest.mark.parametrize("size", [1, 2, 4])
def test_small_blocks_reach_their_exact_limit(y, size):
    logliks, means, _ = block_limit(y, size, rho=0.5, tau=np.array(TAU))
    result = pompdsl.pfilter(
        ring(y, rho=0.5, tau=TAU), 20_000, 10, block_size=size, means=True, seed=size, threads=1
    )
    assert abs(result.loglik - logliks.sum()) < 4 * result.se
    exact = block_limit(y, 6, rho=0.5, tau=np.array(TAU))[0].sum()
    assert abs(logliks.sum() - exact) > 12 * result.se
    assert result.approximate
    assert "approximate" in result.warnings[0]
    by_block = np.add.reduceat(list(result.unit_loglik.values()), range(0, 6, size))
    np.testing.assert_allclose(by_block, logliks, atol=4 * result.se)
    found = np.transpose([result.filtered_mean[f"X[{site}]"] for site in range(1, 7)])
    # Each posterior sd is below 2.
    np.testing.assert_allclose(found, means, atol=4 * 2 / np.sqrt(10 * result.ess.min()))


def test_with_no_coupling_it_is_the_panel(y):
    coupled = ring(y, rho=0, tau=TAU)
    lines = [line for line in coupled.text.splitlines() if not line.startswith("next")]
    text = "\n".join([*lines, "next X = X + w"])
    panel = pompdsl.compile(text, coupled.data, params={"tau": TAU})
    found, exact = (
        pompdsl.pfilter(coupled, 10_000, 10, seed=1, threads=1),
        pompdsl.pfilter(panel, method="kalman"),
    )
    for site, loglik in exact.unit_loglik.items():
        assert abs(found.unit_loglik[site] - loglik) < 5 * found.unit_se[site]
    assert abs(found.loglik - exact.loglik) < 4 * found.se < 1


@pytest.mark.parametrize("particles", [6000, 9001])
def test_threads_change_no_number(y, particles):
    one, *others = (
        pompdsl.pfilter(ring(y), particles, 1, block_size=2, seed=3, threads=count) for count in (1, 2, 3)
    )
    for other in others:
        assert other.unit_loglik == one.unit_loglik
        np.testing.assert_array_equal(other.ess, one.ess)


@pytest.mark.slow
def test_workers_and_a_store_change_no_number(y, tmp_path):
    alone = pompdsl.pfilter(ring(y), 500, 4, seed=3, threads=1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pompdsl.pfilter(ring(y), 500, 2, seed=3, executor=pool, store=tmp_path / "runs")
    resumed = pompdsl.pfilter(ring(y), 500, 4, seed=3, store=tmp_path / "runs")
    assert resumed.unit_loglik == alone.unit_loglik


@pytest.mark.slow
def test_towns_that_nobody_travels_between_have_their_published_likelihoods():
    """The figures are of each town as a single series, from 6 filters of 10,000 particles."""
    alone = {"London": -3802.2, "Bradford": -2585.5, "Sheffield": -2790.4, "Halesworth": -318.4}
    text = (MODELS / "twenty_towns_coupled.pomp").read_text(encoding="utf-8")
    text = text.replace("\nunit town", f"\nunit town = {', '.join(alone)}")
    model = pompdsl.compile(text.replace('"data/', f'"{MODELS.as_posix()}/data/'), params={"g": 0})
    result = pompdsl.pfilter(model, 5000, 5, seed=1)
    for town, loglik in alone.items():
        assert abs(result.unit_loglik[town] - loglik) < 4 * np.hypot(result.unit_se[town], 0.4) < 6
