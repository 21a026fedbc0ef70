"""From a model to a profile likelihood interval, in one call."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import finite_number, fraction, whole_number
from pompdsl.errors import UsageError
from pompdsl.export.tables import brief
from pompdsl.inference.core.likelihood import Estimate, dropped_warning
from pompdsl.inference.core.panel_space import PanelSpace, observed, space_of
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.core.space import Fixed, Space, for_scenarios
from pompdsl.inference.fitting.best_point import BestPoint, best_point, settled
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.plan import REPS, TOLERANCE, Plan
from pompdsl.inference.intervals.local_regression import FEWEST_VALUES
from pompdsl.inference.intervals.mcap import McapResult, interval_fields
from pompdsl.inference.intervals.one_unit import narrowed, unit_points
from pompdsl.inference.intervals.profile_curve import (
    SIDES,
    shape_warnings,
    smoothing_warnings,
    unreached_warning,
)
from pompdsl.inference.intervals.profile_points import Counts, Points
from pompdsl.inference.intervals.profile_tracing import Traced, trace
from pompdsl.inference.intervals.quantity import Quantity, quantity_named
from pompdsl.inference.intervals.unit_quantity import PanelQuantity, panel_quantity
from pompdsl.model.model import Model, model_of
from pompdsl.model.system import Params
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

POINTS, STARTS, ITERATIONS = 24, 2, 30
_HIGHER, _EXACTLY_HIGHER = 0.5, 0.01  # log units by which the profile must beat the fit to move it
_LOWER = 1.0
_UNRELIABLE_SE = 1.0
_OTHERS_HELD = (
    "The other units share nothing that is estimated with this one, so they were not fitted. That leaves the "
    "interval as it is, but their `params` and their part of the log likelihood are those of the store's best "
    "point, or else of the given values."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProfileResult(McapResult):
    """An end is `at_bound`, and so None, if the profile is within the cutoff up to that end of `domain`.

    `params` and `constants` are those of the highest point. `fit` is the fit that the profile stands on, which
    is a new one if `fit_moved`.
    """

    lower_at_bound: bool
    upper_at_bound: bool
    domain: tuple[float, float]
    params: dict[str, float]
    constants: dict[str, float]
    fit: FitResult | None
    fit_moved: bool
    _estimates: list[Estimate]

    @property
    def _errors(self) -> np.ndarray:
        return np.array([estimate.se for estimate in self._estimates], float)

    @property
    def _bounds(self) -> list[float | None]:
        reached = (self.lower_at_bound, self.upper_at_bound)
        return [bound if at_bound else None for bound, at_bound in zip(self.domain, reached, strict=True)]

    def to_frame(self) -> pd.DataFrame:
        """One row for each point, with the values at which its likelihood is highest."""
        system = self._system
        ends = {
            name: np.array([e.values[name] for e in self._estimates]) for name in self._estimates[0].values
        }
        named = system.parameters_of(ends) | system.derived_of(ends) | {k: ends[k] for k in self.constants}
        named = {self.parameter: None} | named | {self.parameter: self.values}
        return frame_of([], named, [("loglik", self.logliks), ("se", self._errors), *self._smoothed()])

    def plot(self) -> Figure:
        bounds = tuple(bound for bound in self._bounds if bound is not None)
        errors = None if self.model.is_deterministic else self._errors
        return self._plot(f"{self.model.name}: {self._summary()}", errors, bounds)

    def _spelt(self, lower: float | None, upper: float | None) -> list[str]:
        return [
            brief(end) if end is not None else "open" if bound is None else f"{brief(bound)} (its bound)"
            for end, bound in zip((lower, upper), self._bounds, strict=True)
        ]

    def _describe(self) -> str:
        heading = (
            f"Profile of {self.parameter} in {self.model.name}: {len(self.values)} points, seed {self.seed}"
        )
        if self.model.is_deterministic:
            top = f"Log likelihood: {self.loglik:.4f} (exact)    Cutoff: {self.cutoff:.2f} (Wilks)"
            return "\n".join([heading, top, "", self._summary()])
        top = f"Log likelihood: {self.loglik:.2f} (the top of the smooth)"
        return "\n".join([heading, top, "", self._summary(), "", self._intervals_table()])

    def _fields(self) -> dict[str, Any]:
        fields = super()._fields()
        points = [
            point
            | {
                "se": estimate.se,
                "reliable": estimate.reliable,
                "params": self._system.parameters_of(estimate.values),
            }
            for point, estimate in zip(fields.pop("points"), self._estimates, strict=True)
        ]
        keys = ("lower_at_bound", "upper_at_bound", "domain", "params", "constants", "fit_moved")
        return fields | {key: getattr(self, key) for key in keys} | {"points": points}


def _checked_range(given: Any, quantity: Quantity) -> tuple[float, float] | None:
    if given is None:
        return None
    try:
        low, high = (finite_number(end, "Each end of range") for end in given)
    except UsageError:
        raise
    except (TypeError, ValueError):
        raise UsageError(f"range must be two numbers, such as (1, 5), not {given!r}.") from None
    scale = quantity.scale
    if not low < high:
        raise UsageError(f"range must run from a lower value to a higher one, not from {low:g} to {high:g}.")
    if low < scale.low or high > scale.high:
        raise UsageError(
            f"`{quantity.name}` lies between {scale.low:g} and {scale.high:g}, so the range cannot run from "
            f"{low:g} to {high:g}."
        )
    return low, high


def _end_warnings(traced: Traced, fields: dict[str, Any], quantity: Quantity, given: Any) -> list[str]:
    """Why an end is open. An end at a cliff is entered in `fields`, since a smooth cannot follow it."""
    warnings, name = [], quantity.name
    for side, (key, edge) in enumerate(zip(SIDES, traced.edges, strict=True)):
        bound = (quantity.scale.low, quantity.scale.high)[side]
        fields[f"{key}_at_bound"] = fields[key] is None and traced.at_bound[side]
        if edge.kind == "cliff" and fields[f"wilks_{key}"] is None:
            fields[f"wilks_{key}"] = edge.value
        if fields[key] is not None:
            continue
        if edge.kind == "cliff":
            fields[key] = edge.value
            warnings.append(
                f"The profile drops abruptly just beyond {name} = {brief(edge.value)}, which is taken as the "
                f"{key} end. There the data become impossible, or the filter fails."
            )
        elif traced.at_bound[side]:
            warnings.append(
                f"The {key} end is open: the interval reaches the bound of {name}, which is {brief(bound)}."
            )
        elif edge.kind == "limit" and not given:
            warnings.append(
                f"The {key} end is open: the profile is still near its top at {name} = {brief(edge.value)}, "
                f"so the data seem to set no {key} limit."
            )
        else:
            warnings.append(unreached_warning(name, side, float(traced.curve.values[-side])))
    return warnings


def _moved(
    runner: Runner, space: Space, plan: Plan, points: Points, traced: Traced, best: BestPoint
) -> BestPoint:
    """The fit, finished again from the profile's highest point if that is higher."""
    quantity, curve = points.quantity, traced.curve
    allowed = _EXACTLY_HIGHER if space.system.is_deterministic else _HIGHER + 2 * (best.se or 0.0)
    if best.loglik is None or not quantity.fitted or curve.top <= best.loglik + allowed:
        return best
    start = points.found[min(points.found, key=lambda value: abs(value - curve.mle))].values
    fit = fit_with(runner, space_of(space.system, start, space.fixed), replace(plan, starts=0))
    if not fit.loglik > best.loglik:
        return best
    moved = BestPoint.of(space, fit, fit.warnings)
    notice = (
        f"The profile found a higher log likelihood than the fit, so the fit has moved from {best.loglik:.2f} "
        f"to {fit.loglik:.2f}, at {quantity.name} = {brief(quantity.of(moved.values))}. Use this result's "
        "`params` in place of the earlier ones."
    )
    return replace(moved, warnings=(notice, *moved.warnings), moved=True)


