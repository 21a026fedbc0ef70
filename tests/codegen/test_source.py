"""The generated source as a product: readable, runnable, and inert to what a model file says."""

import ast
import re
import subprocess
import sys

import numpy as np
import pytest
from model_support import model_of, paths_of
from mutations import mutants
from scipy import stats
from support import MODELS, ROOT, SERIES

import pompdsl
from pompdsl.codegen import names


def test_it_has_the_models_names_and_lines():
    model = pompdsl.load("consett")
    code = model.code()
    assert re.findall(r"^def (\w+)", code, re.MULTILINE) == ["rinit", "rprocess", "dmeasure", "rmeasure"]
    assert re.search(r"# line \d+: S -> I at Beta\*I/N\n.*\n +rate_S_to_I\[i\] = Beta\*I\[i\]/N", code)
    assert "def rinit" not in model.code("dmeasure") and "38000" not in code


@pytest.mark.parametrize("per_particle", [False, True])
@pytest.mark.parametrize("name", pompdsl.ready_models())
def test_lines_are_quoted_once_and_nothing_is_cryptic(name, per_particle):
    for function in pompdsl.load(name).code(per_particle=per_particle).split("@component")[1:]:
        body = function.partition("# Where each name")[0]
        quoted = re.findall(r"# (line \d+:|.*)", body)
        assert len(quoted) == len(set(quoted))
        assert not re.search(r"block\.(states|scratch|values|shared|slopes)|\b(\w+) != \2\b|\bfixed", body)
        assert not re.search(r"argument_\d|total\d", body)
        assert all("BAD_" in line for line in re.findall(r"(?:require|suspect)\w*\(.*", body))


def test_the_code_follows_the_model_and_the_draws_do_not():
    lines = ["S -> I at b*I/100", "I -> R at g", "R -> A at 0.5"]
    head = ["start 0; param b = 2 positive, g = 1 positive; state S = 99, I = 1, R = 0, A = 0"]
    forwards, backwards = (model_of("\n".join(head + order)) for order in (lines, lines[::-1]))
    for model in (forwards, backwards):
        assert re.findall(r"# line (\d+):", model.code("rprocess")) == ["2", "3", "4"]
        assert (
            model.code("rprocess").count("require_unless(") == 1
            and "require" not in model.code("rinit").partition("@component")[2]
        )
    assert forwards._system.compiled.program().key == backwards._system.compiled.program().key


def test_a_reaction_is_named_by_what_it_changes():
    code = model_of(
        "start 0; state S = 99, I = 1, P = 0\n"
        "S + I -> 2 I at total S*I/100; I -> 3 P at total I; P -> P + S at total P"
    ).code("rprocess")
    assert set(re.findall(r"sample_poisson\(block, (\w+)", code)) == {"S_to_I", "I_to_3_P", "P_makes_S"}


def test_the_list_of_reserved_names_is_the_toolkit():
    from pompdsl.codegen import toolkit

    assert {name for name in vars(toolkit) if not name.startswith("_")} - {"Callable"} == names.TOOLKIT


AWKWARD = [
    *(
        "lambda",
        "class",
        "np",
        "block",
        "i",
        "lanes",
        "where",
        "range",
        "fixed",
        "states",
        "BAD_RATE_S_TO_I",
        "rprocess_scratch",
        "member",
        "sample_poisson",
        "flow",
    ),
    *("β", "beta", "ﬁ", "fi", "感染", "None", "__import__", "S_to_I", "rate_S_to_I", "`«1»`", "`9 lives`"),
    "`'); __import__('os')._exit(7) #`",
    '`""" + exit(7) + """`',
]


