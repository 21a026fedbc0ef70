"""Coupled units, and their block filter (Rebeschini and van Handel 2015) and its iterated form.

Particle j of one unit meets only particle j of the others. So a thread takes one block of particles through every
unit and step of an interval, and threads meet only once for each observation, as they do for a single series.
The method's "blocks" of units are called groups here.
"""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.filtering import combine, inherit, population, sum_weights
from pompdsl.kernels.layout import (
    FAULT_COUNT,
    FOR_DMEASURE,
    FOR_EVENTS,
    FOR_RINIT,
    FOR_RMEASURE,
    FOR_RPROCESS,
    GENERATOR_WORDS,
    LANES,
)
from pompdsl.kernels.links import exchange
from pompdsl.kernels.memory import Block, Floats, Units, block_at, call, filter_at, plan_at, stopped
from pompdsl.kernels.paths import (
    advance,
    do_events,
    measure,
    occupy,
    open_run,
    open_stretch,
    restart_counts,
    weigh,
)
from pompdsl.kernels.perturbation import perturb
from pompdsl.kernels.vectors.lanes import lane_sum, splat, where
from pompdsl.kernels.vectors.maths import INF, exp


@inline
def exchange_at(units: Units, purpose: int, interval: int) -> None:
    for u in range(units.count):
        block = block_at(units.blocks[u])
        block.t = block.end = plan_at(units.plans[u]).times[interval]
    exchange(units, purpose)


