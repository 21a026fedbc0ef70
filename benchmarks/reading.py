"""Time and peak memory for reading a big table, against pandas.read_csv.

    python benchmarks/reading.py [--rows 1000000] [--rounds 3] [--cpu] [--only long]

Each figure is the median over fresh processes that have already imported their library and read a small table.
The target is three times pandas' time plus a second, and about ten times the cost for ten times the rows.
"""

import argparse
import csv
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import machine, print_table

AGES = ["00-04", "05-14", "15-44", "45-64", "65+"]
DAYS = 1000
DATED = 'data "table.csv" by date in days'
BY_AGE = f"index age = {', '.join(map(json.dumps, AGES))}\ncases[a] ~ Poisson(mu) for a in age"
MODELS = {
    "long": f"{DATED} summed\n{BY_AGE}",
    "quoted": f"{DATED} summed\n{BY_AGE}",
    "where": f'{DATED} where district == "district 1"\n{BY_AGE}',
    "line list": f"{DATED} tally cases every 7\ncases ~ Poisson(mu)",
    "one series": 'data "table.csv" by id\nrate ~ Normal(mu, 1)',
}


def write_case(folder: Path, case: str, rows: int) -> None:
    import numpy as np
    import pandas as pd

    folder.mkdir()
    random, row = np.random.default_rng(1), np.arange(rows)
    frame = pd.DataFrame(
        {
            "date": (np.datetime64("2020-01-01") + row // len(AGES) % DAYS).astype(str),
            "district": [f"district {number}" for number in row // (len(AGES) * DAYS)],
            "age": np.array(AGES)[row % len(AGES)],
            "cases": random.poisson(20, rows),
        }
    )
    if case == "line list":
        frame = frame.drop(columns="cases").assign(id=row).sample(frac=1, random_state=1)
    if case == "one series":
        frame = pd.DataFrame({"id": row, "rate": random.normal(20, 1, rows).round(6)})
    quoting = csv.QUOTE_NONNUMERIC if case == "quoted" else csv.QUOTE_MINIMAL
    frame.to_csv(folder / "table.csv", index=False, quoting=quoting)
    (folder / "model.pomp").write_text(f"{MODELS[case]}\nparam mu = 20 positive\n")


def measure(reader: str, small: Path, folder: Path, clock: str) -> None:
    """Prints the seconds and the rise in peak memory, in MB."""
    if reader == "pandas":
        from pandas import read_csv as read
    else:
        from pompdsl import load as read
    name = "table.csv" if reader == "pandas" else "model.pomp"
    read(small / name)
    now = getattr(time, clock)
    memory, began = peak_megabytes(), now()
    read(folder / name)
    print(now() - began, peak_megabytes() - memory)


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux carries the parent's ru_maxrss into a new process
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_processes(rounds: int, *arguments: object) -> list[float]:
    command = [sys.executable, __file__, "--measure", *map(str, arguments)]
    runs = [subprocess.check_output(command).split() for _ in range(rounds)]
    return [statistics.median(map(float, figures)) for figures in zip(*runs, strict=True)]


def compare(case: str, rows: int, rounds: int, clock: str) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        small, tenth, full = (Path(scratch, name) for name in ("small", "tenth", "full"))
        for folder, count in ((small, 2 * len(AGES) * DAYS), (tenth, rows // 10), (full, rows)):
            write_case(folder, case, count)
        theirs, their_memory = in_fresh_processes(rounds, "pandas", small, full, clock)
        ours, our_memory = in_fresh_processes(rounds, "pompdsl", small, full, clock)
        fewer, _ = in_fresh_processes(rounds, "pompdsl", small, tenth, clock)
    times = (f"{seconds:.2f} s" for seconds in (ours, theirs, 3 * theirs + 1))
    return [case, *times, f"{ours / fewer:.1f}", f"{our_memory:.0f} MB", f"{their_memory:.0f} MB"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    parser.add_argument("--only", choices=MODELS, action="append")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        reader, small, folder, clock = options.measure
        measure(reader, Path(small), Path(folder), clock)
    else:
        clock = "process_time" if options.cpu else "perf_counter"
        print(f"{machine()}; {options.rows:,} rows")
        print_table(
            [
                "Table",
                "pompdsl.load",
                "read_csv",
                "Target",
                "Against a tenth of the rows",
                "Memory",
                "pandas' memory",
            ],
            (compare(case, options.rows, options.rounds, clock) for case in options.only or MODELS),
        )
