"""A seeded generator of valid models, which between them use every feature and every kind of process.

Rates and arguments are built from terms that stay positive and moderate, so no model meets a fault.
"""

import random
from dataclasses import dataclass

import numpy as np
import pandas as pd

import pompdsl

# The kind in the file, and the kind that overrides it.
KINDS = (
    ("euler", None),
    ("discrete", None),
    ("gillespie", None),
    ("euler", "ode"),
    ("euler", None),
    ("discrete", "ode"),
    ("discrete", None),
    ("ode", None),
)
# Each takes two positive terms. The second item draws a value that it can produce.
LAWS = (
    ("Poisson(6*{})", "count"),
    ("Binomial(12 + round(3*{}), expit({} - 1))", "count"),
    ("Bernoulli(expit({} - 1))", "bit"),
    ("NegBinomial(mean=6*{}, size=3*{})", "count"),
    ("NegBinomial(mean=6*{}, dispersion=max({} - 0.8, 0))", "count"),
    ("BetaBinomial(14, expit({} - 1), size=4*{})", "count"),
    ("RoundedNormal(5*{}, 1 + {})", "count"),
    ("Normal({}, 0.3 + {})", "real"),
    ("LogNormal(log({}), 0.2 + 0.2*tanh({}))", "real"),
    ("StudentT(4 + {}, {}, 0.7)", "real"),
    ("Gamma(shape=1 + {}, scale={})", "real"),
    ("Gamma(shape=0.5 + {}, rate={})", "real"),
    ("Exponential(rate={})", "real"),
    ("Exponential(mean={})", "real"),
    ("Beta(0.7 + {}, 0.7 + {})", "real"),
    ("Uniform(-{}, 1 + {})", "real"),
)


@dataclass
class RandomModel:
    """`closed` names compartments whose sum stays `total`; `whole` those that hold numbers of individuals."""

    statements: list
    data: pd.DataFrame
    covariates: pd.DataFrame | None
    process: str | None
    whole: list
    closed: list
    total: int

    @property
    def text(self):
        return "\n".join(self.statements) + "\n"

    def load(self, shuffle=None):
        statements = list(self.statements)
        if shuffle is not None:
            random.Random(shuffle).shuffle(statements)
        return pompdsl.compile(
            "\n".join(statements), self.data, covariates=self.covariates, process=self.process
        )


