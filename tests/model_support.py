"""Small models with their data, and comparisons that allow for Monte Carlo error."""

import numpy as np
import pandas as pd
from scipy import stats

import pompdsl

SIGMAS = 5  # a false alarm about once in two million


def model_of(text, params=None, *, process=None, step=None, covariates=None, **columns):
    """The keywords are the data's columns; `time` defaults to 1, 2, 3 and so on."""
    data = None
    if columns:
        data = pd.DataFrame({"time": np.arange(1, len(next(iter(columns.values()))) + 1), **columns})
        text = "data by time\n" + text
    return pompdsl.compile(text, data, params=params, process=process, step=step, covariates=covariates)


def paths_of(model, times, n=1, **options):
    simulation = pompdsl.simulate(model, n, times=times, seed=1, **options)
    return simulation.states | simulation.observations


def assert_mean(draws, truth):
    draws = np.asarray(draws, float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(axis=0) - truth) <= SIGMAS * error + 1e-9).all(), (draws.mean(axis=0), truth)


def assert_loglik(result, truth, truth_se=0.0):
    """The standard error is itself an estimate, so the bound is Student's."""
    bound = stats.t.isf(1e-5, len(result.replicates) - 1) * np.hypot(result.se, truth_se)
    assert abs(result.loglik - truth) <= bound, (result.loglik, result.se, truth)


def forward_algorithm(initial, transition, emissions):
    """The log likelihood and the filtered distributions of a finite hidden Markov chain."""
    total, belief, filtered = 0.0, np.asarray(initial, float), []
    for emission in emissions:
        belief = belief @ transition * emission
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
        filtered.append(belief)
    return total, np.array(filtered)


def kalman_loglik(observed, start, drift, noise, error, offset=0.0):
    """For x' = drift x + offset + N(0, noise), observed whole with independent errors of this variance."""
    mean, covariance, total = np.array(start, float), np.zeros_like(noise), 0.0
    for y in observed:
        mean, covariance = drift @ mean + offset, drift @ covariance @ drift.T + noise
        spread = covariance + error * np.eye(len(mean))
        inverse, surprise = np.linalg.inv(spread), y - mean
        total -= 0.5 * (surprise @ inverse @ surprise + np.log(np.linalg.det(2 * np.pi * spread)))
        mean, covariance = (
            mean + covariance @ inverse @ surprise,
            covariance - covariance @ inverse @ covariance,
        )
    return total
