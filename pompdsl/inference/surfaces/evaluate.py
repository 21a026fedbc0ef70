"""The log likelihood at every row of a user's table of parameter sets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import listing, text_table
from pompdsl.inference.core.likelihood import with_verdict
from pompdsl.inference.core.own_tables import as_frame, is_bookkeeping, numbers_in, settable_columns
from pompdsl.inference.core.panel_space import observed
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.surfaces.objective import loglik_function
from pompdsl.inference.surfaces.table_likelihood import (
    STATUS_NAMES,
    Scores,
    filter_effort,
    score_table,
    split_point,
)
from pompdsl.language.diagnostics import closest
from pompdsl.model.model import Model, model_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.plots import surfaces as plots_surfaces
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

__all__ = ["EvaluationResult", "evaluate", "loglik_function"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScoredPoints(Result):
    """What `evaluate` and `slice` share. `params` and `constants` are those of the highest point.

    Where a point is not `reliable`, its `se` cannot be taken at its word.
    """

    loglik: np.ndarray
    se: np.ndarray
    reliable: np.ndarray
    replicates: np.ndarray
    particles: int
    params: dict[str, float]
    constants: dict[str, float]
    _scores: Scores

    def _frame(self, labels: dict[str, Any]) -> pd.DataFrame:
        scores = self._scores
        varied = [name for name in self.model.constants if np.ndim(scores.values[name])]
        named = {name: scores.values[name] for name in (*self.model.parameter_names, *varied)}
        with np.errstate(all="ignore"):
            named |= self._system.derived_of(scores.values)
        outcome = [("loglik", scores.loglik), ("se", scores.se), ("status", STATUS_NAMES[scores.status])]
        return frame_of(labels.items(), named, outcome)

    def _highest(self, names: list[str]) -> list[str]:
        scores, row = self._scores, self._scores.best
        if row is None:
            return ["No point has a finite likelihood."]
        point = scores.point(row)
        table = text_table(("", "at the highest point"), [(name, point[name]) for name in names])
        height = with_verdict(scores.loglik[row], scores.se[row], scores.reliable[row])
        return [f"Highest log likelihood: {height}", "", table]

    def _fields(self) -> dict[str, Any]:
        keys = ("loglik", "se", "reliable", "replicates", "particles", "params", "constants")
        return {key: getattr(self, key) for key in keys}


def scored_fields(system: System | Panel, scores: Scores, shape: tuple[int, ...]) -> dict[str, Any]:
    """The arguments of `ScoredPoints` that follow from the scores."""
    return {
        "model": model_of(system),
        "loglik": scores.loglik.reshape(shape),
        "se": scores.se.reshape(shape),
        "reliable": scores.reliable.reshape(shape),
        "replicates": scores.replicates.reshape(*shape, -1),
        "particles": scores.particles,
        "_scores": scores,
        **split_point(system, None if scores.best is None else scores.point(scores.best)),
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EvaluationResult(ScoredPoints):
    """Arrays follow the table's rows. `loglik` is NaN where `status` is "outside domain" or "fault"."""

    values: dict[str, np.ndarray]
    status: np.ndarray
    _labels: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """One row for each of the table's, with every parameter."""
        return self._frame(self._labels)

    def plot(self) -> Figure:
        """The log likelihood against each column that varies."""
        title = f"{self.model.name}: {len(self.loglik):,} parameter sets"
        return plots_surfaces.clouds(title, [("", self.values, self.loglik)])

    def to_inference_data(self) -> InferenceData:
        """The rows lie along `point`."""
        scores = {
            "loglik": (["point"], self.loglik),
            "se": (["point"], self.se),
            "replicates": (["point", "replicate"], self.replicates),
        }
        values = {name: (["point"], column) for name, column in self.values.items()}
        groups = {"constant_data": values, "sample_stats": scores}
        return self._to_arviz(groups, method="evaluate", particles=self.particles)

    def _describe(self) -> str:
        heading = (
            f"{self.model.name} at {len(self.loglik):,} parameter sets, {self._scores.effort(self.seed)}"
        )
        return "\n".join([heading, *self._highest(list(self.values))])

    def _fields(self) -> dict[str, Any]:
        return {"values": self.values, "status": self.status} | super()._fields()


def _unused_warning(system: System | Panel, unused: list[str]) -> list[str]:
    names = [*system.parameter_names, *system.constants]
    guesses = [
        f" Is `{column}` meant to be `{name}`?" for column in unused if (name := closest(column, names))
    ]
    listed = listing(f"`{column}`" for column in unused)
    return [f"The model has no parameter or constant for the column {listed}.{''.join(guesses[:3])}"] * bool(
        unused
    )


@run_options()
def evaluate(
    model: Model,
    table: Any,
    particles: int = 2000,
    reps: int = 3,
    *,
    params: Params = None,
    **run: Unpack[RunOptions],
) -> EvaluationResult:
    """The log likelihood at each row of a DataFrame, a file, a mapping of columns or a list of mappings.

    Columns name parameters or constants, and the rest keep their current values. A row that is outside a
    domain, or meets an impossible value, is counted and explained while the others go on.
    """
    system = observed(model).with_params({} if params is None else params)
    frame, effort = as_frame(table), filter_effort(system, particles, reps)
    columns = settable_columns(system, frame.columns)
    if not columns:
        raise UsageError(
            f"No column of the table ({listing(frame.columns, 12)}) is a parameter or a constant of "
            f"{system.name}, which has {listing([*system.parameter_names, *system.constants], 40)}."
        )
    values = {name: numbers_in(frame, column) for name, column in columns.items()}
    derived = system.derived_of(system.values())
    others = [column for column in frame.columns if column not in {*columns.values(), *derived}]
    labels = {
        column: frame[column].to_numpy()
        for column in others
        if not is_bookkeeping(column) or column in ("slice", "search", "id")
    }
    unused = [column for column in others if not is_bookkeeping(column) and frame[column].dtype.kind in "fiu"]
    with Runner(system, "evaluate", **run) as runner:
        scores = score_table(runner, values, *effort, "Evaluating")
    return EvaluationResult(
        **scored_fields(system, scores, (len(frame),)),
        seed=runner.seed,
        warnings=(*_unused_warning(system, unused), *scores.warnings, *scores.noise_warnings()),
        values={name: scores.values[name] for name in values},
        status=STATUS_NAMES[scores.status],
        _labels=labels,
    )
