"""From a model's `data` and `covariate` statements to its Dataset, with every problem reported at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pompdsl.data.calendars import axis
from pompdsl.data.calendars.dates import holds_dates, parse_date
from pompdsl.data.calendars.timeline import (
    Calendar,
    as_name,
    find_time_column,
    guess_time_column,
    in_time_order,
    read_times,
    require_distinct_times,
)
from pompdsl.data.dataset import CovariateTable, Dataset
from pompdsl.data.files.cells import as_text
from pompdsl.data.files.numerals import read_numbers
from pompdsl.data.files.opening import TableSource, open_table
from pompdsl.data.files.table import Request, Table
from pompdsl.data.observed import read_observed
from pompdsl.data.problems import TableError, counted, listed
from pompdsl.data.shapes.selection import operands_in, select_rows
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import WHOLE_MODEL, Diagnostic, ModelError, Span, error, printable, warning
from pompdsl.language.model import Column, Covariate, ResolvedModel, TimeColumn, as_declared


def load_dataset(
    model: ResolvedModel, data: TableSource | None = None, covariates: TableSource | None = None
) -> Dataset:
    """`data` and `covariates` stand in for the files that the model names; its statements still apply.

    A covariate with no file of its own comes from `covariates` if that table has its column.
    """
    if covariates is not None and not model.covariates:
        raise UsageError("A table of covariates was given, but the model has no `covariate` statement.")
    return _Loader(model, data, covariates).load()


class _Loader:
    def __init__(
        self, model: ResolvedModel, data: TableSource | None, covariates: TableSource | None
    ) -> None:
        self.model, self.given_data, self.given_covariates = model, data, covariates
        self.statement = model.data
        self.span = model.data.span if model.data else WHOLE_MODEL
        self.time = model.data.time if model.data else None
        self.folder = model.source.path.parent if model.source.path else None
        self.has_data = data is not None or bool(model.data and model.data.file is not None)
        self.calendar = Calendar(self.time.unit, None, self.time.order) if self.time else Calendar()
        self.dataset = Dataset(self.time.name if self.time else "time", np.empty(0), {})
        self.covariates: dict[str, CovariateTable] = {}
        self.diagnostics: list[Diagnostic] = []
        self.summary: list[str] = []

    def load(self) -> Dataset:
        if self.time and self.time.since:
            with self.reporting(self.span):
                self.calendar.origin = parse_date(self.time.since, self.time.order)
        groups = self.open_covariate_tables()
        if self.has_data:
            elsewhere = {covariate.name for _, group in groups for covariate in group}
            own = [each for each in self.model.covariates if each.file is None and each.name not in elsewhere]
            with self.reporting(self.span):
                self.read_data(own)
        for table, group in groups:
            with self.reporting(group[0].span):
                self.read_covariate_table(table, group)
        if any(found.severity == "error" for found in self.diagnostics):
            raise ModelError(self.model.source, self.diagnostics)
        return replace(
            self.dataset,
            covariates={
                each.name: self.covariates[each.name]
                for each in self.model.covariates
                if each.name in self.covariates
            },
            calendar=axis.Calendar(self.calendar.origin, self.calendar.unit)
            if self.calendar.origin and self.calendar.unit
            else None,
            summary="\n".join(map(printable, self.summary)),
            warnings=tuple(dict.fromkeys(self.diagnostics)),
        )

    @contextmanager
    def reporting(self, span: Span) -> Iterator[None]:
        try:
            yield
        except TableError as problem:
            self.diagnostics.append(error(problem.code, span, problem.message, problem.hint))

    def open_data(self, covariates: list[Covariate]) -> Table:
        names = [variable.name for variable in (*self.model.observations, *covariates)]
        request = Request(tuple(names))
        if statement := self.statement:
            operands = list(operands_in(statement.where))
            names += [operand.name for operand in operands if isinstance(operand, Column)]
            request = Request(
                columns=(statement.time.name, *names),
                time=statement.time.name,
                texts=tuple(operand for operand in operands if isinstance(operand, str)),
                decimal=statement.decimal,
                encoding=statement.encoding,
                sheet=statement.sheet,
            )
            if self.given_data is None and statement.file is not None:
                return open_table(statement.file, request, self.folder)
        return open_table(self.given_data, request)

    def read_data(self, covariates: list[Covariate]) -> None:
        table = self.open_data(covariates)
        columns = {}
        for variable in (*self.model.observations, *covariates):
            with self.reporting(variable.span):
                columns[variable.name] = table.find(variable.name)
        positions: Sequence[int] = range(len(table.rows))
        if self.statement and self.statement.where:
            positions = select_rows(table, self.statement.where, self.calendar.order)
        times = None
        with self.reporting(self.span):
            column = (
                find_time_column(table, self.time.name) if self.time else guess_time_column(table, "data")
            )
            name = self.time.name if self.time else table.names[column] or "time"
            file = f' "{self.statement.file}"' if self.statement and self.statement.file else ""
            if self.calendar.unit is None and holds_dates(table, column):
                raise _needs_unit(table, column, f"data{file} by {as_name(name)} in days")
            found, positions = _sorted_times(table, column, positions, self.calendar, list(columns.values()))
            require_distinct_times(table, column, positions, found, can_select=True)
            times = found
            self.dataset = Dataset(name, times, {}, rows=tuple(table.rows[at] for at in positions))
        for observation in self.model.observations:
            if observation.name in columns:
                with self.reporting(observation.span):
                    values = read_observed(
                        table, columns[observation.name], positions, observation.draw.distribution
                    )
                    self.dataset.observations[observation.name] = values
                    if np.isnan(values).all():
                        message = f"every value of `{observation.name}` in {table.label} is missing"
                        hint = "It adds nothing to the likelihood. Check that this is the right column."
                        self.diagnostics.append(warning("empty-column", observation.span, message, hint))
        if times is not None:
            missing = {
                name: int(np.isnan(values).sum()) for name, values in self.dataset.observations.items()
            }
            missing |= self.read_covariates(table, column, positions, times, covariates, columns)
            self.describe(table, column, positions, times, missing, self.calendar)
        self.pass_on_doubts(table, self.span)

    def open_covariate_tables(self) -> list[tuple[Table, list[Covariate]]]:
        given = self.given_covariates
        groups: dict[tuple[str | None, TimeColumn | None], list[Covariate]] = {}
        for covariate in as_declared(self.model.covariates):
            if covariate.file is not None or given is not None:
                groups.setdefault((covariate.file, covariate.time), []).append(covariate)
        opened = []
        for (file, own_time), group in groups.items():
            time = own_time or self.time
            request = Request(
                columns=(*([time.name] if time else []), *(covariate.name for covariate in group)),
                time=time.name if time else None,
                decimal_if_unclear=self.statement.decimal if self.statement else None,
                encoding=self.statement.encoding if self.statement else None,
                told_by="covariate",
            )
            with self.reporting(group[0].span):
                if given is None:
                    table = open_table(file, request, self.folder)
                else:
                    table = open_table(given, request, noun="covariate")
                if (
                    file is None
                    and self.has_data
                    and (len(groups) > 1 or any(table.has(each.name) for each in group))
                ):
                    group = [covariate for covariate in group if table.has(covariate.name)]
                if group:
                    opened.append((table, group))
        return opened

    def read_covariate_table(self, table: Table, group: list[Covariate]) -> None:
        columns = {}
        for covariate in group:
            with self.reporting(covariate.span):
                columns[covariate.name] = table.find(covariate.name)
        own = group[0].time
        statement = f'covariate {as_name(group[0].family)} from "{group[0].file or "FILE"}"'
        if own:
            column = find_time_column(table, own.name)
        elif self.time and table.has(self.time.name):
            column = table.find(self.time.name)
        else:
            column = guess_time_column(table, statement)
        calendar = Calendar()
        if (own and own.unit) or holds_dates(table, column):
            calendar = self.covariate_calendar(
                table, column, own or TimeColumn(table.names[column]), statement
            )
        times, positions = _sorted_times(
            table, column, range(len(table.rows)), calendar, list(columns.values())
        )
        if calendar.unit:
            self.calendar.unit, self.calendar.origin = calendar.unit, calendar.origin
        missing = self.read_covariates(table, column, positions, times, group, columns)
        self.describe(table, column, positions, times, missing, calendar)
        self.pass_on_doubts(table, group[0].span)

    def covariate_calendar(self, table: Table, column: int, own: TimeColumn, statement: str) -> Calendar:
        """All dates go on one axis: the data's or, failing that, the first dated covariate's."""
        shared = self.calendar
        since = parse_date(own.since, own.order) if own.since else None
        unit, origin = shared.unit or own.unit, shared.origin or since
        # Data with plain times has a t = 0 of its own, whose date only the modeller knows.
        if unit is None or (origin is None and shared.unit is None and (self.has_data or self.time)):
            example = f'{statement} by {as_name(own.name or "date")} in {unit or "days"} since "YYYY-MM-DD"'
            raise _needs_unit(table, column, example + ", with the date at which t is 0")
        if (own.unit or unit) != unit or (since or origin) != origin:
            axis = f"{unit} since {as_text(origin)}" if origin else unit
            raise TableError(
                "conflicting-time-axis",
                f"the model counts time in {axis}, but this statement counts {table.label} otherwise",
                f"Write just `by {as_name(own.name)}` here: a covariate's dates go on the data's time axis.",
            )
        return Calendar(unit, origin, own.order, shared.order)

    def read_covariates(
        self,
        table: Table,
        time_column: int,
        positions: Sequence[int],
        times: np.ndarray,
        covariates: list[Covariate],
        columns: dict[str, int],
    ) -> dict[str, int]:
        """Returns how many cells of each were missing, and so skipped."""
        missing = {}
        for covariate in covariates:
            if covariate.name not in columns:
                continue
            with self.reporting(covariate.span):
                values = read_numbers(table, columns[covariate.name], positions)
                known = np.flatnonzero(~np.isnan(values)).tolist()
                if not known:
                    raise TableError(
                        "empty-column",
                        f"every value of `{covariate.name}` in {table.label} is missing",
                        "A covariate needs at least one value.",
                    )
                rows = [positions[found] for found in known]
                require_distinct_times(table, time_column, rows, times[known], can_select=False)
                self.covariates[covariate.name] = CovariateTable(times[known], values[known])
                missing[covariate.name] = len(values) - len(known)
        return missing

    def describe(
        self,
        table: Table,
        column: int,
        positions: Sequence[int],
        times: np.ndarray,
        missing: dict[str, int],
        calendar: Calendar,
    ) -> None:
        span = f"{times[0]:.8g} to {times[-1]:.8g}"
        if calendar.unit and calendar.origin:
            first, last = map(as_text, table.cells(column, (positions[0], positions[-1])))
            span = f"{first} to {last} (t = {span} {calendar.unit} since {as_text(calendar.origin)})"
        gaps = [f"{count} in {name}" for name, count in missing.items() if count]
        self.summary.append(
            f"{table.label}: {counted(len(times), 'row')}, {table.names[column] or 'time'} {span}; "
            + (f"missing values: {listed(gaps)}" if gaps else "no missing values")
        )
        self.summary += [f"  {note}" for note in table.remarks.notes]

    def pass_on_doubts(self, table: Table, span: Span) -> None:
        self.diagnostics += [
            warning(doubt.code, span, doubt.message, doubt.hint) for doubt in table.remarks.doubts
        ]


def _sorted_times(
    table: Table, column: int, positions: Sequence[int], calendar: Calendar, used: Sequence[int]
) -> tuple[np.ndarray, list[int]]:
    times = read_times(table, column, positions, calendar)
    order = in_time_order(table, column, positions, times, used)
    return times[order], [positions[found] for found in order.tolist()]


def _needs_unit(table: Table, column: int, statement: str) -> TableError:
    return TableError(
        "dates-need-unit",
        f"{table.title(column)} in {table.label} holds dates, such as {as_text(table.columns[column][0])},"
        " and the model does not say how they become times",
        f"Give the unit that the model's rates use (days, weeks or years), as in: {statement}",
    )
