"""The bootstrap particle filter, with systematic resampling (Kitagawa 1996). It serves IF2 too.

A block fetches its own ancestors, is propagated and is weighed while it sits in the cache, so threads
only meet once for each observation, in `combine`.
"""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import ALIVE, BLOCK, FAULT_COUNT, GENERATOR_WORDS, LANES
from pompdsl.kernels.memory import Block, Filter, Ints, Plan, singly, stopped, words
from pompdsl.kernels.paths import advance, initialise, occupy, weigh
from pompdsl.kernels.perturbation import perturb
from pompdsl.kernels.vectors.lanes import greater, lane_max, lane_sum, splat, where
from pompdsl.kernels.vectors.maths import INF, exp, log


@inline
def population(job: Filter, b: int) -> int:
    return min(job.width, job.particles - b * job.width)


@inline
def _first_parent(job: Filter, half: int, child: int) -> tuple[int, int]:
    """The block and the lane of a child's parent, by bisection."""
    source, above = 0, job.blocks
    while above - source > 1:
        middle = (source + above) >> 1
        below = job.block_offset[middle] < child + 1
        source, above = (middle, above) if below else (source, middle)
    sums = singly(job.cumulative[half * job.blocks + source])
    scale, offset = job.block_scale[source], job.block_offset[source]
    lane, above = 0, population(job, source)
    while above - lane > 1:
        middle = (lane + above) >> 1
        below = sums[middle - 1] * scale + offset < child + 1
        lane, above = (middle, above) if below else (lane, middle)
    return source, lane


@inline
def _choose_parents(job: Filter, half: int, b: int, parents: Ints) -> None:
    """Where in the old states each lane's parent stands.

    Each candidate writes its name at its first child's place, and one with no children is overwritten by
    the next. A running maximum then fills the gaps. Neither loop has an unpredictable branch.
    """
    first, count = b * job.width, population(job, b)
    size = (count + LANES - 1) // LANES * LANES
    for j in range(size):
        parents[j] = 0
    source, lane = _first_parent(job, half, first)
    place = 0
    while place < count and source < job.blocks:
        sums = singly(job.cumulative[half * job.blocks + source])
        scale, offset = job.block_scale[source], job.block_offset[source]
        # The next block's offset has the last word, so rounding cannot give a child to a weight of zero.
        limit = int(job.block_offset[source + 1]) - first
        name, candidates = source * job.rows * BLOCK, population(job, source)
        while lane < candidates and place < min(count, limit):
            parents[place] = name + lane
            place = int(sums[lane] * scale + offset) - first
            lane += 1
        place, source, lane = limit, source + 1, 0
    latest = 0
    for j in range(size):
        latest = max(latest, parents[j])
        parents[j] = latest


@inline
def _turn(parents: Ints, spare: Ints, count: int, fraction: float) -> None:
    """Children come in their parents' order, which would keep separately resampled units paired as before."""
    by = int(fraction * count)
    for j in range(count):
        spare[j] = spare[count + j] = parents[j]
    for j in range(count):
        parents[j] = spare[by + j]


@kernel
def inherit(job: Filter, block: Block, interval: int, b: int) -> None:
    """Fill block b with the resampled particles of the observation before."""
    half, parents = (interval - 1) & 1, block.pending
    block.states = job.states + ((1 - half) * job.blocks + b) * job.rows
    if job.ess[interval - 1] > 0.0:
        _choose_parents(job, half, b, parents)
        if job.turning:
            _turn(parents, words(block.spare[0]), population(job, b), job.turns[interval - 1])
    else:
        for j in range(BLOCK):
            parents[j] = b * job.rows * BLOCK + j
    size = (population(job, b) + LANES - 1) // LANES * LANES
    old = job.states + half * job.blocks * job.rows
    first_row = 0
    if job.ess[interval - 1] > 0.0:
        # Only the living have children.
        first_row = 1
        for i in range(0, size, LANES):
            block.states[0, i] = ALIVE
    # Four rows share each look at a parent.
    grouped = job.rows - (job.rows - first_row) % 4
    for row in range(first_row, grouped, 4):
        sources, targets = words(old[row]), words(block.states[row])
        for j in range(size):
            parent = parents[j]
            for k in range(4):
                targets[k * BLOCK + j] = sources[k * BLOCK + parent]
    for row in range(grouped, job.rows):
        source, target = singly(old[row]), singly(block.states[row])
        for j in range(size):
            target[j] = source[parents[j]]
    occupy(block, population(job, b))
    if job.keep_ancestors:
        for j in range(size):
            job.ancestors[b * BLOCK + j] = parents[j] // (job.rows * BLOCK) * BLOCK + parents[j] % BLOCK


