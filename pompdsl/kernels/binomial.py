"""Binomial draws: inversion for small means, and transformed rejection (BTRS, Hörmann 1993) for large ones.

Every entry point comes down to n, the odds p/(1 - p) and the hazard -log(1 - p), counting whichever
outcome is the rarer so that the odds are at most 1. Invalid arguments, which only dead particles have, give 0.
"""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.generator import fill_uniform
from pompdsl.kernels.inversion import SMALL_MEAN, invert
from pompdsl.kernels.lanes import Lanes, Mask, any_lane, floor, fma, greater, lesser, rint, sqrt, where
from pompdsl.kernels.layout import LANES
from pompdsl.kernels.maths import (
    SMALL_EXPONENT,
    exp_moderate,
    expm1,
    expm1_small,
    log1p_moderate,
    log_moderate,
)
from pompdsl.kernels.memory import Block, Row
from pompdsl.kernels.rejection import FIRST_FREE_ROW, WANTED, rejection_sampler
from pompdsl.kernels.special import stirling_error

_ODDS, _HAZARD, _ZERO_MASS, _TRIALS, _COMPLEMENT = range(FIRST_FREE_ROW, FIRST_FREE_ROW + 5)
_WHOLE_ROW, _FIRST_LANES = -1, 0  # masks for an index
_LARGEST = 2.0**53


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


@inline
def _decide(n: Lanes, odds: Lanes, u: Lanes, v: Lanes) -> Lanes:
    proposed, margin, a, b, sd = _propose(n, odds, u)
    outside = (proposed < 0.0) | (proposed > n)
    mode = floor((n + 1.0) * odds / (1.0 + odds))
    k = where(outside, mode, proposed)
    height = v * (2.83 * b + 5.1) * sd * margin * margin / (b * (a + b * margin * margin))
    # log P(k)/P(mode), with log1p so that nothing cancels when n is huge.
    distance, rest = k - mode, n - k + 1.0
    bound = (n - mode + 0.5) * log1p_moderate(distance / rest)
    bound -= (mode + 0.5) * log1p_moderate(distance / (mode + 1.0))
    bound += distance * log_moderate(odds * rest / (k + 1.0))
    bound += stirling_error(mode + 1.0) + stirling_error(n - mode + 1.0)
    bound -= stirling_error(k + 1.0) + stirling_error(rest)
    return where(outside | (log_moderate(height) > bound), WANTED, k)


_reject = rejection_sampler(_squeeze, _decide, fill_uniform)


@kernel
def draw_large(block: Block, out: Row, trials: Row, odds: Row) -> None:
    _reject(block, out, trials, odds)


@inline
def _is_large(n: Lanes, odds: Lanes) -> Mask:
    return (n - SMALL_MEAN) * odds > SMALL_MEAN


@kernel
def draw_rarer(block: Block, out: Row, trials: Row, hazard: Row, reach: int) -> None:
    """Draw with the odds that stand in their spare row. `reach` says how much of it, and of `hazard`, is filled."""
    size, odds, zero_mass = block.size, block.spare[_ODDS], block.spare[_ZERO_MASS]
    fill_uniform(block, out, size)
    # Two loops, so that the unpredictable end of each inversion does not stall the exponentials.
    any_large = False
    for i in range(0, size, LANES):
        large = _is_large(trials[i], odds[i & reach])
        if any_lane(large):
            any_large = True
            out[i] = where(large, 0.0, out[i])
        if any_lane(~large):
            zero_mass[i] = exp_moderate(
                -lesser(greater(trials[i] * hazard[i & reach], 0.0), 2.0 * SMALL_MEAN)
            )
        else:
            zero_mass[i] = 1.0
    for i in range(0, size, LANES):
        ratio = odds[i & reach]
        count = invert(out[i] - zero_mass[i], zero_mass[i], fma(trials[i], ratio, ratio), ratio)
        out[i] = greater(lesser(count, trials[i]), 0.0)
    if any_large:
        for i in range(0, size, LANES):
            n, ratio = trials[i], odds[i & reach]
            odds[i] = ratio
            out[i] = where(
                _is_large(n, ratio) & (n <= _LARGEST) & (ratio > 0.0) & (ratio <= 1.0), WANTED, out[i]
            )
        draw_large(block, out, trials, odds)


@inline
def _odds_of_hazard(hazard: Lanes) -> tuple[Lanes, Lanes]:
    odds = expm1(hazard)
    if any_lane(odds > 1.0):
        return lesser(odds, 1.0 / odds), where(odds > 1.0, log1p_moderate(1.0 / odds), hazard)
    return odds, hazard


@inline
def _is_empty(block: Block, out: Row, trials: Row) -> bool:
    """If no lane has anyone to move, say so and write the zeros."""
    for i in range(0, block.size, LANES):
        if any_lane(trials[i] > 0.0):
            return False
        out[i] = 0.0
    return True


@kernel
def leave(block: Block, out: Row, present: Row, hazard: Row) -> None:
    """How many of those present leave in a step, each with probability 1 - exp(-hazard)."""
    if _is_empty(block, out, present):
        return
    size, spare = block.size, block.spare
    any_steep = False
    for i in range(0, size, LANES):
        spare[_ODDS, i] = expm1_small(hazard[i])
        any_steep |= any_lane(~(abs(hazard[i]) <= SMALL_EXPONENT))
    if not any_steep:
        draw_rarer(block, out, present, hazard, _WHOLE_ROW)
        return
    any_flipped = False
    for i in range(0, size, LANES):
        spare[_ODDS, i], rarer = _odds_of_hazard(greater(hazard[i], 0.0))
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
    odds, rarer = _odds_of_hazard(greater(hazard, 0.0))
    spare[_ODDS, 0], spare[_HAZARD, 0] = odds, rarer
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
    for i in range(0, size, LANES):
        odds = greater(lesser(weight[i], other_weight[i]) / greater(weight[i], other_weight[i]), 0.0)
        spare[_ODDS, i] = odds
        spare[_HAZARD, i] = log1p_moderate(odds)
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
