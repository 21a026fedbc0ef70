"""A stand-in model and units of work. Run as a module, it is a command to interrupt and kill."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from pompdsl.errors import PompError
from pompdsl.runs.runner import Evaluation, Runner
from pompdsl.runs.seeds import derive_seed, generator

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # Windows gives the process no say in either
TESTS = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)])}


@dataclass
class Model:
    fingerprint: str = "f1"
    name: str = "toy"
    text: str = "param a = 1"
    parameter_names: tuple = ("a",)
    log: str = ""  # a folder in which units leave their traces
    guidance: str = ""

    def __setstate__(self, state):
        vars(self).update(state)
        self.note("unpickled", os.getpid())

    def note(self, kind, value):
        if self.log:
            with open(Path(self.log, kind), "a") as file:
                file.write(f"{value}\n")

    def notes(self, kind):
        path = Path(self.log, kind)
        return [int(line) for line in path.read_text().split()] if path.exists() else []


class Fussy(PompError):
    """An error that plain pickling cannot rebuild."""

    def __init__(self, index, cause):
        super().__init__(f"{cause} in {index}")
        self.index = index


def search(model, task, control):
    """The environment, not the task, says where to hang, so that a second run has the same units."""
    model.note("started", task["index"])
    if task["index"] >= int(os.environ.get("HANG_FROM", 10**9)):
        return hang(model, task, control)
    time.sleep(task.get("pause", 0))
    draws = generator(task["seed"]).normal(size=task.get("size", 3))
    return {"draws": draws, "loglik": -float(draws[0] ** 2), "pair": (task["index"], [model.fingerprint])}


def hang(model, task, control):
    model.note("hanging", os.getpid())
    wait_until(lambda: control.stop[0])
    model.note("stopped", task["index"])
    return {"rubbish": True}


def echo(model, task, control):
    return task


def fail(model, task, control):
    if task.get("hang"):
        return hang(model, task, control)
    time.sleep(task.get("pause", 0))
    if task.get("fail", True):
        raise Fussy(task["index"], "trouble")
    return task


def die_once(model, task, control):
    """Unit 3 kills the worker process that first runs it."""
    if task["index"] == 3 and os.getpid() != task["driver"] and not model.notes("died"):
        model.note("died", os.getpid())
        os.kill(os.getpid(), KILL)
    return search(model, task, control)


def evaluation_of(task, outcome):
    return [Evaluation({"a": outcome["draws"][0]}, outcome["loglik"], 0.1, 100, 5, "fit", task["seed"])]


def starts(seed, count, **settings):
    return [{"index": index, "seed": derive_seed(seed, index), **settings} for index in range(count)]


def logliks(outcomes):
    return [outcome["loglik"] for outcome in outcomes]


def expected(seed, count):
    return [-float(generator(derive_seed(seed, index)).normal() ** 2) for index in range(count)]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)


def launch(store, log, count, env=(), **settings):
    arguments = json.dumps({"store": str(store), "log": str(log), "count": count, **settings})
    return subprocess.Popen(
        [sys.executable, "-B", "-m", "runs.standins", arguments],
        env=ENVIRONMENT | dict(env),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def command(store, log, count, seed=None, disk=None, together=0, **settings):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    if disk:
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (disk, disk))
    model = Model(log=log)
    model.note("ready", os.getpid())
    wait_until(lambda: len(model.notes("ready")) >= together)
    try:
        with Runner(model, "fit", seed=seed, threads=2, store=store) as runner:
            outcomes = runner.map(search, starts(runner.seed, count, **settings), record=evaluation_of)
    except PompError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
    print(json.dumps({"seed": runner.seed, "logliks": logliks(outcomes)}))


if __name__ == "__main__":
    from runs import standins  # under the name that the tests' units have

    standins.command(**json.loads(sys.argv[1]))
