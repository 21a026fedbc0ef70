"""`# ignore: code, code` comments, which silence warnings."""

from __future__ import annotations

import re
from collections.abc import Iterator

from pompdsl.checks import manual
from pompdsl.language import limits
from pompdsl.language.diagnostics import Diagnostic, Source, Span, closest, printable, warning

_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|“[^”]*”|'[^']*'|`[^`]*`|[^#])*+""")
# A bare `ignore` ends its comment, so that "# ignore the first week" is only a remark.
_IGNORE = re.compile(r"#\s*+ignore\s*+(?::\s*+(?P<codes>[\w-]++(?:\s*+,\s*+[\w-]++)*+)|:?\s*+(?=#|$))")
_CODE = re.compile(r"[\w-]+")


def _requests(source: Source) -> Iterator[tuple[int, dict[str, Span]]]:
    """Each line with such a comment, and the codes that it names."""
    for number, line in enumerate(source.lines, 1):
        code_part = _BEFORE_COMMENT.match(line) if "ignore" in line else None
        if code_part and (found := _IGNORE.search(line, code_part.end())):
            named = _CODE.finditer(line, *found.span("codes")) if found["codes"] else ()
            yield number, {code[0]: Span(number, code.start() + 1, number, code.end() + 1) for code in named}


def without_silenced(source: Source, diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    """Also adds a warning for each code that does not exist."""
    requests = dict(_requests(source))
    if not requests:
        return diagnostics

    def is_silenced(found: Diagnostic) -> bool:
        lines = (
            line for span in (found.span, *found.related) for line in range(span.line, span.end_line + 1)
        )
        return any(
            line in requests and (not requests[line] or found.code in requests[line]) for line in lines
        )

    kept = [found for found in diagnostics if found.severity == "error" or not is_silenced(found)]
    known = set(manual.codes())
    unknown = [
        (code, span) for named in requests.values() for code, span in named.items() if code not in known
    ]
    for code, span in unknown[: limits.PROBLEMS]:
        meant = closest(code[:80], known)
        hint = f"Did you mean `{meant}`?" if meant else "A warning shows its code in square brackets."
        kept.append(
            warning("unknown-code", span, f"there is no warning `{printable(code[:80])}` to ignore", hint)
        )
    return kept
