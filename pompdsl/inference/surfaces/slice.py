"""The log likelihood along one or two names, with all the others held where they are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import finite_number, whole_number
from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import brief
from pompdsl.inference.core.boxes import Box, checked_box, domains, plausible_range
from pompdsl.inference.core.panel_space import observed
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.fitting.best_point import settled
from pompdsl.inference.surfaces.designs import grid_columns
from pompdsl.inference.surfaces.evaluate import ScoredPoints, scored_fields
from pompdsl.inference.surfaces.table_likelihood import Scores, check_table_size, filter_effort, score_table
from pompdsl.model.model import Model
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.plots import surfaces as plots_surfaces
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_POINTS_ON_A_LINE, _POINTS_ON_AN_EXACT_SIDE, _POINTS_ON_A_FILTERED_SIDE = 41, 61, 21


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SliceResult(ScoredPoints):
    """`loglik`, `se` and `reliable` have an axis for each of `names`, at its `values`; `replicates` has one more.

    `centre` has the values through which the slice passes.
    """

    names: tuple[str, ...]
    values: dict[str, np.ndarray]
    centre: dict[str, float]
    depth: float
    _log: bool

    def to_frame(self) -> pd.DataFrame:
        """One row for each point, with every parameter."""
        return self._frame({})

    def plot(self) -> Figure:
        """Whatever lies more than `depth` below the highest point is grey."""
        title = f"{self.model.name}: slice in {' and '.join(self.names)}"
        if len(self.names) == 2:
            return plots_surfaces.surface(title, self.values, self.loglik, self.centre, self.depth, self._log)
        (name,) = self.names
        replicates = self.replicates if self.particles else None
        return plots_surfaces.section(
            title, name, self.values[name], self.loglik, replicates, self.centre[name], self.depth, self._log
        )

    def to_inference_data(self) -> InferenceData:
        """The dimensions are the sliced names, as `NAME_value`."""
        coords = {f"{name}_value": axis for name, axis in self.values.items()}
        dims = list(coords)
        scores = {
            "loglik": (dims, self.loglik),
            "se": (dims, self.se),
            "replicates": ([*dims, "replicate"], self.replicates),
        }
        return self._to_arviz(
            {"sample_stats": scores}, coords, method="slice", particles=self.particles, centre=self.centre
        )

    def _describe(self) -> str:
        spans = " and ".join(
            f"{name} from {brief(v[0])} to {brief(v[-1])}" for name, v in self.values.items()
        )
        failure = "Every filter failed" if self.particles else "The data are impossible"
        impossible = int(np.sum(self.loglik == -np.inf))
        return "\n".join(
            [
                f"Slice of {self.model.name} in {spans}",
                f"{self.loglik.size:,} points, {self._scores.effort(self.seed)}",
                *[f"{failure} at {impossible:,} of them."] * bool(impossible),
                *self._highest(list(self.names)),
                "",
                "All else was held still, so a slice's width is not a confidence interval: see `profile`.",
            ]
        )

    def _fields(self) -> dict[str, Any]:
        return {"names": self.names, "values": self.values, "centre": self.centre} | super()._fields()


def _scalar_name(system: System | Panel, name: str) -> str:
    first, *others = system.members(name)
    if others:
        raise UsageError(f"`{name}` is a family. Name one member, such as `{first}`.")
    return first


def _ranges(system: System | Panel, names: list[str], given: Any) -> Box:
    if given is not None and not isinstance(given, Mapping):
        if not hasattr(given, "__len__") or not len(given):
            raise UsageError(f"A range is a pair (low, high), not {given!r}.")
        pairs = list(given) if any(hasattr(entry, "__len__") for entry in given) else [given]
        if len(pairs) > len(names):
            raise UsageError(
                f"There are {len(pairs)} ranges, but the slice is in {' and '.join(names)} alone."
            )
        given = {name: ends for name, ends in zip(names, pairs, strict=False) if ends is not None}
    box = checked_box(given or {}, system)
    if stray := [name for name in box if name not in names]:
        raise UsageError(f"`{stray[0]}` has a range, but the slice is in {' and '.join(names)}.")
    return {name: box.get(name) or plausible_range(system, name) for name in names}


def _edge_warnings(system: System | Panel, axes: dict[str, np.ndarray], scores: Scores) -> list[str]:
    if scores.best is None:
        return ["The likelihood is zero at every point. `pfilter` names the observation that fails."]
    point, limits = scores.point(scores.best), domains(system)
    if np.all(scores.loglik == scores.loglik[0]):
        return [f"The likelihood does not depend on {' or '.join(f'`{name}`' for name in axes)} here."]
    return [
        f"The highest point is at the edge of the range of `{name}`, {brief(point[name])}. Extend the range."
        for name, axis in axes.items()
        if point[name] in (axis[0], axis[-1]) and point[name] not in limits.get(name, ())
    ]


@run_options()
def slice(
    model: Model,
    name: str,
    name2: str | None = None,
    *,
    range: Any = None,
    points: int | None = None,
    log: bool = False,
    particles: int = 2000,
    reps: int = 3,
    depth: float = 25.0,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> SliceResult:
    """The log likelihood along a parameter or a constant, or over a grid of two, through the current values.

    `range` is (low, high), one such for each name, or a mapping from names to them; the default is the
    `search` box. Each axis has `points` values, evenly spaced, or evenly in the logarithm with `log`.
    The other members of a simplex share what is left, unless they are `fixed`.
    """
    system, held = settled(observed(model), None, params, fixed)
    names = [_scalar_name(system, one) for one in ([name] if name2 is None else [name, name2])]
    if len(set(names)) < len(names):
        raise UsageError(f"A slice in two dimensions needs two different names, not `{names[0]}` twice.")
    if finite_number(depth, "depth") <= 0:
        raise UsageError(f"depth must be positive, not {depth!r}.")
    side = _POINTS_ON_AN_EXACT_SIDE if system.is_deterministic else _POINTS_ON_A_FILTERED_SIDE
    usual = _POINTS_ON_A_LINE if name2 is None else side
    count = usual if points is None else whole_number(points, "points", 2)
    check_table_size(count ** len(names), len(names))
    axes, effort = {}, filter_effort(system, particles, reps)
    for one, (low, high) in _ranges(system, names, range).items():
        if log and low <= 0:
            raise UsageError(f"A logarithmic axis needs a positive range, but `{one}` starts at {low:g}.")
        axes[one] = np.geomspace(low, high, count) if log else np.linspace(low, high, count)
    with Runner(system, "slice", **run) as runner:
        scores = score_table(runner, grid_columns(axes), *effort, "Slicing", held=held)
    current = system.values()
    return SliceResult(
        **scored_fields(system, scores, (count,) * len(names)),
        seed=runner.seed,
        warnings=(*scores.warnings, *scores.noise_warnings(), *_edge_warnings(system, axes, scores)),
        names=tuple(names),
        values=axes,
        centre=system.params | {one: current[one] for one in names},
        depth=float(depth),
        _log=bool(log),
    )
