"""What the series look like once they are read: running totals, absent rows and batches."""

from __future__ import annotations

import calendar

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.data.problems import counted, listed
from pompdsl.data.shapes.patterns import absent_times, batched_weekdays, is_running_total, restarts
from pompdsl.data.survey.plan import Plan, written

_FEW = 5  # cases, beside which an absent row is more likely a zero than a lost report


def settle_series(data: Dataset, plan: Plan) -> None:
    """`data` hold the table's own column, with no `gaps` clause."""
    values = np.array(list(data.observations.values()))
    is_total = plan.is_count and not plan.trials
    is_total = is_total and 2 * sum(is_running_total(each, plan.observed) for each in values) > len(values)
    _settle_gaps(data, values, plan, is_total=is_total)
    plan.seen["totals"] = "the values are not running totals"
    if is_total:
        values = _difference(values, plan)
    if plan.is_count and (negative := int((values < 0).sum())):
        plan.seen["corrections"] = f"{counted(negative, 'negative count')}, read as missing"
        _derive(plan, "kept", "missing if {0} < 0 else {0}")
    if plan.is_count and not plan.trials and data.calendar:
        days = data.calendar.dates_at(data.times)
        if len(days) >= 14 and np.median(np.diff(days)) == np.timedelta64(1, "D"):
            _settle_batches(data.calendar.weekdays_at(data.times).astype(int), values, plan)


def _derive(plan: Plan, name: str, formula: str) -> None:
    name = plan.fresh(name)
    plan.columns.append(f"column {written(name)} = " + formula.format(written(plan.observed)))
    plan.observed = name


def _difference(values: np.ndarray, plan: Plan) -> np.ndarray:
    plan.seen["totals"] = (
        f"`{plan.observed}` hardly ever falls, so it is a running total, and its rises are used"
    )
    plan.to_check.append("If the values are not running totals, drop `change` and add `not cumulative`.")
    rises, fresh = (
        np.diff(values, prepend=np.nan),
        np.array([restarts(np.nan_to_num(each)) for each in values]),
    )
    if (fresh & (rises[:, 1:] < 0)).any():
        plan.seen["totals"] += "; it begins again at times, and those rows are read as missing"
    _derive(plan, "rise", "change({0})")
    return rises


def _settle_gaps(data: Dataset, values: np.ndarray, plan: Plan, *, is_total: bool) -> None:
    stamps = data.calendar.dates_at(data.times).astype("datetime64[us]") if data.calendar else data.times
    absent = absent_times(stamps)
    lacking = sum(int((~each.has_row).sum()) for each in data.provenance.values())
    if absent is None:
        plan.seen["gaps"] = "the times are uneven, and each row is taken to cover the time since the last"
        plan.clauses += ["gaps accumulate"] * plan.is_count
        return
    if not (rows := int(absent.sum()) * len(values) + lacking):
        plan.seen["gaps"] = "none"
        if "summed" in plan.clauses and plan.is_count and not is_total and np.nanmin(values) > 0:
            plan.clauses += ["gaps zero"] * any(found.code == "uneven-sums" for found in data.warnings)
        return
    beside = np.append(absent, 0) + np.append(0, absent) > 0
    small = np.nanmedian(values[:, beside] if beside.any() else np.nanmin(values, axis=1)) <= _FEW
    if is_total:
        kind, why = "accumulate", "the next rise covers them"
    elif plan.is_count and not plan.trials and small and not (values == 0).any():
        kind, why = "zero", "no row holds a 0, so they are taken as zeros"
    elif plan.is_count and not plan.trials and _caught_up(values, absent):
        kind, why = "accumulate", "the next row is larger, and is taken to cover them"
    else:
        kind, why = "missing", "they are taken as not observed"
    plan.clauses.append(f"gaps {kind}")
    plan.seen["gaps"] = f"{counted(rows, 'row')} absent from a regular series; {why}"
    plan.to_check.append(
        "Only the publisher knows what an absent row means: `gaps zero`, `missing` or `accumulate`."
    )


def _caught_up(values: np.ndarray, absent: np.ndarray) -> bool:
    """True if the rows after gaps are nearer to covering them than to being like the rows before."""
    totals, gaps = np.nansum(values, axis=0), np.flatnonzero(absent)
    return bool(len(gaps) > 1 and totals[gaps + 1].sum() > totals[gaps] @ np.sqrt(1 + absent[gaps]))


def _settle_batches(weekdays: np.ndarray, values: np.ndarray, plan: Plan) -> None:
    totals = values.sum(axis=0)
    if idle := batched_weekdays(weekdays, totals, totals == 0):
        names = listed(calendar.day_name[day - 1] for day in idle)
        plan.seen["batches"] = f"zeros on {names} are taken as days with no report, made up in the next row"
        test = " or ".join(f"weekday(t) == {day}" for day in idle)
        _derive(plan, "reported", f"missing if {{0}} == 0 and ({test}) else {{0}}")
        plan.in_batches = True
