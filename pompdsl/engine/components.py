"""The four generated functions, called on named states."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.codegen.compiled import CompiledModel, kernel
from pompdsl.codegen.storage import CLOCK, SOLVER_STEP, lag_symbol, previous_symbol, stage_symbols
from pompdsl.engine.faults import explain
from pompdsl.engine.run import Run, Workspace, aligned
from pompdsl.errors import UsageError
from pompdsl.kernels import layout
from pompdsl.kernels.layout import BLOCK
from pompdsl.language.diagnostics import closest
from pompdsl.language.distributions import COUNT, NON_NEGATIVE

States = dict[str, np.ndarray]


def _named_rows(run: Run) -> dict[str, int]:
    """Hidden rows go by names such as "E stage 2", "lag(N, 3)" and "previous(y)"."""
    symbols = [symbol for symbol in run.storage.symbols_in("states") if symbol not in (CLOCK, SOLVER_STEP)]
    return {symbol.name.strip("`"): run.storage.slots[symbol].place for symbol in symbols}


def _refuse_unknown(given: Mapping[str, ArrayLike], known: list[str], kind: str) -> None:
    for name in given:
        if name not in known:
            guess = closest(name, known)
            raise UsageError(
                f"`{name}` is not {kind}. "
                + (f"Did you mean `{guess}`?" if guess else f"They are: {', '.join(known)}.")
            )


def _as_rows(run: Run, states: Mapping[str, ArrayLike], time: float) -> np.ndarray:
    """Hidden rows that are not given follow from the states, as they do at the start."""
    model, slots, named = run.model, run.storage.slots, _named_rows(run)
    _refuse_unknown(states, list(named), "one of the model's states")
    if absent := [state.name for state in model.states if state.name not in states]:
        raise UsageError(f"Give a value for every state; there is none for {', '.join(absent)}.")
    try:
        columns = dict(
            zip(
                states,
                np.broadcast_arrays(*(np.ravel(v).astype(float) for v in states.values())),
                strict=True,
            )
        )
    except (TypeError, ValueError):
        raise UsageError(
            "Each state must be a number or an array of numbers, and the arrays must be equally long."
        ) from None
    rows = np.zeros((run.state_rows, max(map(len, columns.values()), default=1)))
    skeleton = model.process.kind == "ode"
    for state in model.states:
        value, allowed = columns[state.name], NON_NEGATIVE if skeleton else COUNT
        if state.rule == "arrows" and not (allowed.contains(value) | np.isnan(value)).all():
            limit = ", and at most 2^53" * bool((value > allowed.high).any())
            raise UsageError(f"`{state.name}` is a compartment, so it must be {allowed.words}{limit}.")
        rows[0, np.isnan(value)] = layout.REJECTED
        for k, stage in enumerate(stage_symbols(state)):
            whole = state.stages > 1 and not skeleton
            rows[slots[stage].place] = (
                (value + state.stages - 1 - k) // state.stages if whole else value / state.stages
            )
        for back in range(run.storage.lags.get(state.symbol, 0)):
            rows[slots[lag_symbol(state.symbol, back + 1)].place] = value
    for observation in run.storage.remembered:
        rows[slots[previous_symbol(observation.symbol)].place] = np.nan
    if CLOCK in slots:
        rows[slots[CLOCK].place] = time
    for name, value in columns.items():
        rows[named[name]] = value
    return rows


def _each_block(
    run: Run, rows: np.ndarray, seed: int, name: str, read: Callable[[Workspace], np.ndarray]
) -> np.ndarray:
    """Run a kernel of `paths` on every block of the rows, and join what `read` takes from each."""
    workspace, random, parts = Workspace(run), np.random.default_rng(seed), []
    for first in range(0, rows.shape[1], BLOCK):
        count = min(BLOCK, rows.shape[1] - first)
        workspace.states[:] = rows[:, first : first + 1]
        workspace.states[0] = layout.PADDING
        workspace.states[:, :count] = rows[:, first : first + count]
        workspace.record.size = BLOCK
        workspace.seed(random)
        kernel(f"paths.{name}", "iii")(
            run.plan.address, workspace.address, count if name == "initialise" else 0
        )
        run.check_stop()
        if workspace.faults:
            raise explain(run, workspace)
        parts.append(read(workspace)[..., :count].copy())
    return np.concatenate(parts, axis=-1)


def _as_states(run: Run, rows: np.ndarray) -> States:
    return {
        name: np.where(rows[0] == layout.ALIVE, rows[row], np.nan) for name, row in _named_rows(run).items()
    }


def _moment(
    compiled: CompiledModel, values: dict[str, float], time: float, *needs: str, varying: bool = False
) -> Run:
    return Run(compiled, values, times=np.array([time]), start=time, needs=needs, varying=varying)


def rinit(compiled: CompiledModel, values: dict[str, float], count: int, time: float, seed: int) -> States:
    run = _moment(compiled, values, time)
    return _as_states(
        run, _each_block(run, np.zeros((run.state_rows, count)), seed, "initialise", lambda w: w.states)
    )


def rprocess(
    compiled: CompiledModel,
    values: dict[str, float],
    states: Mapping[str, ArrayLike],
    start: float,
    end: float,
    seed: int,
) -> States:
    run = Run(compiled, values, times=np.array([end]), start=start, needs=())
    return _as_states(
        run, _each_block(run, _as_rows(run, states, start), seed, "advance", lambda w: w.states)
    )


def dmeasure(
    compiled: CompiledModel,
    values: dict[str, float],
    observed: Mapping[str, float],
    states: Mapping[str, ArrayLike],
    time: float,
    largest: Mapping[str, float] | None = None,
) -> np.ndarray:
    """An observation that has a `largest` stands for all the counts up to that."""
    observations = compiled.resolved.observations
    _refuse_unknown(observed, [observation.name for observation in observations], "observed in this model")
    data = np.array([observed.get(observation.name, np.nan) for observation in observations], float)
    # The kernels rely on the data reader to keep impossible values out.
    possible = all(
        np.isnan(y) or o.draw.distribution.support.contains(y)
        for o, y in zip(observations, data, strict=True)
    )
    run = Run(
        compiled, values, times=np.array([time]), start=time, observed=data[None], largest=largest or {}
    )
    rows = _as_rows(run, states, time)
    return (
        _each_block(run, rows, 0, "weigh", lambda w: w.log_weight)
        if possible
        else np.full(rows.shape[1], -np.inf)
    )


def rmeasure(
    compiled: CompiledModel, values: dict[str, float], states: Mapping[str, ArrayLike], time: float, seed: int
) -> States:
    run = _moment(compiled, values, time, "rmeasure")
    rows = _as_rows(run, states, time)
    drawn = np.where(
        rows[0] == layout.ALIVE, _each_block(run, rows, seed, "measure", lambda w: w.measured), np.nan
    )
    return {
        observation.name: row for observation, row in zip(compiled.resolved.observations, drawn, strict=True)
    }


def rates(
    compiled: CompiledModel,
    values: dict[str, float],
    states: Mapping[str, ArrayLike],
    time: float,
    dt: float,
    *,
    varying: bool,
) -> tuple[np.ndarray, States]:
    """Take one step, and read back the rates of the arrows and reactions, and the noises that it used."""
    model, solves_ode = compiled.resolved, compiled.planner.solves_ode
    run = _moment(compiled, values, time, varying=varying)
    rows, workspace = _as_rows(run, states, time), Workspace(run)
    function = ctypes.CFUNCTYPE(None, ctypes.c_int64)(
        run.program.address("derivatives" if solves_ode else "rprocess")
    )
    noises = [] if model.process.kind == "ode" else list(model.noises)
    slots = [run.program.generated.rates[place] for place in range(len(model.arrows) + len(model.reactions))]
    slots += [run.storage.slots[noise.symbol] for noise in noises]
    found, record = np.empty((len(slots), rows.shape[1])), workspace.record
    record.point(slopes=aligned(run.state_rows, BLOCK), trouble=aligned(BLOCK))
    for first in range(0, rows.shape[1], BLOCK):
        count = min(BLOCK, rows.shape[1] - first)
        workspace.states[:, :count] = rows[:, first : first + count]
        workspace.states[0] = (
            layout.PADDING
        )  # such lanes raise no fault, and Gillespie leaves them as they are
        workspace.seed(np.random.default_rng(first))
        record.t = time - dt / 2 if model.process.kind == "gillespie" else time
        record.size, record.steps, record.dt = BLOCK, 1, dt
        record.end = record.t if solves_ode else record.t + dt
        function(workspace.address)
        for row, slot in zip(found, slots, strict=True):
            held = (
                workspace.scratch[slot.place, :count]
                if slot.pool.holds_rows
                else workspace.shared[slot.place]
            )
            row[first : first + count] = held
    stages = {state.name: state.stages for state in model.states}
    speed_up = [stages[arrow.source] if arrow.staged and arrow.source else 1 for arrow in model.arrows]
    speed_up += [1] * len(model.reactions)
    drawn = dict(zip((noise.name for noise in noises), found[len(speed_up) :], strict=True))
    return found[: len(speed_up)] / np.reshape(speed_up, (-1, 1)), drawn
