"""A panel's fit and posterior on workers, and a fit that is killed and resumed."""

import time
from functools import partial
from pathlib import Path

import pytest
from end_to_end.harness import PATIENCE, held_after, launch, posix_only, rows
from panel_support import gompertz_logs, gompertz_panel, pooled_panel
from runs.standins import wait_until

import pompdsl

pytestmark = posix_only

LOGS = gompertz_logs(3, 30, seed=1)


@pytest.mark.slow
def test_workers_change_no_number(cluster):
    fit = partial(pompdsl.fit, gompertz_panel(LOGS, ["tau"]), starts=2, particles=64, iterations=6, seed=1)
    pmcmc = partial(
        pompdsl.pmcmc, pooled_panel(3, 6, seed=1)[0], 10, warmup=10, chains=2, particles=32, seed=1
    )
    for method in (fit, pmcmc):
        assert method(executor=cluster.executor).to_frame().equals(method(threads=1).to_frame())


def test_a_killed_fit_resumes_to_the_same_answer(command):
    model = gompertz_panel(LOGS, ["tau"])
    Path("tanks.pomp").write_text(model.text)
    model.data.to_csv("tanks.csv", index=False)
    line = "fit tanks.pomp --data tanks.csv --starts 2 --effort 0.03 --seed 1"
    with launch(f"{line} --store runs --threads 1") as process:

        def kill_during_the_finish():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
            with held_after("runs", 12) as reached:
                if reached:
                    process.kill()
            return reached

        wait_until(lambda: Path("runs/results.sqlite").exists() or process.poll() is not None, PATIENCE)
        wait_until(kill_during_the_finish, PATIENCE)
        process.wait(PATIENCE)
    kept = rows("runs", "units")
    assert command(f"{line} --store runs --threads 2") == command(f"{line} --store whole --threads 1")
    assert kept < rows("runs", "units") == rows("whole", "units")
