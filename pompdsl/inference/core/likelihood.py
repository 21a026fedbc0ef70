"""The log likelihood at given points: exact where it can be, and otherwise from replicated filters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pompdsl.engine.run import Run
from pompdsl.engine.swarm import Swarm
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Evaluation, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed


def log_mean_exp(values: Any, axis: int = 0) -> Any:
    values = np.asarray(values, float)
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(values, axis=axis) - math.log(values.shape[axis])


def jackknife_se(replicates: Any) -> float | None:
    """Of the log-mean-exp. None for one replicate, or where fewer than two are finite."""
    replicates = np.asarray(replicates, float)
    count = len(replicates)
    if np.isfinite(replicates).sum() < 2:
        return None
    before = np.append(-np.inf, np.logaddexp.accumulate(replicates)[:-1])
    after = np.append(np.logaddexp.accumulate(replicates[::-1])[-2::-1], -np.inf)
    return float((count - 1) / math.sqrt(count) * np.std(np.logaddexp(before, after), ddof=1))


@dataclass(frozen=True)
class Estimate:
    """The likelihood at one point. `dropped` counts the particles that met a fault; `fault` tells the first."""

    values: dict[str, float]
    replicates: np.ndarray
    particles: int  # 0 if it is exact
    seed: int | None
    dropped: int = 0
    fault: str = ""

    @cached_property
    def loglik(self) -> float:
        return float(log_mean_exp(self.replicates))

    @cached_property
    def se(self) -> float | None:
        return jackknife_se(self.replicates) if self.particles else 0.0

    def as_evaluation(self, method: str) -> Evaluation:
        return Evaluation(
            self.values, self.loglik, self.se, self.particles, len(self.replicates), method, self.seed
        )


def first_line(fault: ModelError | None) -> str:
    """A fault in one line, for a warning."""
    return f"line {fault.diagnostics[0].line}: {fault.diagnostics[0].message}" if fault else ""


def estimate_here(
    system: System,
    values: dict[str, float],
    particles: int,
    reps: int,
    seed: int,
    control: Control,
    first_rep: int = 0,
) -> Estimate:
    """On the calling thread, as part of a task. Faults are dropped and counted, as in any search."""
    if system.is_deterministic:
        particles, reps = 0, 1
    replicates, dropped, fault = np.full(reps, -np.inf), 0, ""
    try:
        run = Run(system.compiled, values, stop=control.stop)
    except ModelError as problem:
        return Estimate(values, replicates, particles, seed, 1, first_line(problem))
    for rep in range(reps):
        rep_seed = derive_seed(seed, first_rep + rep)
        with Swarm(run, particles or 1, rep_seed, threads=control.threads, drops_faults=True) as swarm:
            replicates[rep] = swarm.finish()
        dropped, fault = dropped + swarm.faults, fault or first_line(swarm.first_fault())
    return Estimate(values, replicates, particles, seed, dropped, fault)


def replicate_task(system: System, task: Task, control: Control) -> Outcome:
    found = estimate_here(system, task["values"], task["particles"], 1, task["seed"], control, task["rep"])
    return {"loglik": found.loglik, "dropped": found.dropped, "fault": found.fault}


def estimate_points(
    runner: Runner,
    system: System,
    points: Sequence[dict[str, float]],
    particles: int,
    reps: int,
    seeds: Sequence[int],
    label: str = "Filtering",
) -> list[Estimate]:
    """For a few points and large filters: each replicate is a task. Nothing is recorded as an evaluation."""
    if system.is_deterministic:
        particles, reps = 0, 1
    tasks = [
        {"values": values, "particles": particles, "seed": seed, "rep": rep}
        for values, seed in zip(points, seeds, strict=True)
        for rep in range(reps)
    ]
    outcomes = runner.map(replicate_task, tasks, label, system=system)
    estimates = []
    for k, (values, seed) in enumerate(zip(points, seeds, strict=True)):
        own = outcomes[k * reps : (k + 1) * reps]
        replicates = np.array([outcome["loglik"] for outcome in own])
        estimates.append(Estimate(values, replicates, particles, seed, *tally_faults(own)))
    return estimates


def tally_faults(outcomes: Sequence[Mapping[str, Any]]) -> tuple[int, str]:
    """The total of "dropped", and the first "fault"."""
    return sum(o["dropped"] for o in outcomes), next((o["fault"] for o in outcomes if o["fault"]), "")


def dropped_warning(dropped: int, fault: str, what: str = "particles") -> list[str]:
    return (
        [f"{dropped:,} {what} met an impossible value and were dropped. The first: {fault}."]
        if dropped
        else []
    )
