"""Effective draws a CPU second on the boarding school: the default `pmcmc`, and R pomp's adaptive one.

Ours starts from the file's values and pays for its fit and its warm-up. R starts near the maximum with a
proposal of the right size, and pays only for the draws that it keeps, which are the last four fifths.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd
from common import machine, print_table

import pompdsl
from pompdsl.inference.bayes.convergence import summarise

NEAR_THE_MAXIMUM = {"Beta": 3.6, "mu_I": 2.0, "rho": 0.93}


def row(engine, particles, draws, seconds, summaries):
    fewest = min(summary["ess_bulk"] for summary in summaries)
    tails = min(summary["ess_tail"] for summary in summaries)
    r_hat = max(summary["r_hat"] for summary in summaries)
    means = ", ".join(f"{summary['mean']:.3f}" for summary in summaries)
    figures = f"{seconds:.0f}", f"{r_hat:.3f}", f"{fewest:.0f}", f"{tails:.0f}", f"{fewest / seconds:.3g}"
    return engine, f"{particles:,}", f"{draws:,}", *figures, means


def ours(model, seed):
    began = time.process_time()
    result = pompdsl.pmcmc(model, seed=seed, threads=1)
    summaries = [result.summary[name] for name in NEAR_THE_MAXIMUM]
    seconds = time.process_time() - began
    return row(f"pompdsl, seed {seed}", result.particles, result.chains * result.draws, seconds, summaries)


def r_pomp(model, particles, iterations):
    with tempfile.TemporaryDirectory() as folder:
        script, out = Path(folder, "model.R"), Path(folder, "draws.csv")
        script.write_text(model.with_params(NEAR_THE_MAXIMUM).to_r())
        contender = Path(__file__).parent / "contenders" / "r_pmcmc.R"
        command = ["Rscript", contender, script, str(particles), str(iterations), "1", out]
        seconds = float(subprocess.check_output(command, text=True).split()[-1])
        kept = pd.read_csv(out)[iterations // 5 :]
    summaries = [summarise(kept[name].to_numpy()[None]) for name in NEAR_THE_MAXIMUM]
    return row("R pomp", particles, len(kept), seconds * len(kept) / iterations, summaries)


def rows(options):
    model = pompdsl.load("boarding_school")
    yield from (ours(model, seed) for seed in options.seeds)
    yield from (r_pomp(model, particles, options.r_iterations) for particles in options.r_particles)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2, 3])
    parser.add_argument("--r-particles", type=int, nargs="*", default=[1000, 2000, 5000])
    parser.add_argument("--r-iterations", type=int, default=10_000)
    print(machine())
    header = (
        "Engine",
        "Particles",
        "Draws",
        "CPU s",
        "R-hat",
        "Bulk ESS",
        "Tail ESS",
        "Bulk ESS a second",
        "Means",
    )
    print_table(header, rows(parser.parse_args()))
