"""Every sampler against scipy's exact distribution, across its regimes and on their borders."""

import numpy as np
import pytest
from kernel_support import assert_follows, run_kernel
from scipy import stats

from pompdsl.kernels.sampling.inversion import SMALL_GROWTH

DRAWS = 400_000
BORDER = int(SMALL_GROWTH)


def sample(name, *arguments, size=DRAWS, **options):
    return run_kernel(f"distributions.sample_{name}", *map(np.atleast_1d, arguments), size=size, **options)


@pytest.mark.parametrize("n", [0, 1, 2, 7, BORDER - 1, BORDER, 763, 10**5, 10**9])
@pytest.mark.parametrize("p", [0, 1e-9, 1e-4, 0.03, 0.3, 0.5, 0.5 + 1e-9, 0.9, 1 - 1e-6, 1])
def test_binomial(n, p):
    draws = sample("binomial", n, p, size=100_000)
    assert ((draws >= 0) & (draws <= n) & (draws % 1 == 0)).all()
    assert_follows(draws, stats.binom(n, p))


@pytest.mark.parametrize("n", [BORDER, 150, 1000, 10**9])
@pytest.mark.parametrize("growth", [BORDER - 1e-4, BORDER + 1e-4])
def test_binomial_on_each_side_of_the_change_of_method(n, growth):
    p = growth / (n + 1 + growth)
    assert_follows(sample("binomial", n, p, size=2_000_000), stats.binom(n, p))


@pytest.mark.parametrize(("n", "p"), [(2.0**53, 0.3), (1e20, 0.3), (1e20, 0.9), (1e24, 0.5), (1e200, 1e-188)])
def test_binomial_at_and_past_the_largest_exact_count(n, p):
    assert_follows(sample("binomial", n, p), stats.norm(n * p, np.sqrt(n * p * (1 - p))))


@pytest.mark.parametrize("n", [1e25, 1e40, 1e300])
def test_binomial_whose_spread_is_next_to_nothing(n):
    np.testing.assert_allclose(sample("binomial", n, 0.3, size=1000), 0.3 * n, rtol=1e-11)


@pytest.mark.parametrize("used", [32, 96, 256])
@pytest.mark.parametrize("large_lanes", [1, 6])
def test_regimes_mixed_in_one_block(used, large_lanes):
    cases = [(5000, 0.2)] * large_lanes + [(0, 0.5), (10, 0.99), (300, 0.1), (4, 0.0)]
    draws = sample("binomial", *zip(*cases, strict=True), size=60_000 * len(cases), used=used)
    for k, (n, p) in enumerate(cases):
        assert_follows(draws[k :: len(cases)], stats.binom(n, p))


@pytest.mark.parametrize("n", [1, 40, 3000, 10**9])
@pytest.mark.parametrize("hazard", [0.0, 1e-12, 1e-3, 0.2, np.log(2), 0.7, 5.0, 40.0, 1e4, np.inf])
@pytest.mark.parametrize("alike", [False, True])
def test_leaving_a_compartment(n, hazard, alike):
    name, argument = ("leave_alike", float(hazard)) if alike else ("leave", [hazard])
    draws = run_kernel(f"sampling.binomial.{name}", [n], argument, size=50_000)
    assert_follows(
        n - draws if hazard > 1 else draws,
        stats.binom(n, np.exp(-hazard) if hazard > 1 else -np.expm1(-hazard)),
    )


@pytest.mark.parametrize("mean", [0, 1e-9, 0.1, 1, 9.9, 30, BORDER, BORDER + 1e-4, 100, 1e4, 1e9])
def test_poisson(mean):
    assert_follows(sample("poisson", mean, size=1_000_000), stats.poisson(mean))


def test_poisson_means_mixed_in_one_block():
    means = [0, 3, 500, 60, 1e7]
    draws = sample("poisson", means)
    for k, mean in enumerate(means):
        assert_follows(draws[k :: len(means)], stats.poisson(mean))


