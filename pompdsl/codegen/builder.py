"""Builds the pieces of code that evaluate a model's expressions at one moment."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import sympy

from pompdsl.codegen.function import Function, Kind, Piece, in_order
from pompdsl.codegen.printing import Printer, Varies
from pompdsl.codegen.rolling import Tables, hole, shape_of
from pompdsl.codegen.storage import Pool, Slot, Storage
from pompdsl.data.timetable import Planner
from pompdsl.kernels.layout import FIRST_MODEL_CHECK
from pompdsl.language import distributions as d
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Span
from pompdsl.language.model import Covariate, Draw, Formula, Let, Noise, ResolvedModel

_PREDICATES = {
    d.REAL: "is_finite",
    d.POSITIVE: "is_positive",
    d.NON_NEGATIVE: "is_non_negative",
    d.PROBABILITY: "is_probability",
    d.COUNT: "is_count",
}
_LONGEST_COMMENT = 100


@dataclass(frozen=True)
class Check:
    """What a numbered check in the generated code demands, for explaining its failure."""

    subject: str  # "the rate of S -> I"
    formula: Formula
    requirement: str
    is_rate: bool = False
    shows_value: bool = True
    earlier_states: Pool | None = None  # where they were kept, if it runs after the step's changes
    after_tick: bool = False


@dataclass
class Module:
    """What the functions of one generated module share."""

    model: ResolvedModel
    planner: Planner
    storage: Storage
    tables: Tables = field(default_factory=Tables)
    checks: list[Check] = field(default_factory=list)
    rates: dict[int, Slot] = field(default_factory=dict)  # by the arrow's place in the model

    @property
    def is_skeleton(self) -> bool:
        return self.model.process.kind == "ode"

    def function(self) -> Function:
        return Function(self.storage, self.tables)

    def number(self, check: Check) -> str:
        self.checks.append(check)
        return hole(FIRST_MODEL_CHECK + len(self.checks) - 1)

    def comment(self, span: Span) -> str:
        """The model's line. `quote` leaves nothing in it that could end a comment."""
        lines = self.model.source.lines
        whole = Span(span.line, 1, span.end_line, len(lines[span.end_line - 1].partition("#")[0]) + 1)
        text = self.model.source.quote(max(whole, span, key=lambda s: s.end_column))
        return f"line {span.line}: " + (
            text if len(text) <= _LONGEST_COMMENT else text[:_LONGEST_COMMENT] + "..."
        )


