"""The Dormand and Prince (1980) 5(4) pair, with a clock and a step size for each lane.

The states being integrated are rows 1 to `count`; the two rows after them are the clock and the step size.
A negative step size marks a lane that has proved stiff, which `stiff` carries from then on.
"""

import numpy as np

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.faults import record_fault, reject, require
from pompdsl.kernels.layout import (
    ALIVE,
    LANES,
    REJECTED,
    SOLVER_EXTRA_ROWS,
    STEP_UNDERFLOW,
    TOO_STIFF,
)
from pompdsl.kernels.memory import Block, Rows, call, singly, stopped
from pompdsl.kernels.vectors.lanes import (
    Lanes,
    Mask,
    any_lane,
    fma,
    greater,
    lane_flags,
    lesser,
    splat,
    where,
)
from pompdsl.kernels.vectors.maths import INF, exp_moderate, log_moderate

RELATIVE_TOLERANCE = 1e-8
ABSOLUTE_TOLERANCE = 1e-12
MOST_STEPS = 100_000  # between two observations, beyond those that a cap on the step forces

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
NOW, TRIAL_STEP, _TROUBLE, _STRAYED, SIGNS = range(SOLVER_EXTRA_ROWS)
SAVED = 7  # after the slopes of the seven stages
_PATIENCE = 200  # steps in one stretch before stiffness is looked for
_NEAR_LIMIT = (
    0.5  # of the step times the fastest rate. Accuracy alone keeps it under 0.2; stability ends at 3.3
)
_ENOUGH_SIGNS = 15.0  # steps that came near that limit


@inline
def set_clock(block: Block, i: int, time: Lanes) -> None:
    """The stretch may begin or end on a jump, so the model only sees times just inside it."""
    inset = min(4e-16 * max(abs(block.t), abs(block.end)) + 1e-300, 0.25 * (block.end - block.t))
    block.states[1 + block.integrated_rows, i] = greater(lesser(time, block.end - inset), block.t + inset)


@inline
def evaluate(block: Block, slopes: Rows) -> None:
    """Have the model fill in its slopes at the trial point that is in the states."""
    for i in range(0, block.size, LANES):
        block.trouble[i] = ALIVE
    block.slopes = slopes
    call(block.derivatives, block)


@inline
def is_under_way(block: Block, i: int) -> Mask:
    return (block.solver[NOW, i] < block.end) & (block.states[0, i] == ALIVE)


@inline
def is_stiff(block: Block, i: int) -> Mask:
    return block.solver[SIGNS, i] >= _ENOUGH_SIGNS


@inline
def settle_trouble(block: Block, i: int, kept: Mask) -> None:
    status = block.states[0]
    trouble = where(kept & (status[i] == ALIVE), block.trouble[i], ALIVE)
    if any_lane(trouble != ALIVE):
        block.trouble[i] = trouble
        status[i] = where(trouble == REJECTED, REJECTED, status[i])
        for lane in range(LANES):
            check = singly(block.trouble)[i + lane]
            if check > 0.0:
                record_fault(block, i, 1 << lane, int(check))


@inline
def scaled_error(error: Lanes, before: Lanes, after: Lanes) -> Lanes:
    allowed = ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * greater(abs(before), abs(after))
    return lesser(where(abs(after) < INF, abs(error) / allowed, INF), 1e10)


@inline
def _shortest_step(block: Block, i: int) -> Lanes:
    return 1e-14 * greater(abs(block.solver[NOW, i]), min(block.end - block.t, 1e3))


@inline
def _is_kept(block: Block, i: int, worst: Lanes) -> Mask:
    """Where a rate jumps under a state that is still zero, no step is accurate; the shortest one is taken."""
    step = block.solver[TRIAL_STEP, i]
    return (step > 0.0) & ((worst <= 1.0) | ((step <= _shortest_step(block, i)) & (worst < 1e10)))


@inline
def finish_step(block: Block, i: int, worst: Lanes, exponent: float) -> tuple[Mask, Mask]:
    """Keep the trial step where its error is small enough, and choose the next. Gives the kept and the stuck."""
    states, own, count = block.states + 1, block.solver, block.integrated_rows
    saved, step, now = own + SOLVER_EXTRA_ROWS + SAVED * count, own[TRIAL_STEP, i], own[NOW, i]
    kept, shortest = _is_kept(block, i, worst), _shortest_step(block, i)
    for row in range(count):
        saved[row, i] = where(kept, states[row, i], saved[row, i])
        states[row, i] = saved[row, i]
    arrived = kept & (step >= block.end - now)
    own[NOW, i] = where(arrived, block.end, where(kept, now + step, now))
    states[count, i] = own[NOW, i]
    factor = lesser(greater(0.9 * exp_moderate(exponent * log_moderate(worst)), 0.2), 5.0)
    # A step cut short to land on the end says little about the size that the solution allows.
    proposed = greater(step * factor, where(arrived, states[count + 1, i], 0.5 * shortest))
    states[count + 1, i] = where(step > 0.0, proposed, states[count + 1, i])
    return kept, (step > 0.0) & (step <= shortest) & ~kept


