"""The values of everything that is declared, counts aside."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import sympy

from pompdsl.language import model
from pompdsl.language.parsing import syntax as s
from pompdsl.language.resolving import places
from pompdsl.language.resolving.declaring import Declared
from pompdsl.language.resolving.draws import resolve_draw
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import Member
from pompdsl.language.resolving.problems import Abandoned, counted
from pompdsl.language.resolving.tables import covariate_table

_PLACES = {"const": places.CONSTANT, "let": places.LET, "state": places.INITIAL, "noise": places.PROCESS}


class Definitions:
    """`variables` holds the results by name. Its states have no rules yet."""

    def __init__(self, translator: Translator, declared: Declared) -> None:
        self.variables: dict[str, model.Variable] = {}
        self._translator = translator
        self._problems = translator.problems
        self._declared = declared

    def add(self, statement: s.Statement) -> None:
        match statement:
            case s.Declarations():
                for definition in statement.definitions:
                    with suppress(Abandoned):
                        self._definition(statement.keyword, definition)
            case s.Parameters():
                for parameter in statement.parameters:
                    with suppress(Abandoned):
                        self._parameters(parameter)
            case s.Covariates():
                table = covariate_table(self._problems, statement.table)
                if source := table.get("source"):
                    table = {"file": source.file, "time": source.time, **table}
                for member in self._members(*statement.targets):
                    self.variables[member.name] = model.Covariate(**member.identity, **table)
            case s.Observe():
                for member in self._members(statement.target):
                    self._observation(statement, member)

    def _members(self, *targets: s.Reference) -> list[Member]:
        return [member for target in targets for member in self._declared.get(target.span, ())]

    def _entry(self, value: s.Expression, member: Member, place: places.Place) -> model.Formula:
        entry = self._translator.strata.pick(value, member.cell, member.target)
        return self._translator.formula(entry, member.bindings, place, member)

    def _definition(self, keyword: str, definition: s.Definition) -> None:
        place = _PLACES[keyword]
        for member in self._members(definition.target):
            value: Any
            if definition.drawn and isinstance(definition.value, s.Call):
                value = resolve_draw(self._translator, definition.value, member.bindings, place, member)
            else:
                value = self._entry(definition.value, member, place)
            variable: model.Variable
            if keyword == "state":
                variable = model.State(**member.identity, initial=value, resets=definition.resets)
            elif keyword == "noise":
                variable = model.Noise(**member.identity, draw=value)
            else:
                variable = (model.Let if keyword == "let" else model.Constant)(**member.identity, value=value)
            self.variables[member.name] = variable

    def _parameters(self, node: s.Parameter) -> None:
        if len(node.targets) != len(node.defaults):
            message = (
                f"this gives {counted(len(node.defaults), 'value')} for {counted(len(node.targets), 'name')}"
            )
            self._problems.abandon("wrong-shape", node.span, message, "Give one value for each name.")
        simplexes = self._simplexes(node, self._members(*node.targets)) if node.simplex else {}
        for target, default in zip(node.targets, node.defaults, strict=True):
            for member in self._members(target):
                self.variables[member.name] = model.Parameter(
                    **member.identity,
                    **self._clauses(node, member),
                    default=self._entry(default, member, places.DEFAULT),
                    simplex=simplexes.get(member, ()),
                )

    def _simplexes(self, node: s.Parameter, members: Sequence[Member]) -> dict[Member, tuple[str, ...]]:
        """One simplex for each pass of the `for`, unless that would leave a member on its own."""
        passes: dict[tuple[Any, ...], list[Member]] = {}
        for member in members:
            passes.setdefault(tuple(member.bindings.values()), []).append(member)
        groups = [members] if len(passes) == len(members) else list(passes.values())
        simplexes = {}
        for group in groups:
            if len(group) == 1 and all(target.span in self._declared for target in node.targets):
                hint = "Declare the fractions together: `param (a, b) = (0.3, 0.7) in simplex`."
                self._problems.add("wrong-shape", node.span, "a simplex needs at least two members", hint)
            simplexes.update(dict.fromkeys(group, tuple(sorted(member.name for member in group))))
        return simplexes

    def _clauses(self, node: s.Parameter, member: Member) -> dict[str, Any]:
        clauses: dict[str, Any] = {}
        if node.positive or node.simplex:
            clauses.update(low=sympy.S.Zero, high=sympy.S.One if node.simplex else sympy.oo)
        if node.domain:
            clauses["low"], clauses["high"] = (
                self._entry(end, member, places.DOMAIN).expr for end in node.domain
            )
        if node.search:
            clauses["search"] = tuple(self._entry(end, member, places.SEARCH) for end in node.search)
        if node.prior:
            clauses["prior"] = resolve_draw(self._translator, node.prior, member.bindings, places.PRIOR)
        return clauses

    def _observation(self, node: s.Observe, member: Member) -> None:
        translator = self._translator
        self.variables[member.name] = model.Observation(
            **member.identity,
            draw=resolve_draw(translator, node.draw, member.bindings, places.OBSERVATION),
            tolerance=translator.optional(node.tolerance, member.bindings, places.TOLERANCE),
        )
