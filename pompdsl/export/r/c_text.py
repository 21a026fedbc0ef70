"""Expressions and distributions as C, in terms of R's maths library."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import sympy

from pompdsl.language import functions as f
from pompdsl.language.model import Draw

_CALLS = {
    **{op: op.__name__.lower() for op in (f.Exp, f.Log, f.Log1p, f.Expm1, f.Sqrt, f.Sin, f.Cos, f.Tanh)},
    **{f.Floor: "floor", f.Ceil: "ceil", f.Abs: "fabs", f.Round: "nearbyint", f.Min: "fmin", f.Max: "fmax"},
    **{f.Logit: "dsl_logit", f.Expit: "dsl_expit", f.Mod: "dsl_mod"},
}
_TESTS = {f.Less: "<", f.LessEqual: "<=", f.Equal: "==", f.And: "&&", f.Or: "||"}

# By kernel, on the distribution's standard arguments: a draw, and the log density at y.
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
    "gamma_noise": ("rgammawn({0}, dt)/dt", ""),
}

_HELPERS = """
static inline double dsl_logit(double p) { return log(p) - log1p(-p); }

static inline double dsl_expit(double x) { return 1/(1 + exp(-x)); }

static inline double dsl_mod(double x, double y) { return x - y*floor(x/y); }

static inline double dsl_spline(double x, double period, int n, const double *b) {
  const double place = (x/period - floor(x/period))*n, u = place - floor(place), v = 1 - u;
  const int k = (int) place;
  return (b[(k + n - 1) % n]*v*v*v + b[k % n]*(4 - 3*u*u*(1 + v))
    + b[(k + 1) % n]*(4 - 3*v*v*(1 + u)) + b[(k + 2) % n]*u*u*u)/6;
}

static inline double dsl_rbetabinom(double n, double p, double size) {
  return rbinom(nearbyint(n), p > 0 && p < 1 ? rbeta(size*p, size*(1 - p)) : p);
}

static inline double dsl_dbetabinom(double y, double n, double p, double size) {
  if (p == 0 || p == 1 || y > n) return dbinom(y, n, p, 1);
  return lchoose(n, y) + lbeta(y + size*p, n - y + size*(1 - p)) - lbeta(size*p, size*(1 - p));
}

static inline double dsl_rstudent(double nu, double centre, double scale) { return centre + scale*rt(nu); }

static inline double dsl_dstudent(double y, double nu, double centre, double scale) {
  return Rf_dt((y - centre)/scale, nu, 1) - log(scale);
}

static inline double dsl_drounded(double y, double mean, double sd) {
  if (sd == 0) return y == fmax(nearbyint(mean), 0) ? 0 : R_NegInf;
  if (y <= 0) return pnorm(0.5, mean, sd, 1, 1);
  const double distance = fabs(y - mean);
  const double inner = pnorm(distance - 0.5, 0, sd, 0, 1), outer = pnorm(distance + 0.5, 0, sd, 0, 1);
  return inner == R_NegInf ? inner : inner + log1p(-exp(outer - inner));
}

static inline double dsl_lookup(double x, int n, const double *at, const double *value, int stepwise) {
  if (stepwise) x += 1e-12*fmax(fabs(x), 1);
  if (x <= at[0]) return value[0];
  if (x >= at[n - 1]) return value[n - 1];
  int low = 0, high = n - 1;
  while (high - low > 1) {
    const int middle = (low + high)/2;
    if (at[middle] <= x) low = middle; else high = middle;
  }
  return stepwise ? value[low] : value[low] + (value[high] - value[low])*(x - at[low])/(at[high] - at[low]);
}

