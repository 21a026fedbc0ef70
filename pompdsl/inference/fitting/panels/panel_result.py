"""An estimate of a model with units, and the result of `fit` for one."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import InferenceData, Variable
from pompdsl.export.tables import listing, text_table
from pompdsl.inference.core.panel_space import along_units, hyperparameters, inner_names, unit_columns
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.panels.arrow import Shape
from pompdsl.inference.fitting.panels.estimates import PanelEstimate
from pompdsl.inference.fitting.point_estimate import NOT_A_POSTERIOR, PointEstimate
from pompdsl.model.panel import Panel
from pompdsl.plots import unit_estimates as plots_unit_estimates

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_ROWS = 30  # of a printed table of units
_UNTRACED = 3  # points: units that are fitted apart leave only a start and an end
_SPELT_OUT = 3  # findings of one kind


def caveats(panel: Panel, block_size: int | None) -> list[str]:
    found = []
    if block_size and block_size < len(panel.labels) and not panel.is_deterministic:
        found.append(
            f"This is a block filter's likelihood, with {block_size} to a block, which is "
            "approximate: its bias does not shrink with more particles. Larger blocks (--block-size) lessen it."
        )
    if unused := hyperparameters(panel.resolved):
        found.append(
            f"Only priors use {listing(f'`{name}`' for name in unused)}, and a fit ignores priors, so the units "
            "are not pooled. `pmcmc` pools them."
        )
    return found


def unit_fields(panel: Panel, estimate: PanelEstimate, block_size: int | None) -> dict[str, Any]:
    """The arguments that `UnitsEstimate` adds."""
    size, logliks, errors = block_size or 1, dict[str, float](), dict[str, float | None]()
    for first in range(0, len(panel.labels), size):
        block = panel.labels[first : first + size]
        part = estimate.each[block[0]]
        logliks |= dict.fromkeys(block, part.loglik / len(block))
        errors |= dict.fromkeys(block, part.se and part.se / len(block))
    return {"unit_loglik": logliks, "unit_se": errors, "block_size": block_size}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class UnitsEstimate(PointEstimate):
    """Coupled units are filtered in blocks of `block_size`, and have equal shares of their block's log likelihood."""

    unit_loglik: dict[str, float]
    unit_se: dict[str, float | None]
    block_size: int | None

    @property
    def _method(self) -> str:
        return "the iterated block filter" if self._panel.is_coupled else "marginalised panel IF2"

    @property
    def _remarks(self) -> dict[str, str]:
        """Why some units stopped."""
        return {}

    def _scores(self) -> dict[str, np.ndarray]:
        return {key: np.array([*getattr(self, key).values()], float) for key in ("unit_loglik", "unit_se")}

    def plot(self) -> Figure:
        """The traces of the likelihood and of the shared parameters, and each other parameter by unit."""
        panel, (searches, logliks, best) = self._panel, self._searches()
        shared = [name for name in panel.shared_names if name in self.estimated]
        moving = {panel.inward(name)[0] for name in self.estimated}
        columns = unit_columns(panel, self.params)
        traces = {"log likelihood": logliks} | {
            name: [search[name] for search in searches] for name in shared
        }
        return plots_unit_estimates.fitted(
            f"{self.model.name}: log likelihood {self._height}",
            traces if shared or len(logliks[best]) > _UNTRACED else {},
            best,
            panel.labels,
            {name: columns[name] for name in panel.own_names if name in moving},
            [parameter.name for parameter in panel.resolved.parameters if parameter.low == 0],
        )

    def to_inference_data(self) -> InferenceData:
        """Searches are chains and iterations are draws, with a dimension for the units. It is not a posterior."""
        panel, (traces, logliks) = self._panel, self._padded()
        groups: dict[str, dict[str, Variable]] = {
            "posterior": along_units(panel, traces, self.params),
            "sample_stats": {"loglik": (["chain", "draw"], logliks)},
            "constant_data": {key: ([panel.index], values) for key, values in self._scores().items()},
        }
        about: dict[str, Any] = {"loglik": self.loglik, "se": self.se, "best_chain": self._searches()[2]}
        coords = {panel.index: list(panel.labels)}
        return self._to_arviz(
            groups, coords, method=self._method, note=NOT_A_POSTERIOR, params=self.params, **about
        )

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
                self._remarks.get(label, ""),
            )
            for k, label in enumerate(panel.labels[:MOST_ROWS])
        ]
        header = (panel.index, *panel.own_names, "loglik", "stopped" * bool(self._remarks))
        tables = [text_table(("", "estimate", ""), shared)] * bool(shared) + [text_table(header, rows)]
        if (more := len(panel.labels) - MOST_ROWS) > 0:
            tables[-1] += f"\nand {more:,} more, which --out FILE.csv or to_frame() gives"
        moving = {inner[name] for name in estimated if name in inner}
        held = [name for name in panel.own_names if name not in moving]
        held += [name for name in self.params if name not in estimated and inner.get(name) in moving]
        return "\n\n".join(tables) + (f"\nFixed: {listing(held, 8)}" if held else "")

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {
            key: getattr(self, key) for key in ("unit_loglik", "unit_se", "block_size")
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelFitResult(UnitsEstimate, FitResult):
    """The `tolerance` applies to each unit's own parameters, and to the shared ones with the others refitted.

    `shortfall` is the sum of `shared_shortfall` and each `unit_shortfall`, so it may exceed the tolerance in a fit
    that has `converged`. `unit_stopped` says why a unit has not. Coupled units are finished together.
    """

    unit_shortfall: dict[str, float | None]
    unit_stopped: dict[str, str]
    shared_shortfall: float | None
    _arrow: Shape | None

    def _scores(self) -> dict[str, np.ndarray]:
        left = np.array([self.unit_shortfall.get(label) for label in self._panel.labels], float)
        return super()._scores() | {"unit_shortfall": left}

    @property
    def _remarks(self) -> dict[str, str]:
        return self.unit_stopped

    def to_frame(self) -> pd.DataFrame:
        """One row for each unit, with every parameter that it sees. `--params` reads it back."""
        panel = self._panel
        named = unit_columns(panel, self.params | self.derived | self.constants)
        return frame_of([(panel.index, list(panel.labels))], named, self._scores().items())

    @property
    def _method(self) -> str:
        if self.model.is_deterministic:
            return "an optimiser"
        if self._panel.is_coupled:
            return "the iterated block filter and Newton steps"
        shared = any(name in self.estimated for name in self._panel.shared_names)
        return "marginalised panel IF2 and Newton steps" if shared else "IF2 and Newton steps in each unit"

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
        keys = "unit_shortfall unit_stopped shared_shortfall"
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
        return found + caveats(panel, self.block_size)
