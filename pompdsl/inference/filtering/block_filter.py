"""Tasks that run coupled units: the block filter, and simulation. Their `values` have names such as `R0[London]`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.coupled import CoupledRun
from pompdsl.inference.core.likelihood import first_line
from pompdsl.kernels.layout import ALIVE, BLOCK
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.panel import Panel
from pompdsl.runs.runner import Control, Outcome, Task

_PROGRESS_UPDATES = 20


def filter_through(swarm: BlockSwarm, intervals: int, control: Control, share: float = 1.0) -> None:
    """The first so many observations, which are this share of the task."""
    stride = -(-intervals // _PROGRESS_UPDATES)
    while swarm.done < intervals:
        count = min(stride, intervals - swarm.done)
        swarm.step(count)
        control.advance(share * count / intervals)


def _filtered_means(swarm: BlockSwarm, names: list[str]) -> np.ndarray:
    """Units by states."""
    alive, run = swarm.row(0) == ALIVE, swarm.run.first
    weights = swarm.weights() * alive
    sums = [(np.where(alive, swarm.row(run.place(name)), 0.0) * weights).sum(axis=1) for name in names]
    with np.errstate(invalid="ignore"):
        return np.reshape(sums, (len(names), -1)).T / weights.sum(axis=1, keepdims=True)


def block_task(panel: Panel, task: Task, control: Control) -> Outcome:
    """One block filter. "conditional" and "ess" are blocks by times; "filtered" is units by sorted states by times.

    With "drops_faults", as in any search, what is impossible has no weight and is counted.
    """
    times, size = len(panel.unit(panel.labels[0]).dataset.times), task["block_size"]
    drops_faults, means = task.get("drops_faults", False), []
    try:
        run = CoupledRun(panel, task["values"], stop=control.stop)
    except ModelError as problem:
        if not drops_faults:
            raise
        nothing = np.zeros((-(-len(panel.labels) // size), times))
        return {"conditional": nothing - np.inf, "ess": nothing, "dropped": 1, "fault": first_line(problem)}
    with BlockSwarm(
        run, task["particles"], task["seed"], size, threads=control.threads, drops_faults=drops_faults
    ) as swarm:
        while task.get("means") and swarm.done < times:
            swarm.step()
            means.append(_filtered_means(swarm, sorted(panel.state_names)))
            control.advance(1 / times)
        filter_through(swarm, times, control)
    return {
        "conditional": swarm.log_likelihood,
        "ess": swarm.ess,
        "dropped": swarm.faults,
        "fault": first_line(swarm.first_fault()),
    } | ({"filtered": np.stack(means, axis=-1)} if means else {})


def exact_logliks(
    panel: Panel, values: dict[str, float], table: Mapping[str, np.ndarray], control: Control
) -> tuple[np.ndarray, str]:
    """Of deterministic units, at each row of a table of parameters; and the first fault.

    Rows run side by side, unless they have timetables of their own.
    """
    planner, count = panel.compiled.planner, len(next(iter(table.values())))
    timing = {*planner.timing_inputs, *planner.start_inputs, *planner.threshold_inputs}
    width = 1 if any(panel.inward(name)[0] in timing for name in table) else BLOCK
    logliks, fault = np.full(count, -np.inf), ""
    for first in range(0, count, width):
        rows = slice(first, first + width)
        leader = values | {name: float(column[first]) for name, column in table.items()}
        try:
            run = CoupledRun(panel, leader, varying=True, stop=control.stop)
        except ModelError as problem:
            fault = fault or first_line(problem)
            continue
        tables = [
            {
                p.name: table[key][rows]
                for p in run.first.model.parameters
                if (key := panel.outward(p.name, label)) in table
            }
            for label in panel.labels
        ]
        swarm = BlockSwarm(run, len(logliks[rows]), 0, drops_faults=True)
        logliks[rows], fault = swarm.weigh_paths(tables), fault or first_line(swarm.first_fault())
    return logliks, fault


def paths_by_name(swarm: BlockSwarm) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Simulate the remaining times. Each name has units by particles by times; also, which particles lasted."""
    run = swarm.run.first
    hidden = [variable.name for variable in (*run.model.states, *run.model.counts)]
    paths, lasted = swarm.simulate_the_rest([run.place(name) for name in hidden])
    return dict(zip([*hidden, *(each.name for each in run.model.observations)], paths, strict=True)), lasted


def block_simulate_task(panel: Panel, task: Task, control: Control) -> Outcome:
    """Each state, count and observation as units by paths by times. A path is NaN once any unit meets `reject`."""
    run = CoupledRun(panel, task["values"], needs=("rmeasure",), times=task["times"], stop=control.stop)
    return paths_by_name(BlockSwarm(run, task["n"], task["seed"]))[0]
