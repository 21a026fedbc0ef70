"""One stretch of a panel's chain. Each unit keeps its own estimate of its likelihood, and an iteration has three moves.

Hyperparameters move given the units' parameters, with no filter. Each unit's own parameters move with that unit's
filter alone. Then all that is shared moves with every filter, and carries each unit's parameters along, so that they
keep their place in their conditional distribution: neither a ridge nor a small spread between units holds it back.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

import numpy as np

from pompdsl.inference.bayes.metropolis import (
    Filters,
    Likelihood,
    Proposal,
    acceptance_chance,
    best_acceptance,
    gaussian_step,
)
from pompdsl.inference.bayes.pooling.hierarchy import Hierarchy
from pompdsl.inference.bayes.pooling.sketch import Conditional, Sketch
from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.core.unit_tasks import naming_unit
from pompdsl.model.panel import Panel
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

_LATTICE = 16  # points
_SPACINGS = (-3.0, 0.0)  # the range of the log of their distance, in the hyperparameter's spread
_FREEDOM = 7  # of a leap's t distribution, beyond the dimension
_BEST_STEP = 2.38
_LOG_STEPS = (-12.0, 3.0)


@dataclass(frozen=True)
class Tuning:
    """Arrays have an entry for each unit. `shared` is None if the shared coordinates take no joint move."""

    particles: np.ndarray
    sds: np.ndarray  # of one filter's log likelihood
    log_steps: np.ndarray
    leaping: np.ndarray
    sketch: Sketch
    shared: Proposal | None

    @classmethod
    def of(cls, fields: Outcome) -> Tuning:
        shared = fields["shared"] and Proposal.of(fields["shared"])
        made: Outcome = {"sketch": Sketch(**fields["sketch"]), "shared": shared}
        return cls(**fields | made)


class _Chain:
    """In the warm-up, the steps steer their own acceptance, and the points tried are kept."""

    def __init__(self, panel: Panel, task: Task, control: Control) -> None:
        self._space = space = PanelSpace(panel, task["values"], task["fixed"], reduced=True)
        self._hierarchy, self._tuning = Hierarchy(space), Tuning.of(task["tuning"])
        self._random = np.random.default_rng(task["seed"])
        self._turn, self._learning = task["stage"][1], task["stage"][0] == "warmup"
        self.likelihoods = [
            Likelihood(unit, Filters(int(particles)), control)
            for unit, particles in zip(space.units.values(), self._tuning.particles, strict=True)
        ]
        self.position = task["position"]
        self.tried: list[tuple[np.ndarray, np.ndarray]] = []
        if "logliks" in task:
            self.logliks, self.seeds = task["logliks"], task["seeds"]
        else:
            self.logliks, self.seeds = self._filter(self.position, np.ones(space.series, bool))
        self.log_steps, shared = self._tuning.log_steps, self._tuning.shared
        self.log_step = shared.log_step if shared else 0.0
        # Of steps and of leaps, for each unit and then for what is shared.
        self.tries, self.distances = np.zeros((2, 2, space.series + 1))
        self._sizes = self._hierarchy.real.sum(axis=1)
        self._targets = np.array(
            [best_acceptance(max(n, 1), sd) for n, sd in zip(self._sizes, self._tuning.sds, strict=True)]
        )

    def _filter(self, position: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log likelihood, and the seed of its filter."""
        space, logliks = self._space, np.full(self._space.series, -math.inf)
        seeds = self._random.integers(2**63, size=space.series)
        for row in np.flatnonzero(wanted):
            label = space.system.labels[row]
            with naming_unit(space.system, label):
                logliks[row] = self.likelihoods[row].at(position[space.places[label]], int(seeds[row])).loglik
            self.likelihoods[row].evaluated.clear()
        if self._learning:
            self.tried.append((position, logliks))
        return logliks, seeds

    def _gain(self, tries: np.ndarray) -> np.ndarray:
        return np.asarray(2 * self._learning / (10 + 4 * self._turn + tries) ** 0.6)

    def _move_hyperparameter(self, place: int) -> None:
        """Gibbs sampling on a lattice, in which the present value has a random rank."""
        random = self._random
        spacing = self._tuning.sketch.widths[place] * math.exp(random.uniform(*_SPACINGS))
        points = np.tile(self.position, (_LATTICE, 1))
        points[:, place] += spacing * (np.arange(_LATTICE) - random.integers(_LATTICE))
        heights = self._hierarchy.log_prior(points) + random.gumbel(size=_LATTICE)
        if heights.max() > -math.inf:
            self.position = points[heights.argmax()]

    def _move_units(self, conditional: Conditional) -> np.ndarray:
        """Gives each unit's chance of moving, and whether it did."""
        hierarchy, random, sizes = self._hierarchy, self._random, self._sizes
        own, freedom = self.position[hierarchy.slots], _FREEDOM + sizes
        scores = conditional.standardised(own) * hierarchy.real
        leaps, shocks = (
            random.random(len(own)) < self._tuning.leaping,
            random.standard_normal(own.shape) * hierarchy.real,
        )
        stride = np.exp(self.log_steps) * _BEST_STEP / np.sqrt(np.maximum(sizes, 1))
        drawn = shocks / np.sqrt(random.chisquare(freedom) / freedom)[:, None]
        new = np.where(leaps[:, None], drawn, scores + stride[:, None] * shocks)
        before, after = (np.log1p((z**2).sum(axis=1) / freedom) for z in (scores, new))
        hastings = leaps * (freedom + sizes) / 2 * (after - before)
        proposed = conditional.restored(new)
        point = hierarchy.with_own(self.position, proposed)
        old_priors, priors = hierarchy.log_priors(np.stack([self.position, point]))[1]
        allowed = (priors > -math.inf) & (sizes > 0)
        (logliks, seeds), chances = self._filter(point, allowed), np.zeros(len(own))
        for row in np.flatnonzero(allowed):
            gain = float(priors[row] - old_priors[row])
            chances[row] = acceptance_chance(self.logliks[row], logliks[row], gain, 1.0, hastings[row])
        moved, kind, rows = random.random(len(own)) < chances, leaps.astype(int), np.arange(len(own))
        self.tries[kind, rows] += 1
        self.distances[kind, rows] += chances * ((new - scores) ** 2).sum(axis=1)
        change = ~leaps * (chances - self._targets) * self._gain(self.tries[0, :-1])
        self.log_steps = np.clip(self.log_steps + change, *_LOG_STEPS)
        self.position = hierarchy.with_own(self.position, np.where(moved[:, None], proposed, own))
        self.logliks, self.seeds = np.where(moved, logliks, self.logliks), np.where(moved, seeds, self.seeds)
        return np.stack([chances, moved])[:, sizes > 0]

    def _move_shared(self, conditional: Conditional, proposal: Proposal) -> np.ndarray:
        hierarchy, random, count = self._hierarchy, self._random, self._space.shared_count
        here, leap = self.position[:count], int(random.random() < proposal.leaping)
        if leap:
            there = proposal.mixture.draw(1, random)[0]
            hastings = -float(np.diff(proposal.mixture.log_density(np.stack([here, there])))[0])
        else:
            there, hastings = gaussian_step(proposal.shapes, here, math.exp(self.log_step), random)
        carried = self._tuning.sketch.given(hierarchy, there)
        scores = conditional.standardised(self.position[hierarchy.slots]) * hierarchy.real
        point = hierarchy.with_own(np.concatenate([there, self.position[count:]]), carried.restored(scores))
        hastings += carried.log_volume - conditional.log_volume
        old_prior, prior = hierarchy.log_prior(np.stack([self.position, point])).tolist()
        logliks, seeds, chance = self.logliks, self.seeds, 0.0
        if prior > -math.inf:
            logliks, seeds = self._filter(point, np.ones(self._space.series, bool))
            chance = acceptance_chance(self.logliks.sum(), logliks.sum(), prior - old_prior, 1.0, hastings)
        frame = np.linalg.cholesky(proposal.shapes.local_covariance)
        self.tries[leap, -1] += 1
        self.distances[leap, -1] += chance * (np.linalg.solve(frame, there - here) ** 2).sum()
        target = best_acceptance(count, float(np.linalg.norm(self._tuning.sds)))
        change = (1 - leap) * (chance - target) * self._gain(self.tries[0, -1])
        self.log_step = float(np.clip(self.log_step + change, _LOG_STEPS[0], 1.0))
        if moved := random.random() < chance:
            self.position, self.logliks, self.seeds = point, logliks, seeds
        return np.array([[chance], [moved]])

    def sweep(self) -> tuple[float, float, float, float]:
        """Gives the log likelihood and posterior, and of the moves with filters the mean chance and the share taken."""
        hierarchy, moves = self._hierarchy, []
        for place in hierarchy.hyper.tolist():
            self._move_hyperparameter(place)
        conditional = self._tuning.sketch.given(hierarchy, self.position[: self._space.shared_count])
        if self._sizes.any():
            moves.append(self._move_units(conditional).mean(axis=1))
        if self._tuning.shared:
            moves.append(self._move_shared(conditional, self._tuning.shared).mean(axis=1))
        chance, taken = np.mean(moves, axis=0) if moves else (1.0, 1.0)
        loglik = float(self.logliks.sum())
        return loglik, loglik + float(hierarchy.log_prior(self.position)), chance, taken


