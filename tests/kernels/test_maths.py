"""Vector maths in units of the last place, against numpy."""

import numpy as np
import pytest
from kernel_support import on_arrays
from scipy import special

from pompdsl.kernels.vectors import maths

RANDOM = np.random.default_rng(7)
SIZE = 100_000
SPECIAL = np.array(
    [0.0, 1, -1, 2, -2, 0.5, -0.5, 3, -3, 5e-324, 1e308, -1e308, 710, -746, np.inf, -np.inf, np.nan]
)


def between(low, high):
    return RANDOM.uniform(low, high, SIZE)


def magnitudes(low, high, *, signed=True):
    return 10 ** between(low, high) * (RANDOM.choice([-1, 1], SIZE) if signed else 1)


def ulps(found, truth):
    return np.abs(found - truth) / np.spacing(np.abs(truth))


CASES = [
    (maths.exp, np.exp, [between(-745, 709.7), magnitudes(-20, 1)], 2),
    (maths.expm1, np.expm1, [between(-60, 709), magnitudes(-300, 1), between(-1, 1)], 3),
    (maths.log, np.log, [magnitudes(-323, 308, signed=False), between(0.5, 2), 1 + magnitudes(-15, -1)], 2),
    (maths.log1p, np.log1p, [magnitudes(-300, 0), magnitudes(0, 300, signed=False), between(-1, 2)], 2),
    (maths.sin, np.sin, [between(-10, 10), magnitudes(-300, 6)], 3),
    (maths.cos, np.cos, [between(-10, 10), magnitudes(-300, 6)], 3),
    (maths.tanh, np.tanh, [between(-25, 25), magnitudes(-300, 0)], 4),
    (maths.expit, special.expit, [between(-700, 40)], 4),
]


@pytest.mark.parametrize(
    ("ours", "truth", "arguments", "most"), CASES, ids=[case[0].__name__ for case in CASES]
)
def test_accuracy(ours, truth, arguments, most):
    x = np.concatenate(arguments)
    assert ulps(on_arrays(ours)(x), truth(x)).max() <= most


@pytest.mark.parametrize(("ours", "truth"), [case[:2] for case in CASES] + [(maths.logit, special.logit)])
def test_special_values(ours, truth):
    x = SPECIAL[np.abs(SPECIAL) != 1e308] if ours in (maths.sin, maths.cos) else SPECIAL
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(on_arrays(ours)(x), truth(x), rtol=1e-14, atol=1e-320)


def test_power_loses_an_ulp_or_two_for_each_unit_of_its_logarithm():
    base, exponent = magnitudes(-8, 8, signed=False), between(-6, 6)
    truth = base**exponent
    assert (ulps(on_arrays(maths.power, 2)(base, exponent), truth) <= 3 + 3 * np.abs(np.log(truth))).all()


@pytest.mark.parametrize(
    ("ours", "truth"), [(maths.power, np.power), (maths.minimum, np.minimum), (maths.maximum, np.maximum)]
)
def test_special_pairs(ours, truth):
    x, y = (grid.ravel() for grid in np.meshgrid(SPECIAL[-np.inf != SPECIAL], SPECIAL))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(on_arrays(ours, 2)(x, y), truth(x, y), rtol=1e-12, atol=1e-320)


def test_modulo_takes_the_sign_of_the_divisor():
    x, y = between(-3000, 3000), RANDOM.choice([1, 7, -2, 365.25], SIZE)
    np.testing.assert_allclose(on_arrays(maths.modulo, 2)(x, y), np.mod(x, y), rtol=0, atol=1e-12)
