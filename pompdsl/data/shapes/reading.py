"""The columns of one table, each as a series for every stratum."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.calendars.dates import read_moments
from pompdsl.data.calendars.guessing import guess_from_repeats
from pompdsl.data.calendars.labels import holds_full_dates
from pompdsl.data.calendars.timeline import unused_columns
from pompdsl.data.files.cells import as_text
from pompdsl.data.files.numerals import read_bounds, read_numbers
from pompdsl.data.files.table import Table
from pompdsl.data.observed import require_possible
from pompdsl.data.problems import Remarks, TableError, as_name, counted, rows_named
from pompdsl.data.shapes import sums
from pompdsl.data.shapes.patterns import code_for_missing
from pompdsl.data.shapes.rows import Indexes, Rows
from pompdsl.data.shapes.selection import also_where, as_literal
from pompdsl.data.shapes.strata import indexes_in, ranks_in_index
from pompdsl.data.shapes.units import unit_ranks
from pompdsl.language.distributions import Distribution
from pompdsl.language.facts import Axis
from pompdsl.language.sources import DataSource

MOST_VALUES = 20_000_000  # in the strata of one column, where the table has fewer rows than that


@dataclass(frozen=True)
class Purpose:
    """What a column is read for. The `distribution` is given if the cells are observed as they stand."""

    observed: bool
    whole: bool = False
    distribution: Distribution | None = field(default=None, hash=False)
    differenced: bool = False
    trials: bool = False


@dataclass(frozen=True, eq=False)
class Values:
    """For each time. `high` exceeds `low` where a cell is censored, and `positions` is -1 where no row is."""

    low: np.ndarray
    high: np.ndarray
    positions: np.ndarray


class Reading(Rows):
    def __init__(self, table: Table, source: DataSource, indexes: Indexes, units: Axis | None = None) -> None:
        super().__init__(table, source, indexes, units)
        self._whole: tuple[Reading, np.ndarray] | None = None  # that these rows are a part of
        self._columns: dict[tuple[int | None, Purpose], tuple[np.ndarray, np.ndarray] | TableError] = {}
        self.problems: list[TableError] = []  # that need not stop the reading
        self._families: dict[tuple[int | None, tuple[str, ...], Purpose], Values] = {}
        self._ranks: dict[str, np.ndarray] = {}

    def by_unit(self, count: int, calendar: Calendar | None) -> list[Reading]:
        """Once it is laid out. A table with no column for the units serves each of them whole."""
        if not self.units:
            return [self] * count
        ranks = unit_ranks(self.table, self.positions, self.units)
        parts = []
        for rows in np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks))[:-1]):
            part = copy(self)
            part.table, part.problems, part._families, part._ranks = copy(self.table), [], {}, {}
            part.table.remarks, part._whole = Remarks(), (self, rows)
            part._keep(rows, calendar)
            parts.append(part)
        return parts

    def locate(
        self, family: str, labels: Sequence[str], indexes: Indexes
    ) -> tuple[str, tuple[str, ...]] | None:
        """The name of the column that holds this series, and the indexes that pick its rows."""
        name = f"{family}[{','.join(labels)}]" if labels else family
        if name == self.source.tally or (family != self.source.tally and self.table.has(name)):
            return name, ()
        is_long = labels and (family == self.source.tally or self.table.has(family))
        found = indexes_in(self.table, indexes, labels) if is_long else None
        return (family, found) if found else None

    def values(self, name: str, indexes: tuple[str, ...], labels: Sequence[str], purpose: Purpose) -> Values:
        column = None if name == self.source.tally else self.table.find(name)
        key = (column, indexes, purpose)
        if key not in self._families:
            self._families[key] = self._gathered(column, indexes, purpose)
        found = self._families[key]
        stratum = 0
        for index, label in zip(indexes, labels, strict=False):
            stratum = stratum * len(self.indexes[index]) + self.indexes[index].index(label)
        part = slice(stratum * len(self.times), (stratum + 1) * len(self.times))
        low = found.low[part]
        return Values(low, low if found.high is found.low else found.high[part], found.positions[part])

    def _gathered(self, column: int | None, indexes: tuple[str, ...], purpose: Purpose) -> Values:
        """Every stratum's series, one after another."""
        table, source, positions = self.table, self.source, self.positions
        slots, size = self._slots, len(self.times)
        for index in reversed(indexes):
            if index not in self._ranks:
                self._ranks[index] = ranks_in_index(table, source, positions, index, self.indexes[index])
            slots, size = slots + self._ranks[index] * size, size * len(self.indexes[index])
        if size > max(MOST_VALUES, len(positions)):
            message = (
                f"the strata of {table.label} would have {size:,} values, and the limit is {MOST_VALUES:,}"
            )
            raise TableError(
                "too-many-times", message, "Use fewer strata, longer periods or a shorter series."
            )
        adds = source.summed or bool(source.tally)
        if purpose.observed and not adds:
            self._require_one_row(positions, slots, size, None)
        low, high = self._cells(column, purpose if not adds else replace(purpose, distribution=None))
        if adds and purpose.differenced and (last := self._last_dates(slots, size)) is not None:
            table.remarks.note(f"took the running totals on the last date of each of the {self.period}")
            positions, slots, low, high = (
                positions[last],
                slots[last],
                *([low[last]] * 2 if high is low else [low[last], high[last]]),
            )
        elif adds and column is not None and not source.tally:
            self._doubt_sums(column, indexes, slots, low, purpose)
        elif not (adds or purpose.observed):
            known = ~np.isnan(low)
            self._require_one_row(positions[known], slots[known], size, low[known])
        order = np.argsort(~np.isnan(low), kind="stable") if not (adds or purpose.observed) else slice(None)
        rows = np.full(size, -1)
        rows[slots[order]] = positions[order]

        def gather(values: np.ndarray) -> np.ndarray:
            gathered = np.bincount(slots, values, size) if adds else np.zeros(size)
            if not adds:
                gathered[slots[order]] = values[order]
            return gathered if self.fills_with_zero else np.where(rows < 0, np.nan, gathered)

        return Values(lows := gather(low), lows if high is low else gather(high), rows)

    def _last_dates(self, slots: np.ndarray, size: int) -> np.ndarray | None:
        """Which rows close their period, if it has several dates. Running totals add up over places, not days."""
        column = self.time_columns[-1]
        if not self.source.time.period or self.source.tally or not holds_full_dates(self.table, column):
            return None
        dates = read_moments(self.table, column, self.positions, self.source.time.order).view(np.int64)
        latest = np.full(size, dates.min())
        np.maximum.at(latest, slots, dates)
        return None if (last := dates == latest[slots]).all() else last

    def _cells(self, column: int | None, purpose: Purpose) -> tuple[np.ndarray, np.ndarray]:
        """A unit's are read with all the others', so that every cell is judged alike."""
        if not self._whole:
            return self._parsed(column, purpose)
        whole, rows = self._whole
        if (column, purpose) not in whole._columns:
            try:
                whole._columns[column, purpose] = whole._parsed(column, purpose)
            except TableError as problem:
                whole._columns[column, purpose] = problem
        if isinstance(found := whole._columns[column, purpose], TableError):
            raise found.with_traceback(None)
        return (low := found[0][rows]), low if found[1] is found[0] else found[1][rows]

    def _parsed(self, column: int | None, purpose: Purpose) -> tuple[np.ndarray, np.ndarray]:
        table, positions = self.table, self.positions
        if column is None:
            low = high = np.ones(len(positions))
            sums.doubt_tally(table, self.source, positions)
        elif self.source.censored and purpose.observed and purpose.whole:
            low, high = read_bounds(table, column, positions)
            if len(unbounded := positions[np.isinf(high)]):
                text = as_text(table.columns[column][unbounded[0]])
                raise TableError(
                    "bad-censoring",
                    f"{table.place(unbounded[0])}: {table.title(column)} is `{text}`, which has no upper limit",
                    f'Write a range such as 100-500, or leave it out with `missing "{text}"`.',
                )
        else:
            low = high = read_numbers(table, column, positions, whole=purpose.whole)
            if purpose.distribution:
                require_possible(table, column, positions, low, purpose.distribution)
            if (code := code_for_missing(low)) is not None:
                table.remarks.doubt(
                    "missing-code",
                    f"{table.place(positions[(low == code).argmax()])}: {table.title(column)} is {code:g}, far from"
                    " its other values, which looks like a code for a missing one",
                    f'Add `missing "{code:g}"`. If it is a real value, add `# ignore: missing-code`.',
                )
        return low, high

    def _doubt_sums(
        self, column: int, indexes: tuple[str, ...], slots: np.ndarray, values: np.ndarray, purpose: Purpose
    ) -> None:
        table, source = self.table, self.source
        parts = np.bincount(slots)
        if parts.max() == 1:
            return
        labels = [each for each in self._labels if each != column and each not in map(table.find, indexes)]
        table.remarks.note(f"added up {table.title(column)}, with up to {parts.max()} rows in a sum")
        sums.doubt_totals(table, source, self.positions, labels, slots, values)
        if source.gaps != "zero" and purpose.observed and not purpose.differenced:
            hint = "If an absent row had no cases, add `gaps zero`. If not, complete the table, or narrow `where`."
            sums.doubt_parts(table, self.positions, labels, slots, hint)
        elif purpose.differenced and (np.diff(parts[parts > 0]) < 0).any() and not indexes:
            hint = "A running total that lacks a part falls, and then jumps. Complete the table, or narrow `where`."
            sums.doubt_parts(table, self.positions, labels, slots, hint)
        elif purpose.differenced and not indexes:
            sums.doubt_newcomers(table, self.positions, slots, values)
        if not (purpose.observed or purpose.trials) and table.request.told_by == "data":
            some = np.zeros(len(parts))
            some[slots] = values
            if np.array_equal(some[slots], values, equal_nan=True):
                name = as_name(table.names[column])
                table.remarks.doubt(
                    "summed-covariate",
                    f"`summed` adds up {table.title(column)} in {table.label}, though the rows of a sum all"
                    " hold the same value",
                    f'To take it once, write `covariate {name} from "{table.label}" by'
                    f" {as_name(source.time.name)}`. If it should be added up, end that with `summed`.",
                )

    def _require_one_row(
        self, positions: np.ndarray, slots: np.ndarray, size: int, values: np.ndarray | None
    ) -> None:
        """If `values` are given, rows that agree count as one."""
        repeated = np.bincount(slots, minlength=size)[slots] > 1
        if values is not None and repeated.any():
            some = np.zeros(size)
            some[slots] = values
            repeated = np.isin(slots, slots[some[slots] != values])
        if not repeated.any():
            return
        table, clashes = self.table, np.unique(slots[repeated])
        clash = positions[slots == clashes[0]]
        others = f"; {counted(len(clashes) - 1, 'other time')} likewise" if len(clashes) > 1 else ""
        message = (
            f"{table.label}: {rows_named(table.numbers(clash))} have the same time,"
            f" {self.time_text(int(clash[0]))}{others}"
        )
        self.problems.append(TableError("repeated-time", message, self._remedy_for_repeats(clash)))

    def _remedy_for_repeats(self, clash: np.ndarray) -> str:
        table, time = self.table, self.source.time
        if not self.is_dated and (guess := guess_from_repeats(table, self.time_columns[0], self.positions)):
            return f"These look like {guess.what}. {guess.advice}"
        if time.period and len(table.cells(self.time_columns[-1], clash).distinct) > 1:
            return f"Add `summed` to add up the rows of each of the {time.period}."
        candidates = {*unused_columns(table), *self._labels}
        differing = [other for other in sorted(candidates) if len(table.cells(other, clash).distinct) > 1]
        if not (differing := [other for other in differing if table.names[other]]):
            return "Each time needs one row: delete the extra ones, or add them up with `summed`."
        other = min(differing, key=lambda each: (each not in self._labels, len(table.columns[each].distinct)))
        test = f"{as_name(table.names[other])} == {as_literal(table.columns[other][clash[0]])}"
        return (
            f"The table seems to hold several series, told apart by {table.title(other)}."
            f" Pick one with {also_where(self.source, test)}, or add them up with `summed`."
        )
