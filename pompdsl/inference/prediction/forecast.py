"""Forecasts: the filtered particles, carried on beyond the data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.data.time_axis import TimeAxis
from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.coupled import CoupledRun
from pompdsl.engine.restarts import reported_at
from pompdsl.engine.run import Run, check_memory
from pompdsl.engine.swarm import Swarm
from pompdsl.errors import PompError, UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.inference.core.likelihood import dropped_warning, first_line, tally_faults
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.core.times import checked_times
from pompdsl.inference.filtering import filter_warnings
from pompdsl.inference.filtering.block_filter import filter_through, paths_by_name
from pompdsl.inference.filtering.hidden_paths import run_at
from pompdsl.inference.filtering.simulate import infinite_warnings
from pompdsl.inference.prediction.bands import (
    LEVELS,
    Bands,
    BandsByUnit,
    ByName,
    checked_levels,
    gathered,
    later_times,
    summaries,
)
from pompdsl.inference.prediction.branches import (
    beginning,
    branch_out,
    chosen_scenarios,
    missed_starts,
    shown_names,
    switched,
)
from pompdsl.inference.prediction.many_filters import Effort
from pompdsl.inference.prediction.parameter_draws import Draws
from pompdsl.inference.prediction.parts import Choice, Part, opened
from pompdsl.language.diagnostics import printable
from pompdsl.language.scenarios import BASELINE, Scenario
from pompdsl.model.model import Model, behind, model_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.plots import forecast as plots_forecast
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Evaluation, Outcome, Task
from pompdsl.runs.seeds import derive_seed, generator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTICLES, _PARTICLES_FOR_A_DRAW = 10_000, 2000
_PATHS_FROM_DRAWS, _PATHS_UNDER_A_SCENARIO = 10_000, 4000
_MOST_ROWS_PRINTED = 30


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(Bands):
    """`states` and `observations` map each name to equally likely paths by times, and the bands summarise both."""

    states: dict[str, np.ndarray]
    observations: dict[str, np.ndarray]
    scenario: str | None = None

    @property
    def _under(self) -> str:
        return f" under {printable(self.scenario)}" if self.scenario else ""

    @property
    def _sketched(self) -> str:
        return next(iter(self.observations))

    def plot(self) -> Figure:
        data = self._system.dataset
        return plots_forecast.fans(
            f"{self.model.name}: forecast{self._under}",
            self._axis,
            self.times,
            self.mean,
            self.quantile_levels,
            self.quantiles,
            data.times,
            data.observations,
        )

    def to_inference_data(self) -> InferenceData:
        """The paths are the draws of `predictions`, along "forecast_time"."""
        groups = {
            "predictions": {
                name: (["chain", "draw", "forecast_time"], paths[None])
                for name, paths in (self.observations | self.states).items()
            },
            "predictions_constant_data": {
                f"{name}_quantiles": (["quantile", "forecast_time"], rows)
                for name, rows in self.quantiles.items()
            },
        }
        coords = {"forecast_time": self.times, "quantile": list(self.quantile_levels)}
        return self._to_arviz(groups, coords, method="forecast", params=self.params, draws=self.draws)

    def _describe(self) -> str:
        lines = [f"Forecast of {self.model.name}{self._under} {self._basis}, seed {self.seed}"]
        return "\n".join(lines + self._tables(list(self.observations), _MOST_ROWS_PRINTED))

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"scenario": self.scenario}


def forecast_task(system: System, task: Task, control: Control) -> Outcome:
    """Filter the first `known` times, then go on unobserved. "paths" is names by paths by times."""
    known, needs = task["known"], ("dmeasure", "rmeasure")
    times = np.append(system.dataset.times[:known], task["times"])
    run = run_at(system, task["values"], control, times, needs)
    assert isinstance(run, Run)
    generations, failure = [], ""
    options = {"threads": control.threads, "drops_faults": task["drops_faults"], "keep_ancestors": True}
    with Swarm(run, task["particles"], task["seed"], **options) as swarm:
        while swarm.done < len(times):
            swarm.step()
            control.advance(1 / len(times))
            if swarm.done > known:
                states = [swarm.state(name) for name in sorted(system.state_names)]
                generations.append((np.vstack([*states, swarm.simulate_observations()]), swarm.ancestors()))
            elif swarm.ess[swarm.done - 1] == 0 and not failure:
                failure = filter_warnings.describe_failure(swarm)
    # Resampling replaces particles that meet `reject`, so each path is traced back from a survivor.
    survivors, backwards = np.flatnonzero(swarm.alive()), []
    chosen = np.resize(
        generator(task["seed"], "paths").permutation(survivors), task["paths"] * bool(len(survivors))
    )
    for rows, parents in reversed(generations):
        backwards.append(rows[:, chosen])
        chosen = parents[chosen]
    return {
        "paths": np.stack(backwards[::-1], axis=-1),
        "conditional": swarm.log_likelihood[:known],
        "ess": swarm.ess[:known],
        "surviving": float(np.exp(swarm.log_likelihood[known:].sum())),
        "failure": failure,
        "dropped": swarm.faults,
        "fault": first_line(swarm.first_fault()),
    }


def block_forecast_task(panel: Panel, task: Task, control: Control) -> Outcome:
    """The same for coupled units. "paths" has the first unit's names, then the second's."""
    known, needs = task["known"], ("dmeasure", "rmeasure")
    run = run_at(panel, task["values"], control, np.append(panel.times[:known], task["times"]), needs)
    assert isinstance(run, CoupledRun)
    options = {"threads": control.threads, "drops_faults": task["drops_faults"]}
    with BlockSwarm(run, task["particles"], task["seed"], task["block_size"], **options) as swarm:
        filter_through(swarm, known, control)
        paths, lasted = paths_by_name(swarm)
    chosen = generator(task["seed"], "paths").permutation(np.flatnonzero(lasted))
    chosen = np.resize(chosen, task["paths"] * bool(len(chosen)))
    failures = [
        f"No particle can produce the data at {panel.axis.text(panel.times[time])} in {panel.index} "
        f"{panel.labels[block * swarm.group_size]}."
        for time, block in np.argwhere(swarm.ess[:, :known].T == 0)[:1]
    ]
    return {
        "paths": np.concatenate(np.stack([paths[name][:, chosen] for name in _names(panel)], axis=1)),
        "ess": swarm.ess[:, :known].repeat(swarm.group_size, axis=0)[: len(panel.labels)],
        "surviving": float(lasted.mean()),
        "failure": "".join(failures),
        "dropped": swarm.faults,
        "fault": first_line(swarm.first_fault()),
    }


def _names(subject: System | Panel) -> list[str]:
    return [*sorted(subject.state_names), *(each.name for each in subject.resolved.observations)]


@dataclass(frozen=True)
class _Request:
    horizon: int | None
    times: np.ndarray | None
    levels: tuple[float, ...]
    particles: int | None


def _future(part: Part, asked: _Request) -> tuple[int, np.ndarray]:
    """How many of the data's times lead up to the last observation, and the times to forecast."""
    system, columns = (
        part.systems[0],
        [c for each in part.systems for c in each.dataset.observations.values()],
    )
    data, axis, seen = (
        system.dataset,
        TimeAxis.of(system.dataset),
        np.flatnonzero(~np.isnan(columns).all(axis=0)),
    )
    known = int(seen[-1]) + 1 if len(seen) else len(data.times)
    if asked.times is None:
        count = whole_number(asked.horizon, "horizon")
        return known, np.append(data.times[known:], later_times(system, part.by_unit[0].sets[0], count))[
            :count
        ]
    if asked.times[0] <= data.times[known - 1]:
        raise UsageError(
            f"A forecast begins after the last observation at {axis.text(data.times[known - 1])}, "
            f"not at {axis.text(asked.times[0])}. For the states during the data, use `smooth`."
        )
    return known, asked.times


