"""Binomial draws: inversion for small means, and transformed rejection (BTRS, Hörmann 1993) for large ones.

Every entry point comes down to n and the hazard -log(1 - p), counting whichever outcome is the rarer so that
the odds p/(1 - p) are at most 1. Invalid arguments, which only dead particles have, give 0.
"""

import math

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import LANES
from pompdsl.kernels.memory import Block, Row, half_row
from pompdsl.kernels.sampling.generator import fill_coarse, fill_uniform, refine
from pompdsl.kernels.sampling.inversion import invert_exactly, invert_quickly, is_large, prepare_inversion
from pompdsl.kernels.sampling.rejection import FIRST_FREE_ROW, WANTED, rejection_sampler
from pompdsl.kernels.vectors.lanes import (
    Lanes,
    Singles,
    any_lane,
    floor,
    fma,
    greater,
    lesser,
    rint,
    splat,
    sqrt,
    where,
)
from pompdsl.kernels.vectors.maths import (
    expm1,
    expm1_small,
    log1p_moderate,
    log_moderate,
)
from pompdsl.kernels.vectors.singles import ROUNDING, narrow, rough_expm1, rough_log, rough_log_ratio
from pompdsl.kernels.vectors.special import stirling_error

_ODDS, _ROUGH, _HAZARD, _TRIALS, _COMPLEMENT = range(FIRST_FREE_ROW, FIRST_FREE_ROW + 5)
_WHOLE_ROW, _FIRST_LANES = -1, 0  # masks for an index
_EVEN = math.log(2)  # the hazard at which half leave
_NO_SPREAD = 2.0**80  # with a greater mean the test loses its precision, and the sd is 1e-12 of the mean