def _height_warnings(traced: Traced, best: BestPoint, quantity: Quantity) -> list[str]:
    """Where the profile falls short of the fit."""
    if best.loglik is None or not quantity.fitted:
        return []
    curve, exact = traced.curve, quantity.searched.is_deterministic
    if curve.top < best.loglik - (_EXACTLY_HIGHER if exact else _LOWER + 2 * (best.se or 0.0)):
        fitted = quantity.of(best.values)
        covered = traced.edges[0].value <= fitted <= traced.edges[1].value
        remedy = (
            "Use more --effort or --starts."
            if covered
            else f"The range should include {quantity.name} = {brief(fitted)}."
        )
        return [
            f"The profile's top ({curve.top:.2f}) is below the fit's log likelihood ({best.loglik:.2f}), so "
            f"the interval is unreliable. {remedy}"
        ]
    return []


def _reaching_bounds(traced: Traced, quantity: Quantity) -> Traced:
    """A point that stands for a bound is put on it, so that a maximum there is reported as the bound."""
    values = traced.curve.values.copy()
    for side, bound in enumerate((quantity.scale.low, quantity.scale.high)):
        if traced.at_bound[side] and math.isclose(values[-side], traced.edges[side].value):
            values[-side] = bound
    return replace(traced, curve=replace(traced.curve, values=values))


