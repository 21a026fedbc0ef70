"""A file that passes the check before the work, and still cannot be written after it."""

import errno
import json
import os
import shutil
import tempfile
from pathlib import Path

import click
import pytest

from pompdsl.cli.common import Invocation
from pompdsl.cli.main import run
from pompdsl.export import files
from pompdsl.inference.filtering.pfilter import FilterResult

FILTER = ["pfilter", "boarding_school", "--particles=50", "--reps=2", "--seed=1", "--threads=1"]


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    for name in ("here/out", "home", "temporary"):
        (tmp_path / name).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))


def after_the_work(monkeypatch, event):
    show = Invocation.show

    def interrupted(*arguments):
        event()
        show(*arguments)

    monkeypatch.setattr(Invocation, "show", interrupted)


def fill(monkeypatch, *full):
    sync = files._sync

    def refusing(path, flags):
        if path.parent.name in full:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(path, flags)

    after_the_work(monkeypatch, lambda: monkeypatch.setattr(files, "_sync", refusing))


def fail(*arguments):
    raise ValueError("numpy.dtype size changed")


def test_a_folder_that_goes_costs_neither_the_table_nor_the_plot(monkeypatch, capsys):
    assert run([*FILTER, "--out=whole.csv"]) == 0
    printed = capsys.readouterr().out
    after_the_work(monkeypatch, lambda: shutil.rmtree("out"))
    assert run([*FILTER, "--out=out/x.csv", "--plot=x.svg"]) == 1
    out, err = capsys.readouterr()
    (kept,) = Path.cwd().glob("x-rescued-*.csv")
    assert kept.read_bytes() == Path("whole.csv").read_bytes() and Path("x.svg").exists()
    assert out == printed and "error: Cannot write out/x.csv" in err and str(kept) in err


@pytest.mark.parametrize(("full", "refuge"), [("out here", "home"), ("out here home", "temporary")])
def test_a_full_disk_sends_the_result_to_another(monkeypatch, capsys, tmp_path, full, refuge):
    fill(monkeypatch, *full.split())
    assert run([*FILTER, "--out=out/x.json", "--json"]) == 1
    printed = json.loads(capsys.readouterr().out)
    (kept,) = (path for path in tmp_path.rglob("*") if path.is_file())
    assert kept.parent.name == refuge and str(kept) in printed["error"] and "No space" in printed["error"]
    assert json.loads(kept.read_bytes())["replicates"] == printed["replicates"]


def test_with_no_room_anywhere_the_result_is_still_printed(monkeypatch, capsys):
    fill(monkeypatch, "out", "here", "home", "temporary")
    assert run([*FILTER, "--out=out/x.csv"]) == 1
    out, err = capsys.readouterr()
    assert "Log likelihood" in out and "No other folder" in err


@pytest.mark.parametrize(("flag", "method"), [("--out=x.nc", "to_inference_data"), ("--plot=x.png", "plot")])
def test_a_library_that_fails_leaves_the_table_and_the_json(monkeypatch, capsys, flag, method):
    monkeypatch.setattr(files, "_rehearse", lambda suffix: None)
    monkeypatch.setattr(FilterResult, method, fail)
    assert run([*FILTER, flag]) == 1
    err, kept = capsys.readouterr().err, sorted(Path.cwd().glob("x*"), key=lambda path: path.suffix)
    assert [path.suffix for path in kept] == [".csv", ".json"]
    assert "dtype size changed" in err and all(str(path) in err for path in kept)


def test_printing_to_a_full_disk_loses_nothing(monkeypatch, capsys):
    echo = click.echo

    def refusing(message, err=False):
        if not err:
            raise OSError(errno.ENOSPC, "No space left on device")
        echo(message, err=True)

    monkeypatch.setattr(click, "echo", refusing)
    assert run(FILTER) == 1
    assert "Cannot print the result: No space" in capsys.readouterr().err
    assert json.loads(next(Path().glob("result-rescued-*.json")).read_bytes())["seed"] == 1


def test_an_output_never_replaces_the_data_under_any_name(capsys):
    assert run(["new", "boarding_school"]) == 0
    (data,), model = Path().glob("*.csv"), "boarding_school.pomp"
    before = data.read_bytes()
    if not os.path.exists(shouted := data.name.upper()):  # one file with two names, as on Windows and macOS
        os.link(data, shouted)
    for line in (["fit", model, "--out", shouted], ["show", model, "--out", model]):
        assert run(line) == 2 and "which this command reads" in capsys.readouterr().err
    assert data.read_bytes() == before
    assert run(["simulate", model, "--out", data.name]) == 0 and data.read_bytes() != before
