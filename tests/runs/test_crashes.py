"""The store's promises, with real processes."""

import json
import os
import random
import signal
import time

import pytest
from runs.standins import KILL, Model, evaluation_of, expected, launch, logliks, search, starts, wait_until

from pompdsl.errors import UsageError
from pompdsl.runs.runner import Runner
from pompdsl.runs.store import Store, read_models

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def saved(store):
    try:
        models = read_models(store)
    except UsageError:  # killed before the store was made
        return 0
    assert all(model.units == model.evaluations for model in models)
    return sum(model.units for model in models)


def resume(store, log, count, **settings):
    """Finish the run with no seed, and count the units that this took."""
    model = Model(log=str(log))
    before = len(model.notes("started"))
    with Runner(model, "fit", store=store) as runner:
        outcomes = runner.map(search, starts(runner.seed, count, **settings), record=evaluation_of)
    assert logliks(outcomes) == expected(runner.seed, count)
    assert saved(store) == count
    return len(model.notes("started")) - before


@posix_only
def test_ctrl_c_keeps_finished_units_and_no_others(tmp_path):
    store, model = tmp_path / "store", Model(log=str(tmp_path))
    with launch(store, tmp_path, 20, env={"HANG_FROM": "5"}) as process:
        wait_until(lambda: len(model.notes("hanging")) == 2)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=30) == ("", "")
    assert process.returncode == 130
    assert sorted(model.notes("stopped")) == [5, 6]
    assert sorted(model.notes("started")) == list(range(7))
    assert resume(store, tmp_path, 20) == 15


def test_ctrl_c_in_the_middle_of_saving_loses_nothing(tmp_path, monkeypatch):
    save = Store.save

    def interrupted(self, units, evaluations):
        if units:
            monkeypatch.undo()
            raise KeyboardInterrupt
        save(self, units, evaluations)

    monkeypatch.setattr(Store, "save", interrupted)
    with pytest.raises(KeyboardInterrupt), Runner(Model(), "fit", store=tmp_path) as runner:
        runner.map(search, starts(1, 1), record=evaluation_of)
    assert saved(tmp_path) == 1


def test_units_are_saved_as_they_end(tmp_path):
    store = tmp_path / "store"
    with launch(store, tmp_path, 20, env={"HANG_FROM": "5"}) as process:
        try:
            wait_until(lambda: saved(store) == 5)
        finally:
            process.kill()
    assert resume(store, tmp_path, 20) == 15


def test_kills_at_random_moments(tmp_path):
    store, model = tmp_path / "store", Model(log=str(tmp_path))
    moments = random.Random(1)
    settings = {"size": 2000, "pause": 0.003}  # the driver is nearly always in a transaction
    counts = []
    for kill in range(8):
        started = len(model.notes("started"))
        with launch(store, tmp_path, 600, **settings) as process:
            if kill < 2:  # while the store is being made
                wait_until(store.exists)
            else:
                wait_until(lambda: len(model.notes("started")) > started or process.poll() is not None)  # noqa: B023
                if kill == 7:  # on a slow disk, no commit may have ended yet
                    wait_until(lambda: saved(store))
                time.sleep(moments.uniform(0, 0.08))
            process.send_signal(signal.SIGINT if kill == 4 and os.name == "posix" else KILL)
        counts.append(saved(store))
    assert counts == sorted(counts) and counts[-1] > 0
    assert resume(store, tmp_path, 600, **settings) == 600 - counts[-1]


@pytest.mark.parametrize("seeds", [(None, None), (1, 2)])
def test_two_commands_on_one_new_store(tmp_path, seeds):
    store = tmp_path / "store"
    processes = [launch(store, tmp_path, 150, seed=seed, together=2, pause=0.002) for seed in seeds]
    results = [json.loads(process.communicate(timeout=60)[0]) for process in processes]
    for result in results:
        assert result["logliks"] == expected(result["seed"], 150)
    assert saved(store) == 150 * len(set(seeds))


@posix_only
def test_a_full_disk_is_explained_and_keeps_what_was_saved(tmp_path):
    store = tmp_path / "store"
    settings = {"size": 5000, "pause": 0.01}
    assert resume(store, tmp_path, 3, **settings) == 3
    with launch(store, tmp_path, 40, disk=600_000, **settings) as process:
        _, message = process.communicate(timeout=60)
    assert process.returncode == 1
    assert "full" in message and "is kept" in message and "Traceback" not in message
    kept = saved(store)
    assert 3 <= kept < 40
    assert resume(store, tmp_path, 40, **settings) == 40 - kept
