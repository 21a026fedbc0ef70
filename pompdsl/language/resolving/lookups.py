"""Labels and values that come `from` a file."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pompdsl.language import limits
from pompdsl.language.diagnostics import Span
from pompdsl.language.facts import Answer, Axis, Doubt, Reader, Unanswered
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned
from pompdsl.language.resolving.names import Label, Member, Names, is_whole, member_name
from pompdsl.language.resolving.tables import data_source
from pompdsl.language.sources import DataSource

_NO_FILES = ("missing-file", "no file can be read here", "Load the model with `pompdsl.load`.")


def index_labels(names: Names, node: s.Lookup, index: s.Reference) -> list[Label]:
    labels = _read(names, node, index.span, lambda reader, source: reader.labels(source, index.name))
    return [int(label) if is_whole(label) else label for label in labels]


def unit_labels(names: Names, unit: s.Unit, statements: Sequence[s.Statement]) -> tuple[str, ...]:
    """Those in the data."""
    tables = tuple(data_source(names.problems, each) for each in statements if isinstance(each, s.Data))
    return _ask(names, unit.span, unit.span, lambda reader: reader.units(tables, unit.name.name))


def pair_table(names: Names, node: s.Lookup, target: s.Reference) -> np.ndarray:
    units = _unit_axis(names)
    if len(units.labels) > limits.PAIRED_UNITS:
        what = "there are too many units for a table of their pairs"
        names.problems.refuse_size(target.span, what, limits.PAIRED_UNITS, "Use fewer units.")
    return _read(names, node, target.span, lambda reader, source: reader.pairs(source, target.name, units))


def _unit_axis(names: Names) -> Axis:
    if not (names.units and names.units.labels):
        raise Abandoned
    return Axis(names.units.index, names.units.labels, True, names.units.is_complete)


def family_values(
    names: Names, node: s.Lookup, members: Sequence[Member], loops: Sequence[s.Loop]
) -> Mapping[tuple[str, ...], float]:
    """By the labels of the members, which are those of one target, after the unit's if each has its own."""
    target = members[0].target
    domains = {loop.variable: loop.domain for loop in loops}
    is_own = names.units and target.span in names.units.own_targets
    axes = [_unit_axis(names)] if is_own else []
    units: list[tuple[str, ...]] = [(label,) for axis in axes for label in axis.labels] or [()]
    for part, column in zip(target.subscripts, zip(*(m.labels for m in members), strict=True), strict=True):
        labels = tuple(dict.fromkeys(column))
        named = domains.get(part.name, part) if isinstance(part, s.Reference) else part
        if isinstance(named, s.Reference) and named.name in names.indexes:
            axes.append(Axis(named.name, labels))
        else:
            holders = [name for name, ranks in names.ranks.items() if ranks.keys() >= set(labels)]
            axes.append(
                Axis(holders[0] if len(holders) == 1 and not isinstance(named, s.Range) else None, labels)
            )
    values = _read(
        names, node, target.span, lambda reader, source: reader.values(source, target.name, tuple(axes))
    )
    wanted = ((*unit, *member.labels) for unit in units for member in members)
    if absent := [member_name(target.name, labels) for labels in wanted if labels not in values]:
        more = f", nor for {len(absent) - 1} more" if len(absent) > 1 else ""
        message = f"{node.table.file and node.table.file.value} has no value for `{absent[0]}`{more}"
        hint = "Add what is missing to the file, and check that its labels are spelt as in the index."
        names.problems.abandon("bad-lookup", target.span, message, hint)
    return values


def _read(
    names: Names,
    node: s.Lookup,
    span: Span,
    question: Callable[[Reader, DataSource], tuple[Answer, tuple[Doubt, ...]]],
) -> Answer:
    source = data_source(names.problems, s.Data(node.span, replace(node.table, by=s.Text(node.span, "time"))))
    return _ask(names, span, node.span, lambda reader: question(reader, source))


def _ask(
    names: Names, key: Span, span: Span, question: Callable[[Reader], tuple[Answer, tuple[Doubt, ...]]]
) -> Answer:
    problems = names.problems
    try:
        answer, doubts = names.facts.ask(key, question, _NO_FILES)
    except Unanswered as failure:
        code, message, hint = failure.args
        problems.abandon(code, span, message, hint)
    for code, message, hint in doubts[:1]:
        problems.warn(code, span, message, hint)
    return answer
