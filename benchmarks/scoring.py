"""A backtest beside one filter, and a synthetic likelihood beside R pomp's `probe`: CPU time on one core."""

import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from common import machine, pin, print_table

import pompdsl

BACKTESTS = (("gompertz", 1), ("gompertz", 4), ("boarding_school", 4), ("consett", 4), ("daily_reports", 7))
PROBES = """
probe level = mean(sqrt(y))
probe memory[k] = acf(sqrt(y), k) for k in 1 to 5
probe dynamics = autoregression(sqrt(y), [1, 1, 2], [1, 2, 1])
probe shape = marginal(change(sqrt(y)))
"""
ONE_CORE = {"seed": 1, "threads": 1}


def cpu(work: Callable[[], object]) -> float:
    times = []
    for _ in range(12):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return statistics.median(times[1:])


def backtest_row(name: str, horizon: int) -> tuple[object, ...]:
    model = pompdsl.load(name)
    one = cpu(partial(pompdsl.pfilter, model, 10_000, 1, **ONE_CORE))
    whole = cpu(partial(pompdsl.backtest, model, horizon, particles=10_000, **ONE_CORE))
    return name, horizon, f"{1e3 * one:.1f}", f"{1e3 * whole:.1f}", f"{whole / one:.1f}", horizon + 2


def in_r(model: pompdsl.Model, simulations: int) -> np.ndarray:
    """The median seconds and synthetic log likelihood, or NaN without R pomp."""
    if not shutil.which("Rscript"):
        return np.full(2, np.nan)
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "ricker.R").write_text(model.to_r(), encoding="utf-8")
        command = [
            "Rscript",
            str(Path(__file__).parent / "contenders" / "r_probe.R"),
            str(script),
            str(simulations),
        ]
        ran = subprocess.run(command, capture_output=True, text=True, check=False)
    if ran.returncode:
        print(ran.stderr)
        return np.full(2, np.nan)
    return np.median(np.loadtxt(ran.stdout.splitlines()[-7:]), axis=0)


def probe_row(simulations: int) -> tuple[str, ...]:
    plain = pompdsl.load("ricker")
    model = pompdsl.compile(plain.text + PROBES, plain.data)
    work = partial(pompdsl.probe, model, simulations, **ONE_CORE)
    ours, (theirs, loglik) = cpu(work), in_r(plain, simulations)
    times = f"{1e3 * ours:.1f}", f"{1e3 * theirs:.0f}", f"{theirs / ours:.1f}"
    return f"{simulations:,}", *times, f"{work().synthetic_loglik:.2f}", f"{loglik:.2f}"


if __name__ == "__main__":
    print(machine())
    pin(1)
    header = ["Model", "Horizon", "Filter, ms", "Backtest, ms", "In filters", "Horizon + 2"]
    print_table(header, (backtest_row(*case) for case in BACKTESTS))
    header = ["Simulations", "pompdsl, ms", "R pomp, ms", "Ratio", "Synthetic log likelihood", "In R"]
    print_table(header, map(probe_row, (1000, 2000, 10_000)))
