"""The rows of a table that its statement keeps, and the time at which each is observed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cached_property

import numpy as np

from pompdsl.data.calendars.axis import DAY, DAYS_IN, Calendar
from pompdsl.data.calendars.periods import Step, period_holding
from pompdsl.data.calendars.timeline import find_time_column, read_stamps
from pompdsl.data.files.cells import as_text, looks_like_number, squeezed
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, as_name, counted, likewise, rows_named
from pompdsl.data.shapes import sums
from pompdsl.data.shapes.selection import also_where, leaving_out, operands_in, select_rows
from pompdsl.data.shapes.units import unit_ranks
from pompdsl.data.shapes.wide import melt, melt_units, suggest_melting
from pompdsl.language.facts import Axis
from pompdsl.language.sources import HEADER, Column, DataSource, TimeColumn

MOST_TIMES = 1_000_000  # that `gaps` or `tally` may add

Indexes = Mapping[str, Sequence[str]]


class Rows:
    """Call `read_time`, then `lay_out`: the calendar that it needs may depend on other tables."""

    times: np.ndarray  # at which the rows are observed
    starts: np.ndarray  # of their periods
    ends: np.ndarray
    at_end: bool

    def __init__(self, table: Table, source: DataSource, indexes: Indexes, units: Axis | None = None) -> None:
        self.source, self.indexes = source, indexes
        self.table, where = table, source.where
        if source.cells and HEADER in source.time.names:
            self.table, where = melt(table, source)
        elif source.cells:
            self.table, where = melt_units(table, source, units.name if units else None)
        self.positions = select_rows(self.table, where, source.time.order)
        self.units = units if units and self.table.has(units.name or "") else None
        self._common_step: Step | None = None  # set if each unit fills only the gaps between its own rows
        if self.units and self.units.labels:  # which may be still to be read from this table
            self.positions = self.positions[unit_ranks(self.table, self.positions, self.units) >= 0]

    @cached_property
    def time_columns(self) -> list[int]:
        if not self.source.time.name and self.table.index is not None:
            return [self.table.index]
        try:
            return [find_time_column(self.table, name) for name in self.source.time.names]
        except TableError as problem:
            wanted = [name for name in self.table.request.columns if name not in self.source.time.names]
            hint = None if self.source.cells else suggest_melting(self.table, None, [*wanted, "cases"][0])
            raise TableError(problem.code, problem.message, hint or problem.hint) from None

    @property
    def is_dated(self) -> bool:
        return self.stamps.dtype.kind == "M"

    @property
    def fills_with_zero(self) -> bool:
        return self.source.gaps == "zero" or bool(self.source.tally)

    def read_time(self, time: TimeColumn, inherited: TimeColumn, used: Sequence[str]) -> None:
        """A row with no time is left out only if the `used` columns are empty too, or in a line list."""
        table, source = self.table, self.source

        def empty() -> np.ndarray:
            columns = [table.find(name) for name in used if table.has(name)]
            return np.all(
                [np.ones(len(self.positions)), *(table.missing(c, self.positions) for c in columns)], 0
            )

        def spare() -> np.ndarray:
            zero = table.cells(-1, self.positions).map(lambda cell: as_text(cell) in ("0", "-"), bool)
            return empty() | (zero & bool(source.cells))

        stamps, self.period = read_stamps(
            table, self.time_columns, self.positions, time, inherited, self._blocks, spare
        )
        timed = ~np.isnan(stamps)
        if not timed.all():
            self._leave_out_untimed(~timed, np.zeros_like(timed) if source.tally else spare())
        self.positions = self.positions[timed]
        self.stamps, self._slots = _distinct(stamps[timed])
        if (np.diff(self._slots) < 0).any() and len(self.stamps) == len(self.positions):
            table.remarks.note("put the rows in time order")

    def _leave_out_untimed(self, untimed: np.ndarray, spare: np.ndarray) -> None:
        table, rows = self.table, self.positions[untimed]
        lost = rows if untimed.all() else self.positions[untimed & ~spare]
        if not len(lost):
            if not self.source.cells:
                table.remarks.note(f"skipped {rows_named(table.numbers(rows))}, with no time and no values")
            return
        column = max(self.time_columns, key=lambda each: table.missing(each, lost[:1])[0])
        clause = leaving_out(self.source, table, column, table.cells(column, lost).distinct[:5])
        if self.source.tally and not untimed.all():
            message = (
                f"{counted(len(lost), 'case')} of {len(untimed)} in {table.label} cannot be counted, having no"
                f" {table.title(column)}: {rows_named(table.numbers(lost))}"
            )
            table.remarks.doubt(
                "undated-cases", message, f"Fill in the dates, or leave them out with {clause}."
            )
            return
        raise TableError(
            "missing-time",
            f"{table.place(lost[0])} has no time in {table.title(column)}" + likewise(table.numbers(lost)),
            f"Fill in the time, or leave the row out with {clause}.",
        )

    def _blocks(self) -> np.ndarray:
        """A number for each series that the table may hold."""
        table = self.table
        if self.source.cells and HEADER in self.source.time.names:
            return np.asarray(table.rows[self.positions])
        named = [*self.indexes, *([self.units.name or ""] if self.units else [])]
        columns = [table.find(index) for index in named if table.has(index)]
        if self.source.summed:
            columns += [each for each in self._labels if not looks_like_number(table.columns[each][0])]
        blocks = np.zeros(len(self.positions), np.int64)
        for column in columns:
            cells = table.cells(column, self.positions)
            blocks = _distinct(blocks * len(cells.distinct) + cells.codes)[1]
        return blocks

    @cached_property
    def _labels(self) -> list[int]:
        """The columns that tell apart the rows of one time, other than the strata."""
        table = self.table
        read = {squeezed(name) for name in table.request.columns} - self._named_by_where()
        others = [c for c, name in enumerate(table.names) if squeezed(name) not in read]
        return sums.label_columns(table, self.positions, (c for c in others if c not in self.time_columns))

    def _named_by_where(self) -> set[str]:
        tests = operands_in(self.source.where)
        return {squeezed(each.name) for each in tests if isinstance(each, Column)}

    def _step(self, unit: str | None) -> Step:
        if self._common_step:
            return self._common_step
        if self.period:
            return Step.of(self.period)
        if len(self.stamps) > 1:
            return Step.shortest(self.stamps)
        return Step(DAY * DAYS_IN[unit] if self.is_dated and unit else 1.0)

    def first_stamp(self, unit: str, *, at_end: bool) -> datetime:
        """Where t = 0 falls if the model does not say."""
        first = self.stamps[:1]
        if self.source.tally:
            first = first.astype("datetime64[D]").astype(first.dtype)
        elif at_end:
            first = self._step(unit).after(first)
        if not isinstance(moment := first[0].item(), datetime):
            raise TableError(
                "not-a-date", f"{self.table.label} runs past the year 9999", "Correct its dates."
            )
        return moment

    def lay_out(self, calendar: Calendar | None, *, at_end: bool, coupled: bool = False) -> None:
        axis = calendar.times_of if calendar and self.is_dated else np.asarray
        source, stamps = self.source, self.stamps
        if source.tally and (source.every or not self.period):
            self.starts, self.ends = self._periods_of_tally(axis(stamps), calendar)
        else:
            step = self._step(calendar.unit if calendar else None)
            if self.units and (source.gaps == "zero" or (source.gaps == "missing" and coupled)):
                self._doubt_staggered(step)
            if source.tally and calendar and self.period:
                first = period_holding(np.array([calendar.origin], stamps.dtype), self.period)
                if first[0] < stamps[0]:
                    stamps, self._slots = np.append(first, stamps), self._slots + 1
            if self.units and source.gaps == "missing" and not coupled:
                self._common_step = step = self._step_within_units() or step
            elif self.fills_with_zero or source.gaps == "missing":
                stamps = self._filled(stamps, step)
            self.starts, self.ends = axis(stamps), axis(step.after(stamps))
        self.at_end, self.times = at_end, self.ends if at_end else self.starts

    def _keep(self, rows: np.ndarray, calendar: Calendar | None) -> None:
        """Only these of the rows that are laid out. If the whole table's gaps were filled, they keep its times."""
        self.positions, self._slots, self.units = self.positions[rows], self._slots[rows], None
        if self._common_step or not (self.fills_with_zero or self.source.gaps == "missing"):
            self.stamps, self._slots = _distinct(self.stamps[self._slots])
            self.lay_out(calendar, at_end=self.at_end)

    def _step_within_units(self) -> Step | None:
        """The shortest that any one unit has, unless the statement names the period."""
        if self.period or not self.units:
            return None
        cells = unit_ranks(self.table, self.positions, self.units) * len(self.stamps) + self._slots
        ranks, slots = np.divmod(np.unique(cells), len(self.stamps))
        within = np.flatnonzero(np.diff(ranks) == 0)
        if not len(within):
            return None
        densest = ranks[within[np.diff(self.stamps[slots])[within].argmin()]]
        return Step.shortest(self.stamps[slots[ranks == densest]])

    def _doubt_staggered(self, step: Step) -> None:
        own, first = self._step_within_units(), self.stamps[:1]
        if own and own.after(first) - first > 1.5 * (step.after(first) - first):
            closest = int(np.diff(self.stamps).argmin())
            self.table.remarks.doubt(
                "staggered-units",
                f"`gaps {self.source.gaps}` takes its interval in {self.table.label} from {self._row_at(closest)} "
                f"and {self._row_at(closest + 1)}, though no one unit has two rows so close",
                "If the units report on different days, name the period, as in `as iso weeks`. If the interval "
                "is right, add `# ignore: staggered-units`.",
            )

    def _periods_of_tally(
        self, times: np.ndarray, calendar: Calendar | None
    ) -> tuple[np.ndarray, np.ndarray]:
        table, every = self.table, self.source.every or 1.0
        periods = np.floor(times / every + 1e-9)
        self._require_room(periods[-1], np.diff(periods))
        slots = np.maximum(periods, -1).astype(np.int64)[self._slots]
        if len(early := self.positions[slots < 0]):
            zero = f'"{calendar.texts_at(0)[0]}"' if calendar and self.is_dated else "0"
            test = f"{as_name(table.names[self.time_columns[0]])} >= {zero}"
            problem = TableError(
                "cases-before-start",
                f"{counted(len(early), 'case')} in {table.label} cannot be counted, coming before t = 0:"
                f" {rows_named(table.numbers(early))}",
                f"Give an earlier `since`, or leave them out with {also_where(self.source, test)}.",
            )
            if len(early) == len(slots):
                raise problem
            table.remarks.doubts.append(problem)
        self.positions, self._slots = self.positions[slots >= 0], slots[slots >= 0]
        edges = np.arange(slots.max() + 2) * every
        return edges[:-1], edges[1:]

    def _filled(self, stamps: np.ndarray, step: Step) -> np.ndarray:
        steps = step.between(stamps)
        if np.isnan(steps).any():
            raise self._irregular(int(np.isnan(steps).argmax()), int(np.diff(stamps).argmin()))
        self._require_room(steps.sum() - len(steps), steps[len(stamps) - len(self.stamps) :])
        places = np.append(0, np.cumsum(steps)).astype(np.int64)
        self._slots, every = places[self._slots], np.arange(places[-1] + 1)
        if added := len(every) - len(stamps):
            kind = "zero" if self.fills_with_zero else "missing"
            self.table.remarks.note(f"took {counted(added, 'time')} with no row as {kind}")
        if self.is_dated:
            return step.after(stamps[:1], every)
        filled = np.round(np.interp(every, places, stamps), 10)
        filled[places] = stamps
        return filled

    def _row_at(self, slot: int) -> str:
        position = int(self.positions[(self._slots == slot).argmax()])
        return f"row {self.table.rows[position]} ({self.time_text(position)})"

    def time_text(self, position: int) -> str:
        return " ".join(as_text(self.table.columns[column][position]) for column in self.time_columns)

    def _irregular(self, odd: int, shortest: int) -> TableError:
        has_clock = self.is_dated and len(np.unique(self.stamps - self.stamps.astype("datetime64[D]"))) > 1
        return TableError(
            "irregular-times",
            f"`gaps {self.source.gaps}` needs a regular series, but in {self.table.label} the interval from"
            f" {self._row_at(odd)} to {self._row_at(odd + 1)} is no multiple of the shortest, which follows"
            f" {self._row_at(shortest)}",
            "Add `whole days` to drop the clock times."
            if has_clock
            else "Correct the times, or name the period with a clause such as `as iso weeks` or `as months`.",
        )

    def _require_room(self, added: float, steps: np.ndarray) -> None:
        """`steps` lie between the table's own times."""
        clause = "tally" if self.source.tally else f"gaps {self.source.gaps}"
        widest = int(steps.argmax()) if len(steps) else 0
        rows = (
            f"from {self._row_at(widest)} to {self._row_at(widest + 1)}" if len(steps) else "before its case"
        )
        if not added <= MOST_TIMES:
            raise TableError(
                "too-many-times",
                f"`{clause}` would give {self.table.label} {added:,.7g} more times, and the limit is"
                f" {MOST_TIMES:,}; the longest gap is {rows}",
                "Look for a mistyped time, or two that nearly coincide"
                + (", and check `since` and `every`." if self.source.tally else "."),
            )
        if len(steps) > 2 and steps[widest] > max(200, 3 * (steps.sum() - steps[widest])):
            self.table.remarks.doubt(
                "stray-time",
                f"`{clause}` fills {steps[widest] - 1:,.0f} times {rows} of {self.table.label}, far more than"
                " the rest of the series has",
                "Look for a mistyped year. If the gap is real, add `# ignore: stray-time`.",
            )

    def first_rows(self) -> np.ndarray:
        """For each time, the position of a row that has it, or -1."""
        rows = np.full(len(self.times), -1)
        rows[self._slots[::-1]] = self.positions[::-1]
        return rows


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and the place of each value among them."""
    distinct = np.unique(values.view(np.int64)).view(values.dtype) if values.dtype.kind == "M" else None
    distinct = np.unique(values) if distinct is None else distinct
    return distinct, np.searchsorted(distinct, values)
