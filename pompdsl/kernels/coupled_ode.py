"""Coupled differential equations, solved as one system.

The solver sees a `whole` block, whose states are every unit's, one after another, and whose derivatives are
`joint_slopes`. A unit that has stopped stands still in it at zero, and the others go on.
"""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.faults import record_fault
from pompdsl.kernels.layout import ALIVE, FOR_DERIVATIVES, LANES, PADDING, REJECTED, SOLVER_EXTRA_ROWS
from pompdsl.kernels.links import exchange
from pompdsl.kernels.memory import Block, Units, block_at, singly, stopped, units_at
from pompdsl.kernels.ode import evaluate, integrate, set_clock, settle_trouble
from pompdsl.kernels.vectors.lanes import any_lane, where


@kernel
def scatter(whole: Block, units: Units) -> None:
    """Give each unit its states, the clock and the step size."""
    total = whole.integrated_rows
    for u in range(units.count):
        block = block_at(units.blocks[u])
        count = block.integrated_rows
        for i in range(0, whole.size, LANES):
            alive = block.states[0, i] == ALIVE
            for row in range(1, count + 1):
                block.states[row, i] = where(alive, whole.states[u * count + row, i], block.states[row, i])
            set_clock(block, i, whole.states[total + 1, i])
            block.states[count + 2, i] = whole.states[total + 2, i]


@inline
def _gather(whole: Block, block: Block, i: int) -> None:
    count, alive = block.integrated_rows, block.states[0, i] == ALIVE
    for row in range(1, count + 1):
        whole.states[block.unit * count + row, i] = where(alive, block.states[row, i], 0.0)


@kernel
def joint_slopes(whole: Block) -> None:
    units = units_at(whole.members)
    scatter(whole, units)
    exchange(units, FOR_DERIVATIVES)
    for u in range(units.count):
        block = block_at(units.blocks[u])
        slopes = whole.slopes + u * block.integrated_rows
        evaluate(block, slopes)
        for i in range(0, whole.size, LANES):
            alive, trouble = block.states[0, i] == ALIVE, block.trouble[i]
            for row in range(block.integrated_rows):
                slopes[row, i] = where(alive, slopes[row, i], 0.0)
            _gather(whole, block, i)
            overrules = (whole.trouble[i] == ALIVE) | (trouble == REJECTED)
            whole.trouble[i] = where(alive & overrules, trouble, whole.trouble[i])


@inline
def _blame_the_steepest(whole: Block, units: Units, lane: int) -> None:
    """For the solver's own trouble, which stops every unit."""
    count, status = whole.integrated_rows // units.count, singly(whole.states[0])[lane]
    steepest, culprit = -1.0, 0
    for row in range(whole.integrated_rows):
        slope = abs(singly(whole.solver[SOLVER_EXTRA_ROWS + row])[lane])
        if slope > steepest and singly(block_at(units.blocks[row // count]).states[0])[lane] == ALIVE:
            steepest, culprit = slope, row // count
    if status > 0.0:
        record_fault(block_at(units.blocks[culprit]), lane - lane % LANES, 1 << lane % LANES, int(status))
    for u in range(units.count):
        own = singly(block_at(units.blocks[u]).states[0])
        own[lane] = REJECTED if own[lane] == ALIVE else own[lane]


@inline
def _stop_the_culprits(whole: Block, units: Units) -> None:
    """A lane that the solver has stopped still stands where it went wrong, so each unit can be asked again."""
    unclaimed = whole.trouble
    for i in range(0, whole.size, LANES):
        unclaimed[i] = whole.states[0, i]
    exchange(units, FOR_DERIVATIVES)
    for u in range(units.count):
        block = block_at(units.blocks[u])
        evaluate(block, whole.solver + (SOLVER_EXTRA_ROWS + u * block.integrated_rows))
        for i in range(0, whole.size, LANES):
            before = block.states[0, i]
            settle_trouble(block, i, whole.states[0, i] != ALIVE)
            unclaimed[i] = where(block.states[0, i] != before, ALIVE, unclaimed[i])
    for lane in range(whole.size):
        if singly(unclaimed)[lane] != ALIVE:
            _blame_the_steepest(whole, units, lane)


@inline
def _set_out(whole: Block, units: Units) -> None:
    """A lane runs if it is alive in any unit."""
    for i in range(0, whole.size, LANES):
        whole.states[0, i] = PADDING
        for u in range(units.count):
            block = block_at(units.blocks[u])
            whole.states[0, i] = where(block.states[0, i] == ALIVE, ALIVE, whole.states[0, i])
            _gather(whole, block, i)


@kernel
def solve_together(whole: Block) -> None:
    """Carry every unit across the stretch that is open."""
    units, total = units_at(whole.members), whole.integrated_rows
    first = block_at(units.blocks[0])
    whole.size, whole.t, whole.end = first.size, first.t, first.end
    for i in range(0, whole.size, LANES):
        whole.states[total + 1, i] = whole.t
        whole.states[total + 2, i] = first.states[first.integrated_rows + 2, i]
    while not stopped(whole.stop):
        _set_out(whole, units)
        integrate(whole, whole.longest_step)
        scatter(whole, units)
        halted = False
        for i in range(0, whole.size, LANES):
            whole.states[0, i] = where(whole.states[0, i] == PADDING, ALIVE, whole.states[0, i])
            halted |= any_lane(whole.states[0, i] != ALIVE)
        if not halted:
            return
        _stop_the_culprits(whole, units)
