"""Tasks and outcomes as bytes, without pickle, keeping every value and type. docs/store.md has the format."""

import hashlib
import json
import math
from typing import Any

import numpy as np

import pompdsl
from pompdsl.runs.tasks import RunnableModel, Task, Work

_PLAIN = (type(None), bool, int, str)
_ARRAY_KINDS = "biufcSUMm"


def encode(value: Any) -> bytes:
    return _encode(value, for_key=False)


def decode(encoded: bytes) -> Any:
    header, _, buffer = encoded.partition(b"\n")

    def restore(node: dict[str, Any]) -> Any:
        ((tag, content),) = node.items()
        if tag == "dict":
            return dict(content)
        if tag == "tuple":
            return tuple(content)
        if tag == "float":
            return float(content)
        dtype, shape, order, offset = content
        if tag not in ("array", "scalar") or np.dtype(dtype).kind not in _ARRAY_KINDS:
            raise ValueError(f"unknown kind of value: {tag} of {dtype}")
        array = np.ndarray(shape, dtype, buffer, offset, order=order).copy(order)
        return array if tag == "array" else array[()]

    return json.loads(header, object_hook=restore)


def task_key(work: Work, model: RunnableModel, task: Task) -> bytes:
    """The address of a task: a hash of all that its outcome depends on."""
    function = f"{work.__module__}.{work.__qualname__}"
    identity = [function, pompdsl.__version__, model.fingerprint, model.guidance, task]
    return hashlib.sha256(_encode(identity, for_key=True)).digest()


def _encode(value: Any, for_key: bool) -> bytes:
    """A key ignores what does not change a value: memory layout, and whether a number is numpy's."""
    buffer = bytearray()

    def describe(item: Any) -> Any:
        if for_key and isinstance(item, np.integer | np.floating | np.bool_ | np.str_):
            item = item.item()
        kind = type(item)
        if kind in _PLAIN:
            return item
        if kind is float:
            return item if math.isfinite(item) else {"float": repr(item)}
        if kind is list:
            return [describe(part) for part in item]
        if kind is tuple:
            return {"tuple": [describe(part) for part in item]}
        if kind is dict:
            return {"dict": [[describe(name), describe(part)] for name, part in item.items()]}
        if (kind is np.ndarray or isinstance(item, np.generic)) and item.dtype.kind in _ARRAY_KINDS:
            array = np.asarray(item)
            order: Any = "F" if np.isfortran(array) and not for_key else "C"
            layout = [array.dtype.str, array.shape, order, len(buffer)]
            buffer.extend(array.tobytes(order))
            return {"array" if kind is np.ndarray else "scalar": layout}
        raise TypeError(f"A task or an outcome cannot hold this {kind.__name__}: {item!r}")

    return json.dumps(describe(value), separators=(",", ":")).encode("ascii") + b"\n" + buffer
