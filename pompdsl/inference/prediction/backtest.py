"""Forecasts from every past origin, scored against what came."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from pompdsl.arguments import finite_number, whole_number
from pompdsl.data.time_axis import TimeAxis
from pompdsl.engine.run import check_memory
from pompdsl.errors import UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.core.likelihood import dropped_warning, first_line, log_mean_exp, tally_faults
from pompdsl.inference.core.panel_space import observed, space_of
from pompdsl.inference.core.space import Fixed, settle
from pompdsl.inference.core.times import checked_times
from pompdsl.inference.filtering import filter_warnings
from pompdsl.inference.prediction.backtest_result import Backtest, PanelBacktest, Scores
from pompdsl.inference.prediction.lookouts import map_series, open_lookout, series_of
from pompdsl.inference.prediction.parameter_draws import Draws, Parameters, ParameterSource
from pompdsl.inference.prediction.refitting import refits
from pompdsl.inference.prediction.scoring import (
    HUB_LEVELS,
    baseline_forecasts,
    crps_and_quantiles,
    interval_scores,
)
from pompdsl.model.model import Model, model_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

_PARTICLES, _MANY_PARTICLES, _FEWER_PARTICLES = 10_000, 6000, 2000
_POOLED_PATHS = 4000  # from all the draws of the parameters together
_DATA_FOR_A_PARAMETER = 3  # before the first refit


def _exact_data(system: System) -> np.ndarray:
    """Times by observations. A count that is only known to lie in a range cannot be scored."""
    data = system.dataset
    return np.column_stack(
        [
            np.where(np.isnan(data.censored.get(each.name, np.nan)), data.observations[each.name], np.nan)
            for each in system.resolved.observations
        ]
    )


def _targets(system: System, origins: np.ndarray, horizon: int) -> np.ndarray:
    """Origins by horizons by observations."""
    padded = np.pad(_exact_data(system), ((0, horizon), (0, 0)), constant_values=np.nan)
    return padded[origins[:, None] + np.arange(1, horizon + 1)]


def _seen(system: System) -> np.ndarray:
    """The rows that have something to score."""
    return np.flatnonzero(~np.isnan(_exact_data(system)).all(axis=1))


def _rows(system: System, origins: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isin(system.dataset.times, origins))


def backtest_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    """Its arrays are units by what the targets are. With `kept`, it gives so many draws in place of their scores."""
    series, horizon, kept = list(series_of(subject).values()), task["horizon"], task["kept"]
    rows, random = _rows(series[0], task["origins"]), generator(task["seed"], "kept")
    targets = np.stack([_targets(each, rows, horizon) for each in series], axis=2)
    last_axes = {"draws": (kept,)} if kept else {"crps": (), "quantiles": (len(HUB_LEVELS),)}
    found = {
        key: np.full((*targets.shape, *last), np.nan) for key, last in (last_axes | {"log_score": ()}).items()
    }
    # A filter needs many more particles than a forecast does, since its weights waste most of them.
    stride = 3 if task["particles"] >= _MANY_PARTICLES and not kept else 1
    with open_lookout(subject, task, horizon, control) as swarm:
        for k, row in enumerate(rows[rows < len(series[0].dataset.times) - 1]):
            swarm.step(row + 1 - swarm.done)
            drawn, densities = swarm.look(weighs=True, stride=stride)
            cells = k, slice(len(drawn))
            found["log_score"][cells] = densities
            if kept:
                found["draws"][cells] = drawn[..., random.choice(swarm.particles, kept, replace=False)]
            else:
                found["crps"][cells], found["quantiles"][cells] = crps_and_quantiles(drawn, targets[cells])
            control.advance(1 / len(rows))
    about = {"dropped": swarm.faults, "fault": first_line(swarm.first_fault())}
    ess = np.where(rows < swarm.done, swarm.unit_ess()[:, rows], np.inf)
    return {key: np.moveaxis(table, 2, 0) for key, table in found.items()} | about | {"ess": ess}


def _origins(subject: System | Panel, horizon: int, first: object, every: int, estimated: int) -> np.ndarray:
    """Their times. The first leaves a whole horizon of data after it, in the longest series."""
    series, axis = list(series_of(subject).values()), TimeAxis.of(subject.compiled.dataset)
    known = [(each.dataset.times, rows) for each in series if len(rows := _seen(each)) > 1]
    if not known:
        raise UsageError(
            "A backtest needs observations at two times or more: one to go on, and one to score."
        )
    if horizon > (longest := max(rows[-1] - rows[0] for _, rows in known)):
        raise UsageError(
            f"A horizon of {horizon:,} is longer than the data, whose last observation comes "
            f"{longest:,} after the first. Use a horizon of that or less."
        )
    latest = max(times[rows[-1] - horizon] for times, rows in known if rows[-1] - rows[0] >= horizon)
    if first is None:
        wanted = _DATA_FOR_A_PARAMETER * estimated
        start = min(latest, *(times[rows[max(min(wanted, len(rows) // 2) - 1, 0)]] for times, rows in known))
    else:
        time = checked_times(subject, [first])[0]
        if (start := time - 1e-13 * abs(time)) > latest:
            raise UsageError(
                f"With a horizon of {horizon:,}, the first origin must be {axis.text(latest)} or earlier, "
                f"not {axis.text(time)}."
            )
    possible = np.unique(np.concatenate([times[rows[0] : rows[-1]] for times, rows in known]))
    return possible[possible >= start][::every]


def _combined(outcomes: Sequence[Outcome], targets: np.ndarray) -> Outcome:
    """Draws of the parameters make a mixture at every origin; refits have an origin each."""
    if "draws" not in outcomes[0]:
        keys = ("log_score", "crps", "quantiles", "ess")
        return {key: np.concatenate([outcome[key] for outcome in outcomes]) for key in keys}
    draws = np.concatenate([outcome["draws"] for outcome in outcomes], axis=-1)
    crps, quantiles = crps_and_quantiles(draws, targets)
    log_score = log_mean_exp([outcome["log_score"] for outcome in outcomes])
    ess = np.median([outcome["ess"] for outcome in outcomes], axis=0)
    return {"log_score": log_score, "crps": crps, "quantiles": quantiles, "ess": ess}


def _scores(
    system: System, found: Outcome, origins: np.ndarray, targets: np.ndarray
) -> tuple[Scores, Scores]:
    """The model's and the baseline's, over the forecasts that both could make."""
    own: Scores = {}
    plain: Scores = {}
    data = _exact_data(system)
    for column, observation in enumerate(system.resolved.observations):
        came, least = targets[..., column], observation.draw.distribution.support.low
        crps, quantiles = baseline_forecasts(data[:, column], origins, targets.shape[1], least)
        bands = found["quantiles"][:, :, column]
        both = (
            {key: found[key][..., column] for key in ("crps", "log_score")} | interval_scores(bands, came),
            {"crps": crps} | interval_scores(quantiles, came),
        )
        unscored = np.isnan(crps) | np.isnan(bands[..., 0])
        own[observation.name], plain[observation.name] = (
            {key: np.where(unscored, np.nan, cells) for key, cells in each.items()} for each in both
        )
    names = system.observation_names
    return {name: own[name] for name in names}, {name: plain[name] for name in names}


def _warnings(system: System, origins: np.ndarray, ess: np.ndarray, scores: Scores) -> list[str]:
    found, data = [], system.dataset
    if len(starved := origins[ess < (0.5 if system.is_deterministic else filter_warnings.LOW_ESS)]):
        found.append(
            f"The effective sample size (ESS) falls to {ess.min():.1f} at "
            f"{filter_warnings.name_observations(system, starved)}, so the forecasts from there descend from "
            "very few particles, or have lost track of the data. Use more particles, or better parameters."
        )
    if impossible := [f"`{name}`" for name, each in scores.items() if np.isneginf(each["log_score"]).any()]:
        found.append(
            f"In some forecasts no particle could produce the {listing(impossible)} that came, so the log score "
            "is -inf. Use more particles, or an observation with more dispersion."
        )
    if censored := sum(int((~np.isnan(largest)).sum()) for largest in data.censored.values()):
        found.append(f"{censored:,} censored counts were filtered but not scored.")
    return found


def _basis(subject: System | Panel, parameters: Parameters, refit: bool, block_size: int) -> str:
    text = (
        f"The forecasts are {parameters.basis}. Parameters that were fitted to these data have seen the future, and "
        "the scores flatter the model: --refit estimates them again at each origin."
    )
    if refit:
        text = (
            "The parameters were estimated again at each origin, from the data up to it, and taken as known."
        )
    elif subject.is_deterministic:
        text += " Nothing in the process is random, so without that the data never correct a forecast."
    if isinstance(subject, Panel) and subject.is_coupled and block_size < len(subject.labels):
        text += " The forecasts start from the block filter, which is approximate."
    return text + " Future covariates were taken as known." * bool(subject.resolved.covariates)


def _scored(whole: Backtest, system: System, outcomes: Sequence[Outcome]) -> Backtest:
    """`whole`, with the forecasts of one series."""
    rows, columns = _rows(system, whole.origins), [each.name for each in system.resolved.observations]
    targets = _targets(system, rows, len(whole.horizons))
    found = _combined(outcomes, targets)
    own, plain = _scores(system, found, rows, targets)
    mine = np.isin(whole.origins, system.dataset.times)
    return replace(
        whole,
        model=model_of(system),
        warnings=(*dropped_warning(*tally_faults(outcomes)), *_warnings(system, rows, found["ess"], own)),
        origins=whole.origins[mine],
        by_origin=own,
        baseline_by_origin=plain,
        quantiles={name: found["quantiles"][:, :, columns.index(name)] for name in own},
        estimates={name: values[mine] for name, values in whole.estimates.items()},
    )


def _check_options(
    subject: System | Panel, refit: bool, effort: float, draws: Draws, block_size: int | None
) -> None:
    if finite_number(effort, "effort") <= 0 or (effort != 1 and not refit):
        raise UsageError("effort scales the work of --refit, so it must be above 0 and go with that.")
    if refit and draws is not None:
        raise UsageError(
            "Give --refit or --draws, not both: one estimates the parameters and the other gives them."
        )
    if block_size is not None and not subject.resolved.is_coupled:
        raise UsageError("block_size is for coupled units, and this model has none. Leave it out.")


@run_options()
def backtest(
    model: Model,
    horizon: int,
    *,
    refit: bool = False,
    first: float | str | None = None,
    every: int = 1,
    particles: int | None = None,
    effort: float = 1.0,
    block_size: int | None = None,
    draws: Draws = None,
    max_draws: int = 200,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> Backtest:
    """From each observation, forecast the next `horizon`, and score them beside a baseline.

    The origins are `every` so many observations from the time or date `first`. `refit` estimates the parameters
    again at each, from the data up to it, with work that `effort` scales. Otherwise they are chosen as
    `forecast` chooses them, from `draws`, `params`, `fixed` and the store.

    With units, the scores are means over them too, and `result[label]` has one unit's own.
    """
    subject = observed(model)
    _check_options(subject, refit, effort, draws, block_size)
    horizon, every = whole_number(horizon, "horizon"), whole_number(every, "every")
    size = 1 if block_size is None else whole_number(block_size, "block_size")
    source = ParameterSource(subject, draws, max_draws, params, fixed)
    space, series = space_of(subject, *settle(subject, params, fixed)), series_of(subject)
    if refit:
        space.require_some()
    origins = _origins(subject, horizon, first, every, space.series_freedom * refit)
    default = _PARTICLES if draws is None and not subject.is_deterministic else _FEWER_PARTICLES
    particles = whole_number(default if particles is None else particles, "particles", 2)
    cells = len(series) * len(origins) * horizon * len(subject.observation_names)
    what = f"{len(origins):,} origins with {horizon:,} horizons"
    check_memory(
        32 * cells * (50 if draws is None else _POOLED_PATHS), what, "Ask for fewer, as with --every."
    )

    with Runner(subject, "backtest", **run) as runner:
        if refit:
            chosen = Parameters(list(refits(runner, space, origins, effort, block_size)), False, "")
        else:
            chosen = source.choose(runner)
        kept = min(particles, math.ceil(_POOLED_PATHS / len(chosen.sets))) * chosen.drawn
        shared = {"horizon": horizon, "particles": particles, "kept": kept, "block_size": size}
        tasks = [
            shared
            | {"origins": origins[k : k + 1] if refit else origins, "drops_faults": refit or chosen.drawn}
            | {"values": values, "seed": derive_seed(runner.seed, "backtest", k)}
            for k, values in enumerate(chosen.sets)
        ]
        outcomes = map_series(runner, subject, backtest_task, tasks, "Forecasting")

    middle = chosen.sets[-1] if refit else chosen.middle
    whole = Backtest(
        model=model_of(subject),
        seed=runner.seed,
        horizons=np.arange(1, horizon + 1),
        origins=origins,
        by_origin={},
        baseline_by_origin={},
        quantiles={},
        params=subject.parameters_of(middle),
        constants=subject.constants_of(middle),
        particles=particles,
        draws=chosen.count,
        refit=bool(refit),
        estimates={name: np.array([one[name] for one in chosen.sets]) for name in space.estimated if refit},
        _basis=_basis(subject, chosen, refit, size),
    )
    if isinstance(subject, System):
        return _scored(whole, subject, outcomes[""])
    parts = PanelBacktest._parts_of(whole)
    return PanelBacktest._of(
        whole, {unit: _scored(parts[unit], series[unit], outcomes[unit]) for unit in series}
    )
