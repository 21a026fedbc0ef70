"""IF2's random walk of the parameters (Ionides, Nguyen, Atchadé, Stoev and King 2015)."""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import ABOVE, BELOW, BETWEEN, LANES, SIMPLEX
from pompdsl.kernels.memory import Block, Filter, Rows
from pompdsl.kernels.sampling.generator import fill_normal
from pompdsl.kernels.vectors.lanes import Lanes, fma, lesser, splat
from pompdsl.kernels.vectors.maths import exp


@inline
def _simplex_total(job: Filter, walkers: Rows, member: int, i: int) -> Lanes:
    """The reciprocal of one member's fraction."""
    total = splat(0.0)
    for other in range(job.searched):
        if job.scale_group[other] == job.scale_group[member]:
            total += exp(walkers[other, i] - walkers[member, i])
    return total


@kernel
def perturb(job: Filter, block: Block, interval: int) -> None:
    """Step each searched parameter on its estimation scale, and write its natural value for the model."""
    walkers, normal, size = block.states + block.state_rows, block.spare[0], block.size
    for k in range(job.searched):
        if interval == 0 or not job.walk_at_start_only[k]:
            sd = job.walk_sd[k] * job.cooling[interval]
            fill_normal(block, normal, size)
            for i in range(0, size, LANES):
                walkers[k, i] = fma(normal[i], sd, walkers[k, i])
    for k in range(job.searched):
        kind, low, high = job.scale_kind[k], job.scale_low[k], job.scale_high[k]
        natural = block.parameters[job.scale_row[k]]
        for i in range(0, size, LANES):
            value = walkers[k, i]
            if kind == ABOVE:
                value = low + exp(value)
            elif kind == BELOW:
                value = high - exp(value)
            elif kind == BETWEEN:
                value = lesser(low + (high - low) / (1.0 + exp(-value)), high)
            elif kind == SIMPLEX:
                value = high / _simplex_total(job, walkers, k, i)
            natural[i] = value
