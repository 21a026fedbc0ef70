"""sweep, slice, compare and results, from the command line."""

import json

import pytest
from support import MODELS

from pompdsl.cli.main import run


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "counts.csv").write_bytes((MODELS / "data" / "linear_counts.csv").read_bytes())
    (tmp_path / "flat.pomp").write_text(
        'data "counts.csv" by x\nconst scale = 1\nparam b = 10 positive\ny ~ Poisson(scale*b)'
    )

    def call(line, code=0):
        assert run([*line.split(), "--json"]) == code
        return json.loads(capsys.readouterr().out)

    return call


def test_sweep(command, tmp_path):
    found = command("sweep linear_counts --samples 2e4 --seed 1 --out sweep.csv --plot sweep.png")
    assert found["sd"] == pytest.approx({"a": 0.008635, "b": 0.7049}, rel=0.05)
    assert found["correlation"]["b"] == pytest.approx({"a": -0.869, "b": 1}, rel=0.05)
    assert found["fmin_half"]["a"][0] < found["mean"]["a"] < found["fmin_half"]["a"][1]
    assert found["ess"] > 1000 and (found["seed"], found["warnings"]) == (1, [])
    assert (tmp_path / "sweep.png").stat().st_size
    assert command("sweep --table sweep.csv")["mean"] == pytest.approx(found["mean"])
    (tmp_path / "sweep.json").write_text(json.dumps(found))
    assert command("pfilter linear_counts --params sweep.json")["params"] == found["mean"]


def test_sweep_boxes(command):
    found = command("sweep linear_counts --samples 5000 --box a=0.09:0.11 --find-box --level 0.9 --seed 1")
    assert found["box"]["a"] == [0.09, 0.11] and found["box"]["b"] != [6.5, 14]
    assert "narrow" in found["warnings"][0] and found["level"] == 0.9


def test_slice(command):
    found = command("slice linear_counts a b --range b=8:12 --range 0.05:0.15 --points 3")
    assert found["values"] == {"a": pytest.approx([0.05, 0.1, 0.15]), "b": [8, 10, 12]}
    assert found["loglik"][1][1] == pytest.approx(-390.22883)


def test_compare_then_results(command, tmp_path):
    found = command(
        "compare flat.pomp linear_counts --nested --starts 3 --set scale=2 --fix a=0.094974 --store runs", 2
    )
    assert "cannot be nested" in found["error"]
    found = command(
        "compare flat.pomp linear_counts --nested --starts 3 --set scale=2 --store runs --out c.json"
    )
    flat, linear, *baselines = found["models"]
    assert (flat["name"], flat["constants"], found["best"]) == ("flat", {"scale": 2}, "linear_counts")
    assert linear["aic"] == pytest.approx(2 * 390.05863 + 4)
    assert len(baselines) == 2 and found["tests"][0]["p_value"] < 1e-20
    assert command("pfilter flat.pomp --params c.json")["loglik"] == pytest.approx(flat["loglik"])
    listed = command("results runs --out all.csv --plot all.svg")
    assert [entry["params"] for entry in listed["models"]] == [
        pytest.approx(m["params"], rel=1e-3) for m in (flat, linear)
    ]
    assert len((tmp_path / "all.csv").read_text().splitlines()) == listed["evaluations"] + 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sweep", "either a MODEL or --table"),
        ("sweep linear_counts --box 1:2", "NAME=LO:HI"),
        ("sweep --table counts.csv --fix a", "--fix needs a MODEL"),
        ("slice linear_counts a --range 0:1 --range 0:2", "at most one"),
        ("compare linear_counts boarding_school", "different data"),
        ("compare linear_counts flat.pomp --set c=1", "None of the models"),
        ("compare linear_counts flat.pomp --fix c", "None of the models"),
    ],
)
def test_bad_usage(command, line, words):
    assert words in command(line, 2)["error"]
