"""The profile of one unit's parameter, with that unit's filter alone.

The other units feel it only through the shared parameters. Where this unit has little say in those, they hardly move,
and the others' likelihood is the fit's quadratic in them, less this unit's part.
"""

from __future__ import annotations

import copy
import math
from dataclasses import asdict, replace

import numpy as np

from pompdsl.inference.core.likelihood import Estimate, estimate_here
from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.space import Space
from pompdsl.inference.core.unit_tasks import map_units
from pompdsl.inference.fitting.best_point import BestPoint, stored_best
from pompdsl.inference.fitting.curvature import term_count
from pompdsl.inference.fitting.finishing.finish import Finish
from pompdsl.inference.fitting.finishing.gauge import coarse
from pompdsl.inference.fitting.finishing.quadratic import design
from pompdsl.inference.fitting.landscape import Landscape, terrain_of
from pompdsl.inference.fitting.panels.arrow import Shape
from pompdsl.inference.fitting.panels.landscapes import unit_readings_task
from pompdsl.inference.fitting.panels.panel_result import PanelFitResult
from pompdsl.inference.fitting.plan import LEAST_PARTICLES
from pompdsl.inference.fitting.search import (
    Effort,
    Point,
    Searcher,
    evaluation_task,
    landscape_here,
    search_task,
)
from pompdsl.inference.intervals.profile_points import Counts, Points
from pompdsl.inference.intervals.quantity import Quantity
from pompdsl.inference.intervals.unit_quantity import PanelQuantity
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

_MOST_SAY, _MOST_EXACT_SAY = 0.25, 0.1  # the unit's share of the curvature in the shared parameters
_VARIANCE, _MOST_PARTICLES = 0.05, 50_000  # of a reading of that share
_LEAST_READINGS = 2000


def _others(system: System, task: Task, values: dict) -> np.ndarray:
    """The log likelihood of the other units, with their own parameters refitted. The values may be arrays."""
    rest = task["rest"]
    if "slope" not in rest:
        return np.asarray(rest["top"])
    shared = Space(system, rest["values"], rest["fixed"], reduced=True)
    z = (shared.to_estimation(values) - shared.to_estimation(shared.values)) @ rest["inverse"].T
    return np.asarray(rest["top"] + z @ rest["slope"] - np.sum(z @ rest["information"] * z, axis=-1) / 2)


class _WithOthers:
    """A unit's landscape, plus the rest."""

    def __init__(self, own: Landscape, task: Task) -> None:
        self._own, self._task, self.exact = own, task, own.exact

    @property
    def left(self) -> float:
        return self._own.left

    def __call__(self, points: np.ndarray, size: int) -> np.ndarray:
        space, terms = self._own.space, self._own(points, size)
        others = _others(space.system, self._task, space.values | space.to_natural(points))
        return (
            terms + np.nan_to_num(others - self._task["rest"]["top"], nan=-np.inf)[..., None] / terms.shape[1]
        )


def _whole(system: System, task: Task, own: Estimate) -> Outcome:
    return asdict(replace(own, replicates=own.replicates + _others(system, task, own.values)))


def whole_evaluation_task(system: System, task: Task, control: Control) -> Outcome:
    return _whole(system, task, Estimate(**evaluation_task(system, task, control)))


def whole_search_task(system: System, task: Task, control: Control) -> Outcome:
    """The unit's own parameters are searched alone, and then finished together with the shared ones."""
    effort, seed, shared = Effort(**task["effort"]), task["seed"], task["rest"].get("names", [])
    alone = {"fixed": [*task["fixed"], *shared], "effort": asdict(replace(effort, finishing=0.0))}
    found = search_task(system, task | alone if shared else task, control)
    end, space = Estimate(**found["end"]), Space(system, found["end"]["values"], task["fixed"], reduced=True)
    if shared and (effort.thorough or system.is_deterministic) and math.isfinite(end.loglik):
        least = min(effort.particles, LEAST_PARTICLES)
        own = landscape_here(
            space, derive_seed(seed, "finish"), max(effort.finishing, _LEAST_READINGS * least), control
        )
        start, random = space.to_estimation(space.values), generator(seed, "design")
        sizes, tolerance = (effort.particles, least), 1e-3 if own.exact else effort.tolerance
        finish = Finish(
            _WithOthers(own, task), terrain_of(space), start, sizes, tolerance, random, probing=False
        )
        finish.settle()
        counts, values = (effort.check_particles, effort.check_reps), space.point(finish.summit.point)
        end = estimate_here(system, values, *counts, derive_seed(seed, "last"), control, own.shares)
        found |= {"shortfall": finish.summit.shortfall, "shares": own.shares}
    return found | {"end": _whole(system, task, end)}


