"""The parametric bootstrap: simulate data at the estimate, and fit each set again."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import fraction, whole_number
from pompdsl.engine.paths import simulate_paths
from pompdsl.engine.run import Run
from pompdsl.errors import PompError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import listing
from pompdsl.inference.core.likelihood import first_line
from pompdsl.inference.core.panel_space import observed, space_of
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.core.space import Fixed, Space
from pompdsl.inference.core.unit_tasks import naming_unit, unit_seed
from pompdsl.inference.fitting.best_point import best_point, settled
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.plan import TOLERANCE, Plan
from pompdsl.inference.fitting.search import Effort, Search, exploring, refining
from pompdsl.inference.intervals.interval_table import (
    IntervalTable,
    known,
    reported,
    require_table,
    table_fields,
)
from pompdsl.inference.intervals.profile_points import height, released
from pompdsl.kernels.layout import IDENTITY
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.model import Model
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.plots import profiles as plots_profiles
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

REPLICATES, ITERATIONS, REPS = 200, 20, 2
NOT_A_POSTERIOR = (
    "These are estimates from data simulated at the fit (a parametric bootstrap), not a posterior."
)
_MOST_REJECTED = 100  # simulations in a row
_FEWEST_BEYOND = 2.5  # replicates beyond each end of the interval
_RAN_OFF = 8.0  # from the estimate, on the estimation scale


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BootstrapResult(IntervalTable):
    """`draws` maps each name to its `n` refitted values, which are NaN for the `failures`."""

    n: int
    failures: int
    bias: dict[str, float | None]
    draws: dict[str, np.ndarray]
    _logliks: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """One row for each simulated data set, numbered from 1, with the log likelihood of its fit."""
        named = self.params | self.draws | self.constants
        # Not `loglik`, by which `--params` would pick a row: these belong to other data.
        return frame_of([("replicate", np.arange(1, self.n + 1))], named, [("refit_loglik", self._logliks)])

    def plot(self) -> Figure:
        """A histogram for each quantity."""
        title = (
            f"{self.model.name}: {self.n - self.failures:,} bootstrap fits, {100 * self.level:g}% intervals"
        )
        return self._plot_by_unit(title) or plots_profiles.bootstrap(
            title, self.draws, self._estimates, self.intervals
        )

    def to_inference_data(self) -> InferenceData:
        """The fits that succeeded are the draws of one chain. It is not a posterior."""
        kept, dims = np.isfinite(self._logliks), ["chain", "draw"]
        groups = {
            "posterior": {name: (dims, values[None, kept]) for name, values in self.draws.items()},
            "sample_stats": {"loglik": (dims, self._logliks[None, kept])},
        }
        about: dict[str, Any] = {"params": self.params, "failures": self.failures}
        return self._to_arviz(groups, method="bootstrap", note=NOT_A_POSTERIOR, **about)

    def _describe(self) -> str:
        counts = f"{self.n:,} data sets, {self.failures:,} failed"
        return f"Parametric bootstrap of {self.model.name}: {counts}, seed {self.seed}\n\n{self._tables()}"

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"bias": self.bias, "n": self.n, "failures": self.failures}


def with_simulated_data(
    system: System, values: dict[str, float], seed: int, control: Control
) -> System | None:
    """What is missing in the data stays missing. A simulation that meets `reject` is drawn again."""
    run, data = Run(system.compiled, values, needs=("rmeasure",), stop=control.stop), system.dataset
    run.plan.keeps_gaps = True
    for attempt in range(_MOST_REJECTED):
        paths = simulate_paths(run, 1, derive_seed(seed, "data", attempt))
        if not any(
            np.isnan(paths[name][0][~np.isnan(real)]).any() for name, real in data.observations.items()
        ):
            drawn = {
                name: np.where(np.isnan(real), np.nan, paths[name][0])
                for name, real in data.observations.items()
            }
            return system.with_dataset(replace(data, observations=drawn))
    return None


def _twin(
    system: System | Panel, values: dict[str, float], seed: int, control: Control
) -> System | Panel | None:
    if not isinstance(system, Panel):
        return with_simulated_data(system, values, seed, control)
    datasets = {}
    for label, own in system.by_unit(values).items():
        with naming_unit(system, label):
            if not (unit := with_simulated_data(system.unit(label), own, unit_seed(seed, label), control)):
                return None
        datasets[label] = unit.dataset
    return system.with_datasets(datasets)


def bootstrap_task(system: System | Panel, task: Task, control: Control) -> Outcome:
    seed, fixed = task["seed"], task["fixed"]
    try:
        twin = _twin(system, task["values"], seed, control)
    except ModelError as fault:
        return {"failure": f"the simulation met an impossible value ({first_line(fault)})"}
    if twin is None:
        return {"failure": f"{_MOST_REJECTED} simulations in a row met `reject`"}
    quiet, searcher = Control(control.stop, control.threads), searcher_for(twin)

    def search(values: dict[str, float], effort: Effort, number: int) -> Search:
        own = {"values": values, "fixed": fixed, "effort": asdict(effort), "seed": derive_seed(seed, number)}
        found = Search.of(own, searcher.search(twin, own, quiet), searcher.estimate)
        control.advance(1 / (task["starts"] + 1))
        return found

    space = space_of(twin, task["values"], fixed)
    others = space.starts(task["starts"] - 1, seed) if task["starts"] > 1 else []
    estimate = space.to_estimation(space.values)
    if ((inner := released(space, estimate)) != estimate).any():
        others.insert(0, space.point(inner))
    counts = task["particles"], task["iterations"]
    ends = [search(start, exploring(*counts), k + 1).end for k, start in enumerate([task["values"], *others])]
    last = replace(
        refining(*counts), check_reps=task["reps"], finishing=task["finishing"], tolerance=task["tolerance"]
    )
    found = search(max(ends, key=height).values, last, 0)
    if not math.isfinite(found.end.loglik):
        return {"failure": "no search found parameters at which the simulated data are possible"}
    return {"values": found.end.values, "loglik": found.end.loglik, "shortfall": found.shortfall}


def _warnings(space: Space, result: BootstrapResult, reasons: Counter[str]) -> list[str]:
    warnings, kept = [], np.isfinite(result._logliks)
    if reasons:
        warnings.append(
            f"{result.failures:,} of {result.n:,} data sets failed and were left out, which can bias the "
            f"intervals. Most often, {reasons.most_common(1)[0][0]}."
        )
    if kept.sum() < (enough := math.ceil(round(2 * _FEWEST_BEYOND / (1 - result.level), 6))):
        warnings.append(
            f"{kept.sum():,} fits are too few to place the ends of a {100 * result.level:g}% interval. "
            f"Use at least {enough:,}."
        )
    moved = space.to_estimation({name: result.draws[name][kept] for name in space.estimated})
    ran_off = (np.abs(moved - space.to_estimation(space.values)) > _RAN_OFF) | (np.abs(moved) > 2 * _RAN_OFF)
    often = (space.kinds != IDENTITY) & (ran_off.mean(axis=0) >= (1 - result.level) / 2)
    if often.any():
        warnings.append(
            f"In many fits {listing(np.array(space.names)[often].tolist(), 8)} ran towards a bound of its "
            "domain, so its sd and that end of its interval only show where the search stopped. "
            "Use `profile`."
        )
    if biased := [name for name, sd in result.sd.items() if sd and abs(result.bias[name] or 0) > sd]:
        warnings.append(
            f"The fits of {listing(biased, 8)} lie to one side of the estimate by more than their sd. "
            "A percentile interval does not correct this bias; compare it with `profile`."
        )
    return warnings


def _result(space: Space, outcomes: list[Outcome], level: float, seed: int) -> BootstrapResult:
    reasons = Counter(outcome["failure"] for outcome in outcomes if "failure" in outcome)
    logliks = np.array([outcome.get("loglik", np.nan) for outcome in outcomes])
    kept = np.isfinite(logliks)
    if kept.sum() < 2:
        raise PompError(
            f"The bootstrap failed for {reasons.total():,} of {len(outcomes):,} data sets. "
            f"Most often, {reasons.most_common(1)[0][0]}."
        )
    ends = {
        k: np.array([o["values"][k] if "values" in o else np.nan for o in outcomes]) for k in space.estimated
    }
    draws = {name: np.where(kept, values, np.nan) for name, values in reported(space, ends).items()}
    table, tail = np.array([values[kept] for values in draws.values()]), (1 - level) / 2
    with np.errstate(all="ignore"):
        fields = table_fields(space, list(draws), np.atleast_2d(np.cov(table)))
        # The k-th smallest of n has on average k/(n + 1) of the distribution below it.
        lowers, uppers = np.quantile(table, [tail, 1 - tail], axis=1, method="weibull")
        means, estimates = table.mean(axis=1), fields["params"] | fields["derived"]
    result = BootstrapResult(
        **fields,
        seed=seed,
        level=level,
        intervals={name: (known(lowers[k]), known(uppers[k])) for k, name in enumerate(draws)},
        n=len(outcomes),
        failures=reasons.total(),
        bias={name: known(means[k] - estimates[name]) for k, name in enumerate(draws)},
        draws=draws,
        _logliks=logliks,
    )
    warnings = _warnings(space, result, reasons)
    if (short := sum(outcome.get("shortfall", 0.0) > 1 for outcome in outcomes)) > len(outcomes) / 10:
        warnings.append(
            f"{short:,} of {len(outcomes):,} fits may have stopped more than 1 below their maximum, which "
            "distorts the intervals. Use more --effort."
        )
    return replace(result, warnings=tuple(warnings))


@run_options()
def bootstrap(
    model: Model,
    n: int = REPLICATES,
    *,
    fit: FitResult | None = None,
    level: float = 0.95,
    particles: int | None = None,
    iterations: int | None = None,
    reps: int | None = None,
    starts: int = 1,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> BootstrapResult:
    """Percentile intervals from fitting n data sets, simulated at the estimate with the data's own gaps.

    The estimate is that of `fit`, else the store's best point, else a new fit. Each set gets `starts`
    searches, the first from the estimate and the others from the `search` box, and the best is finished as
    `fit` would. `reps` filters then give its log likelihood.
    """
    system, held = settled(observed(model), fit, params, fixed)
    if isinstance(system, Panel):
        system.require_uncoupled("bootstrap")
    space, level, n = (
        space_of(system, system.values(), held),
        fraction(level, "level"),
        whole_number(n, "n", 2),
    )
    require_table(space)
    plan, starts = (
        Plan.checked(
            particles=particles, iterations=iterations, reps=reps, tolerance=tolerance, effort=effort
        ),
        whole_number(starts, "starts"),
    )
    with Runner(system, "bootstrap", **run) as runner:
        best = best_point(runner, space, fit, plan)
        counts = {
            "particles": plan.particles_for(best.spread),
            "iterations": plan.iterations or ITERATIONS,
            "reps": plan.reps or REPS,
            "starts": starts,
            "finishing": plan.refit_limit(space.series_freedom),
            "tolerance": plan.tolerance,
        }
        tasks = [
            {"values": best.values, "fixed": held, **counts, "seed": derive_seed(runner.seed, "bootstrap", k)}
            for k in range(n)
        ]
        outcomes = runner.map(bootstrap_task, tasks, "Fitting simulated data")
    result = _result(space_of(system, best.values, held), outcomes, level, runner.seed)
    return replace(result, warnings=(*best.warnings, *result.warnings))
