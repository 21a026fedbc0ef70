"""A distribution as written, matched with one of its forms."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from pompdsl.language import spellings
from pompdsl.language.delays import WEIBULL
from pompdsl.language.diagnostics import closest
from pompdsl.language.distributions import DISTRIBUTIONS, SHARING, ZERO_INFLATED, Distribution
from pompdsl.language.model import Draw
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned, Problems, counted, listing
from pompdsl.language.resolving import places
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import Bindings, Member


def resolve_draw(
    translator: Translator, node: s.Call, bindings: Bindings, place: places.Place, owner: Member | None = None
) -> Draw:
    """After an error the result is only a stand-in, but the arguments have been checked."""
    problems = translator.problems
    if node.name.value == ZERO_INFLATED.name:
        with suppress(Abandoned):
            return _zero_inflated(translator, node, bindings, place, owner)
        return Draw(node.name.value, {}, node.span)
    if node.name.value in SHARING:
        message = f"`{node.name.value}` draws several numbers at once, for states, noises or observations"
        hint = (
            "Write it like `state (S, I) ~ Multinomial(N, [s, i])`. For `next`, draw a `noise` and use that."
        )
        problems.add("wrong-shape", node.span, message, hint)
        return Draw(node.name.value, {}, node.span)
    formulas = [translator.formula(argument.value, bindings, place, owner) for argument in node.arguments]
    try:
        distribution = _distribution(problems, node, place)
        order = match_arguments(problems, node, distribution)
    except Abandoned:
        return Draw(node.name.value, {}, node.span)
    return Draw(distribution.name, {name: formulas[given] for name, given in order.items()}, node.span)


def _zero_inflated(
    translator: Translator, node: s.Call, bindings: Bindings, place: places.Place, owner: Member | None
) -> Draw:
    problems = translator.problems
    hint = "Write it like `ZeroInflated(0.2, NegBinomial(mean=m, size=k))`."
    p, inner = (node.arguments[k].value for k in match_arguments(problems, node, ZERO_INFLATED).values())
    if place in (places.PRIOR, places.DELAY):
        problems.abandon(
            "bad-arguments", node.span, f"{place.words} cannot be `ZeroInflated`", "Use another."
        )
    if not isinstance(inner, s.Call) or inner.name.value == node.name.value:
        problems.abandon("bad-arguments", inner.span, "a distribution of counts is needed here", hint)
    zero = translator.formula(p, bindings, place, owner)
    draw = resolve_draw(translator, inner, bindings, place, owner)
    if draw.name in DISTRIBUTIONS and not draw.distribution.support.whole:
        problems.abandon("bad-arguments", inner.span, f"`{draw.name}` is not a distribution of counts", hint)
    return replace(draw, zero=zero, span=node.span)


def _distribution(problems: Problems, node: s.Call, place: places.Place) -> Distribution:
    name = node.name.value
    known = DISTRIBUTIONS | ({WEIBULL.name: WEIBULL} if place is places.DELAY else {})
    distribution = known.get(name)
    known |= SHARING | {ZERO_INFLATED.name: ZERO_INFLATED}
    if distribution is None:
        meant = spellings.meant_distribution(name) or known.get(closest(name, known) or "")
        hint = f"The distributions are {', '.join(known)}."
        if meant:
            hint = f"Did you mean {spellings.signatures(meant)}? {meant.note}".strip()
        problems.abandon("unknown-distribution", node.name.span, f"there is no distribution `{name}`", hint)
    if distribution.noise_only and place is not places.PROCESS:
        problems.abandon(
            "misplaced-noise",
            node.name.span,
            f"`{name}` is defined through the step, so it cannot be used in {place.words}",
            f"Use `{'Gamma' if name == 'GammaNoise' else 'Normal'}` here, or declare a `noise`.",
        )
    return distribution


def match_arguments(problems: Problems, node: s.Call, distribution: Distribution) -> dict[str, int]:
    """Each argument's name, in the order of its form, with its place among those written."""
    name = distribution.name
    hint = f"Write {spellings.signatures(distribution)}. {distribution.note}".strip()
    positional = distribution.forms[0]
    given: dict[str, int] = {}
    for place, argument in enumerate(node.arguments):
        if argument.name is None and place >= len(positional):
            message = f"`{name}` takes {counted(len(positional), 'argument')}, but has {len(node.arguments)}"
            problems.abandon("bad-arguments", argument.span, message, hint)
        key = argument.name or positional[place]
        if argument.name is None and key in distribution.must_name:
            message = f"textbooks disagree on the arguments of `{name}`, so they must be named"
            problems.abandon("unnamed-arguments", node.span, message, hint)
        if key not in distribution.ranges:
            problems.abandon("bad-arguments", argument.span, f"`{name}` has no argument `{key}`", hint)
        if key in given:
            problems.abandon("bad-arguments", argument.span, f"`{key}` is given twice", hint)
        given[key] = place
    for form in distribution.forms:
        if set(form) == set(given):
            return {key: given[key] for key in form}
    missing = [
        [key for key in form if key not in given] for form in distribution.forms if set(given) < set(form)
    ]
    message = f"`{name}` cannot take {listing(given)} together"
    if missing:
        message = f"`{name}` needs {', or '.join(map(listing, missing))}"
    problems.abandon("bad-arguments", node.span, message, hint)
