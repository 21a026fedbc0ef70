"""The functions that give a quantity its course in time: dates, weekdays, steps and splines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import sympy

from pompdsl.language import functions as f
from pompdsl.language.facts import NO_DATES, Answer, Reader, Unanswered
from pompdsl.language.model import Formula
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import counted
from pompdsl.language.resolving import arithmetic
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import Bindings

_LONGEST_CHAIN = 8  # of choices in a `piecewise`; a longer one is halved, to stay shallow


def _ask_axis(translator: Translator, node: s.Call, key: str, question: Callable[[Reader], Answer]) -> Answer:
    if translator.fixing:
        message = f"{translator.fixing} must be known before the data are read, but this needs their dates"
        translator.problems.abandon("not-fixed", node.span, message, "Write the number itself.")
    try:
        return translator.names.facts.ask(key, question, NO_DATES)
    except Unanswered as failure:
        code, message, hint = failure.args
        translator.problems.abandon(code, node.span, message, hint)


def date(translator: Translator, node: s.Call, bindings: Bindings, text: s.Expression) -> sympy.Expr:
    if not isinstance(text, s.Text):
        hint = 'Write it like `date("2020-03-23")`.'
        translator.problems.abandon("bad-arguments", text.span, "a date goes in double quotes", hint)
    key = f"`date {text.value}`"
    time = _ask_axis(translator, node, key, lambda reader: reader.time_of(text.value))
    return sympy.Symbol(key) if time is None else f.number(time)


def weekday(translator: Translator, node: s.Call, bindings: Bindings, time: s.Expression) -> sympy.Expr:
    days = translator.value(time, bindings)
    if week := _ask_axis(translator, node, "week", lambda reader: reader.week()):
        days = arithmetic.multiply([f.number(week.days_per_unit), days])
        return arithmetic.apply(f.Weekday, arithmetic.add([days, f.number(week.days_at_zero)]))
    return f.Weekday(sympy.Dummy())


def _listed(
    translator: Translator, node: s.Expression, bindings: Bindings, what: str, like: str
) -> list[sympy.Expr]:
    values = translator.several(node, bindings, most_axes=1)
    if not values:
        message = f"the {what} are a list, or the bare name of a family with one index"
        translator.problems.abandon("wrong-shape", node.span, message, f"Write it like {like}.")
    return values


def piecewise(
    translator: Translator, node: s.Call, bindings: Bindings, *arguments: s.Expression
) -> sympy.Expr:
    like = "`piecewise(t, [20, 50], [0.4, 0.1, 0.2])`"
    x = translator.value(arguments[0], bindings)
    breaks = _listed(translator, arguments[1], bindings, "times", like)
    values = _listed(translator, arguments[2], bindings, "values", like)
    if len(values) != len(breaks) + 1:
        message = (
            f"with {counted(len(breaks), 'time')} there are {len(breaks) + 1} pieces, "
            f"but this gives {counted(len(values), 'value')}"
        )
        hint = f"The first value holds before the first time, as in {like}."
        translator.problems.abandon("wrong-shape", arguments[2].span, message, hint)
    for earlier, later in pairwise(each for each in breaks if each.is_Number):
        if later <= earlier:
            message = (
                f"the times of `piecewise` must increase, but {float(later):g} follows {float(earlier):g}"
            )
            hint = "Put the times in order, and their values with them."
            translator.problems.abandon("unordered-times", arguments[1].span, message, hint)
    translator.breaks.append(tuple(Formula(each, arguments[1].span) for each in breaks))
    return _pieces(x, breaks, values)


def _pieces(x: sympy.Expr, breaks: Sequence[sympy.Expr], values: Sequence[sympy.Expr]) -> sympy.Expr:
    """Should estimated times cross, the first of them that is still to come decides."""
    if not breaks:
        return values[0]
    cut = 1 if len(breaks) <= _LONGEST_CHAIN else len(breaks) // 2
    before, after = _pieces(x, breaks[: cut - 1], values[:cut]), _pieces(x, breaks[cut:], values[cut:])
    return arithmetic.choose(f.Less(x, arithmetic.nest(f.Max, breaks[:cut])), before, after)


def spline(translator: Translator, node: s.Call, bindings: Bindings, *arguments: s.Expression) -> sympy.Expr:
    x, a, b = (translator.value(argument, bindings) for argument in (arguments[0], *arguments[2:]))
    like = "`spline(t, b, 0, 100)` with `param b[1 to 6] = 0`"
    coefficients = _listed(translator, arguments[1], bindings, "coefficients", like)
    if len(coefficients) < 4:
        message = f"a cubic spline needs at least 4 coefficients, but this has {len(coefficients)}"
        translator.problems.abandon("wrong-shape", arguments[1].span, message, f"Write it like {like}.")
    if a == b or (a.is_Number and b.is_Number and not -sympy.oo < a < b < sympy.oo):
        message = "a spline runs from one finite time to a later one"
        translator.problems.abandon("unordered-times", node.span, message, f"Write it like {like}.")
    translator.breaks.append((Formula(a, node.span), Formula(b, node.span)))
    return arithmetic.apply(f.Spline, x, a, b, *coefficients)


def periodic_spline(
    translator: Translator, node: s.Call, bindings: Bindings, *arguments: s.Expression
) -> sympy.Expr:
    x, period = (translator.value(argument, bindings) for argument in arguments[::2])
    like = "`periodic_spline(t, b, 1)` with `param b[1 to 6] = 0`"
    coefficients = _listed(translator, arguments[1], bindings, "coefficients", like)
    if period == 0:
        raise arithmetic.Undefined("its period is zero")
    return arithmetic.apply(f.PeriodicSpline, x, period, *coefficients)
