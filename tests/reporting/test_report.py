import base64
import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import gaussian_support as exact
import matplotlib
import pandas as pd
import pytest
from panel_support import decay_loglik, decay_panel, decay_rows, maximum
from ring_support import RING, ring, ring_data

import pompdsl
from pompdsl.cli.main import run

matplotlib.use("agg")
QUICK = {"starts": 3, "particles": 100, "iterations": 8, "reps": 2, "points": 8, "threads": 1}
LATER = "smooth backtest diagnose probe"
BARE = {"sections": False, "threads": 1}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self._words = [], []
        self.feed(html)
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self._words.append(data)

    def all(self, wanted):
        return [attributes for tag, attributes in self.elements if tag == wanted]

    def assert_self_contained(self):
        assert not {tag for tag, _ in self.elements} & {"script", "iframe", "object", "embed", "form", "b"}
        for _, attributes in self.elements:
            assert not any(name.startswith("on") for name in attributes)
            for name in ("src", "href", "xlink:href"):
                assert attributes.get(name, "#").startswith(("#", "data:"))


@pytest.fixture(scope="module")
def linear():
    return pompdsl.report(pompdsl.load("linear_counts"), starts=3, sections=False, seed=7)


def test_the_intervals_agree_with_the_hessian(linear):
    table = linear.to_frame().set_index("name")
    for name, estimate, sd in (("a", 0.094974, 0.008635), ("b", 10.3666, 0.7049)):
        assert table.loc[name, "estimate"] == pytest.approx(estimate, rel=1e-3)
        assert table.loc[name, "upper"] - table.loc[name, "lower"] == pytest.approx(3.92 * sd, rel=0.01)


def test_the_page_of_a_stochastic_model_has_every_part():
    from matplotlib import pyplot

    model, open_before = exact.first_rows("gompertz", 15), pyplot.get_fignums()
    result = pompdsl.report(model, profiles=["sigma", "X"], fixed="r", seed=123456, **QUICK)
    page = Page(result.to_html())
    page.assert_self_contained()
    sections = [attributes["id"] for attributes in page.all("section")]
    assert (
        " ".join(sections)
        == f"estimates warnings model simulations filter {LATER} searches profiles reproducing"
    )
    assert [link["href"][1:] for link in page.all("a")] == sections
    images = [base64.b64decode(image["src"].partition(",")[2]) for image in page.all("img")]
    assert len(images) == 5 + len(LATER.split()) and all(image.startswith(b"\x89PNG") for image in images)
    assert page.all("math") and pyplot.get_fignums() == open_before
    for words in ("IF2 traces", "Seed 123456", pompdsl.__version__, f"sigma {result.params['sigma']:.4g}"):
        assert words in page.text
    # A state has no profile, and that does not cost the rest.
    assert list(result.profiles) == ["sigma"]
    assert "The profile of X It could not be made. X changes with time" in page.text


NAME, COLUMN = "<b onclick=f()>$a_{", '"><script>y</script>'
MARKUP = f"""# </p><script>document.title = 1</script> {{{{ 7*7 }}}} &amp;
data by `<b>t`
param `{NAME}` = 2 positive  # </pre><img src=x onerror=f()>
const `</td><b>c` = 1
let `<b>twice` = 2*`{NAME}`
`{COLUMN}` ~ Poisson(`{NAME}` - `</td><b>c`)
scenario "<b>more" from 1: `</td><b>c` = 0
"""


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    (folder / "a&b.pomp").write_text(MARKUP, encoding="utf-8")
    model = pompdsl.load(folder / "a&b.pomp", pd.DataFrame({"<b>t": [1, 2, 3], COLUMN: [4, 6, 5]}))
    pompdsl.report(model, profiles=NAME, sections="scenarios", starts=2, seed=1).save(folder / "report.html")
    return folder / "report.html"


def assert_all_is_text(html):
    page = Page(html)
    page.assert_self_contained()
    for words in (
        NAME,
        COLUMN,
        "</td><b>c",
        "<b>twice",
        "<b>more",
        "{{ 7*7 }} &amp;",
        "</pre><img src=x onerror=f()>",
    ):
        assert words in page.text
    assert "a&b: analysis report" in page.text and "Line 6 of the model" in page.text
    assert f"Profile log likelihood of {NAME}" in [image["alt"] for image in page.all("img")]


