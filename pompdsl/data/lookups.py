"""Answers a model's questions about its files: `from` clauses, dates, and the data's columns."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.calendars.dates import Order, parse_date
from pompdsl.data.files.cells import Cell, as_text, folded, squeezed, unguarded
from pompdsl.data.files.numerals import read_numbers
from pompdsl.data.files.opening import open_table
from pompdsl.data.files.table import Request, Table
from pompdsl.data.load import GivenData, open_source, request_for, with_given
from pompdsl.data.problems import Remarks, TableError, as_name, counted, listed, rows_named
from pompdsl.data.shapes.rows import Rows
from pompdsl.data.shapes.selection import operands_in, select_rows
from pompdsl.data.shapes.units import no_unit_column, require_units
from pompdsl.errors import PompError
from pompdsl.language import limits
from pompdsl.language.facts import NO_DATES, Axis, Doubt, Unanswered, Week
from pompdsl.language.sources import Column, DataSource

Labels = tuple[str, ...]
Found = dict[Labels, float]

_TOTALS = {
    "total",
    "totals",
    "grandtotal",
    "all",
    "allages",
    "overall",
    "sum",
    "gesamt",
    "insgesamt",
    "totale",
}


@dataclass
class FileReader:
    """`data` stands in for the model's own. Dates stay placeholders until `axis_is_read`."""

    folder: Path | None
    data: GivenData = None
    calendar: Calendar | None = None
    order: Order | None = None
    axis_is_read: bool = False

    def labels(self, source: DataSource, index: str) -> tuple[Labels, tuple[Doubt, ...]]:
        with _answering():
            table, rows = self._open(source, (index,))
            labels = tuple(dict.fromkeys(_labels_in(table, table.find(index), rows)))
            _doubt_totals(table, labels, index)
            return labels, _doubts(table)

    def units(self, tables: tuple[DataSource, ...], index: str) -> tuple[Labels, tuple[Doubt, ...]]:
        labels: dict[str, None] = {}
        doubts: list[Doubt] = []
        for source, given in with_given(tables, self.data):
            try:
                table = open_source(source, given, request_for(source, [index]), self.folder)
                kept = Rows(table, source, {}, Axis(index, ()))
                if not (table := kept.table).has(index):
                    raise no_unit_column(table, index)
                cells = table.cells(table.find(index), kept.positions)
                firsts = kept.positions[np.unique(cells.codes, return_index=True)[1]]
                labels |= dict.fromkeys(map(unguarded, _labels_in(table, table.find(index), firsts.tolist())))
            except TableError as problem:
                raise Unanswered(problem.code, problem.message, problem.hint) from None
            table.remarks = Remarks()  # the rest is said when the table is read
            _doubt_totals(table, tuple(labels), index)
            _doubt_spellings(table, tuple(labels), index)
            doubts += _doubts(table)
        if not labels:
            hint = f'Name the data, like `data "cases.csv" by week`, or give the labels: `unit {index} = a, b, c`.'
            raise Unanswered("no-data", f"there are no data to take the labels of `{index}` from", hint)
        return tuple(labels), tuple(doubts)

    def pairs(self, source: DataSource, family: str, units: Axis) -> tuple[np.ndarray, tuple[Doubt, ...]]:
        """A table with a row for each pair may leave out those whose value is 0."""
        with _answering():
            table, rows = self._open(source, (family, units.name or ""), matrix=True)
            rank = {label: place for place, label in enumerate(units.labels)}
            matrix = np.zeros((len(rank), len(rank)))
            if not table.has(family) or _is_label(family, units):
                for keys, label, numbers in _square_columns(table, rows, family, units, units):
                    matrix[[rank[side] for (side,) in keys], rank[label]] = numbers
                return matrix, _doubts(table)
            written = [
                cell
                for k in _label_columns(table, family, [units] * 2)
                for cell in table.cells(k, rows).distinct
            ]
            _require_units(table, units, written, every=False)
            found = _long(table, rows, family, [replace(units, is_unit=False)] * 2)
            for (one, other), value in found.items():
                matrix[rank[one], rank[other]] = value
            _doubt_one_way(table, family, found)
            return matrix, _doubts(table)

    def values(
        self, source: DataSource, family: str, axes: tuple[Axis, ...]
    ) -> tuple[Found, tuple[Doubt, ...]]:
        with _answering():
            names = (family, *dict.fromkeys(axis.name for axis in axes if axis.name))
            table, rows = self._open(source, names, matrix=len(axes) == 2)
            is_square = len(axes) == 2 and (not table.has(family) or _is_label(family, axes[1]))
            found = _square(table, rows, family, *axes) if is_square else _long(table, rows, family, axes)
            return found, _doubts(table)

    def time_of(self, date: str) -> float | None:
        if not self.axis_is_read:
            return None
        with _answering():
            return float(self._dated().times_of(parse_date(date, self.order)))

    def week(self) -> Week | None:
        if not self.axis_is_read:
            return None
        calendar = self._dated()
        if calendar.by_months:
            message = f"`weekday` needs days of equal length, but time is counted in calendar {calendar.unit}"
            raise Unanswered("needs-dates", message, "Count it `in days` or `in weeks`.")
        origin = calendar.origin
        clock = origin - origin.replace(hour=0, minute=0, second=0, microsecond=0)
        return Week(calendar.days_per_unit, origin.weekday() + clock.total_seconds() / 86_400)

    def column_names(self, tables: tuple[DataSource, ...]) -> Labels:
        """As far as they can be read: this only serves a hint."""
        names = [table.cells or table.tally or "" for table in tables]
        given = self.data if isinstance(self.data, list | tuple) else [self.data]
        for source, data in itertools.zip_longest(tables, given):
            with suppress(PompError):
                request = _request(source, source.time.names) if source else Request()
                if data is not None:
                    names += open_table(data, request).names
                elif source and source.file:
                    names += open_table(source.file, request, self.folder).names
        return tuple(filter(None, names))

    def _dated(self) -> Calendar:
        if self.calendar is None:
            raise Unanswered(*NO_DATES)
        return self.calendar

    def _open(self, source: DataSource, columns: Labels, *, matrix: bool = False) -> tuple[Table, list[int]]:
        table = open_table(source.file or "", _request(source, columns, matrix=matrix), self.folder)
        rows = select_rows(table, source.where, None) if source.where else range(len(table.rows))
        return table, list(map(int, rows))


