"""The boarding school as one would first write it in numba: a particle at a time. Arguments as for ours.py."""

import math
import sys
import time

import numba
import numpy as np

import pompdsl


@numba.njit(error_model="numpy")
def particle_filter(random, in_bed, particles, beta, mu_i, mu_r1, rho, population):
    states = np.zeros((particles, 3), np.int64)
    states[:, 0], states[:, 1] = population - 1, 1
    resampled, weights = np.empty_like(states), np.empty(particles)
    dt, loglik = 1 / 12, 0.0
    to_bed, out_of_bed = -math.expm1(-mu_i * dt), -math.expm1(-mu_r1 * dt)
    for y in in_bed:
        constant = math.lgamma(y + 1)
        for j in range(particles):
            s, i, r = states[j]
            for _ in range(12):
                infected = random.binomial(s, -math.expm1(-beta * i / population * dt))
                confined = random.binomial(i, to_bed)
                s, i, r = s - infected, i + infected - confined, r + confined - random.binomial(r, out_of_bed)
            states[j] = s, i, r
            weights[j] = y * math.log(rho * r + 1e-6) - (rho * r + 1e-6) - constant
        peak = weights.max()
        running = np.cumsum(np.exp(weights - peak))
        loglik += peak + math.log(running[-1] / particles)
        offset, parent = random.random(), 0
        for j in range(particles):
            while parent < particles - 1 and running[parent] < (j + offset) / particles * running[-1]:
                parent += 1
            for k in range(3):
                resampled[j, k] = states[parent, k]
        states, resampled = resampled, states
    return loglik


model = pompdsl.load(sys.argv[1])
values, observed = model.params | model.constants, model.data["B"].to_numpy()
rates = [values[name] for name in ("Beta", "mu_I", "mu_R1", "rho")]
for seed in map(int, sys.stdin):
    began = time.perf_counter()
    loglik = particle_filter(
        np.random.default_rng(seed), observed, int(sys.argv[3]), *rates, int(values["N"])
    )
    print(time.perf_counter() - began, loglik, flush=True)
