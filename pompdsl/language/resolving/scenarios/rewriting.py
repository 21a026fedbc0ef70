"""The scenarios' new values, written into the model.

Each change is a `let` that gives the new value if its switch is on, and else the one before. The process and the
observations then read the last such `let` in place of the name itself. The start keeps the old values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import sympy

from pompdsl.language import functions as f
from pompdsl.language import model as m
from pompdsl.language.diagnostics import Span
from pompdsl.language.problems import Problems
from pompdsl.language.resolving import arithmetic
from pompdsl.language.resolving.scenarios.reading import NewValue, ScenarioReader
from pompdsl.language.scenarios import NEVER, Change, Phase, Scenario, tally_name
from pompdsl.language.values import Values

Current = Mapping[sympy.Symbol, sympy.Symbol]  # each name that has been changed, and its latest `let`
_SAME = 1e-12


def _mapped(node: sympy.Expr, visit: Callable[[sympy.Expr], sympy.Expr]) -> sympy.Expr:
    parts = tuple(map(visit, node.args))
    return node if parts == node.args else arithmetic.rebuilt(node, parts)


def _by_family(*variables: m.Named) -> tuple[m.Named, ...]:
    return tuple(sorted(variables, key=lambda variable: (variable.family, variable.position)))


class _Writer:
    def __init__(self, model: m.ResolvedModel, reader: ScenarioReader) -> None:
        self._model, self._reader = model, reader
        self.lets: dict[sympy.Symbol, m.Let] = {}
        self.current: Current = {}
        self._times: dict[sympy.Symbol, sympy.Expr] = {}  # of each switch
        self._opened: dict[sympy.Expr, sympy.Expr] = {}
        timed = (each for draft in reader.drafts.values() for each in draft.changes.values())
        self._touched = {change.target for _, changes in timed for change in changes}
        inputs = {each.symbol: model.inputs(each.value.expr) for each in model.constants}
        while followers := {name for name, used in inputs.items() if used & self._touched} - self._touched:
            self._touched |= followers

    def _let(self, name: str, value: sympy.Expr, span: Span) -> sympy.Symbol:
        let = m.Let(family=self._reader.free_name(name), span=span, value=m.Formula(value, span))
        self.lets[let.symbol] = let
        return let.symbol

    def opened(self, node: sympy.Expr) -> sympy.Expr:
        """With each `let` that a scenario can change written out, so that it keeps its meaning."""
        if node not in self._opened:
            variable = self._model.variables.get(node)
            is_open = isinstance(variable, m.Let) and self._model.inputs(node) & self._touched
            self._opened[node] = self.opened(variable.value.expr) if is_open else _mapped(node, self.opened)  # type: ignore[union-attr]
        return self._opened[node]

    def changed(self, node: sympy.Expr, current: Current) -> sympy.Expr:
        if isinstance(node, f.CovariateLag) and node.args[0] in current:
            return self._earlier(current[node.args[0]], self.changed(node.args[1], current))
        return current.get(node) or _mapped(node, lambda part: self.changed(part, current))

    def _earlier(self, node: sympy.Expr, delay: sympy.Expr) -> sympy.Expr:
        """A new covariate as it was so long ago, which may be before it changed."""
        variable = self.lets.get(node) or self._model.variables.get(node)
        if isinstance(variable, m.Let):
            return self._earlier(variable.value.expr, delay)
        if isinstance(variable, m.Covariate):
            return f.CovariateLag(node, delay)
        if isinstance(node, f.CovariateLag):
            return f.CovariateLag(node.args[0], arithmetic.add([node.args[1], delay]))
        if node in self._times:
            return f.And(
                node, f.LessEqual(arithmetic.add([self._times[node], delay, -f.SLACK * sympy.S.One]), f.TIME)
            )
        if node == f.TIME:
            return arithmetic.add([node, arithmetic.negate(delay)])
        return _mapped(node, lambda part: self._earlier(part, delay))

    def phase(self, name: str, time: sympy.Expr, switch: sympy.Symbol, new: Sequence[NewValue]) -> Phase:
        """Changes at one time all see the values from before it."""
        before, after, changes = self.current, dict(self.current), []
        places, self._times[switch] = [each.where for each in new], self.opened(time)
        if sympy.S.One not in places:
            self._times[switch] = f.Choose(arithmetic.nest(f.Or, places), self._times[switch], NEVER)
        for each in new:
            on = switch if each.where == 1 else f.And(switch, each.where)
            value = self.changed(self.opened(each.value.expr), before)
            chosen = f.Choose(on, value, after.get(each.target, each.target))
            after[each.target] = self._let(f"{each.target.name} in {name}", chosen, each.span)
            changes.append(Change(each.target, after[each.target], each.span))
        given = {each.target for each in new}

        @cache
        def follow(symbol: sympy.Symbol) -> bool:
            """A constant follows those that define it, unless it was given another value. True if it may change."""
            constant = self._model.variables.get(symbol)
            if symbol in given or symbol not in self._touched or not isinstance(constant, m.Constant):
                return symbol in given
            definition = self.opened(constant.value.expr)
            if not [used for used in sorted(definition.free_symbols, key=str) if follow(used)]:
                return False
            old = before.get(symbol, symbol)
            gap = f.Abs(arithmetic.add([old, arithmetic.negate(self.changed(definition, before))]))
            chosen = f.Choose(f.LessEqual(gap, _SAME * f.Abs(old)), self.changed(definition, after), old)
            after[symbol] = self._let(f"{symbol.name} in {name}", chosen, constant.span)
            return True

        for constant in self._model.constants:
            follow(constant.symbol)
        self.current = after
        return Phase(
            switch.name, self._let(f"time of {switch.name}", self._times[switch], new[0].span), tuple(changes)
        )


def _default_time(model: m.ResolvedModel, time: sympy.Expr) -> float:
    try:
        return float(Values(model).of(time))
    except (KeyError, AttributeError):  # it reads the units
        return float("inf")


def written_in(
    problems: Problems, model: m.ResolvedModel, reader: ScenarioReader
) -> tuple[m.ResolvedModel, dict[str, Scenario]]:
    """`model` has the scenarios' events already."""
    writer, scenarios = _Writer(model, reader), {}
    for name, draft in reader.drafts.items():
        times = sorted(draft.changes, key=lambda time: _default_time(model, time))
        phases = tuple(writer.phase(name, time, *draft.changes[time]) for time in times)
        scenarios[name] = Scenario(name, draft.switch.name, phases, tuple(draft.statements))
    past = m.with_expressions(model, lambda each: replace(each, expr=writer.opened(each.expr)))
    future = m.with_expressions(
        model, lambda each: replace(each, expr=writer.changed(each.expr, writer.current))
    )
    states = zip(future.states, past.states, strict=True)
    observations = zip(future.observations, past.observations, strict=True)
    joints = zip(future.joints, past.joints, strict=True)
    twins = [
        m.Count(family=name, span=count.span, moves=count.moves, reactions=count.reactions)
        for count in model.counts
        if (name := tally_name(model, count.name)) != count.name
    ]
    whole = replace(
        future,
        process=past.process,
        start=past.start,
        constants=past.constants,
        parameters=_by_family(*past.parameters, *reader.switches),
        lets=_by_family(*future.lets, *writer.lets.values()),
        counts=_by_family(*future.counts, *twins),
        states=tuple(replace(new, initial=old.initial, history=old.history) for new, old in states),
        observations=tuple(replace(new, tolerance=old.tolerance) for new, old in observations),
        joints=tuple(replace(new, tolerance=old.tolerance) for new, old in joints),
    )
    _check_steady(problems, whole, reader, scenarios)
    return whole, scenarios


def _check_steady(
    problems: Problems, model: m.ResolvedModel, reader: ScenarioReader, scenarios: Mapping[str, Scenario]
) -> None:
    """What places an event or sets a delay can only jump to another fixed value."""
    terms: tuple[sympy.Expr, ...] = (*model.delays, *model.covariate_lags)
    delays = [part for term in terms for part in term.args[1:]]
    steady = model.inputs_of(model.timing_formulas()).union(*map(model.inputs, delays))
    written = {
        each.span: each.value.expr
        for draft in reader.drafts.values()
        for _, changes in draft.changes.values()
        for each in changes
    }
    for change in (c for each in scenarios.values() for phase in each.phases for c in phase.changes):
        used = map(model.variables.get, model.inputs(written[change.span]))
        if change.value in steady and not all(isinstance(v, m.Constant | m.Parameter | m.Let) for v in used):
            message = f"`{change.target.name}` sets a time or a delay, so its new value must be a fixed one"
            problems.add(
                "not-allowed-here", change.span, message, "Use numbers, constants and parameters only."
            )
    problems.raise_if_any()
