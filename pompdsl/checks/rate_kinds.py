"""A whole flow written as a rate per individual, and the other way round."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator

import sympy

from pompdsl.checks.analysis.factors import Vanishing, fraction, prevalence
from pompdsl.checks.analysis.subject import Subject, route
from pompdsl.language.diagnostics import Diagnostic, Span, warning
from pompdsl.language.model import Arrow, State
from pompdsl.language.problems import listing

_SMALLEST_POPULATION = 20  # a smaller divisor may well be a duration


def check_rate_kinds(subject: Subject) -> Iterator[Diagnostic]:
    touching: dict[str | None, list[Arrow]] = defaultdict(list)
    for arrow in subject.model.arrows:
        touching[arrow.source].append(arrow)
        touching[arrow.target].append(arrow)
    reported: set[Span] = set()
    for arrow in subject.model.arrows:
        if arrow.source is None or arrow.span in reported:
            continue
        source = subject.compartments[arrow.source]
        order = Vanishing(subject, {source.name}).order(arrow.rate.expr)
        has_factor = 1 <= order < math.inf
        if has_factor and not arrow.total and not _is_crowding(subject, arrow, source, touching[source.name]):
            reported.add(arrow.span)
            yield _has_source(subject, arrow, source)
        elif arrow.total and order <= 0 and _is_force_of_infection(subject, arrow, source):
            reported.add(arrow.span)
            message = (
                f"`{route(arrow)}` is a total flow, but its rate looks like the rate for one individual: "
                f"it divides by the population and does not grow with `{source.name}`"
            )
            hint = f"Remove `total`, or multiply the rate by `{source.name}`."
            yield warning("total-lacks-source", arrow.rate.span, message, hint)
    for reaction in subject.model.reactions:
        used = {symbol.name for symbol in subject.leaves(reaction.rate.expr)}
        # A reaction that takes one state alone may well go at a steady pace.
        if len(reaction.takes) > 1 and (absent := [name for name, _ in reaction.takes if name not in used]):
            message = (
                f"`{reaction.label}` has a total rate, but it does not grow with {listing(absent, last='or')}"
            )
            hint = f"The rate counts all reactions together. For mass action, multiply it by `{'*'.join(absent)}`."
            yield warning("total-lacks-source", reaction.rate.span, message, hint)


def _is_crowding(subject: Subject, arrow: Arrow, source: State, neighbours: list[Arrow]) -> bool:
    """True for logistic death: N/K in a population that is born, or c*N beside a plain death rate."""
    if arrow.target is not None or subject.states_in(arrow.rate.expr) != [source.symbol]:
        return False
    subject.budget.spend(len(neighbours))
    inflows = [other for other in neighbours if other.target == source.name]
    breeds = any(not other.source and source.symbol in subject.leaves(other.rate.expr) for other in inflows)
    if any(not subject.states_in(divisor) for divisor in fraction(subject, arrow.rate.expr)[1]):
        return breeds or not any(other.source for other in inflows)
    deaths = (other for other in neighbours if other.target is None and not other.total)
    return breeds and any(not subject.states_in(other.rate.expr) for other in deaths)


def _is_force_of_infection(subject: Subject, arrow: Arrow, source: State) -> bool:
    found = prevalence(subject, arrow.rate.expr) if arrow.target else None
    size = subject.at_start(source.symbol)
    return bool(found and any(subject.at_start(by) >= size >= _SMALLEST_POPULATION for by in found[1]))


def _has_source(subject: Subject, arrow: Arrow, source: State) -> Diagnostic:
    quote, whole, rate = subject.model.source.quote, arrow.span, arrow.rate.span
    before = quote(Span(whole.line, whole.column, rate.line, rate.column))
    after = quote(Span(rate.end_line, rate.end_column, whole.end_line, whole.end_column))
    is_direct = source.symbol in sympy.Mul.make_args(arrow.rate.expr)
    reduced = _without_factor(quote(rate), source.family) if is_direct else None
    each = f"take the factor `{source.name}` out of the rate"
    if reduced:
        each = "write `" + f"{before} {reduced} {after}".strip() + "`"
    total = f"{before} total {quote(rate)} {after}".strip()
    message = (
        f"the rate of `{route(arrow)}` is per individual but has `{source.name}` as a factor, "
        f"so the flow grows as the square of `{source.name}`"
    )
    hint = f"For the rate of each individual, {each}.\nFor the whole flow, write `{total}`."
    return warning("rate-has-source", rate, message, hint)


def _without_factor(text: str, family: str) -> str | None:
    name = rf"(?<![\w`]){re.escape(family)}(?![\w`])(?:\[[^\]]*\])?"
    if len(re.findall(name, text)) != 1:
        return None
    for pattern, replacement in ((rf" ?\* ?{name}", ""), (rf"{name} ?\* ?", ""), (name, "1")):
        reduced, changes = re.subn(pattern, replacement, text)
        if changes:
            break
    return reduced
