"""What each of the language's summaries computes. A series has a row for each time and a column for each data set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pompdsl.language.probes import MARGINAL_POWERS

_TINY = 1e-300


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("tn,tn->n", one, other))


def _centred(x: np.ndarray) -> np.ndarray:
    return x - x.mean(axis=0)


class Track:
    """A series, with what several summaries want of it."""

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self.times, self.values = times, values

    @cached_property
    def centred(self) -> np.ndarray:
        return _centred(self.values)

    @cached_property
    def squares(self) -> np.ndarray:
        return _dot(self.centred, self.centred)

    @cached_property
    def on_powers(self) -> np.ndarray:
        """For the data's: what takes sorted values to their coefficients on powers of these, sorted and centred."""
        reference, powers = np.sort(self.centred[:, 0]), np.arange(1, MARGINAL_POWERS + 1)
        if not np.isfinite(reference).all():
            return np.full((MARGINAL_POWERS, len(reference)), np.nan)
        scale = reference.std() or 1.0
        return np.asarray(
            np.linalg.pinv(_centred((reference[:, None] / scale) ** powers)) / scale ** powers[:, None]
        )


def _variance(x: Track) -> np.ndarray:
    return x.squares / (len(x.times) - 1)


def _correlation(x: Track, y: Track, lag: float) -> np.ndarray:
    """Of x with the y of `lag` observations later. It is 0 for a series that never moves."""
    if (pairs := len(x.times) - int(lag)) <= 0:
        return np.full(1, np.nan)
    scale = x.squares if y is x else np.sqrt(x.squares * y.squares)
    return np.asarray(_dot(x.centred[:pairs], y.centred[int(lag) :]) / np.maximum(scale, _TINY))


def _growth(track: Track) -> np.ndarray:
    """The least-squares slope of log(1 + x) against time, up to the peak."""
    times, x = track.times, track.values
    rising = np.arange(len(x))[:, None] <= np.maximum(x.argmax(axis=0), 1)
    offsets = rising * (times[:, None] - times @ rising / rising.sum(axis=0))
    return _dot(offsets, np.log1p(x)) / _dot(offsets, offsets)


def _spectrum(x: Track, period: float) -> np.ndarray:
    """The amplitude of the wave of that period, which is nearer to normal than its power is."""
    angles = 2 * np.pi * (x.times - x.times[0]) / period
    return np.asarray(2 / len(angles) * np.hypot(*(np.array([np.cos(angles), np.sin(angles)]) @ x.centred)))


def autoregression(x: Track, lags: Sequence[int], powers: Sequence[int]) -> np.ndarray:
    """The coefficients of the centred series on powers of its past (Wood 2010). One that is undetermined is 0."""
    centred, skipped = x.centred, max(lags)
    if len(centred) <= skipped + len(lags):
        return np.full((len(lags), 1), np.nan)
    raised = {power: centred if power == 1 else centred**power for power in set(powers)}
    terms = [raised[power][skipped - lag : -lag] for lag, power in zip(lags, powers, strict=True)]
    table = np.empty((len(terms), len(terms) + 1, centred.shape[1]))
    for k, term in enumerate(terms):
        table[k, k:] = [_dot(term, other) for other in (*terms[k:], centred[skipped:])]
        table[k, :k] = table[:k, k]
    # Gauss-Jordan on all the data sets at once, since LAPACK spends longer on the call than on so few terms.
    for k in range(len(terms)):
        table[k, k] += 1e-12 * table[k, k] + _TINY
    for k in range(len(terms)):
        pivot = table[k] / table[k, k]
        table -= table[:, k, None] * pivot
        table[k] = pivot
    return table[:, -1]


def marginal(x: Track, data: Track) -> np.ndarray:
    """The coefficients of the sorted series on powers of the sorted data, both centred (Wood 2010)."""
    ordered = x.values.T.copy()
    ordered.sort()
    return np.asarray(data.on_powers @ ordered.T)


# Each takes the series, and then the settings.
SINGLE: dict[str, Callable[..., np.ndarray]] = {
    "mean": lambda x: x.values.mean(axis=0),
    "variance": _variance,
    "sd": lambda x: np.sqrt(_variance(x)),
    "median": lambda x: np.median(x.values, axis=0),
    "quantile": lambda x, level: np.quantile(x.values, level, axis=0),
    "sum": lambda x: x.values.sum(axis=0),
    "min": lambda x: x.values.min(axis=0),
    "max": lambda x: x.values.max(axis=0),
    "peak_time": lambda x: x.times[x.values.argmax(axis=0)],
    "zeros": lambda x: (x.values == 0).mean(axis=0),
    "growth": _growth,
    "acf": lambda x, lag: _correlation(x, x, lag),
    "ccf": _correlation,
    "spectrum": _spectrum,
}
