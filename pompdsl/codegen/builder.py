"""Builds the pieces of code that evaluate a model's expressions at one moment."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import sympy

from pompdsl.codegen.faults import Check, Faults
from pompdsl.codegen.function import CALL, Function
from pompdsl.codegen.pieces import NO_HEADING, Heading, Kind, Piece, as_written, canonical
from pompdsl.codegen.printing import Printer, Varies
from pompdsl.codegen.rolling import Tables, hole, shape_of
from pompdsl.codegen.storage import Slot, Storage
from pompdsl.data.timetable import Planner
from pompdsl.language import distributions as d
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Span
from pompdsl.language.model import Covariate, Draw, Formula, Let, Noise, Parameter, ResolvedModel

_PREDICATES = {
    d.REAL: "is_finite",
    d.POSITIVE: "is_positive",
    d.NON_NEGATIVE: "is_non_negative",
    d.PROBABILITY: "is_probability",
    d.COUNT: "is_count",
}
# For the kernels whose arguments are not always those that the model gives.
_KERNEL_ARGUMENTS = {
    "binomial": ("n", "p"),
    "gamma": ("shape", "scale"),
    "gamma_noise": ("variance",),
    "negative_binomial": ("mean", "dispersion"),
    "normal": ("mean", "sd"),
}
_LONGEST_COMMENT = 100
_AHEAD = Heading("Parts that stay the same at every step.", (0, 0))


@dataclass
class Module:
    """What the functions of one generated module share."""

    model: ResolvedModel
    planner: Planner
    storage: Storage
    tables: Tables = field(default_factory=Tables)
    faults: Faults = field(default_factory=Faults)
    rates: dict[int, Slot] = field(default_factory=dict)  # by the arrow's place in the model

    @property
    def is_skeleton(self) -> bool:
        return self.model.process.kind == "ode"

    def heading(self, span: Span) -> Heading:
        """The model's line. `quote` leaves nothing in it that could end a comment."""
        lines = self.model.source.lines
        whole = Span(span.line, 1, span.end_line, len(lines[span.end_line - 1].partition("#")[0]) + 1)
        text = self.model.source.quote(max(whole, span, key=lambda s: s.end_column))
        text = text if len(text) <= _LONGEST_COMMENT else text[:_LONGEST_COMMENT] + "..."
        return Heading(f"line {span.line}: {text}", (span.line, span.column))

    def as_declared(self, pieces: Mapping[sympy.Symbol, Piece]) -> list[Piece]:
        """A piece for each of some rows, in the order of the rows' declarations."""
        declared = {piece: self.storage.slots[symbol].pool.declared for symbol, piece in pieces.items()}
        return sorted(canonical(declared), key=declared.__getitem__)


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
        self.heading = NO_HEADING
        self._subject = ""  # what is being defined, which lends its name to its parts
        self._named: set[Piece] = set()

    def pieces(self) -> list[Piece]:
        return as_written(piece for section in self._sections.values() for piece in section)

    def staged(self, *sections: Varies) -> list[list[Piece]]:
        """What comes before the loop over the steps, in order, and then the pieces of these sections.

        Plain arithmetic on single numbers joins the last section that it can, to stand with the rest of its line.
        """
        stages = [list(self._sections[varies]) for varies in (Varies.BY_PARTICLE, *sections)]
        earliest: dict[Piece, int] = {}
        for piece in stages[0]:
            self.function.detach(piece)
        for stage, pieces in reversed(list(enumerate(stages))):
            earliest |= {needed: stage for piece in pieces for needed in piece.inputs}
        for piece in reversed(self._sections[Varies.NEVER]):
            stage = earliest.get(piece, len(sections)) if not CALL.search(piece.text) else 0
            if stage == 0:
                self.function.detach(piece)
            stages[stage].insert(0, piece)
            earliest |= {needed: min(stage, earliest.get(needed, stage)) for needed in piece.inputs}
        for piece in stages[0]:
            if piece not in self._named and piece.heading.text:
                piece.heading = _AHEAD
        return [as_written(stages[0]), *stages[1:]]

    def emit(
        self, text: str, kind: Kind, *writes: Slot, varies: Varies = Varies.FREELY, reads: str = ""
    ) -> None:
        self._sections[varies].append(self.function.piece(text, kind, self.heading, writes, reads))

    def about(self, span: Span, subject: str = "") -> None:
        """Head what comes next with this model line."""
        self.heading, self._subject = self.module.heading(span), subject or self._subject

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
            outer = self.heading, self._subject
            self._introduce(symbol)
            self.heading, self._subject = outer
        return self._references[symbol]

    def _introduce(self, symbol: sympy.Symbol) -> None:
        variable, slot = self.model.variables.get(symbol), self.module.storage.slots.get(symbol)
        if isinstance(variable, Let) or (isinstance(variable, Noise) and self.module.is_skeleton):
            self.about(variable.span)
            value = variable.value.expr if isinstance(variable, Let) else variable.draw.mean
            stand_in = self.define(variable.family, value, quoted=True)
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

    def keep(
        self, text: str, varies: Varies, name: str, key: object = None, *, nameless: bool = False
    ) -> Slot:
        slot, kind = self._new_slot(name, varies, key)
        self.emit(f"{slot.value} = {text}", kind, slot, varies=varies)
        self.function.note_brief(slot, text, nameless=nameless)
        return slot

    def keep_part(self, text: str, varies: Varies, role: str = "part") -> Slot:
        slot = self.keep(text, varies, role, shape_of(text), nameless=True)
        slot.pool.title = slot.pool.title or f"{self._subject} part"
        return slot

    def keep_sum(self, terms: list[str], varies: Varies) -> Slot:
        slot, kind = self._new_slot("sum", varies, shape_of(terms[0]))
        slot.pool.title = slot.pool.title or f"{self._subject} sum"
        total, zero = ("running", "splat(0.0)") if kind == "lanes" else ("subtotal", "0.0")
        term = self.function.tables.roll(terms, "term")
        loop = f"for term in range({hole(len(terms))}):\n    {total} += {term}"
        text = f"{total} = {zero}\n{loop}\n{slot.value} = {total}"
        self.emit(text, kind, slot, varies=varies, reads=" ".join(terms))
        return slot

    def define(
        self, name: str, expression: sympy.Expr, *, quoted: bool = False, nameless: bool = False
    ) -> sympy.Symbol:
        """Compute a value under a name. It is `quoted` if it is what its line says."""
        self._subject, varies = name, self.varies(expression)
        slot = self.keep(self.code(expression, varies), varies, name, nameless=nameless)
        if quoted:
            self._named.add(self._sections[varies][-1])
        return self.name_slot(slot, varies)

    def slot_of(self, symbol: sympy.Symbol) -> Slot:
        return self._slots[symbol]

    def row(self, name: str, expression: sympy.Expr, *, fresh: bool = False) -> Slot:
        """A row that holds the value, for a kernel to read. A `fresh` one is a copy that may be changed."""
        varies = Varies.FREELY if fresh else self.varies(expression) | self._by_particle
        known = self._slots.get(expression) or self._rows.get(expression)
        if known and known.pool.holds_rows and not fresh:
            return known
        self._subject = name
        slot = self.keep(self.code(expression, varies), varies, name)
        if not fresh:
            self._rows[expression] = slot
        return slot

    def run_of_rows(self, name: str, expressions: Iterable[sympy.Expr]) -> list[Slot]:
        """Rows that lie one after another, and that a kernel may change."""
        texts = [self.lanes(expression) for expression in expressions]
        return [self.keep(text, Varies.FREELY, name, "run") for text in texts]

    def lanes(self, expression: sympy.Expr) -> str:
        return self.code(expression, Varies.FREELY)

    def holds(self, value: str, allowed: d.Range) -> str:
        return f"{_PREDICATES[allowed]}({value})"

    def may_fail(self, value: sympy.Expr, allowed: d.Range) -> bool:
        """False for a number in the range, and for a shared parameter whose domain keeps it there."""
        variable = self.model.variables.get(value)
        if isinstance(variable, Parameter) and not allowed.whole and not self.module.storage.varying:
            ends = [float(end) for end in (variable.low, variable.high) if end.is_Number]
            inside = [allowed.contains(min(max(end, -1e308), 1e308)) for end in ends]
            return len(ends) < 2 or not all(inside)
        return not (value.is_Number and allowed.contains(float(value)))

    def require(self, test: str, check: Check, *, unless: str = "") -> None:
        call = f"require_unless(block, i, {test}, {unless}" if unless else f"require(block, i, {test}"
        self.emit(f"{call}, {self.module.faults.code(check)})", "lanes")

    def checked(
        self, formula: Formula, allowed: d.Range, title: str, subject: str, unless: str = ""
    ) -> sympy.Expr:
        """An argument of a distribution, computed once and required to be in its range."""
        value = formula.expr if formula.expr.is_Atom else self.define(title, formula.expr)
        if self.may_fail(value, allowed):
            self.require(
                self.holds(self.lanes(value), allowed),
                Check(title, subject, formula, allowed.words),
                unless=unless,
            )
        return value

    def chance_of_zero(self, zero: Formula, name: str, family: str, unless: str = "") -> str:
        subject = f"the probability of an extra zero in `{name}`"
        return self.row(
            f"{family} zero row", self.checked(zero, d.PROBABILITY, f"{family} zero", subject, unless)
        ).whole

    def arguments(
        self, draw: Draw, name: str, family: str, *, as_density: bool = False, unless: str = ""
    ) -> str:
        """Check a distribution's arguments, and give the rows that its kernel takes."""
        distribution, given = draw.distribution, {}
        for argument, formula in draw.arguments.items():
            allowed = d.argument_range(distribution, argument, as_density=as_density)
            subject = f"`{argument}` of the {draw.name} for `{name}`"
            given[argument] = self.checked(formula, allowed, f"{family} {argument}", subject, unless)
        if distribution.condition:
            test, words = distribution.condition
            check = Check(
                f"{family} arguments",
                f"the {draw.name} for `{name}`",
                Formula(test(draw.exprs), draw.span),
                words,
                shows_value=False,
            )
            self.require(self.test(test(given), Varies.FREELY), check, unless=unless)
        rows, names = [], {value: argument for argument, value in given.items()}
        for k, value in enumerate(distribution.standard(given)):
            rows.append(self.row(f"{family} argument {k + 1}", value))
            role = f"{names[value]} row" if value in names else _KERNEL_ARGUMENTS[distribution.kernel][k]
            self.function.titles.setdefault(f"{family} argument {k + 1}", f"{family} {role}")
            self.function.titles.setdefault(f"{family} argument {k + 1} part", f"{family} {role} part")
        return ", ".join(row.whole for row in rows)

    def sample(self, draw: Draw, target: Slot, name: str, family: str, unless: str = "") -> None:
        arguments = self.arguments(draw, name, family, unless=unless)
        self.emit(f"sample_{draw.distribution.kernel}(block, {target.whole}, {arguments})", "draw", target)
        if draw.zero:
            chance = self.chance_of_zero(draw.zero, name, family, unless)
            self.emit(f"sample_extra_zeros(block, {target.whole}, {chance})", "draw", target)
