"""What every result offers."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.data.time_axis import TimeAxis
from pompdsl.export import files
from pompdsl.export.arviz_export import InferenceData, Variable, stacked, to_arviz
from pompdsl.model.model import Model, behind
from pompdsl.model.panel import Panel
from pompdsl.model.system import System

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ABC):
    model: Model
    seed: int | None
    warnings: tuple[str, ...] = ()

    @property
    def _system(self) -> System:
        """For a model with units its Panel stands in, which has the same names and values but no `dataset`."""
        return cast(System, behind(self.model))

    @property
    def _panel(self) -> Panel:
        panel = behind(self.model)
        assert isinstance(panel, Panel)
        return panel

    @property
    def _sketched(self) -> str:
        """What `_sketch` draws against time, if this kind of result has one."""
        return ""

    def _sketch(self, axes: Axes) -> None:
        """The heart of the plot in one small panel, to stand beside other units'."""
        raise NotImplementedError

    @property
    def _axis(self) -> TimeAxis:
        return TimeAxis.of(self._system.compiled.dataset)

    def _frame_by_time(self, times: np.ndarray, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        return frame_of([(self._axis.name, times)], columns, self._axis.columns(times))

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The main table."""

    @abstractmethod
    def plot(self) -> Figure:
        """The main picture, as a matplotlib figure."""

    @abstractmethod
    def to_inference_data(self) -> InferenceData:
        """An InferenceData under ArviZ 0.x, and a DataTree under 1.x."""

    @abstractmethod
    def _describe(self) -> str:
        """The text to print, without the warnings."""

    @abstractmethod
    def _fields(self) -> dict[str, Any]:
        """The JSON keys, without `seed` and `warnings`."""

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        fields = self._fields()
        if "times" in fields and (calendar := self._axis.calendar):
            fields["dates"] = calendar.texts_at(fields["times"])
            fields |= {"periods": periods} if (periods := self._axis.periods(fields["times"])) else {}
        return {**fields, "seed": self.seed, "warnings": list(self.warnings)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table (.csv), the ArviZ data (.nc) or the JSON (.json), whole or not at all."""
        files.check_writable(path, files.RESULT_SUFFIXES)
        suffix = Path(path).suffix.lower()
        if suffix == ".csv":
            files.write_csv(self.to_frame(), path)
        elif suffix == ".nc":
            files.write_netcdf(self.to_inference_data(), path)
        else:
            with files.replace_whole(path) as temporary:
                temporary.write_text(files.strict_json(self.to_dict()) + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        return "\n".join([self._describe(), *(f"warning: {warning}" for warning in self.warnings)])

    def _stacked(self, units: Mapping[str, Result], **attrs: Any) -> InferenceData:
        """The units' own, with a dimension for them."""
        parts = {label: each.to_inference_data() for label, each in units.items()}
        return stacked(self._panel.index, parts, {"seed": self.seed, **attrs})

    def _to_arviz(
        self,
        groups: Mapping[str, Mapping[str, Variable]],
        coords: Mapping[str, Any] | None = None,
        **attrs: Any,
    ) -> InferenceData:
        """These groups, with the observed data along "time", and the model's source and the seed attached."""
        subject, groups = behind(self.model), dict(groups)
        data, names = subject.compiled.dataset, self.model.observation_names
        own: dict[str, Any] = {"time": data.times}
        if isinstance(subject, Panel):
            own = {subject.index: list(subject.labels), "time": subject.times}
        if len(data.times) and data.observations:
            observed = subject.observations if isinstance(subject, Panel) else data.observations
            groups["observed_data"] = {name: (list(own), observed[name]) for name in names}
        about = {
            "model_name": self.model.name,
            "model_source": self.model.text,
            "seed": self.seed,
            "time_name": data.time_name,
        }
        coords = {**own, **(coords or {})}
        if data.calendar:
            about |= {"time_origin": data.origin, "time_unit": data.unit}
            groups["constant_data"] = {
                f"{axis}_as_date": ([axis], np.array(data.calendar.texts_at(times)))
                for axis, times in coords.items()
                if axis.endswith("time") and len(times)
            } | dict(groups.get("constant_data", {}))
        return to_arviz(groups, coords, about | attrs)


def frame_of(
    leading: Iterable[tuple[str, Any]], named: Mapping[str, Any], trailing: Iterable[tuple[str, Any]] = ()
) -> pd.DataFrame:
    """Our own columns around those named by the model. Where names clash, ours gains an underscore."""
    import pandas as pd

    columns: dict[str, Any] = {}

    def add(own: Iterable[tuple[str, Any]]) -> None:
        for name, values in own:
            while name in columns or name in named:
                name += "_"
            columns[name] = values

    add(leading)
    columns |= named
    add(trailing)
    return pd.DataFrame(columns)
