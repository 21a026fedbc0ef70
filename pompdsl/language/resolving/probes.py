"""`probe` statements, in which an observation's name stands for its whole series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import sympy

from pompdsl.language.columns import MISSING, Change
from pompdsl.language.diagnostics import Span, closest
from pompdsl.language.functions import TIME
from pompdsl.language.parsing import syntax as s
from pompdsl.language.probes import MARGINAL_POWERS, SUMMARIES, Probe, Summary
from pompdsl.language.problems import Abandoned
from pompdsl.language.resolving.calling.calls import FUNCTIONS, FullTranslator, named_arguments
from pompdsl.language.resolving.columns import own_labels
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import DESCRIPTIONS, Bindings, Member, member_name

_MOST_PROBES, _MOST_TERMS = 1000, 20
_ONLY = (
    "A probe is worked out from observations, `t` and constants, so that the data have a value for it too."
)
_WHOLE = (lambda n: n % 1 == 0 and 1 <= n < 1e6, "a whole number, at least 1")
_SETTINGS: dict[str, tuple[Callable[[float], bool], str]] = {
    "level": (lambda n: 0 < n < 1, "between 0 and 1"),
    "lag": (lambda n: n % 1 == 0 and 0 <= n < 1e6, "a whole number, 0 or more"),
    "period": (lambda n: 0 < n < 1e300, "above 0"),
    "lags": _WHOLE,
    "powers": _WHOLE,
}


class _ProbeTranslator(FullTranslator):
    def use(self, used: Member | str, span: Span) -> None:
        if self.fixing:
            super().use(used, span)
        if used != "t" and not (isinstance(used, Member) and used.kind in ("const", "observation")):
            what = (
                f"`{used.name}`, which is {DESCRIPTIONS[used.kind]}"
                if isinstance(used, Member)
                else f"`{used}`"
            )
            self.problems.abandon("not-allowed-here", span, f"a probe cannot use {what}", _ONLY)

    def symbol(self, member: Member, span: Span) -> sympy.Expr:
        self.use(member, span)
        return member.symbol

    def is_series(self, value: sympy.Expr) -> bool:
        if isinstance(value, sympy.Dummy):  # it stands in for a mistake that has been reported
            raise Abandoned
        if value.is_Symbol:
            member = self.names.members.get(value.name)
            return value == TIME or bool(member and member.kind == "observation")
        parts = [self.is_series(part) for part in value.args]
        return any(parts) and not isinstance(value, Summary)

    def is_observed(self, value: sympy.Expr) -> bool:
        return any(symbol != TIME and self.is_series(symbol) for symbol in value.free_symbols)

    def series(self, node: s.Expression, bindings: Bindings, word: str) -> sympy.Expr:
        if not self.is_series(value := self.value(node, bindings)):
            message = f"`{word}` needs a series, but this is a single number"
            self.problems.abandon(
                "bad-probe", node.span, message, f"Give it an observation, as in `{word}(y)`."
            )
        return value

    def _summary_called(self, node: s.Expression, bindings: Bindings) -> type[Summary] | None:
        """`sum`, `min` and `max` of several values keep their usual meaning, at each time."""
        if not isinstance(node, s.Call) or node.name.value in self.names.functions:
            return None
        if node.name.value in FUNCTIONS and (
            len(node.arguments) != 1 or self.several(node.arguments[0].value, bindings) is not None
        ):
            return None
        return SUMMARIES.get(node.name.value)

    def call(self, node: s.Call, bindings: Bindings) -> sympy.Expr:
        word = node.name.value
        if kind := self._summary_called(node, bindings):
            if kind.several:
                message = f"`{word}` gives several numbers, so it cannot be part of an expression"
                self.problems.abandon("bad-probe", node.span, message, "Give it a `probe` of its own.")
            return self._summaries(kind, node, bindings)[0]
        if word in self.names.functions:
            return super().call(node, bindings)
        if word == "change":
            return Change(self.series(named_arguments(self, node, ["x"])[0], bindings, word), MISSING)
        if word in ("lag", "previous", "delayed"):
            hint = "The value before is `y - change(y)`; `acf` and `autoregression` look further back."
            self.problems.abandon("not-allowed-here", node.span, f"a probe cannot use `{word}`", hint)
        if word not in FUNCTIONS:
            meant = closest(word, [*SUMMARIES, *FUNCTIONS, *self.names.functions])
            hint = f"Did you mean `{meant}`? " * bool(meant) + f"The summaries are {', '.join(SUMMARIES)}."
            self.problems.abandon("unknown-function", node.name.span, f"there is no function `{word}`", hint)
        return super().call(node, bindings)

    def _numbers(
        self, node: s.Expression, bindings: Bindings, setting: str, listed: bool
    ) -> list[sympy.Expr]:
        items, (holds, words) = (
            node.items if listed and isinstance(node, s.List) else [node],
            _SETTINGS[setting],
        )
        numbers = [self.fixed(item, bindings, f"`{setting}`") for item in items]
        if not all(holds(float(number)) for number in numbers):
            message = f"`{setting}` must be {words}"
            self.problems.abandon("bad-arguments", node.span, message, "Write another number.")
        return numbers

    def _summaries(self, kind: type[Summary], node: s.Call, bindings: Bindings) -> list[sympy.Expr]:
        given = named_arguments(self, node, kind.signature())
        series = [self.series(each, bindings, kind.word) for each in given[: kind.series]]
        settings = zip(given[kind.series :], kind.settings, strict=True)
        lists = [self._numbers(each, bindings, setting, kind.several) for each, setting in settings]
        numbers = [number for each in lists for number in each]
        if not kind.several:
            return [kind(*series, *numbers)]
        if len(set(map(len, lists))) > 1 or len(numbers) > 2 * _MOST_TERMS:
            message = f"`lags` and `powers` must be equally long, with at most {_MOST_TERMS} numbers"
            hint = "Each term has one of each, as in `autoregression(y, [1, 1, 2], [1, 2, 1])`."
            self.problems.abandon("bad-arguments", node.span, message, hint)
        return [kind(*series, k, *numbers) for k in range(len(lists[0]) if lists else MARGINAL_POWERS)]

    def results(self, node: s.Expression, bindings: Bindings) -> list[sympy.Expr]:
        kind = self._summary_called(node, bindings)
        values = (
            self._summaries(kind, node, bindings)
            if kind and isinstance(node, s.Call)
            else [self.value(node, bindings)]
        )
        if self.is_series(values[0]):
            message = "a probe is one number, but this has a value at each time"
            hint = "Sum it up with one of " + ", ".join(SUMMARIES) + "."
            self.problems.abandon("bad-probe", node.span, message, hint)
        if not self.is_observed(values[0]):
            message = "this probe is constant: it uses no observation"
            self.problems.abandon("bad-probe", node.span, message, "Write it like `probe peak = max(y)`.")
        return values


def resolve_probes(outer: Translator, statements: Sequence[s.Statement]) -> tuple[Probe, ...]:
    """In the order of the file. They have names of their own, which the model cannot use."""
    translator = _ProbeTranslator(outer.names)
    translator.strata = outer.strata
    probes: dict[str, Probe] = {}
    for statement in statements:
        if isinstance(statement, s.Probes):
            with suppress(Abandoned):
                for bindings in translator.strata.expand(statement.loops, {}, statement):
                    for definition in statement.definitions:
                        with suppress(Abandoned):
                            _define(translator, definition, bindings, probes)
    return tuple(probes.values())


def _define(
    translator: _ProbeTranslator, node: s.Definition, outer: Bindings, probes: dict[str, Probe]
) -> None:
    target, problems = node.target, translator.problems
    if (units := translator.names.units) and (
        others := next(filter(units.is_index, s.walk(node.value)), None)
    ):
        hint = f"Each {units.index} has every probe, worked out from its own data."
        problems.abandon("bad-probe", others.span, "a probe cannot look at other units", hint)
    for cell in translator.strata.cells(target, outer):
        values = translator.results(node.value, {**own_labels(translator, target, cell.labels), **outer})
        for k, value in enumerate(values):
            name = member_name(target.name, (*map(str, cell.labels), *[str(k + 1)] * (len(values) > 1)))
            if name in probes:
                message = f"the probe `{name}` is defined twice"
                problems.abandon(
                    "duplicate-name", target.span, message, "Rename one of them.", [probes[name].span]
                )
            probes[name] = Probe(name, value, node.span)
        if len(probes) > _MOST_PROBES:
            problems.refuse_size(node.span, "there are too many probes", _MOST_PROBES, "Use fewer.")
