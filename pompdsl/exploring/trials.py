"""The simulations and the likelihood at one setting of the page. The seed stays, so that only the sliders show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pompdsl.inference.core.precision import FEWEST_REPS, steps_per_particle
from pompdsl.inference.core.unit_tasks import naming_unit, unit_seed
from pompdsl.inference.filtering.filter_result import FilterResult
from pompdsl.inference.filtering.panel_filter import panel_result
from pompdsl.inference.filtering.pfilter import pfilter
from pompdsl.inference.filtering.simulate import PanelSimulation, Simulation, simulate
from pompdsl.language.values import Values
from pompdsl.model.model import Model, behind, model_of, panel_of
from pompdsl.model.panel import datasets_of
from pompdsl.model.system import System

_PATHS, _FEWEST_PATHS, _MOST_NUMBERS = 100, 10, 4_000_000
_TIMES = 200  # of a model with no data
PARTICLES = (200, 1000, 5000, 25_000, 100_000, 500_000)
_AT_ONCE, _UNASKED = 2e6, 5e7  # particle-steps: while a slider moves, and once it rests
_GOOD_ENOUGH = 0.1  # a standard error

Kept = dict[tuple[object, ...], FilterResult]


@dataclass(frozen=True)
class Trial:
    model: Model
    unit: str  # empty for a single series
    seed: int
    threads: int | None
    duration: float  # of the simulations, where there are no data

    @cached_property
    def system(self) -> System:
        subject = behind(self.model)
        return subject if isinstance(subject, System) else subject.unit(self.unit)

    @property
    def has_data(self) -> bool:
        return bool(len(self.system.dataset.times))

    def _times(self) -> np.ndarray | None:
        if self.has_data:
            return None
        model = self.system.resolved
        known = Values(model, self.system.values())
        start = float(known.of(model.start.expr)) if model.start else 0.0
        gap = self.duration / _TIMES
        if model.process.kind == "discrete":
            step = float(known.of(model.process.step.expr)) if model.process.step else 1.0
            gap = step * np.ceil(gap / step)
        return start + gap * np.arange(1, max(1, round(self.duration / gap)) + 1)

    def simulation(self) -> Simulation:
        """Of the unit on show, which is run alone if it can be."""
        model, system, panel = self.model, self.system, panel_of(self.model)
        together = len(panel.labels) if panel and panel.is_coupled else 1
        size = together * max(len(system.dataset.times), 1) * len(model.state_names + model.observation_names)
        count = int(np.clip(_MOST_NUMBERS // size, _FEWEST_PATHS, _PATHS))
        if not (panel and panel.is_coupled):
            model = model_of(system)
        result = simulate(model, count, times=self._times(), seed=self.seed, threads=self.threads)
        return result.units[self.unit] if isinstance(result, PanelSimulation) else result

    def likelihoods(self, kept: Kept, least: int = 0) -> Iterator[FilterResult]:
        """A quick one with at least so many particles, and then better ones while they are cheap and needed."""
        steps = FEWEST_REPS * steps_per_particle(self.system) * len(datasets_of(behind(self.model)))
        quick = max((count for count in PARTICLES if count * steps <= _AT_ONCE), default=0)
        sizes = [count for count in PARTICLES if count >= min(max(least, quick), PARTICLES[-1])]
        for particles in (sizes[0], *(count for count in sizes[1:] if count * steps <= _UNASKED)):
            result = self._filtered(particles, kept)
            yield result
            if result.reliable and result.se is not None and result.se <= _GOOD_ENOUGH:
                return

    def _filtered(self, particles: int, kept: Kept) -> FilterResult:
        """As `pfilter` gives it. A unit whose values have not changed is not filtered again."""

        def run(model: Model, seed: int) -> FilterResult:
            key = (seed, particles, *behind(model).values().values())
            result = kept.pop(key, None) or pfilter(
                model, particles, FEWEST_REPS, seed=seed, threads=self.threads
            )
            kept[key] = result
            if len(kept) > room:
                del kept[next(iter(kept))]
            return result

        panel, room = panel_of(self.model), len(PARTICLES) + 1
        if not panel or panel.is_coupled:
            return run(self.model, self.seed)
        units, room = {}, room * len(panel.labels)
        for label in panel.labels:
            with naming_unit(panel, label):
                units[label] = run(model_of(panel.unit(label)), unit_seed(self.seed, label))
        return panel_result(panel, panel.values(), self.seed, units, None)
