import runpy

import numpy as np
import pytest
from support import MODELS

import pompdsl

SCRIPT = runpy.run_path(str(MODELS / "simulate_data.py"))


@pytest.mark.parametrize("name", pompdsl.ready_models())
def test_each_has_a_header_no_warning_and_a_likelihood(name):
    model = pompdsl.load(name)
    header = model.text.split("\n")[:3]
    assert header[1].startswith("# Shows ") and header[2].startswith("# Data: ")
    assert model.warnings == ()
    assert np.isfinite(pompdsl.pfilter(model, *((32, 1) if model.units else (200, 3)), seed=1).loglik)


def test_the_readme_lists_every_model_and_credits_every_file():
    readme = (MODELS / "README.md").read_text(encoding="utf-8")
    names = [*pompdsl.ready_models(), *(path.name for path in (MODELS / "data").glob("*.csv"))]
    assert [name for name in names if f"`{name}`" not in readme] == []


@pytest.mark.parametrize("series, header", SCRIPT["SERIES"])
def test_the_script_makes_tables_of_the_shipped_shape(series, header):
    lines = (MODELS / "data" / f"{series.__name__}.csv").read_text(encoding="utf-8").splitlines()
    table = np.array(list(series(np.random.default_rng(0))))
    assert lines[0] == header and table.shape == (len(lines) - 1, header.count(",") + 1)
