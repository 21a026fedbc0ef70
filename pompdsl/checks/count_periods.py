"""Counts that do not cover the period that their data cover."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Count, State, Variable, formulas_in

_UNEVEN = 1.3  # calendar months and rounded times differ by less


def check_count_periods(subject: Subject) -> Iterator[Diagnostic]:
    if not subject.start_and_step:
        return
    model, times, start = subject.model, subject.dataset.times, subject.start_and_step[0]
    edges = np.append(start, times)
    periods = np.diff(edges)
    shortest = periods[1:].min(initial=np.inf)
    starts_on_data = abs(periods[0]) <= 1e-12 * max(1.0, abs(start))
    too_long = periods > _UNEVEN * shortest
    if not starts_on_data and not too_long.any():
        return
    opening = [model.start.span] if model.start else []
    for tally, present in _observed_tallies(subject):
        if (
            starts_on_data
            and present[0]
            and (isinstance(tally, Count) or subject.at_start(tally.symbol) == 0)
        ):
            message = f"`{tally.name}` is always 0 at time {shown(start)}, as the process starts only then"
            earlier = f", like `start {shown(start - periods[1])}`" if len(periods) > 1 else ""
            hint = f"Start one period earlier{earlier}. That is the default when there is no `start`."
            yield warning("zero-first-count", tally.span, message, hint, opening)
        rows = np.flatnonzero(too_long & present)
        if len(rows) and not (isinstance(tally, Count) and tally.window):
            row = rows[0]
            message = (
                f"at time {shown(times[row])}, `{tally.name}` covers a longer period than elsewhere: "
                f"{shown(periods[row])} since {shown(edges[row])}, against {shown(shortest)}"
                + (f" (likewise at {len(rows) - 1} more)" if len(rows) > 1 else "")
            )
            remedy = "add a row with a missing value where each longer period should open"
            if isinstance(tally, Count):
                remedy = f"end the count with `over {shortest:.10g}`"
            hint = (
                f"If each row of the data covers {shown(shortest)}, {remedy}.\n"
                "If a row holds everything since the row before, add `# ignore: uneven-counts`."
            )
            yield warning("uneven-counts", tally.span, message, hint, opening if row == 0 else [])


def _observed_tallies(subject: Subject) -> Iterator[tuple[Variable, np.ndarray]]:
    """Each count, or state that adds up and resets, with the rows at which an observation uses it."""
    for observation in subject.model.observations:
        present = ~np.isnan(subject.dataset.observations[observation.name])
        for formula in formulas_in(observation.draw):
            for symbol in subject.states_in(formula.expr):
                variable = subject.model.variables[symbol]
                if not isinstance(variable, State) or _adds_up(subject, variable):
                    yield variable, present


def _adds_up(subject: Subject, state: State) -> bool:
    return state.resets and (
        state.rule == "derivative" or state.symbol in subject.model.inputs_of(formulas_in(state.update))
    )
