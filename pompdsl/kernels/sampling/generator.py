"""Random numbers: one xoshiro256++ generator (Blackman and Vigna 2021) in each lane of each block."""

import math

from pompdsl.kernels.extend import inline, kernel
from pompdsl.kernels.layout import LANES
from pompdsl.kernels.memory import Block, Row, Words, half_row
from pompdsl.kernels.vectors.lanes import Bits, Lanes, Singles, fma, from_bits, sqrt, to_bits, where
from pompdsl.kernels.vectors.maths import log_moderate, sin_cos_reduced
from pompdsl.kernels.vectors.singles import COARSE_CELL, coarse_fraction, widen

_ONE_BITS = 1023 << 52
_SPLITMIX = tuple(word - 2**64 for word in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@inline
def _advance(s0: Bits, s1: Bits, s2: Bits, s3: Bits) -> tuple[Bits, Bits, Bits, Bits, Bits]:
    """The output, and then the next state."""
    total = s0 + s3
    s2 ^= s0
    s3 ^= s1
    return ((total << 23) | (total >> 41)) + s0, s0 ^ s3, s1 ^ s2, s2 ^ (s1 << 17), (s3 << 45) | (s3 >> 19)


@inline
def next_bits(state: Words) -> Bits:
    bits, s0, s1, s2, s3 = _advance(state[0], state[LANES], state[2 * LANES], state[3 * LANES])
    state[0], state[LANES], state[2 * LANES], state[3 * LANES] = s0, s1, s2, s3
    return bits


@inline
def _fill(state: Words, out: Row, size: int, coarse: bool) -> None:
    """The generators stay in registers for the whole row."""
    s0, s1, s2, s3 = state[0], state[LANES], state[2 * LANES], state[3 * LANES]
    halves = half_row(out, 0)
    for i in range(0, size, 2 * LANES if coarse else LANES):
        bits, s0, s1, s2, s3 = _advance(s0, s1, s2, s3)
        if coarse:
            halves[i], halves[i + LANES] = coarse_fraction(bits, False), coarse_fraction(bits, True)
        else:
            out[i] = _open_unit(bits)
    state[0], state[LANES], state[2 * LANES], state[3 * LANES] = s0, s1, s2, s3


@inline
def _open_unit(bits: Bits) -> Lanes:
    """The midpoint of one of 2^52 equal cells of (0, 1), picked by the high bits."""
    return from_bits((bits >> 12) | _ONE_BITS) - (1.0 - 2.0**-53)


@inline
def next_uniform(state: Words) -> Lanes:
    return _open_unit(next_bits(state))


@kernel
def fill_uniform(block: Block, out: Row, size: int) -> None:
    _fill(block.generator, out, size, False)


@kernel
def fill_coarse(block: Block, out: Row) -> None:
    """The first 23 bits of a uniform for each lane, in half 0 of the row. They come in pairs, like normals."""
    _fill(block.generator, out, block.size, True)


@inline
def _mixed(bits: Bits) -> Bits:
    bits = (bits ^ (bits >> 30)) * _SPLITMIX[1]
    bits = (bits ^ (bits >> 27)) * _SPLITMIX[2]
    return bits ^ (bits >> 31)


@kernel
def branch_off(state: Words, kept: Words) -> None:
    """Go on in an unrelated stream. `return_to` takes up the old one where it was."""
    for i in range(0, 4 * LANES, LANES):
        kept[i] = state[i]
        state[i] = _mixed(state[i])


@kernel
def return_to(state: Words, kept: Words) -> None:
    for i in range(0, 4 * LANES, LANES):
        state[i] = kept[i]


@inline
def refine(block: Block, i: int, coarse: Singles) -> Lanes:
    """The whole uniform. Its later bits are SplitMix64 (Steele, Lea and Flood 2014), seeded by the generator.

    Which lanes need them depends on the processor's rounding, so taking them must not move the generator on.
    """
    bits = _mixed(block.generator[LANES] + (i + 1) * _SPLITMIX[0])
    return fma(_open_unit(bits), COARSE_CELL, widen(coarse))


@kernel
def fill_normal(block: Block, out: Row, size: int) -> None:
    """Standard normals by Box and Muller (1958). They come in pairs, so it may write past `size` in the row."""
    state = block.generator
    for i in range(0, size, 2 * LANES):
        out[i] = sqrt(-2.0 * log_moderate(next_uniform(state)))
    for i in range(0, size, 2 * LANES):
        bits = next_bits(state)
        sine, cosine = sin_cos_reduced((_open_unit(bits) - 0.5) * (math.pi / 2))
        # Two spare bits carry the angle from the quarter circle around 0 to one of the four.
        radius = from_bits(to_bits(out[i]) | (bits << 63))
        swap = from_bits(((bits >> 1) << 63) | _ONE_BITS) < 0.0
        out[i] = radius * where(swap, sine, cosine)
        out[i + LANES] = radius * where(swap, cosine, sine)
