"""The code of `rprocess` for a process that moves in steps."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import sympy

from pompdsl.codegen.builder import Builder, Module
from pompdsl.codegen.components.flows import (
    DRAWS,
    Changes,
    Compartments,
    Flow,
    apply_changes,
    checked_rate,
    whole_flow,
)
from pompdsl.codegen.faults import Check
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import Heading, Piece, as_written, canonical, indent
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.rolling import hole
from pompdsl.codegen.storage import Pool, Slot, lag_symbol
from pompdsl.codegen.terms import ExpressionBuilder
from pompdsl.language import functions as f
from pompdsl.language.distributions import REAL
from pompdsl.language.model import Draw, Formula, Reaction, State

TICK = Piece("t = tick(block)", "uniform")
_MOST_SUMMED = 12
_CAP = Heading("A reaction takes no more than is left.")
_FINITE = Heading("The new values must be finite.")
_KEEP = Heading("For the message, should `reject` not apply.")
_AGE = Heading("The past grows a step older.")
_STORE = Heading("All states take their new values at once.")


def _euler_multinomial(builder: Builder, source: sympy.Symbol, flows: list[Flow]) -> list[Slot]:
    """All who leave are drawn into the last flow's row, and each other flow takes its share from there."""
    rates = [checked_rate(builder, flow) for flow in flows]
    builder.heading = DRAWS
    rows = [builder.function.pool(flow.name, "scratch").add() for flow in flows]
    family = builder.module.storage.slots[source].pool.name
    later = [rates[-1]]
    for rate in reversed(rates[1:-1]):
        later.insert(0, builder.define(f"other rates {family}", rate + later[0]))
    total = rates[0] + later[0] if len(flows) > 1 else rates[0]
    hazard = builder.define(f"hazard {family}", total * f.STEP, nameless=True)
    present = builder.row(family, source).whole
    if builder.varies(hazard) & Varies.BY_PARTICLE:
        text = f"leave(block, {rows[-1].whole}, {present}, {builder.row('hazard', hazard).whole})"
    else:
        text = f"leave_alike(block, {rows[-1].whole}, {present}, {builder.lanes(hazard)})"
    builder.emit(text, "draw", rows[-1])
    for flow, row, rate, rest in zip(flows[:-1], rows, rates, later, strict=False):
        weight, other = builder.row(f"weight {flow.name}", rate), builder.row(f"other weight {family}", rest)
        text = f"split(block, {row.whole}, {rows[-1].whole}, {weight.whole}, {other.whole})"
        builder.emit(text, "draw", row, rows[-1])
    return rows


def _draw_flows(builder: Builder) -> list[tuple[sympy.Symbol, Changes]]:
    competing: dict[sympy.Symbol | None, list[Flow]] = {}
    for flow in Compartments(builder.model).flows():
        competing.setdefault(flow.source, []).append(flow)
    drawn = []
    for flow in competing.pop(None, []):
        expected = builder.row(
            f"expected {flow.name}", whole_flow(flow, checked_rate(builder, flow)) * f.STEP
        )
        builder.heading = DRAWS
        row = builder.function.pool(flow.name, "scratch").add()
        builder.emit(f"sample_poisson(block, {row.whole}, {expected.whole})", "draw", row)
        drawn.append((flow, row))
    for source, flows in competing.items():
        drawn += zip(flows, _euler_multinomial(builder, source, flows), strict=True)
    return _within_means(builder, [(flow, builder.name_slot(row)) for flow, row in drawn])


def _within_means(
    builder: Builder, drawn: list[tuple[Flow, sympy.Symbol]]
) -> list[tuple[sympy.Symbol, Changes]]:
    """The reactions take their turns after the arrows, and each takes no more than is left."""
    taken: defaultdict[sympy.Symbol, list[sympy.Expr]] = defaultdict(list)
    moved, slots = [], builder.module.storage.slots
    for flow, amount in sorted(drawn, key=lambda entry: isinstance(entry[0].arrow, Reaction)):
        losses = {symbol: -change for symbol, change in flow.changes.items() if change < 0}
        if isinstance(flow.arrow, Reaction) and losses:
            builder.heading, most = _CAP, amount
            for symbol in sorted(losses, key=lambda symbol: slots[symbol].place):
                left = symbol - sympy.Add(*taken[symbol])
                most = f.Min(most, left if losses[symbol] == 1 else f.Floor(left / losses[symbol]))
            amount = builder.define(f"{flow.name} done", most)
        for symbol, loss in losses.items():
            taken[symbol].append(loss * amount)
        moved.append((amount, flow.changes))
    return moved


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


