"""Extra zeros, censoring, joint counts and reactions, against scipy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from model_support import SIGMAS, assert_mean, model_of, paths_of
from scipy import linalg, stats

import pompdsl

COUNTS = {
    "Poisson(4)": stats.poisson(4),
    "Binomial(12, 0.3)": stats.binom(12, 0.3),
    "NegBinomial(mean=6, size=2)": stats.nbinom(2, 0.25),
    "BetaBinomial(12, 0.25, size=8)": stats.betabinom(12, 2, 6),
}


def assert_frequencies(found, chances, draws):
    assert (np.abs(found - draws * chances) <= SIGMAS * np.sqrt(draws * chances) + 1).all()


def test_censored_cells_and_extra_zeros():
    lines = [f"y{k} ~ {law}; z{k} ~ ZeroInflated(0.2, {law})" for k, law in enumerate(COUNTS)]
    cells = ["<5", "0", "7", "NA", "<20"]
    data = pd.DataFrame({"time": range(1, 6)} | {f"{y}{k}": cells for y in "yzr" for k in range(4)})
    model = pompdsl.compile("\n".join(["data by time censored", *lines, "r0 ~ RoundedNormal(3, 2)"]), data)
    chances = np.array([[law.cdf(4), law.pmf(0), law.pmf(7), 1, law.cdf(19)] for law in COUNTS.values()])
    rounded = stats.norm(3, 2).cdf([4.5, 0.5, 7.5, np.inf, 19.5]) - [0, 0, stats.norm(3, 2).cdf(6.5), 0, 0]
    truth = np.log(chances * (0.8 * chances + 0.2 * np.array([1, 1, 0, 1, 1]))).sum(axis=0) + np.log(rounded)
    np.testing.assert_allclose(pompdsl.pfilter(model).conditional_loglik, truth, atol=1e-12)
    assert model.dmeasure({"y0": 0}, {}, time=1) == pytest.approx(-4)
    paths = paths_of(model, [1], 20_000)
    for k, law in enumerate(COUNTS.values()):
        chances = 0.8 * law.pmf(np.arange(10)) + 0.2 * (np.arange(10) == 0)
        assert_frequencies(np.bincount(paths[f"z{k}"][:, 0].astype(int))[:10], chances, 20_000)


@pytest.mark.parametrize("size", [None, 5])
def test_counts_that_share_a_total(size):
    shares = np.array([0.2, 0, 0.5, 0.3])
    law = "DirichletMultinomial(6, p, size=5)" if size else "Multinomial(6, p)"
    model = model_of(f"start 0; const p[1 to 4] = {shares.tolist()}; (d, b, c, a) ~ {law}")

    def chance(counts, shares):
        return (
            stats.dirichlet_multinomial.pmf(counts, size * np.array(shares), 6)
            if size
            else stats.multinomial.pmf(counts, 6, shares)
        )

    def density(**observed):
        return np.exp(model.dmeasure(observed, {}, time=1)[0])

    assert density(d=1, b=0, c=3, a=2) == pytest.approx(chance([1, 3, 2], [0.2, 0.5, 0.3]))
    assert density(c=4) == pytest.approx(chance([4, 2], [0.5, 0.5]))
    assert density(d=1, a=2) == pytest.approx(chance([1, 3, 2], [0.2, 0.5, 0.3]))
    assert [density(d=1, b=0, c=3, a=1), density(b=1), density(d=4, c=4), density()] == [0, 0, 0, 1]
    paths = paths_of(model, [1], 20_000)
    drawn = np.column_stack([paths[name][:, 0] for name in "dca"]).astype(int)
    assert (drawn.sum(axis=1) == 6).all() and not paths["b"].any()
    outcomes, found = np.unique(drawn, axis=0, return_counts=True)
    assert_frequencies(found, np.array([chance(o, [0.2, 0.5, 0.3]) for o in outcomes]), 20_000)


PAIRS = "start 0; state A = 7, B = 0; 2 A -> B at total 0.1*A*(A - 1); count C = 2 A -> B"


@pytest.mark.parametrize(("process", "step"), [("gillespie", None), ("euler", 0.002)])
def test_pairing_follows_its_master_equation(process, step):
    rates = np.array([4.2, 2.0, 0.6, 0])
    truth = linalg.expm(np.diag(-rates) + np.diag(rates[:-1], 1))[0]
    paths = paths_of(model_of(PAIRS, process=process, step=step), [1], 10_000)
    assert (paths["A"] + 2 * paths["B"] == 7).all() and (paths["C"] == paths["B"]).all()
    assert_frequencies(np.bincount(paths["B"][:, 0].astype(int)), truth, 10_000)


def test_a_reaction_under_ode():
    a = paths_of(model_of(PAIRS, process="ode"), [1])["A"][0, 0]
    assert a == pytest.approx(1 / (1 - 6 / 7 * np.exp(-0.2)), rel=1e-7)


def test_a_leap_takes_no_more_than_the_arrows_leave():
    text = """start 0; process euler step 1; state A = 9, B = 50, D = 0, E = 0, F = 0
    A -> D at log(2); 2 A + B -> E at total 1000; F + B -> 2 F at total 1000"""
    paths = {name: path[:, 0] for name, path in paths_of(model_of(text), [1], 4000).items()}
    assert_mean(paths["D"], 4.5)
    assert (paths["E"] == (9 - paths["D"]) // 2).all() and (paths["A"] == (9 - paths["D"]) % 2).all()
    assert (paths["B"] == 50 - paths["E"]).all() and not paths["F"].any()


def test_nothing_is_simulated_where_the_denominator_is_missing():
    model = model_of(
        "covariate tested; y ~ Binomial(tested, 1); z ~ Poisson(3)",
        tested=[4, np.nan, 7],
        y=[4, 1, 7],
        z=[1, 2, 3],
    )
    simulated = pompdsl.simulate(model, 1, seed=1).observations
    np.testing.assert_array_equal(simulated["y"][0], [4, np.nan, 7])
    assert np.isfinite(simulated["z"]).all() and model.rinit() == {}
