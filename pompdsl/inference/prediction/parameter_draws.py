"""A user's draws of the parameters, from a result, a table or a file."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.arguments import whole_number
from pompdsl.errors import UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.core.result import Result
from pompdsl.inference.core.space import Fixed, settle
from pompdsl.inference.core.starting_point import best_known
from pompdsl.language import settings
from pompdsl.language.panels.units import with_unit
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import generator

if TYPE_CHECKING:
    import pandas as pd

Draws: TypeAlias = "Result | pd.DataFrame | Mapping[str, ArrayLike] | str | os.PathLike[str] | None"


def _from_netcdf(path: Path) -> dict[str, Any]:
    import xarray as xr

    with xr.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
        if posterior.attrs.get("method") in ("IF2", "optimiser"):
            raise UsageError(
                f"{path} holds the traces of a search, which are not draws. Give it as --params."
            )
        if posterior.attrs.get("method") in ("smooth", "scenarios"):
            raise UsageError(f"{path} holds hidden paths. Draws of the parameters come from `pmcmc --out`.")
        held = {name: json.loads(posterior.attrs.get(name, "{}")) for name in ("params", "constants")}
        drawn: dict[str, np.ndarray] = {}
        for key, variable in posterior.data_vars.items():
            name, others = variable.attrs.get("original_name", key), set(variable.dims) - {"chain", "draw"}
            if len(others) > 1 or variable.ndim != len(others) + 2:
                continue
            table = variable.transpose(..., "chain", "draw").values.reshape(
                -1, posterior.draw.size * posterior.chain.size
            )
            names = [with_unit(name, str(label)) for units in others for label in posterior[units].values]
            drawn |= dict(zip(names or [name], table, strict=True))
    return held["params"] | held["constants"] | drawn


def _from_file(path: Path) -> Any:
    import pandas as pd

    if path.suffix.lower() not in (".csv", ".nc"):
        raise UsageError(f"Draws come from a .csv or a .nc file, as `pmcmc --out` writes, not from {path}.")
    try:
        if path.suffix.lower() == ".nc":
            return _from_netcdf(path)
        # As text, because not every version of pandas reads the last digit exactly.
        with path.open("rb") as file:
            return pd.read_csv(file, dtype=object, skipinitialspace=True, encoding="utf-8-sig")
    except UsageError:
        raise
    except (OSError, ValueError, KeyError) as problem:
        reason = getattr(problem, "strerror", None) or problem
        raise UsageError(f"Cannot read draws from {path}: {reason}.") from None


def read_draws(source: Any, system: System | Panel) -> dict[str, np.ndarray]:
    """The columns that are named after parameters or constants of the model, all equally long."""
    if isinstance(source, Result) and hasattr(source, "posterior"):
        source = source.to_frame()
    elif isinstance(source, str | os.PathLike):
        source = _from_file(Path(os.path.expanduser(source)))
    if not isinstance(source, Mapping) and not hasattr(source, "columns"):
        raise UsageError(
            "draws must be the result of pmcmc, a table with a column for each parameter, or a .csv or .nc "
            f"file, not {type(source).__name__}."
        )
    columns = {}
    for name in (*system.parameter_names, *system.constants):
        # A name that looks like a formula is saved with a quote before it.
        spellings = (name, f"'{name}", system.inward(name)[0] if isinstance(system, Panel) else name)
        if header := next((header for header in spellings if header in source), None):
            try:
                columns[name] = np.ravel(np.asarray(source[header], float))
            except (TypeError, ValueError):
                raise UsageError(f"The draws of `{name}` must all be numbers.") from None
            if np.isnan(columns[name]).any():
                raise UsageError(f"Draw {np.isnan(columns[name]).argmax() + 1} of `{name}` is missing.")
    unread = {str(key).partition("[")[0]: key for key in source if "[" in str(key) and key not in columns}
    for name in (
        name for name in system.parameter_names if name not in columns and isinstance(system, System)
    ):
        if (header := unread.get(name.partition("[")[0])) and header.count(",") + 1 > name.count(
            ","
        ) + name.count("["):
            raise UsageError(
                f"The draws have `{header}`, which is one unit's, but this is a single series with `{name}`. "
                "Run the model with all its units."
            )
    if not set(columns).intersection(system.parameter_names):
        raise UsageError(f"The draws have no column for any parameter: {listing(system.parameter_names, 8)}.")
    lengths = {len(column) for column in columns.values()}
    if 0 in lengths or len(lengths - {1}) > 1:
        raise UsageError("Every parameter needs the same number of draws, and at least one.")
    table = dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
    if (header := "weight_" if "weight" in columns else "weight") in source:
        rows = _equally_likely_rows(source[header], max(lengths))
        return {name: column[rows] for name, column in table.items()}
    return table


def _equally_likely_rows(weights: ArrayLike, count: int) -> np.ndarray:
    """Systematic resampling, for a table such as a sweep's."""
    try:
        weights = np.broadcast_to(np.asarray(weights, float), count)
    except (TypeError, ValueError):
        weights = np.full(1, np.nan)
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise UsageError("The column `weight` needs a number, 0 or more, for each draw, and some above 0.")
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


