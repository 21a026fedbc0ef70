"""Whether to trust a likelihood: the hard observations, the Monte Carlo error and the effect of the step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.engine.run import check_memory
from pompdsl.export.tables import text_table, with_error
from pompdsl.inference.core.likelihood import Estimate, with_verdict
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.filtering import filter_warnings
from pompdsl.inference.filtering.pfilter import failure_warnings, filter_task, pooled_conditional
from pompdsl.language.functions import STEP
from pompdsl.model.model import Model, model_of, with_data
from pompdsl.model.system import Params, System
from pompdsl.plots import diagnosis as plots_diagnosis
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SIZES = (16, 4, 1)  # the largest filter is this many times each of the others
_HARDEST = 5
_LEAST_REPS = 4
_TARGET_SD = 1.0  # of one filter's log likelihood: a variance near 1 serves searches and PMCMC
_FEWEST_RECOMMENDED = 100
_STEP_LEVEL = 0.01  # the chance of calling Monte Carlo error a change
_SMALL_CHANGE = 0.1  # log units, which alter no conclusion


@dataclass(frozen=True)
class _Filters:
    """Replicates at one size and step. The arrays have a row for each."""

    estimate: Estimate
    conditional: np.ndarray
    ess: np.ndarray
    failure_warnings: list[str]

    @property
    def failed(self) -> int:
        return int(np.isinf(self.estimate.replicates).sum())

    @property
    def sd(self) -> float | None:
        """Of single filters. None if any failed, since the spread then has no bound."""
        return None if self.failed else float(np.std(self.estimate.replicates, ddof=1))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnosis(Result):
    """`hardest` and `by_particles` are lists of rows, and `halved_step` is one; None where it does not apply.

    `recommended_particles` is 0 for an exact likelihood, and None where filters fail.
    """

    loglik: float
    se: float | None
    reliable: bool = True
    params: dict[str, float]
    constants: dict[str, float]
    hardest: list[dict[str, Any]]
    by_particles: list[dict[str, Any]]
    recommended_particles: int | None
    halved_step: dict[str, Any] | None
    _ladder: list[_Filters]
    _halved: _Filters | None
    _step_verdict: str

    def to_frame(self) -> pd.DataFrame:
        """One row for each time, from the largest filters."""
        data = self._system.dataset
        observed = {name: data.observations[name] for name in self.model.observation_names}
        return frame_of(
            [(data.time_name, data.times)],
            observed,
            [*_by_time(self._ladder[-1]).items(), *self._axis.columns(data.times)],
        )

    def plot(self) -> Figure:
        data, largest = self._system.dataset, self._ladder[-1]
        by_time, by_step = _by_time(largest), {}
        if self.halved_step and self._halved:
            step = self.halved_step["step"]
            by_step = {step: largest.estimate.replicates, step / 2: self._halved.estimate.replicates}
        return plots_diagnosis.diagnosis(
            f"{self.model.name}: log likelihood {with_verdict(self.loglik, self.se, self.reliable)}",
            self._axis,
            data.times,
            by_time["conditional_loglik"],
            by_time.get("ess"),
            np.searchsorted(data.times, [row["time"] for row in self.hardest]).tolist(),
            {f.estimate.particles: f.estimate.replicates for f in self._ladder if f.estimate.particles},
            by_step,
        )

    def to_inference_data(self) -> Any:
        """Replicates are the draws of `sample_stats`."""
        logliks = np.array([filters.estimate.replicates for filters in self._ladder]).T
        stats = {
            "loglik": (["chain", "draw", "particles"], logliks[None]),
            "conditional_loglik": (["chain", "draw", "time"], self._ladder[-1].conditional[None]),
            "ess": (["chain", "draw", "time"], self._ladder[-1].ess[None]),
        }
        if self._halved:
            stats["halved_step_loglik"] = (["chain", "draw"], self._halved.estimate.replicates[None])
        sizes = [filters.estimate.particles for filters in self._ladder]
        about = {"loglik": self.loglik, "se": self.se, "params": self.params}
        return self._to_arviz({"sample_stats": stats}, {"particles": sizes}, method="diagnose", **about)

    def _describe(self) -> str:
        names = self.model.observation_names[:4]
        columns = {
            "conditional_loglik": "log likelihood",
            "ess": "ESS",
            "variance_share": "share of variance",
        }
        keys = [key for key in columns if self.by_particles or key == "conditional_loglik"]
        rows = [
            (
                *self._axis.texts(row["time"]),
                *(row["observed"][name] for name in names),
                *(row[key] for key in keys),
            )
            for row in self.hardest
        ]
        seed = f", seed {self.seed}" if self.by_particles else ""
        lines = [
            f"Log likelihood of {self.model.name}: {with_verdict(self.loglik, self.se, self.reliable)}{seed}",
            "\nHardest to fit",
            text_table((self._system.dataset.time_name, *names, *(columns[key] for key in keys)), rows),
            "\nMonte Carlo error",
        ]
        if self.by_particles:
            sizes = [
                (
                    f"{row['particles']:,}",
                    with_error(row["loglik"], row["se"])
                    + (", unreliable" if row["se"] and not row["reliable"] else ""),
                    row["sd"],
                    row["failed"],
                )
                for row in self.by_particles
            ]
            reps = len(self._ladder[-1].conditional)
            lines.append(text_table(("particles", f"from {reps:,} filters", "sd of one", "failed"), sizes))
        return "\n".join([*lines, self._advice(), "\nThe step", self._step_verdict])

    def _advice(self) -> str:
        wanted = self.recommended_particles
        if wanted == 0:
            return "None: nothing in the process is random, so the likelihood is exact."
        if wanted is None:
            return "No number of particles can be recommended while filters fail."
        if wanted > self.by_particles[-1]["particles"]:
            return (
                f"Use at least {wanted:,} particles to bring one filter's sd to {_TARGET_SD:g}. That is "
                "extrapolated, and a poor fit can need far more: diagnose again with that many."
            )
        return f"Use {wanted:,} particles or more: one filter's sd is then about {_TARGET_SD:g} or less."

    def _fields(self) -> dict[str, Any]:
        keys = (
            "loglik",
            "se",
            "reliable",
            "params",
            "constants",
            "hardest",
            "by_particles",
            "recommended_particles",
            "halved_step",
        )
        return {key: getattr(self, key) for key in keys}


def _run_filters(
    runner: Runner, system: System, values: dict[str, float], particles: int, reps: int, label: str
) -> _Filters:
    tasks = [
        {
            "values": values,
            "particles": particles or 1,
            "seed": derive_seed(runner.seed, "diagnose", label, particles, rep),
            "means": False,
            "levels": [],
            "trajectories": 0,
        }
        for rep in range(reps)
    ]
    outcomes = runner.map(filter_task, tasks, f"{label} with {particles or 1:,}", system=system)
    conditional, ess = (np.array([outcome[key] for outcome in outcomes]) for key in ("conditional", "ess"))
    estimate = Estimate.of_filters(values, conditional, ess, particles, runner.seed)
    if system is not runner.system:
        return _Filters(estimate, conditional, ess, [])
    runner.record(estimate.as_evaluation("diagnose"))
    return _Filters(estimate, conditional, ess, failure_warnings(runner, tasks, ess))


def _by_time(filters: _Filters) -> dict[str, np.ndarray]:
    columns = {"conditional_loglik": pooled_conditional(filters.conditional)}
    if filters.estimate.particles:
        variances = np.ma.masked_invalid(filters.conditional).var(axis=0).filled(np.nan)
        total = np.nansum(variances)
        columns |= {"ess": np.median(filters.ess, axis=0), "variance_share": variances / (total or 1)}
    return columns


def _hardest(system: System, filters: _Filters) -> list[dict[str, Any]]:
    """The least likely observations, and then those that leave the fewest particles."""
    data, columns = system.dataset, _by_time(filters)
    seen = np.flatnonzero(~np.isnan(list(data.observations.values())).all(axis=0))
    rankings = [columns[key] for key in ("conditional_loglik", "ess") if key in columns]
    places = [
        place for ranking in rankings for place in seen[np.argsort(ranking[seen], kind="stable")[:_HARDEST]]
    ]
    return [
        {
            "time": float(data.times[place]),
            "observed": {name: float(data.observations[name][place]) for name in system.observation_names},
            **{
                key: float(columns[key][place]) if key in columns else None
                for key in ("conditional_loglik", "ess", "variance_share")
            },
        }
        for place in dict.fromkeys(places)
    ]


def _recommended(ladder: list[_Filters]) -> int | None:
    """The variance falls as 1/particles once it is small, so the sizes that reach the target count most."""
    if ladder[-1].sd is None:
        return None
    needs: list[float] = []
    floor = _FEWEST_RECOMMENDED
    for filters in reversed(ladder):
        if filters.sd is not None and (filters.sd <= _TARGET_SD or not needs):
            needs.append(filters.estimate.particles * (filters.sd / _TARGET_SD) ** 2)
        if filters.sd is None or filters.sd > _TARGET_SD:
            floor = max(floor, filters.estimate.particles + 1)
            break
    needed = max(float(np.mean(needs)), floor)
    power = 10 ** math.floor(math.log10(needed))
    return next(lead * power for lead in (1, 2, 5, 10) if lead * power >= needed)


def _why_not_halved(system: System) -> str:
    """Empty if the step can make a difference."""
    resolved, planner = system.resolved, system.compiled.planner
    rules = {state.rule for state in resolved.states}
    if planner.is_gridded or "next" in rules:
        return "Not applicable: in a discrete process, or with `next`, the step is part of the model."
    if not resolved.arrows and "derivative" not in rules:
        return "Not applicable: nothing changes between events."
    uses_step = STEP in resolved.inputs_of(resolved.process_formulas())
    if planner.solves_ode and not (uses_step or planner.time_dependence.pulses):
        return "Not applicable: the solver chooses its own steps."
    if resolved.process.kind == "gillespie" and not planner.time_dependence.drifts:
        return "Not applicable: each event is simulated exactly."
    return ""


def _halved_step(step: float, whole: Estimate, halved: Estimate) -> dict[str, Any]:
    from scipy.special import stdtrit

    change, error, moves = halved.loglik - whole.loglik, None, None
    if math.isfinite(change) and whole.se is not None and halved.se is not None:
        error = math.hypot(whole.se, halved.se)
        # Few degrees of freedom, since one heavy replicate can dominate either standard error.
        multiple = stdtrit(max(len(whole.replicates) - 1, 1), 1 - _STEP_LEVEL / 2)
        moves = bool(abs(change) > (multiple * error if whole.particles else _SMALL_CHANGE))
    found = {"loglik": halved.loglik, "se": halved.se, "change": change, "change_se": error, "moves": moves}
    return {"step": step, **found, "reliable": whole.reliable and halved.reliable}


def _step_verdict(halved: dict[str, Any]) -> str:
    step, change, error = halved["step"], halved["change"], halved["change_se"]
    opening = f"Halving the step from {step:.4g} to {step / 2:.4g}"
    if halved["moves"] is None:
        return (
            f"{opening} gives {with_error(halved['loglik'], halved['se'])}: too many runs failed to compare."
        )
    doubt = "" if halved["reliable"] else ", unreliable"
    opening += f" changes the log likelihood by {change:+.3g}" + (
        f" (se {error:.2g}{doubt})" if error else ""
    )
    if not halved["moves"]:
        if not error:
            return f"{opening}, which is too little to matter."
        vague = " That error is large, so use more particles to be sure." if error > 0.5 else ""
        return f"{opening}, which is within Monte Carlo error.{vague}"
    beyond = ", which is beyond Monte Carlo error" if error else ""
    if abs(change) <= _SMALL_CHANGE:
        return f"{opening}{beyond} but too little to matter."
    return f"{opening}{beyond}. The result depends on the step: shorten it until it does not, and fit again."


@run_options()
def diagnose(
    model: Model,
    particles: int = 10_000,
    reps: int = 20,
    *,
    params: Params = None,
    **run: Unpack[RunOptions],
) -> Diagnosis:
    """Run `reps` filters with `particles`, with a quarter and a sixteenth as many, and with half the step."""
    system = with_data(model)
    values, exact = system.values(params), system.is_deterministic
    particles, reps = whole_number(particles, "particles"), whole_number(reps, "reps", _LEAST_REPS)
    check_memory(128 * reps * (len(system.dataset.times) + 50), f"{reps:,} replicates", "Use fewer.")
    sizes, reps = ([0], 1) if exact else (sorted({max(particles // part, 1) for part in _SIZES}), reps)
    verdict, halved, comparison = _why_not_halved(system), None, None
    with Runner(system, "diagnose", **run) as runner:
        ladder = [_run_filters(runner, system, values, size, reps, "Filtering") for size in sizes]
        largest = ladder[-1]
        if not verdict:
            table = system.compiled.timetable(values)
            # A step longer than the intervals is never taken, and half of it might change nothing.
            step = min(table.step, float(table.dt.max(initial=0)) or table.step)
            halved = _run_filters(
                runner, system.with_recipe(step=step / 2), values, sizes[-1], reps, "Half step"
            )
            comparison = _halved_step(step, largest.estimate, halved.estimate)
            verdict = _step_verdict(comparison)
    warnings = list(largest.failure_warnings)
    warnings += filter_warnings.reliability(system, largest.estimate, largest.conditional, largest.ess)
    if comparison and comparison["moves"] and abs(comparison["change"]) > _SMALL_CHANGE:
        warnings.append(f"The log likelihood moves by {comparison['change']:+.3g} when the step is halved.")
    by_particles = [
        {
            "particles": size,
            "loglik": f.estimate.loglik,
            "se": f.estimate.se,
            "reliable": f.estimate.reliable,
            "sd": f.sd,
            "failed": f.failed,
        }
        for size, f in zip(sizes, ladder, strict=True)
        if size
    ]
    return Diagnosis(
        model=model_of(system),
        seed=runner.seed,
        warnings=tuple(warnings),
        loglik=largest.estimate.loglik,
        se=largest.estimate.se,
        reliable=largest.estimate.reliable,
        params=system.parameters_of(values),
        constants=system.constants_of(values),
        hardest=_hardest(system, largest),
        by_particles=by_particles,
        recommended_particles=0 if exact else _recommended(ladder),
        halved_step=comparison,
        _ladder=ladder,
        _halved=halved,
        _step_verdict=verdict,
    )
