"""Panels and coupled units: their cost, beside panelPomp and spatPomp where Rscript can load those. For Linux.

    python benchmarks/units.py [SECTION ...] [--particles J] [--repeats N] [--weeks N] [--towns U]

    panel                        a panel against its units alone
    compile                      compiling for 10 and 1,000 units
    pfilter, bpfilter, ibpf      the twenty towns' first --weeks, beside panelPomp or spatPomp
    scale-panel, scale-coupled   time and memory for --towns, and for a tenth as many
    threads                      two threads against one

With no section named, all run. Times are of the processor, on one core, except for `threads`.
"""

import argparse
import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, medians, pin, print_table
from peers import CONTENDERS, measure

import pompdsl
from pompdsl.model.model import panel_of
from pompdsl.resources import shipped

TOWNS = """
unit town = 1 to {count}
{data}
start 0
process euler step 1/7
const N = 100000, mu = 0.0006, towns = {count}
param Beta[town] = 8 positive, gamma = 0.7 positive, rho = 0.5 in (0, 1), k = 20 positive, g = 0.002 positive
state S = round(0.09*N), I = 60
none -> S at mu*N
S -> I at Beta*(1 + 0.1*cos(2*pi*t/52))*(I + 1{visitors})/N
I -> none at gamma
S -> none at mu
count C = I -> none
cases ~ NegBinomial(mean=rho*C + 0.1, size=k)
"""
NEIGHBOURS = " + g*sum(I[v] for v in town if 0 < min(abs(v - town), towns - abs(v - town)) <= 4)"
WEEKS = 500
KINDS = {False: "panel", True: "coupled to 8 neighbours"}
PEERS = {"pfilter": "panelPomp", "bpfilter": "spatPomp", "ibpf": "spatPomp"}


def towns_text(count: int, coupled: bool, data: str = "") -> str:
    return TOWNS.format(count=count, visitors=NEIGHBOURS * coupled, data=data)


def save_towns(folder: Path, count: int, coupled: bool, weeks: int = WEEKS) -> Path:
    """A model of so many towns round a ring, with data simulated from it."""
    simulated = pompdsl.simulate(
        pompdsl.compile(towns_text(count, coupled)), times=range(1, weeks + 1), seed=1
    )
    simulated.to_frame()[["time", "town", "cases"]].to_csv(folder / "cases.csv", index=False)
    (folder / "towns.pomp").write_text(towns_text(count, coupled, 'data "cases.csv" by time'))
    return folder / "towns.pomp"


def fresh_filter(path: Path, particles: int, **variables: str) -> tuple[float, float, float]:
    """In a new process: the seconds to load and to filter, and the peak megabytes."""
    command = [sys.executable, __file__, "--filter", str(path), "--particles", str(particles)]
    words = subprocess.run(
        command, env=os.environ | variables, stdout=subprocess.PIPE, check=True
    ).stdout.split()
    return float(words[0]), float(words[1]), float(words[2])


def report_filter(path: Path, particles: int) -> None:
    began, model = time.process_time(), pompdsl.load(path)
    loaded = time.process_time()
    pompdsl.pfilter(model, particles, 1, seed=1, threads=1)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(loaded - began, time.process_time() - loaded, int(peak) / 1024)


def panel(options: argparse.Namespace) -> None:
    model = pompdsl.load("twenty_towns")
    alone = [model.unit(label) for label in model.units]
    together, apart = medians(
        lambda: pompdsl.pfilter(model, options.particles, 1, seed=1, threads=1),
        lambda: [pompdsl.pfilter(unit, options.particles, 1, seed=1, threads=1) for unit in alone],
        rounds=options.repeats,
        clock=time.process_time,
    )
    row = (
        f"twenty towns, {options.particles:,} particles",
        f"{together:.2f}",
        f"{apart:.2f}",
        f"{together / apart:.3f}",
    )
    print_table(["Filter", "As a panel, s", "Each unit alone, s", "Ratio"], [row])


def compiling(options: argparse.Namespace) -> None:
    """A first filter less a second. The cache has the kernels, and a new number makes each model new to it."""

    def rows(folder: Path):
        cache = {"POMPDSL_CACHE": str(folder / "cache")}
        for number, (coupled, count) in enumerate(itertools.product((False, True), (10, 10, 1000))):
            path = save_towns(folder, count, coupled, weeks=3)
            path.write_text(path.read_text().replace("+ 0.1,", f"+ 0.1{number},"))
            cold, warm = (fresh_filter(path, 32, **cache) for _ in range(2))
            if number % 3:
                yield KINDS[coupled], f"{count:,}", f"{cold[1] - warm[1]:.2f}", f"{warm[0]:.2f}"

    with tempfile.TemporaryDirectory() as name:
        print_table(["Model", "Units", "Compiling, s", "Loading, s"], rows(Path(name)))


