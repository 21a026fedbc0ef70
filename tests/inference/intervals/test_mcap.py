import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import pompdsl
from pompdsl.inference.intervals.local_regression import quadratic_near, smooth

X = np.linspace(1, 5, 21)
Y = np.ravel(
    [
        [-83.106, -78.732, -75.662, -74.219, -72.264, -71.347, -70.664],
        [-69.839, -70.553, -69.493, -70.355, -70.666, -70.739, -70.657],
        [-71.058, -71.65, -72.354, -72.711, -72.468, -73.406, -74.266],
    ]
)


def said(result, words):
    return any(words in warning for warning in result.warnings)


def test_the_smooth_is_that_of_r_loess():
    at = np.linspace(1, 5, 1000)[[0, 199, 499, 999]]
    direct = [-82.1558398683, -72.7131278613, -70.1671432562, -74.0876167408]
    assert smooth(X, Y, at, 0.75) == pytest.approx(direct, abs=1e-8)


def test_the_quadratic_is_that_of_r_pomp():
    near = quadratic_near(X, Y, 2.68568568569, 0.75)
    found = (near.a, near.vertex, near.vertex_variance(near.vertex) ** 0.5)
    assert found == pytest.approx((2.088904178, 2.81542047428, 0.0668069326914), rel=1e-8)


def test_the_interval_is_that_of_r_pomp():
    # R interpolates its smooth between knots, which moves it by up to 0.03.
    result = pompdsl.mcap(X, Y)
    assert (result.lower, result.upper) == pytest.approx((1.9169, 4.1552), abs=0.025)
    assert result.mle == pytest.approx(2.6857, abs=0.03)
    assert result.cutoff == pytest.approx(1.95654, abs=0.005)
    assert (result.se_stat, result.se_mc) == pytest.approx((0.48924, 0.066807), rel=0.06)
    assert result.lower < result.wilks_lower < result.wilks_upper < result.upper
    assert not result.warnings


@pytest.mark.parametrize(("centre", "sd"), [(3, 0.5), (1e6, 1e-2), (2e-7, 1e-8)])
@pytest.mark.parametrize(("level", "z"), [(0.95, 1.959964), (0.8, 1.281552)])
def test_without_noise_it_is_wilks_interval(centre, sd, level, z):
    steps = np.linspace(-3, 3.2, 17)
    result = pompdsl.mcap(centre + sd * steps, -50 - steps**2 / 2, level)
    assert (np.array([result.lower, result.upper]) - centre) / sd == pytest.approx([-z, z], abs=1e-3)
    assert result.cutoff == pytest.approx(z**2 / 2, abs=1e-5)
    assert result.se_stat == pytest.approx(sd, rel=1e-4)


def test_order_and_form_do_not_matter():
    order = np.random.default_rng(1).permutation(len(X))
    frame = pd.DataFrame({"Beta": X[order], "logLik": Y[order]})
    expected = pompdsl.mcap(X, Y, name="Beta").to_dict()
    assert pompdsl.mcap(frame).to_dict() == expected
    assert pompdsl.mcap(frame.assign(rho=1), "Beta").to_dict() == expected
    assert pompdsl.mcap(frame["Beta"], frame["logLik"]).to_dict() == expected


def test_each_bad_shape_is_named():
    x = np.linspace(-4, 4, 41)
    flat = pompdsl.mcap(x, -0.01 * x**2)
    assert said(flat, "flat") and (flat.lower, flat.upper) == (None, None)
    rising = pompdsl.mcap(x, -0.1 * (x - 5) ** 2)
    assert said(rising, "peaks at the edge") and said(rising, "upper end is open")
    assert rising.upper is None and rising.lower is not None
    twin = pompdsl.mcap(x, -3 * (abs(x) - 2) ** 2, span=0.3)
    assert said(twin, "several pieces") and twin.lower < -2 and twin.upper > 2
    assert said(pompdsl.mcap(x, -40 * x**2), "Too few points")
    assert said(pompdsl.mcap(x, x**2), "do not curve downwards")
    assert said(pompdsl.mcap(x, np.where(x < -3, -np.inf, -(x**2))), "left out")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((X, Y[:-1]), "one log likelihood for each"),
        (([1, 2, 3, 3, 3, 3], [0] * 6), "5 or more"),
        ((["a"] * 6, [0] * 6), "numbers"),
        ((X, Y, 95), "level"),
        ((X, Y, 0.95, 0), "span"),
        (({"a": X, "b": X, "loglik": Y},), "which column"),
        (({"a": X},), "loglik"),
    ],
)
def test_bad_input_is_explained(arguments, words):
    with pytest.raises(pompdsl.UsageError, match=words):
        pompdsl.mcap(*arguments)


def test_with_no_model_it_prints_plots_and_exports(tmp_path):
    result = pompdsl.mcap(X, Y, name="a/$b")
    assert "a/$b = 2." in repr(result)
    figure = result.plot()
    figure.savefig(tmp_path / "profile.png")
    pyplot.close(figure)
    for suffix in ("csv", "json", "nc"):
        result.save(tmp_path / f"profile.{suffix}")
    assert json.loads((tmp_path / "profile.json").read_text())["lower"] == result.lower
    assert pompdsl.mcap(pd.read_csv(tmp_path / "profile.csv")).upper == pytest.approx(result.upper)
    with xr.open_dataset(tmp_path / "profile.nc", group="profile", engine="h5netcdf") as saved:
        assert saved["loglik"].values == pytest.approx(Y)
