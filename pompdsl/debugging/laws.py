"""The language's distributions, drawn by numpy and evaluated by scipy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Law:
    """A distribution for each particle."""

    draw: Callable[[np.random.Generator, int], Any]
    log_density: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    mean: Callable[[], Any]

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.asarray(self.draw(rng, size), float)


def _from_scipy(name: str, draw: Callable[..., Any], mean: Any, *shapes: Any, **placing: Any) -> Law:
    def call(*methods: str) -> Callable[[Any], Any]:
        def evaluate(y: Any) -> Any:
            from scipy import stats

            family = getattr(stats, name)
            method = next(getattr(family, method) for method in methods if hasattr(family, method))
            return method(y, *shapes, **placing)

        return evaluate

    return Law(draw, call("logpmf", "logpdf"), call("cdf"), lambda: mean)


def _either(test: Any, yes: Law, no: Law) -> Law:
    """For the limits of a family, which numpy and scipy refuse."""
    if not np.any(test):
        return no
    return Law(
        lambda rng, size: np.where(test, yes.draw(rng, size), no.draw(rng, size)),
        lambda y: np.where(test, yes.log_density(y), no.log_density(y)),
        lambda y: np.where(test, yes.cdf(y), no.cdf(y)),
        lambda: np.where(test, yes.mean(), no.mean()),
    )


def _certain(value: Any) -> Law:
    return Law(
        lambda rng, size: np.full(size, value),
        lambda y: np.where(y == value, 0.0, -np.inf),
        lambda y: 1.0 * (y >= value),
        lambda: value,
    )


def _poisson(mean: Any) -> Law:
    return _from_scipy("poisson", lambda rng, size: rng.poisson(mean, size), mean, mean)


def _binomial(n: Any, p: Any) -> Law:
    return _from_scipy("binom", lambda rng, size: rng.binomial(np.int64(n), p, size), n * p, n, p)


def _negative_binomial(mean: Any, size: Any = None, dispersion: Any = None) -> Law:
    plain = False if dispersion is None else dispersion == 0
    shape = size if dispersion is None else 1 / np.where(plain, 1, dispersion)

    def draw(rng: np.random.Generator, count: int) -> Any:
        return rng.poisson(rng.gamma(shape, mean / shape, count))

    return _either(plain, _poisson(mean), _from_scipy("nbinom", draw, mean, shape, shape / (shape + mean)))


def _beta_binomial(n: Any, p: Any, size: Any) -> Law:
    sure = (p == 0) | (p == 1)
    a, b = np.where(sure, 1, size * p), np.where(sure, 1, size * (1 - p))

    def draw(rng: np.random.Generator, count: int) -> Any:
        return rng.binomial(np.int64(n), rng.beta(a, b, count))

    return _either(sure, _certain(n * p), _from_scipy("betabinom", draw, n * p, n, a, b))


def _normal(mean: Any, sd: Any) -> Law:
    spread = _from_scipy("norm", lambda rng, size: rng.normal(mean, sd, size), mean, mean, sd + (sd == 0))
    return _either(sd == 0, _certain(mean), spread)


def _lognormal(meanlog: Any, sdlog: Any) -> Law:
    logs = _normal(meanlog, sdlog)
    return Law(
        lambda rng, size: np.exp(logs.draw(rng, size)),
        lambda y: np.where(y > 0, logs.log_density(np.log(y)) - np.log(y), -np.inf),
        lambda y: np.where(y > 0, logs.cdf(np.log(y)), 0.0),
        lambda: np.exp(meanlog + sdlog**2 / 2),
    )


def _rounded_normal(mean: Any, sd: Any) -> Law:
    def log_density(y: Any) -> Any:
        from scipy.special import log_ndtr

        low, high = np.where(y > 0, (y - 0.5 - mean) / sd, -np.inf), (y + 0.5 - mean) / sd
        # Only the lower tail keeps its precision, so the upper is reflected.
        near, far = log_ndtr(np.where(low > 0, -low, high)), log_ndtr(np.where(low > 0, -high, low))
        return np.where(
            (y >= 0) & (y % 1 == 0) & (near > -np.inf), near + np.log(-np.expm1(far - near)), -np.inf
        )

    spread = Law(
        lambda rng, size: np.maximum(np.rint(rng.normal(mean, sd, size)), 0),
        log_density,
        lambda y: np.where(y >= 0, _normal(mean, sd).cdf(np.floor(y) + 0.5), 0.0),
        lambda: np.maximum(mean, 0),
    )
    point = _certain(np.maximum(np.rint(mean), 0))
    return _either(sd == 0, Law(point.draw, point.log_density, point.cdf, spread.mean), spread)


def _student(df: Any, location: Any, scale: Any) -> Law:
    def draw(rng: np.random.Generator, size: int) -> Any:
        return location + scale * rng.standard_t(df, size)

    return _from_scipy("t", draw, location, df, location, scale)


def _gamma(shape: Any, scale: Any = None, rate: Any = None) -> Law:
    scale = 1 / rate if scale is None else scale
    return _from_scipy(
        "gamma", lambda rng, size: rng.gamma(shape, scale, size), shape * scale, shape, scale=scale
    )


def _gamma_noise(sigma: Any, dt: float) -> Law:
    variance = np.where(sigma == 0, 1, sigma**2 / dt)
    return _either(sigma == 0, _certain(1.0), _gamma(1 / variance, variance))


_LAWS: dict[str, Callable[..., Law]] = {
    "Poisson": _poisson,
    "Binomial": _binomial,
    "Bernoulli": lambda p: _binomial(1, p),
    "NegBinomial": _negative_binomial,
    "BetaBinomial": _beta_binomial,
    "Normal": _normal,
    "LogNormal": _lognormal,
    "StudentT": _student,
    "RoundedNormal": _rounded_normal,
    "Gamma": _gamma,
    "Exponential": lambda rate=None, mean=None: _gamma(1.0, mean, rate),
    "Beta": lambda a, b: _from_scipy("beta", lambda rng, size: rng.beta(a, b, size), a / (a + b), a, b),
    "Uniform": lambda low, high: _from_scipy(
        "uniform", lambda rng, size: rng.uniform(low, high, size), (low + high) / 2, low, high - low
    ),
}


def law(name: str, arguments: Mapping[str, Any], dt: float = np.nan) -> Law:
    """The arguments must be valid."""
    if name == "GammaNoise":
        return _gamma_noise(arguments["sigma"], dt)
    if name == "WhiteNoise":
        return _normal(0.0, dt**-0.5)
    return _LAWS[name](**arguments)