def test_names_and_comments_stay_text(marked_up):
    html = marked_up.read_text(encoding="utf-8")
    assert_all_is_text(html)
    assert str(marked_up.parent) not in html


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_a_browser_reads_it_the_same_way(marked_up, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update dump-dom"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    shown = subprocess.run([*command, marked_up.as_uri()], capture_output=True, check=True, timeout=120)
    assert_all_is_text(shown.stdout.decode())


def test_a_fit_and_finished_profiles_are_used_as_they_are(linear):
    result = pompdsl.report(linear.model, linear.fit, profiles=[linear.profiles["b"]], seed=1, **BARE)
    assert result.fit is linear.fit and result.profiles == {"b": linear.profiles["b"]}
    assert result.to_frame()["lower"].isna().tolist() == [True, False]
    with pytest.raises(pompdsl.UsageError, match="another model"):
        pompdsl.report(pompdsl.load("gompertz"), linear.fit)
    with pytest.raises(pompdsl.UsageError, match="Did you mean `sigma`"):
        pompdsl.report(pompdsl.load("gompertz"), profiles="sigam")
    with pytest.raises(pompdsl.UsageError, match="no section 'smoth'"):
        pompdsl.report(pompdsl.load("gompertz"), sections="smoth")


def test_a_model_with_nothing_to_estimate():
    result = pompdsl.report(pompdsl.load("linear_counts"), fixed=["a", "b"], **BARE)
    assert result.fit is None and result.to_dict()["loglik"] == pytest.approx(-390.22883, abs=1e-4)
    assert "nothing was estimated" in Page(result.to_html()).text


def test_it_starts_from_the_store_and_resumes(tmp_path):
    model = pompdsl.load("linear_counts")
    pompdsl.pfilter(model, params={"a": 0.09, "b": 10.5}, store=tmp_path)
    first, again = (pompdsl.report(model, profiles="a", starts=1, store=tmp_path, **BARE) for _ in range(2))
    assert first.fit.to_frame().loc[0, ["start_a", "start_b"]].tolist() == [0.09, 10.5]
    assert again.to_dict() == first.to_dict()


def test_the_command(capsys, tmp_path):
    page = tmp_path / "report.html"
    flags = [
        "--no-profiles",
        "--section",
        "backtest",
        "--horizon",
        "2",
        "--starts",
        "2",
        "--fix",
        "b",
        "--json",
    ]
    assert run(["report", "linear_counts", "--out", str(page), *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [(row["name"], row["kind"]) for row in printed["estimates"]] == [
        ("a", "estimated"),
        ("b", "fixed"),
    ]
    assert list(printed["sections"]) == ["backtest"] and printed["sections"]["backtest"]["horizons"] == [1, 2]
    assert f"Seed {printed['seed']}" in Page(page.read_text(encoding="utf-8")).text


@pytest.mark.parametrize(("name", "words"), [("absent/report.html", "no folder"), ("report.pdf", ".html")])
def test_an_unwritable_page_is_found_before_the_model_is_read(name, words, capsys, tmp_path):
    assert run(["report", "no-such-model", "--out", str(tmp_path / name)]) == 2
    assert words in capsys.readouterr().err


def test_a_stored_profile_keeps_its_seed(tmp_path):
    model = pompdsl.load("linear_counts")
    pompdsl.profile(model, "a", points=5, seed=7, store=tmp_path)
    result = pompdsl.report(model, profiles=["a"], points=5, starts=2, seed=8, store=tmp_path, **BARE)
    assert result.profiles["a"].seed == 7
    assert pompdsl.results(tmp_path).models[0]["seeds"] == {"profile": 7, "report": 8}


def test_a_panel_has_a_row_for_each_unit_and_profiles_of_what_they_share():
    rows = decay_rows(3, 8, 1)
    model = decay_panel(rows)
    result = pompdsl.report(
        model, fixed={"noise_sd": 0.3}, starts=2, points=5, sections="smooth", seed=1, threads=1
    )
    top, _ = maximum(lambda params: decay_loglik(rows, params), result.params, result.fit.estimated)
    assert result.to_dict()["loglik"] == pytest.approx(top, abs=0.01) and list(result.profiles) == [
        "k",
        "half_life",
    ]
    page = Page(result.to_html())
    page.assert_self_contained()
    assert f"t2 {result.params['dose[t2]']:.4g} {decay_loglik(rows, result.params)[2]:.2f}" in page.text
    assert "in 3 units" in page.text and "dose[t2]" in set(result.to_frame()["name"])
    assert result.sections["smooth"]["t2"].params["dose"] == result.params["dose[t2]"]


@pytest.mark.slow
def test_coupled_units_have_every_section():
    text = RING + "scenario calm from 3: sigma = sigma/2"
    model = pompdsl.compile(text, ring(ring_data(3, 12)).data, params={"sites": 3})
    options = QUICK | {"block_size": 2, "effort": 0.1, "draws": {"sigma": [0.9, 1.1]}}
    result = pompdsl.report(model, profiles=False, fixed=["tau", "rho"], seed=1, **options)
    assert list(result.sections) == ["smooth", "scenarios", *LATER.split()[1:]]
    assert result.sections["scenarios"].draws == 2 and result.filter.block_size == 2
    assert "approximate" in Page(result.to_html()).text


def test_abc_is_a_section_when_named_and_holds_what_is_fixed():
    model = pompdsl.load("linear_counts")
    result = pompdsl.report(model, profiles=False, sections="abc", fixed={"a": 0.1}, seed=1, threads=1)
    assert list(result.sections["abc"].posterior) == ["b"]
    assert "Approximate posterior" in Page(result.to_html()).text
