"""Whether to trust a model: the hard observations, the residuals, the Monte Carlo error and the step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.engine.run import check_memory
from pompdsl.inference.core.by_unit import unit_warnings
from pompdsl.inference.core.likelihood import Estimate, with_verdict
from pompdsl.inference.core.panel_space import observed
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.core.unit_tasks import UnitRunner, unit_seed
from pompdsl.inference.criticism.diagnosis import TARGET_SD, Diagnosis, Filters, PanelDiagnosis, terms_by_time
from pompdsl.inference.criticism.residuals import Residuals, find_residuals
from pompdsl.inference.filtering import filter_warnings
from pompdsl.inference.filtering.block_filter import block_task
from pompdsl.inference.filtering.pfilter import failure_warnings, filter_task
from pompdsl.inference.fitting.panels.estimates import PanelEstimate
from pompdsl.inference.prediction.lookouts import map_series, series_of
from pompdsl.inference.prediction.parameter_draws import Draws, ParameterSource
from pompdsl.language.functions import STEP
from pompdsl.model.model import Model, model_of
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import Params, System
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

_SIZES = (16, 4, 1)  # the largest filter is this many times each of the others
_HARDEST = 5
_LEAST_REPS = 4
_FEWEST_RECOMMENDED = 100
_STEP_LEVEL = 0.01  # the chance of calling Monte Carlo error a change
_SMALL_CHANGE = 0.1  # log units, which alter no conclusion
_BY_BLOCKS = "These units are coupled, so the likelihood is the block filter's, which is approximate."


def unit_filter_task(system: System, task: Task, control: Control) -> Outcome:
    return {key: terms[None] for key, terms in filter_task(system, task, control).items()}


def _run_filters(
    runner: Runner, subject: System | Panel, values: dict[str, float], particles: int, reps: int, label: str
) -> dict[str, Filters]:
    """By series."""
    shared = {"values": values, "particles": particles or 1, "means": False, "levels": [], "trajectories": 0}
    tasks: list[Task] = [
        shared | {"seed": derive_seed(runner.seed, "diagnose", label, particles, rep)} for rep in range(reps)
    ]
    text, coupled = f"{label} with {particles or 1:,}", subject.resolved.is_coupled
    if isinstance(subject, System):
        outcomes, own = {"": runner.map(filter_task, tasks, text, system=subject)}, {"": values}
    else:
        work, own = block_task if coupled else unit_filter_task, subject.by_unit(values)
        outcomes = map_series(runner, subject, work, [task | {"block_size": 1} for task in tasks], text)
    found = {}
    for unit, filters in outcomes.items():
        conditional, ess = (np.array([each[key] for each in filters]) for key in ("conditional", "ess"))
        estimate, failures = Estimate.of_filters(own[unit], conditional, ess, particles, runner.seed), []
        if subject is runner.system and not unit:
            failures = failure_warnings(runner, tasks, ess)
        elif subject is runner.system and not coupled:
            again = [task | {"values": own[unit], "seed": unit_seed(task["seed"], unit)} for task in tasks]
            failures = failure_warnings(UnitRunner(runner, unit), again, ess)
        elif len(failed := np.flatnonzero((ess == 0).any(axis=0))):
            where = filter_warnings.name_observations(series_of(subject)[unit], failed)
            failures = [f"In some filters no particle can produce the data at {where}."]
        found[unit] = Filters(estimate, conditional, ess, failures)
    if subject is runner.system:
        runner.record(_total(values, found, runner.seed).as_evaluation("diagnose"))
    return found


def _total(values: dict[str, float], filters: Mapping[str, Filters], seed: int) -> Estimate:
    parts = {unit: each.estimate for unit, each in filters.items()}
    return parts[""] if "" in parts else PanelEstimate.of_parts(values, parts, seed)


def _hardest(system: System, filters: Filters) -> list[dict[str, Any]]:
    """The least likely observations, and then those that leave the fewest particles."""
    data, columns = system.dataset, terms_by_time(filters)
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


def _recommended(ladder: list[Filters]) -> int | None:
    """The variance falls as 1/particles once it is small, so the sizes that reach the target count most."""
    if ladder[-1].sd is None:
        return None
    needs: list[float] = []
    floor = _FEWEST_RECOMMENDED
    for filters in reversed(ladder):
        if filters.sd is not None and (filters.sd <= TARGET_SD or not needs):
            needs.append(filters.estimate.particles * (filters.sd / TARGET_SD) ** 2)
        if filters.sd is None or filters.sd > TARGET_SD:
            floor = max(floor, filters.estimate.particles + 1)
            break
    needed = max(float(np.mean(needs)), floor)
    power = 10 ** math.floor(math.log10(needed))
    return next(lead * power for lead in (1, 2, 5, 10) if lead * power >= needed)


def _why_not_halved(system: System | Panel) -> str:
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
        found = with_verdict(halved["loglik"], halved["se"], halved["reliable"])
        return f"{opening} gives {found}: too many runs failed to compare."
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


def _longest_step(subject: System | Panel, values: dict[str, float]) -> float:
    """A step longer than the intervals is never taken, and half of it might change nothing."""
    own = subject.by_unit(values) if isinstance(subject, Panel) else {"": values}
    tables = [system.compiled.timetable(own[unit]) for unit, system in series_of(subject).items()]
    return max(min(table.step, float(table.dt.max(initial=0)) or table.step) for table in tables)


def _diagnosis(
    system: System,
    ladder: list[Filters],
    halved: Filters | None,
    step: float,
    residuals: dict[str, Residuals],
) -> Diagnosis:
    largest, estimate = ladder[-1], ladder[-1].estimate
    comparison = _halved_step(step, estimate, halved.estimate) if halved else None
    doubts = filter_warnings.reliability(system, estimate, largest.conditional, largest.ess)
    keys = ("particles", "loglik", "se", "reliable")
    return Diagnosis(
        model=model_of(system),
        seed=estimate.seed,
        warnings=(*largest.failure_warnings, *doubts),
        loglik=estimate.loglik,
        se=estimate.se,
        reliable=estimate.reliable,
        params=system.parameters_of(estimate.values),
        constants=system.constants_of(estimate.values),
        hardest=_hardest(system, largest),
        by_particles=[
            {key: getattr(each.estimate, key) for key in keys} | {"sd": each.sd, "failed": each.failed}
            for each in ladder
            if each.estimate.particles
        ],
        recommended_particles=_recommended(ladder) if estimate.particles else 0,
        halved_step=comparison,
        residuals=residuals,
        _ladder=ladder,
        _halved=halved,
        _step_verdict=_step_verdict(comparison) if comparison else _why_not_halved(system),
    )


@run_options()
def diagnose(
    model: Model,
    particles: int = 10_000,
    reps: int = 20,
    *,
    draws: Draws = None,
    max_draws: int = 200,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> Diagnosis | PanelDiagnosis:
    """Run `reps` filters with `particles`, with a quarter and a sixteenth as many, and with half the step.

    The `residuals` say where each observation fell in its forecast from the data before it. With `draws`, as in
    `forecast`, those forecasts carry the parameters' uncertainty, and the filters run at the draws' medians.
    """
    subject = observed(model)
    source = ParameterSource(subject, draws, max_draws, params, fixed)
    particles, reps = whole_number(particles, "particles"), whole_number(reps, "reps", _LEAST_REPS)
    count = sum(len(each.times) + 50 for each in datasets_of(subject))
    check_memory(128 * reps * count, f"{reps:,} replicates", "Use fewer.")
    sizes = sorted({max(particles // part, 1) for part in _SIZES})
    sizes, reps = ([0], 1) if subject.is_deterministic else (sizes, reps)
    values, sets, step, halved = source.values, [source.values], 0.0, dict[str, Filters]()
    with Runner(subject, "diagnose", **run) as runner:
        if draws is not None:
            chosen = source.choose(runner)
            values, sets = subject.values(chosen.middle), chosen.sets
        ladder = [_run_filters(runner, subject, values, size, reps, "Filtering") for size in sizes]
        residuals = find_residuals(runner, subject, sets, particles)
        if not _why_not_halved(subject):
            step = _longest_step(subject, values)
            halved = _run_filters(
                runner, subject.with_recipe(step=step / 2), values, sizes[-1], reps, "Half step"
            )
    units = {
        unit: _diagnosis(system, [each[unit] for each in ladder], halved.get(unit), step, residuals[unit])
        for unit, system in series_of(subject).items()
    }
    whole = _total(values, ladder[-1], runner.seed)
    comparison = _halved_step(step, whole, _total(values, halved, runner.seed)) if halved else None
    moved = []
    if comparison and comparison["moves"] and abs(comparison["change"]) > _SMALL_CHANGE:
        moved.append(f"The log likelihood moves by {comparison['change']:+.3g} when the step is halved.")
    if isinstance(subject, System):
        return replace(units[""], warnings=(*units[""].warnings, *moved))
    doubts = unit_warnings(subject, {unit: each.warnings for unit, each in units.items()}) or whole.warnings
    return PanelDiagnosis(
        model=model_of(subject),
        seed=runner.seed,
        warnings=(*[_BY_BLOCKS] * bool(subject.is_coupled and whole.particles), *doubts, *moved),
        method="diagnose",
        units=units,
        loglik=whole.loglik,
        se=whole.se,
        reliable=whole.reliable,
        params=subject.parameters_of(values),
        constants=subject.constants_of(values),
        halved_step=comparison,
        _step_verdict=_step_verdict(comparison) if comparison else _why_not_halved(subject),
    )
