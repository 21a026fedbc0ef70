"""The cache of machine code, with real processes."""

import os
import shutil
import subprocess
import sys

import pytest
from support import MODELS

import pompdsl
from pompdsl.codegen import machine
from pompdsl.codegen.cache import cache_folder, read_sealed, write_sealed

MODEL = "param m = 3 positive; const k = 2\nstate X ~ Normal(m, 1)\ny ~ Normal(k*X, 1)\n"
SCRIPT = """
import sys, pandas, pompdsl
model = pompdsl.compile(sys.argv[1], pandas.DataFrame({"time": range(1, int(sys.argv[2]) + 1), "y": 5.0}))
print(pompdsl.pfilter(model, 500, 1, seed=1).loglik, "numba" in sys.modules)
"""


def launch(cache, text=MODEL, rows=3, **variables):
    environment = os.environ | {"POMPDSL_CACHE": str(cache), **variables}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, text, str(rows)], env=environment, stdout=subprocess.PIPE, text=True
    )


def outcome(process):
    loglik, compiled = process.communicate(timeout=300)[0].split()
    assert process.returncode == 0
    return float(loglik), compiled == "True"


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    """A cache that two processes filled at once, with no C compiler to be found, and their answer."""
    cache = tmp_path_factory.mktemp("a cache with spaces") / "é new"
    first, second = map(outcome, [launch(cache, PATH="", CC="") for _ in range(2)])
    assert first == second and first[1]
    return cache, first[0]


@pytest.fixture
def cache(warm, tmp_path):
    return shutil.copytree(warm[0], tmp_path / "my cache")


def test_the_source_is_there_to_read(warm):
    (source,) = (warm[0] / "models").glob("*.py")
    assert "# line 3: y ~ Normal(k*X, 1)" in source.read_text()
    assert not list(warm[0].rglob(".partial*"))


def test_values_data_comments_and_order_never_recompile(warm, cache):
    assert outcome(launch(cache)) == (warm[1], False)
    changed = (
        "# Hm\ny ~ Normal(k*X, 1)\nconst k = 1.5; param m = 4 positive search 1 to 9\nstate X ~ Normal(m, 1)"
    )
    loglik, compiled = outcome(launch(cache, changed, rows=5))
    assert loglik != warm[1] and not compiled


def test_an_edited_equation_compiles_only_the_model(warm, cache):
    before = set(cache.rglob("*.bin"))
    assert outcome(launch(cache, MODEL.replace("k*X", "k + X")))[0] != warm[1]
    assert sorted(path.name.split("_")[0] for path in set(cache.rglob("*.bin")) - before) == [
        "dmeasure",
        "rinit",
        "rprocess",
    ]


def test_a_damaged_cache_is_mended(warm, cache):
    files = [
        next(cache.rglob(f"{name}*.bin")) for name in ("rinit", "dmeasure", "*paths.weigh", "*density_normal")
    ]
    content = bytearray(files[0].read_bytes())
    content[len(content) // 2] ^= 1
    files[0].write_bytes(content)
    files[1].write_bytes(files[1].read_bytes()[:100])
    files[2].write_bytes(b"")
    shutil.copy(next(cache.rglob("*sample_normal*")), files[3])
    next(cache.rglob("*.py")).write_text("raise SystemExit(3)")
    assert outcome(launch(cache)) == (warm[1], True)
    assert outcome(launch(cache)) == (warm[1], False)


@pytest.mark.parametrize(
    ("setting", "changes"),
    [("OPT", True), ("BOUNDSCHECK", True), ("ENABLE_AVX", True), ("DEBUGINFO", True), ("NUM_THREADS", False)],
)
def test_settings_that_change_the_code_are_in_the_key(setting, changes, monkeypatch):
    before = machine._object_path("rinit")
    monkeypatch.setenv(f"NUMBA_{setting}", "0")
    assert (machine._object_path("rinit") != before) == changes


@pytest.mark.slow
def test_unoptimised_code_does_not_poison_later_runs(warm, cache):
    before = {path: path.read_bytes() for path in cache.rglob("*.bin")}
    next(cache.rglob("dmeasure*.bin")).unlink()
    assert outcome(launch(cache, NUMBA_OPT="0")) == (pytest.approx(warm[1]), True)
    assert not any(b"numba_" in read_sealed(path).partition(b"\n")[0] for path in cache.rglob("*.bin"))
    assert outcome(launch(cache)) == (warm[1], True)
    assert outcome(launch(cache, NUMBA_NUM_THREADS="1")) == (warm[1], False)
    assert all(path.read_bytes() == content for path, content in before.items() if "kernels" in path.name)


def test_an_object_that_needs_a_missing_symbol_is_not_linked(warm, cache):
    path = next(cache.rglob("dmeasure*.bin"))
    write_sealed(path, b'["numba_gil_ensure"]\nlinking this would crash')
    assert outcome(launch(cache)) == (warm[1], True)


def test_without_a_compiler_the_numpy_form_is_offered(cache):
    environment = os.environ | {"POMPDSL_CACHE": str(cache), "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-m", "pompdsl", "pfilter", "boarding_school"]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.returncode == 2 and "--code numpy" in ended.stderr and "Traceback" not in ended.stderr


def test_a_cache_that_cannot_be_written(warm, cache):
    """Permissions do not bind root, so things of the wrong kind stand in the way as well."""
    shutil.rmtree(cache / "models")
    (cache / "models").touch()
    blocked = next(cache.rglob("dmeasure*.bin"))
    blocked.unlink()
    blocked.mkdir()
    blocked.parent.chmod(0o555)
    assert outcome(launch(cache)) == (warm[1], True)
    blocked.parent.chmod(0o755)
    assert not list(cache.rglob(".partial*"))


@pytest.mark.slow
def test_a_generic_processor_gets_its_own_code_and_the_same_answers():
    """Both regimes of the binomial, a density and the ODE solver, in the cache that this processor's code is in."""
    script = """import pompdsl, sys
for path in sys.argv[1:]:
    print(pompdsl.pfilter(pompdsl.load(path), 2000, 1, seed=1).loglik)"""
    models = [MODELS / f"{name}.pomp" for name in ("consett", "midwest_flu")]
    native = [pompdsl.pfilter(pompdsl.load(m), 2000, 1, seed=1).loglik for m in models]
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    generic = subprocess.run(
        [sys.executable, "-c", script, *models], env=environment, capture_output=True, check=True
    )
    # Rounding differs without fused arithmetic, but far too little to change a draw.
    assert list(map(float, generic.stdout.split())) == pytest.approx(native, abs=1e-6)
    assert len(list(cache_folder().glob("machine/*/*ode.integrate.bin"))) >= 2
