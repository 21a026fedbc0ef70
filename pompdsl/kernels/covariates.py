"""Covariate tables, read at a time. Beyond a table's ends its end values hold."""

from pompdsl.kernels.extend import inline, kernel, lanewise
from pompdsl.kernels.memory import Block
from pompdsl.kernels.vectors.lanes import Lanes, greater, lane_max, lesser, splat, where
from pompdsl.kernels.vectors.maths import NAN


@inline
def _knot_before(block: Block, covariate: int, now: float) -> int:
    times = block.covariate_times
    low, high = block.covariate_bounds[covariate] - 1, block.covariate_bounds[covariate + 1]
    while high - low > 1:
        middle = (low + high) >> 1
        if times[middle] <= now:
            low = middle
        else:
            high = middle
    return low


@kernel
def find_knot(block: Block, covariate: int) -> int:
    """The last knot at or before the block's time, or one before the table's first."""
    # A step that should begin on a knot may miss it by rounding.
    return _knot_before(
        block, covariate, block.t + 1e-13 * abs(block.t) + 1e-8 * min(block.dt, block.end - block.t)
    )


@inline
def stepwise_covariate(block: Block, covariate: int) -> float:
    return block.covariate_values[max(find_knot(block, covariate), block.covariate_bounds[covariate])]


@lanewise
def linear_covariate(block: Block, covariate: int, t: Lanes) -> Lanes:
    """On the line through the block's time. Lanes with clocks of their own never cross a knot."""
    times, values = block.covariate_times, block.covariate_values
    first, last = block.covariate_bounds[covariate], block.covariate_bounds[covariate + 1] - 1
    knot = find_knot(block, covariate)
    slope = 0.0
    if first <= knot < last:
        slope = (values[knot + 1] - values[knot]) / (times[knot + 1] - times[knot])
    knot = max(knot, first)
    return values[knot] + slope * greater(t - times[knot], 0.0)


@kernel
def read_earlier(block: Block, covariate: int, then: Lanes, stepwise: int, extend: int) -> Lanes:
    """At a time for each lane. Beyond the table's ends it is NaN, unless they `extend`."""
    times, values = block.covariate_times, block.covariate_values
    first, last = block.covariate_bounds[covariate], block.covariate_bounds[covariate + 1] - 1
    within = lesser(greater(then, times[first]), times[last])
    found = splat(values[first])
    low, high = (
        _knot_before(block, covariate, -lane_max(-within)),
        _knot_before(block, covariate, lane_max(within)),
    )
    for knot in range(low, high + 1):
        slope = 0.0
        if knot < last and not stepwise:
            slope = (values[knot + 1] - values[knot]) / (times[knot + 1] - times[knot])
        found = where(within >= times[knot], values[knot] + slope * (within - times[knot]), found)
    slack = 1e-9 * max(abs(times[first]), abs(times[last]), times[last] - times[first]) + 1e-7 * (
        block.end - block.t
    )
    return where(then == then if extend else abs(then - within) <= slack, found, NAN)


@lanewise
def linear_lag(block: Block, covariate: int, then: Lanes, extend: bool) -> Lanes:
    return read_earlier(block, covariate, then, 0, extend)


@lanewise
def stepwise_lag(block: Block, covariate: int, then: Lanes, extend: bool) -> Lanes:
    """A time that should fall on a knot may miss it by rounding."""
    return read_earlier(
        block,
        covariate,
        then + 1e-13 * (abs(then) + abs(block.t)) + 1e-8 * min(block.dt, block.end - block.t),
        1,
        extend,
    )
