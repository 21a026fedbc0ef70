"""The result of `fit` by a method other than the likelihood's own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.export.arviz_export import InferenceData, Variable
from pompdsl.export.tables import brief
from pompdsl.inference.core.likelihood import with_verdict
from pompdsl.inference.core.panel_space import along_units
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.filtering.extended_kalman import APPROXIMATION
from pompdsl.inference.fitting.point_estimate import NOT_A_POSTERIOR, PointEstimate, Traces
from pompdsl.model.panel import Panel
from pompdsl.model.system import System

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Method:
    title: str
    criterion: str
    approximates: str


METHODS = {
    "synthetic": Method(
        "synthetic likelihood",
        "synthetic log likelihood",
        "This is the likelihood of the probes, taken to be normal, in place of that of the data. What the probes "
        "miss is lost.",
    ),
    "moments": Method(
        "simulated moments",
        "minus half the weighted distance",
        "This matches the probes' simulated means to the data's, with weights from a first stage. What the probes "
        "miss is lost.",
    ),
    "forecasting": Method(
        "nonlinear forecasting",
        "quasi log likelihood",
        "This scores the data under an autoregression with normal errors that is fitted to simulations, in place "
        "of the model itself. What the last two values do not show is lost.",
    ),
    "ekf": Method("the extended Kalman filter", "Gaussian log likelihood", APPROXIMATION),
    "em": Method(
        "Monte Carlo EM",
        "log likelihood over the last iterations",
        "This climbs the likelihood itself, by a sample of smoothed paths in place of their distribution. It slows "
        "down near the top, and can stop short of it.",
    ),
}


def filter_name(subject: System | Panel) -> str:
    return "block filter, which is approximate" if subject.resolved.is_coupled else "particle filter"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ApproximateFit(PointEstimate):
    """`objective` is what the `method` maximised, and `approximates` says how that stands to the likelihood.

    `loglik` is the particle filter's at the estimate, so it compares with that of any other fit.
    `converged` says that the search settled before its limit.
    """

    method: str
    objective: float
    approximates: str
    converged: bool
    probes: tuple[str, ...]
    simulations: int
    _traces: list[Traces]
    _heights: list[np.ndarray]
    _objectives: list[float]  # the searches are in order, best first

    @property
    def finished(self) -> bool:
        """Always true: an interrupted search gives no result."""
        return True

    def _searches(self) -> tuple[list[Traces], list[np.ndarray], int]:
        return self._traces, self._heights, 0

    def to_frame(self) -> pd.DataFrame:
        """One row for each search, best first. Only the first, which is the estimate, has a likelihood."""
        ends = {name: np.array([each[name][-1] for each in self._traces]) for name in self.estimated}
        blank = [np.nan] * (len(self._traces) - 1)
        scores = {
            "objective": self._objectives,
            "loglik": [self.loglik, *blank],
            "se": np.array([self.se, *blank], float),
        }
        derived = self._system.derived_of(self.constants | self.params | ends)
        return frame_of(scores.items(), self.params | ends | derived | self.constants)

    def plot(self) -> Figure:
        """The traces."""
        figure = super().plot()
        figure.axes[0].set_ylabel("log likelihood" if self.method == "em" else "objective")
        for legend in figure.legends:
            legend.texts[-1].set_text("others")
        return figure

    def to_inference_data(self) -> InferenceData:
        """Searches are chains and iterations are draws; a shorter search ends in NaN. It is not a posterior."""
        (traces, heights), dims = self._padded(), ["chain", "draw"]
        drawn: dict[str, Variable] = {name: (dims, values) for name, values in traces.items()}
        groups: dict[str, dict[str, Variable]] = {
            "posterior": along_units(self._panel, traces, self.params) if self.model.units else drawn,
            "sample_stats": {"objective": (dims, heights)},
        }
        about = {key: getattr(self, key) for key in ("loglik", "se", "params", "approximates")}
        return self._to_arviz(
            groups, method="optimiser", estimator=self.method, note=NOT_A_POSTERIOR, **about
        )

    def _describe(self) -> str:
        method, probes = METHODS[self.method], f" of {len(self.probes):,} probes" * bool(self.probes)
        return "\n".join(
            [
                f"Fit of {self.model.name} by {method.title}{probes}, seed {self.seed}",
                f"Objective ({method.criterion}): {brief(self.objective)}",
                "",
                self._estimates_table(),
                "",
                self.approximates,
                f"Log likelihood at this estimate, by the {filter_name(self._system)}: "
                + with_verdict(self.loglik, self.se, self.reliable),
            ]
        )

    def _fields(self) -> dict[str, object]:
        keys = ("method", "objective", "approximates", "converged", "finished", "probes", "simulations")
        return super()._fields() | {key: getattr(self, key) for key in keys}
