"""Forecasts: the filtered particles, carried on beyond the data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.data.time_axis import TimeAxis
from pompdsl.data.timetable import typical_interval
from pompdsl.engine.run import Run, check_memory
from pompdsl.engine.swarm import Swarm
from pompdsl.errors import PompError, UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.inference.core.by_unit import ByUnit
from pompdsl.inference.core.likelihood import dropped_warning, first_line, tally_faults
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.core.times import checked_times
from pompdsl.inference.filtering import filter_warnings
from pompdsl.inference.filtering.simulate import infinite_warnings
from pompdsl.inference.prediction.bands import LEVELS, Bands, checked_levels, summaries
from pompdsl.inference.prediction.parameter_draws import Draws, Parameters, at_parameters
from pompdsl.model.model import Model, model_of
from pompdsl.model.system import Params, System
from pompdsl.plots import forecast as plots_forecast
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Evaluation, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTICLES, _PARTICLES_FOR_A_DRAW = 10_000, 2000
_PATHS_FROM_DRAWS = 10_000
_MOST_ROWS_PRINTED = 30


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(Bands):
    """`states` and `observations` map each name to equally likely paths by times, and the bands summarise both."""

    states: dict[str, np.ndarray]
    observations: dict[str, np.ndarray]

    @property
    def _sketched(self) -> str:
        return next(iter(self.observations))

    def plot(self) -> Figure:
        data = self._system.dataset
        return plots_forecast.fans(
            f"{self.model.name}: forecast",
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
        lines = [f"Forecast of {self.model.name} {self._basis}, seed {self.seed}"]
        return "\n".join(lines + self._tables(list(self.observations), _MOST_ROWS_PRINTED))


def forecast_task(system: System, task: Task, control: Control) -> Outcome:
    """Filter the first `known` times, then go on unobserved. "paths" is names by paths by times."""
    data, resolved, known, future = system.dataset, system.resolved, task["known"], task["times"]
    observed = np.full((known + len(future), len(resolved.observations)), np.nan)
    observed[:known] = np.column_stack(
        [data.observations[each.name][:known] for each in resolved.observations]
    )
    times, needs = np.append(data.times[:known], future), ("dmeasure", "rmeasure")
    run = Run(system.compiled, task["values"], needs=needs, times=times, observed=observed, stop=control.stop)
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


def _future(
    system: System, values: dict[str, float], horizon: int | None, times: Iterable[float] | None
) -> tuple[int, np.ndarray]:
    """How many of the data's times lead up to the last observation, and the times to forecast."""
    data, axis = system.dataset, TimeAxis.of(system.dataset)
    if (horizon is None) == (times is None):
        raise UsageError(
            "Say how far to forecast with either --horizon N, a number of observation intervals, or "
            "--times A:B (horizon= or times= in Python)."
        )
    seen = np.flatnonzero(~np.isnan(list(data.observations.values())).all(axis=0))
    known = int(seen[-1]) + 1 if len(seen) else len(data.times)
    if times is None:
        count, blank = whole_number(horizon, "horizon"), data.times[known:]
        check_memory(1000 * count, f"A horizon of {count:,}", "Use a shorter one.")
        if (months := axis.following(data.times, count)) is not None:
            return known, np.append(blank, months)[:count]
        interval = typical_interval(data.times) or data.times[0] - system.compiled.timetable(values).start
        return known, np.append(blank, data.times[-1] + (interval or 1.0) * np.arange(1, count + 1))[:count]
    future, known_until = checked_times(system, times), data.times[known - 1]
    if future[0] <= known_until:
        raise UsageError(
            f"A forecast begins after the last observation at {axis.text(known_until)}, "
            f"not at {axis.text(future[0])}. For the states during the data, use `smooth`."
        )
    return known, future


