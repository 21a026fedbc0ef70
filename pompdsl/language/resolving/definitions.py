"""The values of everything that is declared, counts aside."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from pompdsl.language import model
from pompdsl.language.diagnostics import Span
from pompdsl.language.distributions import SHARING
from pompdsl.language.functions import Pick, number
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned, counted
from pompdsl.language.resolving import arithmetic, places
from pompdsl.language.resolving.coupling.scope import UnitScope
from pompdsl.language.resolving.declaring import Declared
from pompdsl.language.resolving.draws import resolve_draw
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.lookups import family_values
from pompdsl.language.resolving.names import Cell, Label, Member
from pompdsl.language.resolving.sharing import Sharing, resolve_sharing
from pompdsl.language.resolving.tables import covariate_table

_PLACES = {"const": places.CONSTANT, "let": places.LET, "state": places.INITIAL, "noise": places.PROCESS}


class Definitions:
    """`variables` holds the results by name. Its states have no rules yet."""

    def __init__(self, translator: Translator, declared: Declared) -> None:
        self.variables: dict[str, model.Variable] = {}
        self.joints: list[model.Joint] = []
        self.splits: list[model.Joint] = []
        self._translator = translator
        self._problems = translator.problems
        self._declared = declared
        self._loops: Sequence[s.Loop] = ()
        self._looked_up: dict[Span, Mapping[tuple[str, ...], float]] = {}
        self._unsettled: list[str] = []

    def add(self, statement: s.Statement) -> None:
        self._loops = statement.loops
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
                for member in self._members(*statement.targets):
                    self.variables[member.name] = model.Covariate(**member.identity, **table)
            case s.Observe():
                self._observations(statement)

    def _members(self, *targets: s.Reference) -> list[Member]:
        return [member for target in targets for member in self._declared.get(target.span, ())]

    def _entry(self, value: s.Expression, member: Member, place: places.Place) -> model.Formula:
        units = self._translator.names.units
        if units and member.target.span not in units.own_targets:
            units = None
        if isinstance(value, s.Lookup):
            key = member.target.span
            if key not in self._looked_up:
                self._looked_up[key] = family_values(
                    self._translator.names, value, self._declared[key], self._loops
                )
            if not units:
                return model.Formula(number(self._looked_up[key][member.labels]), value.span)
            column = np.array([self._looked_up[key][label, *member.labels] for label in units.labels])
            if member.kind not in ("const", "param"):
                return model.Formula(units.column(f"{member.family}_given", column, value.span), value.span)
            units.columns[member.name] = column
            return model.Formula(number(column[0]), value.span)
        if units and _levels(value) > len(member.cell.shape):
            return self._by_unit(value, member, place, units)
        entry = self._translator.strata.pick(value, member.cell, member.target)
        return self._translator.formula(entry, member.bindings, place, member)

    def _by_unit(
        self, value: s.Expression, member: Member, place: places.Place, units: UnitScope
    ) -> model.Formula:
        """From a list with an item for each unit."""
        translator, cell, count = self._translator, member.cell, len(units.labels)
        if not count:
            raise Abandoned
        cells = (Cell((), (row, *cell.offsets), (count, *cell.shape)) for row in range(count))
        entries = s.List(
            value.span, tuple(translator.strata.pick(value, each, member.target) for each in cells)
        )
        values = [each.expr for each in translator.formulas(entries, member.bindings, place, member)]
        if not all(each.is_Number for each in values):
            return model.Formula(Pick(units.place(), sympy.S.Zero, *values), value.span)
        column = np.array(values, float)
        if place not in (places.CONSTANT, places.DEFAULT):
            return model.Formula(units.column(f"{member.family}_given", column, value.span), value.span)
        units.columns[member.name] = column
        return model.Formula(values[0], value.span)

    def _sharings(self, node: s.Call, targets: Sequence[s.Reference], place: places.Place) -> list[Sharing]:
        """One for each pass of the `for`, if the distribution is one that draws several values."""
        if node.name.value not in SHARING:
            if len(targets) > 1:
                for member in self._members(*targets)[:1]:
                    resolve_draw(self._translator, node, member.bindings, place)
                hint = "Give each name a distribution of its own, or share a total out with `Multinomial`."
                self._problems.abandon(
                    "wrong-shape", node.name.span, f"`{node.name.value}` draws one value", hint
                )
            return []
        if not all(target.span in self._declared for target in targets):
            raise Abandoned
        return [
            resolve_sharing(self._translator, node, group, place)
            for group in _passes(self._members(*targets))
        ]

    def _definition(self, keyword: str, definition: s.Definition) -> None:
        place = _PLACES[keyword]
        shared: dict[Member, model.Formula | model.Draw] = {}
        if definition.drawn and isinstance(definition.value, s.Call):
            for sharing in self._sharings(definition.value, definition.targets, place):
                self.splits.append(sharing.joint())
                *draws, last = sharing.chain()
                rest = last.arguments["n"] if keyword == "state" else last
                shared.update(zip(sharing.members, [*draws, rest], strict=True))
        for member in self._members(*definition.targets):
            value: model.Formula | model.Draw
            if member in shared:
                value = shared[member]
            elif definition.drawn and isinstance(definition.value, s.Call):
                value = resolve_draw(self._translator, definition.value, member.bindings, place, member)
            else:
                value = self._entry(definition.value, member, place)
            variable: model.Variable
            if keyword == "state":
                variable = model.State(**member.identity, initial=value, resets=definition.resets)
            elif isinstance(value, model.Draw):
                variable = model.Noise(**member.identity, draw=value)
            else:
                variable = (model.Let if keyword == "let" else model.Constant)(**member.identity, value=value)
            self.variables[member.name] = variable

    def _parameters(self, node: s.Parameter) -> None:
        if not node.defaults:
            self._from_prior(node)
            return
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

    def _from_prior(self, node: s.Parameter) -> None:
        """The default is the prior's mean, and the domain, unless it is given, is the prior's."""
        if node.simplex:
            hint = "Give their defaults together: `param (a, b) = (0.3, 0.7) in simplex`."
            self._problems.abandon("wrong-shape", node.span, "the members of a simplex need defaults", hint)
        for member in self._members(*node.targets):
            clauses = self._clauses(node, member)
            prior: model.Draw = clauses["prior"]
            if not prior.arguments:
                raise Abandoned
            support = prior.distribution.support
            clauses = {"low": number(support.low), "high": number(support.high)} | clauses
            self.variables[member.name] = model.Parameter(
                **member.identity, **clauses, default=model.Formula(prior.mean, prior.span)
            )
            self._unsettled.append(member.name)

    def settle_defaults(self) -> None:
        """A default that comes from a prior takes the other parameters at their own. There must be no cycle."""

        def settled(expression: sympy.Expr) -> sympy.Expr:
            if not expression.is_Symbol:
                return (
                    arithmetic.rebuilt(expression, map(settled, expression.args))
                    if expression.args
                    else expression
                )
            variable = self.variables.get(expression.name)
            if isinstance(variable, model.Parameter):
                return settled(variable.default.expr)
            return settled(variable.value.expr) if isinstance(variable, model.Let) else expression

        for name in self._unsettled:
            parameter = self.variables[name]
            assert isinstance(parameter, model.Parameter)
            try:
                default = replace(parameter.default, expr=settled(parameter.default.expr))
            except arithmetic.Undefined:
                message, hint = (
                    f"the prior of `{name}` has no mean to start from",
                    "Give a default after `=`.",
                )
                self._problems.add("undefined-value", parameter.span, message, hint)
            else:
                self.variables[name] = replace(parameter, default=default)

    def _simplexes(self, node: s.Parameter, members: Sequence[Member]) -> dict[Member, tuple[str, ...]]:
        """One simplex for each pass of the `for`, unless that would leave a member on its own."""
        passes = _passes(members)
        groups = [members] if len(passes) == len(members) else passes
        columns = [self._members(target) for target in node.targets]
        are_alike = len(columns) > 1 and len({tuple(m.labels for m in column) for column in columns}) == 1
        if are_alike and isinstance(node.defaults[0], s.Lookup):
            groups = list(zip(*columns, strict=True))  # each row of the file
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
            clauses["prior"] = resolve_draw(
                self._translator, node.prior, member.bindings, places.PRIOR, member
            )
        return clauses

    def _observations(self, node: s.Observe) -> None:
        translator, place = self._translator, places.OBSERVATION
        marginals: dict[Member, model.Draw] = {}
        for sharing in self._sharings(node.draw, node.targets, place):
            tolerance = translator.optional(node.tolerance, sharing.members[0].bindings, places.TOLERANCE)
            self.joints.append(sharing.joint(tolerance))
            marginals.update(zip(sharing.members, sharing.marginals(), strict=True))
        for member in self._members(*node.targets):
            self.variables[member.name] = model.Observation(
                **member.identity,
                draw=marginals.get(member) or resolve_draw(translator, node.draw, member.bindings, place),
                tolerance=translator.optional(node.tolerance, member.bindings, places.TOLERANCE),
            )


def _levels(value: s.Expression) -> int:
    return 1 + _levels(value.items[0]) if isinstance(value, s.List) else 0


def _passes(members: Sequence[Member]) -> list[Sequence[Member]]:
    passes: dict[tuple[Label, ...], list[Member]] = {}
    for member in members:
        passes.setdefault(tuple(member.bindings.values()), []).append(member)
    return list(passes.values())