@contextmanager
def _answering() -> Iterator[None]:
    try:
        yield
    except TableError as problem:
        raise Unanswered(problem.code, problem.message, _for_from(problem.hint)) from None


def _doubt_totals(table: Table, labels: Labels, index: str) -> None:
    for label in (label for label in labels if squeezed(label) in _TOTALS and len(labels) > 1):
        message = f"`{label}` in {table.label} looks like the sum of the others, but is a label of `{index}`"
        hint = f'To leave it out, add `where {as_name(index)} != "{label}"` after the file\'s name.'
        table.remarks.doubt("total-label", message, hint)


def _doubt_spellings(table: Table, labels: Labels, index: str) -> None:
    firsts: dict[str, str] = {}
    for label in labels:
        if (first := firsts.setdefault(folded(label), label)) != label:
            message = f"`{first}` and `{label}` in {table.label} are taken for different units"
            table.remarks.doubt("extra-unit", message, f"If they are the same {index}, spell them alike.")


def _doubt_one_way(table: Table, family: str, found: Found) -> None:
    pairs = [(one, other) for one, other in found if one != other]
    if pairs and not any((other, one) in found for one, other in pairs):
        one, other = pairs[0]
        table.remarks.doubt(
            "one-way-pairs",
            f"{table.label} gives each pair once, so `{family}[{other},{one}]` is 0",
            "If the values hold both ways, give each pair in both orders. If not, add `# ignore: one-way-pairs`.",
        )


def _require_units(table: Table, axis: Axis, written: Sequence[Cell], *, every: bool = True) -> None:
    if axis.is_unit:
        matched = _matched(written, axis)
        others = (_as_label(cell) for cell, label in zip(written, matched, strict=True) if label is None)
        require_units(table, axis, filter(None, matched) if every else axis.labels, others)


def _for_from(hint: str) -> str:
    return hint.replace("to the data statement", "after the file's name")


def _doubts(table: Table) -> tuple[Doubt, ...]:
    return tuple((doubt.code, doubt.message, _for_from(doubt.hint)) for doubt in table.remarks.doubts)


