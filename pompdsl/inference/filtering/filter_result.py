"""What a filter gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import InferenceData
from pompdsl.inference.core.likelihood import Estimate, log_mean_exp, with_verdict
from pompdsl.inference.core.result import Result
from pompdsl.model.model import model_of
from pompdsl.model.system import System
from pompdsl.plots import paths as plots_paths

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ByState = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FilterResult(Result):
    """`se` is 0 for an exact likelihood, and None where replicates cannot give one.

    Unless it is `reliable`, `se` cannot be taken at its word, and the warnings say why.
    `conditional_loglik` sums to `loglik`; `ess` is the mean over replicates; `failures` counts, for each
    time, the replicates in which every weight was zero. Quantiles have a row for each of `quantile_levels`,
    and `trajectories` one for each ancestral line.
    """

    loglik: float
    se: float | None
    reliable: bool = True
    precision: float | None = None
    precision_reached: bool | None = None
    replicates: np.ndarray
    particles: int
    method: str = "particle"
    params: dict[str, float]
    constants: dict[str, float]
    times: np.ndarray
    conditional_loglik: np.ndarray
    ess: np.ndarray
    failures: np.ndarray
    filtered_mean: ByState = field(default_factory=dict)
    predicted_mean: ByState = field(default_factory=dict)
    quantile_levels: tuple[float, ...] = ()
    filtered_quantiles: ByState = field(default_factory=dict)
    predicted_quantiles: ByState = field(default_factory=dict)
    trajectories: ByState = field(default_factory=dict)
    _conditional_by_replicate: np.ndarray
    _ess_by_replicate: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """One row for each time."""
        columns = {"conditional_loglik": self.conditional_loglik, "ess": self.ess, "failures": self.failures}
        for kind in ("filtered", "predicted"):
            for name, mean in getattr(self, f"{kind}_mean").items():
                columns[f"{name}_{kind}_mean"] = mean
                for level, row in zip(
                    self.quantile_levels, getattr(self, f"{kind}_quantiles").get(name, ()), strict=False
                ):
                    columns[f"{name}_{kind}_q{100 * level:g}"] = row
        return self._frame_by_time(self.times, columns)

    def plot(self) -> Figure:
        data = self._system.dataset
        return plots_paths.filter_diagnostics(
            f"{self.model.name}: log likelihood {with_verdict(self.loglik, self.se, self.reliable)}",
            self._axis,
            self.times,
            self._conditional_by_replicate,
            self._ess_by_replicate if self.particles else None,
            {name: data.observations[name] for name in self.model.observation_names},
            self.filtered_mean,
            self.filtered_quantiles,
        )

    def to_inference_data(self) -> InferenceData:
        """Replicates are the draws of `sample_stats`, and trajectories those of `posterior`."""
        by_time = ["chain", "draw", "time"]
        groups: dict[str, dict[str, Any]] = {
            "sample_stats": {
                "loglik": (["chain", "draw"], self.replicates[None]),
                "conditional_loglik": (by_time, self._conditional_by_replicate[None]),
                "ess": (by_time, self._ess_by_replicate[None]),
            },
            "posterior": {name: (by_time, lines[None]) for name, lines in self.trajectories.items()},
            "constant_data": {},
        }
        for kind in ("filtered", "predicted"):
            for statistic, dims in (("mean", ["time"]), ("quantiles", ["quantile", "time"])):
                for name, values in getattr(self, f"{kind}_{statistic}").items():
                    groups["constant_data"][f"{name}_{kind}_{statistic}"] = (dims, values)
        present = {group: members for group, members in groups.items() if members}
        about = {
            "loglik": self.loglik,
            "se": self.se,
            "reliable": self.reliable,
            "particles": self.particles,
            "params": self.params,
        }
        return self._to_arviz(
            present, {"quantile": list(self.quantile_levels)}, method=f"pfilter ({self.method})", **about
        )

    def _describe(self) -> str:
        lines = [f"Log likelihood of {self.model.name}: {with_verdict(self.loglik, self.se, self.reliable)}"]
        if self.method == "kalman":
            lines.append("By the Kalman filter")
        if self.particles:
            unit = "independent paths" if self.method == "direct" else "particles"
            reps, worst = len(self.replicates), int(np.argmin(self.ess))
            lines.append(
                f"{reps:,} replicate{'s' * (reps > 1)} of {self.particles:,} {unit}, seed {self.seed}"
            )
            place = self._axis.text(self.times[worst])
            lines.append(f"Lowest effective sample size: {self.ess[worst]:,.1f} at {place}")
        return "\n".join(lines)

    def _fields(self) -> dict[str, Any]:
        keys = (
            "loglik",
            "se",
            "reliable",
            "precision",
            "precision_reached",
            "replicates",
            "particles",
            "method",
            "params",
            "constants",
            "times",
            "conditional_loglik",
            "ess",
            "failures",
        )
        return {key: getattr(self, key) for key in keys}


def pooled_conditional(conditional: np.ndarray) -> np.ndarray:
    """The steps of the replicates' combined log likelihood. After all have failed, the plain combination."""
    if len(conditional) == 1:
        return conditional[0].copy()
    running = log_mean_exp(np.cumsum(conditional, axis=1))
    with np.errstate(invalid="ignore"):
        steps = np.diff(running, prepend=0.0)
    return np.where(np.isnan(steps), log_mean_exp(conditional), steps)


def series_result(
    system: System, estimate: Estimate, conditional: np.ndarray, ess: np.ndarray
) -> FilterResult:
    """The arrays have a row for each replicate."""
    return FilterResult(
        model=model_of(system),
        seed=estimate.seed,
        loglik=estimate.loglik,
        se=estimate.se,
        reliable=estimate.reliable,
        replicates=estimate.replicates,
        particles=estimate.particles,
        params=system.parameters_of(estimate.values),
        constants=system.constants_of(estimate.values),
        times=system.dataset.times,
        conditional_loglik=pooled_conditional(conditional),
        ess=ess.mean(axis=0),
        failures=(ess == 0).sum(axis=0),
        _conditional_by_replicate=conditional,
        _ess_by_replicate=ess,
    )
