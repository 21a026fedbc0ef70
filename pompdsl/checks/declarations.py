"""Constants, defaults, domains, search boxes and tolerances that cannot be used as written."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import sympy

from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.language.diagnostics import Diagnostic, error
from pompdsl.language.model import Formula, Parameter


def check_declarations(subject: Subject) -> Iterator[Diagnostic]:
    model = subject.model
    for constant in model.constants:
        # A constant that is written as `inf` is meant: it switches a limit off.
        if constant.value.expr not in (sympy.oo, -sympy.oo):
            yield from _not_finite(subject, f"`{constant.name}`", constant.value)
    for parameter in model.parameters:
        yield from _not_finite(subject, f"the default of `{parameter.name}`", parameter.default)
        yield from _parameter(subject, parameter)
    for times in model.breaks:
        yield from _unordered(subject, times)
    for observation in model.observations:
        if (
            observation.tolerance
            and not 0 <= (value := subject.default(observation.tolerance.expr)) < math.inf
        ):
            message = f"the tolerance is {shown(value)}"
            hint = "It is added to the density, so it must be a finite number, 0 or more, such as 1e-18."
            yield error("bad-tolerance", observation.tolerance.span, message, hint)


def _unordered(subject: Subject, times: Sequence[Formula]) -> Iterator[Diagnostic]:
    """Two that are equal, or one that is infinite, switch a piece off."""
    known = [subject.default(time.expr) for time in times if subject.is_fixed(time.expr)]
    for earlier, later in pairwise(known):
        if later < earlier:
            message = (
                f"these times must increase, but at the defaults {shown(later)} follows {shown(earlier)}"
            )
            yield error(
                "unordered-times", times[0].span, message, "Put them in order, and their values with them."
            )


def _not_finite(subject: Subject, what: str, formula: Formula) -> Iterator[Diagnostic]:
    if math.isfinite(value := subject.default(formula.expr)):
        return
    inputs = {symbol: subject.default(symbol) for symbol in subject.leaves(formula.expr)}
    if not any(map(math.isnan, inputs.values())):
        given = ", ".join(f"{symbol.name} = {shown(number)}" for symbol, number in list(inputs.items())[:8])
        message = f"{what} is {shown(value)}" + (f", since {given}" if given else "")
        hint = "It must be a finite number. Look for a division by 0, or a log or root of a negative number."
        yield error("not-finite", formula.span, message, hint)


def _parameter(subject: Subject, parameter: Parameter) -> Iterator[Diagnostic]:
    name, default = parameter.name, subject.default(parameter.default.expr)
    low, high = subject.default(parameter.low), subject.default(parameter.high)
    domain = "positive" if (low, high) == (0, math.inf) else f"in ({shown(low)}, {shown(high)})"
    if not low < high:
        message = f"`{name}` is declared `{domain}`, which holds no number"
        yield error("bad-domain", parameter.span, message, "Write the lower end first, like `in (0, 1)`.")
        return
    if parameter.simplex and default <= 0:
        message = f"the default of `{name}` is {shown(default)}, but the members of a simplex are positive"
        hint = "Use a small fraction such as 1e-9, or take it out of the simplex."
        yield error("outside-domain", parameter.default.span, message, hint)
    elif not parameter.simplex and math.isfinite(default) and not low < default < high:
        message = f"the default of `{name}` is {shown(default)}, but it is declared `{domain}`"
        hint = "Change the default or the domain."
        if default in (low, high):
            hint = f"A domain leaves out its ends. Start just inside it, or make `{name}` a `const`."
        yield error("outside-domain", parameter.default.span, message, hint)
    if not parameter.search:
        return
    first, last = (subject.default(end.expr) for end in parameter.search)
    box = f"the search box of `{name}`, {shown(first)} to {shown(last)},"
    if not -math.inf < first < last < math.inf:
        hint = "Give two different finite ends, the lower first. To fix the value, make it a `const`."
        problem = "is empty" if first >= last else "is not finite"
        yield error("bad-search", parameter.search[0].span, f"{box} {problem}", hint)
    elif first < low or last > high:
        message = f"{box} goes outside its domain, `{domain}`"
        hint = f"Keep the box between {shown(low)} and {shown(high)}, or widen the domain."
        yield error("outside-domain", parameter.search[first >= low].span, message, hint)
