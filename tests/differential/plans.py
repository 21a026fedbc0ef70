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
    always: frozenset[str]


FEATURES: dict[str, Feature] = {}
FINISHES: list[Callable] = []


def feature(name, *, kinds=KINDS, without=(), needs=(), always=()):
    """Register `write(draft)`. Before a `yield` it declares names and offers terms; after, it uses terms.

    It may be in the models of `kinds` but not `without`, and is in every model of `always`.
    Features run in the order of their registration. `needs` names earlier ones.
    """

    def register(write):
        FEATURES[name] = Feature(write, frozenset(kinds) - set(without), needs, frozenset(always))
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
    fits = all(kind in FEATURES[name].kinds for name in found)
    return tuple(name for name in FEATURES if name in found) if fits else None


@dataclass(frozen=True)
class Plan:
    seed: int
    kind: str
    features: tuple[str, ...]

    def draft(self, rewrites=(), site=0):
        """Each step has its own random numbers, so leaving out a feature changes little else."""
        draft, waiting = Draft(self.seed, self.kind, self.features, rewrites), []
        for name in self.features:
            draft.rng = random.Random(f"{self.seed} {name}")
            if (steps := FEATURES[name].write(draft)) is not None:
                next(steps)
                waiting.append((steps, draft.rng))
        for steps, draft.rng in waiting:
            next(steps, None)
        draft.move_to(site)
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
    """With those of the wanted features that this kind can have."""
    names = completed(kind, ())
    for name in wanted:
        names = completed(kind, (*names, name)) or names
    return Plan(seed, kind, names)


def random_plan(seed, without=()):
    rng, kind = random.Random(seed), list(KINDS)[seed % len(KINDS)]
    names = [name for name in FEATURES if name not in without]
    return plan_of(seed, kind, rng.sample(names, round(len(names) * rng.choice([0.2, 0.35, 0.6]))))


def crowded_plan(kind):
    """With every feature that this kind of process can have."""
    return plan_of(list(KINDS).index(kind), kind, FEATURES)


def possible_pairs():
    """Every two features, and every kind and feature, that one model can have."""
    return set().union(*(crowded_plan(kind).pairs() for kind in KINDS))
