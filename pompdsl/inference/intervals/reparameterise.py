"""Rewriting a model so that a derived quantity is a constant, and one parameter follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy

from pompdsl.errors import UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.core.space import Space
from pompdsl.inference.intervals.solving import solve_for, substituted
from pompdsl.kernels.layout import IDENTITY
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import ModelError, printable
from pompdsl.language.facts import Facts
from pompdsl.language.frontend import resolve, source_from_text
from pompdsl.language.model import Constant, Formula, Let, Parameter, ResolvedModel, Variable
from pompdsl.language.values import Values
from pompdsl.runs.seeds import generator

_TRIALS = 2000
_MOST_OPERATIONS = 5000


def held_name(model: ResolvedModel) -> str:
    """For the constant that stands for the quantity."""
    name = "profiled"
    while name in model.source.text or sympy.Symbol(name) in model.variables:
        name += "_"
    return name


def read_expression(model: ResolvedModel, text: str) -> sympy.Expr:
    """The text is read as one more `let` at the end of the model."""
    if own := next((let for let in model.derived if let.name == text), None):
        return own.symbol
    shown, name = printable(text[:80]), held_name(model)
    if not text.strip() or set(text) & set(";\n\r"):
        raise UsageError(f"Cannot profile `{shown}`: write one expression, such as R0 = Beta/mu_I.")
    process = model.process
    try:
        extended = resolve(
            source_from_text(f"{model.source.text}\nlet {name} = {text}\n"),
            facts=Facts(None, dict(model.answers)),
            process=process.kind if process.kind != process.declared else None,
            step=float(process.step.expr) if process.step and process.step.expr.is_Number else None,
        )
    except ModelError as problem:
        first = next(found for found in problem.diagnostics if found.severity == "error")
        hint = (
            first.hint if first.hint and "mean" in first.hint else "Write it as in a `let`: R0 = Beta/mu_I."
        )
        raise UsageError(f"Cannot profile `{shown}`: {first.message}. {hint}") from None
    found = next((let for let in extended.derived if let.name == name), None)
    if found is None:
        raise UsageError(f"Cannot profile `{shown}`: it must be made of parameters and constants alone.")
    return found.value.expr


def _size(model: ResolvedModel, expression: sympy.Expr, sizes: dict[sympy.Expr, int]) -> int:
    """With the `let`s written out."""
    if expression not in sizes:
        let = model.variables.get(expression)
        parts = [let.value.expr] if isinstance(let, Let) else expression.args
        sizes[expression] = 1 + sum(_size(model, part, sizes) for part in parts)
    return sizes[expression]


def _solution(model: ResolvedModel, expression: sympy.Expr, name: str) -> sympy.Expr | None:
    if _size(model, expression, {}) > _MOST_OPERATIONS:
        return None
    unknown = sympy.Symbol(name)
    lets = {let.symbol: let.value.expr for let in model.derived if unknown in model.inputs(let.symbol)}
    return solve_for(unknown, substituted(expression, lets), sympy.Symbol(held_name(model)))


def _in_order(*variables: Variable) -> tuple:
    return tuple(sorted(variables, key=lambda variable: (variable.family, variable.position)))


def eliminate(model: ResolvedModel, text: str, name: str, guarded: bool) -> ResolvedModel:
    """The parameter `name` becomes a `let`. If `guarded`, a value outside its domain is rejected."""
    parameter, solution = (
        model.variables[sympy.Symbol(name)],
        _solution(model, read_expression(model, text), name),
    )
    assert isinstance(parameter, Parameter) and solution is not None
    span, rejections = parameter.span, model.rejections
    if guarded:
        low = parameter.low if parameter.low != -sympy.oo else sympy.Float(-1e300)
        high = parameter.high if parameter.high != sympy.oo else sympy.Float(1e300)
        inside = f.And(f.Less(low, solution), f.Less(solution, high))
        rejections += (Formula(f.Not(inside), span),)
        # Until it is rejected, such a particle needs a value that raises no fault.
        solution = f.Choose(inside, solution, parameter.default.expr)
    let = Let(
        family=parameter.family,
        labels=parameter.labels,
        position=parameter.position,
        span=span,
        value=Formula(solution, span),
    )
    held = Constant(family=held_name(model), span=span, value=Formula(sympy.S.One, span))
    return replace(
        model,
        constants=_in_order(*model.constants, held),
        parameters=tuple(other for other in model.parameters if other is not parameter),
        lets=_in_order(*model.lets, let),
        rejections=rejections,
    )


@dataclass(frozen=True)
class Elimination:
    """`outside` is the share of trial values at which the solution leaves the parameter's domain."""

    outside: float
    name: str
    solution: sympy.Expr


