"""Which row or place holds each of a model's quantities."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import Literal

import sympy

from pompdsl.codegen.coupling import Coupling
from pompdsl.codegen.names import Identifiers
from pompdsl.codegen.rolling import hole
from pompdsl.data.roles import denominators
from pompdsl.data.timetable import Planner
from pompdsl.kernels.layout import LANES, MEMO_HEADER
from pompdsl.language.delays import Delayed
from pompdsl.language.functions import Lag, Previous
from pompdsl.language.model import Count, Observation, ResolvedModel, State, Variable
from pompdsl.language.panels.units import Across, Pair

# The field of the block that a pool lies in.
Home = Literal[
    "states", "scratch", "parameters", "measured", "slopes", "values", "shared", "observed", "active", "memos"
]
_ROW_HOMES = ("states", "scratch", "parameters", "measured", "slopes")


@dataclass(eq=False)
class Pool:
    """Consecutive slots under one name: a family of the model, or a set of like intermediate values."""

    name: str
    home: Home
    offset: int = 0
    size: int = 0
    local: bool = False  # a variable of the generated function, with no place in memory
    inspected: bool = False  # Python reads it from memory
    title: str = ""  # what to call it in the end, if it has no name of its own
    table: str = field(default="", repr=False)  # that it is unpacked from, if not that of its home
    declared: tuple[int, int] = field(default=(0, 0), repr=False)  # the line and column

    @property
    def extent(self) -> str:
        """The code for its place or places."""
        return str(self.offset) if self.size == 1 else f"range({self.offset}, {self.offset + self.size})"

    @property
    def holds_rows(self) -> bool:
        return self.home in _ROW_HOMES

    def add(self) -> Slot:
        self.size += 1
        return Slot(self, self.size - 1)


@dataclass(frozen=True)
class Slot:
    pool: Pool
    index: int

    @property
    def place(self) -> int:
        return self.pool.offset + self.index

    @property
    def whole(self) -> str:
        """The code for its row, or for its number."""
        return f"{self.pool.name}[{hole(self.index)}]"

    @property
    def pointer(self) -> str:
        """The code for the run of numbers that it begins."""
        return f"{self.pool.name} + {hole(self.index)}"

    @property
    def value(self) -> str:
        """The code for its value in the lanes from i on."""
        return f"{self.pool.name}[{hole(self.index)}, i]" if self.pool.holds_rows else self.whole


# Hidden states are symbols too, with names that no model can declare.
CLOCK = sympy.Symbol("`clock`")
SOLVER_STEP = sympy.Symbol("`solver step`")


def stage_symbols(state: State) -> list[sympy.Symbol]:
    """The rows that individuals sit in. A staged state's own row is kept equal to their sum."""
    if state.stages == 1:
        return [state.symbol]
    return [sympy.Symbol(f"`{state.name} stage {stage + 1}`") for stage in range(state.stages)]


def lag_symbol(state: sympy.Symbol, steps: int) -> sympy.Symbol:
    return sympy.Symbol(f"`lag({state.name}, {steps})`")


def previous_symbol(observation: sympy.Symbol) -> sympy.Symbol:
    return sympy.Symbol(f"`previous({observation.name})`")


def interval_symbol(count: sympy.Symbol) -> sympy.Symbol:
    return sympy.Symbol(f"`interval({count.name})`")


def memo_symbol(delay: Delayed) -> sympy.Symbol:
    return sympy.Symbol(f"`weights of {delay}`")


def largest_symbol(observation: sympy.Symbol) -> sympy.Symbol:
    return sympy.Symbol(f"`largest({observation.name})`")


def sent_symbol(term: sympy.Expr) -> sympy.Symbol:
    return sympy.Symbol(f"`sent {term}`")


def sum_symbol(number: int) -> sympy.Symbol:
    return sympy.Symbol(f"`sum {number}`")


def _family_of(model: ResolvedModel, term: sympy.Expr) -> str:
    return model.variables[term].family if term in model.variables else "term"


def _total_name(total: Across) -> str:
    """For a sum over units that is known before the run."""
    names = {pair.name for pair in total.atoms(Pair)} | {symbol.name for symbol in total.term.free_symbols}
    return f"sum of {' '.join(sorted(names)) or 'weights'}"


