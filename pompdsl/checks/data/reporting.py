"""Rows that do not cover the time that the model gives them: batches, rows left out, and labels for periods."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from pompdsl.checks.analysis.subject import shown
from pompdsl.checks.data.observed import Observed
from pompdsl.data.calendars.axis import DAY, weekdays_of
from pompdsl.data.calendars.periods import Step
from pompdsl.data.files.cells import folded
from pompdsl.data.problems import counted, listed
from pompdsl.data.shapes.patterns import absent_times, batched_weekdays, caught_up, trickling
from pompdsl.language.diagnostics import Diagnostic
from pompdsl.language.functions import Pick, Weekday
from pompdsl.language.model import Count, Let, formulas_in

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_OPENS_A_PERIOD = re.compile(
    r"commenc|begin|(week|wk|period|month)_?(start|of$)|start_?(of_?)?(week|date)|^w/?[cb]$"
)
_MOST_DAYS = 200_000
_MOST_DATES_NAMED = 6
GAPS = (
    "If an absent row had no cases, add `gaps zero` to the data statement; if it was not observed,"
    " `gaps missing`; if its cases are in the next row, `gaps accumulate`."
)
WEEKLY_PATTERN = (
    "Give the weekdays their own shares of the reports, as in `share[weekday(t)]`, or add the days up with"
    " `as iso weeks summed`."
)


def check_reporting(series: Observed) -> Iterator[Diagnostic]:
    """The first cause that is found, since each shows as the next one too."""
    for check in (_other_tables, _clock_times, _batches, _sparse, _omitted_zeros, _absent_strata):
        if found := check(series):
            yield found
            return


def _other_tables(series: Observed) -> Diagnostic | None:
    own = np.flatnonzero(series.provenance.in_table)
    split = np.flatnonzero((np.diff(own) > 1) & ~np.isnan(series.values[1:]))
    if not (series.restarting and len(split)):
        return None
    row, times = own[split[0] + 1], series.subject.dataset.times
    message = (
        f"`{series.restarting[0].name}` starts again at the times of the other tables, so at"
        f" {series.when(times[row])} it holds only what came since {series.when(times[row - 1])}, while the row"
        f" before in {series.provenance.label} is at {series.when(series.times[split[0]])}"
    )
    hint = f"Give `{series.name}` a count of its own, and {series.since_last}."
    return series.warning("count-restarts", message, hint)


def _clock_times(series: Observed) -> Diagnostic | None:
    dates = series.dates
    if dates is None or not series.restarting or series.source.gaps or series.source.tally:
        return None
    days = dates.astype("datetime64[D]")
    clocks = dates - days
    if np.ptp(clocks) < np.timedelta64(1, "m") or len(np.unique(days)) < 0.9 * len(days):
        return None
    row = int((np.abs(clocks - clocks[0]) > np.timedelta64(0, "s")).argmax())
    message = (
        f"{series.provenance.label} has a row a day at most, but not at one clock time"
        f" ({series.when(series.times[row - 1])}, then {series.when(series.times[row])}), so"
        f" `{series.restarting[0].name}` covers days of different lengths"
    )
    hint = (
        "If the clock time is only when the report was made, add `whole days` to the data statement."
        " If each row counts up to its very time, add `gaps accumulate`."
    )
    return series.warning("clock-times", message, hint)


def _days(series: Observed) -> np.ndarray | None:
    """The number of each row's day, such that 0 is a Monday if there are dates, for a series that is daily."""
    if series.dates is not None:
        days = series.dates.astype("datetime64[D]").astype(np.int64) + 3
    elif np.array_equal(series.times, np.rint(series.times)) and np.abs(series.times).max() < 1e15:
        days = series.times.astype(np.int64)
    else:
        return None
    return days if len(days) > 7 and np.diff(days).min() == 1 and days[-1] - days[0] < _MOST_DAYS else None


