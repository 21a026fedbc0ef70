"""The store's best point, for methods that use an estimate without making one."""

from __future__ import annotations

from collections.abc import Collection

from pompdsl.inference.core.space import Fixed, for_scenarios, settle
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.runs.runner import Runner


def best_known(
    runner: Runner, system: System | Panel, params: Params, fixed: Fixed, excluding: Collection[str]
) -> dict[str, float] | None:
    """Every constant and parameter. Values that the user chose prevail; None if the store adds nothing."""
    values, held = settle(system, params, fixed)
    assumed = for_scenarios(system)  # which have no bearing on any stored likelihood
    chosen = {name: values[name] for name in (*system.choose(params), *held, *assumed)}
    same = {name: values[name] for name in (*system.constants, *held) if name not in assumed}
    best = runner.best(same, excluding=excluding)
    if best is None or not best.loglik > float("-inf") or set(system.parameter_names) <= set(chosen):
        return None
    return system.with_params(best.params).values(chosen)
