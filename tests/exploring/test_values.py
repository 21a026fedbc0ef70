"""The sliders' scales, and the `param` lines that carry their values back to the file."""

import math

import numpy as np
import pytest
from explore_support import PANEL, towns

import pompdsl
from pompdsl.exploring.param_lines import ParamLines
from pompdsl.exploring.sliders import sliders_of
from pompdsl.model.model import behind

FORMS = """index age = child, "0-4"
param a = exp(1) positive search 1 to 5   # a comment
param (b, c) = (1, 3) in simplex
param d prior Normal(0, 1), e = -2 in (-inf, 0); param f = 0.5 in (0, 1) search 0 to 1
param g[age] = 1 positive, h[age, 1 to 2] = [[1, 2], [3, 4]]
param i[k + 1] = k in (0, 10*k) for k in 1 to 3
param j[x, age] = [1, 2] in simplex for x in age
param l[child] = 1
param l["0-4"] = 2
param (m[age], n[age]) from "values.csv" positive
param o from "values.csv" where age == "child"
param p[x, z] = 1 for x in age for z in 1 to 2
"""


def loaded(folder, text):
    (folder / "values.csv").write_text("age,m,n,o\nchild,1,2,3\n0-4,4,5,6\n")
    return pompdsl.load(towns(folder, text))


@pytest.mark.parametrize(
    ("head", "declared", "tail"),
    [
        (FORMS.split("\n")[0], FORMS.split("\n", 1)[1], "y ~ Poisson(a)"),
        (
            PANEL.split("param")[0],
            "param a[town] = 1, b = 2\nparam c[v, 1 to 2] = [1, 2] in simplex for v in town\n",
            "y ~ Poisson(c[1])",
        ),
    ],
    ids=["strata", "units"],
)
def test_pasted_lines_give_the_sliders_values(tmp_path, head, declared, tail):
    model, random = loaded(tmp_path, f"{head}\n{declared}{tail}"), np.random.default_rng(1)
    lines = ParamLines(behind(model))
    assert lines.text(model.params) == declared.strip().replace("; ", "\n")
    for share in (1, 0.3):
        changes = {
            n: (x or 1) * random.uniform(0.5, 1) for n, x in model.params.items() if random.random() < share
        }
        values = model.with_params(changes).params
        assert loaded(tmp_path, f"{head}\n{lines.text(values)}\n{tail}").params == pytest.approx(
            values, rel=1e-6
        )


def test_a_line_keeps_its_clauses_and_stays_inside_its_domain():
    model = pompdsl.compile("param a = exp(1) positive, b = 0.5 in (0, 1)  # why\ny ~ Poisson(a*t + b)")
    text = ParamLines(behind(model)).text(model.params | {"b": 1 - 1e-9})
    assert text == "param a = exp(1) positive, b = 0.999999999 in (0, 1)  # why"


def test_each_slider_is_even_on_its_own_scale(tmp_path):
    model = loaded(tmp_path, FORMS + "y ~ Poisson(a)")
    sliders = {each.name: each for each in sliders_of(behind(model), "")}
    scales = {"a": np.log, "e": lambda x: -np.log(-x), "d": np.asarray, "f": lambda x: np.log(x / (1 - x))}
    for name, scale in scales.items():
        places = scale(np.array(sliders[name].stops))
        assert places == pytest.approx(np.linspace(places[0], places[-1], 201), abs=np.ptp(places) / 200)
    assert sliders["a"].stops[0] < 1 and sliders["a"].stops[-1] > 5
    for name, slider in sliders.items():
        stops = slider.stops
        assert (np.diff(stops) > 0).all() and slider.scale.low < stops[0] < model.params[name] < stops[-1]
        assert stops[-1] < slider.scale.high


@pytest.mark.parametrize("value", [0, 1e-300, 1e-9, 1, 1 - 1e-15, 1e9, 1e300, -1.7e308, 1.7e308])
def test_a_slider_grows_towards_a_typed_value(value):
    model = pompdsl.compile("param a = 2 positive, b = 0.5 in (0, 1), c = 0\ny ~ Poisson(a)")
    for slider in sliders_of(behind(model), ""):
        stops = slider.reaching(value).stops
        assert all(map(math.isfinite, stops)) and np.ptp(stops) >= np.ptp(slider.stops)
        if slider.scale.low < value < slider.scale.high and 1e-10 < abs(value) < 1e10:
            assert stops[0] <= value <= stops[-1]
