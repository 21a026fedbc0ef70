"""Many situations that the declarations and the data allow, side by side in arrays.

The first has the defaults and the initial states. Later ones stray further and further from them, so the
first in which something goes wrong is the plainest witness. Each name has its own seed.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
import sympy

from pompdsl.checks.analysis.subject import Subject
from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.model import Constant, Covariate, Draw, Let, Noise, Parameter, Timing

Numbers = float | np.ndarray  # one for each scenario, or one for all

_MOST, _FEWEST = 1024, 32
_SOME_SHARE = 0.618
_HUGE = 1e100
_CELLS = 2_000_000  # over all variables, so that a large model has fewer scenarios


class Unknown(Exception):
    """The value hangs on something whose range is not known before the model runs."""


def generator(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode(errors="replace")))


class Scenarios:
    """What does not change as time passes: the constants, the parameters and the start."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.size = max(_FEWEST, min(_MOST, _CELLS // (1 + len(subject.model.variables))))
        self.boldness = np.linspace(0, 1, self.size)
        self.is_mild = self.boldness < 0.5
        self._parameters: dict[str, np.ndarray] = {}
        self._fixed = Moment(self, math.nan, _no_states)

    def parameter(self, parameter: Parameter) -> np.ndarray:
        if parameter.name not in self._parameters:
            self.subject.budget.spend(20 * max(1, len(parameter.simplex)))
            self._parameters |= self._simplex(parameter) if parameter.simplex else self._scalar(parameter)
        return self._parameters[parameter.name]

    def _simplex(self, parameter: Parameter) -> dict[str, np.ndarray]:
        members: list[Parameter] = [
            cast(Parameter, self.subject.model.variables[sympy.Symbol(name)]) for name in parameter.simplex
        ]
        defaults = np.array([[self.subject.default(member.default.expr)] for member in members])
        if not (np.isfinite(defaults) & (defaults > 0)).all():
            raise Unknown
        shifts = generator(parameter.simplex[0]).uniform(-5, 5, (len(members), self.size))
        weights = defaults / defaults.max() * np.exp(shifts * self.boldness)
        return dict(zip(parameter.simplex, weights / weights.sum(axis=0), strict=True))

    def _scalar(self, parameter: Parameter) -> dict[str, np.ndarray]:
        ends = (parameter.default.expr, parameter.low, parameter.high)
        default, low, high = map(self.subject.default, ends)
        if not low < default < high:
            raise Unknown
        shift, changes, forgets, flips = generator(parameter.name).uniform(-1, 1, (4, self.size))
        # Some forget the default's size, so that a probability of 1e-9 is still tried above 1.
        keeps = forgets < 1 - self.boldness
        factor = 10 ** (shift * (0.5 + 3.5 * self.boldness**2))
        if math.isfinite(low) and math.isfinite(high):
            odds = np.where(keeps, (default - low) / (high - default), 1.0) * factor
            values = low + (high - low) * np.minimum(odds / (1 + odds), 0.999)
        elif math.isfinite(low) or math.isfinite(high):
            end = low if math.isfinite(low) else high
            values = end + np.where(keeps, default - end, math.copysign(1, default - end)) * factor
        else:
            values = np.where(keeps, default or 1.0, 1.0) * factor * np.sign(flips)
        values = np.where(self.is_mild, _two_digits(values), values)
        moved = (changes > -self.boldness) & (self.boldness > 0) & (low < values) & (values < high)
        return {parameter.name: np.where(moved, values, default)}

    @cached_property
    def start(self) -> np.ndarray:
        subject, times = self.subject, self.subject.dataset.times
        if subject.model.start:
            return np.minimum(self._fixed.of(subject.model.start.expr), times[0] if len(times) else math.inf)
        return np.full(self.size, subject.start_and_step[0] if subject.start_and_step else 0.0)

    @cached_property
    def step(self) -> float:
        process = self.subject.model.process
        if self.subject.start_and_step:
            return self.subject.start_and_step[1]
        if process.step and (step := self.subject.default(process.step.expr)) > 0:
            return step
        if process.kind == "discrete":
            return 1.0
        raise Unknown

    @cached_property
    def _horizon(self) -> Numbers:
        """With no data, a simulation may run for as long as its covariates last."""
        dataset = self.subject.dataset
        if len(dataset.times):
            return dataset.times[-1]
        ends = [table.times[-1] for table in dataset.covariates.values()]
        return np.maximum(self.start, min(ends)) if ends else self.start + 2 + 400 * self.boldness

    @cached_property
    def process_times(self) -> np.ndarray:
        elapsed = (self._horizon - self.start) * generator("t").random(self.size) * (self.boldness > 0)
        if self.subject.model.process.kind == "discrete":
            return self.start + self.step * np.floor(elapsed / self.step)
        times = self.start + elapsed
        for place, extreme in enumerate(self._extremes(), 1):
            if self.start[place] <= extreme < np.max(self._horizon):
                times[place] = extreme
        return times

    @cached_property
    def rows(self) -> np.ndarray:
        """The row of the data at which each scenario is observed."""
        times = self.subject.dataset.times
        telling = np.minimum(np.searchsorted(times, self._extremes()), len(times) - 1)
        shuffled = generator("rows").permutation(len(times))
        return np.resize(np.concatenate([[0, len(times) - 1], telling, shuffled]), self.size)

    def observation_times(self) -> np.ndarray:
        times = self.subject.dataset.times
        if len(times):
            return times[self.rows]
        return self.start + np.maximum(1, np.floor(self.process_times - self.start))

    def event_times(self, timing: Timing) -> np.ndarray:
        """NaN where the event does not happen."""
        period = self._fixed.of(timing.period.expr) if timing.period else np.zeros(self.size)
        times = self._fixed.of(timing.first.expr) if timing.first else self.start + period
        if timing.period:
            times = times + period * np.maximum(0, np.floor((self.process_times - times) / period))
        end = self._horizon if len(self.subject.dataset.times) else math.inf
        return np.where((self.start <= times) & (times < end), times, math.nan)

    def _extremes(self) -> list[float]:
        tables = list(self.subject.dataset.covariates.values())[: self.size // 8]
        return [table.times[at] for table in tables for at in (table.values.argmin(), table.values.argmax())]


def _two_digits(values: np.ndarray) -> np.ndarray:
    scale = 10 ** (1 - np.floor(np.log10(np.abs(values))))
    return np.where(scale >= 1, np.rint(values * scale) / scale, np.rint(values * scale) * np.rint(1 / scale))


def _in_scale(result: Numbers, factors: list[Numbers]) -> Numbers:
    """A product or a power that is 0 or infinite only where one of its factors is."""
    size = np.abs(result)
    if np.all((size > 1 / _HUGE) & (size < _HUGE)):
        return result
    ordinary: Numbers = True
    for factor in factors:
        ordinary = ordinary & np.isfinite(factor) & (factor != 0)
    return np.where(ordinary, np.copysign(np.clip(size, 1 / _HUGE, _HUGE), result), result)


def _no_states(symbol: sympy.Symbol, moment: Moment) -> Numbers:
    raise Unknown


class Moment:
    """Every scenario at one time. `states` gives the value of a state or a count."""

    def __init__(
        self, scenarios: Scenarios, time: Numbers, states: Callable[[sympy.Symbol, Moment], Numbers]
    ) -> None:
        self.scenarios, self.time, self._states = scenarios, time, states
        self._subject = scenarios.subject
        self._known: dict[sympy.Expr, Numbers] = {}

    def of(self, expression: sympy.Expr) -> np.ndarray:
        return np.broadcast_to(self._visit(expression), self.scenarios.size)

    def _visit(self, node: sympy.Expr) -> Numbers:
        """Unlike `evaluate`, this hides rounding and overflow, which are not mistakes in the model."""
        self._subject.budget.spend()
        if node.is_Atom:
            if node not in self._known:
                let = self._subject.model.variables.get(node)
                self._known[node] = self._visit(let.value.expr) if isinstance(let, Let) else self._leaf(node)
            return self._known[node]
        if isinstance(node, f.Lag | f.Previous):
            raise Unknown
        if isinstance(node, f.CountLag | Delayed):
            # A past count may equal the present one, and a weighted mean of several is seldom whole.
            return self._visit(node.args[0]) * (_SOME_SHARE if isinstance(node, Delayed) else 1.0)
        if isinstance(node, f.CovariateLag):
            return self._covariate(node.args[0], self.time - self._visit(node.args[1]))
        values = list(map(self._visit, node.args))
        if node.is_Mul:
            return _in_scale(math.prod(values), values)
        if node.is_Add:
            total = sum(values)
            return np.where(np.abs(total) < 1e-14 * sum(map(np.abs, values)), 0.0, total)
        if node.is_Pow:
            return _in_scale(np.power(values[0], values[1]), values[:1])
        if isinstance(node, f.Exp | f.Expm1):
            values = [np.clip(values[0], -90, 90)]
        elif isinstance(node, f.Expit | f.Tanh):
            values = [np.clip(values[0], -15, 15)]
        return node.compute(*values)

    def _leaf(self, node: sympy.Expr) -> Numbers:
        if node.is_Number:
            return np.float64(float(node))
        if node in (f.TIME, f.STEP):
            return self.time if node == f.TIME else np.float64(self.scenarios.step)
        variable = self._subject.model.variables[node]
        if isinstance(variable, Constant):
            value = self._subject.default(node)
            if not math.isfinite(value) and not variable.value.expr.is_Number:
                raise Unknown
            return np.float64(value)
        if isinstance(variable, Parameter):
            return self.scenarios.parameter(variable)
        if isinstance(variable, Covariate):
            return self._covariate(node, self.time)
        if not isinstance(variable, Noise):
            return self._states(node, self)
        if self._subject.is_skeleton:
            return self.of(variable.draw.mean)
        return self.outcome(variable.draw, variable.name)

    def _covariate(self, symbol: sympy.Symbol, times: Numbers) -> np.ndarray:
        covariate = self._subject.model.variables[symbol]
        if not isinstance(covariate, Covariate) or covariate.name not in self._subject.dataset.covariates:
            raise Unknown
        return self._subject.covariate(covariate, times)

    def outcome(self, draw: Draw, name: str) -> np.ndarray:
        """Values that the draw can take. They need not follow its distribution."""
        self._subject.budget.spend(10)
        distribution = draw.distribution
        share = 0.5 + generator(name).uniform(-0.5, 0.5, self.scenarios.size) * (self.scenarios.boldness > 0)
        if distribution.kernel in ("normal", "uniform"):
            first, second = map(self.of, distribution.standard(draw.exprs))
            is_normal = distribution.kernel == "normal"
            return first + second * 8 * (share - 0.5) if is_normal else first + (second - first) * share
        mean = self.of(distribution.mean(draw.exprs))
        if distribution.support.whole:
            mean = np.ceil(mean - share)
        value = np.clip(mean, distribution.support.low, distribution.support.high)
        return np.where(share < 0.1, 0.0, value) if draw.zero else value
