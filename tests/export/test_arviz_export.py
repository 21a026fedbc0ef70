import json
import os
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest

from pompdsl.export.arviz_export import to_arviz
from pompdsl.export.files import write_netcdf

DRAWS = ("chain", "draw")


@pytest.fixture(params=["in memory", "our file", "their file"])
def export(request, tmp_path):
    def export(*arguments):
        data = to_arviz(*arguments)
        if request.param == "in memory":
            return data
        import arviz

        path = str(tmp_path / "x.nc")
        write_netcdf(data, path) if request.param == "our file" else data.to_netcdf(path)
        return arviz.from_netcdf(path)

    return export


def test_values_coordinates_and_attributes_survive(export):
    beta = np.random.default_rng(1).normal(size=(2, 50))
    groups = {
        "posterior": {"β": (DRAWS, beta)},
        "sample_stats": {"accepted": (DRAWS, beta > 0)},
        "observed_data": {"cases": (("day",), [1, None, 3])},
        "estimates": {"loglik": ((), -np.inf), "cov": (("name", "name"), np.eye(2))},
    }
    attrs = {"source": "param β = 1\n", "seed": 2**63 - 1, "exact": True, "se": None, "fixed": {"a": 1}}
    data = export(groups, {"day": [1.5, 2, 4], "name": ["a", "β"], "unused": [1]}, attrs)
    assert type(data).__name__ == ("InferenceData" if version("arviz").startswith("0.") else "DataTree")
    np.testing.assert_array_equal(data["posterior"]["β"], beta)
    np.testing.assert_array_equal(data["posterior"]["draw"], np.arange(50))
    assert data["sample_stats"]["accepted"].dtype == bool
    np.testing.assert_array_equal(data["observed_data"]["cases"].sel(day=[2, 4]), [np.nan, 3])
    assert data["estimates"]["cov"].sel(name="β", name_="β") == 1
    assert data["estimates"]["loglik"] == -np.inf
    for holder in (data, *(data[group] for group in groups)):
        assert holder.attrs["source"] == attrs["source"]
        assert (holder.attrs["seed"], holder.attrs["exact"]) == (2**63 - 1, 1)
        assert json.loads(holder.attrs["fixed"]) == {"a": 1}
        assert "se" not in holder.attrs


def test_awkward_names_lose_nothing(export):
    names = ["a/b", "a_b", "chain", "chain_", "draw", "day/night", "day_night", ".", "", "x ", "posterior"]
    variables = {name: ((*DRAWS, "day/night"), np.full((1, 2, 3), i)) for i, name in enumerate(names)}
    data = export({"posterior": variables, "prior": dict(reversed(variables.items()))}, {}, {})
    for group in (data["posterior"], data["prior"]):
        found = {v.attrs.get("original_name", name): int(v.max()) for name, v in group.data_vars.items()}
        assert found == {name: i for i, name in enumerate(names)}
        assert [int(group[name].max()) for name in ("a_b_", "a_b", "chain__", "chain_")] == [0, 1, 2, 3]
        assert group["day_night"].attrs["original_name"] == "day/night"


def test_arviz_summarises_it():
    x = np.random.default_rng(2).normal(3, 1, size=(4, 250))
    data = to_arviz({"posterior": {"x": (DRAWS, x)}}, {}, {})
    import arviz

    assert float(arviz.summary(data).loc["x", "mean"]) == pytest.approx(x.mean(), abs=0.01)


def test_the_first_use_is_silent(tmp_path):
    script = "from pompdsl.export.arviz_export import *; to_arviz({'posterior': {'x': (('draw',), [1])}})"
    import matplotlib

    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    run = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
