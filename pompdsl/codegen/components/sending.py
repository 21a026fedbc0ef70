"""The code with which a unit computes the terms that other units read."""

from __future__ import annotations

import sympy

from pompdsl.codegen.builder import Module
from pompdsl.codegen.components.initial import start_on_first_use
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import Heading, canonical
from pompdsl.codegen.storage import sent_symbol
from pompdsl.codegen.terms import ExpressionBuilder

_SEND = Heading("For the other units to read.")


def sending(nodes: list[sympy.Expr], module: Module, function: Function, *, starting: bool) -> str:
    builder, sends = ExpressionBuilder(module, function, in_steps=False), []
    if starting:
        start_on_first_use(builder)
    for node in nodes:
        builder.heading = _SEND
        value = builder.lanes(node)
        if slot := module.storage.slots.get(sent_symbol(node)):
            sends.append(function.plain(f"send(block, i, {slot.whole}, {value})", "lanes", _SEND))
    return function.render(builder.pieces() + canonical(sends))
