"""More particles for the intervals that make a filter noisy, and fewer for the rest.

The likelihood stays unbiased, since the shares are fixed before the filters that use them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from pompdsl.engine.run import Run
from pompdsl.engine.swarm import Swarm
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

PILOTS = 20
_LOOKAHEAD = 8  # observations. Much further on, all particles have one ancestor, which says nothing.
_RATIO, _LEVELS = 3.0, 4  # each share is a power of the ratio, so that the number seldom changes
_RESIZING = 10_000  # its cost, in particle-steps
_LEAST_GAIN = 1.5


def noise_task(system: System, task: Task, control: Control) -> Outcome:
    """How much of the variance each interval causes, which may show only at later observations.

    It is the chance that two lines of descent meet there (Lee and Whiteley 2018), times the particles.
    """
    run, particles = Run(system.compiled, task["values"], stop=control.stop), task["particles"]
    caused = np.zeros(len(run.timetable.times))
    parents: deque[np.ndarray] = deque(maxlen=_LOOKAHEAD)
    swarm = Swarm(run, particles, task["seed"], drops_faults=True, keep_ancestors=True)
    for now in range(len(caused)):
        swarm.step()
        if now:
            parents.appendleft(swarm.ancestors())
        mass = swarm.weights()
        caused[now] = met = mass @ mass
        for back, ancestors in enumerate(parents, 1):
            mass = np.bincount(ancestors, mass, particles)
            caused[now - back], met = mass @ mass - met, mass @ mass
    return {"caused": particles * caused}


def pilot_tasks(values: dict[str, float], particles: int, seed: int) -> list[Task]:
    return [{"values": values, "particles": particles, "seed": derive_seed(seed, k)} for k in range(PILOTS)]


def steps_by_interval(system: System, values: dict[str, float]) -> np.ndarray:
    table = system.compiled.timetable(values)
    return np.maximum(np.diff(np.append(0, np.cumsum(table.steps))[table.first_stretch]), 1)


def allot(runner: Runner, system: System, values: dict[str, float], particles: int, seed: int) -> list[float]:
    tasks = pilot_tasks(values, particles, seed)
    pilots = runner.map(noise_task, tasks, "Finding the noisy observations", system=system)
    return best_shares(pilots, steps_by_interval(system, values), particles)


def best_shares(pilots: Sequence[Outcome], steps: np.ndarray, particles: int) -> list[float]:
    """Each interval's share of the most particles. It is empty where the same number throughout does as well."""
    caused = np.maximum(np.mean([pilot["caused"] for pilot in pilots], axis=0), 1.0)
    best = np.sqrt(caused / steps)
    shares = _RATIO ** -np.minimum(np.rint(np.log(best.max() / best) / np.log(_RATIO)), _LEVELS - 1)
    # How much smaller the variance is for the same work.
    left = 1 - _RESIZING * np.count_nonzero(np.diff(shares)) / (particles * steps.sum())
    gain = left * caused.sum() * steps.sum() / ((caused / shares).sum() * (shares @ steps))
    return shares.tolist() if gain >= _LEAST_GAIN else []
