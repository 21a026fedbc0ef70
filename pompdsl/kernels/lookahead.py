"""Forecasts from a filter's particles, made in the half of its memory that the next step will overwrite."""

import math

from pompdsl.kernels.coupled import advance_together, exchange_at, initialise_together, resample_block
from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.filtering import inherit, population
from pompdsl.kernels.layout import ALIVE, FOR_DMEASURE, FOR_RMEASURE, GENERATOR_WORDS, LANES
from pompdsl.kernels.memory import (
    Block,
    Filter,
    Floats,
    Plan,
    Rows,
    Units,
    block_at,
    call,
    filter_at,
    plan_at,
    stopped,
)
from pompdsl.kernels.paths import advance, initialise, measure
from pompdsl.kernels.vectors.lanes import greater, lane_max, lane_sum, splat, where
from pompdsl.kernels.vectors.maths import INF, exp, log

_NAN = math.nan


@inline
def _log_total_density(plan: Plan, block: Block, interval: int) -> float:
    """Of `block.observed`, over the living particles. Unlike `weigh`, it shows `previous` nothing."""
    block.t = block.end = plan.times[interval]
    log_weight, highest, total = block.log_weight, splat(-INF), splat(0.0)
    for i in range(0, block.size, LANES):
        log_weight[i] = 0.0
    call(plan.dmeasure, block)
    for i in range(0, block.size, LANES):
        log_weight[i] = where(block.states[0, i] == ALIVE, log_weight[i], -INF)
        highest = greater(log_weight[i], highest)
    peak = lane_max(highest)
    if peak == -INF:
        return peak
    for i in range(0, block.size, LANES):
        total += where(log_weight[i] > -INF, exp(log_weight[i] - peak), 0.0)
    return peak + log(lane_sum(total))


@kernel
def weigh_singly(
    plan: Plan, block: Block, interval: int, blocks: int, densities: Floats, alone: Floats
) -> None:
    """Each observation as if it were the only one. `alone` is a row of missing data."""
    block.observed = alone
    for column in range(plan.columns):
        real = plan.data[interval * plan.width + column]
        if real == real:
            alone[column] = real
            densities[column * blocks] = _log_total_density(plan, block, interval)
            alone[column] = _NAN


@kernel
def draw_observations(plan: Plan, block: Block, interval: int, blocks: int, drawn: Rows) -> None:
    measure(plan, block, interval)
    for column in range(plan.columns):
        row = drawn[column * blocks]
        for i in range(0, block.size, LANES):
            row[i] = where(block.states[0, i] == ALIVE, block.measured[column, i], _NAN)


@kernel
def look_ahead(
    job: Filter,
    plan: Plan,
    block: Block,
    first: int,
    steps: int,
    b: int,
    drawn: Rows,
    densities: Floats,
    alone: Floats,
    weighs: int,
) -> None:
    """Carry block b through `steps` intervals from `first` on, with no more data.

    `drawn` and `densities` run over steps, observations and blocks.
    """
    block.generator = job.generators + b * GENERATOR_WORDS
    if first == 0:
        block.states = job.states + b * job.rows
        initialise(plan, block, population(job, b))
    else:
        inherit(job, block, first, b)
    for step in range(steps):
        if stopped(block.stop):
            return
        interval, place = first + step, step * plan.columns * job.blocks + b
        advance(plan, block, interval)
        if weighs:
            weigh_singly(plan, block, interval, job.blocks, densities + place, alone)
        draw_observations(plan, block, interval, job.blocks, drawn + place)


@kernel
def look_together(
    units: Units, first: int, steps: int, b: int, drawn: Rows, densities: Floats, alone: Floats, weighs: int
) -> None:
    """The same for coupled units, whose observations follow each other."""
    blocks, columns = filter_at(units.filters[0]).blocks, plan_at(units.plans[0]).columns
    resample_block(units, first, b)
    if first == 0:
        initialise_together(units, b)
    for step in range(steps):
        interval, place = first + step, step * units.count * columns * blocks + b
        advance_together(units, interval)
        if stopped(block_at(units.blocks[0]).stop):
            return
        if weighs:
            exchange_at(units, FOR_DMEASURE, interval)
            # The first unit computes the sums that all share, even if it has no data.
            leader = block_at(units.blocks[0])
            leader.observed = alone
            call(plan_at(units.plans[0]).dmeasure, leader)
            for u in range(units.count):
                own = densities + (place + u * columns * blocks)
                weigh_singly(plan_at(units.plans[u]), block_at(units.blocks[u]), interval, blocks, own, alone)
        exchange_at(units, FOR_RMEASURE, interval)
        for u in range(units.count):
            rows = drawn + (place + u * columns * blocks)
            draw_observations(plan_at(units.plans[u]), block_at(units.blocks[u]), interval, blocks, rows)
