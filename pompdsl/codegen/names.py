"""Python identifiers for the model's names. They are built from safe characters, never copied as text."""

import keyword
import re
import unicodedata

# What `toolkit` offers. Listed here because importing it would import numba.
TOOLKIT = frozenset(
    """
    Block LANES REJECTED ceil cos exp expit expm1 floor greater inf integrate is_count is_finite
    is_non_negative is_positive is_probability leave leave_alike linear_covariate log log1p log_add
    logit maximum minimum modulo nan next_events power reject require rint sin splat spline_weight split
    sqrt stepwise_covariate suspect tanh tick where whole_power component all_finite require_unless keep_states
    """.split()  # noqa: SIM905
)
DISTRIBUTION_KERNEL = re.compile(r"(?:sample|density)_[a-z_]+")
COMPONENTS = ("rinit", "rprocess", "derivatives", "events", "dmeasure", "rmeasure")
_LOCALS = {"block", "i", "t", "dt", "member", "term", "_", "lanes", "running", "subtotal", "range", "abs"}
_RESERVED = {*TOOLKIT, *COMPONENTS, *_LOCALS, *keyword.kwlist, "np", "INDEX", "NUMBER"}
_LONGEST = 40


def _spell(character: str) -> str:
    if character.isascii():
        return character if character.isalnum() else "_"
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"] and words[2:3] == ["LETTER"] and words[3].isalpha():
        return words[3].lower() if words[1] == "SMALL" else words[3].title()
    return "" if unicodedata.combining(character) else f"u{ord(character):x}"


class Identifiers:
    """Hands out each identifier once."""

    def __init__(self, taken: frozenset[str] = frozenset()) -> None:
        self.taken = set(_RESERVED | taken)

    def claim(self, name: str) -> str:
        wanted = "".join(map(_spell, unicodedata.normalize("NFKD", name)))[:_LONGEST].strip("_")
        if not wanted[:1].isalpha() or DISTRIBUTION_KERNEL.fullmatch(wanted):
            wanted = "x_" + wanted
        identifier, copy = wanted, 1
        while identifier in self.taken:
            copy += 1
            identifier = f"{wanted}_" if copy == 2 and wanted in _RESERVED else f"{wanted}_{copy}"
        self.taken.add(identifier)
        return identifier
