"""Lags and delays that do not fit the data's times or a covariate's table."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np
import sympy

from pompdsl.checks.analysis.intervals import Intervals
from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.checks.data.reporting import WEEKLY_PATTERN
from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.diagnostics import Diagnostic, Span, error, warning
from pompdsl.language.model import Count, Covariate, Formula

_DELAYED = re.compile(r"\bdelayed\s*\(")
_EVEN = 1e-6
_MOST_CUT_OFF = 0.05  # of the delays


def check_delays(subject: Subject) -> Iterator[Diagnostic]:
    for formula in subject.model.formulas():
        for term in sorted(formula.expr.atoms(Delayed, f.CountLag, f.CovariateLag), key=str):
            subject.budget.spend(10)
            if isinstance(term, f.CovariateLag):
                yield from _covariate_lag(subject, term, formula)
            else:
                yield from _count_lag(subject, term, formula.span)


def _restarts(subject: Subject, count: sympy.Symbol) -> np.ndarray:
    variable = subject.model.variables[count]
    return subject.dataset.restart_times(variable.since_last if isinstance(variable, Count) else None)


def _count_lag(subject: Subject, term: Delayed | f.CountLag, span: Span) -> Iterator[Diagnostic]:
    count, last = term.args[0], int(term.args[1])
    times = _restarts(subject, count)
    if len(times) < 2:
        return
    gaps = np.diff(times)
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    odd = np.flatnonzero(np.abs(gaps - usual) > _EVEN * usual)
    # With a list of weights, `delayed` has become a sum of lags.
    if len(odd) and (isinstance(term, Delayed) or _DELAYED.search(subject.model.source.quote(span))):
        message = (
            f"`delayed` needs even intervals, but `{count.name}` covers {shown(usual)} as a rule, "
            f"and {shown(gaps[odd[0]])} before time {times[odd[0] + 1]:.10g}"
        )
        yield error("uneven-intervals", span, message, _evening(subject, count))
    elif isinstance(term, Delayed):
        yield from _cut_off(subject, term, usual, span)
    elif last >= len(times):
        message = (
            f"`{count.name}` is lagged by {last} intervals, but the data have {len(times)}: this is always 0"
        )
        yield warning(
            "lag-too-long", span, message, "A count's lag is in intervals between observations, not in time."
        )


def _evening(subject: Subject, count: sympy.Symbol) -> str:
    if len(_restarts(subject, count)) < len(subject.dataset.times):
        return f"Leave `since last` off this count, so that it restarts at every row.\n{WEEKLY_PATTERN}"
    if subject.dataset.period in ("months", "quarters", "years"):
        return f"Count time `in {subject.dataset.period}`, so that every period has the same length."
    return "Add `gaps missing` or `gaps zero` to the data statement, or `whole days` if clock times vary."


def _cut_off(subject: Subject, term: Delayed, interval: float, span: Span) -> Iterator[Diagnostic]:
    if subject.default(term.valid) == 0:
        return

    def area(intervals: int) -> float:
        if intervals <= 0 and term.never_negative:
            return 0.0
        return subject.default(term.integrated(f.number(intervals * interval)))

    late = 1 - (area(term.last + 1) - area(term.last)) / interval
    early = (area(0) - area(-1)) / interval
    if max(late, early) > _MOST_CUT_OFF:
        where = f"longer than the {term.last} intervals of {shown(interval)} that `delayed` keeps"
        hint = f"Raise the last argument, and check that the {term.law} is in the model's unit of time."
        if early > late:
            where, hint = "negative", "Use a distribution of positive values, such as `Gamma` or `LogNormal`."
        message = f"at the defaults, {max(late, early):.0%} of the delays are {where}; the rest are scaled up"
        yield warning("delay-cut-off", span, message, hint)


def _covariate_lag(subject: Subject, term: f.CovariateLag, formula: Formula) -> Iterator[Diagnostic]:
    covariate, delay = subject.model.variables[term.args[0]], term.args[1]
    assert isinstance(covariate, Covariate)
    default = subject.default(delay)
    if not 0 <= default < math.inf:
        message = f"the lag of `{covariate.name}` is {shown(default)}, but it must be 0 or more"
        yield error("bad-lag", formula.span, message, "Count back with a positive number.")
        return
    table = subject.dataset.covariates.get(covariate.name)
    if table is None or not subject.start_and_step or covariate.extend:
        return
    model = subject.model
    in_process = term in {
        *model.terms_reaching([*model.process_formulas(), *model.initial_formulas()], f.CovariateLag)
    }
    first = subject.start_and_step[0] if in_process else subject.dataset.times[0]
    room, longest = first - table.times[0], Intervals(subject).of(delay)[1]
    if default <= room * (1 + 1e-9) < longest * (1 - 1e-9):
        names = [symbol.name for symbol in subject.leaves(delay) if not subject.is_constant(symbol)]
        message = (
            f"the table of `{covariate.name}` begins at {table.times[0]:.10g}, which allows a lag of up to "
            f"{shown(room)}, but a search could try a longer one"
        )
        hint = f"Narrow the domain of `{names[0]}` with `in (low, high)`, or add earlier rows or `extend`."
        yield warning("lag-too-long", formula.span, message, hint)