@inline
def sum_weights(job: Filter, block: Block, half: int, b: int) -> None:
    log_weight, sums, size = block.log_weight, job.cumulative[half * job.blocks + b], block.size
    highest = splat(-INF)
    for i in range(0, size, LANES):
        highest = greater(log_weight[i], highest)
    peak = lane_max(highest)
    squares = splat(0.0)
    for i in range(0, size, LANES):
        weight = where(log_weight[i] > -INF, exp(log_weight[i] - peak), 0.0)
        sums[i] = weight
        squares += weight * weight
    running = 0.0
    for j in range(size):
        running += singly(sums)[j]
        singly(sums)[j] = running
    job.block_peak[b] = peak
    job.block_squares[b] = lane_sum(squares)


@kernel
def filter_blocks(job: Filter, plan: Plan, block: Block, interval: int, first: int, last: int) -> None:
    """Resample, propagate and weigh the blocks from `first` up to `last`."""
    for b in range(first, last):
        if stopped(block.stop):
            return
        block.generator = job.generators + b * GENERATOR_WORDS
        if interval == 0:
            block.states = job.states + b * job.rows
            occupy(block, population(job, b))
        else:
            inherit(job, block, interval, b)
        if job.searched:
            perturb(job, block, interval)
        if interval == 0:
            initialise(plan, block, population(job, b))
        advance(plan, block, interval)
        weigh(plan, block, interval)
        sum_weights(job, block, interval & 1, b)


@kernel
def combine(job: Filter, interval: int) -> None:
    """The conditional log likelihood and the ESS, and each block's share of the next generation."""
    peak = -INF
    for b in range(job.blocks):
        peak = max(peak, job.block_peak[b])
    if peak == -INF:
        job.log_likelihood[interval], job.ess[interval] = -INF, 0.0
        return
    sums = job.cumulative + (interval & 1) * job.blocks
    total, squares = 0.0, 0.0
    for b in range(job.blocks):
        scale = job.block_scale[b] = exp(job.block_peak[b] - peak)
        total += scale * singly(sums[b])[population(job, b) - 1]
        squares += scale * scale * job.block_squares[b]
    job.log_likelihood[interval] = peak + log(total / job.particles)
    job.ess[interval] = total * total / squares
    # Kept away from 0 and 1, so that rounding cannot change the number of children.
    offset = 1e-6 + (1.0 - 2e-6) * job.uniforms[interval]
    for b in range(job.blocks):
        job.block_scale[b] *= job.particles / total
        job.block_offset[b] = offset
        offset += job.block_scale[b] * singly(sums[b])[population(job, b) - 1]
    job.block_offset[job.blocks] = offset


@kernel
def run_filter(job: Filter, plan: Plan, block: Block, first: int, last: int) -> int:
    """Filter these observations on one thread. Returns how far it got before a stop or a fault."""
    for interval in range(first, last):
        filter_blocks(job, plan, block, interval, 0, job.blocks)
        if stopped(block.stop) or (block.fault[FAULT_COUNT] > 0.0 and not job.drops_faults):
            return interval
        combine(job, interval)
    return last
