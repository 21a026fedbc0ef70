"""Hidden paths from many filters: how many filters, how large, and how many paths each one gives.

Paths from one filter share their early parts, and are biased by its noise. Sharing the paths among filters in
proportion to their likelihoods removes the bias (Andrieu, Doucet and Holenstein 2010). Where that would leave
most filters out, the likelihoods are raised to a power below 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pompdsl.arguments import finite_number, whole_number
from pompdsl.engine.run import check_memory
from pompdsl.errors import PompError, UsageError
from pompdsl.inference.core.likelihood import Estimate, dropped_warning, replicate_task, tally_faults
from pompdsl.inference.core.precision import particle_bytes, steps_per_particle
from pompdsl.inference.filtering.block_filter import block_task
from pompdsl.inference.filtering.filter_warnings import name_observations
from pompdsl.inference.filtering.pfilter import failure_task
from pompdsl.inference.prediction.parts import Part
from pompdsl.model.panel import Panel
from pompdsl.runs.runner import Outcome, Task
from pompdsl.runs.seeds import derive_seed, generator
from pompdsl.runs.tasks import Work

_PILOTS, _SMALL_FILTER = 10, 2000  # a smaller filter takes hardly less time
_STEPS_FOR_A_PATH, _PARTICLES_FOR_A_PATH = 3.5e5, 500  # the limit on work is the larger
_PATHS_FOR_A_FILTER, _LARGEST_BYTES = 4, 5e7
_AIMED_VARIANCE = 1 / 16  # of a filter's log likelihood
_NOISY_TERM = 0.1  # one observation's part in that variance
_LONG_MEMORY = 2.5  # the variance of the whole, over the sum of its terms' variances
_SPARE = 2.5  # times a filter's expected share. One that earns more is run again.
_FEW_PATHS = 50


@dataclass(frozen=True)
class Effort:
    """`particles` is None if it is to be chosen."""

    paths: int
    particles: int | None
    effort: float
    per_filter: int = _PATHS_FOR_A_FILTER

    @classmethod
    def checked(cls, paths: int, particles: int | None, effort: float) -> Effort:
        if finite_number(effort, "effort") <= 0:
            raise UsageError(f"effort must be above 0, not {effort!r}.")
        size = None if particles is None else whole_number(particles, "particles")
        return cls(whole_number(paths, "paths"), size, float(effort))

    def check_memory(self, kept: int, at_once: int) -> None:
        """The numbers in one path: of all the units, and of those that are filtered together."""
        size = 8 * self.paths * (kept + (_SPARE + 2) * at_once)
        check_memory(size, f"{self.paths:,} paths", "Ask for fewer.")


def _plan(part: Part, asked: Effort) -> tuple[int, int]:
    """The particles and the filters."""
    system, drawn, particles = part.systems[0], part.parameters.count, asked.particles
    steps = steps_per_particle(system, part.by_unit[0].sets[0])
    limit = asked.effort * asked.paths * max(_STEPS_FOR_A_PATH / steps, _PARTICLES_FOR_A_PATH)
    filters = drawn or math.ceil(asked.paths / asked.per_filter)
    most = min(limit / filters, _LARGEST_BYTES / particle_bytes(system) / len(part.systems) ** 0.5)
    if not particles and most > _SMALL_FILTER:
        blocks = (Estimate.of_filters({}, *each, _SMALL_FILTER, None) for each in _by_block(_pilot(part)[1]))
        variance = max(block.variance for block in blocks)
        most = min(most, asked.effort * _SMALL_FILTER * variance / _AIMED_VARIANCE)
    particles = particles or int(max(most, _SMALL_FILTER))
    return particles, drawn or min(filters, math.ceil(limit / max(particles, _SMALL_FILTER)))


def _by_block(outcomes: Sequence[Outcome]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each block of units, the conditional log likelihoods and the ESS, as filters by times."""
    conditional, ess = (
        np.stack([np.atleast_2d(each[key]) for each in outcomes], axis=1) for key in ("conditional", "ess")
    )
    return list(zip(conditional, ess, strict=True))


def _pilot(
    part: Part, particles: int = _SMALL_FILTER, count: int = _PILOTS
) -> tuple[list[Task], list[Outcome]]:
    common = {"values": part.sets[0], "particles": particles, "drops_faults": True}
    trials = [common | {"seed": derive_seed(part.seed, "pilot", k)} for k in range(count)]
    work = block_task if isinstance(part.subject, Panel) else replicate_task
    return trials, part.map(work, trials, "Trying the filter")


def _failure(part: Part, particles: int) -> PompError:
    cause = "Try other parameters or more particles."
    for trial, pilot in zip(*_pilot(part, particles or 1, 2), strict=True):
        if not len(failed := np.argwhere(np.atleast_2d(pilot["ess"]).T == 0)):
            continue
        (time, block), subject = failed[0], part.subject
        if isinstance(subject, Panel):
            where = f"{subject.index} {part.labels[block * part.block_size]}"
            cause = f"No particle can produce the data at {subject.axis.text(subject.times[time])} in {where}. {cause}"
        else:
            cause = part.map(failure_task, [trial | {"failure": int(time)}], "Explaining")[0]["text"]
        break
    return PompError(f"Every filter failed, so there are no paths. {cause}")


def _tempered(logliks: np.ndarray) -> tuple[float, np.ndarray]:
    """The highest power of the likelihoods at which the filters are worth half their number, and those weights."""
    possible = np.isfinite(logliks)
    gaps, power = np.where(possible, logliks - logliks.max(), 0.0), 1.0
    while True:
        weights = possible * np.exp(power * gaps)
        if 2 * weights.sum() ** 2 >= possible.sum() * (weights @ weights):
            return power, weights
        power *= 0.9


