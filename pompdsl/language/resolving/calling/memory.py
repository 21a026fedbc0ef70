"""`lag`, `delayed` and `previous`: the functions that look back in time."""

from __future__ import annotations

import sympy

from pompdsl.language import functions as f
from pompdsl.language import limits
from pompdsl.language.delays import LAWS
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned, listing
from pompdsl.language.resolving import arithmetic, places
from pompdsl.language.resolving.draws import resolve_draw
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import DESCRIPTIONS, Bindings, Member, Role

_DELAYED = (
    "Write it like `delayed(C, LogNormal(1.6, 0.5), 28)`, or with weights: `delayed(C, [0.2, 0.5, 0.3])`."
)
_FORWARD = "Count back with a positive number: `lag(N, 1)` is N as it was before."


def _named(translator: Translator, node: s.Expression, bindings: Bindings, role: Role) -> Member:
    if not isinstance(node, s.Reference):
        what = "count" if role == "value" else role
        message = f"the name of one {what} is needed here, not an expression"
        translator.problems.abandon(
            "wrong-kind", node.span, message, "Do the arithmetic outside the brackets."
        )
    return translator.strata.member(node, bindings, role)


def previous(
    translator: Translator, node: s.Call, bindings: Bindings, named: s.Expression, default: s.Expression
) -> sympy.Expr:
    observation = _named(translator, named, bindings, "observation")
    translator.use("previous", node.span)
    return f.Previous(observation.symbol, translator.value(default, bindings))


def lag(
    translator: Translator, node: s.Call, bindings: Bindings, named: s.Expression, length: s.Expression
) -> sympy.Expr:
    family = translator.names.families.get(named.name) if isinstance(named, s.Reference) else None
    kind = family.kind if family else "state"
    if (
        family
        and kind not in ("state", "count", "covariate")
        and family.first.name not in translator.names.doubtful
    ):
        message = f"this is {DESCRIPTIONS[kind]}, but `lag` needs a state, a count or a covariate"
        hint = "Lag the state, count or covariate itself, and do the arithmetic outside the brackets."
        if kind == "observation":
            hint = "For the latest observed value, write it like `previous(y, 0)`."
        translator.problems.abandon("wrong-kind", named.span, message, hint)
    member = _named(translator, named, bindings, "value" if kind in ("count", "covariate") else "state")
    if kind == "covariate":
        covariate = translator.symbol(member, named.span)
        delay = translator.formula(length, bindings, places.DELAY).expr
        if delay.is_Number and not 0 <= delay < sympy.oo:
            what = "would look into the future" if delay < 0 else "has no end"
            translator.problems.abandon("bad-lag", length.span, f"a lag of {float(delay):g} {what}", _FORWARD)
        return covariate if delay == 0 else f.CovariateLag(covariate, delay)
    by_intervals = kind == "count" or member.name in translator.names.lagged_as_counts
    steps = _steps(translator, length, bindings, "intervals" if by_intervals else "steps")
    if steps == 0:
        return translator.symbol(member, named.span)
    if by_intervals:
        return f.count_ago(_remembered(translator, node, member), steps)
    translator.use("lag", node.span)
    translator.lags.append((member, steps, node.span))
    return f.Lag(member.symbol, sympy.Integer(steps))


def _steps(translator: Translator, node: s.Expression, bindings: Bindings, what: str) -> int:
    steps = translator.strata.whole(node, bindings, f"the number of {what} in a lag")
    if steps < 0:
        translator.problems.abandon(
            "bad-lag", node.span, f"a lag of {steps} would look into the future", _FORWARD
        )
    if what == "steps" and steps > limits.LAG:
        translator.problems.refuse_size(node.span, "this lag is too long", limits.LAG, "Use a longer step.")
    if what != "steps":
        _require_room(translator, node, steps)
    return steps


def _require_room(translator: Translator, node: s.Expression, intervals: int) -> None:
    if intervals > limits.COUNT_LAG:
        hint = "This counts intervals between observations. Stop where hardly any delay is longer."
        translator.problems.refuse_size(node.span, "this lag is too long", limits.COUNT_LAG, hint)


def _remembered(translator: Translator, node: s.Call, member: Member) -> sympy.Symbol:
    translator.use("delay", node.span)
    translator.delayed.append((member, node.span))
    return translator.symbol(member, node.span)


def delayed(translator: Translator, node: s.Call, bindings: Bindings) -> sympy.Expr:
    problems = translator.problems
    if len(node.arguments) not in (2, 3) or any(argument.name for argument in node.arguments):
        problems.abandon(
            "bad-arguments", node.span, "`delayed` takes two or three unnamed arguments", _DELAYED
        )
    named, spread, *longest = (argument.value for argument in node.arguments)
    member = _named(translator, named, bindings, "value")
    if member.kind not in ("count", "state"):
        message = f"`{member.name}` is {DESCRIPTIONS[member.kind]}, but `delayed` needs a count"
        hint = "Count the cases like `count C = S -> I`, and do the arithmetic outside the brackets."
        problems.abandon("wrong-kind", named.span, message, hint)
    count = _remembered(translator, node, member)
    if not longest:
        weights = translator.several(spread, bindings, most_axes=1)
        if not weights:
            message = "`delayed` needs a list of weights, or a distribution and the longest lag"
            problems.abandon("bad-arguments", node.span, message, _DELAYED)
        _require_room(translator, spread, len(weights) - 1)
        return arithmetic.add(arithmetic.multiply([w, f.count_ago(count, k)]) for k, w in enumerate(weights))
    if not isinstance(spread, s.Call):
        problems.abandon(
            "bad-arguments", spread.span, "the distribution of the delay is needed here", _DELAYED
        )
    last = _steps(translator, longest[0], bindings, "intervals")
    translator.strata.spend(last, node.span)
    law, arguments = _law(translator, spread, bindings)
    term = LAWS[law](count, sympy.Integer(last), *arguments)
    if term.valid == 0:
        wanted = [f"`{name}` {allowed.words}" for name, allowed in term.ranges.items()]
        needs = "a `low` below its `high`" if law == "Uniform" else f"for {', and for '.join(wanted)}"
        hint = "For a fixed delay, write it like `lag(C, 3)`."
        problems.abandon("bad-arguments", spread.span, f"a {law} delay needs {needs}", hint)
    return term if last else count


def _law(translator: Translator, node: s.Call, bindings: Bindings) -> tuple[str, tuple[sympy.Expr, ...]]:
    draw = resolve_draw(translator, node, bindings, places.DELAY)
    if not draw.arguments:
        raise Abandoned
    given = draw.exprs
    if draw.name in ("Gamma", "Exponential"):
        scale = arithmetic.invert(given["rate"]) if "rate" in given else given.get("scale", given.get("mean"))
        return "Gamma", (given.get("shape", arithmetic.ONE), scale)
    if draw.name not in LAWS:
        message = f"a delay is a length of time, but `{draw.name}` is a distribution of whole numbers"
        hint = f"Use {listing([*LAWS, 'Exponential'], last='or')}, or give a list of weights."
        translator.problems.abandon("bad-arguments", node.span, message, hint)
    return draw.name, tuple(given.values())
