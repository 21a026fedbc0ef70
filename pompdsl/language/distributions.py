"""The table of distributions. A new one needs an entry here, a kernel and a test."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from pompdsl.language import functions as f


@dataclass(frozen=True)
class Range:
    """The values that an argument or an outcome may take. An infinite end is never included."""

    words: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False
    whole: bool = False

    def contains(self, value: Any) -> Any:
        above = value >= self.low if self.includes_low else value > self.low
        below = value <= self.high if self.includes_high else value < self.high
        with np.errstate(invalid="ignore"):
            return above & below & (is_nearly_whole(value) if self.whole else True)


def is_nearly_whole(value: Any) -> Any:
    """True for whole numbers and for those, such as 0.07*100, that miss only by rounding."""
    return np.abs(value - np.rint(value)) <= WHOLE_TOLERANCE * np.maximum(np.abs(value), 1.0)


WHOLE_TOLERANCE = 1e-13
REAL = Range("a finite number")
POSITIVE = Range("a finite number above 0", low=0)
NON_NEGATIVE = Range("a finite number, 0 or more", low=0, includes_low=True)
PROBABILITY = Range("between 0 and 1", 0, 1, True, True)
COUNT = Range("a whole number, 0 or more", 0, 2.0**53, True, True, whole=True)
BINARY = Range("0 or 1", 0, 1, True, True, whole=True)

Arguments = Mapping[str, sympy.Expr]


@dataclass(frozen=True)
class Distribution:
    """`forms` lists the accepted sets of arguments, each in positional order.

    Those in `must_name` cannot be given by position. `kernel` names the module function pair
    `sample_<kernel>` and `density_<kernel>`, and `standard` turns a form into that kernel's arguments.
    `condition` is a test that ties several arguments together, with its wording.
    """

    name: str
    forms: tuple[tuple[str, ...], ...]
    ranges: Mapping[str, Range]
    support: Range
    kernel: str
    mean: Callable[[Arguments], sympy.Expr]
    must_name: frozenset[str] = frozenset()
    standard: Callable[[Arguments], tuple[sympy.Expr, ...]] = lambda given: tuple(given.values())
    condition: tuple[Callable[[Arguments], sympy.Expr], str] | None = None
    note: str = ""
    noise_only: bool = False  # defined through the step, so it cannot be observed or start a state

    @property
    def latex(self) -> str:
        return rf"\mathrm{{{self.name}}}"


def _either(given: Arguments, name: str, inverse: str) -> sympy.Expr:
    return given[name] if name in given else 1 / given[inverse]


def _simple(name: str, kernel: str, support: Range, average: Any, /, **ranges: Range) -> Distribution:
    return Distribution(name, (tuple(ranges),), ranges, support, kernel, average)


_TABLE = (
    _simple("Poisson", "poisson", COUNT, lambda a: a["mean"], mean=NON_NEGATIVE),
    _simple("Binomial", "binomial", COUNT, lambda a: a["n"] * a["p"], n=COUNT, p=PROBABILITY),
    Distribution(
        "Bernoulli",
        (("p",),),
        {"p": PROBABILITY},
        BINARY,
        "binomial",
        mean=lambda a: a["p"],
        standard=lambda a: (sympy.S.One, a["p"]),
    ),
    Distribution(
        "NegBinomial",
        (("mean", "size"), ("mean", "dispersion")),
        {"mean": NON_NEGATIVE, "size": POSITIVE, "dispersion": NON_NEGATIVE},
        COUNT,
        "negative_binomial",
        mean=lambda a: a["mean"],
        must_name=frozenset({"mean", "size", "dispersion"}),
        standard=lambda a: (a["mean"], _either(a, "dispersion", "size")),
        note="With size= the variance is mean + mean^2/size; with dispersion= it is mean + dispersion*mean^2.",
    ),
    Distribution(
        "BetaBinomial",
        (("n", "p", "size"),),
        {"n": COUNT, "p": PROBABILITY, "size": POSITIVE},
        COUNT,
        "beta_binomial",
        mean=lambda a: a["n"] * a["p"],
        must_name=frozenset({"size"}),
        note="The probability is drawn from Beta(size*p, size*(1 - p)).",
    ),
    _simple("Normal", "normal", REAL, lambda a: a["mean"], mean=REAL, sd=NON_NEGATIVE),
    _simple(
        "LogNormal",
        "lognormal",
        POSITIVE,
        lambda a: f.Exp(a["meanlog"] + a["sdlog"] ** 2 / 2),
        meanlog=REAL,
        sdlog=NON_NEGATIVE,
    ),
    _simple(
        "StudentT", "student_t", REAL, lambda a: a["location"], df=POSITIVE, location=REAL, scale=POSITIVE
    ),
    _simple(
        "RoundedNormal", "rounded_normal", COUNT, lambda a: f.Max(a["mean"], 0), mean=REAL, sd=NON_NEGATIVE
    ),
    Distribution(
        "Gamma",
        (("shape", "scale"), ("shape", "rate")),
        {"shape": POSITIVE, "scale": POSITIVE, "rate": POSITIVE},
        NON_NEGATIVE,
        "gamma",
        mean=lambda a: a["shape"] * _either(a, "scale", "rate"),
        must_name=frozenset({"shape", "scale", "rate"}),
        standard=lambda a: (a["shape"], _either(a, "scale", "rate")),
        note="With scale= the mean is shape*scale; with rate= it is shape/rate.",
    ),
    Distribution(
        "Exponential",
        (("rate",), ("mean",)),
        {"rate": POSITIVE, "mean": POSITIVE},
        NON_NEGATIVE,
        "gamma",
        mean=lambda a: _either(a, "mean", "rate"),
        must_name=frozenset({"rate", "mean"}),
        standard=lambda a: (sympy.S.One, _either(a, "mean", "rate")),
        note="The mean is 1/rate.",
    ),
    _simple("Beta", "beta", PROBABILITY, lambda a: a["a"] / (a["a"] + a["b"]), a=POSITIVE, b=POSITIVE),
    Distribution(
        "Uniform",
        (("low", "high"),),
        {"low": REAL, "high": REAL},
        REAL,
        "uniform",
        mean=lambda a: (a["low"] + a["high"]) / 2,
        condition=(lambda a: f.Less(a["low"], a["high"]), "given a low below its high"),
    ),
    Distribution(
        "GammaNoise",
        (("sigma",),),
        {"sigma": NON_NEGATIVE},
        NON_NEGATIVE,
        "gamma_noise",
        mean=lambda a: sympy.S.One,
        standard=lambda a: (a["sigma"] ** 2 / f.STEP,),
        noise_only=True,
    ),
    Distribution(
        "WhiteNoise",
        ((),),
        {},
        REAL,
        "normal",
        mean=lambda a: sympy.S.Zero,
        standard=lambda a: (sympy.S.Zero, 1 / f.Sqrt(f.STEP)),
        noise_only=True,
    ),
)

DISTRIBUTIONS = {distribution.name: distribution for distribution in _TABLE}

# These describe arguments alone: each is resolved into those above.
SHARING = {
    name: Distribution(name, (tuple(ranges),), ranges, COUNT, "", lambda a: a["n"], frozenset({"size"}))
    for name, ranges in {
        "Multinomial": {"n": COUNT, "p": PROBABILITY},
        "DirichletMultinomial": {"n": COUNT, "p": PROBABILITY, "size": POSITIVE},
    }.items()
}
ZERO_INFLATED = _simple("ZeroInflated", "", COUNT, None, p=PROBABILITY, distribution=COUNT)


def argument_range(distribution: Distribution, argument: str, *, as_density: bool) -> Range:
    """A continuous draw may have no spread, which switches its noise off; a density may not."""
    allowed = distribution.ranges[argument]
    if as_density and argument in ("sd", "sdlog") and not distribution.support.whole:
        return POSITIVE
    return allowed
