"""The code of `rinit`."""

from __future__ import annotations

from functools import partial

import sympy

from pompdsl.codegen.builder import Builder, Module
from pompdsl.codegen.faults import Check
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import Heading
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.storage import CLOCK, SOLVER_STEP, lag_symbol, previous_symbol, stage_symbols
from pompdsl.codegen.terms import ExpressionBuilder
from pompdsl.language import distributions as d
from pompdsl.language import functions as f
from pompdsl.language.model import Draw, Formula, State


def allowed_values(module: Module, state: State) -> d.Range:
    if state.rule != "arrows":
        return d.REAL
    return d.NON_NEGATIVE if module.is_skeleton else d.COUNT


def _store(builder: Builder, symbol: sympy.Symbol, text: str) -> None:
    slot = builder.module.storage.slots[symbol]
    builder.emit(f"{slot.value} = {text}", "lanes", slot)


def _start_state(builder: Builder, state: State) -> None:
    builder.about(state.span, f"initial {state.family}")
    slot, initial = builder.module.storage.slots[state.symbol], state.initial
    if isinstance(initial, Draw):
        builder.sample(initial, slot, state.name, state.family)
        initial = Formula(state.symbol, initial.span)
    else:
        _store(builder, state.symbol, builder.lanes(initial.expr))
    allowed = allowed_values(builder.module, state)
    lines = []
    if builder.may_fail(initial.expr, allowed):
        check = Check(
            f"initial {state.family}", f"the initial value of `{state.name}`", initial, allowed.words
        )
        lines.append(
            f"require(block, i, {builder.holds(slot.value, allowed)}, {builder.module.faults.code(check)})"
        )
    if allowed.whole and not (
        initial.expr.is_Integer or isinstance(initial.expr, f.Round | f.Floor | f.Ceil)
    ):
        lines.append(f"{slot.value} = rint({slot.value})")
    # Even with nothing to do, it holds its place in the canonical order.
    builder.emit("\n".join(lines), "lanes", slot, reads=slot.value)


def start_on_first_use(builder: Builder) -> None:
    waiting = (state for state in builder.model.states if state.symbol not in builder.function.already_sent)
    builder.on_first_use = {state.symbol: partial(_start_state, builder, state) for state in waiting}


def rinit(module: Module, function: Function) -> str:
    model, storage = module.model, module.storage
    builder = ExpressionBuilder(module, function, in_steps=False)
    if module.planner.solves_ode:
        builder.heading = Heading("The solver keeps a clock and a step size for each particle.", (0, 0))
        if model.start and module.planner.lanes_start_apart:
            builder.about(model.start.span)
            builder.bind(f.TIME, storage.slots[CLOCK].value, Varies.FREELY)
            _store(builder, CLOCK, builder.lanes(model.start.expr))
        else:
            _store(builder, CLOCK, "t")
        _store(builder, SOLVER_STEP, "0.0")
    start_on_first_use(builder)
    for state in model.states:
        value = builder.lanes(state.symbol)
        builder.about(state.span)
        for k, stage in enumerate(stage_symbols(state) if state.stages > 1 else []):
            # Adding before dividing gives the remainder to the earliest stages.
            whole_share = f"floor(({value} + {builder.lanes(f.number(state.stages - 1 - k))})/{state.stages})"
            _store(builder, stage, f"{value}/{state.stages}" if module.is_skeleton else whole_share)
        for back in range(storage.lags.get(state.symbol, 0)):
            past = builder.lanes(state.history[back].expr) if back < len(state.history) else value
            _store(builder, lag_symbol(state.symbol, back + 1), past)
    for count in model.counts:
        builder.about(count.span)
        _store(builder, count.symbol, "0.0")
    builder.heading = Heading("Nothing was counted before the start.")
    for symbols in storage.past.values():
        for symbol in symbols:
            _store(builder, symbol, "0.0")
    builder.heading = Heading("Nothing has been observed yet.")
    for observation in storage.remembered:
        _store(builder, previous_symbol(observation.symbol), "nan")
    return function.render(builder.pieces())
