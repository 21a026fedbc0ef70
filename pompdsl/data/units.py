"""A Dataset for each unit. Every table is read once, and then split."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pompdsl.data.assembly import Assembly
from pompdsl.data.dataset import Dataset
from pompdsl.data.files.opening import TableSource
from pompdsl.data.load import GivenData, Loader
from pompdsl.data.problems import counted, listed
from pompdsl.data.shapes.series import Sheet
from pompdsl.data.time_axis import TimeAxis
from pompdsl.language.diagnostics import Diagnostic, ModelError, Span, error, printable, warning
from pompdsl.language.model import ResolvedModel
from pompdsl.language.panels.units import Units


@dataclass(frozen=True, eq=False)
class UnitData:
    datasets: dict[str, Dataset]
    summary: str = ""  # what was read, for `check`
    warnings: tuple[Diagnostic, ...] = ()


def load_units(
    model: ResolvedModel,
    data: GivenData,
    covariates: TableSource | None,
    model_at: Callable[[int], ResolvedModel],
) -> UnitData:
    """`model_at(place)` has that unit's constants, which its `column`s may use."""
    units = model.units
    assert units
    loader = Loader(model, data, covariates)
    loader.lay_out()
    whole, calendar = loader.assembly, loader.axis.calendar
    readings = [*loader.data, *(reading for reading, _ in loader.covariate_tables)]
    parts = {}
    for reading in readings if not whole.has_errors() else ():
        with whole.reporting(reading.source.span):
            parts[reading] = reading.by_unit(len(units.labels), calendar)
    whole.raise_errors()
    datasets: dict[str, Dataset] = {}
    found: dict[str, Sequence[Diagnostic]] = {}
    for place, label in enumerate(units.labels):
        own = model_at(place) if model.columns else model
        assembly = Assembly(model)
        if loader.data:
            sheet = Sheet(own, [parts[each][place] for each in loader.data], calendar)
            assembly.add_data(sheet, loader.own_covariates)
        for reading, group in loader.covariate_tables:
            assembly.add_covariates(Sheet(own, [parts[reading][place]], calendar), group)
        found[label] = assembly.diagnostics
        for reading in readings:
            whole.count_missing(reading, assembly, parts[reading][place])
        if not assembly.has_errors():
            datasets[label] = _sharing_tables(assembly.finished(calendar), datasets.get(units.labels[0]))
            if (columns := datasets[label].observations.values()) and all(np.isnan(x).all() for x in columns):
                found[label] = [
                    _empty(units),
                    *(each for each in found[label] if each.code != "empty-column"),
                ]
    for reading in readings:
        whole.describe(reading, calendar)
    whole.diagnostics += gathered(units, found)
    whole.raise_errors()
    if model.is_coupled:
        _require_same_times(model, units, datasets)
    described = whole.finished(calendar)
    counts = sorted({len(each.times) for each in datasets.values()})
    least = f"{counts[0]} to " * (len(counts) > 1)
    extent = f", with {least}{counted(counts[-1], 'time')} each" * bool(counts[-1])
    size = f"{len(units.labels):,} unit{'s' * (len(units.labels) > 1)}"
    heading = printable(f"{units.index}: {size}{extent} ({listed(units.labels, 6)})")
    return UnitData(datasets, "\n".join(filter(None, [heading, described.summary])), described.warnings)


def gathered(units: Units, found: Mapping[str, Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Each problem once. It names its units, unless every unit has it in the same words."""
    alike: dict[tuple[Span, str, str], dict[str, Diagnostic]] = {}
    for label, diagnostics in found.items():
        for each in diagnostics:
            alike.setdefault((each.span, each.code, each.severity), {}).setdefault(label, each)
    merged = []
    for by_label in alike.values():
        (label, first), *others = by_label.items()
        if len(by_label) < len(units.labels) or any(each != first for _, each in others):
            more = f" (likewise in {listed([other for other, _ in others], 3)})" if others else ""
            first = replace(first, message=printable(units.naming(label, first.message) + more))
        merged.append(first)
    return merged


def _empty(units: Units) -> Diagnostic:
    hint = (
        "It adds nothing to the likelihood. Check its rows, or leave it out by listing the others: "
        f"`unit {units.index} = first, second`."
    )
    return warning("empty-unit", units.span, "there are no data: every observation is missing", hint)


def _sharing_tables(dataset: Dataset, first: Dataset | None) -> Dataset:
    """A covariate that every unit has is kept once."""
    for name, table in first.covariates.items() if first else ():
        own = dataset.covariates[name]
        if np.array_equal(own.values, table.values) and np.array_equal(own.times, table.times):
            dataset.covariates[name] = table
    return dataset


def _require_same_times(model: ResolvedModel, units: Units, datasets: Mapping[str, Dataset]) -> None:
    fullest = max(datasets, key=lambda label: len(datasets[label].times))
    times = datasets[fullest].times
    odd = [label for label, each in datasets.items() if not np.array_equal(each.times, times)]
    if not odd:
        return
    time = np.setxor1d(datasets[odd[0]].times, times)[0]
    has, lacks = (fullest, odd[0]) if time in times else (odd[0], fullest)
    message = (
        f"coupled units need the same times, but the {units.index} `{lacks}` has no row at "
        f"{TimeAxis.of(datasets[has]).text(time)}, where `{has}` has one"
        + (f" (the times differ in {listed(odd[1:], 3)} too)" if len(odd) > 1 else "")
    )
    hint = "Add rows with missing values, or end the `data` statement with `gaps missing` or `gaps zero`."
    span = model.data.span if model.data else units.span
    raise ModelError(model.source, [error("different-times", span, printable(message), hint, [units.span])])
