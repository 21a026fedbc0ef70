import random

import numpy as np
import pytest

from pompdsl.checks.conservation import conserved_totals
from pompdsl.language.frontend import resolve, source_from_text

SIR = "state S = 9, I = 1, R = 0; S -> I at I; I -> R at 1\n"


def totals(text):
    return conserved_totals(resolve(source_from_text(text)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SIR + "state K = 3", [{"S": 1, "I": 1, "R": 1}]),
        (SIR + "R -> none at 1", []),
        (SIR + "at 1: S -> none with probability 0.5", []),
        (SIR + "at 1: I = I + 1", []),
        (SIR + "at 1: I = I + 1, S = S - 1", [{"S": 1, "I": 1, "R": 1}]),
        (SIR + "state A = 1, B = 0; A -> B at I", [{"S": 1, "I": 1, "R": 1}, {"A": 1, "B": 1}]),
        ("state A = 1, B = 0; let v = A^2 - B; d/dt A = -2*v; d/dt B = A*A - B", [{"A": 1, "B": 2}]),
        ("state A = 1, B = 0; next A = 0.7*A; next B = B + 0.3*A", [{"A": 1, "B": 1}]),
        ("state A = 1, B = 0 resets; d/dt A = -A; d/dt B = A", []),
        ("state A = 1, B = 0; d/dt A = -A; next B = B + A", []),
    ],
)
def test_totals(text, expected):
    assert totals(text) == expected


@pytest.mark.parametrize("seed", range(20))
def test_totals_span_the_null_space_of_a_random_network(seed):
    rng = random.Random(seed)
    matrix = np.array([[rng.randint(-2, 2) for _ in range(3)] + [0] for _ in range(6)])
    matrix[:, 3] = matrix[:, 0] - matrix[:, 1]
    fluxes = ["x0*x1", "exp(x2)", "x3/(1 + x4)", "x5"]
    lines = [
        f"state x{k} = 1; d/dt x{k} = "
        + " + ".join(f"({n})*{flux}" for n, flux in zip(row, fluxes, strict=True))
        for k, row in enumerate(matrix)
    ]
    weights = np.array([[total.get(f"x{k}", 0) for k in range(6)] for total in totals("\n".join(lines))])
    assert not (weights @ matrix).any()
    assert len(weights) == np.linalg.matrix_rank(weights) == 6 - np.linalg.matrix_rank(matrix)
