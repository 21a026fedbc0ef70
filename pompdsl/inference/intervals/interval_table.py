"""What the results of `fisher` and `bootstrap` share: a standard deviation and an interval for everything."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.export.tables import text_table
from pompdsl.inference.core.panel_space import PanelSpace, inner_names, unit_columns
from pompdsl.inference.core.result import Result
from pompdsl.inference.core.space import Space
from pompdsl.language.model import Let, as_declared
from pompdsl.language.panels.units import with_unit
from pompdsl.model.model import model_of
from pompdsl.plots import unit_estimates as plots_unit_estimates
from pompdsl.plots.panels import MOST_PANELS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CORRELATED = 8  # parameters whose correlations are printed
_MOST_OF_UNITS = 300


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IntervalTable(Result):
    """`sd` and `intervals` cover the estimated parameters and the `let`s that they move.

    `correlation` maps name to name to value, for the parameters. What cannot be given is None.
    """

    level: float
    params: dict[str, float]
    constants: dict[str, float]
    derived: dict[str, float]
    sd: dict[str, float | None]
    intervals: dict[str, tuple[float | None, float | None]]
    correlation: dict[str, dict[str, float | None]]

    @property
    def _estimates(self) -> dict[str, float]:
        return {name: (self.params | self.derived)[name] for name in self.sd}

    def _plot_by_unit(self, title: str) -> Figure | None:
        """For units that have too many quantities to get a panel each."""
        if not self.model.units or len(self.sd) <= MOST_PANELS:
            return None
        panel, inner = self._panel, inner_names(self._panel)
        rows = {
            k: np.array([x, *self.intervals.get(k, (x, x))], float)
            for k, x in (self.params | self.derived).items()
        }
        moving = {inner[name] for name in self.sd if name in inner}
        shared = {name: rows[name][:, None] for name in self.sd if name not in inner}
        own = unit_columns(panel, {name: row for name, row in rows.items() if inner.get(name) in moving})
        positive = [parameter.name for parameter in panel.resolved.parameters if parameter.low == 0]
        return plots_unit_estimates.intervals(title, panel.labels, shared | own, positive)

    def _tables(self) -> str:
        percent = f"{100 * self.level:g}%"
        rows = [
            (name, value, self.sd[name], *self.intervals[name]) for name, value in self._estimates.items()
        ]
        tables = [text_table(("", "estimate", "sd", f"{percent} from", "to"), rows)]
        if 1 < len(self.correlation) <= _MOST_CORRELATED:
            cells = [
                (name, *(None if value is None else f"{value:.3f}" for value in row.values()))
                for name, row in self.correlation.items()
            ]
            tables.append(text_table(("correlation", *self.correlation), cells))
        return "\n\n".join(tables)

    def _fields(self) -> dict[str, Any]:
        keys = ("params", "sd", "intervals", "correlation", "level", "derived", "constants")
        return {key: getattr(self, key) for key in keys}


def require_table(space: Space) -> None:
    space.require_some()
    if isinstance(space, PanelSpace) and len(space.estimated) > _MOST_OF_UNITS:
        raise UsageError(
            f"This gives the correlation of every pair of parameters, so with units it takes at most {_MOST_OF_UNITS}, "
            f"not {len(space.estimated):,}. Use `profile` for those that matter, or `pmcmc` for all."
        )


def moving_lets(space: Space) -> dict[str, tuple[Space, Let]]:
    """The derived quantities that depend on an estimated parameter, each with the space of a series that has it."""
    if isinstance(space, PanelSpace):
        derived = space.system.derived_of(space.values)
        return {
            name if name in derived else with_unit(name, label): found
            for label, unit in space.units.items()
            for name, found in moving_lets(unit).items()
        }
    resolved = space.system.resolved
    return {
        let.name: (space, let)
        for let in as_declared(resolved.derived)
        if any(symbol.name in space.estimated for symbol in resolved.inputs(let.symbol))
    }


def reported(space: Space, estimated: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """These values of the estimated parameters, then the derived quantities that follow from them."""
    derived = space.system.derived_of(space.values | estimated)
    return estimated | {name: derived[name] for name in moving_lets(space)}


def known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def by_names(names: Sequence[str], matrix: np.ndarray) -> dict[str, dict[str, float | None]]:
    return {row: {name: known(matrix[j, k]) for k, name in enumerate(names)} for j, row in enumerate(names)}


def table_fields(space: Space, names: Sequence[str], covariance: np.ndarray) -> dict[str, Any]:
    """The arguments of `IntervalTable` that follow from an estimate and the covariance of `names`."""
    system, values, sds = space.system, space.values, np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        correlation = np.clip(covariance / np.outer(sds, sds), -1, 1)
    return {
        "model": model_of(system),
        "params": system.parameters_of(values),
        "constants": system.constants_of(values),
        "derived": system.derived_of(values),
        "sd": dict(zip(names, map(known, sds), strict=True)),
        "correlation": by_names(space.estimated, correlation),
    }
