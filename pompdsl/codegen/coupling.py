"""How each sum over units is computed: what the units send each other, when, and what is known beforehand."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import sympy

from pompdsl.data.timetable import Planner
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import ModelError, error
from pompdsl.language.model import (
    Constant,
    Formula,
    Let,
    Noise,
    Parameter,
    ResolvedModel,
    State,
    formulas_in,
)
from pompdsl.language.panels.units import Across, Other, Pair


class Weight(sympy.Function):
    """Weight(k): a link's kth number."""


class Received(sympy.Function):
    """Received(term): as the unit at the other end of a link sent it."""


@dataclass(frozen=True)
class Sum:
    """`summand` is of this unit's names, `Weight` and `Received`. Only pairs whose `gates` are not 0 are linked.

    The `weights` and the `gates` are known before the run. A sum that is `common` is the same in every unit.
    """

    number: int
    summand: sympy.Expr
    weights: tuple[sympy.Expr, ...]
    gates: tuple[sympy.Expr, ...]
    common: bool

    @property
    def terms(self) -> list[sympy.Expr]:
        return sorted((received.args[0] for received in self.summand.atoms(Received)), key=str)


def is_pairwise(node: sympy.Expr) -> bool:
    """Whether it depends on the other unit of a pair. A sum within it has pairs of its own."""
    if isinstance(node, Pair | Other | Weight | Received):
        return True
    return not isinstance(node, Across) and any(map(is_pairwise, node.args))


def _event_formulas(model: ResolvedModel) -> list[Formula]:
    return [*(move.probability for move in model.moves), *(event.value for event in model.assignments)]


def _step_formulas(model: ResolvedModel) -> list[Formula]:
    rates = [*(arrow.rate for arrow in model.arrows), *(reaction.rate for reaction in model.reactions)]
    return rates + [formula for state in model.states for formula in formulas_in(state.update)]


