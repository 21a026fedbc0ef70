"""Negative binomial models with no mechanism, as a yardstick for a mechanistic model of counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

INDEPENDENT, AUTOREGRESSIVE = "independent NB", "autoregressive NB"
_LOG_BOUND = 25.0  # of each parameter: beyond it, the likelihood is that of the limit (such as the Poisson)


@dataclass(frozen=True)
class Baseline:
    name: str
    loglik: float
    params: dict[str, float]


def are_counts(observations: Mapping[str, np.ndarray]) -> bool:
    seen = np.concatenate([column[~np.isnan(column)] for column in observations.values()])
    return bool(np.all((seen >= 0) & (seen % 1 == 0)))


def _log_likelihood(counts: np.ndarray, mean: np.ndarray, size: float) -> float:
    from scipy.special import betaln, gammaln

    # log Gamma(y + k) / (Gamma(k) y!), by Stirling's series where k is so large that betaln loses digits.
    if size > 1e5:
        ratio = (
            (size + counts - 0.5) * np.log1p(counts / size) - counts - counts / (12 * size * (size + counts))
        )
        ways = ratio + counts * np.log(size) - gammaln(counts + 1)
    else:
        ways = -betaln(size, counts + 1) - np.log(size + counts)
    return float(np.sum(ways - size * np.log1p(mean / size) - counts * np.log1p(size / mean)))


def _maximise(
    counts: np.ndarray, predictors: np.ndarray, starts: list[list[float]]
) -> tuple[float, np.ndarray]:
    """The mean is `predictors` times the first parameters, and the last is the size. All are positive."""
    from scipy.optimize import minimize

    def cost(logs: np.ndarray) -> float:
        return -_log_likelihood(counts, predictors @ np.exp(logs[:-1]), np.exp(logs[-1]))

    bounds, options = [(-_LOG_BOUND, _LOG_BOUND + 15)] * len(starts[0]), {"xatol": 1e-5, "fatol": 1e-8}
    ends = []
    for start in np.log(starts).clip(-_LOG_BOUND, _LOG_BOUND):
        simplex = start + np.vstack([np.zeros(len(start)), np.eye(len(start))])
        ends.append(
            minimize(
                cost,
                start,
                method="Nelder-Mead",
                bounds=bounds,
                options=options | {"initial_simplex": simplex},
            )
        )
    best = min(ends, key=lambda end: end.fun)
    return -float(best.fun), np.exp(best.x)


def fit_baselines(observations: Mapping[str, np.ndarray]) -> list[Baseline]:
    """Each observed column has its own parameters, and every observation is scored, as it is by a model.

    The autoregression's mean is a + b y, where y is the latest observation, or 0 before the first.
    """
    logliks = {INDEPENDENT: 0.0, AUTOREGRESSIVE: 0.0}
    params: dict[str, dict[str, float]] = {INDEPENDENT: {}, AUTOREGRESSIVE: {}}

    def add(kind: str, column: str, names: tuple[str, ...], found: tuple[float, np.ndarray]) -> None:
        logliks[kind] += found[0]
        suffix = f"[{column}]" * (len(observations) > 1)
        params[kind] |= {name + suffix: value for name, value in zip(names, found[1].tolist(), strict=True)}

    for column, series in observations.items():
        if not len(counts := series[~np.isnan(series)]):
            continue
        mean, ones = max(counts.mean(), 1e-9), np.ones((len(counts), 1))
        independent = _maximise(counts, ones, [[mean, 1.0], [mean, 100.0]])
        add(INDEPENDENT, column, ("mean", "size"), independent)
        size, previous = independent[1][-1], np.append(0.0, counts[:-1])
        starts = [[mean, 1e-3, size], [mean / 2, 0.5, 5.0], [mean / 50, 1.0, 5.0]]
        add(
            AUTOREGRESSIVE,
            column,
            ("a", "b", "size"),
            _maximise(counts, np.column_stack([ones, previous]), starts),
        )
    return [Baseline(kind, logliks[kind], params[kind]) for kind in logliks]
