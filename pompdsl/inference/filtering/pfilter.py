"""The particle filter: the likelihood at one point, and what the hidden states were."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import finite_number, fraction, one_of, whole_number
from pompdsl.engine.run import Run, check_memory
from pompdsl.engine.swarm import Swarm
from pompdsl.errors import UsageError
from pompdsl.inference.core.likelihood import Estimate, log_mean_exp, pooled, with_verdict
from pompdsl.inference.core.precision import FEWEST_REPS, Goal, particle_bytes, refine, steps_per_particle
from pompdsl.inference.core.result import Result
from pompdsl.inference.filtering import filter_warnings
from pompdsl.inference.filtering.direct import direct_task, direct_warnings
from pompdsl.inference.filtering.filter_summaries import Genealogy, Moments
from pompdsl.inference.filtering.kalman import kalman_task
from pompdsl.model.model import Model, model_of, with_data
from pompdsl.model.system import Params, System
from pompdsl.plots import paths as plots_paths
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ByState = dict[str, np.ndarray]
_PROGRESS_UPDATES = 20
_WORK_WORTH_SHOWING = 2e7  # particle-steps
_MOST_WORK, _MOST_DEFAULT_RUNS = (
    5e9,
    20,
)  # for a precision: particle-steps, or so many default runs if that is more
_PARTICLES = 10_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FilterResult(Result):
    """`se` is 0 for an exact likelihood, and None where replicates cannot give one.

    Unless it is `reliable`, `se` cannot be taken at its word, and the warnings say why.
    `conditional_loglik` sums to `loglik`; `ess` is the mean over replicates; `failures` counts, for each
    time, the replicates in which every weight was zero. Quantiles have a row for each of `quantile_levels`,
    and `trajectories` one for each ancestral line.
    """

    loglik: float
    se: float | None
    reliable: bool = True
    precision: float | None = None
    precision_reached: bool | None = None
    replicates: np.ndarray
    particles: int
    method: str = "particle"
    params: dict[str, float]
    constants: dict[str, float]
    times: np.ndarray
    conditional_loglik: np.ndarray
    ess: np.ndarray
    failures: np.ndarray
    filtered_mean: ByState = field(default_factory=dict)
    predicted_mean: ByState = field(default_factory=dict)
    quantile_levels: tuple[float, ...] = ()
    filtered_quantiles: ByState = field(default_factory=dict)
    predicted_quantiles: ByState = field(default_factory=dict)
    trajectories: ByState = field(default_factory=dict)
    _conditional_by_replicate: np.ndarray
    _ess_by_replicate: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """One row for each time."""
        columns = {"conditional_loglik": self.conditional_loglik, "ess": self.ess, "failures": self.failures}
        for kind in ("filtered", "predicted"):
            for name, mean in getattr(self, f"{kind}_mean").items():
                columns[f"{name}_{kind}_mean"] = mean
                for level, row in zip(
                    self.quantile_levels, getattr(self, f"{kind}_quantiles").get(name, ()), strict=False
                ):
                    columns[f"{name}_{kind}_q{100 * level:g}"] = row
        return self._frame_by_time(self.times, columns)

    def plot(self) -> Figure:
        data = self._system.dataset
        return plots_paths.filter_diagnostics(
            f"{self.model.name}: log likelihood {with_verdict(self.loglik, self.se, self.reliable)}",
            self._axis,
            self.times,
            self._conditional_by_replicate,
            self._ess_by_replicate if self.particles else None,
            {name: data.observations[name] for name in self.model.observation_names},
            self.filtered_mean,
            self.filtered_quantiles,
        )

    def to_inference_data(self) -> Any:
        """Replicates are the draws of `sample_stats`, and trajectories those of `posterior`."""
        by_time = ["chain", "draw", "time"]
        groups: dict[str, dict[str, Any]] = {
            "sample_stats": {
                "loglik": (["chain", "draw"], self.replicates[None]),
                "conditional_loglik": (by_time, self._conditional_by_replicate[None]),
                "ess": (by_time, self._ess_by_replicate[None]),
            },
            "posterior": {name: (by_time, lines[None]) for name, lines in self.trajectories.items()},
            "constant_data": {},
        }
        for kind in ("filtered", "predicted"):
            for statistic, dims in (("mean", ["time"]), ("quantiles", ["quantile", "time"])):
                for name, values in getattr(self, f"{kind}_{statistic}").items():
                    groups["constant_data"][f"{name}_{kind}_{statistic}"] = (dims, values)
        present = {group: members for group, members in groups.items() if members}
        about = {
            "loglik": self.loglik,
            "se": self.se,
            "reliable": self.reliable,
            "particles": self.particles,
            "params": self.params,
        }
        return self._to_arviz(
            present, {"quantile": list(self.quantile_levels)}, method=f"pfilter ({self.method})", **about
        )

    def _describe(self) -> str:
        lines = [f"Log likelihood of {self.model.name}: {with_verdict(self.loglik, self.se, self.reliable)}"]
        if self.method == "kalman":
            lines.append("By the Kalman filter")
        if self.particles:
            unit = "independent paths" if self.method == "direct" else "particles"
            reps, worst = len(self.replicates), int(np.argmin(self.ess))
            lines.append(
                f"{reps:,} replicate{'s' * (reps > 1)} of {self.particles:,} {unit}, seed {self.seed}"
            )
            place = self._axis.text(self.times[worst])
            lines.append(f"Lowest effective sample size: {self.ess[worst]:,.1f} at {place}")
        return "\n".join(lines)

    def _fields(self) -> dict[str, Any]:
        keys = (
            "loglik",
            "se",
            "reliable",
            "precision",
            "precision_reached",
            "replicates",
            "particles",
            "method",
            "params",
            "constants",
            "times",
            "conditional_loglik",
            "ess",
            "failures",
        )
        return {key: getattr(self, key) for key in keys}


def filter_task(system: System, task: Task, control: Control) -> Outcome:
    run, names = Run(system.compiled, task["values"], stop=control.stop), sorted(system.state_names)
    count, lines, particles = len(run.timetable.times), task["trajectories"], task["particles"]
    moments = Moments(names, task["levels"], count) if task["means"] else None
    genealogy = Genealogy(names) if lines else None
    collectors = [collector for collector in (moments, genealogy) if collector]
    long = particles * (int(run.timetable.steps.sum()) + count) > _WORK_WORTH_SHOWING
    stride = 1 if collectors else -(-count // _PROGRESS_UPDATES) if long else count
    with Swarm(run, particles, task["seed"], threads=control.threads, keep_ancestors=bool(lines)) as swarm:
        while swarm.done < count:
            swarm.step(min(stride, count - swarm.done))
            control.advance(stride / count)
            for collector in collectors:
                collector.collect(swarm)
    outcome = {"conditional": swarm.log_likelihood, "ess": swarm.ess}
    if moments:
        outcome |= {"filtered": moments.filtered, "predicted": moments.predicted}
    if genealogy:
        outcome["lines"] = genealogy.draw(swarm, lines, generator(task["seed"], "lines"))
    return outcome


def failure_task(system: System, task: Task, control: Control) -> Outcome:
    """Replay a replicate up to its first failure."""
    run = Run(system.compiled, task["values"], stop=control.stop)
    with Swarm(run, task["particles"], task["seed"], threads=control.threads) as swarm:
        swarm.step(task["failure"] + 1)
    return {"text": filter_warnings.describe_failure(swarm)}


def failure_warnings(runner: Runner, tasks: list[Task], ess: np.ndarray) -> list[str]:
    failed = np.flatnonzero((ess == 0).any(axis=1))
    if not len(failed):
        return []
    task = tasks[failed[0]] | {"failure": int(np.argmax(ess[failed[0]] == 0))}
    text = runner.map(failure_task, [task], "Explaining")[0]["text"]
    return [
        text
        if len(failed) == len(ess)
        else f"{len(failed)} of {len(ess)} replicates failed. In the first: {text}"
    ]


def _summaries(system: System, outcomes: list[Outcome], levels: tuple[float, ...]) -> dict[str, ByState]:
    rows = {name: sorted(system.state_names).index(name) for name in system.state_names}
    found: dict[str, ByState] = {}
    for kind in ("filtered", "predicted") if "filtered" in outcomes[0] else ():
        table = np.ma.masked_invalid([outcome[kind] for outcome in outcomes]).mean(axis=0).filled(np.nan)
        found[f"{kind}_mean"] = {name: table[row, 0] for name, row in rows.items()}
        found[f"{kind}_quantiles"] = {name: table[row, 1:] for name, row in rows.items() if levels}
    if drawn := [outcome["lines"] for outcome in outcomes if "lines" in outcome]:
        lines = np.concatenate(drawn, axis=1)
        found["trajectories"] = {name: lines[row] for name, row in rows.items()}
    return found


def pooled_conditional(conditional: np.ndarray) -> np.ndarray:
    """The steps of the replicates' combined log likelihood. After all have failed, the plain combination."""
    if len(conditional) == 1:
        return conditional[0].copy()
    running = log_mean_exp(np.cumsum(conditional, axis=1))
    with np.errstate(invalid="ignore"):
        steps = np.diff(running, prepend=0.0)
    return np.where(np.isnan(steps), log_mean_exp(conditional), steps)


