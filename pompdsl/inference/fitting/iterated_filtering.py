"""IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015) on one thread: the part that every search shares."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pompdsl.arguments import finite_number
from pompdsl.engine.run import Run
from pompdsl.engine.swarm import RandomWalk, Swarm
from pompdsl.errors import UsageError
from pompdsl.inference.core.likelihood import first_line
from pompdsl.inference.core.space import Space
from pompdsl.language.diagnostics import ModelError, error
from pompdsl.runs.runner import Control
from pompdsl.runs.seeds import derive_seed

COOLINGS = ("geometric", "hyperbolic")
_COOLING_SPAN = 50  # iterations after which the cooling fraction is left
_INITIAL_VALUE_SD = 0.1


def cooling_factors(kind: str, fraction: float, iteration: int, observations: int) -> np.ndarray:
    """What multiplies the random walk's sd at each observation of an iteration, counted from 1."""
    k, span = np.arange(1, observations + 1) + (iteration - 1) * observations, _COOLING_SPAN * observations
    if kind == "geometric" or fraction == 1:
        return fraction ** (k / span)
    shift = (span * fraction - 1) / (1 - fraction)
    return (shift + 1) / (shift + k)


def default_walk(space: Space) -> np.ndarray:
    """The usual 0.02 for 50 observations, scaled so that a pass through a longer series wanders no further."""
    each_step = min(0.04, max(0.005, 0.02 * math.sqrt(50 / len(space.system.dataset.times))))
    return space.spans() * np.where(at_start_only(space), _INITIAL_VALUE_SD, each_step)


def at_start_only(space: Space) -> np.ndarray:
    return np.isin(space.names, space.system.resolved.initial_value_parameters)


def chosen_walk(space: Space, default: np.ndarray, rw_sd: float | Mapping[str, float] | None) -> np.ndarray:
    """A number serves every parameter; a mapping changes those that it names."""
    walk = dict(zip(space.names, default, strict=True))
    if isinstance(rw_sd, Mapping):
        for name, sd in rw_sd.items():
            if name in walk:
                walk[name] = sd
            elif sd:
                raise UsageError(f"rw_sd names `{name}`, which is a constant or is fixed, so it cannot move.")
    elif rw_sd is not None:
        walk = dict.fromkeys(walk, finite_number(rw_sd, "rw_sd"))
    if any(not 0 <= sd < math.inf for sd in walk.values()):
        raise UsageError("rw_sd is a standard deviation, so it must be finite and cannot be negative.")
    return np.array(list(walk.values()))


def timing_roles(space: Space) -> dict[str, str]:
    """The parameters that set the timetable, which all particles of a filter share, so IF2 cannot move them."""
    planner, exact = space.system.compiled.planner, space.system.resolved.process.kind == "gillespie"
    roles = {
        "the moment at which a rate jumps": planner.threshold_inputs if exact else (),
        "the time of an event or a count's window": planner.timing_inputs,
        "the start time": planner.start_inputs,
    }
    return {name: role for role, names in roles.items() for name in space.names if name in names}


def require_shared_timetable(space: Space) -> None:
    roles = timing_roles(space)
    problems = [
        error(
            "estimated-timing",
            p.span,
            f"`{p.name}` sets {roles[p.name]}, which IF2 cannot estimate, since all its particles keep the same times",
            f"Use `fit`, which moves it between its rounds of IF2, or hold it with fixed=[{p.name!r}].",
        )
        for p in space.parameters
        if p.name in roles
    ]
    if problems:
        raise ModelError(space.system.resolved.source, problems)


@dataclass(frozen=True)
class Climb:
    """`means` has the estimate after each iteration, on the estimation scale; `swarm` is the last, resampled."""

    means: np.ndarray
    logliks: np.ndarray
    failures: np.ndarray
    swarm: np.ndarray
    dropped: int
    fault: str


def climb(
    space: Space,
    swarm: np.ndarray,
    walk_sd: np.ndarray,
    cooling: tuple[str, float],
    iterations: range,
    seed: int,
    control: Control,
) -> Climb:
    """Carry a swarm, with a row for each parameter, through these iterations."""
    run = Run(space.system.compiled, space.values, varying=True, stop=control.stop)
    walk = RandomWalk(
        space.names, walk_sd, at_start_only(space), space.kinds, space.lows, space.highs, space.groups
    )
    means, logliks, failures = [], [], []
    with Swarm(run, swarm.shape[1], seed, threads=control.threads, drops_faults=True, walk=walk) as particles:
        for iteration in iterations:
            # A seed for each iteration makes a resumed run the same as an unbroken one.
            particles.restart(swarm, derive_seed(seed, iteration))
            particles.cooling[:] = cooling_factors(*cooling, iteration, len(particles.cooling))
            logliks.append(particles.finish())
            failures.append(np.count_nonzero(particles.ess == 0))
            means.append((particles.walkers() * particles.weights()).sum(axis=1))
            swarm = particles.resampled_walkers()
            control.advance(1 / len(iterations))
    fault = first_line(particles.first_fault())
    return Climb(np.array(means), np.array(logliks), np.array(failures), swarm, particles.faults, fault)


def swarm_at(space: Space, particles: int) -> np.ndarray:
    """Every particle at the space's own values."""
    return np.broadcast_to(space.to_estimation(space.values)[:, None], (len(space.names), particles))
