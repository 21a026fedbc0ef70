"""`pompdsl fit --store`, interrupted, extended, edited and run twice at once."""

import signal
import time
from pathlib import Path

import pytest
from end_to_end.harness import PATIENCE, TINY, edit, held_after, launch, posix_only, printed, rows
from runs.standins import wait_until

from pompdsl.inference.fitting.search import exploring
from pompdsl.runs.store import read_models

LONGER = "fit boarding_school --starts 8 --particles 500 --iterations 20 --reps 2"
FIT = f"fit flu.pomp --starts 4 {TINY}"


@posix_only
@pytest.mark.parametrize(("name", "code"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_an_interrupted_fit_resumes_to_the_same_answer(command, name, code):
    with launch(f"{LONGER} --store runs --threads 1") as process:

        def interrupt_after_two_searches():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
            with held_after("runs", 2) as reached:
                if reached:
                    process.send_signal(getattr(signal, name))
            return reached

        wait_until(lambda: Path("runs/results.sqlite").exists() or process.poll() is not None, PATIENCE)
        wait_until(interrupt_after_two_searches, PATIENCE)
        out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == code and "Traceback" not in err
    assert "Unfinished" in out if name == "SIGINT" else not out
    (kept,) = read_models("runs")

    resumed, rest = command(f"{LONGER} --store runs"), len(command.ran)
    assert resumed == command(f"{LONGER} --seed {kept.seeds['fit']} --store whole")
    assert kept.units >= 2 and 0 < rest == len(command.ran) - kept.units
    assert rows("runs", "units") == rows("whole", "units")
    assert {row[1:] for row in rows("runs", "evaluations")} == {
        row[1:] for row in rows("whole", "evaluations")
    }


def test_more_starts_explore_only_from_the_new_ones(command):
    def explored():
        effort = vars(exploring(100, 3))
        return sorted(task["seed"] for _, task in command.ran if task.get("effort") == effort)

    seed, first = command(f"{FIT} --store runs")["seed"], explored()
    extended, added = command(f"{FIT} --starts 7 --store runs"), explored()
    assert (len(first), len(added)) == (4, 3)
    assert extended == command(f"{FIT} --starts 7 --seed {seed}")
    assert explored() == sorted(first + added)


def test_comments_order_names_and_threads_change_nothing(command):
    first = command(f"{FIT} --store runs")
    lines = Path("flu.pomp").read_text().replace("flu.csv", "cases.tsv").replace("; ", "\n").splitlines()
    Path("other.pomp").write_text("\n\n".join(f"{line}  # reread" for line in reversed(lines)))
    header, *table = Path("flu.csv").read_text().replace(",", "\t").splitlines()
    Path("cases.tsv").write_text("\n".join([header, *reversed(table)]))
    again = command(f"fit other.pomp --starts 4 {TINY} --store runs --threads 3")
    assert command.ran == [] and len(read_models("runs")) == 1
    assert again == first | {"estimated": first["estimated"][::-1]}  # shown in the file's order


CHANGES = {
    "equation": ("flu.pomp", "Beta*I/N", "Beta*I/(N - 100)"),
    "data value": ("flu.csv", "24,26,", "24,27,"),
    "constant": ("flu.pomp", "N = 763", "N = 800"),
    "step": ("flu.pomp", "step 1/12", "step 1/6"),
    "start": ("flu.pomp", "start 0", "start -1"),
    "constant by flag": "--set mu_R1=0.4",
    "step by flag": "--step 1/6",
    "fixed parameter": "--fix rho",
    "particles": "--particles 101",
    "iterations": "--iterations 4",
    "reps": "--reps 3",
    "seed": "--seed 2",
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_is_never_answered_with_old_results(command, change):
    line = f"{FIT} --seed 1"
    old, kept = command(f"{line} --store runs"), rows("runs", "units")
    if isinstance(change, str):
        line += f" {change}"
    else:
        edit(*change)
    new = command(f"{line} --store runs")
    assert new == command(line) and new["loglik"] != old["loglik"]
    assert rows("runs", "units") > kept


def test_a_new_search_range_searches_again_and_keeps_the_earlier_points(command):
    line = f"{FIT} --seed 1"
    command(f"{line} --store runs")
    kept = rows("runs", "evaluations")
    edit("flu.pomp", "search 1 to 5", "search 2 to 8")
    new = command(f"{line} --store runs")
    assert command.ran and new == command(line)
    assert len(read_models("runs")) == 1 and rows("runs", "evaluations") > kept


def test_a_new_prior_is_never_answered_with_the_old_chain(command):
    Path("y.csv").write_text("day,y\n1,4\n2,9\n3,7\n")
    Path("y.pomp").write_text('data "y.csv" by day\nparam a = 5 positive prior Uniform(1, 9)\ny ~ Poisson(a)')
    line = "pmcmc y.pomp --seed 1 --draws 50 --warmup 50 --chains 1"
    old = command(f"{line} --store runs")
    edit("y.pomp", "Uniform(1, 9)", "Uniform(1, 6)")
    assert command(f"{line} --store runs") == command(line) != old


@pytest.mark.parametrize(
    "change", [("z.csv", "2,5", "2,6"), ("z.csv", "2,5", "1.5,5")], ids=["value", "time"]
)
def test_nor_is_a_changed_covariate(command, change):
    Path("y.csv").write_text("day,y\n1,4\n2,9\n3,7\n")
    Path("z.csv").write_text("day,z\n0,1\n2,5\n4,2\n")
    Path("z.pomp").write_text(
        'data "y.csv" by day\ncovariate z from "z.csv" by day\n'
        "param a = 1 positive search 0.5 to 4\ny ~ Poisson(a*z)\n"
    )
    line = "fit z.pomp --starts 2 --seed 1 --store runs"
    # The estimate is the total count over the total of z, interpolated at the three days.
    assert command(line)["params"]["a"] == pytest.approx(20 / (3 + 5 + 3.5), rel=1e-4)
    edit(*change)
    total = {"2,6": 3.5 + 6 + 4, "1.5,5": 11 / 3 + 4.4 + 3.2}[change[2]]
    assert command(line)["params"]["a"] == pytest.approx(20 / total, rel=1e-4)


@posix_only
def test_two_commands_at_once_on_a_new_store(command):
    line = f"{LONGER} --store runs --json"
    with launch(line) as one, launch(f"{line} --starts 10") as other:
        fewer, more = printed(one), printed(other)
    assert fewer["seed"] == more["seed"]
    assert fewer == command(f"{LONGER} --seed {fewer['seed']} --store apart")
    assert more == command(f"{LONGER} --starts 10 --store apart")
    assert rows("runs", "units") == rows("apart", "units")
    assert len(rows("runs", "evaluations")) == len(rows("apart", "evaluations"))
