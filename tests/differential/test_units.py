"""Every feature inside a unit."""

import pytest

from differential.draft import KINDS
from differential.judging import Version
from differential.plans import crowded_plan, plan_of, random_plan
from differential.units import units_as_series, units_as_strata


@pytest.mark.parametrize(
    "plan",
    [crowded_plan("discrete"), *(pytest.param(random_plan(n), marks=pytest.mark.slow) for n in range(1, 12))],
    ids=lambda p: p.kind,
)
def test_a_unit_is_its_own_series(plan):
    units_as_series(Version(plan))


def test_coupled_units_are_strata():
    features = ["strata", "covariate lags", "state lags", "assignments", "dates", "censoring"]
    units_as_strata(Version(plan_of(1, "map", features)), coupled=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "coupled"), [*((kind, False) for kind in KINDS), ("euler", True), ("discrete", True)]
)
def test_units_with_every_feature_are_strata(kind, coupled):
    units_as_strata(Version(crowded_plan(kind)), coupled)
