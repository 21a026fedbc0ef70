"""The names of the months, in English and the main European languages."""

from __future__ import annotations

import unicodedata
from functools import cache

_ENGLISH = "january february march april may june july august september october november december"
_ENGLISH_MONTHS = {
    spelling: number for number, name in enumerate(_ENGLISH.split(), 1) for spelling in (name, name[:3])
} | {"sept": 9}
# Not Croatian, whose listopad is October while the Polish and Czech one is November.
_LANGUAGES = "bg ca cs da de de_AT el es et fi fr hu it nl no pl pt ro ru sk sl sv tr uk"


def month_number(word: str) -> int | None:
    """1 to 12 for a month's name or its abbreviation, whatever its case and accents."""
    key = _plain(word)
    if key in _ENGLISH_MONTHS or len(key) < 3 or not key.isalpha():
        return _ENGLISH_MONTHS.get(key)
    return _other_months().get(key)


def _plain(word: str) -> str:
    letters = unicodedata.normalize("NFKD", word.strip().rstrip(".").casefold().replace("ı", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@cache
def _other_months() -> dict[str, int]:
    """A spelling that two languages give to different months is left out."""
    from babel import Locale

    meanings = {
        "mrz": {3},
        "maerz": {3},
        "setiembre": {9},
    }  # from spreadsheets and keyboards, not the standard
    for language in _LANGUAGES.split():
        months = Locale.parse(language).months
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                for number, name in months[context][width].items():
                    meanings.setdefault(_plain(name), set()).add(number)
    return {name: min(numbers) for name, numbers in meanings.items() if len(numbers) == 1}
