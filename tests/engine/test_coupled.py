"""Coupled units under each kind of process, their faults, and their code."""

import numpy as np
import pandas as pd
import pytest
from ring_support import ring, ring_data
from scipy.integrate import solve_ivp
from scipy.stats import norm, poisson

import pompdsl
from pompdsl.engine.coupled import CoupledRun
from pompdsl.engine.lookahead import MEASURES, BlockLookout
from pompdsl.inference.filtering.block_filter import exact_logliks
from pompdsl.model.model import panel_of
from pompdsl.runs.runner import Control

W = np.array([[0, 0.3, 0], [0.1, 0, 0.2], [0, 0.5, 0]])
OPENS = np.array([[0, 1.3, 0], [0.4, 0, 2.6], [0, 3.1, 0]])
CLOSES, BETA = np.array([2.5, 3.25, 9]), np.array([1.5, 1.1, 2])
EQUATIONS = f"""
unit town = a, b, c
start 0; process ode
const W[town, town] = {W.tolist()}, opens[town, town] = {OPENS.tolist()}
const closes[town] = {CLOSES.tolist()}, first[town] = [10, 0, 0], most[town] = 2000, blast[town] = 0
param Beta[town] = {BETA.tolist()} positive, away[town] = 0.5
state S = 1000, I = first, X = 1
let visitors = sum(W[town, v]*I[v]*(t > opens[town, v]) for v in town)
S -> I at Beta*(0.5 if t > closes else 1)*(I + visitors)/1000
I -> none at away + 1e-5*sum(I[v] for v in town)
d/dt X = blast*X^2
at 2: S -> none with probability sum(W[town, v]*I[v] for v in town)/1000
reject if I > most
y ~ Normal(I, 10)
"""
TIMES = np.arange(1.0, 9.0)


def solved():
    """I, as towns by times."""

    def slopes(t, x):
        S, I = x[:3], x[3:]
        new = BETA * np.where(t > CLOSES, 0.5, 1) * S * (I + (W * (t > OPENS)) @ I) / 1000
        return np.append(-new, new - (0.5 + 1e-5 * I.sum()) * I)

    x, now, found = np.array([1000.0, 1000, 1000, 10, 0, 0]), 0, {}
    for end in np.unique([*TIMES, *OPENS[OPENS > 0], *CLOSES]):
        x, now = solve_ivp(slopes, (now + 1e-13, end), x, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1], end
        found[end] = x[3:].copy()
        x[:3] *= 1 - (end == 2) * W @ x[3:] / 1000
    return np.transpose([found[time] for time in TIMES])


@pytest.fixture(scope="module")
def equations():
    table = pd.DataFrame({"time": np.tile(TIMES, 3), "town": np.repeat(["a", "b", "c"], 8), "y": 50.0})
    return pompdsl.compile("data by time" + EQUATIONS, table)


def test_differential_equations_are_solved_as_one_system(equations):
    result, truth = pompdsl.pfilter(equations, means=True), solved()
    np.testing.assert_allclose([result.filtered_mean[f"I[{town}]"] for town in "abc"], truth, 1e-6)
    assert result.loglik == pytest.approx(norm.logpdf(50, truth, 10).sum(), 1e-6)
    assert not result.approximate


@pytest.mark.parametrize(
    ("params", "phrases"),
    [
        ({"away[c]": -0.1}, ["town `c`", "rate of I -> none", "away = -0.1", "the sum over units of I"]),
        ({"blast[b]": 0.4}, ["town `b`", "t = 2.5", "cannot be continued"]),
    ],
)
def test_trouble_in_the_equations_names_its_unit(equations, params, phrases):
    with pytest.raises(pompdsl.ModelFault) as caught:
        pompdsl.pfilter(equations, params=params)
    for phrase in phrases:
        assert phrase in str(caught.value)


def test_a_unit_that_is_rejected_leaves_the_others_running(equations):
    result = pompdsl.pfilter(equations, params={"most[b]": 20})
    assert np.isfinite(list(result.unit_loglik.values())).tolist() == [True, False, True]


