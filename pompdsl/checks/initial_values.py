"""Initial values that are not finite, and compartments that do not start with a number of individuals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

from pompdsl.checks.analysis.situations import Unknown
from pompdsl.checks.analysis.subject import Subject
from pompdsl.checks.analysis.witnesses import Search
from pompdsl.language.diagnostics import Diagnostic, error, warning
from pompdsl.language.distributions import COUNT, NON_NEGATIVE, REAL
from pompdsl.language.model import Draw, Formula, State


def check_initial_values(subject: Subject) -> Iterator[Diagnostic]:
    search, failed = Search(subject), set()
    for state in subject.model.states:
        if state.initial.span not in failed and state.name not in subject.shared_out:
            with suppress(Unknown):
                if found := _problem(subject, search, state):
                    failed |= {found.span} if found.severity == "error" else set()
                    yield found


def _problem(subject: Subject, search: Search, state: State) -> Diagnostic | None:
    initial, what = state.initial, f"the initial value of `{state.name}`"
    allowed = REAL if state.rule != "arrows" else NON_NEGATIVE if subject.is_skeleton else COUNT
    if isinstance(initial, Draw) and allowed.whole and not initial.distribution.support.whole:
        message = f"{what} must be {allowed.words}, but `{initial.name}` draws fractions"
        hint = "Draw it from a distribution of counts, such as `Poisson`, `Binomial` or `RoundedNormal`."
        return error("invalid-initial-value", initial.span, message, hint)
    expression = initial.expr if isinstance(initial, Formula) else state.symbol
    if isinstance(initial, Draw) and initial.distribution.support.low >= allowed.low:
        return None
    if not (found := search.witness(expression, allowed, search.at_start())):
        return None
    hint = found.remedy(allowed)
    if allowed.whole and 0 < found.value < allowed.high:
        text = subject.model.source.quote(initial.span)
        hint = f"Arrows move whole individuals, so write `round({text})`. For fractions, use `process ode`."
    elif allowed.whole and found.value > allowed.high:
        hint = "Whole numbers are exact only up to 2^53, about 9e15. For more, use `d/dt` or `process ode`."
    # `at_start` is NaN for a random value, of which one bad draw proves nothing about the next.
    is_random = any(math.isnan(subject.at_start(symbol)) for symbol in subject.states_in(expression))
    if found.always or (found.at_defaults and not is_random):
        message = f"{what} must be {allowed.words}, but it is {found.account}"
        return error("invalid-initial-value", initial.span, message, hint)
    message = f"{what} must be {allowed.words}, but it can be {found.account}"
    return warning("initial-value-range", initial.span, message, hint)
