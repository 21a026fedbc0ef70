"""A unit's own parameters that its own data cannot inform."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import sympy

from pompdsl.checks.analysis.influence import influence_on_observations
from pompdsl.checks.analysis.subject import Subject
from pompdsl.data.dataset import Dataset
from pompdsl.data.problems import listed
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Diagnostic, Span, printable, warning
from pompdsl.language.model import Constant, Formula, Let, ResolvedModel, formulas_in, with_expressions
from pompdsl.language.panels.unit_values import UnitValues
from pompdsl.language.resolving import arithmetic
from pompdsl.language.resolving.arithmetic import ONE, ZERO

_MOST_KINDS = 64  # of unit, each of which costs a pass over the model
Fact = tuple[sympy.Expr, sympy.Expr, str]  # a term, the value that it always has in a unit, and why
Kind = tuple[tuple[str, ...], tuple[Fact, ...]]  # what a unit observes, and its facts


def check_uninformed(
    model: ResolvedModel, values: UnitValues, datasets: Mapping[str, Dataset]
) -> Iterator[Diagnostic]:
    units, first = model.units, next(iter(datasets.values()))
    assert units
    estimated = {each.symbol for each in model.parameters}
    # One that is pooled is informed by the other units.
    own = [
        each
        for each in model.parameters
        if each.name in units.own and not model.inputs_of(formulas_in(each.prior)) & estimated
    ]
    if not (own and first.observations):
        return
    kinds: dict[Kind, list[str]] = {}
    for (label, data), facts in zip(
        datasets.items(), _facts(model, values, list(datasets.values())), strict=True
    ):
        seen = tuple(name for name, column in data.observations.items() if not np.isnan(column).all())
        if facts or len(seen) < len(data.observations):
            kinds.setdefault((seen, facts), []).append(label)

    @cache
    def reached(seen: tuple[str, ...], facts: tuple[Fact, ...]) -> set[str]:
        return influence_on_observations(Subject(_as_seen(model, seen, facts), first)).names

    idle: dict[Span, dict[str, str]] = {}
    for (seen, facts), labels in list(kinds.items())[:_MOST_KINDS]:
        lost = reached(tuple(first.observations), ()) - reached(seen, facts)
        for each in (each for each in own if each.name in lost):
            why = "every observation that depends on it is missing"
            if each.name in reached(seen, ()):
                enough = (fact for fact in facts if each.name not in reached(seen, (fact,)))
                why = f"it has no effect, since {next(enough, facts[0])[2]}"
            idle.setdefault(each.span, {}).update({f"`{units.outward(each.name, x)}`": why for x in labels})
    for span, names in idle.items():
        message = (
            f"{listed(names, 4)} cannot be estimated: in {'that' if len(names) == 1 else 'the first such'} "
            f"{units.index}, {next(iter(names.values()))}"
        )
        hint = (
            "Hold it with --fix, share it between the units, or pool it with a prior such as `Normal(m, s)`."
        )
        yield warning("uninformed-parameter", span, printable(message), hint)


def _facts(model: ResolvedModel, values: UnitValues, datasets: Sequence[Dataset]) -> list[tuple[Fact, ...]]:
    """For each unit: its constants and covariates that are 0, and the times that come after its data."""
    assert model.units
    found: list[list[Fact]] = [[] for _ in datasets]

    def note(holds: Sequence[bool] | np.ndarray, term: sympy.Expr, value: sympy.Expr, why: str) -> None:
        for place in np.flatnonzero(holds):
            found[place].append((term, value, why))

    for constant in model.constants:
        if constant.name in model.units.own and not constant.hidden:
            note(values.column(constant.symbol) == 0, constant.symbol, ZERO, f"`{constant.name}` is 0")
    for each in model.covariates:
        absent = [not data.covariates[each.name].values.any() for data in datasets]
        for term in (each.symbol, *(lag for lag in model.covariate_lags if lag.args[0] == each.symbol)):
            note(absent, term, ZERO, f"`{each.name}` is always 0")
    ends = np.array([_last_observed(data) for data in datasets])
    ends[:] = ends.max() if model.is_coupled else ends
    for test in sorted(model.terms(f.Less, f.LessEqual), key=arithmetic.ordering):
        is_before = test.args[0] == f.TIME
        moment = test.args[is_before]
        is_known = all(isinstance(model.variables.get(s), Constant | Let) for s in model.inputs(moment))
        if f.TIME in test.args and is_known and not moment.has(*f.LOOKED_UP):
            with suppress(KeyError, AttributeError):  # it is of a pair of units
                why = "the data end before it applies"
                note(ends < values.column(moment), test, ONE if is_before else ZERO, why)
    return [tuple(facts) for facts in found]


def _last_observed(data: Dataset) -> float:
    observed = ~np.isnan(list(data.observations.values())).all(axis=0)
    return float(data.times[observed].max(initial=-np.inf))


def _as_seen(model: ResolvedModel, seen: Sequence[str], facts: Sequence[Fact]) -> ResolvedModel:
    """With only these observations, and without whatever the facts switch off."""
    known = {term: value for term, value, _ in facts}

    @cache
    def folded(node: sympy.Expr) -> sympy.Expr:
        if node in known:
            return known[node]
        if isinstance(let := model.variables.get(node), Let):
            return value if (value := folded(let.value.expr)).is_Number else node
        if not node.args or isinstance(node, f.LOOKED_UP):
            return node
        parts = tuple(map(folded, node.args))
        if isinstance(node, f.Choose) and parts[0].is_Number:
            return parts[2 if parts[0] == 0 else 1]
        if (node.is_Mul or isinstance(node, f.And)) and ZERO in parts:
            return ZERO
        with suppress(arithmetic.Undefined):
            return node if parts == node.args else arithmetic.rebuilt(node, parts)
        return node

    part = with_expressions(model, lambda each: Formula(folded(each.expr), each.span)) if facts else model
    return replace(
        part,
        observations=tuple(each for each in part.observations if each.name in seen),
        joints=tuple(each for each in part.joints if set(each.members) & set(seen)),
        # Whatever other units read of this one is informed by their data.
        rejections=(*part.rejections, *(Formula(each, model.process.span) for each in model.couplings)),
    )
