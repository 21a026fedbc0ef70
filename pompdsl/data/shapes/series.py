"""Each name that a model reads, as one series on the times of all its tables, with `column`s worked out."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.problems import TableError, as_name, listed
from pompdsl.data.shapes.reading import Purpose, Reading
from pompdsl.data.shapes.rows import Indexes
from pompdsl.data.shapes.wide import suggest_melting
from pompdsl.language.columns import DerivedColumn
from pompdsl.language.model import ResolvedModel, Variable
from pompdsl.language.values import Values


@dataclass(frozen=True, eq=False)
class Series:
    """`high` exceeds `low` where a count is censored."""

    low: np.ndarray
    high: np.ndarray
    in_table: np.ndarray
    has_row: np.ndarray
    reading: Reading
    stratified: bool
    column: DerivedColumn | None = None
    differenced: bool = False
    # The rows that a `column` leaves out though no later row makes up for them: corrections, and a first total.
    dropped: np.ndarray | bool = False


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    family, _, labels = name.partition("[")
    return (family, tuple(labels[:-1].split(","))) if family and labels.endswith("]") else (name, ())


def columns_read(model: ResolvedModel, variables: Sequence[Variable]) -> list[str]:
    """The names under which a table may hold what these variables need."""
    derived = {column.name: column for column in model.columns}
    names: dict[str, None] = {}
    pending = [(variable.name, variable.labels, False) for variable in reversed(variables)]
    seen = set()
    while pending:
        if (entry := pending.pop()) in seen:
            continue
        seen.add(entry)
        name, labels, own = entry
        family, subscripts = split_name(name)
        if not own and (column := derived.get(name) or derived.get(family)):
            pending += [(each, labels, each == column.name) for each in column.inputs]
        else:
            shared = [f"{name}[{','.join(labels)}]"] if labels and not subscripts else []
            names |= dict.fromkeys([name, family, *shared])
    return list(names)


class Sheet:
    """The readings side by side."""

    def __init__(self, model: ResolvedModel, readings: Sequence[Reading], calendar: Calendar | None) -> None:
        self.model, self.readings, self.calendar = model, readings, calendar
        self.times = readings[0].times
        for reading in readings[1:]:
            self.times = np.union1d(self.times, reading.times)
        self.used: set[Reading] = set()
        self._derived = {column.name: column for column in model.columns}
        self._constants = Values(model)
        self._known: dict[tuple[str, tuple[str, ...], Purpose, bool], Series] = {}
        self._indexes: Indexes = model.indexes

    def spread(self, reading: Reading, values: np.ndarray, filler: float) -> np.ndarray:
        """From the reading's times to those of the sheet."""
        if len(reading.times) == len(self.times):
            return values
        spread = np.full(len(self.times), filler, values.dtype)
        spread[np.searchsorted(self.times, reading.times)] = values
        return spread

    def when(self, row: int) -> str:
        time = self.times[row]
        return self.calendar.texts_at(time)[0] if self.calendar else f"time {time:.10g}"

    def series(self, variable: Variable, purpose: Purpose, *, bridged: bool = False) -> Series:
        """If `bridged`, a change is taken across missing rows, because the count runs on through them."""
        self._indexes = indexes_in_order(self.model, variable)
        return self._series(variable.family, variable.labels, purpose, bridged)

    def _series(self, family: str, labels: tuple[str, ...], purpose: Purpose, bridged: bool) -> Series:
        key = (family, labels, purpose, bridged)
        if key not in self._known:
            name = f"{family}[{','.join(labels)}]" if labels else family
            column = self._derived.get(name) or self._derived.get(family)
            found = self._computed(column, labels, purpose, bridged) if column else None
            if found is None or (labels and column and column.name != name and not found.stratified):
                found = self._read(family, labels, purpose)
            self._known[key] = found
        return self._known[key]

    def _holders(
        self, family: str, labels: tuple[str, ...]
    ) -> Iterator[tuple[Reading, str, tuple[str, ...]]]:
        for reading in self.readings:
            if place := reading.locate(family, labels, self._indexes):
                yield reading, *place

    def _read(self, family: str, labels: tuple[str, ...], purpose: Purpose) -> Series:
        name = f"{family}[{','.join(labels)}]" if labels else family
        holders = list(self._holders(family, labels))
        if len(holders) > 1:
            raise TableError(
                "column-in-two-tables",
                f"`{name}` is in more than one table: {listed(reading.table.label for reading, *_ in holders)}",
                "Rename it in all but one. A covariate can name its own file with `from`.",
            )
        if not holders:
            raise self._absent(family, labels, name)
        reading, column, indexes = holders[0]
        self.used.add(reading)
        values = reading.values(column, indexes, labels, purpose)
        low = self.spread(reading, values.low, np.nan)
        high = low if values.high is values.low else self.spread(reading, values.high, np.nan)
        in_table = self.spread(reading, np.ones(len(reading.times), bool), False)
        has_row = self.spread(reading, (values.positions >= 0) | bool(reading.source.tally), False)
        return Series(low, high, in_table, has_row, reading, bool(labels))

    def _absent(self, family: str, labels: tuple[str, ...], name: str) -> TableError:
        problems = []
        for reading in self.readings:
            try:
                reading.table.find(name)
            except TableError as problem:
                problems.append(problem)
        hint = problems[0].hint if problems else ""
        long = any(family == each.source.tally or each.table.has(family) for each in self.readings)
        if labels and long:
            wanted = [
                next((i for i, known in self._indexes.items() if label in known), "") for label in labels
            ]
            hint = f"To read it from `{family}`, name the labels' column after the index: {listed(wanted)}."
        elif len(self.readings) == 1 and not self.readings[0].source.cells:
            (reading,) = self.readings
            hint = suggest_melting(reading.table, reading.source.time.name, family) or hint
            if len(reading.stamps) < len(reading.positions) or len(reading.table.names) == 1:
                hint += f" If each row is one case, add `tally {as_name(family)}`."
        message = "; ".join(problem.message for problem in problems) or f"no table has `{name}`"
        return TableError("missing-column", message, hint)

    def _computed(
        self, column: DerivedColumn, labels: tuple[str, ...], purpose: Purpose, bridged: bool
    ) -> Series:
        purpose = replace(purpose, distribution=None, differenced=purpose.differenced or column.uses_change)
        shared = labels if column.name == split_name(column.name)[0] else ()
        inputs = {name: self._input(column, name, shared, purpose, bridged) for name in column.inputs}
        parts = list(inputs.values())
        reading = parts[0].reading if parts else self.readings[0]
        in_table = np.any([part.in_table for part in parts] or [np.ones(len(self.times))], axis=0)
        has_row = np.any([part.has_row for part in parts] or [in_table], axis=0)
        rows, low = in_table, np.full(len(self.times), np.nan)
        if column.uses_change:
            rows = in_table if reading.source.gaps == "missing" else has_row
            if bridged:
                rows = rows & ~np.isnan([part.low for part in parts]).any(axis=0)
            if reading.fills_with_zero:
                low[in_table & ~has_row] = 0
        low[rows] = column.compute(
            {n: p.low[rows] for n, p in inputs.items()}, self.times[rows], self._constants
        )
        if np.isinf(low).any():
            raise TableError(
                "not-a-number",
                f"the column `{column.name}` is infinite at {self.when(int(np.isinf(low).argmax()))}",
                f"Guard the division or the log, as in `column {column.name} = missing if x == 0 else 1/x`.",
            )
        high = low
        if any(part.high is not part.low for part in parts):
            low, high = self._limits(column, inputs, rows, low)
        stratified = any(part.stratified for part in parts)
        differenced = column.uses_change or any(part.differenced for part in parts)
        dropped = np.zeros(len(low), bool)
        for part in parts:
            amounts = np.diff(part.low[rows], prepend=np.inf) if column.uses_change else part.low[rows]
            dropped[rows] |= amounts < 0
            dropped |= part.dropped
        dropped &= np.isnan(low)
        return Series(low, high, in_table, has_row, reading, stratified, column, differenced, dropped)

    def _limits(
        self, column: DerivedColumn, inputs: dict[str, Series], rows: np.ndarray, low: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that a column of censored counts can be, if it only rises or falls with each.

        Rows are set high and low by turns as well, since a change depends on two of them.
        """
        limited = [name for name, part in inputs.items() if part.high is not part.low]
        turns = np.arange(rows.sum()) % 2 == 0
        results = [low[rows]]
        for chosen in ([name for name in limited], *([name] for name in limited)):
            for raised in (True, turns, ~turns):
                cells = {name: part.low[rows] for name, part in inputs.items()}
                cells |= {name: np.where(raised, inputs[name].high[rows], cells[name]) for name in chosen}
                results.append(column.compute(cells, self.times[rows], self._constants))
        least, most = low.copy(), low.copy()
        most[rows] = np.fmax.reduce(results)
        unsure = np.isnan(results).any(axis=0) | (np.min(results, axis=0) < most[rows])
        # A count that may be negative, or missing, at one extreme can still be anything from 0 up.
        least[rows] = np.where(unsure & (most[rows] >= 0), np.fmax(np.min(results, axis=0), 0), most[rows])
        return least, most

    def _input(
        self, column: DerivedColumn, name: str, shared: tuple[str, ...], purpose: Purpose, bridged: bool
    ) -> Series:
        """A `column` with no subscripts serves each stratum, and reads that stratum's rows where it can."""
        family, labels = split_name(name)
        is_own = name == column.name
        if not labels and not is_own and name in self._derived:
            return self._computed(self._derived[name], shared, purpose, bridged)
        if (
            not labels
            and shared
            and (any(self._holders(family, shared)) or not any(self._holders(family, ())))
        ):
            labels = shared
        return (
            self._read(family, labels, purpose) if is_own else self._series(family, labels, purpose, bridged)
        )


def indexes_in_order(model: ResolvedModel, variable: Variable) -> Indexes:
    """Those named in its statement come first, since several may have the same labels."""
    if not variable.labels or len(model.indexes) < 2:
        return model.indexes
    words = re.findall(r"\w+", model.source.lines[variable.span.line - 1][variable.span.column - 1 :])
    return dict(sorted(model.indexes.items(), key=lambda item: [*words, item[0]].index(item[0])))
