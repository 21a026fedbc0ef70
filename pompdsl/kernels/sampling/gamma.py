"""Gamma draws by Marsaglia and Tsang (2000), and beta draws from them."""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import LANES
from pompdsl.kernels.memory import Block, Row
from pompdsl.kernels.sampling.generator import fill_normal, next_bits, next_uniform
from pompdsl.kernels.sampling.rejection import FIRST_FREE_ROW, WANTED, rejection_sampler
from pompdsl.kernels.vectors.lanes import Lanes, any_lane, sqrt, where
from pompdsl.kernels.vectors.maths import INF, exp, expit, log, log1p_moderate, log_moderate

_OFFSET, _SPREAD, _OTHER = range(FIRST_FREE_ROW, FIRST_FREE_ROW + 3)


@inline
def _squeeze(d: Lanes, c: Lanes, z: Lanes, u: Lanes) -> Lanes:
    root = 1.0 + c * z
    return where((root > 0.0) & (u < 1.0 - 0.0331 * (z * z) * (z * z)), d * root * root * root, WANTED)


@inline
def _decide(d: Lanes, c: Lanes, z: Lanes, u: Lanes) -> Lanes:
    w = c * z
    root = 1.0 + w
    # 1 - v + log v with v = (1 + w)^3, in a form that survives a huge shape.
    bound = 0.5 * z * z + d * (3.0 * (log1p_moderate(w) - w) - w * w * (3.0 + w))
    return where((root <= 0.0) | (log_moderate(u) > bound), WANTED, d * root * root * root)


_reject = rejection_sampler(_squeeze, _decide, fill_normal)


@kernel
def draw_lifted(block: Block, out: Row, shapes: Row) -> None:
    """Gamma(shape), or Gamma(shape + 1) where the shape is below 1."""
    offset, spread = block.spare[_OFFSET], block.spare[_SPREAD]
    for i in range(0, block.size, LANES):
        shape = where((shapes[i] > 0.0) & (shapes[i] < INF), shapes[i], 1.0)
        offset[i] = where(shape < 1.0, shape + 1.0, shape) - 1 / 3
        # The shape is usually the same for every particle.
        is_new = i == 0 or any_lane(offset[i] != offset[i - LANES])
        spread[i] = (1 / 3) / sqrt(offset[i]) if is_new else spread[i - LANES]
        out[i] = WANTED
    if block.paired:
        next_bits(block.generator)  # or the next draw would branch off into the same stream
    _reject(block, out, offset, spread)


@inline
def _log_lowering(block: Block, shape: Lanes) -> Lanes:
    """Gamma(a) is Gamma(a + 1) times U^(1/a); this is the log of that factor."""
    return where(shape < 1.0, log_moderate(next_uniform(block.generator)) / shape, 0.0)


@kernel
def draw_gamma(block: Block, out: Row, shapes: Row) -> None:
    """With scale 1."""
    draw_lifted(block, out, shapes)
    for i in range(0, block.size, LANES):
        if block.paired or any_lane(shapes[i] < 1.0):
            out[i] *= exp(_log_lowering(block, shapes[i]))


@kernel
def draw_beta(block: Block, out: Row, a: Row, b: Row) -> None:
    """In logs, since both gammas underflow when the shapes are tiny."""
    other = block.spare[_OTHER]
    draw_lifted(block, out, a)
    draw_lifted(block, other, b)
    for i in range(0, block.size, LANES):
        out[i] = expit(log(out[i] / other[i]) + _log_lowering(block, a[i]) - _log_lowering(block, b[i]))
