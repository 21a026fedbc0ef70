"""The code of `rprocess` for a process that is simulated one event at a time."""

from __future__ import annotations

from pompdsl.codegen.builder import Module
from pompdsl.codegen.components.flows import Compartments, apply_changes, checked_rate, whole_flow
from pompdsl.codegen.components.steps import TICK, rejections, step_loop
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import as_written, indent
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.terms import ExpressionBuilder
from pompdsl.language import functions as f

_MIDDLE = "(t + 0.5*dt)"


def event_by_event(module: Module, function: Function) -> str:
    builder = ExpressionBuilder(module, function, in_steps=True)
    builder.bind(f.TIME, _MIDDLE, Varies.BY_STEP)
    flows, moved = function.pool("flow", "scratch", "contiguous"), []
    for flow in Compartments(module.model).flows():
        text = builder.lanes(whole_flow(flow, checked_rate(builder, flow)))
        row = flows.add()
        builder.emit(f"{row.value} = {text}", "lanes", row)
        moved.append((row, flow.changes))
    # The moves are read after the draw, so their sums cannot be among the pieces that come before it.
    after = ExpressionBuilder(module, function, in_steps=False)
    updates = apply_changes(after, [(after.name_slot(row), changes) for row, changes in moved])
    time_left, count = function.pool("time left", "scratch").add(), flows.size
    flows.size = max(flows.size, 2)  # the kernel takes a stack of rows, even of one
    choice = (
        "# Turn the flow that happens next into 1, and the others into 0.\n"
        f"if not next_events(block, {flows.name}, {count}, {time_left.whole}):\n    break"
    )
    ending = [*function.keep_rates(), function.plain(choice, "call"), *after.pieces(), *updates]
    ending += rejections(module, function, _MIDDLE)
    before, opening, each_event = builder.staged(Varies.BY_STEP, Varies.FREELY)
    opening = [*as_written(opening), function.plain(f"{time_left.value} = dt")]
    event = function.render(as_written(each_event) + ending)
    return step_loop(
        function, before, f"{function.render(opening)}\nwhile True:\n{indent(event)}\n{TICK.text}"
    )
