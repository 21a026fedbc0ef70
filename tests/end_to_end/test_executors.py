"""Real models on worker processes that never see the model's files."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from end_to_end.harness import PATIENCE, posix_only, write_flu
from end_to_end.spy import notes
from end_to_end.workers import spawned_pool
from runs.standins import wait_until

import pompdsl
from pompdsl.export.files import strict_json

pytestmark = posix_only

TINY = {"particles": 100, "iterations": 3, "reps": 2, "seed": 1}
METHODS = {
    "fit": partial(pompdsl.fit, starts=8, **TINY),
    "derived profile": partial(pompdsl.profile, name="R0", range=(2, 4), points=8, starts=1, **TINY),
    "sweep": partial(pompdsl.weighted_mean, samples=128, particles=50, seed=1),
    "pmcmc": partial(
        pompdsl.pmcmc, draws=10, warmup=10, chains=2, particles=50, fixed=["rho", "mu_I"], seed=1
    ),
}
fit = METHODS["fit"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    write_flu(folder)
    loaded = pompdsl.load(folder / "flu.pomp")
    shutil.rmtree(folder)
    return loaded


def whole(result):
    return strict_json(result.to_dict()), result.to_frame().to_csv()


def fit_and_kill_a_worker(model, executor, folders):
    """The first worker dies with a search in hand, once the second has finished one."""
    victim, survivor = folders

    def searches():
        return notes(survivor, "finished").count("search_task")

    before = searches()
    for folder in folders:  # so that each gets a search
        (folder / "hold").touch()
    with ThreadPoolExecutor(1) as background:
        try:
            running = background.submit(fit, model, executor=executor)
            wait_until(lambda: notes(victim, "held") or running.done(), PATIENCE)
            (survivor / "hold").unlink()
            wait_until(lambda: searches() > before or running.done(), PATIENCE)
            assert not running.done(), running.result()
            os.kill(int(notes(victim, "held")[0]), signal.SIGKILL)
        finally:
            for folder in folders:
                (folder / "hold").unlink(missing_ok=True)
        return running.result(PATIENCE)


@pytest.fixture(scope="module")
def local(model):
    return {name: whole(method(model)) for name, method in METHODS.items()}


def fault(model, executor):
    with pytest.raises(pompdsl.ModelFault, match="rate of R1 -> none is -1") as caught:
        pompdsl.pfilter(model, 200, 4, params={"mu_R1": -1}, seed=1, executor=executor)
    assert not hasattr(caught.value, "__notes__")
    return str(caught.value), [found.to_dict() for found in caught.value.diagnostics]


def test_a_dask_worker_is_killed_and_each_compiles_the_model_once(model, local, cluster):
    assert whole(fit(model, executor=cluster.executor)) == local["fit"]
    assert whole(fit_and_kill_a_worker(model, cluster.executor, cluster.folders)) == local["fit"]
    assert len(cluster.executor.nthreads()) == 1
    searching = f"rprocess_{model._system.compiled.program(varying=True).key}"
    for folder in cluster.folders:
        compiled = notes(folder, "compiled")
        assert searching in compiled and len(compiled) == len(set(compiled))


@pytest.mark.parametrize("name", METHODS)
def test_dask_gives_the_local_results(model, local, cluster, name):
    assert whole(METHODS[name](model, executor=cluster.executor)) == local[name]


def test_a_fault_on_a_dask_worker_is_the_same_error(model, cluster):
    assert fault(model, cluster.executor) == fault(model, None)


def test_a_process_pool_does_all_this_and_threads_take_over_when_it_breaks(model, local, tmp_path):
    with spawned_pool(tmp_path) as (pool, folders):
        assert {name: whole(method(model, executor=pool)) for name, method in METHODS.items()} == local
        assert fault(model, pool) == fault(model, None)
        with pytest.warns(RuntimeWarning, match="A worker died"):
            assert whole(fit_and_kill_a_worker(model, pool, folders)) == local["fit"]
