"""Arguments of distributions, and events' probabilities and values, that leave their ranges."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import sympy

from pompdsl.checks.analysis.situations import Unknown
from pompdsl.checks.analysis.subject import Subject, route
from pompdsl.checks.analysis.witnesses import Place, Search
from pompdsl.data.timetable import trigger_of
from pompdsl.language import distributions as d
from pompdsl.language.delays import Delayed
from pompdsl.language.diagnostics import Diagnostic, error, warning
from pompdsl.language.model import Draw, Formula, Move, Noise, Observation, State
from pompdsl.language.resolving.arithmetic import add

_WHOLE = d.Range("a whole number", high=d.COUNT.high, whole=True)


@dataclass(frozen=True)
class _Demand:
    what: str
    formula: Formula
    allowed: d.Range
    place: Callable[[], Place]
    is_condition: bool = False  # the formula is a test, and `what` words it


def check_arguments(subject: Subject) -> Iterator[Diagnostic]:
    search, reported = Search(subject), set()
    for demand in (
        *_shares(subject, search),
        *_delays(subject, search),
        *_draws(subject, search),
        *_events(subject, search),
    ):
        span, allowed = demand.formula.span, demand.allowed
        if span in reported:
            continue
        with suppress(Unknown):
            if not (found := search.witness(demand.formula.expr, allowed, demand.place())):
                continue
            reported.add(span)
            if demand.is_condition:
                message = f"{demand.what}, but it is not{found.account.removeprefix('0')}"
                hint = "Change the arguments, or give their parameters domains that rule this out."
            else:
                verb = "but it is" if found.always else "but it can be"
                message = f"{demand.what} must be {allowed.words}, {verb} {found.account}"
                hint = found.remedy(allowed)
                if found.always and found.value == 0:
                    hint = "Give it a value above 0, or make it a `positive` parameter."
            if found.always:
                yield error("invalid-argument", span, message, hint)
            else:
                yield warning("argument-range", span, message, hint)


def _shares(subject: Subject, search: Search) -> Iterator[_Demand]:
    for joint in (*subject.model.joints, *subject.model.splits):
        first = subject.model.variables[sympy.Symbol(joint.members[0])]
        place: Callable[[], Place] = search.at_start if isinstance(first, State) else search.in_process
        if isinstance(first, Observation):
            place = partial(search.at_observation, first)
        name = "DirichletMultinomial" if joint.size else "Multinomial"
        if not (subject.is_skeleton and isinstance(first, Noise)):
            yield _Demand(f"`n` of `{name}`", joint.n, d.COUNT, place)
        for member, share in zip(joint.members, joint.shares, strict=True):
            yield _Demand(f"the share of `{member}`", share, d.PROBABILITY, place)
        if joint.size:
            yield _Demand(f"`size` of `{name}`", joint.size, d.POSITIVE, place)


def _delays(subject: Subject, search: Search) -> Iterator[_Demand]:
    for formula in subject.model.formulas() if subject.model.delays else ():
        for term in sorted(formula.expr.atoms(Delayed), key=str):
            for (name, allowed), value in zip(term.ranges.items(), term.arguments, strict=True):
                yield _Demand(
                    f"`{name}` of the {term.law} delay",
                    Formula(value, formula.span),
                    allowed,
                    search.at_start,
                )


def _draws(subject: Subject, search: Search) -> Iterator[_Demand]:
    model = subject.model
    for observation in model.observations:
        if observation.name not in subject.shared_out:
            place = partial(search.at_observation, observation)
            yield from _arguments(observation.draw, place, as_density=True)
    for parameter in model.parameters:
        if parameter.prior:
            yield from _arguments(parameter.prior, search.at_start, as_density=True)
    for state in model.states:
        if isinstance(state.initial, Draw) and state.name not in subject.shared_out:
            yield from _arguments(state.initial, search.at_start, as_density=False)
    # The skeleton draws nothing after the start.
    if not subject.is_skeleton:
        noises = (noise.draw for noise in model.noises if noise.name not in subject.shared_out)
        for draw in (*noises, *(state.update for state in model.states)):
            if isinstance(draw, Draw):
                yield from _arguments(draw, search.in_process, as_density=False)


def _arguments(draw: Draw, place: Callable[[], Place], *, as_density: bool) -> Iterator[_Demand]:
    for name, formula in draw.arguments.items():
        allowed = d.argument_range(draw.distribution, name, as_density=as_density)
        yield _Demand(f"`{name}` of `{draw.name}`", formula, allowed, place)
    if draw.zero:
        yield _Demand("`p` of `ZeroInflated`", draw.zero, d.PROBABILITY, place)
    if draw.distribution.condition:
        test, words = draw.distribution.condition
        holds = Formula(test(draw.exprs), draw.span)
        yield _Demand(f"in `{draw.name}`, {words}", holds, d.POSITIVE, place, is_condition=True)


def _events(subject: Subject, search: Search) -> Iterator[_Demand]:
    competing: dict[tuple[object, ...], list[Move]] = defaultdict(list)
    for move in subject.model.moves:
        place = partial(search.at_event, move.timing)
        yield _Demand(f"the probability of `{route(move)}`", move.probability, d.PROBABILITY, place)
        competing[move.source, trigger_of(move.timing)].append(move)
    for *others, last in competing.values():
        chances = [move.probability.expr for move in (*others, last)]
        if others:
            with suppress(ArithmeticError):
                what = f"the sum of the probabilities of leaving `{last.source}` at one time"
                at_most_one = replace(d.PROBABILITY, words="at most 1", low=-math.inf)
                total = Formula(add(chances), last.probability.span)
                yield _Demand(what, total, at_most_one, partial(search.at_event, last.timing))
    for event in subject.model.assignments:
        if event.state in subject.compartments:
            allowed = d.NON_NEGATIVE if subject.is_skeleton else d.COUNT
            if subject.states_in(event.value.expr):
                # Whether enough are left to take some away is for the run to find.
                allowed = d.REAL if subject.is_skeleton else _WHOLE
            place = partial(search.at_event, event.timing)
            yield _Demand(f"the new value of `{event.state}`", event.value, allowed, place)