def _result(
    runner: Runner, points: Points, traced: Traced, best: BestPoint, level: float, given: Any
) -> ProfileResult:
    quantity, curve, system = points.quantity, traced.curve, points.quantity.space.system
    fields, estimates = interval_fields(quantity.name, curve, level), [points.found[v] for v in traced.values]
    warnings = [*best.warnings, *_height_warnings(traced, best, quantity)]
    warnings += shape_warnings(quantity.name, curve, traced.at_bound)
    warnings += _end_warnings(traced, fields, quantity, given)
    if not system.is_deterministic:
        warnings += smoothing_warnings(curve, np.array(traced.values), level)
        near = [e for e in estimates if e.loglik > curve.top - 2 * curve.cutoff]
        if (noisy := sum((estimate.se or 0.0) > _UNRELIABLE_SE for estimate in near)) > len(near) / 4:
            warnings.append(
                f"At {noisy} of the points in or near the interval the log likelihood is uncertain by more "
                "than 1. A noisy filter reads low, which can make the interval too narrow. "
                "Use more particles."
            )
        left = [
            points.shortfalls[v]
            for v in traced.values
            if points.found[v].loglik > curve.top - 2 * curve.cutoff
        ]
        if (short := sum(shortfall > 1 for shortfall in left)) > len(left) / 4:
            warnings.append(
                f"At {short} of the points in or near the interval the search may have stopped more than 1 "
                "below the top, which can make the interval too narrow. Use more --effort."
            )
        warnings += dropped_warning(points.dropped, points.fault)
    highest = max(points.found.values() if system.is_deterministic else estimates, key=lambda e: e.loglik)
    values = best.values if best.moved else highest.values
    return ProfileResult(
        model=model_of(system),
        seed=runner.seed,
        warnings=tuple(warnings),
        values=np.array(traced.values),
        logliks=np.array([estimate.loglik for estimate in estimates]),
        domain=(quantity.scale.low, quantity.scale.high),
        params=system.parameters_of(values),
        constants=system.constants_of(values),
        fit=best.fit,
        fit_moved=best.moved,
        _estimates=estimates,
        **fields,
    )


@run_options()
def profile(
    model: Model,
    name: str,
    *,
    level: float = 0.95,
    range: tuple[float, float] | None = None,
    points: int | None = None,
    fit: FitResult | None = None,
    particles: int | None = None,
    iterations: int | None = None,
    reps: int | None = None,
    starts: int = STARTS,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    block_size: int | None = None,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> ProfileResult:
    """The profile likelihood interval of a parameter, a constant, a `let`, or "R0 = Beta/mu_I".

    It starts from `fit`, else from the store's best point, else from a new fit. The range grows until the
    cutoff is crossed or the domain ends; a given `range` is never left. Each of about `points` points gets
    `starts` searches, is finished as `fit` would, and gets `reps` fresh filters of ten times the `particles`.
    If the profile rises above the fit, the fit is taken up again from there.

    One unit's parameter, such as "R0[London]", takes that unit's filter alone wherever that serves.
    """
    system, held = settled(observed(model), fit, params, fixed, freed=[name])
    if isinstance(name, str) and name.strip() in for_scenarios(system):
        raise UsageError(
            f"Only scenarios use `{name}`, so the data say nothing of it, and it has no profile."
        )
    whole = space_of(system, system.values(), held)
    if isinstance(whole, PanelSpace):
        quantity: Quantity = panel_quantity(whole, name, block_size)
    else:
        quantity = quantity_named(whole.system, name, whole.values, whole.fixed)
    level, given = fraction(level, "level"), _checked_range(range, quantity)
    count = POINTS if points is None else whole_number(points, "points", FEWEST_VALUES)
    plan, starts = (
        Plan.checked(
            particles=particles,
            iterations=iterations,
            reps=reps,
            tolerance=tolerance,
            effort=effort,
            block_size=block_size,
        ),
        whole_number(starts, "starts"),
    )
    space = space_of(system, whole.values, held if quantity.fitted else quantity.held)
    with Runner(system, "profile", **run) as runner:
        entire, space = space, space if fit else narrowed(runner, space, quantity)
        best = best_point(runner, space, fit, plan)
        counts = Counts(
            plan.particles_for(best.spread),
            plan.iterations or ITERATIONS,
            plan.reps or REPS,
            starts,
            plan.refit_limit(space.series_freedom),
            plan.tolerance,
        )
        centre = quantity.of(best.values)
        if not math.isfinite(centre):
            raise UsageError(
                f"`{quantity.name}` is not a finite number at the estimate, so it has no profile."
            )
        alone = unit_points(runner, quantity, best, counts) if isinstance(quantity, PanelQuantity) else None
        found = alone or Points(runner, quantity, best.values, counts)
        traced = _reaching_bounds(trace(found, centre, level, given, count), quantity)
        if alone:
            alone.lift()
        best = _moved(runner, space, plan, found, traced, best)
        if space is not entire:
            best = replace(best, fit=None, warnings=(*best.warnings, _OTHERS_HELD))
        return _result(runner, found, traced, best, level, given)
