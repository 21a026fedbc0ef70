import json

import numpy as np
import pandas as pd
import pytest
from model_support import model_of
from scipy import stats

import pompdsl
from pompdsl import PompError, UsageError
from pompdsl.inference.surfaces import batches as batch_tasks

LINEAR_MLE, LINEAR_SD = {"a": 0.094974, "b": 10.3666}, {"a": 0.008635, "b": 0.7049}
COUNTS = [3, 7, 4, 6, 2, 5, 9, 4]


@pytest.fixture(scope="module")
def linear():
    return pompdsl.load("linear_counts")


@pytest.fixture(scope="module")
def flu():
    return pompdsl.load("midwest_flu")


def gaussian_table(count=20_000, reach=5.5, seed=1):
    """x ~ N(3, 2) and y ~ N(-1, 0.5), with correlation 0.6."""
    u, v = np.random.default_rng(seed).uniform(-reach, reach, (2, count))
    loglik = -(u**2 - 1.2 * u * v + v**2) / (2 * 0.64) - 100
    return pd.DataFrame({"x": 3 + 2 * u, "y": -1 + 0.5 * v, "loglik": loglik})


def test_linear_counts_agrees_with_the_hessian(linear):
    result = pompdsl.weighted_mean(linear, 20_000, seed=1)
    assert result.warnings == ()
    assert result.sd == pytest.approx(LINEAR_SD, rel=0.05)
    assert result.correlation["a"]["b"] == pytest.approx(-0.869, rel=0.05)
    assert result.fmin == pytest.approx(390.05863, abs=0.03)
    for name, sd in LINEAR_SD.items():
        mle = LINEAR_MLE[name]
        assert result.mean[name] == pytest.approx(mle, abs=0.15 * sd)
        assert result.fmin_half[name] == pytest.approx((mle - sd, mle + sd), abs=0.2 * sd)
        for ends in (result.intervals[name], result.fmin_intervals[name]):
            assert ends == pytest.approx((mle - 1.96 * sd, mle + 1.96 * sd), abs=0.25 * sd)


@pytest.mark.parametrize("seed", range(8))
def test_its_own_box_raises_no_alarm(linear, seed):
    assert pompdsl.weighted_mean(linear, 4000, seed=seed).warnings == ()


def test_a_narrow_box_is_reported_and_the_proposed_one_mends_it(linear):
    result = pompdsl.weighted_mean(linear, 20_000, box={"a": (0.09, 0.11)}, seed=1)
    (warning,) = result.warnings
    assert "narrow" in warning and "`a`" in warning and "--box a=" in warning
    assert (result.narrow, result.lopsided, result.sparse) == (("a",), (), False)
    again = pompdsl.weighted_mean(linear, 20_000, box=result.proposed_box, seed=1)
    assert again.warnings == ()
    assert again.sd == pytest.approx(LINEAR_SD, rel=0.05)


def test_a_box_that_misses_the_maximum_points_towards_it(linear):
    result = pompdsl.weighted_mean(linear, 5000, box={"a": (0.2, 0.3)}, seed=1)
    assert "a" in result.narrow
    assert result.proposed_box["a"][0] < LINEAR_MLE["a"]


def test_sparse_samples_are_reported(linear):
    result = pompdsl.weighted_mean(linear, 100, seed=1)
    (warning,) = result.warnings
    assert "sparse" in warning and "few" in warning and "--box a=" in warning
    assert result.sparse and result.ess < 20


def test_midwest_flu_with_k_fixed(flu):
    result = pompdsl.weighted_mean(flu, 50_000, fixed={"k": 94}, seed=1)
    assert result.warnings == ()
    assert result.sd == pytest.approx({"R0": 0.0136, "t0": 5.93, "rho": 2.61e-6}, rel=0.15)
    assert result.params == result.mean | {"k": 94}


def test_midwest_flu_is_lopsided_in_k(flu):
    result = pompdsl.weighted_mean(flu, 50_000, seed=1)
    assert result.lopsided == ("k",)
    assert any("lopsided in `k`" in warning and "--box k=" in warning for warning in result.warnings)


