"""A model's meaning as text: the same whatever its comments, layout, order of statements and default values."""

import dataclasses

import sympy

from pompdsl.language.diagnostics import Span
from pompdsl.language.model import Constant, Count, Covariate, Draw, Parameter, ResolvedModel

# What files are called and how they are read is summed up by the data themselves.
_IGNORED = {
    ResolvedModel: {
        "source",
        "statements",
        "warnings",
        "tables",
        "columns",
        "probes",
        "indexes",
        "splits",
        "answers",
        "breaks",
        "scenarios",
        "units",
    },
    Constant: {"value", "hidden"},
    Parameter: {"default", "search", "prior"},
    Covariate: {"source", "interpolated", "gaps_missing"},
}
# These count only where they are used, so that stored results of models without them stay valid.
_OPTIONAL = {ResolvedModel: {"reactions", "joints"}, Count: {"since_last", "reactions"}, Draw: {"zero"}}


def meaning(part: object) -> str:
    if isinstance(part, Span):
        return ""
    if dataclasses.is_dataclass(part):
        left_out = _IGNORED.get(type(part), set()) | {
            name for name in _OPTIONAL.get(type(part), ()) if not getattr(part, name)
        }
        fields = [field.name for field in dataclasses.fields(part) if field.name not in left_out]
        return f"{type(part).__name__}({','.join(meaning(getattr(part, name)) for name in fields)})"
    if isinstance(part, dict):
        return meaning(tuple(part.items()))
    if isinstance(part, tuple):
        return f"[{','.join(map(meaning, part))}]"
    if not isinstance(part, sympy.Basic):
        return repr(part)
    if part.is_Atom:
        return repr(part.name if part.is_Symbol else float(part))
    return type(part).__name__ + meaning(part.args)


def guidance(model: ResolvedModel) -> str:
    """What steers a method without changing any likelihood."""
    return meaning(tuple((parameter.search, parameter.prior) for parameter in model.parameters))
