"""What the page is told, through its socket."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from explore_support import MARKUP, PANEL, Page, edit, school, towns, unpacked
from scipy import stats

import pompdsl
from pompdsl.codegen import machine
from pompdsl.exploring import session, trials


@contextmanager
def opened(model, *arguments, **options):
    with (
        pompdsl.explore(model, *arguments, seed=1, threads=1, **options) as explorer,
        Page(explorer.url) as page,
    ):
        yield explorer, page


def fitted(page, **choices):
    assert "stage" in page.do("fit", "fit", **{"nearby": True, "alone": False} | choices)
    return page.until("fit", lambda message: "stage" not in message)


def test_a_slider_redraws_without_compiling(tmp_path, monkeypatch):
    path, asked, load = school(tmp_path), set(), machine.load
    monkeypatch.setattr(machine, "load", lambda name, *rest: asked.add(name) or load(name, *rest))
    with opened(path) as (explorer, page):
        page.current("likelihood")
        compiled = set(asked)
        assert page.do("set", name="Beta", value=3)["derived"] == [["R0", "3"]]
        paths, found = page.current("paths"), page.current("likelihood")
    assert compiled and asked == compiled
    model = pompdsl.load(path, params={"Beta": 3})
    assert explorer.model.params == model.params
    assert found["loglik"] == pompdsl.pfilter(model, found["particles"], found["reps"], seed=1).loglik
    plot, runs = paths["plots"][0], pompdsl.simulate(model, paths["count"], seed=1).observations["B"]
    assert [each["name"] for each in paths["plots"]] == ["B", "S", "I", "R1"]
    assert np.array_equal(unpacked(plot["data"]), model.data["B"])
    assert np.array_equal(unpacked(plot["lines"][3]), runs[3])
    bands = np.quantile(runs, [0.05, 0.5, 0.95], axis=0, method="nearest")
    assert np.array_equal([unpacked(each) for each in plot["bands"]], bands)


def test_it_follows_the_file_and_its_data(tmp_path):
    path = school(tmp_path)
    edit(path, "at Beta", "at Bata")
    with opened(path, params={"rho": 0.7, "N": 800}) as (explorer, page):
        (found,) = page["source"]["diagnostics"]
        assert (found["code"], found["line"], explorer.model) == ("unknown-name", 18, None)
        edit(path, "at Bata", "at Beta")
        assert page.values == {"Beta": 2, "mu_I": 1, "rho": 0.7}
        page.do("set", name="Beta", value=3)
        page.do("set", name="mu_I", value=2)

        # The file wins where it changed, or where it now excludes a slider's value.
        edit(path, "Beta = 2 ", "Beta = 4 ")
        edit(path, "in (0, 1)  search 0.5 to 1", "in (0.8, 1)")
        page.until("values", lambda message: message["moved"] == ["mu_I"])
        assert page.values == {"Beta": 4, "mu_I": 2, "rho": 0.9} and explorer.model.constants["N"] == 800

        edit(tmp_path / "data" / "boarding_school_flu_1978.csv", ",293", ",290")
        page.until("paths", lambda message: 290 in unpacked(message["plots"][0]["data"]))

        text = path.read_text()
        path.unlink()
        assert "cannot read" in page.until("source", lambda m: not m["runs"])["diagnostics"][0]["message"]
        assert page.do("set", name="Beta", value=5) and page.current("paths")["plots"]
        path.write_text(text)
        assert page.until("source", lambda message: message["runs"]) and page.values["Beta"] == 5


def test_a_loaded_model_follows_its_file_unless_that_would_lose_its_data(tmp_path):
    path = school(tmp_path)
    with opened(pompdsl.load(path).with_params({"Beta": 3})) as (explorer, page):
        assert page["source"]["followed"] == str(path) and page["values"]["moved"] == ["Beta"]
        assert f'<iframe src="{explorer.url}"' in explorer._repr_html_()
    assert explorer._repr_html_() is None
    frame = pd.DataFrame({"day": [1, 2, 3], "B": [1, 4, 9]})
    for arguments, followed in (((pompdsl.load(path, frame),), ""), ((path, frame), str(path))):
        with opened(*arguments) as (_, page):
            assert page["source"]["followed"] == followed
            assert unpacked(page["paths"]["plots"][0]["data"]).tolist() == [1, 4, 9]


def test_a_fit_moves_the_sliders_that_are_not_held():
    with opened("linear_counts") as (explorer, page):
        page.do("hold", name="a", held=True)
        assert fitted(page)["converged"]
        model, values = explorer.model, page.values
        assert values == explorer.fit.params and values["a"] == 0.1
        x, y = model.data.to_numpy().T
        heights = [stats.poisson.logpmf(y, 0.1 * x + values["b"] + d).sum() for d in (0, -0.05, 0.05)]
        assert page.current("likelihood")["loglik"] == pytest.approx(heights[0]) and np.argmax(heights) == 0
        page.do("hold", name="b", held=True)
        assert "nothing to estimate" in fitted(page)["failure"]


@pytest.mark.parametrize("by_editing", [False, True])
def test_a_fit_shows_its_progress_and_can_be_stopped(tmp_path, by_editing, monkeypatch):
    monkeypatch.setattr(session, "STARTS", 1000)
    path = school(tmp_path)
    with opened(path) as (explorer, page):
        page.do("fit", "fit", nearby=False, alone=False)
        page.until("fit", lambda message: "best so far" in message["stage"])
        if by_editing:
            edit(path, "512/1540 ", "0.5 ")
        else:
            page.send("stop")
        outcome = page.until("fit", lambda message: "stage" not in message)
        assert outcome["summary"].startswith("Unfinished") and not explorer.fit.finished
        if by_editing:
            assert "model changed" in outcome["warnings"][0] and not page["values"]["moved"]
        else:
            assert page.values == explorer.fit.params


def test_closing_keeps_the_best_point_of_a_running_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "STARTS", 1000)
    with opened(school(tmp_path)) as (explorer, page):
        page.do("fit", "fit", nearby=False, alone=False)
        page.until("fit", lambda message: "best so far" in message["stage"])
    assert explorer.model.params == explorer.fit.params and not explorer.fit.finished


def test_a_panel_filters_and_fits_one_unit_at_a_time(tmp_path, monkeypatch):
    filtered = []
    monkeypatch.setattr(trials, "PARTICLES", (500,))
    monkeypatch.setattr(
        trials, "pfilter", lambda m, *a, **k: filtered.append(m) or pompdsl.pfilter(m, *a, **k)
    )
    with opened(towns(tmp_path)) as (explorer, page):
        page.current("likelihood")
        page.do("unit", label=MARKUP)
        assert list(page.values) == ["death", f"birth[{MARKUP}]"]
        page.do("set", name=f"birth[{MARKUP}]", value=1)
        assert page.current("likelihood")["loglik"] == pompdsl.pfilter(explorer.model, 500, seed=1).loglik
        assert [each.params["birth"] for each in filtered] == [3, 3, 1]
        assert unpacked(page.current("paths")["plots"][0]["data"]).tolist() == [3, 4, 1, 2, 3]
        page.do("unit", label="Leeds")
        assert "summary" in fitted(page, alone=True)
        found = explorer.model.params
        assert found.pop("birth[Leeds]") > 3 and found == {"death": 0.4, f"birth[{MARKUP}]": 1}


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["birth", "birth + sum(X[v] for v in town)/50"])
def test_all_units_are_fitted_together(tmp_path, rate):
    with opened(towns(tmp_path, PANEL.replace("at birth", f"at {rate}")), fixed="death") as (explorer, page):
        found = page.current("likelihood")
        assert found["approximate"] == (rate != "birth") != page["controls"]["separable"]
        assert len(found["units"]) == 2 and page.current("paths")["plots"]
        assert "summary" in fitted(page)
        assert explorer.model.params == explorer.fit.params and explorer.fit.loglik > found["loglik"] + 1


def test_a_model_with_no_data_is_simulated_and_a_fault_is_placed():
    text = "process discrete step 2\nstart 1\nparam m = 1\nstate X = 0\nnext X = X + m\ny ~ Poisson(X)\n"
    with opened(pompdsl.compile(text)) as (_, page):
        page.do("duration", value=6)
        paths = page.current("paths")
        assert paths["times"] == [3, 5, 7] and unpacked(paths["plots"][1]["lines"][0]).tolist() == [1, 2, 3]
        assert not page["controls"]["has_likelihood"]
        page.do("set", name="m", value=-1)
        assert page.current("paths")["faults"][0]["line"] == 6
        page.do("reset")
        assert page.current("paths")["plots"]


def test_the_rest_of_a_simplex_keeps_its_proportions():
    text = "param (a, b, c) = (0.2, 0.3, 0.5) in simplex\ny ~ Poisson(a + 2*b + 4*c)"
    with opened(pompdsl.compile(text).with_params({"a": 0.2, "b": 0.6, "c": 0.2})) as (_, page):
        page.do("set", name="a", value=0.6)
        assert page.values == pytest.approx({"a": 0.6, "b": 0.3, "c": 0.1})
