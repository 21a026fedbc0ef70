"""What each of the language's summaries computes. A series has a row for each time and a column for each data set."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pompdsl.language.probes import MARGINAL_POWERS

_TINY = 1e-300


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("tn,tn->n", one, other))


def _centred(x: np.ndarray) -> np.ndarray:
    return x - x.mean(axis=0)


def _variance(x: np.ndarray) -> np.ndarray:
    centred = _centred(x)
    return _dot(centred, centred) / (len(x) - 1)


def _correlation(x: np.ndarray, y: np.ndarray, lag: float) -> np.ndarray:
    """Of x with the y of `lag` observations later. It is 0 for a series that never moves."""
    if lag >= len(x):
        return np.full(x.shape[1], np.nan)
    one = _centred(x)
    other = one if y is x else _centred(y)
    scale = _dot(one, one) if y is x else np.sqrt(_dot(one, one) * _dot(other, other))
    return _dot(one[: len(x) - int(lag)], other[int(lag) :]) / np.maximum(scale, _TINY)


def _growth(times: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The least-squares slope of log(1 + x) against time, up to the peak."""
    rising = np.arange(len(x))[:, None] <= np.maximum(x.argmax(axis=0), 1)
    offsets = rising * (times[:, None] - times @ rising / rising.sum(axis=0))
    return _dot(offsets, np.log1p(x)) / _dot(offsets, offsets)


def _spectrum(times: np.ndarray, x: np.ndarray, period: float) -> np.ndarray:
    """The amplitude of the wave of that period, which is nearer to normal than its power is."""
    angles = 2 * np.pi * (times - times[0]) / period
    return np.asarray(2 / len(x) * np.hypot(*(np.array([np.cos(angles), np.sin(angles)]) @ _centred(x))))


def autoregression(x: np.ndarray, lags: Sequence[int], powers: Sequence[int]) -> np.ndarray:
    """The coefficients of the centred series on powers of its past (Wood 2010). One that is undetermined is 0."""
    centred, skipped = _centred(x), max(lags)
    if len(x) <= skipped + len(lags):
        return np.full((len(lags), x.shape[1]), np.nan)
    terms = [centred[skipped - lag : -lag] ** power for lag, power in zip(lags, powers, strict=True)]
    table = np.array([[_dot(one, other) for other in (*terms, centred[skipped:])] for one in terms])
    # Gauss-Jordan on all the data sets at once, since LAPACK spends longer on the call than on so few terms.
    for k in range(len(terms)):
        table[k, k] += 1e-12 * table[k, k] + _TINY
    for k in range(len(terms)):
        pivot = table[k] / table[k, k]
        table -= table[:, k, None] * pivot
        table[k] = pivot
    return table[:, -1]


def marginal(x: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The coefficients of the sorted series on powers of the sorted data, both centred (Wood 2010)."""
    reference = _centred(np.sort(data[:, 0]))
    if not np.isfinite(reference).all():
        return np.full((MARGINAL_POWERS, x.shape[1]), np.nan)
    scale, powers = reference.std() or 1.0, np.arange(1, MARGINAL_POWERS + 1)
    weights = np.linalg.pinv(_centred((reference[:, None] / scale) ** powers)) / scale ** powers[:, None]
    return np.asarray(weights @ np.sort(x.T.copy(), axis=1).T)


# Each takes the times, then the series, then the settings.
SINGLE: dict[str, Callable[..., np.ndarray]] = {
    "mean": lambda _, x: x.mean(axis=0),
    "variance": lambda _, x: _variance(x),
    "sd": lambda _, x: np.sqrt(_variance(x)),
    "median": lambda _, x: np.median(x, axis=0),
    "quantile": lambda _, x, level: np.quantile(x, level, axis=0),
    "sum": lambda _, x: x.sum(axis=0),
    "min": lambda _, x: x.min(axis=0),
    "max": lambda _, x: x.max(axis=0),
    "peak_time": lambda times, x: times[x.argmax(axis=0)],
    "zeros": lambda _, x: (x == 0).mean(axis=0),
    "growth": _growth,
    "acf": lambda _, x, lag: _correlation(x, x, lag),
    "ccf": lambda _, x, y, lag: _correlation(x, y, lag),
    "spectrum": _spectrum,
}