class Storage:
    """With `varying`, each particle has parameters of its own, in rows; otherwise they are single numbers."""

    def __init__(self, model: ResolvedModel, planner: Planner, *, varying: bool) -> None:
        self.identifiers, self.varying = Identifiers(), varying
        self.slots: dict[sympy.Symbol, Slot] = {}
        self.pools: dict[tuple[str, Home], Pool] = {}
        self.sizes: dict[Home, int] = {"states": 1}  # row 0 is the status
        self._place_all((*model.states, *model.counts), "states")
        self.reported_rows = self.size("states")
        for state in model.states:
            for symbol in stage_symbols(state) if state.stages > 1 else []:
                self._place(symbol, f"{state.family} stage", "states", state)
        self.integrated_rows = self.size("states") - 1
        if planner.solves_ode:
            self._place(CLOCK, "clock ", "states")
            self._place(SOLVER_STEP, "solver step", "states")
        self.lags: dict[sympy.Symbol, int] = {}
        for term in model.memory_terms:
            if isinstance(term, Lag):
                self.lags[term.args[0]] = max(self.lags.get(term.args[0], 0), int(term.args[1]))
        for variable in (*model.states, *model.counts):
            for steps in range(1, self.lags.get(variable.symbol, 0) + 1):
                self._place(lag_symbol(variable.symbol, steps), f"{variable.family} lag", "states", variable)
        self.past: dict[sympy.Symbol, list[sympy.Symbol]] = {}  # a count's values at its latest restarts
        for variable in (*model.states, *model.counts):
            unit = " intervals" if variable.symbol in self.lags else ""
            for back in range(1, model.count_lags.get(variable.symbol, 0) + 1):
                symbol = sympy.Symbol(f"`lag({variable.name}, {back}{unit})`")
                self.past.setdefault(variable.symbol, []).append(symbol)
                self._place(symbol, f"{variable.family} past", "states", variable)
        remembered = {term.args[0] for term in model.memory_terms if isinstance(term, Previous)}
        self.remembered: list[Observation] = [o for o in model.observations if o.symbol in remembered]
        for observation in self.remembered:
            self._place(
                previous_symbol(observation.symbol), f"previous {observation.family}", "states", observation
            )
        self.coupling = Coupling(model, planner, varying=varying)
        for term in self.coupling.sent:
            self._place(sent_symbol(term), f"sent {_family_of(model, term)}", "states")
        totals = model.units.totals if model.units else {}
        for constant in model.constants:
            family = _total_name(totals[constant.name]) if constant.name in totals else constant.family
            self._place(constant.symbol, family, "values", constant)
        self._place_all(model.parameters, "parameters" if varying else "values")
        self._place_all(model.noises, "scratch")
        for one in self.coupling.sums.values():
            name = _family_of(model, one.terms[0]) if len(one.terms) == 1 else "links"
            self._place(sum_symbol(one.number), f"sum of {name}", "scratch")
            self.slots[sum_symbol(one.number)].pool.table = "sums_over_units"
        self._place_all(model.observations, "observed")
        censoring = any(table.censored for table in model.tables)
        self.censored = [
            o
            for o in model.observations
            if censoring and o.draw.distribution.support.whole and not model.joint_of(o.name)
        ]
        for o in self.censored:
            self._place(largest_symbol(o.symbol), f"{o.family} at most", "observed", o)
        # Where a denominator is missing, these have no value to simulate.
        divided = {o.name for readers in denominators(model).values() for o in readers}
        self.divided = [o for o in model.observations if o.name in divided]
        counted: list[State | Count] = [*model.states, *model.counts]
        self.delayed = [v for v in counted if any(d.count == v.symbol for d in model.delays)]
        for variable in self.delayed:
            self._place(interval_symbol(variable.symbol), f"{variable.family} interval", "values")
        for delay in sorted(model.delays, key=lambda delay: self.slots[delay.count].place):
            self._place(
                memo_symbol(delay), "delay weights", "memos", room=MEMO_HEADER + delay.last + 1 + LANES
            )

    def size(self, home: Home) -> int:
        return self.sizes.get(home, 0)

    def symbols_in(self, home: Home) -> list[sympy.Symbol]:
        return [symbol for symbol, slot in self.slots.items() if slot.pool.home == home]

    def _place_all(self, variables: tuple[Variable, ...], home: Home) -> None:
        for variable in variables:
            self._place(variable.symbol, variable.family, home, variable)

    def _place(
        self, symbol: sympy.Symbol, family: str, home: Home, owner: Variable | None = None, room: int = 1
    ) -> None:
        pool = self.pools.get((family, home))
        if pool is None or pool.offset + pool.size != self.size(home):
            pool = self.pools[family, home] = Pool(self.identifiers.claim(family), home, self.size(home))
            pool.declared = (owner.span.line, owner.span.column) if owner else (sys.maxsize, 0)
        self.slots[symbol] = pool.add()
        pool.size += room - 1
        self.sizes[home] = self.size(home) + room
