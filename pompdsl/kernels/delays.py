"""`delayed`: past counts, weighted by the chance that a report comes that many intervals late.

The weights are second differences of the integral of the delay's distribution function.
"""

import math

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import BLOCK, DELAY_LAWS, LANES, MEMO_HEADER
from pompdsl.kernels.memory import Block, Floats, Row, as_row, singly
from pompdsl.kernels.vectors.cumulative import beta_cdf, gamma_cdf, normal_cdf
from pompdsl.kernels.vectors.lanes import Lanes, any_lane, fma, greater, lesser, splat, where
from pompdsl.kernels.vectors.maths import NAN, exp, expm1, log, log1p
from pompdsl.kernels.vectors.special import log_poisson, log_rising_excess

_BETA, _GAMMA, _LOGNORMAL, _NORMAL, _STUDENT_T, _UNIFORM, _WEIBULL = range(len(DELAY_LAWS))
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@inline
def _student_area(z: Lanes, df: Lanes) -> Lanes:
    df = where(abs(df - 1.0) < 1e-6, 1.0 + 1e-6, df)  # the formula divides by df - 1
    beyond = 0.5 * beta_cdf(0.5 * df, 0.5, df / (df + z * z))
    density = exp(log_rising_excess(0.5 * df, 0.5) - 0.5 * (df + 1.0) * log1p(z * z / df)) / _ROOT_TWO_PI
    return greater(z, 0.0) - abs(z) * beyond + (df + z * z) / (df - 1.0) * density


@kernel
def area(law: int, x: Lanes, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """The integral of the distribution function up to x, or NaN for impossible arguments."""
    if law == _STUDENT_T:
        return where((a > 0.0) & (c > 0.0), c * _student_area((x - b) / c, a), NAN)
    if law == _UNIFORM:
        within = lesser(greater(x, a), b) - a
        return where(a < b, within * within / (2.0 * (b - a)) + greater(x - b, 0.0), NAN)
    if law == _NORMAL:
        z = (x - a) / b
        return where(b > 0.0, b * (z * normal_cdf(z) + exp(-0.5 * z * z) / _ROOT_TWO_PI), NAN)
    if law == _LOGNORMAL:
        z = (log(x) - a) / b
        found = x * normal_cdf(z) - exp(a + 0.5 * b * b) * normal_cdf(z - b)
        return where(b > 0.0, where(x > 0.0, found, 0.0), NAN)
    if law == _GAMMA:
        found = (x - a * b) * gamma_cdf(a + 1.0, x / b) + x * exp(log_poisson(a, x / b))
    elif law == _WEIBULL:
        hazard, mean = exp(a * log(x / b)), b * exp(-1.0 - log_poisson(1.0 / a, 1.0))
        found = -x * expm1(-hazard) - mean * gamma_cdf(1.0 + 1.0 / a, hazard)
    else:
        found = x * beta_cdf(a, b, lesser(x, 1.0)) - a / (a + b) * beta_cdf(a + 1.0, b, lesser(x, 1.0))
    return where((a > 0.0) & (b > 0.0), where(x > 0.0, found, 0.0), NAN)


@inline
def _weight(before: Lanes, here: Lanes, after: Lanes) -> Lanes:
    """Rounding could leave it just below 0. NaN stays."""
    return greater(0.0, after - 2.0 * here + before)


@kernel
def remember_weights(memo: Floats, last: int, interval: float, law: int) -> None:
    """For the arguments in the memo's header. The lanes hold lags here, not particles."""
    weights = memo + MEMO_HEADER
    row, total = as_row(weights), 0.0
    for k in range(last + 1 + LANES):
        weights[k] = k
    for k in range(0, last + 1, LANES):
        before = area(law, (row[k] - 1.0) * interval, memo[1], memo[2], memo[3])
        here = area(law, row[k] * interval, memo[1], memo[2], memo[3])
        row[k] = _weight(before, here, area(law, (row[k] + 1.0) * interval, memo[1], memo[2], memo[3]))
    for k in range(last + 1):
        total += weights[k]
    for k in range(last + 1):
        weights[k] /= total
    memo[0] = 1.0


@inline
def _is_remembered(block: Block, arguments: Row, count: int, memo: Floats) -> bool:
    """Whether all particles have the same arguments. If they are new, the memo is marked as stale."""
    for k in range(count):
        first = singly(arguments)[k * BLOCK]
        for i in range(0, block.size, LANES):
            if any_lane(arguments[k * BLOCK + i] != first):
                return False
        if memo[1 + k] != first:
            memo[0], memo[1 + k] = 0.0, first
    return True


@kernel
def delayed(
    block: Block,
    out: Row,
    now: Row,
    past: Row,
    last: int,
    interval: float,
    law: int,
    arguments: Row,
    memo: Floats,
) -> None:
    """`past` and `arguments` are each the first of a run of rows."""
    count = 3 if law == _STUDENT_T else 2
    if _is_remembered(block, arguments, count, memo):
        if memo[0] == 0.0:
            remember_weights(memo, last, interval, law)
        weights = memo + MEMO_HEADER
        for i in range(0, block.size, LANES):
            spread = now[i] * weights[0]
            for k in range(last):
                spread = fma(past[k * BLOCK + i], weights[k + 1], spread)
            out[i] = spread
        return
    for i in range(0, block.size, LANES):
        a, b, c = arguments[i], arguments[BLOCK + i], arguments[(count - 1) * BLOCK + i]
        before, here = area(law, -interval, a, b, c), area(law, 0.0, a, b, c)
        spread, total = splat(0.0), splat(0.0)
        for k in range(last + 1):
            after = area(law, (k + 1) * interval, a, b, c)
            weight = _weight(before, here, after)
            spread += weight * (past[(k - 1) * BLOCK + i] if k else now[i])
            total += weight
            before, here = here, after
        out[i] = spread / total
