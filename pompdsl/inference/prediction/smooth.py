"""What happened: the hidden states, the counts and every `let`, given all the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.data.time_axis import TimeAxis
from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import listing
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.filtering.hidden_paths import hidden_names, path_names, paths_task
from pompdsl.inference.prediction.bands import (
    LEVELS,
    Bands,
    BandsByUnit,
    ByName,
    checked_levels,
    gathered,
    summaries,
)
from pompdsl.inference.prediction.many_filters import Effort, Sample, sample_paths
from pompdsl.inference.prediction.parameter_draws import Draws, Parameters
from pompdsl.inference.prediction.parts import Choice, Part, opened
from pompdsl.model.model import Model, behind, model_of
from pompdsl.model.panel import datasets_of
from pompdsl.model.system import Params, System
from pompdsl.plots import forecast as plots_forecast
from pompdsl.runs.options import RunOptions, run_options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS_PRINTED = 14


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Smoothing(Bands):
    """`paths` maps each state, count and `let` to equally likely paths by times.

    Paths from one filter share their early parts. At each time, `distinct` counts the different ones, and
    `effective` says how many independent ones they are worth. `particles` is 0 if nothing is random.
    """

    paths: ByName
    distinct: np.ndarray
    effective: np.ndarray
    filters: int
    _expected: tuple[ByName, ByName]  # the summaries of each observation's mean

    @property
    def n(self) -> int:
        """The number of paths."""
        return len(next(iter(self.paths.values())))

    @property
    def _changing(self) -> list[str]:
        """With the `let`s first, since they are written in order to be seen."""
        steady = {let.name for let in self._system.resolved.derived}
        names = sorted(self.paths, key=lambda name: name in self.model.state_names)
        return [name for name in names if name not in steady] or names

    @property
    def _sketched(self) -> str:
        return self._changing[0]

    def plot(self) -> Figure:
        """The data with bands for their mean, and then whatever changes with time."""
        data = self._system.dataset
        means, quantiles = self._expected
        return plots_forecast.fans(
            f"{self.model.name}: given all the data",
            self._axis,
            self.times,
            means | {name: self.mean[name] for name in self._changing},
            self.quantile_levels,
            quantiles | self.quantiles,
            data.times,
            data.observations,
            {name: f"mean of {name}" for name in means},
        )

    def to_inference_data(self) -> InferenceData:
        """The paths are the draws of `posterior`."""
        groups = {
            "posterior": {
                name: (["chain", "draw", "time"], paths[None]) for name, paths in self.paths.items()
            },
            "constant_data": {
                f"{name}_quantiles": (["quantile", "time"], rows) for name, rows in self.quantiles.items()
            },
        }
        coords = {"quantile": list(self.quantile_levels)}
        return self._to_arviz(groups, coords, method="smooth", params=self.params, draws=self.draws)

    def _describe(self) -> str:
        lines = [f"Hidden paths of {self.model.name} {self._basis}, seed {self.seed}"]
        if self.particles:
            lines.append(
                f"{self.n:,} paths from {self.filters:,} filter{'s' * (self.filters > 1)} of "
                f"{self.particles:,} particles. At the first time {self.distinct[0]:,} are distinct, "
                f"worth {self.effective[0]:,.0f} independent ones."
            )
        else:
            lines.append("Nothing in the process is random, so the parameters decide the path.")
        return "\n".join(lines + self._tables(self._changing, _MOST_ROWS_PRINTED))

    def _fields(self) -> dict[str, Any]:
        keys = ("n", "filters", "distinct", "effective")
        return super()._fields() | {key: getattr(self, key) for key in keys}


def _warnings(system: System, sample: Sample, paths: ByName) -> Iterator[str]:
    model, axis, times = system.resolved, TimeAxis.of(system.dataset), system.dataset.times
    yield from sample.warnings
    if len(sample.scarce):
        yield sample.scarcity(f"The early times, up to {axis.text(times[sample.scarce[-1]])}, rest", 0)
    noises = {noise.symbol for noise in model.noises} if model.process.kind != "ode" else set()
    if noisy := [f"`{let.name}`" for let in model.lets if model.inputs(let.symbol) & noises]:
        yield (
            f"Noise exists only within a step, so it stands at its mean in {listing(noisy)}. To see what it "
            "was, keep it in a state, as in `next W = w`."
        )
    undefined = {name: gaps for name, values in paths.items() if (gaps := np.isnan(values).any(axis=0)).any()}
    if undefined:
        first = times[min(gaps.argmax() for gaps in undefined.values())]
        yield (
            f"Some paths have no value for {listing(f'`{name}`' for name in undefined)}, as in 0/0, first at "
            f"{axis.text(first)}. The bands are of the other paths."
        )


def _smooth(part: Part, asked: Effort, levels: tuple[float, ...]) -> list[Smoothing]:
    samples = sample_paths(part, asked, paths_task).split(len(part.systems))
    units = zip(part.systems, part.by_unit, samples, strict=True)
    return [_result(*unit, part.seed, levels) for unit in units]


def _result(
    system: System, parameters: Parameters, sample: Sample, seed: int, levels: tuple[float, ...]
) -> Smoothing:
    found = dict(zip(path_names(system), sample.paths, strict=True))
    hidden = {name: found[name] for name in hidden_names(system)}
    mean, bands = summaries(hidden, levels)
    return Smoothing(
        model=model_of(system),
        seed=seed,
        warnings=tuple(_warnings(system, sample, hidden)),
        times=system.dataset.times,
        mean=mean,
        quantile_levels=levels,
        quantiles=bands,
        paths=hidden,
        distinct=sample.distinct,
        effective=sample.effective,
        params=system.parameters_of(parameters.middle),
        constants=system.constants_of(parameters.middle),
        particles=sample.particles,
        filters=sample.filters,
        draws=parameters.count,
        _basis=parameters.basis,
        _expected=summaries({name: found[name] for name in system.observation_names}, levels),
    )


@run_options()
def smooth(
    model: Model,
    paths: int = 1000,
    *,
    quantiles: Sequence[float] = LEVELS,
    particles: int | None = None,
    effort: float = 1.0,
    block_size: int | None = None,
    draws: Draws = None,
    max_draws: int = 200,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> Smoothing | BandsByUnit[Smoothing]:
    """Paths of the states, the counts and every `let` at the data's times, given all the data.

    The number of filters, and their `particles` unless given, follow from how noisy a filter is. `effort` scales
    their work. `draws`, `params`, `fixed` and `block_size` are those of `forecast`.
    """
    asked = Effort.checked(paths, particles, effort)
    make = partial(_smooth, asked=asked, levels=checked_levels(quantiles))
    choice = Choice(draws, min(whole_number(max_draws, "max_draws"), asked.paths), params, fixed, block_size)
    if not hidden_names(subject := behind(model)):
        raise UsageError(
            "The model has no state, count or `let`, so nothing is hidden. Add a `let` to see it."
        )
    sizes = [len(data.times) * (len(path_names(subject)) + 1) for data in datasets_of(subject)]
    asked.check_memory(sum(sizes), sum(sizes) if subject.resolved.is_coupled else max(sizes))
    with opened(model, "smooth", choice, run) as whole:
        return gathered(whole, whole.each(make))
