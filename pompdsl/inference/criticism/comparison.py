"""The result of comparing models: its table, plot and export."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import brief, text_table
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.fitting.point_estimate import PointEstimate
from pompdsl.plots import comparison as plots_comparison

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Row = dict[str, Any]

_COLUMNS = (
    "loglik",
    "se",
    "n_params",
    "aic",
    "aic_se",
    "bic",
    "bic_se",
    "delta_aic",
    "delta_aic_se",
    "weight",
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """`models` has a mapping for each model and then each baseline, and `tests` one for each nested pair.

    `best` names the model with the lowest AIC, baselines aside, and `model` is that one. It is None if
    what the searches left to gain could put another first.
    """

    models: tuple[Row, ...]
    tests: tuple[Row, ...]
    best: str | None
    n_observations: int
    fits: dict[str, PointEstimate]

    def _ranked(self) -> list[Row]:
        return sorted(self.models, key=lambda row: row["aic"])

    def to_frame(self) -> pd.DataFrame:
        """One row for each model and baseline, lowest AIC first."""
        rows = self._ranked()
        return frame_of(
            [(key, [row[key] for row in rows]) for key in ("name", "baseline")], self._columns(rows)
        )

    @staticmethod
    def _columns(rows: list[Row]) -> dict[str, np.ndarray]:
        return {
            key: np.array([row[key] for row in rows], int if key == "n_params" else float) for key in _COLUMNS
        }

    def plot(self) -> Figure:
        """The log likelihood, AIC and BIC, each with two Monte Carlo standard errors."""
        rows = self._ranked()
        columns = self._columns(rows)
        measures = {
            "log likelihood (higher is better)": (columns["loglik"], columns["se"]),
            "AIC (lower is better)": (columns["aic"], columns["aic_se"]),
            "BIC (lower is better)": (columns["bic"], columns["bic_se"]),
        }
        title = f"Models of {self.n_observations:,} observations"
        title += " (bars: two Monte Carlo standard errors)" * any(row["se"] for row in rows)
        return plots_comparison.ranking(
            title, [row["name"] for row in rows], [row["baseline"] for row in rows], measures
        )

    def to_inference_data(self) -> InferenceData:
        """The table, as `constant_data` along `model`."""
        rows = self._ranked()
        table = {key: (["model"], column) for key, column in self._columns(rows).items()}
        sources = {name: fit.model.text for name, fit in self.fits.items()}
        coords = {"model": [row["name"] for row in rows]}
        return self._to_arviz(
            {"constant_data": table}, coords, method="compare", tests=self.tests, model_sources=sources
        )

    def _describe(self) -> str:
        def shown(value: float, se: float | None = 0.0) -> str:
            return f"{value:.2f}" + ("" if se == 0 else " (no se)" if se is None else f" ({se:.2f})")

        rows = [
            (
                row["name"],
                row["n_params"],
                shown(row["loglik"], row["se"]),
                shown(row["aic"], row["aic_se"]),
                shown(row["delta_aic"], row["delta_aic_se"]),
                shown(row["bic"], row["bic_se"]),
                "baseline" if row["baseline"] else "" if row["reliable"] else "probably too low",
            )
            for row in self._ranked()
        ]
        lines = [
            f"Models of {self.n_observations:,} observations"
            + f", seed {self.seed}" * (self.seed is not None),
            "",
            text_table(("", "parameters", "log likelihood", "AIC", "AIC - best model's", "BIC", ""), rows),
        ]
        if any(row["se"] for row in self.models):
            lines.append("Monte Carlo standard errors are in brackets.")
        for test in self.tests:
            span = f" ({brief(test['p_range'][0])} to {brief(test['p_range'][1])})" if test["se"] else ""
            lines += [
                "",
                f"{test['smaller']} within {test['larger']}: likelihood-ratio statistic "
                f"{shown(test['statistic'], test['se'])} on {test['df']} degree{'s' * (test['df'] > 1)} "
                "of freedom, " + (f"p = {brief(test['p_value'])}{span}" if test["settled"] else "no verdict"),
            ]
        return "\n".join(lines)

    def _fields(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("models", "tests", "best", "n_observations")}
