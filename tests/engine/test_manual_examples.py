"""The manual's entries for problems that only show while running."""

import re
from pathlib import Path

import pytest
from support import ROOT

import pompdsl
from pompdsl.checks.manual import explain

PAGE = (ROOT / "docs/diagnostics/running.md").read_text(encoding="utf-8")
NEED_A_LIKELIHOOD = ("no-data", "no-observation")


def run_example(code, text):
    for name, table in re.findall(r"```csv (\S+)\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(table)
    model = pompdsl.compile(re.search(r"```pomp\n(.*?)```", text, re.DOTALL)[1])
    assert not model.warnings
    if code == "estimated-timing":
        return pompdsl.mif2(model, 50, 2, reps=2, seed=1)
    if code in NEED_A_LIKELIHOOD:
        return pompdsl.fit(model, 1, particles=50, iterations=2, seed=1)
    return pompdsl.simulate(model, 30, times=[1, 2, 3], seed=1)


@pytest.mark.parametrize(
    "code", [code for code in re.findall(r"^## (\S+)$", PAGE, re.MULTILINE) if code != "model-too-large"]
)
def test_examples(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, wrong, right = re.split(r"^(?:Wrong|Right):$", explain(code), flags=re.MULTILINE)
    with pytest.raises(pompdsl.ModelError) as caught:
        run_example(code, wrong)
    assert [found.code for found in caught.value.diagnostics] == [code]
    assert len(run_example(code, right).to_frame())


def test_too_much_code_is_refused_before_compiling():
    lines = [f"state A{k} = 1; A{k} -> none at 2*A{k}" for k in range(1000)]
    with pytest.raises(pompdsl.ModelError, match="model-too-large"):
        pompdsl.compile("\n".join(lines))
