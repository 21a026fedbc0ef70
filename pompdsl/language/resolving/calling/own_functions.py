"""The model's own functions, `let hill(x, k) = x/(k + x)`, which are written out wherever they are used."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from pompdsl.language import limits
from pompdsl.language.parsing import syntax as s
from pompdsl.language.parsing.building import refuse_nesting
from pompdsl.language.problems import listing
from pompdsl.language.resolving.names import Bindings, Names
from pompdsl.language.resolving.strata import Strata

Part = TypeVar("Part", bound=s.Node)


def declare_functions(statements: Sequence[s.Statement], names: Names) -> None:
    """Those that cannot be written out are left among the doubtful names."""
    for statement in statements:
        for function in statement.functions if isinstance(statement, s.Declarations) else ():
            _declare(names, function, statement)
    calls = {
        name: sorted(
            {node.name.value for node in s.walk(function.value) if isinstance(node, s.Call)}
            & names.functions.keys()
        )
        for name, function in names.functions.items()
    }
    try:
        TopologicalSorter(calls).prepare()
    except CycleError as failure:
        first, *others = cycle = failure.args[1][1:]
        message = f"the function `{first}` calls itself" + (f", through {listing(others)}" if others else "")
        hint = "A function is written out where it is used, so it cannot repeat. Use `sum(... for ...)`."
        spans = [names.functions[name].span for name in cycle[:50]]
        names.problems.add("circular-definition", spans[0], message, hint, spans)
        names.doubtful.update(names.functions)


def _declare(names: Names, function: s.Function, statement: s.Statement) -> None:
    name, problems = function.name, names.problems
    arguments = [argument.value for argument in function.arguments]
    family, twin = names.families.get(name.value), names.functions.get(name.value)
    if earlier := (family and family.first.span) or (twin and twin.name.span):
        message = f"`{name.value}` is declared twice"
        problems.add("duplicate-name", name.span, message, "Rename one of them, or remove it.", [earlier])
    elif len(set(arguments)) < len(arguments):
        message = f"two arguments of `{name.value}` have the same name"
        problems.add("duplicate-name", function.span, message, "Rename one of them.")
    elif statement.loops:
        hint = "Make the label an argument, like `let force(a) = Beta[a]*I[a]`, and leave out the `for`."
        problems.add("bad-clause", function.span, "a function takes no `for`", hint)
    else:
        names.functions[name.value] = function
        return
    names.doubtful.add(name.value)


def written_out(
    names: Names, strata: Strata, function: s.Function, arguments: Sequence[s.Expression], bindings: Bindings
) -> s.Expression:
    """The body with the arguments put in, needing no bindings. An argument may be a label or a family too."""
    used: set[str] = set()
    layer: list[s.Node] = list(arguments)
    for _ in range(limits.NESTING):
        strata.spend(len(layer), function.span)
        used.update(node.name for node in layer if isinstance(node, s.Reference))
        used.update(node.variable for node in layer if isinstance(node, s.Loop))
        layer = [child for node in layer for child in s.children(node)]
    if layer:
        refuse_nesting(names.problems, function.span)
    labels: dict[str, s.Expression] = {
        variable: (s.Number if isinstance(label, int) else s.Text)(function.span, str(label))
        for variable, label in bindings.items()
    }
    given = {
        name.value: replaced(argument, labels, set(), names)
        for name, argument in zip(function.arguments, arguments, strict=True)
    }
    return replaced(function.value, given, used | given.keys(), names)


def replaced(node: Part, values: Mapping[str, s.Expression], taken: set[str], names: Names) -> Part:
    """With these values for these names. A `for` whose variable is `taken` gets another."""
    if isinstance(node, s.Generator):
        loops = []
        for loop in node.loops:
            variable = loop.variable
            while variable in taken:
                variable += "'"
            domain = replaced(loop.domain, values, taken, names)
            if variable == loop.variable:
                values = {name: value for name, value in values.items() if name != variable}
            else:
                values = {**values, loop.variable: s.Reference(loop.span, variable)}
            condition = loop.condition and replaced(loop.condition, values, taken, names)
            loops.append(s.Loop(loop.span, variable, domain, condition))
        return replace(node, body=replaced(node.body, values, taken, names), loops=tuple(loops))
    node = s.with_children(node, lambda child: replaced(child, values, taken, names))
    if not isinstance(node, s.Reference) or node.name not in values:
        return node
    value = values[node.name]
    if not node.subscripts:
        return value  # type: ignore[return-value]
    if not isinstance(value, s.Reference) or value.subscripts:
        message = f"`{node.name}` has subscripts here, so it must stand for a whole family"
        names.problems.abandon(
            "wrong-shape", node.span, message, "Pass the family's bare name.", [value.span]
        )
    return replace(node, name=value.name)
