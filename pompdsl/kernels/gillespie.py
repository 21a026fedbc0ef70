"""Gillespie's (1977) direct method, one event in every lane at a time."""

from pompdsl.kernels.extend import kernel
from pompdsl.kernels.faults import require
from pompdsl.kernels.layout import ALIVE, LANES, TOO_MANY_EVENTS
from pompdsl.kernels.memory import Block, Row, Rows, stopped
from pompdsl.kernels.sampling.generator import next_uniform
from pompdsl.kernels.vectors.lanes import any_lane, splat, where
from pompdsl.kernels.vectors.maths import log_moderate

MOST_EVENTS = 1e8  # expected in what is left of one step of one particle


@kernel
def next_events(block: Block, flows: Rows, count: int, time_left: Row) -> int:
    """Turn each flow's total rate into 1 for the one that happens next and 0 for the rest.

    A lane whose next event falls after its time is up gets all zeros. Returns 0 once that is so for all.
    """
    state, busy = block.generator, 0
    for i in range(0, block.size, LANES):
        total = splat(0.0)
        for k in range(count):
            total += flows[k, i]
        require(block, i, total * time_left[i] < MOST_EVENTS, TOO_MANY_EVENTS)
        wait = -log_moderate(next_uniform(state)) / total
        happens = (wait < time_left[i]) & (block.states[0, i] == ALIVE)
        time_left[i] = where(happens, time_left[i] - wait, 0.0)
        target = where(happens, next_uniform(state) * total, -1.0)
        below = splat(0.0)
        for k in range(count):
            above = below + flows[k, i]
            flows[k, i] = where((below <= target) & (target < above), 1.0, 0.0)
            below = above
        busy |= any_lane(happens)
    return 0 if stopped(block.stop) else busy
