"""Short ways to resolve a model and to compare the results."""

import dataclasses
import re

import pytest
import sympy
from support import MODELS, ROOT

from pompdsl.language.diagnostics import ModelError, Span
from pompdsl.language.frontend import source_from_text
from pompdsl.model.loading import resolve_with_files


def model(text, **overrides):
    return resolve_with_files(
        source_from_text(text, MODELS / "model.pomp" if "date(" in text else None), **overrides
    )


def errors(text, **overrides):
    with pytest.raises(ModelError) as caught:
        model(text, **overrides)
    return caught.value.diagnostics


def named(resolved, name):
    return resolved.variables[sympy.Symbol(name)]


def meaning(value):
    """A resolved model, or any part of one, as plain data without its text and spans."""
    if dataclasses.is_dataclass(value):
        fields = (
            field.name
            for field in dataclasses.fields(value)
            if field.name not in ("source", "statements", "answers", "breaks", "scenarios")
        )
        ends = [("source", value.source)] if isinstance(getattr(value, "source", None), str) else []
        return (
            None
            if isinstance(value, Span)
            else [*ends, *((name, meaning(getattr(value, name))) for name in fields)]
        )
    if isinstance(value, dict):
        return [(key, meaning(item)) for key, item in value.items()]
    return [meaning(item) for item in value] if isinstance(value, tuple) else value


def reference_models():
    """The complete models on the page of the language reference."""
    page = (ROOT / "docs" / "language.md").read_text(encoding="utf-8")
    return re.findall(r"```pomp\n(.*?)```", page, re.DOTALL)
