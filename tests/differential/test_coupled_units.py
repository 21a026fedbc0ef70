"""A random model of coupled units equals the same model written out with strata.

In a statement, `X@` is this unit's X, `Z[@a]` is its stratum a, and `$` is the unit itself.
"""

import random

import numpy as np
import pandas as pd
import pytest

import pompdsl
from pompdsl.debugging.evidence import Evidence
from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.coupled import CoupledRun
from pompdsl.inference.filtering.block_filter import block_simulate_task, block_task, paths_by_name
from pompdsl.model.model import panel_of
from pompdsl.runs.runner import Control

TIMES = np.arange(1.0, 6.0)
# Sums of one name, X, which are bounded wherever X is.
SUMS = [
    "sum(W[$, v]*X[v] for v in town)",
    "sum(W[v, $]*(X[v] - X@)/size[v] for v in town)",
    "sum(X[v] for v in town)/4",
    "sum(X[v] for v in town if v != $)/4",
    "sum(reach^abs(v - $)*X[v] for v in town)/2",
    "sum(W[$, v]*tanh(X[v] - X@) for v in town)",
    "sum(min(X[v], gain@*X@, gain[v]) for v in town)/4",
    "sum((X[v]/W[$, v] if W[$, v] > 0.1 else 0) for v in town)/20",
    "sum(gain[v]*W[$, v]*X[v]*cos(t) for v in town)",
    "X[2]",
]


def statements(seed, noisy):
    rng = random.Random(seed)
    count, kind, unused = rng.randint(3, 5), rng.choice(["euler step 0.3", "discrete step 0.5"]), []

    def numbers(low, high):
        return [round(rng.uniform(low, high), 2) for _ in range(count)]

    def across(name):
        unused[:] = unused or rng.sample(SUMS, len(SUMS))
        return unused.pop().replace("X", name)

    matrix = [[weight * (rng.random() < 0.6) for weight in numbers(0.05, 0.3)] for _ in range(count)]
    shared = [
        f'start 0; process {kind}; index age = young, old; covariate warmth from "weather.csv" by time',
        f"const W[town, town] = {matrix}, size[town] = {numbers(1, 3)}",
        f"const when[town] = {[rng.choice([0.5, 1.5, 2, 3.5]) for _ in range(count)]}",
        f"param gain[town] = {numbers(0.5, 1.5)} positive, reach = 0.4 in (0, 1)",
    ]
    own = [
        "state A@ ~ Normal(gain@, 0.3)" if noisy else "state A@ = gain@",
        f"state B@ = {across('A')}",
        f"state C@ = A@ + {across('B')}",
        "let level@ = sin(A@) + warmth*gain@",
        f"let met@ = {across('level')}",
        "noise w@ ~ Normal(0, 0.4)" if noisy else "let w@ = 0.1*sin(t*gain@)",
        f"next A@ = 0.5*A@ + 0.3*{across('met')} + 0.2*level@ + w@ + {across('w')}",
        f"next B@ = 0.4*{across('B')} + 0.2*met@ + 0.1*sum(W[$, v]*Z[v, old] for v in town)",
        f"every 2 from when@: C@ = {across('A')} + 0.5*C@",
        "state Z[@a] = gain@*(1 + (a == old)) for a in age",
        "next Z[@a] = 0.3*sum(W[$, v]*Z[v, b] for v in town for b in age) + A@*(a == old) for a in age",
    ]
    seen = f"A@ + {across('C')}"
    if kind.startswith("discrete"):
        own.append("let before@ = lag(B@, 2)")
        seen += f" + {across('before')}"
    if noisy:
        own += [
            "state S@ = 200, I@ = round(10*gain@)",
            f"S@ -> I@ at 0.02*abs({across('I')}) + 0.01*level@^2",
            "I@ -> none at 0.7 in 2 stages",
            "count new@ = S@ -> I@",
            "let reports@ = delayed(new@, [0.5, 0.3, 0.2])",
            f"z@ ~ Poisson(1 + abs({across('reports')}))",
        ]
    return count, shared, [*own, f"y@ ~ Normal({seen}, 1)"]


def both_models(seed, noisy):
    count, shared, own = statements(seed, noisy)
    as_units = [line.replace("@", "").replace("$", "town") for line in own]
    as_strata = [
        line.replace("[@", "[u, ").replace("@", "[u]").replace("$", "u") + " for u in town" for line in own
    ]
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"time": np.tile(TIMES, count), "town": np.arange(1, count + 1).repeat(len(TIMES))})
    table = table.assign(y=rng.normal(2, 1, len(table)), z=rng.poisson(5, len(table)))
    weather = pd.DataFrame({"time": [0, 2.2, 5], "warmth": [0.1, 0.9, -0.3]})
    return [
        pompdsl.compile(
            "\n".join([f"{word} town = 1 to {count}", "data by time", *shared, *lines]),
            table,
            covariates=weather,
        )
        for word, lines in (("unit", as_units), ("index", as_strata))
    ]


def by_stratum(panel, paths):
    """Under the names that the model with strata gives them."""
    return {
        f"{name[: name.index('[')]}[{label},{name.partition('[')[2]}"
        if "[" in name
        else f"{name}[{label}]": one
        for name, units in paths.items()
        for label, one in zip(panel.labels, units, strict=True)
    }


def strata_paths(model, count):
    result = pompdsl.simulate(model, count, seed=2, threads=1)
    return result.states | result.observations


def slow(seeds):
    return [pytest.param(seed, marks=pytest.mark.slow) for seed in seeds]


@pytest.mark.parametrize("seed", [0, *slow(range(1, 4))])
def test_a_deterministic_model_has_the_same_states_and_likelihood(seed):
    units, strata = both_models(seed, noisy=False)
    panel, truth = panel_of(units), pompdsl.pfilter(strata, means=True, threads=1)
    task = {"values": panel.values(), "particles": 1, "seed": 1, "block_size": 2, "means": True}
    found = block_task(panel, task, Control())
    np.testing.assert_allclose(found["conditional"].sum(axis=0), truth.conditional_loglik, 1e-10)
    means = by_stratum(
        panel, dict(zip(sorted(panel.state_names), found["filtered"].swapaxes(0, 1), strict=True))
    )
    assert means.keys() == truth.filtered_mean.keys()
    for name, values in means.items():
        np.testing.assert_allclose(values, truth.filtered_mean[name], 1e-10, 1e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4, 6))
def test_the_form_with_parameters_for_each_particle_has_the_same_states(seed):
    units, strata = both_models(seed, noisy=False)
    panel, truth = panel_of(units), strata_paths(strata, 1)
    run = CoupledRun(panel, panel.values(), varying=True, needs=("rmeasure",))
    found = by_stratum(panel, paths_by_name(BlockSwarm(run, 1, 1))[0])
    for name in strata.state_names:
        np.testing.assert_allclose(found[name], truth[name], 1e-10, 1e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6, 10))
def test_a_random_model_has_the_same_law(seed):
    units, strata = both_models(seed, noisy=True)
    panel, truth, evidence = panel_of(units), strata_paths(strata, 6000), Evidence()
    task = {"values": panel.values(), "n": 6000, "seed": 1, "times": None}
    found = by_stratum(panel, block_simulate_task(panel, task, Control()))
    assert found.keys() == truth.keys()
    for place in (0, -1):
        sides = ({name: side[name][:, place] for name in found} for side in (found, truth))
        evidence.in_law("simulations", f"at observation {place}", *sides, 1e-9)
    evidence.conclude()
    assert evidence.part("simulations").problems == {}
