"""Tasks that each concern one unit of a panel."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from pompdsl.language.diagnostics import ModelError, printable
from pompdsl.model.panel import Panel
from pompdsl.runs.runner import Control, Outcome, Recorder, Runner, Task
from pompdsl.runs.seeds import derive_seed
from pompdsl.runs.tasks import Work


def unit_seed(seed: int, label: str) -> int:
    """It does not depend on which other units there are."""
    return derive_seed(seed, "unit", label)


@contextmanager
def naming_unit(panel: Panel, label: str) -> Iterator[None]:
    try:
        yield
    except ModelError as fault:
        named = (
            replace(each, message=printable(panel.units.naming(label, each.message)))
            for each in fault.diagnostics
        )
        raise type(fault)(fault.source, named) from None


def unit_task(panel: Panel, task: Task, control: Control) -> Outcome:
    module, name = task["work"]
    work: Work = getattr(importlib.import_module(module), name)
    with naming_unit(panel, task["task"]["unit"]):
        return work(panel.unit(task["task"]["unit"]), task["task"], control)


def map_units(
    runner: Runner,
    work: Work,
    tasks: Iterable[tuple[str, Task]],
    label: str = "Working",
    *,
    system: Panel | None = None,
    keep: bool = True,
    record: Recorder | None = None,
    watch: Callable[[int, Outcome], None] | None = None,
) -> list[Outcome]:
    """`Runner.map`, with the module-level `work` done on the System of each task's unit."""
    wrapped = (
        {"work": [work.__module__, work.__name__], "task": task | {"unit": unit}} for unit, task in tasks
    )
    recorder: Recorder | None = (lambda task, outcome: record(task["task"], outcome)) if record else None
    return runner.map(unit_task, wrapped, label, system=system, keep=keep, record=recorder, watch=watch)


@dataclass(frozen=True)
class UnitRunner:
    """Stands in for a Runner where all the tasks concern one unit."""

    whole: Runner
    unit: str

    @property
    def threads(self) -> int:
        return self.whole.threads

    def map(self, work: Work, tasks: Iterable[Task], label: str = "Working") -> list[Outcome]:
        return map_units(self.whole, work, [(self.unit, task) for task in tasks], f"{label}, {self.unit}")
