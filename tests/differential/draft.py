"""A random model while it is being written: what features and rewrites work on."""

import random
import re
from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np
import pandas as pd

# The kind in the file, and the kind that overrides it. Some of `ode` are the skeletons of an `euler`.
KINDS = {
    "euler": ("euler", None),
    "discrete": ("discrete", None),
    "gillespie": ("gillespie", None),
    "ode": ("ode", None),
    "stiff": ("ode", None),
    "map": ("discrete", "ode"),
}
# Where a term may stand, and the terms that each place may use.
PLACES = {
    "fixed": ("fixed",),
    "initial": ("fixed", "initial"),
    "event": ("fixed", "initial", "event"),
    "rate": ("fixed", "initial", "event", "rate"),
    "observation": ("fixed", "initial", "event", "observation"),
}
# Each keeps positive, moderate terms so.
FORMS = (
    "{}*{}",
    "({} + {})/2",
    "{}/(0.3 + {})",
    "sqrt({})",
    "0.2 + log1p({})",
    "exp(-0.4*{})",
    "{}^0.7",
    "(1 + {})^-1",
    "1.2 + cos({})",
    "0.3 - expm1(-{})",
    "0.2 + logit(0.5 + 0.3*tanh({}))",
    "(0.5 + tanh({}))^(0.5 + tanh({}))",
)
KINKED_FORMS = ("min({}, {})", "max({}, {}, 0.4)", "0.3 + abs({} - {})")
# Each takes two positive terms. The second item says what values it can give.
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
COUNT_LAWS = tuple(law for law in LAWS if law[1] == "count")
_STRATUM = re.compile(r"\bk\b")


@dataclass
class Table:
    """A file to be. Its column `time`, if it has one, is on the model's axis until a calendar relabels it."""

    opening: str  # the statement that reads it, with {} for the file's name
    frame: pd.DataFrame
    by: str = "time"
    clauses: list[str] = field(default_factory=list)
    role: str = "data"  # or "covariate", "cases" for a line list, "values"
    across: str = ""  # the column to write with its times in the header


