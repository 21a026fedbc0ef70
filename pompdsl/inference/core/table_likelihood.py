"""The log likelihood at each row of a table of parameters and constants, a batch to a task."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.engine.paths import exact_log_likelihoods
from pompdsl.engine.run import check_memory
from pompdsl.inference.core.likelihood import (
    TOO_LOW,
    dropped_warning,
    estimate_here,
    first_line,
    tally_faults,
)
from pompdsl.language.values import Values
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Evaluations, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

Table = Mapping[str, np.ndarray]

OK, OUTSIDE, FAULT = 0, 1, 2
STATUS_NAMES = np.array(["ok", "outside domain", "fault"])

# A batch's size depends on the settings alone, so that a longer table begins with the same batches.
_EXACT_BATCH = 2000
_PARTICLES_IN_A_BATCH = 200_000
_LARGEST_FILTERED_BATCH = 50
_NEAR_THE_TOP = 5.0  # log units


@dataclass(frozen=True)
class Scores:
    """`values` has every constant and parameter: a column if it varies, and otherwise a number.

    `loglik` is NaN where `status` is not OK, and `se` is NaN where replicates cannot give one.
    """

    values: dict[str, Any]
    loglik: np.ndarray
    se: np.ndarray
    reliable: np.ndarray
    noisy: np.ndarray  # unreliable because the filters are too small, and not by chance
    replicates: np.ndarray
    status: np.ndarray
    particles: int  # 0 if they are exact
    warnings: tuple[str, ...]

    @property
    def best(self) -> int | None:
        finite = np.isfinite(self.loglik)
        return int(np.argmax(np.where(finite, self.loglik, -np.inf))) if finite.any() else None

    def point(self, row: int) -> dict[str, float]:
        return row_of(self.values, row)

    def noise_warnings(self) -> list[str]:
        """Far below the top a filter is always noisy, and there it matters little."""
        if self.best is None:
            return []
        near = self.loglik > self.loglik[self.best] - _NEAR_THE_TOP
        noisy = int(self.noisy[near].sum())
        return [
            f"At {noisy:,} of the {near.sum():,} points within {_NEAR_THE_TOP:g} of the highest, the filters "
            f"are too noisy, {TOO_LOW}"
        ] * bool(self.noisy[self.best] or noisy > near.sum() / 2)

    def effort(self, seed: int | None) -> str:
        if not self.particles:
            return "exact likelihoods"
        reps = self.replicates.shape[1]
        return f"{reps:,} filter{'s' * (reps > 1)} of {self.particles:,} particles at each, seed {seed}"


def row_of(values: Mapping[str, Any], row: int) -> dict[str, float]:
    return {name: float(value[row] if np.ndim(value) else value) for name, value in values.items()}


def split_point(system: System, values: Mapping[str, float] | None) -> dict[str, dict[str, float]]:
    """As the `params` and `constants` of a result, which are empty if there is no point."""
    groups = {"params": system.parameter_names, "constants": system.constants}
    return {key: {name: values[name] for name in names} if values else {} for key, names in groups.items()}


def filter_effort(system: System, particles: Any, reps: Any) -> tuple[int, int]:
    """The counts, checked; no particles and one replicate if the likelihood is exact."""
    counts = whole_number(particles, "particles"), whole_number(reps, "reps")
    return (0, 1) if system.is_deterministic else counts


def check_table_size(rows: float, columns: int) -> None:
    check_memory(64.0 * rows * (columns + 2), f"{rows:,.0f} parameter sets", "Use fewer.")


def complete_table(system: System, table: Table, held: Collection[str] = ()) -> dict[str, Any]:
    """Every constant and parameter. Those that the file defines from a column of the table follow it.

    The members of a simplex that are neither in the table nor `held` share what is left, in proportion.
    """
    resolved, current = system.resolved, system.values()
    with np.errstate(all="ignore"):
        known = Values(resolved, system.chosen | dict(table))
        values = {v.name: known[v.symbol] for v in (*resolved.constants, *resolved.parameters)}
        for simplex in {parameter.simplex for parameter in resolved.parameters if parameter.simplex}:
            values |= {name: current[name] for name in simplex if name not in table}
            if any(name in table for name in simplex):
                sharing = [name for name in simplex if name not in table and name not in held]
                sharing = sharing or [name for name in simplex if name not in table] or list(simplex)
                left = 1 - sum(values[name] for name in simplex if name not in sharing)
                total = sum(values[name] for name in sharing)
                values |= {name: np.divide(values[name] * left, total) for name in sharing}
    return {
        name: np.asarray(value, float) if np.ndim(value) else float(value) for name, value in values.items()
    }


def _outside_domains(system: System, values: dict[str, Any], count: int) -> tuple[np.ndarray, list[str]]:
    """Which rows cannot be run, and a sentence for each name that is to blame."""
    known, outside, reasons = Values(system.resolved, values), np.zeros(count, bool), []
    parameters = {parameter.name: parameter for parameter in system.resolved.parameters}
    for name in (*system.constants, *system.parameter_names):
        column, low, high = np.broadcast_to(values[name], count), -np.inf, np.inf
        bad = np.isnan(column)
        if parameter := parameters.get(name):
            low, high = known.of(parameter.low), known.of(parameter.high)
            bad = ~(np.isfinite(column) & (low <= column) & (column <= high))
        if (bad := bad & ~outside).any():
            row = int(np.argmax(bad))
            ends = row_of({"low": low, "high": high}, row)
            found = "has no value" if np.isnan(column[row]) else f"is {column[row]:g}"
            reasons.append(
                f"{bad.sum():,} of {count:,} points were left out because `{name}` lies outside its domain "
                f"({ends['low']:g}, {ends['high']:g}). In the first, number {row + 1:,}, it {found}."
            )
            outside |= bad
    return outside, reasons


def _exact_batch(system: System, values: dict[str, Any], count: int, control: Control) -> Outcome:
    table = {name: column for name, column in values.items() if np.ndim(column)}
    found = exact_log_likelihoods(system.compiled, row_of(values, 0), table, control.stop)
    failed, fault = np.isnan(found.log_likelihoods), found.first_fault
    if failed.any():
        # Rows run side by side, so the fault that was met first need not be that of the first row.
        row = int(np.argmax(failed))
        alone = {name: column[row : row + 1] for name, column in table.items()}
        fault = exact_log_likelihoods(system.compiled, row_of(values, row), alone).first_fault or fault
    return {
        "loglik": found.log_likelihoods,
        "se": np.where(failed, np.nan, np.zeros(count)),
        "failure": first_line(fault) or "the likelihood is not a number" * bool(failed.any()),
        "dropped": 0,
        "fault": "",
    }


def batch_task(system: System, task: Task, control: Control) -> Outcome:
    """`failure` tells of the first row that a fault stopped, and `fault` of particles dropped in others."""
    values, rows = task["values"], task["rows"]
    if not task["particles"]:
        return _exact_batch(system, values, len(rows), control)
    estimates = []
    for place, row in enumerate(rows):
        point, seed = row_of(values, place), derive_seed(task["seed"], row)
        estimates.append(estimate_here(system, point, task["particles"], task["reps"], seed, control))
        control.advance(1 / len(rows))
    failed = np.array([bool(one.dropped) and one.loglik == -np.inf for one in estimates])
    survivors = [one for one, lost in zip(estimates, failed, strict=True) if not lost]
    return {
        "loglik": np.where(failed, np.nan, [one.loglik for one in estimates]),
        "se": np.array([one.se for one in estimates], float),
        "reliable": np.array([one.reliable for one in estimates]),
        "noisy": np.array([one.is_noisy for one in estimates]),
        "replicates": np.where(failed[:, None], np.nan, [one.replicates for one in estimates]),
        "failure": estimates[int(np.argmax(failed))].fault if failed.any() else "",
        "dropped": sum(one.dropped for one in survivors),
        "fault": next((one.fault for one in survivors if one.fault), ""),
    }


def score_table(
    runner: Runner,
    table: Table,
    particles: int,
    reps: int,
    label: str,
    *,
    stream: str = "table",
    held: Collection[str] = (),
) -> Scores:
    """For the runner's own model, with counts from `filter_effort`. All that is evaluated is recorded."""
    system: Any = runner.system
    count = len(next(iter(table.values())))
    check_table_size(count, len(table) + reps)
    values = complete_table(system, table, held)
    outside, warnings = _outside_domains(system, values, count)
    size = _EXACT_BATCH
    if particles:
        size = int(np.clip(_PARTICLES_IN_A_BATCH // (particles * reps), 1, _LARGEST_FILTERED_BATCH))
    inside = np.flatnonzero(~outside)
    tasks: list[Task] = [
        {
            "values": {name: value[rows] if np.ndim(value) else value for name, value in values.items()},
            "rows": rows,
            "particles": particles,
            "reps": reps,
            "seed": derive_seed(runner.seed, stream) if particles else None,
        }
        for rows in (inside[first : first + size] for first in range(0, len(inside), size))
    ]

    def evaluations(task: Task, outcome: Outcome) -> Evaluations:
        seed = runner.seed if particles else None
        return Evaluations(
            task["values"], outcome["loglik"], outcome["se"], particles, reps, runner.method, seed
        )

    outcomes = runner.map(batch_task, tasks, label, record=evaluations)
    loglik, se, replicates = np.full(count, np.nan), np.full(count, np.nan), np.full((count, reps), np.nan)
    reliable, noisy = np.zeros((2, count), bool)
    for task, outcome in zip(tasks, outcomes, strict=True):
        rows = task["rows"]
        loglik[rows], se[rows] = outcome["loglik"], outcome["se"]
        reliable[rows], noisy[rows] = (
            outcome.get("reliable", ~np.isnan(se[rows])),
            outcome.get("noisy", False),
        )
        replicates[rows] = outcome.get("replicates", outcome["loglik"][:, None])
    status = np.select([outside, np.isnan(loglik)], [OUTSIDE, FAULT], OK)
    if len(faulty := np.flatnonzero(status == FAULT)):
        first = next(outcome["failure"] for outcome in outcomes if outcome["failure"])
        warnings.append(
            f"{len(faulty):,} of {count:,} points met an impossible value and were left out. "
            f"The first is number {faulty[0] + 1:,}: {first}."
        )
    warnings += dropped_warning(*tally_faults(outcomes))
    return Scores(values, loglik, se, reliable, noisy, replicates, status, particles, tuple(warnings))
