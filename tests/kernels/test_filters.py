"""The single-precision filters may be in doubt, but are never sure and wrong. The truth is scipy's."""

import ctypes

import numpy as np
import pytest
from scipy import stats

from pompdsl.codegen import machine
from pompdsl.engine.run import aligned
from pompdsl.kernels.layout import BLOCK, LANES, SAMPLER_ROWS, BlockRecord
from pompdsl.kernels.memory import Block, Floats, singly
from pompdsl.kernels.sampling.binomial import is_above_mass, rough_excess
from pompdsl.kernels.sampling.inversion import SMALL_GROWTH, invert_exactly, invert_quickly, prepare_inversion
from pompdsl.kernels.vectors.lanes import floor, fma, splat, where
from pompdsl.kernels.vectors.singles import COARSE_CELL, narrow, rough_expm1

CASES = 200_000
IN_DOUBT = -1.0


def inversions(block: Block, table: Floats) -> None:
    for case in range(CASES):
        row = table + 6 * case
        coarse, n, odds = narrow(floor(row[0] / COARSE_CELL) * COARSE_CELL), narrow(row[4]), narrow(0.0)
        if row[3]:
            odds = rough_expm1(narrow(row[1] / row[4]))
        # As the two samplers round them: a Poisson is given one trial, with its mean for a hazard.
        growth = fma(n, odds, odds) if row[3] else narrow(row[2])
        prepare_inversion(block, 0, coarse, n * narrow(row[1] / row[4]), growth, n)
        count, in_doubt = invert_quickly(block, 0, odds)
        block.spare[3, 0] = splat(IN_DOUBT) if in_doubt else count
        block.spare[4, 0] = invert_exactly(row[0], row[1], row[2], row[3])
        row[0], row[1] = singly(block.spare[3])[LANES - 1], singly(block.spare[4])[0]


def height_tests(block: Block, table: Floats) -> None:
    for case in range(CASES):
        row = table + 6 * case
        excess, error = rough_excess(row[0], row[1], row[2], row[3], row[4])
        block.spare[3, 0] = where(abs(excess) > error, where(excess > 0.0, 1.0, 0.0), IN_DOUBT)
        block.spare[4, 0] = is_above_mass(row[0], row[1], row[2], row[3], row[4])
        row[0], row[1] = singly(block.spare[3])[LANES - 1], singly(block.spare[4])[0]


def quick_and_exact(function, *columns):
    """Each case fills all the lanes, so that one's doubt does not hide another's mistake."""
    table, block = np.zeros((CASES, 6)), BlockRecord()
    table[:, : len(columns)] = np.column_stack(columns)
    block.point(spare=aligned(SAMPLER_ROWS, BLOCK))
    address = machine.load(f"test_{function.__name__}", lambda: function)
    ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(address)(block.address, table.ctypes.data)
    return table[:, 0], table[:, 1]


def nudges(random, smallest):
    return random.choice([-1, 1], CASES) * 10 ** random.uniform(np.log10(smallest), -1.5, CASES)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_inversion_beside_every_step_of_the_distribution(family):
    random = np.random.default_rng(1)
    growth = SMALL_GROWTH * random.uniform(0, 1, CASES) ** random.choice([1, 6], CASES)
    n = np.ceil(growth + 10 ** random.uniform(-1, random.choice([2, 9], CASES))).astype(int)
    odds = growth / (n + 1) if family == "binomial" else np.zeros(CASES)
    exponent = n * np.log1p(odds) if family == "binomial" else growth
    truth = stats.binom(n, odds / (1 + odds)) if family == "binomial" else stats.poisson(growth)
    # scipy rounds 1 - p, so its own sums are out by about n*1e-16.
    step, nudge = truth.cdf(truth.rvs(random_state=random)), nudges(random, 1e-11 + 1e-15 * n)
    uniform = np.clip(step + nudge, 1e-9, 1 - 1e-9)

    quick, exact = quick_and_exact(inversions, uniform, exponent, growth, odds, np.where(odds, n, 1))
    assert ((truth.cdf(exact - 1) < uniform) & (uniform <= truth.cdf(exact))).all()
    sure = quick != IN_DOUBT
    assert (quick == exact)[sure].all()
    assert sure[(abs(nudge) > 1e-3) & (uniform < 0.999)].mean() > 0.99


def test_rejection_beside_the_mass_of_every_count():
    random = np.random.default_rng(2)
    growth = SMALL_GROWTH * 10 ** random.uniform(0, random.choice([0.5, 6], CASES))
    n = np.ceil(growth * 10 ** random.uniform(0, random.choice([0.5, 6], CASES)))
    odds = growth / (n + 1)
    truth, mode = stats.binom(n, odds / (1 + odds)), np.floor(growth / (1 + odds))
    k = np.clip(np.rint(mode + truth.std() * random.normal(0, 3, CASES)), 0, n)
    nudge = nudges(random, 1e-8)
    height = truth.pmf(k) / truth.pmf(mode) * (1 + nudge)

    quick, exact = quick_and_exact(height_tests, height, n, odds, k, mode)
    assert (exact == (nudge > 0)).all()
    sure = (quick != IN_DOUBT) & (height > 1e-37)  # no proposal has a height below the range of singles
    assert (quick == exact)[sure].all()
    assert sure[(abs(nudge) > 3e-3) & (growth < 1000)].mean() > 0.99
