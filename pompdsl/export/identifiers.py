"""A model's names as the identifiers of another language."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence


class Identifiers:
    """Hands out each identifier once, and with it the names that `prefixes` would make of it.

    `spell` gives the characters that stand for one of a name's.
    """

    def __init__(self, reserved: str, spell: Callable[[str], str], prefixes: Sequence[str] = ()) -> None:
        self._is_reserved, self._spell = re.compile(reserved).fullmatch, spell
        self._prefixes = ("", *prefixes)
        self._taken: set[str] = set()

    def claim(self, wanted: str) -> str:
        # Python takes two names for one if they have the same normal form.
        letters = unicodedata.normalize("NFKC", "".join(map(self._spell, wanted)))
        stem = re.sub(r"_+", "_", letters).strip("_")
        stem = stem if stem[:1].isidentifier() else f"x{stem}"
        if self._is_reserved(stem):
            stem = f"x_{stem}" if self._is_reserved(f"{stem}_") else f"{stem}_"
        name, copy = stem, 1
        while self._is_reserved(name) or any(prefix + name in self._taken for prefix in self._prefixes):
            copy += 1
            name = f"x{copy}_{stem}" if self._is_reserved(name) else f"{stem}_{copy}"
        self._taken |= {prefix + name for prefix in self._prefixes}
        return name
