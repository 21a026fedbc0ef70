import gaussian_support as exact
import numpy as np
import pandas as pd
import pytest

import pompdsl


def test_a_short_series_gets_its_exact_likelihood():
    model = exact.first_rows("gompertz", 4)
    result = pompdsl.pfilter(model, 10_001, 30, method="direct", seed=1)
    assert abs(result.loglik - exact.gompertz(model)[0]) < 4.5 * result.se < 0.1
    assert result.conditional_loglik.sum() == pytest.approx(result.loglik)
    assert (result.method, result.warnings) == ("direct", ())
    again = pompdsl.pfilter(model, 10_001, 30, method="direct", seed=1, threads=1)
    assert np.array_equal(again.replicates, result.replicates)


def test_a_long_series_is_far_too_low_and_says_so():
    model = pompdsl.load("gompertz")
    result = pompdsl.pfilter(model, 1000, 4, method="direct", seed=1)
    assert result.loglik < exact.gompertz(model)[0] - 10
    assert result.ess[0] > 100 and result.ess[-1] < 5
    assert "of the 4,000 paths carry all the weight" in result.warnings[0]


def test_impossible_data_are_named():
    text = "data by t; state I = 5; I -> none at 0.1; y ~ Binomial(I, 0.5)"
    model = pompdsl.compile(text, pd.DataFrame({"t": [1, 2, 3], "y": [2, 9, 1]}))
    result = pompdsl.pfilter(model, 300, 2, method="direct", seed=1)
    assert result.loglik == -np.inf and np.isfinite(result.conditional_loglik[0])
    assert "t 2 (y = 9)" in result.warnings[0]


def test_what_it_cannot_give_is_refused():
    model = pompdsl.load("gompertz")
    with pytest.raises(pompdsl.UsageError, match="likelihood alone"):
        pompdsl.pfilter(model, method="direct", means=True)
    with pytest.raises(pompdsl.UsageError, match="particle, kalman, direct"):
        pompdsl.pfilter(model, method="unscented")
