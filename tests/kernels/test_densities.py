"""Every density against scipy, far tails included, and against 50-digit arithmetic where scipy loses digits."""

import itertools

import mpmath
import numpy as np
import pytest
from kernel_support import run_kernel
from scipy import stats

from pompdsl.language.distributions import DISTRIBUTIONS

COUNTS = [0, 1, 2, 9, 10, 11, 150, 5000]
MEANS = [0, 1e-300, 1e-6, 0.5, 9.5, 150, 4000, 1e7]
CHANCES = [0, 1e-12, 0.01, 0.5, 0.97, 1]
SHAPES = [1e-3, 0.5, 1, 2.5, 9.99, 10, 300]


def density(name, y, *arguments):
    return run_kernel(f"distributions.density_{name}", float(y), *map(np.atleast_1d, arguments))


CASES = {
    "poisson": (COUNTS, [MEANS], stats.poisson.logpmf),
    "binomial": (COUNTS, [[0, 1, 10, 150, 10**5], CHANCES], stats.binom.logpmf),
    "negative_binomial": (
        COUNTS,
        [[0, 1e-3, 0.5, 9.5, 150, 1e7], [1e-3, 0.1, 1, 50]],
        lambda y, mean, dispersion: stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + mean * dispersion)),
    ),
    "beta_binomial": (
        COUNTS,
        [[0, 1, 10, 6000], CHANCES[1:-1], SHAPES],
        lambda y, n, p, size: stats.betabinom.logpmf(y, n, size * p, size * (1 - p)),
    ),
    "normal": ([-1e6, 0, 0.3, 40], [[-2, 0, 1e3], [1e-8, 1, 1e5]], stats.norm.logpdf),
    "lognormal": (
        [1e-200, 0.3, 1e9],
        [[-2, 0, 30], [0.01, 4]],
        lambda y, m, s: stats.lognorm.logpdf(y, s, scale=np.exp(m)),
    ),
    "student_t": ([-1e9, 0, 0.3, 40], [[*SHAPES, 1e4], [-2, 0], [0.01, 4]], stats.t.logpdf),
    "gamma": (
        [0, 1e-200, 0.3, 700, 1e6],
        [SHAPES, [1e-3, 1, 50]],
        lambda y, a, s: stats.gamma.logpdf(y, a, scale=s),
    ),
    "beta": ([0, 1e-200, 0.3, 1 - 1e-12, 1], [SHAPES, SHAPES], stats.beta.logpdf),
    "uniform": ([-3, 0, 0.5, 2], [[-1, 0], [0.4, 2]], lambda y, a, b: stats.uniform.logpdf(y, a, b - a)),
}


@pytest.mark.parametrize("name", CASES)
def test_against_scipy(name):
    outcomes, grids, truth = CASES[name]
    arguments = np.array(list(itertools.product(*grids)), float).T
    for y in outcomes:
        np.testing.assert_allclose(density(name, y, *arguments), truth(y, *arguments), rtol=1e-9, atol=1e-9)


def test_every_observable_distribution_has_a_test():
    assert {d.kernel for d in DISTRIBUTIONS.values() if not d.noise_only} == {*CASES, "rounded_normal"}


@pytest.mark.parametrize("y", [0, 1, 7, 300, 10**6])
def test_rounded_normal(y):
    means, sds = np.array(list(itertools.product([-50, 0, 0.5, 7.2, 290, 1e4], [0.01, 1, 30, 1e4]))).T

    def truth(mean, sd):
        low, high = (mpmath.mpf(y) - 0.5 - mean) / sd if y else -mpmath.inf, (mpmath.mpf(y) + 0.5 - mean) / sd
        low, high = (-high, -low) if low > 0 else (low, high)
        return float(mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low)))

    with mpmath.workdps(50):
        expected = list(map(truth, means, sds))
    np.testing.assert_allclose(density("rounded_normal", y, means, sds), expected, rtol=1e-10, atol=1e-10)


def test_edges_that_scipy_does_not_have():
    assert density("rounded_normal", 0, [-3, 0.4, 0.6], 0).tolist() == [0, 0, -np.inf]
    assert density("rounded_normal", 7, [6.6, 7.6], 0).tolist() == [0, -np.inf]
    np.testing.assert_allclose(
        density("negative_binomial", 12, 9.5, [0, 1e-30]), stats.poisson.logpmf(12, 9.5)
    )
    np.testing.assert_allclose(density("beta_binomial", 5, 5, [0, 1], 2), [-np.inf, 0], atol=1e-12)


def test_huge_counts_keep_their_digits():
    n, y, p = 10**12, 3 * 10**11 + 400_000, mpmath.mpf(0.3)
    with mpmath.workdps(50):
        binomial = mpmath.log(mpmath.binomial(n, y)) + y * mpmath.log(p) + (n - y) * mpmath.log(1 - p)
        poisson = y * mpmath.log(3e11) - 3e11 - mpmath.loggamma(y + 1)
    assert density("binomial", y, n, 0.3)[0] == pytest.approx(float(binomial), abs=1e-8)
    assert density("poisson", y, 3e11)[0] == pytest.approx(float(poisson), abs=1e-8)
