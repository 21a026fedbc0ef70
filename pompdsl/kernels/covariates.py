"""Covariate tables, read at a time. Beyond a table's ends its end values hold."""

from pompdsl.kernels.extend import inline, kernel, lanewise
from pompdsl.kernels.memory import Block
from pompdsl.kernels.vectors.lanes import Lanes, greater


@kernel
def find_knot(block: Block, covariate: int) -> int:
    """The last knot at or before the block's time, or one before the table's first."""
    times = block.covariate_times
    # A step that should begin on a knot may miss it by rounding.
    now = block.t + 1e-13 * abs(block.t) + 1e-8 * min(block.dt, block.end - block.t)
    low, high = block.covariate_bounds[covariate] - 1, block.covariate_bounds[covariate + 1]
    while high - low > 1:
        middle = (low + high) >> 1
        if times[middle] <= now:
            low = middle
        else:
            high = middle
    return low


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