class _Writer:
    def __init__(self, seed):
        self.rng, self.seed = random.Random(seed), seed
        self.kind, self.override = KINDS[seed % len(KINDS)]
        self.ode = "ode" in (self.kind, self.override)
        self.lines, self.whole, self.closed, self.total = [], [], [], 0
        self.terms, self.noisy_terms = [], []  # positive and moderate
        self.covariates = None

    def maybe(self, chance=0.5):
        return self.rng.random() < chance

    def number(self, low, high):
        return round(self.rng.uniform(low, high), 3)

    def moment(self):
        """A time for an event or a window."""
        return self.rng.randint(1, 4) if self.kind == "discrete" or self.maybe(0.3) else self.number(0.3, 4)

    def term(self, depth=2, *, noisy=False):
        if depth == 0 or self.maybe(0.25):
            return self.rng.choice(self.terms + 2 * self.noisy_terms * noisy)
        forms = [
            "{}*{}",
            "({} + {})/2",
            "{}/(0.3 + {})",
            "min({}, {})",
            "max({}, {}, 0.4)",
            "sqrt({})",
            "(0.2 + log1p({}))",
            "exp(-0.4*{})",
            "({})^0.7",
            "(1 + {})^-1",
            "(0.3 + abs({} - {}))",
            "(1.2 + cos({}))",
            "(0.3 - expm1(-{}))",
            "(0.2 + logit(0.5 + 0.3*tanh({})))",
            "(0.5 + tanh({}))^(0.5 + tanh({}))",
        ]
        return self.rng.choice(forms).format(*(self.term(depth - 1, noisy=noisy) for _ in range(2)))

    def law(self, which=None, *, noisy=False):
        form, support = self.rng.choice(LAWS) if which is None else LAWS[which % len(LAWS)]
        return form.format(*(self.term(1, noisy=noisy) for _ in range(2))), support

    def parameters(self):
        self.lines += [
            f"const c = {self.number(0.5, 1.5)}",
            f"param β = {self.number(0.5, 1.5)} positive, lambda = {self.number(0.3, 0.9)} in (0, 1)",
        ]
        self.terms += ["c", "β", "lambda"]
        if self.maybe(0.3):
            self.lines.append("param (u, v) = (1, 2) in simplex")
            self.terms += ["(2*u)", "v"]

    def time(self):
        if self.maybe():
            self.terms.append("(1 + 0.6*sin(2*t))")
        if self.maybe():
            self.terms.append(f"(1.6 if {self.number(0.5, 2)}17 < t <= {self.number(2.5, 5)}17 else 0.5)")
        if self.maybe(0.3):
            self.lines.append("param b[1 to 4] = [0.4, -0.5, 0.1, -0.2]")
            self.terms.append("exp(periodic_spline(t, b, 2.5))")
        if self.maybe(0.3) and self.kind != "gillespie":
            self.terms.append("(0.5 + (t % 1.3171 < 0.4113))")
        if self.maybe():
            knots = np.append(-3, np.cumsum([self.number(0.5, 2) + 1.7e-5 for _ in range(5)]))
            self.covariates = pd.DataFrame({"when": knots, "z": [self.number(0.3, 2) for _ in knots]})
            self.lines.append(f'covariate z from "z.csv" by when {self.rng.choice(["", "stepwise "])}extend')
            self.terms += ["z", "z"]

    def declare_compartments(self):
        """Gives the arrows' ends, which are written once every term is known."""
        names = ["S", "E", "I", "R"][: self.rng.randint(2, 4)]
        most = 25 if self.kind == "gillespie" else self.rng.choice([12, 300, 50_000])
        sizes = {name: self.rng.randint(name == "S", most) for name in names}
        self.lines += [f"state {name} = {size}" for name, size in sizes.items()]
        self.whole, self.closed, self.total = list(names), list(names), sum(sizes.values())
        self.terms += [f"(0.2 + {name}/({name} + {most}))" for name in names]
        if not self.ode:
            self.terms += [
                "(1.4 if S % 2 == 0 or not E > 3 else 0.6)",
                "(0.5 + (ceil(S/3) != floor(S/3) and E < 9))",
            ]
        return names

    def arrows(self, names):
        staged = self.rng.choice(names) if self.maybe(0.6) else None
        stages = f" in {self.rng.randint(2, 3)} stages"
        pairs = list(zip(names, names[1:] + names[:1], strict=True))
        others = [(a, b) for a in names for b in names if a != b and (a, b) not in pairs]
        pairs += self.rng.sample(others, min(len(others), self.rng.randint(0, 2)))
        for source, target in pairs:
            rate = f"0.4*{self.term(noisy=True)}"
            if self.maybe(0.25):
                rate = f"total {source}*{rate}"
            ending = (
                stages
                if source == staged and ((source, target) in pairs[: len(names)] or self.maybe())
                else ""
            )
            self.lines.append(f"{source} -> {target} at {rate}{ending}")
        if self.maybe(0.45):
            self.closed = []
            self.lines += [
                f"none -> S at 3*{self.term(noisy=True)}",
                f"{', '.join(names)} -> none at 0.1*{self.term(1)}",
            ]
            pairs += [("none", "S"), ("E", "none")]
            if staged != "E" and self.maybe():
                self.lines.append(f"at {self.moment() + 5}: E = E + round(4*{self.term(1)})")
        if self.maybe(0.6):
            when = self.rng.choice([f"at {self.moment()}", f"every 7 from {self.moment()}", "at 0, 3"])
            self.lines.append(f"{when}: S -> E with probability 0.5*tanh({self.term(1)})")
            if len(names) > 2:
                self.lines.append(f"{when}: S -> I with probability 0.3*lambda")
        for name, window in (
            ("C", ""),
            ("W", f" over {1 if self.kind == 'discrete' else self.number(0.3, 1)}"),
        ):
            if self.maybe(0.7):
                moves = self.rng.sample(pairs, self.rng.randint(1, 2))
                self.lines.append(f"count {name} = {', '.join(f'{a} -> {b}' for a, b in moves)}{window}")
                self.whole.append(name)
                self.observable.append(f"(0.3 + log1p({name})/4)")

    def strata(self):
        count = self.rng.choice([2, 3, 6] if self.kind != "gillespie" else [2, 3])
        mixing = [[self.number(0.1, 1) for _ in range(count)] for _ in range(count)]
        self.lines += [
            f"index g = 1 to {count}",
            f"const mix[g, g] = {mixing}",
            f"param q[g] = {[self.number(0.3, 1) for _ in range(count)]} positive",
            "state A[k] = 4 + k for k in g",
            "state B[k] ~ Poisson(k) for k in g" if self.maybe() else "state B[g] = 2",
            "let force[k] = q[k]*sum(mix[k, j]*B[j] for j in g)/(1 + sum(B)) for k in g",
            f"A[k] -> B[k] at force[k]*{self.term(1, noisy=True)} for k in g",
            f"B[k] -> A[k] at 0.3*k^0.5{self.rng.choice(['', ' in 2 stages'])} for k in g",
            f"A[k] -> A[k + 1] at 0.2 for k in 1 to {count - 1}",
            "count new[k] = A[k] -> B[k] for k in g",
        ]
        self.whole += [f"{family}[{k + 1}]" for family in ("A", "B", "new") for k in range(count)]
        self.observable.append("(0.3 + log1p(sum(new) + B[2])/4)")

    def noises(self):
        if self.maybe(0.7):
            self.lines.append(f"noise w ~ GammaNoise(0.2*tanh({self.term(1)}))")
            self.noisy_terms.append("(0.01 + w)")
        if self.maybe(0.7):
            self.lines.append(f"noise e ~ {self.law(noisy=True)[0]}")
            self.noisy_terms.append("(1.1 + tanh(e/4))")

    def real_states(self, rule):
        start = self.rng.choice(["= 0.5*c", "~ Normal(lambda, 0.3)", "~ Uniform(0, β)"])
        self.lines += [f"state X {start}", "state Y = X/2 + 1", "state M = 0 resets"]
        self.terms += ["(0.3 + expit(X))", "(1.2 + tanh(Y - 1))"]
        self.observable.append("(0.3 + tanh(M/3))")
        if self.kind == "discrete":
            self.terms += ["(0.3 + expit(lag(X, 1)))", "(0.3 + expit(lag(Y, 3)))"]
            self.lines += ["history Y = [0.3, -β, 2]"] * self.maybe()
        if rule == "next":
            self.lines += [
                f"next X = 0.6*X + {self.term(noisy=True)} - 1",
                f"next Y ~ {self.law(noisy=True)[0]}",
                f"next M = M + dt*{self.term(1, noisy=True)}",
            ]
        else:
            self.lines += [
                "noise dW ~ WhiteNoise()",
                f"d/dt X = {self.term(noisy=True)} - 0.7*X + 0.4*dW",
                f"d/dt Y = 0.5*(X - Y) + 0.2*{self.term(1)}*dW",
                f"d/dt M = {self.term(1)}",
            ]
        if self.maybe():
            self.lines.append(f"every {self.moment() + 1}: X = X/2 - Y/4")
        if (self.maybe(0.4) or self.seed % 4 == 0) and not self.ode:
            self.lines.append("reject if X > 2.1137 and Y > 1.2137")

    def write(self):
        rng, discrete = self.rng, self.kind == "discrete"
        steps = ["", " step 0.5"] if discrete else ["", " step 0.25", " step 1/7", " step 0.3"]
        self.lines += ["data by time", f"process {self.kind}{rng.choice(steps)}"]
        self.lines += rng.choice([[], ["start 0"], ["start 0"], ["start t0", "param t0 = -1 in (-3, 0)"]])
        self.observable = []
        self.parameters()
        self.time()
        if self.maybe(0.35):
            self.terms += ["(0.4 + expit(previous(y1, 0.5)/3 - 1))"] * 2
        # A map's skeleton cannot have flows, and Gillespie has nothing else.
        has_arrows = self.kind == "gillespie" or (not (discrete and self.ode) and self.maybe(0.8))
        names = self.declare_compartments() if has_arrows else []
        self.lines.append(f"let f = {self.term()}")
        self.terms.append("f")
        if self.kind != "gillespie":
            self.noises()
            if not has_arrows or self.maybe(0.6):
                self.real_states("next" if discrete or (not self.ode and self.maybe(0.3)) else "derivative")
        if has_arrows:
            self.arrows(names)
            if self.maybe(0.3):
                self.strata()
        gaps = [rng.choice([1, 1, 2] if discrete else [1, 1, 1.5, 1.13]) for _ in range(7)]
        data = {"time": np.cumsum(gaps).astype(float)}
        self.terms += self.observable * 3
        for k in (1, 2):
            law, support = self.law(2 * self.seed + k)
            self.lines.append(f"y{k} ~ {law}{' tolerance 1e-9' * self.maybe(0.2)}")
            draw = {"count": lambda: rng.randint(0, 9), "bit": lambda: rng.randint(0, 1)}.get(support)
            values = [draw() if draw else self.number(0.05, 0.95) for _ in gaps]
            data[f"y{k}"] = [np.nan if place and self.maybe(0.2) else y for place, y in enumerate(values)]
        return RandomModel(
            self.lines,
            pd.DataFrame(data),
            self.covariates,
            self.override,
            self.whole,
            self.closed,
            self.total,
        )


def random_model(seed):
    return _Writer(seed).write()