class Coupling:
    """`rounds` has, for each generated function, what must be sent before it, in as many rounds as sums nest.

    That is the terms of its sums, and the random values behind them, so that each is drawn only once.
    """

    def __init__(self, model: ResolvedModel, planner: Planner, *, varying: bool) -> None:
        self._model, self._varying = model, varying
        self.sums: dict[sympy.Expr, Sum] = {}
        self.rounds: dict[str, list[list[sympy.Expr]]] = {}
        self.solves_jointly = False  # all the units' differential equations are one system
        if not model.couplings:
            return
        self._refuse_what_cannot_run()
        self.solves_jointly = planner.solves_ode and bool(self._coupled(_step_formulas(model)))
        # Not every unit has an event at each moment, and a stiff solver moves to memory of its own.
        may_stiffen = planner.solves_ode and not self.solves_jointly
        in_events = self.reached(formula.expr for formula in _event_formulas(model))
        for number, across in enumerate(model.couplings):
            weights: list[sympy.Expr] = []
            term = Received(across.term) if across.term != 1 else 1
            summand = self._split(across.weight, weights) * term
            common = across.weight == 1 and across not in in_events and not may_stiffen
            self.sums[across] = Sum(number, summand, tuple(weights), self._gates(across.weight), common)
        observing = list(model.observation_formulas())
        for name, formulas in {
            "rinit": list(model.initial_formulas()),
            "derivatives" if planner.solves_ode else "rprocess": _step_formulas(model),
            "events": _event_formulas(model),
            "dmeasure": observing,
            "rmeasure": observing,
        }.items():
            self.rounds[name] = self._rounds([formula.expr for formula in formulas], name == "rinit")

    @property
    def sent(self) -> list[sympy.Expr]:
        """All that needs a row. A state that is drawn at the start already has one."""
        terms = {term for one in self.sums.values() for term in one.terms}
        early = {node for rounds in self.rounds.values() for nodes in rounds for node in nodes}
        return sorted(terms | {n for n in early if isinstance(self._model.variables.get(n), Noise)}, key=str)

    @property
    def moves_together(self) -> bool:
        """Whether units read each other between observations."""
        return any(self.rounds.get(name) for name in ("rprocess", "derivatives", "events"))

    def _coupled(self, formulas: Iterable[Formula]) -> list[Formula]:
        return [x for x in formulas if any(isinstance(node, Across) for node in self.reached([x.expr]))]

    def _refuse_what_cannot_run(self) -> None:
        model = self._model
        problems = [
            error(
                "coupled-reject",
                formula.span,
                "`reject if` cannot read other units",
                "It tests each unit as soon as that unit has stepped. Keep the sum in a state of its own, with "
                "`next`, and test that.",
            )
            for formula in self._coupled(model.rejections)
        ]
        if model.process.kind == "gillespie" and (found := self._coupled(_step_formulas(model))):
            problems.append(
                error(
                    "coupled-process",
                    found[0].span,
                    "under `process gillespie` each unit keeps its own time, so a rate cannot read other units",
                    "Use `process euler` with a short step, under which all units step together. "
                    "For a few units, write them as strata (`index`), which are simulated exactly.",
                )
            )
        if problems:
            raise ModelError(model.source, problems)

    def _is_fixed(self, node: sympy.Expr) -> bool:
        if isinstance(node, Pair | Across):
            return isinstance(node, Pair)
        variable = self._model.variables.get(node)
        if isinstance(variable, Let):
            return self._is_fixed(variable.value.expr)
        if node.is_Symbol:
            return isinstance(variable, Constant) or (isinstance(variable, Parameter) and not self._varying)
        return all(map(self._is_fixed, node.args))

    def _split(self, node: sympy.Expr, weights: list[sympy.Expr]) -> sympy.Expr:
        """Each largest part that is known beforehand is added to the weights."""
        if not is_pairwise(node):
            return node
        if self._is_fixed(node):
            if node not in weights:
                weights.append(node)
            return Weight(weights.index(node))
        if isinstance(node, Other):
            return Received(node.args[0])
        parts = list(node.args)
        if (node.is_Add or node.is_Mul) and len(fixed := list(filter(self._is_fixed, parts))) > 1:
            parts = [node.func(*fixed), *(part for part in parts if part not in fixed)]
        return node.func(*(self._split(part, weights) for part in parts))

    def _gates(self, weight: sympy.Expr) -> tuple[sympy.Expr, ...]:
        if self._is_fixed(weight):
            return (weight,)
        if isinstance(weight, f.Choose) and weight.args[2] == 0:
            return self._gates(weight.args[0]) + self._gates(weight.args[1])
        if isinstance(weight, f.Choose) and weight.args[1] == 0:
            return self._gates(f.Not(weight.args[0])) + self._gates(weight.args[2])
        factors = weight.args if weight.is_Mul or isinstance(weight, f.And) else ()
        return tuple(gate for factor in factors for gate in self._gates(factor))

    def _parts(self, node: sympy.Expr, starting: bool) -> list[sympy.Expr]:
        """What it is computed from."""
        variable = self._model.variables.get(node)
        if isinstance(variable, Let):
            return [variable.value.expr]
        if isinstance(variable, Noise):
            return [formula.expr for formula in formulas_in(variable.draw)]
        if isinstance(variable, State) and starting:
            return [formula.expr for formula in formulas_in(variable.initial)]
        return [self.sums[node].summand] if node in self.sums else list(node.args)

    def reached(self, nodes: Iterable[sympy.Expr], starting: bool = False) -> set[sympy.Expr]:
        """They, and all that they are computed from."""
        found, waiting = set(), list(nodes)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += self._parts(node, starting)
        return found

    def _rounds(self, expressions: list[sympy.Expr], starting: bool) -> list[list[sympy.Expr]]:
        terms = {n.args[0] for n in self.reached(expressions, starting) if isinstance(n, Received)}
        once = (State,) * starting + (Noise,) * (self._model.process.kind != "ode")
        drawn = {n for n in self.reached(terms, starting) if isinstance(self._model.variables.get(n), once)}
        waits: dict[sympy.Expr, int] = {}

        def wait(node: sympy.Expr) -> int:
            if node not in waits:
                longest = max(map(wait, self._parts(node, starting)), default=0)
                waits[node] = longest + isinstance(node, Received)
            return waits[node]

        nodes = sorted(terms | drawn, key=str)
        return [[n for n in nodes if wait(n) == k] for k in range(1 + max(map(wait, nodes), default=-1))]
