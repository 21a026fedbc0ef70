"""Identifiers that are safe both in R and in R pomp's C snippets, where a model's names become macros."""

from __future__ import annotations

import re
import unicodedata

from pompdsl.export.identifiers import Identifiers

_RESERVED = (
    # C, and the macros and functions of its headers and R's that a snippet may meet
    r"asm|auto|bool|break|case|char|const|continue|default|defined|do|double|else|enum|extern|false|float|for"
    r"|goto|if|inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|true|typedef"
    r"|typeof|union|unsigned|void|volatile|while|alignas|alignof|constexpr|nullptr|static_assert|thread_local"
    r"|linux|unix|errno|stdin|stdout|stderr|math_errhandling|PI|EOF|NAN|INFINITY|BUFSIZ|HUGE|ERROR|PROBLEM"
    r"|MESSAGE|WARNING|ISNA|ISNAN|MAXFLOAT|[A-Z]+SXP|R_[A-Za-z]{2}\w*|Rf_\w*|[A-Z][A-Z0-9]+_[A-Z0-9_]{2,}|M_[A-Z1-2]\w*"
    r"|exp|log|log1p|expm1|sqrt|fabs|sin|cos|tanh|floor|ceil|nearbyint|pow|fmin|fmax|logit|expit|beta|lbeta"
    r"|lgammafn|logspace_add|unif_rand|exp_rand|choose|sign|df|pf|qf|rf|pt|qt|rt|error|warning|length|match|eval|norm_rand|reulermultinom|rgammawn"
    r"|[dpqr](pois|binom|nbinom_mu|norm[45]?|lnorm|gamma|exp|beta|unif)|(to|from)_log_barycentric|dsl_\w*"
    # R, and the names that R pomp gives a meaning
    r"|function|in|next|repeat|NA|NA_\w+_|NULL|NaN|Inf|TRUE|FALSE|recursive|stringsAsFactors|order|times"
    r"|t|dt|lik|give_log|rate|j|loglik"
)


def _ascii(character: str) -> str:
    if (parts := unicodedata.normalize("NFKD", character)) != character:
        return "".join(map(_ascii, parts))
    if character.isascii():
        return character if character.isalnum() else "_"
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        letter = greek[2].replace("LAMDA", "LAMBDA")
        return letter.lower() if greek[1] == "SMALL" else letter.capitalize()
    return "" if unicodedata.combining(character) else f"u{ord(character):x}"


def r_identifiers() -> Identifiers:
    """R pomp also defines `Dx` and `T_x` for a name `x`."""
    return Identifiers(_RESERVED, _ascii, ("D", "T_"))
