"""Running totals where the model expects new cases, and more positives than tests."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy

from pompdsl.checks.analysis.subject import shown
from pompdsl.checks.data.observed import Observed
from pompdsl.data.problems import counted
from pompdsl.data.shapes.patterns import dropouts, is_running_total, restarts
from pompdsl.language.diagnostics import Diagnostic, error
from pompdsl.language.model import Constant, Covariate, Formula, State, formulas_in


def check_running_total(series: Observed) -> Iterator[Diagnostic]:
    source = series.source
    if series.provenance.differenced:
        yield from _past_in_first_rise(series)
    if source.not_cumulative or source.tally or series.provenance.differenced or not _can_fall(series):
        return
    values = series.values[series.has_row & ~np.isnan(series.values)]
    if not is_running_total(values, series.name):
        return
    dropped = dropouts(values)
    values = values[~dropped]
    steps, fresh = np.diff(values), restarts(values)
    # A first value like the rises that follow it was the first period's own; a larger one has a past.
    total = "missing if {x} == 0 else {x}" if dropped.any() else "{x}"
    rise = f"change({total}, 0)" if values[0] <= 5 + 2 * steps[:3].max() else f"change({total})"
    formula = rise
    if corrections := int(((steps < 0) & ~fresh).sum()):
        formula = f"missing if {rise} < 0 else {formula}"
    if fresh.any():
        formula = f"{{x}} if {rise} < {'-3*{x}' if corrections else 0} else {formula}"
    exceptions = [counted(corrections, "small correction")] * bool(corrections)
    exceptions += [counted(int(fresh.sum()), "fresh start")] * bool(fresh.any())
    exceptions += [counted(int(dropped.sum()), "stray zero")] * bool(dropped.any())
    runs_on = series.restarting and not exceptions and np.isnan(series.values[series.has_row][1:-1]).any()
    message = (
        f"`{series.name}` in {series.provenance.label} looks like a running total (cumulative): it goes from"
        f" {shown(values[0])} to {shown(values[-1])} and never falls"
        + (f", but for {' and '.join(exceptions)}" if exceptions else "")
        + (", while the model expects each row's new cases" if series.tallies else "")
    )
    hint = (
        f"To observe the rise from row to row, add {series.column_statement(formula)}"
        f"{f' and {series.since_last}' if runs_on else ''}.\n"
        "If the values are not running totals, add `not cumulative` to the data statement."
    )
    yield series.warning("running-total", message, hint)


def _past_in_first_rise(series: Observed) -> Iterator[Diagnostic]:
    first, later = series.values[0], np.nan_to_num(series.values[1:8])
    start = series.subject.start_and_step[0] if series.subject.start_and_step else -np.inf
    if (
        len(later) > 2
        and first > 20 + 10 * later.max()
        and series.times[0] - start < 2 * np.diff(series.times)[0]
    ):
        message = (
            f"the first rise of `{series.name}` in {series.provenance.label} is {shown(first)}, and the next are at"
            f" most {shown(later.max())}: it looks like the total from before the table begins"
        )
        hint = (
            "Leave the starting value out of `change`, so that the first rise is missing.\n"
            "If these all came in the first period, add `# ignore: running-total`."
        )
        yield series.warning("running-total", message, hint)


def _can_fall(series: Observed) -> bool:
    """True if the model's own quantity is no running total: new cases, or a compartment with a way in and out."""
    subject, draw = series.subject, series.observation.draw
    if series.tallies:
        return (
            not any(getattr(tally, "window", None) for tally in series.tallies)
            or draw.distribution.support.whole
        )
    states = {symbol.name for formula in formulas_in(draw) for symbol in subject.states_in(formula.expr)}
    leaves = any(flow.source in states and flow.target not in states for flow in subject.flows)
    enters = any(flow.target in states for flow in subject.flows)
    turns = len(states) == 1 and any(_turns(state) for state in subject.model.states if state.name in states)
    return ((leaves and enters) or turns) and draw.distribution.support.whole


def _turns(state: State) -> bool:
    """True if its equation can take it both up and down."""
    if not isinstance(state.update, Formula):
        return state.update is not None
    terms = set(sympy.Add.make_args(state.update.expr))
    if state.rule == "next" and state.symbol not in terms:
        return True
    return len({term.could_extract_minus_sign() for term in terms - {state.symbol}}) == 2


def check_trials(series: Observed) -> Iterator[Diagnostic]:
    subject, trials = series.subject, series.observation.draw.arguments.get("n")
    if trials is None:
        return
    leaves = [subject.model.variables.get(symbol) for symbol in subject.leaves(trials.expr)]
    covariates = [each for each in leaves if isinstance(each, Covariate)]
    if not covariates or not all(isinstance(each, Constant | Covariate) for each in leaves):
        return
    tables, times = subject.dataset.covariates, subject.dataset.times
    given = {each.name: tables[each.name].at(times, each.stepwise) for each in covariates}
    try:
        tests = subject.defaults.at_time(times, given).of(trials.expr)
    except KeyError:  # a lag
        return
    values = subject.dataset.observations[series.name]
    if len(rows := np.flatnonzero(values > tests + 1e-6)):
        row = rows[0]
        number = (
            subject.dataset.rows[row]
            if len(subject.model.tables) < 2 and not series.observation.labels
            else 0
        )
        written = subject.model.source.quote(trials.span)
        message = (
            f"{series.provenance.label}{f', row {number}' if number else ''}: `{series.name}` is"
            f" {shown(values[row])} at {series.when(times[row])}, which is more than the {shown(tests[row])} of"
            f" `{written}`"
            + (f" (likewise at {counted(len(rows) - 1, 'other time')})" if len(rows) > 1 else "")
        )
        leave_out = series.column_statement(f"missing if {{x}} > {written} else {{x}}")
        hint = f"Check that the columns are the right way round. Correct such rows, or leave them out: {leave_out}."
        yield error("more-than-trials", series.observation.span, message, hint, [trials.span])
