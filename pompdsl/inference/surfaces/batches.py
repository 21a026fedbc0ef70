"""The task that gives the log likelihood at a few rows of a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pompdsl.engine.paths import exact_log_likelihoods
from pompdsl.inference.core.likelihood import Estimate, estimate_here, first_line, tally_faults
from pompdsl.inference.core.unit_tasks import unit_seed
from pompdsl.inference.filtering.block_filter import block_task
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task
from pompdsl.runs.seeds import derive_seed


def row_of(values: Mapping[str, Any], row: int) -> dict[str, float]:
    return {name: float(value[row] if np.ndim(value) else value) for name, value in values.items()}


def batch_task(system: System | Panel, task: Task, control: Control) -> Outcome:
    """`failure` tells of the first row that a fault stopped, and `fault` of particles dropped in others."""
    values, rows = task["values"], task["rows"]
    if isinstance(system, Panel):
        return _of_blocks(system, task, control) if system.is_coupled else _of_units(system, task, control)
    if not task["particles"]:
        return _exact_batch(system, values, len(rows), control)
    estimates = []
    for place, row in enumerate(rows):
        point, seed = row_of(values, place), derive_seed(task["seed"], row)
        estimates.append(estimate_here(system, point, task["particles"], task["reps"], seed, control))
        control.advance(1 / len(rows))
    return _outcome(estimates)


def _exact_batch(system: System, values: dict[str, Any], count: int, control: Control) -> Outcome:
    table = {name: column for name, column in values.items() if np.ndim(column)}
    table = table or {name: np.full(count, values[name]) for name in list(values)[:1]}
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


def _outcome(estimates: Sequence[Estimate]) -> Outcome:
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


def unit_batch(task: Task, label: str, values: dict[str, Any]) -> Task:
    """A unit's part of a batch."""
    seed = task["seed"] if task["seed"] is None else unit_seed(task["seed"], label)
    return {key: task[key] for key in ("rows", "particles", "reps")} | {"values": values, "seed": seed}


def _of_units(panel: Panel, task: Task, control: Control) -> Outcome:
    """Only the task's `units` differ from row to row. `rest` is the `summed` outcome of the others."""
    by_unit, quiet = panel.by_unit(task["values"]), Control(control.stop, control.threads)
    parts = [task["rest"]] if task.get("rest") else []
    for label in (labels := task.get("units", panel.labels)):
        part = batch_task(panel.unit(label), unit_batch(task, label, by_unit[label]), quiet)
        parts.append(named(panel, label, part))
        control.advance(1 / len(labels))
    return summed(parts, len(task["rows"]))


def named(panel: Panel, label: str, part: Outcome) -> Outcome:
    return part | {key: panel.units.naming(label, part[key]) for key in ("failure", "fault") if part[key]}


def _of_blocks(panel: Panel, task: Task, control: Control) -> Outcome:
    """By the block filter, with a unit to a block."""
    rows, particles, by_row = task["rows"], task["particles"], []
    for place, row in enumerate(rows):
        own = {"values": row_of(task["values"], place), "particles": particles or 1}
        own |= {"block_size": 1, "drops_faults": True}
        seeds = (derive_seed(task["seed"] or 0, row, rep) for rep in range(task["reps"]))
        filters = [
            block_task(panel, own | {"seed": x}, Control(control.stop, control.threads)) for x in seeds
        ]
        conditional, ess = (
            np.stack([each[key] for each in filters], axis=1) for key in ("conditional", "ess")
        )
        faults, blocks = tally_faults(filters), zip(conditional, ess, strict=True)
        by_row.append(
            [Estimate.of_filters({}, terms, sizes, particles, None, *faults) for terms, sizes in blocks]
        )
        control.advance(1 / len(rows))
    parts = [_outcome(estimates) for estimates in zip(*by_row, strict=True)]
    return summed(parts, len(rows)) | {"dropped": parts[0]["dropped"]}


def summed(parts: Sequence[Outcome], count: int) -> Outcome:
    """Of independent parts, each of which has `count` rows or one."""
    zeros = np.zeros(count)
    se = np.sqrt(sum((part["se"] ** 2 for part in parts), zeros))
    # Each part is too low by about half its squared error, and those add up.
    noisy = sum((part.get("noisy", False) for part in parts), se > 1) > 0
    dropped, fault = tally_faults(parts)
    return {
        "loglik": sum((part["loglik"] for part in parts), zeros),
        "se": se,
        "reliable": ~noisy & ~np.isnan(se),
        "noisy": noisy,
        "replicates": sum(
            (part.get("replicates", part["loglik"][:, None]) for part in parts), zeros[:, None]
        ),
        "failure": next((part["failure"] for part in parts if part["failure"]), ""),
        "dropped": dropped,
        "fault": fault,
    }
