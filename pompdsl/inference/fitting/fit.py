"""The maximum likelihood estimate, in one call."""

from __future__ import annotations

from typing import Unpack

from pompdsl.arguments import one_of
from pompdsl.errors import UsageError
from pompdsl.inference.core.panel_space import PanelSpace, observed, space_of
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.fitting.approximate.fit import fit_by
from pompdsl.inference.fitting.approximate.result import METHODS, ApproximateFit
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.panels.panel_recipe import PanelFitting
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.plan import STARTS, TOLERANCE, Plan
from pompdsl.inference.fitting.recipe import Fitting
from pompdsl.model.model import Model
from pompdsl.model.system import Params
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner
from pompdsl.runs.tasks import enclosing_control


def _fitting(runner: Runner, space: Space, plan: Plan) -> Fitting | PanelFitting:
    if isinstance(space, PanelSpace):
        return PanelFitting(runner, space, plan)
    searcher_for(space.system, plan.block_size)  # which refuses a block size
    return Fitting(runner, space, plan)


def fit_with(runner: Runner, space: Space, plan: Plan) -> FitResult:
    try:
        return _fitting(runner, space, plan).run()
    finally:
        runner.remark = ""


@run_options()
def fit(
    model: Model,
    starts: int = STARTS,
    *,
    method: str = "if2",
    particles: int | None = None,
    iterations: int | None = None,
    reps: int | None = None,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    block_size: int | None = None,
    simulations: int | None = None,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> FitResult | ApproximateFit:
    """The maximum likelihood estimate, to within `tolerance` of the highest log likelihood.

    One search starts at the current values and the others are spread over the `search` box. Unless they are
    given, the fit chooses the `particles` and `iterations` of IF2 and the `reps` filters at the estimate.
    `effort` scales the limit on work. `fixed` lists parameters to hold, or maps them to values.
    Ctrl-C returns the best point so far, with `finished` false.

    With units, the tolerance applies to each unit and to what they share. Coupled units are filtered in blocks of
    `block_size`.

    The `method` may instead be "ekf", "synthetic", "moments", "forecasting" or "em", each of which maximises a
    stand-in for the likelihood. `simulations` is then how many data sets, or paths, stand for each point, and
    `particles` and `reps` serve only the filters at the estimate.
    """
    system = observed(model)
    space = space_of(system, *settle(system, params, fixed))
    plan = Plan.checked(
        starts=starts,
        particles=particles,
        iterations=iterations,
        reps=reps,
        tolerance=tolerance,
        effort=effort,
        block_size=block_size,
    )
    if one_of(method, "method", ("if2", *METHODS)) != "if2":
        with Runner(system, method, **run) as runner:
            return fit_by(runner, space, plan, method, simulations)
    if simulations is not None:
        raise UsageError(
            "simulations is for the methods that simulate. Choose one, as with --method synthetic."
        )
    with Runner(system, "fit", **run) as runner:
        fitting = _fitting(runner, space, plan)
        try:
            return fitting.run()
        except KeyboardInterrupt:
            if enclosing_control() or not (unfinished := fitting.so_far()):
                raise
            return unfinished
