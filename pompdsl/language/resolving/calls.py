"""Calls of the built-in functions."""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

import sympy

from pompdsl.language import functions as f
from pompdsl.language import limits, spellings
from pompdsl.language.diagnostics import closest
from pompdsl.language.parsing import syntax as s
from pompdsl.language.resolving import arithmetic
from pompdsl.language.resolving.names import Bindings, Member, Role
from pompdsl.language.resolving.problems import Abandoned, counted

if TYPE_CHECKING:
    from pompdsl.language.resolving.expressions import Translator

_ELEMENTARY = {
    function.__name__.lower(): function
    for function in (
        *(f.Exp, f.Log, f.Log1p, f.Expm1, f.Sqrt, f.Abs, f.Floor, f.Ceil, f.Round),
        *(f.Sin, f.Cos, f.Tanh, f.Logit, f.Expit),
    )
}
_SIGNATURES = dict.fromkeys(_ELEMENTARY, ("x",)) | {
    "lag": ("state", "steps"),
    "previous": ("observation", "default"),
    "periodic_spline": ("x", "coefficients", "period"),
}
_NOTES = {
    "lag": " `lag(N, 14)` is N as it was 14 steps ago.",
    "previous": " The default is used until there is an observed value, as in `previous(y, 0)`.",
}
FUNCTIONS = (*_SIGNATURES, "sum", "min", "max")


def call(translator: Translator, node: s.Call, bindings: Bindings) -> sympy.Expr:
    name = node.name.value
    if name in ("sum", "min", "max"):
        return _reduction(translator, node, bindings)
    if name not in _SIGNATURES:
        _unknown_function(translator, node)
    arguments = _arguments(translator, node)
    if name == "lag":
        return _lag(translator, node, bindings, *arguments)
    if name == "previous":
        observation = _named(translator, arguments[0], bindings, "observation")
        translator.use("previous", node.span)
        return f.Previous(observation.symbol, translator.value(arguments[1], bindings))
    if name == "periodic_spline":
        x, period = (translator.value(argument, bindings) for argument in arguments[::2])
        coefficients = _several(translator, arguments[1], bindings, most_axes=1)
        if not coefficients:
            message = "the coefficients are a list, or the bare name of a family with one index"
            hint = "Write it like `periodic_spline(t, b, 1)` with `param b[1 to 6] = 0`."
            translator.problems.abandon("wrong-shape", arguments[1].span, message, hint)
        if period == 0:
            raise arithmetic.Undefined("its period is zero")
        return arithmetic.apply(f.PeriodicSpline, x, period, *coefficients)
    return arithmetic.apply(_ELEMENTARY[name], translator.value(arguments[0], bindings))


def _arguments(translator: Translator, node: s.Call) -> list[s.Expression]:
    name = node.name.value
    signature = _SIGNATURES[name]
    given = {
        argument.name or default: argument.value
        for argument, default in zip(node.arguments, signature, strict=False)
    }
    if len(node.arguments) != len(signature):
        message = f"`{name}` takes {counted(len(signature), 'argument')}, but has {len(node.arguments)}"
    elif set(given) != set(signature):
        message = f"these are not the names of the arguments of `{name}`"
    else:
        return [given[argument] for argument in signature]
    hint = f"Write `{name}({', '.join(signature)})`.{_NOTES.get(name, '')}"
    translator.problems.abandon("bad-arguments", node.span, message, hint)


def _named(translator: Translator, node: s.Expression, bindings: Bindings, role: Role) -> Member:
    if not isinstance(node, s.Reference):
        message = f"the name of one {role} is needed here, not an expression"
        translator.problems.abandon(
            "wrong-kind", node.span, message, "Do the arithmetic outside the brackets."
        )
    return translator.strata.member(node, bindings, role)


def _lag(
    translator: Translator, node: s.Call, bindings: Bindings, named: s.Expression, count: s.Expression
) -> sympy.Expr:
    problems = translator.problems
    state = _named(translator, named, bindings, "state")
    steps = translator.strata.whole(count, bindings, "the number of steps in a lag")
    if steps < 0:
        hint = "Count the steps back as a positive number: `lag(N, 1)` is N one step ago."
        problems.abandon("bad-lag", count.span, f"a lag of {steps} would look into the future", hint)
    if steps > limits.LAG:
        problems.refuse_size(count.span, "this lag is too long", limits.LAG, "Use a longer step.")
    if steps == 0:
        return translator.symbol(state, named.span)
    translator.use("lag", node.span)
    translator.lags.append((state, steps, node.span))
    return f.Lag(state.symbol, sympy.Integer(steps))


def _several(
    translator: Translator, node: s.Expression, bindings: Bindings, most_axes: int = limits.SUBSCRIPTS
) -> list[sympy.Expr] | None:
    """The values of a `for`, a list or a whole family; None for anything else."""
    if isinstance(node, s.Generator):
        return [
            translator.value(node.body, each) for each in translator.strata.expand(node.loops, bindings, node)
        ]
    if isinstance(node, s.List):
        return [translator.value(item, bindings) for item in node.items]
    if (
        isinstance(node, s.Reference)
        and not node.subscripts
        and node.name not in (*bindings, "t", "dt", "pi", "inf")
    ):
        family = translator.strata.family(node, "value")
        if node.name in translator.names.doubtful:
            raise Abandoned
        if 1 <= len(family.first.subscripts) <= most_axes:
            if not family.members:
                translator.value(node, bindings)  # says why a family cannot be used this early
                raise Abandoned
            translator.strata.spend(len(family.members), node.span)
            return [translator.symbol(member, node.span) for member in family.members.values()]
    return None


def _reduction(translator: Translator, node: s.Call, bindings: Bindings) -> sympy.Expr:
    name = node.name.value
    values = None
    if not any(argument.name for argument in node.arguments):
        if len(node.arguments) == 1:
            values = _several(translator, node.arguments[0].value, bindings)
        elif node.arguments:
            values = [translator.value(argument.value, bindings) for argument in node.arguments]
    if values is None:
        hint = (
            f"Write it like `{name}(a, b)`, `{name}(I[a] for a in age)` or, for a whole family, `{name}(I)`."
        )
        translator.problems.abandon(
            "bad-arguments", node.span, f"`{name}` needs several unnamed values", hint
        )
    if name == "sum":
        return arithmetic.add(values)
    if not values:
        raise arithmetic.Undefined("there are no values to choose from")
    return arithmetic.nest(f.Min if name == "min" else f.Max, values)


def _unknown_function(translator: Translator, node: s.Call) -> NoReturn:
    name = node.name.value
    message = f"there is no function `{name}`"
    if family := translator.names.families.get(name):
        message = f"`{name}` is not a function"
        hint = f"To multiply, write `{name}*(...)`. For its value at the present time, write `{name}` alone."
        if family.first.subscripts:
            hint = f"Subscripts go in square brackets: `{name}[...]`."
    elif name in spellings.FUNCTIONS:
        hint = f"Write `{spellings.FUNCTIONS[name]}`."
    elif advice := spellings.distribution_hint(name):
        message, hint = f"`{name}` is a distribution, which cannot stand in an expression", advice
    elif meant := closest(name, FUNCTIONS):
        hint = f"Did you mean `{meant}`?"
    else:
        hint = f"The functions are {', '.join(sorted(FUNCTIONS))}."
    translator.problems.abandon("unknown-function", node.name.span, message, hint)
