"""A plain, slow interpreter of the resolved model: the second opinion on the compiled one.

It shares no code with the generator, the kernels or the engine, and must stay that way to be worth asking.
Particles are a dict of rows. One that has met `reject` is NaN in every row.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import sympy

from pompdsl.data.dataset import Dataset
from pompdsl.debugging import arrows
from pompdsl.debugging.clock import Clock, Stretch
from pompdsl.debugging.laws import Array
from pompdsl.debugging.scope import (
    ALIVE,
    Row,
    Rows,
    Scope,
    Setting,
    rounding_of,
    rows_of,
    size_of,
    take,
    without,
)
from pompdsl.debugging.solver import Solver
from pompdsl.language.delays import Delayed
from pompdsl.language.diagnostics import Span
from pompdsl.language.distributions import COUNT, NON_NEGATIVE, PROBABILITY, REAL
from pompdsl.language.functions import CountLag, Lag, Previous
from pompdsl.language.model import (
    Assignment,
    Count,
    Draw,
    Formula,
    Joint,
    Move,
    Observation,
    State,
    formulas_in,
)


@dataclass(frozen=True)
class Record:
    """What is observed at one time. A censored count is from its `values` to its `largest`."""

    values: Mapping[str, float]
    largest: Mapping[str, float] = field(default_factory=dict)


class Interpreter:
    """The data's times set the default start and step, and its gaps say when counts restart."""

    def __init__(self, setting: Setting, data: Dataset) -> None:
        self.setting, self.model, self.data = setting, setting.model, data
        self._quiet = replace(setting, listener=None)
        self.clock = Clock(self._quiet, data.times, data.opening)
        self.paths = arrows.paths_of(self.model, [*self.model.arrows, *self.model.reactions])
        self._solver = Solver(setting, self.clock, self.paths)
        self._skeleton = self.model.process.kind == "ode"
        self._states = {state.name: state for state in self.model.states}
        self._restarting: list[Count | State] = [
            *self.model.counts,
            *(s for s in self.model.states if s.resets),
        ]
        self._depths, self._pasts = self._deepest(Lag), self._deepest(CountLag, Delayed)
        self._remembered = {term.args[0].name for term in self.model.terms(Previous)}
        for variable in (variable for variable in self._restarting if variable.name in self._pasts):
            restarts = [time for time in data.times.tolist() if self._restarts(variable, time)]
            edges = restarts if len(restarts) > 1 else [self.clock.start, *(restarts or data.times[:1])]
            setting.spacings[variable.name] = (edges[-1] - edges[0]) / (len(edges) - 1)

    def _deepest(self, *kinds: type[sympy.Expr]) -> dict[str, int]:
        return dict(sorted((term.args[0].name, int(term.args[1])) for term in self.model.terms(*kinds)))

    def _restarts(self, variable: Count | State, time: float) -> bool:
        """All do, but one that runs `since last` an observation which the data lack at this time."""
        if not (isinstance(variable, Count) and variable.since_last):
            return True
        at = self._at(time)
        return bool(np.isin(self.data.times[at], self.data.restart_times(variable.since_last)).all())

    def _at(self, time: float) -> Array:
        return np.abs(self.data.times - time) <= rounding_of(time)

    def is_unobservable(self, name: str, time: float) -> bool:
        """True where the data lack its denominator."""
        return name in self.data.unobservable and bool(self.data.unobservable[name][self._at(time)].any())

    def record(self, place: int) -> Record:
        values, largest = (
            {name: float(column[place]) for name, column in columns.items() if not np.isnan(column[place])}
            for columns in (self.data.observations, self.data.censored)
        )
        return Record(values, largest)

    def scope(self, rows: Rows, time: float, dt: float | None = None) -> Scope:
        return Scope(self.setting, time, self.clock.step if dt is None else dt, rows, size_of(rows))

    def initial(self, size: int) -> Rows:
        rows = {ALIVE: np.ones(size)}
        scope = self.scope(rows, self.clock.start)

        def settle(state: State) -> None:
            if rows_of(state)[0] in rows:
                return
            formulas = formulas_in(state.initial)
            for name in sorted(symbol.name for symbol in self.model.inputs_of(formulas)):
                if name in self._states:
                    settle(self._states[name])
            given = state.initial
            value = scope.sample(given) if isinstance(given, Draw) else scope.each(given.expr)
            value = self._checked(scope, state, value, given.span, formulas)
            for place, row in enumerate(rows_of(state)):
                whole = value // state.stages + (place < value % state.stages)
                rows[row] = value / state.stages if self._skeleton or state.stages == 1 else whole

        for state in self.model.states:
            settle(state)
        rows |= {Row(count.name): np.zeros(size) for count in self.model.counts}
        for name, depth in self._depths.items():
            history = self._states[name].history if name in self._states else ()
            for back in range(depth):
                past = history[back].expr if history else sympy.Symbol(name)
                rows[Row(name, "lag", back + 1)] = scope.each(past)
        for name, depth in self._pasts.items():
            rows |= {Row(name, "past", back + 1): np.zeros(size) for back in range(depth)}
        rows |= {Row(name, "previous"): np.full(size, np.nan) for name in sorted(self._remembered)}
        self._tell_states(rows, self.clock.start)
        return rows

    def restarted(self, rows: Rows, time: float) -> Rows:
        """After an observation, or at the start, when there is no past to keep yet."""
        rows = dict(rows)
        for name in (variable.name for variable in self._restarting if self._restarts(variable, time)):
            line = [Row(name), *(Row(name, "past", back + 1) for back in range(self._pasts.get(name, 0)))]
            if time > self.clock.start:
                rows |= {older: rows[newer] for newer, older in itertools.pairwise(line)}
            rows[Row(name)] = 0 * rows[ALIVE]
        return rows

    def advance(self, rows: Rows, start: float, end: float) -> Rows:
        """From one observation time, or the start, to the next."""
        rows = self.restarted(rows, start)
        for stretch in self.clock.stretches(start, end):
            for count in (count for count in self.model.counts if count.name in stretch.opening):
                rows[Row(count.name)] = 0 * rows[ALIVE]
                self.scope(rows, stretch.start).tell("window", count.name, 0.0, count.span)
            if stretch.events:
                rows = _for_living(rows, partial(self._events, stretch))
            for act, until, dt in self._actions(stretch):
                rows = _for_living(rows, act)
                rows = _for_living(rows, partial(self._reject, until, dt))
        return rows

    def simulate(self, size: int, times: np.ndarray) -> Iterator[tuple[Rows, dict[str, np.ndarray]]]:
        """The particles and their observations at each time."""
        rows, now = self.initial(size), self.clock.start
        for time in times:
            rows, now = self.advance(rows, now, float(time)), float(time)
            observed = self.observe(rows, now)
            yield rows, observed
            rows = self.remember(rows, observed)

    def weigh(self, size: int, count: int) -> np.ndarray:
        """The log likelihood of the data's first `count` times along each path."""
        rows, now, total = self.initial(size), self.clock.start, np.zeros(size)
        for place, time in enumerate(self.data.times[:count].tolist()):
            rows, now, record = self.advance(rows, now, time), time, self.record(place)
            living = rows[ALIVE] == 1
            total[~living] = -np.inf
            total[living] += sum(self.log_densities(record, take(rows, living), time).values())
            rows = self.remember(rows, record.values)
        return total

    def remember(self, rows: Rows, observed: Mapping[str, Array | float]) -> Rows:
        """Keep the observations that `previous` asks for. A missing one leaves the earlier in place."""
        latest = {Row(name, "previous"): observed.get(name, np.nan) for name in self._remembered}
        return rows | {row: np.where(np.isnan(new), rows[row], new) for row, new in latest.items()}

    def observe(self, rows: Rows, time: float) -> dict[str, np.ndarray]:
        living = rows[ALIVE] == 1
        scope, observed = self.scope(take(rows, living), time), {}
        drawn: dict[str, Array] = {}
        for observation in self.model.observations:
            name, draw, joint = observation.name, observation.draw, self.model.joint_of(observation.name)
            observed[name] = np.full(len(living), np.nan)
            if self.is_unobservable(name, time):
                continue
            shown = draw.arguments | ({"zero inflation": draw.zero} if draw.zero else {})
            for argument, formula in shown.items() if self.setting.listener else ():
                scope.tell("argument", f"{argument} of {name}", scope.of(formula.expr), formula.span)
            if not joint:
                drawn[name] = scope.sample(draw)
            elif name not in drawn:
                drawn |= zip(joint.members, scope.sharing(joint).sample(self.setting.rng), strict=True)
            scope.tell("simulated", name, drawn[name], observation.span)
            observed[name][living] = drawn[name]
        return observed

    def log_densities(self, record: Record, rows: Rows, time: float) -> dict[tuple[str, Span], Array]:
        """For living particles: one for each observation, or joint group of them, by its names and its line."""
        scope, found = replace(self.scope(rows, time), setting=self._quiet), {}
        singles = [one for one in self.model.observations if not self.model.joint_of(one.name)]
        parts: list[Observation | Joint] = [*singles, *self.model.joints]
        for part in parts:
            names = part.members if isinstance(part, Joint) else (part.name,)
            if record.values.keys().isdisjoint(names):
                continue
            with np.errstate(all="ignore"):
                density = _log_density(scope, part, record)
                floor = np.log(scope.number(part.tolerance)) if part.tolerance else -np.inf
                found[", ".join(names), part.span] = np.logaddexp(density, floor)
        return found

    def _actions(self, stretch: Stretch) -> Iterator[tuple[Callable[[Rows], Rows], float, float]]:
        """Each step, with the time at which it ends and its `dt`."""
        clock, kind = self.clock, self.model.process.kind
        if kind == "euler" or clock.is_map:
            steps = clock.steps(stretch.start, stretch.end)
            for (time, dt), (until, _) in itertools.pairwise([*steps, (stretch.end, 0.0)]):
                yield partial(self._step, time, dt), until, dt
            return
        for left, right in clock.smooth_pieces(stretch.start, stretch.end):
            if kind == "ode":
                yield partial(self._solve, left, right), right, clock.step
                continue
            for time, length in clock.steps(left, right) if clock.rates_vary else [(left, right - left)]:
                yield partial(self._jump, time, length), time + length, clock.step

    def _step(self, time: float, dt: float, rows: Rows) -> Rows:
        scope, after = self.scope(rows, time, dt), dict(rows)
        scope.tell("step", "dt", dt, self.model.process.span)
        self._move(scope, after, self.paths, arrows.euler_moves(scope, self.paths))
        updated = [state for state in self.model.states if state.update]
        for state in updated:
            assert state.update
            value = scope.in_process(state.update)
            scope.tell("next" if state.rule == "next" else "d/dt", state.name, value, state.update.span)
            after[Row(state.name)] = value if state.rule == "next" else rows[Row(state.name)] + value * dt
        for name, depth in self._depths.items():
            after[Row(name, "lag", 1)] = scope.each(sympy.Symbol(name))
            after |= {Row(name, "lag", back + 1): rows[Row(name, "lag", back)] for back in range(1, depth)}
        spared = replace(self.scope(after, time + dt, dt), setting=self._quiet).rejected()
        for state in updated:
            assert state.update
            value = np.where(spared, 0, after[Row(state.name)])
            self._checked(scope, state, value, state.update.span, formulas_in(state.update))
        self._tell_states(after, time + dt)
        return after

    def _jump(self, start: float, length: float, rows: Rows) -> Rows:
        """Gillespie's direct method, with the time in the rates held at the middle of the step."""
        rng, rows = self.setting.rng, {row: values.copy() for row, values in rows.items()}
        active, elapsed = np.arange(size_of(rows)), np.zeros(size_of(rows))
        while len(active) and self.paths:
            own = take(rows, active)
            self.scope(own, start + elapsed[0]).tell("step", "", np.nan, self.model.process.span)
            held = replace(self.scope(own, start + length / 2, length), clocks=start + elapsed)
            running = np.cumsum(arrows.flows(held, self.paths), axis=0)
            with np.errstate(divide="ignore"):
                elapsed = elapsed + rng.exponential(size=len(active)) / running[-1]
            chosen = (running <= rng.random(len(active)) * running[-1]).sum(axis=0)
            fired = elapsed < length
            moved = [1.0 * (fired & (chosen == k)) for k in range(len(self.paths))]
            arrows.shift(own, self.paths, moved)
            if self.setting.listener and fired[0]:
                path, now = self.paths[chosen[0]], start + elapsed[0]
                self.scope(own, now).tell("move", str(path), 1.0, path.cause.span)
                self._tell_states(own, now)
            if self.model.rejections and fired.any():
                moment = Scope(self.setting, start + length / 2, self.clock.step, own, len(active))
                own = without(own, fired & moment.rejected())
            for row, values in own.items():
                rows[row][active] = values
            going = fired & (own[ALIVE] == 1)
            active, elapsed = active[going], elapsed[going]
        return rows

    def _solve(self, start: float, end: float, rows: Rows) -> Rows:
        after, rejected = self._solver.solve(rows, start, end)
        self._tell_states(after, end)
        return without(after, rejected)

    def _events(self, stretch: Stretch, rows: Rows) -> Rows:
        stepped = self.model.process.kind != "ode" or self.clock.is_map
        coming = self.clock.steps(stretch.start, stretch.end)[0][1] if stepped else None
        scope, after = self.scope(rows, stretch.start, coming), dict(rows)
        scope.tell("event", "", np.nan, stretch.events[0].span)
        for event in stretch.events:
            if isinstance(event, Assignment):
                value = scope.each(event.value.expr)
                scope.tell("assign", event.state, value, event.span)
                state = self._states[event.state]
                after[Row(event.state)] = self._checked(scope, state, value, event.span, [event.value])
        moves, chances = [event for event in stretch.events if isinstance(event, Move)], []
        taken: dict[str, Array] = {}
        for move in moves:
            what = f"the probability of `{arrows.label(move)}`"
            chances.append(scope.within(move.probability, PROBABILITY, what))
            scope.tell("probability", arrows.label(move), chances[-1], move.span)
            total = taken[move.source] = taken.get(move.source, 0.0) + chances[-1]
            what = f"the total probability of leaving {move.source}"
            scope.require(total <= 1 + 1e-12, total, "at most 1", what, move.span, [move.probability])
        paths = arrows.paths_of(self.model, moves)
        shares = [chances[path.number] for path in paths]
        if self._skeleton:
            moved = [
                rows[path.source] * share for path, share in zip(paths, shares, strict=True) if path.source
            ]
        else:
            moved = arrows.drawn_moves(scope, paths, shares)
        self._move(scope, after, paths, moved)
        self._tell_states(after, stretch.start)
        return after

    def _move(self, scope: Scope, rows: Rows, paths: list[arrows.Path], moved: list[np.ndarray]) -> None:
        arrows.shift(rows, paths, moved)
        for path, amount in zip(paths, moved, strict=True):
            scope.tell("move", str(path), amount, path.cause.span)

    def _reject(self, time: float, dt: float, rows: Rows) -> Rows:
        return without(rows, self.scope(rows, time, dt).rejected())

    def _checked(
        self, scope: Scope, state: State, value: np.ndarray, span: Span, formulas: list[Formula]
    ) -> np.ndarray:
        allowed = REAL if state.rule != "arrows" else NON_NEGATIVE if self._skeleton else COUNT
        what = f"the state {state.name}"
        scope.require(allowed.contains(value), value, allowed.words, what, span, formulas)
        return np.rint(value) if allowed.whole else value

    def _tell_states(self, rows: Rows, time: float) -> None:
        if self.setting.listener:
            scope = self.scope(rows, time)
            for state in self.model.states:
                scope.tell("state", state.name, scope.each(state.symbol), state.span)
            for count in self.model.counts:
                scope.tell("state", count.name, rows[Row(count.name)], count.span)


def _log_density(scope: Scope, part: Observation | Joint, record: Record) -> Array:
    if isinstance(part, Joint):
        return scope.sharing(part).log_density([record.values.get(name, np.nan) for name in part.members])
    law, y = scope.law(part.draw, as_density=True), record.values[part.name]
    if part.name in record.largest:
        return law.log_chance(y, record.largest[part.name])
    return law.log_density(np.asarray(y))


def _for_living(rows: Rows, act: Callable[[Rows], Rows]) -> Rows:
    living = rows[ALIVE] == 1
    if living.all():
        return act(rows)
    after = {row: values.copy() for row, values in rows.items()}
    for row, values in (act(take(rows, living)) if living.any() else {}).items():
        after[row][living] = values
    return after
