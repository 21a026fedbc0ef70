"""Brownian motion on a ring, whose increments are mixed by rho^distance (Asfaw, Park, King and Ionides 2024)."""

import numpy as np
import pandas as pd

import pompdsl

RING = """
unit site
data by time
start 0
process discrete
const sites = 6
param rho = 0.4 in (0, 1), sigma = 1 positive, tau[site] = 1 positive
state X = 0
noise w ~ Normal(0, sigma)
next X = X + sum(rho^min(abs(v - site), sites - abs(v - site))*w[v] for v in site)
y ~ Normal(X, tau)
"""


def mixing(sites, rho):
    apart = np.abs(np.subtract.outer(np.arange(sites), np.arange(sites)))
    return rho ** np.minimum(apart, sites - apart)


def ring_data(sites, times, seed=1, rho=0.4, tau=1.0):
    """Times by sites."""
    rng = np.random.default_rng(seed)
    states = np.cumsum(rng.standard_normal((times, sites)) @ mixing(sites, rho), axis=0)
    return states + tau * rng.standard_normal(states.shape)


def ring(y, **params):
    times, sites = np.indices(y.shape) + 1
    table = pd.DataFrame({"time": times.ravel(), "site": sites.ravel(), "y": y.ravel()})
    return pompdsl.compile(RING, table, params={"sites": y.shape[1]} | params)


def block_limit(y, block_size, rho=0.4, sigma=1.0, tau=1.0):
    """What the block filter tends to: each block's log likelihood, the filtered means, and the last covariance.

    It is a Kalman filter that updates each block by its own observations, and then forgets how blocks covary.
    With one block it is exact.
    """
    sites = y.shape[1]
    step, errors = sigma**2 * mixing(sites, rho) @ mixing(sites, rho), np.broadcast_to(tau, sites) ** 2
    blocks = [np.arange(first, min(first + block_size, sites)) for first in range(0, sites, block_size)]
    mean, covariance, logliks, means = np.zeros(sites), np.zeros((sites, sites)), np.zeros(len(blocks)), []
    for row in y:
        before, covariance = covariance + step, np.zeros((sites, sites))
        for k, block in enumerate(blocks):
            seen = block[~np.isnan(row[block])]
            spread, surprise = before[np.ix_(seen, seen)] + np.diag(errors[seen]), row[seen] - mean[seen]
            gain = before[np.ix_(block, seen)] @ np.linalg.inv(spread)
            logliks[k] -= (
                np.linalg.slogdet(2 * np.pi * spread)[1] + surprise @ np.linalg.solve(spread, surprise)
            ) / 2
            mean[block] += gain @ surprise
            covariance[np.ix_(block, block)] = (
                before[np.ix_(block, block)] - gain @ before[np.ix_(seen, block)]
            )
        means.append(mean.copy())
    return logliks, np.array(means), covariance
