"""Tables of parameter sets, for `evaluate` or to start searches from."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.arguments import finite_number, one_of, whole_number
from pompdsl.errors import UsageError
from pompdsl.inference.core.boxes import Box, Range, checked_box, search_boxes
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.surfaces.table_likelihood import check_table_size
from pompdsl.model.model import Model, behind
from pompdsl.runs.seeds import choose_seed, generator

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]


def uniform_columns(box: Box, count: int, seed: int) -> Columns:
    """Each name has its own stream, so more rows keep the earlier ones, in any order of names."""
    check_table_size(count, len(box))
    return {name: generator(seed, "uniform", name).uniform(*ends, count) for name, ends in box.items()}


def grid_columns(axes: Columns) -> Columns:
    check_table_size(math.prod(map(len, axes.values())), len(axes))
    meshes = np.meshgrid(*axes.values(), indexing="ij")
    return {name: mesh.ravel() for name, mesh in zip(axes, meshes, strict=True)}


def _sobol_columns(box: Box, count: int, seed: int) -> Columns:
    from scipy.stats import qmc

    check_table_size(count, len(box))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that count is no power of two
        spread = qmc.Sobol(len(box), rng=generator(seed, "sobol")).random(count)
    shares = dict(zip(sorted(box), spread.T, strict=True))
    return {name: low + (high - low) * shares[name] for name, (low, high) in box.items()}


def _box_of(box: Mapping[str, Range] | Model, without: Mapping[str, object] | None = None) -> Box:
    found = search_boxes(behind(box)) if isinstance(box, Model) else checked_box(box)
    found = {name: ends for name, ends in found.items() if name not in (without or {})}
    if not found:
        raise UsageError(
            'Give a range to draw from, such as {"Beta": (1, 5)}, or a model with a `search` box.'
        )
    return found


def _axes_of(values: object) -> Columns:
    if not isinstance(values, Mapping) or not values:
        raise UsageError(f'Map each name to its values, such as {{"Beta": [1, 2, 3]}}, not {values!r}.')
    axes = {}
    for name, given in values.items():
        try:
            axis = np.atleast_1d(np.asarray(given, float))
        except (TypeError, ValueError):
            axis = np.empty(0)
        if axis.ndim != 1 or not len(axis) or not np.isfinite(axis).all():
            raise UsageError(f"The values of `{name}` must be a list of finite numbers, not {given!r}.")
        axes[str(name)] = axis
    return axes


def _seeded_frame(columns: Columns, seed: int) -> pd.DataFrame:
    frame = frame_of((), columns)
    frame.attrs["seed"] = seed
    return frame


def uniform_design(box: Mapping[str, Range] | Model, n: int, *, seed: int | None = None) -> pd.DataFrame:
    """`n` independent uniform points in a box, or in a model's `search` box. `attrs["seed"]` has the seed."""
    seed = choose_seed(seed)
    return _seeded_frame(uniform_columns(_box_of(box), whole_number(n, "n"), seed), seed)


def sobol_design(box: Mapping[str, Range] | Model, n: int, *, seed: int | None = None) -> pd.DataFrame:
    """Like `uniform_design`, but spread evenly by a scrambled Sobol sequence. A power of two is most even."""
    seed = choose_seed(seed)
    return _seeded_frame(_sobol_columns(_box_of(box), whole_number(n, "n"), seed), seed)


def grid_design(values: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """Every combination of the values. The last name varies fastest."""
    return frame_of((), grid_columns(_axes_of(values)))


def slice_design(centre: Mapping[str, float] | Model, values: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """Each name in turn takes its values while the rest stay at the centre. The column `slice` says which."""
    axes = _axes_of(values)
    if isinstance(centre, Model):
        centre = centre.params | {name: value for name, value in centre.constants.items() if name in axes}
    if not hasattr(centre, "items"):
        raise UsageError(f"The centre must be a model, or a mapping from names to values, not {centre!r}.")
    point = {name: finite_number(value, f"The centre's `{name}`") for name, value in centre.items()}
    if absent := [name for name in axes if name not in point]:
        raise UsageError(f"The centre has no value for `{absent[0]}`. It has: {', '.join(point)}.")
    columns = {
        name: np.concatenate(
            [axis if name == sliced else np.full(len(axis), value) for sliced, axis in axes.items()]
        )
        for name, value in point.items()
    }
    return frame_of((), columns, [("slice", [name for name, axis in axes.items() for _ in axis])])


def profile_design(
    values: Mapping[str, ArrayLike],
    box: Mapping[str, Range] | Model,
    n: int,
    *,
    spread: str = "sobol",
    seed: int | None = None,
) -> pd.DataFrame:
    """For every combination of `values`, `n` points of the other names in the box: "sobol" or "uniform"."""
    grid, n, seed = grid_columns(_axes_of(values)), whole_number(n, "n"), choose_seed(seed)
    draw = _sobol_columns if one_of(spread, "spread", ("sobol", "uniform")) == "sobol" else uniform_columns
    others = draw(_box_of(box, without=grid), n * len(next(iter(grid.values()))), seed)
    return _seeded_frame({name: np.repeat(column, n) for name, column in grid.items()} | others, seed)
