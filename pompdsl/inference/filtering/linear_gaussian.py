"""A model's rules as linear functions of its states and of standard normal shocks, where they are such.

Each state is linear either as it stands or in its logarithm. The first rule to use it decides which, and the
observations go first.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial

import numpy as np
import sympy

from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.diagnostics import Diagnostic, ModelError, Span, error
from pompdsl.language.model import (
    Assignment,
    Count,
    Draw,
    Formula,
    Let,
    Noise,
    Observation,
    ResolvedModel,
    State,
)
from pompdsl.language.values import Reader, Values

Numbers = np.ndarray | float
# The coefficient of each term. A term is ONE, a state's `(name, ago)`, or else a shock.
# `ago` counts steps, or restarts if it is negative.
Form = dict[Hashable, Numbers]
ONE = 1

_MOST_REPORTED = 4
_HINT = (
    "The Kalman filter needs rules that are linear in the states, or in their logarithms, with Normal or "
    "LogNormal noise whose spread does not depend on them. Use the particle filter, the default method."
)


class _NotLinear(Exception):
    """Says what is wrong with an expression. `span` is the innermost formula that holds it."""

    def __init__(self, reason: str, related: tuple[Span, ...] = ()) -> None:
        self.reason, self.related = reason, related
        self.span: Span | None = None


class Known(Values):
    """What does not depend on the hidden state, at one or many moments. `previous` is NaN before any data."""

    def __init__(
        self,
        model: ResolvedModel,
        given: Mapping[str, Numbers],
        previous: Mapping[str, Numbers],
        read: Reader,
        intervals: Mapping[sympy.Expr, sympy.Expr],
    ) -> None:
        super().__init__(model, given, read)
        self.previous, self.intervals = previous, intervals

    def __missing__(self, symbol: sympy.Expr) -> Numbers:
        if not isinstance(symbol, f.Previous):
            return super().__missing__(symbol)
        latest = self.previous[symbol.args[0].name]
        return np.where(np.isnan(latest), self.of(symbol.args[1]), latest)


def _sum(*forms: Form) -> Form:
    total: Form = {}
    for form in forms:
        for term, coefficient in form.items():
            total[term] = total.get(term, 0.0) + coefficient
    return total


def _scaled(form: Form, factor: Numbers) -> Form:
    return {term: coefficient * factor for term, coefficient in form.items()}


def _chosen(test: Numbers, yes: Form, no: Form) -> Form:
    return {term: np.where(test, yes.get(term, 0.0), no.get(term, 0.0)) for term in yes | no}


class Expansion:
    """The forms of a model's rules at the moments of `known`. An invalid value comes out as NaN.

    `scales` says for each state whether it is held as its logarithm, and where that was decided. It fills as
    states are met. With `at_start`, a state's name stands for its initial value.
    """

    def __init__(
        self,
        model: ResolvedModel,
        scales: dict[str, tuple[bool, Span]],
        known: Known,
        *,
        at_start: bool = False,
    ) -> None:
        self._model, self._scales, self._known, self._at_start = model, scales, known, at_start
        self._forms: dict[tuple[sympy.Expr, bool], Form] = {}
        self._span = model.process.span

    def observed(self, observation: Observation) -> Form:
        """Of the observation, or of its logarithm if it is LogNormal. Its name is the term of its error."""
        return self._rule(observation.draw, observation.draw.name == "LogNormal", observation.name)

    def initial(self, state: State, steps_ago: int = 0) -> Form:
        if steps_ago < 0:
            return {}
        rule = state.history[steps_ago - 1] if 0 < steps_ago <= len(state.history) else state.initial
        return self._rule(rule, self._scales[state.name][0], state.name)

    def stepped(self, state: State) -> Form:
        logged = self._scales[state.name][0]
        itself: Form = {(state.name, 0): 1.0}
        if state.update is None:
            return itself
        if state.rule != "derivative":
            return self._rule(state.update, logged, state.name)
        if logged:
            raise self._other_scale(state, "an Euler step of `d/dt` is linear only in the state itself")
        return _sum(itself, _scaled(self._rule(state.update, False, state.name), self._known[f.STEP]))

    def assigned(self, assignment: Assignment) -> Form:
        return self._rule(assignment.value, self._scales[assignment.state][0], assignment.state)

    def _other_scale(self, state: State, reason: str) -> _NotLinear:
        logged, span = self._scales[state.name]
        used = f"log({state.name})" if logged else state.name
        return _NotLinear(f"{reason}, but line {span.line} needs `{used}` to be Gaussian", (span,))

    def _is_random(self, expression: sympy.Expr) -> bool:
        variables = self._model.variables
        return any(
            isinstance(variables.get(s), State | Count | Noise) for s in self._model.inputs(expression)
        )

    def _rule(self, rule: Formula | Draw, logged: bool, name: str) -> Form:
        outer, self._span = self._span, rule.span
        try:
            with np.errstate(all="ignore"):
                return (
                    self._drawn(rule, logged, name) if isinstance(rule, Draw) else self._of(rule.expr, logged)
                )
        except _NotLinear as problem:
            problem.span = problem.span or rule.span
            raise
        finally:
            self._span = outer

    def _drawn(self, draw: Draw, logged: bool, name: str) -> Form:
        if draw.name not in ("Normal", "WhiteNoise", "LogNormal"):
            raise _NotLinear(f"a {draw.name} is not Gaussian")
        if logged != (draw.name == "LogNormal"):
            wanted = f"log({name})" if logged else name
            decided = (self._scales[name][1],) if name in self._scales else ()
            raise _NotLinear(f"`{wanted}` has to be Gaussian, and with a {draw.name} it is not", decided)
        centre, spread = draw.distribution.standard(draw.exprs)
        if self._is_random(spread):
            raise _NotLinear(f"the spread of this {draw.name} depends on the hidden state")
        sd = self._known.of(spread)
        return _sum(self._of(centre, False), {name: np.where(sd >= 0, sd, np.nan)})

    def _of(self, node: sympy.Expr, logged: bool) -> Form:
        """The form of the expression, or of its logarithm."""
        if (node, logged) not in self._forms:
            if self._is_random(node):
                self._forms[node, logged] = self._expand(node, logged)
            else:
                value = self._known.of(node)
                self._forms[node, logged] = {ONE: np.log(value) if logged else value}
        return self._forms[node, logged]

    def _state(self, state: State, steps_ago: int, logged: bool) -> Form:
        if self._scales.setdefault(state.name, (logged, self._span))[0] != logged:
            raise self._other_scale(state, f"this uses `{f'log({state.name})' if logged else state.name}`")
        return self.initial(state, steps_ago) if self._at_start else {(state.name, steps_ago): 1.0}

    def _expand(self, node: sympy.Expr, logged: bool) -> Form:
        variable, parts = self._model.variables.get(node), node.args
        if isinstance(variable, Let):
            return self._rule(variable.value, logged, variable.name)
        if isinstance(variable, Noise):
            return self._rule(variable.draw, logged, variable.name)
        if isinstance(variable, State):
            return self._state(variable, 0, logged)
        if isinstance(node, Delayed):
            return self._of(node.written_out().xreplace(self._known.intervals), logged)
        if isinstance(node, f.Pick | f.Spline):
            return self._of(node.written_out(), logged)
        if isinstance(node, f.Lag | f.CountLag):
            state = self._model.variables[parts[0]]
            if not isinstance(state, State):
                raise _NotLinear("a count of moves is not Gaussian")
            return self._state(state, int(parts[1]) * (1 if isinstance(node, f.Lag) else -1), logged)
        if isinstance(node, f.Previous):
            latest = self._known.previous[parts[0].name]
            return _chosen(
                np.isnan(latest), self._of(parts[1], logged), {ONE: np.log(latest) if logged else latest}
            )
        if isinstance(node, f.Choose) and not self._is_random(parts[0]):
            return _chosen(
                self._known.of(parts[0]) != 0, self._of(parts[1], logged), self._of(parts[2], logged)
            )
        form = self._expand_logarithm(node) if logged else self._expand_plain(node)
        if form is None:
            variables = self._model.variables
            names = sorted(
                s.name
                for s in self._model.inputs(node)
                if isinstance(variables.get(s), State | Count | Noise)
            )
            subject = "the logarithm of this" if logged else "this"
            raise _NotLinear(f"{subject} is not linear in {', '.join(f'`{name}`' for name in names[:6])}")
        return form

    def _expand_plain(self, node: sympy.Expr) -> Form | None:
        if node.is_Add:
            return _sum(*(self._of(part, False) for part in node.args))
        if isinstance(node, f.Log):
            return self._of(node.args[0], True)
        random = [part for part in node.args if self._is_random(part)]
        if not node.is_Mul or len(random) > 1:
            return None
        form = self._of(random[0], False)
        for part in node.args:
            form = form if part is random[0] else _scaled(form, self._known.of(part))
        return form

    def _expand_logarithm(self, node: sympy.Expr) -> Form | None:
        parts = node.args
        if node.is_Mul:
            return _sum(*(self._of(part, True) for part in parts))
        if isinstance(node, f.Exp):
            return self._of(parts[0], False)
        if isinstance(node, f.Sqrt):
            return _scaled(self._of(parts[0], True), 0.5)
        if node.is_Pow and not self._is_random(parts[1]):
            return _scaled(self._of(parts[0], True), self._known.of(parts[1]))
        if node.is_Pow and not self._is_random(parts[0]):
            return _scaled(self._of(parts[1], False), np.log(self._known.of(parts[0])))
        return None


def _refusal(span: Span, reason: str, related: tuple[Span, ...] = ()) -> Diagnostic:
    return error("not-linear-gaussian", span, f"the Kalman filter cannot be used: {reason}", _HINT, related)


def _unsuitable_statements(model: ResolvedModel, known: Known) -> Iterator[Diagnostic]:
    if moves := [move.span for kind in (model.arrows, model.moves, model.reactions) for move in kind]:
        yield _refusal(min(moves), "moves between compartments are not Gaussian")
    for rejection in model.rejections:
        yield _refusal(rejection.span, "`reject` cuts off part of the distribution")
    for observation in model.observations:
        if observation.tolerance and known.of(observation.tolerance.expr):
            yield _refusal(observation.tolerance.span, "with a `tolerance` the density is not Gaussian")
    for joint in model.joints:
        yield _refusal(joint.span, "counts that share out a total are not Gaussian")
    if model.process.kind == "ode" and model.states:
        yield _refusal(model.process.span, "it follows Euler or discrete steps, and `process ode` has none")


def logged_states(model: ResolvedModel, known: Known) -> dict[str, tuple[bool, Span]]:
    """The `scales` of an `Expansion`, or an error at each line that is not linear and Gaussian."""
    problems = list(_unsuitable_statements(model, known))
    scales: dict[str, tuple[bool, Span]] = {}

    def attempt(rule: Callable[[Expansion], Form], span: Span, *, at_start: bool = False) -> list[Diagnostic]:
        try:
            rule(Expansion(model, scales, known, at_start=at_start))
        except _NotLinear as problem:
            return [_refusal(problem.span or span, problem.reason, problem.related)]
        return []

    def attempt_state(state: State) -> list[Diagnostic]:
        found = attempt(partial(Expansion.initial, state=state), state.span, at_start=True)
        found += attempt(partial(Expansion.stepped, state=state), state.update_span or state.span)
        for event in (event for event in model.assignments if event.state == state.name):
            found += attempt(partial(Expansion.assigned, assignment=event), event.span)
        if state.resets and scales[state.name][0]:
            found.append(_refusal(state.span, f"`{state.name}` resets to zero, which has no logarithm"))
        return found

    for observation in model.observations:
        problems += attempt(partial(Expansion.observed, observation=observation), observation.span)
    waiting = list(model.states)
    while waiting:
        state = next((state for state in waiting if state.name in scales), waiting[0])
        waiting.remove(state)
        if state.name in scales:
            problems += attempt_state(state)
            continue
        # Nothing so far uses this state, so either scale will do.
        before, failures = dict(scales), []
        for logged in (False, True):
            scales.clear()
            scales.update(before | {state.name: (logged, state.span)})
            failures.append(attempt_state(state))
            if not failures[-1]:
                break
        else:
            problems += failures[0]
            scales.clear()
            scales.update(before | {state.name: (False, state.span)})
    if problems:
        found = sorted({each.span: each for each in reversed(problems)}.values(), key=lambda each: each.span)
        raise ModelError(model.source, found[:_MOST_REPORTED])
    return scales
