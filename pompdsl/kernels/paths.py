"""Carrying one block of particles through the timetable, by calls to the model's generated functions."""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import ALIVE, BLOCK, KEEP, LANES, PADDING, REMEMBER
from pompdsl.kernels.memory import Block, Plan, Row, Rows, call, singly, stopped
from pompdsl.kernels.vectors.lanes import rint, where
from pompdsl.kernels.vectors.maths import INF

_STEPS_BETWEEN_POLLS = 512


@inline
def occupy(block: Block, particles: int) -> None:
    """Size the block. Lanes past the last particle run like the rest, but count for nothing."""
    block.size = (particles + LANES - 1) // LANES * LANES
    for lane in range(particles, block.size):
        singly(block.states[0])[lane] = PADDING


@inline
def _fill(block: Block, row: Row, value: float) -> None:
    for i in range(0, block.size, LANES):
        row[i] = value


@inline
def _remember(block: Block, count: Row, past: Rows, depth: int) -> None:
    size = block.size
    for back in range(depth - 1, -1, -1):
        newer = past[back - 1] if back else count
        for i in range(0, size, LANES):
            past[back, i] = newer[i]


@inline
def tick(block: Block) -> float:
    """The time after one more step. Adding dt would drift, and `t >= 0.8` would then switch a step late."""
    done = block.steps_done = block.steps_done + 1
    t = (block.begin * (block.steps_in_all - done) + block.end * done) / block.steps_in_all
    # The ends are rounded too: two thirds of the way to 0.3 falls just short of 0.2.
    decimal = rint(t * 1e6) / 1e6
    block.t = decimal if abs(decimal - t) <= 1e-15 * max(abs(block.begin), abs(block.end)) else t
    return block.t


@inline
def open_run(plan: Plan, block: Block, particles: int) -> None:
    for i in range(0, BLOCK, LANES):
        block.states[0, i] = ALIVE
    occupy(block, particles)
    block.t = block.end = plan.start


@kernel
def initialise(plan: Plan, block: Block, particles: int) -> None:
    open_run(plan, block, particles)
    call(plan.rinit, block)


@inline
def restart_counts(plan: Plan, block: Block, interval: int) -> None:
    for k in range(plan.resets):
        count, action = block.states[plan.reset_rows[k]], plan.restarts[interval * plan.restart_stride + k]
        if action == REMEMBER and plan.past_depths[k]:
            _remember(block, count, block.states + plan.past_rows[k], plan.past_depths[k])
        if action != KEEP:
            _fill(block, count, 0.0)


@inline
def open_stretch(plan: Plan, block: Block, stretch: int) -> None:
    block.t = block.begin = plan.stretch_start[stretch]
    block.end, block.dt = plan.stretch_end[stretch], plan.stretch_dt[stretch]
    block.steps_in_all, block.steps_done = plan.stretch_steps[stretch], 0


@inline
def do_events(plan: Plan, block: Block, stretch: int) -> None:
    if plan.stretch_events[stretch] >= 0:
        block.active = plan.active + plan.stretch_events[stretch]
        call(plan.events, block)


@kernel
def advance(plan: Plan, block: Block, interval: int) -> None:
    """From the previous observation to this one."""
    restart_counts(plan, block, interval)
    for stretch in range(plan.first_stretch[interval], plan.first_stretch[interval + 1]):
        open_stretch(plan, block, stretch)
        do_events(plan, block, stretch)
        steps_left = block.steps_in_all
        while steps_left > 0 and not stopped(block.stop):
            block.steps = min(steps_left, _STEPS_BETWEEN_POLLS)
            call(plan.rprocess, block)
            steps_left -= _STEPS_BETWEEN_POLLS


@kernel
def weigh(plan: Plan, block: Block, interval: int) -> None:
    """Each particle's log density of the observation, which `previous` then remembers."""
    block.t = block.end = plan.times[interval]
    observed = block.observed = plan.data + interval * plan.width
    log_weight = block.log_weight
    _fill(block, log_weight, 0.0)
    call(plan.dmeasure, block)
    for i in range(0, block.size, LANES):
        log_weight[i] = where(block.states[0, i] == ALIVE, log_weight[i], -INF)
    for column in range(plan.columns):
        if plan.previous_rows[column] >= 0 and observed[column] == observed[column]:
            _fill(block, block.states[plan.previous_rows[column]], observed[column])


@kernel
def measure(plan: Plan, block: Block, interval: int) -> None:
    """Simulate the observation, which `previous` then remembers."""
    block.t = block.end = plan.times[interval]
    call(plan.rmeasure, block)
    for column in range(plan.columns):
        real = plan.data[interval * plan.width + column]
        if plan.previous_rows[column] >= 0 and (real == real or not plan.keeps_gaps):
            for i in range(0, block.size, LANES):
                block.states[plan.previous_rows[column], i] = block.measured[column, i]


@kernel
def simulate_paths(plan: Plan, block: Block, out: Rows, kept_rows: int) -> None:
    """At each time, write the first `kept_rows` states and then the simulated observations."""
    for interval in range(plan.intervals):
        advance(plan, block, interval)
        block.measured = out + kept_rows
        measure(plan, block, interval)
        for row in range(kept_rows):
            for i in range(0, block.size, LANES):
                out[row, i] = block.states[row, i]
        out = out + (kept_rows + plan.columns)


@kernel
def weigh_paths(plan: Plan, block: Block, total: Row) -> None:
    """Each particle's log density of all the data along its own path, with no resampling."""
    _fill(block, total, 0.0)
    for interval in range(plan.intervals):
        advance(plan, block, interval)
        weigh(plan, block, interval)
        for i in range(0, block.size, LANES):
            total[i] += block.log_weight[i]
