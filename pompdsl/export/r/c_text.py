"""Expressions and distributions as C, in terms of R's maths library."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path

import sympy

from pompdsl.export.infix import COMPARISONS, Printer, helpers_called
from pompdsl.language import functions as f

_CALLS = {
    **{op: op.__name__.lower() for op in (f.Exp, f.Log, f.Log1p, f.Expm1, f.Sqrt, f.Sin, f.Cos, f.Tanh)},
    **{op: f"dsl_{op.__name__.lower()}" for op in (f.Logit, f.Expit, f.Mod, f.Weekday, f.Pick, f.Spline)},
    **{f.Floor: "floor", f.Ceil: "ceil", f.Abs: "fabs", f.Round: "nearbyint", f.Min: "fmin", f.Max: "fmax"},
    **{f.NormalCdf: "dsl_pnorm", f.GammaCdf: "dsl_pgamma", f.BetaCdf: "dsl_pbeta", f.LogGamma: "lgammafn"},
    f.PeriodicSpline: "dsl_periodic_spline",
}
_TESTS = {**COMPARISONS, f.And: "&&", f.Or: "||"}
_DISTRIBUTIONS = {
    "poisson": ("rpois({0})", "dpois({y}, {0}, 1)"),
    "binomial": ("rbinom(nearbyint({0}), {1})", "dbinom({y}, {0}, {1}, 1)"),
    "negative_binomial": ("rnbinom_mu({1}, {0})", "dnbinom_mu({y}, {1}, {0}, 1)"),
    "beta_binomial": ("dsl_rbetabinom({0}, {1}, {2})", "dsl_dbetabinom({y}, {0}, {1}, {2})"),
    "normal": ("rnorm({0}, {1})", "dnorm({y}, {0}, {1}, 1)"),
    "lognormal": ("rlnorm({0}, {1})", "dlnorm({y}, {0}, {1}, 1)"),
    "student_t": ("dsl_rstudent({0}, {1}, {2})", "dsl_dstudent({y}, {0}, {1}, {2})"),
    "rounded_normal": ("fmax(nearbyint(rnorm({0}, {1})), 0.0)", "dsl_drounded({y}, {0}, {1})"),
    "gamma": ("rgamma({0}, {1})", "dgamma({y}, {0}, {1}, 1)"),
    "beta": ("rbeta({0}, {1})", "dbeta({y}, {0}, {1}, 1)"),
    "uniform": ("runif({0}, {1})", "dunif({y}, {0}, {1}, 1)"),
    "gamma_noise": ("rgammawn({0}, {1})/{1}", ""),
    "dispersed": ("rnbinom_mu(1/({1}), {0})", "dnbinom_mu({y}, 1/({1}), {0}, 1)"),
    "inflated": ("(unif_rand() < {0} ? 0 : {1})", "dsl_inflated({y}, {0}, {1})"),
}


def helpers_for(code: str) -> list[str]:
    """The definitions of the helper functions that the code calls."""
    blocks = Path(__file__).with_name("helpers.h").read_text(encoding="ascii").strip().split("\n\n")
    return helpers_called({re.findall(r"(dsl_\w+)\(", block)[0]: block for block in blocks}, code)


def c_number(value: float) -> str:
    if math.isnan(value):
        return "R_NaN"
    return repr(float(value)) if math.isfinite(value) else "R_PosInf" if value > 0 else "R_NegInf"


class CPrinter(Printer):
    """Every value is a double."""

    calls, distributions = _CALLS, _DISTRIBUTIONS

    def number(self, value: float) -> str:
        return c_number(value)

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> str:
        return f"pow({self(base)}, {self(exponent)})"

    def choose(self, test: str, yes: str, no: str) -> str:
        return f"({test} ? {yes} : {no})"

    def listed(self, items: Sequence[str]) -> str:
        return f"{len(items)}, (const double[]) {{{', '.join(items)}}}"

    def test(self, node: sympy.Expr) -> str:
        if isinstance(node, f.Not):
            return f"(!{self.test(node.args[0])})"
        if type(node) in _TESTS:
            left, right = map(self.test if isinstance(node, f.And | f.Or) else self, node.args)
            return f"({left} {_TESTS[type(node)]} {right})"
        return f"({self(node)} != 0)"
