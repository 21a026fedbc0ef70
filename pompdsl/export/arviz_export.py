"""Plain arrays as ArviZ data: an InferenceData under ArviZ 0.x, and an xarray DataTree under 1.x."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

import pompdsl
from pompdsl.errors import PompError
from pompdsl.export.json_text import strict_json

if TYPE_CHECKING:
    import arviz
    import xarray as xr

InferenceData: TypeAlias = "arviz.InferenceData | xr.DataTree"
Variable = tuple[Sequence[str], ArrayLike]
Key = TypeVar("Key")

_SAMPLE_DIMS = ("chain", "draw")
# What netCDF forbids: slashes, control characters, punctuation at the start and a space at the end.
_FORBIDDEN = re.compile(r"[/\x00-\x1f\x7f\ud800-\udfff]|^[^\w\x80-\U0010ffff]|\s\Z|^\Z")


def to_arviz(
    groups: Mapping[str, Mapping[str, Variable]],
    coords: Mapping[str, ArrayLike] | None = None,
    attrs: Mapping[str, object] | None = None,
) -> InferenceData:
    """Build the groups from their `name: (dims, array)` variables, with `attrs` on each and on the root.

    A dimension without `coords` counts from 0. A name that netCDF or xarray cannot hold is changed with
    underscores, alike in every group, and kept in the attribute `original_name`. Attributes that are not
    text or numbers become JSON, and those that are None are left out.
    """
    import xarray as xr

    variables = {
        group: {name: (_distinct(dims), values) for name, (dims, values) in members.items()}
        for group, members in groups.items()
    }
    axes = [axis for members in variables.values() for dims, _ in members.values() for axis in dims]
    dim_names = _legal_names({axis: axis[0] + "_" * axis[1] for axis in sorted(set(axes))}, taken=())
    names = _legal_names(
        {name: name for members in variables.values() for name in members},
        taken=(*_SAMPLE_DIMS, *dim_names.values()),
    )
    given = {
        "inference_library": "pompdsl",
        "inference_library_version": pompdsl.__version__,
        **(attrs or {}),
    }
    shared = {name: _attribute(value) for name, value in given.items() if value is not None}

    datasets = {}
    for group, members in variables.items():
        dataset = xr.Dataset(
            {
                names[name]: ([dim_names[axis] for axis in dims], _array(values), _origin(name, names[name]))
                for name, (dims, values) in members.items()
            },
            attrs=shared,
        )
        labels = {
            new: (new, _array((coords or {}).get(dim, np.arange(dataset.sizes[new]))), _origin(dim, new))
            for (dim, _), new in dim_names.items()
            if new in dataset.sizes
        }
        datasets[group] = dataset.assign_coords(labels)

    return _assembled(datasets, shared)


def stacked(dimension: str, parts: Mapping[str, InferenceData], attrs: Mapping[str, object]) -> InferenceData:
    """The parts side by side along a new dimension, with NaN at the times that only others have."""
    import xarray as xr

    groups = [{name.strip("/"): each for name, each in _groups(part).items()} for part in parts.values()]
    shared = groups[0].pop("").attrs | {name: _attribute(x) for name, x in attrs.items() if x is not None}
    taken = {name for each in groups[0].values() for name in each.variables}
    (name,) = _legal_names({dimension: dimension}, map(str, taken)).values()
    datasets = {}
    for group in groups[0]:
        labels = xr.DataArray(list(parts), dims=name, attrs=_origin(dimension, name))
        members = [each[group] for each in groups]
        joined = xr.concat(members, labels, data_vars="all", join="outer").transpose(
            *_SAMPLE_DIMS, ..., missing_dims="ignore"
        )
        for key, texts in joined.data_vars.items():
            if texts.dtype.kind in "OU":
                joined[key] = texts.astype(object).fillna("").astype(str)
        datasets[group] = joined.assign_attrs(shared)
    return _assembled(datasets, shared)


def _assembled(datasets: Mapping[str, xr.Dataset], shared: dict[str, object]) -> InferenceData:
    import xarray as xr

    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=shared), **datasets})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on import, 0.23 announces its successor
        try:
            import arviz
        except OSError as error:
            raise PompError(
                f"ArviZ cannot start without writing to its cache ({error}). "
                "Set XDG_CACHE_HOME to a folder that you can write to."
            ) from error
    return arviz.InferenceData(attrs=shared, **datasets)  # type: ignore[arg-type]


def netcdf_bytes(inference_data: InferenceData) -> bytes:
    """HDF5 does not recover from a failed write, so it never meets the disk."""
    image = io.BytesIO()
    for number, (name, dataset) in enumerate(_groups(inference_data).items()):
        dataset.to_netcdf(image, mode="a" if number else "w", group=name, engine="h5netcdf")
    return image.getvalue()


def _groups(inference_data: InferenceData) -> dict[str, xr.Dataset]:
    import xarray as xr

    if not hasattr(inference_data, "subtree"):
        return {"/": xr.Dataset(attrs=inference_data.attrs), **dict(inference_data.items())}
    return {node.path: node.to_dataset(inherit=False) for node in inference_data.subtree}


def _distinct(dims: Sequence[str]) -> list[tuple[str, int]]:
    """Each dimension with the count of its earlier uses: xarray cannot have one twice in a variable."""
    dims = [dims] if isinstance(dims, str) else list(dims)
    return [(dim, dims[:position].count(dim)) for position, dim in enumerate(dims)]


def _legal_names(wanted: Mapping[Key, str], taken: Iterable[str]) -> dict[Key, str]:
    """Names that need no change are served first, so that a changed one never displaces them."""
    used = set(taken)
    legal = {key: _FORBIDDEN.sub("_", name) for key, name in wanted.items()}
    for key in sorted(wanted, key=lambda key: legal[key] != wanted[key] or legal[key] in used):
        while legal[key] in used:
            legal[key] += "_"
        used.add(legal[key])
    return legal


def _origin(original: str, name: str) -> dict[str, str]:
    return {} if name == original else {"original_name": _text(original)}


def _array(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind == "O" and not all(isinstance(item, str) for item in array.flat):
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            return array.astype(str)
    return array.astype(str) if array.dtype.kind == "O" else array


def _attribute(value: object) -> object:
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, int | float | np.number | np.bool_):
        number = np.asarray(value)
        if number.dtype.kind in "biuf":
            return int(value) if number.dtype.kind == "b" else value
    return strict_json(value)


def _text(text: str) -> str:
    """HDF5's strings are valid UTF-8 without NUL."""
    return text.replace("\0", "\\0").encode("utf-8", "backslashreplace").decode()
