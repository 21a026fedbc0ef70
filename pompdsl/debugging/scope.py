"""The interpreter's particles, and the values of expressions for them at one moment."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy

from pompdsl.data.dataset import CovariateTable
from pompdsl.debugging import laws
from pompdsl.debugging.laws import Array
from pompdsl.debugging.operations import OPERATIONS, delay_weights, is_member
from pompdsl.language.delays import Delayed
from pompdsl.language.diagnostics import ModelError, Span, error
from pompdsl.language.distributions import COUNT, POSITIVE, PROBABILITY, Range, argument_range
from pompdsl.language.functions import CountLag, CovariateLag, Lag, Pick, Previous
from pompdsl.language.model import (
    Count,
    Covariate,
    Draw,
    Formula,
    Joint,
    Let,
    Noise,
    ResolvedModel,
    State,
)


class Row(NamedTuple):
    """One number that each particle holds. `place` counts stages, or steps or restarts back, from 1."""

    name: str
    kind: str = "value"  # or "stage", "lag", "past", "previous" or "alive"
    place: int = 0

    def __str__(self) -> str:
        forms = {"value": "{}", "stage": "{} (stage {})", "previous": "previous({})", "alive": "not rejected"}
        return forms.get(self.kind, "lag({}, {})").format(self.name, self.place)


Rows = dict[Row, Array]
Listener = Callable[["Scope", str, str, Array | float, Span], None]
Reading = Callable[["Scope"], Array]
# 1, or NaN once rejected. It also gives a model with no states its number of particles.
ALIVE = Row("", "alive")


def size_of(rows: Rows) -> int:
    return len(rows[ALIVE])


def take(rows: Rows, which: Array) -> Rows:
    return {row: values[which] for row, values in rows.items()}


def without(rows: Rows, rejected: Array) -> Rows:
    return (
        {row: np.where(rejected, np.nan, values) for row, values in rows.items()} if rejected.any() else rows
    )


def rows_of(state: State) -> list[Row]:
    if state.stages == 1:
        return [Row(state.name)]
    return [Row(state.name, "stage", place + 1) for place in range(state.stages)]


_HINT = "Change the expression, or the parameters' domains, so that it cannot take this value."


class Fault(ModelError):
    """The interpreter met an impossible value."""


@dataclass
class Setting:
    """What stays the same through a run. `values` holds every constant and parameter."""

    model: ResolvedModel
    values: Mapping[str, float]
    covariates: Mapping[str, CovariateTable]
    rng: np.random.Generator
    listener: Listener | None = None
    spacings: dict[str, float] = field(default_factory=dict)  # between the restarts of each delayed count
    # By identity, because sympy is slow to hash and to compare. The expression is kept so that its id is.
    readings: dict[int, tuple[sympy.Expr, Reading]] = field(default_factory=dict)
    weights: dict[tuple[Delayed, tuple[float, ...]], Array] = field(default_factory=dict)


@dataclass
class Scope:
    """Each name is worked out, or drawn, when it is first needed, and then keeps its value.

    Undefined arithmetic gives NaN or inf, which is a fault only where it is used.
    """

    setting: Setting
    time: Array | float = np.nan
    dt: float = np.nan
    rows: Rows = field(default_factory=dict)
    size: int = 1
    known: dict[str, Array] = field(default_factory=dict)
    clocks: Array | None = None  # each particle's own time, where `time` is only that of the rates

    def of(self, expression: sympy.Expr) -> Array:
        with np.errstate(all="ignore"):
            return self._visit(expression)

    def number(self, formula: Formula) -> float:
        return float(self.of(formula.expr))

    def each(self, expression: sympy.Expr) -> np.ndarray:
        return np.full(self.size, self.of(expression), float)

    def within(self, formula: Formula, allowed: Range, what: str) -> np.ndarray:
        value = self.each(formula.expr)
        self.require(allowed.contains(value), value, allowed.words, what, formula.span, [formula])
        return np.rint(value) if allowed.whole else value

    def arguments(self, draw: Draw, *, as_density: bool = False) -> dict[str, np.ndarray]:
        found = {
            name: self.within(
                formula,
                argument_range(draw.distribution, name, as_density=as_density),
                f"the {name} of {draw.name}",
            )
            for name, formula in draw.arguments.items()
        }
        if draw.name == "Uniform":
            low, formulas = found["low"], list(draw.arguments.values())
            problem = "below its high", "the low of Uniform"
            self.require(low < found["high"], low, *problem, draw.span, formulas)
        return found

    def law(self, draw: Draw, *, as_density: bool = False) -> laws.Law:
        law = laws.law(draw.name, self.arguments(draw, as_density=as_density), self.dt)
        if not draw.zero:
            return law
        return laws.zero_inflated(self.within(draw.zero, PROBABILITY, "the p of ZeroInflated"), law)

    def sharing(self, joint: Joint) -> laws.Sharing:
        name = "DirichletMultinomial" if joint.size else "Multinomial"
        return laws.Sharing(
            self.within(joint.n, COUNT, f"the n of {name}"),
            np.stack([self.within(share, PROBABILITY, f"a share of {name}") for share in joint.shares]),
            self.within(joint.size, POSITIVE, f"the size of {name}") if joint.size else None,
        )

    def sample(self, draw: Draw) -> np.ndarray:
        return self.law(draw).sample(self.setting.rng, self.size)

    def in_process(self, rule: Formula | Draw) -> np.ndarray:
        """A formula's value or a draw, which under `ode` is its mean."""
        if isinstance(rule, Formula):
            return self.each(rule.expr)
        if self.setting.model.process.kind == "ode":
            return np.full(self.size, self.law(rule).mean(), float)
        return self.sample(rule)

    def rejected(self) -> Array:
        rejected, model = np.zeros(self.size, bool), self.setting.model
        for test in model.rejections:
            met = self.each(test.expr) != 0
            if met.any():
                self.tell("reject", model.source.quote(test.span), met, test.span)
            rejected |= met
        return rejected

    def tell(self, kind: str, name: str, value: Array | float, span: Span) -> None:
        if self.setting.listener:
            self.setting.listener(self, kind, name, value, span)

    def require(
        self, fine: Array, value: Array, words: str, what: str, span: Span, formulas: list[Formula]
    ) -> None:
        """Stop at the first particle that is not fine, with the value of each name in the formulas."""
        if fine.all():
            return
        model, particle = self.setting.model, int(np.argmin(fine))

        def shown(numbers: Array | float) -> str:
            return f"{np.broadcast_to(numbers, self.size)[particle]:.10g}"

        names = sorted({symbol.name for symbol in model.inputs_of(formulas)} & self.known.keys() - {"t"})
        problem = f"{what} is {shown(value)}, but it must be {words}"
        if np.isnan(np.broadcast_to(value, self.size)[particle]):
            problem += "".join(itertools.islice(self._causes(formulas, particle), 1))
        message = f"at t = {shown(self.time if self.clocks is None else self.clocks)}, {problem}"
        if names:
            message += "; there, " + ", ".join(f"{name} = {shown(self.known[name])}" for name in names)
        raise Fault(model.source, [error("invalid-value", span, message, _HINT)])

    def _causes(self, formulas: list[Formula], particle: int) -> Iterator[str]:
        """Why a value is undefined, where arithmetic is not to blame."""
        model = self.setting.model
        lets = [let.value for let in model.lets if let.symbol in model.inputs_of(formulas)]
        for node in (
            node for formula in (*formulas, *lets) for node in sympy.postorder_traversal(formula.expr)
        ):
            if isinstance(node, Pick):
                subscript, first, count = self.each(node.args[0]), self.of(node.args[1]), len(node.args) - 2
                if not is_member(subscript, first, count)[particle]:
                    labels = f"{first:g} to {first + count - 1:g}"
                    yield f", because the subscript {subscript[particle]:.10g} is not one of {labels}"
            elif isinstance(node, Delayed) and np.isnan(self._weights(node)).any():
                given = ", ".join(f"{self.of(argument):.10g}" for argument in node.arguments)
                yield f", because {node.law}({given}) gives no delay within {node.last} intervals"

    def _visit(self, node: sympy.Expr) -> Array:
        readings = self.setting.readings
        if id(node) not in readings:
            readings[id(node)] = node, _reading(node)
        return readings[id(node)][1](self)

    def _named(self, symbol: sympy.Symbol) -> Array:
        if symbol.name not in self.known:
            self.known[symbol.name] = self._look_up(symbol)
        return self.known[symbol.name]

    def _remembered(self, node: sympy.Expr) -> Array:
        """A term that looks back in time."""
        variable = self.setting.model.variables[node.args[0]]
        if isinstance(node, Lag):
            return self.rows[Row(variable.name, "lag", int(node.args[1]))]
        if isinstance(node, Previous):
            latest = self.rows.get(Row(variable.name, "previous"), np.nan)
            return np.where(np.isnan(latest), self._visit(node.args[1]), latest)
        if (key := f"term {id(node)}") in self.known:
            return self.known[key]
        if isinstance(node, Delayed):
            past = [self.rows[Row(variable.name, "past", back + 1)] for back in range(node.last)]
            name, value = f"delayed({variable.name})", self._weights(node) @ [self._named(node.count), *past]
        elif isinstance(variable, Covariate):
            delay = float(self._visit(node.args[1]))
            name, value = f"lag({variable.name}, {delay:.10g})", self._covariate(variable, self.time - delay)
        else:
            row = Row(variable.name, "past", int(node.args[1]))
            name, value = str(row), self.rows[row]
        self.known[key] = value
        self.tell("past", name, value, variable.span)
        return value

    def _weights(self, node: Delayed) -> Array:
        arguments, weights = tuple(float(self._visit(one)) for one in node.arguments), self.setting.weights
        if (node, arguments) not in weights:
            spacing = self.setting.spacings[node.count.name]
            weights[node, arguments] = delay_weights(node.law, list(arguments), node.last, spacing)
        return weights[node, arguments]

    def _look_up(self, symbol: sympy.Symbol) -> Array:
        variable, name = self.setting.model.variables.get(symbol), symbol.name
        if variable is None:
            return np.asarray({"t": self.time, "dt": self.dt}[name], float)
        if isinstance(variable, State):
            return OPERATIONS["Add"](*(self.rows[row] for row in rows_of(variable)))
        if isinstance(variable, Count):
            return self.rows[Row(name)]
        if isinstance(variable, Let):
            kind, value = "let", self._visit(variable.value.expr)
        elif isinstance(variable, Noise):
            kind, value = "noise", self.in_process(variable.draw)
        elif isinstance(variable, Covariate):
            kind, value = "covariate", self._covariate(variable, self.time)
        else:
            return _number(self.setting.values[name])
        self.tell(kind, name, value, variable.span)
        return value

    def _covariate(self, covariate: Covariate, time: Array | float) -> Array:
        table = self.setting.covariates[covariate.name]
        if not covariate.stepwise:
            return np.asarray(np.interp(time, table.times, table.values))
        passed = np.searchsorted(table.times, time + rounding_of(time), side="right")
        return table.values[np.maximum(passed - 1, 0)]


