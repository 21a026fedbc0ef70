"""The kind of process and its step, and what each kind cannot do."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import get_args

from pompdsl.language.diagnostics import WHOLE_MODEL
from pompdsl.language.model import Formula, Process, ProcessKind
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned
from pompdsl.language.resolving import places
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.tables import choice

KINDS: tuple[ProcessKind, ...] = get_args(ProcessKind)


def resolve_process(
    translator: Translator,
    statements: Sequence[s.Statement],
    node: s.Process | None,
    kind: ProcessKind | None,
    step: Formula | None,
) -> Process:
    """`kind` and `step` are the overrides."""
    declared: ProcessKind = "euler"
    written = translator.optional(node.step if node else None, {}, places.STEP)
    span = node.span if node else WHOLE_MODEL
    with suppress(Abandoned):
        declared = (
            choice(translator.problems, node.kind if node else None, KINDS, "a kind of process") or declared
        )
        if node or "process" not in translator.names.doubtful:
            _check_kind(translator, statements, Process(kind or declared, declared, None, span))
    return Process(kind or declared, declared, step or written, span)


def _check_kind(translator: Translator, statements: Sequence[s.Statement], process: Process) -> None:
    problems, kind = translator.problems, process.kind
    related = [process.span] if kind == process.declared and process.span != WHOLE_MODEL else []
    rules = [(each.keyword, each.span) for each in statements if isinstance(each, s.Updates | s.Declarations)]
    if kind == "gillespie":
        instead = {
            "noise": "Use `process euler`, or remove the noise.",
            "next": "Use `process euler` or `process discrete`, or write this as an arrow or an event.",
            "d/dt": "Use `process euler` or `process ode`, or write this change as arrows.",
        }
        for keyword, span in rules:
            if keyword in instead:
                message = f"`{keyword}` needs steps of time, but `gillespie` goes from one move to the next"
                problems.add("wrong-process", span, message, instead[keyword], related)
    if kind == "ode":
        flows = [each.span for each in statements if isinstance(each, s.Arrow | s.Reaction)]
        flows += [span for keyword, span in rules if keyword == "d/dt"]
        for keyword, span in rules:
            if keyword == "next" and flows:
                message = (
                    "under `ode`, arrows and `d/dt` flow without steps, so `next` cannot be mixed with them"
                )
                hint = (
                    "Write this rule with `d/dt` or as an event (`every 1: X = ...`), or use `process euler`."
                )
                problems.add("wrong-process", span, message, hint, [*related, flows[0]])
    if kind != "discrete" and (kind, process.declared) != ("ode", "discrete"):
        for _, _, span in translator.lags:
            message = f"`lag` counts steps of equal length, which `{kind}` does not have"
            hint = "Use `process discrete`, or make the delay a compartment: `E -> I at 1/14 in 10 stages`."
            hint += " In an observation, a `count` can be lagged under any process."
            problems.add("wrong-process", span, message, hint, related)
