"""A model's scenarios, as one larger model in which switches turn each of them on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import sympy

from pompdsl.language.diagnostics import Span

if TYPE_CHECKING:
    from pompdsl.language.model import ResolvedModel

BASELINE = "baseline"
NEVER = 1e300  # the time of what is switched off


@dataclass(frozen=True)
class Change:
    """`value` is the `let` that stands for the target once the change has been made."""

    target: sympy.Symbol
    value: sympy.Symbol
    span: Span


@dataclass(frozen=True)
class Phase:
    """The changes of one scenario `from` one time. Whoever runs the model sets `switch` to 1 at that time."""

    switch: str
    time: sympy.Symbol  # a `let` of constants and parameters
    changes: tuple[Change, ...]


@dataclass(frozen=True)
class Scenario:
    """Its events happen only if `switch` is 1. Each phase builds on those before it."""

    name: str
    switch: str
    phases: tuple[Phase, ...]
    statements: tuple[Span, ...]


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The switches are parameters of `model`. While all are 0, as by default, it is the baseline."""

    model: ResolvedModel
    by_name: dict[str, Scenario]  # in the order of the file


def tally_name(model: ResolvedModel, name: str) -> str:
    """A count with `over` or `since last` has a plain twin among the scenarios, which sees each move once."""
    variable = model.variables[sympy.Symbol(name)]
    is_plain = not (getattr(variable, "window", None) or getattr(variable, "since_last", None))
    return name if is_plain else f"all `{name}`"


def with_scenarios(model: ResolvedModel) -> ResolvedModel:
    assert model.scenarios
    return model.scenarios.model
