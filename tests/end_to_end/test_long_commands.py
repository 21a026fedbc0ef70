"""What every long command does with --store and --scheduler."""

import pytest
from end_to_end.harness import TINY, edit, launch, posix_only, printed, rows
from end_to_end.spy import notes

LINES = {
    "pfilter": "flu.pomp --particles 200 --reps 3",
    "fit": f"flu.pomp --starts 4 {TINY}",
    "profile": f"flu.pomp Beta --range 2:4 --points 8 --starts 1 {TINY}",
    "sweep": "flu.pomp --samples 64 --particles 50",
    "slice": "flu.pomp Beta --points 5 --particles 100",
    "fisher": "flu.pomp --fix rho --fix mu_I --particles 50 --iterations 3 --reps 2",
    "bootstrap": "flu.pomp -n 4 --particles 100 --iterations 3",
    "compare": f"flu.pomp slower.pomp --starts 2 {TINY}",
    "pmcmc": "flu.pomp --fix rho --fix mu_I --draws 10 --warmup 10 --chains 2 --particles 50",
    "forecast": "flu.pomp --horizon 3 --particles 200",
    "report": f"flu.pomp --no-sections --profile Beta --points 8 --starts 2 {TINY}",
    "diagnose": "flu.pomp --particles 200 --reps 4",
}


@pytest.fixture
def line(command, name):
    edit("flu.pomp", "step 1/12", "step 1/6", into="slower.pomp")
    return f"{name} {LINES[name]}"


@pytest.mark.parametrize("name", LINES)
def test_one_answer_when_run_then_resumed_then_on_a_cluster(command, line, name, request):
    first = command(f"{line} --seed 1 --store runs")
    assert command.ran
    assert command(f"{line} --store runs") == first
    # A report's closing filter and simulations are quick, and are not kept.
    again = {unit for unit, _ in command.ran}
    assert "search_task" not in again if name == "report" else not again

    cluster = request.getfixturevalue("cluster")
    before = [notes(folder, "finished") for folder in cluster.folders]
    assert command(f"{line} --seed 1 --scheduler {cluster.address} --store remote") == first
    assert command.ran == [] and [notes(folder, "finished") for folder in cluster.folders] != before
    assert len(rows("remote", "evaluations")) == len(rows("runs", "evaluations"))
    assert rows("remote", "units") == rows("runs", "units")


@posix_only
def test_the_scheduler_flag_in_a_process_of_its_own(command, cluster):
    line = f"fit {LINES['fit']} --seed 1"
    with launch(f"{line} --json --scheduler {cluster.address}") as process:
        assert printed(process) == command(line)


@pytest.mark.parametrize("name", ["profile", "compare", "forecast", "report"])
def test_later_commands_start_from_the_best_stored_point(command, line):
    command(f"fit {LINES['fit']} --seed 1 --store runs")
    (best,) = command("results runs")["models"]
    first = command(f"{line} --store runs --threads 1")
    start = command.ran[0][1]["values"]
    # A profile moves its own parameter at once.
    for parameter in ("mu_I", "rho") if line.startswith("profile") else best["params"]:
        assert start[parameter] == pytest.approx(best["params"][parameter], rel=1e-12)
    assert command(f"{line} --store runs") == first
