"""From text to a checked model. `check` and every run share this one pipeline."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import sympy

from pompdsl.checks.driver import run_checks
from pompdsl.checks.panels.units import run_unit_checks
from pompdsl.codegen.compiled import CompiledModel
from pompdsl.data.files.opening import TableSource
from pompdsl.data.load import GivenData, load_dataset, read_calendar
from pompdsl.data.lookups import FileReader
from pompdsl.data.units import load_units
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import Diagnostic, ModelError, Source
from pompdsl.language.facts import Facts
from pompdsl.language.frontend import read_source, resolve, source_from_text
from pompdsl.language.model import ResolvedModel
from pompdsl.language.panels.unit_settings import UnitSettings
from pompdsl.language.panels.unit_values import UnitValues, constants_of, numbers_of, single_unit
from pompdsl.language.settings import column_constants, with_constants
from pompdsl.model.model import Model
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, Recipe, System
from pompdsl.resources import shipped

FilePath = str | os.PathLike[str]


def ready_models() -> dict[str, Path]:
    """The models that come with pompdsl, by name."""
    return {path.stem: path for path in sorted(shipped("models").glob("*.pomp"))}


def resolve_with_files(
    source: Source,
    data: GivenData = None,
    covariates: TableSource | None = None,
    *,
    process: str | None = None,
    step: str | float | None = None,
) -> ResolvedModel:
    """The model with its `from` files read. Its dates need the data's axis, which needs a first resolving."""
    reader = FileReader(source.path.parent if source.path else None, data)
    facts = Facts(reader)
    resolved = resolve(source, process=process, step=step, facts=facts)
    if not facts.forget_placeholders():
        return resolved
    reader.calendar, reader.axis_is_read = read_calendar(resolved, data, covariates), True
    reader.order = resolved.data.time.order if resolved.data else None
    return resolve(source, process=process, step=step, facts=facts)


def build(
    source: Source,
    data: GivenData = None,
    covariates: TableSource | None = None,
    params: Params = None,
    process: str | None = None,
    step: str | float | None = None,
) -> Model:
    resolved = resolve_with_files(source, data, covariates, process=process, step=step)
    if resolved.units:
        return Model(
            _panel(
                Recipe(source, process, step, answers=resolved.answers), resolved, data, covariates, params
            )
        )
    as_set = with_constants(resolved, params)
    recipe = Recipe(source, process, step, answers=resolved.answers, settled=column_constants(as_set))
    dataset = load_dataset(as_set, data, covariates)
    diagnostics = run_checks(as_set, dataset)
    _raise_errors(source, diagnostics)
    compiled = CompiledModel(resolved, dataset)
    compiled.program()
    return Model(System(recipe, compiled, diagnostics).with_params(params or {}))


def _panel(
    recipe: Recipe, resolved: ResolvedModel, data: GivenData, covariates: TableSource | None, params: Params
) -> Panel:
    settings = UnitSettings(resolved)
    chosen = settings.spelt_out(params)
    values = UnitValues(
        resolved, settings.columns({n: x for n, x in chosen.items() if n in settings.constants})
    )

    def as_set(place: int) -> ResolvedModel:
        return single_unit(
            resolved, numbers_of(resolved, values, place) | constants_of(resolved, values, place)
        )

    read = load_units(resolved, data, covariates, as_set)
    diagnostics = run_unit_checks(resolved, values, read)
    _raise_errors(recipe.source, diagnostics)
    compiled = CompiledModel(resolved, next(iter(read.datasets.values())))
    compiled.program()
    used = column_constants(resolved)
    settled = {
        outward: float(values.column(sympy.Symbol(name))[rank or 0])
        for outward, (name, rank) in settings.constants.items()
        if name in used
    }
    return Panel(replace(recipe, settled=settled), compiled, read, diagnostics, None, settings).with_params(
        chosen
    )


def _raise_errors(source: Source, diagnostics: list[Diagnostic]) -> None:
    if any(found.severity == "error" for found in diagnostics):
        raise ModelError(source, diagnostics)


def load(
    path: FilePath,
    data: GivenData = None,
    *,
    covariates: TableSource | None = None,
    params: Params = None,
    process: str | None = None,
    step: str | float | None = None,
) -> Model:
    """Read and check a `.pomp` file. Where no such file exists, the name of a ready model will do.

    `data` and `covariates`, each a file or a DataFrame, replace the tables that the model names.
    `params` changes parameters and constants; `process` and `step` override the `process` statement.
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"load takes the path of a .pomp file, not {type(path).__name__}.")
    if "\n" in str(path):
        raise UsageError("load takes the path of a .pomp file; for a model's text, use pompdsl.compile.")
    if not os.path.isfile(path):
        path = ready_models().get(str(path), path)
    return build(read_source(path), data, covariates, params, process, step)


def compile(
    text: str,
    data: GivenData = None,
    *,
    covariates: TableSource | None = None,
    params: Params = None,
    process: str | None = None,
    step: str | float | None = None,
) -> Model:
    """`load`, for a model's text. The files that it names are relative to the current folder."""
    if not isinstance(text, str):
        raise UsageError(
            f"compile takes a model's text, not {type(text).__name__}; for a file, use pompdsl.load."
        )
    return build(source_from_text(text), data, covariates, params, process, step)


def check(
    path: FilePath,
    data: GivenData = None,
    *,
    covariates: TableSource | None = None,
    params: Params = None,
    process: str | None = None,
    step: str | float | None = None,
) -> list[Diagnostic]:
    """Every error and warning that `load` would find, without raising."""
    try:
        return list(
            load(path, data, covariates=covariates, params=params, process=process, step=step).warnings
        )
    except ModelError as problem:
        return problem.diagnostics
