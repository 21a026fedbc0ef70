"""A store, read as a result: its models, and every likelihood that was evaluated for them."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData, to_arviz
from pompdsl.export.tables import brief, listing, text_table
from pompdsl.inference.core.likelihood import judged_by_se, with_verdict
from pompdsl.inference.core.result import Result
from pompdsl.model.model import Model
from pompdsl.plots import surfaces as plots_surfaces
from pompdsl.runs.evaluations import Evaluation
from pompdsl.runs.store import StoredModel, read_evaluations, read_models

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SHORT_FINGERPRINT, _MOST_VALUES = 8, 60
_UNIT_STATEMENT = re.compile(r"(^|;)\s*unit\s+[\w`]", re.MULTILINE)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StoredResults(Result):
    """`models` has a mapping for each model and its data, oldest first, with its best point."""

    model: None = None  # type: ignore[assignment]
    store: str
    models: tuple[dict[str, Any], ...]
    evaluations: int
    _table: pd.DataFrame
    _sources: dict[str, str]

    def to_frame(self) -> pd.DataFrame:
        """One row for each evaluation: model by model, best first."""
        return self._table.copy()

    def plot(self) -> Figure:
        """For each model, the log likelihood against each value that varies."""
        groups, columns = [], self._table.attrs["parameters"]
        for entry in self.models:
            rows = self._table[self._table["fingerprint"] == entry["fingerprint"]]
            names = [*entry["params"], *entry["constants"]]
            heading = _heading(entry) if len(self.models) > 1 else ""
            groups.append(
                (heading, {name: rows[columns[name]].to_numpy() for name in names}, rows["loglik"].to_numpy())
            )
        subject = f"{self.models[0]['name']} in {self.store}" if len(self.models) == 1 else self.store
        return plots_surfaces.clouds(f"{subject}: {self.evaluations:,} evaluations", groups)

    def to_inference_data(self) -> InferenceData:
        """The table, as `constant_data` along `evaluation`. Where there is no seed, it is -1."""
        table = self._table.assign(seed=self._table["seed"].fillna(-1).astype("int64"))
        columns = {
            name: (["evaluation"], column.to_numpy(None if column.dtype.kind in "fi" else str))
            for name, column in table.items()
        }
        return to_arviz(
            {"constant_data": columns}, None, {"method": "results", "model_sources": self._sources}
        )

    def _describe(self) -> str:
        count = len(self.models)
        lines = [
            f"{brief(self.store)}: {self.evaluations:,} evaluations of {count} model{'s' * (count != 1)}"
        ]
        for entry in self.models:
            rows = [
                (method, f"{made:,}", entry["seeds"].get(method)) for method, made in entry["methods"].items()
            ]
            lines += ["", f"{_heading(entry)}: {entry['units']:,} finished tasks"]
            lines.append(text_table(("method", "evaluations", "seed"), rows))
            if entry["loglik"] is not None:
                height = with_verdict(entry["loglik"], entry["se"], entry["reliable"] is not False)
                lines.append(f"Best log likelihood: {height}, from {entry['method']}")
                point = entry["params"] | entry["constants"]
                pairs = [f"{brief(name)} = {brief(value)}" for name, value in point.items()]
                lines.append(", ".join(pairs) if len(pairs) <= _MOST_VALUES else listing(pairs, _MOST_VALUES))
        return "\n".join(lines)

    def _fields(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("store", "models", "evaluations")}


def _heading(entry: dict[str, Any]) -> str:
    return f"{brief(entry['name'])} ({entry['fingerprint'][:_SHORT_FINGERPRINT]})"


def _verdict(best: Evaluation, text: str) -> bool | None:
    """The error of a sum over units says nothing of one filter's noise, until their biases add up."""
    if best.particles and best.se is not None and best.se <= 1 and _UNIT_STATEMENT.search(text):
        return None
    return judged_by_se(best.se, best.particles, best.reps)


def _entry(stored: StoredModel, table: pd.DataFrame) -> dict[str, Any]:
    best, made = stored.best, table["method"][table["fingerprint"] == stored.fingerprint].value_counts()
    point = best.params if best else {}
    return {
        "name": stored.name,
        "fingerprint": stored.fingerprint,
        "evaluations": int(made.sum()),
        "units": stored.units,
        "methods": {method: int(made.get(method, 0)) for method in sorted({*stored.seeds, *made.index})},
        "seeds": stored.seeds,
        "loglik": best and best.loglik,
        "se": best and best.se,
        "reliable": best and _verdict(best, stored.text),
        "method": best and best.method,
        "params": {name: point[name] for name in stored.parameter_names if name in point},
        "constants": {name: value for name, value in point.items() if name not in stored.parameter_names},
    }


def _chosen(stored: list[StoredModel], model: Model | str, folder: str) -> list[StoredModel]:
    if isinstance(model, Model):
        found, wanted = (
            [one for one in stored if one.fingerprint == model.fingerprint],
            f"{model.name} with its data",
        )
    elif isinstance(model, str):
        found, wanted = [one for one in stored if one.name == model.removesuffix(".pomp")], f"`{model}`"
        found = found or [one for one in stored if one.fingerprint.startswith(model)]
    else:
        raise UsageError(f"model must be a model, its name or its fingerprint, not {model!r}.")
    if not found:
        present = listing((f"{one.name} ({one.fingerprint[:_SHORT_FINGERPRINT]})" for one in stored), 12)
        raise UsageError(f"{folder} has no results for {wanted}. It has: {present or 'none'}.")
    return found


def results(store: str | os.PathLike[str], model: Model | str | None = None) -> StoredResults:
    """What a store holds. `model` keeps to one: itself, its name, or the start of its fingerprint."""
    stored = read_models(store)
    if model is not None:
        stored = _chosen(stored, model, os.fspath(store))
    table = read_evaluations(store, stored[0].fingerprint if len(stored) == 1 else None)
    table = table[table["fingerprint"].isin([one.fingerprint for one in stored])].reset_index(drop=True)
    columns = {
        name: column for name, column in table.attrs["parameters"].items() if table[column].notna().any()
    }
    table = table.drop(
        columns=[column for name, column in table.attrs["parameters"].items() if name not in columns]
    )
    table.attrs["parameters"] = columns
    return StoredResults(
        seed=None,
        store=os.fspath(store),
        models=tuple(_entry(one, table) for one in stored),
        evaluations=len(table),
        _table=table,
        _sources={one.fingerprint: one.text for one in stored},
    )
