"""Terms computed ahead of the expression that they stand in: delays, lagged covariates, subscripts and sums."""

from __future__ import annotations

import sympy

from pompdsl.codegen.builder import Builder
from pompdsl.codegen.pairs import emit_sum
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.rolling import hole
from pompdsl.codegen.storage import interval_symbol, memo_symbol, sent_symbol, sum_symbol
from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.model import Covariate, Let, Noise
from pompdsl.language.panels.units import Across

_MIDDLE = sympy.Symbol("`middle`")


class ExpressionBuilder(Builder):
    """A term with no value is NaN. It faults only where it reaches a check, so not from a branch not taken."""

    within_stretch = False  # the time lies anywhere between block.t and block.end, ends included
    takes_sent = True  # the states are still those from which this unit sent its terms

    def expand(self, node: sympy.Expr) -> sympy.Expr:
        if isinstance(node, f.CountLag):
            return self.module.storage.past[node.args[0]][int(node.args[1]) - 1]
        if isinstance(node, f.Interval):
            return interval_symbol(node.args[0])
        if isinstance(node, Delayed):
            return self._delayed(node)
        if isinstance(node, f.CovariateLag):
            return self._lagged(node)
        if isinstance(node, Across):
            return self._summed(node)
        if isinstance(node, f.Pick):
            return self._picked(node)
        if self.within_stretch and node in self.module.planner.time_dependence.weekdays:
            node = node.subs(f.TIME, self._middle())
        return super().expand(node)

    def reference(self, symbol: sympy.Symbol) -> tuple[str, Varies]:
        if self.takes_sent and symbol in self.function.already_sent and symbol not in self._references:
            self._take_sent(symbol)
        return super().reference(symbol)

    def _take_sent(self, symbol: sympy.Symbol) -> None:
        """A noise must not be drawn again, and a `let` need not be computed again.

        A fault is explained from the noises and the sums, so a `let` that holds one is computed afresh.
        """
        storage, variables = self.module.storage, self.model.variables
        if isinstance(variables[symbol], Noise) and not self.module.is_skeleton:
            slot = storage.slots[symbol]
            self.emit(f"{slot.value} = {storage.slots[sent_symbol(symbol)].value}", "lanes", slot)
        elif isinstance(variables[symbol], Let) and not any(
            isinstance(node, Across) or isinstance(variables.get(node), Noise)
            for node in storage.coupling.reached([symbol])
        ):
            slot = storage.slots[sent_symbol(symbol)]
        else:
            return
        self.bind(symbol, slot.value, Varies.FREELY)
        self._slots[symbol] = slot

    def _summed(self, node: Across) -> sympy.Symbol:
        storage = self.module.storage
        wanted = storage.coupling.sums[node]
        slot = storage.slots[sum_symbol(wanted.number)]
        emit_sum(self, wanted, slot)
        return self.name_slot(slot)

    def _middle(self) -> sympy.Symbol:
        """The time to read what changes only between stretches. At their ends, rounding could give the next value."""
        self.bind(_MIDDLE, "(0.5*(block.t + block.end))", Varies.NEVER)
        return _MIDDLE

    def _delayed(self, node: Delayed) -> sympy.Symbol:
        storage = self.module.storage
        now, memo = storage.slots[node.count], storage.slots[memo_symbol(node)]
        past = storage.slots[storage.past[node.count][0]] if node.last else now
        name = f"delayed {now.pool.name}"
        arguments = self.run_of_rows(f"{name} arguments", node.arguments)
        out = self.function.pool(name, "scratch").add()
        listed = [out.whole, now.whole, past.whole, hole(node.last), self.lanes(interval_symbol(node.count))]
        listed += [node.law.upper(), arguments[0].whole, memo.pointer]
        reads = " ".join(slot.whole for slot in arguments)
        self.emit(f"delayed(block, {', '.join(listed)})", "call", out, reads=reads)
        return self.name_slot(out)

    def _lagged(self, node: sympy.Expr) -> sympy.Symbol:
        covariate, then = self.model.variables[node.args[0]], f.TIME - node.args[1]
        assert isinstance(covariate, Covariate)
        if self.within_stretch and covariate.stepwise:
            then = self._middle() - node.args[1] if self.varies(node.args[1]) == Varies.NEVER else then
        varies, number = self.varies(then), hole(self.model.covariates.index(covariate))
        options = f"stepwise_lag(block, {number}" if covariate.stepwise else f"linear_lag(block, {number}"
        text = f"{options}, {self.code(then, varies)}, {covariate.extend})"
        return self.name_slot(self.keep(text, varies, f"lagged {covariate.family}"), varies)

    def _picked(self, node: f.Pick) -> sympy.Expr:
        subscript, first, *values = node.args
        slots = [slot for slot in map(self.module.storage.slots.get, values) if slot]
        in_a_run = [(s.pool, s.index - k) for k, s in enumerate(slots)]
        if len(slots) < max(len(values), 2) or len(set(in_a_run)) > 1 or slots[0].pool.home == "scratch":
            return node.written_out()
        varies = self.varies(subscript) | self.varies(values[0])
        family = f"pick_own({slots[0].whole}, i" if slots[0].pool.holds_rows else f"pick({slots[0].pointer}"
        text = f"{family}, {len(values)}, {self.code(subscript - first, varies)})"
        return self.name_slot(self.keep(text, varies, f"chosen {slots[0].pool.name}"), varies)
