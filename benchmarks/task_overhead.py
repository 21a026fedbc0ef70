"""What a task costs beyond its own arithmetic: on threads, with a store, in processes and on Dask.

python benchmarks/task_overhead.py

The tasks are real filters of `boarding_school` with a single particle, so nearly all their time is overhead.
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from common import machine, medians, pin, print_table

import pompdsl
from pompdsl.inference.core.likelihood import replicate_task
from pompdsl.model.model import system_of
from pompdsl.runs.cluster import connect
from pompdsl.runs.runner import Control, Runner

TASKS, ROUNDS, WORKERS = 200, 3, 2


def start_dask(folder, cleanup):
    """A scheduler and its workers, each a process, on loopback."""
    contact = folder / "scheduler.json"
    common = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    worker = ["worker", "--nthreads=1", "--no-nanny", f"--local-directory={folder}"]
    processes = []
    for role, *options in (["scheduler", "--port=0"], *[worker] * WORKERS):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", f"--scheduler-file={contact}"]
        process = subprocess.Popen([*command, *common, *options], stderr=subprocess.DEVNULL)
        processes.append(cleanup.enter_context(process))
        cleanup.callback(process.kill)
    while not (contact.exists() and contact.read_text().rstrip().endswith("}")):
        if processes[0].poll() is not None:
            sys.exit("The Dask scheduler did not start. It needs: pip install distributed")
        time.sleep(0.05)
    client = cleanup.enter_context(connect(json.loads(contact.read_text())["address"], timeout=60))
    client.wait_for_workers(WORKERS, timeout=120)
    return client


def cpu_clocks(client):
    """Seconds of CPU used so far by this process, by the scheduler and by all the workers."""
    clock = time.process_time
    return clock(), client.run_on_scheduler(clock), sum(client.run(clock).values())


def main(folder, cleanup):
    system = system_of(pompdsl.load("boarding_school"))
    tasks = [{"values": system.values(), "particles": 1, "seed": seed} for seed in range(TASKS)]

    def loop():
        return [replicate_task(system, task, Control()) for task in tasks]

    def run(threads=WORKERS, executor=None, stored=False):
        store = tempfile.mkdtemp(dir=folder) if stored else None
        with Runner(
            system, "pfilter", seed=1, threads=threads, executor=executor, store=store, progress=False
        ) as runner:
            found = runner.map(replicate_task, tasks)
        assert all(
            np.array_equal(a["conditional"], b["conditional"]) for a, b in zip(found, expected, strict=True)
        )

    expected = loop()
    pool = cleanup.enter_context(ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")))
    client = start_dask(folder, cleanup)
    ways = {
        "A plain loop: the filter itself": loop,
        "One thread": partial(run, threads=1),
        "Two threads": run,
        "Two threads, with a store": partial(run, stored=True),
        "A pool of two processes": partial(run, executor=pool),
        "Two Dask workers": partial(run, executor=client),
        "Two Dask workers, with a store": partial(run, executor=client, stored=True),
    }

    def per_task(seconds):
        return f"{1e3 * seconds / TASKS:.2f}"

    times = map(per_task, medians(*ways.values(), rounds=ROUNDS))
    print_table(["Where the tasks run", "Elapsed ms per task"], zip(ways, times, strict=True))

    before = cpu_clocks(client)
    for _ in range(ROUNDS):
        run(executor=client, stored=True)
    used = [per_task((end - start) / ROUNDS) for start, end in zip(before, cpu_clocks(client), strict=True)]
    parts = ["The driver", "The scheduler", "A worker, with the filter"]
    print_table(["Dask, with a store", "CPU ms per task"], zip(parts, used, strict=True))


if __name__ == "__main__":
    print(machine())
    pin(2)
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        main(Path(scratch), stack)
