"""Binomial and Poisson draws with a small mean, by inversion (Devroye 1986, chapter X), all lanes together.

P(0) is exp(-exponent), and P(k)/P(k - 1) is growth/k - odds. For a binomial, growth is (n + 1)*odds; for a
Poisson, growth and exponent are the mean and the odds are 0. The draw is the number of terms that use up a uniform.

`invert_exactly` defines the draw, in double precision. `invert_quickly` is a floating-point filter for it: it
walks twice as many lanes at a time in single precision, and its count stands only where no rounding could have
changed it. So the two give the same draw for every uniform.
"""

import numpy as np

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.lanes import Lanes, Mask, any_lane, fma, greater, lesser, splat, where
from pompdsl.kernels.maths import INF, exp_moderate
from pompdsl.kernels.memory import Block, half_row
from pompdsl.kernels.singles import ROUNDING, decay, label_of, least_positive, narrow

# Up to this growth, walking up the distribution costs less than rejection.
SMALL_GROWTH = 64.0
_TERMS_PER_PASS = 4
_MOST_TERMS = 240  # the mass beyond is below 1e-55, and each count fits in a label
_RECIPROCALS = 1 / np.arange(1.0, _MOST_TERMS + 1)
_SINGLE_RECIPROCALS = _RECIPROCALS.astype(np.float32)


@inline
def is_large(growth: Lanes) -> Mask:
    """Where inversion gives 0 and leaves the draw to its caller."""
    return narrow(growth) > SMALL_GROWTH


@kernel
def invert_exactly(uniform: Lanes, exponent: Lanes, growth: Lanes, odds: Lanes) -> Lanes:
    probability = exp_moderate(-lesser(greater(exponent, 0.0), 2.0 * SMALL_GROWTH))
    excess = where(is_large(growth), 0.0, uniform - probability)
    count = splat(0.0)
    for term in range(_MOST_TERMS):
        if not any_lane(excess > 0.0):
            break
        count = where(excess > 0.0, count + 1.0, count)
        probability *= fma(growth, _RECIPROCALS[term], -odds)
        excess -= probability
    # Rounding leaves the sum short of the uniform about once in 1e15 draws.
    return where(excess > 0.0, 0.0, count)


@inline
def prepare_inversion(
    block: Block, i: int, uniform: Lanes, exponent: Lanes, growth: Lanes, odds: Lanes
) -> bool:
    """Fill the first spare rows for `invert_quickly`, and say if any lane is large.

    It has a loop of its own, so that the unpredictable end of each inversion does not stall the exponentials.

    The running sum is out by at most 8x + 11 roundings, where x is the exponent, which is at least the mean:
    2x + 8 from P(0), 5x from the ratios (five a term, weighted by the mass that each scales), and x + 3 from the
    subtractions. The uniform is raised by more than that, so that all the doubt lies on one side.
    """
    spare, large = block.spare, is_large(growth)
    x = lesser(greater(narrow(exponent), 0.0), SMALL_GROWTH)
    error, probability = fma(x, 8.0 * ROUNDING, 16.0 * ROUNDING), decay(x)
    half_row(spare[0], 0)[i] = where(large, -1.0, narrow(uniform) + error - probability)
    half_row(spare[0], 1)[i] = probability
    half_row(spare[1], 0)[i] = narrow(growth)
    half_row(spare[1], 1)[i] = narrow(odds)
    half_row(spare[2], 0)[i] = error + error
    return any_lane(large)


@inline
def invert_quickly(block: Block, i: int) -> tuple[Lanes, bool]:
    """The counts, and whether any is in doubt."""
    spare = block.spare
    excess, probability = half_row(spare[0], 0)[i], half_row(spare[0], 1)[i]
    growth, odds, doubt = half_row(spare[1], 0)[i], half_row(spare[1], 1)[i], half_row(spare[2], 0)[i]
    last = least_positive(INF, excess, 1)
    term = 0
    while any_lane(excess > doubt):
        if term == _MOST_TERMS:
            return splat(0.0), True
        # A lane that has finished would sink into the subnormal numbers, which some processors are slow at.
        probability = where(excess > doubt, probability, 0.0)
        for k in range(_TERMS_PER_PASS):
            probability *= fma(growth, _SINGLE_RECIPROCALS[term + k], -odds)
            excess -= probability
            last = least_positive(last, excess, term + k + 2)
        term += _TERMS_PER_PASS
    return label_of(last), any_lane(last <= doubt)
