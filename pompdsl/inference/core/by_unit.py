"""A method for a single series, run on each unit of a panel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import listing
from pompdsl.inference.core.result import Result
from pompdsl.inference.core.unit_tasks import naming_unit, unit_seed
from pompdsl.model.model import model_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params
from pompdsl.plots.units import small_multiples
from pompdsl.runs.options import RunOptions
from pompdsl.runs.runner import Runner

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Part = TypeVar("Part", bound=Result)
_MOST_DESCRIBED, _MOST_WARNED = 24, 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ByUnit(Result, Generic[Part]):
    """A result for each unit of a panel: `result["London"]`."""

    method: str
    units: dict[str, Part]

    def __getitem__(self, label: str | int) -> Part:
        return self.units[self._panel.labels[self._panel.settings.rank(label)]]

    def to_frame(self) -> pd.DataFrame:
        """The units' tables one below another."""
        return long_frame(self._panel, self.units)

    def plot(self) -> Figure:
        first = next(iter(self.units.values()))
        if not (what := first._sketched):
            raise UsageError(
                f"`{self.method}` has a plot for each unit. Choose one with --unit, or result[label]."
            )
        title = f"{self.model.name}: {self.method}"
        return small_multiples(
            title, what, list(self.units), lambda axes, unit: self[unit]._sketch(axes), self._axis
        )

    def to_inference_data(self) -> InferenceData:
        return self._stacked(self.units)

    def _describe(self) -> str:
        labels = list(self.units)
        parts = [
            f"{self._panel.index} {label}\n{self[label]._describe()}" for label in labels[:_MOST_DESCRIBED]
        ]
        if rest := len(labels[_MOST_DESCRIBED:]):
            parts.append(f"{rest:,} more units are in the table (--out) and the JSON.")
        return "\n\n".join([*parts, f"Each unit's seed derives from its label and the seed {self.seed}."])

    def _fields(self) -> dict[str, Any]:
        return {"method": self.method, "units": {label: each.to_dict() for label, each in self.units.items()}}


def long_frame(panel: Panel, results: Mapping[str, Result]) -> pd.DataFrame:
    import pandas as pd

    frames = {label: result.to_frame() for label, result in results.items()}
    frame, name = pd.concat(frames, names=["unit"]), panel.index
    while name in frame.columns:
        name += "_"
    frame.insert(0, name, frame.index.get_level_values(0))
    return frame.reset_index(drop=True)


def unit_warnings(panel: Panel, warnings: Mapping[str, Sequence[str]]) -> list[str]:
    """What every unit says is said once. Of the rest, a few units speak for all."""
    first = next(iter(warnings.values()))
    common = [text for text in first if len(warnings) > 1 and all(text in own for own in warnings.values())]
    rest = {label: kept for label, own in warnings.items() if (kept := [x for x in own if x not in common])}
    told = [
        f"In {panel.index} {label}: {text}" for label in list(rest)[:_MOST_WARNED] for text in rest[label]
    ]
    if untold := list(rest)[_MOST_WARNED:]:
        told.append(f"There are warnings for {listing(untold, 20)} too.")
    return common + told


def for_each_unit(
    panel: Panel, method: str, run_one: Callable[..., Part], params: Params, run: RunOptions
) -> ByUnit[Part]:
    """`run_one(model, **run)` for each unit's Model, with these `params` and a seed of its own."""
    panel.require_uncoupled(method)
    panel = panel if params is None else panel.with_params(params)
    with Runner(panel, method, **run) as runner:  # which chooses the seed, or finds it in the store
        seed = runner.seed
    results = {}
    for label in panel.labels:
        with naming_unit(panel, label):
            results[label] = run_one(model_of(panel.unit(label)), **run | {"seed": unit_seed(seed, label)})
    warnings = unit_warnings(panel, {label: each.warnings for label, each in results.items()})
    return ByUnit(model=model_of(panel), seed=seed, warnings=tuple(warnings), method=method, units=results)
