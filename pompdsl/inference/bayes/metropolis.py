"""One stretch of a particle marginal Metropolis-Hastings chain (Andrieu, Doucet and Holenstein 2010).

On the estimation scale, each iteration either leaps to a point drawn from a mixture that resembles the posterior,
or takes a Gaussian step. Both are accepted by the Metropolis-Hastings rule, so a poor mixture only costs time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from itertools import groupby

import numpy as np

from pompdsl.engine.paths import simulate_paths
from pompdsl.engine.run import Run
from pompdsl.inference.bayes.mixture import Mixture
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.likelihood import first_line, run_filter
from pompdsl.inference.core.space import Space
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Evaluations, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

STRETCH = 100  # iterations in a task
_BEST_STEP = 2.38  # in posterior standard deviations, over the root of the dimension
_FLATTENING = 0.7
_LOG_STEPS = (-12.0, 1.0)


@dataclass
class Chain:
    """All that a chain carries from one stretch to the next. A `loglik` of NaN is yet to be estimated."""

    position: np.ndarray
    loglik: float = math.nan
    seed: int = 0  # of the filter that gave the log likelihood
    terms: np.ndarray | None = None  # of the log likelihood, one for each time


@dataclass(frozen=True)
class Filters:
    """`particles` is 0 for an exact likelihood. `shares` may give each interval a fraction of them."""

    particles: int
    shares: list[float] = field(default_factory=list)
    sd: float = 0.0  # of one filter's log likelihood

    @property
    def mean_particles(self) -> float:
        return self.particles * float(np.mean(self.shares or 1.0))


@dataclass(frozen=True)
class Proposal:
    """`leaping` is the chance of a leap. A step has the shape of a nearby one of `shapes`, scaled by `log_step`."""

    mixture: Mixture
    shapes: Mixture
    log_step: float
    leaping: float

    @classmethod
    def of(cls, fields: Task) -> Proposal:
        mixtures: Task = {key: Mixture(**fields[key]) for key in ("mixture", "shapes")}
        return cls(**fields | mixtures)


def best_acceptance(dimension: int, loglik_sd: float) -> float:
    """The rate of a well-scaled walk, which noise in the likelihood lowers (Sherlock and others 2015)."""

    def limit(sd: float) -> float:
        return math.erfc(math.sqrt(_BEST_STEP**2 + 2 * sd**2) / math.sqrt(8))

    return (0.234 + 0.2 / dimension) * limit(min(loglik_sd, 3.0)) / limit(0.0)


class Likelihood:
    """On the estimation scale, with a log of every evaluation."""

    def __init__(self, space: Space, filters: Filters, control: Control) -> None:
        self._space, self._filters, self._control = space, filters, control
        self.evaluated: list[tuple[np.ndarray, float, int]] = []
        self.dropped, self.fault = 0, ""

    def at(self, position: np.ndarray, seed: int) -> Chain:
        space, filters = self._space, self._filters
        found = run_filter(
            space.system, space.point(position), filters.particles, seed, self._control, filters.shares
        )
        self.dropped, self.fault = self.dropped + bool(found["dropped"]), self.fault or found["fault"]
        loglik = float(found["conditional"].sum())
        self.evaluated.append((position, loglik, seed))
        return Chain(position, loglik if loglik < math.inf else -math.inf, seed, found["conditional"])

    def predictions(self, positions: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        """New data for each draw, from a new path of the states. NaN where that is rejected or faults."""
        system, first = self._space.system, 0
        drawn = {
            name: np.full((len(positions), len(system.dataset.times)), np.nan)
            for name in system.observation_names
        }
        for position, repeats in groupby(map(tuple, positions)):
            count = len(list(repeats))
            try:
                run = Run(
                    system.compiled, self._space.point(position), needs=("rmeasure",), stop=self._control.stop
                )
                paths = simulate_paths(run, count, derive_seed(seed, "predict", first))
                for name, rows in drawn.items():
                    rows[first : first + count] = paths[name]
            except ModelError as problem:
                self.dropped, self.fault = self.dropped + 1, self.fault or first_line(problem)
            first += count
        return drawn


def _leaps(
    mixture: Mixture, prior: Prior, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, float, float]]:
    """Points with their log prior and mixture densities. Leaving out what the prior rules out scales all alike."""
    points = mixture.draw(3 * STRETCH, random)
    priors = prior.at(points)
    allowed = priors > -math.inf
    return zip(
        points[allowed], priors[allowed].tolist(), mixture.log_density(points[allowed]).tolist(), strict=True
    )


def gaussian_step(
    shapes: Mixture, position: np.ndarray, scale: float, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A point, and the log of how much likelier it is than `position` to choose the same shape."""
    here = shapes.log_shares(position[None])[:, 0]
    k, size = np.argmax(here + random.gumbel(size=len(here))), len(position)
    point = position + scale * _BEST_STEP / math.sqrt(size) * shapes.factors[k] @ random.standard_normal(size)
    return point, float(shapes.log_shares(point[None])[k, 0] - here[k])


