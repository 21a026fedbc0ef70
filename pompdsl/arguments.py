"""Checks on the arguments of public functions."""

import math
from collections.abc import Collection
from numbers import Real

from pompdsl.errors import UsageError


def finite_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise UsageError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def whole_number(value: object, name: str, least: int = 1) -> int:
    """A float such as 1e5 will do."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not least <= float(value) < 2**63
        or value % 1
    ):
        raise UsageError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(float(value))


def fraction(value: object, name: str) -> float:
    """Strictly between 0 and 1."""
    if not 0 < (number := finite_number(value, name)) < 1:
        raise UsageError(f"{name} must lie between 0 and 1, not {value!r}.")
    return number


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value
