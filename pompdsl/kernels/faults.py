"""Checks in generated code. A check that passes costs one comparison; one that fails keeps the evidence."""

import sys

from llvmlite import ir

from pompdsl.kernels.extend import inline, kernel, primitive
from pompdsl.kernels.layout import (
    ALIVE,
    BLOCK,
    FAULT_CHECK,
    FAULT_COUNT,
    FAULT_HEADER,
    FAULT_STEP,
    FAULT_TIME,
    FAULT_UNIT,
    REJECTED,
)
from pompdsl.kernels.memory import Block, Floats, Rows, singly
from pompdsl.kernels.vectors.lanes import Lanes, Mask, any_lane, greater, lane_flags, lowest_flag, rint, where
from pompdsl.language.distributions import WHOLE_TOLERANCE

_LARGEST = sys.float_info.max  # LLVM would turn `< inf` into several integer instructions


@inline
def _copy_lane(rows: Rows, count: int, lane: int, target: Floats) -> Floats:
    for row in range(count):
        target[row] = singly(rows[0])[row * BLOCK + lane]
    return target + count


@kernel
def record_fault(block: Block, i: int, flags: int, check: int) -> None:
    """Mark the flagged lanes as faulty, and save the first such particle for the explanation."""
    status, fault = singly(block.states[0]), block.fault
    while flags:
        lane = i + lowest_flag(flags)
        flags &= flags - 1
        if status[lane] != ALIVE:
            continue
        status[lane] = check
        if fault[FAULT_COUNT] == 0.0:
            fault[FAULT_CHECK] = check
            fault[FAULT_TIME] = block.t
            fault[FAULT_STEP] = block.dt
            fault[FAULT_UNIT] = block.unit
            target = _copy_lane(block.states, block.state_rows, lane, fault + FAULT_HEADER)
            target = _copy_lane(block.scratch, block.scratch_rows, lane, target)
            _copy_lane(block.parameters, block.parameter_rows, lane, target)
        fault[FAULT_COUNT] += 1.0


@inline
def require(block: Block, i: int, holds: Mask, check: int) -> None:
    if any_lane(~holds):
        record_fault(block, i, lane_flags(~holds), check)


@inline
def require_unless(block: Block, i: int, holds: Mask, excused: Mask, check: int) -> None:
    if any_lane(~holds):
        require(block, i, holds | excused, check)


@inline
def all_finite(x: Lanes) -> bool:
    return not any_lane(~is_finite(x))


@kernel
def keep_states(block: Block, i: int, before: Rows) -> None:
    """For a check that must wait until the states have moved on."""
    for row in range(block.state_rows):
        before[row, i] = block.states[row, i]


@inline
def reject(block: Block, i: int, test: Mask) -> None:
    if any_lane(test):
        status = block.states[0]
        status[i] = where(test & (status[i] == ALIVE), REJECTED, status[i])


@inline
def suspect(block: Block, i: int, test: Mask, status: float) -> None:
    """At a trial point of the ODE solver, which only counts if the step is kept. The first call wins."""
    block.trouble[i] = where(test & (block.trouble[i] == ALIVE), status, block.trouble[i])


@inline
def reject_trial(block: Block, i: int, test: Mask) -> None:
    """`reject` at a trial point. It overrules `suspect`."""
    block.trouble[i] = where(test, REJECTED, block.trouble[i])


@primitive
def is_missing(builder: ir.IRBuilder, y: float) -> bool:
    return builder.fcmp_unordered("uno", y, y)


@inline
def is_finite(x: Lanes) -> Mask:
    return abs(x) <= _LARGEST


@inline
def is_positive(x: Lanes) -> Mask:
    return (x > 0.0) & (x <= _LARGEST)


@inline
def is_non_negative(x: Lanes) -> Mask:
    return (x >= 0.0) & (x <= _LARGEST)


@inline
def is_probability(x: Lanes) -> Mask:
    return (x >= 0.0) & (x <= 1.0)


@inline
def is_count(x: Lanes) -> Mask:
    return (x >= 0.0) & (x <= 2.0**53) & (abs(x - rint(x)) <= WHOLE_TOLERANCE * greater(x, 1.0))
