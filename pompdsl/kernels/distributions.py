"""A sampler and a density for each entry of the language's table of distributions.

`sample_*` fills a row with draws and `density_*` fills one with log densities of the single value y.
Arguments are rows, already checked by the caller.
"""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import LANES, SAMPLER_ROWS
from pompdsl.kernels.memory import Block, Row
from pompdsl.kernels.sampling.binomial import draw_binomial
from pompdsl.kernels.sampling.gamma import draw_beta, draw_gamma
from pompdsl.kernels.sampling.generator import fill_normal, fill_uniform
from pompdsl.kernels.sampling.poisson import draw_poisson
from pompdsl.kernels.vectors.lanes import Lanes, any_lane, greater, lesser, rint, sqrt, where
from pompdsl.kernels.vectors.maths import INF, exp, expm1, log, log1p
from pompdsl.kernels.vectors.special import (
    HALF_LOG_TWO_PI,
    log_normal_tail,
    log_poisson,
    log_ratio,
    log_rising_excess,
)

# Spare rows that none of the basic samplers touches.
_FIRST, _SECOND, _THIRD = range(SAMPLER_ROWS - 3, SAMPLER_ROWS)
# A variance below this is lost in rounding, so flooring it there lets zero share the general code.
_NEGLIGIBLE = 1e-100


@kernel
def sample_poisson(block: Block, out: Row, mean: Row) -> None:
    draw_poisson(block, out, mean)


@kernel
def density_poisson(block: Block, out: Row, y: float, mean: Row) -> None:
    saturated = log_poisson(y, y)
    for i in range(0, block.size, LANES):
        out[i] = saturated + (y - mean[i]) + (y * log_ratio(mean[i], y) if y > 0.0 else 0.0)


@kernel
def sample_binomial(block: Block, out: Row, n: Row, p: Row) -> None:
    draw_binomial(block, out, n, p)


@inline
def _log_binomial(y: Lanes, n: Lanes, p: Lanes) -> Lanes:
    """Two Poisson counts, given their sum."""
    return log_poisson(y, n * p) + log_poisson(n - y, n * (1.0 - p)) - log_poisson(n, n)


@kernel
def density_binomial(block: Block, out: Row, y: float, n: Row, p: Row) -> None:
    for i in range(0, block.size, LANES):
        trials = rint(n[i])
        out[i] = where(y <= trials, _log_binomial(y, trials, p[i]), -INF)


@kernel
def sample_negative_binomial(block: Block, out: Row, mean: Row, dispersion: Row) -> None:
    size, intensity = block.spare[_FIRST], block.spare[_SECOND]
    for i in range(0, block.size, LANES):
        size[i] = 1.0 / greater(dispersion[i], _NEGLIGIBLE)
    draw_gamma(block, intensity, size)
    for i in range(0, block.size, LANES):
        intensity[i] = intensity[i] / size[i] * mean[i]
    draw_poisson(block, out, intensity)


@kernel
def density_negative_binomial(block: Block, out: Row, y: float, mean: Row, dispersion: Row) -> None:
    saturated = log_poisson(y, y) + y
    size, rising = 0.0 * saturated, 0.0 * saturated
    for i in range(0, block.size, LANES):
        # The size is usually the same for every particle.
        wanted = 1.0 / greater(dispersion[i], _NEGLIGIBLE)
        if any_lane(wanted != size):
            size, rising = wanted, log_rising_excess(wanted, y)
        density = saturated + rising - (size + y) * log1p(mean[i] / size)
        out[i] = density + y * log_ratio(mean[i], y) if y > 0.0 else density


@kernel
def sample_beta_binomial(block: Block, out: Row, n: Row, p: Row, size: Row) -> None:
    a, b, chance = block.spare[_FIRST], block.spare[_SECOND], block.spare[_THIRD]
    for i in range(0, block.size, LANES):
        a[i] = size[i] * p[i]
        b[i] = size[i] * (1.0 - p[i])
    draw_beta(block, chance, a, b)
    for i in range(0, block.size, LANES):
        chance[i] = where((a[i] > 0.0) & (b[i] > 0.0), chance[i], p[i])
    draw_binomial(block, out, n, chance)


@kernel
def density_beta_binomial(block: Block, out: Row, y: float, n: Row, p: Row, size: Row) -> None:
    for i in range(0, block.size, LANES):
        trials, a, b = rint(n[i]), size[i] * p[i], size[i] * (1.0 - p[i])
        mixing = (
            log_rising_excess(a, y) + log_rising_excess(b, trials - y) - log_rising_excess(size[i], trials)
        )
        density = _log_binomial(y, trials, p[i]) + where((a > 0.0) & (b > 0.0), mixing, 0.0)
        out[i] = where(y <= trials, density, -INF)


@kernel
def sample_normal(block: Block, out: Row, mean: Row, sd: Row) -> None:
    fill_normal(block, out, block.size)
    for i in range(0, block.size, LANES):
        out[i] = mean[i] + sd[i] * out[i]


@kernel
def density_normal(block: Block, out: Row, y: float, mean: Row, sd: Row) -> None:
    for i in range(0, block.size, LANES):
        z = (y - mean[i]) / sd[i]
        out[i] = -0.5 * z * z - log(sd[i]) - HALF_LOG_TWO_PI


