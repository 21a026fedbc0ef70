"""The particle filter: the likelihood at one point, and what the hidden states were."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Unpack

import numpy as np

from pompdsl.arguments import finite_number, fraction, one_of, whole_number
from pompdsl.engine.run import Run, check_memory
from pompdsl.engine.swarm import Swarm
from pompdsl.errors import UsageError
from pompdsl.inference.core.likelihood import Estimate, pooled
from pompdsl.inference.core.precision import FEWEST_REPS, Goal, particle_bytes, refine, steps_per_particle
from pompdsl.inference.core.unit_tasks import UnitRunner, map_units, unit_seed
from pompdsl.inference.filtering import filter_warnings
from pompdsl.inference.filtering.coupled_filter import filter_blocks, of_joined
from pompdsl.inference.filtering.direct import direct_task, direct_warnings
from pompdsl.inference.filtering.ekf_result import ekf_result
from pompdsl.inference.filtering.extended_kalman import ekf_standing, ekf_task
from pompdsl.inference.filtering.filter_result import ByState, FilterResult, pooled_conditional, series_result
from pompdsl.inference.filtering.filter_summaries import Genealogy, Moments
from pompdsl.inference.filtering.kalman import kalman_task
from pompdsl.inference.filtering.panel_filter import PanelFilterResult, panel_result
from pompdsl.model.model import Model, behind
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import Params, System
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Evaluation, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

__all__ = ["FilterResult", "failure_warnings", "filter_task", "pfilter", "pooled_conditional"]

_PROGRESS_UPDATES = 20
_WORK_WORTH_SHOWING = 2e7  # particle-steps
_MOST_WORK, _MOST_DEFAULT_RUNS = (
    5e9,
    20,
)  # for a precision: particle-steps, or so many default runs if that is more
_PARTICLES = 10_000
_MOST_BYTES = 1e9  # of one block filter, beyond which a precision is sought with more replicates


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


def failure_warnings(runner: Runner | UnitRunner, tasks: list[Task], ess: np.ndarray) -> list[str]:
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


_FILTERS = {"particle": filter_task, "kalman": kalman_task, "direct": direct_task, "ekf": ekf_task}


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


def _refuse_extras(method: str, summaries: bool, lines: int) -> None:
    if lines and method != "particle":
        raise UsageError(f"Trajectories come from the particle filter; the {method} method has none.")
    if summaries and method == "direct":
        raise UsageError(
            "The direct method gives the likelihood alone. For the states, use the particle filter."
        )


def _check_goal(precision: float | None, effort: float, method: str) -> None:
    for name, value in (("precision", 1.0 if precision is None else precision), ("effort", effort)):
        if finite_number(value, name) <= 0:
            raise UsageError(f"{name} must be above 0, not {value!r}.")
    if precision is None:
        if effort != 1:
            raise UsageError("effort limits the work for a stated precision, so give the precision too.")
    elif method == "direct":
        raise UsageError(
            "The direct method cannot work to a precision. Use the particle filter, the default."
        )


def _out_of_reach(goal: Goal, estimate: Estimate, effort: float) -> str:
    opening = f"A precision of {goal.precision:g} cannot be reached within the limit on work."
    if estimate.is_noisy:
        return (
            f"{opening} Even {estimate.particles:,} particles are too few, since the model finds these data so "
            "hard to produce. Try parameters that fit better, an overdispersed observation, or a larger --effort."
        )
    more = effort * max(2, math.ceil(1.5 * goal.needed(estimate) / goal.work))
    return f"{opening} It would take --effort {more:.2g} (effort= in Python), or thereabouts."


@dataclass(frozen=True)
class _Request:
    method: str
    exact: bool
    particles: int
    reps: int
    means: bool
    levels: tuple[float, ...]
    lines: int
    precision: float | None
    effort: float
    least_work: float = _MOST_WORK


@dataclass(frozen=True)
class _Series:
    """The filters of a single series, or of one unit."""

    runner: Runner | UnitRunner
    system: System
    values: dict[str, float]
    seed: int
    request: _Request

    @cached_property
    def _bytes(self) -> int:
        generations = len(self.system.dataset.times) if self.request.lines else 0
        return particle_bytes(self.system, generations) if self.request.method == "particle" else 0

    def _task(self, count: int, rep: int) -> Task:
        request = self.request
        drawing = (
            FEWEST_REPS if request.precision and not request.exact else request.reps
        )  # give trajectories
        return {
            "values": self.values,
            "particles": count or 1,
            "seed": derive_seed(self.seed, "pfilter", rep, *([count] if count > request.particles else [])),
            "means": request.means,
            "levels": list(request.levels),
            "trajectories": len(range(rep, request.lines, drawing)) if rep < drawing else 0,
        }

    def tasks(self, count: int, numbers: range) -> list[Task]:
        at_once = min(len(numbers), self.runner.threads)
        what = f"{at_once} filter(s) of {count:,} particles at once"
        check_memory(self._bytes * count * at_once, what, "Use fewer particles or threads.")
        return [self._task(count, rep) for rep in numbers]

    def result(self, first: list[Outcome] | None = None) -> FilterResult:
        """`first` are the outcomes of the first round, if it has been run."""
        system, values, request, goal = self.system, self.values, self.request, None
        method, particles, exact = request.method, request.particles, request.exact

        def run_filters(count: int, numbers: range) -> list[Outcome]:
            if first and (count, numbers.start) == (particles, 0):
                return first
            label = f"Filtering with {count:,}" if request.precision else "Filtering"
            return self.runner.map(_FILTERS[method], self.tasks(count, numbers), label)

        if request.precision and not exact:
            steps = steps_per_particle(system, values)
            work = max(request.least_work, _MOST_DEFAULT_RUNS * FEWEST_REPS * _PARTICLES * steps)
            goal = Goal(
                float(request.precision), request.effort * work, steps, self._bytes, all_or_nothing=True
            )
            refined = refine(run_filters, values, self.seed, goal, particles, request.reps)
            estimate, outcomes, reached = refined.estimate, refined.filters, refined.reached
        else:
            outcomes, reached = run_filters(particles, range(request.reps)), True
            estimate = pooled(values, outcomes, 0 if exact else particles, self.seed)
        conditional, ess = (np.array([each[key] for each in outcomes]) for key in ("conditional", "ess"))
        warnings, reliable = [], estimate.reliable
        if (method == "particle" or exact) and not ess.all():
            tasks = [self._task(estimate.particles, rep) for rep in range(len(outcomes))]
            warnings += failure_warnings(self.runner, tasks, ess)
        if method == "direct" and not exact:
            doubts = direct_warnings(system, particles, conditional, ess)
            warnings, reliable = warnings + doubts, not doubts and estimate.se is not None
        else:
            warnings += filter_warnings.reliability(system, estimate, conditional, ess)
        if goal and not reached:
            warnings.append(_out_of_reach(goal, estimate, request.effort))
        return replace(
            series_result(system, estimate, conditional, ess),
            warnings=tuple(warnings),
            reliable=reliable,
            precision=request.precision and float(request.precision),
            precision_reached=reached if request.precision else None,
            method="exact" if exact and method != "kalman" else method,
            quantile_levels=request.levels,
            **_summaries(system, outcomes, request.levels),  # type: ignore[arg-type]
        )


def _by_units(runner: Runner, panel: Panel, values: dict[str, float], request: _Request) -> PanelFilterResult:
    count, reps, precision = len(panel.labels), request.reps, request.precision
    own = replace(
        request, precision=precision and precision / math.sqrt(count), least_work=_MOST_WORK / count
    )

    series = {
        label: _Series(UnitRunner(runner, label), panel.unit(label), part, unit_seed(runner.seed, label), own)
        for label, part in panel.by_unit(values).items()
    }
    tasks = [
        (label, task) for label, each in series.items() for task in each.tasks(own.particles, range(reps))
    ]
    outcomes = map_units(runner, _FILTERS[request.method], tasks, "Filtering")
    units = {
        label: series[label].result(outcomes[k * reps : (k + 1) * reps]) for k, label in enumerate(series)
    }
    return panel_result(panel, values, runner.seed, units, precision)


def _by_blocks(
    runner: Runner, panel: Panel, values: dict[str, float], request: _Request, size: int
) -> PanelFilterResult:
    if request.method != "particle":
        raise UsageError(f"The {request.method} method takes one unit at a time, so it has no blocks.")
    if request.levels or request.lines:
        raise UsageError(
            "The block filter gives the likelihood and the states' means, but no quantiles or trajectories. "
            "Ask for `means`."
        )
    particles, reps, precision = request.particles, request.reps, request.precision
    first, count = panel.unit(panel.labels[0]), len(panel.labels)
    steps = count * steps_per_particle(first, panel.unit_values(values, panel.labels[0]))
    work = request.effort * max(_MOST_WORK, _MOST_DEFAULT_RUNS * FEWEST_REPS * _PARTICLES * steps)
    while True:
        result = filter_blocks(runner, panel, values, particles, reps, size, means=request.means)
        if precision is None:
            return result
        shortage = math.inf if result.se is None else (result.se / precision) ** 2
        work, growth = work - particles * reps * steps, math.ceil(min(max(1.25 * shortage, 3), 8))
        reached = result.reliable and shortage <= 1
        if reached or max(growth, shortage * result.reliable) * particles * reps * steps > work:
            break
        is_large = growth * particles * count * particle_bytes(first) > _MOST_BYTES
        particles, reps = (particles, growth * reps) if is_large else (growth * particles, reps)
    advice = (
        f"A precision of {precision:g} cannot be reached within the limit on work. Try a larger --effort."
    )
    warnings = (*result.warnings, *[advice] * (not reached))
    return replace(result, warnings=warnings, precision=float(precision), precision_reached=reached)


def _block_size(subject: System | Panel, given: int | None) -> int:
    if given is None:
        return 1
    if not isinstance(subject, Panel):
        raise UsageError(f"A block is made of units, but {subject.name} has no `unit` statement.")
    size = min(whole_number(given, "block_size"), len(subject.labels))
    if size > 1 and any(len(each.times) < len(subject.times) for each in subject.datasets.values()):
        raise UsageError(
            "The units of a block need the same times. These are independent, so leave the size out."
        )
    return size


def _by_ekf(
    subject: System | Panel,
    values: dict[str, float],
    request: _Request,
    by_particles: Callable[[], FilterResult],
    run: RunOptions,
) -> FilterResult:
    """Only the particle filter's likelihood enters a store."""
    coupled = subject.with_params(values) if isinstance(subject, Panel) and subject.is_coupled else None
    subject = coupled.joined() if coupled else subject
    standing, check = ekf_standing(subject, values), by_particles()
    method = "particle" if subject.is_deterministic else "ekf"
    request = replace(request, method=method, exact=True, particles=1, reps=1, precision=None)
    with Runner(subject, "pfilter", **run | {"seed": check.seed}) as runner:
        if isinstance(subject, Panel):
            return ekf_result(_by_units(runner, subject, values, request), check, *standing)
        found = _Series(runner, subject, values, runner.seed, request).result()
    return ekf_result(of_joined(coupled, found) if coupled else found, check, *standing)


