"""A fault in compiled code, told in the model's terms from the particle that the failed check saved."""

from __future__ import annotations

import numpy as np
import sympy

from pompdsl.codegen.faults import Check
from pompdsl.codegen.storage import CLOCK, interval_symbol, lag_symbol, previous_symbol, sum_symbol
from pompdsl.data.jumps import reader
from pompdsl.data.time_axis import TimeAxis
from pompdsl.engine.run import Run, Workspace
from pompdsl.kernels import layout
from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.diagnostics import Diagnostic, ModelError, error
from pompdsl.language.distributions import COUNT, REAL
from pompdsl.language.model import Let
from pompdsl.language.panels.units import Across
from pompdsl.language.values import Values

_MOST_NAMES = 24


class ModelFault(ModelError):
    """While running, a rate, an argument or a state took an impossible value."""


def values_at(run: Run, time: float, known: dict[str, object]) -> Values:
    """Every name's value, for particles with the `known` states (hidden ones too) and noises."""
    model = run.model
    values = Values(
        model, {**run.numbers, f.TIME.name: time, **known}, reader(run.compiled.dataset, strict=True)
    )
    for covariate in model.covariates:
        values.setdefault(
            covariate.symbol, run.compiled.dataset.covariates[covariate.name].at(time, covariate.stepwise)
        )
    for across, one in run.storage.coupling.sums.items():
        values[across] = values.get(sum_symbol(one.number), np.nan)
    for count in run.storage.delayed:
        values[f.Interval(count.symbol)] = values[interval_symbol(count.symbol)]
    for count, past in run.storage.past.items():
        values.update({f.count_ago(count, back): values[symbol] for back, symbol in enumerate(past, 1)})
    for term in sorted(model.memory_terms, key=sympy.count_ops):
        if isinstance(term, f.Lag):
            values[term] = values[lag_symbol(term.args[0], int(term.args[1]))]
        elif isinstance(term, f.Previous):
            latest = values[previous_symbol(term.args[0])]
            values[term] = np.where(np.isnan(latest), values.of(term.args[1]), latest)
    return values


def _moment(run: Run, time: float) -> str:
    dataset = run.compiled.dataset
    return TimeAxis.of(dataset).text(time) if dataset.calendar else f"t = {time:.10g}"


def _saved_particle(run: Run, workspace: Workspace) -> tuple[str, Values]:
    """When the fault happened, in words, and the values there."""
    fault, storage = workspace.fault, run.storage
    known: dict[str, object] = {f.STEP.name: fault[layout.FAULT_STEP]}
    first = {"states": layout.FAULT_HEADER}
    first["scratch"] = first["states"] + run.state_rows
    first["parameters"] = first["scratch"] + run.program.generated.scratch_rows
    time, check = float(fault[layout.FAULT_TIME]), _model_check(run, int(fault[layout.FAULT_CHECK]))
    if check and check.earlier_states:
        first["states"] = first["scratch"] + check.earlier_states.offset
        time -= check.after_tick * fault[layout.FAULT_STEP]
    # Under ode no noise is drawn, so it is left to stand at its mean.
    undrawn = {noise.symbol for noise in run.model.noises if run.model.process.kind == "ode"}
    for symbol, slot in storage.slots.items():
        if slot.pool.home in first and symbol not in undrawn:
            known[symbol.name] = fault[first[slot.pool.home] + slot.place]
    when, in_solver = f"at {_moment(run, time)}", check is None or check.is_rate
    if CLOCK in storage.slots and in_solver:
        time = float(fault[first["states"] + storage.slots[CLOCK].place])
        when = f"at {_moment(run, time)}"
    elif run.model.process.kind == "gillespie" and in_solver:
        when = f"between {_moment(run, time)} and {_moment(run, time + fault[layout.FAULT_STEP]).removeprefix('t = ')}"
        time += fault[layout.FAULT_STEP] / 2 if run.compiled.planner.time_dependence.drifts else 0.0
    return when, values_at(run, time, known)


def _model_check(run: Run, number: int) -> Check | None:
    """None for a solver's own trouble."""
    place = number - layout.FIRST_MODEL_CHECK
    return run.program.generated.checks[place] if place >= 0 else None


def _listing(symbols: list[sympy.Expr], values: Values) -> str:
    shown = [f"{_spelling(symbol)} = {float(values.of(symbol)):.10g}" for symbol in symbols[:_MOST_NAMES]]
    return ", ".join(shown) + (
        f", and {len(symbols) - _MOST_NAMES} more" if len(symbols) > _MOST_NAMES else ""
    )


def _spelling(term: sympy.Expr) -> str:
    if isinstance(term, Across):
        return f"the sum over units of {term.term}" if term.term.is_Symbol else "a sum over units"
    if isinstance(term, Delayed):
        return f"delayed({term.count}, ...)"
    name = "previous" if isinstance(term, f.Previous) else "lag"
    return str(term) if term.is_Symbol else f"{name}({term.args[0]}, {term.args[1]})"


def _terms_in(run: Run, expression: sympy.Expr, *kinds: type[sympy.Expr]) -> set[sympy.Expr]:
    """Behind its `let`s too, but not inside a sum over units, whose names are other units'."""
    found, waiting = set(), [expression]
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            variable = run.model.variables.get(node)
            if not isinstance(node, Across):
                waiting += [variable.value.expr] if isinstance(variable, Let) else node.args
    return {node for node in found if isinstance(node, kinds)}


