from dataclasses import replace

import numpy as np
import pytest
from model_support import model_of
from scipy import stats

import pompdsl
from pompdsl import UsageError
from pompdsl.inference.criticism.baselines import fit_baselines

Y = np.array([1.9, 0.4, 2.6, np.nan, 1.1, -0.8, 3.7, 2.2, 4.9, 2.4, 5.1])
TIMES, SEEN = np.arange(1, len(Y) + 1)[~np.isnan(Y)], Y[~np.isnan(Y)]
LEVEL = "const slope = 0\nparam m = 1\nparam s = 1 positive\ny ~ Normal(m + slope*t, s)"
TREND = "param slope = 0.1\nparam m = 1\nparam s = 1 positive\ny ~ Normal(m + slope*t, s)"


def least_squares(degree):
    residuals = SEEN - np.polyval(np.polyfit(TIMES, SEEN, degree), TIMES)
    return stats.norm.logpdf(residuals, 0, residuals.std()).sum()


@pytest.fixture(scope="module")
def pair():
    return {"trend": model_of(TREND, y=Y), "level": model_of(LEVEL, y=Y)}


@pytest.fixture(scope="module")
def compared(pair):
    return pompdsl.compare(pair, nested=True, starts=3, seed=1)


def test_criteria_and_the_test_agree_with_least_squares(compared):
    assert (compared.best, compared.n_observations, compared.warnings) == ("trend", 10, ())
    for row, degree in zip(compared.models, (1, 0), strict=True):
        loglik, size = least_squares(degree), degree + 2
        assert (row["loglik"], row["se"], row["n_params"]) == pytest.approx((loglik, 0, size))
        assert (row["aic"], row["bic"]) == pytest.approx(
            (2 * size - 2 * loglik, size * np.log(10) - 2 * loglik)
        )
    statistic = 2 * (least_squares(1) - least_squares(0))
    (test,) = compared.tests
    assert (test["smaller"], test["larger"], test["df"], test["boundary"]) == ("level", "trend", 1, False)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-4)
    assert compared.models[0]["weight"] == pytest.approx(1 / (1 + np.exp(1 - statistic / 2)))


def test_it_prints_plots_and_exports(compared, tmp_path):
    assert "level within trend" in repr(compared) and len(compared.plot().axes) == 3
    assert list(compared.to_frame()["name"]) == ["trend", "level"]
    table = compared.to_inference_data().constant_data
    assert float(table["aic"].sel(model="level")) == compared.models[1]["aic"]
    compared.save(tmp_path / "compared.nc")


def test_fits_are_taken_as_they_are(compared):
    again = pompdsl.compare(list(compared.fits.values()), nested=[(1, 0)])
    assert [row["name"] for row in again.models] == ["model", "model (2)"]
    assert again.tests[0]["statistic"] == compared.tests[0]["statistic"]


def test_values_go_to_the_models_that_have_them(pair):
    spread = model_of("param m = 1\ny ~ Normal(m, 2)", y=Y)
    result = pompdsl.compare([pair["level"], spread], fixed={"s": 2, "m": 1.5}, seed=1)
    truth = stats.norm.logpdf(SEEN, 1.5, 2).sum()
    assert [(row["n_params"], row["loglik"]) for row in result.models] == [(0, pytest.approx(truth))] * 2
    with pytest.raises(UsageError, match="None of the models"):
        pompdsl.compare(pair, params={"q": 1})


def test_a_null_on_the_boundary(pair):
    rising = model_of(TREND.replace("0.1", "0.1 positive"), y=Y)
    unsaid = model_of("param m = 1\nparam s = 1 positive\ny ~ Normal(m, s)", y=Y)
    models = {"level": pair["level"], "unsaid": unsaid, "rising": rising}
    result = pompdsl.compare(models, nested=[("level", "rising"), ("unsaid", "rising")], starts=3, seed=1)
    assert [test["boundary"] for test in result.tests] == [True, None]
    assert [warning.startswith("If") for warning in result.warnings if "boundary" in warning] == [False, True]


def test_a_larger_model_that_fits_worse(pair):
    wrong = model_of("param a = 1\nparam b = 0.1\nparam c = 0.01\ny ~ Normal(a + b*t + c*t^2, 20)", y=Y)
    result = pompdsl.compare([pair["level"], wrong], nested=True, starts=3, seed=1)
    assert result.tests[0]["p_value"] == 1 and any("fits worse" in w for w in result.warnings)


