import csv
import json
import os
import signal
import stat
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pompdsl.errors import PompError, UsageError
from pompdsl.export.files import check_writable, replace_whole, strict_json, write_csv, write_figure

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and signals")


def test_checking_leaves_no_trace(tmp_path):
    (tmp_path / "old.csv").write_text("old")
    check_writable(tmp_path / "old.csv", (".csv", ".nc"))
    check_writable(tmp_path / "new file.CSV", (".csv", ".nc"))
    assert os.listdir(tmp_path) == ["old.csv"]
    assert (tmp_path / "old.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("x.txt", "must end in .csv or .nc"),
        ("missing/x.csv", "no folder"),
        ("folder.csv", "is a folder"),
        ("x" * 300 + ".csv", "too long"),
        ("x\0.csv", "path of a file"),
    ],
    ids=["suffix", "no folder", "folder", "long", "nul"],
)
def test_unwritable_outputs_are_named(tmp_path, name, cause):
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(UsageError, match=cause):
        check_writable(tmp_path / name, (".csv", ".nc"))


@pytest.mark.skipif(os.name != "posix" or os.geteuid() == 0, reason="needs permissions that bind")
def test_read_only_places_are_refused(tmp_path):
    (tmp_path / "locked").mkdir(mode=0o500)
    (tmp_path / "x.csv").touch(mode=0o400)
    with pytest.raises(UsageError, match="Permission denied"):
        check_writable(tmp_path / "locked/x.csv")
    with pytest.raises(UsageError, match="read-only"):
        check_writable(tmp_path / "x.csv")


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "x.csv")
    with pytest.raises(UsageError, match="not an ordinary file"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "x.csv")


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replace_whole(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["x.csv"]


@posix
def test_a_killed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text("old")
    script = """
import os, sys
from pompdsl.export.files import replace_whole
with replace_whole(sys.argv[1]) as temporary:
    temporary.write_text("half")
    os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert path.read_text() == "old"


@posix
def test_a_full_disk_keeps_the_old_files(tmp_path):
    for name in ("x.csv", "x.nc"):
        (tmp_path / name).write_text("old")
    script = """
import resource, numpy as np, pandas as pd, xarray as xr
from pompdsl.export.files import write_csv, write_netcdf
from pompdsl.errors import PompError
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
x = np.arange(10_000.0)
tree = xr.DataTree(xr.Dataset({"x": ("i", x)}))
for write, value, path in [(write_csv, pd.DataFrame({"x": x}), "x.csv"), (write_netcdf, tree, "x.nc")]:
    try:
        write(value, path)
    except PompError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == "Cannot write x.csv: File too large.\nCannot write x.nc: File too large.\n"
    assert (run.returncode, run.stderr) == (0, "")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"x.csv": "old", "x.nc": "old"}


@posix
def test_permissions_and_links_are_kept(tmp_path):
    plain, real, link, new = (tmp_path / name for name in ("plain", "real", "link", "new"))
    plain.touch()
    real.touch()
    real.chmod(0o640)
    link.symlink_to("real")
    for path in (link, new):
        with replace_whole(path) as temporary:
            temporary.write_text("fresh")
    assert link.is_symlink() and real.read_text() == "fresh"
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    assert new.stat().st_mode == plain.stat().st_mode


def rows_of(path, delimiter=","):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, delimiter=delimiter))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_cannot_become_a_formula(tmp_path, dtype):
    cells = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "\r=1", "a;=1", "a\r=1", "-1+1", None]
    frame = pd.DataFrame({"n": 1, "=head": pd.Series(cells, dtype=dtype)})
    before = frame.copy()
    write_csv(frame, tmp_path / "x.csv")
    rows = rows_of(tmp_path / "x.csv")
    assert rows[:2] == [["n", "'=head"], ["1", "'=1+1"]]
    assert len(rows) == 12 and rows[-1] == ["1", ""]
    for delimiter in ",;\t":
        for row in rows_of(tmp_path / "x.csv", delimiter):
            assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in row)
    pd.testing.assert_frame_equal(frame, before)


def test_numbers_stay_numbers_to_the_last_digit(tmp_path):
    x = np.append(np.random.default_rng(1).normal(size=20), [-np.inf, np.nan])
    frame = pd.DataFrame({"β": x, "mixed": x.astype(object), "text": "-1.5e3", "k": -3})
    write_csv(frame.rename_axis("row"), tmp_path / "x.csv")
    header, *rows = rows_of(tmp_path / "x.csv")
    assert header == ["row", "β", "mixed", "text", "k"]
    back = {
        name: [float(cell or "nan") for cell in cells] for name, *cells in zip(header, *rows, strict=True)
    }
    np.testing.assert_array_equal(back["β"], x)
    np.testing.assert_array_equal(back["mixed"], x)
    assert set(back["text"]) == {-1500} and set(back["k"]) == {-3}


def test_figures_take_their_format_from_the_name(tmp_path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1, 1))
    for name, start in {"x.PNG": b"\x89PNG", "x.pdf": b"%PDF", "x.svg": b"<?xml"}.items():
        write_figure(figure, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(PompError, match=r"must end in \.png"):
        write_figure(figure, tmp_path / "x.doc")


def test_json_is_strict():
    value = {"a": np.array([[1.5, np.nan]]), "b": (np.int64(2**62), -np.inf, np.float32("inf")), 3: np.True_}
    parsed = json.loads(strict_json(value), parse_constant=pytest.fail)
    assert parsed == {"a": [[1.5, None]], "b": [2**62, None, None], "3": True}


@pytest.mark.parametrize(
    ("name", "breakage", "cause"),
    [
        pytest.param("x.nc", "sys.modules['h5py'] = None", "h5py", marks=pytest.mark.slow),
        ("x.nc", "import h5py; del h5py.File", "AttributeError"),
        ("x.jpg", "sys.modules['PIL'] = None", "PIL"),
    ],
    ids=["absent", "mismatched", "picture"],
)
def test_broken_libraries_are_found_before_the_work(tmp_path, name, breakage, cause):
    flag = "--out" if name.endswith(".nc") else "--plot"
    script = f"import sys; {breakage}\nfrom pompdsl.cli.main import run\nsys.exit(run(sys.argv[1:]))"
    command = [sys.executable, "-c", script, "pfilter", "no such model.pomp", flag, name]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode and f"Cannot write {name}" in run.stderr and cause in run.stderr
    assert "pip install" in run.stderr and "Traceback" not in run.stderr
    assert not os.listdir(tmp_path)


def test_a_finished_file_that_cannot_take_its_place_is_kept(tmp_path):
    with pytest.raises(PompError, match="The whole output is in") as caught:  # noqa: SIM117
        with replace_whole(tmp_path / "x.csv") as temporary:
            temporary.write_text("result")
            (tmp_path / "x.csv").mkdir()
    (kept,) = tmp_path.glob("x-rescued-*.csv")
    assert str(kept) in str(caught.value) and kept.read_text() == "result"
