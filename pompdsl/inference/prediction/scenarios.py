"""What would have happened otherwise: each scenario against the baseline, draw by draw."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date
from typing import Unpack

import numpy as np

from pompdsl.arguments import finite_number, fraction, whole_number
from pompdsl.data.time_axis import TimeAxis
from pompdsl.data.timetable import typical_interval
from pompdsl.engine.restarts import reported_at
from pompdsl.errors import UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.bayes.kept_filters import observed_rows
from pompdsl.inference.core.by_unit import unit_warnings
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.core.times import checked_times
from pompdsl.inference.prediction.bands import later_times
from pompdsl.inference.prediction.branches import (
    beginning,
    branch_out,
    chosen_scenarios,
    missed_starts,
    shown_names,
    switched,
    tallied_names,
)
from pompdsl.inference.prediction.many_filters import Effort
from pompdsl.inference.prediction.parameter_draws import Draws
from pompdsl.inference.prediction.parts import Choice, Part, opened
from pompdsl.inference.prediction.scenario_result import PanelScenarioComparison, ScenarioComparison
from pompdsl.language.panels.units import with_unit
from pompdsl.language.scenarios import BASELINE, Scenario
from pompdsl.model.model import Model, behind, model_of
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import Params, System
from pompdsl.runs.options import RunOptions, run_options


def _snapped(time: float, times: np.ndarray) -> float:
    """One of the times, if only rounding parts them."""
    close = times[np.abs(times - time) <= 1e-12 * np.abs(times).max()]
    return float(close[0]) if len(close) else time


def _times_until(system: System, values: dict[str, float], until: float) -> np.ndarray:
    """The data's, and as many more at the same spacing as reach `until`."""
    times = system.dataset.times
    if until <= times[-1]:
        return times
    interval = later_times(system, values, 1)[0] - times[-1]
    count = math.ceil(1.2 * (until - times[-1]) / (typical_interval(times) or interval)) + 1
    more = later_times(system, values, count)
    return np.append(times, more[: np.searchsorted(more, _snapped(until, more)) + 1])


def _cut_short(system: System, times: np.ndarray, fork: float, until: float) -> Iterator[str]:
    """Of observations whose last report comes before `until`, to which the counts' totals run."""
    model, axis = system.resolved, TimeAxis.of(system.dataset)
    due = reported_at(model, system.dataset, times) & (times > fork) & (times <= until)
    ends = {
        each.name: times[row].max(initial=fork) for each, row in zip(model.observations, due, strict=True)
    }
    for end in sorted(set(ends.values()) - {until}):
        names = listing(f"`{name}`" for name in ends if ends[name] == end)
        yield (
            f"No report of {names} falls after the fork and by {axis.text(until)}, so the total is zero."
            if end == fork
            else f"The total of {names} ends at {axis.text(end)}, with the last report by {axis.text(until)}."
        )


def _compare(
    part: Part, plain: Part, chosen: list[Scenario], fork: float, until: float, asked: Effort, level: float
) -> list[ScenarioComparison]:
    """`part` is `switched`, and `plain` is the same part of the model itself."""
    model, names = plain.whole.resolved, [BASELINE, *(each.name for each in chosen)]
    times = _times_until(part.systems[0], part.by_unit[0].sets[0], until)
    fork, until = _snapped(fork, times), _snapped(until, times)
    shown = np.union1d(times[(times > fork) & (times < until)], [until])
    found, results = branch_out(part, model, [None, *chosen], fork, times, shown, asked), []
    for unit, (system, parameters) in enumerate(zip(plain.systems, plain.by_unit, strict=True)):
        order = (*system.observation_names, *system.state_names)

        def by_name(arrays: np.ndarray, kept: list[str]) -> dict[str, dict[str, np.ndarray]]:
            places = {name: kept.index(name) for name in order if name in kept}  # noqa: B023
            return {
                scenario: {name: own[place] for name, place in places.items()}
                for scenario, own in zip(names, arrays, strict=True)
            }

        results.append(
            ScenarioComparison(
                model=model_of(system),
                seed=part.seed,
                warnings=(*found.warnings, *_cut_short(system, times, fork, until)),
                fork=fork,
                until=until,
                times=shown,
                level=level,
                samples=by_name(found.totals[:, unit], tallied_names(model)),
                paths=by_name(found.paths[:, unit], shown_names(model)),
                params=system.parameters_of(parameters.middle),
                constants=system.constants_of(parameters.middle),
                particles=found.sample.particles,
                draws=parameters.count,
                _basis=parameters.basis,
            )
        )
    return results


