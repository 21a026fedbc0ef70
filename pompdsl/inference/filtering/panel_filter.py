"""The likelihood of a model with units, put together from filters of single units or of blocks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import text_table, with_error
from pompdsl.inference.core.by_unit import long_frame, unit_warnings
from pompdsl.inference.core.likelihood import Estimate, with_verdict
from pompdsl.inference.filtering.filter_result import ByState, FilterResult
from pompdsl.language.panels.units import with_unit
from pompdsl.model.model import model_of
from pompdsl.model.panel import Panel
from pompdsl.plots.units import Overview, draw_paths, small_multiples

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 24
SUMMARIES = ("filtered_mean", "predicted_mean", "filtered_quantiles", "predicted_quantiles", "trajectories")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelFilterResult(FilterResult):
    """`unit_loglik` sums to `loglik`; the units of one block have equal shares of its log likelihood.

    The arrays run over every unit's `times`: `ess` is the lowest of any unit, and the states have names such as
    `I[London]`. `units` has each one's result at its own times. An `approximate` likelihood has a bias that
    more particles do not remove.
    """

    unit_loglik: dict[str, float]
    unit_se: dict[str, float | None]
    block_size: int
    approximate: bool
    units: dict[str, FilterResult]

    def to_frame(self) -> pd.DataFrame:
        """One row for each unit and time."""
        return long_frame(self._panel, self.units)

    def plot(self) -> Figure:
        def draw(axes: Axes, label: str) -> None:
            each = self.units[label]
            lines = each._conditional_by_replicate
            draw_paths(axes, each.times, np.where(np.isfinite(lines), lines, np.nan))

        what, verdict = "conditional log likelihood", with_verdict(self.loglik, self.se, self.reliable)
        return small_multiples(
            f"{self.model.name}: {'approximate ' * self.approximate}log likelihood {verdict}",
            what,
            list(self.units),
            draw,
            self._axis,
            lambda: Overview(what, [(each.times, each.conditional_loglik) for each in self.units.values()]),
            ("those with the worst observations", sorted(self.units, key=self._worst)),
        )

    def _worst(self, label: str) -> float:
        return float(self.units[label].conditional_loglik.min())

    def to_inference_data(self) -> InferenceData:
        """As for a single series, with a dimension for the units."""
        keys = ("loglik", "se", "reliable", "particles", "params", "approximate")
        about = {key: getattr(self, key) for key in keys}
        return self._stacked(self.units, method=f"pfilter ({self.method})", **about)

    def _describe(self) -> str:
        index, count = self._panel.index, len(self.units)
        verdict = with_verdict(self.loglik, self.se, self.reliable)
        lines = [
            f"{'Approximate log' if self.approximate else 'Log'} likelihood of {self.model.name}: {verdict}"
        ]
        how = {
            "panel": f"The sum over {count:,} units, each filtered alone",
            "kalman": f"By the Kalman filter, over {count:,} units",
            "block": f"By the block filter, with {count:,} units in blocks of {self.block_size}",
            "particle": f"By one filter of all {count:,} units together",
        }
        lines.append(how.get(self.method, f"Over {count:,} units"))
        if self.particles:
            reps, kind = len(self.replicates), "independent paths" if self.method == "direct" else "particles"
            lines.append(
                f"{reps:,} replicate{'s' * (reps > 1)} of {self.particles:,} {kind}, seed {self.seed}"
            )
        labels, size = list(self.units), self.block_size
        blocks = [labels[first : first + size] for first in range(0, count, size)]
        if len(blocks) == 1:
            return "\n".join(lines)
        if len(blocks) > _MOST_ROWS:
            blocks = sorted(blocks, key=lambda block: self.units[block[0]].ess.min())[: _MOST_ROWS // 2]
            lines.append(f"The {len(blocks)} with the lowest effective sample sizes; the JSON has them all:")
        header = (index, "log likelihood", "lowest ESS")[: 3 if self.particles else 2]
        return "\n".join([*lines, text_table(header, (self._row(block)[: len(header)] for block in blocks))])

    def _row(self, block: Sequence[str]) -> tuple[str, str, str]:
        first, size = self.units[block[0]], len(block)
        text = with_error(size * first.loglik, first.se and size * first.se)
        name = " to ".join(dict.fromkeys([block[0], block[-1]]))
        return (
            name,
            text + ", unreliable" * (not (self.reliable or first.reliable) and first.se is not None),
            f"{first.ess.min():,.1f}",
        )

    def _fields(self) -> dict[str, Any]:
        keys = ("unit_loglik", "unit_se", "block_size", "approximate")
        return super()._fields() | {key: getattr(self, key) for key in keys}


def panel_result(
    panel: Panel,
    values: dict[str, float],
    seed: int,
    units: Mapping[str, FilterResult],
    precision: float | None,
) -> PanelFilterResult:
    """From each unit's own filters."""
    errors = [each.se for each in units.values()]
    se, method = summed_error(errors), next(iter(units.values())).method
    estimates = {
        label: Estimate.of_filters(
            {}, each._conditional_by_replicate, each._ess_by_replicate, each.particles, None
        )
        for label, each in units.items()
    }
    reliable = all(each.reliable for each in units.values())
    bias = summed_bias(errors) if reliable else []
    reliable &= not bias
    reached = precision and reliable and se is not None and se <= precision
    warnings = {
        label: () if reached and method == "particle" else each.warnings
        for label, each in sorted(units.items(), key=lambda unit: -estimates[unit[0]].variance)  # worst first
    }
    return PanelFilterResult(
        model=model_of(panel),
        seed=seed,
        warnings=(*unit_warnings(panel, warnings), *bias),
        se=se,
        reliable=reliable,
        precision=precision,
        precision_reached=bool(reached) if precision else None,
        method="panel" if method == "particle" else method,
        params=panel.parameters_of(values),
        constants=panel.constants_of(values),
        block_size=1,
        approximate=False,
        **combined(panel, units),
    )


