"""The code of `events`: all that happens at one moment, each part seeing the states from just before it."""

from __future__ import annotations

import sympy

from pompdsl.codegen.builder import Builder, Module
from pompdsl.codegen.components.flows import DRAWS, Changes, Compartments, apply_changes
from pompdsl.codegen.components.initial import allowed_values
from pompdsl.codegen.faults import Check
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import Heading, canonical
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.storage import CLOCK, stage_symbols
from pompdsl.codegen.terms import ExpressionBuilder
from pompdsl.data.timetable import trigger_of
from pompdsl.language import functions as f
from pompdsl.language.distributions import PROBABILITY
from pompdsl.language.model import Formula, Move

Triggers = dict[tuple[object, ...], sympy.Expr]
_STORE = Heading("The states that are set take their new values at once.")


def _triggers(builder: Builder) -> Triggers:
    pool, triggers = builder.function.pool("is now", "active"), {}
    for trigger in builder.module.planner.triggers:
        now = builder.name_slot(pool.add(), Varies.NEVER)
        # A lane whose own start is still to come takes no part.
        triggers[trigger] = (
            f.And(now, f.LessEqual(CLOCK, f.TIME)) if builder.module.planner.solves_ode else now
        )
    return triggers


def _move_out(
    builder: Builder, moves: list[Move], triggers: Triggers, compartments: Compartments
) -> list[tuple[sympy.Symbol, Changes]]:
    """The moves from one compartment, which compete."""
    state, moved = compartments.states[moves[0].source], []
    chances: list[tuple[sympy.Symbol, sympy.Symbol]] = []
    staying = sympy.S.One
    for move in moves:
        builder.about(move.span)
        name = compartments.label(move.source, move.target)
        chance = builder.define(
            f"chance {name}", f.Choose(triggers[trigger_of(move.timing)], move.probability.expr, 0)
        )
        check = Check(
            f"probability {name}",
            f"the probability of {move.source} -> {move.target or 'none'}",
            move.probability,
            PROBABILITY.words,
        )
        if builder.may_fail(move.probability.expr, PROBABILITY):
            builder.require(builder.holds(builder.lanes(chance), PROBABILITY), check)
        staying = builder.define(f"chance left {state.family}", staying - chance)
        chances.append((chance, staying))
    if len(moves) > 1:
        total = Formula(sympy.Add(*(move.probability.expr for move in moves)), moves[-1].probability.span)
        check = Check(
            f"total probability {state.family}",
            f"the sum of the probabilities of leaving `{state.name}`",
            total,
            "at most 1 for events at one time",
        )
        builder.require(f"{builder.lanes(staying)} > -1e-12", check)
    for stage in stage_symbols(state):
        undecided = (
            None if builder.module.is_skeleton else builder.row(f"staying {state.family}", stage, fresh=True)
        )
        for move, (chance, rest) in zip(moves, chances, strict=True):
            builder.about(move.span)
            name = compartments.label(move.source, move.target)
            if undecided is None:
                amount = builder.define(name, chance * stage)
            else:
                row = builder.function.pool(name, "scratch").add()
                weight, other = (
                    builder.row(f"weight {name}", chance),
                    builder.row(f"other weight {state.family}", rest),
                )
                text = f"split(block, {row.whole}, {undecided.whole}, {weight.whole}, {other.whole})"
                builder.heading = DRAWS
                builder.emit(text, "draw", row, undecided)
                amount = builder.name_slot(row)
            moved.append((amount, compartments.changes(move.source, stage, move.target)))
    return moved


def events(module: Module, function: Function) -> str:
    model, slots = module.model, module.storage.slots
    builder = ExpressionBuilder(module, function, in_steps=False)
    triggers, compartments, stores = _triggers(builder), Compartments(model), []

    def store(symbol: sympy.Symbol, now: str, value: str, heading: Heading) -> None:
        row = slots[symbol].value
        stores.append(function.plain(f"{row} = where({now}, {value}, {row})", "lanes", heading))

    for count in model.counts:
        if count.window:
            builder.about(count.span)
            store(
                count.symbol,
                builder.test(triggers[trigger_of(count.window)], Varies.FREELY),
                "0.0",
                builder.heading,
            )
    for assignment in model.assignments:
        builder.about(assignment.span)
        state = compartments.states[assignment.state]
        allowed, now = (
            allowed_values(module, state),
            builder.test(triggers[trigger_of(assignment.timing)], Varies.FREELY),
        )
        value = builder.row(f"new {state.family}", assignment.value.expr, fresh=True).value
        check = Check(
            f"new {state.family}", f"the new value of `{state.name}`", assignment.value, allowed.words
        )
        if builder.may_fail(assignment.value.expr, allowed):
            builder.require(builder.holds(value, allowed), check, unless=f"~{now}")
        store(state.symbol, now, f"rint({value})" if allowed.whole else value, _STORE)
    competing: dict[str, list[Move]] = {}
    for move in sorted(model.moves, key=compartments.rank):
        competing.setdefault(move.source, []).append(move)
    moved = [
        pair for moves in competing.values() for pair in _move_out(builder, moves, triggers, compartments)
    ]
    updates = apply_changes(builder, moved)
    return function.render(builder.pieces() + canonical(stores) + updates)
