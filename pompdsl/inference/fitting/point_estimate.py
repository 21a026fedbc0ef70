"""What the results of `mif2` and `fit` share: an estimate, and the searches that led to it."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import text_table
from pompdsl.inference.core.likelihood import Estimate, with_verdict
from pompdsl.inference.core.result import Result
from pompdsl.inference.core.space import Space
from pompdsl.model.model import model_of
from pompdsl.plots import searches as plots_searches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_A_POSTERIOR = (
    "These are the traces of searches for the maximum likelihood (IF2, or an optimiser), not a posterior: "
    "chains are searches and draws are iterations. Their means and intervals say nothing about uncertainty."
)
Traces = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PointEstimate(Result):
    """`loglik` and `se` come from fresh, unperturbed filters at `params`, or are exact.

    Unless `reliable`, `se` cannot be trusted and `loglik` is probably too low.
    """

    loglik: float
    se: float | None
    reliable: bool
    params: dict[str, float]
    constants: dict[str, float]
    derived: dict[str, float]
    estimated: tuple[str, ...]
    n_params: int

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.loglik

    @property
    def _height(self) -> str:
        return with_verdict(self.loglik, self.se, self.reliable)

    @abstractmethod
    def _searches(self) -> tuple[list[Traces], list[np.ndarray], int]:
        """Each search's traces and log likelihoods, and which is the best."""

    def plot(self) -> Figure:
        """The traces."""
        title = f"{self.model.name}: log likelihood {self._height}"
        positive = [parameter.name for parameter in self._system.resolved.parameters if parameter.low == 0]
        return plots_searches.traces(title, *self._searches(), positive)

    def _padded(self) -> tuple[Traces, np.ndarray]:
        """The traces and the log likelihoods, as searches by iterations."""
        traces, logliks, _ = self._searches()
        longest = max(map(len, logliks))

        def stacked(series: list[np.ndarray]) -> np.ndarray:
            return np.array([np.pad(one, (0, longest - len(one)), constant_values=np.nan) for one in series])

        return {name: stacked([search[name] for search in traces]) for name in self.estimated}, stacked(
            logliks
        )

    def to_inference_data(self) -> InferenceData:
        """Searches are chains and iterations are draws; a shorter search ends in NaN. It is not a posterior."""
        (traces, logliks), best, dims = self._padded(), self._searches()[2], ["chain", "draw"]
        groups = {
            "posterior": {name: (dims, values) for name, values in traces.items()},
            "sample_stats": {"loglik": (dims, logliks)},
        }
        method = "optimiser" if self.model.is_deterministic else "IF2"
        about: dict[str, Any] = {
            "loglik": self.loglik,
            "se": self.se,
            "params": self.params,
            "best_chain": best,
        }
        return self._to_arviz(groups, method=method, note=NOT_A_POSTERIOR, **about)

    def _estimates_table(self) -> str:
        rows = [
            (name, value, "" if name in self.estimated else "fixed") for name, value in self.params.items()
        ]
        rows += [(name, value, "derived") for name, value in self.derived.items()]
        return text_table(("", "estimate", ""), rows)

    def _fields(self) -> dict[str, Any]:
        keys = ("loglik", "se", "reliable", "params", "aic", "constants", "derived", "estimated", "n_params")
        return {key: getattr(self, key) for key in keys}


def estimate_fields(space: Space, estimate: Estimate) -> dict[str, Any]:
    """The arguments of `PointEstimate` that follow from an estimate."""
    system, values = space.system, estimate.values
    return {
        "model": model_of(system),
        "loglik": estimate.loglik,
        "se": estimate.se,
        "reliable": estimate.reliable,
        "params": system.parameters_of(values),
        "constants": system.constants_of(values),
        "derived": system.derived_of(values),
        "estimated": space.estimated,
        "n_params": space.degrees_of_freedom,
    }