def combined(panel: Panel, units: Mapping[str, FilterResult]) -> dict[str, Any]:
    """The fields of a `PanelFilterResult` that follow from its units' results."""
    times, reps = panel.times, min(len(each.replicates) for each in units.values())
    conditional, ess = np.zeros((reps, len(times))), np.full((reps, len(times)), np.inf)
    pooled, mean_ess, failures = np.zeros(len(times)), np.full(len(times), np.inf), np.zeros(len(times), int)
    summaries: dict[str, ByState] = {key: {} for key in SUMMARIES}
    for label, each in units.items():
        own = np.searchsorted(times, each.times)
        conditional[:, own] += each._conditional_by_replicate[:reps]
        ess[:, own] = np.minimum(ess[:, own], each._ess_by_replicate[:reps])
        pooled[own] += each.conditional_loglik
        mean_ess[own] = np.minimum(mean_ess[own], each.ess)
        failures[own] = np.maximum(failures[own], each.failures)
        for key, found in summaries.items():
            found |= {
                with_unit(name, label): panel.spread(x, label) for name, x in getattr(each, key).items()
            }
    return summaries | {
        "loglik": sum(each.loglik for each in units.values()),
        "replicates": conditional.sum(axis=1),
        "particles": max(each.particles for each in units.values()),
        "times": times,
        "conditional_loglik": pooled,
        "ess": mean_ess,
        "failures": failures,
        "quantile_levels": next(iter(units.values())).quantile_levels,
        "unit_loglik": {label: each.loglik for label, each in units.items()},
        "unit_se": {label: each.se for label, each in units.items()},
        "units": dict(units),
        "_conditional_by_replicate": conditional,
        "_ess_by_replicate": ess,
    }


def summed_error(errors: Sequence[float | None]) -> float | None:
    """Of a sum of independent parts."""
    return None if None in errors else math.hypot(*filter(None, errors))


def summed_bias(errors: Sequence[float | None]) -> list[str]:
    """Each part is too low by about half its squared error. Those add up, while the errors partly cancel."""
    se = summed_error(errors) or 0.0
    if se <= 1:
        return []
    return [
        f"Each unit's estimate is a little too low, and together they are probably about {se * se / 2:.2g} too "
        "low or more, which the standard error does not show. Use more particles."
    ]
