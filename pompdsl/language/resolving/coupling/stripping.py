"""The statements of a model with units, as those of one unit: `R0[town]` becomes `R0`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned
from pompdsl.language.resolving.calling.own_functions import replaced
from pompdsl.language.resolving.coupling.scope import PairFamily, UnitScope
from pompdsl.language.resolving.names import Names

Part = TypeVar("Part", bound=s.Node)


def strip_units(names: Names, unit: s.Unit, statements: Sequence[s.Statement]) -> tuple[s.Statement, ...]:
    """Also sets `names.units`. Families with two units' subscripts move there, out of the statements."""
    scope = names.units = UnitScope(unit, set(re.findall(r"\w+", names.problems.source.text)))
    kept = []
    for statement in statements:
        try:
            kept.append(_without_pairs(names, scope, _without_own_loop(names, scope, statement)))
        except Abandoned:
            names.doubtful.update(target.name for target in _declared(statement))
    declared = [target for statement in kept for target in _declared(statement)]
    scope.own_targets = {t.span for t in declared if t.subscripts and scope.is_index(t.subscripts[0])}
    settable = {t.name for statement in kept if _is_settable(statement) for t in _declared(statement)}
    shared = settable - {target.name for target in declared if target.span in scope.own_targets}
    return tuple(_stripped(names, scope, shared, statement) for statement in kept)


def _is_settable(statement: s.Statement) -> bool:
    return isinstance(statement, s.Parameters) or getattr(statement, "keyword", "") == "const"


def _declared(statement: s.Statement) -> Iterator[s.Reference]:
    if isinstance(statement, s.Declarations):
        yield from (target for each in statement.definitions for target in each.targets)
    elif isinstance(statement, s.Parameters):
        yield from (target for each in statement.parameters for target in each.targets)


def _subjects(statement: s.Statement) -> Iterator[s.Reference]:
    """What it declares, moves, sets or observes."""
    for node in s.walk(statement):
        if isinstance(node, s.Route):
            yield from (end for end in (*node.sources, node.target) if end.name != "none")
        elif isinstance(node, s.Equation):
            yield from (term.state for term in (*node.takes, *node.gives) if term.state.name != "none")
        elif isinstance(node, s.Count):
            yield node.target
        else:
            yield from getattr(node, "targets", ())


def _without_own_loop(names: Names, scope: UnitScope, statement: s.Statement) -> s.Statement:
    """Every statement holds for each unit, so in `state I[u] = 0 for u in town`, `u` is this unit."""
    firsts = {
        node.subscripts[0].name
        for node in _declared(statement)
        if node.subscripts and isinstance(node.subscripts[0], s.Reference)
    }
    loops = [loop for loop in statement.loops if scope.is_index(loop.domain)]
    if not loops or scope.index in firsts:
        return statement
    own = next((loop for loop in loops if loop.variable in firsts), loops[0])
    if own.condition:
        hint = f"Every {scope.index} has the same model. Put the test in the value: `a if test else b`."
        names.problems.abandon(
            "bad-unit", own.span, f"a statement cannot leave some of `{scope.index}` out", hint
        )
    for target in _subjects(statement):
        if not target.subscripts or getattr(target.subscripts[0], "name", None) != own.variable:
            hint = (
                f"To add up over the units, write `sum(... for {own.variable} in {scope.index})` in the expression. "
                "Every unit has each statement already. Nobody moves between units: for that, use an `index`."
            )
            message = (
                f"`for {own.variable} in {scope.index}` would repeat this statement about one `{target.name}`"
            )
            names.problems.abandon("bad-unit", own.span, message, hint)
    others = replace(statement, loops=tuple(loop for loop in statement.loops if loop is not own))
    return replaced(others, {own.variable: own.domain}, set(), names)


def _without_pairs(names: Names, scope: UnitScope, statement: s.Statement) -> s.Statement:
    index, problems = scope.index, names.problems
    loop = next((loop for loop in statement.loops if scope.is_index(loop.domain)), None)

    def is_pair(target: s.Reference) -> bool:
        first, second, *_ = (*target.subscripts, target, target)
        is_other = loop is not None and getattr(second, "name", None) == loop.variable
        return scope.is_index(first) and (scope.is_index(second) or is_other)

    pairs = [target for target in _declared(statement) if is_pair(target)]
    if not pairs and not loop:
        return statement
    if (
        not isinstance(statement, s.Declarations)
        or statement.keyword not in ("const", "let")
        or (loop and (loop.condition or len(statement.loops) > 1 or len(pairs) < len(statement.definitions)))
        or any(len(target.subscripts) > 2 for target in pairs)
    ):
        hint = (
            f'Write it like `const V[{index}, {index}] from "FILE"` or `let w[{index}, v] = g*V[{index}, v] '
            f"for v in {index}`, and add up with `sum(... for v in {index})`. Nobody moves between units: "
            "for that, use an `index`."
        )
        message = "only a `const` or a `let`, with no other subscripts, can belong to a pair of units"
        problems.abandon("bad-unit", pairs[0].span if pairs else statement.span, message, hint)
    for each in statement.definitions:
        if is_pair(target := each.target):
            if twin := scope.pairs.get(target.name):
                message, hint = f"`{target.name}` is declared twice", "Rename one of them, or remove it."
                problems.abandon("duplicate-name", target.span, message, hint, [twin.target.span])
            other = loop.variable if loop else None
            scope.pairs[target.name] = PairFamily(target, each.value, other, statement.keyword == "const")
    rest = tuple(each for each in statement.definitions if not is_pair(each.target))
    paired = tuple(each for each in statement.definitions if is_pair(each.target))
    scope.pair_statements.append(replace(statement, definitions=paired, functions=()))
    return replace(statement, definitions=rest, loops=() if loop else statement.loops)


def _stripped(names: Names, scope: UnitScope, shared: set[str], node: Part) -> Part:
    node = s.with_children(node, lambda child: _stripped(names, scope, shared, child))
    for loop in node.loops if isinstance(node, s.Generator) else ():
        if loop.variable == scope.index:
            message = f"`{scope.index}` is this unit, so it cannot also stand for each of the others"
            names.problems.add(
                "bad-unit", loop.span, message, f"Write it like `sum(I[v] for v in {scope.index})`."
            )
    if not isinstance(node, s.Reference) or node.name in scope.pairs:
        return node
    with suppress(Abandoned):
        _check_subscripts(names, scope, shared, node)
    return replace(node, subscripts=tuple(part for part in node.subscripts if not scope.is_index(part)))


def _check_subscripts(names: Names, scope: UnitScope, shared: set[str], node: s.Reference) -> None:
    name, index = node.name, scope.index
    if name in names.doubtful:
        return
    if any(map(scope.is_index, node.subscripts[1:])):
        hint = f"Write it like `{name}[{index}, ...]`."
        names.problems.abandon(
            "bad-subscript", node.span, "the unit's subscript comes before any other", hint
        )
    if name in shared and any(map(scope.is_index, node.subscripts)):
        hint = f"Write `{name}` alone, or declare it as `{name}[{index}]` to give each its own."
        names.problems.abandon("bad-subscript", node.span, f"`{name}` is shared by every {index}", hint)
