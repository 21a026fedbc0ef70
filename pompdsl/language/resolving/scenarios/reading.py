"""What each `scenario` statement does, and to which unit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import sympy

from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Span
from pompdsl.language.model import Formula, Parameter, Timing
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned
from pompdsl.language.resolving import places
from pompdsl.language.resolving.arithmetic import ONE, ZERO
from pompdsl.language.resolving.dynamics import Dynamics
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import DESCRIPTIONS, Bindings
from pompdsl.language.scenarios import BASELINE, NEVER

Part = TypeVar("Part", bound=s.Node)
Action = s.Change | s.MoveEvent | s.AssignEvent


@dataclass(frozen=True)
class NewValue:
    """`where` is 1 in the units that get it."""

    target: sympy.Symbol
    value: Formula
    where: sympy.Expr
    span: Span


@dataclass
class Draft:
    """A scenario whose events are already among the model's. `changes` has each time, its switch and what changes."""

    switch: sympy.Symbol
    statements: list[Span] = field(default_factory=list)
    changes: dict[sympy.Expr, tuple[sympy.Symbol, list[NewValue]]] = field(default_factory=dict)


class ScenarioReader:
    def __init__(self, translator: Translator, dynamics: Dynamics) -> None:
        self.drafts: dict[str, Draft] = {}
        self.switches: list[Parameter] = []
        self._translator, self._dynamics = translator, dynamics
        self._names, self._strata, self._problems = translator.names, translator.strata, translator.problems
        self._taken = set(self._names.members) | set(self._names.families)

    def free_name(self, name: str) -> str:
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        return name

    def add(self, statement: s.Statement) -> bool:
        """False if the statement has moves that could not be worked out."""
        if not isinstance(statement, s.Scenario):
            return True
        name = statement.name.value
        if name == BASELINE or not name.strip():
            message = f"a scenario cannot be called `{name}`" if name.strip() else "a scenario needs a name"
            hint = f"The `{BASELINE}` is the model as it stands. Name this one after what it changes."
            self._problems.add("bad-name", statement.name.span, message, hint)
        if name not in self.drafts:
            self.drafts[name] = Draft(self._switch(f"scenario {name}", statement.span))
        draft = self.drafts[name]
        draft.statements.append(statement.span)
        with suppress(Abandoned):
            passes = self._strata.expand(statement.loops, {}, statement)
            actions = list(_singly(replace(statement.action, span=statement.span)))
            return all([self._act(draft, action, bindings) for bindings in passes for action in actions])
        return False

    def _switch(self, name: str, span: Span) -> sympy.Symbol:
        """Each unit has its own, since a time may differ between them."""
        self.switches.append(
            switch := Parameter(family=self.free_name(name), span=span, default=Formula(ZERO, span))
        )
        if units := self._names.units:
            units.columns[switch.name] = np.zeros(max(len(units.labels), 1))
        return switch.symbol

    def _act(self, draft: Draft, action: Action, bindings: Bindings) -> bool:
        action, where = self._localised(action, bindings)
        if isinstance(action, s.Change):
            with suppress(Abandoned):
                self._change(draft, action, bindings, where)
            return True
        if isinstance(action, s.AssignEvent):
            self._require_kind(action.definitions[0].target, timed=True)
        moves, assignments = self._dynamics.moves, self._dynamics.assignments
        first_move, first_assignment = len(moves), len(assignments)
        known = self._dynamics.add(action, bindings)
        on = draft.switch if where == 1 else f.And(draft.switch, where)
        moves[first_move:] = [replace(each, timing=_only(on, each.timing)) for each in moves[first_move:]]
        assignments[first_assignment:] = [
            replace(each, timing=_only(on, each.timing)) for each in assignments[first_assignment:]
        ]
        return known

    def _localised(self, action: Action, bindings: Bindings) -> tuple[Action, sympy.Expr]:
        """`Beta[London] = 0.5*Beta[London]` is `Beta = 0.5*Beta` where the unit is London."""
        if isinstance(action, s.MoveEvent):
            targets = [end for end in (*action.route.sources, action.route.target) if not end.is_none]
        else:
            targets = [action.definitions[0].target]
        units, labels = self._names.units, {self._unit_of(target) for target in targets}
        if units and len(labels) > 1:
            message = f"nobody moves from one {units.index} to another"
            self._problems.abandon(
                "bad-unit", action.span, message, "Give every end the same label, or none."
            )
        label = next(iter(labels), None)
        if not (units and label):
            return action, ONE
        test = s.Chain(label.span, "comparison", (s.Reference(label.span, units.index), label), ("==",))
        where = self._translator.formula(test, bindings, places.TIMING).expr
        if units.is_numbered and str(number := self._strata.label(label, bindings)) not in units.labels:
            message, hint = f"there is no {units.index} {number}", "Use one of the `unit` statement's labels."
            self._problems.abandon("bad-subscript", label.span, message, hint)
        return self._without(label, action), where

    def _unit_of(self, node: s.Reference) -> s.Expression | None:
        family = self._names.families.get(node.name)
        has_one = self._names.units and family and len(node.subscripts) == len(family.first.subscripts) + 1
        return node.subscripts[0] if has_one else None

    def _without(self, label: s.Expression, node: Part) -> Part:
        if isinstance(node, s.Reference) and self._unit_of(node) == label:
            node = replace(node, subscripts=node.subscripts[1:])  # type: ignore[assignment]
        return s.with_children(node, lambda child: self._without(label, child))

    def _require_kind(self, target: s.Reference, *, timed: bool) -> None:
        """`timed` is true after `at` or `every`, where only a state can be set."""
        name, family, units = target.name, self._names.families.get(target.name), self._names.units
        if units and name in units.pairs:
            message = f"`{name}` belongs to pairs of units, so a scenario cannot change it"
            hint = (
                f"Multiply it by a constant in the model, like `g*{name}[{units.index}, v]`, and change that."
            )
        elif not family or name in self._names.doubtful:
            return
        elif family.kind in ("const", "param", "covariate"):
            if not timed:
                return
            message = f"`{name}` is {DESCRIPTIONS[family.kind]}, but `at` and `every` change only states"
            hint = "To give it a new value from some time on, write `from` and that time."
        elif timed:
            return
        else:
            message = f"`{name}` is {DESCRIPTIONS[family.kind]}, but `from` changes a parameter, constant or covariate"
            hint = "Change one of those that it depends on."
            hint = "To set a state, write `at` in place of `from`." if family.kind == "state" else hint
        self._problems.abandon(
            "wrong-kind", target.span, message, hint, [family.first.span] if family else []
        )

    def _change(self, draft: Draft, action: s.Change, bindings: Bindings, where: sympy.Expr) -> None:
        (definition,), strata = action.definitions, self._strata
        time, target = self._translator.formula(action.time, bindings, places.TIMING), definition.target
        self._require_kind(target, timed=False)
        family = strata.family(target, "value")
        if time.expr not in draft.changes:
            since = f"{draft.switch.name} from {self._problems.source.quote(time.span)}"
            draft.changes[time.expr] = self._switch(since, action.span), []
        changes = draft.changes[time.expr][1]
        for cell in strata.cells(target, bindings):
            member = strata.find(family, target, cell.labels, bindings)
            place = places.NEW_COVARIATE if member.kind == "covariate" else places.NEW_VALUE
            value = self._translator.formula(strata.pick(definition.value, cell, target), bindings, place)
            for earlier in changes:
                if earlier.target == member.symbol and (
                    where == earlier.where or ONE in (where, earlier.where)
                ):
                    message = f"`{member.name}` is given two new values from the same time"
                    self._problems.abandon(
                        "two-rules", target.span, message, "Combine the two.", [earlier.span]
                    )
            changes.append(NewValue(member.symbol, value, where, definition.span))


def _singly(action: Action) -> Iterator[Action]:
    if isinstance(action, s.MoveEvent):
        yield action
    else:
        yield from (replace(action, definitions=(each,)) for each in action.definitions)


def _only(on: sympy.Expr, timing: Timing) -> Timing:
    def gated(formula: Formula | None) -> Formula | None:
        return formula and Formula(f.Choose(on, formula.expr, NEVER), formula.span)

    return replace(timing, first=gated(timing.first)) if timing.first else Timing(None, gated(timing.period))
