"""Two worker processes, under a Dask scheduler on loopback or in a pool. Each has a folder of its own."""

import json
import multiprocessing
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

from end_to_end import spy
from end_to_end.harness import PATIENCE
from runs.standins import ENVIRONMENT, wait_until

from pompdsl.codegen import machine
from pompdsl.codegen.cache import cache_folder
from pompdsl.runs.cluster import connect


def _two_folders(root):
    folders = [root / "first", root / "second"]
    for folder in folders:
        folder.mkdir()
    return folders


class Cluster:
    """The workers' caches have the kernels that this machine has compiled, and no model.

    One test kills the first worker, so every other must do with one or two.
    """

    def __init__(self, root, cleanup):
        self._contact, self._cleanup = root / "scheduler.json", cleanup
        self.folders = _two_folders(root)
        self._start("scheduler", root, "--port=0")
        compiled = machine._object_path("").parent
        for folder in self.folders:
            cache = folder / "cache" / compiled.relative_to(cache_folder())
            cache.mkdir(parents=True)
            for kernel in compiled.glob(f"{machine.KERNEL_PREFIX}*"):
                shutil.copy(kernel, cache)
            options = ["--nthreads=1", "--no-nanny", f"--local-directory={folder}"]
            self._start("worker", folder, *options, "--preload=end_to_end.spy")
        wait_until(
            lambda: self._contact.exists() and self._contact.read_text().rstrip().endswith("}"), PATIENCE
        )
        self.address = json.loads(self._contact.read_text())["address"]
        self.executor = cleanup.enter_context(connect(self.address, timeout=60))
        self.executor.wait_for_workers(2, timeout=PATIENCE)

    def _start(self, role, folder, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", f"--scheduler-file={self._contact}"]
        command += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0", *options]
        environment = ENVIRONMENT | {"POMPDSL_CACHE": str(folder / "cache")}
        with open(folder / "log", "a") as log:
            process = subprocess.Popen(command, env=environment, cwd=folder, stderr=log)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)


@contextmanager
def spawned_pool(root):
    """The pool and its workers' folders."""
    context, folders = multiprocessing.get_context("spawn"), _two_folders(root)
    queue = context.SimpleQueue()
    for folder in folders:
        queue.put(folder)
    with ProcessPoolExecutor(2, context, spy.pool_setup, (queue,)) as pool:

        def both_started():  # a pool starts a worker only when it has none idle
            list(pool.map(abs, range(8)))
            return all(spy.notes(folder, "ready") for folder in folders)

        wait_until(both_started, PATIENCE)
        yield pool, folders
