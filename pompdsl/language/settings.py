"""A user's values for constants and parameters, checked against the model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import closest
from pompdsl.language.functions import number
from pompdsl.language.model import Constant, Formula, Parameter, ResolvedModel, as_declared
from pompdsl.language.values import Values


def members(model: ResolvedModel, name: str) -> list[Constant | Parameter]:
    """The constant or parameter of this name, or every member of the family of this name."""
    settable: list[Constant | Parameter] = [*(c for c in model.constants if not c.hidden), *model.parameters]
    compact = name.replace(", ", ",") if isinstance(name, str) else name
    found = [v for v in settable if v.name in (name, compact)] or [v for v in settable if v.family == name]
    if found:
        return found
    other = next((v for v in model.variables.values() if name in (v.name, v.family)), None)
    if other:
        raise UsageError(
            f"`{name}` is a {type(other).__name__.lower()}; only a param or a const can be given a value."
        )
    names = [variable.name for variable in as_declared(settable)]
    guess = closest(str(name), {*names, *(variable.family for variable in settable)})
    advice = f"Did you mean `{guess}`?" if guess else f"It has: {', '.join(names[:40]) or 'none'}."
    raise UsageError(f"The model has no parameter or constant called `{name}`. {advice}")


def spelt_out(model: ResolvedModel, given: Mapping[str, Any] | None) -> dict[str, float]:
    """One finite number for each scalar name. A family takes one number for all, or one for each member."""
    if given is not None and not hasattr(given, "items"):
        raise UsageError(
            f'Give values as a mapping from name to number, such as {{"Beta": 2}}, not {given!r}.'
        )
    flat: dict[str, float] = {}
    derived = {let.name for let in model.derived}
    entries = [] if given is None else list(given.items())
    for name, value in entries:
        # An earlier result lists its derived quantities beside the parameters that decide them.
        if name in derived and all(parameter.name in dict(entries) for parameter in model.parameters):
            continue
        family = members(model, name)
        numbers = numbers_for(name, value, len(family), finite=isinstance(family[0], Parameter))
        flat |= {member.name: number for member, number in zip(family, numbers, strict=True)}
    return flat


def numbers_for(name: str, value: Any, count: int, *, finite: bool) -> list[float]:
    if type(value) is float and math.isfinite(value):
        return [value] * count
    try:
        numbers = np.broadcast_to(np.ravel(np.asarray(value, float)), count)
    except (TypeError, ValueError):
        wanted = "a number" if count == 1 else f"one number or {count}"
        raise UsageError(f"`{name}` needs {wanted}, not {value!r}.") from None
    if np.isnan(numbers).any() or (finite and np.isinf(numbers).any()):
        raise UsageError(f"`{name}` must be a finite number, not {value!r}.")
    return list(numbers.tolist())


def outside_domain(name: str, value: float, low: float, high: float, in_simplex: bool) -> UsageError:
    domain = "positive" if (low, high) == (0, math.inf) or in_simplex else f"in ({low:g}, {high:g})"
    return UsageError(f"`{name}` is declared {domain}, so it cannot be {value:g}.")


def complete(model: ResolvedModel, given: Mapping[str, float]) -> dict[str, float]:
    """Every constant and parameter. A domain's ends are allowed, so that a noise can be switched off."""
    values = Values(model, given)
    result = {
        variable.name: float(values[variable.symbol]) for variable in (*model.constants, *model.parameters)
    }
    for parameter in model.parameters:
        low, high = float(values.of(parameter.low)), float(values.of(parameter.high))
        if not low <= result[parameter.name] <= (math.inf if parameter.simplex else high):
            raise outside_domain(parameter.name, result[parameter.name], low, high, bool(parameter.simplex))
    for simplex in {parameter.simplex for parameter in model.parameters if parameter.simplex}:
        result |= on_simplex(
            {name: result[name] for name in simplex}, [name for name in simplex if name in given]
        )
    return result


def on_simplex(fractions: dict[str, float], chosen: Iterable[str]) -> dict[str, float]:
    """If only some members were chosen, they keep their values and the others share what is left."""
    kept = {name: fractions[name] for name in chosen}
    if len(kept) == len(fractions):
        kept = {}
    left, others = 1 - sum(kept.values()), sum(value for name, value in fractions.items() if name not in kept)
    if left < 0 or others <= 0:
        raise UsageError(
            f"{', '.join(fractions)} are fractions that sum to 1, so they cannot take these values."
        )
    if abs(left - others) < 1e-12:
        return fractions
    return {name: kept.get(name, value * left / others) for name, value in fractions.items()}


def column_constants(model: ResolvedModel) -> dict[str, float]:
    """Those that the `column` statements use, with their values."""
    values = Values(model)
    used = {symbol for column in model.columns for symbol in model.inputs(column.value)}
    return {each.name: float(values[each.symbol]) for each in model.constants if each.symbol in used}


def with_constants(model: ResolvedModel, given: Mapping[str, Any] | None) -> ResolvedModel:
    """The model as if its file had these constants, so that the checks judge what will really run."""
    chosen = spelt_out(model, given)
    constants = tuple(
        replace(constant, value=Formula(number(chosen[constant.name]), constant.value.span))
        if constant.name in chosen
        else constant
        for constant in model.constants
    )
    return replace(model, constants=constants) if chosen else model
