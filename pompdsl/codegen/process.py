"""The code of `rprocess`: in steps, event by event, or as a differential equation."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import sympy

from pompdsl.codegen.builder import Builder, Check, Module
from pompdsl.codegen.flows import Changes, Compartments, Flow, apply_changes, net_changes
from pompdsl.codegen.function import Function, Piece, in_order, indent
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.rolling import hole
from pompdsl.codegen.storage import CLOCK, Pool, Slot, lag_symbol, stage_symbols
from pompdsl.language import functions as f
from pompdsl.language.distributions import NON_NEGATIVE, REAL
from pompdsl.language.model import Draw, Formula, State

_TICK = Piece("t = tick(block)", "uniform")
# A compartment's rounding error can make a rate that depends on it very slightly negative.
_SOLVER_SLACK = 1e-7
_MOST_SUMMED = 12


def _rate(builder: Builder, flow: Flow) -> sympy.Symbol:
    builder.about(flow.arrow.span)
    rate = builder.define(f"rate {flow.name}", flow.rate)
    slot = builder.module.rates[flow.place] = builder.slot_of(rate)
    slot.pool.inspected = True
    return rate


def _checked_rate(builder: Builder, flow: Flow) -> sympy.Symbol:
    rate = _rate(builder, flow)
    nobody = f"({builder.lanes(flow.source)} == 0.0)" if flow.source else ""
    builder.require(builder.holds(builder.lanes(rate), NON_NEGATIVE), flow.check, unless=nobody)
    return rate


def _euler_multinomial(builder: Builder, source: sympy.Symbol, flows: list[Flow]) -> list[Slot]:
    """All who leave are drawn into the last flow's row, and each other flow takes its share from there."""
    rates = [_checked_rate(builder, flow) for flow in flows]
    rows = [builder.function.pool(flow.name, "scratch").add() for flow in flows]
    family = builder.module.storage.slots[source].pool.name
    later = [rates[-1]]
    for rate in reversed(rates[1:-1]):
        later.insert(0, builder.define(f"other rates {family}", rate + later[0]))
    total = rates[0] + later[0] if len(flows) > 1 else rates[0]
    hazard = builder.define(f"hazard {family}", total * f.STEP)
    present = builder.row(family, source).whole
    if builder.varies(hazard) & Varies.BY_PARTICLE:
        text = f"leave(block, {rows[-1].whole}, {present}, {builder.row('hazard', hazard).whole})"
    else:
        text = f"leave_alike(block, {rows[-1].whole}, {present}, {builder.lanes(hazard)})"
    builder.emit(text, "call", rows[-1])
    for flow, row, rate, rest in zip(flows[:-1], rows, rates, later, strict=False):
        builder.about(flow.arrow.span)
        weight, other = builder.row(f"weight {flow.name}", rate), builder.row(f"other weight {family}", rest)
        text = f"split(block, {row.whole}, {rows[-1].whole}, {weight.whole}, {other.whole})"
        builder.emit(text, "call", row, rows[-1])
    return rows


def _draw_flows(builder: Builder) -> list[tuple[sympy.Symbol, Changes]]:
    competing: dict[sympy.Symbol | None, list[Flow]] = {}
    for flow in Compartments(builder.model).flows():
        competing.setdefault(flow.source, []).append(flow)
    drawn = []
    for flow in competing.pop(None, []):
        expected = builder.row(f"expected {flow.name}", _checked_rate(builder, flow) * f.STEP)
        row = builder.function.pool(flow.name, "scratch").add()
        builder.emit(f"sample_poisson(block, {row.whole}, {expected.whole})", "call", row)
        drawn.append((flow, row))
    for source, flows in competing.items():
        drawn += zip(flows, _euler_multinomial(builder, source, flows), strict=True)
    return [(builder.name_slot(row), flow.changes) for flow, row in drawn]


def _next_value(builder: Builder, state: State) -> Slot:
    assert state.update is not None and state.update_span is not None
    builder.about(state.update_span)
    name = f"next {state.family}"
    if isinstance(state.update, Draw) and not builder.module.is_skeleton:
        row = builder.function.pool(name, "scratch").add()
        builder.sample(state.update, row, state.name, name)
        return row
    value = state.update.mean if isinstance(state.update, Draw) else state.update.expr
    if state.rule == "derivative":
        value = state.symbol + sympy.Mul(f.STEP, value, evaluate=False)
    return builder.row(name, value, fresh=True)