@kernel
def sample_lognormal(block: Block, out: Row, meanlog: Row, sdlog: Row) -> None:
    sample_normal(block, out, meanlog, sdlog)
    for i in range(0, block.size, LANES):
        out[i] = exp(out[i])


@kernel
def density_lognormal(block: Block, out: Row, y: float, meanlog: Row, sdlog: Row) -> None:
    log_y = log(y)
    density_normal(block, out, log_y, meanlog, sdlog)
    for i in range(0, block.size, LANES):
        out[i] = where(y > 0.0, out[i] - log_y, -INF)


@kernel
def sample_student_t(block: Block, out: Row, df: Row, location: Row, scale: Row) -> None:
    shape, mixing = block.spare[_FIRST], block.spare[_SECOND]
    for i in range(0, block.size, LANES):
        shape[i] = 0.5 * df[i]
    draw_gamma(block, mixing, shape)
    fill_normal(block, out, block.size)
    for i in range(0, block.size, LANES):
        out[i] = location[i] + scale[i] * out[i] * sqrt(shape[i] / mixing[i])


@kernel
def density_student_t(block: Block, out: Row, y: float, df: Row, location: Row, scale: Row) -> None:
    for i in range(0, block.size, LANES):
        z = (y - location[i]) / scale[i]
        constant = log_rising_excess(0.5 * df[i], 0.5) - log(scale[i]) - HALF_LOG_TWO_PI
        out[i] = constant - 0.5 * (df[i] + 1.0) * log1p(z * z / df[i])


@kernel
def sample_rounded_normal(block: Block, out: Row, mean: Row, sd: Row) -> None:
    sample_normal(block, out, mean, sd)
    for i in range(0, block.size, LANES):
        out[i] = greater(rint(out[i]), 0.0)


@kernel
def density_rounded_normal(block: Block, out: Row, y: float, mean: Row, sd: Row) -> None:
    for i in range(0, block.size, LANES):
        low = where(y > 0.0, (y - 0.5 - mean[i]) / sd[i], -INF)
        high = (y + 0.5 - mean[i]) / sd[i]
        near = log_normal_tail(lesser(abs(low), abs(high)))
        far = log_normal_tail(greater(abs(low), abs(high)))
        # The cell either holds the mean, or is the difference of two tails on one side.
        straddles = (low < 0.0) & (high > 0.0)
        mass = where(straddles, 1.0 - exp(near) - exp(far), -expm1(lesser(far - near, 0.0)))
        density = log(mass) + where(straddles, 0.0, near)
        point_mass = where(greater(rint(mean[i]), 0.0) == y, 0.0, -INF)
        out[i] = where(sd[i] > 0.0, density, point_mass)


@kernel
def sample_gamma(block: Block, out: Row, shape: Row, scale: Row) -> None:
    draw_gamma(block, out, shape)
    for i in range(0, block.size, LANES):
        out[i] *= scale[i]


@inline
def _at_edge(shape: Lanes, value: Lanes) -> Lanes:
    """A log density at the end of its support, where it behaves like x^(shape - 1)."""
    return where(shape < 1.0, INF, where(shape > 1.0, -INF, value))


@kernel
def density_gamma(block: Block, out: Row, y: float, shape: Row, scale: Row) -> None:
    for i in range(0, block.size, LANES):
        if y > 0.0:
            out[i] = log_poisson(shape[i], y / scale[i]) + log(shape[i]) - log(y)
        else:
            out[i] = _at_edge(shape[i], -log(scale[i]))


@kernel
def sample_gamma_noise(block: Block, out: Row, variance: Row) -> None:
    shape = block.spare[_FIRST]
    for i in range(0, block.size, LANES):
        shape[i] = 1.0 / greater(variance[i], _NEGLIGIBLE)
    draw_gamma(block, out, shape)
    for i in range(0, block.size, LANES):
        out[i] = where(variance[i] > _NEGLIGIBLE, out[i] * variance[i], 1.0)


@kernel
def sample_beta(block: Block, out: Row, a: Row, b: Row) -> None:
    draw_beta(block, out, a, b)


@kernel
def density_beta(block: Block, out: Row, y: float, a: Row, b: Row) -> None:
    for i in range(0, block.size, LANES):
        if y <= 0.0:
            out[i] = _at_edge(a[i], log(b[i]))
        elif y >= 1.0:
            out[i] = _at_edge(b[i], log(a[i]))
        else:
            total = a[i] + b[i]
            joint = log_poisson(a[i], total * y) + log_poisson(b[i], total * (1.0 - y))
            out[i] = joint - log_poisson(total, total) + log(a[i] / total * b[i]) - log(y) - log1p(-y)


@kernel
def sample_uniform(block: Block, out: Row, low: Row, high: Row) -> None:
    fill_uniform(block, out, block.size)
    for i in range(0, block.size, LANES):
        out[i] = low[i] + (high[i] - low[i]) * out[i]


@kernel
def density_uniform(block: Block, out: Row, y: float, low: Row, high: Row) -> None:
    for i in range(0, block.size, LANES):
        out[i] = where((low[i] <= y) & (y <= high[i]), -log(high[i] - low[i]), -INF)
