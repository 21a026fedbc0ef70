"""Coupled units made ready to run at one set of values: a plan for each, and the links between them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np
import sympy

from pompdsl.codegen.compiled import CompiledModel, kernel
from pompdsl.data.timetable import Timetable
from pompdsl.engine.faults import ModelFault, explain
from pompdsl.engine.run import Run, Workspace, aligned, code_address
from pompdsl.kernels import layout
from pompdsl.language.diagnostics import WHOLE_MODEL, ModelError, error, printable
from pompdsl.language.panels.units import Units

Problem = TypeVar("Problem", bound=ModelError)

_CACHED_ROWS = 300  # about a megabyte


class _Unit(Protocol):
    @property
    def compiled(self) -> CompiledModel: ...


class CoupledModel(Protocol):
    """What this layer needs of a model with units."""

    @property
    def units(self) -> Units: ...
    def unit(self, label: str) -> _Unit: ...
    def by_unit(self, values: Mapping[str, float]) -> dict[str, dict[str, float]]: ...
    def pair_values(self, expression: sympy.Expr, values: Mapping[str, float]) -> np.ndarray: ...


def _in_step(compiled: CompiledModel, tables: dict[str, Timetable]) -> dict[str, Timetable]:
    """With the same steps in every unit: each also stops at the others' events."""
    (leader, first), model = next(iter(tables.items())), compiled.resolved
    for label, table in tables.items():
        for what, span, own, usual in (
            ("start", model.start.span if model.start else WHOLE_MODEL, table.start, first.start),
            ("step", model.process.span, table.step, first.step),
        ):
            if own != usual:
                message = f"coupled units move together, but the {what} is {usual:g} in {leader} and {own:g} in {label}"
                raise ModelError(
                    model.source, [error("coupled-timing", span, message, f"Give all one {what}.")]
                )
    apart = (
        compiled.planner.is_continuous and not compiled.program().generated.storage.coupling.moves_together
    )
    if apart or all(np.array_equal(table.edges, first.edges) for table in tables.values()):
        return tables
    edges = np.unique(np.concatenate([table.edges for table in tables.values()]))
    return {label: compiled.planner.cut(table, edges) for label, table in tables.items()}


