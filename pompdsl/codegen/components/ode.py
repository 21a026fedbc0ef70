"""The code of a differential equation: its right-hand sides, and the call of the solver."""

from __future__ import annotations

import math

from pompdsl.codegen.builder import Builder, Module
from pompdsl.codegen.components.flows import Compartments, named_rate, net_changes, whole_flow
from pompdsl.codegen.components.steps import finite_check
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import Heading
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.storage import CLOCK, Slot, stage_symbols
from pompdsl.codegen.terms import ExpressionBuilder
from pompdsl.language import functions as f
from pompdsl.language.distributions import NON_NEGATIVE, REAL
from pompdsl.language.model import Formula

# A compartment's rounding error can make a rate that depends on it very slightly negative.
_SOLVER_SLACK = 1e-7
_CLAMP = Heading("Rounding must not take a compartment below zero.", (0, 0))
_SLOPES = Heading("The slopes that the solver asked for.", (math.inf, 0))


def solver_call(module: Module, function: Function) -> str:
    longest_step = "dt" if module.planner.time_dependence.pulses else "inf"
    return function.plain(f"integrate(block, {longest_step})").text


def solver_builder(module: Module, function: Function) -> Builder:
    builder = ExpressionBuilder(module, function, in_steps=False)
    builder.bind(f.TIME, module.storage.slots[CLOCK].value, Varies.FREELY)
    builder.within_stretch = True
    return builder


def clamp(builder: Builder) -> None:
    builder.heading, slots = _CLAMP, builder.module.storage.slots
    for state in builder.model.states:
        for symbol in dict.fromkeys([state.symbol, *stage_symbols(state)]) if state.rule == "arrows" else []:
            slot = slots[symbol]
            builder.emit(f"{slot.value} = greater({slot.value}, 0.0)", "lanes", slot)


def derivatives(module: Module, function: Function) -> str:
    model, slots, builder = module.model, module.storage.slots, solver_builder(module, function)
    if not function.already_sent:
        clamp(builder)
    for rejection in model.rejections:
        builder.about(rejection.span)
        builder.emit(f"reject_trial(block, i, {builder.test(rejection.expr, Varies.FREELY)})", "lanes")
    moved = []
    for flow in Compartments(model).flows():
        rate = named_rate(builder, flow)
        if builder.may_fail(flow.rate, NON_NEGATIVE):
            wrong = f"~is_non_negative({builder.lanes(rate)} + {_SOLVER_SLACK})"
            wrong += f" & ({builder.lanes(flow.source)} > 0.0)" if flow.source else ""
            wrong += f" & {builder.test(flow.possible, Varies.FREELY)}" if flow.possible != 1 else ""
            builder.emit(f"suspect(block, i, {wrong}, {module.faults.code(flow.check)})", "lanes")
        moved.append((builder.define(flow.name, whole_flow(flow, rate)), flow.changes))
    slopes = net_changes(moved)
    for state in model.states:
        if isinstance(state.update, Formula) and state.update_span:
            builder.about(state.update_span)
            slopes[state.symbol] = slope = builder.define(f"slope {state.family}", state.update.expr)
            if builder.may_fail(state.update.expr, REAL):
                fault = module.faults.code(finite_check(state))
                builder.emit(f"suspect(block, i, ~is_finite({builder.lanes(slope)}), {fault})", "lanes")
    builder.heading, results = _SLOPES, {}
    for symbol in sorted(slopes, key=lambda symbol: slots[symbol].place):
        state_pool = slots[symbol].pool
        pool = function.pool(f"d{state_pool.name} dt", "slopes")
        pool.offset, pool.size = state_pool.offset - 1, state_pool.size
        text = f"{Slot(pool, slots[symbol].index).value} = {builder.lanes(slopes[symbol])}"
        results[symbol] = function.plain(text, "lanes", _SLOPES)
    return function.render(builder.pieces() + module.as_declared(results) + function.keep_rates())