def _batches(series: Observed) -> Diagnostic | None:
    days = _days(series) if series.tallies else None
    if days is None or series.source.tally:
        return None
    source, every = series.source, np.arange(days[0], days[-1] + 1)
    values, absent = np.full(len(every), np.nan), np.ones(len(every), bool)
    values[days - days[0]], absent[days - days[0]] = series.values, False
    written = np.isin(every, days[series.has_row])  # a zero from `gaps zero` is meant
    kinds = {
        "is 0": (values == 0) & written & (not source.true_zeros and not _allows_for_zeros(series)),
        "is missing": np.isnan(values) & ~absent & bool(series.restarting and source.gaps != "missing"),
        "has no row": absent & bool(series.restarting and not source.gaps),
    }
    few = trickling(values) & (values > 0) & (not source.true_zeros and not _allows_for_zeros(series))
    if few.sum() > kinds["is 0"].sum() / 2 and (
        weekdays := batched_weekdays(every % 7 + 1, values, trickling(values))
    ):
        message = f"`{series.name}` in {series.provenance.label} is nearly 0 on {listed(_named(series, weekdays), 7)}"
        hint = f"{WEEKLY_PATTERN}\nIf those days truly have so few cases, add `true zeros` to the data statement."
        return series.warning("batched-reports", f"{message}, but the model treats all days alike", hint)
    for kind, idle in kinds.items():
        if not idle.any():
            continue
        weekdays = batched_weekdays(every % 7 + 1, values, idle)
        holidays = caught_up(values, idle | np.isnan(values)) & idle & ~np.isin(every % 7 + 1, weekdays)
        if weekdays or (holidays.any() and kind != "has no row"):
            always = idle[np.isin(every % 7 + 1, weekdays)].mean() > 0.8 if weekdays else True
            # Zeros among large counts that neither explains need the same cure.
            others = idle & trickling(values) & ~holidays & ~np.isin(every % 7 + 1, weekdays)
            return _batch_warning(
                series, kind, weekdays, every[holidays], always=bool(always), more=others.sum() > 1
            )
    return None


def _allows_for_zeros(series: Observed) -> bool:
    model, formulas = series.subject.model, formulas_in(series.observation.draw)
    lets = (model.variables.get(symbol) for symbol in model.inputs_of(formulas))
    formulas += [let.value for let in lets if isinstance(let, Let)]
    return bool(series.observation.draw.zero) or any(each.expr.has(Weekday, Pick) for each in formulas)


def _named(series: Observed, weekdays: list[int]) -> list[str]:
    """As the table has them. A row that is observed at its end has the next day's `t`."""
    if series.dates is None:
        return [f"{counted(len(weekdays), 'day')} of every 7"] * bool(weekdays)
    return [f"{_WEEKDAYS[day - 1 - (series.source.time.observed == 'end')]}s" for day in weekdays]


def _batch_warning(
    series: Observed, kind: str, weekdays: list[int], holidays: np.ndarray, *, always: bool, more: bool
) -> Diagnostic:
    named = _named(series, weekdays)
    if series.dates is not None:
        tests = ["weekday(t) >= 6"] if weekdays == [6, 7] else [f"weekday(t) == {day}" for day in weekdays]
        dates = [str(day) for day in (holidays - 3).astype("datetime64[D]")]
        tests += [f't == date("{day}")' for day in dates]
    else:
        tests = [f"t % 7 == {day - 1}" for day in weekdays] + [f"t == {day}" for day in holidays]
        dates = [f"day {day}" for day in holidays]
    test = " or ".join(tests)
    by_time = not (series.calendar and series.calendar.by_months)
    if (
        series.dates is not None
        and len(holidays)
        and (series.dates != series.dates.astype("datetime64[D]")).any()
    ):
        by_time = False
    if len(holidays) > _MOST_DATES_NAMED or more or not by_time:
        test = "{x} == 0"
    elif not always or (kind == "is 0" and _has_reports(series, weekdays)):
        test = f"{{x}} == 0 and ({test})" if len(tests) > 1 else f"{{x}} == 0 and {test}"
    message = (
        f"`{series.name}` in {series.provenance.label} {kind} on {listed([*named, *dates], 7)}: it looks as if"
        " those days' cases are reported later in a batch, as a weekend's are on Monday"
    )
    if kind == "has no row":
        hint = GAPS
    elif any(tally.symbol in series.subject.model.count_lags for tally in series.tallies):
        meant = (
            "never reported, add `gaps missing`" if kind == "is missing" else "truly none, add `true zeros`"
        )
        hint = f"A delay needs a row for every day. {WEEKLY_PATTERN}\nIf they were {meant} to the data statement."
    elif kind == "is missing":
        hint = (
            f"If the next row holds them, {series.since_last}.\n"
            "If they were never reported, add `gaps missing` to the data statement."
        )
    else:
        column = series.column_statement(f"missing if {test} else {{x}}")
        runs_on = any(isinstance(each, Count) and each.since_last for each in series.tallies)
        hint = (
            f"If the next row holds them, add {column}{'' if runs_on else f' and {series.since_last}'}.\n"
            "If there were no cases, add `true zeros` to the data statement."
        )
    return series.warning("batched-reports", message, hint)