def test_a_filtered_model_has_monte_carlo_errors(pair):
    text = (
        "process discrete\nparam m = 1 search 0 to 4\nstate X = 0\nnext X ~ Normal(m, 1)\ny ~ Normal(X, 1.5)"
    )
    models = {"hidden": model_of(text, y=Y), "level": pair["level"]}
    options = {"starts": 3, "particles": 300, "iterations": 15, "reps": 20, "seed": 1}
    result = pompdsl.compare(models, nested=True, threads=1, **options)
    row = result.models[0]
    exact = stats.norm.logpdf(SEEN, row["params"]["m"], np.hypot(1, 1.5)).sum()
    assert row["loglik"] == pytest.approx(exact, abs=stats.t.isf(1e-5, 19) * row["se"])
    assert row["aic_se"] == row["bic_se"] == result.tests[0]["se"] == 2 * row["se"] > 0
    assert pompdsl.compare(models, nested=True, threads=3, **options).to_dict() == result.to_dict()


def test_the_search_starts_from_the_store_and_resumes(tmp_path):
    # The lower of two peaks is the one that a single search from the default finds.
    model = model_of("param m = -1\nx ~ Normal(m^2, 0.1)\ny ~ Normal(m, 1)", x=[1.0], y=[1.5])
    assert pompdsl.compare([model], starts=1).models[0]["params"]["m"] < 0
    pompdsl.evaluate(model, {"m": [-1, 0.9]}, store=tmp_path)
    first, second = (pompdsl.compare([model], starts=1, store=tmp_path) for _ in range(2))
    assert first.models[0]["params"]["m"] > 0 and first.to_dict() == second.to_dict()


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: model_of(LEVEL, y=Y[:-1]), "11 times, and the second 10"),
        (lambda: model_of(LEVEL, y=Y, time=np.arange(len(Y))), "time number 1 is 1 in the first"),
        (lambda: model_of(LEVEL, y=np.nan_to_num(Y)), "at time 4, `y` is missing in the first"),
        (lambda: model_of(LEVEL, y=Y + 0.001), "`y` is 1.9 in the first, and 1.901"),
        (lambda: model_of(LEVEL.replace("y ~", "z ~"), z=Y), "observes y, and the second z"),
    ],
)
def test_different_data_are_refused(pair, other, words):
    with pytest.raises(UsageError, match=f"different data.*{words}"):
        pompdsl.compare([pair["trend"], other()])


@pytest.mark.parametrize(
    ("nested", "words"),
    [([("trend", "level")], "cannot be nested"), ([("level", "x")], "'x'"), (3, "pairs of")],
)
def test_bad_nesting(pair, nested, words):
    with pytest.raises(UsageError, match=words):
        pompdsl.compare(pair, nested=nested)


@pytest.mark.parametrize(
    ("name", "independent", "autoregressive"),
    [
        # R's MASS::glm.nb 7.3-58.2: y ~ 1, and y ~ c(0, head(y, -1)) with the identity link.
        ("boarding_school", (-79.030370, 110, 0.665101), (-69.903047, 3.658346, 1.147520, 2.041124)),
        ("consett", (-133.677581, 12.404762, 0.320688), (-109.794822, 0.734211, 1.010971, 1.414346)),
    ],
)
def test_baselines_agree_with_r(name, independent, autoregressive):
    data = pompdsl.load(name).data
    found = fit_baselines({"y": data.iloc[:, 1].to_numpy()})
    for baseline, truth in zip(found, (independent, autoregressive), strict=True):
        assert baseline.loglik == pytest.approx(truth[0], abs=1e-5)
        assert tuple(baseline.params.values()) == pytest.approx(truth[1:], rel=1e-3)


def test_baselines_at_their_limits():
    steady = np.array([5, 6, np.nan, 5, 4, 5, 6])
    independent, _ = fit_baselines({"steady": steady, "none": np.zeros(7), "unseen": np.full(7, np.nan)})
    seen = steady[~np.isnan(steady)]
    assert independent.loglik == pytest.approx(stats.poisson.logpmf(seen, seen.mean()).sum(), abs=1e-5)
    assert len(independent.params) == 4


def test_counts_get_baselines():
    model = model_of("param m = 5 positive\ny ~ Poisson(m)", y=[0, 31, 2, 55, 1, 0, 18, 3])
    result = pompdsl.compare([model], starts=2, seed=1)
    assert [row["n_params"] for row in result.models if row["baseline"]] == [2, 3]
    assert result.best == "model" and "baseline has a lower AIC" in result.warnings[-1]
    assert len(pompdsl.compare([model], starts=2, baselines=False).models) == 1


def test_a_verdict_that_a_shortfall_could_reverse_is_withheld(compared):
    fits = compared.fits
    assert compared.best == "trend" and compared.tests[0]["settled"]
    gap = fits["trend"].loglik - fits["level"].loglik
    for shortfall, stopped in ((gap, None), (None, "limit")):
        short = replace(fits["level"], shortfall=shortfall, stopped=stopped)
        result = pompdsl.compare(fits | {"level": short}, nested=True)
        assert result.best is None and not result.tests[0]["settled"] and "no verdict" in repr(result)
    # More to gain only strengthens the model that is ahead.
    result = pompdsl.compare(fits | {"trend": replace(fits["trend"], shortfall=gap)}, nested=True)
    assert result.best == "trend" and result.tests[0]["settled"]
