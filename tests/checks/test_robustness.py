"""Published models pass, and no model makes the checks fail or run on."""

import subprocess
import sys

import pytest
from checks_support import codes_of, diagnose
from mutations import mutants, shipped_texts
from support import MODELS, SHARED, needs_shared

from pompdsl.checks.conservation import conserved_totals
from pompdsl.checks.manual import codes
from pompdsl.language.frontend import resolve, source_from_text


@pytest.mark.parametrize("folder", [MODELS, pytest.param(SHARED / "models", marks=needs_shared)])
def test_published_models_have_no_warning(folder):
    found = {path.name: codes_of(path.read_text(encoding="utf-8"), folder) for path in folder.glob("*.pomp")}
    assert found and not any(found.values()), found


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [30, pytest.param(120, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", shipped_texts())
def test_mutants_get_positioned_diagnostics(name, count):
    for text in mutants(shipped_texts()[name], count, seed=5):
        for found in diagnose(text, MODELS):
            assert found.code in codes() and found.hint and found.line >= 1, text


def doubling_lets(levels):
    lines = ["param p = 1 positive, q = 2 positive; state X = 1, Y = 1, I = 5; let a0 = p*I, b0 = q + I"]
    lines += [f"let a{k + 1} = a{k}*b{k} + a{k}, b{k + 1} = a{k}*b{k}" for k in range(levels)]
    lines += [f"I -> none at a{levels}; d/dt X = -a{levels}; d/dt Y = b{levels}; y ~ Poisson(I)"]
    return "\n".join(lines)


def test_lets_that_double_at_each_level_are_not_written_out():
    text = doubling_lets(60)
    assert set(codes_of(text)) <= {"rate-has-source"}
    assert conserved_totals(resolve(source_from_text(text))) == []


def test_a_long_chain_of_compartments():
    text = "param g = 1; state X[1] = 9, X[2 to 2000] = 0\nX[k] -> X[k + 1] at g for k in 1 to 1999"
    assert codes_of(text + "\ny ~ Poisson(X[2000])") == ["negative-rate"]


def test_nothing_heavy_is_imported():
    script = f"""
import sys
from pompdsl.checks.driver import run_checks
from pompdsl.data.load import load_dataset
from pompdsl.language.frontend import read_source, resolve
model = resolve(read_source({str(MODELS / "london_measles.pomp")!r}))
assert run_checks(model, load_dataset(model)) == []
assert not {{"numba", "pandas", "scipy"}} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
