"""What one cell looks like, judged without its column."""

from __future__ import annotations

import re
import unicodedata
from datetime import datetime, time

# Text is already stripped, and an empty cell is "". Only workbooks and frames hold the other two kinds.
Cell = str | float | datetime

_MISSING = frozenset(
    {"", ".", "na", "nan", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nat", "null", "none", "\\n"}
)
_NUMERIC = re.compile(
    r"""('|=")?[-+−–－＋]?[.,]?\d[\d.,．，'’\s]*(e[-+−]?\d+)?(?(1)"?)|[-+]?inf(inity)?""", re.IGNORECASE
)
_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
)
_DATE = re.compile(
    rf"""(?:(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?
    (?: \d{{1,4}}\s?[-/.年]\s?\d{{1,2}}\s?[-/.月]\s?\d{{1,4}}[.日]? | \d{{4}}[-/]\d\d? | \d\d?[-/]\d{{4}}
      | \d{{4}}[-\s]?(w\d\d?(-\d)?|q[1-4]) | 0[1-9]\.[12]\d{{3}}
      | (\d{{1,4}}(st|nd|rd|th|\.)?[-/\s]*(of\s)?)?{_MONTH}
        [-/,\s]*\d{{1,4}}(st|nd|rd|th)?([-/,\s]+\d{{2,4}})? )
    (?:(t|,?\s+)\d\d?:\d\d.*)?""",
    re.IGNORECASE | re.VERBOSE,
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def without_invisibles(text: str) -> str:
    return text if text.isascii() else text.translate(_INVISIBLE)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def looks_like_date(cell: Cell) -> bool:
    return isinstance(cell, datetime) or (isinstance(cell, str) and bool(_DATE.fullmatch(cell)))


def looks_like_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(_NUMERIC.fullmatch(cell)) and not _DATE.fullmatch(cell)
    return not isinstance(cell, datetime)


def is_value(cell: Cell) -> bool:
    """True for anything like a number or a date."""
    return not isinstance(cell, str) or bool(_NUMERIC.fullmatch(cell) or _DATE.fullmatch(cell))


def as_text(cell: Cell) -> str:
    if isinstance(cell, datetime):
        return cell.date().isoformat() if cell.time() == time() else cell.isoformat(" ")
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def folded(text: str) -> str:
    """Without its letter case, and with each kind of gap between words as one underscore."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"""[\s_.,\[\]'"]+""", "_", plain).strip("_")


def squeezed(text: str) -> str:
    return folded(text).replace("_", "")
