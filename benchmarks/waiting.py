"""How long the commands keep a user waiting, as whole processes on two cores.

python benchmarks/waiting.py
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import machine, pin, print_table, seconds


def rows(folder):
    environment = os.environ | {"POMPDSL_CACHE": str(folder / "cache")}

    def command(line):
        arguments = [sys.executable, "-m", "pompdsl", *line.split()]
        return seconds(
            partial(subprocess.run, arguments, cwd=folder, env=environment, capture_output=True, check=True)
        )

    def warm(line, runs=5):
        return f"`pompdsl {line}`", f"{statistics.median([command(line) for _ in range(runs + 1)][1:]):.1f}"

    for name, rate in (("boarding_school", "at Beta*"), ("london_measles", "at beta*")):
        environment["POMPDSL_CACHE"] = str(folder / name)
        command(f"new {name}")
        line, path = f"pfilter {name}.pomp --particles 1000", folder / f"{name}.pomp"
        yield f"`pompdsl {line}`, with an empty cache", f"{command(line):.1f}"
        path.write_text(path.read_text(encoding="utf-8").replace(rate, rate + "1.01*"), encoding="utf-8")
        yield "the same, after an edit to a rate", f"{command(line):.1f}"
        yield "the same, seen before", warm(line)[1]
    yield warm("check london_measles")
    yield warm("sweep midwest_flu --samples 100000 --seed 1")
    for line in (
        "fit boarding_school",
        "fit consett",
        "profile boarding_school Beta",
        "profile boarding_school R0",
    ):
        yield warm(f"{line} --seed 1", runs=1)


if __name__ == "__main__":
    print(machine())
    pin(2)
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["Command", "Seconds"], rows(Path(scratch)))
