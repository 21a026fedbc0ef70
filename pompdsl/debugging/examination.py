"""Runs one form of the compiled model beside the interpreter, and collects the evidence."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pompdsl.debugging import arrows, laws
from pompdsl.debugging.evidence import Evidence
from pompdsl.debugging.interpreter import ALIVE, Interpreter, size_of, take
from pompdsl.debugging.preparation import interpreter_for
from pompdsl.debugging.scope import Fault, Row, Rows, rows_of
from pompdsl.engine.faults import ModelFault
from pompdsl.engine.paths import simulate_paths, weigh_paths
from pompdsl.engine.run import Run
from pompdsl.inference.core.likelihood import first_line
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.model import Draw, Noise, formulas_in
from pompdsl.model.model import model_of
from pompdsl.model.system import System

Named = dict[str, np.ndarray]
First = TypeVar("First")
Second = TypeVar("Second")

_SCOUTS = 64  # the paths along which states are taken
_GROUPS = 4  # the states from which each transition is repeated
_MOST_INTERVALS = 1000
_SPREAD_INTERVALS = 6
_EVENT_INTERVALS = 6
_RATE_TIMES = 6  # in each interval
_PATH_TIMES = 8
_MOST_STEPS = 100  # in one transition; under Gillespie, events
_MOST_PATH_STEPS = 200
_MOST_ODE_PATHS = 192
_SOLVER_COST = 50  # of an interval, in steps
_FAULT_RETRIES = 4
_ROUNDING = 1e-9
_SOLVER_ERROR = 1e-5
_REJECTED = "the share that met `reject`"


class Abandoned(Exception):
    """One side met a fault that the other did not, so they cannot be compared further."""


@dataclass(frozen=True)
class Interval:
    """Between two observations, with living particles at each end. `cost` is its steps or events."""

    start: float
    end: float
    before: Rows
    after: Rows
    cost: float


class Examination:
    """With `varying`, the model runs the code that IF2 uses."""

    def __init__(
        self, system: System, particles: int, rng: np.random.Generator, evidence: Evidence, *, varying: bool
    ) -> None:
        self.system, self.resolved, self.rng, self.evidence = system, system.resolved, rng, evidence
        self.varying, self.times = varying, system.dataset.times
        self.interpreter = interpreter_for(system, rng)
        self.clock = self.interpreter.clock
        self.particles = particles - particles % (2 * _GROUPS)
        self.skeleton = self.resolved.process.kind == "ode"
        self.precision = _SOLVER_ERROR if self.skeleton and not self.clock.is_map else _ROUNDING
        self._layout: list[Row] = []

    def run(self) -> None:
        self.initial_states()
        chosen = self._chosen_intervals()
        intervals = self._scout(sorted({*chosen, *range(min(_PATH_TIMES, len(self.times)))}))
        for place in chosen:
            if place in intervals:
                self.rates(intervals[place])
                self.transition(intervals[place])
                if size_of(intervals[place].after):
                    self.densities(intervals[place], place)
                    self.simulators(intervals[place])
        self.paths([intervals[place] for place in range(_PATH_TIMES) if place in intervals])

    def initial_states(self) -> None:
        part = self._part("initial states")
        compiled, rows = self._both(
            part,
            lambda: model_of(self.system).rinit(self.particles, seed=self._seed()),
            lambda: self.interpreter.initial(self.particles),
        )
        self._layout = [row for row in rows if row != ALIVE]
        random = any(isinstance(state.initial, Draw) for state in self.resolved.states)
        self._compare(part, "at the start", compiled, rows, _ROUNDING, groups=int(random))

    def rates(self, interval: Interval) -> None:
        """Given the noises that the compiled code drew, every rate must be the same number."""
        if not (self.resolved.arrows or self._used_noises()) or interval.end == interval.start:
            return
        part, used_noises = self._part("rates"), self._used_noises()
        for turn in range(_RATE_TIMES if self.clock.rates_vary else 2):
            source = interval.after if turn % 2 and size_of(interval.after) else interval.before
            tests_noise = turn == 0 and used_noises
            rows = self._repeated(source, self.particles) if tests_noise else source
            time, dt = self._some_moment(interval)
            found, noises = self.system.rates(self._named(rows), time, dt, per_particle=self.varying)
            scope, where = self.interpreter.scope(rows, time, dt), f"at t = {time:.10g}"
            scope.known |= noises
            try:
                expected = arrows.rates(scope)
                drawn = used_noises if tests_noise else []
                arguments = [scope.arguments(noise.draw) for noise in drawn]
            except Fault:
                continue  # no path need reach these states at this time
            for arrow, compiled, rate in zip(self.resolved.arrows, found, expected, strict=True):
                used = self._named(rows)[arrow.source] > 0 if arrow.source else slice(None)
                what = f"The rate of `{arrows.label(arrow)}` (line {arrow.span.line})"
                allowed = _ROUNDING * (rate[used] + 1e-3 * rate.max())
                self.evidence.exactly(part, what, where, compiled[used], rate[used], allowed)
            for noise, given in zip(drawn, arguments, strict=True):
                law, whole = laws.law(noise.draw.name, given, dt), noise.draw.distribution.support.whole
                what = f"{noise.name} (line {noise.span.line})"
                self.evidence.against_law(
                    self._part("noises"), what, where, noises[noise.name], law, whole, self.rng
                )

    def transition(self, interval: Interval) -> None:
        if not self.resolved.states:
            return
        part, start = self._part("transitions"), interval.start
        end = self._affordable_end(interval, _MOST_STEPS)
        exact = self.skeleton or self.resolved.is_deterministic
        rows = self._repeated(interval.before, _GROUPS if exact else self.particles)
        compiled, after = self._both(
            part,
            lambda: model_of(self.system).rprocess(self._named(rows), start, end, seed=self._seed()),
            lambda: self.interpreter.advance(rows, start, end),
        )
        where = f"from t = {start:.10g} to {end:.10g}"
        self._compare(part, where, compiled, after, self.precision, groups=0 if exact else _GROUPS)

    def densities(self, interval: Interval, place: int) -> None:
        """At the data, at values that the model simulates and far in the tails; singly and all together."""
        part, rows, time = self._part("densities"), interval.after, interval.end
        simulated, together = self.interpreter.observe(rows, time), {}
        for observation in self.resolved.observations:
            name, support = observation.name, observation.draw.distribution.support
            low, high = simulated[name].min(), simulated[name].max()
            tails = [0.0, 5 * high + 20, low - 4 * (high - low), *([] if support.whole else [low / 30])]
            candidates = [*tails, self.system.dataset.observations[name][place], high, simulated[name][0]]
            # At the ends of a continuous range a density may be infinite.
            ends = () if support.whole else (support.low, support.high)
            for y in dict.fromkeys(y for y in candidates if support.contains(y) and y not in ends):
                together[name] = float(y)
                self._density(part, f"{name} (line {observation.span.line})", {name: float(y)}, rows, time)
        if len(together) > 1:
            self._density(part, "all the observations", together, rows, time)

    def simulators(self, interval: Interval) -> None:
        if not self.resolved.observations:
            return
        part, time = self._part("simulators"), interval.end
        rows = self._repeated(interval.after, self.particles)
        drawn, expected = self._both(
            part,
            lambda: self._measured(rows, time),
            lambda: self.interpreter.observe(rows, time),
        )
        scope = self.interpreter.scope(rows, time)
        for observation in self.resolved.observations:
            draw, name = observation.draw, observation.name
            law, what = laws.law(draw.name, scope.arguments(draw)), f"{name} (line {observation.span.line})"
            whole = draw.distribution.support.whole
            self.evidence.against_law(part, what, "by its simulator", drawn[name], law, whole, self.rng)
        if len(drawn) > 1:  # they must also be independent
            self.evidence.in_law(part, f"at t = {time:.10g}", drawn, expected, _ROUNDING, groups=_GROUPS)

    def paths(self, intervals: list[Interval]) -> None:
        """From the start to the first few observations, as a simulation and as a filter runs them."""
        costs = itertools.accumulate(interval.cost for interval in intervals)
        times = self.times[: sum(cost <= _MOST_PATH_STEPS for cost in costs)]
        names = [observation.name for observation in self.resolved.observations]
        data = np.array(
            [[self.system.dataset.observations[name][k] for name in names] for k in range(len(times))]
        )
        if not len(times):
            times = np.array([self._affordable_end(intervals[0], _MOST_PATH_STEPS)])
        size = min(self.particles, _MOST_ODE_PATHS) if self.skeleton else self.particles
        sides = [self.interpreter, *self._other_parameters(times)]
        share = size // len(sides)
        # The sets of parameters are dealt out at random, and `order` gathers the particles of each again.
        dealt = self.rng.permutation(size) % len(sides)
        order = np.argsort(dealt)
        table = {
            name: np.array([s.setting.values[name] for s in sides])[dealt] for name in self.system.params
        }
        run = partial(
            Run,
            self.system.compiled,
            self.system.values(),
            varying=self.varying,
            times=times,
            start=self.clock.start,
        )
        own, part = table if self.varying else None, self._part("simulations")
        compiled, interpreted = self._both(
            part,
            lambda: simulate_paths(run(needs=("rmeasure",)), size, self._seed(), own),
            lambda: [list(side.simulate(share, times)) for side in sides],
        )
        for k, time in enumerate(times):
            moments = [self._named(path[k][0]) | path[k][1] for path in interpreted]
            expected = {name: np.concatenate([moment[name] for moment in moments]) for name in compiled}
            found = {name: paths[order, k] for name, paths in compiled.items()}
            self.evidence.in_law(
                part,
                f"at t = {time:.10g}",
                _with_rejections(found),
                _with_rejections(expected),
                10 * self.precision,
                groups=len(sides),
            )
        if np.isnan(data).all():
            return
        # Driven by the data and never resampled, a path may reach a fault that no filter would.
        part, weighed = self._part("likelihoods"), weigh_paths(run(observed=data), size, self._seed(), own)
        if weighed.first_fault:
            return
        try:
            both = (
                weighed.log_likelihoods[order],
                np.concatenate([side.weigh(share, times, data) for side in sides]),
            )
        except Fault:
            return
        one, other = ({"the log likelihood of a path": np.maximum(side, -1e6)} for side in both)
        self.evidence.in_law(
            part, f"up to t = {times[-1]:.10g}", one, other, 100 * self.precision, groups=len(sides)
        )

    def _used_noises(self) -> list[Noise]:
        """One that nothing uses is not drawn."""
        resolved = self.resolved
        formulas = [arrow.rate for arrow in resolved.arrows]
        formulas += [formula for state in resolved.states for formula in formulas_in(state.update)]
        used: list[Noise] = []
        while formulas and not self.skeleton:
            inputs = resolved.inputs_of(formulas)
            fresh = [noise for noise in resolved.noises if noise.symbol in inputs and noise not in used]
            used += fresh
            formulas = [formula for noise in fresh for formula in formulas_in(noise.draw)]
        return used

    def _some_moment(self, interval: Interval) -> tuple[float, float]:
        """A time and a `dt`. Under Gillespie, the middle and the length of a step with no jump."""
        start, end, kind = interval.start, interval.end, self.resolved.process.kind
        if kind == "gillespie":
            pieces = self.clock.smooth_pieces(start, end)
            steps = self.clock.steps(*pieces[self.rng.integers(len(pieces))])
            time, dt = steps[self.rng.integers(len(steps))]
            return time + dt / 2, dt
        dt = self.clock.steps(start, end)[0][1] if kind == "euler" else self.clock.step
        return float(self.rng.uniform(start, end)), dt

    def _measured(self, rows: Rows, time: float) -> Named:
        if named := self._named(rows):
            return model_of(self.system).rmeasure(named, time, seed=self._seed())
        # With no states, only a simulation can be asked for many draws.
        run = Run(self.system.compiled, self.system.values(), needs=("rmeasure",), times=np.array([time]))
        return {name: paths[:, 0] for name, paths in simulate_paths(run, size_of(rows), self._seed()).items()}

    def _other_parameters(self, times: np.ndarray) -> list[Interpreter]:
        """A nearby set, where particles may differ, and if the model allows it."""
        if not self.varying:
            return []
        resolved, values = self.resolved, self.system.values()
        timing = resolved.inputs_of([*resolved.timing_formulas(), *formulas_in(resolved.start)])
        held = {symbol.name for symbol in timing} | set(self.system.compiled.planner.threshold_inputs)
        scope = self.interpreter.scope({ALIVE: np.ones(1)}, self.clock.start)
        for parameter in resolved.parameters:
            if parameter.name not in held and not parameter.simplex:
                value = values[parameter.name]
                room = min(value - float(scope.of(parameter.low)), float(scope.of(parameter.high)) - value)
                values[parameter.name] -= 0.2 * min(room, abs(value) or 1)
        other = Interpreter(replace(self.interpreter.setting, values=values), self.times)
        try:
            list(other.simulate(_SCOUTS, times))
        except Fault:
            return []
        return [other]

    def _density(self, part: str, what: str, observed: dict[str, float], rows: Rows, time: float) -> None:
        present = [observation for observation in self.resolved.observations if observation.name in observed]
        compiled, expected = self._both(
            part,
            lambda: model_of(self.system).dmeasure(observed, self._named(rows), time),
            lambda: sum(self.interpreter.log_density(o, observed[o.name], rows, time) for o in present),
        )
        # scipy subtracts log-gammas of the counts and sizes, so its rounding error grows with them.
        scope, largest = self.interpreter.scope(rows, time), 0.0
        for observation in (o for o in present if o.draw.distribution.support.whole):
            for name, value in scope.arguments(observation.draw).items():
                size = (
                    np.divide(1, value, out=np.zeros_like(value), where=value > 0)
                    if name == "dispersion"
                    else value
                )
                largest = largest + np.abs(size) + observed[observation.name]
        allowed = 1e-8 * (1 + np.abs(expected)) + 1e-13 * largest
        where = f"at t = {time:.10g}, for {', '.join(f'{y:.10g}' for y in observed.values())},"
        self.evidence.exactly(part, f"The log density of {what}", where, compiled, expected, allowed)

    def _compare(
        self, part: str, where: str, compiled: Named, rows: Rows, precision: float, *, groups: int
    ) -> None:
        """In law, or exactly if there are no groups."""
        expected = _with_rejections(self._named(rows))
        compiled = _with_rejections({name: compiled[name] for name in expected if name != _REJECTED})
        if groups:
            self.evidence.in_law(part, where, compiled, expected, precision, groups=groups, pooled=groups > 1)
            return
        for name, values in expected.items():
            allowed = precision * (np.abs(values) + 1e-2)
            self.evidence.exactly(part, name, where, compiled[name], values, allowed)

    def _chosen_intervals(self) -> list[int]:
        """Some spread over the series, and the first in which each event happens."""
        edges, last = [self.clock.start, *self.times], min(len(self.times), _MOST_INTERVALS) - 1
        eventful: dict[int, int] = {}
        for place in range(last + 1) if self.resolved.moves or self.resolved.assignments else ():
            for stretch in self.clock.stretches(edges[place], edges[place + 1]):
                for event in stretch.events:
                    eventful.setdefault(id(event), place)
        spread = np.rint(last * np.linspace(0, 1, _SPREAD_INTERVALS) ** 1.5).astype(int).tolist()
        return sorted({*spread, *sorted(set(eventful.values()))[:_EVENT_INTERVALS]})

    def _scout(self, places: list[int]) -> dict[int, Interval]:
        """Follow a few compiled paths to these intervals, for as long as any of them escapes `reject`."""
        edges, found = [self.clock.start, *self.times.tolist()], {}
        after = self.interpreter.initial(_SCOUTS)
        for place in range(max(places) + 1):
            start, end = edges[place], edges[place + 1]
            if not size_of(after):
                break
            before = self._seen(after, start) if place else after
            after = self._hop(before, start, end)
            if place not in places:
                continue
            cost = (
                _SOLVER_COST if self.skeleton and not self.clock.is_map else (end - start) / self.clock.step
            )
            if self.resolved.process.kind == "gillespie":
                ends = [self.interpreter.scope(before, start), self.interpreter.scope(after, end)]
                flow = max(np.max(sum(arrows.flows(s, self.interpreter.paths)), initial=0) for s in ends)
                cost = cost * self.clock.rates_vary + flow * (end - start) / 3  # an event is a cheap step
            found[place] = Interval(start, end, before, after, cost)
        return found

    def _hop(self, rows: Rows, start: float, end: float) -> Rows:
        if not self.resolved.states:
            return rows
        rows = take(rows, np.arange(_SCOUTS) % size_of(rows))
        try:
            named = model_of(self.system).rprocess(self._named(rows), start, end, seed=self._seed())
        except ModelFault as fault:
            raise self._one_sided(
                self._part("transitions"), fault, lambda: self.interpreter.advance(rows, start, end)
            ) from None
        after = {ALIVE: np.ones(_SCOUTS)} | {row: named[_compiled_name(row)] for row in self._layout}
        after = take(after, ~np.isnan(named[self.resolved.states[0].name]))
        self._require_possible(after, end)
        return after

    def _require_possible(self, rows: Rows, time: float) -> None:
        """Neither side can go on from a compartment that is negative or not whole."""
        for state in (state for state in self.resolved.states if state.rule == "arrows"):
            for row in rows_of(state):
                if self.skeleton:
                    rows[row] = np.maximum(rows[row], 0)
                elif (odd := ~((rows[row] >= 0) & (rows[row] % 1 == 0))).any():
                    text = f"The compiled code makes {row} {rows[row][odd][0]:.10g} by t = {time:.10g}."
                    self.evidence.part(self._part("transitions")).problems[str(row)] = text
                    raise Abandoned

    def _seen(self, rows: Rows, time: float) -> Rows:
        remembers = any(row.kind == "previous" for row in rows)
        return self.interpreter.remember(rows, self.interpreter.observe(rows, time)) if remembers else rows

    def _affordable_end(self, interval: Interval, most: int) -> float:
        if interval.cost <= most:
            return interval.end
        if self.resolved.process.kind == "gillespie":
            return interval.start + (interval.end - interval.start) * most / interval.cost
        return interval.start + most * self.clock.step

    def _repeated(self, rows: Rows, size: int) -> Rows:
        """A few of the particles, as unlike as may be, each repeated in one run."""
        distinct = np.unique(np.nan_to_num(np.stack(list(rows.values()))), axis=1, return_index=True)[1]
        picks = distinct[np.rint(np.linspace(0, len(distinct) - 1, _GROUPS + 1)[1:]).astype(int)]
        return take(rows, np.repeat(picks, size // _GROUPS))

    def _named(self, rows: Rows) -> Named:
        """As the compiled model names them, with the total of each staged state."""
        totals = {
            state.name: np.sum([rows[row] for row in rows_of(state)], axis=0)
            for state in self.resolved.states
        }
        return totals | {_compiled_name(row): values for row, values in rows.items() if row != ALIVE}

    def _both(
        self, part: str, compiled: Callable[[], First], interpreted: Callable[[], Second]
    ) -> tuple[First, Second]:
        try:
            first = compiled()
        except ModelFault as fault:
            raise self._one_sided(part, fault, interpreted) from None
        try:
            return first, interpreted()
        except Fault as fault:
            raise self._one_sided(part, fault, compiled) from None

    def _one_sided(self, part: str, fault: ModelError, other: Callable[[], Any]) -> Exception:
        """If the other side meets a fault too, it is the model's own, and is raised as any run raises it."""
        try:
            for _ in range(_FAULT_RETRIES):
                other()
        except (Fault, ModelFault) as second:
            return fault if isinstance(fault, ModelFault) else second
        side = "compiled code" if isinstance(fault, ModelFault) else "interpreter"
        self.evidence.part(part).problems["fault"] = (
            f"Only the {side} met a fault, which may also be a rare one of the model's: {first_line(fault)}."
        )
        return Abandoned()

    def _part(self, name: str) -> str:
        return f"{name}, per particle" if self.varying else name

    def _seed(self) -> int:
        return int(self.rng.integers(2**62))


def _compiled_name(row: Row) -> str:
    return f"{row.name} stage {row.place}" if row.kind == "stage" else str(row)


def _with_rejections(named: Mapping[str, np.ndarray]) -> Named:
    """The first of them must be a state, if there is any."""
    return {**named, _REJECTED: 1.0 * np.isnan(next(iter(named.values())))} if named else {}
