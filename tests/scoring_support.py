"""A noisy autoregression, whose forecasts are known exactly."""

import numpy as np
import pandas as pd

import pompdsl

AUTOREGRESSION = """
data by time
process discrete
param a = 0.8 in (-1, 1), s = 1 positive, tau = 0.5 positive
state X = 0
next X ~ Normal(a*X, s)
y ~ Normal(X, tau)
"""


def autoregressive(count, seed, a=0.8, s=1.0, tau=0.5):
    random, states = np.random.default_rng(seed), [0.0]
    for shock in random.standard_normal(count):
        states.append(a * states[-1] + s * shock)
    return np.array(states[1:]) + tau * random.standard_normal(count)


def autoregression(y, more="", **params):
    table = pd.DataFrame({"time": np.arange(1, len(y) + 1), "y": y})
    return pompdsl.compile(AUTOREGRESSION + more, table, params=params)


def forecasts(y, horizon, a=0.8, s=1.0, tau=0.5):
    """The means and sds of y, by horizon, from the start and then from each observation."""
    mean, variance, known = 0.0, 0.0, [(0.0, 0.0)]
    for value in y:
        mean, variance = a * mean, a * a * variance + s * s
        gain = 0.0 if np.isnan(value) else variance / (variance + tau**2)
        mean, variance = mean + gain * np.nan_to_num(value - mean), variance * (1 - gain)
        known.append((mean, variance))
    (means, variances), decay = np.transpose(known)[..., None], a ** np.arange(1, horizon + 1)
    return means * decay, np.sqrt(variances * decay**2 + s * s * (1 - decay**2) / (1 - a * a) + tau**2)