@pytest.mark.parametrize("process", ["euler", "gillespie", "ode"])
def test_any_name_is_only_a_name(process):
    lines = [f"let {name} = {k} + 0.0001*S*t" for k, name in enumerate(AWKWARD)]
    lines += ["start 0; state S = 0, I = 0; S -> I at " + " + ".join(AWKWARD) + '  # """\x0c exit(7) \\']
    model = model_of("\n".join([*lines, f"`a b` ~ Normal({' + '.join(AWKWARD)}, 1e-9)"]), process=process)
    assert paths_of(model, [1])["a b"][0, 0] == pytest.approx(sum(range(len(AWKWARD))))
    tree = ast.parse(model.code())
    assert ast.unparse(tree).isascii()
    assert not {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & {"exit", "__import__"}


def test_long_and_deep_expressions_compile():
    terms = " + ".join(f"sin(X + {k})^{1 + k % 7}*cos(X)^{1 + k // 7}" for k in range(40))
    nested = "tanh(X + " * 20 + "X" + ")" * 20
    model = model_of(f"start 0; process discrete; state X = 0.3, Y = 0; next X = {terms}; next Y = {nested}")
    k, inner = np.arange(40), 0.3
    for _ in range(20):
        inner = np.tanh(0.3 + inner)
    paths = paths_of(model, [1])
    assert paths["X"][0, 0] == pytest.approx(
        (np.sin(0.3 + k) ** (1 + k % 7) * np.cos(0.3) ** (1 + k // 7)).sum()
    )
    assert paths["Y"][0, 0] == pytest.approx(inner)


def test_saved_code_imports_runs_and_can_be_edited(tmp_path):
    model, saved = pompdsl.load("boarding_school"), tmp_path / "my model.py"
    saved.write_text(model.code(), encoding="utf-8")
    expected = pompdsl.pfilter(model, 300, 2, seed=1).loglik
    ran = subprocess.run(
        [sys.executable, saved, "boarding_school", "--particles=300", "--reps=2", "--seed=1"],
        capture_output=True,
        text=True,
    )
    assert f"{expected:.2f}" in ran.stdout
    saved.write_text(model.code().replace("Beta*I[i]/N", "0.0"), encoding="utf-8")
    assert (paths_of(model.with_code(saved), [14], 20)["S"] == 762).all()


def test_the_assembly_is_vector_code():
    assert re.match(
        r"# rprocess for \S+: vectorised, \d+ bits", pompdsl.load("boarding_school").assembly("rprocess")
    )


def test_the_four_components_on_named_states():
    model = pompdsl.load("consett")
    start = model.rinit(300, params={"eta": 0.1})
    assert (start["S"] == 3800).all() and start["H"].shape == (300,)
    later = model.rprocess({"S": 0, "I": np.full(20_000, 50), "R": 0}, 3, 5, seed=1)
    assert later["H"].mean() == pytest.approx(50 * (1 - np.exp(-1)), abs=5 * np.sqrt(12.5 / 20_000))
    states = {"S": 0, "I": 0, "R": 0, "H": [10, 40]}
    np.testing.assert_allclose(
        model.dmeasure({"reports": 7}, states, 1), stats.nbinom.logpmf(7, 10, [10 / 15, 10 / 30])
    )
    assert model.rmeasure(states | {"H": 0}, 1, seed=1)["reports"].tolist() == [0]
    with pytest.raises(pompdsl.UsageError, match="none for I, R"):
        model.rprocess({"S": 1}, 0, 1)


def snippets():
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for page in pages:
        for k, text in enumerate(
            re.findall(r"```pomp\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
        ):
            yield pytest.param(text, id=f"{page.stem}-{k}")


@pytest.mark.parametrize("text", list(snippets()))
def test_every_model_in_the_manual_compiles(text, monkeypatch):
    monkeypatch.chdir(MODELS / "data")
    model = pompdsl.compile(text)
    assert not [found for found in model.warnings if found.severity == "error"]
    program = model._system.compiled.program()
    assert all(program.address(name) for name in program.generated.functions)


@pytest.mark.parametrize("count", [40, pytest.param(160, marks=pytest.mark.slow)])
@pytest.mark.parametrize("path", SERIES.values(), ids=lambda path: path.stem)
def test_a_damaged_model_gives_a_diagnostic_or_code(path, count, monkeypatch):
    monkeypatch.chdir(MODELS)
    for text in mutants(path.read_text(encoding="utf-8"), count, seed=5):
        try:
            model = pompdsl.compile(text)
        except pompdsl.ModelError as problem:
            assert all(found.code and found.line >= 1 and found.column >= 1 for found in problem.diagnostics)
        else:
            assert ast.parse(model.code()).body and ast.parse(model.code(per_particle=True)).body
