"""The stiff solver against scipy's Radau and closed forms."""

import ctypes

import numpy as np
import pytest
from model_support import model_of, paths_of
from scipy import integrate, stats

from pompdsl.engine.paths import exact_log_likelihoods
from pompdsl.engine.run import Run, Workspace, aligned
from pompdsl.kernels.layout import BLOCK


def radau(slopes, start, times):
    return integrate.solve_ivp(slopes, (0, times[-1]), start, "Radau", times, rtol=1e-10, atol=1e-15).y


def test_robertson():
    model = model_of("""start 0; process ode; state A = 1, B = 0, C = 0
    A -> B at 0.04; B + C -> A + C at total 1e4*B*C; 2 B -> B + C at total 3e7*B^2""")

    def slopes(_, z):
        back, onward = 1e4 * z[1] * z[2] - 0.04 * z[0], 3e7 * z[1] ** 2
        return [back, -back - onward, onward]

    times = 0.4 * 10.0 ** np.arange(10)
    truth, paths = radau(slopes, [1, 0, 0], times), paths_of(model, times)
    np.testing.assert_allclose([paths[name][0] for name in "ABC"], truth, rtol=1e-5, atol=1e-12)
    assert paths_of(model, times[-1:])["A"][0, 0] == pytest.approx(truth[0, -1], rel=1e-5)


def test_an_epidemic_with_fast_stages_seasons_and_an_event():
    model = model_of("""start 0; process ode; state S = 9990, E = 0, I = 10, R = 0
    let force = (0.5 + 0.2*sin(t/5))*I/(S + E + I + R)
    S -> E at force; E -> I at 1e6 in 2 stages; I -> R at 0.2; count C = E -> I
    at 10: S -> R with probability 0.3""")

    def slopes(t, z):
        new = (0.5 + 0.2 * np.sin(t / 5)) * z[3] * z[0] / 1e4
        return [-new, new - 2e6 * z[1], 2e6 * (z[1] - z[2]), 2e6 * z[2] - 0.2 * z[3], 2e6 * z[2]]

    early = radau(slopes, [9990, 0, 0, 10, 0], [10])[:, 0] * [0.7, 1, 1, 1, 0]
    late = radau(lambda t, z: slopes(t + 10, z), early, [10, 50])
    paths = paths_of(model, [10, 20, 60])
    np.testing.assert_allclose(paths["I"][0, 1:], late[3], rtol=1e-6)
    np.testing.assert_allclose(paths["C"][0, 1:], np.diff(late[4], prepend=0), rtol=1e-6)


def test_only_stiff_lanes_pay_and_they_leave_the_others_alone():
    text = (
        "start 0; process ode; param k = 1 positive; state X = 0; d/dt X = k*(cos(t) - X); y ~ Normal(X, 0.1)"
    )
    observed, t = np.array([0.5, -0.4, -1.0]), np.arange(1, 4)
    system = model_of(text, y=observed)._system

    def likelihoods(k):
        return exact_log_likelihoods(system.compiled, system.values(), {"k": k}).log_likelihoods

    k = np.geomspace(0.1, 1e10, 45)
    mild = likelihoods(k[:8])
    assert system.compiled.program(varying=True).stiff_part is None
    found, k = likelihoods(k), k[:, None]
    truth = k * (k * np.cos(t) + np.sin(t) - k * np.exp(-k * t)) / (k**2 + 1)
    np.testing.assert_allclose(found, stats.norm.logpdf(observed, truth, 0.1).sum(axis=1), rtol=1e-6)
    assert (found[:8] == mild).all() and system.compiled.program(varying=True).stiff_part


def test_the_jacobian_is_the_derivative_of_every_function():
    model = model_of("""start 0; process ode; const c[1 to 5] = [1, 3, 2, 5, 4]; state X = 0.3, Y = 0.8
    let u = exp(X*Y) + log(X) + log1p(Y) + expm1(X) + sqrt(Y) + abs(X - Y) + X^Y + c[ceil(Y)]*X
    d/dt X = u*sin(X)*cos(Y) + tanh(u) + logit(X)/expit(Y) + min(X, Y)*max(X, Y) + Y % X
    d/dt Y = (u^2 if X < Y else log(-X)) + spline(X, c, 0, 1) + periodic_spline(Y, c, 2)""")
    run = Run(model._system.compiled, model._system.values(), times=np.ones(1), needs=())
    workspace, out = Workspace(run), aligned(4, BLOCK)
    workspace.prepare_stiff()
    workspace.record.point(slopes=out, trouble=aligned(BLOCK))
    workspace.record.size = 32
    workspace.states[1:3, :4] = [[0.3], [0.8]] + 1e-6 * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    call = ctypes.CFUNCTYPE(None, ctypes.c_int64)
    call(workspace.record.derivatives)(workspace.address)
    differences = (out[:2, 0:4:2] - out[:2, 1:4:2]) / 2e-6
    call(workspace.record.jacobian)(workspace.address)
    np.testing.assert_allclose(out[:, 0].reshape(2, 2), differences, rtol=1e-4)
