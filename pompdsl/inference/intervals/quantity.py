"""What a profile holds at each of its points: a parameter, a constant or a derived quantity."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
import sympy

from pompdsl.engine.paths import simulate_paths
from pompdsl.engine.run import Run
from pompdsl.errors import UsageError
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.search import ONE_SERIES
from pompdsl.inference.intervals.profile_curve import PLAIN, Scale
from pompdsl.inference.intervals.reparameterise import (
    choose_elimination,
    domain_of,
    eliminate,
    held_name,
    read_expression,
)
from pompdsl.language.diagnostics import ModelError, closest
from pompdsl.language.model import Constant, Parameter
from pompdsl.language.values import Values
from pompdsl.model.system import System

Point = dict[str, float]  # every constant and parameter

_DEFINITION = re.compile(r"\s*([^\W\d]\w*)\s*=(?!=)(.*)", re.DOTALL)


class Quantity:
    """Searches run on `searched` with `held` fixed. Points are in the terms of the user's model.

    `space` has what may move as the quantity does. `fitted` says whether a fit can estimate the quantity.
    `unit` is a large but plausible change on `scale`.
    """

    scale, unit, fitted, whole = PLAIN, 1.0, True, False
    searcher = ONE_SERIES

    def __init__(self, name: str, space: Space) -> None:
        self.name, self.space = name, space
        self.searched, self.held = space.system, space.fixed

    def of(self, point: Point) -> float:
        return point[self.name]

    def start_at(self, value: float, near: np.ndarray) -> Point:
        """A start for a search at this value, from a place on the estimation scale of `space`."""
        raise NotImplementedError

    def restored(self, end: Point) -> Point:
        """The end of a search, in the terms of the user's model."""
        return end


class _Parameter(Quantity):
    def __init__(self, parameter: Parameter, space: Space) -> None:
        system, name = space.system, parameter.name
        if name not in space.names:
            why = "is fixed" if name in space.fixed else "is decided by the fixed members of its simplex"
            raise UsageError(f"`{name}` {why}, so it cannot be profiled. Leave it free.")
        super().__init__(name, Space(system, space.values, [*space.fixed, name]))
        k = space.names.index(name)
        self.scale, self.unit = Scale(float(space.lows[k]), float(space.highs[k])), float(space.spans()[k])
        self._sharing = [other for other in parameter.simplex if other not in self.held]
        planner = system.compiled.planner
        timing = [*planner.start_inputs, *planner.timing_inputs]
        timing += planner.threshold_inputs if system.resolved.process.kind == "gillespie" else []
        self.fitted = system.is_deterministic or name not in timing

    def start_at(self, value: float, near: np.ndarray) -> Point:
        point = self.space.point(near) | {self.name: value}
        total, left = sum(point[name] for name in self._sharing), self.scale.high - value
        return point | {
            name: left * (point[name] / total if total else 1 / len(self._sharing)) for name in self._sharing
        }


class _Constant(Quantity):
    fitted = False

    def __init__(self, name: str, space: Space) -> None:
        super().__init__(name, space)
        value = space.values[name]
        if not math.isfinite(value):
            raise UsageError(f"`{name}` is {value}, so give it a finite value to start from with --set.")
        self.unit = abs(value) / 2 or 0.5
        if not self._runs_at(value):
            return
        # A constant declares no domain, so the values at which the model will not run stand for one.
        self.whole = value.is_integer() and not any(self._runs_at(value + step) for step in (-0.01, 0.01))
        if value > 0 and not self._runs_at(-1.0 if self.whole else -1e-6 * value):
            share = value < 1 and self._runs_at(1 - 1e-6) and not self._runs_at(1 + 1e-6)
            self.scale, self.unit = Scale(0.0, 1.0 if share else math.inf), 1.0

    def _at(self, value: float) -> Point:
        """Constants that are defined from this one follow it."""
        system = self.space.system
        known = Values(system.resolved, system.chosen | {self.name: value})
        return self.space.values | {c.name: float(known[c.symbol]) for c in system.resolved.constants}

    def _runs_at(self, value: float) -> bool:
        system = self.space.system
        try:
            simulate_paths(Run(system.compiled, system.values(self._at(value)), needs=("rmeasure",)), 1, 0)
        except (ModelError, UsageError):
            return False
        return True

    def start_at(self, value: float, near: np.ndarray) -> Point:
        return Space(self.space.system, self._at(value), self.held).point(near)


