"""A compiled model made ready to run at one set of values, and the memory that each thread works in."""

from __future__ import annotations

import ctypes
import math
import weakref
from collections.abc import Callable, Collection, Mapping

import numpy as np
import sympy

from pompdsl.codegen.compiled import CompiledModel, kernel
from pompdsl.codegen.storage import interval_symbol, previous_symbol
from pompdsl.data.dataset import CovariateTable
from pompdsl.data.timetable import Timetable
from pompdsl.engine.restarts import in_data, restart_table, spacing
from pompdsl.errors import UsageError
from pompdsl.host import memory_bytes
from pompdsl.kernels import layout
from pompdsl.kernels.layout import BLOCK
from pompdsl.language.model import Count, State
from pompdsl.language.values import Values

_LENT = ("states", "scratch", "spare", "log_weight", "solver")


def aligned(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line."""
    count = math.prod(shape)
    room: np.ndarray = np.zeros(count + 8, dtype)
    first = -layout.address_of(room) % 64 // 8
    return room[first : first + count].reshape(shape)


def code_address(function: Callable[..., object]) -> int | None:
    return ctypes.cast(function, ctypes.c_void_p).value  # type: ignore[arg-type]


def blocks_for(particles: int) -> int:
    return -(-particles // BLOCK)


def seeded_generators(random: np.random.Generator, blocks: int) -> np.ndarray:
    states = aligned(blocks, layout.GENERATOR_WORDS, dtype=np.uint64)
    states[:] = random.bit_generator.random_raw(states.shape)
    return states


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once what could only end with the system killing the process."""
    memory = memory_bytes() or 2**37
    if size > 0.8 * memory:
        raise UsageError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this machine has {memory / 1e9:,.1f} GB. {remedy}"
        )


