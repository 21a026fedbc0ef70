"""Observed series that are not what the model takes them for, and counts that cover another period."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.checks.data.observed import Observed
from pompdsl.checks.data.reporting import GAPS, check_period_dates, check_reporting
from pompdsl.checks.data.totals import check_running_total, check_trials
from pompdsl.checks.silencing import without_silenced
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Count

_UNEVEN = 1.3  # calendar months and rounded times differ by less


def check_count_periods(subject: Subject) -> Iterator[Diagnostic]:
    for observation in subject.model.observations:
        if observation.name not in subject.dataset.provenance:
            continue
        subject.budget.renew()
        series = Observed(subject, observation)
        yield from check_trials(series)
        yield from check_period_dates(series)
        causes = list(check_running_total(series))
        if any(found.code == "coded-times" for found in subject.dataset.warnings):
            yield from causes  # the gaps between such times are only a symptom
            continue
        causes = causes or list(check_reporting(series))
        uneven = list(_uneven_counts(series)) if subject.start_and_step else []
        # Silencing the symptom says that the periods are meant to differ, whatever the cause.
        is_meant = uneven and not set(uneven) & set(without_silenced(subject.model.source, uneven))
        yield from (cause for cause in causes if not is_meant or cause.code == "running-total")
        if all(cause.code == "running-total" for cause in causes):
            yield from uneven
        if subject.start_and_step:
            yield from _empty_first_counts(series)
            yield from _long_first_counts(series)


def _edges(series: Observed) -> np.ndarray:
    assert series.subject.start_and_step
    return np.append(series.subject.start_and_step[0], series.subject.dataset.times)


def _empty_first_counts(series: Observed) -> Iterator[Diagnostic]:
    subject, edges = series.subject, _edges(series)
    start, periods = edges[0], np.diff(edges[:3])
    if abs(periods[0]) > 1e-12 * max(1.0, abs(start)) or np.isnan(
        subject.dataset.observations[series.name][0]
    ):
        return
    for tally in series.tallies:
        if isinstance(tally, Count) or subject.at_start(tally.symbol) == 0:
            message = f"`{tally.name}` is always 0 at time {shown(start)}, as the process starts only then"
            earlier = f", like `start {shown(start - periods[1])}`" if len(periods) > 1 else ""
            hint = f"Start one period earlier{earlier}. That is the default when there is no `start`."
            opening = [subject.model.start.span] if subject.model.start else []
            yield warning("zero-first-count", tally.span, message, hint, opening)


def _long_first_counts(series: Observed) -> Iterator[Diagnostic]:
    """A count that runs `since last` also holds the time before its table begins."""
    dataset, seen = series.subject.dataset, series.times[~np.isnan(series.values)]
    if len(seen) < 3 or seen[0] == dataset.times[0]:
        return
    restarts = dataset.restart_times(series.name)
    opens = restarts[restarts < seen[0]].max(initial=_edges(series)[0])
    if seen[0] - opens <= _UNEVEN * (longest := np.diff(seen).max()):
        return
    for tally in series.tallies:
        if isinstance(tally, Count) and tally.since_last == series.name and not tally.window:
            message = (
                f"at {series.when(seen[0])}, the first value of `{series.name}`, `{tally.name}` holds all since"
                f" {series.when(opens)}: {shown(seen[0] - opens)}, against {shown(longest)} at most elsewhere"
            )
            hint = "Begin the data and the process together, with `where` and `start`."
            if seen[0] == series.times[0] and not series.source.gaps:
                hint = "If the time before was not observed, add `gaps missing` to its data statement."
            hint += "\nIf the first value holds everything since the start, add `# ignore: uneven-counts`."
            yield warning("uneven-counts", tally.span, message, hint)


def _uneven_counts(series: Observed) -> Iterator[Diagnostic]:
    model, edges, own = series.subject.model, _edges(series), series.provenance.in_table
    periods = np.diff(edges)
    usual = np.diff(series.times)
    shortest = usual.min(initial=np.inf)
    too_long = periods > _UNEVEN * shortest
    if series.source.gaps == "accumulate":
        too_long[0], too_long[1:] = periods[0] > _UNEVEN * usual.max(initial=shortest), False
    rows = np.flatnonzero(too_long[own] & ~np.isnan(series.values))
    if not len(rows):
        return
    row = np.flatnonzero(own)[rows[0]]
    for tally in series.restarting:
        message = (
            f"at {series.when(edges[row + 1])}, `{tally.name}` covers a longer period than elsewhere: "
            f"{shown(periods[row])} since {series.when(edges[row]).removeprefix('time ')}, against"
            f" {shown(shortest)}" + (f" (likewise at {len(rows) - 1} more)" if len(rows) > 1 else "")
        )
        remedy = "add a row with a missing value where the first period should open"
        if isinstance(tally, Count):
            remedy = f"end the count with `over {shortest:.10g}`"
        hint = (
            f"If each row of the data covers {shown(shortest)}, {remedy}.\n"
            "If the first row holds everything since the start, add `# ignore: uneven-counts`."
        )
        if too_long[own][1:].any():
            message += f", because {series.provenance.label} has no row in between"
            hint = GAPS
        yield warning(
            "uneven-counts", tally.span, message, hint, [model.start.span] if model.start and not row else []
        )
