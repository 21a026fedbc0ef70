"""Log-gamma and normal tails on lanes, in forms that stay accurate for huge arguments."""

import math

from pompdsl.kernels.extend import inline, kernel, subroutine
from pompdsl.kernels.vectors.lanes import Lanes, any_lane, lesser, polynomial, where
from pompdsl.kernels.vectors.maths import INF, exp, log, log1p, log_moderate

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

# B(2k) / (2k (2k - 1)), with B the Bernoulli numbers. Enough for double precision from 10 upwards.
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)

# (1 + x) exp(x^2) erfc(x) in powers of (x - 4)/(x + 4), interpolated at 24 Chebyshev points in 50-digit
# arithmetic. The change of variable follows Shepherd and Laframboise (1981).
_SCALED_ERFC = (
    0.6849972881253069,
    -0.19934458280036707,
    0.11704966551043729,
    -0.04808038122131105,
    0.00396205568153792,
    0.01531250967943715,
    -0.017515654651132945,
    0.012161784750626176,
    -0.006068735175763966,
    0.002116421605924274,
    -0.00038976773129098925,
    -6.0136893791553446e-05,
    6.40335948198754e-05,
    -1.3150711099407273e-05,
    -4.1404376036095236e-06,
    2.6493155589315534e-06,
    7.222630571894508e-09,
    -3.628211027569948e-07,
    4.798042762732003e-08,
    4.574072508736687e-08,
    -9.191098959035812e-09,
    -5.2731762502668016e-09,
    8.456083853990265e-10,
    4.0245461182710725e-10,
)


@inline
def _stirling_series(x: Lanes) -> Lanes:
    inverse = 1.0 / x
    return inverse * polynomial(inverse * inverse, _STIRLING_SERIES)


@kernel
def stirling_error_near_zero(x: Lanes) -> Lanes:
    rising = x + 1.0
    for k in range(2, 10):
        rising *= x + k
    shifted = x + 10.0
    return (
        _stirling_series(shifted) + (shifted - 0.5) * log(shifted) - 10.0 - log(rising) - (x + 0.5) * log(x)
    )


@inline
def stirling_error(x: Lanes) -> Lanes:
    """log Gamma(x) less Stirling's (x - 1/2) log x - x + log(2 pi)/2, for x > 0."""
    error = _stirling_series(x)
    if any_lane(x < 10.0):
        error = where(x < 10.0, stirling_error_near_zero(x), error)
    return error


@kernel
def log_difference(a: Lanes, b: Lanes) -> Lanes:
    return log(a) - log(b)


@inline
def log_ratio(a: Lanes, b: Lanes) -> Lanes:
    """log(a/b), accurate when they are close and when they are far apart."""
    near = abs(a - b) < 0.25 * b
    quotient = where(near, a - b, a) / b
    ratio = where(near, 1.0 + quotient, quotient)
    result = log_moderate(ratio) + where(near, (quotient - (ratio - 1.0)) * (1.0 - quotient), 0.0)
    extreme = ~((ratio > 1e-300) & (ratio < 1e300)) & (a != 0.0)
    if any_lane(extreme):
        result = where(extreme, log_difference(a, b), result)
    return where(a == 0.0, -INF, result)


@subroutine
def log_poisson(count: Lanes, mean: Lanes) -> Lanes:
    """log(mean^count exp(-mean) / count!) for any real count >= 0, in Loader's (2000) saddle-point form."""
    safe = where(count > 0.0, count, 10.0)
    deviance = safe * log_ratio(safe, mean) - (safe - mean)
    return where(count > 0.0, -deviance - stirling_error(safe) - 0.5 * log(safe) - HALF_LOG_TWO_PI, -mean)


@subroutine
def log_rising_excess(base: Lanes, count: Lanes) -> Lanes:
    """log(Gamma(base + count) / (Gamma(base) base^count)), which tends to 0 as the base grows."""
    top = base + count
    return (top - 0.5) * log1p(count / base) - count + stirling_error(top) - stirling_error(base)


@subroutine
def log_normal_tail(z: Lanes) -> Lanes:
    """log P(Z > z) for z >= 0."""
    x = lesser(1e300, z) * math.sqrt(0.5)
    return log(polynomial((x - 4.0) / (x + 4.0), _SCALED_ERFC) / (2.0 + 2.0 * x)) - 0.5 * z * z


@inline
def log_add(a: Lanes, b: Lanes) -> Lanes:
    """log(exp(a) + exp(b))."""
    return where(a == b, a + math.log(2.0), where(a > b, a, b) + log1p(exp(-abs(a - b))))
