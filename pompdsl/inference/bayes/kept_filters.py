"""What the accepted filter of each kept draw says: a hidden path, and the terms of the likelihood."""

from __future__ import annotations

import math
from itertools import groupby

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.inference.bayes.metropolis import STRETCH, Filters
from pompdsl.inference.core.space import Space
from pompdsl.inference.core.unit_tasks import UnitRunner
from pompdsl.inference.filtering.hidden_paths import hidden_names, path_names, paths_task
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task

LOO_MEANING = (
    "Each term is the log density of one time's data given the earlier data. So az.loo scores one-step-ahead "
    "forecasts, each with its own term taken out of the posterior. It does not leave that observation out: "
    "later terms are still conditional on it."
)


def observed_rows(data: Dataset) -> np.ndarray:
    """Those with some data; if there are none, the first."""
    seen = np.flatnonzero(~np.isnan(list(data.observations.values())).all(axis=0))
    return seen if len(seen) else np.zeros(1, int)


def pointwise(data: Dataset, terms: np.ndarray) -> np.ndarray:
    """A time with no data has a term only through `reject`, and it joins the next, so the sum is unchanged."""
    return np.add.reduceat(terms, np.append(0, observed_rows(data)[:-1] + 1), axis=-1)


def replay_task(system: System, task: Task, control: Control) -> Outcome:
    """Draws in a row that kept the same filter get separate paths from one run of it."""
    space = Space(system, task["values"], task["fixed"], reduced=True)
    paths = np.full((len(path_names(system)), len(task["seeds"]), len(system.dataset.times)), np.nan)
    for seed, repeats in groupby(range(len(task["seeds"])), task["seeds"].__getitem__):
        rows = list(repeats)
        if task["possible"][rows[0]]:
            values = space.point(task["positions"][rows[0]])
            one = task | {"values": values, "seed": int(seed), "paths": len(rows), "drops_faults": True}
            paths[:, rows] = paths_task(system, one, Control(control.stop, control.threads))["paths"]
        control.advance(len(rows) / len(task["seeds"]))
    return {"paths": paths}


def paths_of_draws(
    runner: Runner | UnitRunner,
    space: Space,
    filters: Filters,
    positions: np.ndarray,
    seeds: np.ndarray,
    logliks: np.ndarray,
    wanted: int,
) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """The numbers of the draws that get paths, and the paths by name, as chains by those draws by times."""
    system, (chains, draws) = space.system, seeds.shape
    steady = {let.name for let in system.resolved.derived}
    names = [name for name in hidden_names(system) if name not in steady]
    if not (wanted and names):
        return (), {}
    chosen = np.arange(0, draws, math.ceil(draws / math.ceil(wanted / chains)))
    shared = {"values": space.values, "fixed": space.fixed, "particles": filters.particles}
    tasks = [
        shared
        | {"shares": filters.shares, "turn": int(part[0]), "possible": np.isfinite(logliks[chain, part])}
        | {"positions": positions[chain, part], "seeds": seeds[chain, part]}
        for chain in range(chains)
        for part in np.split(chosen, range(STRETCH, len(chosen), STRETCH))
    ]
    outcomes = runner.map(replay_task, tasks, "Drawing hidden paths")
    joined = np.concatenate([outcome["paths"] for outcome in outcomes], axis=1)
    found = dict(zip(path_names(system), joined.reshape(len(joined), chains, len(chosen), -1), strict=True))
    return tuple(chosen.tolist()), {name: found[name] for name in names}
