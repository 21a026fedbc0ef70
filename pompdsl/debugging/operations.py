"""What the language's operations mean on numpy values, written without the resolver's own forms."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

import numpy as np

from pompdsl.debugging.laws import Array

_SLACK = 1e-9  # a subscript or a day may miss a whole number by this much


def _periodic_spline(x: Array, period: Array, *coefficients: Array) -> Array:
    count = len(coefficients)
    wrapped = [coefficients[peak % count] for peak in range(-1, count + 2)]
    return _spline(np.mod(x / period, 1), np.zeros(()), np.ones(()), *wrapped)


def _spline(x: Array, low: Array, high: Array, *coefficients: Array) -> Array:
    position = np.clip((x - low) / (high - low), 0, 1) * (len(coefficients) - 3)
    weights = _basis(len(coefficients))(position)
    return functools.reduce(operator.add, (weights[..., k] * one for k, one in enumerate(coefficients)))


@functools.cache
def _basis(count: int) -> Callable[[Array], Array]:
    from scipy.interpolate import BSpline

    return BSpline(np.arange(-3.0, count + 1), np.eye(count), 3)


def _choose(test: Array, yes: Array, no: Array) -> Array:
    return np.where(test != 0, yes, no)


def is_member(subscript: Array, first: Array, count: int) -> Array:
    nearest = np.rint(subscript)
    return (np.abs(subscript - nearest) <= _SLACK) & (first <= nearest) & (nearest < first + count)


def _pick(subscript: Array, first: Array, *members: Array) -> Array:
    found, place = is_member(subscript, first, len(members)), np.rint(subscript) - first
    if not np.ndim(place):
        return members[int(place)] if found else np.full((), np.nan)
    return np.select([found & (place == k) for k in range(len(members))], members, np.nan)


OPERATIONS: dict[str, Callable[..., Array]] = {
    "Exp": np.exp,
    "Log": np.log,
    "Log1p": np.log1p,
    "Expm1": np.expm1,
    "Sqrt": np.sqrt,
    "Abs": np.abs,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tanh": np.tanh,
    "Logit": lambda p: np.log(p / (1 - p)),
    "Expit": lambda x: np.exp(-np.logaddexp(0, -x)),
    "Min": np.minimum,
    "Max": np.maximum,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Round": np.rint,
    "Mod": np.mod,
    "Pow": np.power,
    "Add": lambda *terms: functools.reduce(operator.add, terms),
    "Less": lambda a, b: 1.0 * (a < b),
    "LessEqual": lambda a, b: 1.0 * (a <= b),
    "Equal": lambda a, b: 1.0 * (a == b),
    "And": lambda a, b: 1.0 * ((a != 0) & (b != 0)),
    "Or": lambda a, b: 1.0 * ((a != 0) | (b != 0)),
    "Not": lambda a: 1.0 * (a == 0),
    "Choose": _choose,
    "PeriodicSpline": _periodic_spline,
    "Spline": _spline,
    "Weekday": lambda days: np.floor(days + _SLACK) % 7 + 1,
    "Pick": _pick,
}


def delay_weights(law: str, arguments: list[float], last: int, interval: float) -> Array:
    """The chances that a report comes 0 to `last` intervals after its event's, by quadrature. NaN if invalid."""
    from scipy import integrate, stats

    laws = {
        "LogNormal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
        "Gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
        "Weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
        "Uniform": lambda low, high: stats.uniform(low, high - low),
        "Normal": stats.norm,
        "Beta": stats.beta,
        "StudentT": stats.t,
    }
    delay, edges = laws[law](*arguments), interval * np.arange(last + 2)
    # A narrow or bounded law changes within a sliver of the interval, which the quadrature must not miss.
    marks = delay.ppf([0, 1e-9, 0.5, 1 - 1e-9, 1])
    if np.isnan(marks).any():
        return np.full(last + 1, np.nan)
    weights = integrate.quad_vec(
        lambda event: np.diff(delay.cdf(edges - event)),
        0,
        interval,
        epsrel=1e-11,
        limit=200,
        points=np.unique(-marks[np.isfinite(marks)] % interval),
    )[0]
    return weights / weights.sum()
