"""Distribution functions on lanes, accurate to about 1e-14 in absolute terms."""

from pompdsl.kernels.extend import kernel
from pompdsl.kernels.vectors.lanes import Lanes, any_lane, splat, sqrt, where
from pompdsl.kernels.vectors.maths import exp
from pompdsl.kernels.vectors.special import log_normal_tail, log_poisson

_MOST_TERMS = 200_000


@kernel
def normal_cdf(z: Lanes) -> Lanes:
    tail = exp(log_normal_tail(abs(z)))
    return where(z > 0.0, 1.0 - tail, tail)


@kernel
def gamma_cdf(shape: Lanes, x: Lanes) -> Lanes:
    """By its power series, up to where what lies beyond is lost in rounding."""
    certain = x > shape + 40.0 + 9.0 * sqrt(shape)
    x = where(certain | ~(x > 0.0), 0.0, x)
    term, total = splat(1.0), splat(1.0)
    for k in range(1, _MOST_TERMS):
        term *= x / (shape + k)
        total += term
        if not any_lane(term > 1e-17 * total):
            break
    return where(certain, 1.0, total * exp(log_poisson(shape, x)))


@kernel
def beta_cdf(a: Lanes, b: Lanes, x: Lanes) -> Lanes:
    """By Lentz's (1976) evaluation of its continued fraction, from whichever end converges faster."""
    both = a + b
    flipped = x > (a + 1.0) / (both + 2.0)
    a, b, x = where(flipped, b, a), where(flipped, a, b), where(flipped, 1.0 - x, x)
    above, below = splat(1.0), 1.0 / (1.0 - both * x / (a + 1.0))
    fraction = below
    for k in range(2, _MOST_TERMS):
        m = k // 2
        term = (-(a + m) * (both + m) if k % 2 else m * (b - m)) * x / ((a + (k - 1)) * (a + k))
        above, below = 1.0 + term / above, 1.0 / (1.0 + term * below)
        fraction *= above * below
        if k % 2 and not any_lane(abs(above * below - 1.0) > 1e-15):
            break
    front = exp(log_poisson(a, both * x) + log_poisson(b, both * (1.0 - x)) - log_poisson(both, both))
    part = front * b / both * fraction
    return where(flipped, 1.0 - part, part)
