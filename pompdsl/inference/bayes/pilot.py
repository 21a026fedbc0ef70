"""Before the chains: scouts find the posterior, and filters there decide the number of particles."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pompdsl.errors import PompError
from pompdsl.inference.bayes.metropolis import Chain, best_acceptance, run_stretches
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.likelihood import estimate_points
from pompdsl.inference.core.space import Space
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import derive_seed, generator

FEWEST_PARTICLES, MOST_PARTICLES = 500, 20_000
_MOST_FOR_SCOUTS = 2000
_GOOD_SD = 1.2  # of one filter's log likelihood: about the cheapest for each effective draw
_FILTERS = 40
_SCOUTS = 4
_MOST_ROUNDS, _ROUNDS_WITHOUT_HOPE = 10, 3
_FIRST_STEP = 0.05  # in the space's units. A covariance grows much faster than it shrinks.


@dataclass(frozen=True)
class Pilot:
    """`trails` has the latest positions of each scout that kept up, the best first."""

    trails: list[np.ndarray]
    covariance: np.ndarray
    particles: int
    loglik_sd: float

    def chain(self, number: int, seed: int) -> Chain:
        """Chains start from different scouts, so that R-hat sees it if those found different modes."""
        trail = self.trails[number % len(self.trails)]
        return Chain(generator(seed, "chain", number).choice(trail), trail.mean(axis=0), self.covariance)


def _loglik_sd(runner: Runner, space: Space, position: np.ndarray, particles: int, stage: str) -> float:
    if not particles:
        return 0.0
    seeds, label = [derive_seed(runner.seed, stage, particles)], f"Trying {particles:,} particles"
    (found,) = estimate_points(
        runner, space.system, [space.point(position)], particles, _FILTERS, seeds, label
    )
    runner.record(found.as_evaluation(runner.method))
    return float(found.replicates.std(ddof=1)) if np.isfinite(found.replicates).all() else math.inf


def _choose_particles(
    runner: Runner, space: Space, position: np.ndarray, most: int, stage: str
) -> tuple[int, float]:
    particles = FEWEST_PARTICLES
    while (sd := _loglik_sd(runner, space, position, particles, stage)) > _GOOD_SD and particles < most:
        # The variance falls as 1/particles once there are enough, and more slowly before.
        particles = min(most, FEWEST_PARTICLES * math.ceil(particles * min(sd, 2.0) ** 2 / FEWEST_PARTICLES))
    return particles, sd


def _scout(
    runner: Runner, space: Space, starts: list[np.ndarray], particles: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """In rounds, until the height and the spread settle. One that falls far behind joins the leader."""
    size, covariance = len(space.names), np.diag((_FIRST_STEP * space.spans()) ** 2)
    scouts, height = [Chain(start, start, covariance) for start in starts], -math.inf
    settings = {"length": 80 + 30 * size, "particles": particles, "acceptance": best_acceptance(size, 0.0)}
    for turn in range(_MOST_ROUNDS):
        outcomes = run_stretches(runner, space, scouts, "Finding the posterior", ("scout", turn), **settings)
        recent = slice(-(80 + 30 * size) // 2, None)
        heights = [float(np.median(outcome["stats"]["lp"][recent])) for outcome in outcomes]
        ranked = sorted(range(len(scouts)), key=lambda k: -heights[k])
        ahead = [k for k in ranked if heights[k] >= heights[ranked[0]] - 5 - size]
        earlier, covariance = covariance, np.mean([scouts[k].covariance for k in ahead], axis=0)
        change = np.abs(np.log(covariance.diagonal() / earlier.diagonal())).max()
        settled = heights[ranked[0]] < height + 1 + size / 4 and change < math.log(3)
        height = heights[ranked[0]]
        if settled or (height == -math.inf and turn >= _ROUNDS_WITHOUT_HOPE):
            break
        leaders = [scouts[k if k in ahead else ranked[0]] for k in range(len(scouts))]
        scouts = [
            Chain(each.position, each.mean, covariance, each.loglik, each.log_scale) for each in leaders
        ]
    if height == -math.inf:
        fault = next((f" Some met a fault: {o['fault']}." for o in outcomes if o["fault"]), "")
        raise PompError(
            f"The data were impossible at nearly all the parameters tried, so no chain can start.{fault} "
            "`pfilter` names the observation that fails. Start from a fit, with --params (params= in Python)."
        )
    return [outcomes[k]["positions"][recent] for k in ahead], covariance


def run_pilot(runner: Runner, space: Space, prior: Prior, particles: int | None) -> Pilot:
    """`particles` is 0 for an exact likelihood, and None if it is to be chosen."""
    points = [space.values, *space.starts(_SCOUTS - 1, runner.seed)]
    starts = [space.to_estimation(prior.moved_inside(point)) for point in points]
    if particles is None:
        for_scouts, _ = _choose_particles(runner, space, starts[0], _MOST_FOR_SCOUTS, "at the start")
    else:
        for_scouts = particles
    trails, covariance = _scout(runner, space, starts, for_scouts)
    # The mean of a curved ridge can lie off it, so take the visited point that is nearest.
    gaps = trails[0] - trails[0].mean(axis=0)
    centre = trails[0][np.argmin((gaps * np.linalg.lstsq(covariance, gaps.T)[0].T).sum(axis=1))]
    if particles is None:
        return Pilot(
            trails, covariance, *_choose_particles(runner, space, centre, MOST_PARTICLES, "at the mode")
        )
    return Pilot(trails, covariance, particles, _loglik_sd(runner, space, centre, particles, "at the mode"))