def test_a_found_box_follows_a_ridge(flu):
    result = pompdsl.weighted_mean(flu, 50_000, fixed={"k": 94}, find_box=True, seed=1)
    assert result.warnings == ()
    for name, mle, sd in (("R0", 1.4008, 0.0136), ("t0", -131.2, 5.93), ("rho", 6.70e-5, 2.61e-6)):
        low, high = result.box[name]
        assert 4 < (mle - low) / sd < 7 and 4 < (high - mle) / sd < 7


def test_a_box_is_found_where_there_is_no_search_range():
    result = pompdsl.weighted_mean(
        model_of("param m = 500 positive\ny ~ Poisson(m)", y=COUNTS), 20_000, seed=1
    )
    truth = stats.gamma(sum(COUNTS) + 1, scale=1 / len(COUNTS))
    assert result.mean["m"] == pytest.approx(truth.mean(), abs=5 * truth.std() / result.ess**0.5)
    assert result.sd["m"] == pytest.approx(truth.std(), rel=0.05)
    assert not result.narrow and not result.sparse


def test_the_end_of_a_domain_is_not_a_narrow_box():
    model = model_of("param p = 0.5 in (0, 1) search 0 to 1\ny ~ Binomial(10, p)", y=[10, 10, 10])
    result = pompdsl.weighted_mean(model, 20_000, seed=1)
    assert (result.narrow, result.lopsided) == ((), ("p",))
    assert result.intervals["p"][1] == result.proposed_box["p"][1] == 1


def test_a_simplex_has_its_dirichlet_mean():
    text = "param (p, q, r) = (0.2, 0.3, 0.5) in simplex\n"
    model = model_of(text + "x ~ Poisson(60*p)\ny ~ Poisson(60*q)\nz ~ Poisson(60*r)", x=[9], y=[19], z=[29])
    result = pompdsl.weighted_mean(model, 20_000, box={"p": (0, 1), "q": (0, 1)}, seed=1)
    assert result.params == pytest.approx(
        {"p": 1 / 6, "q": 2 / 6, "r": 3 / 6}, abs=5 * 0.065 / result.ess**0.5
    )


def test_filtered_likelihoods_give_the_exact_posterior():
    y = np.array([1.9, 0.4, 2.6, 1.1, 0.2, 1.7])
    text = "process discrete\nparam m = 1 search -2 to 4.5\nlet twice = 2*m\nstate X = 0\n"
    model = model_of(text + "next X ~ Normal(m, 1)\ny ~ Normal(X, 1)", y=y)
    result = pompdsl.weighted_mean(model, 1000, particles=200, seed=1)
    sd = (2 / len(y)) ** 0.5
    assert result.particles == 200 and result.warnings == ()
    assert result.mean["m"] == pytest.approx(y.mean(), abs=5 * sd / result.ess**0.5)
    assert result.sd["m"] == pytest.approx(sd, rel=3 / result.ess**0.5)
    assert result.derived_sd["twice"] == pytest.approx(2 * result.sd["m"])


def test_threads_do_not_change_it(linear):
    one, three = (pompdsl.weighted_mean(linear, 7000, seed=5, threads=count) for count in (1, 3))
    assert one.to_dict() == three.to_dict()


