"""The estimate that an interval is built around: an earlier fit's, the store's best, or a new fit's."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from pompdsl.errors import PompError, UsageError
from pompdsl.inference.core.panel_space import space_of
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.plan import Plan
from pompdsl.inference.fitting.point_estimate import PointEstimate
from pompdsl.model.model import behind
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.runs.runner import Evaluation, Runner

_MAXIMISERS = ("fit", "profile")


@dataclass(frozen=True)
class BestPoint:
    values: dict[str, float]
    loglik: float | None = None  # None if it is not known for this model
    se: float | None = None
    warnings: tuple[str, ...] = ()
    fit: FitResult | None = None
    moved: bool = False  # by a profile that rose above it

    @property
    def spread(self) -> float:
        return self.fit._spread if self.fit else math.inf

    @classmethod
    def of(cls, space: Space, fit: FitResult, warnings: Iterable[str]) -> BestPoint:
        if not math.isfinite(fit.loglik):
            raise PompError(
                "The fit found no parameters at which the data are possible, so there is no interval. "
                "`pfilter` names the observation that fails."
            )
        passed_on = tuple(f"In the fit: {warning}" for warning in warnings)
        return cls(space.values | fit.params, fit.loglik, fit.se, passed_on, fit)


def settled(
    system: System | Panel, fit: object, params: Params, fixed: Fixed, freed: Collection[str] = ()
) -> tuple[System | Panel, list[str]]:
    """The model at its starting values, and what is fixed. What `fit` held stays so, unless it is `freed`."""
    inherited = []
    if fit is not None:
        if not isinstance(fit, PointEstimate):
            raise UsageError(f"fit must be the result of pompdsl.fit, not {type(fit).__name__}.")
        if set(fit.params) != set(system.parameter_names) or set(fit.constants) != set(system.constants):
            raise UsageError("fit is of another model: its parameters or constants have other names.")
        chosen = {name: value for name, value in behind(fit.model).chosen.items() if name in fit.constants}
        system = system.with_params(chosen)
        own = system.constants
        system = system.with_params({k: v for k, v in fit.constants.items() if v != own[k]} | fit.params)
        inherited = [name for name in fit.params if name not in fit.estimated and name not in freed]
    for changes in (params, fixed if isinstance(fixed, Mapping) else None):
        system = system if changes is None else system.with_params(changes)
    return system, sorted({*inherited, *settle(system, None, fixed)[1]})


def _held(space: Space) -> dict[str, float]:
    estimated = set(space.estimated)
    return {name: value for name, value in space.values.items() if name not in estimated}


def stored_best(runner: Runner, space: Space) -> Evaluation | None:
    stored = runner.best(_held(space), excluding=[runner.method, "fisher", "bootstrap"])
    return stored if stored and math.isfinite(stored.loglik) else None


def best_point(runner: Runner, space: Space, fit: PointEstimate | None, plan: Plan) -> BestPoint:
    """Only a finished `fit` of this very problem is taken as it is.

    A store does not know how near the top its points are, so the best of its fits is finished again.
    """
    system = space.system
    if not space.names:
        return BestPoint(space.values)
    if fit is None:
        if stored := stored_best(runner, space):
            space = space_of(
                system, space.values | {k: stored.params[k] for k in space.estimated}, space.fixed
            )
            plan = replace(plan, starts=0) if stored.method in _MAXIMISERS else plan
    elif (
        fit.model.fingerprint == system.fingerprint
        and getattr(fit, "block_size", None)
        == searcher_for(system, plan.block_size).settings.get("block_size")
        and set(space.estimated) <= set(fit.estimated)
        and all(
            map(
                math.isclose,
                (held := _held(space)).values(),
                map((fit.params | fit.constants).__getitem__, held),
            )
        )
    ):
        if isinstance(fit, FitResult) and fit.finished:
            return BestPoint.of(space, fit, fit._findings()[:1] if fit.stopped else ())
        plan = replace(plan, starts=0)
    fit = fit_with(runner, space, plan)
    return BestPoint.of(space, fit, fit.warnings)
