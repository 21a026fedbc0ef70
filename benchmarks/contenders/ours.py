"""pompdsl. Arguments: model, "filter" or "if2", particles.

For each seed on standard input it runs once, and prints the seconds taken and the log likelihood.
"""

import sys
import time

import pompdsl

name, work, particles = sys.argv[1], sys.argv[2], int(sys.argv[3])
model = pompdsl.load(name)
for seed in map(int, sys.stdin):
    began = time.perf_counter()
    if work == "if2":
        loglik = pompdsl.mif2(model, particles, 50, rw_sd=0.02, reps=1, seed=seed, threads=1).trace_loglik[-1]
    else:
        loglik = pompdsl.pfilter(model, particles, 1, seed=seed, threads=1).loglik
    print(time.perf_counter() - began, loglik, flush=True)
