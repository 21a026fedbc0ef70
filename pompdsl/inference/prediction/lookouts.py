"""Filters that look ahead, run alike on a single series, on a panel and on coupled units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pompdsl.engine.coupled import CoupledRun
from pompdsl.engine.lookahead import MEASURES, BlockLookout, Lookout
from pompdsl.engine.run import Run
from pompdsl.inference.core.unit_tasks import map_units, unit_seed
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.tasks import Work


def series_of(subject: System | Panel) -> dict[str, System]:
    """By label. A single series has the empty one."""
    if isinstance(subject, Panel):
        return {label: subject.unit(label) for label in subject.labels}
    return {"": subject}


def open_lookout(
    subject: System | Panel, task: Task, horizon: int, control: Control
) -> Lookout | BlockLookout:
    settings = task["particles"], task["seed"], horizon, control.threads, task["drops_faults"]
    if isinstance(subject, Panel):
        coupled = CoupledRun(subject, task["values"], needs=MEASURES, stop=control.stop)
        return BlockLookout(coupled, *settings, task.get("block_size", 1))
    return Lookout(Run(subject.compiled, task["values"], needs=MEASURES, stop=control.stop), *settings)


def map_series(
    runner: Runner, subject: System | Panel, work: Work, tasks: Sequence[Task], label: str
) -> dict[str, list[Outcome]]:
    """Each series' part of each task. The arrays that `work` gives run first over the units that it was handed.

    Independent units go to it one at a time, and coupled ones together.
    """

    def part(outcome: Outcome, k: int) -> Outcome:
        arrays = {key: value[k] for key, value in outcome.items() if isinstance(value, np.ndarray)}
        return arrays if k else outcome | arrays

    if not isinstance(subject, Panel) or subject.is_coupled:
        outcomes = runner.map(work, tasks, label, system=subject)
        return {unit: [part(each, k) for each in outcomes] for k, unit in enumerate(series_of(subject))}
    own = [
        (unit, task | {"values": values, "seed": unit_seed(task["seed"], unit)})
        for task in tasks
        for unit, values in subject.by_unit(task["values"]).items()
    ]
    outcomes, count = map_units(runner, work, own, label, system=subject), len(subject.labels)
    return {unit: [part(each, 0) for each in outcomes[k::count]] for k, unit in enumerate(subject.labels)}
