"""Nonlinear forecasting (Ellner and others 1998): the data, scored by an autoregression fitted to simulations."""

from __future__ import annotations

import math

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.inference.fitting.approximate.simulator import Series, Simulator

_LAGS, _KNOTS = 2, 5
_MOST_LINKED = 4  # observations; with more, each is forecast from its own past alone
_RIDGE = 1e-6


class Forecaster:
    """Each report is forecast from its own last two and the last of the others, through radial bases.

    Counts are taken by their roots and positive numbers by their logarithms, on the scale of the data's spread.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._data = simulator.data.series
        self._supports = {
            each.name: each.draw.distribution.support for each in simulator.system.resolved.observations
        }
        reports = {
            name: np.flatnonzero(seen) for name, seen in simulator.seen.items() if seen.sum() > _LAGS + 1
        }
        known = {name: self._steadied(name, self._data[name][rows, 0]) for name, rows in reports.items()}
        self._scales = {name: (each.mean(), each.std()) for name, each in known.items() if each.std() > 0}
        if not self._scales:
            raise UsageError(
                f"Nonlinear forecasting needs a series that varies, with at least {_LAGS + 2} values."
            )
        self._knots = {
            name: np.linspace(known[name].min() - mean, known[name].max() - mean, _KNOTS) / sd
            for name, (mean, sd) in self._scales.items()
        }
        self._terms: dict[
            str, list[tuple[str, np.ndarray]]
        ] = {}  # the rows of the target, then of each predictor
        for name in self._scales:
            rows = reports[name]
            terms = [(name, rows[_LAGS - lag : len(rows) - lag]) for lag in range(_LAGS + 1)]
            for other in self._scales if len(self._scales) <= _MOST_LINKED else ():
                if other != name and reports[other][0] < rows[_LAGS]:
                    terms.append((other, reports[other][np.searchsorted(reports[other], rows[_LAGS:]) - 1]))
            self._terms[name] = terms
        self._observed = self._regressions(self._data)

    def _steadied(self, name: str, x: np.ndarray) -> np.ndarray:
        support = self._supports[name]
        return x if support.low < 0 else np.sqrt(x) if support.includes_low else np.log(x)

    def _regressions(self, series: Series) -> list[np.ndarray]:
        """For each observation: the rows are its values, ones, and the predictors."""
        bases = {}
        for name, (mean, sd) in self._scales.items():
            x, knots = (self._steadied(name, series[name]) - mean) / sd, self._knots[name]
            bumps = np.exp(-0.5 * ((x - knots[:, None, None]) / (knots[1] - knots[0])) ** 2)
            bases[name] = np.concatenate([x[None], bumps])
        tables = []
        for (name, rows), *predictors in self._terms.values():
            target = bases[name][:1, rows]
            table = np.concatenate(
                [target, np.ones_like(target), *(bases[other][:, at] for other, at in predictors)]
            )
            tables.append(table.reshape(len(table), -1))
        return tables

    def quasi_loglik(self, series: Series) -> float:
        """Up to a constant. Errors are normal, with the variance that they have in the simulations."""
        total = 0.0
        with np.errstate(all="ignore"):
            for simulated, observed in zip(self._regressions(series), self._observed, strict=True):
                finite = np.isfinite(simulated.sum(axis=0))
                kept = simulated if finite.all() else simulated[:, finite]
                products = kept @ kept.T / kept.shape[1]
                if kept.shape[1] < 3 * len(kept) or not np.isfinite(products).all():
                    return -math.inf
                ridge = _RIDGE * np.diag(1 + products.diagonal()[1:])
                weights = np.append(1.0, -np.linalg.solve(products[1:, 1:] + ridge, products[1:, 0]))
                variance, errors = max(weights @ products @ weights, 1e-12), weights @ observed
                total += math.log(finite.mean()) - 0.5 * (
                    len(errors) * math.log(variance) + errors @ errors / variance
                )
        return total
