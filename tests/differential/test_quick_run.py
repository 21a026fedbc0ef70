"""The quick run: one model in which every two features meet, and smaller ones of the other kinds."""

import itertools
from dataclasses import replace

import pytest

from differential.draft import KINDS
from differential.judging import Interpreted, Trial, Version, failures
from differential.plans import FEATURES, crowded_plan, plan_of, random_plan
from pompdsl.language.distributions import DISTRIBUTIONS

PLANS = [
    crowded_plan("discrete"),
    plan_of(0, "euler", ["stages", "moves", "windows", "gamma noise"]),
    plan_of(1, "gillespie", ["stages", "reactions", "covariate lags"]),
    plan_of(5, "ode", ["stages", "dates", "delays"]),
]
each_plan = pytest.mark.parametrize("plan", PLANS, ids=lambda plan: plan.kind)


def assert_none(found):
    reports = [trial.report(problem) for trial, problem in found]
    assert not reports, "\n\n".join(reports)


def test_every_two_features_meet():
    """A stiff equation is what makes a model of the kind `stiff`, so only the slow test crowds it."""
    names = [name for name in FEATURES if name != "stiffness"]
    assert set(itertools.combinations(names, 2)) <= set().union(*(plan.pairs() for plan in PLANS))


def test_every_term_that_a_feature_offers_is_used():
    """Otherwise two features could share a model and never touch."""
    assert [plan.draft().leftovers(place) for plan in PLANS for place in ("rate", "observation")] == [
        "(1)/1"
    ] * 8


def test_the_long_run_reaches_every_distribution():
    text = "".join("\n".join(random_plan(seed).draft().statements) for seed in range(40))
    assert [name for name in DISTRIBUTIONS if f" {name}(" not in text] == []


def test_a_seed_gives_one_model_and_every_rewrite_changes_it():
    original = Version(PLANS[0])
    assert Version(PLANS[0]).files == original.files
    assert [
        name for name in original.draft.offered if Version(PLANS[0], [name]).files == original.files
    ] == []


@each_plan
def test_the_interpreter_agrees(plan):
    assert_none(failures(plan, checks=("invariants", "interpreter"), share=0))


@pytest.mark.parametrize("plan", [PLANS[0], PLANS[-1]], ids=lambda plan: plan.kind)
def test_rewrites_keep_the_likelihood(plan):
    assert_none(failures(plan, checks=(), runner=Interpreted))


@pytest.mark.slow
def test_compiled_rewrites_and_the_per_particle_form():
    assert_none(failures(plan_of(1, "map", ["state lags", "covariate lags"]), share=0.8))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_feature_under_every_kind(kind):
    assert_none(failures(crowded_plan(kind)))


LAYOUTS = ("split across files", "long table", "line list", "zero rows left out", "running totals")
LAYOUTS += ("times in the header", "missing spelt X", "rows reordered", "values from files")


@pytest.mark.parametrize("seed, calendar", list(enumerate(["dates", "iso weeks", "epi weeks"])))
def test_every_layout_under_every_calendar_gives_one_likelihood(seed, calendar):
    plan = plan_of(seed, "map", ["values from files", "covariates"])
    plan = next(even for n in range(seed, 99, 4) if (even := replace(plan, seed=n)).draft().even)
    original = Interpreted(plan)
    assert set(LAYOUTS) <= set(original.draft.offered)
    trials = [Trial(plan, "", tuple(filter(None, [name, calendar])), Interpreted) for name in LAYOUTS]
    assert_none((trial, problem) for trial in trials if (problem := trial.problem(original)))
