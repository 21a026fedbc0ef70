"""Rates that can be negative or undefined."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import sympy

from pompdsl.checks.analysis.situations import Unknown
from pompdsl.checks.analysis.subject import Subject, route
from pompdsl.checks.analysis.witnesses import Search
from pompdsl.language.diagnostics import Diagnostic, error, warning
from pompdsl.language.distributions import NON_NEGATIVE
from pompdsl.language.model import Arrow, Reaction


def check_rates(subject: Subject) -> Iterator[Diagnostic]:
    search, reported = Search(subject), set()
    flows: tuple[Arrow | Reaction, ...] = (*subject.model.arrows, *subject.model.reactions)
    for arrow in flows:
        if arrow.span in reported:
            continue
        with suppress(Unknown):
            place, rate = search.in_process(), arrow.rate
            found = search.witness(rate.expr, NON_NEGATIVE, place)
            takes = arrow.takes if isinstance(arrow, Reaction) else ((arrow.source, 1),)
            for name, number in takes:
                if found and name in found.values:
                    # What the rate would be with too few to take does not matter.
                    place = place.where(place.moment.of(sympy.Symbol(name)) > number - 1)
                    found = search.witness(rate.expr, NON_NEGATIVE, place)
            if not found:
                continue
            reported.add(arrow.span)
            what, trouble = f"the rate of `{route(arrow)}`", "negative" if found.value < 0 else "undefined"
            if found.always:
                hint = "A rate is a finite number, 0 or more: the arrow gives the direction."
                yield error(
                    "invalid-rate", rate.span, f"{what} is always {trouble}: it is {found.account}", hint
                )
            else:
                message = f"{what} can be {trouble}: it is {found.account}"
                yield warning("negative-rate", rate.span, message, found.remedy(NON_NEGATIVE))
