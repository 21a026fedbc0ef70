"""Paths of the hidden states given all the data, from one filter, with every `let` along them."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pompdsl.codegen.storage import previous_symbol
from pompdsl.engine.faults import values_at
from pompdsl.engine.lineage import Lines, draw_lines
from pompdsl.engine.run import Run
from pompdsl.engine.swarm import Swarm
from pompdsl.inference.core.likelihood import first_line
from pompdsl.language.functions import STEP
from pompdsl.language.model import as_declared
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task
from pompdsl.runs.seeds import generator


def hidden_names(system: System) -> tuple[str, ...]:
    """The states, the counts and the `let`s, in the order to show them in."""
    return (*system.state_names, *(let.name for let in as_declared(system.resolved.lets)))


def path_names(system: System) -> list[str]:
    """The order of a task's "paths", which the order of the statements must not change."""
    model = system.resolved
    return [each.name for each in (*model.states, *model.counts, *model.lets, *model.observations)]


def lines_of(run: Run, task: Task, control: Control, kept: range, intervals: int) -> Lines:
    """`task["paths"]` lines from the filter that `run_filter` runs with the same seed, particles and shares."""
    particles = task["particles"] or 1
    sizes = [math.ceil(share * particles) for share in task.get("shares", ())] or [particles] * intervals
    options = {"threads": control.threads, "drops_faults": task["drops_faults"], "keep_ancestors": True}
    open_swarm = partial(Swarm, run, sizes[0], task["seed"], **options)
    random = generator(task["seed"], "lines", task.get("turn", 0))
    return draw_lines(open_swarm, sizes, kept, task["paths"], random, control.advance)


def as_outcome(lines: Lines, paths: np.ndarray) -> Outcome:
    swarm, run = lines.swarm, lines.swarm.run
    in_data = np.isin(run.timetable.times, run.compiled.dataset.times) & (
        np.arange(len(swarm.ess)) < swarm.done
    )
    return {
        "conditional": swarm.log_likelihood[in_data],
        "ess": swarm.ess[in_data],
        "paths": paths,
        "ancestors": lines.ancestors,
        "loglik": float(swarm.log_likelihood.sum()),
        "dropped": swarm.faults,
        "fault": first_line(swarm.first_fault()),
    }


def _along(run: Run, rows: np.ndarray) -> np.ndarray:
    """Each of `path_names` as an observation would see it. An observation's own name stands for its mean."""
    model, storage, times = run.model, run.storage, run.timetable.times
    known: dict[str, object] = {s.name: rows[storage.slots[s].place] for s in storage.symbols_in("states")}
    for observation in storage.remembered:
        name = previous_symbol(observation.symbol).name
        known[name] = np.append(np.nan, rows[run.place(name), :1, :-1])
    values = values_at(run, times, known | {STEP.name: run.timetable.step})  # type: ignore[arg-type]
    wanted = [each.symbol for each in (*model.states, *model.counts, *model.lets)]
    wanted += [observation.draw.mean for observation in model.observations]
    return np.array([np.broadcast_to(values.of(each), rows.shape[1:]) for each in wanted])


def paths_task(system: System, task: Task, control: Control) -> Outcome:
    """ "paths" is names by paths by times. A filter that fails gives no paths."""
    run, count = Run(system.compiled, task["values"], stop=control.stop), len(system.dataset.times)
    lines = lines_of(run, task, control, range(count), count)
    failed = np.empty((len(path_names(system)), 0, count))
    return as_outcome(lines, _along(run, lines.rows) if len(lines.ancestors) else failed)
