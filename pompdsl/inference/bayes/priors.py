"""The prior of the estimated parameters: on their natural scale, and truncated to their domains."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pompdsl.export.tables import brief, listing
from pompdsl.inference.core.space import Space
from pompdsl.language.diagnostics import Diagnostic, ModelError, error
from pompdsl.language.model import Draw, Parameter, as_declared
from pompdsl.language.values import Values

# By kernel, up to a constant and inside the support. scipy's `logpdf` takes longer than a small filter.
_LOG_DENSITIES: dict[str, Callable[..., float]] = {
    "normal": lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2,
    "lognormal": lambda x, meanlog, sdlog: -0.5 * ((math.log(x) - meanlog) / sdlog) ** 2 - math.log(x),
    "student_t": lambda x, df, centre, scale: -(df + 1) / 2 * math.log1p(((x - centre) / scale) ** 2 / df),
    "gamma": lambda x, shape, scale: (shape - 1) * math.log(x) - x / scale,
    "beta": lambda x, a, b: (a - 1) * math.log(x) + (b - 1) * math.log1p(-x),
    "uniform": lambda x, low, high: 0.0,
}


class _Marginal:
    """One parameter's prior. `low` and `high` bound what both it and the domain allow."""

    def __init__(self, kernel: str, arguments: Sequence[float], domain: tuple[float, float]) -> None:
        from scipy import stats

        makers: dict[str, Any] = {
            "normal": stats.norm,
            "lognormal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
            "student_t": stats.t,
            "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
            "beta": stats.beta,
            "uniform": lambda low, high: stats.uniform(low, high - low),
        }
        self._whole, self._arguments = makers[kernel](*arguments), arguments
        self._log_density = _LOG_DENSITIES[kernel]
        first, last = map(float, self._whole.support())
        self.low, self.high = max(first, domain[0]), min(last, domain[1])

    def log_density(self, value: float) -> float:
        """A value that rounding has put on an end counts as outside."""
        try:
            return self._log_density(value, *self._arguments) if self.low < value < self.high else -math.inf
        except OverflowError:
            return -math.inf

    def median(self) -> float:
        ends = [self.low, self.high]
        # Far in the upper tail, the distribution function rounds to 1.
        found = self._whole.ppf(self._whole.cdf(ends).mean()), self._whole.isf(self._whole.sf(ends).mean())
        margin = min(1.0, (self.high - self.low) / 2)
        anywhere = min(max(0.0, self.low + margin), self.high - margin)
        return next((float(middle) for middle in found if self.low < middle < self.high), anywhere)


def _suggestion(value: float, low: float, high: float) -> str:
    if low == 0 and high == math.inf:
        return f"prior LogNormal({math.log(value or 1):.3g}, 1)"
    return f"prior Normal({value:.4g}, {abs(value) or 1:.2g})"


class Prior:
    """With no `prior`, a parameter is uniform on a bounded domain, or else on its `search` box."""

    def __init__(self, space: Space) -> None:
        system = space.system.resolved
        self._space, self._known = space, Values(system, space.values)
        self._marginals: dict[str, _Marginal] = {}
        self._boxed: list[str] = []
        self.descriptions: dict[str, str] = {}
        estimated = as_declared(p for p in system.parameters if p.name in space.estimated)
        if problems := [problem for parameter in estimated if (problem := self._add(parameter))]:
            raise ModelError(system.source, problems)

    def _add(self, parameter: Parameter) -> Diagnostic | None:
        name, box = parameter.name, self._space.search_box(parameter)
        low, high = domain = float(self._known.of(parameter.low)), float(self._known.of(parameter.high))
        if parameter.prior:
            return self._add_written(name, parameter.prior, domain)
        if math.isinf(high - low):
            if box is None:
                clause = _suggestion(self._space.values[name], low, high)
                message = f"`{name}` has no prior, and its domain is unbounded, so it cannot be uniform"
                hint = f"End its declaration with a clause such as `{clause}`, or hold it with --fix {name}."
                return error("no-prior", parameter.span, message, hint)
            low, high = box
            self._boxed.append(name)
        self._marginals[name] = _Marginal("uniform", (low, high), domain)
        self.descriptions[name] = (
            "uniform on the simplex" if parameter.simplex else f"Uniform({brief(low)}, {brief(high)})"
        )
        return None

    def _add_written(self, name: str, draw: Draw, domain: tuple[float, float]) -> Diagnostic | None:
        distribution = draw.distribution
        if distribution.kernel not in _LOG_DENSITIES:
            message = f"a {draw.name} cannot be the prior of `{name}`, which varies continuously"
            hint = "Use Normal, LogNormal, StudentT, Gamma, Exponential, Beta or Uniform."
            return error("unusable-prior", draw.span, message, hint)
        arguments = [float(self._known.of(each)) for each in distribution.standard(draw.exprs)]
        marginal = self._marginals[name] = _Marginal(distribution.kernel, arguments, domain)
        self.descriptions[name] = self._space.system.resolved.source.quote(draw.span)
        if not marginal.low < marginal.high:
            message = (
                f"this prior gives no probability to ({domain[0]:g}, {domain[1]:g}), the domain of `{name}`"
            )
            hint = "Check its arguments, and that it overlaps the domain. It is on the parameter's own scale."
            return error("unusable-prior", draw.span, message, hint)
        return None

    @property
    def warnings(self) -> list[str]:
        assumed = [f"{name} ~ {self.descriptions[name]}" for name in self._boxed]
        text = (
            f"With no `prior`, the `search` box stands in for one: {listing(assumed)}. The posterior cannot "
            "leave that box; write a `prior` to say what you believe."
        )
        return [text] if assumed else []

    def log_density(self, values: Mapping[str, float]) -> float:
        """Up to a constant. The order of the sum does not depend on that of the statements."""
        return sum(self._marginals[name].log_density(values[name]) for name in sorted(self._marginals))

    def moved_inside(self, values: dict[str, float]) -> dict[str, float]:
        """Each value that the prior rules out is replaced by the prior's median."""
        return values | {
            name: marginal.median()
            for name, marginal in self._marginals.items()
            if marginal.log_density(values[name]) == -math.inf
        }
