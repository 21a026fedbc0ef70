"""The code with which a unit computes the terms that other units read."""

from __future__ import annotations

import sympy

from pompdsl.codegen.builder import Builder, Module
from pompdsl.codegen.components.initial import start_on_first_use
from pompdsl.codegen.components.ode import clamp, solver_builder
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import Heading, canonical
from pompdsl.codegen.storage import sent_symbol
from pompdsl.codegen.terms import ExpressionBuilder

_SEND = Heading("For the other units to read.")


def sending(reader: str, nodes: list[sympy.Expr], module: Module, function: Function) -> str:
    """`reader` is the function that needs them."""
    builder: Builder = ExpressionBuilder(module, function, in_steps=False)
    if reader == "rinit":
        start_on_first_use(builder)
    elif reader == "derivatives":
        builder = solver_builder(module, function)
        if not function.already_sent:
            clamp(builder)
    sends = []
    for node in nodes:
        builder.heading = _SEND
        value = builder.lanes(node)
        if slot := module.storage.slots.get(sent_symbol(node)):
            sends.append(function.plain(f"send(block, i, {slot.whole}, {value})", "lanes", _SEND))
    return function.render(builder.pieces() + canonical(sends))
