"""Before the kept draws: four scouts learn the proposal together, and filters decide the particles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, repeat

import numpy as np

from pompdsl.errors import PompError
from pompdsl.inference.bayes.approximation import Approximation, approximate
from pompdsl.inference.bayes.convergence import summarise
from pompdsl.inference.bayes.metropolis import STRETCH, Chain, Filters, Proposal, run_stretches
from pompdsl.inference.bayes.mixture import Mixture, corrected, covariance_of, fit_mixture
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.allotment import allot
from pompdsl.inference.core.likelihood import estimate_points
from pompdsl.inference.core.space import Space
from pompdsl.runs.runner import Outcome, Runner
from pompdsl.runs.seeds import derive_seed

_FEWEST_PARTICLES, _MOST_PARTICLES = 500, 20_000  # the most is on average over the intervals
_MOST_AT_FIRST = 2000  # until the scouts are known to be in the posterior
_GOOD_SD = 1.1  # of one filter's log likelihood: about the cheapest for each effective draw
_FILTERS = 40
SCOUTS = 4
_SHORTEST, _LONGEST = 500, 2500
_PATIENCE = 200  # iterations in which a scout that lags may climb to a mode of its own
_FIRST_ROUNDS = (25, 25, 25, 25, 50, 50)
LEAPING = (0.15, 0.85)
_SCOUTS_LEAPING = 0.6  # at most: only steps lead beyond what is known
_SETTLED_R_HAT = 1.1


@dataclass(frozen=True)
class Warmup:
    """`positions` has where each scout ended, the highest first."""

    positions: list[np.ndarray]
    proposal: Proposal
    filters: Filters
    length: int

    def chain(self, number: int) -> Chain:
        """Chains start from different scouts, so that R-hat sees it if those found different modes."""
        return Chain(self.positions[number % len(self.positions)])


def _measured(runner: Runner, space: Space, position: np.ndarray, filters: Filters, stage: str) -> Filters:
    if not filters.particles:
        return filters
    seeds, label = (
        [derive_seed(runner.seed, stage, filters.particles)],
        f"Trying {filters.particles:,} particles",
    )
    (found,) = estimate_points(
        runner,
        space.system,
        [space.point(position)],
        filters.particles,
        _FILTERS,
        seeds,
        label,
        filters.shares,
    )
    runner.record(found.as_evaluation(runner.method))
    finite = np.isfinite(found.replicates).all()
    return replace(filters, sd=float(found.replicates.std(ddof=1)) if finite else math.inf)


def _choose_filters(runner: Runner, space: Space, position: np.ndarray, most: int, stage: str) -> Filters:
    filters = _measured(runner, space, position, Filters(_FEWEST_PARTICLES), stage)
    while filters.sd > _GOOD_SD and filters.mean_particles < 0.9 * most:
        # The variance falls as 1/particles once there are enough, and more slowly before.
        wanted, shares = filters.particles * min(filters.sd, 2.0) ** 2, filters.shares
        if wanted >= _MOST_AT_FIRST and filters.sd < math.inf:
            pilots = int(min(wanted, most))
            seed = derive_seed(runner.seed, stage, "allotment", filters.particles)
            shares = allot(runner, space.system, space.point(position), pilots, seed)
        mean_share = Filters(1, shares).mean_particles
        wanted = min(max(wanted, 1.2 * filters.mean_particles / mean_share), most / mean_share)
        particles = _FEWEST_PARTICLES * math.ceil(wanted / _FEWEST_PARTICLES)
        filters = _measured(runner, space, position, Filters(particles, shares), stage)
    return filters


def _effective_draws(trails: list[np.ndarray]) -> float:
    """From the mean squared jump, as for an autoregression. Trails in different modes do not lower it."""
    within = covariance_of(np.concatenate([trail - trail.mean(axis=0) for trail in trails]))
    jumps = np.concatenate([np.diff(trail, axis=0) for trail in trails])
    squared = min(float((jumps * np.linalg.solve(within, jumps.T).T).mean()), 2.0)
    return len(jumps) * squared / (4 - squared)


def _proposal(
    first: Mixture, learnt: Mixture, covariance: np.ndarray, log_step: float, leaping: float
) -> Proposal:
    """A chain sticks wherever the mixture is too thin, so wider forms of it stand behind it."""
    widening = (1 + 2 / math.sqrt(len(covariance))) ** 2
    whole = Mixture.single(learnt.weights @ learnt.means, widening * covariance)
    wider = replace(learnt, covariances=widening * learnt.covariances)
    mixture = Mixture.of([(0.85, learnt), (0.08, wider), (0.04, whole), (0.03, first)])
    return Proposal(mixture, learnt, log_step, leaping)


class Scouts:
    """Chains that pool their draws after each stretch. One that falls far behind joins the leader."""

    def __init__(self, start: Approximation, others: list[np.ndarray]) -> None:
        self._first, self._covariance = start.mixture, start.mixture.local_covariance
        self._rounds: list[list[np.ndarray]] = []
        self.positions = [*start.starts[: SCOUTS - 1], *others][:SCOUTS]
        self.proposal = _proposal(self._first, self._first, self._covariance, 0.0, 0.5)
        self.height = -math.inf

    def _recent(self) -> list[list[np.ndarray]]:
        return self._rounds[len(self._rounds) // 2 :]

    def learn(self, outcomes: list[Outcome], patient: bool) -> None:
        half, size = len(outcomes[0]["positions"]) // 2, len(self._covariance)
        heights = [float(np.median(outcome["stats"]["lp"][half:])) for outcome in outcomes]
        self.height = max(heights)
        ranked = sorted(range(len(outcomes)), key=lambda k: -heights[k])
        ahead = [outcomes[k] for k in ranked if heights[k] >= self.height - 5 - size]
        going_on = [outcomes[k] for k in ranked] if patient else ahead
        self.positions = [going_on[k % len(going_on)]["positions"][-1] for k in range(SCOUTS)]
        self._rounds.append([outcome["positions"][0 if self._rounds else half :] for outcome in ahead])
        trails = [trail for trails in self._recent() for trail in trails]
        if len(points := np.concatenate(trails)) < 10 * len(trails):
            return
        effective = _effective_draws(trails)
        self._covariance = corrected(self._covariance, points, effective)
        learnt = fit_mixture(points, self._covariance, effective)
        # The steps keep the volume that the scouts found to work, and each kind of move earns its share.
        shrinkage = (
            np.linalg.slogdet(self.proposal.shapes.local_covariance)[1]
            - np.linalg.slogdet(learnt.local_covariance)[1]
        )
        log_step = min(
            float(np.mean([outcome["log_step"] for outcome in ahead]) + shrinkage / (2 * size)), 1.0
        )
        steps, leaps = np.mean([outcome["progress"] for outcome in ahead], axis=0) ** 2 + 1e-12
        leaping = float(np.clip(leaps / (steps + leaps), *LEAPING))
        self.proposal = _proposal(self._first, learnt, self._covariance, log_step, leaping)

    def centre(self) -> np.ndarray:
        """The mean of a curved ridge can lie off it, so this is a visited point."""
        points = np.concatenate([trail for trails in self._recent() for trail in trails])
        return points[np.argmax(self.proposal.mixture.log_density(points))]

    def settled(self) -> bool:
        if any(len(trails) < SCOUTS for trails in self._recent()):
            return False
        rows = [summarise(draws) for draws in np.moveaxis(np.concatenate(self._recent(), axis=1), -1, 0)]
        return all(
            row["r_hat"] < _SETTLED_R_HAT and min(row["ess_bulk"], row["ess_tail"]) > 50 + 5 * len(rows)
            for row in rows
        )


def rounds_of(length: int) -> Iterator[int]:
    """Short ones come first, while there is most to learn."""
    for count in chain(_FIRST_ROUNDS, repeat(STRETCH)):
        if length <= 0:
            return
        yield min(count, length)
        length -= count


def warm_up(runner: Runner, space: Space, prior: Prior, particles: int | None, length: int | None) -> Warmup:
    """`particles` is 0 for an exact likelihood. What is None is chosen."""
    start = approximate(runner, space, prior, particles, length)
    # A prior can favour a mode that the fit passed over.
    others = [space.values, *space.starts(SCOUTS, runner.seed)]
    scouts = Scouts(start, [space.to_estimation(prior.moved_inside(point)) for point in others])
    centre, done = start.starts[0], 0
    if particles is None:
        filters = _choose_filters(runner, space, centre, _MOST_AT_FIRST, "at the fit")
    else:
        filters = _measured(runner, space, centre, Filters(particles), "at the fit")
    for turn, count in enumerate(rounds_of(_LONGEST if length is None else length)):
        # Each round estimates the likelihood afresh, so that no lucky filter holds a scout for long.
        chains, label = [Chain(position) for position in scouts.positions], f"Warming up, {done:,}"
        proposal = replace(scouts.proposal, leaping=min(scouts.proposal.leaping, _SCOUTS_LEAPING))
        outcomes = run_stretches(runner, space, chains, proposal, filters, ("warmup", turn), count, label)
        done += count
        scouts.learn(outcomes, patient=done < min(_PATIENCE, length or _LONGEST))
        centre = scouts.centre()
        if scouts.height == -math.inf and (done >= _SHORTEST or done == length):
            fault = next((f" Some met a fault: {o['fault']}." for o in outcomes if o["fault"]), "")
            raise PompError(
                f"The data were impossible at nearly all the parameters tried, so no chain can start.{fault} "
                "`pfilter` names the observation that fails. Start from other values, with --set (params= in Python)."
            )
        if length is None and done >= _SHORTEST and scouts.settled():
            break
    if particles is None:
        filters = _choose_filters(runner, space, centre, _MOST_PARTICLES, "at the mode")
    elif done:
        filters = _measured(runner, space, centre, filters, "at the mode")
    return Warmup(scouts.positions if done else start.starts, scouts.proposal, filters, done)
