"""pypomp, vectorised, with its fast samplers, in single precision. It runs in an environment of its own.

Arguments: a JSON file of the model's name, values, start, step and tables; "filter"; particles.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import stats
from pypomp.random import fast_binomial, fast_gamma, fast_poisson

given = json.loads(Path(sys.argv[1]).read_text())
# Single precision cannot resolve a day in the year 1950, so time runs from the start of the first year.
EPOCH = np.floor(given["start"])


def chance(rate, dt):
    return -jnp.expm1(-rate * dt)


def boarding_school():
    def rinit(theta_, key, covars, t0):
        return {"S": theta_["N"] - 1, "I": 1.0, "R1": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        S, I, R1, keys = X_["S"], X_["I"], X_["R1"], jax.random.split(key, 3)
        infected = fast_binomial(keys[0], S, chance(theta_["Beta"] * I / theta_["N"], dt))
        confined = fast_binomial(keys[1], I, chance(theta_["mu_I"], dt))
        released = fast_binomial(keys[2], R1, chance(theta_["mu_R1"], dt))
        return {"S": S - infected, "I": I + infected - confined, "R1": R1 + confined - released}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.poisson.logpmf(Y_["B"], theta_["rho"] * X_["R1"] + 1e-6)

    return {"statenames": ["S", "I", "R1"], "rinit": rinit, "rproc": rproc, "dmeas": dmeas}


def london_measles():
    """R is left out, since no observation depends on it."""

    def rinit(theta_, key, covars, t0):
        return {name: jnp.round(covars["pop"] * theta_[f"{name}_0"]) for name in "SEI"} | {"C": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        S, E, I, p, keys = X_["S"], X_["E"], X_["I"], theta_, jax.random.split(key, 8)
        day = 365.25 * (t % 1)
        terms = [(7, 100), (115, 199), (252, 300), (308, 356)]
        in_term = sum((day >= first) & (day <= last) for first, last in terms) > 0
        season = jnp.where(in_term, 1 + p["amplitude"] * 0.2411 / 0.7589, 1 - p["amplitude"])
        beta = p["R0"] * season * chance(p["gamma"] + p["mu"], dt) / dt
        entry = jnp.abs(t % 1 - 251 / 365) < dt / 2
        expected_births = covars["birthrate"] * ((1 - p["cohort"]) * dt + entry * p["cohort"])
        shape = dt / p["sigmaSE"] ** 2
        force = (
            beta
            * (I + p["iota"]) ** p["alpha"]
            / covars["pop"]
            * fast_gamma(keys[0], jnp.full(S.shape, shape))
            / shape
        )

        def leave(k, n, rate):
            gone = fast_binomial(keys[k], n, chance(rate + p["mu"], dt))
            return gone, gone - fast_binomial(keys[k + 1], gone, p["mu"] / (rate + p["mu"]))

        (from_s, to_e), (from_e, to_i), (from_i, to_r) = (
            leave(1, S, force),
            leave(3, E, p["sigma"]),
            leave(5, I, p["gamma"]),
        )
        born = fast_poisson(keys[7], jnp.full(S.shape, expected_births))
        return {"S": S + born - from_s, "E": E + to_e - from_e, "I": I + to_i - from_i, "C": X_["C"] + to_r}

    def dmeas(Y_, X_, theta_, covars, t):
        mean = theta_["rho"] * X_["C"]
        sd = jnp.sqrt(mean * (1 - theta_["rho"] + theta_["psi"] ** 2 * mean)) + 1e-18
        gap = jnp.abs(Y_["cases"] - mean)
        return jnp.log(stats.norm.cdf((0.5 - gap) / sd) - stats.norm.cdf((-0.5 - gap) / sd) + 1e-18)

    return {"statenames": [*"SEIC"], "accumvars": ["C"], "rinit": rinit, "rproc": rproc, "dmeas": dmeas}


def dhaka_cholera():
    compartments = ["S", "I", "R1", "R2", "R3"]

    def spline(theta_, family, t):
        distance = jnp.abs((6 * (t - 1 / 12) - jnp.arange(6) + 3) % 6 - 3)
        weights = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
        return weights @ jnp.array([theta_[f"{family}[{k}]"] for k in range(1, 7)])

    def rinit(theta_, key, covars, t0):
        return {name: covars["pop"] * theta_[f"{name}_0"] for name in compartments} | {"M": 0.0, "out": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        (S, I, R1, R2, R3), p, pop = (X_[name] for name in compartments), theta_, covars["pop"]
        beta = jnp.exp(spline(p, "log_beta", t) + p["trend"] * (t + (EPOCH - 1916.08)))
        noise = jax.random.normal(key, S.shape) / jnp.sqrt(dt)
        infections = (jnp.exp(spline(p, "log_omega", t)) + (beta + p["sd_beta"] * noise) * I / pop) * S
        waning = 3 * p["eps"]
        slopes = {
            "S": covars["dpopdt"] + p["mu"] * (pop - S) - infections + waning * R3,
            "I": infections - (p["m"] + p["mu"] + p["gamma"]) * I,
            "R1": p["gamma"] * I - (waning + p["mu"]) * R1,
            "R2": waning * R1 - (waning + p["mu"]) * R2,
            "R3": waning * R2 - (waning + p["mu"]) * R3,
            "M": p["m"] * I,
        }
        new = {name: X_[name] + dt * slope for name, slope in slopes.items()}
        return new | {"out": X_["out"] + ((new["S"] < 0) | (new["I"] < 0))}

    def dmeas(Y_, X_, theta_, covars, t):
        density = jnp.logaddexp(
            stats.norm.logpdf(Y_["deaths"], X_["M"], theta_["tau"] * X_["M"]), np.log(1e-18)
        )
        return jnp.where(X_["out"] > 0, -jnp.inf, density)

    names = [*compartments, "M", "out"]
    return {"statenames": names, "accumvars": ["M"], "rinit": rinit, "rproc": rproc, "dmeas": dmeas}


def table(columns):
    frame = pd.DataFrame(columns).set_index("time")
    return frame.set_index(frame.index - EPOCH)


build = {function.__name__: function for function in (boarding_school, london_measles, dhaka_cholera)}[
    given["name"]
]
model = pypomp.Pomp(
    ys=table(given["data"]),
    theta=pypomp.PompParameters(given["values"]),
    t0=float(given["start"] - EPOCH),
    nstep=given["steps"],
    covars=table(given["covariates"]) if given["covariates"] else None,
    **build(),
)
for seed in map(int, sys.stdin):
    began = time.perf_counter()
    model.pfilter(int(sys.argv[3]), key=jax.random.key(seed))
    taken = time.perf_counter() - began
    print(taken, model.results()["logLik"].iloc[0], flush=True)
