"""The basic commands: flags, output, exit codes and Ctrl-C."""

import json
import os
import select
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pompdsl
from pompdsl.cli.main import COMMANDS, run


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, code=0):
        assert run(line.split()) == code
        out, err = capsys.readouterr()
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out + err

    return call


@pytest.mark.parametrize("name", sorted(pompdsl.ready_models()))
def test_every_ready_model_can_be_copied_and_checks_clean(command, name):
    assert name in command("new") and f"{name}.pomp" in command(f"new {name}")
    assert command(f"check {name}.pomp --json")["diagnostics"] == []
    assert pompdsl.load(f"{name}.pomp").fingerprint == pompdsl.load(name).fingerprint


def test_new_keeps_a_users_file(command):
    Path("consett.pomp").write_text("mine")
    assert "already here" in command("new consett", 2)
    assert os.listdir() == ["consett.pomp"] and Path("consett.pomp").read_text() == "mine"


def test_check_reports_positions_and_what_it_read(command):
    Path("bad.pomp").write_text("param Beta = 1 positive\nstate S = 9, I = 1\nS -> I at Bata*I\n")
    (found,) = command("check bad.pomp --json", 1)["diagnostics"]
    assert [found[key] for key in ("code", "severity", "line", "column")] == ["unknown-name", "error", 3, 11]
    assert "^^^^" in command("pfilter bad.pomp", 1) and "Beta" in command("check bad.pomp", 1)
    assert command("fit bad.pomp --json", 1)["diagnostics"] == [found]
    assert "14 rows" in command("check boarding_school")
    assert "Wrong:" in command("explain unknown-name")


def test_a_warning_is_not_a_failure(command):
    Path("m.pomp").write_text("param b = 1 positive; state S = 9, I = 1; S -> I at b*S*I/10; y ~ Poisson(I)")
    assert [found["severity"] for found in command("check m.pomp --json")["diagnostics"]] == ["warning"]
    assert len(command("simulate m.pomp --times 1:2 --json")["warnings"]) == 1


def test_pfilter_is_the_library_call(command):
    printed = command(
        "pfilter boarding_school --set Beta=7/2 --set N=700 --particles 1e3 --reps 3 --seed 5 --json"
    )
    result = pompdsl.pfilter(pompdsl.load("boarding_school"), 1000, 3, params={"Beta": 3.5, "N": 700}, seed=5)
    assert [printed[key] for key in ("loglik", "se", "replicates", "seed")] == [
        result.loglik,
        result.se,
        list(result.replicates),
        5,
    ]


def test_minus_infinity_is_null_and_exit_0(command):
    Path("m.pomp").write_text("data by day; state I = 5; I -> none at 1; y ~ Binomial(I, 0.5)")
    Path("d.csv").write_text("day,y\n1,9\n")
    printed = command("pfilter m.pomp --data d.csv --particles 50 --reps 2 --json")
    assert (printed["loglik"], printed["se"], printed["replicates"]) == (None, None, [None, None])
    assert "y = 9" in printed["warnings"][-1]


def test_fit_writes_its_files_and_its_result_starts_another_command(command):
    printed = command("fit linear_counts --fix b=10 --starts 3 --seed 1 --out f.csv --plot f.png --json")
    assert (
        printed["params"]["b"] == 10 and printed["aic"] == 2 - 2 * printed["loglik"] and printed["seed"] == 1
    )
    assert Path("f.png").read_bytes()[1:4] == b"PNG"
    Path("f.json").write_text(json.dumps(printed))
    for saved in ("f.csv", "f.json"):
        assert command(f"pfilter linear_counts --params {saved} --json")["loglik"] == pytest.approx(
            printed["loglik"], abs=1e-9
        )


def test_simulate_writes_a_row_for_each_simulation_and_time(command):
    command("simulate consett -n 3 --times 1:52 --seed 1 --out s.csv")
    table = pd.read_csv("s.csv")
    assert list(table) == ["sim", "week", "S", "I", "R", "H", "reports"] and len(table) == 156
    assert (table.S + table.I + table.R == 38_001).all()
    skeleton = command("simulate consett -n 2 --process ode --json")["states"]["I"]
    assert skeleton[0] == skeleton[1]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("show consett", "eta"),
        ("show consett --code", "def rmeasure"),
        ("show --code consett", "def rmeasure"),
        ("show consett --code rinit", "def rinit"),
        ("show consett --equations", r"\begin{document}"),
        ("show consett --r", "library(pomp)"),
        *((f"{name} --help", f"pompdsl {name}") for name in COMMANDS),
    ],
)
def test_text_output(command, line, expected):
    assert expected in command(line)


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("fit nowhere.pomp", "nowhere.pomp"),
        ("fit consett --particles 0", "at least 1"),
        ("fit consett --set Beta", "NAME=VALUE"),
        ("fit consett --set Bata=1", "Did you mean `Beta`"),
        ("fit consett --fix Bata", "Did you mean `Beta`"),
        ("fit consett --set Beta=__import__", "__import__"),
        ("fit consett --starts 100000 --out missing/x.csv", "missing"),
        ("fit consett --starts 100000 --out x.doc", ".csv"),
        ("simulate consett --times 5:1", "forwards"),
        ("show consett --diagram x.doc", ".svg"),
        ("fly consett", "fly"),
    ],
)
def test_bad_usage_exits_with_2(command, line, phrase):
    assert phrase in command(line, 2)


def test_check_imports_nothing_heavy():
    script = (
        "import sys; from pompdsl.cli.main import run; run(['check', 'london_measles']); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "sympy" in loaded and not {"numba", "llvmlite", "pandas", "scipy", "matplotlib", "arviz"} & set(
        loaded
    )


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX terminal")
def test_a_terminal_shows_progress_and_ctrl_c_stops_hours_of_work():
    terminal, child_end = os.openpty()
    line = [
        sys.executable,
        "-m",
        "pompdsl",
        "pfilter",
        "boarding_school",
        "--step",
        "1e-6",
        "--particles",
        "1e5",
    ]
    process = subprocess.Popen(line, stderr=child_end, env=os.environ | {"TERM": "xterm"})
    try:
        shown = b""
        while b"Filtering" not in shown:
            assert select.select([terminal], [], [], 120)[0]
            shown += os.read(terminal, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    finally:
        process.kill()
