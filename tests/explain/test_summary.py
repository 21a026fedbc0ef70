import json
import subprocess
import sys

import pandas as pd
import pytest
from support import MODELS, SERIES

import pompdsl
from pompdsl.data.load import load_dataset
from pompdsl.explain.summary import summarise
from pompdsl.language.frontend import read_source, source_from_text
from pompdsl.model.loading import resolve_with_files


def summary_of(source, **values):
    model = resolve_with_files(source)
    return summarise(model, load_dataset(model), values, None)


@pytest.mark.parametrize("path", SERIES.values(), ids=lambda path: path.stem)
def test_shipped_models_give_strict_json_and_name_every_part(path):
    summary = summary_of(read_source(path))
    facts = json.loads(json.dumps(summary.to_dict(), allow_nan=False))
    assert facts["parameters"] and facts["data"]["rows"] > 10
    for part in facts["states"] + facts["parameters"]:
        assert f"\n  {part['name']} " in str(summary)


def test_consett():
    summary = summary_of(read_source(MODELS / "consett.pomp"), Beta=20)
    facts = summary.to_dict()
    scales = {each["name"]: each["scale"] for each in facts["parameters"]}
    assert scales == {"Beta": "log", "mu_IR": "log", "rho": "logit", "eta": "logit"}
    assert facts["initial_value_parameters"] == ["eta"]
    assert facts["conserved_totals"] == [{"S": 1, "I": 1, "R": 1}]
    assert facts["r0"]["value"] == pytest.approx(40, rel=1e-4)
    assert "euler, step 1/7, from t = 0" in str(summary) and "S + I + R" in str(summary)


def test_a_model_without_data_or_states():
    summary = summary_of(source_from_text("param a = 2\nlet twice = 2*a\ny ~ Normal(twice, 1)"), a=4)
    assert summary.to_dict()["derived"] == [{"name": "twice", "value": 8.0, "formula": "2*a"}]
    assert "Data\n  none" in str(summary)


def test_showing_imports_neither_numba_nor_pyplot():
    code = f"""
import sys
import pompdsl
from pompdsl.data.load import load_dataset
from pompdsl.explain import equations
from pompdsl.explain import html
from pompdsl.export.r import script as r_script
from pompdsl.explain import summary
from pompdsl.language.frontend import read_source, resolve
model = resolve(read_source({str(MODELS / "consett.pomp")!r}))
data = load_dataset(model)
summary.summarise(model, data, {{}}), r_script.r_script(model, data, {{}}), equations.equations(model)
assert "matplotlib" not in sys.modules
html.model_html(model)
assert not {{"numba", "matplotlib.pyplot"}} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_forms_of_a_study():
    text = """data by day censored
        column deaths = change(total, 0)
        covariate rain from "rain.csv" by day extend
        param b = 0.5, g = 0.25
        state (S, I, R) ~ Multinomial(100, [0.9, 0.1, 0])
        S + I -> 2 I at total b*S*I/100*lag(rain, 1)
        I -> R at g
        count C = S + I -> 2 I since last deaths
        deaths ~ Poisson(C + lag(C, 1) + 1)
        cases ~ Poisson(I + 1)
        (u, v) ~ Multinomial(3, [S + 1, R + 1])
        start 2"""
    data = {
        "day": [1, 3, 4],
        "total": [None, 2, 5],
        "cases": [None, "<5", "7"],
        "u": 1,
        "v": 2,
        "rain": [3, 5, 7],
    }
    frame = pd.DataFrame(data)
    model = pompdsl.compile(text, frame[1:], covariates=frame)
    summary = model.summary()
    facts = summary.to_dict()
    assert {state["initial"] for state in facts["states"]} == {"~ Multinomial(100, [0.9, 0.1, 0])"}
    assert facts["counts"][0]["definition"] == "I + S -> 2 I since last deaths"
    assert "deaths = change(total, 0)" in facts["columns"][0]["definition"]
    assert [each["censored"] for each in facts["observations"]] == [0, 1, 0, 0]
    assert str(summary).count("(u, v) ~ Multinomial") == 1
    assert facts["r0"]["value"] == pytest.approx(0.5 * 3 / 0.25, rel=1e-4)
