"""One unit's own fit with the shared parameters held, and how its top moves when they do."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

import numpy as np

from pompdsl.inference.core.likelihood import Estimate, estimate_here
from pompdsl.inference.core.precision import steps_per_particle
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.finishing.gauge import coarse
from pompdsl.inference.fitting.finishing.quadratic import design
from pompdsl.inference.fitting.fit_result import Peak
from pompdsl.inference.fitting.plan import Plan
from pompdsl.inference.fitting.recipe import Fitting
from pompdsl.inference.fitting.search import landscape_here
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import generator

_LEAST_CURVATURE = 0.5  # in a frame, where it should be 1
_RETRIES = 4


@dataclass(frozen=True)
class UnitTop:
    """The verdict is that of `FitResult`, in the unit's inner names. `work` is in particles through its data.

    Along each column of `frame`, in the unit's own coordinates, the log likelihood falls by about a half. There are
    no columns for coordinates at an edge, and none at all if the shape is unknown.
    """

    end: Estimate
    frame: np.ndarray
    shortfall: float = 0.0
    stopped: str | None = None
    agreeing: int | None = None
    ridges: tuple[tuple[str, ...], ...] = ()
    edges: tuple[tuple[str, float], ...] = ()
    peaks: tuple[Peak, ...] = ()
    work: float = 0.0
    shares: tuple[float, ...] = ()  # of the particles, by interval

    @classmethod
    def of(cls, outcome: Outcome) -> UnitTop:
        fields: Outcome = outcome | {"end": Estimate(**outcome["end"])}
        return cls(**fields)

    @property
    def spread(self) -> float:
        """The variance of one filter, times its particles."""
        return min(self.end.variance, 100.0) * self.end.particles


def inside_frame(covariance: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A root of the covariance when only the coordinates that are `inside` move."""
    held = covariance[:, ~inside] @ np.linalg.pinv(covariance[np.ix_(~inside, ~inside)]) @ covariance[~inside]
    variances, axes = np.linalg.eigh((covariance - held)[np.ix_(inside, inside)])
    frame = np.zeros((len(inside), int(inside.sum())))
    frame[inside] = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return frame


def _frame(fitting: Fitting, space: Space) -> np.ndarray:
    summit = fitting.hills.summit if fitting.hills else None
    if summit is None or summit.covariance is None or not np.isfinite(summit.covariance).all():
        return np.zeros((len(space.names), 0))
    frame = inside_frame(summit.covariance, summit.edges == 0)
    if fitting.reduced.names != space.names:  # another member of a simplex is left out: a linear change
        frame = np.rint(space.to_estimation(fitting.reduced.to_natural(np.eye(len(frame))))).T @ frame
    return coarse(frame)


def unit_fit_task(system: System, task: Task, control: Control) -> Outcome:
    space, plan = Space(system, task["values"], task["fixed"]), Plan(**task["plan"])
    if not space.names:
        end = estimate_here(system, space.values, 5 * plan.least_particles, 4, task["seed"], control)
        return asdict(UnitTop(end, np.zeros((0, 0)), work=4 * end.particles))
    with Runner(system, "fit", seed=task["seed"]) as runner:
        fitting = Fitting(runner, space, plan)
        fit = fitting.run()
    end = fit._histories[fit._best].end
    top = UnitTop(
        end,
        _frame(fitting, Space(system, end.values, space.fixed, reduced=True)),
        math.inf if fit.shortfall is None else fit.shortfall,
        fit.stopped,
        fit.agreeing,
        fit.ridges,
        tuple(fit.edges.items()),
        fit.peaks,
        fit.work / steps_per_particle(system, end.values),
        tuple(fitting.shares),
    )
    return asdict(top)


def coupling_task(system: System, task: Task, control: Control) -> Outcome:
    """The unit's block of the curvature between its own parameters and the shared ones.

    The columns of "own" and "shared" are directions in the unit's space, and "reach" is how far to go along each
    kind. "shift" is how many of the first the top moves by for one of the second. "bend" is by how much that
    lessens the curvature along the second, and "noise" the part of that which is expected by chance.
    """
    own, shared, (x_reach, y_reach) = task["own"], task["shared"], task["reach"]
    landscape = landscape_here(Space(system, task["values"], task["fixed"]), task["seed"], math.inf, control)
    random, (size, count) = generator(task["seed"], "design"), (own.shape[1], shared.shape[1])
    turn_x, turn_y = design(size, size, random), design(count, count, random)
    for _ in range(_RETRIES):
        xs, ys = x_reach * turn_x @ own.T, y_reach * turn_y @ shared.T
        moves = np.vstack([xs, -xs, 0 * xs[:1]])[:, None] + np.vstack([ys, -ys])
        heights = landscape(task["centre"] + coarse(moves.reshape(-1, len(own))), task["particles"]).sum(
            axis=1
        )
        if np.isfinite(heights).all():
            break
        x_reach, y_reach = x_reach / 2, y_reach / 2
    else:
        return {}
    heights = heights.reshape(2 * size + 1, 2, count)
    up, down = heights[:size], heights[size:-1]
    cross = ((up - down)[:, 0] - (up - down)[:, 1]) / (4 * x_reach * y_reach) @ turn_y
    bent = (2 * heights[-1].mean() - (up + down).mean(axis=(1, 2))) / x_reach**2
    slack = 1 / np.maximum(bent, _LEAST_CURVATURE)[:, None]
    return {
        "shift": coarse(turn_x.T @ (slack * cross)),
        "bend": coarse(cross.T @ (slack * cross)),
        "noise": task["variance"] * float(slack.sum()) / (2 * x_reach * y_reach) ** 2,
    }
