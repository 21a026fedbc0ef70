"""The statistical tests behind `verify`: quiet when two laws are one, and loud when they are not."""

import numpy as np
import pytest

from pompdsl.debugging import laws
from pompdsl.debugging.evidence import Evidence

N = 2000
AWKWARD = {
    "heavy": lambda rng: rng.standard_cauchy(N),
    "rare": lambda rng: 1.0 * (rng.random(N) < 0.002),
    "skewed": lambda rng: rng.lognormal(0, 3, N),
    "missing": lambda rng: np.where(rng.random(N) < 0.5, np.nan, rng.poisson(2, N)),
}


def judged(one, other):
    evidence = Evidence()
    evidence.in_law("part", "here", one, other, 1e-9)
    evidence.conclude()
    return evidence.parts["part"]


@pytest.mark.parametrize("draw", AWKWARD.values(), ids=AWKWARD)
def test_p_values_are_not_too_small_for_awkward_laws(draw):
    rng = np.random.default_rng(1)
    least = np.array([judged({"x": draw(rng)}, {"x": draw(rng)}).least_p for _ in range(200)])
    # Two tests each, so at most 200*2*0.02 = 8 are expected.
    assert (least < 0.02).sum() <= 19


def test_rounding_is_not_a_difference():
    rng = np.random.default_rng(2)
    assert not judged({"x": np.full(N, 0.3)}, {"x": np.full(N, 0.1 + 0.2)}).problems
    assert not judged({"x": rng.poisson(1, N) * (1 + 1e-13)}, {"x": 1.0 * rng.poisson(1, N)}).problems


@pytest.mark.parametrize("feature", ["level", "spread", "correlation"])
def test_each_kind_of_difference_is_found(feature):
    x, y, u, v = np.random.default_rng(3).normal(size=(4, N))
    changed = {"level": u + 0.4, "spread": 1.5 * u, "correlation": 0.6 * v + 0.8 * u}[feature]
    problems = judged({"x": x, "y": y}, {"x": changed, "y": v}).problems
    assert any(feature in text for text in problems.values())


@pytest.mark.parametrize("size, agrees", [(5, True), (2.5, False)])
def test_draws_are_held_to_their_law(size, agrees):
    rng, evidence = np.random.default_rng(4), Evidence()
    law = laws.law("NegBinomial", {"mean": np.array(10.0), "size": np.array(5.0)})
    drawn = 1.0 * rng.negative_binomial(size, size / (size + 10), N)
    evidence.against_law("part", "y", "here", drawn, law, True, rng)
    evidence.conclude()
    assert (not evidence.parts["part"].problems) == agrees


def test_a_rounded_constant_beside_rejected_paths_is_no_difference():
    rng, evidence = np.random.default_rng(1), Evidence()
    one, other = (np.where(rng.random(2000) < 0.1, np.nan, x) for x in (1.7, np.nextafter(1.7, 2)))
    evidence.in_law("simulations", "", {"Q": one}, {"Q": other}, 1e-7)
    evidence.conclude()
    assert not evidence.parts["simulations"].problems
