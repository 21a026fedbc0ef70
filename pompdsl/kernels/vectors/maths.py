"""Elementary functions on lanes, without branches or library calls.

Each reduces its argument (Cody and Waite 1980) and sums a polynomial that is exact to double precision.
"""

import math

from pompdsl.kernels.extend import inline, lanewise
from pompdsl.kernels.vectors.lanes import (
    Lanes,
    floor,
    fma,
    from_bits,
    greater,
    lesser,
    polynomial,
    rint,
    to_bits,
    where,
)

INF = math.inf
NAN = math.nan

# Adding this to a small number leaves the nearest whole number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ONE_BITS = 1023 << 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOG2_E = 1 / math.log(2)
# The leading parts end in zeros, so that their products with a whole number are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)

# (exp(r) - 1 - r)/r^2 for |r| <= 0.3466, interpolated at 10 Chebyshev points in 50-digit arithmetic.
_EXP_SERIES = (
    0.5000000000000001,
    0.16666666666666669,
    0.041666666666624136,
    0.008333333333330063,
    0.001388888891720967,
    0.00019841269863050506,
    2.4801521302241082e-05,
    2.7557268464831627e-06,
    2.7620085455018414e-07,
    2.510038319586702e-08,
)
# Likewise, in powers of the square: (2 atanh(s) - 2s)/s^3, (sin(r) - r)/r^3 and cos(r).
_ATANH_SERIES = (
    0.666666666666667,
    0.39999999999899444,
    0.2857142862600327,
    0.22222211130259878,
    0.18182889455674947,
    0.15331710618210773,
    0.14616585424888623,
)
_SIN_SERIES = (
    -0.16666666666666666,
    0.008333333333330946,
    -0.000198412698367539,
    2.7557316100128336e-06,
    -2.5051131339848143e-08,
    1.5918092905114907e-10,
)
_COS_SERIES = (
    1.0,
    -0.5,
    0.04166666666666664,
    -0.0013888888888880764,
    2.480158729368528e-05,
    -2.755731556350145e-07,
    2.087588628788687e-09,
    -1.1367972121509096e-11,
)


@inline
def _two_to(whole: Lanes) -> Lanes:
    return from_bits((to_bits(whole + _ROUNDER) << 52) + _ONE_BITS)


@inline
def expm1_small(r: Lanes) -> Lanes:
    """expm1 for |r| <= 0.3466, which is just over log(2)/2."""
    return fma(r * r, polynomial(r, _EXP_SERIES), r)


@inline
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """k and q with exp(x) = 2^k (1 + q)."""
    k = fma(x, _LOG2_E, _ROUNDER) - _ROUNDER
    r = fma(k, -_LN2_LOW, fma(k, -_LN2_HIGH, x))
    return k, expm1_small(r)


@inline
def exp_moderate(x: Lanes) -> Lanes:
    """exp for |x| < 700."""
    k, q = _exp_parts(x)
    scale = _two_to(k)
    return fma(scale, q, scale)


@lanewise
def exp(x: Lanes) -> Lanes:
    # Some processors are very slow to underflow, and 0 to a power would do so at every step.
    vanishes = x < -746.0
    k, q = _exp_parts(where(vanishes, 0.0, lesser(710.0, x)))
    # Scaling in two halves reaches the subnormal numbers and infinity.
    half = fma(k, 0.5, _ROUNDER) - _ROUNDER
    return where(vanishes, 0.0, (1.0 + q) * _two_to(half) * _two_to(k - half))


@lanewise
def expm1(x: Lanes) -> Lanes:
    k, q = _exp_parts(greater(-50.0, lesser(710.0, x)))
    half_scale = _two_to(k - 1.0)
    return 2.0 * fma(half_scale, q, half_scale - 0.5)


@inline
def _log_scaled(x: Lanes, extra_exponent: Lanes) -> Lanes:
    exponent_bits = (to_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)) >> 52
    f = from_bits(to_bits(x) - (exponent_bits << 52) + _ONE_BITS) - 1.0
    exponent = from_bits(exponent_bits | to_bits(_ROUNDER)) - (_ROUNDER + 1023.0 - extra_exponent)
    # log(1 + f) = 2 atanh(s), arranged so that the leading term is the exact f.
    s = f / (2.0 + f)
    square = s * s
    rest = s * fma(square, polynomial(square, _ATANH_SERIES), -f)
    return fma(exponent, _LN2_HIGH, f + fma(exponent, _LN2_LOW, rest))