def _refuse_extras(method: str, summaries: bool, lines: int) -> None:
    if lines and method != "particle":
        raise UsageError(f"Trajectories come from the particle filter; the {method} method has none.")
    if summaries and method == "direct":
        raise UsageError(
            "The direct method gives the likelihood alone. For the states, use the particle filter."
        )


def _goal(precision: float | None, effort: float, method: str, steps: int, size: int) -> Goal | None:
    for name, value in (("precision", 1.0 if precision is None else precision), ("effort", effort)):
        if finite_number(value, name) <= 0:
            raise UsageError(f"{name} must be above 0, not {value!r}.")
    if precision is None:
        if effort != 1:
            raise UsageError("effort limits the work for a stated precision, so give the precision too.")
        return None
    if method == "direct":
        raise UsageError(
            "The direct method cannot work to a precision. Use the particle filter, the default."
        )
    work = effort * max(_MOST_WORK, _MOST_DEFAULT_RUNS * FEWEST_REPS * _PARTICLES * steps)
    return Goal(float(precision), work, steps, size, all_or_nothing=True)


def _out_of_reach(goal: Goal, estimate: Estimate, effort: float) -> str:
    opening = f"A precision of {goal.precision:g} cannot be reached within the limit on work."
    if estimate.is_noisy:
        return (
            f"{opening} Even {estimate.particles:,} particles are too few, since the model finds these data so "
            "hard to produce. Try parameters that fit better, an overdispersed observation, or a larger --effort."
        )
    more = effort * max(2, math.ceil(1.5 * goal.needed(estimate) / goal.work))
    return f"{opening} It would take --effort {more:.2g} (effort= in Python), or thereabouts."


