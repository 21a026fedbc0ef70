"""What a row of the table is: a time, a time and a stratum, or a case."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from pompdsl.data.files.cells import Cell, as_text, folded
from pompdsl.data.files.table import Table
from pompdsl.data.problems import counted, listed
from pompdsl.data.shapes.patterns import is_total_label
from pompdsl.data.survey.kinds import AGES, CASES, IDENTIFIERS, UNLIKE, holds_numbers, is_counted, is_named
from pompdsl.data.survey.plan import Plan, can_be_quoted, written

_MOST_STRATA = 12


def combinations(table: Table, columns: Sequence[int], rows: np.ndarray) -> int:
    """How many different ones the columns have in these rows."""
    return int(_codes(table, columns, rows).max()) + 1


def _codes(table: Table, columns: Sequence[int], rows: np.ndarray) -> np.ndarray:
    codes = np.zeros(len(rows), np.int64)
    for column in columns:
        cells = table.cells(column, rows)
        codes = np.unique(codes * len(cells.distinct) + cells.codes, return_inverse=True)[1]
    return codes


def is_line_list(table: Table, times: list[int], others: list[int], measured: list[int]) -> bool:
    """True if nothing is counted, and nothing but a name or number for each row tells the rows apart."""
    every = np.arange(len(table.rows))
    if not measured:
        return True
    sizes = np.bincount(_codes(table, times, every))
    if len(sizes) > 5 and (sizes == np.median(sizes)).mean() >= 0.9:  # cases never come so evenly
        return False
    labels = [
        each
        for each in others
        if each not in measured and 2 * combinations(table, [each], every) <= len(every)
    ]
    numbering = [each for each in others if _numbers_the_rows(table, each)]
    tallies = [each for each in measured if is_counted(table, each) and each not in numbering]
    if any(
        not (numbering and len(table.columns[each].distinct) <= 3) for each in tallies
    ):  # unless yes or no
        return False
    return combinations(table, times + ([] if numbering else labels), every) < 0.95 * len(every)


def _numbers_the_rows(table: Table, column: int) -> bool:
    named = is_named(table, column, IDENTIFIERS) or folded(table.names[column]) in ("case", "case_number")
    return named and len(table.columns[column].distinct) == len(table.rows)


def choose_series(
    table: Table, times: list[int], others: list[int], values: np.ndarray, plan: Plan, *, adds_up: bool
) -> np.ndarray:
    """Settles which rows are kept, which are strata and which are added up. Returns those that are kept."""
    rows = np.arange(len(table.rows))
    keys, notes = list(times), []
    labels = sorted(others, key=lambda each: _precedence(table, each))
    for column in labels:
        before = combinations(table, keys, rows)
        if before == len(rows):
            break
        cells = table.cells(column, rows).distinct
        is_label = not holds_numbers(table, column) or not is_counted(table, column)
        if not is_label or 2 * len(cells) > len(rows) or combinations(table, [*keys, column], rows) == before:
            continue
        name, totals = written(table.names[column]), _totals(table, column, rows, values)
        parts = [as_text(cell) for cell in cells if cell not in totals]
        summary = (
            f"{table.title(column)} has {counted(len(cells), 'label')} ({listed(map(as_text, cells), 6)})"
        )
        if not plan.index and not is_named(table, column, UNLIKE) and _can_index(table.names[column], parts):
            plan.index, plan.labels, fate = table.names[column], parts, "each is a stratum"
            if totals := [cell for cell in totals if can_be_quoted(as_text(cell))]:
                plan.tests += [f'{name} != "{as_text(cell)}"' for cell in totals]
                rows = rows[~table.cells(column, rows).map(totals.__contains__, bool)]
                fate = f"each but {listed(map(as_text, totals))} is a stratum"
            keys.append(column)
        elif (totals or not adds_up or is_named(table, column, UNLIKE)) and (pick := _pick(totals or cells)):
            plan.tests.append(f'{name} == "{as_text(pick)}"')
            rows = rows[table.cells(column, rows).map([pick].__contains__, bool)]
            fate = f"only {as_text(pick)} is kept"
            if not totals:
                plan.to_check.append(
                    f"`where` keeps one of the {len(cells)} values of {table.title(column)}."
                )
        else:
            keys.append(column)
            fate = "they are added up"
            fate += f" (`unit {name}` would give each its own series)" * (len(cells) > 2)
        notes.append(f"{summary}: {fate}")
    strata = [table.names.index(plan.index)] if plan.index else []
    if combinations(table, times + strata, rows) < len(rows):
        plan.clauses.append("summed")
        if combinations(table, keys, rows) < len(rows):
            plan.to_check.append("`summed` adds up rows that no label tells apart. Are they repeats?")
    plan.seen["strata"] = "; ".join(notes) or "none"
    return rows


def _totals(table: Table, column: int, rows: np.ndarray, values: np.ndarray) -> list[Cell]:
    """The labels that stand for all the others together, by their name or by their values."""
    cells = table.cells(column, rows)
    sums = np.bincount(cells.codes, np.nan_to_num(values[rows]))
    is_half = (np.abs(2 * sums - sums.sum()) <= 0.001 * sums.sum()) & (len(sums) > 2) & (sums > 100)
    return [
        cell
        for cell, half in zip(cells.distinct, is_half, strict=True)
        if half or is_total_label(as_text(cell))
    ]


def _precedence(table: Table, column: int) -> tuple[bool, bool, bool, int]:
    return (
        not is_named(table, column, UNLIKE),
        not is_named(table, column, AGES),
        holds_numbers(table, column),
        len(table.columns[column].distinct),
    )


def _can_index(name: str, labels: list[str]) -> bool:
    plain = all(label and can_be_quoted(label) and not re.search(r"[][,]", label) for label in labels)
    distinct = len(set(map(folded, labels))) == len(labels)
    return plain and distinct and 1 < len(labels) <= _MOST_STRATA and name not in ("t", "dt")


def _pick(cells: list[Cell]) -> Cell | None:
    nameable = [cell for cell in cells if cell != "" and can_be_quoted(as_text(cell))]
    return max(nameable, key=lambda cell: bool(CASES.search(as_text(cell).lower())), default=None)