@pytest.mark.parametrize(
    ("name", "arguments", "truth"),
    [
        ("normal", (1.5, 2), stats.norm(1.5, 2)),
        ("lognormal", (-1, 0.7), stats.lognorm(0.7, scale=np.exp(-1))),
        ("uniform", (-2, 5), stats.uniform(-2, 7)),
        *[("student_t", (df, 1, 3), stats.t(df, 1, 3)) for df in (0.5, 1, 4, 1e6)],
        *[
            ("gamma", (shape, 2), stats.gamma(shape, scale=2))
            for shape in (0.02, 0.355, 1 - 1e-9, 1, 2.5, 1e3, 1e12)
        ],
        ("gamma_noise", (2.8,), stats.gamma(1 / 2.8, scale=2.8)),
        *[("beta", shapes, stats.beta(*shapes)) for shapes in ((0.3, 0.6), (1, 1), (0.05, 40), (500, 2))],
        *[
            ("negative_binomial", (mean, 1 / size), stats.nbinom(size, size / (size + mean)))
            for mean, size in ((0.3, 0.1), (20, 10), (5000, 2), (100, 1e6))
        ],
        ("negative_binomial", (70, 0), stats.poisson(70)),
        ("negative_binomial", (0, 0.5), stats.poisson(0)),
        ("beta_binomial", (30, 0.2, 5), stats.betabinom(30, 1, 4)),
        ("beta_binomial", (400, 0.5, 0.2), stats.betabinom(400, 0.1, 0.1)),
        ("beta_binomial", (9, 1, 3), stats.binom(9, 1)),
    ],
)
def test_other_samplers(name, arguments, truth):
    assert_follows(sample(name, *arguments), truth)


def test_rounded_normal_puts_the_lower_tail_at_zero():
    values = np.arange(40)
    masses = np.diff(stats.norm(2, 3).cdf(values + 0.5), prepend=0)
    assert_follows(sample("rounded_normal", 2, 3), stats.rv_discrete(values=(values, masses / masses.sum())))


def test_noise_with_no_spread_is_its_mean():
    assert (sample("gamma_noise", 0, size=300) == 1).all()
    assert (sample("rounded_normal", 6.6, 0, size=300) == 7).all()


def test_the_two_normals_of_a_pair_are_independent():
    first, second = sample("normal", 0, 1, size=2**20).reshape(-1, 2, 32).transpose(1, 0, 2).reshape(2, -1)
    assert_follows(first * first + second * second, stats.chi2(2))
    assert_follows(np.arctan2(first, second), stats.uniform(-np.pi, 2 * np.pi))


def test_the_generator_is_xoshiro256_plus_plus():
    words = np.random.default_rng(0).bit_generator.random_raw((4, 32))
    state, mask, expected = [int(word) for word in words[:, 0]], 2**64 - 1, []

    def rotate(x, k):
        return (x << k | x >> 64 - k) & mask

    for _ in range(8):
        expected.append((((rotate(state[0] + state[3] & mask, 23) + state[0] & mask) >> 12) + 0.5) / 2**52)
        shifted = state[1] << 17 & mask
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            state[target] ^= state[source]
        state[2:] = state[2] ^ shifted, rotate(state[3], 45)
    assert sample("uniform", 0, 1, size=256)[::32].tolist() == expected


@pytest.mark.parametrize(
    ("name", "arity"),
    [("binomial", 2), ("poisson", 1), ("gamma", 2), ("beta_binomial", 3), ("negative_binomial", 2)],
)
def test_bad_arguments_neither_hang_nor_spoil_other_lanes(name, arity):
    odd = [np.nan, np.inf, -np.inf, -1, 0, 1e-320, 0.5, 1.5, 1e3, 1e17, 1e300]
    arguments = np.random.default_rng(1).choice(odd, (arity, 40_000))
    arguments[:, ::2] = np.array([[200], [0.4], [3]])[:arity]
    truth = {
        "binomial": stats.binom(200, 0.4),
        "poisson": stats.poisson(200),
        "gamma": stats.gamma(200, scale=0.4),
        "beta_binomial": stats.betabinom(200, 1.2, 1.8),
        "negative_binomial": stats.nbinom(2.5, 2.5 / 202.5),
    }
    assert_follows(sample(name, *arguments, size=40_000)[::2], truth[name])


@pytest.mark.parametrize(
    ("name", "others", "law"),
    [
        ("poisson", [], stats.poisson),
        ("binomial", [0.3], lambda n: stats.binom(n, 0.3)),
        ("gamma", [1.0], stats.gamma),
        ("beta", [400.0], lambda a: stats.beta(a, 400)),
    ],
)
def test_paired_draws_keep_their_law_and_follow_their_own_arguments_alone(name, others, law):
    def draws(first):
        return sample(name, first, *others, size=60_000, paired=True)

    alone = draws(400)
    assert_follows(alone, law(400))
    for neighbour in (0, 0.5 + 0.5 * (name == "binomial"), 10**5):
        assert np.array_equal(draws([400, neighbour])[::2], alone[::2])
    assert np.corrcoef(draws(401), alone)[0, 1] > 0.9
