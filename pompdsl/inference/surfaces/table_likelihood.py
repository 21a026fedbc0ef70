"""The log likelihood at each row of a table of parameters and constants, a batch to a task."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.engine.run import check_memory
from pompdsl.inference.core.likelihood import (
    TOO_LOW,
    dropped_warning,
    tally_faults,
)
from pompdsl.inference.core.unit_tasks import map_units
from pompdsl.inference.filtering.coupled_filter import APPROXIMATE
from pompdsl.inference.surfaces.batches import batch_task, named, row_of, summed, unit_batch
from pompdsl.language.values import Values
from pompdsl.model.panel import Panel
from pompdsl.model.system import System, require_settled
from pompdsl.runs.runner import Evaluations, Outcome, Runner, Task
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
    noisy: np.ndarray  # unreliable because the filters are too small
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


def split_point(system: System | Panel, values: Mapping[str, float] | None) -> dict[str, dict[str, float]]:
    """As the `params` and `constants` of a result, which are empty if there is no point."""
    groups = {"params": system.parameter_names, "constants": system.constants}
    return {key: {name: values[name] for name in names} if values else {} for key, names in groups.items()}


def filter_effort(system: System | Panel, particles: Any, reps: Any) -> tuple[int, int]:
    """The counts, checked; no particles and one replicate if the likelihood is exact."""
    counts = whole_number(particles, "particles"), whole_number(reps, "reps")
    return (0, 1) if system.is_deterministic else counts


def check_table_size(rows: float, columns: int) -> None:
    check_memory(64.0 * rows * (columns + 2), f"{rows:,.0f} parameter sets", "Use fewer.")


def complete_table(system: System | Panel, table: Table, held: Collection[str] = ()) -> dict[str, Any]:
    """Every constant and parameter. Those that the file defines from a column of the table follow it.

    The members of a simplex that are neither in the table nor `held` share what is left, in proportion.
    """
    if isinstance(system, Panel):
        given = system.by_unit(system.chosen | dict(table)) if system.units.totals else {}

        def of_unit(label: str) -> dict[str, Any]:
            sums = {name: given[label][name] for name in system.units.totals}
            own = system.of_unit(table, label) | sums
            return complete_table(system.unit(label), own, system.of_unit(dict.fromkeys(held), label))

        return system.gathered(of_unit)
    for name in table.keys() & system.recipe.settled.keys():
        for value in np.unique(table[name])[[0, -1]]:
            require_settled(system.recipe, {name: value})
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


def _ends(system: System | Panel, values: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Of each parameter's domain, which may differ from row to row."""
    if isinstance(system, Panel):
        by_unit = system.by_unit(values)
        return system.gathered(lambda label: _ends(system.unit(label), by_unit[label]))
    known = Values(system.resolved, values)
    return {each.name: (known.of(each.low), known.of(each.high)) for each in system.resolved.parameters}


def _outside_domains(
    system: System | Panel, values: dict[str, Any], count: int
) -> tuple[np.ndarray, list[str]]:
    """Which rows cannot be run, and a sentence for each name that is to blame."""
    domains, outside, reasons = _ends(system, values), np.zeros(count, bool), []
    for name in (*system.constants, *system.parameter_names):
        column, (low, high) = np.broadcast_to(values[name], count), domains.get(name, (-np.inf, np.inf))
        bad = (
            ~(np.isfinite(column) & (low <= column) & (column <= high))
            if name in domains
            else np.isnan(column)
        )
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


def _with_rest(runner: Runner, panel: Panel, tasks: list[Task], label: str) -> list[Task]:
    """A unit that no column touches is filtered once, and not at every row."""
    by_unit = panel.by_unit(tasks[0]["values"])
    moving = [unit for unit, own in by_unit.items() if any(map(np.ndim, own.values()))]
    once = tasks[0] | {"rows": np.zeros(1, int)}
    still = {unit: unit_batch(once, unit, own) for unit, own in by_unit.items() if unit not in moving}
    parts = map_units(runner, batch_task, still.items(), label)
    rest = summed([named(panel, unit, part) for unit, part in zip(still, parts, strict=True)], 1)
    return [task | {"units": moving, "rest": rest} for task in tasks]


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
    size = max(size // len(system.labels), 1) if particles and isinstance(system, Panel) else size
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

    if isinstance(system, Panel) and system.is_coupled:
        warnings += [APPROXIMATE] * bool(particles)
    elif isinstance(system, Panel) and tasks:
        tasks = _with_rest(runner, system, tasks, label)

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
