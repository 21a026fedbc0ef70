"""What a model's diagram shows: a node for each family of states or observations, and what joins them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import sympy

from pompdsl.explain import typeset as ts
from pompdsl.explain.network import implied_transfers
from pompdsl.explain.notation import Notation, from_sympy, reference
from pompdsl.explain.typeset import Math
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import printable
from pompdsl.language.model import (
    Count,
    Noise,
    Observation,
    ResolvedModel,
    State,
    Variable,
    as_declared,
    formulas_in,
)
from pompdsl.language.parsing import syntax as s

EdgeKind = Literal["flow", "event", "influence", "observation"]


@dataclass(frozen=True)
class Label:
    text: str
    math: Math


@dataclass(frozen=True)
class Node:
    kind: Literal["state", "noise", "observation", "reaction"]
    label: Label
    note: str = ""
    stacked: bool = False  # it stands for several strata or stages


@dataclass
class Edge:
    """An end that is None lies outside. An observed count is drawn from the edge that it is `along`."""

    source: str | None
    target: str | None
    kind: EdgeKind
    labels: list[Label] = field(default_factory=list)
    along: tuple[str | None, str | None] | None = None


class FlowGraph:
    """`nodes` are by family name."""

    def __init__(self, model: ResolvedModel) -> None:
        self._model, self._math = model, Notation(model)
        self._edges: dict[tuple[object, ...], Edge] = {}
        self.nodes: dict[str, Node] = {}
        self._members: dict[str, list[Variable]] = {}
        for variable in as_declared(model.variables.values()):
            self._members.setdefault(variable.family, []).append(variable)
        for state in as_declared(model.states):
            self._add_node(state)
        self._add_arrows()
        self._reactions: dict[
            object, list[tuple[str | None, str | None] | str]
        ] = {}  # an edge or a node for each
        for statement in model.statements:
            if isinstance(statement, s.Reaction):
                self._add_reaction(statement)
        self._add_equations()
        for observation in as_declared(model.observations):
            self._add_observation(observation)
        self.edges = list(self._edges.values())

    def _add_node(self, variable: State | Noise | Observation) -> None:
        if variable.family in self.nodes:
            return
        members = self._members[variable.family]
        indexes = [self._index_name(axis) for axis in zip(*(each.labels for each in members), strict=True)]
        text = printable(variable.family + (f"[{', '.join(indexes)}]" if indexes else ""))
        label = Label(text, self._math.name(variable.family, [ts.word(index) for index in indexes]))
        if isinstance(variable, State):
            stages = sorted({each.stages for each in members if isinstance(each, State)})
            note = f"{' or '.join(map(str, stages))} stages" if stages != [1] else "resets" * variable.resets
            self.nodes[variable.family] = Node("state", label, note, len(members) > 1 or stages != [1])
        else:
            kind: Literal["noise", "observation"] = "noise" if isinstance(variable, Noise) else "observation"
            self.nodes[variable.family] = Node(kind, label, self._law_of(variable), len(members) > 1)

    def _law_of(self, variable: Noise | Observation) -> str:
        for joint in (*self._model.joints, *self._model.splits):
            if variable.name in joint.members:
                return "DirichletMultinomial" if joint.size else "Multinomial"
        return "zero-inflated " * bool(variable.draw.zero) + variable.draw.name

    def _index_name(self, axis: Iterable[str]) -> str:
        labels = tuple(dict.fromkeys(axis))
        return next((name for name, index in self._model.indexes.items() if index == labels), "i")

    def _join(
        self,
        source: str | None,
        target: str | None,
        kind: EdgeKind,
        label: Label | None = None,
        along: tuple[str | None, str | None] | None = None,
    ) -> None:
        edge = self._edges.setdefault((source, target, kind, along), Edge(source, target, kind, along=along))
        if label and label not in edge.labels:
            edge.labels.append(label)

    def _written(self, node: s.Expression, statement: s.Statement, before: str = "") -> Label:
        math = self._math(node, self._math.bind(statement.loops, {}))
        return Label(
            before + self._model.source.quote(node.span),
            ts.row(ts.text(before) if before else ts.NOTHING, math),
        )

    def _add_arrows(self) -> None:
        for each in self._model.statements:
            if not isinstance(each, s.Arrow | s.MoveEvent):
                continue
            target = None if each.route.target.is_none else each.route.target.name
            if isinstance(each, s.Arrow):
                label = self._written(each.rate, each, "total " * each.total)
            else:
                label = self._written(
                    each.probability, each, f"{self._model.source.quote(each.timing.span)}: "
                )
            for source in each.route.sources:
                kind: EdgeKind = "flow" if isinstance(each, s.Arrow) else "event"
                self._join(None if source.is_none else source.name, target, kind, label)
        for event in (each for each in self._model.statements if isinstance(each, s.AssignEvent)):
            for definition in event.definitions:
                label = self._written(
                    definition.value, event, f"{self._model.source.quote(event.timing.span)}: "
                )
                self._join(definition.target.name, definition.target.name, "event", label)

    def _add_reaction(self, reaction: s.Reaction) -> None:
        """One that only turns one individual into another is an arrow. Any other is a node between its ends."""
        takes, gives = (
            _families((term.state.name, term.number) for term in side if not term.state.is_none)
            for side in (reaction.equation.takes, reaction.equation.gives)
        )
        drawn = self._reactions.setdefault((*takes.items(), "->", *gives.items()), [])
        lost, gained = takes - gives, gives - takes
        if max(lost.total(), gained.total()) == 1:
            drawn.append(ends := (next(iter(lost), None), next(iter(gained), None)))
            self._join(*ends, "flow", self._written(reaction.rate, reaction, "total "))
            return
        drawn.append(node := f"`{len(self.nodes)}")  # no name has a backtick
        self.nodes[node] = Node("reaction", self._written(reaction.rate, reaction))
        for side, is_taken in ((takes, True), (gives, False)):
            for family, number in side.items():
                label = Label(str(number), ts.number(str(number))) if number > 1 else None
                self._join(*((family, node) if is_taken else (node, family)), "flow", label)

    def _add_equations(self) -> None:
        """Plain `d/dt` equations are shown as the flows in them; other rules by what each depends on."""
        model, variables = self._model, self._model.variables
        ruled = [state for state in as_declared(model.states) if state.update]
        slopes = [formula.expr for state in ruled for formula in formulas_in(state.update)]
        is_plain = not any(state.labels for state in ruled) and not any(
            slope.has(f.Shorthand, f.CovariateLag) for slope in slopes
        )
        transfers = implied_transfers(model) if is_plain else []
        members = {
            symbol: reference(v.family, *(s.Text(v.span, x) for x in v.labels))
            for symbol, v in variables.items()
        }
        for transfer in transfers:
            source, target = (end.name if end else None for end in (transfer.source, transfer.target))
            is_total = bool(transfer.source and transfer.source not in sympy.Mul.make_args(transfer.flow))
            rate, before = (transfer.flow, "total ") if is_total else (transfer.rate, "")
            math = ts.row(
                ts.text(before) if before else ts.NOTHING, self._math(from_sympy(rate, members), {})
            )
            text = str(rate).replace("**", "^")
            self._join(source, target, "flow", Label(printable(before + text), math))
        joined = {
            end for each in transfers if each.source and each.target for end in (each.source, each.target)
        }
        for state in ruled:
            if state.symbol not in joined:
                self._add_influences(state, skip_itself=bool(transfers) and state.rule == "derivative")

    def _add_influences(self, variable: State | Noise, *, skip_itself: bool = False) -> None:
        model = self._model
        formulas = formulas_in(variable.update if isinstance(variable, State) else variable.draw)
        used = as_declared(
            model.variables[each] for each in model.inputs_of(formulas) if each in model.variables
        )
        for cause in used:
            if isinstance(cause, Noise) and cause.family not in self.nodes:
                self._add_node(cause)
                self._add_influences(cause)
            if isinstance(cause, State | Noise) and not (skip_itself and cause is variable):
                self._join(cause.family, variable.family, "influence")

    def _add_observation(self, observation: Observation) -> None:
        model = self._model
        self._add_node(observation)
        used = model.inputs_of(formulas_in(observation.draw))
        for cause in as_declared(model.variables[each] for each in used if each in model.variables):
            if isinstance(cause, State):
                self._join(cause.family, observation.family, "observation")
            if isinstance(cause, Count):
                self._add_count(cause, observation)

    def _add_count(self, count: Count, observation: Observation) -> None:
        def family(name: str) -> str:
            return self._model.variables[sympy.Symbol(name)].family

        places: list[tuple[str | None, str | None] | str] = [
            (source and family(source), target and family(target)) for source, target in count.moves
        ]
        for ends in count.reactions:
            takes, gives = (_families((family(name), number) for name, number in side) for side in ends)
            places += self._reactions.get((*takes.items(), "->", *gives.items()), [])
        label = Label(printable(count.family), self._math.name(count.family))
        for place in places:
            source, along = (place, None) if isinstance(place, str) else (place[0] or place[1], place)
            self._join(source, observation.family, "observation", label, along)


def _families(terms: Iterable[tuple[str, int]]) -> Counter[str]:
    """One end of a reaction, with its strata added up."""
    side: Counter[str] = Counter()
    for family, number in sorted(terms):
        side[family] += number
    return side
