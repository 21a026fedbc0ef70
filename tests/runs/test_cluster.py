"""A real Dask scheduler and two worker processes, on loopback. The tests share them, and run in order."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack

import pytest
from runs.standins import (
    ENVIRONMENT,
    Fussy,
    Model,
    die_once,
    expected,
    fail,
    hang,
    logliks,
    search,
    starts,
    wait_until,
)

from pompdsl.errors import PompError, UsageError
from pompdsl.runs.cluster import connect
from pompdsl.runs.runner import Runner

pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    contact = folder / "scheduler.json"
    common = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    common.append(f"--scheduler-file={contact}")
    worker = ["--nthreads=1", "--no-nanny", f"--local-directory={folder}"]
    with ExitStack() as stack:

        def start(role, *options):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *common, *options]
            process = subprocess.Popen(command, env=ENVIRONMENT, cwd=folder, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port=0")
        start("worker", *worker)
        start("worker", *worker)
        wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        with connect(address, timeout=60) as patient:  # a scheduler is slow to answer its first client
            patient.wait_for_workers(2, timeout=60)
        yield stack.enter_context(connect(address, timeout=3)), scheduler


@pytest.fixture
def client(cluster):
    return cluster[0]


def test_results_equal_the_local_ones_and_each_worker_loads_the_model_once(client, tmp_path):
    model = Model(log=str(tmp_path))
    tasks = starts(1, 100, pause=0.002)
    with Runner(model, "fit", executor=client, store=tmp_path) as runner:
        runner.map(search, tasks[:10])
        outcomes = runner.map(search, tasks)
    assert repr(outcomes) == repr(Runner(Model(), "fit").map(search, tasks))
    assert sorted(model.notes("unpickled")) == sorted(client.run(os.getpid).values())

    def left_behind(dask_worker):
        return any(name.startswith("pompdsl") for name in dask_worker.plugins)

    wait_until(lambda: not any(client.run(left_behind).values()))


def test_an_error_comes_back_as_it_was(client):
    with Runner(Model(), "fit", executor=client) as runner, pytest.raises(Fussy, match="trouble in 0"):
        runner.map(fail, [{"index": 0, "pause": 0.1}, {"index": 1}])


def test_ctrl_c_stops_the_workers(client, tmp_path):
    model = Model(log=str(tmp_path))

    def interrupt():
        wait_until(lambda: len(model.notes("hanging")) == 2)
        signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Runner(model, "fit", executor=client) as runner:
            threading.Thread(target=interrupt).start()
            runner.map(hang, starts(1, 20))
    finally:
        signal.signal(signal.SIGINT, handler)
    wait_until(lambda: len(model.notes("stopped")) == 2)
    assert len(model.notes("hanging")) == 2


def test_a_worker_killed_in_mid_run_changes_nothing(client, tmp_path):
    model = Model(log=str(tmp_path))
    with Runner(model, "fit", executor=client) as runner:
        outcomes = runner.map(die_once, starts(1, 30, pause=0.01, driver=os.getpid()))
    assert len(model.notes("died")) == len(client.nthreads()) == 1
    assert logliks(outcomes) == expected(1, 30)


def test_a_lost_scheduler_is_explained(cluster, tmp_path):
    client, scheduler = cluster
    model = Model(log=str(tmp_path))

    def kill():
        wait_until(lambda: model.notes("hanging"))
        scheduler.kill()

    threading.Thread(target=kill).start()
    with (
        pytest.raises(PompError, match="scheduler was lost"),
        Runner(model, "fit", executor=client) as runner,
    ):
        runner.map(hang, starts(1, 3))


def test_nobody_answers():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(PompError, match="No Dask scheduler answered"):
            connect(f"127.0.0.1:{ours.getsockname()[1]}", timeout=0.2)


@pytest.mark.parametrize("address", ["", None, "tcp://127.0.0.1:port", "carrier://127.0.0.1:0", "127.0.0.1"])
def test_bad_addresses(address):
    with pytest.raises(UsageError, match="must look like"):
        connect(address)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(UsageError, match="pip install distributed"):
        connect("tcp://127.0.0.1:0")
