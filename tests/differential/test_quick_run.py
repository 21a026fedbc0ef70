"""The quick run: a few crowded models that have every pair of features between them."""

import pytest

from differential.draft import KINDS
from differential.judging import Interpreted, Trial, Version, failures
from differential.plans import FEATURES, covering_plans, plan_of, possible_pairs, random_plan
from pompdsl.language.distributions import DISTRIBUTIONS

PLANS = covering_plans()
each_plan = pytest.mark.parametrize("plan", PLANS, ids=lambda plan: f"{plan.seed} {plan.kind}")


def assert_none(found):
    reports = [trial.report(problem) for trial, problem in found]
    assert not reports, "\n\n".join(reports)


def test_every_pair_of_features_meets_and_every_feature_meets_every_kind():
    met = set().union(*(plan.pairs() for plan in PLANS))
    names = list(FEATURES)
    pairs = {(a, b) for n, a in enumerate(names) for b in names[n + 1 :]}
    pairs |= {(kind, name) for name, feature in FEATURES.items() for kind in feature.kinds}
    assert met == possible_pairs()
    # What is left cannot be written: the two exclude each other, or have no kind of process in common.
    for a, b in pairs - met:
        kinds = [{name} if name in KINDS else usable_kinds(name) for name in (a, b)]
        assert not kinds[0] & kinds[1] or a in FEATURES[b].excludes, (a, b)


def usable_kinds(name):
    return FEATURES[name].kinds.intersection(*map(usable_kinds, FEATURES[name].needs))


def test_the_long_run_reaches_every_distribution():
    text = "".join(Version(random_plan(seed)).files["model.pomp"] for seed in range(40))
    assert [name for name in DISTRIBUTIONS if f" {name}(" not in text] == []


def test_a_seed_gives_one_model_and_every_rewrite_changes_it():
    for plan in PLANS[:4]:
        original = Version(plan)
        assert Version(plan).files == original.files
        assert [
            name for name in original.draft.offered if Version(plan, [name]).files == original.files
        ] == []


@each_plan
def test_the_interpreter_agrees(plan):
    assert_none(failures(plan, checks=("invariants", "interpreter"), share=0))


@each_plan
def test_rewrites_keep_the_likelihood(plan):
    assert_none(failures(plan, checks=(), runner=Interpreted))


@pytest.mark.parametrize("kind", ["euler", "ode"])
def test_compiled_rewrites_and_the_per_particle_form(kind):
    assert_none(failures(plan_of(1, kind, ["stages", "counts", "covariate lags"]), share=0.8))


LAYOUTS = ("split across files", "long table", "line list", "zero rows left out", "running totals")
LAYOUTS += ("times in the header", "missing spelt X", "rows reordered", "values from files")


@pytest.mark.parametrize("seed, calendar", enumerate(["", "dates", "iso weeks", "epi weeks"]))
def test_every_layout_under_every_calendar_gives_one_likelihood(seed, calendar):
    plan = plan_of(seed, "map", ["values from files", "covariates"])
    original = Interpreted(plan)
    assert set(LAYOUTS) <= set(original.draft.offered)
    trials = [Trial(plan, "", tuple(filter(None, [name, calendar])), Interpreted) for name in LAYOUTS]
    assert_none((trial, problem) for trial in trials if (problem := trial.problem(original)))
