"""The iterated block filter, against the maximum of the block filter's exact limit."""

import numpy as np
import pytest
from ring_support import block_limit, ring, ring_data
from scipy.optimize import minimize
from scipy.special import expit

import pompdsl
from pompdsl.inference.core.panel_space import PanelSpace
from pompdsl.inference.fitting.block_climb import block_climb
from pompdsl.model.model import panel_of
from pompdsl.runs.runner import Control

SITES = 4
Y = ring_data(SITES, 40, seed=2, tau=np.array([1, 2, 1, 1.5]))
FAR = {"sigma": 3, "tau": 0.5}


def height(params, size):
    tau = np.array([params[f"tau[{site + 1}]"] for site in range(SITES)])
    return block_limit(Y, size, params["rho"], params["sigma"], tau)[0].sum()


def summit(size, rho=None):
    def depth(x):
        return -block_limit(Y, size, rho or expit(x[0]), np.exp(x[1]), np.exp(x[2:]))[0].sum()

    return -minimize(depth, np.zeros(2 + SITES), method="L-BFGS-B", tol=1e-6).fun


def climbed(size, particles, iterations, threads=1):
    panel = panel_of(ring(Y, **FAR))
    space = PanelSpace(panel, panel.values(), ["rho"])
    walk, control = np.full(len(space.names), 0.03), Control(threads=threads)
    found = block_climb(
        space, particles, walk, ("geometric", 0.1), range(1, iterations + 1), 1, control, size
    )
    return space.values, space.point(found.means[-1])


@pytest.mark.parametrize("size", [1, 3])
def test_it_climbs_to_the_known_maximum(size):
    (start, end), top = climbed(size, 2000, 50), summit(size, 0.4)
    assert height(start, size) < top - 40
    assert height(end, size) > top - 0.5


def test_threads_change_no_number():
    assert climbed(2, 9000, 2) == climbed(2, 9000, 2, threads=2)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, SITES])
def test_a_fit_reaches_the_known_maximum_and_says_if_it_is_approximate(size):
    result = pompdsl.fit(ring(Y, **FAR), 4, block_size=size, seed=1)
    reached = height(result.params, size)
    assert reached > summit(size) - 2 * result.tolerance
    assert abs(result.loglik - reached) < 4 * result.se
    assert any("approximate" in warning for warning in result.warnings) == (size < SITES)