def _request(source: DataSource, columns: Labels, *, matrix: bool = False) -> Request:
    operands = list(operands_in(source.where))
    return Request(
        columns=(*columns, *(operand.name for operand in operands if isinstance(operand, Column))),
        texts=tuple(operand for operand in operands if isinstance(operand, str)),
        decimal=source.decimal,
        encoding=source.encoding,
        sheet=source.sheet,
        wide=matrix,
        headless=matrix,
        line_list=True,  # a row of text alone is no footnote
    )


def _as_label(cell: Cell) -> str:
    return unicodedata.normalize("NFC", " ".join(as_text(cell).split()))


def _labels_in(table: Table, column: int, rows: Sequence[int]) -> list[str]:
    """`NA` and `None` may well be labels, so only an empty cell is missing."""
    labels = list(map(_as_label, table.cells(column, rows)))
    for row, label in zip(rows, labels, strict=True):
        if (
            not label
            or len(label) > limits.NAME_LENGTH
            or any(unicodedata.category(c) in ("Cc", "Cs") for c in label)
        ):
            problem = "no label" if not label else "a label that is too long or has a control character"
            message = f"{table.place(row)} has {problem} in {table.title(column)}"
            raise TableError("bad-lookup", message, "Give it a plain label, or delete the row.")
    return labels


def _matched(written: Sequence[Cell], axis: Axis) -> list[str | None]:
    """The axis's label for each cell. Letter case and spacing count only where two labels differ in no more."""
    exact, loose = set(axis.labels), {folded(label): label for label in axis.labels}
    texts = [text if text in exact else unguarded(text) for text in map(_as_label, written)]
    taken = exact.intersection(texts)
    spare = {key: label for key, label in loose.items() if label not in taken and len(loose) == len(exact)}
    return [text if text in exact else spare.get(folded(text)) for text in texts]


def _is_label(name: str, axis: Axis) -> bool:
    return any(squeezed(name) == squeezed(label) for label in axis.labels)


def _label_columns(table: Table, family: str, axes: Sequence[Axis]) -> list[int]:
    """An index that occurs twice takes the columns that have its name in theirs, from left to right."""
    columns: list[int] = []
    for position, axis in enumerate(axes):
        if axis.name is None:
            message = (
                f"the rows of {table.label} cannot be matched with `{family}`, whose subscript has no name"
            )
            hint = (
                f"Declare an index, like `index k = 1 to {len(axis.labels)}`, and give the file a column `k`."
            )
            raise TableError("bad-lookup", message, hint)
        same = [place for place, other in enumerate(axes) if other.name == axis.name]
        word = squeezed(axis.name)
        alike = [k for k, name in enumerate(table.names) if word in squeezed(name) and name != family]
        if len(same) == 1:
            columns.append(table.find(axis.name))
        elif len(alike) == len(same):
            columns.append(alike[same.index(position)])
        else:
            message = (
                f"{table.label} needs {len(same)} columns of labels for `{family}`, one for each subscript"
            )
            hint = f"Name them like `{axis.name}_1` and `{axis.name}_2`, or lay the values out as a square."
            raise TableError("bad-lookup", message, hint)
    return columns


def _long(table: Table, rows: list[int], family: str, axes: Sequence[Axis]) -> Found:
    """A row for each member. Rows with other labels are passed over."""
    column = table.find(family)
    keys: Sequence[tuple[str | None, ...]] = [()] * len(rows)
    if len(axes) == 1 and axes[0].name is None and len(rows) == len(axes[0].labels):
        keys = _numbered_rows(table, rows, column, axes[0])
    elif axes:
        columns = list(zip(_label_columns(table, family, axes), axes, strict=True))
        _require_units(table, axes[0], table.cells(columns[0][0], rows).distinct)
        keys = list(zip(*(_matched(table.cells(k, rows), axis) for k, axis in columns), strict=True))
    places = _places(table, family, [(key, row) for key, row in zip(keys, rows, strict=True)])
    return dict(zip(places, _numbers(table, column, list(places.values())), strict=True))


def _numbered_rows(table: Table, rows: list[int], values: int, axis: Axis) -> list[tuple[str | None]]:
    """For `b[1 to 7]`: by a column that holds just those numbers if there is one, and else in order."""
    for column in range(len(table.names)):
        labels = _matched(table.cells(column, rows), axis)
        if column != values and set(labels) == set(axis.labels):
            return [(label,) for label in labels]
    return [(label,) for label in axis.labels]


