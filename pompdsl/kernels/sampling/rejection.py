"""Rejection sampling on a block: a cheap first pass in place, then only the undecided lanes, packed."""

from typing import Any

import numpy as np

from pompdsl.kernels.extend import inline, subroutine
from pompdsl.kernels.layout import LANES
from pompdsl.kernels.memory import Block, Row, singly, words
from pompdsl.kernels.sampling.generator import branch_off, fill_uniform, return_to
from pompdsl.kernels.vectors.lanes import lane_flags, lane_sum, lowest_flag, splat, where

WANTED = -1.0
_WANTED_BITS = int(np.float64(WANTED).view(np.int64))  # integers are cheaper to test one at a time
_EVERY_LANE = 2**LANES - 1

# The spare rows from here up belong to the samplers that are built on these.
FIRST_FREE_ROW = 7


@inline
def _list_wanted(block: Block, out: Row) -> int:
    lanes = block.pending
    count = 0
    for i in range(0, block.size, LANES):
        flags = _EVERY_LANE if block.paired else lane_flags(out[i] == WANTED)
        while flags:
            lanes[count] = i + lowest_flag(flags)
            flags &= flags - 1
            count += 1
    return count


def rejection_sampler(squeeze: Any, decide: Any, fill_proposals: Any) -> Any:
    """A function that replaces each WANTED in a row by a draw, which is never negative.

    `squeeze` and `decide` map (first argument, second argument, proposal, uniform) to a draw or to WANTED.
    `squeeze` accepts only what is cheap to accept; `decide` is the whole test, and must accept NaN so
    that bad arguments cannot make a loop without end.

    In a `paired` block every lane stays in its place in every trial, and the generator ends where it began.
    """

    def draw(block: Block, out: Row, first: Row, second: Row) -> None:
        size, spare, lanes = block.size, block.spare, block.pending
        proposal, uniform = spare[0], spare[1]
        packed_first, packed_second, packed_proposal = spare[2], spare[3], spare[4]
        packed_uniform, packed_out = spare[5], spare[6]

        wanted = splat(0.0)
        for i in range(0, size, LANES):
            wanted += where(out[i] == WANTED, 1.0, 0.0)
        squeezed = 2 * lane_sum(wanted) > size and not block.paired
        if block.paired:
            branch_off(block.generator, block.set_aside)
        if squeezed:
            fill_proposals(block, proposal, size)
            fill_uniform(block, uniform, size)
            for i in range(0, size, LANES):
                drawn = squeeze(first[i], second[i], proposal[i], uniform[i])
                out[i] = where(out[i] == WANTED, drawn, out[i])

        count = _list_wanted(block, out)
        while count:
            # Lanes that would be idle repeat the list with fresh numbers, so the last few finish sooner.
            padded = (count + LANES - 1) // LANES * LANES
            for j in range(count, padded):
                lanes[j] = lanes[j - count]
            for j in range(padded):
                singly(packed_first)[j] = singly(first)[lanes[j]]
                singly(packed_second)[j] = singly(second)[lanes[j]]
            fill_proposals(block, packed_proposal, padded)
            fill_uniform(block, packed_uniform, padded)
            if squeezed:
                for j in range(count):
                    singly(packed_proposal)[j] = singly(proposal)[lanes[j]]
                    singly(packed_uniform)[j] = singly(uniform)[lanes[j]]
                squeezed = False
            for i in range(0, padded, LANES):
                packed_out[i] = decide(
                    packed_first[i], packed_second[i], packed_proposal[i], packed_uniform[i]
                )
            # A lane keeps its first accepted draw, so a trial that the squeeze left open is settled first.
            for j in range(padded):
                held = words(out)[lanes[j]]
                words(out)[lanes[j]] = words(packed_out)[j] if held == _WANTED_BITS else held
            left = 0
            for j in range(count):
                lanes[left] = lanes[j]
                left += words(out)[lanes[j]] == _WANTED_BITS
            count = _list_wanted(block, out) if left and block.paired else left
        if block.paired:
            return_to(block.generator, block.set_aside)

    return subroutine(draw)
