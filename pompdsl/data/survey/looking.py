"""From a file to the plan that reads it."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.data.files.cells import as_text
from pompdsl.data.files.numerals import is_censored, read_bounds
from pompdsl.data.files.opening import open_table
from pompdsl.data.files.table import DecimalMark, Request, Table
from pompdsl.data.load import load_dataset
from pompdsl.data.problems import TableError, counted, listed
from pompdsl.data.shapes.wide import melt
from pompdsl.data.survey.kinds import TRIALS, is_named, marks_in, measurements, usable
from pompdsl.data.survey.plan import Plan, can_be_quoted, written
from pompdsl.data.survey.rows import choose_series, is_line_list
from pompdsl.data.survey.series import settle_series
from pompdsl.data.survey.timing import choose_time, has_times_in_header
from pompdsl.errors import UsageError
from pompdsl.language.frontend import resolve, source_from_text

_MOST_DAILY = 70  # days of a line list; a longer one is counted by the week


def survey(file: str, sheet: str | None = None) -> Plan:
    """The path starts from the current folder."""
    if not can_be_quoted(file + (sheet or "")):
        raise UsageError("A model cannot name a file or sheet with quotes in its name. Rename it.")
    request = Request(sheet=sheet, told_by="command")
    table = open_table(file, replace(request, wide=True))
    wide = has_times_in_header(table)
    if not wide:
        table = open_table(file, request)
    plan = Plan(file, list(table.names), clauses=[f'sheet "{sheet}"'] if sheet else [])
    if wide:
        plan.observed = plan.fresh("cases")
        plan.clauses.append(f"cells {plan.observed}")
        probe = resolve(
            source_from_text(f"data by header as months cells {plan.observed}\ny_ ~ Normal(0, 1)")
        )
        table, _ = melt(table, probe.tables[0])
        plan.names.append(plan.observed)
    times = choose_time(table, plan, wide=wide)
    others = [column for column in usable(table) if column not in times]
    measured = [len(table.names) - 1] if wide else measurements(table, others)
    if not wide and is_line_list(table, times, others, measured):
        _tally(open_table(file, replace(request, line_list=True)), times, plan)
    else:
        _observe(table, times, others, measured, plan, wide=wide)
        settle_series(_in_order(plan), plan)
    return plan


def _read(plan: Plan) -> Dataset:
    return load_dataset(resolve(plan.probe()))


def _in_order(plan: Plan) -> Dataset:
    """The data, once a year that names a season is read as one."""
    data = _read(plan)
    for found in data.warnings:
        if found.code == "rows-out-of-order" and (
            clause := re.search(r"`(by [^`]*)?starting \d+`", found.hint)
        ):
            plan.time = clause[0].strip("`") if clause[1] else f"{plan.time} {clause[0].strip('`')}"
            plan.to_check.append(
                "The rows run through a new year: check the first row's year, after `starting`."
            )
            return _read(plan)
    return data


def _tally(table: Table, times: list[int], plan: Plan) -> None:
    plan.observed = plan.fresh("cases")
    plan.seen["shape"] = f"a line list: each of its {counted(len(table.rows), 'row')} is one case"
    plan.seen |= {
        "strata": "none are kept apart",
        "totals": "none",
        "gaps": "a period with no case counts as 0",
    }
    plan.time = re.sub(r" in weeks$| whole days", lambda found: " in days" * ("weeks" in found[0]), plan.time)
    plan.to_check = [text for text in plan.to_check if "observed at end" not in text]
    cells, name = table.columns[times[-1]], written(table.names[times[-1]] or "date")
    undated = [cell for cell in cells.distinct if table.is_missing(cell) or cell in plan.missing]
    if undated:
        plan.tests += [f'{name} != "{as_text(cell)}"' for cell in undated]
        count = int(cells.map(undated.__contains__, bool).sum())
        plan.to_check.append(f"`where` leaves out {counted(count, 'case')} with no {table.title(times[-1])}.")
    plan.clauses.append(f"tally {plan.observed}")
    if numbers := [
        table.names[each] for each in measurements(table, [c for c in usable(table) if c not in times])
    ]:
        plan.to_check.append(
            f"If a row counts several cases, in {listed(numbers)}, observe that instead of `tally`."
        )
    if " in days" in plan.time:
        plan.clauses[-1] += f" every {7 if len(_read(plan).times) > _MOST_DAILY else 1}"


def _observe(
    table: Table, times: list[int], others: list[int], measured: list[int], plan: Plan, *, wide: bool
) -> None:
    column = measured[0]
    plan.observed = table.names[column]
    plan.missing += [mark for mark in marks_in(table, column)[:4] if can_be_quoted(mark)]
    low, high = _bounds(table, column, plan)
    known = low[~np.isnan(low)]
    plan.is_count = bool((known % 1 == 0).all() and (known < 0).sum() <= 0.2 * len(known))
    if limits := [as_text(cell) for cell in table.columns[column].distinct if is_censored(cell)]:
        if plan.is_count and not np.isinf(high).any():
            plan.clauses.append("censored")
            plan.seen["censored"] = listed(limits)
        else:
            plan.missing += limits
    labels = [each for each in others if each != column]
    rows = choose_series(table, times, labels, low, plan, adds_up=plan.is_count)
    for other in measured[1:] if plan.is_count else ():
        if is_named(table, other, TRIALS) and not plan.trials and not marks_in(table, other):
            trials = _bounds(table, other, plan)[0][rows]
            if not (trials < low[rows]).any() and not (trials % 1 > 0).any():
                plan.trials = table.names[other]
    layout = (
        "one row for each time" if plan.seen["strata"] == "none" else "long, with several rows for each time"
    )
    shape = {"shape": "wide, with times in the header" if wide else layout}
    values = (
        f"{'counts' if plan.is_count else 'measurements'} in {'the cells' if wide else table.title(column)}"
    )
    values += f", out of `{plan.trials}`" if plan.trials else ""
    spare = [table.names[each] for each in measured[1:] if table.names[each] not in (plan.trials, plan.index)]
    plan.seen = shape | {"values": values + (f"; not used: {listed(spare, 6)}" if spare else "")} | plan.seen
    if plan.missing:
        plan.to_check.append(f"Cells that hold {listed(plan.missing)} are read as missing, not as zeros.")


def _bounds(table: Table, column: int, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    table.request = replace(table.request, missing=tuple(plan.missing))
    try:
        return read_bounds(table, column, range(len(table.rows)))
    except TableError as problem:
        if problem.code != "ambiguous-number":
            raise
        mark: DecimalMark = "comma" if table.separator == ";" else "point"
        plan.clauses.append(f"decimal {mark}")
        plan.to_check.append(f"`decimal {mark}` is a guess: {problem.message}.")
        table.request = replace(table.request, decimal=mark)
        return read_bounds(table, column, range(len(table.rows)))
