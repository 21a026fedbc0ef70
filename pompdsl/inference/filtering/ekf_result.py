"""The result of `pfilter` by the extended Kalman filter."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

from pompdsl.export.arviz_export import InferenceData
from pompdsl.inference.core.likelihood import with_verdict
from pompdsl.inference.filtering.filter_result import FilterResult
from pompdsl.plots.panels import label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EkfResult(FilterResult):
    """An `approximate` likelihood has no `se`. `particle` is the particle filter's result, to judge it by."""

    approximate: bool
    approximates: str
    particle: FilterResult
    _plain: FilterResult  # of a single series or of a panel

    @property
    def _headline(self) -> str:
        value = f"{self.loglik:.4f} ({'approximate' if self.approximate else 'exact'})"
        return f"Log likelihood of {self.model.name} by the extended Kalman filter: {value}"

    def __getattr__(self, name: str) -> object:
        """A panel's also has `unit_loglik` and `units`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plain, name)

    def to_frame(self) -> pd.DataFrame:
        """One row for each time."""
        return self._plain.to_frame()

    def plot(self) -> Figure:
        figure = self._plain.plot()
        figure.suptitle(label(self._headline))
        return figure

    def to_inference_data(self) -> InferenceData:
        return self._plain.to_inference_data()

    def _describe(self) -> str:
        check = with_verdict(self.particle.loglik, self.particle.se, self.particle.reliable)
        return "\n".join(
            [self._headline, self.approximates, f"By the particle filter, seed {self.seed}: {check}"]
        )

    def _fields(self) -> dict[str, object]:
        check = {f"particle_{key}": getattr(self.particle, key) for key in ("loglik", "se", "reliable")}
        return (
            self._plain._fields()
            | {"approximate": self.approximate, "approximates": self.approximates}
            | check
        )


def ekf_result(
    found: FilterResult, particle: FilterResult, exact: bool, words: str, doubts: list[str]
) -> EkfResult:
    warnings = (*doubts, *(f"In the particle filter: {text}" for text in particle.warnings))
    plain = replace(found, method="ekf", seed=particle.seed, se=0.0 if exact else None, warnings=warnings)
    shared = {field.name: getattr(plain, field.name) for field in fields(FilterResult)}
    return EkfResult(**shared, approximate=not exact, approximates=words, particle=particle, _plain=plain)
