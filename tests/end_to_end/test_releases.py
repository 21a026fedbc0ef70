"""What lets a later release use an earlier one's programs and stores."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from end_to_end.harness import TINY, rows
from end_to_end.interface import facts
from scipy.stats import poisson
from support import MODELS

import pompdsl
from pompdsl.runs.encoding import decode, encode

FIXTURE = Path(__file__).parent / "store_v1"
FIT = json.loads((FIXTURE / "fit.json").read_text())
FINGERPRINTS = {
    "boarding_school": "a447f7524520dcfaf55c899c6b40fc49",
    "london_measles": "f95dc71e3059fab6cbff673e77301a3d",
}


@pytest.fixture
def old(command):
    return shutil.copytree(FIXTURE, "old")


@pytest.mark.parametrize("name", FINGERPRINTS)
def test_fingerprints_stay_as_they_were(name):
    """Stores file evaluations under these. If they move, users' stored points are lost to their models.

    A new field in a class of the resolved model moves them all, unless the fingerprint leaves it out.
    """
    assert pompdsl.load(name).fingerprint == FINGERPRINTS[name]


def test_the_version_1_store_opens_whole(command, old):
    flu, line = command(f"results {old}")["models"]
    assert (flu["name"], flu["units"], flu["methods"], flu["seeds"]) == (
        "boarding_school",
        18,
        {"fit": 9},
        {"fit": 11},
    )
    assert all(flu[key] == FIT[key] for key in ("loglik", "se", "params", "constants"))
    assert (line["name"], line["units"], line["methods"]) == ("linear_counts", 1, {"sweep": 100})
    assert all(encode(decode(unit[-1])) == unit[-1] for unit in rows(old, "units"))
    assert Path(old, "results.sqlite").read_bytes() == (FIXTURE / "results.sqlite").read_bytes()


def test_it_exports_the_likelihoods_that_went_in(command, old):
    import xarray as xr

    command(f"results {old} --out all.csv")
    command(f"results {old} --out all.nc")
    table, then = pd.read_csv("all.csv"), pd.read_csv(FIXTURE / "export.csv")
    pd.testing.assert_frame_equal(table[then.columns], then, check_exact=True)
    np.testing.assert_allclose(xr.load_dataset("all.nc", group="constant_data")["loglik"], then["loglik"])
    data, swept = pd.read_csv(MODELS / "data" / "linear_counts.csv"), table[table["method"] == "sweep"]
    truth = [poisson.logpmf(data["y"], a * data["x"] + b).sum() for a, b in swept[["a", "b"]].to_numpy()]
    np.testing.assert_allclose(swept["loglik"], truth, rtol=1e-10)


def test_a_later_release_runs_its_own_tasks_and_keeps_the_points_and_seeds(command, old, monkeypatch):
    monkeypatch.setattr(pompdsl, "__version__", "99.0")
    assert (
        command(f"forecast boarding_school --horizon 1 --particles 100 --store {old}")["params"]
        == FIT["params"]
    )
    command(f"sweep linear_counts --samples 100 --store {old}")
    assert command.ran
    assert command(f"fit boarding_school --starts 2 {TINY} --store {old}")["seed"] == 11
    for table in ("units", "evaluations"):
        assert rows(old, table) > rows(shutil.copytree(FIXTURE, table), table)


def test_no_released_interface_has_shrunk():
    """Each file is what interface.py printed at that release. Never make one again."""
    released = sorted(Path(__file__).parent.glob("interface_*.txt"))
    promised = {fact for path in released for fact in path.read_text(encoding="utf-8").splitlines()}
    assert len(promised) > 1000
    assert sorted(promised - facts()) == []
