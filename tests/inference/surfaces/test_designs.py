import numpy as np
import pytest
from scipy import stats

import pompdsl
from pompdsl import UsageError

BOX = {"b": (-1, 3), "a": (10, 20)}


def test_grid():
    frame = pompdsl.grid_design({"a": [1, 2], "b": range(3), "c": 7})
    assert frame.to_numpy().tolist() == [[a, b, 7] for a in (1, 2) for b in range(3)]


def test_slices():
    frame = pompdsl.slice_design({"a": 1, "b": 2, "c": 3}, {"b": [5, 6], "a": [0]})
    assert frame.to_numpy().tolist() == [[1, 5, 3, "b"], [1, 6, 3, "b"], [0, 2, 3, "a"]]


@pytest.mark.parametrize("design", [pompdsl.uniform_design, pompdsl.sobol_design])
def test_random_designs_are_uniform_and_repeatable(design):
    frame = design(BOX, 1000, seed=1)
    for name, (low, high) in BOX.items():
        assert stats.kstest(frame[name], stats.uniform(low, high - low).cdf).pvalue > 1e-4
    assert abs(frame.corr().loc["a", "b"]) < 4 / 1000**0.5
    assert design(dict(reversed(BOX.items())), 10, seed=1)[["b", "a"]].equals(frame[:10])
    fresh = design(BOX, 10)
    assert design(BOX, 10, seed=fresh.attrs["seed"]).equals(fresh) and not fresh.equals(frame[:10])


def test_sobol_points_fill_every_cell():
    frame = pompdsl.sobol_design(BOX, 64, seed=1)
    assert (np.histogram2d(frame.b, frame.a, 8, list(BOX.values()))[0] == 1).all()


def test_a_profile_design_from_a_model():
    model = pompdsl.load("linear_counts")
    frame = pompdsl.profile_design({"a": [0.08, 0.1]}, model, 4, seed=1)
    assert list(frame.a) == [0.08] * 4 + [0.1] * 4
    assert frame.b.between(6.5, 14).all() and frame.b.is_unique
    assert pompdsl.evaluate(model, pompdsl.slice_design(model, {"a": [0.1]})).loglik == pytest.approx(
        [-390.22883]
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pompdsl.grid_design({"a": []}), "finite numbers"),
        (lambda: pompdsl.grid_design({str(k): range(100) for k in range(9)}), "memory"),
        (lambda: pompdsl.uniform_design({"a": (2, 1)}, 5), "low to high"),
        (lambda: pompdsl.sobol_design({}, 5), "range to draw from"),
        (lambda: pompdsl.slice_design({"a": 1}, {"b": [1]}), "no value for `b`"),
        (lambda: pompdsl.profile_design({"c": [1]}, BOX, 2, spread="grid"), "sobol, uniform"),
    ],
)
def test_bad_designs(call, words):
    with pytest.raises(UsageError, match=words):
        call()
