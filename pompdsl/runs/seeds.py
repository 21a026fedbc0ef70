"""One seed fixes a result: every random stream is derived from it and from the stream's labels."""

import hashlib
import json
import os
from numbers import Integral

import numpy as np

from pompdsl.errors import UsageError

LARGEST_SEED = 2**63 - 1


def choose_seed(seed: int | None) -> int:
    """The given seed, checked, or a fresh one that is short enough to type."""
    if seed is None:
        return int.from_bytes(os.urandom(4), "big") >> 1
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) <= LARGEST_SEED:
        raise UsageError(f"The seed must be a whole number from 0 to 2^63 - 1, not {seed!r}.")
    return int(seed)


def derive_seed(seed: int, *labels: int | str) -> int:
    """A 63-bit seed for the labelled stream. Stored results rely on this mapping never changing."""
    parts: list[int | str] = []
    for part in (seed, *labels):
        if not isinstance(part, str | Integral):
            raise TypeError(f"A seed's label must be an integer or a string, not {part!r}.")
        parts.append(part if isinstance(part, str) else int(part))
    digest = hashlib.sha256(json.dumps(parts, separators=(",", ":")).encode("ascii")).digest()
    return int.from_bytes(digest[:8], "big") >> 1


def generator(seed: int, *labels: int | str) -> "np.random.Generator":
    """A numpy generator for the labelled stream."""
    return np.random.Generator(np.random.PCG64(derive_seed(seed, *labels)))
