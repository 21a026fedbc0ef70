"""One IF2 search, under the user's control."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import finite_number, one_of, whole_number
from pompdsl.errors import UsageError
from pompdsl.inference.core.likelihood import dropped_warning
from pompdsl.inference.core.panel_space import PanelSpace, observed, space_of
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.core.space import Fixed, settle
from pompdsl.inference.fitting.iterated_filtering import (
    COOLINGS,
    Climb,
    chosen_walk,
    climb,
    default_walk,
    require_shared_timetable,
    swarm_at,
)
from pompdsl.inference.fitting.panels.estimates import PanelEstimate, estimate_at
from pompdsl.inference.fitting.panels.marginalised import panel_climb, panel_walk
from pompdsl.inference.fitting.panels.panel_result import UnitsEstimate, caveats, unit_fields
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.point_estimate import PointEstimate, Traces, estimate_fields
from pompdsl.language import settings
from pompdsl.model.model import Model
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import Params, System
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Mif2Result(PointEstimate):
    """`traces` and `trace_loglik` begin with the starting point, which has no log likelihood.

    `trace_loglik` belongs to the perturbed model. `swarm` is the last swarm, by parameter.
    """

    traces: dict[str, np.ndarray]
    trace_loglik: np.ndarray
    swarm: dict[str, np.ndarray]
    rw_sd: dict[str, float]
    _task: Task
    _climb: Climb

    @property
    def iterations(self) -> int:
        return len(self.trace_loglik) - 1

    @run_options(without="seed")
    def resume(
        self,
        iterations: int = 50,
        *,
        reps: int = 10,
        **run: Unpack[RunOptions],
    ) -> Mif2Result:
        """More iterations, keeping the swarm and the cooling: the same as one longer run."""
        if self._system.resolved.is_coupled:
            raise UsageError(
                "The iterated block filter keeps no swarm to resume. Run it with more iterations."
            )
        more = {
            "swarm": self._climb.swarm,
            "done": self.iterations,
            "iterations": whole_number(iterations, "iterations"),
        }
        with Runner(self._system, "mif2", **(run | {"seed": self.seed})) as runner:
            return _search(runner, self._system, self._task | more, whole_number(reps, "reps"), self._climb)

    def to_frame(self) -> pd.DataFrame:
        """One row for each iteration."""
        return frame_of(
            [("iteration", np.arange(self.iterations + 1)), ("loglik", self.trace_loglik)], self.traces
        )

    def _searches(self) -> tuple[list[Traces], list[np.ndarray], int]:
        return [self.traces], [self.trace_loglik], 0

    def _describe(self) -> str:
        effort = f"{self.iterations} iterations of {self._task['particles']:,} particles, seed {self.seed}"
        height = f"Log likelihood: {self._height}"
        return f"IF2 on {self.model.name}: {effort}\n{height}\n{self._estimates_table()}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelMif2Result(UnitsEstimate, Mif2Result):
    """One search of a model with units. For coupled units `swarm` is empty."""


def mif2_task(system: System | Panel, task: Task, control: Control) -> Outcome:
    space = space_of(system, task["values"], task["fixed"])
    swarm = swarm_at(space, task["particles"]) if task["swarm"] is None else task["swarm"]
    iterations = range(task["done"] + 1, task["done"] + task["iterations"] + 1)
    cooling = (task["cooling"], task["cooling_fraction"])
    arguments = (swarm, task["rw_sd"], cooling, iterations, task["seed"], control)
    if isinstance(space, PanelSpace):
        return asdict(panel_climb(space, *arguments, task.get("block_size", 1)))
    return asdict(climb(space, *arguments))


def _joined(earlier: Climb, later: Climb) -> Climb:
    series = (
        np.concatenate([getattr(earlier, name), getattr(later, name)])
        for name in ("means", "logliks", "failures")
    )
    means, logliks, failures = series
    return Climb(
        means, logliks, failures, later.swarm, earlier.dropped + later.dropped, earlier.fault or later.fault
    )


def _search(
    runner: Runner, system: System | Panel, task: Task, reps: int, earlier: Climb | None = None
) -> Mif2Result:
    space = space_of(system, task["values"], task["fixed"])
    climbed = Climb(**runner.map(mif2_task, [task], "Iterated filtering")[0])
    climbed = _joined(earlier, climbed) if earlier else climbed
    seed = derive_seed(runner.seed, "check", len(climbed.means))
    end, size = space.point(climbed.means[-1]), task.get("block_size")
    estimate = estimate_at(runner, system, end, task["particles"], reps, seed, size)
    runner.record(estimate.as_evaluation("mif2"))
    warnings = dropped_warning(climbed.dropped + estimate.dropped, climbed.fault or estimate.fault)
    if climbed.failures[-1] or not np.isfinite(estimate.loglik):
        warnings.append(
            "At the end, some observation is still impossible for every particle. `pfilter` at the estimate names it."
        )
    kind: type[Mif2Result] = Mif2Result
    fields = estimate_fields(space, estimate)
    if isinstance(system, Panel) and isinstance(estimate, PanelEstimate):
        kind, fields = PanelMif2Result, fields | unit_fields(system, estimate, size)
        warnings += caveats(system, size)
    return kind(
        **fields,
        seed=runner.seed,
        warnings=(*warnings, *estimate.warnings),
        traces={
            name: np.append(space.values[name], trace)
            for name, trace in space.to_natural(climbed.means).items()
        },
        trace_loglik=np.append(np.nan, climbed.logliks),
        swarm=space.to_natural(climbed.swarm.T) if climbed.swarm.size else {},
        rw_sd=dict(zip(space.names, task["rw_sd"].tolist(), strict=True)),
        _task=task,
        _climb=climbed,
    )


@run_options()
def mif2(
    model: Model,
    particles: int = 2000,
    iterations: int = 50,
    *,
    params: Params = None,
    fixed: Fixed = None,
    rw_sd: float | Mapping[str, Any] | None = None,
    cooling: str = "geometric",
    cooling_fraction: float = 0.5,
    reps: int = 10,
    block_size: int | None = None,
    **run: Unpack[RunOptions],
) -> Mif2Result:
    """One IF2 search from `params`, and then `reps` fresh filters at its estimate.

    `rw_sd` is the random walk's sd on the estimation scale, for all parameters or by name; 0 fixes one.
    `cooling_fraction` is what is left of it after 50 iterations. A panel takes the marginalised search, and
    coupled units the iterated block filter, in blocks of `block_size`.
    """
    system = observed(model)
    values, held = settle(system, params, fixed)
    if isinstance(rw_sd, Mapping):
        rw_sd = (
            system.settings.spelt_out(rw_sd)
            if isinstance(system, Panel)
            else settings.spelt_out(system.resolved, rw_sd)
        )
        still = {name for name, sd in rw_sd.items() if sd == 0}
        held = sorted(still.intersection(system.parameter_names).union(held))
    space = space_of(system, values, held)
    space.require_some()
    for series in space.units.values() if isinstance(space, PanelSpace) else [space]:
        require_shared_timetable(series)
    shortest = min(len(data.times) for data in datasets_of(system))
    least = 1 / (50 * shortest) if one_of(cooling, "cooling", COOLINGS) == "hyperbolic" else 0
    if not least < finite_number(cooling_fraction, "cooling_fraction") <= 1:
        raise UsageError(
            f"cooling_fraction must be above {least:.2g} and at most 1, not {cooling_fraction!r}."
        )
    task = {
        "values": values,
        "fixed": held,
        "particles": whole_number(particles, "particles"),
        "iterations": whole_number(iterations, "iterations"),
        "rw_sd": chosen_walk(
            space, panel_walk(space) if isinstance(space, PanelSpace) else default_walk(space), rw_sd
        ),
        "cooling": cooling,
        "cooling_fraction": float(cooling_fraction),
        "swarm": None,
        "done": 0,
    }
    task |= searcher_for(
        system, None if block_size is None else whole_number(block_size, "block_size")
    ).settings
    reps = whole_number(reps, "reps")
    with Runner(system, "mif2", **run) as runner:
        return _search(runner, system, task | {"seed": derive_seed(runner.seed, "mif2")}, reps)
