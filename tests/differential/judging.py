"""The checks that every random model must pass, and the report of one that does not."""

import random
import re
import shlex
import tempfile
import traceback
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import sympy

import pompdsl
from pompdsl.debugging.evidence import Evidence
from pompdsl.debugging.preparation import interpreter_for
from pompdsl.engine.paths import exact_log_likelihoods
from pompdsl.model.model import system_of

from .layouts import files_of
from .plans import Plan

_PATHS, _PARTICLES, _FILTERS = 2000, 64, 64


class Disagreement(AssertionError):
    pass


def require(fine, problem):
    if not fine:
        raise Disagreement(problem)


class Version:
    """A plan's model under some rewrites."""

    def __init__(self, plan, rewrites=()):
        self.plan, self.draft = plan, plan.draft(rewrites)
        self.files = files_of(self.draft)
        self.simulated, self.log_likelihoods = cache(self.simulated), cache(self.log_likelihoods)

    def save(self, folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, text in self.files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        return Path(folder, "model.pomp")

    @cached_property
    def model(self):
        with tempfile.TemporaryDirectory() as folder:
            return pompdsl.load(self.save(folder), process=self.draft.override)

    @cached_property
    def order_of_draws(self):
        """Independent draws are made as their arguments become ready, so an expression's form can reorder them."""
        return re.findall(r"\b(?:sample_\w+|leave\w*|split)\(block, ([^,]+)", self.model.code())

    def paths(self, count, seed):
        """Under the names that the model had before any rewrite, with stages added up."""
        found = {}
        for name, paths in self.simulated(count, seed).items():
            name = self.draft.original_name(name)
            found[name] = found.get(name, 0) + paths
        return found

    def simulated(self, count, seed):
        result = pompdsl.simulate(self.model, count, seed=seed, threads=1)
        return result.states | result.observations

    def log_likelihoods(self, count, seed):
        """Independent estimates, each from a small filter."""
        return pompdsl.pfilter(self.model, _PARTICLES, count, seed=seed, threads=1).replicates


class Interpreted(Version):
    """Run by the interpreter, which spares compiling but tests only the resolver and the data reader."""

    order_of_draws = ()

    def _interpreter(self, seed):
        return interpreter_for(system_of(self.model), np.random.default_rng(seed))

    def simulated(self, count, seed):
        interpreter, moments = self._interpreter(seed), []
        for rows, observed in interpreter.simulate(self._few(count), interpreter.data.times[:3]):
            scope = interpreter.scope(rows, np.nan)
            moments.append(
                {name: scope.each(sympy.Symbol(name)) for name in self.model.state_names} | observed
            )
        return {name: np.column_stack([moment[name] for moment in moments]) for name in moments[0]}

    def log_likelihoods(self, count, seed):
        """Each along one path."""
        times = (
            len(self.draft.times) if self.plan.kind in ("euler", "discrete", "map") else 4
        )  # the rest are slow
        return self._interpreter(seed).weigh(self._few(8 * count), times)

    def _few(self, count):
        """From 16 up, the solver works to a looser tolerance."""
        return min(max(count, 16), 96 if self.draft.skeleton else 500)


# Each check takes a version, and raises if it fails.


def invariants(version):
    """Compartments stay whole and never negative, and a closed population keeps its size."""
    draft, paths = version.draft, version.paths(200, version.plan.seed)
    states = {name: paths[name] for name in version.model.state_names}
    living = ~np.isnan(next(iter(states.values())))
    require(living.any(), "Every path was rejected.")
    for name, values in ((name, values[living]) for name, values in states.items()):
        require(np.isfinite(values).all(), f"{name} is not finite.")
        if name.partition("[")[0] in draft.whole:
            fine = values >= -1e-6 if draft.skeleton else (values >= 0) & (values % 1 == 0)
            require(fine.all(), f"{name} reaches {values[~fine][:1]}.")
    if draft.total is not None:
        totals = sum(values[living] for name, values in states.items() if name.partition("[")[0] in "SER")
        require(
            np.allclose(totals, draft.total, 1e-9 * draft.skeleton, 0), "The population is not conserved."
        )


def interpreter(version, *, per_particle=False):
    result = pompdsl.verify(version.model, 600, per_particle=per_particle, seed=version.plan.seed)
    require(result.passed and not result.warnings, str(result))
    traced = pompdsl.trace(version.model, 3, seed=version.plan.seed)
    require(traced.fault is None, str(traced))


def both_forms(version):
    """The interpreter also judges the code in which each particle has its own parameters."""
    interpreter(version, per_particle=True)
    if version.model.is_deterministic:
        system, shrink = system_of(version.model), np.array([1, 0.93, 0.85])
        held = [parameter.name for parameter in system.resolved.parameters if parameter.simplex]
        held += ["t0"] * version.draft.on_grid
        table = {name: value * shrink for name, value in system.params.items() if name not in held}
        together = exact_log_likelihoods(system.compiled, system.values(), table).log_likelihoods
        rows = [{name: column[n] for name, column in table.items()} for n in range(len(shrink))]
        singly = [pompdsl.pfilter(version.model, params=row, threads=1).loglik for row in rows]
        require(np.allclose(together, singly, 1e-6), f"Side by side: {together}. Singly: {singly}.")


CHECKS = {check.__name__: check for check in (invariants, interpreter, both_forms)}


def same_likelihood(one, other, names):
    """Exactly, if nothing is random or the rewrites keep a seed's draws; otherwise in law."""
    seed, evidence = one.plan.seed, Evidence()
    same_draws = all(other.draft.offered.get(name, True) for name in names)
    same_draws = same_draws and one.order_of_draws == other.order_of_draws
    # `previous` feeds a simulated observation back into the states.
    fixed_paths = one.model.is_deterministic and (same_draws or "previous" not in one.plan.features)
    precision = 2e-5 if one.draft.skeleton and not one.draft.on_grid else 1e-8
    if same_draws or one.model.is_deterministic:
        first, second = (version.log_likelihoods(2, seed) for version in (one, other))
        require(np.isfinite(first).any(), "The data are impossible, so the comparison says nothing.")
        evidence.exactly("filter", "The log likelihood", "", second, first, precision * (1 + np.abs(first)))
    else:
        first, second = (
            version.log_likelihoods(_FILTERS, seed + n) for n, version in enumerate((one, other))
        )
        sides = ({"the log likelihood": np.maximum(side, -1e6)} for side in (second, first))
        evidence.in_law("filter", "", *sides, precision)
    count = 12 if same_draws or fixed_paths else _PATHS
    first, second = one.paths(count, seed), other.paths(count, seed + (not same_draws))
    shared = [name for name in first if name in second and name not in other.draft.unlike]
    for place in (0, 2, -1):
        where = f"at observation {place}"
        sides = [{name: side[name][:, place] for name in shared} for side in (second, first)]
        exact = [name for name in shared if fixed_paths and name in one.model.state_names]
        for name in shared if same_draws and not one.draft.skeleton else exact:
            allowed = precision * (1 + np.abs(sides[1][name]))
            evidence.exactly("simulations", name, where, sides[0][name], sides[1][name], allowed)
        evidence.in_law("simulations", where, *sides, 10 * precision)
    evidence.conclude()
    problems = [text for part in evidence.parts.values() for text in part.problems.values()]
    text = "\n".join(problems[:4]).replace("compiled", "rewritten").replace("interpreted", "as first written")
    require(not problems, text)


@dataclass(frozen=True)
class Trial:
    """One check of a plan's model, or its comparison with a rewritten one."""

    plan: Plan
    check: str = ""
    rewrites: tuple[str, ...] = ()
    runner: type[Version] = Version

    def problem(self, original=None):
        """What goes wrong, or None."""
        try:
            original = original or self.runner(self.plan)
            if self.check:
                CHECKS[self.check](original)
            else:
                same_likelihood(original, type(original)(self.plan, self.rewrites), self.rewrites)
        except (Disagreement, pompdsl.PompError) as problem:
            return f"{type(problem).__name__}: {problem}"
        except Exception:
            return traceback.format_exc()
        return None

    def shrunk(self, *, features=True):
        """Without each rewrite and feature that the failure does not need."""
        trial, tried = self, set()
        for name in self.rewrites:
            smaller = replace(trial, rewrites=tuple(other for other in trial.rewrites if other != name))
            trial = smaller if smaller.rewrites and smaller.problem() else trial
        while features and (plans := [p for p in trial.plan.smaller() if _lost(trial.plan, p) not in tried]):
            tried.add(_lost(trial.plan, plans[0]))
            smaller = replace(trial, plan=plans[0])
            trial = smaller if smaller.problem() else trial
        return trial

    @property
    def command(self):
        options = {"--features": self.plan.features, "--rewrites": self.rewrites, "--check": [self.check]}
        words = [word for flag, names in options.items() if any(names) for word in (flag, ",".join(names))]
        words += ["--interpreted"] * (self.runner is Interpreted)
        return f"python -m tests.differential --seed {self.plan.seed} --kind {self.plan.kind} {shlex.join(words)}"

    def report(self, problem):
        texts = [
            Version(self.plan, names).files["model.pomp"] for names in dict.fromkeys([(), self.rewrites])
        ]
        models = "\nRewritten:\n".join(texts)
        return f"{problem}\n\n{models}\nTo repeat it (add --shrink, or --save FOLDER):\n{self.command}"


def _lost(plan, smaller):
    return frozenset(plan.features) - frozenset(smaller.features)


def rewrite_sets(version, share):
    """Random sets of the model's rewrites: one that keeps the draws, and one that need not."""
    rng, offered = random.Random(version.plan.seed), version.draft.offered
    keeping = [name for name, same_draws in offered.items() if same_draws and rng.random() < share]
    others = [name for name, same_draws in offered.items() if rng.random() < share / (1 + same_draws)]
    return [tuple(names) for names in (keeping, others) if names]


def failures(plan, *, checks=("invariants", "both_forms"), runner=Version, share=0.6):
    """Each trial of the plan's model that fails, with its problem."""
    original = runner(plan)
    trials = [Trial(plan, check, runner=runner) for check in checks]
    trials += [Trial(plan, "", names, runner) for names in rewrite_sets(original, share)]
    for trial in trials:
        if problem := trial.problem(original):
            yield trial, problem
            if "model" not in vars(original):  # it does not even load
                return