class Run:
    """`values` has every constant and parameter. `needs` names the measurement functions that will be called.

    With `times`, the data are replaced by `observed` (a column for each observation), or else are all missing.
    `largest` gives, by name, the most that censored counts may be. By default, cells of `observed` that repeat
    the data are censored as the data are.
    Kernels return early once `stop[0]` is not zero.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        values: dict[str, float],
        *,
        varying: bool = False,
        needs: Collection[str] = ("dmeasure",),
        times: np.ndarray | None = None,
        start: float | None = None,
        observed: np.ndarray | None = None,
        largest: Mapping[str, np.ndarray | float] | None = None,
        stop: np.ndarray | None = None,
        timetable: Timetable | None = None,
    ) -> None:
        self.compiled, self.values, self.model = compiled, values, compiled.resolved
        self.timetable = table = timetable or compiled.timetable(values, times, start, observes=bool(needs))
        self.program = compiled.program(varying=varying)
        self.storage = storage = self.program.generated.storage
        self.stop = np.zeros(1, np.int64) if stop is None else stop
        self.state_rows = storage.size("states")
        self.observed = (
            self._observed(times is None) if observed is None else np.array(observed, float, order="C")
        )

        self.plan = plan = layout.PlanRecord(start=table.start, intervals=len(table.times))
        for name in ("rinit", "rprocess", "events", *needs):
            setattr(plan, name, self.program.address(name))
        self._derivatives = self.program.address("derivatives")
        remembering = [storage.slots.get(previous_symbol(o.symbol)) for o in self.model.observations]
        data = self._with_largest(largest) if storage.censored else self.observed
        plan.columns, plan.width = len(remembering), data.shape[1]
        self._plan_restarts(start)
        self.failure: BaseException | None = None  # met while compiled code was waiting for Python
        self.numbers = values | {
            interval_symbol(count.symbol).name: spacing(count, compiled.dataset, table.times, table.start)
            if needs
            else 1.0
            for count in storage.delayed
        }
        plan.point(previous_rows=np.array([slot.place if slot else -1 for slot in remembering], np.int64))
        self._aim(table, data)

    def _plan_restarts(self, start: float | None) -> None:
        plan, storage, table, dataset = self.plan, self.storage, self.timetable, self.compiled.dataset
        zeroed: list[State | Count] = [
            *(state for state in self.model.states if state.resets),
            *self.model.counts,
        ]
        pasts = [storage.past.get(variable.symbol, []) for variable in zeroed]
        rows = np.array(
            [
                [storage.slots[variable.symbol].place for variable in zeroed],
                [storage.slots[past[0]].place if past else 0 for past in pasts],
                [len(past) for past in pasts],
                [layout.RESTART] * len(zeroed),
            ],
            np.int64,
        )
        plan.resets, restarts = len(zeroed), rows[3]
        if storage.past or any(count.since_last for count in self.model.counts):
            times = dataset.times if len(dataset.times) else table.times
            first, _ = self.compiled.planner.start_and_step(
                Values(self.model, self.values), times, dataset.opening
            )
            fresh = start is None or (start == first and bool(self.model.start or len(dataset.times)))
            restarts = restart_table(zeroed, dataset, np.append(table.start, table.times[:-1]), fresh)
            plan.restart_stride = len(zeroed)
        self._restarts: np.ndarray = restarts
        plan.point(reset_rows=rows[0], past_rows=rows[1], past_depths=rows[2], restarts=restarts)

    def _aim(self, table: Timetable, data: np.ndarray) -> None:
        self.timetable, self._data, self.plan.intervals = table, data, len(table.times)
        self.plan.point(
            times=np.array(table.times, float),
            first_stretch=table.first_stretch,
            stretch_start=table.edges[:-1],
            stretch_end=table.edges[1:],
            stretch_dt=table.dt,
            stretch_steps=table.steps,
            stretch_events=table.event_rows * max(table.active.shape[1], 1),
            active=table.active,
            data=data,
        )

    def follow(self, table: Timetable) -> None:
        """Take up a timetable with more times. At those, nothing is observed and no count restarts."""
        places = np.searchsorted(table.times, self.timetable.times)
        data = np.full((len(table.times), self._data.shape[1]), np.nan)
        restarts = np.full((len(table.times), self.plan.resets), layout.KEEP, np.int64)
        data[places], restarts[np.append(0, places[:-1] + 1)] = self._data, self._restarts
        self._restarts, self.plan.restart_stride = restarts, self.plan.resets
        self.plan.point(restarts=restarts)
        self._aim(table, data)

    def _with_largest(self, largest: Mapping[str, np.ndarray | float] | None) -> np.ndarray:
        dataset, times = self.compiled.dataset, self.timetable.times
        if largest is None:
            columns = {
                o.name: column for o, column in zip(self.model.observations, self.observed.T, strict=True)
            }
            largest = {
                name: np.where(
                    columns[name] == in_data(dataset, dataset.observations[name], times, np.nan),
                    in_data(dataset, most, times, np.nan),
                    np.nan,
                )
                for name, most in dataset.censored.items()
            }
        extra = [np.broadcast_to(largest.get(o.name, np.nan), len(times)) for o in self.storage.censored]
        return np.ascontiguousarray(np.column_stack([self.observed, *extra]))

    def _observed(self, from_data: bool) -> np.ndarray:
        observed = np.full((len(self.timetable.times), len(self.model.observations)), np.nan)
        for column, observation in enumerate(self.model.observations if from_data else ()):
            observed[:, column] = self.compiled.dataset.observations[observation.name]
        return observed

    def unobservable(self, name: str) -> CovariateTable:
        """1 at the times at which an observation's denominator is missing from the data, else 0."""
        dataset, times = self.compiled.dataset, self.timetable.times
        absent = dataset.unobservable.get(name, np.zeros(len(dataset.times)))
        return CovariateTable(times, in_data(dataset, absent, times, 0.0))

    def place(self, name: str) -> int:
        """The row of a state or a count, or of a parameter that differs by particle."""
        return self.storage.slots[sympy.Symbol(name)].place

    def check_stop(self) -> None:
        if self.failure:
            raise self.failure
        if self.stop[0]:
            raise KeyboardInterrupt