def _undefined_term(run: Run, expression: sympy.Expr, values: Values) -> tuple[str, str] | None:
    """Why a subscript, a delay or a lagged covariate has no value, and what to do."""
    for term in sorted(_terms_in(run, expression, f.Pick, Delayed, f.CovariateLag), key=str):
        if isinstance(term, f.Pick) and not values.of(term.valid):
            subscript, first, *members = term.args
            family = str(members[0]).partition("[")[0]
            return (
                f"the subscript of `{family}` is {float(values.of(subscript)):.10g}",
                f"It must be a whole number from {first} to {first + len(members) - 1}.",
            )
        if isinstance(term, Delayed) and np.isnan(values.of(term)):
            arguments = zip(term.ranges, term.arguments, strict=True)
            law = f"{term.law}({', '.join(f'{name}={float(values.of(a)):.10g}' for name, a in arguments)})"
            if not values.of(term.valid):
                return (
                    f"the delay of `{term.count}`, {law}, is impossible",
                    "Give its parameters domains that rule this out.",
                )
            return (
                f"the delay of `{term.count}`, {law}, is never within {term.last} intervals",
                "Allow more lags, or check the delay's unit of time.",
            )
        if isinstance(term, f.CovariateLag) and np.isnan(values.of(term)):
            times, then = (
                run.compiled.dataset.covariates[term.args[0].name].times,
                values.of(f.TIME - term.args[1]),
            )
            known = f"it is known from {times[0]:.10g} to {times[-1]:.10g}"
            return (
                f"`{_spelling(term)}` needs `{term.args[0]}` at {float(then):.10g}, and {known}",
                "Lengthen the table, narrow the lag's domain, or end the covariate's statement with `extend`.",
            )
    return None


def _names_in(run: Run, expression: sympy.Expr, values: Values) -> list[sympy.Expr]:
    """Those in the expression, and then those behind its `let`s; in a long list, the odd values first."""
    observed = {observation.symbol for observation in run.model.observations}
    everything = _terms_in(run, expression, sympy.Symbol) - observed
    memory = _terms_in(run, expression, f.Lag, f.Previous, f.CountLag, f.CovariateLag, Delayed, Across)
    names = sorted(everything | memory, key=lambda name: (name not in expression.free_symbols, str(name)))
    if len(names) > _MOST_NAMES:
        names.sort(key=lambda name: 0 < float(values.of(name)) < np.inf)
    return names


def _solver_trouble(run: Run, check: int, when: str, values: Values) -> Diagnostic:
    states = _listing([state.symbol for state in run.model.states], values)
    code, message, hint = {
        layout.TOO_STIFF: (
            "stiff",
            "the equations need too many steps to solve",
            "A rule switches back and forth, or something swings thousands of times between two observations. "
            "Check the rates' values and their unit of time, and smooth any `if` that tests a state.",
        ),
        layout.STEP_UNDERFLOW: (
            "solution-ends",
            "the solution cannot be continued",
            "A state runs off to infinity here, or an expression becomes undefined.",
        ),
        layout.TOO_MANY_EVENTS: (
            "too-many-events",
            "there are too many events to simulate one at a time",
            "Check that no compartment grows without limit, or use `process euler`.",
        ),
    }[check]
    if check == layout.TOO_STIFF and run.storage.coupling.solves_jointly:
        hint += " Coupled units have no solver for stiff equations, though strata (`index`) do."
    return error(code, run.model.process.span, f"{when} {message}, with {states}", hint)


def explain(run: Run, workspace: Workspace) -> ModelFault:
    number = int(workspace.fault[layout.FAULT_CHECK])
    (when, values), check = _saved_particle(run, workspace), _model_check(run, number)
    if check is None:
        return ModelFault(run.model.source, [_solver_trouble(run, number, when, values)])
    if np.isnan(values.of(check.formula.expr)) and (
        cause := _undefined_term(run, check.formula.expr, values)
    ):
        message = f"{when}, {cause[0]}, so {check.subject} has no value"
        return ModelFault(run.model.source, [error("invalid-value", check.formula.span, message, cause[1])])
    names = _names_in(run, check.formula.expr, values)
    value = float(values.of(check.formula.expr)) if check.shows_value else 0.0
    found = f"is {value:.10g}" if check.shows_value else "is impossible"
    message = f"{when}, {check.subject} {found}, but it must be {check.requirement}"
    if check.requirement == REAL.words and np.isfinite(value):
        message = f"{when}, {check.subject} takes the state past the largest number, 1.8e308"
    if names:
        message += f"; there, {_listing(names, values)}"
    hint = "Change the expression, or the parameters' domains, so that it cannot take this value."
    if "whole" in check.requirement:
        hint = "If it is not whole, wrap it in round(...)."
        hint = "Whole numbers are exact only up to 2^53, about 9e15." if value > COUNT.high else hint
    elif any(isinstance(name, Across) and not np.isfinite(values[name]) for name in names):
        hint = "A weight of the sum, or the term of a unit that it reads, is infinite or has no value."
    elif any(state.rule in ("derivative", "next") and state.symbol in names for state in run.model.states):
        hint += " If a state has strayed, use a shorter step, max(..., 0) or `reject if`."
    return ModelFault(run.model.source, [error("invalid-value", check.formula.span, message, hint)])