def _quadratic(runner: Runner, space: PanelSpace, label: str, shape: Shape) -> Task | None:
    """Of the other units, in the fit's frame. None if this unit has too much say for that to serve."""
    if shape.frame is None:
        return None
    unit, count, exact = space.units[label], space.shared_count, space.system.is_deterministic
    reach = np.linalg.norm(shape.frame / terrain_of(space.shared).longest[:, None], 2)
    radius = 1.0 if exact else min(max(2.0, 0.6 * math.sqrt(space.series)), max(1.0, 1 / reach))
    rays = radius * design(count, 4 * term_count(count), generator(runner.seed, "say"))
    z = np.vstack([np.zeros((len(rays) // 2, count)), rays, -rays])
    points = (space.to_estimation(space.values) + coarse(z @ shape.frame.T @ shape.directions))[
        :, space.places[label]
    ]
    particles = int(np.clip(shape.tops[label].spread / _VARIANCE, LEAST_PARTICLES, _MOST_PARTICLES))
    task = {"values": unit.values, "fixed": unit.fixed, "points": points, "particles": particles}
    tasks = [(label, task | {"seed": derive_seed(runner.seed, "say")})]
    heights = map_units(runner, unit_readings_task, tasks, "Weighing the unit")[0]["terms"].sum(axis=1)
    if not np.isfinite(heights).all():
        return None
    products = -(z[:, :, None] * z[:, None]).reshape(len(z), -1) / 2
    fitted = np.linalg.lstsq(np.column_stack([np.ones(len(z)), z, products]), heights - heights[0])[0]
    slope, own = fitted[1 : 1 + count], fitted[1 + count :].reshape(count, count)
    if max(np.abs(np.linalg.eigvalsh(own)).max(), slope @ slope / 16) > (
        _MOST_EXACT_SAY if exact else _MOST_SAY
    ):
        return None
    # The whole has no slope at its top, so the others' is the opposite of this unit's.
    shared = space.shared
    quadratic = {"slope": coarse(-slope), "information": coarse(np.eye(count) - own)}
    where = {"values": shared.values, "fixed": shared.fixed, "names": list(shared.estimated)}
    return quadratic | where | {"inverse": coarse(np.linalg.inv(shape.frame))}


class UnitPoints(Points):
    """They are in the unit's own terms until they are `lifted`. Their log likelihoods are the whole panel's."""

    def __init__(
        self,
        runner: Runner,
        quantity: PanelQuantity,
        space: PanelSpace,
        rest: Task,
        shape: Shape | None,
        counts: Counts,
    ) -> None:
        inner = copy.copy(quantity.inner)
        inner.searcher = Searcher(
            whole_search_task, whole_evaluation_task, settings={"rest": rest}, recorded=False
        )
        super().__init__(runner, inner, space.units[quantity.label].values, counts)
        self._whole, self._space, self._shape = quantity, space, shape

    def _lifted(self, own: Point) -> Point:
        space, values = self._space, self._space.values
        if self._shape:
            moved = space.shared.to_estimation(own) - space.shared.to_estimation(values)
            values = space.point(space.to_estimation(values) + moved @ self._shape.directions)
        return self._whole.lifted(values, space.system.unit_values(values, self._whole.label), own)

    def lift(self) -> None:
        self.found = {
            value: replace(end, values=self._lifted(end.values)) for value, end in self.found.items()
        }
        self.quantity = self._whole


def narrowed(runner: Runner, space: Space, quantity: Quantity) -> Space:
    """If the units share nothing that is estimated, all others are held, at the store's best point if it has one."""
    if not isinstance(space, PanelSpace) or not isinstance(quantity, PanelQuantity):
        return space
    panel, own = space.system, space.outward(quantity.label, space.units[quantity.label].values)
    if quantity.shared or space.shared_count or panel.is_coupled or len(own) == len(space.estimated):
        return space
    stored = stored_best(runner, space)
    values = space.values | {name: stored.params[name] for name in space.estimated if stored}
    return PanelSpace(panel, values, {*space.fixed, *space.estimated} - own.keys())


def unit_points(
    runner: Runner, quantity: PanelQuantity, best: BestPoint, counts: Counts
) -> UnitPoints | None:
    """None if the whole panel must be searched at each point."""
    fit, panel, label = best.fit, quantity.space.system, quantity.label
    if quantity.shared or panel.is_coupled or not isinstance(fit, PanelFitResult):  # type: ignore[attr-defined]
        return None
    held = [name for name in fit.params if name not in fit.estimated]
    space = PanelSpace(fit._panel, best.values, held, reduced=True)
    rest = {"top": sum(loglik for other, loglik in fit.unit_loglik.items() if other != label)}
    if not any(name in quantity.space.estimated for name in fit._panel.shared_names):
        return UnitPoints(runner, quantity, space, rest, None, counts)
    # The fit's shape is that of its own problem, and of no other.
    if (
        {*held, quantity.name} != {*quantity.held, quantity.name}
        or fit._arrow is None
        or fit.shared_shortfall is None
    ):
        return None
    quadratic = _quadratic(runner, space, label, fit._arrow)
    return (
        None
        if quadratic is None
        else UnitPoints(runner, quantity, space, rest | quadratic, fit._arrow, counts)
    )