def _has_reports(series: Observed, weekdays: list[int]) -> bool:
    days = _days(series)
    return days is not None and bool((series.values[np.isin(days % 7 + 1, weekdays)] > 0).any())


def _sparse(series: Observed) -> Diagnostic | None:
    """Such as monthly deaths beside weekly cases."""
    rows = np.flatnonzero(~np.isnan(series.values))
    gaps = np.diff(rows)
    if not series.restarting or series.source.gaps == "missing" or len(gaps) < 2:
        return None
    if gaps.min() < 2 or gaps.max() > 1.3 * gaps.min():
        return None
    message = (
        f"`{series.name}` in {series.provenance.label} has a value only every {int(np.median(gaps))} rows, but"
        f" `{series.restarting[0].name}` starts again at every row"
    )
    hint = (
        f"If a value holds all since the one before, {series.since_last}.\n"
        "If it holds only its own row's, add `gaps missing` to the data statement."
    )
    return series.warning("count-restarts", message, hint)


def _absent(series: Observed) -> np.ndarray | None:
    if series.dates is None:
        return absent_times(series.times)
    period = series.provenance.period
    return absent_times(series.dates.astype("datetime64[us]"), Step.of(period) if period else None)


def _omitted_zeros(series: Observed) -> Diagnostic | None:
    values, distribution = series.values, series.observation.draw.distribution
    dataset = series.subject.dataset
    for name, other in dataset.provenance.items():  # a row is left out only if all of its columns are 0
        if name != series.name and other.source is series.source and not series.observation.labels:
            values = np.fmax(values, dataset.observations[name][series.provenance.in_table])
    if series.source.gaps or not distribution.support.whole or len(values) < 6 or not (values > 0).all():
        return None
    absent = _absent(series)
    if absent is None or not absent.any():
        return None
    # A row is left out where the counts are small. Samples taken now and then have gaps anywhere.
    beside = np.minimum(values[:-1], values[1:])[absent > 0]
    if np.median(beside) > (4 if series.restarting else 2) or (len(beside) < 3 and not series.restarting):
        return None
    message = (
        f"{series.provenance.label} has no row for {counted(int(absent.sum()), 'time')}, the first after"
        f" {series.when(series.times[(absent > 0).argmax()])}, and no row is all zeros: it looks as if the"
        " rows with no case were left out"
    )
    return series.warning("omitted-zeros", message, GAPS)


def _absent_strata(series: Observed) -> Diagnostic | None:
    if series.source.gaps or series.source.tally or series.has_row.all() or not series.has_row.any():
        return None
    if not series.observation.draw.distribution.support.whole:
        return None
    message = (
        f"{series.provenance.label} has no row for `{series.name}` at"
        f" {counted(int((~series.has_row).sum()), 'time')} that other strata have, the first at"
        f" {series.when(series.times[series.has_row.argmin()])}; these are read as not observed"
    )
    hint = "If they had no cases, add `gaps zero` to the data statement. If they were not observed, `gaps missing`."
    return series.warning("omitted-zeros", message, hint)


def check_period_dates(series: Observed) -> Iterator[Diagnostic]:
    """A plain date is the end of what its row counts, which is wrong for the first day of a week or a month."""
    time, dates = series.source.time, series.dates
    if dates is None or len(dates) < 3 or not series.tallies or series.provenance.period:
        return
    if time.observed or series.source.tally or np.diff(dates).min() < 7 * DAY:
        return
    step = Step.shortest(dates)
    if step.months and (dates == dates.astype("datetime64[M]")).all():
        period = {3: "quarter", 12: "year"}.get(step.months, "month")
        sign, remedy = f"are all the first day of a {period}", "`observed at end`"
        is_calendar_period = (dates.astype("datetime64[M]").astype(np.int64) % step.months == 0).all()
        if step.months in (1, 3, 12) and is_calendar_period:
            remedy = f"`as {period}s`"
    elif _OPENS_A_PERIOD.search(folded(time.name)):
        period = "week" if len(set(weekdays_of(dates).tolist())) == 1 else "period"
        sign, remedy = f"seem by their name to open each {period}", "`observed at end`"
    else:
        return
    message = (
        f"the dates in `{time.name}` {sign}, but the row of {series.when(series.times[1])} is read as counting"
        f" the {shown((dates[1] - dates[0]) / DAY)} days before it"
    )
    hint = (
        f"If each row counts the {period} that begins on its date, add {remedy} to the data statement."
        " If it counts up to its date, add `observed at start`."
    )
    yield series.warning("period-dates", message, hint)