@run_options()
def pfilter(
    model: Model,
    particles: int = _PARTICLES,
    reps: int = 10,
    *,
    method: str = "particle",
    precision: float | None = None,
    effort: float = 1.0,
    params: Params = None,
    means: bool = False,
    quantiles: Sequence[float] = (),
    trajectories: int = 0,
    **run: Unpack[RunOptions],
) -> FilterResult:
    """The log likelihood from `reps` filters, or exactly if nothing in the process is random.

    With `precision`, those filters are only the first: more and larger ones follow until the standard error is
    reliable and that small. `effort` scales the limit on their work.

    `means` and `quantiles` (levels such as 0.025) add summaries of the states, and `trajectories` that many
    ancestral lines. Only trajectories make memory grow with the length of the series.

    `method` "kalman" is exact for a linear Gaussian model. "direct" averages over `particles` independent
    paths with no resampling, which serves only for very short series.
    """
    filters = {"particle": filter_task, "kalman": kalman_task, "direct": direct_task}
    system = with_data(model)
    values, times = system.values(params), system.dataset.times
    exact = one_of(method, "method", filters) == "kalman" or system.is_deterministic
    particles, reps = whole_number(particles, "particles"), whole_number(reps, "reps")
    particles, reps = (1, 1) if exact else (particles, reps)
    levels = tuple(fraction(level, "A quantile's level") for level in np.ravel(quantiles).tolist())
    lines = whole_number(trajectories, "trajectories", 0)
    _refuse_extras(method, bool(means or levels), lines)
    check_memory(32 * reps * (len(times) + 50), f"{reps:,} replicates", "Use fewer.")
    size = particle_bytes(system, len(times) if lines else 0) if method == "particle" else 0
    goal = _goal(precision, effort, method, steps_per_particle(system, values), size)
    reps = max(reps, FEWEST_REPS) if goal and not exact else reps
    drawing = FEWEST_REPS if goal and not exact else reps  # the replicates that give trajectories
    with Runner(system, "pfilter", **run) as runner:

        def task_of(count: int, rep: int) -> Task:
            return {
                "values": values,
                "particles": count or 1,
                "seed": derive_seed(runner.seed, "pfilter", rep, *([count] if count > particles else [])),
                "means": bool(means or levels),
                "levels": list(levels),
                "trajectories": len(range(rep, lines, drawing)) if rep < drawing else 0,
            }

        def run_filters(count: int, numbers: range) -> list[Outcome]:
            at_once = min(len(numbers), runner.threads)
            what = f"{at_once} filter(s) of {count:,} particles at once"
            check_memory(size * count * at_once, what, "Use fewer particles or threads.")
            label = f"Filtering with {count:,}" if goal else "Filtering"
            return runner.map(filters[method], [task_of(count, rep) for rep in numbers], label)

        if goal and not exact:
            refined = refine(run_filters, values, runner.seed, goal, particles, reps)
            estimate, outcomes, reached = refined.estimate, refined.filters, refined.reached
        else:
            outcomes, reached = run_filters(particles, range(reps)), True
            estimate = pooled(values, outcomes, 0 if exact else particles, runner.seed)
        conditional, ess = (
            np.array([outcome[key] for outcome in outcomes]) for key in ("conditional", "ess")
        )
        runner.record(estimate.as_evaluation("pfilter" if method == "particle" else method))
        tasks = [task_of(estimate.particles, rep) for rep in range(len(outcomes))]
        warnings = failure_warnings(runner, tasks, ess) if method == "particle" or exact else []
    reliable = estimate.reliable
    if method == "direct" and not exact:
        doubts = direct_warnings(system, particles, conditional, ess)
        warnings, reliable = warnings + doubts, not doubts and estimate.se is not None
    else:
        warnings += filter_warnings.reliability(system, estimate, conditional, ess)
    if goal and not reached:
        warnings.append(_out_of_reach(goal, estimate, effort))
    return FilterResult(
        model=model_of(system),
        seed=runner.seed,
        warnings=tuple(warnings),
        loglik=estimate.loglik,
        se=estimate.se,
        reliable=reliable,
        precision=goal.precision if goal else None,
        precision_reached=reached if goal else None,
        replicates=estimate.replicates,
        particles=estimate.particles,
        method="exact" if exact and method != "kalman" else method,
        params=system.parameters_of(values),
        constants=system.constants_of(values),
        times=times,
        conditional_loglik=pooled_conditional(conditional),
        ess=ess.mean(axis=0),
        failures=(ess == 0).sum(axis=0),
        quantile_levels=levels,
        _conditional_by_replicate=conditional,
        _ess_by_replicate=ess,
        **_summaries(system, outcomes, levels),  # type: ignore[arg-type]
    )