def _trial_values(space: Space, reach: float) -> dict[str, np.ndarray]:
    """Each parameter near its value or, in two trials of three, `reach` away on its estimation scale."""
    random, shape = generator(0, "trial values"), (_TRIALS, len(space.names))
    steps = random.normal(0, 1.5, shape) + reach * random.integers(-1, 2, shape)
    steps = np.where(space.kinds == IDENTITY, np.sinh(steps) * space.spans(), steps)
    centre = space.to_estimation(space.values)
    return space.to_natural(np.where(space.kinds == IDENTITY, centre, centre.clip(-12, 12)) + steps)


def domain_of(space: Space, expression: sympy.Expr) -> tuple[float, float]:
    """The least and the most that the expression can be. An extreme that moves with the reach is infinite."""
    system = space.system.resolved
    near, far = (Values(system, space.values | _trial_values(space, r)).of(expression) for r in (60, 120))
    usual = abs(float(Values(system, space.values).of(expression))) or 1.0

    def extreme(sign: int) -> float:
        first, second = (float(np.fmax.reduce(sign * found)) for found in (near, far))
        if not second - first <= 1e-6 * max(abs(first), usual) or abs(second) > 1e30 * usual:
            return sign * math.inf
        return 0.0 if abs(second) < 1e-30 * usual else float(f"{sign * second:.14g}")

    return extreme(-1), extreme(1)


def choose_elimination(space: Space, expression: sympy.Expr, label: str) -> Elimination:
    """Of the parameters that the quantity decides, the one that it least often pushes out of its domain."""
    system = space.system.resolved
    inputs = {symbol.name for symbol in system.inputs(expression)}
    if not (involved := [name for name in space.estimated if name in inputs]):
        raise UsageError(
            f"`{label}` depends on no estimated parameter, so it cannot vary. Profile one of the constants "
            "or fixed parameters in it instead."
        )
    trials = space.values | _trial_values(space, 0)
    results, held, found = Values(system, trials).of(expression), held_name(system), []
    defined = np.isfinite(results)
    for k, parameter in enumerate(space.parameters):
        if parameter.name not in inputs or parameter.simplex or not defined.any():
            continue
        if (solution := _solution(system, expression, parameter.name)) is None:
            continue
        # Where the equation has two roots, the solution gives back the wrong one in many trials.
        own, back = trials[parameter.name], Values(system, trials | {held: results}).of(solution)
        nudged = Values(system, trials | {parameter.name: own * (1 + 1e-4)}).of(expression)
        telling = defined & ~np.isclose(nudged, results, rtol=1e-12, atol=0)  # the rest are lost to rounding
        if np.isclose(back, own, rtol=1e-3, atol=0)[telling].sum() <= 0.98 * telling.sum():
            continue
        crossed = Values(system, trials | {held: np.resize(results[defined][::-1], _TRIALS)}).of(solution)
        inside = (space.lows[k] < crossed) & (crossed < space.highs[k])
        found.append(Elimination(1 - float(inside.mean()), parameter.name, solution))
    if not found:
        raise UsageError(
            f"Cannot profile `{label}`: its formula cannot be solved for a single value of any of its "
            f"parameters ({listing(involved)}; a member of a simplex will not do). Declare it as a `param`, "
            "and define one of those from it with `let`."
        )
    return min(found, key=lambda one: (one.outside, one.name))
