"""The log likelihood at given points: exact where it can be, and otherwise from replicated filters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.engine.run import Run
from pompdsl.engine.swarm import Swarm
from pompdsl.export.tables import with_error
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Evaluation, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

# The limits for ten replicates, within which the truth is inside two standard errors more than 9 times in 10.
_MOST_VARIANCE = 0.8
_HARMLESS_VARIANCE = 0.03
_TAILS = 2.0  # how much larger the errors are than normal replicates' would be, as on the boarding school
_LEAST_ESS = 8.0
_UNDERSTATED = 0.65  # a standard error below this share of the expected one misses one time in five or more

TOO_LOW = (
    "so the log likelihood is probably too low, and its standard error is unreliable. Use more particles, "
    "or `pfilter --precision 0.2`."
)


def log_mean_exp(values: ArrayLike, axis: int = 0) -> np.ndarray:
    values = np.asarray(values, float)
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(values, axis=axis) - math.log(values.shape[axis])


def jackknife_se(replicates: ArrayLike) -> float | None:
    """Of the log-mean-exp. None for one replicate, or where fewer than two are finite."""
    replicates = np.asarray(replicates, float)
    count = len(replicates)
    if np.isfinite(replicates).sum() < 2:
        return None
    before = np.append(-np.inf, np.logaddexp.accumulate(replicates)[:-1])
    after = np.append(np.logaddexp.accumulate(replicates[::-1])[-2::-1], -np.inf)
    return float((count - 1) / math.sqrt(count) * np.std(np.logaddexp(before, after), ddof=1))


def believable(se: float, expected: float) -> float:
    """A few totals can agree by chance, more closely than their noise at each observation allows."""
    return expected if se < _UNDERSTATED * expected - 1e-6 else se


def _leeway(reps: int) -> float:
    """More replicates catch rarer filters."""
    return 1 + math.log(reps / 10) / 3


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
    summed_variance: float = 0.0  # over the observations, of their terms between the replicates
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
        typical = np.median(ess, axis=0) if len(ess) > 1 else ess[0]
        shown = float((1 / np.maximum(typical, 1.0) - 1 / particles).sum())
        comparable = len(ess) > 1 and np.isfinite(totals).all()
        summed = float(conditional.var(axis=0, ddof=1).sum()) if comparable else 0.0
        return cls(values, totals, particles, seed, dropped, fault, shown, summed, float(typical.min()))

    @cached_property
    def loglik(self) -> float:
        return float(log_mean_exp(self.replicates))

    @cached_property
    def se(self) -> float | None:
        """By jackknife, but raised where the replicates agree by chance, or by all missing rare paths."""
        se = jackknife_se(self.replicates) if self.particles else 0.0
        hidden = 0 < 10 * self.weight_variance < self.variance
        if se and hidden and self.variance > _HARMLESS_VARIANCE and not self.is_spread:
            spread = max(float(self.replicates.var(ddof=1)), self.summed_variance)
            se = max(se, _TAILS * math.sqrt(spread / len(self.replicates)))
        return se if se is None or not self.particles or self.is_noisy else believable(se, self.expected_se)

    @cached_property
    def variance(self) -> float:
        """Of one filter's log likelihood. It falls about as 1/particles once it is below 1."""
        if not self.particles:
            return 0.0
        if not np.isfinite(self.replicates).all():
            return math.inf
        between = float(self.replicates.var(ddof=1)) if len(self.replicates) > 1 else 0.0
        # The same if the replicates are normal, and larger if their upper tail is heavy.
        by_moment = float(log_mean_exp(2 * (self.replicates - self.loglik)))
        return max(between, by_moment, self.weight_variance, self.summed_variance)

    @property
    def expected_se(self) -> float:
        """From the observations one by one, which say much more than a few totals do."""
        return math.sqrt(max(self.weight_variance, self.summed_variance) / len(self.replicates))

    @property
    def least_ess(self) -> float:
        """Below this, an observation rests on too few particles in all the replicates together."""
        return min(_LEAST_ESS * math.sqrt(10 / max(len(self.replicates), 10)), self.particles / 2 + 0.6)

    @property
    def is_spread(self) -> bool:
        """Whether the mean likelihood rests on filters too rare to be among the replicates."""
        return self.variance > _MOST_VARIANCE * _leeway(len(self.replicates))

    @property
    def is_noisy(self) -> bool:
        """If so, `loglik` is probably too low, and `se` does not show by how much."""
        return self.is_spread or self.lowest_ess < self.least_ess

    @property
    def reliable(self) -> bool:
        """Whether `se` can be taken at its word."""
        if not self.particles:
            return True
        return self.se is not None and not self.is_noisy

    @property
    def warnings(self) -> list[str]:
        """What must go with `loglik` and `se`, wherever they are shown."""
        return [] if self.reliable or self.se is None else [f"The filters are too noisy, {TOO_LOW}"]

    def as_evaluation(self, method: str) -> Evaluation:
        return Evaluation(
            self.values, self.loglik, self.se, self.particles, len(self.replicates), method, self.seed
        )


