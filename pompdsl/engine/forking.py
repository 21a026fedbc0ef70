"""Several futures from the same particles, all with the same random numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pompdsl.codegen.compiled import kernel
from pompdsl.engine.coupled import CoupledRun, Crew
from pompdsl.engine.faults import explain
from pompdsl.engine.run import Run, Workspace, aligned
from pompdsl.kernels import layout
from pompdsl.kernels.layout import BLOCK, LANES

AnyRun = Run | CoupledRun


def runs_in(run: AnyRun) -> list[Run]:
    """One for each unit."""
    return run.runs if isinstance(run, CoupledRun) else [run]


def nearest(times: np.ndarray, wanted: Sequence[float] | np.ndarray) -> np.ndarray:
    """The place of each, which rounding may have moved."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def pause_together(whole: Sequence[AnyRun], pauses: Sequence[float]) -> None:
    """Give them all the same steps, and an interval that ends at each pause.

    Wherever one has an event the others have an empty one, which takes as many random numbers.
    """
    runs = [run for each in whole for run in runs_in(each)]
    moments = np.unique(np.concatenate([pauses, *(run.timetable.edges for run in runs)]))
    tables = [run.compiled.planner.cut(run.timetable, moments) for run in runs]
    edges, eventful = tables[0].edges, np.any([table.event_rows >= 0 for table in tables], axis=0)
    times = np.union1d(tables[0].times, edges[nearest(edges, pauses)])
    for run, table in zip(runs, tables, strict=True):
        run.follow(
            replace(
                table,
                times=times,
                first_stretch=np.append(0, np.searchsorted(edges, times)),
                event_rows=np.where(eventful & (table.event_rows < 0), len(table.active), table.event_rows),
                active=np.pad(table.active, ((0, 1), (0, 0))),
            )
        )


class Branch:
    """One block of particles, carried on unobserved. `rows` is units by rows by particles."""

    def __init__(self, rows: np.ndarray, seed: int) -> None:
        count = rows.shape[-1]
        self._states, self._random = aligned(*rows.shape[:2], BLOCK), np.random.default_rng(seed)
        self._states[:] = rows[..., np.arange(BLOCK) % count]
        self._states[:, 0, count:] = layout.PADDING
        self.rows = self._states[..., :count]

    def follow(self, run: AnyRun, intervals: range, observed: np.ndarray) -> Iterator[np.ndarray | None]:
        """Cross each interval. Where `observed`, give the simulated data, as units by columns by particles."""
        count, crew = (
            self.rows.shape[-1],
            Crew(run, self._states[0].size) if isinstance(run, CoupledRun) else None,
        )
        workspaces = crew.workspaces if crew else [Workspace(own) for own in runs_in(run)]
        for workspace, states in zip(workspaces, self._states, strict=True):
            workspace.record.point(states=states, set_aside=workspace.generator.copy())
            workspace.record.size, workspace.record.paired = -(-count // LANES) * LANES, True

        def call(name: str, *arguments: int) -> None:
            # Event by event, the random numbers cannot be paired throughout, so each call begins afresh.
            for workspace in workspaces:
                workspace.seed(self._random)
            kernel(name, "i" * len(arguments))(*arguments)

        first, plan = workspaces[0], runs_in(run)[0].plan.address
        for interval in intervals:
            if crew and observed[interval]:
                call("coupled.simulate_block", crew.address, interval, -1, 0)
            elif crew:
                call("coupled.advance_together", crew.address, interval)
            else:
                call("paths.advance", plan, first.address, interval)
                if observed[interval]:
                    call("paths.measure", plan, first.address, interval)
            run.check_stop()
            if first.faults:
                raise run.explain(first) if isinstance(run, CoupledRun) else explain(run, first)
            yield np.array([each.measured[:, :count] for each in workspaces]) if observed[interval] else None