@inline
def log_moderate(x: Lanes) -> Lanes:
    """log for finite x above 1e-307."""
    return _log_scaled(x, 0.0)


@lanewise
def log(x: Lanes) -> Lanes:
    tiny = x < 1e-300
    result = _log_scaled(where(tiny, x * 2.0**64, x), where(tiny, -64.0, 0.0))
    return where((x > 0.0) & (x < INF), result, where(x == 0.0, -INF, where(x < 0.0, NAN, x)))


@inline
def log1p_moderate(x: Lanes) -> Lanes:
    """log1p for finite x above -1."""
    rounded = 1.0 + x
    return log_moderate(rounded) + (x - (rounded - 1.0)) / rounded


@lanewise
def log1p(x: Lanes) -> Lanes:
    return where((x > -1.0) & (x < INF), log1p_moderate(x), where(x == -1.0, -INF, where(x < 0.0, NAN, x)))


@lanewise
def power(base: Lanes, exponent: Lanes) -> Lanes:
    """The error grows with the logarithm of the result, by about one ulp for each unit."""
    size = where((exponent == 0.0) | (abs(base) == 1.0), 1.0, exp(exponent * log(abs(base))))
    half = 0.5 * exponent
    sign = where(floor(exponent) == exponent, where(floor(half) == half, 1.0, -1.0), NAN)
    return where(base < 0.0, sign * size, size)


@lanewise
def whole_power(base: Lanes, exponent: int) -> Lanes:
    """For a small exponent of 1 or more."""
    result = base
    for _ in range(exponent - 1):
        result *= base
    return result


@inline
def sin_cos_reduced(r: Lanes) -> tuple[Lanes, Lanes]:
    """Sine and cosine for |r| <= pi/4."""
    square = r * r
    return fma(r * square, polynomial(square, _SIN_SERIES), r), polynomial(square, _COS_SERIES)


@inline
def _sine_after_quarter_turns(x: Lanes, turns: float) -> Lanes:
    k = rint(x * (2 / math.pi))
    r = fma(k, -_HALF_PI[2], fma(k, -_HALF_PI[1], fma(k, -_HALF_PI[0], x)))
    # Past 2^53 the reduction means nothing, but the result still lies in [-1, 1].
    sine, cosine = sin_cos_reduced(greater(-0.8, lesser(0.8, r)))
    quadrant = (k + turns) - 4.0 * floor((k + turns) * 0.25)
    value = where((quadrant == 1.0) | (quadrant == 3.0), cosine, sine)
    return where(quadrant >= 2.0, -value, value)


@lanewise
def sin(x: Lanes) -> Lanes:
    return _sine_after_quarter_turns(x, 0.0)


@lanewise
def cos(x: Lanes) -> Lanes:
    return _sine_after_quarter_turns(x, 1.0)


@lanewise
def tanh(x: Lanes) -> Lanes:
    grown = expm1(2.0 * lesser(20.0, abs(x)))
    size = grown / (grown + 2.0)
    return where(x < 0.0, -size, size)


@lanewise
def logit(p: Lanes) -> Lanes:
    return log(p / (1.0 - p))


@lanewise
def expit(x: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(-x))


@lanewise
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return where(a != a, a, lesser(a, b))


@lanewise
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return where(a != a, a, greater(a, b))


@lanewise
def modulo(a: Lanes, b: Lanes) -> Lanes:
    """The remainder, with the sign of b."""
    rest = fma(-floor(a / b), b, a)
    return where(rest * b < 0.0, rest + b, rest)


@lanewise
def spline_weight(phase: Lanes, peak: float, count: float) -> Lanes:
    """The periodic cubic B-spline that peaks at `peak` of `count`, where `phase` is in periods."""
    position = (phase - floor(phase)) * count - peak
    total = 0.0 * position
    # With few basis functions, one overlaps its own copies in the periods beside it.
    reach = 1 if count >= 2.0 else 2
    for copy in range(-reach, reach + 1):
        distance = abs(position - copy * count)
        outer, inner = greater(2.0 - distance, 0.0), greater(1.0 - distance, 0.0)
        total += outer * outer * outer - 4.0 * inner * inner * inner
    return total * (1 / 6)
