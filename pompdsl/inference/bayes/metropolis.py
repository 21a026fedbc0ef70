"""One stretch of a particle marginal Metropolis-Hastings chain (Andrieu, Doucet and Holenstein 2010).

The proposal is a Gaussian random walk on the estimation scale. While it adapts, its covariance follows that
of the chain and its scale steers the acceptance rate (Andrieu and Thoms 2008).
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

import numpy as np

from pompdsl.engine.paths import simulate_paths
from pompdsl.engine.run import Run
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.likelihood import estimate_here, first_line
from pompdsl.inference.core.space import Space
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Evaluations, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

_BEST_STEP = 2.38  # in posterior standard deviations, over the root of the dimension
_FORGETTING = 3  # the weight of a draw in the covariance grows as its number to this power, less one
_WARMUP_SCALES = (math.log(0.15), math.log(2.0))
_SCOUT_SCALES = (-12.0, math.log(2.0))


@dataclass
class Chain:
    """All that a chain carries from one stretch to the next. A `loglik` of NaN is yet to be estimated."""

    position: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    loglik: float = math.nan
    log_scale: float = 0.0
    adapted: int = 0

    def step_factor(self) -> np.ndarray:
        padded = self.covariance + np.diag(1e-9 * self.covariance.diagonal() + 1e-30)
        return math.exp(self.log_scale) * _BEST_STEP / math.sqrt(len(padded)) * np.linalg.cholesky(padded)

    def adapt(self, surplus: float, scouting: bool) -> None:
        """`surplus` is the last proposal's chance of acceptance, less the target."""
        self.adapted += 1
        # A scout's first covariance is a guess, and a chain's is the scouts' joint finding.
        inertia = (10 if scouting else 150) * (len(self.position) + 1)
        rate, gap = _FORGETTING / (self.adapted + inertia), self.position - self.mean
        self.mean = self.mean + rate * gap
        self.covariance = (1 - rate) * (self.covariance + rate * np.outer(gap, gap))
        change = surplus * (2.0 if scouting else 1.0) / (self.adapted + 10) ** 0.6
        self.log_scale = float(
            np.clip(self.log_scale + change, *(_SCOUT_SCALES if scouting else _WARMUP_SCALES))
        )


def best_acceptance(dimension: int, loglik_sd: float) -> float:
    """The rate of a well-scaled walk, which noise in the likelihood lowers (Sherlock and others 2015)."""

    def limit(sd: float) -> float:
        return math.erfc(math.sqrt(_BEST_STEP**2 + 2 * sd**2) / math.sqrt(8))

    return (0.234 + 0.2 / dimension) * limit(min(loglik_sd, 3.0)) / limit(0.0)


class _Posterior:
    """The two parts of the log density on the estimation scale, with a log of every likelihood evaluated."""

    def __init__(self, space: Space, particles: int, control: Control) -> None:
        self._space, self._prior, self._particles, self._control = space, Prior(space), particles, control
        self.evaluated: list[tuple[np.ndarray, float, int]] = []
        self.dropped, self.fault = 0, ""

    def log_prior(self, position: np.ndarray) -> float:
        return self._prior.log_density(self._space.point(position)) + float(
            self._space.log_jacobian(position)
        )

    def loglik(self, position: np.ndarray, seed: int) -> float:
        space = self._space
        found = estimate_here(space.system, space.point(position), self._particles, 1, seed, self._control)
        self.dropped, self.fault = self.dropped + bool(found.dropped), self.fault or found.fault
        loglik = float(found.replicates[0])
        self.evaluated.append((position, loglik, seed))
        return loglik if loglik < math.inf else -math.inf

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


def stretch_task(system: System, task: Task, control: Control) -> Outcome:
    """The phase is "scout", "warmup" or "sample". A shorter stretch is the beginning of a longer one.

    A scout estimates the likelihood afresh where it stands. That is not exact, but no lucky filter can
    trap it.
    """
    space = Space(system, task["values"], task["fixed"], reduced=True)
    posterior, chain = _Posterior(space, task["particles"], control), Chain(**task["chain"])
    phase, length, random = task["phase"], task["length"], np.random.default_rng(task["seed"])
    refreshes = phase == "scout" and not system.is_deterministic
    positions, stats = np.empty((length, len(space.names))), np.empty((4, length))
    log_prior, factor = posterior.log_prior(chain.position), chain.step_factor()
    for k in range(length):
        proposal = chain.position + factor @ random.standard_normal(len(factor))
        threshold, seeds = random.random(), random.integers(2**63, size=2).tolist()
        if refreshes or math.isnan(chain.loglik):
            chain.loglik = posterior.loglik(chain.position, seeds[0])
        new_prior, new_loglik, chance = posterior.log_prior(proposal), -math.inf, 0.0
        if new_prior > -math.inf:
            new_loglik = posterior.loglik(proposal, seeds[1])
        if log_prior == -math.inf:
            chance = 1.0
        elif new_prior > -math.inf:
            # While the data are impossible at both points, the prior alone leads the way.
            gain = 0.0 if new_loglik == chain.loglik else new_loglik - chain.loglik
            chance = math.exp(min(0.0, gain + new_prior - log_prior))
        if threshold < chance:
            chain.position, chain.loglik, log_prior = proposal, new_loglik, new_prior
        if phase != "sample":
            chain.adapt(chance - task["acceptance"], phase == "scout")
            factor = chain.step_factor()
        positions[k], stats[:, k] = (
            chain.position,
            (chain.loglik, chain.loglik + log_prior, chance, threshold < chance),
        )
        control.advance(1 / length)
    predictions = posterior.predictions(positions, task["seed"]) if phase == "sample" else {}
    tried = posterior.evaluated
    return {
        "chain": asdict(chain),
        "positions": positions,
        "stats": dict(zip(("loglik", "lp", "acceptance_rate", "accepted"), stats, strict=True)),
        "predictions": predictions,
        "tried": np.array([entry[0] for entry in tried]).reshape(len(tried), len(factor)),
        "tried_logliks": np.array([entry[1] for entry in tried], float),
        "tried_seeds": np.array([entry[2] for entry in tried], np.int64),
        "dropped": posterior.dropped,
        "fault": posterior.fault,
    }


def run_stretches(
    runner: Runner, space: Space, chains: list[Chain], label: str, stage: tuple[str, int], **settings: Any
) -> list[Outcome]:
    """Move each of `chains` on, in place. `stage` is the phase and the stretch's number within it."""
    shared = {"values": space.values, "fixed": space.fixed, "phase": stage[0], **settings}
    tasks = [
        shared | {"chain": asdict(chain), "seed": derive_seed(runner.seed, *stage, k)}
        for k, chain in enumerate(chains)
    ]

    def evaluations(task: Task, outcome: Outcome) -> Evaluations:
        values, particles = space.values | space.to_natural(outcome["tried"]), task["particles"]
        se, seeds = None if particles else 0.0, outcome["tried_seeds"]
        return Evaluations(values, outcome["tried_logliks"], se, particles, 1, runner.method, seeds)

    outcomes = runner.map(stretch_task, tasks, label, record=evaluations)
    chains[:] = [Chain(**outcome["chain"]) for outcome in outcomes]
    return outcomes
