"""pompdsl beside R pomp, pypomp and plain numba: the same models, data and particles, on one core of Linux.

    python benchmarks/peers.py [--pypomp PYTHON] [--earlier CHECKOUT] [--repeats N] [--only MODEL]

R pomp runs if Rscript can load it. pypomp runs under the Python given, which has `pip install pypomp`.
--earlier adds the pompdsl of another checkout, to show whether a change has cost speed.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from common import machine, pin, print_table

import pompdsl

CONTENDERS = Path(__file__).parent / "contenders"
WORK = [
    ("boarding_school", "filter", 100_000),
    ("consett", "filter", 20_000),
    ("london_measles", "filter", 2000),
    ("dhaka_cholera", "filter", 2000),
    ("ricker", "filter", 100_000),
    ("boarding_school", "if2", 2000),
]
IN_PYPOMP = ("boarding_school", "london_measles", "dhaka_cholera")
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}


@dataclass
class Timing:
    seconds: float
    megabytes: float
    logliks: list[float]


def measure(commands: dict[str, tuple[list, dict]], arguments: list, repeats: int) -> dict[str, Timing]:
    """The contenders take turns, so that a drift in the machine's speed hits all alike.

    Each one's first run, which compiles, is left out.
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    processes = {
        engine: subprocess.Popen(list(map(str, command + arguments)), env=os.environ | variables, **pipes)
        for engine, (command, variables) in commands.items()
    }
    runs: dict[str, list[list[float]]] = {engine: [] for engine in processes}
    for seed in range(repeats + 1):
        for engine, process in processes.items():
            print(seed, file=process.stdin)
            runs[engine].append([float(word) for word in process.stdout.readline().split()])
            if not runs[engine][-1]:
                raise SystemExit(f"{engine} failed")
    timings = {}
    for engine, process in processes.items():
        peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
        process.communicate()
        seconds, logliks = zip(*runs[engine][1:], strict=True)
        timings[engine] = Timing(statistics.median(seconds), int(peak) / 1024, list(logliks))
    return timings


def description_for_pypomp(model: pompdsl.Model) -> str:
    dataset, timetable = model._system.dataset, model._system.compiled.timetable(model._system.values())
    covariates = {name: table.values.tolist() for name, table in dataset.covariates.items()}
    if covariates:
        covariates["time"] = next(iter(dataset.covariates.values())).times.tolist()
    data = {"time": dataset.times.tolist()} | {
        name: column.tolist() for name, column in dataset.observations.items()
    }
    (steps,) = set(timetable.steps.tolist())
    tables = {"data": data, "covariates": covariates}
    return json.dumps(
        {
            "name": model.name,
            "values": model._system.values(),
            "start": timetable.start,
            "steps": steps,
            **tables,
        }
    )


def contenders(
    model: pompdsl.Model, work: str, options: argparse.Namespace, folder: Path
) -> dict[str, tuple[list, dict]]:
    ours = [sys.executable, CONTENDERS / "ours.py", model.name]
    found, pypomp = {"pompdsl": (ours, {})}, options.pypomp
    if options.earlier:
        found["earlier pompdsl"] = (ours, {"PYTHONPATH": options.earlier})
    if "AVX-512" in machine():
        found["pompdsl, AVX2"] = (ours, AVX2)
    if (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(pomp)"], capture_output=True).returncode
    ):
        (folder / "model.R").write_text(model.to_r(), encoding="utf-8")
        found["R pomp"] = (["Rscript", CONTENDERS / "r_pomp.R", folder / "model.R"], {})
    if pypomp and work == "filter" and model.name in IN_PYPOMP:
        (folder / "model.json").write_text(description_for_pypomp(model))
        found["pypomp"] = ([pypomp, CONTENDERS / "pypomp_models.py", folder / "model.json"], {})
    if (model.name, work) == ("boarding_school", "filter"):
        found["plain numba"] = ([sys.executable, CONTENDERS / "plain_numba.py", model.name], {})
    return found


def rows(options: argparse.Namespace):
    for name, work, particles in WORK:
        if options.only not in (None, name):
            continue
        model = pompdsl.load(name)
        steps = (
            particles
            * int(model._system.compiled.timetable(model._system.values()).steps.sum())
            * (50 if work == "if2" else 1)
        )
        with tempfile.TemporaryDirectory() as folder:
            commands = contenders(model, work, options, Path(folder))
            # Compiled beforehand, so that our peak memory is not the compiler's.
            measure(
                {engine: commands[engine] for engine in commands if "pompdsl" in engine},
                [work, 64],
                1,
            )
            timings = measure(commands, [work, particles], options.repeats)
        label = f"{name}, {'IF2' if work == 'if2' else work}, {particles:,}"
        for engine, timing in timings.items():
            ratios = [
                f"{timing.seconds / timings[base].seconds:.3g}×"
                if base in timings and not engine.startswith("pompdsl")
                else ""
                for base in ("pompdsl", "pompdsl, AVX2")
            ]
            loglik = f"{statistics.mean(timing.logliks):.1f} ± {statistics.stdev(timing.logliks):.1f}"
            yield (
                label,
                engine,
                f"{timing.seconds:.3f}",
                f"{1e9 * timing.seconds / steps:.1f}",
                *ratios,
                f"{timing.megabytes:.0f}",
                loglik,
            )
            label = ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pypomp", metavar="PYTHON")
    parser.add_argument("--earlier", metavar="CHECKOUT")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--only", metavar="MODEL")
    arguments = parser.parse_args()
    print(machine())
    pin(1)
    header = [
        "Work",
        "Engine",
        "Median s",
        "ns per particle-step",
        "Our lead",
        "With AVX2",
        "Peak MB",
        "Log likelihood, mean ± sd",
    ]
    print_table(header, rows(arguments))
