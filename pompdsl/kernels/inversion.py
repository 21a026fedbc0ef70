"""Binomial and Poisson draws with a small mean, by inversion (Devroye 1986, chapter X), all lanes together."""

import numpy as np

from pompdsl.kernels.extend import inline
from pompdsl.kernels.lanes import Lanes, any_lane, fma, splat, where

# Below this mean, walking up the distribution costs less than rejection.
SMALL_MEAN = 48.0
_TERMS_PER_PASS = 4
_MOST_TERMS = 200  # the mass beyond is below 1e-55
_RECIPROCALS = 1 / np.arange(1.0, _MOST_TERMS + 1)


@inline
def invert(excess: Lanes, probability: Lanes, growth: Lanes, odds: Lanes) -> Lanes:
    """How many terms it takes to use up `excess`, a uniform less `probability`, which is P(0).

    P(k)/P(k - 1) is growth/k - odds: growth is (n + 1)*odds for a binomial, and the mean for a Poisson.
    """
    count = splat(0.0)
    term = 0
    while any_lane(excess > 0.0):
        if term == _MOST_TERMS:
            # Rounding left the sum short of this uniform, about once in 1e15 draws.
            return where(excess > 0.0, 0.0, count)
        for k in range(_TERMS_PER_PASS):
            count = where(excess > 0.0, count + 1.0, count)
            probability *= fma(growth, _RECIPROCALS[term + k], -odds)
            excess -= probability
        term += _TERMS_PER_PASS
    return count
