"""The loop over a unit's links that computes a sum over units."""

from __future__ import annotations

import sympy

from pompdsl.codegen.builder import Builder
from pompdsl.codegen.coupling import Received, Sum, Weight, is_pairwise
from pompdsl.codegen.pieces import indent
from pompdsl.codegen.printing import Printer, Varies
from pompdsl.codegen.rolling import hole
from pompdsl.codegen.storage import Slot, sent_symbol


class _LinkPrinter(Printer):
    """What depends on the link stays inside the loop. The builder computes the rest ahead of it."""

    def __init__(self, builder: Builder) -> None:
        super().__init__()
        self._builder = builder
        self._texts: dict[sympy.Symbol, str] = {}
        self.lines: list[str] = []

    def with_stand_ins(self, node: sympy.Expr) -> sympy.Expr:
        builder = self._builder
        if node.is_Number:
            return node
        if isinstance(node, Weight):
            text = f"link_weight(block, link, {hole(int(node.args[0]))})"
        elif isinstance(node, Received):
            text = f"linked(block, link, {builder.module.storage.slots[sent_symbol(node.args[0])].whole}, i)"
        elif is_pairwise(node):
            return node.func(*map(self.with_stand_ins, node.args))
        else:
            text = builder.lanes(node if node.is_Symbol else builder.define("own part", node))
        symbol = sympy.Symbol(f"`{text}`")
        self._texts[symbol] = text
        return symbol

    def reference(self, symbol: sympy.Symbol) -> tuple[str, Varies]:
        return self._texts[symbol], Varies.FREELY

    def keep_part(self, text: str, varies: Varies, role: str = "part") -> Slot:
        slot = self._builder.function.pool("link part", "scratch").add()
        self.lines.append(f"{slot.value} = {text}")
        return slot

    def keep_sum(self, terms: list[str], varies: Varies) -> Slot:
        return self.keep_part(" + ".join(terms), varies)


def emit_sum(builder: Builder, wanted: Sum, target: Slot) -> None:
    printer = _LinkPrinter(builder)
    summand = printer.code(printer.with_stand_ins(wanted.summand), Varies.FREELY)
    body = "\n".join([*printer.lines, f"running += {summand}"])
    loop = f"for link in links(block, {hole(wanted.number)}):\n{indent(body)}"
    text = f"running = splat(0.0)\n{loop}\n{target.value} = running"
    if wanted.common:
        text = f"if block.unit == 0:  # the others find it there\n{indent(text)}"
    builder.emit(text, "lanes", target)
