"""`delayed`: a count spread over the following intervals by a distribution of delays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce
from typing import ClassVar

import sympy

from pompdsl.language import distributions as d
from pompdsl.language import functions as f

_NEAR_ONE = 1e-6


class Delayed(f.Shorthand):
    """Delayed(count, last, *arguments): the sum of w_k times CountLag(count, k), for k from 0 to `last`.

    An event is uniform within its interval, so the weights are second differences of the integral of the
    distribution function. They are scaled to add up to 1. There is a subclass for each law.
    """

    law: ClassVar[str]
    ranges: ClassVar[Mapping[str, d.Range]]  # of the arguments, in order
    never_negative: ClassVar[bool] = True

    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> None:
        return None

    @property
    def count(self) -> sympy.Symbol:  # type: ignore[override]
        return self.args[0]

    @property
    def last(self) -> int:
        return int(self.args[1])

    @property
    def arguments(self) -> tuple[sympy.Expr, ...]:
        return self.args[2:]

    @property
    def valid(self) -> sympy.Expr:
        lows = zip(self.ranges.values(), self.arguments, strict=True)
        tests = [f.Less(0, value) for allowed, value in lows if allowed is d.POSITIVE]
        return reduce(f.And, [test for test in tests if test != 1] or [sympy.S.One])

    def integrated(self, x: sympy.Expr) -> sympy.Expr:
        """The distribution function's integral up to x. If `never_negative`, x must be above 0."""
        raise NotImplementedError

    def weights(self) -> list[sympy.Expr]:
        """Before they are scaled. Rounding could leave one just below 0."""
        areas = [
            sympy.S.Zero if k <= 0 and self.never_negative else self.integrated(k * f.Interval(self.count))
            for k in range(-1, self.last + 2)
        ]
        return [f.Max(0, areas[k + 2] - 2 * areas[k + 1] + areas[k]) for k in range(self.last + 1)]

    def written_out(self) -> sympy.Expr:
        weights = self.weights()
        spread = sympy.Add(*(weight * f.count_ago(self.count, k) for k, weight in enumerate(weights)))
        total = sympy.Add(*weights)
        return spread / (total if self.valid == 1 else f.Choose(self.valid, total, sympy.nan))


class DelayedLogNormal(Delayed):
    law, ranges = "LogNormal", {"meanlog": d.REAL, "sdlog": d.POSITIVE}

    def integrated(self, x: sympy.Expr) -> sympy.Expr:
        meanlog, sdlog = self.arguments
        z = (f.Log(x) - meanlog) / sdlog
        return x * f.NormalCdf(z) - f.Exp(meanlog + sdlog**2 / 2) * f.NormalCdf(z - sdlog)


class DelayedGamma(Delayed):
    law, ranges = "Gamma", {"shape": d.POSITIVE, "scale": d.POSITIVE}

    def integrated(self, x: sympy.Expr) -> sympy.Expr:
        shape, scale = self.arguments
        return x * f.GammaCdf(shape, x / scale) - shape * scale * f.GammaCdf(shape + 1, x / scale)


class DelayedWeibull(Delayed):
    law, ranges = "Weibull", {"shape": d.POSITIVE, "scale": d.POSITIVE}

    def integrated(self, x: sympy.Expr) -> sympy.Expr:
        shape, scale = self.arguments
        hazard, order = f.Exp(shape * f.Log(x / scale)), 1 + 1 / shape
        return -x * f.Expm1(-hazard) - scale * f.Exp(f.LogGamma(order)) * f.GammaCdf(order, hazard)


class DelayedBeta(Delayed):
    law, ranges = "Beta", {"a": d.POSITIVE, "b": d.POSITIVE}

    def integrated(self, x: sympy.Expr) -> sympy.Expr:
        (a, b), within = self.arguments, f.Min(x, 1)
        return x * f.BetaCdf(a, b, within) - a / (a + b) * f.BetaCdf(a + 1, b, within)


class DelayedNormal(Delayed):
    law, ranges, never_negative = "Normal", {"mean": d.REAL, "sd": d.POSITIVE}, False

    def integrated(self, x: sympy.Expr) -> sympy.Expr:
        mean, sd = self.arguments
        z = (x - mean) / sd
        return sd * (z * f.NormalCdf(z) + f.Exp(-(z**2) / 2) / math.sqrt(2 * math.pi))


class DelayedUniform(Delayed):
    law, ranges, never_negative = "Uniform", {"low": d.REAL, "high": d.REAL}, False

    @property
    def valid(self) -> sympy.Expr:
        return f.Less(*self.arguments)

    def integrated(self, x: sympy.Expr) -> sympy.Expr:
        low, high = self.arguments
        return (f.Min(f.Max(x, low), high) - low) ** 2 / (2 * (high - low)) + f.Max(x - high, 0)


class DelayedStudentT(Delayed):
    law, ranges = "StudentT", d.DISTRIBUTIONS["StudentT"].ranges
    never_negative = False

    def integrated(self, x: sympy.Expr) -> sympy.Expr:
        df, location, scale = self.arguments
        df = f.Choose(f.Less(f.Abs(df - 1), _NEAR_ONE), 1 + _NEAR_ONE, df)  # the formula divides by df - 1
        z = (x - location) / scale
        beyond = f.BetaCdf(df / 2, sympy.S.Half, df / (df + z**2)) / 2
        peak = f.Exp(f.LogGamma((df + 1) / 2) - f.LogGamma(df / 2)) / f.Sqrt(df * math.pi)
        density = peak * f.Exp(-(df + 1) / 2 * f.Log1p(z**2 / df))
        return scale * (f.Max(z, 0) - f.Abs(z) * beyond + (df + z**2) / (df - 1) * density)


LAWS = {law.law: law for law in Delayed.__subclasses__()}

# Weibull serves as a delay alone, so it has no kernel.
WEIBULL = d.Distribution(
    "Weibull",
    (("shape", "scale"),),
    DelayedWeibull.ranges,
    d.NON_NEGATIVE,
    "",
    mean=lambda a: a["scale"] * f.Exp(f.LogGamma(1 + 1 / a["shape"])),
)
