"""The checks of a model with units: the equations once, and of each unit only what can differ."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from pompdsl.checks.analysis.influence import influence_on_observations
from pompdsl.checks.analysis.subject import Subject
from pompdsl.checks.confounded import check_confounded
from pompdsl.checks.count_periods import check_count_periods
from pompdsl.checks.declarations import check_declarations
from pompdsl.checks.driver import CHECKS, Check, findings, in_order
from pompdsl.checks.empty_compartments import check_empty_compartments
from pompdsl.checks.initial_values import check_initial_values
from pompdsl.checks.timing import check_timing
from pompdsl.data.dataset import Dataset
from pompdsl.data.problems import listed
from pompdsl.data.timetable import Planner
from pompdsl.data.units import UnitData, gathered
from pompdsl.language.diagnostics import Diagnostic, Span, printable, warning
from pompdsl.language.model import ResolvedModel
from pompdsl.language.unit_values import UnitValues, among_equals, constants_of, numbers_of, single_unit

_UNITS_IN_FULL = 24  # whose starts and series are looked at closely; the rest only where numbers look wrong
_BY_UNIT = (check_declarations, check_timing, check_initial_values, check_count_periods)
_NEED_ISOLATION = (check_empty_compartments, check_confounded)


def run_unit_checks(model: ResolvedModel, values: UnitValues, data: UnitData) -> list[Diagnostic]:
    """`values` has the constants that will really run."""
    units, alone = model.units, among_equals(model)
    assert units

    def found_in(place: int, checks: Sequence[Check]) -> list[Diagnostic]:
        own = single_unit(alone, numbers_of(model, values, place) | constants_of(model, values, place))
        return findings(own, data.datasets[units.labels[place]], checks)

    wanted: list[list[Check]] = [[] for _ in units.labels]
    doubtful = {
        check_declarations: _badly_declared(model, values)[:_UNITS_IN_FULL],
        check_timing: _with_own_timing(model, values, list(data.datasets.values())),
    }
    close = np.linspace(0, len(wanted) - 1, _UNITS_IN_FULL).round().astype(int).tolist()
    for check in _BY_UNIT:
        for place in {0, *doubtful.get(check, close)}:
            wanted[place].append(check)
    by_unit = {units.labels[place]: found_in(place, checks) for place, checks in enumerate(wanted) if checks}
    left_out = (*_BY_UNIT, *(_NEED_ISOLATION if model.is_coupled else ()))
    general = found_in(0, [check for check in CHECKS if check not in left_out])
    if general and len(wanted) > 1:
        # What the last unit does not share comes from the first one's own numbers.
        last = found_in(len(wanted) - 1, [check for check in CHECKS if check not in left_out])
        by_unit[units.labels[0]] += [each for each in general if each not in last]
        by_unit.setdefault(units.labels[-1], []).extend(each for each in last if each not in general)
        general = [each for each in general if each in last]
    uninformed = [] if model.is_coupled else list(_uninformed(model, data))
    return in_order(model, [*data.warnings, *gathered(units, by_unit), *general, *uninformed])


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


def _uninformed(model: ResolvedModel, data: UnitData) -> Iterator[Diagnostic]:
    """A unit's own parameter may reach only observations that are always missing in that unit."""
    units = model.units
    assert units
    patterns: dict[tuple[str, ...], list[str]] = {}
    for label, each in data.datasets.items():
        seen = tuple(name for name, values in each.observations.items() if not np.isnan(values).all())
        if len(seen) < len(each.observations):
            patterns.setdefault(seen, []).append(label)
    reached = _reach(model, data)
    idle: dict[Span, list[str]] = {}
    for seen, labels in patterns.items():
        lost = reached([each.name for each in model.observations]) - reached(seen)
        for each in model.parameters:
            if each.name in lost and each.name in units.own:
                idle.setdefault(each.span, []).extend(
                    f"`{units.outward(each.name, label)}`" for label in labels
                )
    for span, names in idle.items():
        message = (
            f"{listed(names, 4)} cannot be estimated: in {'that' if len(names) == 1 else 'each such'} {units.index},"
            " every observation that depends on it is missing"
        )
        hint = (
            "Hold it with --fix, share it between the units, or give it a prior such as `prior Normal(m, s)`."
        )
        yield warning("uninformed-parameter", span, printable(message), hint)


def _reach(model: ResolvedModel, data: UnitData) -> Callable[[Sequence[str]], set[str]]:
    def reached(observed: Sequence[str]) -> set[str]:
        kept = tuple(each for each in model.observations if each.name in observed)
        joints = tuple(each for each in model.joints if set(each.members) & set(observed))
        part = replace(model, observations=kept, joints=joints)
        return set(influence_on_observations(Subject(part, next(iter(data.datasets.values())))).names)

    return reached
