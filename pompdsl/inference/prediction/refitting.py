"""The estimates that could have been had at past times, from the data up to each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.inference.core.space import Space
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.plan import Plan
from pompdsl.inference.fitting.search import Effort, Point, exploring, refining, search_from
from pompdsl.inference.intervals.profile_points import height, released
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import derive_seed

_FIRST_STARTS = 6
_PARTICLES, _ITERATIONS = 500, 30


def _known_by(system: System, time: float) -> Dataset:
    """The process starts when it does with all the data. A unit that has yet to report keeps one empty row."""
    data = system.dataset
    count = max(int(np.searchsorted(data.times, time, "right")), 1)

    def cut(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: np.where(data.times <= time, column, np.nan)[:count] for name, column in columns.items()
        }

    return replace(
        data,
        times=data.times[:count],
        observations=cut(data.observations),
        censored=cut(data.censored),
        unobservable={name: column[:count] for name, column in data.unobservable.items()},
        rows=data.rows[:count],
        opening=data.opening if system.resolved.start else system.compiled.timetable(system.values()).start,
        provenance={},
    )


def as_of(subject: System | Panel, time: float) -> System | Panel:
    """With only the data up to that time."""
    if isinstance(subject, Panel):
        return subject.with_datasets(
            {label: _known_by(subject.unit(label), time) for label in subject.labels}
        )
    return subject.with_dataset(_known_by(subject, time))


def refits(
    runner: Runner, space: Space, origins: np.ndarray, effort: float, block_size: int | None
) -> Iterator[Point]:
    """The estimate at each origin, from the one before. The first also looks over the `search` box."""
    particles, iterations = (math.ceil(count * math.sqrt(effort)) for count in (_PARTICLES, _ITERATIONS))
    finishing = Plan(effort=effort).refit_limit(space.series_freedom) / 10
    careful = replace(refining(particles, iterations), check_reps=2, finishing=finishing)
    searcher = searcher_for(space.system, block_size)

    def best(k: int, starts: list[Point], how: Effort) -> Point:
        seeds = [derive_seed(runner.seed, "refit", k, int(how.thorough), n) for n in range(len(starts))]
        known, label = as_of(space.system, origins[k]), f"Fitting at origin {k + 1:,} of {len(origins):,}"
        found = search_from(
            runner, known, starts, space.fixed, how, seeds, label, record=False, searcher=searcher
        )
        return max((search.end for search in found), key=height).values

    latest = best(
        0, [space.values, *space.starts(_FIRST_STARTS - 1, runner.seed)], exploring(particles, iterations)
    )
    for k in range(len(origins)):
        # A few data can send a parameter to the end of its domain, from where no search comes back.
        place = space.to_estimation(latest)
        inner = [space.point(point) for point in [released(space, place)] if (point != place).any()]
        latest = best(k, [latest, *inner], careful)
        yield latest
