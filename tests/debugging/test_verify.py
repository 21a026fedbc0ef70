import json
import re

import numpy as np
import pytest
from support import SERIES

import pompdsl
from pompdsl.cli.main import run
from pompdsl.codegen import compiled

MODEL = """
start 0
process euler step 0.25
const N = 400
param Beta = 1.1 positive, gamma = 0.3 positive, rho = 0.6 in (0, 1)
state S = N - 20, I = 20, R = 0
noise w ~ GammaNoise(0.2)
S -> I at Beta*w*I/N
I -> R at gamma
at 2.5: S -> R with probability 0.3
y ~ NegBinomial(mean=rho*I + 1, size=8)
"""
TIMES = [1, 2, 3, 4]


def with_edited_code(tmp_path, component, pattern, replacement):
    model = pompdsl.compile(MODEL)
    pieces = model.code().split("\ndef ")
    place = next(k for k, piece in enumerate(pieces) if piece.startswith(f"{component}("))
    pieces[place], edits = re.subn(
        rf"^(?!\s*#)(.*){pattern}", rf"\g<1>{replacement}", pieces[place], flags=re.M
    )
    assert edits, f"{pattern} is no longer in the generated {component}"
    (tmp_path / "code.py").write_text("\ndef ".join(pieces), encoding="utf-8")
    return model.with_code(tmp_path / "code.py")


def failing_parts(result):
    table = result.to_frame()
    return set(table.part[~table.agrees])


@pytest.mark.parametrize("name", SERIES)
def test_every_ready_model_agrees(name):
    model = pompdsl.load(name)
    result = pompdsl.verify(model, 1000, per_particle=name in ("boarding_school", "midwest_flu"), seed=1)
    assert result.passed, result
    compared = dict(zip(result.to_frame().part, result.to_frame().comparisons, strict=True))
    assert compared["densities"] and compared["simulators"] and compared["simulations"]
    assert not model.state_names or compared["transitions"]
    assert not model._system.resolved.arrows or compared["rates"]


@pytest.mark.parametrize(
    "text",
    [
        "start 0; process euler step 0.1; state X = 0; d/dt X = (t >= 0.8); y ~ Normal(X, 1)",
        "start 0; process gillespie step 0.3; state S = 60; S -> none at 3*(t % 1 < 0.1); y ~ Poisson(S)",
    ],
    ids=["a threshold on the grid of steps", "a pulse shorter than the step"],
)
def test_jumps_in_time_agree(text):
    result = pompdsl.verify(pompdsl.compile(text), 400, times=TIMES, seed=1)
    assert result.passed, result


@pytest.mark.parametrize(
    "component, pattern, replacement, part, spared",
    [
        ("rinit", r"20\.0", "21.0", "initial states", "transitions"),
        ("rprocess", r"\bBeta\*", "1.000001*Beta*", "rates", "transitions"),
        ("rprocess", r"\bdt = block\.dt", "dt = 1.15*block.dt", "transitions", "densities"),
        ("rprocess", r"R\[i\] \+= ", "R[i] += S_to_I[i] + ", "transitions", "rates"),
        ("events", r"0\.3\b", "0.33", "transitions", "rates"),
        ("dmeasure", r"\brho\*", "1.00001*rho*", "densities", "simulators"),
        ("rmeasure", r"\brho\*", "1.05*rho*", "simulators", "densities"),
    ],
)
def test_broken_code_is_caught_in_the_right_part(tmp_path, component, pattern, replacement, part, spared):
    result = pompdsl.verify(with_edited_code(tmp_path, component, pattern, replacement), times=TIMES, seed=1)
    assert not result.passed and not result
    assert part in failing_parts(result) and spared not in failing_parts(result)
    assert "DISAGREES" in repr(result) and result.disagreements[0] in repr(result)


def test_a_fault_in_the_code_alone_is_a_disagreement(tmp_path):
    result = pompdsl.verify(
        with_edited_code(tmp_path, "rprocess", r"\bBeta\*", "-Beta*"), times=TIMES, seed=1
    )
    assert "Only the compiled code met a fault" in result.disagreements[0]


def test_a_mistake_in_the_per_particle_form_alone_is_caught(monkeypatch):
    model = pompdsl.compile(MODEL)
    broken = model.code(per_particle=True).replace("Beta[i]", "Beta[0]")
    assert broken != model.code(per_particle=True)
    generated = model._system.compiled.program(varying=True).generated
    monkeypatch.setitem(model._system.compiled._programs, True, compiled.Program(generated, broken))
    assert failing_parts(pompdsl.verify(model, times=TIMES, seed=1)) == {"simulations, per particle"}


def test_a_fault_of_the_model_is_raised():
    model = pompdsl.compile("start 0; process discrete; state X = 2; next X = log(X); y ~ Normal(X, 1)")
    with pytest.raises(pompdsl.ModelFault, match="log"):
        pompdsl.verify(model, 200, seed=1)


def test_the_command_exits_with_1_on_disagreement(tmp_path, capsys):
    (tmp_path / "model.pomp").write_text(MODEL)
    arguments = ["verify", str(tmp_path / "model.pomp"), "--particles", "400", "--times", "1:4", "--json"]
    assert run([*arguments, "--seed", "1", "--plot", str(tmp_path / "verify.png")]) == 0
    assert json.loads(capsys.readouterr().out)["passed"] is True
    with_edited_code(tmp_path, "dmeasure", r"\brho\*", "1.00001*rho*")
    assert run([*arguments, "--code-file", str(tmp_path / "code.py")]) == 1
    assert "The log density of y (line 11)" in json.loads(capsys.readouterr().out)["disagreements"][0]


def test_one_seed_gives_one_result_and_it_can_be_saved(tmp_path):
    one, other = (pompdsl.verify(pompdsl.load("gompertz"), 200, per_particle=False, seed=3) for _ in range(2))
    assert one.to_dict() == other.to_dict()
    one.save(tmp_path / "verify.nc")
    assert np.all(one.to_inference_data().constant_data["agrees"] == 1)


def test_too_few_particles_are_refused():
    with pytest.raises(pompdsl.UsageError, match="at least 200"):
        pompdsl.verify(pompdsl.load("gompertz"), 10)