def _finite_check(state: State) -> Check:
    assert state.update is not None
    update = state.update
    formula = Formula(update.mean, update.span) if isinstance(update, Draw) else update
    subject = f"d/dt {state.name}" if state.rule == "derivative" else f"the next value of `{state.name}`"
    return Check(
        subject, formula, REAL.words, is_rate=state.rule == "derivative", shows_value=formula is update
    )


def _if_not_finite(values: list[Slot], body: str, comment: str = "") -> Piece:
    """A sum is finite only if all its terms are, so one test serves several values."""
    total = " + ".join(slot.value for slot in values)
    return Piece(f"if not all_finite({total}):\n{indent(body)}", "lanes", comment)


def _finite_checks(module: Module, updated: list[tuple[State, Slot]], **timing: Any) -> list[Piece]:
    checks = []
    for state, slot in updated:
        assert state.update_span is not None
        number = module.number(replace(_finite_check(state), **timing))
        text = f"require(block, i, is_finite({slot.value}), {number})"
        checks.append(Piece(text, "lanes", module.comment(state.update_span)))
    if not 1 < len(checks) <= _MOST_SUMMED:
        return in_order(checks)
    body = "\n".join(f"# {check.comment}\n{check.text}" for check in in_order(checks))
    return [_if_not_finite([slot for _, slot in updated], body)]


def _keep_states(values: list[Slot], before: Pool) -> list[Piece]:
    groups = [values] if 0 < len(values) <= _MOST_SUMMED else [[value] for value in values]
    call, comment = f"keep_states(block, i, {before.name})", "For the message, should `reject` not apply."
    return in_order(_if_not_finite(group, call, comment) for group in groups)


def _shift_lags(module: Module) -> list[Piece]:
    slots, pieces = module.storage.slots, []
    for symbol in sorted(module.storage.lags, key=lambda symbol: slots[symbol].place):
        newest, steps = slots[lag_symbol(symbol, 1)], module.storage.lags[symbol]
        oldest, name = newest.index + steps - 1, newest.pool.name
        text = f"{newest.value} = {slots[symbol].value}"
        if steps > 1:
            move = f"{name}[{hole(oldest)} - term, i] = {name}[{hole(oldest - 1)} - term, i]"
            text = f"for term in range({hole(steps - 1)}):\n    {move}\n{text}"
        pieces.append(Piece(text, "lanes", "The past grows a step older."))
    return pieces


def _rejections(module: Module, function: Function, time: str = "t") -> list[Piece]:
    """Evaluated afresh on the new states."""
    builder = Builder(module, function, in_steps=False)
    builder.bind(f.TIME, time, Varies.NEVER)
    for rejection in module.model.rejections:
        builder.about(rejection.span)
        builder.emit(f"reject(block, i, {builder.test(rejection.expr, Varies.FREELY)})", "lanes")
    return builder.pieces()


def _before_steps(builder: Builder) -> str:
    return builder.function.render(builder.section(Varies.NEVER) + builder.section(Varies.BY_PARTICLE))


def steps(module: Module, function: Function) -> str:
    model, slots = module.model, module.storage.slots
    builder = Builder(module, function, in_steps=True)
    moved = apply_changes(builder, _draw_flows(builder))
    updated = [(state, _next_value(builder, state)) for state in model.states if state.update]
    builder.postpone(slot for _, slot in updated)
    stores = [
        Piece(f"{slots[state.symbol].value} = {slot.value}", "lanes", module.comment(state.update_span))
        for state, slot in updated
        if state.update_span
    ]
    commit = _shift_lags(module) + in_order(stores) + moved
    if model.rejections:
        # A rejected particle raises no fault, so the checks wait for the test of the new state.
        timed = bool({f.TIME, *(c.symbol for c in model.covariates)} & model.inputs_of(model.rejections))
        before = function.pool("before", "scratch", "states")
        before.size = module.storage.size("states") if updated else 0
        checks = _finite_checks(module, updated, earlier_states=before, after_tick=timed)
        tests = _rejections(module, function) + checks
        ending = _keep_states([slot for _, slot in updated], before) + commit
        ending += [_TICK, *tests] if timed else [*tests, _TICK]
    else:
        ending = [*_finite_checks(module, updated), *commit, _TICK]
    step = function.render(builder.section(Varies.BY_STEP) + builder.section(Varies.FREELY) + ending)
    return f"{_before_steps(builder)}\nfor _ in range(block.steps):\n{indent(step)}".lstrip()