def _number(value: float) -> Array:
    """Unlike a plain float, it may be divided by zero."""
    return np.asarray(value, float)[()]


def _reading(node: sympy.Expr) -> Reading:
    """The expression as a function of a scope, so that its tree is taken apart only once."""
    if node.is_Number:
        number = _number(float(node))
        return lambda scope: number
    if node.is_Symbol:
        return lambda scope: scope._named(node)
    if isinstance(node, Lag | Previous | CountLag | CovariateLag | Delayed):
        return lambda scope: scope._remembered(node)
    if node.is_Mul:
        return _product(node)
    operation, arguments = OPERATIONS[type(node).__name__], [_reading(argument) for argument in node.args]
    return lambda scope: operation(*[argument(scope) for argument in arguments])


def _product(node: sympy.Expr) -> Reading:
    """Division comes last, as it does on paper, so that floor(49/49) is 1."""
    numerator = denominator = _number(1)
    factors = []  # each with the power to which it divides, or 0
    for factor in node.args:
        if factor.is_Rational:
            numerator, denominator = numerator * float(factor.p), denominator * float(factor.q)
        elif factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
            factors.append((_reading(factor.base), -float(factor.exp)))
        else:
            factors.append((_reading(factor), 0.0))

    def read(scope: Scope) -> Array:
        above, below = numerator, denominator
        for factor, divides in factors:
            if divides:
                below = below * factor(scope) ** divides
            else:
                above = above * factor(scope)
        return above / below

    return read


def rounding_of(time: Array | float) -> Array:
    """Times closer than this are the same time."""
    return 1e-12 * np.maximum(np.abs(time), 1)