static inline double dsl_next_time(double from, double first, double period) {
  if (first >= from) return first;
  return period > 0 ? first + period*ceil((from - first)/period) : R_PosInf;
}
"""


def helpers_for(code: str) -> list[str]:
    """The definitions of the helper functions that the code calls."""
    called = set(re.findall(r"dsl_\w+\(", code))
    return [text for text in _HELPERS.strip().split("\n\n") if re.findall(r"dsl_\w+\(", text)[0] in called]


def c_number(value: float) -> str:
    if math.isnan(value):
        return "R_NaN"
    return repr(float(value)) if math.isfinite(value) else "R_PosInf" if value > 0 else "R_NegInf"


class CPrinter:
    """`name_of` gives the text for a symbol or a `Lag` term. Every value is a double."""

    def __init__(self, name_of: Callable[[sympy.Expr], str]) -> None:
        self._name_of = name_of

    def __call__(self, node: sympy.Expr) -> str:
        node = sympy.S.One * node if isinstance(node, int) else node
        if node.is_Symbol or isinstance(node, f.Lag):
            return self._name_of(node)
        if node.is_Number and not (node.is_Rational and node.q != 1 and f.split_fraction(node)[1]):
            return c_number(float(node))
        if node.is_Add:
            terms = sorted(map(self, node.args), key=lambda term: term.startswith("-"))
            return terms[0] + "".join(f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in terms[1:])
        if node.is_Mul or node.is_Rational or (node.is_Pow and node.exp.is_Number and node.exp.is_negative):
            return self._product(node)
        if node.is_Pow:
            return f"pow({self(node.base)}, {self(node.exp)})"
        if isinstance(node, f.TESTS):
            return f"({self.test(node)} ? 1.0 : 0.0)"
        if isinstance(node, f.Choose):
            return f"({self.test(node.args[0])} ? {self(node.args[1])} : {self(node.args[2])})"
        arguments = [self(argument) for argument in node.args]
        if isinstance(node, f.PeriodicSpline):
            x, period, *weights = arguments
            return f"dsl_spline({x}, {period}, {len(weights)}, (const double[]) {{{', '.join(weights)}}})"
        return f"{_CALLS[type(node)]}({', '.join(arguments)})"

    def _product(self, node: sympy.Expr) -> str:
        if node.as_coeff_Mul()[0].is_negative:
            coefficient, rest = node.as_coeff_mul()
            if coefficient.is_negative:
                factors = rest if coefficient == -1 else (-coefficient, *rest)
                return "-" + self._factor(sympy.Mul(*factors, evaluate=False), bracket_product=False)
        above, below = f.split_fraction(node)
        text = "*".join(map(self._factor, above)) or "1.0"
        if len(below) > 1:
            return f"{text}/({'*'.join(map(self._factor, below))})"
        return f"{text}/{self._factor(below[0])}" if below else text

    def _factor(self, node: sympy.Expr, bracket_product: bool = True) -> str:
        text = self(node)
        is_product = node.is_Mul or ((node.is_Pow or node.is_Rational) and bool(f.split_fraction(node)[1]))
        return (
            f"({text})" if node.is_Add or text.startswith("-") or (is_product and bracket_product) else text
        )

    def test(self, node: sympy.Expr) -> str:
        if isinstance(node, f.Not):
            return f"(!{self.test(node.args[0])})"
        if type(node) in _TESTS:
            left, right = map(self.test if isinstance(node, f.And | f.Or) else self, node.args)
            return f"({left} {_TESTS[type(node)]} {right})"
        return f"({self(node)} != 0)"

    def draw(self, draw: Draw) -> str:
        return _DISTRIBUTIONS[draw.distribution.kernel][0].format(*self._arguments(draw))

    def log_density(self, draw: Draw, at: str) -> str:
        return _DISTRIBUTIONS[draw.distribution.kernel][1].format(*self._arguments(draw), y=at)

    def _arguments(self, draw: Draw) -> list[str]:
        given = draw.exprs
        if draw.name == "GammaNoise":
            return [self(given["sigma"])]
        if draw.name == "NegBinomial":
            size = self(given["size"]) if "size" in given else f"1.0/{self._factor(given['dispersion'])}"
            return [self(given["mean"]), size]
        return [self(argument) for argument in draw.distribution.standard(given)]
