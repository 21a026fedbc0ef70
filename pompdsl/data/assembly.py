"""The series of a model's tables, put together as its Dataset."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.dataset import CovariateTable, Dataset, Provenance
from pompdsl.data.files.cells import as_text
from pompdsl.data.observed import as_counts, impossible
from pompdsl.data.problems import TableError, as_name, counted, listed
from pompdsl.data.roles import counts_trials, denominators
from pompdsl.data.shapes.reading import Purpose, Reading
from pompdsl.data.shapes.series import Series, Sheet
from pompdsl.data.timetable import typical_interval
from pompdsl.language.diagnostics import Diagnostic, ModelError, Span, error, printable, warning
from pompdsl.language.model import Covariate, Observation, ResolvedModel
from pompdsl.language.sources import HEADER

WIDEST_CENSORING = 10_000  # counts, since the likelihood adds up their probabilities one by one


class Assembly:
    def __init__(self, model: ResolvedModel) -> None:
        self.model = model
        self.diagnostics: list[Diagnostic] = []
        self._dataset = Dataset(_time_name(model.data.time.names if model.data else ()), np.empty(0), {})
        self._denominators = denominators(model)
        self._missing: dict[Reading, dict[str, int]] = {}
        self._summary: list[str] = []

    @contextmanager
    def reporting(self, span: Span) -> Iterator[None]:
        try:
            yield
        except TableError as problem:
            self.diagnostics.append(error(problem.code, span, problem.message, problem.hint))

    def has_errors(self) -> bool:
        return any(found.severity == "error" for found in self.diagnostics)

    def raise_errors(self) -> None:
        if self.has_errors():
            raise ModelError(self.model.source, self._distinct_diagnostics())

    def _distinct_diagnostics(self) -> tuple[Diagnostic, ...]:
        """The members of a family share a statement, whose problem is reported once."""
        found: dict[object, Diagnostic] = {}
        stratified = {each.span for each in (*self.model.observations, *self.model.covariates) if each.labels}
        for each in self.diagnostics:
            found.setdefault((each.span, each.code) if each.span in stratified else each, each)
        return tuple(found.values())

    def finished(self, calendar: Calendar | None) -> Dataset:
        self.raise_errors()
        tables = self._dataset.covariates
        return replace(
            self._dataset,
            covariates={
                each.name: tables[each.name] for each in self.model.covariates if each.name in tables
            },
            calendar=calendar,
            summary="\n".join(map(printable, self._summary)),
            warnings=self._distinct_diagnostics(),
        )

    def count_missing(self, whole: Reading, unit: Assembly, part: Reading) -> None:
        """Add the values that a unit found missing in its part of a table."""
        counts = self._missing.setdefault(whole, {})
        for name, count in unit._missing.get(part, {}).items():
            counts[name] = count + (0 if part is whole else counts.get(name, 0))

    def add_data(self, sheet: Sheet, covariates: list[Covariate]) -> None:
        first = sheet.readings[0]
        rows = sheet.spread(first, first.first_rows(), -1)
        opening = min(map(_opening, sheet.readings))
        self._dataset = Dataset(
            _time_name(
                first.source.time.names, wide=bool(first.source.cells) and HEADER in first.source.time.names
            ),
            sheet.times,
            {},
            rows=tuple(np.where(rows < 0, 0, first.table.rows[rows]).tolist()),
            period=first.period,
            observed_at_end=first.at_end,
            opening=float(opening) if any(each.at_end for each in sheet.readings) else None,
        )
        for observation in self.model.observations:
            with self.reporting(observation.span):
                self._observe(sheet, observation)
        for covariate in covariates:
            with self.reporting(covariate.span):
                self._add_data_column(sheet, covariate)
        for reading in sheet.readings:
            if reading not in sheet.used and len(sheet.readings) > 1 and not self.has_errors():
                reading.table.remarks.doubt(
                    "unused-table",
                    f"the model reads no column of {reading.table.label}, yet its times are observation times",
                    "Remove the statement, or observe one of its columns.",
                )
            self.describe(reading, sheet.calendar)

    def add_covariates(self, sheet: Sheet, covariates: list[Covariate]) -> None:
        (reading,) = sheet.readings
        for covariate in covariates:
            with self.reporting(covariate.span):
                series = sheet.series(covariate, Purpose(observed=False))
                self._tabulate(covariate, series, series.low, sheet.times, reading.ends[-1])
                if covariate.name in self._denominators:
                    self._doubt_shifted(reading, covariate)
                    self._doubt_interpolated(reading, covariate)
        self.describe(reading, sheet.calendar)

    def _observe(self, sheet: Sheet, observation: Observation) -> None:
        name, distribution, dataset = observation.name, observation.draw.distribution, self._dataset
        whole = distribution.support.whole
        bridged = any(count.since_last == name for count in self.model.counts)
        series = sheet.series(observation, Purpose(True, whole, distribution), bridged=bridged)
        values = as_counts(series.low) if whole else series.low.copy()
        if len(rows := impossible(values, distribution)):
            raise _impossible(sheet, series, observation, rows)
        reading = series.reading
        if series.high is not series.low and (limited := series.high > values).any():
            self._require_usable_limits(sheet, observation, np.where(limited, series.high - values, 0))
            dataset.censored[name] = np.where(limited, np.floor(series.high), np.nan)
            reading.table.remarks.note(f"read {counted(int(limited.sum()), 'value')} of `{name}` as censored")
        dataset.observations[name] = values
        if bridged and len(uncounted := _uncounted(sheet, series)):
            dataset.uncounted[name] = uncounted
            reading.table.remarks.note(
                f"the count also starts again at {counted(len(uncounted), 'time')} with no `{name}`, whose cases are"
                " in no later row"
            )
        dataset.provenance[name] = Provenance(
            reading.source,
            reading.table.label,
            series.in_table,
            series.has_row,
            reading.period,
            series.column is not None,
            series.differenced,
        )
        self._missing.setdefault(reading, {})[name] = int((np.isnan(values) & series.in_table).sum())
        if np.isnan(values).all():
            message = f"every value of `{name}` in {reading.table.label} is missing"
            hint = "It adds nothing to the likelihood. Check that this is the right column."
            self.diagnostics.append(warning("empty-column", observation.span, message, hint))

    def _require_usable_limits(self, sheet: Sheet, observation: Observation, widths: np.ndarray) -> None:
        row = int(widths.argmax())
        if self.model.joint_of(observation.name):
            problem = "but it is one of several columns that are observed together"
        elif widths[row] > WIDEST_CENSORING:
            problem = f"and could be any of more than {WIDEST_CENSORING:,} counts"
        else:
            return
        raise TableError(
            "bad-censoring",
            f"`{observation.name}` is censored at {sheet.when(row)}, {problem}",
            'Read such cells as missing, with a clause such as `missing "<5"`.',
        )

    def _add_data_column(self, sheet: Sheet, covariate: Covariate) -> None:
        users = self._denominators.get(covariate.name, [])
        trials = counts_trials(self.model, covariate, users)
        series = sheet.series(covariate, Purpose(observed=False, trials=trials))
        reading = series.reading
        # That a day with no row had no cases, and no tests, says nothing of its temperature.
        values = series.low if trials or series.differenced else np.where(series.has_row, series.low, np.nan)
        starts = sheet.spread(reading, reading.starts, np.nan)
        if not users:
            times = np.where(np.isnan(starts), sheet.times, starts) if reading.at_end else sheet.times
            self._tabulate(covariate, series, values, times, reading.ends[-1])
            return
        self._tabulate(covariate, series, values, sheet.times)
        if not covariate.interpolated and np.isnan(values).any():
            self._unobserve(sheet, covariate, users, np.isnan(values))

    def _unobserve(
        self, sheet: Sheet, covariate: Covariate, users: list[Observation], absent: np.ndarray
    ) -> None:
        dataset, lost = self._dataset, np.zeros(len(absent), bool)
        for name in (each.name for each in users if each.name in dataset.observations):
            lost |= absent & ~np.isnan(dataset.observations[name])
            dataset.unobservable[name] = dataset.unobservable.get(name, absent) | absent
            for columns in (dataset.observations, dataset.censored):
                if name in columns:
                    columns[name][absent] = np.nan
        # No observation reads the values added here. They span the data, and keep a number of trials whole.
        added = np.full(len(absent), lost.any() and counts_trials(self.model, covariate, users))
        added[[0, -1]] |= not covariate.extend
        times = sheet.times[added | ~absent]
        held = dataset.covariates[covariate.name].at(times, stepwise=True)
        dataset.covariates[covariate.name] = CovariateTable(times, held)
        if lost.any() and not covariate.gaps_missing:
            declared = self.model.source.quote(covariate.span)
            message = (
                f"`{covariate.name}` is missing at {sheet.when(int(lost.argmax()))}"
                + (f" and {counted(int(lost.sum()) - 1, 'other time')}" if lost.sum() > 1 else "")
                + f", so {listed(f'`{each.name}`' for each in users)} is left out there"
            )
            hint = (
                f"If that is right, write `covariate {declared} gaps missing`. For something that changes"
                f" smoothly, such as a population, write `covariate {declared} interpolated`."
            )
            self.diagnostics.append(warning("missing-denominator", covariate.span, message, hint))

    def _tabulate(
        self,
        covariate: Covariate,
        series: Series,
        values: np.ndarray,
        times: np.ndarray,
        end: float = -np.inf,
    ) -> None:
        """`end` is that of the table's last period."""
        reading, known = series.reading, ~np.isnan(values)
        if not known.any():
            message = f"every value of `{covariate.name}` in {reading.table.label} is missing"
            raise TableError("empty-column", message, "A covariate needs at least one value.")
        self._missing.setdefault(reading, {})[covariate.name] = int((~known & series.in_table).sum())
        reaches_end = known[series.in_table][-1]
        times, values = times[known], values[known]
        last = self._dataset.times[-1] if len(self._dataset.times) else -np.inf
        is_period = reading.period or reading.at_end or reading.source.tally
        if is_period and reaches_end and times[-1] < last <= end and not covariate.extend:
            times, values = np.append(times, end), np.append(values, values[-1])
        self._dataset.covariates[covariate.name] = CovariateTable(times, values)

    def _doubt_interpolated(self, reading: Reading, covariate: Covariate) -> None:
        dataset = self._dataset
        for observation in self._denominators[covariate.name]:
            values = dataset.observations.get(observation.name)
            is_trials = counts_trials(self.model, covariate, [observation])
            if (
                values is None
                or not is_trials
                or covariate.interpolated
                or covariate.stepwise
                or reading.period
            ):
                continue
            if guessed := (
                ~np.isnan(values) & ~np.isin(dataset.times, dataset.covariates[covariate.name].times)
            ).sum():
                reading.table.remarks.doubt(
                    "missing-denominator",
                    f"{reading.table.label} has no `{covariate.name}` at {counted(int(guessed), 'time')} of"
                    f" `{observation.name}`, so its number of trials is interpolated there",
                    "To leave those out, read the file with a `data` statement of its own, and write just"
                    f" `covariate {self.model.source.quote(covariate.span)}`. Otherwise add `interpolated`.",
                )

    def _doubt_shifted(self, reading: Reading, covariate: Covariate) -> None:
        dataset = self._dataset
        if dataset.observed_at_end and reading.period == dataset.period and not reading.source.time.observed:
            reading.table.remarks.doubt(
                "shifted-covariate",
                f"the data are observed at the end of each period, where `{covariate.name}` already has the"
                " value of the next",
                "To pair each row with the row of the same label, add `observed at end` to the covariate."
                " To keep this reading, add `observed at start`.",
            )

    def describe(self, reading: Reading, calendar: Calendar | None) -> None:
        table, times, span = reading.table, reading.times, reading.source.span
        extent = f"{times[0]:.8g} to {times[-1]:.8g}"
        if calendar and reading.is_dated:
            rows = reading.first_rows()
            first, last = map(reading.time_text, rows[rows >= 0][[0, -1]].tolist())
            extent = f"{first} to {last} (t = {extent} {calendar.unit} since {as_text(calendar.origin)})"
        size = counted(len(reading.positions), "cell" if reading.source.cells else "row")
        size += f" at {counted(len(times), 'time')}" if len(times) != len(reading.positions) else ""
        names = ", ".join(table.names[column] or "time" for column in reading.time_columns)
        gaps = [f"{count} in {name}" for name, count in self._missing.get(reading, {}).items() if count]
        self._summary.append(
            f"{table.label}: {size}, {names} {extent}; "
            + (f"missing values: {listed(gaps)}" if gaps else "no missing values")
        )
        if (reading.period or reading.at_end) and table.request.told_by == "data":
            periods = f"the {reading.period.replace('iso', 'ISO')}" if reading.period else "the periods"
            self._summary.append(
                f"  each of {periods} is observed at its {'end' if reading.at_end else 'start'}"
            )
        self._summary += [f"  {note}" for note in table.remarks.notes]
        self.diagnostics += [error(each.code, span, each.message, each.hint) for each in reading.problems[:1]]
        doubts = {
            each.code if each.code.endswith(("-rows", "-sums")) else each: each
            for each in table.remarks.doubts[::-1]
        }
        self.diagnostics += [warning(each.code, span, each.message, each.hint) for each in doubts.values()][
            ::-1
        ]