@inline
def _propose(n: Lanes, odds: Lanes, uniform: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    q = 1.0 / (1.0 + odds)
    p = odds * q
    sd = sqrt(n * p * q)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    margin = 0.5 - abs(uniform - 0.5)
    k = floor((2.0 * a / margin + b) * (uniform - 0.5) + fma(n, p, 0.5))
    return k, margin, a, b, sd


@inline
def _squeeze(n: Lanes, odds: Lanes, u: Lanes, v: Lanes) -> Lanes:
    k, margin, _, b, _ = _propose(n, odds, u)
    return where((margin >= 0.07) & (v * b <= 0.92 * b - 4.2), k, WANTED)


@kernel
def is_above_mass(height: Lanes, n: Lanes, odds: Lanes, k: Lanes, mode: Lanes) -> Lanes:
    """1 where the height exceeds P(k)/P(mode), else 0. With log1p, nothing cancels when n is huge."""
    distance, rest = k - mode, n - k + 1.0
    bound = (n - mode + 0.5) * log1p_moderate(distance / rest)
    bound -= (mode + 0.5) * log1p_moderate(distance / (mode + 1.0))
    bound += distance * log_moderate(odds * rest / (k + 1.0))
    bound += stirling_error(mode + 1.0) + stirling_error(n - mode + 1.0)
    bound -= stirling_error(k + 1.0) + stirling_error(rest)
    return where(log_moderate(height) > bound, 1.0, 0.0)


@inline
def rough_excess(height: Lanes, n: Lanes, odds: Lanes, k: Lanes, mode: Lanes) -> tuple[Singles, Singles]:
    """log(height P(mode)/P(k)) in single precision, and a bound on its error: a filter for `is_above_mass`."""
    distance, level = narrow(k - mode), narrow(height)
    taken, rest = narrow(k) + 1.0, narrow(n - k) + 1.0
    mode_taken, mode_rest = narrow(mode) + 1.0, narrow(n - mode) + 1.0
    tilt = narrow(odds) * rest / taken
    first = (mode_rest - 0.5) * rough_log_ratio(mode_rest, rest, distance)
    second = (mode_taken - 0.5) * rough_log_ratio(taken, mode_taken, distance)
    third, log_height = distance * rough_log(tilt, tilt - 1.0), rough_log(level, level - 1.0)
    # Stirling's errors to their first term, 1/(12x). The rest is less than 1/(360x^3).
    ends = 1.0 / taken + 1.0 / rest
    stirling = (1.0 / mode_taken + 1.0 / mode_rest - ends) * (1 / 12)
    size = abs(first) + abs(second) + abs(third) + abs(distance) + abs(log_height) + 1.0
    error = 24.0 * ROUNDING * size + ends * ends * ends * (1 / 256)
    return log_height - (first - second + third + stirling), error


@inline
def _decide(n: Lanes, odds: Lanes, u: Lanes, v: Lanes) -> Lanes:
    proposed, margin, a, b, sd = _propose(n, odds, u)
    outside = (proposed < 0.0) | (proposed > n)
    mode = floor((n + 1.0) * (odds * (1.0 / (1.0 + odds))))  # as `_propose` divides, to share the division
    k = where(outside, mode, proposed)
    height = v * (2.83 * b + 5.1) * sd * margin * margin / (b * (a + b * margin * margin))
    excess, error = rough_excess(height, n, odds, k, mode)
    above = excess > 0.0
    if any_lane(~(abs(excess) > error)):
        above = is_above_mass(height, n, odds, k, mode) > 0.0
    return where(outside | above, WANTED, k)


_reject = rejection_sampler(_squeeze, _decide, fill_uniform)


@kernel
def draw_large(block: Block, out: Row, trials: Row, odds: Row) -> None:
    _reject(block, out, trials, odds)


@inline
def _set_rough(block: Block, i: int, hazard: Lanes) -> None:
    rough = narrow(hazard)
    half_row(block.spare[_ROUGH], 0)[i], half_row(block.spare[_ROUGH], 1)[i] = rough_expm1(rough), rough


@inline
def _odds(hazard: Lanes) -> Lanes:
    """By doubling, for a hazard up to log(2)."""
    root = expm1_small(0.5 * hazard)
    return fma(root, root, root + root)


@kernel
def draw_rarer(block: Block, out: Row, trials: Row, hazard: Row, reach: int) -> None:
    """The hazard has been through `_set_rough`. `reach` says how much of it is filled."""
    size, odds, coarse = block.size, block.spare[_ODDS], half_row(out, 0)
    rough_odds, rough_hazard = half_row(block.spare[_ROUGH], 0), half_row(block.spare[_ROUGH], 1)
    fill_coarse(block, out)
    any_large = False
    for i in range(0, size, LANES):
        rough_n, rough_ratio = narrow(trials[i]), rough_odds[i & reach]
        exponent, rough_growth = rough_n * rough_hazard[i & reach], fma(rough_n, rough_ratio, rough_ratio)
        any_large |= prepare_inversion(block, i, coarse[i], exponent, rough_growth, rough_n)
    for i in range(0, size, LANES):
        count, in_doubt = invert_quickly(block, i, rough_odds[i & reach])
        if in_doubt:
            n, ratio, uniform = trials[i], _odds(hazard[i & reach]), refine(block, i, coarse[i])
            count = invert_exactly(uniform, n * hazard[i & reach], fma(n, ratio, ratio), ratio)
            count = greater(lesser(count, n), 0.0)
        out[i] = count
    if any_large:
        for i in range(0, size, LANES):
            n, ratio = trials[i], _odds(hazard[i]) if i == 0 or reach else odds[0]
            odds[i], growth = ratio, fma(n, ratio, ratio)
            large = is_large(growth) & (n > 0.0)
            out[i] = where(large, WANTED, out[i])
            if any_lane(growth > _NO_SPREAD):
                out[i] = where(large & (growth > _NO_SPREAD), growth / (1.0 + ratio), out[i])
        draw_large(block, out, trials, odds)


@inline
def _rarer_hazard(hazard: Lanes) -> Lanes:
    if any_lane(hazard > _EVEN):
        return where(hazard > _EVEN, log1p_moderate(1.0 / expm1(hazard)), greater(hazard, 0.0))
    return greater(hazard, 0.0)


@inline
def _is_empty(block: Block, out: Row, trials: Row) -> bool:
    """If no lane has anyone to move, say so and write the zeros."""
    for i in range(0, block.size, LANES):
        if any_lane(trials[i] > 0.0):
            return False
        out[i] = 0.0
    return not block.paired


@kernel
def leave(block: Block, out: Row, present: Row, hazard: Row) -> None:
    """How many of those present leave in a step, each with probability 1 - exp(-hazard)."""
    if _is_empty(block, out, present):
        return
    size, spare = block.size, block.spare
    any_steep = False
    for i in range(0, size, LANES):
        _set_rough(block, i, hazard[i])
        any_steep |= any_lane(~(abs(hazard[i]) <= _EVEN))
    if not any_steep:
        draw_rarer(block, out, present, hazard, _WHOLE_ROW)
        return
    any_flipped = False
    for i in range(0, size, LANES):
        rarer = _rarer_hazard(hazard[i])
        _set_rough(block, i, rarer)
        spare[_HAZARD, i] = rarer
        any_flipped |= any_lane(rarer < hazard[i])
    draw_rarer(block, out, present, spare[_HAZARD], _WHOLE_ROW)
    if any_flipped:
        for i in range(0, size, LANES):
            out[i] = where(spare[_HAZARD, i] < hazard[i], present[i] - out[i], out[i])


@kernel
def leave_alike(block: Block, out: Row, present: Row, hazard: float) -> None:
    """`leave`, when every particle has the same hazard."""
    if _is_empty(block, out, present):
        return
    size, spare = block.size, block.spare
    rarer = _rarer_hazard(hazard)
    _set_rough(block, 0, rarer)
    spare[_HAZARD, 0] = rarer
    draw_rarer(block, out, present, spare[_HAZARD], _FIRST_LANES)
    if any_lane(rarer < hazard):
        for i in range(0, size, LANES):
            out[i] = present[i] - out[i]


@kernel
def split(block: Block, out: Row, undecided: Row, weight: Row, other_weight: Row) -> None:
    """Take from `undecided` those who choose the first of two ways, in proportion to the weights."""
    if _is_empty(block, out, undecided):
        return
    size, spare = block.size, block.spare
    hazard = splat(0.0)
    for i in range(0, size, LANES):
        # The weights are often the same for every particle.
        if i == 0 or any_lane(
            (weight[i] != weight[i - LANES]) | (other_weight[i] != other_weight[i - LANES])
        ):
            odds = greater(lesser(weight[i], other_weight[i]) / greater(weight[i], other_weight[i]), 0.0)
            hazard = log1p_moderate(odds)
        _set_rough(block, i, hazard)
        spare[_HAZARD, i] = hazard
    draw_rarer(block, out, undecided, spare[_HAZARD], _WHOLE_ROW)
    for i in range(0, size, LANES):
        chosen = where(weight[i] > other_weight[i], undecided[i] - out[i], out[i])
        out[i] = chosen
        undecided[i] -= chosen


@kernel
def draw_binomial(block: Block, out: Row, n: Row, p: Row) -> None:
    trials, complement = block.spare[_TRIALS], block.spare[_COMPLEMENT]
    for i in range(0, block.size, LANES):
        trials[i] = rint(n[i])
        complement[i] = 1.0 - p[i]
    split(block, out, trials, p, complement)
