"""Binomial and Poisson draws with a small mean, by inversion (Devroye 1986, chapter X), all lanes together.

P(0) is exp(-exponent), and P(k)/P(k - 1) is growth/k - odds. For a binomial, growth is (n + 1)*odds; for a
Poisson, growth and exponent are the mean and the odds are 0. The draw is the number of terms that use up a uniform.

`invert_exactly` defines the draw, in double precision. `invert_quickly` is a floating-point filter for it: it
walks twice as many lanes at a time in single precision, from the uniform's first 23 bits, and its count stands
only where neither rounding nor the later bits could have changed it. So the two give the same draw for every uniform.
"""

import numpy as np

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.memory import Block, half_row
from pompdsl.kernels.vectors.lanes import Lanes, Mask, Singles, any_lane, fma, greater, lesser, splat, where
from pompdsl.kernels.vectors.maths import INF, exp_moderate
from pompdsl.kernels.vectors.singles import ROUNDING, decay, label_of, least_positive

# Up to this growth, walking up the distribution costs less than rejection.
SMALL_GROWTH = 48.0
_TERMS_PER_PASS = 4
_MOST_TERMS = 240  # the mass beyond is below 1e-55, and each count fits in a label
_RECIPROCALS = 1 / np.arange(1.0, _MOST_TERMS + 1)
_SINGLE_RECIPROCALS = _RECIPROCALS.astype(np.float32)
_LABELS = np.arange(_MOST_TERMS + 2, dtype=np.uint32).view(np.float32)
_MOST_TRIALS = 1e25  # with more, the odds could leave the range of singles


@inline
def is_large(growth: Lanes) -> Mask:
    """Covers, with room for rounding, every lane for which inversion gives 0 and leaves the draw to its caller."""
    return growth > SMALL_GROWTH - 1.0


@kernel
def invert_exactly(uniform: Lanes, exponent: Lanes, growth: Lanes, odds: Lanes) -> Lanes:
    probability = exp_moderate(-lesser(greater(exponent, 0.0), 2.0 * SMALL_GROWTH))
    excess = where(growth > SMALL_GROWTH + 1.0, 0.0, uniform - probability)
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
    block: Block, i: int, coarse: Singles, exponent: Singles, growth: Singles, trials: Singles
) -> bool:
    """Fill the first spare rows for `invert_quickly`, and say if any lane may be large.

    It has a loop of its own, so that the unpredictable end of each inversion does not stall the exponentials.

    The exponent x, which is at least the mean, may be out by three roundings, and the odds by five. The running
    sum is then out by at most 17x + 13: 4x + 8 from P(0), 12x from the ratios (twelve a term, weighted by the mass
    that each scales), x + 3 from the subtractions, and 2 from the missing bits. The uniform is raised by more than
    that, so that all the doubt lies on one side.
    """
    spare, x = block.spare, lesser(greater(exponent, 0.0), SMALL_GROWTH)
    error, probability = fma(x, 17.0 * ROUNDING, 16.0 * ROUNDING), decay(x)
    excess = coarse + error - probability
    any_large = any_lane((growth > SMALL_GROWTH) | (trials > _MOST_TRIALS))
    if any_large:
        excess = where(trials > _MOST_TRIALS, error, where(growth > SMALL_GROWTH, -1.0, excess))
    half_row(spare[0], 0)[i], half_row(spare[0], 1)[i] = excess, probability
    half_row(spare[1], 0)[i], half_row(spare[1], 1)[i] = growth, error + error
    return any_large


@inline
def invert_quickly(block: Block, i: int, odds: Singles) -> tuple[Lanes, bool]:
    """The counts, and whether any is in doubt."""
    spare = block.spare
    excess, probability = half_row(spare[0], 0)[i], half_row(spare[0], 1)[i]
    growth, doubt = half_row(spare[1], 0)[i], half_row(spare[1], 1)[i]
    last = least_positive(INF, excess, _LABELS[1])
    walking = excess > doubt
    probability, term = where(walking, probability, 0.0), 0
    while any_lane(walking):
        if term == _MOST_TERMS:
            return splat(0.0), True
        for k in range(_TERMS_PER_PASS):
            probability *= fma(growth, _SINGLE_RECIPROCALS[term + k], -odds)
            excess -= probability
            last = least_positive(last, excess, _LABELS[term + k + 2])
        # A lane that has finished would sink into the subnormal numbers, which some processors are slow at.
        probability, walking = where(walking, probability, 0.0), excess > doubt
        term += _TERMS_PER_PASS
    return label_of(last), any_lane(last <= doubt)
