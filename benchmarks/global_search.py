"""King and Ionides' global search on the boarding school, on two cores.

300 starts in the search box; from each, 150 IF2 iterations of 2,000 particles, then 10 filters of 100,000.

    python benchmarks/global_search.py [STARTS]
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import machine, pin

import pompdsl

BOX = {"Beta": (1, 5), "mu_I": (0.5, 3), "rho": (0.5, 1)}


def search(seed):
    random = np.random.default_rng(seed)
    start = {name: random.uniform(*ends) for name, ends in BOX.items()}
    run = pompdsl.mif2(
        model, 2000, 150, params=start, rw_sd=0.02, reps=1, seed=seed, threads=1, progress=False
    )
    return pompdsl.pfilter(model, 100_000, 10, params=run.params, seed=seed, threads=1, progress=False)


print(machine())
pin(2)
model, starts = pompdsl.load("boarding_school"), int(sys.argv[1]) if sys.argv[1:] else 300
pompdsl.mif2(model, 10, 1)
began = time.perf_counter()
with ThreadPoolExecutor(2) as pool:
    results = list(pool.map(search, range(starts)))
minutes, best = (time.perf_counter() - began) / 60, max(results, key=lambda result: result.loglik)
print(
    f"{starts} starts in {minutes:.2f} minutes. Best: {best.loglik:.2f} (se {best.se:.2f}) at {best.params}"
)
again = pompdsl.pfilter(model, 200_000, 20, params=best.params, seed=starts)
print(f"That point, filtered afresh: {again.loglik:.2f} (se {again.se:.2f})")
