import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from runs.standins import Fussy, Model, die_once, expected, fail, logliks, search, starts, wait_until

import pompdsl
from pompdsl.errors import PompError, UsageError
from pompdsl.runs import remote
from pompdsl.runs.runner import Runner
from pompdsl.runs.store import read_models


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(
    scope="module", params=[lambda: ThreadPoolExecutor(2), processes], ids=["threads", "processes"]
)
def executor(request):
    with request.param() as executor:
        yield executor


def test_results_equal_the_local_ones(executor, tmp_path):
    model = Model(log=str(tmp_path))
    with Runner(model, "fit", executor=executor, store=tmp_path) as runner:
        runner.map(search, starts(1, 10))
        outcomes = runner.map(search, starts(1, 30))
    assert repr(outcomes) == repr(Runner(Model(), "fit").map(search, starts(1, 30)))
    assert read_models(tmp_path)[0].units == len(model.notes("started")) == 30
    assert len(model.notes("unpickled")) == len(set(model.notes("unpickled")))


def test_the_first_tasks_error_comes_back_as_it_was(executor):
    tasks = [{"index": index, "pause": 0.2 * (index == 0)} for index in range(50)]
    with pytest.raises(Fussy, match="trouble in 0") as caught:
        Runner(Model(), "fit", executor=executor).map(fail, tasks)
    assert caught.value.index == 0


def test_few_units_are_in_flight():
    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            futures.append(super().submit(*arguments))
            in_flight.append(sum(not future.done() for future in futures))
            return futures[-1]

    futures, in_flight = [], []
    with Counting(2) as executor:
        Runner(Model(), "fit", executor=executor).map(search, starts(1, 40, pause=0.002))
    assert len(futures) == 40 and max(in_flight) <= 4


def test_an_error_stops_units_on_the_users_threads(tmp_path):
    model = Model(log=str(tmp_path))
    with ThreadPoolExecutor(2) as executor, pytest.raises(Fussy):
        Runner(model, "fit", executor=executor).map(
            fail, [{"index": 0, "pause": 0.1}, {"index": 1, "hang": 1}]
        )
    assert len(model.notes("stopped")) == len(model.notes("hanging"))


def test_the_run_outlives_a_broken_process_pool(tmp_path):
    model = Model(log=str(tmp_path))
    with processes() as executor, Runner(model, "fit", executor=executor) as runner:
        with pytest.warns(RuntimeWarning, match="worker died"):
            assert logliks(runner.map(die_once, starts(1, 12, driver=os.getpid()))) == expected(1, 12)
        assert logliks(runner.map(search, starts(2, 3))) == expected(2, 3)


def test_an_executor_that_was_shut_down():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    with pytest.raises(UsageError, match="does not accept work"):
        Runner(Model(), "fit", executor=executor).map(search, starts(1, 1))


def test_an_executor_shut_down_in_mid_run(tmp_path):
    model, executor = Model(log=str(tmp_path)), ThreadPoolExecutor(1)

    def shut_down():
        wait_until(lambda: model.notes("started"))
        executor.shutdown(cancel_futures=True)

    threading.Thread(target=shut_down).start()
    with pytest.raises(PompError, match="executor"):
        Runner(model, "fit", executor=executor).map(search, starts(1, 1000, pause=0.02))


def test_a_worker_of_another_version_refuses():
    _, error = remote.unpack(remote.run_task("batch", search, remote.Parcel("model", b"", "0.0"), b""))
    assert f"A worker has pompdsl {pompdsl.__version__}" in str(error)
