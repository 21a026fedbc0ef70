"""A model's `param` statements as they were written, with other values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

from pompdsl.editor.outline import Edit, Outline, edited
from pompdsl.language.diagnostics import Span, printable
from pompdsl.language.model import as_declared
from pompdsl.language.parsing import syntax as s
from pompdsl.model.panel import Panel
from pompdsl.model.system import System

Cell = tuple[tuple[str, ...], str]  # a member's labels, and its name


class ParamLines:
    """Clauses and comments are kept, and so is the text of a value that has not changed."""

    def __init__(self, subject: System | Panel) -> None:
        self._subject, self._written = subject, subject.params
        self._source = subject.resolved.source
        self._statements = [
            each for each in Outline(self._source).statements if isinstance(each, s.Parameters)
        ]
        self._cells: dict[Span, list[Cell]] = {}
        for each in as_declared(subject.resolved.parameters):
            cells = self._cells.setdefault(each.span, [])
            if isinstance(subject, Panel) and each.name in subject.own_names:
                cells += [((unit, *each.labels), subject.outward(each.name, unit)) for unit in subject.labels]
            else:
                cells.append((each.labels, each.name))

    def text(self, values: Mapping[str, float]) -> str:
        lines = []
        for statement in self._statements:
            edits = [edit for part in statement.parameters for edit in self._edits(statement, part, values)]
            span = statement.span
            last = self._source.lines[span.end_line - 1]
            comment = re.fullmatch(r"\s*(#.*)?", last[span.end_column - 1 :])
            end = len(last) + 1 if comment else span.end_column
            before = Span(1, 1, span.line, span.column)
            after = Span(span.end_line, end, len(self._source.lines), len(self._source.lines[-1]) + 1)
            lines.append(edited(self._source, [(before, ""), *edits, (after, "")]).text.rstrip())
        panel = self._subject
        if isinstance(panel, Panel) and any(values[n] != x for n, x in self._written.items() if "[" in n):
            lines.insert(
                0, printable(f"# Lists over {panel.index} are in this order: {', '.join(panel.labels)}")
            )
        return "\n".join(lines)

    def _edits(
        self, statement: s.Parameters, part: s.Parameter, values: Mapping[str, float]
    ) -> Iterator[Edit]:
        cells = [self._cells.get(target.span, []) for target in part.targets]
        changed = [any(values[name] != self._written[name] for _, name in own) for own in cells]
        if not any(changed):
            return
        texts = [self._value(statement, *pair, values) for pair in zip(part.targets, cells, strict=True)]
        if not part.defaults:
            end = part.targets[0].span
            yield Span(end.end_line, end.end_column, end.end_line, end.end_column), f" = {texts[0]}"
        elif isinstance(part.defaults[0], s.Lookup):
            is_group, joined = self._source.quote(part.span).startswith("("), ",\n    ".join(texts)
            yield part.defaults[0].span, f"= ({joined})" if is_group else f"= {joined}"
        else:
            yield from (
                (old.span, new) for old, new, c in zip(part.defaults, texts, changed, strict=True) if c
            )

    def _value(
        self, statement: s.Parameters, target: s.Reference, cells: list[Cell], values: Mapping[str, float]
    ) -> str:
        """A list runs over an index or a range. A subscript that a `for` gives must be tested instead."""
        indexes = {*self._subject.resolved.indexes, getattr(self._subject, "index", None)}
        indexes -= {loop.variable for loop in statement.loops}
        listed = [
            place
            for place, each in enumerate(target.subscripts)
            if isinstance(each, s.Range) or (isinstance(each, s.Reference) and each.name in indexes)
        ]

        def within(cells: list[Cell], places: Sequence[int]) -> str:
            is_row = 0 < len(places) < len(listed)  # which cannot be a single number
            if len({values[name] for _, name in cells}) == 1 and not is_row:
                return _number(values[cells[0][1]])
            groups: dict[str, list[Cell]] = {}
            place = places[0] if places else _first_to_differ(cells)
            for cell in cells:
                groups.setdefault(cell[0][place], []).append(cell)
            parts = [within(group, places[1:]) for group in groups.values()]
            if places:
                return f"[{', '.join(parts)}]"
            subscript = self._source.quote(target.subscripts[place].span)
            tests = (
                f"{part} if {subscript} == {_label(label)} else "
                for label, part in zip(groups, parts[:-1], strict=False)
            )
            return f"({''.join(tests)}{parts[-1]})"

        return within(cells, listed)


def _first_to_differ(cells: list[Cell]) -> int:
    return next(
        k for k, labels in enumerate(zip(*(c[0] for c in cells), strict=True)) if len(set(labels)) > 1
    )


def _label(label: str) -> str:
    return label if re.fullmatch(r"0|-?[1-9][0-9]*", label) else f'"{label}"'


def _number(value: float) -> str:
    """Seven figures, unless they make it a round number, which may be the end of its domain."""
    short = f"{value:.7g}"
    return f"{value:.15g}" if float(short) == float(f"{value:.3g}") else short
