"""Which features a seed's model has, and how they are put together."""

import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass

from .draft import KINDS, Draft


@dataclass(frozen=True)
class Feature:
    write: Callable
    kinds: frozenset[str]
    needs: tuple[str, ...]
    excludes: tuple[str, ...]
    always: frozenset[str]


FEATURES: dict[str, Feature] = {}
FINISHES: list[Callable] = []


def feature(name, *, kinds=KINDS, without=(), needs=(), excludes=(), always=()):
    """Register `write(draft)`. Before a `yield` it declares names and offers terms; after, it uses terms.

    It may be in the models of `kinds` but not `without`, and is in every model of `always`.
    Features run in the order of their registration. `needs` and `excludes` name other features.
    """

    def register(write):
        FEATURES[name] = Feature(write, frozenset(kinds) - set(without), needs, excludes, frozenset(always))
        return write

    return register


def finish(step):
    """Register `step(draft)` to run after the features, in order: a rewrite of the whole model or its files."""
    FINISHES.append(step)
    return step


def completed(kind, names):
    """With all that they need, in order. None if no model of this kind can have them all."""
    found = {*names, *(name for name, one in FEATURES.items() if kind in one.always)}
    for name in reversed(FEATURES):
        found.update(FEATURES[name].needs if name in found else ())
    fits = all(kind in FEATURES[name].kinds and found.isdisjoint(FEATURES[name].excludes) for name in found)
    return tuple(name for name in FEATURES if name in found) if fits else None


@dataclass(frozen=True)
class Plan:
    seed: int
    kind: str
    features: tuple[str, ...]

    def draft(self, rewrites=()):
        """Each step has its own random numbers, so leaving out a feature changes little else."""
        draft, waiting = Draft(self.seed, self.kind, self.features, rewrites), []
        for name in self.features:
            draft.rng = random.Random(f"{self.seed} {name}")
            if (steps := FEATURES[name].write(draft)) is not None:
                next(steps)
                waiting.append((steps, draft.rng))
        for steps, draft.rng in waiting:
            next(steps, None)
        for step in FINISHES:
            draft.rng = random.Random(f"{self.seed} {step.__name__}")
            step(draft)
        return draft

    def pairs(self):
        return set(itertools.combinations((self.kind, *self.features), 2))

    def smaller(self):
        """Every plan with one feature less."""
        for name in reversed(self.features):
            rest = tuple(other for other in self.features if other != name)
            if completed(self.kind, rest) == rest:
                yield Plan(self.seed, self.kind, rest)


def plan_of(seed, kind, wanted):
    """With as many of the wanted features as can go together, the earliest first."""
    names = completed(kind, ())
    for name in wanted:
        names = completed(kind, (*names, name)) or names
    return Plan(seed, kind, names)


def random_plan(seed, without=()):
    rng, kind = random.Random(seed), list(KINDS)[seed % len(KINDS)]
    names = [name for name in FEATURES if name not in without]
    return plan_of(seed, kind, rng.sample(names, round(len(names) * rng.choice([0.2, 0.35, 0.6]))))


def possible_pairs():
    """Every two features, and every kind and feature, that one model can have."""
    found = set()
    for kind in KINDS:
        for pair in itertools.combinations(FEATURES, 2):
            if names := completed(kind, pair):
                found |= Plan(0, kind, names).pairs()
    return found


def covering_plans():
    """A few plans that have every possible pair between them, chosen greedily."""
    plans, open_pairs = [], possible_pairs()
    while open_pairs:
        wanted = dict.fromkeys(name for pair in sorted(open_pairs) for name in pair if name in FEATURES)
        options = [plan_of(len(plans), kind, wanted) for kind in KINDS]
        plans.append(max(options, key=lambda plan: len(plan.pairs() & open_pairs)))
        open_pairs -= plans[-1].pairs()
    return plans
