"""A plain, slow interpreter of the resolved model: the second opinion on the compiled one.

It shares no code with the generator, the kernels or the engine, and must stay that way to be worth asking.
Particles are a dict of rows. One that has met `reject` is NaN in every row.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from pompdsl.debugging import arrows, laws
from pompdsl.debugging.clock import Clock, Stretch
from pompdsl.debugging.scope import Fault, Row, Rows, Scope, Setting, rows_of
from pompdsl.errors import PompError
from pompdsl.language.diagnostics import Span
from pompdsl.language.distributions import COUNT, NON_NEGATIVE, PROBABILITY, REAL
from pompdsl.language.functions import Lag
from pompdsl.language.model import Assignment, Draw, Formula, Move, Observation, State, formulas_in

_CROWD = 16
# 1, or NaN once rejected. It also gives a model with no states its number of particles.
ALIVE = Row("", "alive")


def size_of(rows: Rows) -> int:
    return len(rows[ALIVE])


def take(rows: Rows, which: Any) -> Rows:
    return {row: values[which] for row, values in rows.items()}


class Interpreter:
    """`times` are the observation times, which set the default start and step."""

    def __init__(self, setting: Setting, times: np.ndarray) -> None:
        self.setting, self.model = setting, setting.model
        self._quiet = replace(setting, listener=None)
        self.clock = Clock(self._quiet, times)
        self.paths = arrows.paths_of(self.model, self.model.arrows)
        self._skeleton = self.model.process.kind == "ode"
        self._states = {state.name: state for state in self.model.states}
        self._depths: dict[str, int] = {}
        self._remembered: set[str] = set()
        for term in self.model.memory_terms:
            name = term.args[0].name
            if isinstance(term, Lag):
                self._depths[name] = max(self._depths.get(name, 0), int(term.args[1]))
            else:
                self._remembered.add(name)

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
        rows |= {Row(name, "previous"): np.full(size, np.nan) for name in sorted(self._remembered)}
        self._tell_states(rows, self.clock.start)
        return rows

    def advance(self, rows: Rows, start: float, end: float) -> Rows:
        """From one observation time, or the start, to the next."""
        zeroed = [*self.model.counts, *(state for state in self.model.states if state.resets)]
        rows = rows | {Row(variable.name): 0 * rows[ALIVE] for variable in zeroed}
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

    def weigh(self, size: int, times: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The log likelihood of the data along each path. `data` has a column for each observation."""
        rows, now, total = self.initial(size), self.clock.start, np.zeros(size)
        for time, record in zip(times.tolist(), data, strict=True):
            rows, now = self.advance(rows, now, time), time
            living = rows[ALIVE] == 1
            total[~living] = -np.inf
            seen = [(o, y) for o, y in zip(self.model.observations, record, strict=True) if not np.isnan(y)]
            total[living] += sum(self.log_density(o, y, take(rows, living), time) for o, y in seen)
            rows = self.remember(rows, {observation.name: y for observation, y in seen})
        return total

    def remember(self, rows: Rows, observed: Mapping[str, Any]) -> Rows:
        """Keep the observations that `previous` asks for. A missing one leaves the earlier in place."""
        latest = {Row(name, "previous"): observed.get(name, np.nan) for name in self._remembered}
        return rows | {row: np.where(np.isnan(new), rows[row], new) for row, new in latest.items()}

    def observe(self, rows: Rows, time: float) -> dict[str, np.ndarray]:
        living = rows[ALIVE] == 1
        scope, observed = self.scope(take(rows, living), time), {}
        for observation in self.model.observations:
            for argument, formula in observation.draw.arguments.items() if self.setting.listener else ():
                scope.tell(
                    "argument", f"{argument} of {observation.name}", scope.of(formula.expr), formula.span
                )
            drawn = scope.sample(observation.draw)
            scope.tell("simulated", observation.name, drawn, observation.span)
            observed[observation.name] = np.full(len(living), np.nan)
            observed[observation.name][living] = drawn
        return observed

    def log_density(self, observation: Observation, y: Any, rows: Rows, time: float) -> np.ndarray:
        """For living particles."""
        scope, draw = replace(self.scope(rows, time), setting=self._quiet), observation.draw
        with np.errstate(all="ignore"):
            density = laws.law(draw.name, scope.arguments(draw, as_density=True)).log_density(y)
            if observation.tolerance:
                density = np.logaddexp(density, np.log(scope.number(observation.tolerance)))
        return density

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
        spared = self._rejected(self.scope(after, time + dt, dt), quietly=True)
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
            running = np.cumsum(arrows.flows(self.scope(own, start + length / 2, length), self.paths), axis=0)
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
                own = _without(own, fired & self._rejected(moment))
            for row, values in own.items():
                rows[row][active] = values
            going = fired & (own[ALIVE] == 1)
            active, elapsed = active[going], elapsed[going]
        return rows

    def _solve(self, start: float, end: float, rows: Rows) -> Rows:
        from scipy.integrate import solve_ivp

        moving = [row for row in rows if row.kind in ("value", "stage")]
        compartments = {row for path in self.paths for row in (path.source, path.target) if row}
        size, margin = size_of(rows), 1e-9 * (end - start)

        def unpacked(vector: np.ndarray) -> Rows:
            found = dict(zip(moving, vector.reshape(len(moving), size), strict=True))
            # The solver may overshoot an empty compartment by its tolerance.
            return rows | found | {row: np.maximum(found[row], 0) for row in compartments}

        def slopes(time: float, vector: np.ndarray, setting: Setting = self._quiet) -> np.ndarray:
            # At an end of the piece, a jump must be seen from inside.
            inside = min(max(time, start + margin), end - margin)
            scope = Scope(setting, inside, self.clock.step, unpacked(vector), size)
            found = {row: np.zeros(size) for row in moving}
            arrows.shift(found, self.paths, arrows.flows(scope, self.paths))
            for state in self.model.states:
                if isinstance(state.update, Formula):
                    slope = scope.within(state.update, REAL, f"d/dt {state.name}")
                    scope.tell("d/dt", state.name, slope, state.update.span)
                    found[Row(state.name)] = slope
            return np.concatenate([found[row] for row in moving])

        if not moving:
            return rows
        first = np.concatenate([rows[row] for row in moving])
        self.scope(rows, start).tell("step", "dt", end - start, self.model.process.span)
        slopes(start, first, self.setting)
        faults: list[Fault] = []

        def attempt(time: float, vector: np.ndarray) -> np.ndarray:
            """A step that is too long may stray where the equations fail; NaN makes the solver shorten it."""
            try:
                return slopes(time, vector)
            except Fault as fault:
                if self.model.rejections and np.isfinite(vector).all():
                    # Particles that have crossed the edge which `reject` guards stand still.
                    crossed = np.tile(
                        self._rejected(self.scope(unpacked(vector), time), quietly=True), len(moving)
                    )
                    with suppress(Fault):
                        return np.where(crossed, 0.0, slopes(time, np.where(crossed, first, vector)))
                if np.isfinite(vector).all():
                    faults[:] = [fault]
                return np.full(len(vector), np.nan)

        # Particles share their steps, so each one's kinks slow them all. A crowd is only compared in law.
        method, tolerance = ("DOP853", 1e-9) if size < _CROWD else ("RK45", 3e-7)
        longest = self.clock.step if self.clock.rates_vary else np.inf
        accuracy = {"rtol": tolerance, "atol": 0.1 * tolerance, "max_step": longest}
        with np.errstate(all="ignore"):
            opening = min(self.clock.step, end - start)
            solution = solve_ivp(attempt, (start, end), first, method, first_step=opening, **accuracy)
        if faults and not solution.success:
            raise faults[0]
        if not solution.success:
            raise PompError(
                f"scipy cannot solve the equations past time {solution.t[-1]:.10g}: {solution.message}"
            )
        after = unpacked(solution.y[:, -1])
        self._tell_states(after, end)
        if self.model.rejections:
            on_the_way = [
                self._rejected(self.scope(unpacked(vector), time), quietly=True)
                for time, vector in zip(solution.t[1:], solution.y.T[1:], strict=True)
            ]
            after = _without(after, np.any(on_the_way, axis=0))
        return after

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
        taken: dict[str, Any] = {}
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

    def _rejected(self, scope: Scope, *, quietly: bool = False) -> np.ndarray:
        scope = replace(scope, setting=self._quiet) if quietly else scope
        rejected = np.zeros(scope.size, bool)
        for test in self.model.rejections:
            met = scope.each(test.expr) != 0
            if met.any():
                scope.tell("reject", self.model.source.quote(test.span), met, test.span)
            rejected |= met
        return rejected

    def _reject(self, time: float, dt: float, rows: Rows) -> Rows:
        return _without(rows, self._rejected(self.scope(rows, time, dt)))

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


def _without(rows: Rows, rejected: np.ndarray) -> Rows:
    return (
        {row: np.where(rejected, np.nan, values) for row, values in rows.items()} if rejected.any() else rows
    )


def _for_living(rows: Rows, act: Callable[[Rows], Rows]) -> Rows:
    living = rows[ALIVE] == 1
    if living.all():
        return act(rows)
    after = {row: values.copy() for row, values in rows.items()}
    for row, values in (act(take(rows, living)) if living.any() else {}).items():
        after[row][living] = values
    return after
