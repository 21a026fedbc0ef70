"""Python identifiers for the model's names. They are built from safe characters, never copied as text."""

import keyword
import re
import textwrap
import unicodedata

from pompdsl.kernels.layout import DELAY_LAWS

# What `toolkit` offers. Listed here because importing it would import numba.
TOOLKIT = frozenset(
    """
    Block all_finite ceil component cos exp expit expm1 floor greater inf integrate is_count is_finite
    is_missing is_non_negative is_positive is_probability keep_for_verify keep_states lanes leave leave_alike
    linear_covariate log log1p log_add logit maximum minimum modulo nan next_events places power reject
    reject_trial require require_unless rint sin splat spline_weight split sqrt stepwise_covariate suspect
    tanh tick where whole_power
    add_probability all_missing delayed density_extra_zeros density_multinomial further_counts linear_lag
    or_else pick pick_own sample_extra_zeros sample_multinomial stepwise_lag
    link_weight linked links send
    """.split()  # noqa: SIM905
)
DISTRIBUTION_KERNEL = re.compile(r"(?:sample|density)_[a-z_]+")
COMPONENTS = ("rinit", "rprocess", "derivatives", "jacobian", "events", "dmeasure", "rmeasure")
_LOCALS = {"block", "i", "t", "dt", "member", "term", "link", "_", "running", "subtotal", "range", "abs"}
_TABLES = {
    "states",
    "values",
    "parameters",
    "noises",
    "observed",
    "memos",
    "sums_over_units",
    "INDEX",
    "NUMBER",
    *DELAY_LAWS,
}
_RESERVED = {*TOOLKIT, *COMPONENTS, *_LOCALS, *_TABLES, *keyword.kwlist, "np"}
FAULT_PREFIX = "BAD_"
_COMPONENT = f"(?:{'|'.join(COMPONENTS)})"
_GENERATED = re.compile(
    rf"{DISTRIBUTION_KERNEL.pattern}|{FAULT_PREFIX}\w*|{_COMPONENT}_[a-z]+|before_{_COMPONENT}\w*"
)
_LONGEST = 40
_WIDTH = 100


def _spell(character: str) -> str:
    if character.isascii():
        return character if character.isalnum() else "_"
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"] and words[2:3] == ["LETTER"] and words[3].isalpha():
        return words[3].lower() if words[1] == "SMALL" else words[3].title()
    return "" if unicodedata.combining(character) else f"u{ord(character):x}"


def wrapped(head: str, items: list[str], tail: str = "", brackets: str = "()") -> str:
    """A list of items on one line, or else on several, where it needs brackets of some kind."""
    listed = ", ".join(items)
    if len(head + listed + tail) < _WIDTH:
        return head + brackets[: len(brackets) // 2] + listed + brackets[len(brackets) // 2 :] + tail
    unbroken = ", ".join(item.replace(" ", "\0") for item in items) + ","
    lines = textwrap.wrap(unbroken, _WIDTH - 4, break_long_words=False, break_on_hyphens=False)
    body = "".join(f"    {line}\n" for line in lines).replace("\0", " ")
    brackets = brackets or "()"
    return f"{head}{brackets[: len(brackets) // 2]}\n{body}{brackets[len(brackets) // 2 :]}{tail}"


class Identifiers:
    """Hands out each identifier once."""

    def __init__(self, taken: frozenset[str] = frozenset()) -> None:
        self.taken = set(_RESERVED | taken)

    def claim(self, name: str, *, capitals: bool = False) -> str:
        wanted = "".join(map(_spell, unicodedata.normalize("NFKD", name)))[:_LONGEST].strip("_")
        wanted = wanted.upper() if capitals else wanted
        if not wanted[:1].isalpha() or _GENERATED.fullmatch(wanted):
            wanted = "x_" + wanted
        identifier, copy = wanted, 1
        while identifier in self.taken:
            copy += 1
            identifier = f"{wanted}_" if copy == 2 and wanted in _RESERVED else f"{wanted}_{copy}"
        self.taken.add(identifier)
        return identifier