class Workspace:
    """One thread's block record. `states` and `generator` serve those who run one block at a time.

    Coupled units take turns on a thread, so they borrow from a `lender` what they need only during a call.
    """

    def __init__(self, run: Run, lender: Workspace | None = None) -> None:
        generated, storage, model = run.program.generated, run.storage, run.model
        tables = [run.compiled.dataset.covariates[covariate.name] for covariate in model.covariates]
        tables += [run.unobservable(observation.name) for observation in storage.divided]
        parameters = [run.values[symbol.name] for symbol in storage.symbols_in("parameters")]
        solver_rows = layout.SOLVER_EXTRA_ROWS + layout.SOLVER_ROWS_PER_STATE * storage.integrated_rows
        heights = {
            "states": run.state_rows,
            "scratch": generated.scratch_rows,
            "parameters": len(parameters),
            "spare": layout.SAMPLER_ROWS,
            "log_weight": 1,
            "measured": len(model.observations),
            "solver": solver_rows if run.compiled.planner.solves_ode else 0,
        }
        rows = {name: lender._rows[name] for name in _LENT} if lender else {}
        heights = {name: height for name, height in heights.items() if name not in rows}
        self._rows: dict[str, np.ndarray] = rows
        memory, first = aligned(sum(heights.values()), BLOCK), 0
        for name, height in heights.items():
            rows[name], first = memory[first : first + height], first + height
        self.states, self.parameters, self.measured = rows["states"], rows["parameters"], rows["measured"]
        self.log_weight = rows["log_weight"][0]
        self.parameters[:] = np.reshape(parameters, (-1, 1))
        saved = layout.FAULT_HEADER + run.state_rows + generated.scratch_rows + len(parameters)
        self.fault: np.ndarray = lender.fault if lender else np.zeros(saved)
        self._pending: np.ndarray = lender._pending if lender else np.zeros(BLOCK, np.int64)
        self.generator = aligned(layout.GENERATOR_WORDS, dtype=np.uint64)
        self.scratch, self.shared = rows["scratch"], np.zeros(generated.shared_values)
        self._run = run
        self.record = layout.BlockRecord(
            state_rows=run.state_rows,
            integrated_rows=storage.integrated_rows,
            scratch_rows=generated.scratch_rows,
            parameter_rows=len(parameters),
            dt=run.timetable.step,
            derivatives=run._derivatives,
        )
        self.record.point(
            **rows,
            values=np.array([run.numbers[symbol.name] for symbol in storage.symbols_in("values")], float),
            shared=self.shared,
            memos=np.zeros(storage.size("memos")),
            covariate_bounds=np.cumsum([0, *(len(table.times) for table in tables)], dtype=np.int64),
            covariate_times=np.concatenate([np.empty(0), *(table.times for table in tables)]),
            covariate_values=np.concatenate([np.empty(0), *(table.values for table in tables)]),
            generator=self.generator,
            pending=self._pending,
            fault=self.fault,
            stop=run.stop,
        )
        self.address = self.record.address
        if run.compiled.planner.solves_ode:
            _SOLVING[self.address] = self
            self.record.prepare_stiff = _PREPARE_STIFF

    def prepare_stiff(self) -> None:
        """Compile the stiff solver and make room for it. The explicit one asks for this when it struggles."""
        run, record = self._run, self.record
        record.stiff = -1
        try:
            if part := run.compiled.stiff_part(run.program):
                record.point(
                    matrix=aligned(run.storage.integrated_rows**2, BLOCK),
                    scratch=aligned(max(part.generated.scratch_rows, len(self.scratch)), BLOCK),
                    shared=np.zeros(max(part.generated.shared_values, len(self.shared))),
                )
                record.jacobian = part.address("jacobian")
                record.stiff = code_address(kernel("stiff.take_stiff_steps", "i"))
        except BaseException as failure:  # nothing can be raised through compiled code
            run.failure, run.stop[0] = failure, 1

    @property
    def faults(self) -> int:
        return int(self.fault[layout.FAULT_COUNT])

    def refresh(self) -> None:
        """Take up the run's present values, and forget what followed from the old ones."""
        run, memory = self._run, self.record._arrays
        memory["values"][:] = [run.numbers[symbol.name] for symbol in run.storage.symbols_in("values")]
        for row, symbol in enumerate(run.storage.symbols_in("parameters")):
            self.parameters[row] = run.values[symbol.name]
        memory["shared"][:] = memory["memos"][:] = self.fault[:] = 0

    def seed(self, random: np.random.Generator) -> None:
        self.generator[:] = random.bit_generator.random_raw(layout.GENERATOR_WORDS)

    def set_parameters(self, table: Mapping[str, np.ndarray], lanes: slice) -> None:
        """Give these rows of the table to the block's particles. Idle lanes repeat them."""
        for name, column in table.items():
            self.parameters[self._run.place(name)] = np.resize(column[lanes], BLOCK)


_SOLVING: weakref.WeakValueDictionary[int, Workspace] = weakref.WeakValueDictionary()
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64)(lambda address: _SOLVING[address].prepare_stiff())
_PREPARE_STIFF = code_address(_CALLBACK)
