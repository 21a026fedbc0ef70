"""Lanes in single precision, for a first answer whose error is bounded. No result is left at this precision."""

import math

from llvmlite import ir

from pompdsl.kernels.extend import inline, primitive
from pompdsl.kernels.layout import LANES
from pompdsl.kernels.vectors.lanes import DOUBLES, Bits, Lanes, Singles, fma, lesser, repeat, where

ROUNDING = 2.0**-24  # the most relative error of one operation
COARSE_CELL = 2.0**-23
LARGEST_LABEL = 255

_I32 = ir.IntType(32)
_SINGLES, _BITS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_I32, LANES)
_ROUNDER = 1.5 * 2.0**23
_ROOT_HALF_BITS = 0x3F3504F3
# Interpolated at Chebyshev points: exp(r) for |r| <= log(2)/2, and (2 atanh(s) - 2s)/s^3 in powers of s^2.
_EXP = (1.0000000756, 1.0000000108, 0.4999886773, 0.1666650502, 0.0419176907, 0.0083691747)
_EXPM1 = (
    0.5000000773,
    0.1666610993,
    0.0417303479,
    0.0080811421,
    0.0017866291,
)  # (exp(h) - 1 - h)/h^2, from 0 to log(2)
_ATANH = (0.6666668505, 0.3998877828, 0.2958005304)


@primitive
def narrow(builder: ir.IRBuilder, x: Lanes) -> Singles:
    return builder.fptrunc(x, _SINGLES)


@primitive
def widen(builder: ir.IRBuilder, x: Singles) -> Lanes:
    return builder.fpext(x, DOUBLES)


@primitive
def coarse_fraction(builder: ir.IRBuilder, bits: Bits, half: bool) -> Singles:
    """A multiple of COARSE_CELL in [0, 1), from each 32 bits in one half of these."""
    words = builder.bitcast(bits, ir.VectorType(_I32, 2 * LANES))
    halves = [ir.VectorType(_I32, LANES)(list(range(first, first + LANES))) for first in (LANES, 0)]
    chosen = builder.select(half, *(builder.shuffle_vector(words, words, places) for places in halves))
    above_one = builder.or_(builder.lshr(chosen, repeat(builder, _I32(9))), repeat(builder, _I32(127 << 23)))
    return builder.fsub(builder.bitcast(above_one, _SINGLES), repeat(builder, ir.FloatType()(1)))


@primitive
def least_positive(builder: ir.IRBuilder, least: Singles, x: Singles, label: Singles) -> Singles:
    """`least`, or x with the label's bits in place of its last eight if that is smaller and not negative.

    Read as unsigned integers, the positive numbers are in order and all the negative ones come after.
    """
    held, bits = builder.bitcast(least, _BITS), builder.bitcast(x, _BITS)
    bits = builder.and_(bits, repeat(builder, _I32(~LARGEST_LABEL)))
    bits = builder.or_(bits, builder.bitcast(label, _BITS))
    return builder.bitcast(builder.select(builder.icmp_unsigned("<", bits, held), bits, held), _SINGLES)


@primitive
def label_of(builder: ir.IRBuilder, x: Singles) -> Lanes:
    label = builder.and_(builder.bitcast(x, _BITS), repeat(builder, _I32(LARGEST_LABEL)))
    return builder.sitofp(label, DOUBLES)


@primitive
def _times_two_to(builder: ir.IRBuilder, x: Singles, rounded: Singles) -> Singles:
    """The power stands in the low bits of `rounded`."""
    exponent = builder.shl(builder.bitcast(rounded, _BITS), repeat(builder, _I32(23)))
    return builder.bitcast(builder.add(builder.bitcast(x, _BITS), exponent), _SINGLES)


@inline
def decay(x: Singles) -> Singles:
    """exp(-x) for x from 0 to 85, within x + 8 roundings. Estrin's scheme keeps the chain of products short."""
    rounded = fma(x, -1 / math.log(2), _ROUNDER)
    r = fma(rounded - _ROUNDER, -math.log(2), -x)
    higher = fma(fma(r, _EXP[5], _EXP[4]), r * r, fma(r, _EXP[3], _EXP[2]))
    return _times_two_to(fma(higher, r * r, fma(r, _EXP[1], _EXP[0])), rounded)


@inline
def rough_expm1(h: Singles) -> Singles:
    """For h from 0 to log(2), within 3 roundings."""
    square = h * h
    higher = fma(square, _EXPM1[4], fma(h, _EXPM1[3], _EXPM1[2]))
    return fma(square, fma(square, higher, fma(h, _EXPM1[1], _EXPM1[0])), h)


@primitive
def _exponent(builder: ir.IRBuilder, x: Singles) -> Singles:
    """The whole number nearest to log2(x)."""
    bits = builder.sub(builder.bitcast(x, _BITS), repeat(builder, _I32(_ROOT_HALF_BITS)))
    return builder.sitofp(builder.ashr(bits, repeat(builder, _I32(23))), _SINGLES)


@inline
def rough_log(x: Singles, less_one: Singles) -> Singles:
    """log(x) for a positive x, within 6 roundings. `less_one` is x - 1, which the caller may know better."""
    exponent = _exponent(x)
    f = where(exponent == 0.0, less_one, _times_two_to(x, _ROUNDER - exponent) - 1.0)
    s = f / (2.0 + f)
    square = s * s
    rest = s * fma(square, fma(square, fma(square, _ATANH[2], _ATANH[1]), _ATANH[0]), -f)
    return fma(exponent, math.log(2), f + rest)


@inline
def rough_log_ratio(a: Singles, b: Singles, difference: Singles) -> Singles:
    """log(a/b) given a - b, within 12 roundings however close a and b are."""
    step = abs(difference) / lesser(a, b)
    size = rough_log(1.0 + step, step)
    return where(difference < 0.0, -size, size)
