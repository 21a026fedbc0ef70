"""Real commands as processes, real models as files, and a look inside a store."""

import json
import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest
from runs.standins import ENVIRONMENT
from support import MODELS

PATIENCE = 600  # seconds: a first run compiles, and the machine may be busy
TINY = "--particles 100 --iterations 3 --reps 2"

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def write_flu(folder):
    """`boarding_school` as flu.pomp and flu.csv, with a prior on each parameter."""
    data = "data/boarding_school_flu_1978.csv"
    text = (MODELS / "boarding_school.pomp").read_text(encoding="utf-8").replace(data, "flu.csv")
    lines = [
        line.partition("#")[0] + " prior LogNormal(0, 1)" * line.startswith("param")
        for line in text.splitlines()
    ]
    Path(folder, "flu.pomp").write_text("\n".join(lines) + "\n", encoding="utf-8")
    Path(folder, "flu.csv").write_bytes((MODELS / data).read_bytes())


def edit(name, old, new, into=None):
    text = Path(name).read_text(encoding="utf-8")
    assert text.count(old) == 1
    Path(into or name).write_text(text.replace(old, new), encoding="utf-8")


@contextmanager
def launch(line, before=()):
    """`pompdsl LINE` as a process. Python writes no bytecode, which a limit on file size would cut short."""
    # A background job starts with SIGINT ignored, and would pass that on.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(
            [*before, sys.executable, "-B", "-m", "pompdsl", *line.split()],
            env=ENVIRONMENT,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
    finally:
        signal.signal(signal.SIGINT, handler)
    with process:
        try:
            yield process
        finally:
            process.kill()


def printed(process):
    out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, err
    return json.loads(out)


def rows(store, table):
    with closing(sqlite3.connect(Path(store, "results.sqlite"))) as database:
        return set(database.execute(f"SELECT * FROM {table}"))


@contextmanager
def held_after(store, units):
    """Whether the store has this many units. While the block lasts, nobody can add to it."""
    count = 0
    with closing(sqlite3.connect(Path(store, "results.sqlite"), timeout=0, isolation_level=None)) as database:
        with suppress(sqlite3.OperationalError):  # locked, or not yet laid out
            database.execute("BEGIN")
            (count,) = database.execute("SELECT count(*) FROM units").fetchone()
        yield count >= units
