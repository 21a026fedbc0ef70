"""Calls of functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NoReturn

import sympy

from pompdsl.language import functions as f
from pompdsl.language import spellings
from pompdsl.language.diagnostics import closest
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned, counted
from pompdsl.language.resolving import arithmetic
from pompdsl.language.resolving.calling import courses, memory, own_functions
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import Bindings

_ELEMENTARY = {
    function.__name__.lower(): function
    for function in (
        *(f.Exp, f.Log, f.Log1p, f.Expm1, f.Sqrt, f.Abs, f.Floor, f.Ceil, f.Round),
        *(f.Sin, f.Cos, f.Tanh, f.Logit, f.Expit),
    )
}
_SPECIAL: dict[str, tuple[Callable[..., sympy.Expr], tuple[str, ...]]] = {
    "lag": (memory.lag, ("state", "steps")),
    "previous": (memory.previous, ("observation", "default")),
    "date": (courses.date, ("text",)),
    "weekday": (courses.weekday, ("t",)),
    "piecewise": (courses.piecewise, ("t", "times", "values")),
    "spline": (courses.spline, ("t", "coefficients", "a", "b")),
    "periodic_spline": (courses.periodic_spline, ("x", "coefficients", "period")),
}
_NOTES = {
    "lag": " `lag(N, 14)` is N as it was 14 steps ago.",
    "previous": " The default is used until there is an observed value, as in `previous(y, 0)`.",
    "date": ' The date goes in quotes, as in `date("2020-03-23")`.',
    "piecewise": " Both are lists, as in `piecewise(t, [20, 50], [0.4, 0.1, 0.2])`.",
}
FUNCTIONS = (*_ELEMENTARY, *_SPECIAL, "delayed", "sum", "min", "max")


class FullTranslator(Translator):
    """One that knows every function."""

    def call(self, node: s.Call, bindings: Bindings) -> sympy.Expr:
        name = node.name.value
        if own := self.names.functions.get(name):
            if name in self.names.doubtful:
                raise Abandoned
            arguments = named_arguments(self, node, [argument.value for argument in own.arguments])
            return self.value(
                own_functions.written_out(self.names, self.strata, own, arguments, bindings), {}
            )
        if name in ("sum", "min", "max"):
            return _reduction(self, node, bindings)
        if name == "delayed":
            return memory.delayed(self, node, bindings)
        if name in _SPECIAL:
            resolve, signature = _SPECIAL[name]
            return resolve(self, node, bindings, *named_arguments(self, node, signature))
        if name not in _ELEMENTARY:
            _unknown_function(self, node)
        return arithmetic.apply(
            _ELEMENTARY[name], self.value(named_arguments(self, node, ["x"])[0], bindings)
        )


def named_arguments(translator: Translator, node: s.Call, signature: Sequence[str]) -> list[s.Expression]:
    name = node.name.value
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


def _reduction(translator: Translator, node: s.Call, bindings: Bindings) -> sympy.Expr:
    name = node.name.value
    values = None
    if not any(argument.name for argument in node.arguments):
        if len(node.arguments) == 1:
            values = translator.several(node.arguments[0].value, bindings)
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
    elif name in translator.names.doubtful:
        raise Abandoned
    elif name == "change":
        message = "`change` works on the rows of a table, so only a `column` or a `probe` can use it"
        hint = "Write it like `column cases = change(total)`."
    elif name in spellings.FUNCTIONS:
        hint = f"Write `{spellings.FUNCTIONS[name]}`."
    elif advice := spellings.distribution_hint(name):
        message, hint = f"`{name}` is a distribution, which cannot stand in an expression", advice
    elif meant := closest(name, [*FUNCTIONS, *translator.names.functions]):
        hint = f"Did you mean `{meant}`?"
    else:
        hint = f"The functions are {', '.join(sorted(FUNCTIONS))}."
    translator.problems.abandon("unknown-function", node.name.span, message, hint)