@inline
def _step_in_a_wave(units: Units, rprocess: int, steps: int) -> None:
    """Each pass over the units, to send or to step, follows the one before as closely as the links allow.

    A unit is then still in the cache for its next pass. Links may wrap round, so each pass starts further on.
    """
    first = units.sender_bounds[FOR_RPROCESS]
    senders, count, reach = units.sender_bounds[FOR_RPROCESS + 1] - first, units.count, units.reach
    passes, lag = steps * (senders + 1), min(2 * reach, count)
    for front in range(count + (passes - 1) * lag):
        for number in range(max(0, (front - count) // lag + 1), min(passes, front // lag + 1)):
            turn, u = number % (senders + 1), (front - number * lag + number * reach) % count
            call(units.senders[first + turn] if turn < senders else rprocess, block_at(units.blocks[u]))


@kernel
def advance_together(units: Units, interval: int) -> None:
    """From the previous observation to this one. All the plans have the same stretches."""
    plan, stop = plan_at(units.plans[0]), block_at(units.blocks[0]).stop
    if units.sender_bounds[FOR_RPROCESS] == units.sender_bounds[FOR_EVENTS + 1]:
        for u in range(units.count):
            advance(plan_at(units.plans[u]), block_at(units.blocks[u]), interval)
        return
    for u in range(units.count):
        restart_counts(plan_at(units.plans[u]), block_at(units.blocks[u]), interval)
    for stretch in range(plan.first_stretch[interval], plan.first_stretch[interval + 1]):
        eventful = False
        for u in range(units.count):
            own, block = plan_at(units.plans[u]), block_at(units.blocks[u])
            open_stretch(own, block, stretch)
            block.steps = 1
            eventful |= own.stretch_events[stretch] >= 0
        if eventful:
            exchange(units, FOR_EVENTS)
            for u in range(units.count):
                do_events(plan_at(units.plans[u]), block_at(units.blocks[u]), stretch)
        if units.whole:
            call(units.solver, block_at(units.whole))
            continue
        for done in range(0, plan.stretch_steps[stretch], units.wave):
            if stopped(stop):
                return
            _step_in_a_wave(units, plan.rprocess, min(units.wave, plan.stretch_steps[stretch] - done))


@kernel
def initialise_together(units: Units, b: int) -> None:
    for u in range(units.count):
        open_run(
            plan_at(units.plans[u]), block_at(units.blocks[u]), population(filter_at(units.filters[u]), b)
        )
    exchange(units, FOR_RINIT)
    for u in range(units.count):
        call(plan_at(units.plans[u]).rinit, block_at(units.blocks[u]))


@kernel
def resample_unit(units: Units, u: int, interval: int, b: int) -> None:
    """A group has one copy of each common parameter. Its first unit moves that, and the others follow."""
    job, block = filter_at(units.filters[u]), block_at(units.blocks[u])
    block.generator = job.generators + b * GENERATOR_WORDS
    if interval == 0:
        block.states = job.states + b * job.rows
        occupy(block, population(job, b))
    else:
        inherit(job, block, interval, b)
    group = u // units.group_size
    first = group * units.group_size
    walkers = block_at(units.blocks[first]).states + block.state_rows
    for k in range(units.common):
        shift = units.shifts[group * units.common + k] if u == first and interval > 0 else 0.0
        for i in range(0, block.size, LANES):
            block.states[block.state_rows + k, i] = walkers[k, i] + shift


@kernel
def resample_block(units: Units, interval: int, b: int) -> None:
    for u in range(units.count):
        resample_unit(units, u, interval, b)


@inline
def _sum_walkers(block: Block, peak: float, count: int, sums: Floats) -> None:
    weight = block.spare[0]
    for i in range(0, block.size, LANES):
        weight[i] = where(block.log_weight[i] > -INF, exp(block.log_weight[i] - peak), 0.0)
    for k in range(count):
        total = splat(0.0)
        for i in range(0, block.size, LANES):
            total += weight[i] * block.states[block.state_rows + k, i]
        sums[k] = lane_sum(total)


@kernel
def weigh_groups(units: Units, interval: int, b: int) -> None:
    exchange_at(units, FOR_DMEASURE, interval)
    for u in range(units.count):
        job, block = filter_at(units.filters[u]), block_at(units.blocks[u])
        weigh(plan_at(units.plans[u]), block, interval)
        if u % units.group_size:
            for i in range(0, block.size, LANES):
                block.log_weight[i] += units.total[i]
        if (u + 1) % units.group_size and u + 1 < units.count:
            for i in range(0, block.size, LANES):
                units.total[i] = block.log_weight[i]
            continue
        sum_weights(job, block, interval & 1, b)
        if units.common:
            sums = units.walker_sums + (u // units.group_size * job.blocks + b) * units.common
            _sum_walkers(block, job.block_peak[b], units.common, sums)


@kernel
def filter_blocks(units: Units, interval: int, first: int, last: int) -> None:
    """Resample, propagate and weigh the blocks from `first` up to `last`, in every unit."""
    for b in range(first, last):
        if stopped(block_at(units.blocks[0]).stop):
            return
        for u in range(units.count):
            resample_unit(units, u, interval, b)
            if filter_at(units.filters[u]).searched:
                perturb(filter_at(units.filters[u]), block_at(units.blocks[u]), interval)
        if interval == 0:
            initialise_together(units, b)
        advance_together(units, interval)
        weigh_groups(units, interval, b)


@kernel
def combine_groups(units: Units, interval: int) -> None:
    """Each group's likelihood and next generation, and the shifts that draw the groups' parameters together."""
    groups = (units.count + units.group_size - 1) // units.group_size
    for group in range(groups):
        combine(filter_at(units.filters[group * units.group_size]), interval)
    for k in range(units.common):
        total, living = 0.0, 0
        for group in range(groups):
            job, mean = filter_at(units.filters[group * units.group_size]), 0.0
            if job.ess[interval] > 0.0:
                for b in range(job.blocks):
                    mean += (
                        job.block_scale[b] * units.walker_sums[(group * job.blocks + b) * units.common + k]
                    )
                living += 1
            units.shifts[group * units.common + k] = mean / job.particles
            total += mean / job.particles
        for group in range(groups):
            job, place = filter_at(units.filters[group * units.group_size]), group * units.common + k
            gap = total / living - units.shifts[place]
            units.shifts[place] = units.pull * gap if job.ess[interval] > 0.0 else 0.0


@kernel
def run_filter(units: Units, first: int, last: int) -> int:
    """Filter these observations on one thread. Returns how far it got before a stop or a fault."""
    job, block = filter_at(units.filters[0]), block_at(units.blocks[0])
    for interval in range(first, last):
        filter_blocks(units, interval, 0, job.blocks)
        if stopped(block.stop) or (block.fault[FAULT_COUNT] > 0.0 and not job.drops_faults):
            return interval
        combine_groups(units, interval)
    return last


@kernel
def simulate_block(units: Units, interval: int, filtered: int, b: int) -> None:
    """Carry one block to an observation and simulate it, with no weights, after so many were `filtered`."""
    if interval == filtered:
        resample_block(units, interval, b)
    if interval == 0:
        initialise_together(units, b)
    advance_together(units, interval)
    exchange_at(units, FOR_RMEASURE, interval)
    for u in range(units.count):
        measure(plan_at(units.plans[u]), block_at(units.blocks[u]), interval)