@pytest.mark.slow
def test_parameter_sets_run_side_by_side(equations):
    panel = panel_of(equations)
    table = {"Beta[b]": np.array([1.1, 2, 1, 0.5]), "away[c]": np.array([0.5, 0.7, -0.1, 0.2])}
    found, fault = exact_logliks(panel, panel.values(), table, Control())
    assert found[0] == pytest.approx(norm.logpdf(50, solved(), 10).sum(), 1e-6)
    for row in (1, 3):
        alone = pompdsl.pfilter(equations, params={name: column[row] for name, column in table.items()})
        assert found[row] == pytest.approx(alone.loglik, 1e-7)
    assert found[2] == -np.inf
    assert "town `c`" in fault


def test_events_read_other_units_under_gillespie():
    model = pompdsl.compile("""
        unit town = 1 to 3; start 0; process gillespie
        const when[town] = [0.5, 1, 1.5]
        state N = 100*town, seen = 0
        N -> none at 1
        at when: seen = sum(N[v] for v in town if v != town)
    """)
    seen = pompdsl.simulate(model, 2000, times=[2], seed=1).to_frame().groupby("town").seen
    others, p = 600 - 100 * np.arange(1, 4), np.exp(-np.array([0.5, 1, 1.5]))
    variance = others * p * (1 - p)
    assert (np.abs(seen.mean() - others * p) < 4 * np.sqrt(variance / 2000)).all()
    np.testing.assert_allclose(seen.var(), variance, 4 * np.sqrt(2 / 2000))


@pytest.fixture(scope="module")
def draining():
    text = """
        unit town; data by time; start 0; process discrete
        const drain[town] = [0, 0, 1]
        state X = 10; next X = X - drain
        y ~ Poisson(X + 0.1*sum(X[v] for v in town))
    """
    table = {"time": [1, 2] * 3, "town": np.repeat(["a", "b", "c"], 2), "y": [5, np.nan, 5, 5, 5, 5]}
    return pompdsl.compile(text, pd.DataFrame(table))


def test_a_fault_names_its_unit_and_the_sum(draining):
    with pytest.raises(pompdsl.ModelFault, match=r"town `c`, at t = 2.* is -6.8.*X = -8.*of X = 12"):
        pompdsl.pfilter(draining, params={"drain[c]": 9})


def test_a_sum_over_all_units_is_fresh_where_the_first_has_no_data(draining):
    panel, truth = panel_of(draining), poisson.logpmf(5, [12.8, 10.8])
    found = pompdsl.pfilter(draining).units
    np.testing.assert_allclose([found[town].conditional_loglik[1] for town in "bc"], truth)
    lookout = BlockLookout(CoupledRun(panel, panel.values(), needs=MEASURES), 32, 1, 2, 1, False, 1)
    np.testing.assert_allclose(lookout.look(weighs=True)[1][1, 1:, 0], truth)


def test_one_program_serves_any_number_of_units():
    few, many = (panel_of(ring(ring_data(sites, 2))).compiled.program() for sites in (3, 40))
    assert few.key == many.key
    for phrase in ("def before_rprocess(", "send(block, i, sent_w, w[i])", "for link in links(block, 0):"):
        assert phrase in few.source


@pytest.fixture(scope="module")
def chain():
    return pompdsl.compile("""
        unit site = 1 to 40; start 0; process discrete
        const near = 1, wraps = 1
        state X = sin(site^2)
        let met = sum(X[v]*cos(v) for v in site if abs(v - site) <= near or wraps*abs(v - site) >= 40 - near)
        next X = sin(X + met) + 0.1*sum(met[v] for v in site if v == site + 1)
    """)


@pytest.mark.parametrize(("near", "wraps"), [(0, 0), (1, 1), (3, 0), (4, 1), (13, 1), (20, 1), (39, 0)])
def test_every_unit_sees_the_start_of_the_step_however_far_the_links_reach(chain, near, wraps):
    sites = np.arange(1, 41)
    apart, x = np.abs(sites - sites[:, None]), np.sin(sites**2)
    for _ in range(9):
        met = ((apart <= near) | (wraps * apart >= 40 - near)) @ (x * np.cos(sites))
        x = np.sin(x + met) + 0.1 * np.append(met[1:], 0)
    found = pompdsl.simulate(chain, times=[1, 9], params={"near": near, "wraps": wraps}, seed=1).to_frame()
    np.testing.assert_allclose(found.X[found.time == 9], x, atol=1e-5)