class _Derived(Quantity):
    def __init__(self, name: str, text: str, space: Space) -> None:
        super().__init__(name, space)
        system = space.system
        self._resolved, self._constant = system.resolved, held_name(system.resolved)
        self._expression = read_expression(self._resolved, text)
        self._eliminated = chosen = choose_elimination(space, self._expression, name)
        self.searched = system.rewritten(eliminate, text, chosen.name, chosen.outside > 0)
        self.scale = Scale(*domain_of(space, self._expression))
        if not math.isfinite(self.of(space.values)):
            raise UsageError(f"`{name}` is not a finite number at the parameters' current values.")
        if self.scale.is_plain:
            self.unit = float(np.linalg.norm(self._slopes(space.to_estimation(space.values))[1])) or 1.0

    def of(self, point: Point) -> float:
        return float(Values(self._resolved, point).of(self._expression))

    def _slopes(self, place: np.ndarray) -> tuple[float, np.ndarray]:
        """The quantity on its scale, and its change for one unit of each parameter."""
        steps = 1e-5 * np.vstack([0 * place, np.diag(self.space.spans())])
        table = self.space.values | self.space.to_natural(place + steps)
        found = self.scale.forward(Values(self._resolved, table).of(self._expression))
        return float(found[0]), (found[1:] - found[0]) / 1e-5

    def start_at(self, value: float, near: np.ndarray) -> Point:
        """Newton's steps share the change among the parameters, so that each stays in its domain."""
        for _ in range(60):
            with np.errstate(all="ignore"):
                here, slopes = self._slopes(near)
                step = (self.scale.forward(value) - here) * slopes / (slopes @ slopes)
            if not 1e-9 < (length := np.linalg.norm(step)) < math.inf:
                break
            near = near + step * self.space.spans() * min(1, 2 / length)
        point = self.space.point(near) | {self._constant: value}
        del point[self._eliminated.name]
        return point

    def restored(self, end: Point) -> Point:
        known = end | {
            self._eliminated.name: float(Values(self._resolved, end).of(self._eliminated.solution))
        }
        return {name: known[name] for name in self.space.values}


def quantity_named(system: System, text: str, values: Point, fixed: Sequence[str]) -> Quantity:
    """`text` is a name of the model's, an expression, or NAME = expression."""
    if not isinstance(text, str):
        raise UsageError(f'Name what to profile as text, such as "Beta" or "R0 = Beta/mu_I", not {text!r}.')
    resolved, space, text = system.resolved, Space(system, values, fixed), text.strip()
    variable = resolved.variables.get(sympy.Symbol(text.replace(", ", ",")))
    if isinstance(variable, Parameter):
        return _Parameter(variable, space)
    if isinstance(variable, Constant):
        return _Constant(variable.name, space)
    if variable in resolved.derived:
        return _Derived(variable.name, variable.name, space)
    if definition := _DEFINITION.fullmatch(text):
        if definition[1] in values:
            raise UsageError(f"`{definition[1]}` is a name of the model's. Give the expression another one.")
        return _Derived(definition[1], definition[2].strip(), space)
    if variable is None and not text.isidentifier():
        return _Derived(text, text, space)
    names = [*system.parameter_names, *(let.name for let in resolved.derived), *system.constants]
    if family := [name for name in names if name.startswith(f"{text}[")]:
        raise UsageError(f"`{text}` has several members. Profile one at a time, such as `{family[0]}`.")
    guess = None if variable else closest(text, names)
    why = "changes with time" if variable else "is not in the model"
    advice = f"Did you mean `{guess}`?" if guess else f"These can be: {', '.join(names[:40]) or 'none'}."
    raise UsageError(f"`{text}` {why}, so it cannot be profiled. {advice}")
