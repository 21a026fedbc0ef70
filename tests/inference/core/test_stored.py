"""`results`, and the files that `--params` reads."""

import json

import pytest
from model_support import model_of

import pompdsl
from pompdsl import PompError, UsageError
from pompdsl.inference.core.saved_params import read_params

TEXT = """
const D = 2, rate = 1/D
param m = 8 positive
param se = 1 positive
let mean = m*rate
y ~ Normal(mean, se)
"""


@pytest.fixture(scope="module")
def model():
    return model_of(TEXT, y=[4.0, 6.0])


@pytest.fixture(scope="module")
def store(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    pompdsl.evaluate(model, {"m": [6, 10, 12], "se": [1, 2, 3]}, store=folder)
    pompdsl.slice(pompdsl.load("linear_counts"), "a", points=10, store=folder)
    return folder


def test_a_store_lists_its_models(model, store):
    found = pompdsl.results(store)
    own, linear = found.models
    assert (found.evaluations, own["methods"], linear["methods"]) == (13, {"evaluate": 3}, {"slice": 10})
    assert (own["params"], own["constants"]) == ({"m": 10, "se": 2}, {"D": 2, "rate": 0.5})
    assert linear["loglik"] == pytest.approx(-390.22883)
    assert "13 evaluations of 2 models" in repr(found) and len(found.plot().axes) == 3
    assert list(found.to_frame()["params.se"][:3]) == [2, 3, 1]


def test_one_model_of_a_store(model, store):
    for choice in (model, "model", model.fingerprint[:6]):
        frame = pompdsl.results(store, choice).to_frame()
        assert len(frame) == 3 and "a" not in frame.columns
    with pytest.raises(UsageError, match="It has: model"):
        pompdsl.results(store, "sir")


def test_exports_give_each_model_its_best_point(model, store, tmp_path):
    import xarray

    found = pompdsl.results(store)
    for name in ("all.csv", "all.json"):
        found.save(tmp_path / name)
        assert read_params(tmp_path / name, model._system) == {"m": 10, "se": 2, "D": 2}
        assert read_params(tmp_path / name, pompdsl.load("linear_counts")._system) == pytest.approx(
            {"a": 0.1, "b": 10}
        )
    found.save(tmp_path / "all.nc")
    table = xarray.load_dataset(tmp_path / "all.nc", group="constant_data")
    assert list(table["loglik"]) == list(found.to_frame()["loglik"])


def test_a_store_with_no_evaluations(model, tmp_path):
    pompdsl.evaluate(model, {"m": [-1]}, store=tmp_path)
    found = pompdsl.results(tmp_path)
    assert found.evaluations == 0 and found.models[0]["loglik"] is None
    assert "0 evaluations" in repr(found) and found.plot().axes
    found.save(tmp_path / "none.nc")


def test_reading_makes_no_store(tmp_path):
    with pytest.raises(PompError):
        pompdsl.results(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_results_are_read_back(model, tmp_path, suffix):
    path = tmp_path / f"result.{suffix}"
    pompdsl.fit(model, 3, params={"D": 4}, seed=1).save(path)
    assert read_params(path, model._system) == pytest.approx({"m": 20, "se": 1, "D": 4}, rel=1e-3)
    pompdsl.slice(model, "m", range=(5, 15)).save(path)
    assert model.with_params(read_params(path, model._system)).params == {"m": 10, "se": 1}


@pytest.mark.parametrize(
    "content",
    [
        json.dumps({"m": 3, "se": 2, "mean": 1.5, "other": 9}),
        json.dumps({"mean": {"m": 3, "se": 2}, "sd": {"m": 1, "se": 1}}),
        json.dumps({"params": {"m": 3, "se": 2}, "se": 0.1, "constants": {"D": None}}),
        json.dumps({"m": 3, "se": 2}).encode("utf-16"),
        "m,se\n3,2\n",
        "loglik,m,se,mean,start_m\n-9,1,1,0,4\nNA,5,5,0,4\n-2,3,2,0,4\n-inf,7,7,0,4\n",
        "nll,m,se\n9,1,1\n2,3,2\n",
        "name,value\nm,3\nse,2\nloglik,-40\n",
        "parameter;estimate;sd\nm;3,0;0,5\nse;2,0;0,1\n",
        "m,3\nse,2\n",
        "m = 3.0\r\nse = 2e0",
    ],
)
def test_forms_of_file(model, tmp_path, content):
    path = tmp_path / "values"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert read_params(path, model._system) == {"m": 3, "se": 2}


def test_a_constant_that_follows_another_still_follows_it(model, tmp_path):
    path = tmp_path / "values.json"
    path.write_text('{"D": 4, "rate": 0.25}')
    assert model.with_params(read_params(path, model._system)).with_params({"D": 5}).constants["rate"] == 0.2
    path.write_text('{"D": 4, "rate": 3}')
    assert read_params(path, model._system) == {"D": 4, "rate": 3}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"Beta": 2}', "no value for any parameter.*It has Beta"),
        ("day,cases\n1,2\n2,3\n", "no value for any parameter"),
        ('{"m": 2', "not valid JSON"),
        ('{"m": "two"}', "`m` needs a number"),
        ('{"m": -2}', "values: `m` is declared positive"),
        ('{"error": "x", "diagnostics": [], "warnings": []}', "command that failed"),
        ("m,D\n1,2\n3,4\n", "no `loglik` column"),
        ("m,loglik\n1,-inf\n3,NA\n", "finite log likelihood"),
        (None, "no file"),
    ],
)
def test_unusable_files(model, tmp_path, content, words):
    if content:
        (tmp_path / "values").write_text(content)
    with pytest.raises(PompError, match=words):
        read_params(tmp_path / "values", model._system)
