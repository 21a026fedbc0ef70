"""Windows and macOS, imitated on any system. Those marked `on_windows` meet the real thing."""

import errno
import os
import re
import runpy
import stat
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath

import pytest
from support import MODELS, ROOT

import pompdsl
from pompdsl import host
from pompdsl.cli.main import _as_a_shell_gives
from pompdsl.data.survey.looking import survey
from pompdsl.errors import KeptAside, UsageError
from pompdsl.export.files import check_writable, replace_whole
from pompdsl.runs.database import Database

on_windows = pytest.mark.skipif(os.name != "nt", reason="needs Windows")
elsewhere = pytest.mark.skipif(os.name == "nt", reason="an imitation of Windows")

GREEK = "# Épidémie\nparam β = 3 positive\nstate X ~ Normal(β, 1)\ny ~ Normal(X, 1)\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(host, "WINDOWS", True)
    monkeypatch.setattr(host, "_WAITS", (0, 0, 0))


def write(path, content=b"new"):
    with replace_whole(path) as temporary:
        temporary.write_bytes(content)


def refuse_moves(monkeypatch, name, times):
    """As Windows does while some program has the file of this name open."""
    left = iter(range(times))

    def refusing(move):
        def refused(source, target):
            if Path(target).name == name and next(left, None) is not None:
                raise PermissionError(errno.EACCES, "It is being used by another process")
            move(source, target)

        return refused

    for each in ("replace", "rename"):
        monkeypatch.setattr(os, each, refusing(getattr(os, each)))


@elsewhere
def test_a_store_on_a_network_share(monkeypatch):
    """Here the share's path is only the odd name of a file in the current folder."""
    with monkeypatch.context() as patched:
        patched.setattr(Path, "absolute", lambda path: PureWindowsPath(r"\\server\share") / path)
        Database("runs", create=True).close()
    assert Path(r"\\server\share\runs\results.sqlite").read_bytes().startswith(b"SQLite format 3")


@pytest.mark.parametrize("name", ["50% of #1 é&mode=ro", "long/" * 60], ids=["signs", "long"])
def test_stores_outputs_and_models_under_awkward_paths(name):
    Database(name, create=True).close()
    with closing(Database(name, create=False)) as database:
        assert database.read(lambda db: db.execute("SELECT count(*) FROM units").fetchone()) == (0,)
    write(check_writable(Path(name, "y.csv")), b"time,y\n1,2\n")
    write(Path(name, "m.pomp"), f'data "y.csv" by time\n{GREEK}'.encode())
    assert pompdsl.load(Path(name, "m.pomp")).data["y"].tolist() == [2]


@pytest.mark.parametrize(
    ("start", "given"),
    [
        ("C:/a/../b/", "\\\\?\\C:\\b\\"),
        ("\\\\server\\share\\", "\\\\?\\UNC\\server\\share\\"),
        ("\\\\?\\C:\\",) * 2,
    ],
)
def test_long_paths_get_the_prefix_that_lifts_the_limit(windows, start, given):
    assert str(host.any_length(Path(start + "x" * 250))) == given + "x" * 250
    assert host.any_length(Path(start + "x")) == Path(start + "x")


@pytest.mark.parametrize("name", ["fit 12:30.csv", "why?.csv", "aux.csv", "NUL.json", "com1 .tar.csv"])
def test_names_that_windows_refuses_are_found_before_the_work(windows, name):
    with pytest.raises(UsageError, match="Windows"):
        check_writable(name)
    assert check_writable("auxiliary.csv") and not os.listdir()


def test_a_file_open_in_a_spreadsheet_is_found_before_the_work_and_kept_aside_after(windows, monkeypatch):
    write("fit.csv", b"old")
    refuse_moves(monkeypatch, "fit.csv", 100)
    with pytest.raises(UsageError, match="another program has it open"):
        check_writable("fit.csv")
    with pytest.raises(KeptAside, match="fit-rescued-"):
        write("fit.csv")
    assert sorted(path.read_bytes() for path in Path().iterdir()) == [b"new", b"old"]


@on_windows
def test_a_file_that_is_really_open():
    write("fit.csv", b"old")
    with open("fit.csv", "rb"), pytest.raises(UsageError, match="another program has it open"):
        check_writable("fit.csv")
    assert check_writable("fit.csv").read_bytes() == b"old"


def test_a_virus_scanner_is_waited_for(windows, monkeypatch):
    refuse_moves(monkeypatch, "fit.csv", 2)
    write("fit.csv")
    assert os.listdir() == ["fit.csv"]


@pytest.mark.parametrize(("kind", "code"), [(stat.S_ISDIR, errno.EACCES), (stat.S_ISREG, errno.ENOTSUP)])
def test_folders_and_network_disks_that_cannot_be_synced(monkeypatch, kind, code):
    def sync(descriptor):
        if kind(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", sync)
    write(check_writable("fit.csv"))
    assert Path("fit.csv").read_bytes() == b"new"


def show_script(**variables):
    """With a default encoding that is not UTF-8."""
    Path("m.pomp").write_bytes(GREEK.replace("\n", "\r\n").encode("utf-8-sig"))
    write("y.csv", b"time,y\r\n1,2\r\n")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONIOENCODING"}
    environment |= {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", **variables}
    command = [sys.executable, "-m", "pompdsl", "show", "m.pomp", "--data=y.csv", "--code=numpy"]
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout


def test_a_script_printed_into_a_file_is_utf8_whatever_the_code_page():
    script = show_script()
    assert "β".encode() in script and compile(script, "m.py", "exec")


def test_a_console_without_greek_gets_escapes():
    assert b"\\u03b2" in show_script(PYTHONIOENCODING="cp850")


def test_a_model_written_on_windows_finds_its_table():
    Path("tables").mkdir()
    write("tables/y.csv", b"time,y\r\n1,2\r\n")
    assert pompdsl.compile(f'data "tables\\y.csv" by time\n{GREEK}').data["y"].tolist() == [2]


def test_the_year_of_a_table_is_not_that_of_its_folder():
    Path("work 2024").mkdir()
    write("work 2024/flu 2011.csv", b"week,cases\n50,1\n51,4\n52,9\n1,7\n2,3\n3,5\n")
    statements = " ".join(survey("work 2024\\flu 2011.csv", None).statements())
    assert set(re.findall(r"20\d\d", statements.rpartition('.csv"')[2])) == {"2011"}


def test_the_shell_of_windows(windows):
    for name in ("b.pomp", "a.pomp", "2k"):
        Path(name).touch()
    assert _as_a_shell_gives(["*.pomp", "2*", "c*.pomp"]) == ["a.pomp", "b.pomp", "2*", "c*.pomp"]
    assert host.shell_word("my flu.pomp") == '"my flu.pomp"'


def test_the_size_of_memory_is_known():
    assert 2**29 < host.memory_bytes() < 2**46


def test_a_spawned_worker_can_import_the_command_without_running_it():
    assert runpy.run_module("pompdsl.__main__", run_name="__mp_main__")["main"]


def test_a_checkout_suits_every_file_system():
    names = [
        path.relative_to(ROOT)
        for top in ("pompdsl", "docs", "tests", MODELS)
        for path in (ROOT / top).rglob("*")
    ]
    assert len({str(name).casefold() for name in names}) == len(names)
    assert max(len(str(name)) for name in names) < 150
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(host, "WINDOWS", True)
        assert not [name for name in names if host.fault_in_name(name.name)]
