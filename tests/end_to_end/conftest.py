import json
from contextlib import ExitStack

import pytest
from end_to_end.harness import write_flu
from end_to_end.workers import Cluster

import pompdsl
from pompdsl.cli.main import run
from pompdsl.runs import tasks


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a line beside flu.pomp and gives its JSON. `.ran` then lists the units run in this process."""
    monkeypatch.chdir(tmp_path)
    write_flu(tmp_path)
    call_task = tasks.call_task

    def watched(work, model, task, control):
        call.ran.append((work.__name__, task))
        return call_task(work, model, task, control)

    def call(line, code=0):
        call.ran = []
        found = run([*line.split(), "--json"])
        out, err = capsys.readouterr()
        assert found == code, err
        return json.loads(out)

    call.ran = []
    monkeypatch.setattr(tasks, "call_task", watched)
    return call


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    pytest.importorskip("distributed")
    pompdsl.fit(pompdsl.load("boarding_school"), 1, particles=10, iterations=1, reps=1)  # for the kernels
    with ExitStack() as cleanup:
        yield Cluster(tmp_path_factory.mktemp("cluster"), cleanup)
