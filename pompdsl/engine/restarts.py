"""When each count starts again from zero, and how far apart those times are."""

from __future__ import annotations

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.data.roles import tallies_in
from pompdsl.errors import UsageError
from pompdsl.kernels.layout import KEEP, REMEMBER, RESTART
from pompdsl.language.model import Count, ResolvedModel, State


def in_data(dataset: Dataset, column: np.ndarray, times: np.ndarray, elsewhere: float) -> np.ndarray:
    """A column of the data at those of the times that the data have."""
    if not len(dataset.times):
        return np.full(len(times), elsewhere)
    slack = 1e-13 * np.abs(dataset.times).max()
    rows = np.minimum(np.searchsorted(dataset.times, times - slack), len(dataset.times) - 1)
    return np.where(np.abs(dataset.times[rows] - times) <= slack, column[rows], elsewhere)


def restarts_at(variable: State | Count, dataset: Dataset, times: np.ndarray) -> np.ndarray:
    """`since last` follows the data's pattern at the data's times, and carries it on after them.

    At any other time there is a report.
    """
    if isinstance(variable, Count) and variable.since_last in dataset.observations:
        due = np.isin(dataset.times, dataset.restart_times(variable.since_last))
        is_later = times > dataset.last_observed + 1e-13 * np.abs(times)
        later = dataset.due_later(variable.since_last, times)
        return np.where(is_later, later, in_data(dataset, due, times, 1.0) > 0)
    return np.ones(len(times), bool)


def reported_at(model: ResolvedModel, dataset: Dataset, times: np.ndarray) -> np.ndarray:
    """Observations by times. Until a count restarts, an observation of it would only repeat the same cases."""
    due = np.ones((len(model.observations), len(times)), bool)
    for row, observation in zip(due, model.observations, strict=True):
        for count in tallies_in(model, observation):
            row &= restarts_at(count, dataset, times)
    return due


def restart_table(
    variables: list[State | Count], dataset: Dataset, openings: np.ndarray, fresh: bool
) -> np.ndarray:
    """What becomes of each variable as each interval opens. A `fresh` run has nothing to remember at first."""
    due = np.column_stack([restarts_at(variable, dataset, openings) for variable in variables])
    table = np.where(due, REMEMBER, KEEP).astype(np.int64)
    if fresh:
        table[0] = RESTART
    return table


def spacing(count: State | Count, dataset: Dataset, times: np.ndarray, start: float) -> float:
    """Of the times at which the count restarts. One time alone has that of the data, if it stands for theirs."""
    reports = times[restarts_at(count, dataset, times)]
    if len(reports) < 2 and (times[0] == start or np.isin(times, dataset.times[: len(times)]).all()):
        reports = dataset.times[restarts_at(count, dataset, dataset.times)]
    gaps = np.diff(reports)
    if not len(gaps):
        return float((reports if len(reports) else times)[0] - start) or 1.0
    uneven = np.flatnonzero(np.abs(gaps - gaps[0]) > 1e-6 * gaps[0])
    if len(uneven):
        at = uneven[0]
        raise UsageError(
            f"`delayed({count.name}, ...)` needs evenly spaced times, but these are {gaps[0]:g} apart at first, "
            f"and {gaps[at]:g} from {reports[at]:g} to {reports[at + 1]:g}. Ask for every time, with none left out."
        )
    return float(gaps.mean())