@inline
def _evaluate_stage(block: Block, count: int, stage: int) -> None:
    states, own, stages = block.states + 1, block.solver, block.solver + SOLVER_EXTRA_ROWS
    for i in range(0, block.size, LANES):
        step = own[TRIAL_STEP, i]
        for row in range(count):
            slope = splat(0.0)
            for earlier in range(stage):
                slope = fma(stages[earlier * count + row, i], _WEIGHTS[stage, earlier], slope)
            states[row, i] = fma(step, slope, stages[SAVED * count + row, i])
        set_clock(block, i, own[NOW, i] + _NODES[stage] * step)
        own[_STRAYED, i] = lesser(own[_TROUBLE, i], own[_STRAYED, i]) if stage > 1 else splat(ALIVE)
    evaluate(block, stages + stage * count)


@inline
def _look_for_stiffness(block: Block, count: int, i: int) -> None:
    """The last two stages share a time, so they give the step times the fastest rate (Hairer and Wanner 1996)."""
    own, stages = block.solver, block.solver + SOLVER_EXTRA_ROWS
    rise, distance = splat(0.0), splat(0.0)
    for row in range(count):
        apart = splat(0.0)
        for stage in range(6):
            apart = fma(stages[stage * count + row, i], _WEIGHTS[6, stage] - _WEIGHTS[5, stage], apart)
        distance += abs(apart)
        rise += abs(stages[6 * count + row, i] - stages[5 * count + row, i])
    own[SIGNS, i] += where((own[TRIAL_STEP, i] > 0.0) & (rise > _NEAR_LIMIT * distance), 1.0, 0.0)


@inline
def _judge_step(block: Block, count: int, i: int) -> None:
    states, own, stages = block.states + 1, block.solver, block.solver + SOLVER_EXTRA_ROWS
    worst = splat(1e-10)
    for row in range(count):
        slope_error = splat(0.0)
        for stage in range(7):
            slope_error = fma(stages[stage * count + row, i], _ERROR_WEIGHTS[stage], slope_error)
        error = scaled_error(own[TRIAL_STEP, i] * slope_error, stages[SAVED * count + row, i], states[row, i])
        worst = greater(error, worst)
    settle_trouble(block, i, _is_kept(block, i, worst))
    kept, stuck = finish_step(block, i, worst, -0.2)
    for row in range(count):
        stages[row, i] = where(kept, stages[6 * count + row, i], stages[row, i])
    # The equations may be undefined just past the edge that `reject` guards.
    reject(block, i, stuck & (lesser(own[_TROUBLE, i], own[_STRAYED, i]) == REJECTED))
    require(block, i, ~stuck, STEP_UNDERFLOW)


@kernel
def take_explicit_steps(block: Block, may_give_up: int) -> None:
    """Carry the lanes to the end of the stretch, or until they prove stiff."""
    states, own, count, size = block.states + 1, block.solver, block.integrated_rows, block.size
    for i in range(0, size, LANES):
        own[TRIAL_STEP, i] = 0.0
    _evaluate_stage(block, count, 0)
    for i in range(0, size, LANES):
        settle_trouble(block, i, own[NOW, i] < block.end)
    steps, forced = 0.0, (block.end - block.t) / block.longest_step
    while not stopped(block.stop):
        busy, exhausted = False, steps > MOST_STEPS + 30.0 * forced
        for i in range(0, size, LANES):
            moving = is_under_way(block, i) & ~is_stiff(block, i)
            if exhausted:
                record_fault(block, i, lane_flags(moving), TOO_STIFF)
            step = lesser(lesser(states[count + 1, i], block.longest_step), block.end - own[NOW, i])
            own[TRIAL_STEP, i] = where(moving, step, 0.0)
            busy |= any_lane(moving)
        if not busy or exhausted:
            break
        for stage in range(1, 7):
            _evaluate_stage(block, count, stage)
        for i in range(0, size, LANES):
            if may_give_up and steps > _PATIENCE + forced:
                _look_for_stiffness(block, count, i)
            _judge_step(block, count, i)
        steps += 1.0


@inline
def _any_under_way(block: Block) -> bool:
    busy = False
    for i in range(0, block.size, LANES):
        busy |= any_lane(is_under_way(block, i))
    return busy and not stopped(block.stop)


@kernel
def integrate(block: Block, longest_step: float) -> None:
    """Carry every live lane from its own clock to the end of the stretch."""
    states, own, count = block.states + 1, block.solver, block.integrated_rows
    saved = own + SOLVER_EXTRA_ROWS + SAVED * count
    block.trouble, block.longest_step = own[_TROUBLE], longest_step
    for i in range(0, block.size, LANES):
        own[NOW, i], step = states[count, i], states[count + 1, i]
        own[SIGNS, i] = where(step < 0.0, _ENOUGH_SIGNS, 0.0)
        states[count + 1, i] = where(
            abs(step) > 0.0, abs(step), 0.01 * greater(block.end - states[count, i], 0.0)
        )
        for row in range(count):
            saved[row, i] = states[row, i]
    take_explicit_steps(block, block.stiff >= 0)
    if _any_under_way(block):
        if block.stiff == 0:
            call(block.prepare_stiff, block)
        if block.stiff > 0:
            call(block.stiff, block)
    if _any_under_way(block):
        for i in range(0, block.size, LANES):
            own[SIGNS, i] = where(is_under_way(block, i), 0.0, own[SIGNS, i])
        take_explicit_steps(block, 0)
    for i in range(0, block.size, LANES):
        states[count, i] = own[NOW, i]
        states[count + 1, i] = where(is_stiff(block, i), -states[count + 1, i], states[count + 1, i])
