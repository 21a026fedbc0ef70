"""The likelihood by plain simulation: the mean, over independent paths, of the data's density along each."""

from __future__ import annotations

import numpy as np

from pompdsl.codegen.machine import kernel
from pompdsl.engine.faults import explain
from pompdsl.engine.run import Run, Workspace
from pompdsl.inference.core.likelihood import log_mean_exp
from pompdsl.inference.filtering.filter_warnings import name_observations
from pompdsl.kernels.layout import BLOCK
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task

_FEWEST_EFFECTIVE = 30


def _running_log_weights(run: Run, workspace: Workspace, count: int) -> np.ndarray:
    """Times by paths, for one block: the log density of the data so far."""
    addresses, densities = (run.plan.address, workspace.address), np.empty((len(run.timetable.times), count))
    advance, weigh = kernel("paths.advance", "iii"), kernel("paths.weigh", "iii")
    kernel("paths.initialise", "iii")(*addresses, count)
    for interval, row in enumerate(densities):
        advance(*addresses, interval)
        weigh(*addresses, interval)
        row[:] = workspace.log_weight[:count]
    run.check_stop()
    if workspace.faults:
        raise explain(run, workspace)
    return densities.cumsum(axis=0)


def direct_task(system: System, task: Task, control: Control) -> Outcome:
    """Its outcome has the form of a particle filter's. The ESS is that of the weights gathered so far."""
    run, paths = Run(system.compiled, task["values"], stop=control.stop), task["particles"]
    workspace = Workspace(run)
    workspace.seed(np.random.default_rng(task["seed"]))
    log_sum, log_squares = np.full((2, len(run.timetable.times)), -np.inf)
    for first in range(0, paths, BLOCK):
        count = min(BLOCK, paths - first)
        weights = _running_log_weights(run, workspace, count)
        log_sum = np.logaddexp(log_sum, log_mean_exp(weights, axis=1) + np.log(count))
        log_squares = np.logaddexp(log_squares, log_mean_exp(2 * weights, axis=1) + np.log(count))
        control.advance(count / paths)
    possible = np.isfinite(log_sum)
    with np.errstate(invalid="ignore"):
        return {
            "conditional": np.where(possible, np.diff(log_sum, prepend=np.log(paths)), -np.inf),
            "ess": np.where(possible, np.exp(2 * log_sum - log_squares), 0.0),
        }


def direct_warnings(system: System, paths: int, conditional: np.ndarray, ess: np.ndarray) -> list[str]:
    """`conditional` and `ess` have a row for each replicate."""
    totals, everything = conditional.sum(axis=1), paths * len(ess)
    remedy = "Use the particle filter, the default method, which resamples after each observation."
    if not np.isfinite(totals).any():
        place = name_observations(system, np.flatnonzero((ess == 0).all(axis=0))[:1])
        return [f"None of the {everything:,} paths can produce the data up to {place}. {remedy}"]
    weights = np.exp(totals - totals.max())
    effective = weights.sum() ** 2 / (weights**2 / np.maximum(ess[:, -1], 1.0)).sum()
    if effective >= _FEWEST_EFFECTIVE:
        return []
    return [
        f"In effect {effective:.1f} of the {everything:,} paths carry all the weight, so the estimate is "
        f"probably far too low, and its standard error does not show by how much. {remedy}"
    ]
