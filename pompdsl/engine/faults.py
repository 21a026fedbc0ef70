"""A fault in compiled code, told in the model's terms from the particle that the failed check saved."""

from __future__ import annotations

import numpy as np
import sympy

from pompdsl.codegen.faults import Check
from pompdsl.codegen.storage import CLOCK, lag_symbol, previous_symbol
from pompdsl.engine.run import Run, Workspace
from pompdsl.kernels import layout
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Diagnostic, ModelError, error
from pompdsl.language.distributions import COUNT, REAL
from pompdsl.language.model import Let
from pompdsl.language.values import Values

_MOST_NAMES = 24


class ModelFault(ModelError):
    """While running, a rate, an argument or a state took an impossible value."""


def values_at(run: Run, time: float, known: dict[str, object]) -> Values:
    """Every name's value, for particles with the `known` states (hidden ones too) and noises."""
    model = run.model
    given: dict[str, object] = {**run.values, f.TIME.name: time}
    for covariate in model.covariates:
        given[covariate.name] = run.compiled.dataset.covariates[covariate.name].at(time, covariate.stepwise)
    values = Values(model, given | known)
    for term in sorted(model.memory_terms, key=sympy.count_ops):
        if isinstance(term, f.Lag):
            values[term] = values[lag_symbol(term.args[0], int(term.args[1]))]
        else:
            latest = values[previous_symbol(term.args[0])]
            values[term] = np.where(np.isnan(latest), values.of(term.args[1]), latest)
    return values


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
    for symbol, slot in storage.slots.items():
        # Under ode no noise is drawn, so it is left to stand at its mean.
        if slot.pool.home in first and not (slot.pool.home == "scratch" and run.model.process.kind == "ode"):
            known[symbol.name] = fault[first[slot.pool.home] + slot.place]
    when, in_solver = f"at t = {time:.10g}", check is None or check.is_rate
    if CLOCK in storage.slots and in_solver:
        time = float(fault[first["states"] + storage.slots[CLOCK].place])
        when = f"at t = {time:.10g}"
    elif run.model.process.kind == "gillespie" and in_solver:
        when = f"between t = {time:.10g} and {time + fault[layout.FAULT_STEP]:.10g}"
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
    return str(term) if term.is_Symbol else f"{type(term).__name__.lower()}({term.args[0]}, {term.args[1]})"


def _names_in(run: Run, expression: sympy.Expr, values: Values) -> list[sympy.Expr]:
    """Those in the expression, and then those behind its `let`s; in a long list, the odd values first."""
    observed = {observation.symbol for observation in run.model.observations}
    everything = run.model.inputs(expression) - observed
    lets = [v.value.expr for v in map(run.model.variables.get, everything) if isinstance(v, Let)]
    memory = {term for part in (expression, *lets) for term in part.atoms(f.Lag, f.Previous)}
    names = sorted(everything | memory, key=lambda name: (name not in expression.free_symbols, str(name)))
    if len(names) > _MOST_NAMES:
        names.sort(key=lambda name: 0 < float(values.of(name)) < np.inf)
    return names


def _solver_trouble(run: Run, check: int, when: str, values: Values) -> Diagnostic:
    states = _listing([state.symbol for state in run.model.states], values)
    code, message, hint = {
        layout.TOO_STIFF: (
            "stiff",
            "the equations are too stiff to solve",
            "Some rate is thousands of times faster than the observations. Check its value and its unit of "
            "time, or replace the fast state by its equilibrium. A rule that switches back and forth does this too.",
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
    return error(code, run.model.process.span, f"{when} {message}, with {states}", hint)


def explain(run: Run, workspace: Workspace) -> ModelFault:
    number = int(workspace.fault[layout.FAULT_CHECK])
    (when, values), check = _saved_particle(run, workspace), _model_check(run, number)
    if check is None:
        return ModelFault(run.model.source, [_solver_trouble(run, number, when, values)])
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
    elif any(state.rule in ("derivative", "next") and state.symbol in names for state in run.model.states):
        hint += " If a state has strayed, use a shorter step, max(..., 0) or `reject if`."
    return ModelFault(run.model.source, [error("invalid-value", check.formula.span, message, hint)])
