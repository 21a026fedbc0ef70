"""How the cost moves with threads, particles, the series and the strata, and how far it is above the floor.

python benchmarks/scaling.py
"""

import ctypes
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, medians, pin, print_table, seconds

import pompdsl

SCHOOL_STEPS = 14 * 12


def one_filter(model, particles, threads=1):
    return partial(pompdsl.pfilter, model, particles, 1, seed=1, threads=threads)


def threads(school):
    work = {
        "10 filters of 50,000": partial(pompdsl.pfilter, school, 50_000, 10, seed=1),
        "`fit`, with its defaults": partial(pompdsl.fit, school, seed=1),
        "one filter of 500,000": partial(pompdsl.pfilter, school, 500_000, 1, seed=1),
    }
    for label, call in work.items():
        one, two = medians(partial(call, threads=1), partial(call, threads=2), rounds=5)
        yield label, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}×"


def sizes(school):
    counts = [200, 10_000, 100_000, 1_000_000]
    for particles, taken in zip(
        counts, medians(*(one_filter(school, count) for count in counts)), strict=True
    ):
        yield (
            f"boarding_school, one call, {particles:,} particles",
            f"{1e9 * taken / particles / SCHOOL_STEPS:.1f}",
        )
    (taken,) = medians(partial(pompdsl.pfilter, school, 200, 100, seed=1, threads=1))
    yield "boarding_school, 100 replicates of 200 particles", f"{1e9 * taken / 200 / 100 / SCHOOL_STEPS:.1f}"
    (taken,) = medians(partial(pompdsl.mif2, school, 200, 100, reps=1, seed=1, threads=1))
    yield "boarding_school, IF2 with 200 particles", f"{1e9 * taken / 200 / 100 / SCHOOL_STEPS:.1f}"
    ricker = pompdsl.load("ricker")
    for length in (100, 1000):
        data = pompdsl.simulate(ricker, times=range(1, length + 1), seed=1).to_frame()
        (taken,) = medians(one_filter(pompdsl.load("ricker", data), 10_000))
        yield f"ricker, {length:,} observations, 10,000 particles", f"{1e9 * taken / 10_000 / length:.1f}"


def memory_of_a_million():
    script = """import pompdsl, re
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
call, model = pompdsl.pfilter, pompdsl.load("boarding_school")
before = peak()
call(model, 1_000_000, 1)
print(round(peak() - before))"""
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.strip()


def cost_of_checks():
    for name, particles in (("boarding_school", 20_000), ("london_measles", 256), ("dhaka_cholera", 1024)):
        model = pompdsl.load(name)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "unchecked.py"
            path.write_text(
                re.sub(r"(?m)^( +)require(_unless)?\(block.*$", r"\1pass", model.code()), encoding="utf-8"
            )
            checked, bare = medians(
                one_filter(model, particles), one_filter(model.with_code(path), particles), rounds=60
            )
        yield name, f"{100 * (checked / bare - 1):.1f}%"


def floor(school):
    """A step needs the first bits of three uniforms; each observation must copy the states and a weight."""
    from pompdsl.codegen import machine as machine_code
    from pompdsl.engine.run import Run, Workspace
    from pompdsl.kernels.layout import BLOCK
    from pompdsl.kernels.memory import Block
    from pompdsl.kernels.sampling.generator import fill_coarse

    def uniforms(block: Block, rows: int) -> None:
        for _ in range(rows):
            fill_coarse(block, block.spare[0])

    draw = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(
        machine_code.load("benchmark_uniforms", lambda: uniforms)
    )
    workspace, (old, new), steps = (
        Workspace(Run(school._system.compiled, school._system.values())),
        np.ones((2, 4, 100_000)),
        100_000 * SCHOOL_STEPS,
    )
    workspace.seed(np.random.default_rng(1))
    workspace.record.size = BLOCK
    bits, copying, ours = medians(
        partial(draw, workspace.address, 3 * steps // BLOCK),
        lambda: [np.copyto(new, old) for _ in range(14)],
        one_filter(school, 100_000),
    )
    yield (
        *(f"{1e9 * taken / steps:.2f}" for taken in (bits, copying, ours)),
        f"{ours / (bits + copying):.1f}×",
    )


def age_model(groups):
    contacts = np.random.default_rng(1).uniform(0, 2 / groups, (groups, groups)).round(5).tolist()
    return f"""data by day; index age = 1 to {groups}
    const C[age, age] = {contacts}, N[age] = 1000
    param q = 1 positive
    state S[age] = 990, E[age] = 0, I[age] = 10, H[age] = 0, R[age] = 0
    S[a] -> E[a] at q*sum(C[a, b]*I[b]/N[b] for b in age) for a in age
    E[a] -> I[a] at 0.5 for a in age
    I[a] -> H[a] at 0.1 for a in age
    I[a] -> R[a] at 0.3 for a in age
    H[a] -> R[a] at 0.2 for a in age
    y ~ NegBinomial(mean=sum(H[a] for a in age) + 1, size=1)"""


def strata():
    data = pd.DataFrame({"day": range(1, 21), "y": 20})
    pompdsl.pfilter(pompdsl.compile(age_model(2), data), 1, 1)
    for groups in (8, 16, 32, 64):
        # A number that no cache has seen makes it compile afresh.
        text = age_model(groups).replace("+ 1,", f"+ 1.{int.from_bytes(os.urandom(4))},")
        compiling = seconds(lambda text=text: pompdsl.pfilter(pompdsl.compile(text, data), 1, 1))
        (taken,) = medians(one_filter(pompdsl.compile(text, data), 1024), rounds=3)
        step, terms = 1e9 * taken / 1024 / 200, groups * groups + 5 * groups
        yield groups, terms, f"{compiling:.1f}", f"{step:.0f}", f"{step / terms:.2f}"


if __name__ == "__main__":
    print(machine())
    boarding_school = pompdsl.load("boarding_school")
    pin(2)
    print_table(["boarding_school", "One thread, s", "Two threads, s", "Gain"], threads(boarding_school))
    pin(1)
    print_table(["Work", "ns per particle-step"], sizes(boarding_school))
    print(f"\nA million particles of boarding_school take {memory_of_a_million()} MB beyond the imports.")
    print_table(["Model", "Cost of the run-time checks"], cost_of_checks())
    print_table(
        ["Random bits, ns per particle-step", "Memory traffic", "The filter", "Above the floor"],
        floor(boarding_school),
    )
    print_table(
        ["Age groups", "Terms", "Load and compile, s", "ns per particle-step", "ns per term"], strata()
    )
