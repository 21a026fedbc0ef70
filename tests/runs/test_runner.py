import _thread
import io
import os
import signal
import subprocess
import sys
import threading

import pytest
from runs.standins import (
    Fussy,
    Model,
    echo,
    expected,
    fail,
    hang,
    logliks,
    search,
    starts,
    wait_until,
)

from pompdsl.errors import UsageError
from pompdsl.runs import progress, runner
from pompdsl.runs.runner import Runner


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_outcomes_are_in_order_whatever_the_threads(threads):
    with Runner(Model(), "fit", seed=1, threads=threads) as run:
        assert logliks(run.map(search, starts(run.seed, 50))) == expected(1, 50)
        assert run.map(search, []) == []
        assert run.best() is None


@pytest.mark.parametrize(("units", "shares"), [(1, [5]), (2, [2, 3]), (5, [1] * 5), (10, [1] * 10)])
def test_units_run_together_and_share_spare_threads(units, shares):
    together = threading.Barrier(min(units, 5), timeout=30)

    def work(model, task, control):
        together.wait()
        assert threading.current_thread() is not threading.main_thread()
        return {"threads": control.threads}

    outcomes = Runner(Model(), "fit", threads=5).map(work, [{}] * units)
    assert sorted(outcome["threads"] for outcome in outcomes) == shares


def test_threads_are_reused():
    before = threading.active_count()
    for _ in range(200):
        Runner(Model(), "fit").map(echo, [{}])
    assert threading.active_count() <= before + 1


@pytest.mark.parametrize(
    "bad",
    [
        *({"threads": threads} for threads in (0, 1.5, True)),
        *({"store": store} for store in (3, "", __file__)),
        {"seed": -1},
        {"executor": "cluster"},
        {"progress": "yes"},
    ],
)
def test_bad_arguments(bad):
    with pytest.raises(UsageError):
        Runner(Model(), "fit", **bad)


def test_the_first_tasks_error_wins_and_the_rest_stop(tmp_path):
    model = Model(log=str(tmp_path))
    tasks = [{"index": 0, "pause": 0.2}, {"index": 1, "pause": 0.05}]
    tasks += [{"index": index, "hang": True} for index in range(2, 20)]
    with pytest.raises(Fussy, match="trouble in 0"):
        Runner(model, "fit", threads=3).map(fail, tasks)
    assert len(model.notes("hanging")) == len(model.notes("stopped")) <= 1


def test_a_long_earlier_unit_does_not_hold_back_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "EARLIER_ERROR_SECONDS", 0.05)
    model = Model(log=str(tmp_path))
    with pytest.raises(Fussy, match="trouble in 1"):
        Runner(model, "fit", threads=2).map(fail, [{"index": 0, "hang": True}, {"index": 1, "pause": 0.05}])
    wait_until(lambda: model.notes("stopped") == [0])


def test_a_runner_inside_a_unit_takes_its_share():
    def outer(model, task, control):
        with Runner(model, "pfilter") as inner:
            return {"threads": inner.threads, "logliks": logliks(inner.map(search, starts(1, 4)))}

    outcomes = Runner(Model(), "fit", threads=2).map(outer, [{}] * 6)
    assert outcomes == [{"threads": 1, "logliks": expected(1, 4)}] * 6


def test_a_stop_reaches_a_runner_inside_a_unit(tmp_path):
    model = Model(log=str(tmp_path))

    def outer(model, task, control):
        if task["index"] == 0:
            wait_until(lambda: model.notes("hanging"))
            raise Fussy(0, "trouble")
        return Runner(model, "pfilter").map(hang, [task])[0]

    with pytest.raises(Fussy):
        Runner(model, "fit", threads=2).map(outer, starts(1, 2))
    assert model.notes("stopped") == [1]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_plain_run_imports_little_heeds_affinity_and_survives_a_fork():
    script = """
import os, signal, sys
from pompdsl.runs.runner import Runner
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
run = lambda: Runner(None, "fit").map(lambda model, task, control: control.threads, [{}])
assert run() == [1]
assert not {"rich", "sqlite3", "distributed", "pandas"} & set(sys.modules)
if os.fork() == 0:
    signal.alarm(30)
    os._exit(run() != [1])
assert os.wait()[1] == 0
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True, timeout=60)


class Screen(io.StringIO):
    terminal = False

    def isatty(self):
        return self.terminal


@pytest.mark.parametrize(("asked", "terminal"), [(True, False), (None, True)])
def test_one_long_unit_moves_the_bar(monkeypatch, asked, terminal):
    screen = Screen()
    screen.terminal = terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)

    def work(model, task, control):
        for shown in ("25%", "50%"):
            control.advance(0.25)
            wait_until(lambda shown=shown: shown in screen.getvalue())
        return {}

    with Runner(Model(), "fit", progress=asked) as run:
        run.map(work, [{}], label="Profiling [/b]")
    assert "Profiling [/b]" in screen.getvalue()
    assert screen.getvalue().endswith("\x1b[2K")  # erased


@pytest.mark.parametrize(
    ("asked", "terminal", "quiet"), [(False, True, 0), (None, False, 0), (None, True, 60)]
)
def test_no_bar(monkeypatch, asked, terminal, quiet):
    screen = Screen()
    screen.terminal = terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
    with Runner(Model(), "fit", progress=asked) as run:
        run.map(search, starts(1, 2))
    assert screen.getvalue() == ""


def test_ctrl_c_is_heard_though_it_wakes_no_waiting_thread(tmp_path):
    """On Windows a signal only sets a flag, which the main thread sees when its wait ends."""
    model = Model(log=str(tmp_path))

    def interrupt():
        wait_until(lambda: model.notes("hanging"))
        _thread.interrupt_main()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Runner(model, "fit", threads=1) as runner:
            threading.Thread(target=interrupt).start()
            runner.map(hang, starts(1, 3))
    finally:
        signal.signal(signal.SIGINT, handler)
    wait_until(lambda: model.notes("stopped") == [0])