class Draft:
    """One model under one set of rewrites. No random choice may depend on which rewrites are on.

    Features write `S{m.k}` for a name that has strata when the model does, and `k` for the stratum.
    """

    def __init__(self, seed, kind, features, rewrites=()):
        self.seed, self.kind, self.features, self.rewrites = seed, kind, features, rewrites
        self.declared, self.override = ("euler", "ode") if kind == "ode" and seed % 4 == 1 else KINDS[kind]
        self.on_grid, self.skeleton = self.declared == "discrete", "ode" in KINDS[kind]
        self.rng = random.Random(seed)
        self.offered = {}  # the rewrites that this model has, and whether each keeps a seed's draws
        self.statements, self.tables, self.labels, self.k = [], [], [], ""
        self.arrows, self.moves, self.counts, self.stages = [], [], [], {}
        self.sizes = {}  # of the compartments, at the start
        self.whole, self.total = [], None  # families that hold individuals; a closed population's size
        self.unlike = set()  # observations whose simulations a rewrite changes, though not the likelihood
        self.renamings = []  # each takes a name in the results one rewrite back
        self._terms = {place: [] for place in PLACES}
        self._used = set()
        self.moves_at_five = False  # then no other event may set a compartment
        self.shift = 1000 if self.rewriting("time shifted") else 0
        self.scale = 4 if self.rewriting("time rescaled") else 1
        # Some series run over a leap day, or a year of 53 weeks.
        year, day = self.rng.choice([2014, 2015, 2019, 2020, 2023]), self.rng.choice([52, 330, 345, 360])
        self.origin = date(year, 1, 1) + timedelta(day)
        gaps, self.even = [1] * 8, self.maybe(0.6) or "delays" in features
        if not self.even:
            gaps = [self.rng.choice([1, 1, 2] if self.on_grid else [1, 1, 1.5, 1.125]) for _ in gaps]
        self.times = np.cumsum(gaps).astype(float)
        self.data = pd.DataFrame({"time": self.times * self.scale + self.shift})
        self.dated = False  # the model speaks of dates, so its data must

    # Rewrites

    def rewriting(self, name, *, same_draws=True):
        """Offer a rewrite, and say whether it is on. Without `same_draws` it keeps only the law."""
        self.offered[name] = same_draws
        return name in self.rewrites

    def spelt(self, name, usual, by_hand, *, same_draws=True):
        return by_hand if self.rewriting(name, same_draws=same_draws) else usual

    def original_name(self, name):
        for renaming in reversed(self.renamings):
            name = renaming(name)
        return name

    def move_to(self, site):
        """Another unit has the same statements, but its inner rows in another order, and larger covariates."""
        if site:
            order = [0, 1, *np.roll(np.arange(2, 7), site), 7]
            self.data = self.data.iloc[order].reset_index(drop=True).assign(time=self.data.time)
        for table in (table for table in self.tables if table.role == "covariate"):
            table.frame.iloc[:, 1:] += site / 4

    # Chance

    def maybe(self, chance=0.5):
        return self.rng.random() < chance

    def number(self, low, high):
        return round(self.rng.uniform(low, high), 3)

    def numbers(self, count, low, high):
        return [self.number(low, high) for _ in range(count)]

    def some_time(self):
        """Often a whole number, so that it meets an observation or another event."""
        return self.rng.randint(1, 4) if self.on_grid or self.maybe(0.4) else self.number(0.3, 4)

    # Time, which a rewrite may shift or rescale

    @property
    def t(self):
        return f"((t - {self.shift})/{self.scale})" if self.shift or self.scale != 1 else "t"

    def moment(self, time):
        return f"{self.span(time)} + {self.shift}" if self.shift else self.span(time)

    def span(self, length):
        return f"{self.scale}*({length})" if self.scale != 1 else f"{length}"

    def per_time(self, rate):
        return f"({rate})/{self.scale}" if self.scale != 1 else f"{rate}"

    # Terms: positive and moderate, so that no model meets a fault

    def offer(self, place, *terms):
        """Each is sure to be used, in this place or a later one."""
        self._terms[place] += [f"({term})" for term in terms]

    def term(self, place, depth=1):
        if depth and self.maybe(0.7):
            # Every kink costs the interpreter's ODE solver many steps.
            form = self.rng.choice(KINKED_FORMS if self.maybe(0.03 if self.skeleton else 0.2) else FORMS)
            return f"({form.format(*(self.term(place, depth - 1) for _ in range(form.count('{}'))))})"
        slots = self._slots(place)
        slot = self.rng.choice([slot for slot in slots if slot not in self._used] or slots)
        self._used.add(slot)
        return self._terms[slot[0]][slot[1]]

    def leftovers(self, place):
        """The mean of the terms that nothing has used yet."""
        slots = [slot for slot in self._slots(place) if slot not in self._used]
        self._used.update(slots)
        return f"({' + '.join(['1', *(self._terms[pool][n] for pool, n in slots)])})/{len(slots) + 1}"

    def _slots(self, place):
        return [(pool, n) for pool in PLACES[place] for n in range(len(self._terms[pool]))]

    def law(self, place, laws=LAWS):
        form, support = self.rng.choice(laws)
        return form.format(*(self.term(place) for _ in range(form.count("{}")))), support

    # Statements

    def say(self, *statements):
        """Any stratum that they mention is the last."""
        self.statements += [_STRATUM.sub(str(len(self.labels)), statement) for statement in statements]

    def each(self, *statements):
        """Once for each stratum."""
        for statement in statements:
            if not self.labels:
                self.statements.append(statement)
            elif self.written_out:
                self.statements += [_STRATUM.sub(str(label), statement) for label in self.labels]
            else:
                self.statements.append(f"{statement} for k in g")

    @property
    def written_out(self):
        return bool(self.labels) and self.rewriting("strata written out", same_draws=False)

    def members(self, name):
        return [name.replace("[k]", f"[{label}]") for label in self.labels] if "[k]" in name else [name]

    def observe(self, name, law, support, *, missing=0.2):
        """With made-up data. The first value is always there."""
        (self.each if "[k]" in name else self.say)(f"{name} ~ {law}")
        for column in self.members(name):
            most = {"count": 9, "bit": 1}.get(support)
            values = [self.rng.randint(0, most) if most else self.number(0.05, 0.95) for _ in self.times]
            self.data[column] = [np.nan if n and self.maybe(missing) else y for n, y in enumerate(values)]