class CoupledRun:
    """As `Run`, with `values` under the names that users see, and `observed` by label."""

    def __init__(
        self,
        model: CoupledModel,
        values: Mapping[str, float],
        *,
        varying: bool = False,
        needs: Collection[str] = ("dmeasure",),
        times: np.ndarray | None = None,
        observed: Mapping[str, np.ndarray] | None = None,
        stop: np.ndarray | None = None,
    ) -> None:
        self._units, self.labels = model.units, model.units.labels
        self.stop = np.zeros(1, np.int64) if stop is None else stop
        own, tables = model.by_unit(values), {}
        compiled = {label: model.unit(label).compiled for label in self.labels}
        for label in self.labels:
            try:
                tables[label] = compiled[label].timetable(own[label], times)
            except ModelError as problem:
                raise self.in_unit(problem, label) from None
        self.runs = [
            Run(
                compiled[label],
                own[label],
                varying=varying,
                needs=needs,
                times=times,
                observed=observed[label] if observed else None,
                stop=self.stop,
                timetable=table,
            )
            for label, table in _in_step(compiled[self.labels[0]], tables).items()
        ]
        self.first = self.runs[0]
        program, called = self.first.program, {"rinit", "rprocess", "derivatives", "events", *needs}
        senders = [program.generated.senders(name) if name in called else [] for name in layout.SENDING]
        self._senders = np.array([program.address(name) for names in senders for name in names], np.int64)
        self._sender_bounds = np.cumsum([0, *map(len, senders)], dtype=np.int64)
        self._link(model, values)

    def _link(self, model: CoupledModel, values: Mapping[str, float]) -> None:
        """The links of nonzero weight, in order of the unit that reads, then of the sum, then of the unit read."""
        sums, count = list(self.first.storage.coupling.sums.values()), len(self.runs)
        width = max((len(one.weights) for one in sums), default=0)
        owners, others, weights = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty((0, width))]
        for one in sums:
            linked = np.ones((1 if one.common else count, count), bool)
            known = () if one.common else {*one.gates, *one.weights}
            tables = {expression: model.pair_values(expression, values) for expression in known}
            for gate in () if one.common else one.gates:
                linked &= tables[gate] != 0
            here, there = np.nonzero(linked)
            numbers = np.zeros((len(here), width))
            for k, weight in enumerate(one.weights):
                numbers[:, k] = np.broadcast_to(tables[weight], linked.shape)[here, there]
            owners.append(here * len(sums) + one.number)
            others.append(there)
            weights.append(numbers)
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        self._link_units, self._link_weights = np.concatenate(others)[order], np.concatenate(weights)[order]
        self._link_bounds = np.searchsorted(owner[order], np.arange(count * len(sums) + 1)).astype(np.int64)
        apart = np.abs(owner[order] // max(len(sums), 1) - self._link_units)
        reach = int(np.minimum(apart, count - apart).max(initial=1))
        # The first unit computes a common sum, so every pass must begin there.
        self._reach = count if any(one.common for one in sums) else reach

    def in_unit(self, problem: Problem, label: str) -> Problem:
        named = [
            replace(each, message=printable(self._units.naming(label, each.message)))
            for each in problem.diagnostics
        ]
        return type(problem)(problem.source, named)

    def explain(self, workspace: Workspace) -> ModelFault:
        unit = int(workspace.fault[layout.FAULT_UNIT])
        return self.in_unit(explain(self.runs[unit], workspace), self.labels[unit])

    def check_stop(self) -> None:
        if self.stop[0]:
            for run in sorted(self.runs, key=lambda run: run.failure is None):
                run.check_stop()


class Crew:
    """One thread's workspace for each unit. A unit's states lie `stride` numbers after those of the one before."""

    def __init__(self, run: CoupledRun, stride: int) -> None:
        self.lender = Workspace(run.first)
        self.workspaces = [self.lender, *(Workspace(own, self.lender) for own in run.runs[1:])]
        sums = len(run.first.storage.coupling.sums)
        for place, workspace in enumerate(self.workspaces):
            record = workspace.record
            record.unit, record.unit_stride, record.link_width = place, stride, run._link_weights.shape[1]
            record.point(
                link_bounds=run._link_bounds[place * sums :],
                link_units=run._link_units,
                link_weights=run._link_weights,
            )
        passes = len(run.first.program.generated.senders("rprocess")) + 1
        wave = max(1, _CACHED_ROWS // (run._reach * passes * run.first.state_rows))
        self.record = layout.UnitsRecord(count=len(run.runs), reach=run._reach, wave=wave)
        self.record.point(
            plans=np.array([own.plan.address for own in run.runs], np.int64),
            blocks=np.array([workspace.address for workspace in self.workspaces], np.int64),
            senders=run._senders,
            sender_bounds=run._sender_bounds,
            total=aligned(layout.BLOCK),
        )
        self.address = self.record.address
        if run.first.storage.coupling.solves_jointly:
            self._join_equations(run.first, len(run.runs))

    def _join_equations(self, first: Run, count: int) -> None:
        rows, pulses = count * first.storage.integrated_rows, first.compiled.planner.time_dependence.pulses
        self._whole = whole = layout.BlockRecord(
            integrated_rows=rows,
            derivatives=code_address(kernel("coupled_ode.joint_slopes", "i")),
            longest_step=first.timetable.step if pulses else np.inf,
            stiff=-1,
            members=self.address,
        )
        whole.point(
            states=aligned(rows + 3, layout.BLOCK),
            solver=aligned(layout.SOLVER_EXTRA_ROWS + layout.SOLVER_ROWS_PER_STATE * rows, layout.BLOCK),
            fault=np.zeros(layout.FAULT_HEADER),  # the unit at fault keeps the real record
            stop=first.stop,
        )
        trouble = aligned(layout.BLOCK)
        for workspace in self.workspaces:
            workspace.record.point(trouble=trouble)
        self.record.whole = whole.address
        self.record.solver = code_address(kernel("coupled_ode.solve_together", "i"))
