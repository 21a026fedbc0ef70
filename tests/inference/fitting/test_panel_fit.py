"""The maxima of Gompertz panels, against the Kalman filter's."""

from functools import partial

import pytest
from panel_support import gompertz_loglik, gompertz_logs, gompertz_panel, maximum

import pompdsl

LOGS = gompertz_logs(4, 40, seed=1)
EXACT = partial(gompertz_loglik, LOGS)


@pytest.mark.parametrize("own", [("tau",), ("r", "sigma", "tau")], ids=["some shared", "none shared"])
def test_it_reaches_the_kalman_maximum_and_measures_what_is_left(own):
    model = gompertz_panel(LOGS, own)
    fit = pompdsl.fit(model, starts=3, effort=0.2, seed=1)
    top, reached = maximum(EXACT, model.params, list(model.params))[0], EXACT(fit.params)
    assert fit.converged and fit.n_params == 3 + 3 * len(own)
    assert -1e-6 < top - reached.sum() < 2 * fit.shortfall + 0.1 < 1.2
    assert fit.loglik == pytest.approx(reached.sum(), abs=3 * fit.se)
    assert list(fit.unit_loglik.values()) == pytest.approx(reached, abs=4 * max(fit.unit_se.values()))
