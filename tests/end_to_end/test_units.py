"""Models with units on workers, and killed and resumed."""

import signal
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from end_to_end.harness import PATIENCE, held_after, launch, posix_only, rows
from panel_support import GOMPERTZ, gompertz_logs, gompertz_panel, long_table
from ring_support import RING, ring, ring_data
from runs.standins import wait_until

import pompdsl
from pompdsl.export.files import strict_json

pytestmark = posix_only
LOGS, SITES = gompertz_logs(5, 40, seed=1), ring_data(6, 40)
MODELS = {"panel": lambda: gompertz_panel(LOGS, ["tau"]), "coupled": lambda: ring(SITES)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_dask_gives_the_local_results(cluster, kind):
    model = MODELS[kind]()
    for method in (
        partial(pompdsl.pfilter, model, 200, 3, means=True),
        partial(pompdsl.simulate, model, 3),
        partial(pompdsl.evaluate, model, {f"tau[{model.units[2]}]": [0.2, 0.3]}, 100),
    ):
        there, here = method(seed=1, executor=cluster.executor), method(seed=1)
        assert strict_json(there.to_dict()) == strict_json(here.to_dict())
        assert there.to_frame().equals(here.to_frame())
    with pytest.raises(pompdsl.ModelFault, match=f"`{model.units[2]}`"):
        pompdsl.pfilter(model, 50, params={f"tau[{model.units[2]}]": 0}, executor=cluster.executor)


@pytest.mark.parametrize("kind", ["panel", pytest.param("coupled", marks=pytest.mark.slow)])
def test_a_killed_filter_resumes_to_the_same_answer(command, kind):
    is_panel = kind == "panel"
    (long_table(np.exp(LOGS), "Y") if is_panel else ring(SITES).data).to_csv("units.csv", index=False)
    Path("units.pomp").write_text(GOMPERTZ.format(r="", sigma="", tau="[tank]") if is_panel else RING)
    line = "pfilter units.pomp --data units.csv --particles 20000 --reps 8 --seed 3"
    with launch(f"{line} --store runs --threads 1") as process:

        def kill_after_a_filter():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.002)
            with held_after("runs", 1) as reached:
                if reached:
                    process.send_signal(signal.SIGKILL)
            return reached

        wait_until(lambda: Path("runs/results.sqlite").exists() or process.poll() is not None, PATIENCE)
        wait_until(kill_after_a_filter, PATIENCE)
        process.communicate(timeout=PATIENCE)
    kept = len(rows("runs", "units"))
    resumed, rest = command(f"{line} --store runs"), len(command.ran)
    assert resumed == command(line) and kept and 0 < rest == len(command.ran) - kept
