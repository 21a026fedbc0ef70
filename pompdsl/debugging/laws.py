"""The language's distributions, drawn by numpy and evaluated by scipy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

Array = np.ndarray
Sampler = Callable[[np.random.Generator, int], Array]
_MOST_SUMMED = 1000  # of the counts that a censored value allows


@dataclass(frozen=True)
class Law:
    """A distribution for each particle."""

    draw: Sampler
    log_density: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    mean: Callable[[], Array]

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.asarray(self.draw(rng, size), float)

    def log_chance(self, low: float, high: float) -> Array:
        """Of a count from `low` to `high`. A sum keeps its precision in the tails, where a difference does not."""
        if high - low > _MOST_SUMMED:
            return np.log(self.cdf(np.asarray(high)) - self.cdf(np.asarray(low - 1)))
        return np.logaddexp.reduce(self.log_density(np.arange(low, high + 1)[:, None]), axis=0)


def _from_scipy(name: str, draw: Sampler, mean: Array, *shapes: Array, **placing: Array) -> Law:
    def call(*methods: str) -> Callable[[Array], Array]:
        def evaluate(y: Array) -> Array:
            from scipy import stats

            family = getattr(stats, name)
            method = next(getattr(family, method) for method in methods if hasattr(family, method))
            return method(y, *shapes, **placing)

        return evaluate

    return Law(draw, call("logpmf", "logpdf"), call("cdf"), lambda: mean)


def _either(test: Array, yes: Law, no: Law) -> Law:
    """For the limits of a family, which numpy and scipy refuse."""
    if not np.any(test):
        return no
    return Law(
        lambda rng, size: np.where(test, yes.draw(rng, size), no.draw(rng, size)),
        lambda y: np.where(test, yes.log_density(y), no.log_density(y)),
        lambda y: np.where(test, yes.cdf(y), no.cdf(y)),
        lambda: np.where(test, yes.mean(), no.mean()),
    )


def _certain(value: Array) -> Law:
    return Law(
        lambda rng, size: np.full(size, value),
        lambda y: np.where(y == value, 0.0, -np.inf),
        lambda y: 1.0 * (y >= value),
        lambda: value,
    )


def _poisson(mean: Array) -> Law:
    return _from_scipy("poisson", lambda rng, size: rng.poisson(mean, size), mean, mean)


def _binomial(n: Array, p: Array) -> Law:
    return _from_scipy("binom", lambda rng, size: rng.binomial(np.asarray(n, np.int64), p, size), n * p, n, p)


def _negative_binomial(mean: Array, size: Array | None = None, dispersion: Array | None = None) -> Law:
    plain = np.asarray(dispersion == 0)
    shape = np.asarray(size) if dispersion is None else 1 / np.where(plain, 1, dispersion)

    def draw(rng: np.random.Generator, count: int) -> Array:
        return rng.poisson(rng.gamma(shape, mean / shape, count))

    return _either(plain, _poisson(mean), _from_scipy("nbinom", draw, mean, shape, shape / (shape + mean)))


def _beta_binomial(n: Array, p: Array, size: Array) -> Law:
    sure = (p == 0) | (p == 1)
    a, b = np.where(sure, 1, size * p), np.where(sure, 1, size * (1 - p))

    def draw(rng: np.random.Generator, count: int) -> Array:
        return rng.binomial(np.asarray(n, np.int64), rng.beta(a, b, count))

    return _either(sure, _certain(n * p), _from_scipy("betabinom", draw, n * p, n, a, b))


def _normal(mean: Array, sd: Array) -> Law:
    spread = _from_scipy("norm", lambda rng, size: rng.normal(mean, sd, size), mean, mean, sd + (sd == 0))
    return _either(sd == 0, _certain(mean), spread)


def _lognormal(meanlog: Array, sdlog: Array) -> Law:
    logs = _normal(meanlog, sdlog)
    return Law(
        lambda rng, size: np.exp(logs.draw(rng, size)),
        lambda y: np.where(y > 0, logs.log_density(np.log(y)) - np.log(y), -np.inf),
        lambda y: np.where(y > 0, logs.cdf(np.log(y)), 0.0),
        lambda: np.exp(meanlog + sdlog**2 / 2),
    )


def _rounded_normal(mean: Array, sd: Array) -> Law:
    def log_density(y: Array) -> Array:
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


def _student(df: Array, location: Array, scale: Array) -> Law:
    def draw(rng: np.random.Generator, size: int) -> Array:
        return location + scale * rng.standard_t(df, size)

    return _from_scipy("t", draw, location, df, location, scale)


def _gamma(shape: Array, scale: Array | None = None, rate: Array | None = None) -> Law:
    unit = 1 / np.asarray(rate) if scale is None else scale
    return _from_scipy(
        "gamma", lambda rng, size: rng.gamma(shape, unit, size), shape * unit, shape, scale=unit
    )


def _gamma_noise(sigma: Array, dt: float) -> Law:
    variance = np.where(sigma == 0, 1, sigma**2 / dt)
    return _either(sigma == 0, _certain(np.ones(())), _gamma(1 / variance, variance))


_LAWS: dict[str, Callable[..., Law]] = {
    "Poisson": _poisson,
    "Binomial": _binomial,
    "Bernoulli": lambda p: _binomial(np.ones(()), p),
    "NegBinomial": _negative_binomial,
    "BetaBinomial": _beta_binomial,
    "Normal": _normal,
    "LogNormal": _lognormal,
    "StudentT": _student,
    "RoundedNormal": _rounded_normal,
    "Gamma": _gamma,
    "Exponential": lambda rate=None, mean=None: _gamma(np.ones(()), mean, rate),
    "Beta": lambda a, b: _from_scipy("beta", lambda rng, size: rng.beta(a, b, size), a / (a + b), a, b),
    "Uniform": lambda low, high: _from_scipy(
        "uniform", lambda rng, size: rng.uniform(low, high, size), (low + high) / 2, low, high - low
    ),
}


def law(name: str, arguments: Mapping[str, Array], dt: float = np.nan) -> Law:
    """The arguments must be valid."""
    if name == "GammaNoise":
        return _gamma_noise(arguments["sigma"], dt)
    if name == "WhiteNoise":
        return _normal(np.zeros(()), np.asarray(dt**-0.5))
    return _LAWS[name](**arguments)


def zero_inflated(zero: Array, counts: Law) -> Law:
    return Law(
        lambda rng, size: counts.draw(rng, size) * (rng.random(size) >= zero),
        lambda y: np.logaddexp(np.log(zero * (y == 0)), np.log1p(-zero) + counts.log_density(y)),
        lambda y: zero * (y >= 0) + (1 - zero) * counts.cdf(y),
        lambda: (1 - zero) * counts.mean(),
    )


@dataclass(frozen=True)
class Sharing:
    """A multinomial for each particle, or with a `size` a Dirichlet-multinomial. `shares` is classes by particles."""

    n: Array
    shares: Array
    size: Array | None

    def sample(self, rng: np.random.Generator) -> Array:
        shares = self.shares
        if self.size is not None:
            # Gammas of small shape underflow, so they are drawn as logs.
            shapes = self.size * shares
            with np.errstate(divide="ignore"):
                logs = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes
            shares = np.exp(logs - logs.max(axis=0))
        return rng.multinomial(self.n.astype(np.int64), (shares / shares.sum(axis=0)).T).T.astype(float)

    def log_density(self, counts: Sequence[float]) -> Array:
        """The classes whose count is NaN are lumped into one, which takes the rest."""
        from scipy.special import gammaln, xlogy

        seen = ~np.isnan(counts)
        known = np.outer(np.asarray(counts)[seen], np.ones_like(self.n))
        lumped = np.vstack([known, self.n - known.sum(axis=0)])
        shares = np.vstack([self.shares[seen], self.shares[~seen].sum(axis=0)])
        found = gammaln(self.n + 1) - gammaln(lumped + 1).sum(axis=0)
        if self.size is None:
            found += xlogy(lumped, shares).sum(axis=0)
        else:
            rises = np.where(
                lumped > 0, gammaln(lumped + self.size * shares) - gammaln(self.size * shares), 0
            )
            found += rises.sum(axis=0) + gammaln(self.size) - gammaln(self.n + self.size)
        return np.where(lumped[-1] >= 0, found, -np.inf)
