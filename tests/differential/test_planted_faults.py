"""A mistake planted in each layer is caught, and the report leads back to it."""

import shlex
from dataclasses import replace

import pytest

from differential.__main__ import main
from differential.judging import Interpreted, Trial
from differential.plans import plan_of
from pompdsl.codegen import compiled
from pompdsl.debugging import operations
from pompdsl.model import loading


def stages_ignored(model):
    return replace(model, arrows=tuple(replace(arrow, staged=False) for arrow in model.arrows))


def inflation_ignored(model):
    return replace(
        model, observations=tuple(replace(o, draw=replace(o.draw, zero=None)) for o in model.observations)
    )


@pytest.mark.parametrize(
    "kind, features, mistake",
    [
        pytest.param("gillespie", ["stages"], stages_ignored, marks=pytest.mark.slow),
        ("map", ["zero inflation"], inflation_ignored),
    ],
)
def test_the_interpreter_catches_a_mistake_in_the_generator(monkeypatch, kind, features, mistake):
    generate = compiled.generate
    monkeypatch.setattr(
        compiled, "generate", lambda model, *rest, **named: generate(mistake(model), *rest, **named)
    )
    assert "DISAGREES" in Trial(plan_of(0, kind, features), "interpreter").problem()


def test_a_rewrite_catches_a_mistake_in_the_resolver_which_both_sides_share(monkeypatch):
    trial = Trial(plan_of(0, "discrete", ["stages"]), "", ("stages written out",), Interpreted)
    assert trial.problem() is None
    resolve = loading.resolve
    monkeypatch.setattr(loading, "resolve", lambda *given, **named: stages_ignored(resolve(*given, **named)))
    assert trial.problem().startswith("Disagreement")


def test_a_layout_catches_weeks_that_are_read_as_their_starts(monkeypatch):
    trial = Trial(plan_of(0, "map", ["smooth time"]), "", ("epi weeks",), Interpreted)
    assert trial.problem() is None
    load = loading.load_dataset

    def early(*given, **named):
        data = load(*given, **named)
        return replace(data, times=data.times - 1) if data.period else data

    monkeypatch.setattr(loading, "load_dataset", early)
    assert trial.problem().startswith("Disagreement")


def test_a_failure_shrinks_to_its_cause_and_prints_a_command(monkeypatch):
    monkeypatch.setitem(operations.OPERATIONS, "Weekday", lambda days: (days + 1) // 1 % 7 + 1)
    plan = plan_of(0, "map", ["dates", "lets", "previous"])
    trial = Trial(plan, "", ("statements reordered", "dates as numbers"), Interpreted).shrunk()
    assert trial.rewrites == ("dates as numbers",)
    assert trial.plan == plan_of(0, "map", ["dates"])
    report = trial.report(trial.problem())
    assert "effect[weekday(t)]" in report and report.endswith(trial.command)
    command = shlex.split(trial.command)[3:]
    assert main(command) == 1
    monkeypatch.undo()
    assert main(command) == 0
