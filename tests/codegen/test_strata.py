"""Strata become loops, and mean what the same model means when written out by hand."""

import numpy as np
import pytest
from model_support import SIGMAS, model_of, paths_of
from scipy import integrate

import pompdsl

GROUPS = 5
CONTACTS = np.random.default_rng(3).uniform(0.2, 2, (GROUPS, GROUPS)).round(2)
SIZES = [300, 500, 200, 900, 400]
STRATIFIED = f"""
start 0
index age = 1 to {GROUPS}
const C[age, age] = {CONTACTS.tolist()}, N[age] = {SIZES}
state S[a] = N[a] - a for a in age
state I[a] = a for a in age
S[a] -> I[a] at 0.3*sum(C[a, b]*I[b]/N[b] for b in age if b != a or a == 2) for a in age
I[a] -> none at 0.5 + 0.01*a^2 in 2 stages for a in age
S[a] -> S[a + 1] at 0.05 for a in 1 to {GROUPS - 1}
count new[a] = S[a] -> I[a] for a in age
"""


def by_hand():
    lines = ["start 0"]
    for a in range(1, GROUPS + 1):
        others = [b for b in range(1, GROUPS + 1) if b != a or a == 2]
        force = " + ".join(f"{CONTACTS[a - 1, b - 1]}*I{b}/{SIZES[b - 1]}" for b in others)
        lines += [f"state S{a} = {SIZES[a - 1] - a}, I{a} = {a}", f"S{a} -> I{a} at 0.3*({force})"]
        lines += [f"I{a} -> none at {0.5 + 0.01 * a * a} in 2 stages", f"count new{a} = S{a} -> I{a}"]
        lines += [f"S{a} -> S{a + 1} at 0.05"] * (a < GROUPS)
    return "\n".join(lines)


@pytest.mark.parametrize(("process", "n"), [("ode", 2), ("euler", 20_000), ("gillespie", 2000)])
def test_a_stratified_model_is_the_model_written_out(process, n):
    ours, written = (paths_of(model_of(text, process=process), [2, 5], n) for text in (STRATIFIED, by_hand()))
    for name, paths in ours.items():
        other = written[name.replace("[", "").replace("]", "")]
        error = np.sqrt((paths.var(axis=0) + other.var(axis=0)) / n)
        assert (
            np.abs(paths.mean(axis=0) - other.mean(axis=0)) <= SIGMAS * error + 1e-6 * other.mean(axis=0)
        ).all()


def age_model(groups):
    contacts = np.random.default_rng(groups).uniform(0, 2 / groups, (groups, groups)).round(4)
    return (
        contacts,
        f"""
    start 0; index age = 1 to {groups}
    const C[age, age] = {contacts.tolist()}, N[age] = 1000
    param q[age] = 1.5 positive
    state S[age] = 990, E[age] = 0, I[age] = 10, H[age] = 0, R[age] = 0
    S[a] -> E[a] at q[a]*sum(C[a, b]*I[b]/N[b] for b in age) for a in age
    E[a] -> I[a] at 0.5 for a in age
    I[a] -> H[a] at 0.1 for a in age
    I[a] -> R[a] at 0.3 for a in age
    H[a] -> R[a] at 0.2 for a in age
    cases[a] ~ Poisson(H[a] + 1) for a in age
    """,
    )


@pytest.mark.parametrize("process", ["euler", "gillespie", "ode"])
@pytest.mark.parametrize("per_particle", [False, True])
def test_the_code_does_not_grow_with_the_strata(process, per_particle):
    small, large = (
        pompdsl.compile(age_model(n)[1], process=process).code(per_particle=per_particle) for n in (6, 16)
    )
    assert large.count("\n") == small.count("\n") < 300


def test_sixteen_age_groups_against_scipy():
    contacts, text = age_model(16)

    def slopes(_, z):
        s, e, i, h = z.reshape(4, -1)
        infections = 1.5 * s * (contacts @ i) / 1000
        return np.concatenate([-infections, infections - 0.5 * e, 0.5 * e - 0.4 * i, 0.1 * i - 0.2 * h])

    truth = integrate.solve_ivp(slopes, (0, 12), np.repeat([990, 0, 10, 0], 16), rtol=1e-10, atol=1e-10).y[
        48:, -1
    ]
    paths = paths_of(model_of(text, process="ode"), [12])
    np.testing.assert_allclose([paths[f"H[{a}]"][0, 0] for a in range(1, 17)], truth, rtol=1e-6)


def test_two_indexes_with_stratified_noise_lags_events_and_observations():
    text = """start 0; process discrete; index a = 1 to 3; index b = x, y, z, w
    state X[i, j] = i for i in a for j in b
    noise e[i, j] ~ Normal(i, 0) for i in a for j in b
    next X[i, j] = lag(X[i, j], 2) + e[i, j] + (j == y) for i in a for j in b
    at 3: X[i, z] = 100*i for i in a
    seen[i, j] ~ Normal(X[i, j], 1e-9) for i in a for j in b"""
    paths = paths_of(model_of(text), [3, 6])
    for i in (1, 2, 3):
        np.testing.assert_allclose(paths[f"seen[{i},x]"][0], [2 * i, 3 * i])
        np.testing.assert_allclose(paths[f"seen[{i},y]"][0], [2 * i + 1, 3 * i + 2])
        np.testing.assert_allclose(paths[f"seen[{i},z]"][0], [2 * i, 101 * i])
