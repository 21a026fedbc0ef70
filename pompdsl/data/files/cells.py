"""What one cell looks like, judged without its column."""

from __future__ import annotations

import re
import unicodedata
from datetime import datetime, time
from functools import lru_cache

from pompdsl.data.files.months import month_number

# Text is already stripped, and an empty cell is "". Only workbooks and frames hold the other two kinds.
Cell = str | float | datetime

UNCALCULATED = (
    "This formula has no saved result. Open the file in a spreadsheet program, recalculate and save it."
)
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
# Other languages' months need a year beside them, since their short forms are also words: `Set 1`, `Gen 2`.
_WORDED_DATE = re.compile(
    r"""(?: (?:[^\W\d_]+(?:-feira)?\.?,?\s+(?:(?:den|le|el|il)\s)?)?
            (?P<day>\d\d?)(?:er|\.?[º°]|\.)?[-/\s]*(?:de\s)? (?=\D+\d\d)
          | (?=\D+\d{4}) | (?P<year>\d{4})\.?[-/\s]+ )
    (?P<month>[^\W\d_]{3,12})\.?
    (?(year) (?:[-/\s]+\d\d?\.?)? | [-/,\s]*(?:del?\s)?(?:\d{4}|\d\d)(?:\s?[грr]\.?)? )
    (?:,?\s+\d\d?:\d\d.*)?""",
    re.IGNORECASE | re.VERBOSE,
)
_LIMIT = re.compile(r"(?:[<>≤≥⩽⩾＜＞]=?|=[<>])\s*[-+]?[.,]?\d[\d.,]*")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"


def without_invisibles(text: str) -> str:
    for mark in () if text.isascii() else _INVISIBLE:
        text = text.replace(mark, "")
    return text


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def looks_like_date(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(_DATE.fullmatch(cell) or month_in_words(cell))
    return isinstance(cell, datetime)


def month_in_words(text: str) -> int | None:
    """The month of a date such as `3. März 2020` or `lundi 1er juin 2020`."""
    found = _WORDED_DATE.fullmatch(text)
    return month_number(found["month"]) if found else None


def looks_like_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(_NUMERIC.fullmatch(cell)) and not _DATE.fullmatch(cell)
    return not isinstance(cell, datetime)


def is_value(cell: Cell) -> bool:
    """True for anything like a number, a limit such as `<5`, or a date."""
    return not isinstance(cell, str) or _spells_a_value(cell)


@lru_cache(maxsize=4096)  # the search for the separator and the header asks about each cell many times
def _spells_a_value(text: str) -> bool:
    if _NUMERIC.fullmatch(text) or _LIMIT.fullmatch(text) or _DATE.fullmatch(text):
        return True
    # Only with a day, so that a title such as `Influenza 1978` does not load every language's months.
    worded = _WORDED_DATE.fullmatch(text)
    return bool(worded and worded["day"] and month_number(worded["month"]))


def as_text(cell: Cell) -> str:
    if isinstance(cell, datetime):
        return cell.date().isoformat() if cell.time() == time() else cell.isoformat(" ")
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def unguarded(text: str) -> str:
    """Without the `'` that keeps a spreadsheet from taking a label such as -N for a formula."""
    return re.sub(r"(?:^|(?<=;))'(?=\s*\"*[=+\-@＝＋－＠])", "", text)


def folded(text: str) -> str:
    """Without its letter case, and with each kind of gap between words as one underscore."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"""[\s_.,\[\]'"]+""", "_", plain).strip("_")


def squeezed(text: str) -> str:
    return folded(text).replace("_", "")
