"""Poisson draws: inversion for small means, and transformed rejection (PTRS, Hörmann 1993) for large ones."""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import LANES
from pompdsl.kernels.memory import Block, Row, half_row
from pompdsl.kernels.sampling.generator import fill_coarse, fill_uniform, refine
from pompdsl.kernels.sampling.inversion import invert_exactly, invert_quickly, is_large, prepare_inversion
from pompdsl.kernels.sampling.rejection import WANTED, rejection_sampler
from pompdsl.kernels.vectors.lanes import Lanes, floor, sqrt, where
from pompdsl.kernels.vectors.maths import INF, log1p_moderate, log_moderate
from pompdsl.kernels.vectors.singles import narrow
from pompdsl.kernels.vectors.special import HALF_LOG_TWO_PI, stirling_error

# Above this mean the standard deviation is less than the gap between neighbouring doubles.
_NO_SPREAD = 2.0**108


@inline
def _propose(mean: Lanes, uniform: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    b = 0.931 + 2.53 * sqrt(mean)
    a = -0.059 + 0.02483 * b
    margin = 0.5 - abs(uniform - 0.5)
    return floor((2.0 * a / margin + b) * (uniform - 0.5) + 0.43 + mean), margin, a, b


@inline
def _squeeze(mean: Lanes, _: Lanes, u: Lanes, v: Lanes) -> Lanes:
    k, margin, _, b = _propose(mean, u)
    return where((margin >= 0.07) & (v * (b - 2.0) <= 0.9277 * (b - 2.0) - 3.6224), k, WANTED)


@inline
def _decide(mean: Lanes, _: Lanes, u: Lanes, v: Lanes) -> Lanes:
    k, margin, a, b = _propose(mean, u)
    height = v * (1.1239 + 1.1328 / (b - 3.4)) * margin * margin / (a + b * margin * margin)
    # log P(k) by Stirling's formula at k + 1, less log(mean)/2, which joins the height.
    above = where(k < 0.0, mean, k + 1.0)
    bound = (above - mean) - (above - 0.5) * log1p_moderate((above - mean) / mean)
    bound -= stirling_error(above) + HALF_LOG_TWO_PI
    return where((k < 0.0) | (log_moderate(height * sqrt(mean)) > bound), WANTED, k)


_reject = rejection_sampler(_squeeze, _decide, fill_uniform)


@kernel
def draw_poisson(block: Block, out: Row, means: Row) -> None:
    size, coarse = block.size, half_row(out, 0)
    fill_coarse(block, out)
    any_large = False
    for i in range(0, size, LANES):
        any_large |= prepare_inversion(block, i, coarse[i], narrow(means[i]), narrow(means[i]), 0.0)
    for i in range(0, size, LANES):
        count, in_doubt = invert_quickly(block, i, 0.0)
        out[i] = invert_exactly(refine(block, i, coarse[i]), means[i], means[i], 0.0) if in_doubt else count
    if any_large:
        for i in range(0, size, LANES):
            mean = means[i]
            out[i] = where(
                is_large(mean), where(mean < _NO_SPREAD, WANTED, where(mean < INF, mean, 0.0)), out[i]
            )
        _reject(block, out, means, means)
