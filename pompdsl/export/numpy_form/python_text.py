"""Expressions and distributions as Python, on arrays with one value for each particle."""

from __future__ import annotations

import math
from collections.abc import Sequence

import sympy

from pompdsl.export.infix import COMPARISONS, Printer
from pompdsl.language import functions as f

_NUMPY = (f.Exp, f.Log, f.Log1p, f.Expm1, f.Sqrt, f.Abs, f.Sin, f.Cos, f.Tanh, f.Floor, f.Ceil, f.Mod)
_CALLS: dict[type, str] = {
    **{operation: f"np.{operation.__name__.lower()}" for operation in _NUMPY},
    **{f.Round: "np.rint", f.Min: "np.minimum", f.Max: "np.maximum"},
    **{f.Logit: "special.logit", f.Expit: "special.expit", f.PeriodicSpline: "periodic_spline"},
    **{f.Spline: "spline", f.Pick: "pick", f.Weekday: "weekday"},
}
_DISTRIBUTIONS = {
    "poisson": ("rng.poisson({0}, particles)", "stats.poisson.logpmf({y}, {0})"),
    "binomial": ("rng.binomial(whole({0}), {1}, particles)", "stats.binom.logpmf({y}, whole({0}), {1})"),
    "negative_binomial": ("rnbinom({0}, {1}, particles)", "dnbinom({y}, {0}, {1})"),
    "dispersed": ("rnbinom({0}, np.divide(1, {1}), particles)", "dnbinom({y}, {0}, np.divide(1, {1}))"),
    "beta_binomial": ("rbetabinom({0}, {1}, {2}, particles)", "dbetabinom({y}, {0}, {1}, {2})"),
    "normal": ("rng.normal({0}, {1}, particles)", "stats.norm.logpdf({y}, {0}, {1})"),
    "lognormal": ("rng.lognormal({0}, {1}, particles)", "stats.lognorm.logpdf({y}, {1}, scale=np.exp({0}))"),
    "student_t": (
        "stats.t.rvs({0}, {1}, {2}, particles, random_state=rng)",
        "stats.t.logpdf({y}, {0}, {1}, {2})",
    ),
    "rounded_normal": ("np.maximum(np.rint(rng.normal({0}, {1}, particles)), 0)", "drounded({y}, {0}, {1})"),
    "gamma": ("rng.gamma({0}, {1}, particles)", "stats.gamma.logpdf({y}, {0}, scale={1})"),
    "beta": ("rng.beta({0}, {1}, particles)", "stats.beta.logpdf({y}, {0}, {1})"),
    "uniform": ("rng.uniform({0}, {1}, particles)", "stats.uniform.logpdf({y}, {0}, np.subtract({1}, {0}))"),
    "gamma_noise": ("gamma_noise({0}, {1}, particles)", ""),
    "inflated": ("np.where(rng.random(particles) < {0}, 0, {1})", "inflated({y}, {0}, {1})"),
}
DELAY_LAWS = {
    "LogNormal": "stats.lognorm({1}, scale=np.exp({0}))",
    "Gamma": "stats.gamma({0}, scale={1})",
    "Weibull": "stats.weibull_min({0}, scale={1})",
    "Normal": "stats.norm({0}, {1})",
    "Uniform": "stats.uniform({0}, np.subtract({1}, {0}))",
    "Beta": "stats.beta({0}, {1})",
    "StudentT": "stats.t({0}, {1}, {2})",
}


def python_float(value: float) -> str:
    text = repr(float(value))
    return text if math.isfinite(value) else text.replace("nan", "np.nan").replace("inf", "np.inf")


class PythonPrinter(Printer):
    calls, distributions = _CALLS, _DISTRIBUTIONS

    def number(self, value: float) -> str:
        """Only small numbers are written as integers, so that their products cannot overflow."""
        return python_float(value).removesuffix(".0" if abs(value) <= 1000 else "")

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> str:
        if not (base.is_Symbol or exponent.is_Integer):  # the base may be an integer, or below zero
            return f"np.float_power({self(base)}, {self(exponent)})"
        return "**".join(f"({self(part)})" if part.is_Pow else self.factor(part) for part in (base, exponent))

    def choose(self, test: str, yes: str, no: str) -> str:
        return f"np.where({test}, {yes}, {no})"

    def listed(self, items: Sequence[str]) -> str:
        return f"[{', '.join(items)}]"

    def test(self, node: sympy.Expr) -> str:
        if isinstance(node, f.Not):
            return f"np.logical_not({self.test(node.args[0])})"
        if isinstance(node, f.And | f.Or):
            parts = (self.test(x) if x.func == node.func else f"({self.test(x)})" for x in node.args)
            return (" & " if isinstance(node, f.And) else " | ").join(parts)
        if node.func in COMPARISONS and node.args[0].is_Number:
            return f"{self(node.args[1])} {COMPARISONS[node.func].replace('<', '>')} {self(node.args[0])}"
        if node.func in COMPARISONS:
            return f"{self(node.args[0])} {COMPARISONS[node.func]} {self(node.args[1])}"
        return f"{self(node)} != 0"