def _whole_flow(flow: Flow, rate: sympy.Expr) -> sympy.Expr:
    return f.Choose(f.Less(0, flow.source), flow.source * rate, 0) if flow.source else rate


def event_by_event(module: Module, function: Function) -> str:
    builder = Builder(module, function, in_steps=True)
    builder.bind(f.TIME, "(t + 0.5*dt)", Varies.BY_STEP)
    flows, moved = function.pool("flow", "scratch", "contiguous"), []
    for flow in Compartments(module.model).flows():
        text = builder.lanes(_whole_flow(flow, _checked_rate(builder, flow)))
        row = flows.add()
        builder.emit(f"{row.value} = {text}", "lanes", row)
        moved.append((row, flow.changes))
    # The moves are read after the draw, so their sums cannot be among the pieces that come before it.
    after = Builder(module, function, in_steps=False)
    updates = apply_changes(after, [(after.name_slot(row), changes) for row, changes in moved])
    time_left, count = function.pool("time left", "scratch").add(), flows.size
    flows.size = max(flows.size, 2)  # the kernel takes a stack of rows, even of one
    event = "\n".join(
        [
            function.render(builder.section(Varies.FREELY)),
            f"if not next_events(block, {flows.name}, {count}, {time_left.whole}):\n    break",
            function.render(after.pieces() + updates + _rejections(module, function, "(t + 0.5*dt)")),
        ]
    )
    opening = function.render([*builder.section(Varies.BY_STEP), Piece(f"{time_left.value} = dt", "lanes")])
    step = f"{opening}\nwhile True:\n{indent(event)}\n{_TICK.text}"
    return f"{_before_steps(builder)}\nfor _ in range(block.steps):\n{indent(step)}".lstrip()


def solver_call(module: Module) -> str:
    longest_step = "dt" if module.planner.time_dependence.pulses else "inf"
    return f"integrate(block, {module.storage.integrated_rows}, {longest_step})"


def derivatives(module: Module, function: Function) -> str:
    model, slots = module.model, module.storage.slots
    builder = Builder(module, function, in_steps=False)
    builder.bind(f.TIME, slots[CLOCK].value, Varies.FREELY)
    builder.comment = "Rounding must not take a compartment below zero."
    for state in model.states:
        for symbol in dict.fromkeys([state.symbol, *stage_symbols(state)]) if state.rule == "arrows" else []:
            builder.emit(
                f"{slots[symbol].value} = greater({slots[symbol].value}, 0.0)", "lanes", slots[symbol]
            )
    for rejection in model.rejections:
        builder.about(rejection.span)
        text = f"block.trouble[i] = where({builder.test(rejection.expr, Varies.FREELY)}, REJECTED, block.trouble[i])"
        builder.emit(text, "lanes")
    moved = []
    for flow in Compartments(model).flows():
        rate = _rate(builder, flow)
        wrong = f"~is_non_negative({builder.lanes(rate)} + {_SOLVER_SLACK})"
        wrong += f" & ({builder.lanes(flow.source)} > 0.0)" if flow.source else ""
        builder.emit(f"suspect(block, i, {wrong}, {module.number(flow.check)})", "lanes")
        moved.append((builder.define(flow.name, _whole_flow(flow, rate)), flow.changes))
    slopes = net_changes(moved)
    for state in model.states:
        if isinstance(state.update, Formula) and state.update_span:
            builder.about(state.update_span)
            slopes[state.symbol] = slope = builder.define(f"slope {state.family}", state.update.expr)
            check = module.number(_finite_check(state))
            builder.emit(f"suspect(block, i, ~is_finite({builder.lanes(slope)}), {check})", "lanes")
    builder.comment = "The slope of each row of the states."
    results = [
        Piece(
            f"block.slopes[{hole(slots[symbol].place - 1)}, i] = {builder.lanes(slopes[symbol])}",
            "lanes",
            builder.comment,
        )
        for symbol in sorted(slopes, key=lambda symbol: slots[symbol].place)
    ]
    return function.render(builder.pieces() + in_order(results))