def _places(
    table: Table, family: str, rows: Sequence[tuple[tuple[str | None, ...], int]]
) -> dict[Labels, int]:
    places: dict[Labels, int] = {}
    for key, row in rows:
        labels = tuple(label for label in key if label is not None)
        if len(labels) == len(key) and places.setdefault(labels, row) != row:
            what = f"`{family}[{','.join(labels)}]`" if labels else f"`{family}`"
            clash = rows_named(table.numbers([other for same, other in rows if same == key]))
            hint = "Delete all but one, or choose among them with `where` after the file's name."
            raise TableError("bad-lookup", f"{table.label} gives {what} more than once, in {clash}", hint)
    return places


def _numbers(table: Table, column: int, rows: list[int]) -> list[float]:
    values = read_numbers(table, column, rows) if rows else np.empty(0)
    for row in itertools.compress(rows, np.isnan(values)):
        where = table.title(column) if table.names[column] else f"column {column + 1}"
        raise TableError("bad-lookup", f"{table.place(row)} has no value in {where}", "Fill it in.")
    return list(values.tolist())


def _square(table: Table, rows: list[int], family: str, down: Axis, across: Axis) -> Found:
    columns = _square_columns(table, rows, family, down, across)
    return {
        (*key, label): x for keys, label, numbers in columns for key, x in zip(keys, numbers, strict=True)
    }


def _square_columns(
    table: Table, rows: list[int], family: str, down: Axis, across: Axis
) -> Iterator[tuple[Iterable[Labels], str, list[float]]]:
    """The first subscript runs down the side, and the second along the top."""
    header: Sequence[Cell] = table.names
    if not any(header) and (len(rows), len(header)) == (len(down.labels), len(across.labels)):
        header = across.labels
    elif not _has_all(header, across) and _has_all(
        first := [cells[rows[0]] for cells in table.columns], across
    ):
        # Labels that are numbers pass for values, and a title may stand above the labels.
        header, rows = first, rows[1:]
    tops = _matched(header, across)
    columns = {label: column for column, label in enumerate(tops) if label is not None}
    if len(columns) < sum(label is not None for label in tops):
        twice = next(label for label in columns if tops.count(label) > 1)
        raise TableError("bad-lookup", f"{table.label} has two columns for `{twice}`", "Delete one.")
    if absent := [label for label in across.labels if label not in columns]:
        if columns:
            _require_units(table, across, header)
        found = f"its columns are {listed(filter(None, map(as_text, header)))}"
        if not any(header):
            found = f"it has {counted(len(rows), 'row')} of {counted(len(header), 'number')}, with no labels"
        message = (
            f"{table.label} has no column `{family}`, nor one for each label ({listed(absent)}): {found}"
        )
        hint = f"Give it the labels along both sides, or exactly {len(down.labels)} by {len(across.labels)} numbers."
        raise TableError("bad-lookup", message, hint)
    sides = _sides(table, rows, tops, down, across)
    places = _places(table, family, [((label,), row) for label, row in zip(sides, rows, strict=True)])
    if None in tops:
        side = max(
            (k for k, top in enumerate(tops) if top is None),
            key=lambda k: _matched(table.cells(k, rows), down) == sides,
        )
        _require_units(table, down, table.cells(side, rows).distinct)
    for label, column in columns.items():
        yield places, label, _numbers(table, column, list(places.values()))


def _has_all(cells: Sequence[Cell], axis: Axis) -> bool:
    return set(_matched(cells, axis)).issuperset(axis.labels)


def _sides(
    table: Table, rows: list[int], tops: Sequence[str | None], down: Axis, across: Axis
) -> Sequence[str | None]:
    """Each row's label. With no column for them, the rows follow the columns, or else the index."""
    spare = [column for column, label in enumerate(tops) if label is None]
    if spare:
        candidates = [_matched(table.cells(column, rows), down) for column in spare]
        return max(candidates, key=lambda labels: len(set(labels) - {None}))
    if len(rows) != len(down.labels):
        message = (
            f"{table.label} has {counted(len(rows), 'row')} with no labels, for {len(down.labels)} labels"
        )
        raise TableError("bad-lookup", message, "Put the labels in a first column.")
    return tops if set(down.labels) == set(across.labels) else down.labels
