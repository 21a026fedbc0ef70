"""The search for values at which an expression leaves its range."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from pompdsl.checks.analysis.intervals import Intervals
from pompdsl.checks.analysis.reachable import Reachable
from pompdsl.checks.analysis.situations import Moment, Scenarios, Unknown
from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.language.diagnostics import WHOLE_MODEL
from pompdsl.language.distributions import Range
from pompdsl.language.functions import Pick
from pompdsl.language.model import Constant, Formula, Observation, Parameter, Timing

_MOST_SHOWN = 8


@dataclass(frozen=True)
class Witness:
    value: float
    values: dict[str, float]  # of the names in the expression that are not constants, parameters first
    parameters: tuple[Parameter, ...]
    at_defaults: bool
    always: bool  # proved, not just seen
    stray_subscript: str = ""  # what is wrong with a computed subscript, if that is the cause

    @property
    def account(self) -> str:
        """Like "-1 when Beta = 2"."""
        pairs = [f"{name} = {shown(value)}" for name, value in self.values.items()]
        more = " and so on" if len(pairs) > _MOST_SHOWN else ""
        return shown(self.value) + (f" when {', '.join(pairs[:_MOST_SHOWN])}{more}" if pairs else "")

    def remedy(self, allowed: Range) -> str:
        """What to change so that the expression keeps within the range."""
        if self.stray_subscript:
            return f"{self.stray_subscript}. Keep it in range with `floor`, `%`, `min` or `max`."
        if allowed.low <= self.value <= allowed.high and allowed.whole:
            return "Put `round(…)` around it."
        if self.always:
            return "Check its signs and terms."
        is_fraction = allowed.high == 1
        for parameter in self.parameters:
            value = self.values[parameter.name]
            if (value <= 0 and not self.at_defaults) or (is_fraction and value > 1):
                domain = "in (0, 1)" if is_fraction else "positive"
                return f"If `{parameter.name}` should not be {shown(value)}, declare it `{domain}`."
        if math.isnan(self.value):
            return "Look for 0/0, or a log, root or power of a negative number."
        if self.value == 0 or math.isinf(self.value):
            return "Add a small amount, such as 1e-6, to whatever can reach 0."
        bound = f"min(…, {shown(allowed.high)})" if self.value > allowed.high else "max(…, 0)"
        if self.parameters:
            names = " or ".join(f"`{parameter.name}`" for parameter in self.parameters[:3])
            return f"Narrow the domain of {names} with `in (low, high)`, or write `{bound}`."
        return f"Check its terms, or write `{bound}`."


class Search:
    """A place is a moment with the scenarios that count at it. Each method may raise `Unknown`."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._scenarios = Scenarios(subject)
        self._reachable = Reachable(self._scenarios)
        self._intervals = Intervals(subject)

    def at_start(self) -> Place:
        return Place(self._reachable.initial, True)

    @cached_property
    def _process(self) -> Place:
        return self._at(self._scenarios.process_times)

    @cached_property
    def _observed(self) -> Place:
        return self._at(self._scenarios.observation_times())

    def in_process(self) -> Place:
        return self._process

    def at_event(self, timing: Timing) -> Place:
        return self._at(self._scenarios.event_times(timing))

    def at_observation(self, observation: Observation) -> Place:
        if not len(self._subject.dataset.times):
            return self._observed
        values = self._subject.dataset.observations[observation.name]
        return self._observed.where(~np.isnan(values[self._scenarios.rows]))

    def _at(self, times: np.ndarray) -> Place:
        place = Place(self._reachable.at(times), np.isfinite(times))
        for rejection in self._subject.model.rejections:
            with suppress(Unknown):
                place = place.where(place.moment.of(rejection.expr) == 0)
        return place

    def witness(self, expression: sympy.Expr, allowed: Range, place: Place) -> Witness | None:
        subject, moment = self._subject, place.moment
        values = moment.of(expression)
        wrong = ~allowed.contains(values) & place.counts
        if not wrong.any():
            return None
        leaves = subject.leaves(expression)
        if subject.is_constant(expression):
            value = subject.default(expression)
            return None if allowed.contains(value) else Witness(value, {}, (), True, True)
        possible = np.broadcast_to(place.counts, values.shape).copy()
        occupied = np.ones(values.shape, bool)
        for symbol in subject.states_in(expression):
            possible &= np.isfinite(moment.of(symbol))
            occupied &= moment.of(symbol) != 0
        never_right = bool(wrong[possible].all())
        wrong &= possible & self._is_credible(values, allowed, occupied)
        if not wrong.any():
            return None
        first = int(wrong.argmax())
        variables = subject.model.variables
        parameters = [each for each in map(variables.get, leaves) if isinstance(each, Parameter)]
        others = [symbol for symbol in leaves if not isinstance(variables.get(symbol), Constant | Parameter)]
        named = [*(parameter.symbol for parameter in parameters), *others]
        low, high = self._intervals.of(expression) if never_right else (-math.inf, math.inf)
        return Witness(
            value=float(values[first]),
            values={symbol.name: float(moment.of(symbol)[first]) for symbol in named},
            parameters=tuple(parameters),
            at_defaults=first == 0,
            always=high <= allowed.low or low >= allowed.high,
            stray_subscript=self._stray_subscript(expression, moment, first)
            if np.isnan(values[first])
            else "",
        )

    def _stray_subscript(self, expression: sympy.Expr, moment: Moment, scenario: int) -> str:
        for pick in sorted(
            self._subject.model.terms_reaching([Formula(expression, WHOLE_MODEL)], Pick), key=str
        ):
            if not moment.of(pick.valid)[scenario]:
                subscript, first, *members = pick.args
                family = min(
                    symbol.name for symbol in members[0].free_symbols if "[" in symbol.name
                ).partition("[")[0]
                return (
                    f"A subscript of `{family}` is then {shown(moment.of(subscript)[scenario])}, but must be "
                    f"a whole number from {first} to {first + len(members) - 1}"
                )
        return ""

    def _is_credible(self, values: np.ndarray, allowed: Range, occupied: np.ndarray) -> np.ndarray:
        """False where the trouble may be rounding, overflow, or 0/0 in a population that has died out."""
        clear = (values < allowed.low) | (values > allowed.high + 1e-9)
        if allowed.whole:
            clear |= np.abs(values - np.rint(values)) > 1e-12 * np.maximum(np.abs(values), 1)
            clear &= values < 2.0**53
        at_edge = np.isneginf(values) | ((values == allowed.low) & (not allowed.includes_low))
        if self._subject.is_skeleton:
            at_edge &= occupied
        undefined = ~np.isfinite(values) & occupied
        return (clear & np.isfinite(values)) | ((at_edge | undefined) & self._scenarios.is_mild)


@dataclass(frozen=True)
class Place:
    moment: Moment
    counts: bool | np.ndarray

    def where(self, holds: np.ndarray) -> Place:
        return Place(self.moment, self.counts & holds)