def _noise_warnings(part: Part, outcomes: Sequence[Outcome], particles: int) -> list[str]:
    """For filters whose bias is left in. The worst block speaks for all."""
    blocks, alike = _by_block(outcomes), not part.parameters.drawn
    block = int(np.argmax([(1 / ess).mean(axis=0).max() for _, ess in blocks]))
    (conditional, ess), unit = blocks[block], block * part.block_size
    terms = (1 / ess).mean(axis=0)
    terms = np.maximum(terms, conditional.var(axis=0)) if alike else terms
    worst = np.argsort(-terms, kind="stable")
    blamed = worst[terms[worst] > _NOISY_TERM]
    if len(blamed):
        where = f"At {name_observations(part.systems[unit], blamed)}"
        where += f" in {part.labels[unit]}" if len(part.labels) > 1 else ""
    elif alike and conditional.sum(axis=1).var() > _LONG_MEMORY * terms.sum():
        where = "As the data build up"
    else:
        return []
    return [
        f"{where}, a filter of {particles:,} particles rests on few distinct ones, so the paths there follow the "
        "data less closely than they should. Use more --effort or --particles, or a model that fits better."
    ]


def _variety(ancestors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """At each time: how many distinct ancestors there are, and how many equal ones they are worth."""
    distinct, squares = np.zeros((2, ancestors[0].shape[1]))
    for lines in ancestors:
        ordered, rank = np.sort(lines, axis=0), np.arange(len(lines))[:, None]
        new = np.diff(ordered, axis=0, prepend=-1) != 0
        distinct += new.sum(axis=0)
        squares += (2 * (rank - np.maximum.accumulate(rank * new, axis=0)) + 1).sum(axis=0)
    return distinct.astype(int), sum(map(len, ancestors)) ** 2 / squares


@dataclass(frozen=True)
class Sample:
    """`paths` is quantities by paths by times. `owners` has each path's place among the sets of parameters."""

    paths: np.ndarray
    owners: np.ndarray
    distinct: np.ndarray
    effective: np.ndarray
    particles: int  # 0 if nothing in the process is random
    filters: int
    warnings: list[str]

    @property
    def scarce(self) -> np.ndarray:
        """The times at which the paths have too few ancestors."""
        return np.flatnonzero(self.effective < min(_FEW_PATHS, len(self.owners) / 5) * bool(self.particles))

    def split(self, units: int) -> list[Sample]:
        """Each unit's own."""
        parts = zip(
            *(np.split(each, units) for each in (self.paths, self.distinct, self.effective)), strict=True
        )
        return [
            replace(self, paths=paths, distinct=distinct, effective=worth) for paths, distinct, worth in parts
        ]

    def scarcity(self, subject: str, place: int) -> str:
        return (
            f"{subject} on few distinct paths: {self.distinct[place]:,} of the {len(self.owners):,}, worth "
            f"{self.effective[place]:.3g} independent ones. The bands may be too narrow or misplaced. Use more "
            "--effort, which allows more filters."
        )


def sample_paths(part: Part, asked: Effort, work: Work, shared: Task | None = None) -> Sample:
    """`work` runs one filter, as `paths_task` does. It gets `shared` too."""
    sets, parameters = part.sets, part.parameters
    particles, filters = (0, len(sets)) if part.whole.is_deterministic else _plan(part, asked)
    each = min(asked.paths, math.ceil(asked.paths / filters * (1 if parameters.drawn else _SPARE)))
    owners = np.arange(filters) % len(sets)
    common = {"particles": particles, "paths": each, "drops_faults": parameters.drawn, **(shared or {})}
    tasks = [
        common | {"values": sets[owner], "seed": derive_seed(part.seed, "paths", k)}
        for k, owner in enumerate(owners)
    ]
    outcomes = part.map(work, tasks, "Smoothing")
    logliks = np.array([outcome["loglik"] for outcome in outcomes])
    if not (possible := np.isfinite(logliks)).any():
        raise _failure(part, particles)
    # Draws from the posterior have been weighed by the data already.
    power, weights = (0.0, 1.0 * possible) if parameters.drawn else _tempered(logliks)
    shares = np.diff(np.rint(asked.paths * np.cumsum(weights) / weights.sum()), prepend=0).astype(int)
    short = np.flatnonzero(shares > each)
    more = [tasks[k] | {"paths": int(shares[k])} for k in short]
    for k, outcome in zip(short, part.map(work, more, "Smoothing"), strict=True):
        outcomes[k] = outcome

    warnings = dropped_warning(*tally_faults(outcomes))
    if parameters.drawn and not possible.all():
        warnings.append(
            f"The data were impossible under {(~possible).sum()} of {filters} draws, which are left out."
        )
    if particles and (power < 1 or possible.sum() < _FEW_PATHS):
        finished = [outcomes[k] for k in np.flatnonzero(possible)]
        warnings += _noise_warnings(part, finished, particles)
    given = [(outcome, share) for outcome, share in zip(outcomes, shares, strict=True) if share]
    paths = np.concatenate([outcome["paths"][:, :share] for outcome, share in given], axis=1)
    if not parameters.drawn:
        paths = paths[:, generator(part.seed, "order").permutation(asked.paths)]
    variety = _variety([outcome["ancestors"][:share] for outcome, share in given])
    return Sample(paths, np.repeat(owners, shares), *variety, particles, filters, warnings)