def write_towns_for_r(folder: Path, weeks: int) -> Path:
    """The first weeks of the twenty towns, as tables for R. Gives the same cases as a table for pompdsl."""
    source = shipped("models") / "data"
    cases = pd.read_csv(source / "twenty_towns_measles.csv")
    cases[cases.date.isin(cases.date.unique()[:weeks])].to_csv(folder / "ours.csv", index=False)
    model = pompdsl.load("twenty_towns_coupled", folder / "ours.csv")
    towns = panel_of(model)
    own, tables = towns.by_unit(towns.values()), []
    for label, dataset in towns.datasets.items():
        pop, births = dataset.covariates["pop"], dataset.covariates["births"]
        knots = np.union1d(pop.times, births.times + 4.5)
        columns = {"pop": pop.at(knots, False), "births": births.at(knots - 4.5, False)}
        tables.append(pd.DataFrame({"time": knots, "town": label, **columns}))
    data = model.data.set_axis(["town", "time", "cases"], axis=1)[["time", "town", "cases"]]
    for name, table in {
        "cases": data.sort_values("time", kind="stable"),
        "covariates": pd.concat(tables).sort_values("time", kind="stable"),
        "estimates": pd.DataFrame([{"town": label} | values for label, values in own.items()]),
        "gravity": pd.DataFrame(towns.units.tables["V"]),
        "start": pd.DataFrame({"start": [towns.compiled.timetable(own[towns.labels[0]]).start]}),
    }.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder / "ours.csv"


def has_r(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def peer(options: argparse.Namespace, work: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ours = [sys.executable, CONTENDERS / "our_towns.py", write_towns_for_r(Path(folder), options.weeks)]
        commands = {"pompdsl": (ours, {})}
        measure(commands, [work, 32], 1)  # so that our peak memory is not the compiler's
        if has_r(PEERS[work]):
            commands[PEERS[work]] = (["Rscript", CONTENDERS / "r_towns.R", folder], {})
        timings = measure(commands, [work, options.particles], options.repeats)
    rows = (
        (
            engine,
            f"{timing.seconds:.2f}",
            f"{timing.seconds / timings['pompdsl'].seconds:.1f}×" * (engine != "pompdsl"),
            f"{timing.megabytes:.0f}",
            ", ".join(f"{loglik:.0f}" for loglik in timing.logliks),
        )
        for engine, timing in timings.items()
    )
    print(f"\n{work}: the twenty towns' first {options.weeks} weeks, with {options.particles:,} particles")
    print_table(["Engine", "Seconds", "Our lead", "Peak MB", "Log likelihoods"], rows)


def scale(options: argparse.Namespace, coupled: bool) -> None:
    def rows(folder: Path):
        fresh_filter(save_towns(folder, 10, coupled, weeks=3), 32)
        fewer = None
        for count in (options.towns // 10, options.towns):
            loading, filtering, megabytes = fresh_filter(
                save_towns(folder, count, coupled), options.particles
            )
            growth, fewer = f"{filtering / fewer:.1f}×" if fewer else "", filtering
            yield (
                KINDS[coupled],
                f"{count:,}",
                f"{loading:.1f}",
                f"{filtering:.1f}",
                growth,
                f"{megabytes:.0f}",
            )

    print(f"\nOne filter of {WEEKS} weeks, with {options.particles:,} particles")
    with tempfile.TemporaryDirectory() as name:
        print_table(["Model", "Towns", "Loading, s", "Filtering, s", "Growth", "Peak MB"], rows(Path(name)))


def threads(options: argparse.Namespace) -> None:
    """By the clock, so it needs two idle cores."""

    def row(name: str, model: pompdsl.Model, particles: int) -> tuple[str, ...]:
        filters = (partial(pompdsl.pfilter, model, particles, 1, seed=1, threads=count) for count in (1, 2))
        one, two = medians(*filters, rounds=options.repeats)
        return name, f"{particles:,}", f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}×"

    pin(2)
    towns, few = pompdsl.load("twenty_towns"), options.particles
    works = [
        ("twenty towns as a panel", towns, few),
        ("twenty coupled towns", pompdsl.load("twenty_towns_coupled"), few),
        ("London alone", towns.unit("London"), 20 * few),
    ]
    print_table(
        ["One filter of", "Particles", "One thread, s", "Two, s", "Gain"], itertools.starmap(row, works)
    )


SECTIONS = {
    "panel": panel,
    "compile": compiling,
    **{work: partial(peer, work=work) for work in PEERS},
    "scale-panel": partial(scale, coupled=False),
    "scale-coupled": partial(scale, coupled=True),
    "threads": threads,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--weeks", type=int, default=104)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--towns", type=int, default=1000)
    parser.add_argument("--filter", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    if arguments.filter:
        report_filter(arguments.filter, arguments.particles)
    else:
        print(machine())
        for section in arguments.sections or SECTIONS:
            pin(1)
            SECTIONS[section](arguments)