def _warnings(system: System, outcomes: Sequence[Outcome], unit: int) -> list[str]:
    found = dropped_warning(*tally_faults(outcomes))
    if failures := [outcome["failure"] for outcome in outcomes if outcome["failure"]]:
        which = f" at {len(failures)} of {len(outcomes)} parameter draws" if len(outcomes) > 1 else ""
        found.append(
            f"The filter lost track of the data{which}, so do not trust this forecast. {failures[0]}"
        )
    elif not system.is_deterministic:
        ess = np.median([np.atleast_2d(outcome["ess"])[unit] for outcome in outcomes], axis=0)
        if len(starved := np.flatnonzero(ess < filter_warnings.LOW_ESS)):
            found.append(
                f"The effective sample size (ESS) falls to {ess.min():.1f} at "
                f"{filter_warnings.name_observations(system, starved)}, so the forecast descends from very "
                "few particles and its bands may be too narrow. Use more particles, or better parameters."
            )
    lost = 1 - float(np.mean([outcome["surviving"] for outcome in outcomes]))
    if lost > 1e-9 and system.resolved.rejections:
        found.append(
            f"{100 * lost:.3g}% of the paths met `reject` after the data. The forecast is of the rest."
        )
    return found


def _as_reported(system: System, times: np.ndarray, paths: ByName) -> tuple[ByName, list[str]]:
    """Between its reports, an observation of a count `since last` is missing, as it is in the data."""
    model, data, warnings = system.resolved, system.dataset, []
    before = data.times[data.times <= data.last_observed]
    reported = reported_at(model, data, np.append(before, times))[:, len(before) :]
    for observation, due in zip(model.observations, reported, strict=True):
        name = observation.name
        if not due.all():
            paths = paths | {name: np.where(due, paths[name], np.nan)}
        if not due.any():
            warnings.append(f"No report of `{name}` is due at these times, so it has no forecast.")
    for name in dict.fromkeys(count.since_last for count in model.counts if count.since_last):
        if not data.report_interval(name) and np.isnan(data.observations[name][: len(before)]).mean() > 0.5:
            warnings.append(
                f"The reports of `{name}` are unevenly spaced, so its forecast has one at every time, of the cases "
                "since the time before. Give the times of its reports with --times."
            )
    return paths, warnings


