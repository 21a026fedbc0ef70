"""The first pass: which names a model declares, with each family written out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pompdsl.language import limits
from pompdsl.language.diagnostics import Span
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned
from pompdsl.language.resolving.calling.own_functions import declare_functions
from pompdsl.language.resolving.lookups import index_labels, unit_labels
from pompdsl.language.resolving.names import (
    DESCRIPTIONS,
    Bindings,
    Family,
    Kind,
    Label,
    Member,
    Names,
    is_whole,
)
from pompdsl.language.resolving.strata import Strata

_RESERVED = {"t": "the time", "dt": "the length of a step"}
_RESERVED_UNLESS_QUOTED = {"pi": "3.14159...", "inf": "infinity", "none": "the outside world in an arrow"}
_SMALLER = "Use fewer or shorter indexes."

Declared = dict[Span, list[Member]]  # by the span of the target that declares them


def declare(statements: Sequence[s.Statement], names: Names, strata: Strata) -> Declared:
    accepted = [
        (statement, kind, target)
        for statement in statements
        for kind, target in _targets(statement)
        if _add_family(names, kind, target)
    ]
    declare_functions(statements, names)
    for statement in statements:
        if isinstance(statement, s.Index | s.Unit):
            try:
                if isinstance(statement, s.Index):
                    _add_index(names, strata, statement)
                elif names.units and names.units.statement == statement:
                    _add_units(names, strata, statement, statements)
            except Abandoned:
                words = (node.name for node in s.walk(statement) if isinstance(node, s.Reference))
                names.doubtful.update(words)
                names.labels_unknown |= any(isinstance(item, s.Lookup) for item in statement.labels)
    declared: Declared = {}
    for statement, kind, target in accepted:
        try:
            declared[target.span] = _add_members(names, strata, statement, kind, target)
        except Abandoned:
            names.doubtful.add(target.name)
    for family in names.families.values():
        _arrange(names, family)
    return declared


def _targets(statement: s.Statement) -> Iterator[tuple[Kind, s.Reference]]:
    match statement:
        case s.Declarations():
            yield from (
                (statement.keyword, target) for each in statement.definitions for target in each.targets
            )
        case s.Parameters():
            yield from (("param", target) for each in statement.parameters for target in each.targets)
        case s.Covariates():
            yield from (("covariate", target) for target in statement.targets)
        case s.Count():
            yield "count", statement.target
        case s.Observe():
            yield from (("observation", target) for target in statement.targets)


def _add_family(names: Names, kind: Kind, target: s.Reference) -> bool:
    name, problems = target.name, names.problems
    meaning = _RESERVED.get(name) or (None if target.quoted else _RESERVED_UNLESS_QUOTED.get(name))
    if meaning:
        hint = "Set the step like `process euler step 1/12`." if name == "dt" else "Choose another name."
        problems.add("bad-name", target.span, f"`{name}` is built in: it is {meaning}", hint)
        names.doubtful.add(name)
        return False
    family = names.families.setdefault(name, Family(kind, target))
    if family.kind != kind:
        message = f"`{name}` is declared as {DESCRIPTIONS[family.kind]} and again as {DESCRIPTIONS[kind]}"
        hint = "Rename one of them, or remove it."
        if "observation" in (kind, family.kind):
            hint = "An observation is named after its column of the data, so rename the other one."
        elif {kind, family.kind} == {"state", "count"}:
            hint = "A count needs no `state`: it starts from zero after each observation."
    elif len(family.first.subscripts) != len(target.subscripts):
        message = f"`{name}` is declared twice, with different numbers of subscripts"
        hint = "Rename one of them."
    else:
        return True
    problems.add("duplicate-name", target.span, message, hint, [family.first.span])
    names.doubtful.add(name)
    return False


def _add_index(names: Names, strata: Strata, statement: s.Index) -> None:
    name, labels = statement.name.name, _labels_of(names, strata, statement)
    names.indexes[name] = tuple(labels.values())
    names.ranks[name] = {label: rank for rank, label in enumerate(labels)}


def _add_units(names: Names, strata: Strata, statement: s.Unit, statements: Sequence[s.Statement]) -> None:
    assert names.units
    labels = tuple(_labels_of(names, strata, statement)) or unit_labels(names, statement, statements)
    names.units.labels, names.units.is_numbered = labels, all(map(is_whole, labels))
    filters = (each.table.where for each in statements if isinstance(each, s.Data))
    names.units.is_complete = not statement.labels and not any(filters)
    names.labels.update(labels)


def _labels_of(names: Names, strata: Strata, statement: s.Index | s.Unit) -> dict[str, Label]:
    name, problems = statement.name, names.problems
    family = names.families.get(name.name)
    if earlier := names.index_spans.get(name.name) or (family and family.first.span):
        message = f"`{name.name}` is declared twice"
        problems.abandon("duplicate-name", name.span, message, "Rename one of them, or remove it.", [earlier])
    labels: dict[str, Label] = {}
    items = statement.labels
    for item in items[0].items if len(items) == 1 and isinstance(items[0], s.List) else items:
        read = index_labels(names, item, name) if isinstance(item, s.Lookup) else None
        for label in read or _index_labels(names, strata, item):
            if str(label) in labels or label == name.name:
                message = f"`{label}` occurs twice in this index"
                problems.abandon("bad-index", item.span, message, "Give each label once.")
            labels[str(label)] = label
        if len(labels) > limits.INDEX_LENGTH:
            problems.refuse_size(item.span, "this index has too many labels", limits.INDEX_LENGTH, _SMALLER)
    strata.spend(len(labels), statement.span)
    names.index_spans[name.name] = name.span
    names.labels.update(labels)
    return labels


def _index_labels(names: Names, strata: Strata, item: s.Expression) -> Sequence[Label]:
    if isinstance(item, s.Range):
        return strata.range(item, {})
    if isinstance(item, s.Reference) and not item.subscripts:
        return [item.name]
    if isinstance(item, s.Text) and item.value.strip():
        return [item.value]
    if isinstance(item.operand if isinstance(item, s.Unary) else item, s.Number):
        return [strata.whole(item, {}, "a label that is a number")]
    hint = 'Put a label with signs in it in quotes, like "0-4". A range is written `1 to 6`.'
    names.problems.abandon("bad-index", item.span, "a label is a name, a whole number or quoted text", hint)


def _add_members(
    names: Names, strata: Strata, statement: s.Statement, kind: Kind, target: s.Reference
) -> list[Member]:
    family, problems = names.families[target.name], names.problems
    mentioned = (*target.subscripts, *(loop.domain for loop in statement.loops))
    family.indexes.update(node.name for node in mentioned if isinstance(node, s.Reference))
    members = []
    for bindings in strata.expand(statement.loops, {}, statement):
        cells = strata.cells(target, bindings)
        if len(names.members) + len(cells) > limits.VARIABLES:
            what = "written out, the model has too many variables"
            problems.refuse_size(target.span, what, limits.VARIABLES, _SMALLER)
        names.state_count += len(cells) if kind == "state" else 0
        if names.state_count > limits.STATES:
            problems.refuse_size(
                target.span, "written out, the model has too many states", limits.STATES, _SMALLER
            )
        for cell in cells:
            member = Member(target.name, kind, cell, target, bindings)
            earlier = names.members.setdefault(member.name, member)
            if earlier is member:
                family.members[member.labels] = member
                members.append(member)
            elif not (kind == "count" and earlier.target is target):  # a count may add up over its `for`
                _duplicate(names, member, earlier, bindings)
    return members


def _duplicate(names: Names, member: Member, earlier: Member, bindings: Bindings) -> None:
    message, hint = f"`{member.name}` is declared twice", "Rename one of them, or remove it."
    if earlier.target is member.target:
        message = f"`{member.name}` is declared again on each pass of the `for`"
        hint = f"Give it the subscripts `[{', '.join(bindings)}]`, or move it to a statement of its own."
    elif member.kind == "observation":
        message, hint = f"`{member.name}` is observed twice", "Give each column one distribution."
    names.problems.add("duplicate-name", member.target.span, message, hint, [earlier.target.span])


def _arrange(names: Names, family: Family) -> None:
    """Gives each member its position and sorts them, whatever the order in which they were declared."""
    members = list(family.members.values())
    ranks = []
    for axis in zip(*(member.labels for member in members), strict=True):
        ranks.append({label: rank for rank, label in enumerate(_in_order(names, family, set(axis)))})
    for member in members:
        member.position = tuple(rank[label] for rank, label in zip(ranks, member.labels, strict=True))
    family.members = {member.labels: member for member in sorted(members, key=lambda member: member.position)}


def _in_order(names: Names, family: Family, labels: set[str]) -> list[str]:
    numbered = all(label.removeprefix("-").isdecimal() and len(label) < 20 for label in labels)
    own = sorted(family.indexes & names.indexes.keys())
    for candidates in (own, [] if numbered or len(labels) == 1 else sorted(names.indexes)):
        fitting = [names.ranks[name] for name in candidates if labels <= names.ranks[name].keys()]
        if fitting:
            return sorted(labels, key=min(fitting, key=len).__getitem__)
    return sorted(sorted(labels), key=int) if numbered else sorted(labels)