def acceptance_chance(
    loglik: float, new_loglik: float, prior_gain: float, power: float, hastings: float
) -> float:
    """While the data are impossible at both points, the rest of the ratio alone leads the way."""
    gain = power * ((0.0 if new_loglik == loglik else new_loglik - loglik) + prior_gain) + hastings
    return 1.0 if math.isnan(gain) else math.exp(min(0.0, gain))


def stretch_task(system: System, task: Task, control: Control) -> Outcome:
    """A shorter stretch is the beginning of a longer one. In the warm-up, the step steers its own acceptance."""
    space = Space(system, task["values"], task["fixed"], reduced=True)
    prior, chain, filters = Prior(space), Chain(**task["chain"]), Filters(**task["filters"])
    proposal = Proposal.of(task["proposal"])
    (phase, turn), length, size = task["stage"], task["length"], len(space.names)
    likelihood, random = Likelihood(space, filters, control), np.random.default_rng(task["seed"])
    leaps, frame = (
        _leaps(proposal.mixture, prior, random),
        np.linalg.cholesky(proposal.shapes.local_covariance),
    )
    log_step, target = proposal.log_step, best_acceptance(size, filters.sd)
    positions, stats = np.empty((length, size)), np.empty((4, length))
    seeds, terms = np.empty(length, np.int64), np.empty((length, len(system.dataset.times)))
    tries, distances = np.zeros((2, 2))  # of steps and of leaps
    # A flatter target takes the scouts into the tails, which the mixture must cover.
    power = 1 / (1 + _FLATTENING / math.sqrt(size)) if phase == "warmup" else 1.0
    log_prior = float(prior.at(chain.position))
    if math.isnan(chain.loglik):
        chain = likelihood.at(chain.position, int(random.integers(2**63)))
    for k in range(length):
        leap = next(leaps, None) if random.random() < proposal.leaping else None
        if leap:
            point, new_prior, density = leap
            hastings = float(proposal.mixture.log_density(chain.position[None])[0]) - density
        else:
            point, hastings = gaussian_step(proposal.shapes, chain.position, math.exp(log_step), random)
            new_prior = float(prior.at(point))
        threshold, seed, moved, chance = random.random(), int(random.integers(2**63)), chain, 0.0
        if new_prior > -math.inf:
            moved = likelihood.at(point, seed)
            chance = acceptance_chance(chain.loglik, moved.loglik, new_prior - log_prior, power, hastings)
        if phase == "warmup":
            tries[int(bool(leap))] += 1
            distances[int(bool(leap))] += chance * (np.linalg.solve(frame, point - chain.position) ** 2).sum()
            change = 0.0 if leap else 2 * (chance - target) / (10 + 4 * turn + tries[0]) ** 0.6
            log_step = float(np.clip(log_step + change, *_LOG_STEPS))
        if threshold < chance:
            chain, log_prior = moved, new_prior
        seeds[k], terms[k] = chain.seed, chain.terms
        positions[k], stats[:, k] = (
            chain.position,
            (chain.loglik, chain.loglik + log_prior, chance, threshold < chance),
        )
        control.advance(1 / length)
    tried = likelihood.evaluated
    return {
        "chain": asdict(chain),
        "positions": positions,
        "stats": dict(zip(("loglik", "lp", "acceptance_rate", "accepted"), stats, strict=True)),
        "seeds": seeds,
        "terms": terms if phase == "sample" else None,
        "log_step": log_step,
        "progress": distances / np.maximum(tries, 1),
        "predictions": likelihood.predictions(positions, task["seed"]) if phase == "sample" else {},
        "tried": np.array([entry[0] for entry in tried]).reshape(len(tried), size),
        "tried_logliks": np.array([entry[1] for entry in tried], float),
        "tried_seeds": np.array([entry[2] for entry in tried], np.int64),
        "dropped": likelihood.dropped,
        "fault": likelihood.fault,
    }


def run_stretches(
    runner: Runner,
    space: Space,
    chains: list[Chain],
    proposal: Proposal,
    filters: Filters,
    stage: tuple[str, int],
    length: int,
    label: str,
) -> list[Outcome]:
    """Move each of `chains` on, in place. `stage` is "warmup" or "sample", and the stretch's number within it."""
    shared = {"values": space.values, "fixed": space.fixed, "stage": stage, "length": length}
    shared |= {"proposal": asdict(proposal), "filters": asdict(filters)}
    tasks = [
        shared | {"chain": asdict(chain), "seed": derive_seed(runner.seed, *stage, k)}
        for k, chain in enumerate(chains)
    ]

    def evaluations(task: Task, outcome: Outcome) -> Evaluations:
        values, particles = space.values | space.to_natural(outcome["tried"]), filters.particles
        se, seeds = None if particles else 0.0, outcome["tried_seeds"]
        return Evaluations(values, outcome["tried_logliks"], se, particles, 1, runner.method, seeds)

    outcomes = runner.map(stretch_task, tasks, label, record=evaluations)
    chains[:] = [Chain(**outcome["chain"]) for outcome in outcomes]
    return outcomes