def sweeps_task(panel: Panel, task: Task, control: Control) -> Outcome:
    """A shorter stretch is the beginning of a longer one."""
    chain, length = _Chain(panel, task, control), task["length"]
    positions, stats = np.empty((length, len(chain.position))), np.empty((4, length))
    seeds = np.empty((length, len(panel.labels)), np.int64)
    for k in range(length):
        stats[:, k] = chain.sweep()
        positions[k], seeds[k] = chain.position, chain.seeds
        control.advance(1 / length)
    return {
        "positions": positions,
        "seeds": seeds,
        "chain": {"position": chain.position, "logliks": chain.logliks, "seeds": chain.seeds},
        "stats": dict(zip(("loglik", "lp", "acceptance_rate", "accepted"), stats, strict=True)),
        "log_steps": chain.log_steps,
        "log_step": chain.log_step,
        "progress": chain.distances / np.maximum(chain.tries, 1),
        "tried": np.array([point for point, _ in chain.tried]),
        "tried_logliks": np.array([logliks for _, logliks in chain.tried]),
        "dropped": sum(likelihood.dropped for likelihood in chain.likelihoods),
        "fault": next((likelihood.fault for likelihood in chain.likelihoods if likelihood.fault), ""),
    }


def run_sweeps(
    runner: Runner,
    space: PanelSpace,
    tuning: Tuning,
    chains: list[Task],
    stage: tuple[str, int],
    length: int,
    label: str,
) -> list[Outcome]:
    """Move each of `chains` on, in place. One that has only a "position" is filtered there first."""
    shared = {"values": space.values, "fixed": space.fixed, "stage": stage, "length": length}
    tasks = [
        shared | chain | {"tuning": asdict(tuning), "seed": derive_seed(runner.seed, *stage, k)}
        for k, chain in enumerate(chains)
    ]
    outcomes = runner.map(sweeps_task, tasks, label)
    chains[:] = [outcome["chain"] for outcome in outcomes]
    return outcomes
