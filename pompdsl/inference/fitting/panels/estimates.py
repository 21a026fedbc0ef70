"""The likelihood of a model with units: a sum of parts that are estimated apart."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property

import numpy as np

from pompdsl.export.tables import listing
from pompdsl.inference.core.likelihood import TOO_LOW, Estimate, estimate_here, estimate_points, tally_faults
from pompdsl.inference.core.unit_tasks import map_units, naming_unit, unit_seed
from pompdsl.inference.filtering.block_filter import block_task
from pompdsl.inference.filtering.panel_filter import summed_bias, summed_error
from pompdsl.inference.fitting.search import evaluation_task
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed


@dataclass(frozen=True)
class PanelEstimate(Estimate):
    """`parts` has the fields of each unit's estimate, or of each block's under the label of its first unit.

    `variance` is that of a typical part, since a search filters one part at a time.
    """

    parts: dict[str, Outcome] = field(default_factory=dict)

    @classmethod
    def of_parts(
        cls, values: dict[str, float], parts: Mapping[str, Estimate], seed: int | None
    ) -> PanelEstimate:
        fields = {label: vars(part) for label, part in parts.items()}
        kept: dict[str, Outcome] = {
            label: {name: own[name] for name in Estimate.__dataclass_fields__} | {"values": {}}
            for label, own in fields.items()
        }
        reps = min(len(part.replicates) for part in parts.values())
        totals = np.sum([part.replicates[:reps] for part in parts.values()], axis=0)
        particles = round(np.mean([part.particles for part in parts.values()]))
        return cls(values, totals, particles, seed, *tally_faults(list(kept.values())), parts=kept)

    @cached_property
    def each(self) -> dict[str, Estimate]:
        return {label: Estimate(**part) for label, part in self.parts.items()}

    @cached_property
    def loglik(self) -> float:
        return sum(part.loglik for part in self.each.values())

    @cached_property
    def se(self) -> float | None:
        return summed_error([part.se for part in self.each.values()])

    @cached_property
    def variance(self) -> float:
        spreads = [part.variance * part.particles for part in self.each.values()]
        return float(np.mean(spreads)) / max(self.particles, 1)

    @property
    def expected_se(self) -> float:
        return math.hypot(*(part.expected_se for part in self.each.values()))

    @property
    def is_noisy(self) -> bool:
        return any(part.is_noisy for part in self.each.values())

    @property
    def reliable(self) -> bool:
        return super().reliable and not summed_bias([self.se])

    @property
    def warnings(self) -> list[str]:
        noisy = [label for label, part in self.each.items() if part.is_noisy]
        if noisy and self.particles and self.se is not None:
            return [f"The filters of {listing(noisy, 8)} are too noisy, {TOO_LOW}"]
        return summed_bias([self.se]) or super().warnings


def block_replicate_task(panel: Panel, task: Task, control: Control) -> Outcome:
    """One filter of a coupled model. Faults are dropped and counted, as in any search."""
    settings = {key: task[key] for key in ("values", "particles", "block_size", "seed")}
    settings |= {"particles": 1} if panel.is_deterministic else {}
    return block_task(panel, settings | {"drops_faults": True}, control)


def block_replicates(panel: Panel, task: Task) -> list[Task]:
    reps = 1 if panel.is_deterministic else task["reps"]
    return [task | {"seed": derive_seed(task["seed"], rep)} for rep in range(reps)]


def of_blocks(panel: Panel, task: Task, filters: list[Outcome]) -> PanelEstimate:
    conditional, ess = (np.array([one[key] for one in filters]) for key in ("conditional", "ess"))
    parts = {
        label: Estimate.of_filters(
            {},
            conditional[:, k],
            ess[:, k],
            0 if panel.is_deterministic else task["particles"],
            None,
            *(tally_faults(filters) if k == 0 else ()),
        )
        for k, label in enumerate(panel.labels[:: task["block_size"]])
    }
    return PanelEstimate.of_parts(task["values"], parts, task["seed"])


def estimate_panel(panel: Panel, task: Task, control: Control) -> PanelEstimate:
    """On the calling thread, as part of a task."""
    if panel.is_coupled:
        filters = [block_replicate_task(panel, one, control) for one in block_replicates(panel, task)]
        return of_blocks(panel, task, filters)
    parts = {}
    for label, own in panel.by_unit(task["values"]).items():
        with naming_unit(panel, label):
            seed = unit_seed(task["seed"], label)
            parts[label] = estimate_here(
                panel.unit(label), own, task["particles"], task["reps"], seed, control
            )
    return PanelEstimate.of_parts(task["values"], parts, task["seed"])


def estimate_at(
    runner: Runner,
    system: System | Panel,
    values: dict[str, float],
    particles: int,
    reps: int,
    seed: int,
    block_size: int | None = None,
) -> Estimate:
    """For large filters of any model: each is a task."""
    if not isinstance(system, Panel):
        return estimate_points(runner, system, [values], particles, reps, [seed])[0]
    if system.is_coupled:
        task = {
            "values": values,
            "particles": particles,
            "reps": reps,
            "seed": seed,
            "block_size": block_size or 1,
        }
        return of_blocks(
            system, task, runner.map(block_replicate_task, block_replicates(system, task), "Filtering")
        )
    counts = {"particles": particles, "reps": reps}
    tasks = {
        k: counts | {"values": own, "seed": unit_seed(seed, k)} for k, own in system.by_unit(values).items()
    }
    outcomes = map_units(runner, evaluation_task, tasks.items(), "Filtering")
    return PanelEstimate.of_parts(
        values, {k: Estimate(**o) for k, o in zip(tasks, outcomes, strict=True)}, seed
    )


def panel_evaluation_task(panel: Panel, task: Task, control: Control) -> Outcome:
    return asdict(estimate_panel(panel, task, control))
