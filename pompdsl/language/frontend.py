"""The way in: a file or some text to a resolved model."""

from __future__ import annotations

import math
import numbers
import os
from pathlib import Path

import sympy

from pompdsl.errors import UsageError
from pompdsl.host import any_length
from pompdsl.language import limits
from pompdsl.language.diagnostics import WHOLE_MODEL, ModelError, Source, closest, error, printable
from pompdsl.language.facts import Facts
from pompdsl.language.functions import number
from pompdsl.language.model import Formula, ResolvedModel
from pompdsl.language.parsing import syntax
from pompdsl.language.parsing.decoding import decode, plain_lines
from pompdsl.language.parsing.parser import parse
from pompdsl.language.problems import Abandoned, Problems, listing
from pompdsl.language.resolving.calling.calls import FullTranslator
from pompdsl.language.resolving.names import Names
from pompdsl.language.resolving.processes import KINDS
from pompdsl.language.resolving.resolver import resolve_statements

_MOST_BYTES = 4 * limits.FILE_SIZE + 4  # no encoding takes more than four bytes for a character


def read_source(path: str | os.PathLike[str]) -> Source:
    """A model file's text, in whichever encoding and with whichever line endings it was saved."""
    path = Path(path)
    try:
        with any_length(path).open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except (OSError, ValueError) as failure:
        reason = getattr(failure, "strerror", None) or str(failure)
        raise UsageError(f"cannot read the model {printable(str(path))}: {reason.lower()}") from None
    if len(content) > _MOST_BYTES:
        raise _too_long(path)
    return source_from_text(decode(content), path)


def source_from_text(text: str, path: str | os.PathLike[str] | None = None) -> Source:
    return Source(plain_lines(text), None if path is None else Path(path))


def resolve(
    source: Source, *, process: str | None = None, step: str | float | None = None, facts: Facts | None = None
) -> ResolvedModel:
    """The model, or a `ModelError` with every problem found. `process` and `step` override the file's.

    `facts` answers what the text cannot: values in files, and dates.
    """
    if process is not None and process not in KINDS:
        meant = closest(str(process), KINDS)
        hint = f"Did you mean `{meant}`?" if meant else f"Use {listing(KINDS, last='or')}."
        raise UsageError(f"`{printable(str(process))}` is not a kind of process. {hint}")
    chosen_step = None if step is None else Formula(_step(step), WHOLE_MODEL)
    if len(source.text) > limits.FILE_SIZE:
        raise _too_long(source.path)
    if "\0" in source.text or source.text.startswith("{\\rtf"):
        hint = "A model is a text file. In a word processor, save it as plain text."
        raise ModelError(source, [error("not-text", WHOLE_MODEL, "this file is not plain text", hint)])
    problems = Problems(source)
    return resolve_statements(problems, parse(problems), process, chosen_step, facts or Facts())  # type: ignore[arg-type]


def evaluate_text(text: str) -> float:
    """The value of arithmetic on numbers, such as `1/7` or `exp(3.8)`."""
    return float(_constant(text))


def _constant(text: str) -> sympy.Expr:
    reason = "write a number, or arithmetic on numbers such as 1/7"
    problems = Problems(source_from_text(f"start ({text[: limits.FILE_SIZE]}\n)"))
    try:
        statements = parse(problems).statements
        problems.raise_if_any()
        match statements:
            # Brackets of its own in the text must not pair up with the two put round it.
            case (syntax.Start(time=syntax.Group(inner=inner)),) if len(text) <= limits.FILE_SIZE:
                try:
                    value = FullTranslator(Names(problems)).fixed(inner, {}, "the value")
                    if not problems.warnings:
                        return value
                    reason = "it looks like a date; give its time on the model's axis"
                except Abandoned:
                    problems.raise_if_any()
    except ModelError as failure:
        if (first := failure.diagnostics[0]).code in ("undefined-value", "unknown-function", "bad-arguments"):
            reason = first.message
    raise UsageError(f"cannot read `{printable(text[:80])}` as a number: {reason}")


def _step(step: str | float) -> sympy.Expr:
    if isinstance(step, str):
        value = _constant(step)
    elif isinstance(step, numbers.Real) and not isinstance(step, bool) and abs(step) < 1e300:
        value = number(step)
    else:
        value = sympy.nan
    if not 0 < float(value) < math.inf:
        raise UsageError(f"the step must be a finite number above 0, not `{printable(str(step)[:80])}`")
    return value


def _too_long(path: Path | None) -> ModelError:
    message = f"the file is too long for a model: the limit is {limits.FILE_SIZE:,} characters"
    hint = "Is this the data? Tables go in files of their own, named by `data` and `covariate`."
    return ModelError(Source("", path), [error("too-large", WHOLE_MODEL, message, hint)])
