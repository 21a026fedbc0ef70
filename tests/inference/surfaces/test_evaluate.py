import pickle

import numpy as np
import pandas as pd
import pytest
from model_support import model_of
from scipy import optimize, stats

import pompdsl
from pompdsl import UsageError

Y = np.array([1.9, 0.4, 2.6, 1.1, 0.2, 1.7])
HIDDEN = "process discrete\nconst s = 1\nparam m = 1\nstate X = 0\nnext X ~ Normal(m, s)\ny ~ Normal(X, 1)"
SIMPLEX = (
    "param (p, q, r) = (0.2, 0.3, 0.5) in simplex\nx ~ Poisson(60*p)\ny ~ Poisson(60*q)\nz ~ Poisson(60*r)"
)


@pytest.fixture(scope="module")
def linear():
    return pompdsl.load("linear_counts")


@pytest.fixture(scope="module")
def hidden():
    return model_of(HIDDEN, y=Y)


def linear_loglik(model, a, b):
    x, y = model.data.to_numpy().T
    return stats.poisson.logpmf(y, np.multiply.outer(np.asarray(a), x) + np.asarray(b)[..., None]).sum(-1)


def hidden_loglik(m, s):
    return stats.norm.logpdf(Y, m, np.hypot(s, 1)).sum()


def test_exact_likelihoods_across_batches(linear):
    table = pompdsl.uniform_design(linear, 4500, seed=1)
    result = pompdsl.evaluate(linear, table)
    truth = linear_loglik(linear, table.a, table.b)
    assert result.loglik == pytest.approx(truth, rel=1e-10)
    assert result.params == dict(table.iloc[truth.argmax()])
    assert result.warnings == () and not result.se.any()


def test_filtered_likelihoods_match_the_exact_ones(hidden):
    table = pompdsl.grid_design({"m": [0, 1.3, 2], "s": [0.5, 1.5]})
    result = pompdsl.evaluate(hidden, table, 2000, 20, seed=1, threads=1)
    truth = [hidden_loglik(m, s) for m, s in table.to_numpy()]
    assert (np.abs(result.loglik - truth) < stats.t.isf(1e-5, 19) * result.se).all()
    assert result.se.max() < 0.05
    assert np.array_equal(
        pompdsl.evaluate(hidden, table, 2000, 20, seed=1, threads=3).replicates, result.replicates
    )


def test_each_standard_error_is_honest_or_said_not_to_be(hidden):
    for particles, m, noisy in ((200, 1.3, False), (20, 7, True)):
        result = pompdsl.evaluate(hidden, {"m": [m] * 200, "s": [1] * 200}, particles, 5, seed=1)
        held = np.abs(result.loglik - hidden_loglik(m, 1)) <= 2 * result.se
        assert (held | ~result.reliable).mean() > 0.9 - 3 * np.sqrt(0.09 / 200)
        assert (result.reliable.mean() < 0.5) == noisy == any("too noisy" in w for w in result.warnings)
    assert "unreliable" in str(result) and not all(result.to_dict()["reliable"])


def test_equal_rows_get_independent_filters(hidden):
    assert len(set(pompdsl.evaluate(hidden, {"m": [1] * 5}, 100, 1, seed=1).loglik)) == 5


def test_a_constant_carries_those_that_follow_from_it():
    model = model_of(
        "const D = 2, rate = 10/D\nparam m = 1 positive\nlet mean = m*rate\ny ~ Poisson(mean)", y=[4, 6]
    )
    frame = pompdsl.evaluate(model, {"D": [1, 2, 5]}).to_frame()
    assert list(frame["rate"]) == list(frame["mean"]) == [10, 5, 2]
    assert list(frame["loglik"]) == pytest.approx([stats.poisson.logpmf([4, 6], m).sum() for m in (10, 5, 2)])


