"""The prior of the estimated parameters: on their natural scale, and truncated to their domains."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import sympy
from numpy.typing import ArrayLike

from pompdsl.export.tables import brief, listing
from pompdsl.inference.core.space import Space
from pompdsl.language.diagnostics import Diagnostic, ModelError, error
from pompdsl.language.model import Draw, Parameter, as_declared
from pompdsl.language.values import Values

if TYPE_CHECKING:
    from scipy.stats import rv_continuous


@dataclass(frozen=True)
class _Law:
    """Each function takes the kernel's arguments. scipy's own `logpdf` takes longer than a small filter."""

    scipy: rv_continuous
    for_scipy: Callable[..., tuple[ArrayLike, ...]]
    support: Callable[..., tuple[ArrayLike, ArrayLike]]
    log_density: Callable[..., np.ndarray]  # inside the support; not finite if an argument is out of range


@cache
def _laws() -> dict[str, _Law]:
    from scipy import stats
    from scipy.special import betaln, gammaln

    log, real, positive = np.log, lambda *_: (-math.inf, math.inf), lambda *_: (0.0, math.inf)
    return {
        "normal": _Law(stats.norm, lambda *a: a, real, lambda x, m, s: -0.5 * ((x - m) / s) ** 2 - log(s)),
        "lognormal": _Law(
            stats.lognorm,
            lambda m, s: (s, 0.0, np.exp(m)),
            positive,
            lambda x, m, s: -0.5 * ((log(x) - m) / s) ** 2 - log(x) - log(s),
        ),
        "student_t": _Law(
            stats.t,
            lambda *a: a,
            real,
            lambda x, df, m, s: (
                -(df + 1) / 2 * np.log1p(((x - m) / s) ** 2 / df) - log(s * df**0.5) - betaln(df / 2, 0.5)
            ),
        ),
        "gamma": _Law(
            stats.gamma,
            lambda k, s: (k, 0.0, s),
            positive,
            lambda x, k, s: k * (log(x) - log(s)) - log(x) - x / s - gammaln(k + 1) + log(k),
        ),
        "beta": _Law(
            stats.beta,
            lambda *a: a,
            lambda a, b: (0.0, np.where((a > 0) & (b > 0), 1.0, 0.0)),
            lambda x, a, b: (a - 1) * log(x) + (b - 1) * np.log1p(-x) - betaln(a, b),
        ),
        "uniform": _Law(
            stats.uniform,
            lambda low, high: (low, high - low),
            lambda *a: a,
            lambda x, low, high: -log(high - low),
        ),
    }


@dataclass(frozen=True)
class _Marginal:
    """A parameter's prior, given the others. It is `conditional` if its arguments use estimated parameters."""

    law: _Law
    arguments: tuple[sympy.Expr, ...]
    domain: tuple[float, float]
    conditional: bool = False

    def numbers(self, known: Values) -> list[np.ndarray]:
        return [known.of(argument) for argument in self.arguments]

    def ends(self, numbers: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Of what both the distribution and the domain allow."""
        first, last = self.law.support(*numbers)
        return np.maximum(first, self.domain[0]), np.minimum(last, self.domain[1])

    def log_mass(self, numbers: list[np.ndarray]) -> np.ndarray | float:
        """Of the domain. It is left out where it is a constant."""
        first, last = self.law.support(*numbers)
        if not self.conditional or (np.min(first) >= self.domain[0] and np.max(last) <= self.domain[1]):
            return 0.0
        ends = np.reshape(self.domain, (2,) + (1,) * np.broadcast(*numbers).ndim)
        given = self.law.for_scipy(*numbers)
        below, above = self.law.scipy.logcdf(ends, *given), self.law.scipy.logsf(ends, *given)
        # Far in the upper tail, the distribution function rounds to 1.
        larger, smaller = np.where(below[0] < above[0], below[::-1], above)
        return larger + np.log1p(-np.exp(smaller - larger))

    def median(self, known: Values) -> float:
        numbers = self.numbers(known)
        low, high = ends = [float(end) for end in self.ends(numbers)]
        whole = self.law.scipy(*self.law.for_scipy(*numbers))
        found = whole.ppf(whole.cdf(ends).mean()), whole.isf(whole.sf(ends).mean())
        margin = min(1.0, (high - low) / 2)
        anywhere = min(max(0.0, low + margin), high - margin)
        return next((float(middle) for middle in found if low < middle < high), anywhere)


def _suggestion(value: float, low: float, high: float) -> str:
    if low == 0 and high == math.inf:
        return f"prior LogNormal({math.log(value or 1):.3g}, 1)"
    return f"prior Normal({value:.4g}, {abs(value) or 1:.2g})"


class Prior:
    """With no `prior`, a parameter is uniform on a bounded domain, or else on its `search` box.

    A fixed parameter counts as known, so its prior still bears on the estimated ones that it uses.
    """

    def __init__(self, space: Space) -> None:
        self._model = model = space.system.resolved
        self._space, self._known = space, Values(model, space.values)
        self._marginals: dict[str, _Marginal] = {}
        self._boxed: list[str] = []
        self.descriptions: dict[str, str] = {}
        bearing = as_declared(
            p for p in model.parameters if p.name in space.estimated or self._is_conditional(p)
        )
        if problems := [problem for parameter in bearing if (problem := self._add(parameter))]:
            raise ModelError(model.source, problems)

    def _is_conditional(self, parameter: Parameter) -> bool:
        arguments = parameter.prior.exprs.values() if parameter.prior else ()
        return any(
            used.name in self._space.estimated for each in arguments for used in self._model.inputs(each)
        )

    def _add(self, parameter: Parameter) -> Diagnostic | None:
        name, box = parameter.name, self._space.search_box(parameter)
        low, high = domain = float(self._known.of(parameter.low)), float(self._known.of(parameter.high))
        if parameter.prior:
            return self._add_written(parameter, parameter.prior, domain)
        if math.isinf(high - low):
            if box is None:
                clause = _suggestion(self._space.values[name], low, high)
                message = f"`{name}` has no prior, and its domain is unbounded, so it cannot be uniform"
                hint = f"End its declaration with a clause such as `{clause}`, or hold it with --fix {name}."
                return error("no-prior", parameter.span, message, hint)
            low, high = box
            self._boxed.append(name)
        self._marginals[name] = _Marginal(_laws()["uniform"], (sympy.Float(low), sympy.Float(high)), domain)
        self.descriptions[name] = (
            "uniform on the simplex" if parameter.simplex else f"Uniform({brief(low)}, {brief(high)})"
        )
        return None

    def _add_written(
        self, parameter: Parameter, draw: Draw, domain: tuple[float, float]
    ) -> Diagnostic | None:
        name, distribution, conditional = parameter.name, draw.distribution, self._is_conditional(parameter)
        if distribution.kernel not in _laws():
            message = f"a {draw.name} cannot be the prior of `{name}`, which varies continuously"
            hint = "Use Normal, LogNormal, StudentT, Gamma, Exponential, Beta or Uniform."
            return error("unusable-prior", draw.span, message, hint)
        if conditional and parameter.simplex:
            message = f"`{name}` is part of a simplex, so its prior cannot use other estimated parameters"
            hint = "Give the prior numbers or constants, or hold the parameters that it uses with --fix."
            return error("unusable-prior", draw.span, message, hint)
        marginal = _Marginal(
            _laws()[distribution.kernel], distribution.standard(draw.exprs), domain, conditional
        )
        self._marginals[name], self.descriptions[name] = marginal, self._model.source.quote(draw.span)
        low, high = marginal.ends(marginal.numbers(self._known))
        if not conditional and not low < high:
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

    def terms(self, values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """In an order that does not depend on that of the statements."""
        known, terms = Values(self._model, values), {}
        masses: dict[_Marginal, np.ndarray | float] = {}  # a family's members share theirs
        with np.errstate(all="ignore"):
            for name, marginal in sorted(self._marginals.items()):
                value, numbers = np.asarray(values[name], float), marginal.numbers(known)
                if marginal not in masses:
                    masses[marginal] = marginal.log_mass(numbers)
                term, (low, high) = (
                    marginal.law.log_density(value, *numbers) - masses[marginal],
                    marginal.ends(numbers),
                )
                # A value that rounding has put on an end counts as outside.
                terms[name] = np.where((low < value) & (value < high) & np.isfinite(term), term, -math.inf)
        return terms

    def log_density(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Up to a constant. The values may be arrays."""
        return np.asarray(sum(self.terms(values).values()))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The log density on the estimation scale."""
        space = self._space
        return self.log_density(space.values | space.to_natural(positions)) + space.log_jacobian(positions)

    def moved_inside(self, values: dict[str, float]) -> dict[str, float]:
        """Each estimated value that the prior rules out is replaced by the prior's median."""
        for _ in self._marginals:  # a change can rule out the values that depend on it
            terms, known = self.terms(values), Values(self._model, values)
            outside = [name for name in self._space.estimated if terms[name] == -math.inf]
            if not outside:
                break
            values = values | {name: self._marginals[name].median(known) for name in outside}
        return values
