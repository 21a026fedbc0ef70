"""Any model's rules as smooth functions of its states and of standard normal shocks.

Each draw becomes one with its own mean and variance. For arrows that is the linear noise approximation.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import sympy

from pompdsl.data.timetable import trigger_of
from pompdsl.engine.restarts import spacing
from pompdsl.inference.filtering.kalman import latest_before
from pompdsl.inference.filtering.linear_gaussian import Numbers
from pompdsl.language import functions as f
from pompdsl.language.closures import Closure, closure
from pompdsl.language.delays import Delayed
from pompdsl.language.model import Count, Covariate, Draw, Formula, Let, Noise, State, Timing
from pompdsl.language.values import Values
from pompdsl.model.system import System

Key: TypeAlias = sympy.Expr  # of an entry in the state vector: a state, a stage of one, a count, or a lag
Entries = dict[Key, np.ndarray]
Shock = Callable[[Hashable], np.ndarray]

# The mean and the variance, from the kernel's arguments. A RoundedNormal's floor at 0 is passed over.
_MOMENTS: dict[str, Callable[..., tuple[np.ndarray | float, np.ndarray]]] = {
    "poisson": lambda mean: (mean, mean),
    "binomial": lambda n, p: (n * p, n * p * (1 - p)),
    "negative_binomial": lambda mean, dispersion: (mean, mean + dispersion * mean**2),
    "beta_binomial": lambda n, p, size: (n * p, n * p * (1 - p) * (size + n) / (size + 1)),
    "normal": lambda mean, sd: (mean, sd**2),
    "lognormal": lambda meanlog, sdlog: (meanlog, sdlog**2),  # of the logarithm
    "rounded_normal": lambda mean, sd: (mean, sd**2 + 1 / 12),
    "student_t": lambda df, middle, scale: (middle, scale**2 * np.where(df > 2, df / (df - 2), np.nan)),
    "gamma": lambda shape, scale: (shape * scale, shape * scale**2),
    "beta": lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
    "uniform": lambda low, high: ((low + high) / 2, (high - low) ** 2 / 12),
    "gamma_noise": lambda variance: (1.0, variance),
}


class _Stage(sympy.Function):
    """_Stage(state, k): those in its kth stage, from 0."""


@dataclass(frozen=True)
class _Flow:
    """Its rate is that of each individual in `source`, or with no source that of the whole."""

    source: Key | None
    rate: sympy.Expr
    changes: dict[Key, int]


def _root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 0.0))


def _stages(state: State) -> list[Key]:
    return [_Stage(state.symbol, k) for k in range(state.stages)] if state.stages > 1 else [state.symbol]


class Moment(dict[sympy.Expr, np.ndarray]):
    """Every quantity at one time. With no `entries` it is the start, and states take their initial values."""

    def __init__(
        self,
        rules: Rules,
        entries: Entries | None,
        shock: Shock,
        time: Numbers,
        dt: Numbers,
        row: int | np.ndarray,
    ) -> None:
        super().__init__(rules.given)
        self._rules, self._row, self.shock, self._at_start = rules, row, shock, entries is None
        self.update(entries or {})
        # A compartment's Gaussian can reach below zero, where no rate is meant to be used.
        self.update({key: np.maximum(entries[key], 0.0) for key in rules.compartments} if entries else {})
        self[f.TIME], self[f.STEP] = np.asarray(time), np.asarray(dt)

    def of(self, expression: sympy.Expr) -> np.ndarray:
        return self._rules.function(expression)(self)

    def moments(self, draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = _MOMENTS[draw.distribution.kernel](*map(self.of, self._rules.arguments(draw)))
        if not draw.zero:
            return np.asarray(mean), variance
        kept = 1 - self.of(draw.zero.expr)
        return kept * mean, kept * (variance + (1 - kept) * mean**2)

    def value(self, rule: Formula | Draw, name: Hashable, *, noisy: bool = True) -> np.ndarray:
        if not isinstance(rule, Draw):
            return self.of(rule.expr)
        if not noisy:
            return self.of(rule.mean)
        mean, variance = self.moments(rule)
        drawn = mean + _root(variance) * self.shock(name)
        return np.exp(drawn) if rule.name == "LogNormal" else drawn

    def __missing__(self, node: sympy.Expr) -> np.ndarray:
        rules = self._rules
        variable, time = rules.model.variables.get(node), self[f.TIME]
        if isinstance(variable, Let):
            value = self.of(variable.value.expr)
        elif isinstance(variable, Noise):
            value = self.value(variable.draw, node, noisy=rules.is_noisy)
        elif isinstance(variable, State) and self._at_start:
            value = self.value(variable.initial, node)
        elif isinstance(variable, State):
            value = np.asarray(sum(self[stage] for stage in _stages(variable)))
        elif isinstance(node, f.Previous):
            latest = rules.previous[node.args[0].name][self._row]
            value = np.where(np.isnan(latest), self.of(node.args[1]), latest)
        elif isinstance(node, f.CovariateLag):
            value = rules.read(node.args[0], time - self.of(node.args[1]))
        else:
            value = rules.read(node, time)
        self[node] = value
        return value


class Rules:
    """`table` has a row of arrays for each of several points, which share the timetable of `values`."""

    def __init__(self, system: System, values: dict[str, float], table: Mapping[str, np.ndarray]) -> None:
        self.model, self.data = model, data = system.resolved, system.dataset
        self.timetable, self.planner = system.compiled.timetable(values), system.compiled.planner
        self.is_noisy = model.process.kind != "ode"
        self.previous = {name: latest_before(column) for name, column in data.observations.items()}
        self._functions: dict[sympy.Expr, Closure] = {}
        self._arguments: dict[int, tuple[sympy.Expr, ...]] = {}
        self._states = {state.name: state for state in model.states}
        known = Values(model, values | {name: column[:, None] for name, column in table.items()})
        self.given = {
            each.symbol: np.asarray(known[each.symbol])
            for each in (*model.constants, *model.parameters, *model.derived)
        }
        self._delays = {delay: self._spread(delay, known) for delay in model.delays}
        self.compartments = [
            stage for state in model.states if state.rule == "arrows" for stage in _stages(state)
        ]
        lags = {
            term.args[0]: int(term.args[1]) for term in sorted(model.terms(f.Lag), key=lambda t: t.args[1])
        }
        self._lags = [(symbol, k) for symbol in sorted(lags, key=str) for k in range(1, lags[symbol] + 1)]
        self.keys: list[Key] = [
            *(stage for state in model.states for stage in _stages(state)),
            *(count.symbol for count in model.counts),
            *(f.Lag(*lag) for lag in self._lags),
            *(f.CountLag(symbol, k + 1) for symbol, depth in model.count_lags.items() for k in range(depth)),
        ]
        self._flows = self._all_flows()

    def _spread(self, delay: Delayed, known: Values) -> sympy.Expr:
        """The weights are worked out once."""
        count = self.model.variables[delay.count]
        assert isinstance(count, State | Count)
        known[f.Interval(delay.count)] = spacing(count, self.data, self.timetable.times, self.timetable.start)
        weights = {sympy.Dummy(): known.of(weight) for weight in delay.weights()}
        total = np.where(known.of(delay.valid), sum(weights.values()), np.nan)
        self.given |= {symbol: weight / total for symbol, weight in weights.items()}
        return sympy.Add(*(symbol * f.count_ago(delay.count, k) for k, symbol in enumerate(weights)))

    def is_hidden(self, expression: sympy.Expr) -> bool:
        variables = self.model.variables
        return any(isinstance(variables.get(s), State | Count | Noise) for s in self.model.inputs(expression))

    def function(self, expression: sympy.Expr) -> Closure:
        """Rounding is passed over, since its slope of zero would hide all that is uncertain within it."""
        if expression not in self._functions:
            smooth = expression.xreplace(self._delays).replace(
                lambda node: isinstance(node, f.Round | f.Floor | f.Ceil) and self.is_hidden(node),
                lambda node: node.args[0] + {f.Round: 0, f.Floor: -0.5, f.Ceil: 0.5}[type(node)],
            )
            self._functions[expression] = closure(smooth)
        return self._functions[expression]

    def arguments(self, draw: Draw) -> tuple[sympy.Expr, ...]:
        if id(draw) not in self._arguments:
            self._arguments[id(draw)] = draw.distribution.standard(draw.exprs)
        return self._arguments[id(draw)]

    def read(self, symbol: sympy.Expr, time: np.ndarray) -> np.ndarray:
        covariate = self.model.variables[symbol]
        assert isinstance(covariate, Covariate)
        slack = 1e-9 * self.timetable.step * covariate.stepwise
        return self.data.covariates[covariate.name].at(time + slack, covariate.stepwise)

    def _moving(self, leaves: Key | None, ends: tuple[str | None, str | None], rate: sympy.Expr) -> _Flow:
        changes = {count.symbol: 1 for count in self.model.counts if ends in count.moves}
        for key, change in ((leaves, -1), (ends[1] and _stages(self._states[ends[1]])[0], 1)):
            changes |= {key: changes.get(key, 0) + change} if key is not None else {}
        return _Flow(leaves, rate, changes)

    def _all_flows(self) -> list[_Flow]:
        flows = []
        for arrow in self.model.arrows:
            rate, ends = arrow.rate.expr, (arrow.source, arrow.target)
            if arrow.source is None:
                flows.append(self._moving(None, ends, rate))
                continue
            source = self._states[arrow.source]
            stages = _stages(source)
            rate = rate / source.symbol if arrow.total else rate
            if not arrow.staged:
                flows += [self._moving(stage, ends, rate) for stage in stages]
                continue
            rate *= len(stages)
            flows += [_Flow(one, rate, {one: -1, later: 1}) for one, later in pairwise(stages)]
            flows.append(self._moving(stages[-1], ends, rate))
        for reaction in self.model.reactions:
            changes = {_stages(self._states[name])[0]: change for name, change in reaction.changes.items()}
            changes |= {count.symbol: 1 for count in self.model.counts if reaction.ends in count.reactions}
            flows.append(_Flow(None, reaction.rate.expr, changes))
        return flows

    def _rates(self, flows: Iterable[_Flow], now: Moment) -> list[np.ndarray]:
        """An impossible rate out of an empty compartment is no fault."""
        rates = [(flow.source, now.of(flow.rate)) for flow in flows]
        return [
            r if key is None else np.where(now[key] > 0, r, np.where(np.isfinite(r), r, 0.0))
            for key, r in rates
        ]

    def _shared_out(
        self, entries: Entries, now: Moment, flows: list[_Flow], shares: list[np.ndarray]
    ) -> Entries:
        """The flows out of one compartment are multinomial with these `shares`; the others are Poisson."""
        after, amounts, pooled = dict(entries), [], dict[Key, list[np.ndarray]]()
        for k, (flow, share) in enumerate(zip(flows, shares, strict=True)):
            size = 1.0 if flow.source is None else now[flow.source]
            amounts.append(_root(size * share) * now.shock(k) if self.is_noisy else np.zeros(1))
            if flow.source is not None:
                noise, leaving = pooled.get(flow.source, [np.zeros(1)] * 2)
                pooled[flow.source] = [noise + amounts[-1], leaving + share]
        means = {}
        for key, (noise, leaving) in pooled.items():
            staying = _root(now[key] * (1 - leaving)) * now.shock((key, "stays")) if self.is_noisy else 0.0
            means[key] = entries[key] - noise - staying
        for flow, share, noise in zip(flows, shares, amounts, strict=True):
            amount = noise + (share if flow.source is None else share * means[flow.source])
            after |= {key: after[key] + change * amount for key, change in flow.changes.items()}
        return after

    def initial(self, shock: Shock) -> Entries:
        now = Moment(self, None, shock, self.timetable.start, self.timetable.step, 0)
        entries = dict.fromkeys(self.keys, np.zeros(1))
        for state in self.model.states:
            share = now[state.symbol] / state.stages
            whole = self.is_noisy and state.stages > 1 and isinstance(state.initial, Formula)
            whole = whole and not self.is_hidden(state.initial.expr)  # type: ignore[union-attr]
            for k, stage in enumerate(_stages(state)):
                entries[stage] = (
                    (now[state.symbol] + state.stages - 1 - k) // state.stages if whole else share
                )
        for symbol, k in self._lags:
            if (lagged := self._states.get(symbol.name)) is not None:
                past = lagged.history[k - 1].expr if k <= len(lagged.history) else symbol
                entries[f.Lag(symbol, k)] = now.of(past)
        return entries

    def step(self, entries: Entries, shock: Shock, time: float, dt: float, row: int) -> Entries:
        if self.planner.is_continuous:
            return self._integrated(entries, shock, time, dt, row)
        now = Moment(self, entries, shock, time, dt, row)
        hazards, totals = (
            [rate * dt for rate in self._rates(self._flows, now)],
            dict[Key | None, np.ndarray](),
        )
        for flow, hazard in zip(self._flows, hazards, strict=True):
            totals[flow.source] = totals.get(flow.source, 1e-300) + hazard
        scales = {key: 1.0 if key is None else -np.expm1(-total) / total for key, total in totals.items()}
        shares = [hazard * scales[flow.source] for flow, hazard in zip(self._flows, hazards, strict=True)]
        after = self._shared_out(entries, now, self._flows, shares)
        for state in self.model.states:
            if state.update is not None:
                value = now.value(state.update, state.symbol, noisy=self.is_noisy)
                after[state.symbol] = (
                    entries[state.symbol] + dt * value if state.rule == "derivative" else value
                )
        for symbol, k in self._lags:
            after[f.Lag(symbol, k)] = (
                entries[f.Lag(symbol, k - 1)] if k > 1 else entries.get(symbol, now[symbol])
            )
        return after

    def _integrated(self, entries: Entries, shock: Shock, time: float, dt: float, row: int) -> Entries:
        """A Runge-Kutta step, through which the time and each flow's shock are held."""

        def moved(slopes: Entries, span: float) -> Entries:
            return entries | {key: entries[key] + span * slope for key, slope in slopes.items()}

        def slopes_at(point: Entries) -> Entries:
            now, slopes = Moment(self, point, shock, time + dt / 2, dt, row), Entries()
            for k, (flow, rate) in enumerate(zip(self._flows, self._rates(self._flows, now), strict=True)):
                speed = rate if flow.source is None else rate * point[flow.source]
                speed = speed + _root(speed) * shock(k) / dt**0.5 if self.is_noisy else speed
                slopes |= {key: slopes.get(key, 0.0) + change * speed for key, change in flow.changes.items()}
            changing = (state for state in self.model.states if state.update is not None)
            return slopes | {each.symbol: now.value(each.update, "", noisy=False) for each in changing}  # type: ignore[arg-type]

        trials = [slopes_at(entries)]
        for span in (dt / 2, dt / 2, dt):
            trials.append(slopes_at(moved(trials[-1], span)))
        one, two, three, four = trials
        return moved({key: one[key] + 2 * (two[key] + three[key]) + four[key] for key in one}, dt / 6)

    def events(self, entries: Entries, shock: Shock, stretch: int, row: int) -> Entries:
        table, triggers = self.timetable, list(self.planner.triggers)

        def is_due(cause: Timing | Formula | None) -> bool:
            return bool(cause and table.active[table.event_rows[stretch], triggers.index(trigger_of(cause))])

        now = Moment(self, entries, shock, table.edges[stretch], table.dt[stretch], row)
        opened = {count.symbol: np.zeros(1) for count in self.model.counts if is_due(count.window)}
        flows = [
            self._moving(stage, (move.source, move.target), move.probability.expr)
            for move in self.model.moves
            if is_due(move.timing)
            for stage in _stages(self._states[move.source])
        ]
        after = self._shared_out(entries | opened, now, flows, self._rates(flows, now))
        due = (event for event in self.model.assignments if is_due(event.timing))
        return after | {self._states[event.state].symbol: now.of(event.value.expr) for event in due}
