"""Loaded by a worker process. It notes what the worker does in files of its current folder."""

import os
from pathlib import Path

from runs.standins import wait_until

from pompdsl.runs import remote


def notes(folder, kind):
    path = Path(folder, kind)
    return path.read_text().split() if path.exists() else []


def _note(kind, value):
    with open(kind, "a") as file:
        file.write(f"{value}\n")


def _watch_tasks():
    """While there is a file named `hold`, a search that has begun cannot end."""
    call_task = remote.call_task

    def watched(work, *arguments):
        outcome = call_task(work, *arguments)
        if os.path.exists("hold") and work.__name__ == "search_task":
            _note("held", os.getpid())
            wait_until(lambda: not os.path.exists("hold"), 600)
        _note("finished", work.__name__)
        return outcome

    remote.call_task = watched


def dask_setup(worker):
    from pompdsl.codegen import compiler

    compile_function = compiler.compile_function

    def watched(function, symbol, machine):
        _note("compiled", symbol)
        return compile_function(function, symbol, machine)

    compiler.compile_function = watched
    _watch_tasks()


def pool_setup(folders):
    os.chdir(folders.get())
    _watch_tasks()
    _note("ready", os.getpid())