def finite_check(state: State) -> Check:
    assert state.update is not None
    update = state.update
    formula = Formula(update.mean, update.span) if isinstance(update, Draw) else update
    subject = f"d/dt {state.name}" if state.rule == "derivative" else f"the next value of `{state.name}`"
    is_rate = state.rule == "derivative"
    title = f"{'slope of' if is_rate else 'next'} {state.family}"
    return Check(title, subject, formula, REAL.words, is_rate=is_rate, shows_value=formula is update)


def _if_not_finite(values: list[Slot], body: str) -> str:
    """A sum is finite only if all its terms are, so one test serves several values."""
    return f"if not all_finite({' + '.join(slot.value for slot in values)}):\n{indent(body)}"


def _finite_checks(
    module: Module,
    function: Function,
    updated: list[tuple[State, Slot]],
    earlier_states: Pool | None = None,
    *,
    after_tick: bool = False,
) -> list[Piece]:
    tests = []
    for state, slot in updated:
        check = replace(finite_check(state), earlier_states=earlier_states, after_tick=after_tick)
        tests.append(f"require(block, i, is_finite({slot.value}), {module.faults.code(check)})")
    if 1 < len(tests) <= _MOST_SUMMED:
        tests = [_if_not_finite([slot for _, slot in updated], "\n".join(tests))]
    return canonical(function.plain(text, "lanes", _FINITE) for text in tests)


def _keep_states(function: Function, values: list[Slot], before: Pool) -> list[Piece]:
    groups = [values] if 0 < len(values) <= _MOST_SUMMED else [[value] for value in values]
    call = f"keep_states(block, i, {before.name})"
    return canonical(function.plain(_if_not_finite(group, call), "lanes", _KEEP) for group in groups)


def _shift_lags(module: Module, function: Function) -> list[Piece]:
    slots, pieces = module.storage.slots, []
    for symbol in sorted(module.storage.lags, key=lambda symbol: slots[symbol].place):
        newest, steps = slots[lag_symbol(symbol, 1)], module.storage.lags[symbol]
        oldest, name = newest.index + steps - 1, newest.pool.name
        text = f"{newest.value} = {slots[symbol].value}"
        if steps > 1:
            move = f"{name}[{hole(oldest)} - term, i] = {name}[{hole(oldest - 1)} - term, i]"
            text = f"for term in range({hole(steps - 1)}):\n    {move}\n{text}"
        pieces.append(function.plain(text, "lanes", _AGE))
    return pieces


def rejections(module: Module, function: Function, time: str = "t") -> list[Piece]:
    """Evaluated afresh on the new states."""
    builder = ExpressionBuilder(module, function, in_steps=False)
    builder.takes_sent = False
    builder.bind(f.TIME, time, Varies.NEVER)
    for rejection in module.model.rejections:
        builder.about(rejection.span)
        builder.emit(f"reject(block, i, {builder.test(rejection.expr, Varies.FREELY)})", "lanes")
    return builder.pieces()


def step_loop(function: Function, before: list[Piece], step: str) -> str:
    return f"{function.render(before)}\n\nfor _ in range(block.steps):\n{indent(step)}".lstrip()


def steps(module: Module, function: Function) -> str:
    model, slots = module.model, module.storage.slots
    builder = ExpressionBuilder(module, function, in_steps=True)
    moved = apply_changes(builder, _draw_flows(builder))
    updated = [(state, _next_value(builder, state)) for state in model.states if state.update]
    stores = {
        state.symbol: function.plain(f"{slots[state.symbol].value} = {slot.value}", "lanes", _STORE)
        for state, slot in updated
    }
    commit = _shift_lags(module, function) + module.as_declared(stores) + moved
    if model.rejections:
        # A rejected particle raises no fault, so the checks wait for the test of the new state.
        timed = bool({f.TIME, *(c.symbol for c in model.covariates)} & model.inputs_of(model.rejections))
        earlier = function.pool("before", "scratch", "states")
        earlier.size, earlier.inspected = module.storage.size("states") if updated else 0, True
        checks = _finite_checks(module, function, updated, earlier, after_tick=timed)
        tests = rejections(module, function) + checks
        ending = _keep_states(function, [slot for _, slot in updated], earlier) + commit
        ending += [TICK, *tests] if timed else [*tests, TICK]
    else:
        ending = [*_finite_checks(module, function, updated), *commit, TICK]
    before, timely, free = builder.staged(Varies.BY_STEP, Varies.FREELY)
    return step_loop(
        function, before, function.render(as_written(timely + free) + ending + function.keep_rates())
    )