class Builder(Printer):
    """Definitions are emitted on demand, each into the section for how often it changes.

    Outside a loop over steps there are only two sections: what all particles share, and the rest.
    """

    def __init__(self, module: Module, function: Function, *, in_steps: bool) -> None:
        super().__init__()
        self.module, self.function, self.model = module, function, module.model
        self._in_steps = in_steps
        self._sections: dict[Varies, list[Piece]] = {varies: [] for varies in map(Varies, range(4))}
        self._by_step = Varies.BY_STEP if in_steps else Varies.NEVER
        self._by_particle = Varies.BY_PARTICLE if in_steps else Varies.FREELY
        self._references = {f.TIME: ("t", self._by_step), f.STEP: ("dt", Varies.NEVER)}
        self._slots: dict[sympy.Symbol, Slot] = {}
        self._rows: dict[sympy.Expr, Slot] = {}
        self._covariates = {covariate.symbol: k for k, covariate in enumerate(self.model.covariates)}
        self.on_first_use: dict[sympy.Symbol, Callable[[], None]] = {}
        self.comment = ""

    def section(self, varies: Varies) -> list[Piece]:
        return in_order(self._sections[varies])

    def pieces(self) -> list[Piece]:
        return [piece for varies in self._sections for piece in self.section(varies)]

    def emit(
        self, text: str, kind: Kind, *writes: Slot, varies: Varies = Varies.FREELY, reads: str = ""
    ) -> None:
        self._sections[varies].append(self.function.piece(text, kind, self.comment, writes, reads))

    def postpone(self, slots: Iterable[Slot]) -> None:
        """Compute these, which no piece reads, in the last loop over the lanes. They can then stay in registers."""
        pieces, late = self._sections[Varies.FREELY], set(map(self.function.writer_of, slots))
        last = max((piece.phase + piece.phase % 2 for piece in pieces), default=0)
        pieces[:] = [replace(p, phase=last) if p in late and p.kind == "lanes" else p for p in pieces]

    def about(self, span: Span) -> None:
        """Head what comes next with this model line."""
        self.comment = self.module.comment(span)

    def bind(self, symbol: sympy.Symbol, text: str, varies: Varies) -> None:
        self._references[symbol] = (text, varies)

    def name_slot(self, slot: Slot, varies: Varies = Varies.FREELY) -> sympy.Symbol:
        """A symbol that stands for a slot in further expressions."""
        symbol = sympy.Symbol(f"`{slot.pool.name} {slot.index:09}`")
        self.bind(symbol, slot.value, varies)
        self._slots[symbol] = slot
        return symbol

    def reference(self, symbol: sympy.Symbol) -> tuple[str, Varies]:
        if symbol not in self._references:
            outer_comment = self.comment
            self._introduce(symbol)
            self.comment = outer_comment
        return self._references[symbol]

    def _introduce(self, symbol: sympy.Symbol) -> None:
        variable, slot = self.model.variables.get(symbol), self.module.storage.slots.get(symbol)
        if isinstance(variable, Let) or (isinstance(variable, Noise) and self.module.is_skeleton):
            self.about(variable.span)
            value = variable.value.expr if isinstance(variable, Let) else variable.draw.mean
            stand_in = self.define(variable.family, value)
            self._references[symbol], self._slots[symbol] = self._references[stand_in], self._slots[stand_in]
        elif isinstance(variable, Covariate):
            self.about(variable.span)
            now, varies = self._references[f.TIME]
            number = hole(self._covariates[symbol])
            text = f"linear_covariate(block, {number}, {now})"
            if variable.stepwise:
                text, varies = f"stepwise_covariate(block, {number})", self._by_step
            self.bind(symbol, self.keep(text, varies, variable.family).value, varies)
        else:
            assert slot is not None, symbol
            if isinstance(variable, Noise):
                self.about(variable.span)
                self.sample(variable.draw, slot, variable.name, variable.family)
            self.on_first_use.pop(symbol, lambda: None)()
            varies = self._by_particle if slot.pool.home == "parameters" else Varies.FREELY
            self.bind(symbol, slot.value, varies if slot.pool.holds_rows else Varies.NEVER)
            self._slots[symbol] = slot

    def _new_slot(self, name: str, varies: Varies, key: object = None) -> tuple[Slot, Kind]:
        if varies & Varies.BY_PARTICLE:
            return self.function.pool(name, "scratch", key).add(), "lanes"
        return self.function.pool(name, "shared", key).add(), "uniform"

    def keep(self, text: str, varies: Varies, name: str) -> Slot:
        anonymous = name in ("fixed", "timed", "part")
        slot, kind = self._new_slot(name, varies, shape_of(text) if anonymous else None)
        self.emit(f"{slot.value} = {text}", kind, slot, varies=varies)
        return slot

    def keep_sum(self, terms: list[str], varies: Varies) -> Slot:
        slot, kind = self._new_slot("sum", varies, shape_of(terms[0]))
        total, zero = ("running", "splat(0.0)") if kind == "lanes" else ("subtotal", "0.0")
        term = self.function.tables.roll(terms, "term")
        loop = f"for term in range({hole(len(terms))}):\n    {total} += {term}"
        text = f"{total} = {zero}\n{loop}\n{slot.value} = {total}"
        self.emit(text, kind, slot, varies=varies, reads=" ".join(terms))
        return slot

    def define(self, name: str, expression: sympy.Expr) -> sympy.Symbol:
        """Compute a value under a name."""
        varies = self.varies(expression)
        return self.name_slot(self.keep(self.code(expression, varies), varies, name), varies)

    def slot_of(self, symbol: sympy.Symbol) -> Slot:
        return self._slots[symbol]

    def row(self, name: str, expression: sympy.Expr, *, fresh: bool = False) -> Slot:
        """A row that holds the value, for a kernel to read. A `fresh` one is a copy that may be changed."""
        varies = Varies.FREELY if fresh else self.varies(expression) | self._by_particle
        known = self._slots.get(expression) or self._rows.get(expression)
        if known and known.pool.holds_rows and not fresh:
            return known
        slot = self.keep(self.code(expression, varies), varies, name)
        if not fresh:
            self._rows[expression] = slot
        return slot

    def lanes(self, expression: sympy.Expr) -> str:
        return self.code(expression, Varies.FREELY)

    def holds(self, value: str, allowed: d.Range) -> str:
        return f"{_PREDICATES[allowed]}({value})"

    def require(self, test: str, check: Check, *, unless: str = "") -> None:
        call = f"require_unless(block, i, {test}, {unless}" if unless else f"require(block, i, {test}"
        self.emit(f"{call}, {self.module.number(check)})", "lanes")

    def arguments(
        self, draw: Draw, name: str, family: str, *, as_density: bool = False, unless: str = ""
    ) -> str:
        """Check a distribution's arguments, and give the rows that its kernel takes."""
        distribution, given = draw.distribution, {}
        for argument, formula in draw.arguments.items():
            allowed = d.argument_range(distribution, argument, as_density=as_density)
            given[argument] = value = formula.expr
            if not value.is_Atom:
                given[argument] = value = self.define(f"{family} {argument}", value)
            if not (value.is_Number and allowed.contains(float(value))):
                check = Check(f"`{argument}` of the {draw.name} for `{name}`", formula, allowed.words)
                self.require(self.holds(self.lanes(value), allowed), check, unless=unless)
        if distribution.condition:
            test, words = distribution.condition
            check = Check(
                f"the {draw.name} for `{name}`",
                Formula(test(draw.exprs), draw.span),
                words,
                shows_value=False,
            )
            self.require(self.test(test(given), Varies.FREELY), check, unless=unless)
        rows = (
            self.row(f"{family} argument {k + 1}", value)
            for k, value in enumerate(distribution.standard(given))
        )
        return ", ".join(row.whole for row in rows)

    def sample(self, draw: Draw, target: Slot, name: str, family: str) -> None:
        arguments = self.arguments(draw, name, family)
        self.emit(f"sample_{draw.distribution.kernel}(block, {target.whole}, {arguments})", "call", target)
