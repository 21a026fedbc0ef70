"""The interpreter's particles, and the values of expressions for them at one moment."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy

from pompdsl.data.dataset import CovariateTable
from pompdsl.debugging import laws
from pompdsl.language.diagnostics import ModelError, Span, error
from pompdsl.language.distributions import Range, argument_range
from pompdsl.language.functions import Lag, Previous
from pompdsl.language.model import Count, Covariate, Draw, Formula, Let, Noise, ResolvedModel, State


class Row(NamedTuple):
    """One number that each particle holds. `place` counts stages, or steps back, from 1."""

    name: str
    kind: str = "value"  # or "stage", "lag", "previous" or "alive"
    place: int = 0

    def __str__(self) -> str:
        forms = {"value": "{}", "stage": "{} (stage {})", "lag": "lag({}, {})", "previous": "previous({})"}
        return forms.get(self.kind, "not rejected").format(self.name, self.place)


Rows = dict[Row, np.ndarray]
Listener = Callable[["Scope", str, str, Any, Span], None]


def rows_of(state: State) -> list[Row]:
    if state.stages == 1:
        return [Row(state.name)]
    return [Row(state.name, "stage", place + 1) for place in range(state.stages)]


_HINT = "Change the expression, or the parameters' domains, so that it cannot take this value."


class Fault(ModelError):
    """The interpreter met an impossible value."""


def _spline(x: Any, period: Any, *coefficients: Any) -> Any:
    from scipy.interpolate import BSpline

    bump, count = BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False), len(coefficients)
    position = np.mod(x / period, 1) * count
    weights = np.nan_to_num(bump(np.subtract.outer(position, np.arange(-2, count + 3))))
    total = sum(weights[..., peak + 2] * coefficients[peak % count] for peak in range(-2, count + 3))
    return np.where(np.isnan(position), np.nan, total)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Exp": np.exp,
    "Log": np.log,
    "Log1p": np.log1p,
    "Expm1": np.expm1,
    "Sqrt": np.sqrt,
    "Abs": np.abs,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tanh": np.tanh,
    "Logit": lambda p: np.log(p / (1 - p)),
    "Expit": lambda x: np.exp(-np.logaddexp(0, -x)),
    "Min": np.minimum,
    "Max": np.maximum,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Round": np.rint,
    "Mod": np.mod,
    "Pow": np.power,
    "Add": lambda *terms: functools.reduce(operator.add, terms),
    "Less": lambda a, b: 1.0 * (a < b),
    "LessEqual": lambda a, b: 1.0 * (a <= b),
    "Equal": lambda a, b: 1.0 * (a == b),
    "And": lambda a, b: 1.0 * ((a != 0) & (b != 0)),
    "Or": lambda a, b: 1.0 * ((a != 0) | (b != 0)),
    "Not": lambda a: 1.0 * (a == 0),
    "Choose": lambda test, yes, no: np.where(test != 0, yes, no),
    "PeriodicSpline": _spline,
}


def _fraction(product: sympy.Expr) -> tuple[Any, Any, list[tuple[sympy.Expr, float]]]:
    """Its numerator and denominator, and its other factors, each with the power to which it divides, or 0."""
    above = below = np.float64(1)
    factors = []
    for factor in product.args:
        if factor.is_Rational:
            above, below = above * float(factor.p), below * float(factor.q)
        elif factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
            factors.append((factor.base, -float(factor.exp)))
        else:
            factors.append((factor, 0.0))
    return above, below, factors


@dataclass
class Setting:
    """What stays the same through a run. `values` holds every constant and parameter."""

    model: ResolvedModel
    values: Mapping[str, float]
    covariates: Mapping[str, CovariateTable]
    rng: np.random.Generator
    listener: Listener | None = None
    readings: dict[int, tuple[sympy.Expr, Any]] = field(default_factory=dict)


@dataclass
class Scope:
    """Each name is worked out, or drawn, when it is first needed, and then keeps its value.

    Undefined arithmetic gives NaN or inf, which is a fault only where it is used.
    """

    setting: Setting
    time: Any = np.nan
    dt: float = np.nan
    rows: Rows = field(default_factory=dict)
    size: int = 1
    known: dict[str, Any] = field(default_factory=dict)

    def of(self, expression: sympy.Expr) -> Any:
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

    def sample(self, draw: Draw) -> np.ndarray:
        return laws.law(draw.name, self.arguments(draw), self.dt).sample(self.setting.rng, self.size)

    def in_process(self, rule: Formula | Draw) -> np.ndarray:
        """A formula's value or a draw, which under `ode` is its mean."""
        if isinstance(rule, Formula):
            return self.each(rule.expr)
        if self.setting.model.process.kind == "ode":
            return np.full(self.size, laws.law(rule.name, self.arguments(rule), self.dt).mean(), float)
        return self.sample(rule)

    def tell(self, kind: str, name: str, value: Any, span: Span) -> None:
        if self.setting.listener:
            self.setting.listener(self, kind, name, value, span)

    def require(
        self, fine: Any, value: Any, words: str, what: str, span: Span, formulas: list[Formula]
    ) -> None:
        """Stop at the first particle that is not fine, with the value of each name in the formulas."""
        if np.all(fine):
            return
        model, particle = self.setting.model, int(np.argmin(fine))

        def shown(numbers: Any) -> str:
            return f"{np.broadcast_to(numbers, self.size)[particle]:.10g}"

        names = sorted({symbol.name for symbol in model.inputs_of(formulas)} & self.known.keys() - {"t"})
        message = f"at t = {self.time:.10g}, {what} is {shown(value)}, but it must be {words}"
        if names:
            message += "; there, " + ", ".join(f"{name} = {shown(self.known[name])}" for name in names)
        raise Fault(model.source, [error("invalid-value", span, message, _HINT)])

    def _visit(self, node: sympy.Expr) -> Any:
        if node.is_Number:
            return self._once(node, lambda number: np.float64(float(number)))
        if node.is_Symbol:
            if node.name not in self.known:
                self.known[node.name] = self._look_up(node)
            return self.known[node.name]
        if isinstance(node, Lag):
            return self.rows[Row(node.args[0].name, "lag", int(node.args[1]))]
        if isinstance(node, Previous):
            latest = self.rows.get(Row(node.args[0].name, "previous"), np.nan)
            return np.where(np.isnan(latest), self._visit(node.args[1]), latest)
        if node.is_Mul:
            return self._product(node)
        return _OPERATIONS[type(node).__name__](*map(self._visit, node.args))

    def _once(self, node: sympy.Expr, read: Callable[[sympy.Expr], Any]) -> Any:
        """Keyed by identity, because sympy is slow to convert and to compare numbers."""
        readings = self.setting.readings
        if id(node) not in readings:
            readings[id(node)] = node, read(node)
        return readings[id(node)][1]

    def _product(self, node: sympy.Expr) -> Any:
        """Division comes last, as it does on paper, so that floor(49/49) is 1."""
        above, below, factors = self._once(node, _fraction)
        for factor, divides in factors:
            if divides:
                below = below * self._visit(factor) ** divides
            else:
                above = above * self._visit(factor)
        return above / below

    def _look_up(self, symbol: sympy.Symbol) -> Any:
        variable, name = self.setting.model.variables.get(symbol), symbol.name
        if variable is None:
            return np.asarray({"t": self.time, "dt": self.dt}[name], float)
        if isinstance(variable, State):
            return sum(self.rows[row] for row in rows_of(variable))
        if isinstance(variable, Count):
            return self.rows[Row(name)]
        if isinstance(variable, Let):
            kind, value = "let", self._visit(variable.value.expr)
        elif isinstance(variable, Noise):
            kind, value = "noise", self.in_process(variable.draw)
        elif isinstance(variable, Covariate):
            kind, value = "covariate", self._covariate(variable)
        else:
            return np.float64(self.setting.values[name])
        self.tell(kind, name, value, variable.span)
        return value

    def _covariate(self, covariate: Covariate) -> Any:
        table = self.setting.covariates[covariate.name]
        if not covariate.stepwise:
            return np.interp(self.time, table.times, table.values)
        passed = np.searchsorted(table.times, self.time + rounding_of(self.time), side="right")
        return table.values[np.maximum(passed - 1, 0)]


def rounding_of(time: Any) -> Any:
    """Times closer than this are the same time."""
    return 1e-12 * np.maximum(np.abs(time), 1)
