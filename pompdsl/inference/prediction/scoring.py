"""Proper scores of forecasts (Gneiting and Raftery 2007; Bracher, Ray, Gneiting and Reich 2021)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
_LEVELS = np.array(HUB_LEVELS)
_BANDS = {"coverage_50": (0.25, 0.75), "coverage_95": (0.025, 0.975)}
_LATEST_CHANGES = 500  # that the baseline remembers
_ORIGINS_AT_ONCE = 1000


@lru_cache(maxsize=4)
def _by_rank(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For so many sorted draws: the places of the quantiles, and weights that sum the gaps between all pairs."""
    return _ranks(np.array(count)), np.arange(1.0 - count, count, 2)


def _ranks(counts: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(np.ceil(_LEVELS * counts[..., None] - 1e-9).astype(int) - 1, 0))


def crps_and_quantiles(
    draws: np.ndarray, observed: np.ndarray, *, sampled: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The last axis has the draws, which are sorted in place, and then the hubs' levels. NaN is no draw.

    `sampled` draws stand for a distribution, whose score is estimated without bias; others are all of one.
    """
    draws.sort(axis=-1)
    size, errors = draws.shape[-1], draws - observed[..., None]
    (ranks, weights), count = _by_rank(size), np.array(size)
    with np.errstate(all="ignore"):
        if np.isnan(draws[..., -1]).any():
            absent = np.isnan(draws)
            count, errors[absent] = size - absent.sum(axis=-1), 0.0
            gaps = errors @ weights + (size - count) * errors.sum(axis=-1)
            quantiles = np.take_along_axis(draws, _ranks(count), axis=-1)
        else:
            gaps, quantiles = errors @ weights, draws[..., ranks]
        distance = np.abs(errors, out=errors).sum(axis=-1)
        return (distance - gaps / np.maximum(count - sampled, 1)) / count, quantiles


def interval_scores(quantiles: np.ndarray, observed: np.ndarray) -> dict[str, np.ndarray]:
    """The weighted interval score, and 1 or 0 for whether each central band holds the observation."""
    above = observed[..., None] - quantiles
    scores = {"wis": 2 * np.maximum(_LEVELS * above, (_LEVELS - 1) * above).mean(axis=-1)}
    for name, ends in _BANDS.items():
        low, high = (above[..., HUB_LEVELS.index(end)] for end in ends)
        scores[name] = 1.0 * ((low >= 0) & (high <= 0))
    return scores


def _past_changes(reports: np.ndarray, lag: int) -> np.ndarray:
    """For each report, the latest changes over `lag` reports that are known by then; the rest is NaN."""
    width = min(len(reports), _LATEST_CHANGES)
    changes = np.concatenate([np.full(width - 1 + lag, np.nan), reports[lag:] - reports[:-lag]])
    return sliding_window_view(changes, width)


def baseline_forecasts(
    series: np.ndarray, origins: np.ndarray, horizon: int, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """CRPS and quantiles, by origin and horizon, of the last value plus or minus a past change over as long.

    Until there is so long a change, single ones are stretched as a random walk's are. No value is below `least`.
    """
    seen = np.append(~np.isnan(series), np.zeros(horizon, bool))
    reports, numbers = series[seen[: len(series)]], np.cumsum(seen) - 1
    targets = origins[:, None] + np.arange(1, horizon + 1)
    latest = np.broadcast_to(numbers[origins, None], targets.shape)
    lags = np.where(seen[targets] & (latest >= 0), numbers[targets] - latest, 0)
    crps, quantiles = np.full(targets.shape, np.nan), np.full((*targets.shape, len(_LEVELS)), np.nan)
    for lag in np.unique(lags[lags > 0]):
        cells, long, short = np.argwhere(lags == lag), _past_changes(reports, lag), _past_changes(reports, 1)
        for first in range(0, len(cells), _ORIGINS_AT_ONCE):
            where = tuple(cells[first : first + _ORIGINS_AT_ONCE].T)
            last = latest[where]
            changes = long[last]
            changes[last < lag] = np.sqrt(lag) * short[last[last < lag]]
            changes[last == 0, -1] = 0.0
            draws = np.maximum(reports[last, None] + np.hstack([changes, -changes]), least)
            crps[where], quantiles[where] = crps_and_quantiles(draws, reports[last + lag], sampled=False)
    return crps, quantiles
