"""The manual of diagnostics, entry by entry."""

from __future__ import annotations

import re
from functools import cache

from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import closest, printable
from pompdsl.resources import shipped

_HEADING = re.compile(r"## ([a-z0-9]+(?:-[a-z0-9]+)*)\s*")


@cache
def _entries() -> dict[str, str]:
    entries: dict[str, list[str]] = {}
    for page in sorted(shipped("docs/diagnostics").glob("*.md")):
        lines: list[str] = []
        in_example = False
        for line in page.read_text(encoding="utf-8").splitlines():
            in_example ^= line.startswith("```")
            if not in_example and line.startswith(("# ", "## ")):
                heading = _HEADING.fullmatch(line)
                lines = entries.setdefault(heading[1], []) if heading else []
            lines.append(line)
    return {code: "\n".join(lines).strip() + "\n" for code, lines in entries.items()}


def codes() -> list[str]:
    """Every code that has an entry, in alphabetical order."""
    return sorted(_entries())


def explain(code: str) -> str:
    """The entry's Markdown. The code may be pasted as a message shows it, like `warning[negative-rate]`."""
    wanted = re.sub(r"^(?:error|warning)?\[(.*)\]:?$", r"\1", str(code).strip().lower())[:80]
    if wanted not in _entries():
        meant = closest(wanted, codes())
        hint = f"Did you mean `{meant}`?" if meant else "A message shows its code in square brackets."
        raise UsageError(f"there is no diagnostic `{printable(wanted)}`. {hint}")
    return _entries()[wanted]
