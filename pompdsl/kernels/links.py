"""How coupled units send each other terms, and read them."""

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import ALIVE
from pompdsl.kernels.memory import Block, Row, Units, block_at, call
from pompdsl.kernels.vectors.lanes import Lanes, where


@kernel
def exchange(units: Units, purpose: int) -> None:
    """Every unit computes the terms that the others are about to read. A term that holds a sum waits a round."""
    for sender in range(units.sender_bounds[purpose], units.sender_bounds[purpose + 1]):
        for u in range(units.count):
            call(units.senders[sender], block_at(units.blocks[u]))


@inline
def send(block: Block, i: int, row: Row, value: Lanes) -> None:
    """A particle that has stopped goes on showing its last values, so that it causes no fault elsewhere."""
    row[i] = where(block.states[0, i] == ALIVE, value, row[i])


@inline
def linked(block: Block, link: int, row: Row, i: int) -> Lanes:
    """One of the state rows, as the unit at the other end of the link has it."""
    return row[i + (block.link_units[link] - block.unit) * block.unit_stride]


@inline
def link_weight(block: Block, link: int, number: int) -> float:
    return block.link_weights[link * block.link_width + number]
