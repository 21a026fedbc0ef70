"""RODAS (Hairer and Wanner 1996): an L-stable Rosenbrock method of order 4, for the lanes that proved stiff.

Its matrix is factorised without pivoting, since lanes cannot swap rows apart. A poor pivot shows as a large
error, and a shorter step makes the diagonal dominant.
"""

import numpy as np

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.faults import is_finite
from pompdsl.kernels.layout import LANES, SOLVER_EXTRA_ROWS
from pompdsl.kernels.memory import Block, Rows, call, stopped
from pompdsl.kernels.ode import (
    NOW,
    SAVED,
    SIGNS,
    TRIAL_STEP,
    evaluate,
    finish_step,
    is_stiff,
    is_under_way,
    scaled_error,
    set_clock,
    settle_trouble,
)
from pompdsl.kernels.vectors.lanes import any_lane, fma, greater, lesser, splat, where

MOST_STEPS = 10_000  # in one stretch, after which the explicit solver has another try

_GAMMA = 0.25
_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_DRIFTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_POINTS = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [*_LAST, 0],
        [*_LAST, 1],
    ]
)
_COUPLINGS = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160, 0],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
)
_BY_TIME = 6  # after the six stages


@inline
def _factorise(block: Block, count: int, i: int) -> None:
    """Turn the Jacobian into the LU factors of 1/(gamma step) less it, with reciprocals on the diagonal."""
    matrix, step = block.matrix, block.solver[TRIAL_STEP, i]
    for entry in range(count * count):
        matrix[entry, i] = where(is_finite(matrix[entry, i]), -matrix[entry, i], 0.0)
    for k in range(count):
        matrix[k * count + k, i] += 1.0 / (_GAMMA * where(step > 0.0, step, 1.0))
    for k in range(count):
        inverse = matrix[k * count + k, i] = 1.0 / matrix[k * count + k, i]
        for row in range(k + 1, count):
            if any_lane(matrix[row * count + k, i] != 0.0):
                factor = matrix[row * count + k, i] = matrix[row * count + k, i] * inverse
                for column in range(k + 1, count):
                    matrix[row * count + column, i] -= factor * matrix[k * count + column, i]


@inline
def _solve(matrix: Rows, x: Rows, count: int, i: int) -> None:
    for row in range(count):
        value = x[row, i]
        for column in range(row):
            value -= matrix[row * count + column, i] * x[column, i]
        x[row, i] = value
    for row in range(count - 1, -1, -1):
        value = x[row, i]
        for column in range(row + 1, count):
            value -= matrix[row * count + column, i] * x[column, i]
        x[row, i] = value * matrix[row * count + row, i]


@inline
def _linearise(block: Block, count: int) -> None:
    """At the step's start, whose slopes are in stage 0. Their change with time alone is a difference."""
    states, own, stages = block.states + 1, block.solver, block.solver + SOLVER_EXTRA_ROWS
    by_time, shift = stages + _BY_TIME * count, stages[count]
    for i in range(0, block.size, LANES):
        for entry in range(count * count):
            block.matrix[entry, i] = 0.0
    block.slopes = block.matrix
    call(block.jacobian, block)
    for i in range(0, block.size, LANES):
        _factorise(block, count, i)
        before = states[count, i]
        set_clock(block, i, before + greater(1e-6 * own[TRIAL_STEP, i], 1e-14 * abs(before)))
        shift[i] = states[count, i] - before
    evaluate(block, by_time)
    for i in range(0, block.size, LANES):
        for row in range(count):
            by_time[row, i] = where(shift[i] > 0.0, (by_time[row, i] - stages[row, i]) / shift[i], 0.0)


@inline
def _take_stage(block: Block, count: int, stage: int) -> None:
    states, own, stages = block.states + 1, block.solver, block.solver + SOLVER_EXTRA_ROWS
    found = stages + stage * count
    if stage > 0:
        for i in range(0, block.size, LANES):
            for row in range(count):
                point = stages[SAVED * count + row, i]
                for earlier in range(stage):
                    point = fma(stages[earlier * count + row, i], _POINTS[stage, earlier], point)
                states[row, i] = point
            set_clock(block, i, own[NOW, i] + _NODES[stage] * own[TRIAL_STEP, i])
        evaluate(block, found)
    for i in range(0, block.size, LANES):
        step = own[TRIAL_STEP, i]
        for row in range(count):
            coupled = splat(0.0)
            for earlier in range(stage):
                coupled = fma(stages[earlier * count + row, i], _COUPLINGS[stage, earlier], coupled)
            value = found[row, i] + coupled / step + _DRIFTS[stage] * step * stages[_BY_TIME * count + row, i]
            found[row, i] = where(step > 0.0, value, 0.0)
        _solve(block.matrix, found, count, i)


@kernel
def take_stiff_steps(block: Block) -> None:
    """Carry the stiff lanes to the end of the stretch. One that gets stuck is left to the explicit solver."""
    states, own, count = block.states + 1, block.solver, block.integrated_rows
    stages = own + SOLVER_EXTRA_ROWS
    saved, correction = stages + SAVED * count, stages + 5 * count
    steps_left = MOST_STEPS + 30.0 * (block.end - block.t) / block.longest_step
    while not stopped(block.stop):
        for i in range(0, block.size, LANES):
            set_clock(block, i, own[NOW, i])
        evaluate(block, stages)
        busy = False
        for i in range(0, block.size, LANES):
            settle_trouble(block, i, is_stiff(block, i))
            moving = is_stiff(block, i) & is_under_way(block, i)
            step = lesser(lesser(states[count + 1, i], block.longest_step), block.end - own[NOW, i])
            own[TRIAL_STEP, i] = where(moving, step, 0.0)
            busy |= any_lane(moving)
            for row in range(count):
                saved[row, i] = where(is_stiff(block, i), states[row, i], saved[row, i])
        if not busy or steps_left < 0.0:
            break
        _linearise(block, count)
        for stage in range(6):
            _take_stage(block, count, stage)
        for i in range(0, block.size, LANES):
            worst = splat(1e-10)
            for row in range(count):
                # The last trial point is rebuilt, since the model lifts its compartments to zero.
                point = saved[row, i] + correction[row, i]
                for earlier in range(5):
                    point = fma(stages[earlier * count + row, i], _POINTS[5, earlier], point)
                states[row, i] = point
                worst = greater(scaled_error(correction[row, i], saved[row, i], point), worst)
            _, stuck = finish_step(block, i, worst, -0.25)
            own[SIGNS, i] = where(stuck, 0.0, own[SIGNS, i])
        steps_left -= 1.0