def without(
    table: dict[str, np.ndarray], overridden: set[str], system: System | Panel
) -> dict[str, np.ndarray]:
    """Less these names, and the constants that are defined from them."""
    uses = {c.name: {s.name for s in system.resolved.inputs(c.value.expr)} for c in system.resolved.constants}
    if isinstance(system, Panel):
        uses = {
            system.outward(name, label): {system.outward(each, label) for each in used}
            for name, used in uses.items()
            for label in system.labels
        }
    while following := {name for name, used in uses.items() if used & overridden} - overridden:
        overridden = overridden | following
    kept = {name: column for name, column in table.items() if name not in overridden}
    if not set(kept).intersection(system.parameter_names):
        raise UsageError("Every parameter in the draws is also set or fixed, so the draws would do nothing.")
    return kept


def parameter_sets(
    system: System | Panel, table: dict[str, np.ndarray], most: int, seed: int
) -> list[dict[str, float]]:
    """One row from each of `most` equal parts of the table, so that they cover every chain."""
    count = len(next(iter(table.values())))
    parts, random, sets = np.array_split(np.arange(count), min(most, count)), generator(seed, "draws"), []
    for row in map(random.choice, parts):
        try:
            sets.append(system.values({name: column[row] for name, column in table.items()}))
        except UsageError as problem:
            raise UsageError(f"In draw {row + 1}: {problem}") from None
    return sets


@dataclass(frozen=True)
class Parameters:
    """Sets of every constant and parameter. `basis` says where they are from, to end a title."""

    sets: list[dict[str, float]]
    drawn: bool
    basis: str

    @property
    def count(self) -> int:
        """Of the draws."""
        return len(self.sets) * self.drawn

    @property
    def middle(self) -> dict[str, float]:
        return {name: float(np.median([one[name] for one in self.sets])) for name in self.sets[0]}


class ParameterSource:
    """Draws, or else the store's best point, or else the current values. `params` and `fixed` override them."""

    def __init__(
        self, system: System | Panel, draws: Draws, max_draws: int, params: Params, fixed: Fixed
    ) -> None:
        self._system, self._params, self._fixed = system, params, fixed
        self.values, held = settle(system, params, fixed)
        self._most = whole_number(max_draws, "max_draws")
        given = (params, fixed if isinstance(fixed, Mapping) else None)
        spell = (
            system.settings.spelt_out
            if isinstance(system, Panel)
            else partial(settings.spelt_out, system.resolved)
        )
        self._overridden = set(held).union(*map(spell, given))
        self.table = {} if draws is None else without(read_draws(draws, system), self._overridden, system)

    def choose(self, runner: Runner) -> Parameters:
        system = self._system
        best = best_known(runner, system, self._params, self._fixed, excluding=[runner.method, "forecast"])
        if not self.table:
            point = "the store's best point" if best else "the current parameters"
            return Parameters([best or self.values], False, f"at {point}, taken as known")
        # Other constants are left unset, so that those defined from a drawn one follow it.
        base = {name: (best or self.values)[name] for name in (*system.parameter_names, *self._overridden)}
        sets = parameter_sets(system.with_params(base), self.table, self._most, runner.seed)
        return Parameters(sets, True, f"over {len(sets):,} draws of the parameters")
