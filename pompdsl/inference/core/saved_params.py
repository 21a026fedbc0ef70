"""Values for a model's parameters and constants, from an earlier result's JSON or table (`--params FILE`)."""

from __future__ import annotations

import json
import logging
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.data.files.cells import looks_like_number
from pompdsl.data.plain import read_table
from pompdsl.errors import UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.core.own_tables import as_frame, loglik_in, numbers_in, settable_columns
from pompdsl.language import settings
from pompdsl.language.diagnostics import closest
from pompdsl.language.panels.unit_values import UnitValues
from pompdsl.language.values import Values
from pompdsl.model.panel import Panel
from pompdsl.model.system import System

if TYPE_CHECKING:
    import pandas as pd

_PAIR = re.compile(
    r'"?(?P<name>[^\W\d]\w*(\[[^]]*])?)"?\s*[,;=\t ]\s*(?P<value>[+-]?(\d+([.,]\d*)?|\.\d+)([eE][+-]?\d+)?)'
)
_VALUE_COLUMNS = ("value", "estimate", "mle", "mean")


def _text_of(path: str) -> str:
    """Empty if it cannot be read, which the table reader will explain."""
    try:
        raw = Path(path).expanduser().read_bytes() if Path(path).expanduser().is_file() else b""
    except (OSError, ValueError):
        return ""
    if raw.startswith(b"\x89HDF"):
        raise UsageError(f"{path} is netCDF. Values are read from a result's .json or .csv.")
    # PowerShell's > writes UTF-16.
    return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace").strip()


def _from_bare_pairs(text: str) -> dict[str, float] | None:
    """With no header, the table reader would take the first pair for one."""
    pairs = {}
    for line in filter(str.strip, text.splitlines()):
        if not (match := _PAIR.fullmatch(line.strip())):
            return None
        pairs[match["name"]] = float(match["value"].replace(",", "."))
    return pairs or None


def _own_entry(entries: list[Any], system: System | Panel, path: str) -> Any:
    """Of the several models in a comparison or a store."""
    entries = [entry for entry in entries if isinstance(entry, dict) and not entry.get("baseline")]
    for key in ("fingerprint", "name"):
        if matches := [entry for entry in entries if entry.get(key) == getattr(system, key)]:
            return matches[-1]
    if len(entries) != 1:
        raise UsageError(
            f"{path} has no results for {system.name}, only for {listing(e.get('name') for e in entries)}."
        )
    return entries[0]


def _from_json(text: str, system: System | Panel, path: str) -> dict[str, Any]:
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as problem:
        raise UsageError(f"{path} is not valid JSON: {problem}.") from None
    if isinstance(found, dict) and isinstance(found.get("models"), list):
        found = _own_entry(found["models"], system, path)
    if not isinstance(found, dict):
        raise UsageError(f'{path} must hold a result, or names with their values, such as {{"Beta": 2}}.')
    if "error" in found and "diagnostics" in found:
        raise UsageError(f"{path} is the output of a command that failed, so it has no values.")
    groups = [found[key] for key in ("constants", "mean", "params") if isinstance(found.get(key), dict)]
    if not groups and "warnings" in found:
        return {}
    # JSON writes an infinite constant as null.
    return {name: value for group in groups or [found] for name, value in group.items() if value is not None}


def _from_pairs(frame: pd.DataFrame, system: System | Panel) -> dict[str, Any] | None:
    """A column of names and one of values."""
    numeric = [name for name, column in frame.items() if column.dtype.kind in "fiu"]
    labels = [
        name
        for name in frame.columns
        if name not in numeric and settable_columns(system, map(str, frame[name]))
    ]
    named = [name for wanted in _VALUE_COLUMNS for name in numeric if name.casefold() == wanted]
    if not labels or not (named or len(numeric) == 1) or frame[labels[0]].duplicated().any():
        return None
    return dict(zip(map(str, frame[labels[0]]), numbers_in(frame, (named or numeric)[0]), strict=True))


def _labels_of_rows(frame: pd.DataFrame, texts: dict[str, list[str]], panel: Panel) -> pd.Series | None:
    """From the column named after the units, or else one that holds their labels, such as R's `unit`."""
    import pandas as pd

    index = next((name for name in frame.columns if name.casefold() == panel.index.casefold()), None)
    if index is None:
        # Any column of numbers might pass for numbered units.
        worded = (name for name in texts if not all(map(looks_like_number, texts[name])))
        index = next((name for name in texts if name.casefold() == "unit"), next(worded, None))
    if index is None:
        return None
    cells = frame[index] if index in frame.columns else texts[index]
    pairs = zip(texts.get(index, cells), cells, strict=True)
    known = panel.settings.ranks
    return pd.Series([text if text in known else panel.settings.spelling(cell) for text, cell in pairs])


