"""The estimate that an interval is built around: an earlier fit's, the store's best, or a new fit's."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pompdsl.errors import PompError, UsageError
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.inference.fitting.point_estimate import PointEstimate
from pompdsl.model.model import system_of
from pompdsl.model.system import Params, System
from pompdsl.runs.runner import Runner

_MAXIMISERS = ("fit", "profile")


@dataclass(frozen=True)
class BestPoint:
    values: dict[str, float]
    loglik: float | None = None  # None if it is not known for this model
    se: float | None = None
    warnings: tuple[str, ...] = ()


def settled(
    system: System, fit: Any, params: Params, fixed: Fixed, freed: Collection[str] = ()
) -> tuple[System, list[str]]:
    """The model at its starting values, and what is fixed. What `fit` held stays so, unless it is `freed`."""
    inherited = []
    if fit is not None:
        if not isinstance(fit, PointEstimate):
            raise UsageError(f"fit must be the result of pompdsl.fit, not {type(fit).__name__}.")
        if set(fit.params) != set(system.parameter_names) or set(fit.constants) != set(system.constants):
            raise UsageError("fit is of another model: its parameters or constants have other names.")
        chosen = {name: value for name, value in system_of(fit.model).chosen.items() if name in fit.constants}
        system = system.with_params(chosen)
        own = system.constants
        system = system.with_params({k: v for k, v in fit.constants.items() if v != own[k]} | fit.params)
        inherited = [name for name in fit.params if name not in fit.estimated and name not in freed]
    for changes in (params, fixed if isinstance(fixed, Mapping) else None):
        system = system if changes is None else system.with_params(changes)
    return system, sorted({*inherited, *settle(system, None, fixed)[1]})


def best_point(runner: Runner, space: Space, fit: PointEstimate | None, **counts: int) -> BestPoint:
    """A given fit or a stored point that is not the maximum of this very problem only starts a new fit."""
    system = space.system
    if not space.names:
        return BestPoint(space.values)
    held = {name: value for name, value in space.values.items() if name not in space.estimated}
    if fit is None:
        stored = runner.best(held, excluding=[runner.method, "fisher", "bootstrap"])
        if stored and math.isfinite(stored.loglik):
            values = space.values | {name: stored.params[name] for name in space.estimated}
            if stored.method in _MAXIMISERS:
                return BestPoint(values, stored.loglik, stored.se)
            space = Space(system, values, space.fixed)
    elif (
        fit.model.fingerprint == system.fingerprint
        and set(space.estimated) <= set(fit.estimated)
        and all(math.isclose(value, (fit.params | fit.constants)[name]) for name, value in held.items())
    ):
        return _of_fit(space, fit, ())
    fit = fit_with(runner, space, **counts)
    return _of_fit(space, fit, tuple(f"In the fit: {warning}" for warning in fit.warnings))


def _of_fit(space: Space, fit: PointEstimate, warnings: tuple[str, ...]) -> BestPoint:
    if not math.isfinite(fit.loglik):
        raise PompError(
            "The fit found no parameters at which the data are possible, so there is no interval. "
            "`pfilter` names the observation that fails."
        )
    return BestPoint(space.values | fit.params, fit.loglik, fit.se, warnings)
