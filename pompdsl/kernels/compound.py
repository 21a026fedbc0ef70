"""Distributions made of others: extra zeros, ranges of counts, and counts that share out a total.

`shares` and `out` are each the first of a run of `count` rows. A `size` of 0 stands for a plain multinomial.
"""

from pompdsl.kernels.distributions import sample_beta_binomial, sample_binomial
from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import BLOCK, LANES
from pompdsl.kernels.memory import Block, Floats, Row, singly
from pompdsl.kernels.sampling.generator import fill_uniform
from pompdsl.kernels.vectors.lanes import Lanes, greater, rint, splat, where
from pompdsl.kernels.vectors.maths import INF, log, log1p
from pompdsl.kernels.vectors.special import log_add, log_poisson, log_rising_excess


@kernel
def sample_extra_zeros(block: Block, out: Row, chance: Row) -> None:
    uniform = block.spare[0]
    fill_uniform(block, uniform, block.size)
    for i in range(0, block.size, LANES):
        out[i] = where(uniform[i] < chance[i], 0.0, out[i])


@kernel
def density_extra_zeros(block: Block, out: Row, y: float, chance: Row) -> None:
    for i in range(0, block.size, LANES):
        drawn = out[i] + log1p(-chance[i])
        out[i] = log_add(drawn, log(chance[i])) if y == 0.0 else drawn


@inline
def further_counts(y: float, largest: float) -> int:
    """How many counts above y a censored observation allows."""
    return int(largest - y) if largest > y else 0


@kernel
def add_probability(block: Block, total: Row, other: Row) -> None:
    """On the log scale."""
    for i in range(0, block.size, LANES):
        total[i] = log_add(total[i], other[i])


@inline
def all_missing(ys: Floats, count: int) -> bool:
    missing = True
    for k in range(count):
        missing &= ys[k] != ys[k]
    return missing


@kernel
def sample_multinomial(block: Block, out: Row, count: int, n: Row, shares: Row, size: Row) -> None:
    """Each class in turn takes its part of those who are left. `shares` is used up."""
    left = out + (count - 1) * BLOCK
    for i in range(0, block.size, LANES):
        rest = shares[(count - 1) * BLOCK + i]
        left[i] = rint(n[i])
        for k in range(count - 2, -1, -1):
            rest += shares[k * BLOCK + i]
            shares[k * BLOCK + i] = where(rest > 0.0, shares[k * BLOCK + i] / rest, 0.0)
            out[k * BLOCK + i] = size[i] * rest
    for k in range(count - 1):
        drawn, share = out + k * BLOCK, shares + k * BLOCK
        if singly(size)[0] == 0.0:
            sample_binomial(block, drawn, left, share)
        else:
            sample_beta_binomial(block, drawn, left, share, drawn)
        for i in range(0, block.size, LANES):
            left[i] -= drawn[i]


@inline
def _log_class(y: Lanes, n: Lanes, share: Lanes, size: Lanes) -> Lanes:
    return log_poisson(y, n * share) + where(size * share > 0.0, log_rising_excess(size * share, y), 0.0)


@kernel
def density_multinomial(
    block: Block, out: Row, ys: Floats, count: int, n: Row, shares: Row, size: Row
) -> None:
    """Poisson counts, given their sum. The classes that were not observed are taken as one."""
    for i in range(0, block.size, LANES):
        total = rint(n[i])
        left, unseen, density = total, splat(0.0), -_log_class(total, total, 1.0, size[i])
        for k in range(count):
            if ys[k] == ys[k]:
                density += _log_class(ys[k], total, shares[k * BLOCK + i], size[i])
                left -= ys[k]
            else:
                unseen += shares[k * BLOCK + i]
        out[i] = where(left >= 0.0, density + _log_class(greater(left, 0.0), total, unseen, size[i]), -INF)
