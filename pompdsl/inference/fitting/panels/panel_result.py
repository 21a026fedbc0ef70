"""The result of `fit` for a model with units."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import Variable
from pompdsl.export.tables import listing, text_table
from pompdsl.inference.core.panel_space import along_units, hyperparameters, inner_names, unit_columns
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.panels.arrow import Shape
from pompdsl.inference.fitting.point_estimate import NOT_A_POSTERIOR
from pompdsl.plots import unit_estimates as plots_unit_estimates

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_ROWS = 30  # of a printed table of units
_SPELT_OUT = 3  # findings of one kind


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelFitResult(FitResult):
    """The `tolerance` applies to each unit's own parameters, and to the shared ones with the others refitted.

    `shortfall` is the sum of `shared_shortfall` and each `unit_shortfall`, so it may exceed the tolerance in a fit
    that has `converged`. `unit_stopped` says why a unit has not. Coupled units are finished together, by a filter
    with blocks of `block_size` units, which have equal shares of their block's log likelihood.
    """

    unit_loglik: dict[str, float]
    unit_se: dict[str, float | None]
    unit_shortfall: dict[str, float | None]
    unit_stopped: dict[str, str]
    shared_shortfall: float | None
    block_size: int | None
    _arrow: Shape | None

    def _by_label(self, given: dict[str, Any]) -> np.ndarray:
        return np.array([given.get(label) for label in self._panel.labels], float)

    def _scores(self) -> dict[str, np.ndarray]:
        return {
            key: self._by_label(getattr(self, key)) for key in ("unit_loglik", "unit_se", "unit_shortfall")
        }

    def to_frame(self) -> pd.DataFrame:
        """One row for each unit, with every parameter that it sees. `--params` reads it back."""
        panel = self._panel
        named = unit_columns(panel, self.params | self.derived | self.constants)
        return frame_of([(panel.index, list(panel.labels))], named, self._scores().items())

    def plot(self) -> Figure:
        """The traces of the likelihood and of the shared parameters, and each other parameter by unit."""
        panel, (searches, logliks, best) = self._panel, self._searches()
        shared = [name for name in panel.shared_names if name in self.estimated]
        moving = {panel.inward(name)[0] for name in self.estimated}
        columns = unit_columns(panel, self.params)
        return plots_unit_estimates.fitted(
            f"{self.model.name}: log likelihood {self._height}",
            {"log likelihood": logliks} | {name: [search[name] for search in searches] for name in shared},
            best,
            panel.labels,
            {name: columns[name] for name in panel.own_names if name in moving},
            [parameter.name for parameter in panel.resolved.parameters if parameter.low == 0],
        )

    def to_inference_data(self) -> Any:
        """Searches are chains and iterations are draws, with a dimension for the units. It is not a posterior."""
        panel, (traces, logliks) = self._panel, self._padded()
        groups: dict[str, dict[str, Variable]] = {
            "posterior": along_units(panel, traces, self.params),
            "sample_stats": {"loglik": (["chain", "draw"], logliks)},
            "constant_data": {key: ([panel.index], values) for key, values in self._scores().items()},
        }
        about: dict[str, Any] = {"loglik": self.loglik, "se": self.se, "best_chain": self._best}
        coords = {panel.index: list(panel.labels)}
        return self._to_arviz(
            groups, coords, method=self._method, note=NOT_A_POSTERIOR, params=self.params, **about
        )

    @property
    def _method(self) -> str:
        if self._panel.is_coupled:
            return "the iterated block filter and Newton steps"
        if self.model.is_deterministic:
            return "an optimiser"
        shared = any(name in self.estimated for name in self._panel.shared_names)
        return "marginalised panel IF2 and Newton steps" if shared else "IF2 and Newton steps in each unit"

    def _estimates_table(self) -> str:
        panel, estimated, inner = self._panel, set(self.estimated), inner_names(self._panel)
        shared = [(name, self.params[name], "fixed" * (name not in estimated)) for name in panel.shared_names]
        shared += [(name, value, "derived") for name, value in self.derived.items() if name not in inner]
        columns = unit_columns(panel, self.params)
        rows = [
            (
                label,
                *(columns[name][k] for name in panel.own_names),
                f"{self.unit_loglik[label]:.2f}",
                self.unit_stopped.get(label, ""),
            )
            for k, label in enumerate(panel.labels[:MOST_ROWS])
        ]
        header = (panel.index, *panel.own_names, "loglik", "stopped" * bool(self.unit_stopped))
        tables = [text_table(("", "estimate", ""), shared)] * bool(shared) + [text_table(header, rows)]
        if (more := len(panel.labels) - MOST_ROWS) > 0:
            tables[-1] += f"\nand {more:,} more, which --out FILE.csv or to_frame() gives"
        moving = {inner[name] for name in estimated if name in inner}
        held = [name for name in panel.own_names if name not in moving]
        held += [name for name in self.params if name not in estimated and inner.get(name) in moving]
        return "\n\n".join(tables) + (f"\nFixed: {listing(held, 8)}" if held else "")

    def _describe(self) -> str:
        panel = self._panel
        scope = (
            ""
            if panel.is_coupled
            else f" for each {panel.index}"
            + " and for what they share" * any(name in self.estimated for name in panel.shared_names)
        )
        return "\n".join(
            [
                f"Fit of {self.model.name} ({len(panel.labels):,} units) by {self._method}, seed {self.seed}",
                f"Log likelihood: {self._height}    AIC: {self.aic:.2f}",
                "",
                self._estimates_table(),
                "",
                f"{self._verdict} (tolerance {self.tolerance:g}{scope}).",
            ]
        )

    def _fields(self) -> dict[str, Any]:
        keys = "unit_loglik unit_se unit_shortfall unit_stopped shared_shortfall block_size"
        return super()._fields() | {key: getattr(self, key) for key in keys.split()}

    def _findings(self) -> list[str]:
        panel, edges = self._panel, list(self.edges.items())
        first = dataclasses.replace(
            self,
            ridges=self.ridges[:_SPELT_OUT],
            edges=dict(edges[:_SPELT_OUT]),
            peaks=self.peaks[:_SPELT_OUT],
        )
        found = FitResult._findings(first)
        if self.unit_stopped:
            units = listing((f"{label} ({why})" for label, why in self.unit_stopped.items()), 8)
            found[0] += f" Of {len(panel.labels):,} units, {len(self.unit_stopped):,} fell short: {units}."
        if rest := [ridge[0] for ridge in self.ridges[_SPELT_OUT:]]:
            found.append(
                f"There are also ridges along {listing(f'`{name}`' for name in rest)}; see `ridges`."
            )
        if rest := [name for name, _ in edges[_SPELT_OUT:]]:
            found.append(
                f"Also at the edge of their domains: {listing(f'`{name}`' for name in rest)}; see `edges`."
            )
        if self.block_size and self.block_size < len(panel.labels):
            found.append(
                f"This is the maximum of a block filter's likelihood, with {self.block_size} to a block, which is "
                "approximate: its bias does not shrink with more particles. Larger blocks (--block-size) lessen it."
            )
        if unused := hyperparameters(panel.resolved):
            found.append(
                f"Only priors use {listing(f'`{name}`' for name in unused)}, and a fit ignores priors, so the units "
                "are not pooled. `pmcmc` pools them."
            )
        return found