@run_options()
def pfilter(
    model: Model,
    particles: int = _PARTICLES,
    reps: int = 10,
    *,
    method: str = "particle",
    precision: float | None = None,
    effort: float = 1.0,
    block_size: int | None = None,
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
    paths with no resampling, which serves only for very short series. "ekf" is the extended Kalman filter, which
    approximates any model by a linear Gaussian one; the result's `particle` is the particle filter's, to judge it by.

    The units of a panel are filtered one by one. Coupled units get the block filter, which is approximate unless
    `block_size` is their number. The result then has `unit_loglik` and `unit_se`.
    """
    subject = behind(model)
    subject.require_data()
    values = subject.values(params)
    exact = one_of(method, "method", _FILTERS) == "kalman" or subject.is_deterministic
    particles, reps = whole_number(particles, "particles"), whole_number(reps, "reps")
    levels = tuple(fraction(level, "A quantile's level") for level in np.ravel(quantiles).tolist())
    lines = whole_number(trajectories, "trajectories", 0)
    _refuse_extras(method, bool(means or levels), lines)
    _check_goal(precision, effort, method)
    particles, reps = (1, 1) if exact else (particles, max(reps, FEWEST_REPS) if precision else reps)
    request = _Request(
        method, exact, particles, reps, bool(means or levels), levels, lines, precision, effort
    )
    size = _block_size(subject, block_size)
    if method == "ekf":
        check = partial(
            pfilter, model, particles, reps, precision=precision, effort=effort, block_size=block_size
        )
        return _by_ekf(subject, values, request, partial(check, params=params, **run), run)
    written_out = None
    if isinstance(subject, Panel) and subject.is_coupled and method != "particle":
        # With every unit written out, these methods need no blocks.
        written_out = subject.with_params(params or {})
        subject = written_out.joined()
    count = sum(len(each.times) + 50 for each in datasets_of(subject))
    check_memory(32 * reps * count, f"{reps:,} replicates", "Use fewer.")
    with Runner(subject, "pfilter", **run) as runner:
        if not isinstance(subject, Panel):
            result = _Series(runner, subject, values, runner.seed, request).result()
        elif subject.is_coupled or size > 1:
            result = _by_blocks(runner, subject, values, request, size)
        else:
            result = _by_units(runner, subject, values, request)
        if size == 1:  # the store must not rank other sizes of block, whose biases differ, beside these
            name = "pfilter" if method == "particle" else method
            name = (
                "approximate block filter"
                if result.method == "block" and subject.resolved.is_coupled
                else name
            )
            reps = len(result.replicates)
            runner.record(
                Evaluation(values, result.loglik, result.se, result.particles, reps, name, runner.seed)
            )
    return of_joined(written_out, result) if written_out else result
