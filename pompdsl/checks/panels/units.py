"""The checks of a model with units: the equations once, and of each unit only what can differ."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import sympy

from pompdsl.checks.analysis.subject import Subject
from pompdsl.checks.arguments import check_arguments
from pompdsl.checks.confounded import check_confounded
from pompdsl.checks.count_periods import check_count_periods
from pompdsl.checks.data.observed import Observed
from pompdsl.checks.data.totals import check_trials
from pompdsl.checks.declarations import check_declarations
from pompdsl.checks.delays import check_delays
from pompdsl.checks.driver import CHECKS, Check, findings, in_order
from pompdsl.checks.empty_compartments import check_empty_compartments
from pompdsl.checks.initial_values import check_initial_values
from pompdsl.checks.panels.uninformed import check_uninformed
from pompdsl.checks.rates import check_rates
from pompdsl.checks.sharing import check_shared_totals
from pompdsl.checks.timing import check_timing
from pompdsl.data.dataset import Dataset
from pompdsl.data.timetable import Planner
from pompdsl.data.units import UnitData, gathered
from pompdsl.language.diagnostics import Diagnostic
from pompdsl.language.model import ResolvedModel
from pompdsl.language.panels.unit_values import (
    UnitValues,
    among_equals,
    constants_of,
    numbers_of,
    single_unit,
)

_UNITS_IN_FULL = 24  # whose starts and series are looked at closely; the rest only where numbers look wrong
_EXTREMES = 6  # units that are searched for impossible rates and arguments, besides the first
_NEED_ISOLATION = (check_empty_compartments, check_confounded)


def run_unit_checks(model: ResolvedModel, values: UnitValues, data: UnitData) -> list[Diagnostic]:
    """`values` has the constants that will really run."""
    units, alone, datasets = model.units, among_equals(model), list(data.datasets.values())
    assert units

    def found_in(place: int, checks: Sequence[Check]) -> list[Diagnostic]:
        own = single_unit(alone, numbers_of(model, values, place) | constants_of(model, values, place))
        return findings(own, datasets[place], checks)

    close = np.linspace(0, len(datasets) - 1, _UNITS_IN_FULL).round().astype(int).tolist()
    timed, has_trials = (
        _with_own_timing(model, values, datasets),
        any("n" in y.draw.exprs for y in model.observations),
    )
    places: dict[Check, Sequence[int]] = {
        check_declarations: _badly_declared(model, values)[:_UNITS_IN_FULL],
        check_timing: timed,
        check_delays: timed,
        check_shared_totals: range(len(datasets) * bool(model.joints)),
        check_initial_values: close,
        _check_trials: range(len(datasets) * has_trials),
        check_count_periods: close,
    }
    wanted: list[list[Check]] = [[] for _ in datasets]
    for check, chosen in places.items():
        for place in {0, *chosen}:
            wanted[place].append(check)
    by_unit = {label: found_in(k, wanted[k]) if wanted[k] else [] for k, label in enumerate(units.labels)}
    left_out = (*places, *(_NEED_ISOLATION if model.is_coupled else ()))
    rest = [
        partial(check_confounded, own=units.own) if c is check_confounded else c
        for c in CHECKS
        if c not in left_out
    ]
    general = found_in(0, rest)
    if general and len(datasets) > 1:
        # What the last unit does not share comes from the first one's own numbers.
        last = found_in(len(datasets) - 1, rest)
        by_unit[units.labels[0]] += [each for each in general if each not in last]
        by_unit[units.labels[-1]] += [each for each in last if each not in general]
        general = [each for each in general if each in last]
    for place in _extremes(model, values, datasets):
        by_unit[units.labels[place]] += [
            x for x in found_in(place, [check_rates, check_arguments]) if x not in general
        ]
    uninformed = check_uninformed(model, values, data.datasets)
    return in_order(model, [*data.warnings, *gathered(units, by_unit), *general, *uninformed])


def _check_trials(subject: Subject) -> Iterator[Diagnostic]:
    for observation in subject.model.observations:
        if observation.name in subject.dataset.provenance:
            yield from check_trials(Observed(subject, observation))


def _extremes(model: ResolvedModel, values: UnitValues, datasets: Sequence[Dataset]) -> list[int]:
    """The units with the least and the most of some constant or covariate."""
    columns = [values.column(each.symbol) for each in model.constants if not each.hidden]
    columns += [
        np.array([data.covariates[name].values.min() for data in datasets]) for name in datasets[0].covariates
    ]
    found = [int(find(column)) for find in (np.argmin, np.argmax) for column in columns]
    return [place for place in dict.fromkeys(found) if place][:_EXTREMES]


def _badly_declared(model: ResolvedModel, values: UnitValues) -> list[int]:
    """The units in which `check_declarations` may find something."""
    fine = [np.isfinite(values.column(each.symbol)) for each in model.constants]
    for each in model.parameters:
        low, high = values.column(each.low), values.column(each.high)
        fine.append((low < values.column(each.symbol)) & (values.column(each.symbol) < high))
        if each.search:
            first, last = (values.column(end.expr) for end in each.search)
            fine.append((low <= first) & (first < last) & (last <= high))
    return list(np.flatnonzero(~np.all(fine, axis=0)).tolist()) if fine else []


def _with_own_timing(model: ResolvedModel, values: UnitValues, datasets: Sequence[Dataset]) -> list[int]:
    """One unit for each different timetable and reach of the covariates."""
    planner = Planner(model)
    inputs = {*planner.timing_inputs, *planner.start_inputs, *planner.lag_constants}
    columns = [values.column(sympy.Symbol(name)) for name in sorted(inputs)]
    firsts: dict[tuple[object, ...], int] = {}
    for place, each in enumerate(datasets):
        reach = ((table.times[0], table.times[-1]) for table in each.covariates.values())
        firsts.setdefault((each.times.tobytes(), *reach, *(column[place] for column in columns)), place)
    return list(firsts.values())