def test_bad_rows_are_explained_and_the_rest_go_on():
    model = model_of("param m = 1 positive\nparam c = 0\ny ~ Poisson(m + c)", y=[4, 6])
    result = pompdsl.evaluate(model, {"m": [5, -1, 1, np.nan, 2, 1], "c": [0, 9, -3, 0, 1, -7]})
    assert list(result.status) == ["ok", "outside domain", "fault", "outside domain", "ok", "fault"]
    assert result.loglik[[0, 4]] == pytest.approx([stats.poisson.logpmf([4, 6], m).sum() for m in (5, 3)])
    assert np.isnan(result.loglik[[1, 2, 3, 5]]).all()
    outside, fault = result.warnings
    assert "2 of 6" in outside and "`m`" in outside and "number 2, it is -1" in outside
    assert "2 of 6" in fault and "number 3" in fault and "c = -3" in fault


def test_a_filtered_row_that_faults(hidden):
    result = pompdsl.evaluate(hidden, {"s": [1, -1, 2]}, 100, 2, seed=1)
    assert list(result.status) == ["ok", "fault", "ok"]
    assert "s = -1" in result.warnings[0]


def test_no_row_can_be_run(linear):
    result = pompdsl.evaluate(linear, {"a": [-1, -2]})
    assert result.params == {} and "No point" in repr(result) and result.plot().axes


def test_the_rest_of_a_simplex_shares_what_is_left():
    result = pompdsl.evaluate(model_of(SIMPLEX, x=[9], y=[19], z=[29]), {"p": [0.6, 1.2]})
    assert result.params == pytest.approx({"p": 0.6, "q": 0.15, "r": 0.25})
    assert list(result.status) == ["ok", "outside domain"]


def test_forms_of_table(linear, tmp_path):
    (tmp_path / "sets.csv").write_text("a;b;note\n0,1;10;first\n0,09;11;second\n")
    truth = linear_loglik(linear, [0.1, 0.09], [10, 11])
    rows = [{"a": 0.1, "b": 10}, {"a": 0.09, "b": 11}]
    for table in (rows, pd.DataFrame(rows).set_index("a"), tmp_path / "sets.csv"):
        result = pompdsl.evaluate(linear, table)
        assert result.loglik == pytest.approx(truth)
    assert list(result.to_frame()["note"]) == ["first", "second"]
    again = pompdsl.evaluate(linear, result.to_frame())
    assert again.warnings == () and again.to_frame().equals(result.to_frame())
    result.save(tmp_path / "sets.nc")
    assert list(result.to_inference_data().sample_stats["loglik"]) == list(result.loglik)


def test_a_misspelt_column_is_not_passed_over(linear):
    assert "meant to be `b`" in pompdsl.evaluate(linear, {"a": [0.1], "B": [12]}).warnings[0]
    for table, words in (
        ({"z": [1]}, "No column"),
        ({"a": ["x"]}, "numbers"),
        ({"a": []}, "no rows"),
        (3, "DataFrame"),
    ):
        with pytest.raises(UsageError, match=words):
            pompdsl.evaluate(linear, table)


def test_a_store_keeps_filtered_rows(hidden, tmp_path):
    table = pompdsl.uniform_design({"m": (0, 2)}, 70, seed=1)
    pompdsl.evaluate(hidden, table[:55], 100, 2, seed=4, store=tmp_path)
    resumed = pompdsl.evaluate(hidden, table, 100, 2, store=tmp_path)
    assert np.array_equal(resumed.replicates, pompdsl.evaluate(hidden, table, 100, 2, seed=4).replicates)
    assert sorted(pompdsl.results(tmp_path).to_frame()["loglik"]) == sorted(resumed.loglik)


@pytest.mark.parametrize("scale", ["natural", "estimation"])
def test_scipy_finds_the_maximum(linear, scale):
    cost = pickle.loads(pickle.dumps(pompdsl.loglik_function(linear, scale=scale, negative=True)))
    assert cost.names == ("a", "b") and cost(cost.start) == pytest.approx(390.22883)
    found = optimize.minimize(cost, cost.start, method="Nelder-Mead", bounds=cost.bounds)
    assert cost.params(found.x) == pytest.approx({"a": 0.094974, "b": 10.3666}, rel=2e-3)
    assert all(low < x < high for x, (low, high) in zip(found.x, cost.box, strict=True))


