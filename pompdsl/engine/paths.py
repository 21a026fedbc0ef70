"""Independent paths, with no resampling: simulations, and the likelihood of the data along each path."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pompdsl.codegen.compiled import CompiledModel, kernel
from pompdsl.engine.faults import ModelFault, explain
from pompdsl.engine.run import Run, Workspace, aligned
from pompdsl.kernels import layout
from pompdsl.kernels.layout import BLOCK
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.values import Values

Table = Mapping[str, np.ndarray]


def _begin_block(
    run: Run, workspace: Workspace, seed: int, first: int, count: int, table: Table | None
) -> slice:
    lanes = slice(first, min(first + BLOCK, count))
    if not run.model.is_deterministic or run.plan.rmeasure:
        workspace.seed(np.random.default_rng([seed, first // BLOCK]))
    if table:
        workspace.set_parameters(table, lanes)
    kernel("paths.initialise", "iii")(run.plan.address, workspace.address, lanes.stop - first)
    return lanes


def simulate_paths(run: Run, count: int, seed: int, table: Table | None = None) -> dict[str, np.ndarray]:
    """Each state, count and observation as an array of paths by times, NaN after a rejection.

    The run needs "rmeasure". `table` gives each path its own parameters, and needs a `varying` run.
    """
    model, workspace, kept = run.model, Workspace(run), run.storage.reported_rows
    rows = {variable.name: run.place(variable.name) for variable in (*model.states, *model.counts)}
    rows |= {observation.name: kept + column for column, observation in enumerate(model.observations)}
    out = aligned(len(run.timetable.times), kept + len(model.observations), BLOCK)
    paths = {name: np.empty((count, len(out))) for name in rows}
    for first in range(0, count, BLOCK):
        lanes = _begin_block(run, workspace, seed, first, count, table)
        kernel("paths.simulate_paths", "iiii")(run.plan.address, workspace.address, out.ctypes.data, kept)
        run.check_stop()
        if workspace.faults:
            raise explain(run, workspace)
        written = out[:, :, : lanes.stop - first]
        for name, row in rows.items():
            paths[name][lanes] = np.where(written[:, 0] == layout.ALIVE, written[:, row], np.nan).T
    return paths


@dataclass(frozen=True)
class PathLikelihoods:
    log_likelihoods: np.ndarray  # NaN for a path that met a fault
    first_fault: ModelError | None


def weigh_paths(run: Run, count: int, seed: int = 0, table: Table | None = None) -> PathLikelihoods:
    workspace, total, results = Workspace(run), aligned(BLOCK), np.empty(count)
    for first in range(0, count, BLOCK):
        lanes = _begin_block(run, workspace, seed, first, count, table)
        kernel("paths.weigh_paths", "iii")(run.plan.address, workspace.address, total.ctypes.data)
        run.check_stop()
        results[lanes] = np.where(workspace.states[0] > 0, np.nan, total)[: lanes.stop - first]
    fault: ModelFault | None = explain(run, workspace) if workspace.faults else None
    return PathLikelihoods(results, fault)


def exact_log_likelihoods(
    compiled: CompiledModel, values: dict[str, float], table: Table, stop: np.ndarray | None = None
) -> PathLikelihoods:
    """Of a deterministic model, at each row of a table of parameters and constants; the rest are `values`.

    Rows run side by side wherever they can share their constants and their timetable.
    """
    model, planner = compiled.resolved, compiled.planner
    count = len(next(iter(table.values())))
    results, fault = np.full(count, np.nan), None
    apart = planner.lanes_start_apart and model.start is not None
    shared = {constant.name for constant in model.constants} | {
        *planner.timing_inputs,
        *planner.threshold_inputs,
    }
    shared |= set() if apart else set(planner.start_inputs)
    keys = [column for name, column in table.items() if name in shared]
    groups = (
        np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
        if keys
        else np.zeros(count, int)
    )
    starts = np.zeros(count)
    if model.start and apart:
        starts += Values(model, {**values, **table}).of(model.start.expr)
        groups[~(np.isfinite(starts) & (starts <= compiled.dataset.times[0]))] = -1
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        # The earliest start decides the timetable; an impossible one is run to get its error.
        leader = rows[np.argmin(starts[rows])]
        try:
            run = Run(
                compiled,
                values | {name: float(c[leader]) for name, c in table.items()},
                varying=True,
                stop=stop,
            )
        except ModelError as error:
            fault = fault or error
            continue
        own = {p.name: table[p.name][rows] for p in model.parameters if p.name in table}
        weighed = weigh_paths(run, len(rows), table=own)
        results[rows], fault = weighed.log_likelihoods, fault or weighed.first_fault
    return PathLikelihoods(results, fault)
