"""From a model's `data` and `covariate` statements to its Dataset, with every problem reported at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from pompdsl.data.assembly import Assembly
from pompdsl.data.calendars.agreeing import Axis
from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.calendars.dates import holds_date_numbers, holds_dates
from pompdsl.data.calendars.guessing import guess_time, period_in_name, weeks_or_months
from pompdsl.data.calendars.labels import holds_years, written
from pompdsl.data.calendars.timeline import guess_time_column
from pompdsl.data.dataset import Dataset
from pompdsl.data.files.cells import as_text
from pompdsl.data.files.opening import TableSource, open_table
from pompdsl.data.files.table import Request, Table
from pompdsl.data.problems import TableError, as_name
from pompdsl.data.roles import tallies_in
from pompdsl.data.shapes.reading import Reading
from pompdsl.data.shapes.selection import operands_in
from pompdsl.data.shapes.series import Sheet, columns_read
from pompdsl.data.shapes.units import doubt_sharing, no_unit_column
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import WHOLE_MODEL
from pompdsl.language.model import Covariate, ResolvedModel, as_declared
from pompdsl.language.sources import HEADER, Column, DataSource, TimeColumn

GivenData: TypeAlias = "TableSource | Sequence[TableSource | None] | None"
_UNSTATED = DataSource(None, TimeColumn(""), WHOLE_MODEL)


def load_dataset(
    model: ResolvedModel,
    data: GivenData = None,
    covariates: TableSource | None = None,
) -> Dataset:
    """`data` and `covariates` stand in for the files that the model names; its statements still apply.

    A list gives one table for each `data` statement. A covariate with no file of its own comes from
    `covariates` if that table has its column.
    """
    return Loader(model, data, covariates).load()


def read_calendar(
    model: ResolvedModel,
    data: GivenData = None,
    covariates: TableSource | None = None,
) -> Calendar | None:
    """The calendar that `load_dataset` will give. The tables are read only if the statements leave it open."""
    loader = Loader(model, data, covariates)
    if not loader.axis.calendar:
        loader.read_tables()
    loader.assembly.raise_errors()
    return loader.axis.calendar


def with_given(tables: Sequence[DataSource], data: GivenData) -> list[tuple[DataSource, TableSource | None]]:
    """Each statement that has a table, with the one given for it. A single one goes to the first that lacks a file."""
    sources = list(tables) or [_UNSTATED]
    given: list[TableSource | None] = [None] * len(sources)
    if isinstance(data, list | tuple) and len(sources) > 1:
        if len(data) != len(sources):
            raise UsageError(
                f"The model has {len(sources)} data statements, but {len(data)} tables were given."
            )
        given = list(data)
    else:
        given[next((at for at, source in enumerate(sources) if source.file is None), 0)] = data  # type: ignore[call-overload]
    pairs = zip(sources, given, strict=True)
    return [(source, table) for source, table in pairs if table is not None or source.file is not None]


def request_for(source: DataSource, names: Sequence[str]) -> Request:
    operands = list(operands_in(source.where))
    tested = [operand.name for operand in operands if isinstance(operand, Column)]
    times = [name for name in source.time.names if name and not (source.cells and name == HEADER)]
    return Request(
        columns=tuple(dict.fromkeys([*times, *(name for name in names if name != source.tally), *tested])),
        time=times[-1] if times else None,
        texts=tuple(operand for operand in operands if isinstance(operand, str)),
        decimal=source.decimal,
        encoding=source.encoding,
        sheet=source.sheet,
        missing=source.missing,
        censored=source.censored,
        wide=HEADER in source.time.names or bool(source.cells),
        line_list=bool(source.tally),
    )


def open_source(
    source: DataSource, given: TableSource | None, request: Request, folder: Path | None
) -> Table:
    if given is None and source.file is not None:
        return open_table(source.file, request, folder)
    return open_table(given, request, noun=request.told_by)


class Loader:
    def __init__(
        self,
        model: ResolvedModel,
        data: GivenData,
        covariates: TableSource | None,
    ) -> None:
        if covariates is not None and not model.covariates:
            raise UsageError("A table of covariates was given, but the model has no `covariate` statement.")
        self.model, self.given_covariates = model, covariates
        self.statements = with_given(model.tables, data)
        self.first = model.data or _UNSTATED
        self.folder = model.source.path.parent if model.source.path else None
        self.assembly = Assembly(model)
        self.reporting = self.assembly.reporting
        self.axis = Axis()
        self.units = model.units.axis if model.units else None
        self.unit_column = [model.units.index] if model.units else []
        self.data: list[Reading] = []
        self.own_covariates: list[Covariate] = []
        self.covariate_tables: list[tuple[Reading, list[Covariate]]] = []
        for source in model.tables:
            with self.reporting(source.span):
                self.axis.adopt(source.time, source.file or "its table")
        with self.reporting(self.first.span):
            self.axis.default_to_periods([source.time for source in model.tables])

    def load(self) -> Dataset:
        self.lay_out()
        calendar, assembly = self.axis.calendar, self.assembly
        if self.data and len(self.data) == len(self.statements):
            assembly.add_data(Sheet(self.model, self.data, calendar), self.own_covariates)
        for reading, group in self.covariate_tables:
            with self.reporting(group[0].span):
                assembly.add_covariates(Sheet(self.model, [reading], calendar), group)
        return assembly.finished(calendar)

    def lay_out(self) -> None:
        """Read the tables, and keep those whose rows could be given their times."""
        self.read_tables()
        calendar = self.axis.calendar
        if calendar is None and any(reading.is_dated for reading in self.data):
            self.assembly.raise_errors()  # which say why the dates have no axis

        def is_laid_out(reading: Reading) -> bool:
            with self.reporting(reading.source.span):
                at_end = (
                    self.observed_at_end(reading)
                    if reading in self.data
                    else reading.source.time.observed == "end"
                )
                reading.lay_out(calendar, at_end=at_end, coupled=self.model.is_coupled)
                return True
            return False

        self.data = list(filter(is_laid_out, self.data))
        self.covariate_tables = [each for each in self.covariate_tables if is_laid_out(each[0])]

    def read_tables(self) -> None:
        """As far as their stamps, which settle the calendar."""
        groups = self.open_covariate_tables()
        elsewhere = {covariate.name for _, _, group in groups for covariate in group}
        self.own_covariates = [c for c in self.model.covariates if c.file is None and c.name not in elsewhere]
        names = columns_read(self.model, [*self.model.observations, *self.own_covariates])
        for source, given in self.statements:
            with self.reporting(source.span):
                table = open_source(
                    source, given, request_for(source, [*names, *self.unit_column]), self.folder
                )
                self.data.append(self.read_data(table, source, names))
                if given is not None and len(self.statements) > 1 and self.has_everything(self.data[-1]):
                    self.statements, self.data = [(source, given)], self.data[-1:]
                    break
        with self.reporting(self.first.span):
            self.settle_origin()
        for table, own, group in groups:
            with self.reporting(group[0].span):
                self.covariate_tables.append((self.read_covariates(table, own, group), group))

    def has_everything(self, reading: Reading) -> bool:
        """True for a table, such as a simulation, that can stand in for all the files."""
        return all(
            reading.locate(each.family, each.labels, self.model.indexes) for each in self.model.observations
        )

    def observed_at_end(self, reading: Reading) -> bool:
        time, model = reading.source.time, self.model
        if time.observed or reading.source.tally:
            return time.observed != "start"
        return bool(reading.period) and any(
            tallies_in(model, observation)
            for observation in model.observations
            if len(self.statements) == 1 or any(map(reading.table.has, columns_read(model, [observation])))
        )

    def settle_origin(self) -> None:
        dated = [reading for reading in self.data if reading.is_dated]
        if dated and self.axis.unit and not self.axis.origin:
            if plain := next((reading for reading in self.data if not reading.is_dated), None):
                raise TableError(
                    "conflicting-time-axis",
                    f"{dated[0].table.label} has dates, but {plain.table.label} has plain times",
                    'Add `since "YYYY-MM-DD"` to the first, with the date at which the plain times are 0.',
                )
            firsts = (each.first_stamp(self.axis.unit, at_end=self.observed_at_end(each)) for each in dated)
            self.axis.origin = min(firsts)

    def read_data(self, table: Table, source: DataSource, names: list[str]) -> Reading:
        if source is _UNSTATED:
            source = replace(source, time=TimeColumn(table.names[guess_time_column(table, "data")]))
        if HEADER in source.time.names and not source.cells and not table.has(HEADER):
            message = f"the model does not say what the cells of {table.label} hold"
            raise TableError(
                "no-times-in-header", message, f"Name them, as in `cells {as_name([*names, 'x'][0])}`."
            )
        reading = Reading(table, source, self.model.indexes, self.units)
        if self.units and not reading.units:
            raise no_unit_column(reading.table, self.unit_column[0])
        time = source.time
        if not (time.unit or time.period or time.plain) and holds_dates(
            reading.table, reading.time_columns[0]
        ):
            if self.axis.unit is None:
                file = f' "{source.file}"' if source.file else ""
                raise _needs_unit(reading, f"data{file} by {as_name(time.name or 'time')} in days")
            time = replace(time, unit=self.axis.unit)
        reading.read_time(time, self.first.time, names)
        return reading

    def open_covariate_tables(self) -> list[tuple[Table, DataSource | None, list[Covariate]]]:
        given = self.given_covariates
        groups: dict[DataSource | None, list[Covariate]] = {}
        for covariate in as_declared(self.model.covariates):
            if covariate.source or given is not None:
                key = covariate.source and replace(covariate.source, span=WHOLE_MODEL)
                groups.setdefault(key, []).append(covariate)
        opened = []
        for source, group in groups.items():
            stated = source or DataSource(None, self.first.time, WHOLE_MODEL)
            request = replace(
                request_for(stated, [*columns_read(self.model, group), *self.unit_column]),
                decimal_if_unclear=self.first.decimal,
                encoding=stated.encoding or self.first.encoding,
                told_by="covariate",
            )
            with self.reporting(group[0].span):
                table = open_source(stated, given, request, self.folder)
                held = [each for each in group if any(map(table.has, columns_read(self.model, [each])))]
                if source is None and self.statements and (len(groups) > 1 or held):
                    group = held
                if group:
                    opened.append((table, source, group))
        return opened

    def read_covariates(self, table: Table, source: DataSource | None, group: list[Covariate]) -> Reading:
        statement = f'covariate {as_name(group[0].family)} from "{group[0].file or "FILE"}"'
        if source is None:
            time = replace(self.first.time, unit=None, since=None, order=None, observed=None)
            if not all(name and table.has(name) for name in time.names):
                time = TimeColumn(table.names[guess_time_column(table, statement)])
            source = DataSource(None, time, WHOLE_MODEL)
        reading = Reading(table, replace(source, span=group[0].span), self.model.indexes, self.units)
        if self.units and not reading.units and not source.summed:
            doubt_sharing(reading.table, reading.positions, self.units)
        table, time, column, axis = reading.table, source.time, reading.time_columns[0], self.axis
        holds = holds_dates(table, column) or (bool(axis.unit) and holds_date_numbers(table, column))
        if time.unit or time.period or time.others or (holds and not time.plain):
            # Data with plain times has a t = 0 of its own, whose date only the modeller knows.
            unknown_zero = not (axis.origin or time.since or axis.unit) and (
                self.statements or self.model.data
            )
            if unknown_zero or not (axis.unit or time.unit or time.period):
                names = ", ".join(as_name(name or "date") for name in time.names)
                kind = f"as {time.period}" if time.period else f"in {time.unit or 'days'}"
                example = f'{statement} by {names} {kind} since "YYYY-MM-DD", with the date at which t is 0'
                raise _needs_unit(reading, example)
            axis.adopt(time, table.label)
            if not axis.unit:
                axis.default_to_periods([time])
            time = replace(time, unit=axis.unit)
        elif axis.unit and not time.plain:
            _doubt_plain_times(reading, axis.unit)
        reading.read_time(time, self.first.time, columns_read(self.model, group))
        if reading.is_dated and axis.unit and not axis.origin:
            axis.origin = reading.first_stamp(axis.unit, at_end=time.observed == "end")
        return reading


def _doubt_plain_times(reading: Reading, unit: str) -> None:
    """Years are plain numbers too, but the data's axis does not count from the year 0."""
    table, column = reading.table, reading.time_columns[0]
    if period_in_name(table.names[column]) == "years" and holds_years(table, column):
        table.remarks.doubt(
            "coded-times",
            f"{table.title(column)} in {table.label} looks like calendar years, but is read as {unit} since t = 0",
            f"Write `by {written(table, column)} as years`. If they are plain times, add `as numbers`.",
        )


def _needs_unit(reading: Reading, statement: str) -> TableError:
    table, column, rows = reading.table, reading.time_columns[0], reading.positions
    hint = f"Give the unit that the model's rates use (days, weeks, months or years), as in: {statement}"
    if not reading.source.time.period and table.request.told_by == "data":
        guess = weeks_or_months(table, column, rows, None) or guess_time(table, column, rows)
        hint = (
            f"These look like {guess.what}. {guess.advice}"
            if guess and (guess.period or guess.yearless)
            else hint
        )
    return TableError(
        "dates-need-unit",
        f"{table.title(column)} in {table.label} holds dates, such as {as_text(table.columns[column][rows[0]])},"
        " and the model does not say how they become times",
        hint,
    )
