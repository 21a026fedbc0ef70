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
    weight_variance: float = 0.0  # the part of one filter's variance that its uneven weights show
    lowest_ess: float = math.inf

    @classmethod
    def of_filters(
        cls,
        values: dict[str, float],
        conditional: np.ndarray,
        ess: np.ndarray,
        particles: int,
        seed: int | None,
        dropped: int = 0,
        fault: str = "",
    ) -> Estimate:
        """`conditional` and `ess` have a row for each replicate and a column for each time."""
        totals = conditional.sum(axis=1)
        if not particles:
            return cls(values, totals, 0, seed, dropped, fault)
        typical = np.median(ess, axis=0)
        variance = float((1 / np.maximum(typical, 1.0) - 1 / particles).sum())
        return cls(values, totals, particles, seed, dropped, fault, variance, float(typical.min()))

    @cached_property
    def loglik(self) -> float:
        return float(log_mean_exp(self.replicates))

    @cached_property
    def se(self) -> float | None:
        return jackknife_se(self.replicates) if self.particles else 0.0

    @cached_property
    def variance(self) -> float:
        """Of one filter's log likelihood. It falls about as 1/particles once it is below 1."""
        if not self.particles:
            return 0.0
        if not np.isfinite(self.replicates).all():
            return math.inf
        between = float(self.replicates.var(ddof=1)) if len(self.replicates) > 1 else 0.0
        return max(between, self.weight_variance)

    @cached_property
    def reliable(self) -> bool:
        """Whether `se` can be taken at its word. If not, `loglik` is probably too low."""
        return not self.particles or (self.se is not None and self.variance < 1 and self.lowest_ess >= 5)

    @property
    def warnings(self) -> list[str]:
        """What must go with `loglik` and `se`, wherever they are shown."""
        if self.reliable or self.se is None:
            return []
        return [
            "The filters are too noisy to support a standard error: the log likelihood is probably too low. "
            "`pfilter --precision` works until it is known."
        ]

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
    filters = [
        _filter(system, values, particles, derive_seed(seed, first_rep + rep), control) for rep in range(reps)
    ]
    return pooled(values, filters, particles, seed)


def _filter(system: System, values: dict[str, float], particles: int, seed: int, control: Control) -> Outcome:
    try:
        run = Run(system.compiled, values, stop=control.stop)
    except ModelError as problem:
        return {
            "conditional": np.array([-np.inf]),
            "ess": np.zeros(1),
            "dropped": 1,
            "fault": first_line(problem),
        }
    with Swarm(run, particles or 1, seed, threads=control.threads, drops_faults=True) as swarm:
        swarm.finish()
    return {
        "conditional": swarm.log_likelihood,
        "ess": swarm.ess,
        "dropped": swarm.faults,
        "fault": first_line(swarm.first_fault()),
    }


def pooled(values: dict[str, float], filters: Sequence[Outcome], particles: int, seed: int) -> Estimate:
    conditional, ess = (np.array([one[key] for one in filters]) for key in ("conditional", "ess"))
    return Estimate.of_filters(values, conditional, ess, particles, seed, *tally_faults(filters))


def replicate_task(system: System, task: Task, control: Control) -> Outcome:
    return _filter(system, task["values"], task["particles"], task["seed"], control)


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
        {"values": values, "particles": particles, "seed": derive_seed(seed, rep)}
        for values, seed in zip(points, seeds, strict=True)
        for rep in range(reps)
    ]
    outcomes = runner.map(replicate_task, tasks, label, system=system)
    return [
        pooled(values, outcomes[k * reps : (k + 1) * reps], particles, seed)
        for k, (values, seed) in enumerate(zip(points, seeds, strict=True))
    ]


def tally_faults(outcomes: Sequence[Mapping[str, Any]]) -> tuple[int, str]:
    """The total of "dropped", and the first "fault"."""
    return sum(o["dropped"] for o in outcomes), next((o["fault"] for o in outcomes if o["fault"]), "")


def dropped_warning(dropped: int, fault: str, what: str = "particles") -> list[str]:
    return (
        [f"{dropped:,} {what} met an impossible value and were dropped. The first: {fault}."]
        if dropped
        else []
    )
