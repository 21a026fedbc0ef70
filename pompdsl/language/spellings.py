"""What other languages call the functions and distributions, and what to write instead."""

from __future__ import annotations

import re

from pompdsl.language.distributions import DISTRIBUTIONS, Distribution

_DISTRIBUTIONS = {
    alias: name
    for name, aliases in {
        "Poisson": "pois",
        "Binomial": "binom bin",
        "Bernoulli": "bern",
        "NegBinomial": "nbinom nbinommu nb negbin negbinom negativebinomial negbinomial2",
        "BetaBinomial": "betabinom",
        "Normal": "norm gaussian",
        "LogNormal": "lnorm lognorm",
        "StudentT": "student",
        "Exponential": "expon",
        "Uniform": "unif",
        "GammaNoise": "gammawn",
    }.items()
    for alias in aliases.split()
} | {name.lower(): name for name in DISTRIBUTIONS}

FUNCTIONS = {
    "ln": "log(x)",
    "log10": "log(x)/log(10)",
    "log2": "log(x)/log(2)",
    "pow": "x^y",
    "power": "x^y",
    "tan": "sin(x)/cos(x)",
    "ifelse": "a if test else b",
    "if": "a if test else b",
    "where": "a if test else b",
    "ceiling": "ceil(x)",
    "fabs": "abs(x)",
    "mod": "a % b",
    "fmod": "a % b",
    "c": "[1, 2, 3]",
    "qlogis": "logit(p)",
    "range": "1 to 6",
    **dict.fromkeys(("plogis", "logistic", "sigmoid", "inv_logit", "invlogit", "ilogit"), "expit(x)"),
    **dict.fromkeys(("nearbyint", "rint", "int"), "round(x)"),
    **dict.fromkeys(("pmin", "fmin", "minimum"), "min(a, b)"),
    **dict.fromkeys(("pmax", "fmax", "maximum"), "max(a, b)"),
}

NAMES = {
    "time": "t",
    "Inf": "inf",
    "infinity": "inf",
    "π": "pi",
    "PI": "pi",
    "M_PI": "pi",
    **dict.fromkeys(("TRUE", "True", "true"), "1"),
    **dict.fromkeys(("FALSE", "False", "false"), "0"),
    **dict.fromkeys(("None", "NULL", "null"), "none"),
}


def meant_distribution(name: str) -> Distribution | None:
    """The distribution behind a name such as `dpois`, `rnorm`, `poisson` or `normal_lpdf`."""
    bare = re.sub(r"_(lpdf|lpmf|rng)$|_", "", name.lower())
    found = _DISTRIBUTIONS.get(bare) or (bare[:1] in "dr" and _DISTRIBUTIONS.get(bare[1:]))
    found = found or {"dexp": "Exponential", "rexp": "Exponential"}.get(bare)
    return DISTRIBUTIONS[found] if found else None


def signatures(distribution: Distribution) -> str:
    """Each way to write it, such as `Exponential(rate=...)` or `Exponential(mean=...)`."""
    forms = (
        ", ".join(f"{name}=..." if name in distribution.must_name else name for name in form)
        for form in distribution.forms
    )
    return " or ".join(f"`{distribution.name}({form})`" for form in forms)


def distribution_hint(name: str) -> str | None:
    distribution = meant_distribution(name)
    if distribution is None:
        return None
    return (
        f"Write {signatures(distribution)} after `~`: `y ~ {distribution.name}(...)` observes the column y, "
        f"and `noise w ~ {distribution.name}(...)` is a draw to use in the process."
    )