def judged_by_se(se: float | None, particles: int, reps: int) -> bool | None:
    """Whether a standard error is reliable, where the replicates are gone. None if it alone cannot tell."""
    if not particles:
        return True
    return False if se is None or se**2 * reps > _MOST_VARIANCE * _leeway(reps) else None


def with_verdict(loglik: float, se: float | None, reliable: bool) -> str:
    """As text. A standard error that cannot be trusted says so, since warnings get parted from it."""
    text = with_error(loglik, se)
    return text if reliable or se is None else f"{text}, unreliable and probably too low"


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
    shares: Sequence[float] = (),
) -> Estimate:
    """On the calling thread, as part of a task. Faults are dropped and counted, as in any search."""
    if system.is_deterministic:
        particles, reps = 0, 1
    filters = [
        run_filter(system, values, particles, derive_seed(seed, rep), control, shares) for rep in range(reps)
    ]
    return pooled(values, filters, particles, seed)


def run_filter(
    system: System,
    values: dict[str, float],
    particles: int,
    seed: int,
    control: Control,
    shares: Sequence[float] = (),
) -> Outcome:
    """One filter. `shares` multiplies the particles in each interval."""
    try:
        run = Run(system.compiled, values, stop=control.stop)
    except ModelError as problem:
        return {
            "conditional": np.array([-np.inf]),
            "ess": np.zeros(1),
            "dropped": 1,
            "fault": first_line(problem),
        }
    sizes = [math.ceil(share * particles) for share in shares] or [particles or 1] * len(run.timetable.times)
    with Swarm(run, sizes[0], seed, threads=control.threads, drops_faults=True) as swarm:
        for size, intervals in groupby(sizes):
            if size != swarm.particles:
                swarm.resize(size)
            swarm.step(len(list(intervals)))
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
    return run_filter(
        system, task["values"], task["particles"], task["seed"], control, task.get("shares", ())
    )


def estimate_points(
    runner: Runner,
    system: System,
    points: Sequence[dict[str, float]],
    particles: int,
    reps: int,
    seeds: Sequence[int],
    label: str = "Filtering",
    shares: Sequence[float] = (),
) -> list[Estimate]:
    """For a few points and large filters: each replicate is a task. Nothing is recorded as an evaluation."""
    if system.is_deterministic:
        particles, reps = 0, 1
    tasks = [
        {"values": values, "particles": particles, "seed": derive_seed(seed, rep), "shares": list(shares)}
        for values, seed in zip(points, seeds, strict=True)
        for rep in range(reps)
    ]
    outcomes = runner.map(replicate_task, tasks, label, system=system)
    return [
        pooled(values, outcomes[k * reps : (k + 1) * reps], particles, seed)
        for k, (values, seed) in enumerate(zip(points, seeds, strict=True))
    ]


def tally_faults(outcomes: Sequence[Outcome]) -> tuple[int, str]:
    """The total of "dropped", and the first "fault"."""
    faults = (outcome["fault"] for outcome in outcomes if outcome.get("fault"))
    return sum(outcome.get("dropped", 0) for outcome in outcomes), next(faults, "")


def dropped_warning(dropped: int, fault: str, what: str = "particles") -> list[str]:
    return (
        [f"{dropped:,} {what} met an impossible value and were dropped. The first: {fault}."]
        if dropped
        else []
    )