def _opening(reading: Reading) -> float:
    """When the period of the first row begins, or would if it were like the others."""
    return float(
        reading.starts[0] if reading.at_end else reading.times[0] - (typical_interval(reading.times) or 0)
    )


def _uncounted(sheet: Sheet, series: Series) -> np.ndarray:
    """Beside other tables, `since last` bridges their times, and not what this one says was unobserved."""
    reading, due = series.reading, series.dropped & series.in_table
    unobserved = reading.source.gaps == "missing"
    if not series.in_table.all() and (unobserved or reading.at_end):
        due |= np.isclose(sheet.times, _opening(reading), rtol=0, atol=1e-9)
        due |= series.in_table & ~series.has_row & unobserved
    return np.asarray(sheet.times[due & np.isnan(series.low)])


def _time_name(names: tuple[str, ...], *, wide: bool = False) -> str:
    return names[0] if len(names) == 1 and names[0] and not wide else "time"


def _impossible(sheet: Sheet, series: Series, observation: Observation, rows: np.ndarray) -> TableError:
    """For a value that is not one cell, and so has no one row."""
    value, distribution = series.low[rows[0]], observation.draw.distribution
    hint = "Check how it is worked out, or choose another distribution."
    if value < 0 and not series.column:
        name = as_name(observation.family)
        hint = f"To leave out corrections, add `column {name} = missing if {name} < 0 else {name}`."
    elif value < 0 and series.column:
        statement = sheet.model.source.quote(series.column.span)
        target, _, formula = statement.removeprefix("column ").partition(" = ")
        formula = formula if formula and " if " not in formula and " for " not in formula else "..."
        hint = (
            "A running total falls when it is corrected. " * series.differenced
            + f"To leave such rows out, write `column {target} = missing if {formula} < 0 else {formula}`."
        )
    return TableError(
        "impossible-value",
        f"`{observation.name}` from {series.reading.table.label} is {value:.10g} at {sheet.when(int(rows[0]))},"
        f" but a value from {distribution.name} is {distribution.support.words}"
        + (f" (likewise at {counted(len(rows) - 1, 'other time')})" if len(rows) > 1 else ""),
        hint,
    )
