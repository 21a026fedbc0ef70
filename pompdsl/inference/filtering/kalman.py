"""The Kalman filter: the exact likelihood of a linear Gaussian model, over the model's own steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from statistics import NormalDist

import numpy as np
import sympy

from pompdsl.data.time_axis import TimeAxis
from pompdsl.data.timetable import trigger_of
from pompdsl.engine.restarts import spacing
from pompdsl.inference.filtering.linear_gaussian import ONE, Expansion, Form, Known, Numbers, logged_states
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import ModelError, Span, error
from pompdsl.language.model import Covariate
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task

_NUMBERS_AT_ONCE = 1 << 20

Rule = tuple[Form, Span]
Linear = tuple[np.ndarray, np.ndarray, np.ndarray]  # offset + matrix @ state + shocks @ standard normals


class _Matrices:
    """The matrices of a model at given values. The state vector holds each state, and its lags."""

    def __init__(self, system: System, values: dict[str, float]) -> None:
        self.model, self._values, self._dataset = system.resolved, values, system.dataset
        self.table = system.compiled.timetable(values)
        self._triggers = list(system.compiled.planner.triggers)
        self._previous = {name: latest_before(y) for name, y in self._dataset.observations.items()}
        delayed = {term.count for term in self.model.delays}
        self._intervals = {
            f.Interval(state.symbol): sympy.Float(
                spacing(state, self._dataset, self.table.times, self.table.start)
            )
            for state in self.model.states
            if state.symbol in delayed
        }
        self.scales = logged_states(self.model, self._known(self.table.start, self.table.step, 0))
        lags = [term.args for term in self.model.memory_terms if isinstance(term, f.Lag)]
        self._entries = [
            (state, ago)
            for state in self.model.states
            for ago in range(
                -self.model.count_lags.get(state.symbol, 0),
                1 + max((int(steps) for symbol, steps in lags if symbol == state.symbol), default=0),
            )
        ]
        self.places: dict[Hashable, int] = {
            (state.name, ago): k for k, (state, ago) in enumerate(self._entries)
        }

    def _known(self, time: Numbers, dt: Numbers, interval: np.ndarray | int) -> Known:
        given = self._values | {f.TIME.name: time, f.STEP.name: dt}
        previous = {name: latest[interval] for name, latest in self._previous.items()}
        return Known(self.model, given, previous, self._read, self._intervals)

    def _read(self, covariate: Covariate, time: Numbers) -> np.ndarray:
        # A step that starts on a row of the table, but for rounding, sees that row.
        slack = 1e-9 * self.table.step if covariate.stepwise else 0.0
        return self._dataset.covariates[covariate.name].at(time + slack, covariate.stepwise)

    def _expansion(
        self, time: Numbers, dt: Numbers, interval: np.ndarray | int, *, at_start: bool = False
    ) -> Expansion:
        return Expansion(self.model, self.scales, self._known(time, dt, interval), at_start=at_start)

    def invalid(self, span: Span, time: float) -> ModelError:
        message = f"at {TimeAxis.of(self._dataset).text(time)} this has no Gaussian distribution"
        hint = (
            "Look for a coefficient that is not finite, a negative sd, an observation with no spread, or the "
            "logarithm of a number that is not positive."
        )
        return ModelError(self.model.source, [error("not-linear-gaussian", span, message, hint)])

    def _matrices(
        self, rules: Sequence[Rule], times: np.ndarray, *, checked: bool = True
    ) -> Iterator[Linear]:
        """One for each of the times."""
        columns: dict[Hashable, int] = {ONE: 0} | {term: 1 + place for term, place in self.places.items()}
        for form, _ in rules:
            for term in form:
                columns.setdefault(term, len(columns))
        table = np.zeros((len(times), len(rules), len(columns)))
        for row, (form, _) in enumerate(rules):
            for term, coefficient in form.items():
                table[:, row, columns[term]] = coefficient
        if checked and len(wrong := np.argwhere(~np.isfinite(table))):
            raise self.invalid(rules[wrong[0, 1]][1], times[wrong[0, 0]])
        shocks = 1 + len(self.places)
        return zip(table[:, :, 0], table[:, :, 1:shocks], table[:, :, shocks:], strict=True)

    def _batches(self, count: int) -> Iterator[np.ndarray]:
        size = max(1, _NUMBERS_AT_ONCE // (1 + len(self.places) + len(self.model.observations)) ** 2)
        return (np.arange(first, min(first + size, count)) for first in range(0, count, size))

    def initial(self) -> Linear:
        expansion = self._expansion(self.table.start, self.table.step, 0, at_start=True)
        rules = [(expansion.initial(state, ago), state.span) for state, ago in self._entries]
        return next(self._matrices(rules, np.array([self.table.start])))

    def restart(self, first: bool) -> Linear:
        """States that reset go to zero, and their earlier values move back by one."""
        rules: list[Rule] = [
            ({(state.name, ago + (ago < 0)): 1.0}, state.span) for state, ago in self._entries
        ]
        for (state, ago), (form, _) in zip(self._entries, rules, strict=True):
            if state.resets and (ago == 0 or (first and ago < 0)):
                form.clear()
        return next(self._matrices(rules, self.table.times[:1]))

    def steps(self) -> Iterator[Linear]:
        """Every step, from the start to the last observation."""
        table = self.table
        firsts = np.append(0, np.cumsum(table.steps))
        for numbers in self._batches(int(firsts[-1])):
            stretch = np.searchsorted(firsts, numbers, side="right") - 1
            # Weighing the stretch's ends, as the generated code does, lands exactly on a threshold like 0.3.
            taken, count = numbers - firsts[stretch], table.steps[stretch]
            times = (table.edges[stretch] * (count - taken) + table.edges[stretch + 1] * taken) / count
            interval = np.searchsorted(table.first_stretch, stretch, side="right") - 1
            expansion = self._expansion(times, table.dt[stretch], interval)
            rules: list[Rule] = [
                (
                    {(state.name, ago - (ago > 0)): 1.0} if ago else expansion.stepped(state),
                    state.update_span or state.span,
                )
                for state, ago in self._entries
            ]
            yield from self._matrices(rules, times)

    def events(self, stretch: int, interval: int) -> Linear:
        table = self.table
        expansion = self._expansion(table.edges[stretch], table.dt[stretch], interval)
        rules: list[Rule] = [({(state.name, ago): 1.0}, state.span) for state, ago in self._entries]
        for event in self.model.assignments:
            if table.active[table.event_rows[stretch], self._triggers.index(trigger_of(event.timing))]:
                rules[self.places[event.state, 0]] = expansion.assigned(event), event.span
        return next(self._matrices(rules, table.edges[stretch : stretch + 1]))

    def observations(self) -> Iterator[Linear]:
        """Unchecked, since what is missing need not be valid."""
        for intervals in self._batches(len(self.table.times)):
            times = self.table.times[intervals]
            expansion = self._expansion(times, self.table.step, intervals)
            rules = [(expansion.observed(each), each.span) for each in self.model.observations]
            yield from self._matrices(rules, times, checked=False)


def latest_before(observed: np.ndarray) -> np.ndarray:
    padded = np.append(np.nan, observed[:-1])
    return padded[np.maximum.accumulate(np.where(np.isnan(padded), 0, np.arange(len(padded))))]


def exact_scales(system: System, values: dict[str, float]) -> frozenset[str] | None:
    """If the model is linear and Gaussian, the states that are so in their logarithms."""
    try:
        return frozenset(name for name, (logged, _) in _Matrices(system, values).scales.items() if logged)
    except ModelError:
        return None


class _Belief:
    """The Gaussian distribution of the state vector."""

    def __init__(self, initial: Linear) -> None:
        self.mean, self.covariance = initial[0].copy(), initial[2] @ initial[2].T

    def move(self, offset: np.ndarray, matrix: np.ndarray, shocks: np.ndarray) -> None:
        self.mean = offset + matrix @ self.mean
        self.covariance = matrix @ self.covariance @ matrix.T + shocks @ shocks.T

    def condition(self, value: float, offset: float, row: np.ndarray, noise: float) -> float:
        """Take in one observation whose error has variance `noise`, and give its log density."""
        shared = self.covariance @ row
        surprise, variance = value - offset - row @ self.mean, row @ shared + noise
        gain = shared / variance
        # Joseph's form stays positive where an observation is far more precise than the prediction.
        kept = np.eye(len(row)) - np.outer(gain, row)
        self.mean = self.mean + gain * surprise
        self.covariance = kept @ self.covariance @ kept.T + noise * np.outer(gain, gain)
        return float(-0.5 * (np.log(2 * math.pi * variance) + surprise**2 / variance))


def _summariser(matrices: _Matrices, levels: Sequence[float]) -> Callable[[_Belief], np.ndarray]:
    """For each state, in the order of their names: the mean and then the quantiles."""
    names = sorted(state.name for state in matrices.model.states)
    places = [matrices.places[name, 0] for name in names]
    logged = np.array([matrices.scales[name][0] for name in names], bool)
    scores = np.array([0.0, *map(NormalDist().inv_cdf, levels)])

    def summarise(belief: _Belief) -> np.ndarray:
        variances = np.maximum(belief.covariance.diagonal()[places], 0.0)
        table = belief.mean[places, None] + np.sqrt(variances)[:, None] * scores
        table[logged, 0] += variances[logged] / 2
        table[logged] = np.exp(table[logged])
        return table

    return summarise


def kalman_task(system: System, task: Task, control: Control) -> Outcome:
    """Its outcome has the form of a particle filter's."""
    matrices, data = _Matrices(system, task["values"]), system.dataset.observations
    table, belief, steps = matrices.table, _Belief(matrices.initial()), matrices.steps()
    resets = any(state.resets for state in matrices.model.states)
    restarts = matrices.restart(first=True), matrices.restart(first=False)
    summarise = _summariser(matrices, task["levels"])
    conditional, predicted, filtered = np.zeros(len(table.times)), [], []
    with np.errstate(all="ignore"):
        for interval, measurement in enumerate(matrices.observations()):
            if resets:
                belief.move(*restarts[interval > 0])
            for stretch in range(*table.first_stretch[interval : interval + 2]):
                if table.event_rows[stretch] >= 0:
                    belief.move(*matrices.events(stretch, interval))
                for _ in range(table.steps[stretch]):
                    belief.move(*next(steps))
                    if control.stop[0]:
                        raise KeyboardInterrupt
            predicted.append(summarise(belief))
            for observation, offset, row, shocks in zip(
                matrices.model.observations, *measurement, strict=True
            ):
                value = data[observation.name][interval]
                if np.isnan(value):
                    continue
                if observation.draw.name == "LogNormal":
                    value = np.log(value)
                    conditional[interval] -= value
                conditional[interval] += belief.condition(value, offset, row, shocks @ shocks)
                if not np.isfinite(conditional[interval]):
                    raise matrices.invalid(observation.draw.span, table.times[interval])
            filtered.append(summarise(belief))
            control.advance(1 / len(conditional))
    outcome = {"conditional": conditional, "ess": np.ones(len(conditional))}
    if task["means"]:
        outcome |= {"predicted": np.stack(predicted, axis=-1), "filtered": np.stack(filtered, axis=-1)}
    return outcome
