"""Gaussian panels, with their exact likelihoods worked out with numpy and scipy alone."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize

import pompdsl

GOMPERTZ = """
unit tank
process discrete
param r{r} = 0.1 positive search 0.05 to 0.8
param sigma{sigma} = 0.1 positive search 0.05 to 0.3
param tau{tau} = 0.1 positive search 0.05 to 0.3
state X = 1
next X ~ LogNormal(exp(-r)*log(X), sigma)
Y ~ LogNormal(log(X), tau)
"""


def labels(units):
    return [f"t{k}" for k in range(units)]


def by_unit(params, name, units):
    return np.array([params.get(name, params.get(f"{name}[{label}]")) for label in labels(units)])


def long_table(rows, column):
    parts = (
        pd.DataFrame({"tank": label, "time": np.arange(1, len(row) + 1), column: row})
        for label, row in zip(labels(len(rows)), rows, strict=True)
    )
    return pd.concat(parts, ignore_index=True)


def gompertz_logs(units, times, seed, r=0.3, sigma=0.15, tau=0.15):
    random, state, rows = np.random.default_rng(seed), np.zeros(units), []
    for _ in range(times):
        state = np.exp(-r) * state + sigma * random.standard_normal(units)
        rows.append(state + tau * random.standard_normal(units))
    return np.transpose(rows)


def gompertz_panel(logs, own):
    text = GOMPERTZ.format(**{name: "[tank]" * (name in own) for name in ("r", "sigma", "tau")})
    return pompdsl.compile(text, data=long_table(np.exp(logs), "Y"))


def gompertz_loglik(logs, params):
    """Of each unit, by the Kalman filter on the logs. `params` has names such as `r` and `tau[t0]`."""
    r, sigma, tau = (by_unit(params, name, len(logs)) for name in ("r", "sigma", "tau"))
    mean, variance, loglik = 0.0, 0.0, -logs.sum(axis=1)
    for y in logs.T:
        mean, variance = np.exp(-r) * mean, np.exp(-2 * r) * variance + sigma**2
        total = variance + tau**2
        loglik = loglik - (np.log(2 * np.pi * total) + (y - mean) ** 2 / total) / 2
        mean, variance = mean + variance / total * (y - mean), variance * tau**2 / total
    return loglik


def maximum(loglik, params, free):
    """The highest total of `loglik(params)` over these positive parameters, and where it is."""

    def at(logs):
        return params | dict(zip(free, np.exp(logs), strict=True))

    found = minimize(
        lambda logs: -loglik(at(logs)).sum(), np.log([params[name] for name in free]), method="BFGS"
    )
    return -found.fun, at(found.x)


def profile_interval(loglik, params, free, name):
    top, best = maximum(loglik, params, free)
    others = [other for other in free if other != name]

    def excess(log_value):
        return maximum(loglik, best | {name: np.exp(log_value)}, others)[0] - top + 1.9207

    centre = np.log(best[name])
    return [np.exp(brentq(excess, centre, centre + side, xtol=1e-4)) for side in (-1.2, 1.2)]


POOLED = """
unit tank
process discrete
const spread = {spread}
param m = 0 prior Normal(0, 2)
param s = 0.5 positive prior LogNormal(-0.7, 0.7)
param trend = 0 prior Normal(0, 0.2)
param level[tank] = 0 prior Normal(m, s)
state X = 0
next X {process}
y ~ Normal(level + trend*t + X, 1)
"""


def pooled_panel(units, times, seed, exact=False):
    """Levels, a shared trend and an autoregression. If `exact`, there is no hidden noise."""
    random = np.random.default_rng(seed)
    noise = random.multivariate_normal(np.zeros(times), _covariance(times, exact), units)
    rows = 1 + 0.5 * random.standard_normal((units, 1)) + 0.05 * np.arange(1, times + 1) + noise
    text = POOLED.format(spread=0.5, process="= X" if exact else "~ Normal(0.6*X, spread)")
    return pompdsl.compile(text, data=long_table(rows, "y")), rows


def _covariance(times, exact):
    lags = np.subtract.outer(np.arange(times), np.arange(times))
    response = np.tril(0.6 ** np.abs(lags)) * 0.5 * (not exact)
    return response @ response.T + np.eye(times)


def pooled_posterior(rows, exact=False, trend=None):
    """Each parameter's mean and sd. Given `s` everything is normal, and `s` is summed over a grid."""
    (units, times), logs = rows.shape, np.linspace(-4.5, 2.5, 281)
    steps = np.arange(1.0, times + 1)
    design = np.column_stack(
        [np.zeros(rows.size), np.tile(steps, units), np.kron(np.eye(units), np.ones((times, 1)))]
    )
    y, noise = (rows - (trend or 0) * steps).ravel(), np.kron(np.eye(units), _covariance(times, exact))
    weights, firsts, seconds = [], [], []
    for s in np.exp(logs):
        uses_m = np.array([1.0, 0, *[1] * units])
        prior = 4 * np.outer(uses_m, uses_m) + np.diag([0, 0.04 * (trend is None), *[s**2] * units])
        total = design @ prior @ design.T + noise
        gain = np.linalg.solve(total, design @ prior).T
        mean, variance = gain @ y, np.diag(prior - gain @ design @ prior)
        evidence = -(np.linalg.slogdet(total)[1] + y @ np.linalg.solve(total, y)) / 2
        weights.append(evidence - ((np.log(s) + 0.7) / 0.7) ** 2 / 2)
        firsts.append([s, *mean])
        seconds.append([s**2, *(variance + mean**2)])
    weights = np.exp(np.array(weights) - max(weights))
    first, second = (np.average(moments, axis=0, weights=weights) for moments in (firsts, seconds))
    names = ["s", "m", "trend", *(f"level[{label}]" for label in labels(units))]
    return dict(zip(names, zip(first, np.sqrt(np.maximum(second - first**2, 0)), strict=True), strict=True))


DECAY = """
unit tank
process discrete
param k{k} = 0.2 positive, dose[tank] = 3 positive, noise_sd{noise_sd} = 0.5 positive
let half_life = log(2)/k
state X = dose
next X = X*exp(-k)
y ~ Normal(X, noise_sd)
"""


def decay_rows(units, times, seed):
    random = np.random.default_rng(seed)
    doses = random.uniform(3, 6, (units, 1))
    return doses * np.exp(-0.15 * np.arange(1, times + 1)) + 0.3 * random.standard_normal((units, times))


def decay_panel(rows, own=()):
    """It has no hidden noise, so its likelihood is exact."""
    text = DECAY.format(**{name: "[tank]" * (name in own) for name in ("k", "noise_sd")})
    return pompdsl.compile(text, data=long_table(rows, "y"))


def decay_loglik(rows, params):
    k, dose, sd = (by_unit(params, name, len(rows))[:, None] for name in ("k", "dose", "noise_sd"))
    errors = (rows - dose * np.exp(-k * np.arange(1, rows.shape[1] + 1))) / sd
    return -(errors**2 / 2 + np.log(sd * np.sqrt(2 * np.pi))).sum(axis=1)


def standard_errors(loglik, params):
    """From second differences at these values of positive parameters."""
    centre, steps = np.log(list(params.values())), 1e-3 * np.eye(len(params))

    def at(move):
        return loglik(dict(zip(params, np.exp(centre + move), strict=True))).sum()

    information = (
        np.array([[at(a - b) + at(b - a) - at(a + b) - at(-a - b) for a in steps] for b in steps]) / 4e-6
    )
    return dict(zip(params, np.exp(centre) * np.sqrt(np.diag(np.linalg.inv(information))), strict=True))