def _together(
    whole: Part, panel: Panel, results: list[ScenarioComparison], warnings: list[str]
) -> PanelScenarioComparison:
    units, first = dict(zip(panel.labels, results, strict=True)), results[0]
    samples = {
        scenario: {
            name: np.sum([each.samples[scenario][name] for each in results], axis=0) for name in totals
        }
        | {
            with_unit(name, label): each.samples[scenario][name]
            for name in totals
            for label, each in units.items()
        }
        for scenario, totals in first.samples.items()
    }
    return PanelScenarioComparison(
        model=model_of(panel),
        seed=whole.seed,
        warnings=(*warnings, *unit_warnings(panel, {label: each.warnings for label, each in units.items()})),
        fork=first.fork,
        until=first.until,
        times=np.unique(np.concatenate([each.times for each in results])),
        level=first.level,
        samples=samples,
        paths={},
        params=panel.parameters_of(whole.parameters.middle),
        constants=panel.constants_of(whole.parameters.middle),
        particles=max(each.particles for each in results),
        draws=first.draws,
        _basis=first._basis,
        units=units,
    )


@run_options()
def scenarios(
    model: Model,
    until: float | str | date | None = None,
    *,
    names: str | Iterable[str] | None = None,
    paths: int = 1000,
    level: float = 0.95,
    particles: int | None = None,
    effort: float = 1.0,
    block_size: int | None = None,
    draws: Draws = None,
    max_draws: int = 200,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> ScenarioComparison:
    """The total of every count and observation under each `scenario` of the model, and its gap to the baseline.

    Each of the `paths` begins with a state drawn given all the data, at the first time at which a scenario differs.
    From there to `until`, by default the last observation, every scenario is simulated with the same random numbers.
    `names` picks some of the scenarios. The other arguments are those of `smooth`.
    """
    subject, asked, level = behind(model), Effort.checked(paths, particles, effort), fraction(level, "level")
    chosen = chosen_scenarios(
        subject.resolved, [names] if isinstance(names, str) else None if names is None else list(names)
    )
    if not chosen:
        raise UsageError("Name at least one scenario to compare with the baseline.")
    subject.require_data()
    axis = TimeAxis.of(subject.compiled.dataset)
    if until is None:
        end = max(float(data.times[observed_rows(data)[-1]]) for data in datasets_of(subject))
    else:
        end = checked_times(
            subject, [until if isinstance(until, str | date) else finite_number(until, "until")]
        )[0]
    choice = Choice(draws, min(whole_number(max_draws, "max_draws"), asked.paths), params, fixed, block_size)
    with opened(model, "scenarios", choice, run) as plain:
        whole = switched(plain)
        begins = {each.name: beginning(whole, each) for each in chosen}
        if (fork := min(begins.values())) == math.inf:
            raise UsageError("No scenario changes anything after the model's start. Check their times.")
        if fork >= end:
            raise UsageError(
                f"No scenario differs from the baseline before {axis.text(fork)}, but the totals end at "
                f"{axis.text(end)}{', the last observation' * (until is None)}. Give a later --until."
            )
        results = whole.each(
            lambda part: _compare(
                part, replace(plain, label=part.label), chosen, fork, float(end), asked, level
            )
        )
    warnings = whole.warnings + [
        f"The scenario `{name}` changes nothing before {axis.text(end)}."
        for name, time in begins.items()
        if time >= end
    ]
    warnings += [warning for each in chosen for warning in missed_starts(whole, each)]
    if isinstance(subject, Panel):
        return _together(plain, subject, results, warnings)
    return replace(results[0], warnings=(*warnings, *results[0].warnings))
