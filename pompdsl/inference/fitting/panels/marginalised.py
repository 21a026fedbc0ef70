"""Marginalised panel iterated filtering (Wheeler, Abkemeier and Ionides 2025), and its exact counterpart."""

from __future__ import annotations

import math

import numpy as np

from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.unit_tasks import naming_unit, unit_seed
from pompdsl.inference.fitting.block_climb import block_climb
from pompdsl.inference.fitting.iterated_filtering import Climb, climb, default_walk
from pompdsl.inference.fitting.optimiser import Ascent, Cost
from pompdsl.runs.runner import Control


def _evenness(space: PanelSpace) -> np.ndarray:
    """What makes a change in a shared coordinate, which every unit feels, matter as much as one in another."""
    return np.where(np.arange(len(space.names)) < space.shared_count, 1 / math.sqrt(space.series), 1.0)


def panel_walk(space: PanelSpace) -> np.ndarray:
    """A shared parameter is perturbed in every unit, and wanders no further in an iteration than the others."""
    return space.gathered(default_walk) * (1.0 if space.system.is_coupled else _evenness(space))


def panel_climb(
    space: PanelSpace,
    swarm: np.ndarray,
    walk_sd: np.ndarray,
    cooling: tuple[str, float],
    iterations: range,
    seed: int,
    control: Control,
    block_size: int = 1,
) -> Climb:
    """Each iteration is a pass of IF2 through each unit, which resamples the shared rows and that unit's alone.

    Coupled units take the iterated block filter, which starts from the space's own values and leaves no swarm.
    """
    if space.system.is_coupled:
        return block_climb(space, swarm.shape[1], walk_sd, cooling, iterations, seed, control, block_size)
    swarm = swarm.copy()
    means, logliks, failures = np.zeros((len(iterations), len(swarm))), *np.zeros((2, len(iterations)))
    quiet, dropped, fault = Control(control.stop, control.threads), 0, ""
    for row, iteration in enumerate(iterations):
        for label, unit in space.units.items():
            places, once = space.places[label], range(iteration, iteration + 1)
            with naming_unit(space.system, label):
                passed = climb(
                    unit, swarm[places], walk_sd[places], cooling, once, unit_seed(seed, label), quiet
                )
            swarm[places] = passed.swarm
            means[row, places] += passed.means[0]
            logliks[row] += passed.logliks[0]
            failures[row] += passed.failures[0]
            dropped, fault = dropped + passed.dropped, fault or passed.fault
        control.advance(1 / len(iterations))
    # The shared swarm leans towards the unit that it has just seen, so all its stops are averaged.
    means[:, : space.shared_count] /= space.series
    return Climb(means, logliks, failures, swarm, dropped, fault)


def panel_ascent(space: PanelSpace, control: Control, iterations: int) -> Ascent:
    """Of an exact likelihood. Each unit's part of the gradient takes that unit alone."""
    from scipy.optimize import minimize

    costs = {label: Cost(unit, control) for label, unit in space.units.items()}
    scale, origin = _evenness(space), space.to_estimation(space.values)
    path: list[tuple[np.ndarray, float]] = []

    def with_gradient(displacement: np.ndarray) -> tuple[float, np.ndarray]:
        total, gradient, scaled = 0.0, np.zeros(len(origin)), scale * displacement
        for label, cost in costs.items():
            value, slopes = cost.with_gradient(scaled[space.places[label]])
            total += value
            gradient[space.places[label]] += slopes
        if not path or total < path[-1][1]:
            path.append((scaled, total))
        return total, scale * gradient

    options = {"maxiter": iterations, "ftol": 1e-10, "maxcor": 30}
    minimize(with_gradient, np.zeros(len(origin)), jac=True, method="L-BFGS-B", options=options)
    displacements, totals = (np.array(column) for column in zip(*path, strict=True))
    fault = next((cost.fault for cost in costs.values() if cost.fault), "")
    return Ascent(origin + displacements * space.spans(), np.where(totals < 1e299, -totals, -np.inf), fault)
