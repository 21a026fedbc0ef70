"""The iterated block filter (Ning and Ionides 2023; Ionides, Ning and Wheeler 2024).

Each block of units has its own copy of the shared parameters, and every resampling draws the copies together.
With one block it is IF2.
"""

from __future__ import annotations

import numpy as np

from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.coupled import CoupledRun
from pompdsl.engine.swarm import RandomWalk
from pompdsl.inference.core.likelihood import first_line
from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.space import Space
from pompdsl.inference.filtering.block_filter import filter_through
from pompdsl.inference.fitting.iterated_filtering import Climb, at_start_only, cooling_factors
from pompdsl.runs.runner import Control
from pompdsl.runs.seeds import derive_seed


def _walk(unit: Space, order: np.ndarray, sd: np.ndarray) -> RandomWalk:
    described = (at_start_only(unit), unit.kinds, unit.lows, unit.highs, unit.groups)
    return RandomWalk(tuple(unit.names[k] for k in order), sd, *(array[order] for array in described))


def block_climb(
    space: PanelSpace,
    particles: int,
    walk_sd: np.ndarray,
    cooling: tuple[str, float],
    iterations: range,
    seed: int,
    control: Control,
    block_size: int,
) -> Climb:
    """From the space's own values. The estimate of a shared parameter is the mean over the blocks."""
    run, common = CoupledRun(space.system, space.values, varying=True, stop=control.stop), space.shared_count
    places = [np.sort(space.places[label]) for label in run.labels]  # the shared come first
    walks = [
        _walk(space.units[label], np.argsort(space.places[label]), walk_sd[own])
        for label, own in zip(run.labels, places, strict=True)
    ]
    used = np.arange(max(map(len, places))) < np.array([[len(own)] for own in places])
    flat, first = np.concatenate(places), np.zeros(used.shape)
    first[used] = space.to_estimation(space.values)[flat]
    means, logliks, failures = np.empty((len(iterations), len(space.names))), [], []
    with BlockSwarm(
        run,
        particles,
        seed,
        block_size,
        threads=control.threads,
        drops_faults=True,
        walks=walks,
        common=common,
    ) as swarm:
        swarm.start_at(first)
        for iteration, mean in zip(iterations, means, strict=True):
            swarm.restart(derive_seed(seed, iteration))
            swarm.cooling[:] = cooling_factors(*cooling, iteration, len(swarm.cooling))
            filter_through(swarm, len(swarm.cooling), control, 1 / len(iterations))
            logliks.append(swarm.log_likelihood.sum())
            failures.append(np.count_nonzero((swarm.ess == 0).any(axis=0)))
            by_unit = swarm.mean_walkers()
            mean[flat] = by_unit[used]
            mean[:common] = by_unit[::block_size, :common].mean(axis=0)
    fault = first_line(swarm.first_fault())
    return Climb(means, np.array(logliks), np.array(failures), np.empty((0, 0)), swarm.faults, fault)
