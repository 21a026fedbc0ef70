"""Ranges of parameters: those that users give, and those that a model suggests."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pompdsl.arguments import finite_number
from pompdsl.errors import UsageError
from pompdsl.inference.core.space import Space
from pompdsl.language.values import Values
from pompdsl.model.panel import Panel
from pompdsl.model.system import System

Range = tuple[float, float]
Box = dict[str, Range]
UNBOUNDED = (-math.inf, math.inf)


def checked_range(name: str, ends: Any, domain: Range = UNBOUNDED) -> Range:
    try:
        low, high = ends
    except (TypeError, ValueError):
        raise UsageError(f"The range of `{name}` must be a pair (low, high), not {ends!r}.") from None
    low, high = (finite_number(end, f"Each end of the range of `{name}`") for end in (low, high))
    if not 0 < high - low < math.inf:
        raise UsageError(f"The range of `{name}` must run from low to high, not from {low:g} to {high:g}.")
    if low < domain[0] or high > domain[1]:
        raise UsageError(
            f"`{name}` is declared in ({domain[0]:g}, {domain[1]:g}), "
            f"so it cannot range from {low:g} to {high:g}."
        )
    return low, high


def checked_box(box: object, system: System | Panel | None = None) -> Box:
    """With a model, the names must be its own, and a family's range goes to each member."""
    if not isinstance(box, Mapping):
        raise UsageError(f'A box maps names to (low, high), such as {{"Beta": (1, 5)}}, not {box!r}.')
    if system is None:
        return {str(name): checked_range(name, ends) for name, ends in box.items()}
    limits = domains(system)
    return {
        member: checked_range(member, ends, limits.get(member, UNBOUNDED))
        for name, ends in box.items()
        for member in system.members(name)
    }


def domains(system: System | Panel) -> Box:
    if isinstance(system, Panel):
        return system.gathered(lambda label: domains(system.unit(label)))
    known = Values(system.resolved, system.values())
    return {p.name: (float(known.of(p.low)), float(known.of(p.high))) for p in system.resolved.parameters}


def search_boxes(system: System | Panel) -> Box:
    """Of the parameters that have one, in the model's order."""
    if isinstance(system, Panel):
        return system.gathered(lambda label: search_boxes(system.unit(label)))
    space = Space(system, system.values())
    found = {parameter.name: space.search_box(parameter) for parameter in system.resolved.parameters}
    return {name: ends for name in system.parameter_names if (ends := found[name])}


def plausible_range(system: System | Panel, name: str) -> Range:
    """The `search` box, or else a large but believable range, around the current value."""
    if isinstance(system, Panel):
        inner, label = system.inward(name)
        return plausible_range(system.unit(label or system.labels[0]), inner)
    value = system.values()[name]
    if ends := search_boxes(system).get(name):
        return min(ends[0], value), max(ends[1], value)
    known = Values(system.resolved, system.constants)
    default = next((float(known[p.symbol]) for p in system.resolved.parameters if p.name == name), value)
    low, high = domains(system).get(name, UNBOUNDED)
    # A value at the very end of its domain says nothing of the scale, but the declared default does.
    origin = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    reach = max(abs(value - origin), abs(default - origin)) / 2 or 0.5
    return max(value - reach, low), min(value + reach, high)


def rounded_outwards(ends: Range, domain: Range = UNBOUNDED) -> Range:
    """To about a hundredth of its width, so that it can be typed."""
    digits = 1 - math.floor(math.log10(ends[1] - ends[0]))
    step = 10.0**-digits
    low, high = (
        round(math.floor(ends[0] / step) * step, digits),
        round(math.ceil(ends[1] / step) * step, digits),
    )
    return max(low, domain[0]), min(high, domain[1])


def as_flags(box: Box) -> str:
    return " ".join(f"--box {name}={low:.12g}:{high:.12g}" for name, (low, high) in box.items())
