"""The store's best point, for methods that use an estimate without making one."""

from __future__ import annotations

from collections.abc import Collection

from pompdsl.inference.space import Fixed, settle
from pompdsl.model import Model, Params
from pompdsl.runs.runner import Runner


def best_known(
    runner: Runner, model: Model, params: Params, fixed: Fixed, excluding: Collection[str]
) -> dict[str, float] | None:
    """Every constant and parameter. Values that the user chose prevail; None if the store adds nothing."""
    values, held = settle(model, params, fixed)
    chosen = {name: values[name] for name in (*model._choose(params), *held)}
    best = runner.best({name: values[name] for name in (*model.constants, *held)}, excluding=excluding)
    if best is None or not best.loglik > float("-inf") or set(model.parameter_names) <= set(chosen):
        return None
    return model.with_params(best.params)._values(chosen)