def _from_units(
    frame: pd.DataFrame, texts: dict[str, list[str]], panel: Panel, path: str
) -> dict[str, Any] | None:
    """A row for each unit. Those of other units are passed over, and a blank cell changes nothing."""
    columns = list(dict.fromkeys(settable_columns(panel, frame.columns).values()))
    if not columns or (labels := _labels_of_rows(frame, texts, panel)) is None:
        return None
    known = labels.isin(panel.labels)
    if not known.any():
        raise UsageError(
            f"{path} has no row for any {panel.index} of {panel.name}: it has {listing(labels)}."
        )
    absent = set(panel.labels) - set(labels)
    for other in labels[~known][:20] if absent else ():
        if meant := closest(other, absent):
            raise UsageError(f"{path} has a row for `{other}`, and none for `{meant}`. Spell them alike.")
    table = frame.assign(**{name: numbers_in(frame, name) for name in columns})[columns].set_index(labels)
    try:
        return dict(panel.settings.spelt_out(table[known.to_numpy()]))
    except UsageError as problem:
        raise UsageError(f"In {path}: {problem}") from None


def _from_table(system: System | Panel, path: str) -> dict[str, Any]:
    table = read_table(path, labels=system.settings.ranks if isinstance(system, Panel) else ())
    texts, frame = table.attrs.pop("labels", {}), as_frame(table)
    if isinstance(system, Panel) and (rows := _from_units(frame, texts, system, path)) is not None:
        return rows
    if (pairs := _from_pairs(frame, system)) is not None:
        return pairs
    if {"model", "fingerprint"} <= set(frame.columns):
        kinds = frame[["model", "fingerprint"]].drop_duplicates().rename(columns={"model": "name"})
        frame = frame[
            frame["fingerprint"] == _own_entry(kinds.to_dict("records"), system, path)["fingerprint"]
        ]
    columns = settable_columns(system, frame.columns)
    if not columns:
        return dict.fromkeys(frame.columns)
    row = 0
    if len(frame) > 1:
        loglik = loglik_in(frame, besides=columns.values())
        if loglik is None:
            raise UsageError(
                f"{path} has {len(frame):,} rows, and no `loglik` column to choose the best by. Keep one row."
            )
        if not np.isfinite(loglik).any():
            raise UsageError(f"No row of {path} has a finite log likelihood.")
        row = int(np.argmax(np.where(np.isfinite(loglik), loglik, -np.inf)))
    return {name: numbers_in(frame, column)[row] for name, column in columns.items()}


def _without_implied(system: System | Panel, values: dict[str, float]) -> dict[str, float]:
    """A constant that follows from the others is left to do so, in case one of those is changed next."""
    if isinstance(system, Panel):
        return _without_implied_in_units(system, values)
    for constant in system.resolved.constants:
        if constant.name in values and constant.value.expr.free_symbols:
            implied = float(Values(system.resolved, system.chosen | values).of(constant.value.expr))
            if math.isclose(implied, values[constant.name], rel_tol=1e-12):
                del values[constant.name]
    return values


def _without_implied_in_units(panel: Panel, values: dict[str, float]) -> dict[str, float]:
    for constant in panel.resolved.constants:
        if constant.value.expr.free_symbols:
            known = UnitValues(panel.resolved, panel.settings.columns(panel.chosen | values))
            for label, implied in zip(panel.labels, known.column(constant.value.expr), strict=True):
                name = panel.outward(constant.name, label)
                if math.isclose(implied, values.get(name, math.nan), rel_tol=1e-12):
                    del values[name]
    return values


def read_params(path: str | os.PathLike[str], system: System | Panel) -> dict[str, float]:
    """Whatever the file has of the model's parameters and constants. From a table, the best row."""
    path = os.fspath(path)
    text = _text_of(path)
    if text.startswith("{") or (text and path.lower().endswith(".json")):
        found = _from_json(text, system, path)
    else:
        found = _from_bare_pairs(text) or _from_table(system, path)
    known = {key: found[key] for key in settable_columns(system, found).values()}
    known = {
        key: value for key, value in known.items() if not (isinstance(value, float) and math.isnan(value))
    }
    if not known:
        names = listing([*system.parameter_names, *system.constants], 12)
        seen = f" It has {listing(found, 12)}." if found else ""
        raise UsageError(
            f"{path} has no value for any parameter or constant of {system.name} ({names}).{seen}"
        )
    try:
        spelt = (
            system.settings.spelt_out(known)
            if isinstance(system, Panel)
            else settings.spelt_out(system.resolved, known)
        )
        values = _without_implied(system, spelt)
        system.values(values)
    except UsageError as problem:
        raise UsageError(f"In {path}: {problem}") from None
    if absent := [name for name in system.parameter_names if name not in values]:
        logging.getLogger("pompdsl").info(
            "%s has no value for %s; the model's own is used.", path, listing(absent)
        )
    return values