def test_a_store_resumes_and_reuses(linear, tmp_path, monkeypatch):
    whole = pompdsl.weighted_mean(linear, 10_000, seed=3)
    batches, real = [], batch_tasks._exact_batch

    def interrupted_once(*arguments):
        batches.append(arguments[2])
        if len(batches) == 3:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(batch_tasks, "_exact_batch", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        pompdsl.weighted_mean(linear, 10_000, seed=3, store=tmp_path, threads=1)
    assert pompdsl.weighted_mean(linear, 10_000, store=tmp_path).to_dict() == whole.to_dict()
    assert len(batches) == 6
    more = pompdsl.weighted_mean(linear, 14_000, store=tmp_path)
    assert len(batches) == 8
    assert more.to_frame()[["a", "b", "loglik"]][:10_000].equals(whole.to_frame()[["a", "b", "loglik"]])
    assert pompdsl.results(tmp_path).evaluations == 14_000


def test_finding_a_box_again_with_a_store_changes_nothing(linear, tmp_path):
    runs = [pompdsl.weighted_mean(linear, 2000, find_box=True, store=tmp_path).to_dict() for _ in range(2)]
    assert runs[0] == runs[1]


def test_a_users_table_follows_the_formulas():
    table = gaussian_table()
    result = pompdsl.weighted_mean(table)
    weights = stats.norm.pdf(np.sqrt(2 * (table.loglik.max() - table.loglik)))
    assert list(result.mean.values()) == pytest.approx(np.average(table[["x", "y"]], 0, weights))
    assert result.covariance["x"]["y"] == pytest.approx(np.cov(table.x, table.y, aweights=weights)[0, 1])
    assert result.sd == pytest.approx({"x": 2, "y": 0.5}, rel=0.05)
    assert result.warnings == () and result.model is None
    negated = table.assign(cost=-table.loglik).drop(columns="loglik")
    assert pompdsl.weighted_mean(negated, nll="cost").sd == result.sd
    assert pompdsl.weighted_mean(negated.rename(columns={"cost": "Neg Log Like"})).sd == result.sd


def test_a_table_must_be_uniform_or_a_grid():
    x = np.random.default_rng(1).normal(size=2000)
    assert any("not uniform" in w for w in pompdsl.weighted_mean({"x": x, "loglik": -(x**2) / 2}).warnings)
    grid = pompdsl.grid_design({"x": np.linspace(-5, 5, 21), "y": np.linspace(-5, 5, 201)})
    result = pompdsl.weighted_mean(grid.assign(loglik=-(grid.x**2 + grid.y**2) / 2))
    assert result.warnings == ()
    assert result.sd == pytest.approx({"x": 1, "y": 1}, rel=0.01)


def test_a_result_without_a_model_prints_plots_and_exports(tmp_path):
    result = pompdsl.weighted_mean(gaussian_table(3000))
    assert "correlation" in repr(result) and len(result.plot().axes) == 2
    draws = result.to_inference_data().posterior["x"]
    assert float(draws.mean()) == pytest.approx(result.mean["x"], abs=0.05)
    for suffix in ("csv", "nc", "json"):
        result.save(tmp_path / f"sweep.{suffix}")
    assert json.loads((tmp_path / "sweep.json").read_text())["ess"] == result.ess
    assert pompdsl.weighted_mean(tmp_path / "sweep.csv").sd == pytest.approx(result.sd)


def test_one_dominant_sample_has_no_standard_deviation():
    result = pompdsl.weighted_mean({"x": [1, 2, 3], "loglik": [-5000, -10, -np.inf]})
    assert result.sparse and result.mean == {"x": 2} and np.isnan(result.sd["x"])
    assert "sparse" in repr(result) and result.plot().axes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"box": {"a": (0.2, 0.1)}}, "from low to high"),
        ({"box": {"a": (-1, 1)}}, "declared in"),
        ({"box": {"A": (0, 1)}}, "Did you mean `a`"),
        ({"box": {"a": 1}}, "pair"),
        ({"box": {"a": (0, 1)}, "fixed": "a"}, "is fixed"),
        ({"fixed": ["a", "b"]}, "Every parameter is fixed"),
        ({"samples": 1}, "at least 2"),
        ({"samples": 1e15}, "memory"),
        ({"level": 95}, "between 0 and 1"),
        ({"nll": "f"}, "table of samples"),
    ],
)
def test_bad_arguments(linear, options, words):
    with pytest.raises(UsageError, match=words):
        pompdsl.weighted_mean(linear, **options)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"x": [1, 2], "score": [1, 2]}, "loglik or nll"),
        ({"x": [1, np.nan, 3], "loglik": [1, 2, 3]}, "row 2"),
        ({"x": [1, 1], "loglik": [1, 2]}, "column of samples"),
        ({"x": [1, 2], "loglik": [-np.inf, np.nan]}, "No row"),
        ("flu.pomp", "pompdsl.load"),
    ],
)
def test_bad_tables(table, words):
    with pytest.raises(UsageError, match=words):
        pompdsl.weighted_mean(table)


def test_a_box_where_the_data_are_impossible():
    model = model_of("param top = 1 positive search 1 to 2\ny ~ Uniform(0, top)", y=[5.0])
    with pytest.raises(PompError, match="impossible at every sample"):
        pompdsl.weighted_mean(model, 100)
