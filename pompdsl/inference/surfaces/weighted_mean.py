"""The weighted mean of uniform samples of the parameters, its covariance, and the fmin + 1/2 intervals."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import fraction, whole_number
from pompdsl.errors import PompError, UsageError
from pompdsl.export.arviz_export import InferenceData, to_arviz
from pompdsl.export.tables import brief, listing, text_table
from pompdsl.inference.core.boxes import Box, Range, as_flags, checked_box, domains, search_boxes
from pompdsl.inference.core.own_tables import as_frame, is_bookkeeping, loglik_in, numbers_in
from pompdsl.inference.core.panel_space import observed, simplexes, space_of
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.surfaces import box_finding, sweep_warnings
from pompdsl.inference.surfaces.batches import row_of
from pompdsl.inference.surfaces.designs import uniform_columns
from pompdsl.inference.surfaces.table_likelihood import (
    check_table_size,
    complete_table,
    filter_effort,
    score_table,
    split_point,
)
from pompdsl.inference.surfaces.weighted_samples import WeightedSamples
from pompdsl.model.model import Model, model_of
from pompdsl.model.system import Params
from pompdsl.plots import surfaces as plots_surfaces
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

EXACT_SAMPLES, FILTERED_SAMPLES = 100_000, 5000
_ENOUGH_FOR_A_RANGE = 30
_RESAMPLED_DRAWS = 4000
_RESAMPLED = (
    "These draws are the samples resampled by their likelihood: a posterior only under a flat prior on the "
    "box. They repeat, so their precision is that of the attribute ess. constant_data has all the samples."
)
Matrix = dict[str, dict[str, float]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WeightedMeanResult(Result):
    """`intervals` are the mean and z standard deviations each way, and `fmin_intervals` the range of the
    samples with f <= fmin + z^2/2, both for `level`. `fmin_half` is that for z = 1.

    `params` and `constants` are the whole model at the mean. `model` is None for a user's own table.
    """

    model: Model | None  # type: ignore[assignment]
    mean: dict[str, float]
    sd: dict[str, float]
    covariance: Matrix
    correlation: Matrix
    level: float
    intervals: Box
    fmin: float
    fmin_half: Box
    fmin_half_samples: int
    fmin_intervals: Box
    ess: float
    samples: int
    box: Box
    proposed_box: Box
    narrow: tuple[str, ...]
    lopsided: tuple[str, ...]
    sparse: bool
    particles: int | None
    params: dict[str, float]
    constants: dict[str, float]
    derived: dict[str, float]
    derived_sd: dict[str, float]
    _columns: dict[str, np.ndarray]
    _loglik: np.ndarray
    _se: np.ndarray | None
    _weights: np.ndarray

    @property
    def _subject(self) -> str:
        return self.model.name if self.model else "a table"

    def to_frame(self) -> pd.DataFrame:
        """One row for each sample. `weighted_mean` takes this table back."""
        errors = [] if self._se is None else [("se", self._se)]
        return frame_of((), self._columns, [("loglik", self._loglik), *errors, ("weight", self._weights)])

    def plot(self) -> Figure:
        """The negative log likelihood against each parameter."""
        title = f"Sweep of {self._subject}: {self.samples:,} samples, effectively {self.ess:,.0f}"
        return plots_surfaces.sweep(title, self._columns, -self._loglik, self.mean, self.sd, self.fmin_half)

    def to_inference_data(self) -> InferenceData:
        """`posterior` has the samples resampled by weight, and `constant_data` all of them along `point`."""
        levels = (np.arange(_RESAMPLED_DRAWS) + 0.5) / _RESAMPLED_DRAWS
        rows, by_draw = np.searchsorted(np.cumsum(self._weights), levels), ["chain", "draw"]
        groups = {
            "posterior": {name: (by_draw, column[rows][None]) for name, column in self._columns.items()},
            "sample_stats": {"loglik": (by_draw, self._loglik[rows][None])},
            "constant_data": {
                name: (["point"], column.to_numpy()) for name, column in self.to_frame().items()
            },
        }
        about = {"method": "weighted mean", "note": _RESAMPLED, "ess": self.ess, "box": self.box}
        return self._to_arviz(groups, None, **about) if self.model else to_arviz(groups, None, about)

    def _describe(self) -> str:
        def span(ends: Range) -> str:
            return f"{brief(ends[0])} to {brief(ends[1])}"

        rows = [
            (
                name,
                mean,
                self.sd[name],
                span(self.intervals[name]),
                span(self.fmin_half[name]),
                span(self.box[name]),
            )
            for name, mean in self.mean.items()
        ]
        rows += [
            (name, mean, self.derived_sd[name], "", "", "derived") for name, mean in self.derived.items()
        ]
        how = (
            ""
            if not self.model
            else f", {self.particles:,} particles"
            if self.particles
            else ", exact likelihoods"
        )
        lines = [
            f"Sweep of {self._subject}: {self.samples:,} samples{how}"
            + f", seed {self.seed}" * bool(self.model),
            f"Effective samples: {self.ess:,.1f}    Highest log likelihood: {-self.fmin:.2f}",
            "",
            text_table(("", "mean", "sd", f"{100 * self.level:g}% interval", "fmin + 1/2", "box"), rows),
        ]
        if (count := self.fmin_half_samples) < _ENOUGH_FOR_A_RANGE:
            lines.append(
                f"fmin + 1/2 is the range of only {count} sample{'s' * (count > 1)}, so it falls short."
            )
        if len(self.mean) > 1:
            cells = [
                (name, *(f"{r:.3f}".replace("nan", "-") for r in row.values()))
                for name, row in self.correlation.items()
            ]
            lines += ["", text_table(("correlation", *self.mean), cells)]
        return "\n".join(lines)

    def _fields(self) -> dict[str, Any]:
        own = [key for key in self.__dataclass_fields__ if key not in ("model", "seed", "warnings")]
        return {key: getattr(self, key) for key in own if not key.startswith("_")}


def _summary(
    weighted: WeightedSamples,
    columns: dict[str, np.ndarray],
    loglik: np.ndarray,
    se: np.ndarray | None,
    level: float,
    warnings: Iterable[str],
) -> dict[str, Any]:
    """The fields that need no model."""
    names, sd, z = weighted.names, weighted.sd, NormalDist().inv_cdf((1 + level) / 2)
    with np.errstate(all="ignore"):
        correlation = weighted.covariance / np.outer(list(sd.values()), list(sd.values()))
    np.fill_diagonal(correlation, 1.0)
    weights, proposed = np.zeros(len(loglik)), weighted.proposed_box()
    weights[weighted.kept] = weighted.weights

    def by_name(matrix: np.ndarray) -> Matrix:
        return {
            name: dict(zip(names, row, strict=True)) for name, row in zip(names, matrix.tolist(), strict=True)
        }

    def interval(name: str) -> Range:
        ends = np.clip(weighted.mean[name] + np.array([-z, z]) * sd[name], *weighted.limits[name])
        return float(ends[0]), float(ends[1])

    noise = [] if se is None else sweep_warnings.noise_warnings(weighted, se)
    return {
        "warnings": (*warnings, *sweep_warnings.surface_warnings(weighted, proposed), *noise),
        "mean": weighted.mean,
        "sd": sd,
        "covariance": by_name(weighted.covariance),
        "correlation": by_name(correlation),
        "level": level,
        "intervals": {name: interval(name) for name in names},
        "fmin": -float(loglik[weighted.kept].max()),
        "fmin_half": weighted.within(1),
        "fmin_half_samples": int(np.sum(weighted.excess <= 0.5)),
        "fmin_intervals": weighted.within(z),
        "ess": weighted.ess,
        "samples": len(loglik),
        "box": weighted.box,
        "proposed_box": proposed,
        "narrow": tuple(weighted.narrow),
        "lopsided": tuple(weighted.lopsided),
        "sparse": weighted.sparse,
        "_columns": columns,
        "_loglik": loglik,
        "_se": se,
        "_weights": weights,
    }


def _of_table(
    table: Any, names: Any, loglik: str | None, nll: str | None, box: Box, level: float
) -> WeightedMeanResult:
    frame = as_frame(table)
    if loglik and nll:
        raise UsageError("Name the column of log likelihoods or that of their negatives, not both.")
    chosen = [names] if isinstance(names, str) else list(names or ())
    scores = (
        numbers_in(frame, loglik) if loglik else -numbers_in(frame, nll) if nll else loglik_in(frame, chosen)
    )
    if scores is None:
        raise UsageError(
            f"No column of the table ({listing(frame.columns, 12)}) is called loglik or nll. Name the log "
            "likelihood with --loglik COLUMN, or its negative with --nll COLUMN (loglik= or nll= in Python)."
        )
    if not np.isfinite(scores).any():
        raise UsageError("No row of the table has a finite likelihood.")
    if (scores == np.inf).any():
        raise UsageError(
            f"Row {np.argmax(scores == np.inf) + 1} has a log likelihood of +inf. Is its sign wrong?"
        )
    chosen = chosen or [
        name
        for name, column in frame.items()
        if name not in (loglik, nll)
        and not is_bookkeeping(name)
        and column.dtype.kind in "fiu"
        and column.nunique() > 1
    ]
    columns = {name: numbers_in(frame, name) for name in chosen}
    if not columns:
        raise UsageError("The table needs a column of samples, which vary, beside the likelihoods.")
    for name, column in columns.items():
        if not np.isfinite(column).all():
            raise UsageError(
                f"`{name}` has no finite value in row {np.argmin(np.isfinite(column)) + 1} of the table."
            )
        if not np.ptp(column):
            raise UsageError(f"`{name}` is the same in every row, so it was not sampled.")
        if name in box and not box[name][0] <= column.min() <= column.max() <= box[name][1]:
            raise UsageError(
                f"`{name}` runs from {column.min():g} to {column.max():g}, which is outside its box."
            )
    if stray := [name for name in box if name not in columns]:
        raise UsageError(f"`{stray[0]}` has a box, but the sampled columns are {listing(columns, 12)}.")
    box = {name: box.get(name, (float(x.min()), float(x.max()))) for name, x in columns.items()}
    warnings = sweep_warnings.evenness_warnings(columns)
    if missing := int(np.isnan(scores).sum()):
        warnings.append(f"{missing:,} of {len(scores):,} rows have no likelihood, and were given no weight.")
    errors = numbers_in(frame, "se") if "se" in frame.columns and "se" not in columns else None
    weighted = WeightedSamples(columns, scores, box, {})
    return WeightedMeanResult(
        **_summary(weighted, columns, scores, errors, level, warnings),
        model=None,
        seed=None,
        particles=None,
        params=dict(weighted.mean),
        constants={},
        derived={},
        derived_sd={},
    )


def _swept_parameters(space: Space, box: Box) -> list[str]:
    """One member of each simplex is left to take what the others leave: the largest that was given no box."""
    names = list(space.estimated)
    for name in box:
        if name in space.system.parameter_names and name not in names:
            raise UsageError(f"`{name}` is fixed, so it cannot have a box.")
    for simplex in simplexes(space.system):
        if not (free := [name for name in simplex if name in names]):
            continue
        if not (unboxed := [name for name in free if name not in box]):
            raise UsageError(f"{listing(free)} have a fixed sum, so leave one of them without a box.")
        names.remove(max(unboxed, key=space.values.__getitem__))
    return names


def _of_model(
    runner: Runner, space: Space, box: Box, count: int, effort: tuple[int, int], level: float
) -> WeightedMeanResult:
    system, columns = space.system, uniform_columns(box, count, runner.seed)
    scores = score_table(runner, columns, *effort, "Sweeping", held=space.fixed)
    if scores.best is None:
        advice = "`pfilter` names the observation that fails, and --find-box looks for a better box."
        raise PompError(
            " ".join(
                [f"The data are impossible at every sample in {as_flags(box)}.", *scores.warnings, advice]
            )
        )
    weighted = WeightedSamples(columns, scores.loglik, box, domains(system))
    at_mean = complete_table(
        system, {name: np.array([mean]) for name, mean in weighted.mean.items()}, space.fixed
    )
    with np.errstate(all="ignore"):
        derived = {
            name: x[weighted.kept] for name, x in system.derived_of(scores.values).items() if np.ndim(x)
        }
        derived_mean = {name: weighted.mean_of(x) for name, x in derived.items()}
        derived_sd = {name: float(np.sqrt(weighted.covariance_of(x, x))) for name, x in derived.items()}
    errors = scores.se if scores.particles else None
    return WeightedMeanResult(
        **_summary(weighted, columns, scores.loglik, errors, level, scores.warnings),
        **split_point(system, row_of(at_mean, 0)),  # type: ignore[arg-type]
        model=model_of(system),
        seed=runner.seed,
        particles=scores.particles,
        derived=derived_mean,
        derived_sd=derived_sd,
    )


@run_options()
def weighted_mean(
    model: Model | pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str],
    samples: int | None = None,
    *,
    box: Mapping[str, Range] | None = None,
    find_box: bool = False,
    level: float = 0.95,
    particles: int = 1000,
    reps: int = 2,
    names: Iterable[str] | None = None,
    loglik: str | None = None,
    nll: str | None = None,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> WeightedMeanResult:
    """Sample the parameters uniformly in a box, and weight each sample by its likelihood.

    `box` overrides the `search` ranges. Those that it leaves out are found from the likelihood if there is no
    `search` range, or with `find_box`. By default there are 100,000 samples, or 5,000 if they need filters.

    In place of a model, give your own table of uniform samples. `names` picks its parameters, and `loglik` or
    `nll` names its column of log likelihoods or of their negatives, unless it has one of those names.
    """
    level = fraction(level, "level")
    if not isinstance(model, Model):
        if isinstance(model, str | os.PathLike) and str(model).endswith(".pomp"):
            raise UsageError(f'A path here is a table of samples. For a model, pass pompdsl.load("{model}").')
        if find_box or fixed or any(option is not None for option in (samples, params, run.get("store"))):
            raise UsageError(
                "samples, find_box, params, fixed and store need a model; a table is taken as it is."
            )
        return _of_table(model, names, loglik, nll, checked_box({} if box is None else box), level)
    if any(option is not None for option in (names, loglik, nll)):
        raise UsageError(
            "names, loglik and nll describe a table of samples. With a model, use fixed and box."
        )
    system = observed(model).with_params({} if params is None else params)
    system = system.with_params(fixed) if isinstance(fixed, Mapping) else system
    space, effort = space_of(system, *settle(system, None, fixed)), filter_effort(system, particles, reps)
    usual = EXACT_SAMPLES if system.is_deterministic else FILTERED_SAMPLES
    count = usual if samples is None else whole_number(samples, "samples", 2)
    given = checked_box({} if box is None else box, system)
    if not given:
        space.require_some()
    swept = _swept_parameters(space, given)
    check_table_size(count, len(swept) + effort[1])
    ranges = ({} if find_box else search_boxes(system)) | given
    with Runner(system, "sweep", **run) as runner:
        if any(name not in ranges for name in swept):
            ranges = box_finding.find_box(runner, space, swept, *effort) | ranges
        whole = {name: ranges[name] for name in (*swept, *given)}
        return _of_model(runner, space, whole, count, effort, level)
