"""The parameters under estimation, and the scales on which they are free to take any real value."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.kernels.layout import ABOVE, BELOW, BETWEEN, IDENTITY, SIMPLEX
from pompdsl.language.model import Parameter
from pompdsl.language.values import Values
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.seeds import generator

Fixed = str | Iterable[str] | Mapping[str, Any] | None

_WIDE_RANGE = 10  # a positive box whose ends differ by this factor is sampled evenly in the logarithm
_INSIDE = 1e-9  # how far a value on the end of its domain is moved in


def settle(
    system: System | Panel, params: Mapping[str, Any] | None, fixed: Fixed
) -> tuple[dict[str, float], list[str]]:
    """All values, and the names of the fixed parameters. `fixed` lists names, or maps them to values."""
    names = [fixed] if isinstance(fixed, str) else list(fixed or ())
    held = {member for name in names for member in system.members(name)}
    chosen = system.with_params(params) if params is not None else system
    values = chosen.values(fixed if isinstance(fixed, Mapping) else None)
    return values, sorted(held.intersection(system.parameter_names))


def for_scenarios(system: System | Panel) -> set[str]:
    """The parameters that only scenarios use."""
    return {member for each in system.resolved.scenario_parameters for member in system.members(each.name)}


def settle_posterior(
    system: System | Panel, params: Mapping[str, Any] | None, fixed: Fixed
) -> tuple[dict[str, float], list[str]]:
    """As `settle`. A parameter that only scenarios use is held too, unless it has a prior to be drawn from."""
    values, held = settle(system, params, fixed)
    known = (each.name for each in system.resolved.scenario_parameters if not each.prior)
    return values, sorted({*held}.union(*map(system.members, known)))


class Space:
    """`names` are in an order that does not depend on the model's statements; arrays have them last.

    A simplex is the logs of its fractions. With `reduced` it is their logs relative to its largest member,
    which is left out, so that no direction is redundant. Make the same space in a task from `values` and `fixed`.
    A model with units has several `series`, and `series_freedom` is the most degrees of freedom that reach one.
    """

    series = 1

    def __init__(
        self, system: System, values: dict[str, float], fixed: Iterable[str] = (), *, reduced: bool = False
    ) -> None:
        self.system, self.values, self.fixed = system, values, sorted(fixed)
        self._known = Values(system.resolved, values)
        free = [p for p in system.resolved.parameters if p.name not in self.fixed]
        simplexes = [
            [name for name in group if name not in self.fixed]
            for group in sorted({p.simplex for p in free if p.simplex})
        ]
        determined = {group[0] for group in simplexes if len(group) == 1}
        self._simplexes = [group for group in simplexes if len(group) > 1]
        self._pivots = (
            {max(group, key=values.__getitem__): group for group in self._simplexes} if reduced else {}
        )
        self.estimated = tuple(
            name for name in system.parameter_names if name not in {*self.fixed, *determined}
        )
        self.parameters = [p for p in free if p.name not in determined and p.name not in self._pivots]
        self.names = tuple(parameter.name for parameter in self.parameters)
        self.degrees_of_freedom = self.series_freedom = len(self.estimated) - len(self._simplexes)
        self.lows = np.array([float(self._known.of(p.low)) for p in self.parameters])
        self.highs = np.array([float(self._known.of(p.high)) for p in self.parameters])
        self.kinds = np.select(
            [
                np.isfinite(self.lows) & np.isfinite(self.highs),
                np.isfinite(self.lows),
                np.isfinite(self.highs),
            ],
            [BETWEEN, ABOVE, BELOW],
            IDENTITY,
        )
        self.groups = np.arange(len(self.names))
        for group in self._simplexes:
            places = self._places(group)
            self.kinds[places], self.groups[places] = SIMPLEX, places[0]
            self.highs[places] = sum(values[name] for name in group)

    def _places(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names if name in self.names]

    def require_some(self) -> None:
        if not self.names:
            reason = "Every parameter is fixed" if self.fixed else "The model has no `param`"
            raise UsageError(
                f"{reason}, so there is nothing to estimate. `pfilter` gives the likelihood as it stands."
            )

    def _scaled(self, k: int, value: Any) -> Any:
        kind, low, high = self.kinds[k], self.lows[k], self.highs[k]
        if kind == IDENTITY:
            return value
        if kind in (ABOVE, BELOW):
            distance = value - low if kind == ABOVE else high - value
            return np.log(np.where(distance > 0, distance, _INSIDE))
        share = (value - low) / (high - low)
        share = np.where(share <= 0, _INSIDE, np.where(share >= 1, 1 - _INSIDE, share))
        return np.log(share) - (np.log1p(-share) if kind == BETWEEN else 0.0)

    def to_estimation(self, values: Mapping[str, Any]) -> np.ndarray:
        """From natural values, which may be arrays."""
        columns = [self._scaled(k, np.asarray(values[name], float)) for k, name in enumerate(self.names)]
        for pivot, group in self._pivots.items():
            for k in self._places(group):
                columns[k] = columns[k] - self._scaled(k, np.asarray(values[pivot], float))
        return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.empty(0)

    def to_natural(self, points: Any) -> dict[str, np.ndarray]:
        """Every estimated parameter, in the model's order."""
        points, natural = np.asarray(points, float), {}
        with np.errstate(over="ignore"):
            for k, name in enumerate(self.names):
                z, kind, low, high = points[..., k], self.kinds[k], self.lows[k], self.highs[k]
                if kind == BETWEEN:
                    natural[name] = np.minimum(low + (high - low) / (1 + np.exp(-z)), high)
                else:
                    natural[name] = (
                        low + np.exp(z) if kind == ABOVE else high - np.exp(z) if kind == BELOW else z
                    )
        for group in self._simplexes:
            logs = np.stack([natural.get(name, np.zeros(points.shape[:-1])) for name in group])
            shares = np.exp(logs - logs.max(axis=0))
            natural |= zip(
                group, sum(self.values[name] for name in group) * shares / shares.sum(axis=0), strict=True
            )
        return {name: natural[name] for name in self.estimated}

    def point(self, estimation: Any) -> dict[str, float]:
        """Every constant and parameter, at one point of the estimation scale."""
        return self.values | {name: float(value) for name, value in self.to_natural(estimation).items()}

    def log_jacobian(self, points: Any) -> Any:
        """log |d natural / d estimation| up to a constant, for a `reduced` space."""
        points = np.asarray(points, float)
        total = np.where(np.isin(self.kinds, (ABOVE, BELOW)), points, 0.0).sum(axis=-1)
        total = total - np.where(
            self.kinds == BETWEEN, np.logaddexp(0, points) + np.logaddexp(0, -points), 0.0
        ).sum(axis=-1)
        natural = self.to_natural(points) if self._simplexes else {}
        with np.errstate(divide="ignore"):
            return total + sum(np.log(natural[name]) for group in self._simplexes for name in group)

    def search_box(self, parameter: Parameter) -> tuple[float, float] | None:
        if parameter.search is None:
            return None
        return float(self._known.of(parameter.search[0].expr)), float(
            self._known.of(parameter.search[1].expr)
        )

    def declared(self) -> np.ndarray:
        """The defaults that the file gives, on the estimation scale, whatever the current values are."""
        defaults = Values(self.system.resolved, {name: self.values[name] for name in self.system.constants})
        free = (p for p in self.system.resolved.parameters if p.name in self.estimated)
        return self.to_estimation(self.values | {p.name: defaults[p.symbol] for p in free})

    def spans(self) -> np.ndarray:
        """For each parameter, a large but plausible change on its estimation scale."""
        spans = np.ones(len(self.names))
        for k, parameter in enumerate(self.parameters):
            box = self.search_box(parameter)
            width = (
                abs(float(self._scaled(k, np.array(box[1])) - self._scaled(k, np.array(box[0]))))
                if box
                else math.inf
            )
            if self.kinds[k] != IDENTITY:
                spans[k] = min(1.0, width)
            elif box:
                spans[k] = width / 2
            else:
                # Only the declared default says on what scale an unbounded parameter lives.
                spans[k] = (
                    max(abs(float(self._known.of(parameter.default.expr))), abs(self.values[parameter.name]))
                    / 2
                    or 0.5
                )
        return spans

    def starts(self, count: int, seed: int) -> list[dict[str, float]]:
        """Points spread over the `search` box, or around the current values. More starts keep the earlier ones."""
        from scipy.stats import qmc

        with warnings.catch_warnings(action="ignore", category=UserWarning):
            spread = (
                qmc.Sobol(len(self.names), rng=generator(seed, "starts")).random(count).clip(1e-6, 1 - 1e-6)
            )
        natural = self.to_natural(self.to_estimation(self.values) + (2 * spread - 1) * self.spans())
        for k, parameter in enumerate(self.parameters):
            if box := self.search_box(parameter):
                low, high = box
                wide = low > 0 and high >= _WIDE_RANGE * low
                natural[parameter.name] = (
                    low * (high / low) ** spread[:, k] if wide else low + (high - low) * spread[:, k]
                )
        return [self.point(point) for point in self.to_estimation(natural)]