def test_the_function_outside_its_domain(linear):
    loglik = pompdsl.loglik_function(linear, fixed={"a": 0.09})
    assert loglik.bounds == [(0, np.inf)]
    assert loglik([11]) == pytest.approx(linear_loglik(linear, 0.09, 11))
    assert loglik([-1]) == loglik([np.nan]) == loglik([np.inf]) == -np.inf
    with pytest.raises(UsageError, match="one number for each of b"):
        loglik([1, 2])


@pytest.mark.parametrize("scale", ["natural", "estimation"])
def test_the_function_of_a_simplex(scale):
    cost = pompdsl.loglik_function(model_of(SIMPLEX, x=[30], y=[20], z=[10]), scale=scale, negative=True)
    found = optimize.minimize(cost, cost.start, method="Nelder-Mead")
    assert cost.params(found.x) == pytest.approx({"p": 3 / 6, "q": 2 / 6, "r": 1 / 6}, abs=1e-3)


def test_a_filtered_function_is_repeatable(hidden):
    loglik = pompdsl.loglik_function(hidden, particles=20_000, seed=1)
    assert loglik([1.5]) == loglik([1.5]) == pickle.loads(pickle.dumps(loglik))([1.5])
    assert loglik([1.5]) != pompdsl.loglik_function(hidden, particles=20_000, seed=2)([1.5])
    assert loglik([1.5]) == pytest.approx(hidden_loglik(1.5, 1), abs=0.06)  # its sd is about 0.01


def test_a_slice_in_one_dimension(linear):
    result = pompdsl.slice(linear, "a", points=10, params={"b": 11})
    assert result.values["a"] == pytest.approx(np.linspace(0.05, 0.14, 10))
    assert result.loglik == pytest.approx(linear_loglik(linear, result.values["a"], 11))
    assert result.params == pytest.approx({"a": 0.09, "b": 11}) and result.warnings == ()
    assert "edge" in pompdsl.slice(linear, "a", range=(0.01, 0.05)).warnings[0]


def test_a_slice_in_two_dimensions_greys_the_depths(linear, tmp_path):
    result = pompdsl.slice(linear, "b", "a", range={"a": (0.01, 1)}, points=9, log=True, depth=40)
    b, a = np.meshgrid(np.geomspace(6.5, 14, 9), np.geomspace(0.01, 1, 9), indexing="ij")
    assert result.loglik == pytest.approx(linear_loglik(linear, a, b))
    (mesh,) = result.plot().axes[0].collections
    grey = np.ptp(mesh.to_rgba(mesh.get_array())[..., :3], axis=-1) < 0.1
    assert np.array_equal(grey.T, result.loglik < result.loglik.max() - 40)
    assert result.to_inference_data().sample_stats["loglik"].dims == ("b_value", "a_value")
    result.save(tmp_path / "slice.nc")


def test_a_filtered_slice_of_a_constant(hidden):
    result = pompdsl.slice(hidden, "s", points=3, reps=20, seed=1)
    assert list(result.values["s"]) == [0.5, 1, 1.5] and result.replicates.shape == (3, 20)
    truth = [hidden_loglik(1, s) for s in result.values["s"]]
    assert (np.abs(result.loglik - truth) < stats.t.isf(1e-5, 19) * result.se).all()
    assert len(result.to_frame()) == 3 and result.plot().axes


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        (["a", "a"], {}, "different names"),
        (["y"], {}, "only a param or a const"),
        (["a"], {"range": {"b": (1, 2)}}, "the slice is in a"),
        (["a"], {"range": [(1, 2), (1, 2)]}, "2 ranges"),
        (["a"], {"range": 3}, "pair"),
        (["a"], {"range": (0, 1), "log": True}, "positive range"),
        (["a"], {"points": 1}, "at least 2"),
    ],
)
def test_bad_slices(linear, names, options, words):
    with pytest.raises(UsageError, match=words):
        pompdsl.slice(linear, *names, **options)
