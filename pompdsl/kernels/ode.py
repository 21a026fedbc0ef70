"""The Dormand and Prince (1980) 5(4) pair, with a clock and a step size for each lane.

The states being integrated are rows 1 to `count`; the two rows after them are the clock and the step size.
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
from pompdsl.kernels.memory import Block, call, singly, stopped
from pompdsl.kernels.vectors.lanes import Mask, any_lane, fma, greater, lane_flags, lesser, splat, where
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
_NOW, _TRIAL_STEP, _TROUBLE, _STRAYED = range(SOLVER_EXTRA_ROWS)
_SAVED = 7  # after the slopes of the seven stages


@inline
def _evaluate_stage(block: Block, count: int, stage: int) -> None:
    """Put the stage's trial point into the states, and have the model fill in its slopes."""
    states, own, stages = block.states + 1, block.solver, block.solver + SOLVER_EXTRA_ROWS
    # The stretch may begin or end on a jump, so the model only sees times just inside it.
    inset = min(4e-16 * max(abs(block.t), abs(block.end)) + 1e-300, 0.25 * (block.end - block.t))
    for i in range(0, block.size, LANES):
        step = own[_TRIAL_STEP, i]
        for row in range(count):
            slope = splat(0.0)
            for earlier in range(stage):
                slope = fma(stages[earlier * count + row, i], _WEIGHTS[stage, earlier], slope)
            states[row, i] = fma(step, slope, stages[_SAVED * count + row, i])
        states[count, i] = greater(
            lesser(own[_NOW, i] + _NODES[stage] * step, block.end - inset), block.t + inset
        )
        own[_STRAYED, i] = lesser(own[_TROUBLE, i], own[_STRAYED, i]) if stage > 1 else splat(ALIVE)
        own[_TROUBLE, i] = ALIVE
    block.slopes = stages + stage * count
    call(block.derivatives, block)


@inline
def _settle_trouble(block: Block, i: int, kept: Mask) -> None:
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
def _judge_step(block: Block, count: int, i: int) -> None:
    """Keep the trial step in the lanes where its error is small enough, and choose the next."""
    states, own, stages = block.states + 1, block.solver, block.solver + SOLVER_EXTRA_ROWS
    saved, step, now = stages + _SAVED * count, own[_TRIAL_STEP, i], own[_NOW, i]
    worst = splat(1e-10)
    for row in range(count):
        slope_error = splat(0.0)
        for stage in range(7):
            slope_error = fma(stages[stage * count + row, i], _ERROR_WEIGHTS[stage], slope_error)
        allowed = ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * greater(abs(saved[row, i]), abs(states[row, i]))
        error = where(abs(states[row, i]) < INF, abs(step * slope_error) / allowed, INF)
        worst = greater(lesser(error, 1e10), worst)
    # Where a rate jumps under a state that is still zero, no step is accurate; the shortest one is taken.
    shortest = 1e-14 * greater(abs(now), block.end - block.t)
    at_limit = (step > 0.0) & (step <= shortest)
    kept = (step > 0.0) & ((worst <= 1.0) | (at_limit & (worst < 1e10)))
    _settle_trouble(block, i, kept)
    for row in range(count):
        saved[row, i] = where(kept, states[row, i], saved[row, i])
        states[row, i] = saved[row, i]
        stages[row, i] = where(kept, stages[6 * count + row, i], stages[row, i])
    arrived = kept & (step >= block.end - now)
    own[_NOW, i] = where(arrived, block.end, where(kept, now + step, now))
    states[count, i] = own[_NOW, i]
    # The equations may be undefined just past the edge that `reject` guards.
    stuck = at_limit & ~kept
    reject(block, i, stuck & (lesser(own[_TROUBLE, i], own[_STRAYED, i]) == REJECTED))
    require(block, i, ~stuck, STEP_UNDERFLOW)
    factor = lesser(greater(0.9 * exp_moderate(-0.2 * log_moderate(worst)), 0.2), 5.0)
    # A step cut short to land on the end says little about the size that the solution allows.
    proposed = where(
        arrived, greater(step * factor, states[count + 1, i]), greater(step * factor, 0.5 * shortest)
    )
    states[count + 1, i] = where(step > 0.0, proposed, states[count + 1, i])


@kernel
def integrate(block: Block, longest_step: float) -> None:
    """Carry every live lane from its own clock to the end of the stretch."""
    states, own, count = block.states + 1, block.solver, block.integrated_rows
    saved, size, span = own + SOLVER_EXTRA_ROWS + _SAVED * count, block.size, block.end - block.t
    block.trouble = own[_TROUBLE]
    for i in range(0, size, LANES):
        own[_NOW, i] = states[count, i]
        own[_TRIAL_STEP, i] = 0.0
        first_guess = 0.01 * (block.end - states[count, i])
        states[count + 1, i] = where(states[count + 1, i] > 0.0, states[count + 1, i], first_guess)
        for row in range(count):
            saved[row, i] = states[row, i]
    _evaluate_stage(block, count, 0)
    for i in range(0, size, LANES):
        _settle_trouble(block, i, own[_NOW, i] < block.end)

    steps_left = MOST_STEPS + 30.0 * span / longest_step
    while not stopped(block.stop):
        busy = False
        for i in range(0, size, LANES):
            moving = (own[_NOW, i] < block.end) & (block.states[0, i] == ALIVE)
            if steps_left < 0.0:
                record_fault(block, i, lane_flags(moving), TOO_STIFF)
            step = lesser(lesser(states[count + 1, i], longest_step), block.end - own[_NOW, i])
            own[_TRIAL_STEP, i] = where(moving, step, 0.0)
            busy |= any_lane(moving)
        if not busy or steps_left < 0.0:
            break
        for stage in range(1, 7):
            _evaluate_stage(block, count, stage)
        for i in range(0, size, LANES):
            _judge_step(block, count, i)
        steps_left -= 1.0
    for i in range(0, size, LANES):
        states[count, i] = own[_NOW, i]