def _warnings(system: System, outcomes: Sequence[Outcome]) -> list[str]:
    found = dropped_warning(*tally_faults(outcomes))
    if failures := [outcome["failure"] for outcome in outcomes if outcome["failure"]]:
        which = f" at {len(failures)} of {len(outcomes)} parameter draws" if len(outcomes) > 1 else ""
        found.append(
            f"The filter lost track of the data{which}, so do not trust this forecast. {failures[0]}"
        )
    elif not system.is_deterministic:
        ess = np.median([outcome["ess"] for outcome in outcomes], axis=0)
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


def _forecast(
    runner: Runner,
    system: System,
    parameters: Parameters,
    horizon: int | None,
    times: Iterable[float] | None,
    levels: tuple[float, ...],
    particles: int | None,
) -> Forecast:
    known, future = _future(system, parameters.sets[0], horizon, times)
    default = _PARTICLES_FOR_A_DRAW if parameters.drawn else _PARTICLES
    particles = whole_number(default if particles is None else particles, "particles")
    names = [*sorted(system.state_names), *(each.name for each in system.resolved.observations)]
    size = 32 * (particles + _PATHS_FROM_DRAWS) * len(future) * (len(names) + 1)
    check_memory(size, f"{particles:,} particles at {len(future):,} times", "Ask for fewer.")
    sets, each = parameters.sets, particles
    if parameters.drawn:
        each = min(particles, -(-_PATHS_FROM_DRAWS // len(sets)))
        particles = each if system.is_deterministic else particles
    shared = {
        "known": known,
        "times": future,
        "particles": particles,
        "paths": each,
        "drops_faults": parameters.drawn,
    }
    tasks = [
        shared | {"values": one, "seed": derive_seed(runner.seed, "forecast", k)}
        for k, one in enumerate(sets)
    ]

    def evaluation(task: Task, outcome: Outcome) -> Evaluation:
        se, used = (0.0, 0) if system.is_deterministic else (None, task["particles"])
        return Evaluation(
            task["values"], float(outcome["conditional"].sum()), se, used, 1, "forecast", task["seed"]
        )

    outcomes = runner.map(forecast_task, tasks, "Forecasting", record=evaluation)

    paths = dict(zip(names, np.concatenate([outcome["paths"] for outcome in outcomes], axis=1), strict=True))
    if not len(paths[names[0]]):
        cause = tally_faults(outcomes)[1] or "they all met `reject`"
        raise PompError(
            f"No path lasted until {future[-1]:.10g} ({cause}). Try other parameters or a shorter horizon."
        )
    shown = (*system.observation_names, *system.state_names)
    mean, bands = summaries({name: paths[name] for name in shown}, levels)
    return Forecast(
        model=model_of(system),
        seed=runner.seed,
        warnings=(*_warnings(system, outcomes), *infinite_warnings(system, future, paths)),
        times=future,
        mean=mean,
        quantile_levels=levels,
        quantiles=bands,
        states={name: paths[name] for name in system.state_names},
        observations={name: paths[name] for name in system.observation_names},
        params=system.parameters_of(parameters.middle),
        constants=system.constants_of(parameters.middle),
        particles=particles,
        draws=parameters.count,
        _basis=parameters.basis,
    )


@run_options()
def forecast(
    model: Model,
    horizon: int | None = None,
    *,
    times: Iterable[float] | None = None,
    quantiles: Sequence[float] = LEVELS,
    particles: int | None = None,
    draws: Draws = None,
    max_draws: int = 200,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> Forecast | ByUnit[Forecast]:
    """The states and observations for `horizon` more observation intervals, or at `times`, given the data.

    `draws` carries the parameters' uncertainty into the bands: it is the result of `pmcmc`, a table with a
    column for each parameter, or a file of either. Up to `max_draws` of them get a filter each. `params` and
    `fixed` override the draws, and the store's best point.
    """
    times = list(times) if isinstance(times, Iterator) else times  # each unit reads them
    make = partial(
        _forecast, horizon=horizon, times=times, levels=checked_levels(quantiles), particles=particles
    )
    return at_parameters(model, "forecast", make, (draws, max_draws, params, fixed), run)
