"""The twenty towns in pompdsl. Arguments: a table of cases, "bpfilter", "ibpf" or "pfilter", particles.

For each seed on standard input it runs once, and prints the processor's seconds and the log likelihood.
"""

import sys
import time
from pathlib import Path

import numpy as np

import pompdsl
from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.fitting.block_climb import block_climb
from pompdsl.model.model import panel_of
from pompdsl.runs.runner import Control

table, work, particles = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
model = pompdsl.load("twenty_towns" if work == "pfilter" else "twenty_towns_coupled", table)
for seed in map(int, sys.stdin):
    began = time.process_time()
    if work == "ibpf":
        space = PanelSpace(panel_of(model), panel_of(model).values())
        walk = np.full(len(space.names), 0.005)
        loglik = block_climb(
            space, particles, walk, ("geometric", 0.5), range(1, 2), seed, Control(), 1
        ).logliks[0]
    else:
        loglik = pompdsl.pfilter(model, particles, 1, seed=seed, threads=1).loglik
    print(time.process_time() - began, loglik, flush=True)
