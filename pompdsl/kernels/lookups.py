"""Values chosen while running: by a computed subscript, or by whether there is one yet."""

from pompdsl.kernels.extend import inline, lanewise
from pompdsl.kernels.layout import BLOCK
from pompdsl.kernels.memory import Floats, Row
from pompdsl.kernels.vectors.lanes import Lanes, splat, where
from pompdsl.kernels.vectors.maths import NAN

_SLACK = 1e-9


@lanewise
def pick(family: Floats, count: int, place: Lanes) -> Lanes:
    """NaN if there is no such member."""
    picked = splat(NAN)
    for k in range(count):
        picked = where(abs(place - k) <= _SLACK, family[k], picked)
    return picked


@inline
def pick_own(first: Row, i: int, count: int, place: Lanes) -> Lanes:
    """From a run of rows."""
    picked = splat(NAN)
    for k in range(count):
        picked = where(abs(place - k) <= _SLACK, first[k * BLOCK + i], picked)
    return picked


@lanewise
def or_else(value: Lanes, default: Lanes) -> Lanes:
    return where(value == value, value, default)