def _result(
    part: Part,
    unit: int,
    times: np.ndarray,
    paths: ByName,
    asked: _Request,
    particles: int,
    warnings: list[str],
) -> Forecast:
    system, parameters = part.systems[unit], part.by_unit[unit]
    shown = (*system.observation_names, *system.state_names)
    paths, unreported = _as_reported(system, times, paths)
    mean, bands = summaries({name: paths[name] for name in shown}, asked.levels)
    return Forecast(
        model=model_of(system),
        seed=part.seed,
        warnings=(*warnings, *unreported, *infinite_warnings(system, times, paths)),
        times=times,
        mean=mean,
        quantile_levels=asked.levels,
        quantiles=bands,
        states={name: paths[name] for name in system.state_names},
        observations={name: paths[name] for name in system.observation_names},
        params=system.parameters_of(parameters.middle),
        constants=system.constants_of(parameters.middle),
        particles=particles,
        draws=parameters.count,
        _basis=parameters.basis,
    )


def _forecast(part: Part, asked: _Request) -> list[Forecast]:
    (known, future), subject, drawn = _future(part, asked), part.subject, part.parameters.drawn
    particles = each = asked.particles or (_PARTICLES_FOR_A_DRAW if drawn else _PARTICLES)
    names, sets = _names(subject), part.sets
    size = 32 * (particles + _PATHS_FROM_DRAWS) * len(future) * (len(names) + 1) * len(part.systems)
    check_memory(size, f"{particles:,} particles at {len(future):,} times", "Ask for fewer.")
    if drawn:
        each = min(particles, -(-_PATHS_FROM_DRAWS // len(sets)))
        particles = each if subject.is_deterministic else particles
    shared = {"known": known, "times": future, "particles": particles, "paths": each, "drops_faults": drawn}
    tasks = [
        shared | {"values": one, "seed": derive_seed(part.seed, "forecast", k)} for k, one in enumerate(sets)
    ]

    def evaluation(task: Task, outcome: Outcome) -> Evaluation:
        se, used = (0.0, 0) if subject.is_deterministic else (None, task["particles"])
        return Evaluation(
            task["values"], float(outcome["conditional"].sum()), se, used, 1, "forecast", task["seed"]
        )

    work = block_forecast_task if isinstance(subject, Panel) else forecast_task
    outcomes = part.map(work, tasks, "Forecasting", evaluation)
    paths = np.concatenate([outcome["paths"] for outcome in outcomes], axis=1)
    if not paths.shape[1]:
        cause = tally_faults(outcomes)[1] or "they all met `reject`"
        raise PompError(
            f"No path lasted until {future[-1]:.10g} ({cause}). Try other parameters or a shorter horizon."
        )
    systems, results = part.systems, []
    for unit, own in enumerate(np.split(paths, len(systems))):
        warnings = _warnings(systems[unit], outcomes, unit)
        results.append(
            _result(part, unit, future, dict(zip(names, own, strict=True)), asked, particles, warnings)
        )
    return results


def _forecast_under(part: Part, plain: Part, scenario: Scenario, asked: _Request) -> list[Forecast]:
    """`part` is `switched`. If the scenario begins during the data, so does the simulation."""
    (known, future), data, model = _future(plain, asked), part.systems[0].dataset, plain.whole.resolved
    begins, axis, last = beginning(part, scenario), TimeAxis.of(data), float(data.times[known - 1])
    effort = Effort(_PATHS_UNDER_A_SCENARIO, asked.particles, 1000 / _PATHS_UNDER_A_SCENARIO)
    times = np.append(data.times[:known], future)
    found = branch_out(part, model, [scenario], min(begins, last), times, future, effort)
    warnings, results = [*found.warnings, *missed_starts(part, scenario)], []
    if begins < last:
        warnings.append(
            f"`{scenario.name}` begins at {axis.text(begins)}, before the data end. So this is what would have "
            "followed, simulated from the state at that time, and it need not join on to the data."
        )
    elif begins >= future[-1] and (part.label is None or begins < np.inf):
        warnings.append(f"The scenario `{scenario.name}` changes nothing before {axis.text(future[-1])}.")
    for unit, own in enumerate(found.paths[0][:, :, found.lasted]):
        paths = dict(zip(shown_names(model), own, strict=True))
        result = _result(plain, unit, future, paths, asked, found.sample.particles, warnings)
        results.append(replace(result, scenario=scenario.name))
    return results


@run_options()
def forecast(
    model: Model,
    horizon: int | None = None,
    *,
    times: Iterable[float] | None = None,
    quantiles: Sequence[float] = LEVELS,
    particles: int | None = None,
    scenario: str | None = None,
    block_size: int | None = None,
    draws: Draws = None,
    max_draws: int = 200,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> Forecast | BandsByUnit[Forecast]:
    """The states and observations for `horizon` more observation intervals, or at `times`, given the data.

    `draws` carries the parameters' uncertainty into the bands: it is the result of `pmcmc`, a table with a
    column for each parameter, or a file of either. Up to `max_draws` of them get a filter each. `params` and
    `fixed` override the draws, and the store's best point. `scenario` names one of the model's to forecast
    under. Coupled units are filtered in blocks of `block_size`, as by `pfilter`.
    """
    subject = behind(model)
    subject.require_data()
    if (horizon is None) == (times is None):
        raise UsageError(
            "Say how far to forecast with either --horizon N, a number of observation intervals, or "
            "--times A:B (horizon= or times= in Python)."
        )
    asked = _Request(
        None if horizon is None else whole_number(horizon, "horizon"),
        None if times is None else checked_times(subject, times),
        checked_levels(quantiles),
        None if particles is None else whole_number(particles, "particles"),
    )
    chosen = (
        [] if scenario is None or scenario == BASELINE else chosen_scenarios(subject.resolved, [scenario])
    )
    with opened(model, "forecast", Choice(draws, max_draws, params, fixed, block_size), run) as whole:
        if not chosen:
            return gathered(whole, whole.each(partial(_forecast, asked=asked)))
        results = switched(whole).each(
            lambda part: _forecast_under(part, replace(whole, label=part.label), chosen[0], asked)
        )
        return gathered(whole, results)
