import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from differential.judging import Version
from differential.plans import random_plan
from support import MODELS

from pompdsl.errors import PompError, UsageError
from pompdsl.explain.diagram import diagram
from pompdsl.explain.equations import equations
from pompdsl.explain.flow_graph import FlowGraph
from pompdsl.explain.html import model_html
from pompdsl.language.frontend import read_source, source_from_text
from pompdsl.model.loading import resolve_with_files

STRATA = """
index age = child, adult
const C[age, age] = [[9, 2], [2, 4]], N[age] = [2000, 8000]
param q[age] = [0.1, 0.05] positive prior LogNormal(0, 1)
param sigma = 1, mu = 0.1
state S[a] = N[a] - 1 for a in age
state E[age] = 0, I[age] = 1, V = 0, X[1 to 6] = 1
S[a] -> E[a] at q[a]*sum(C[a, b]*I[b]/N[b] for b in age) for a in age
E[a] -> I[a] at sigma in 3 stages for a in age
E[a] -> none at mu for a in age
S[a] -> S[b] at mu for a in age, b in age if a != b
I[a] -> V at total mu*I[a] for a in age
X[k] -> X[k + 1] at mu for k in 1 to 5
at 3, 5: S[child] -> V with probability 0.3
every 1 from 0.7: V = 0
count new[a] = S[a] -> E[a] over 1 for a in age
cases[a] ~ Poisson(new[a] + max(X) + min(I[b] for b in age)) for a in age
"""
MAPS = """
process discrete
state N ~ Poisson(5), x = 1, idle = 0
history N = [1, 2]
noise e ~ Gamma(shape=2, rate=2)
next N ~ RoundedNormal(lag(steps=2, state=N)*e, sqrt(abs(x))^3)
next x = (-x*2 % 3*4 if not N > 2 else 1e-3 if t < 1 else floor(x)) + previous(y, 0)
reject if x > inf
y ~ Normal(periodic_spline(t, [1, 2, 3], 7), 1) tolerance 1e-18
"""
AWKWARD = r"""# $\input{x}$ <script>alert(1)</script> 50% [a](b) \end{document}
index `a&b` = `x}`, `$y`
param β = 1, `\input{x}` = 2, `a_b^c #%~` = 1, `<img src=x>` = 1, é = 1, 中 = 2, `"]; x [\` = 1, _ = 1
state `$\alpha$ -->` = 5, `</svg>&` = 0, `"x\`[`a&b`] = 0
`$\alpha$ -->` -> `</svg>&` at β*`\input{x}`*`a_b^c #%~`*é*中*_
`</svg>&` -> none at `"]; x [\`
`Confirmed cases $$` ~ Poisson(`</svg>&`*`<img src=x>`)
"""
STUDIES = """
data by date in days since "2020-02-16" censored
column deaths = change(total, 0)
covariate rain
const effect[1 to 7] = 1
param c[1 to 5] = 1, b = 0.001, m = 1.6, s = 0.5 prior LogNormal(m, 1), k = 3, gamma = 0.2
let hill(x, k) = x/(k + x)
let found = piecewise(t, [date("2020-03-23")], [0.3, 0.5])*spline(t, c, 0, 50)*lag(rain, 2)
state (S, I, R) ~ Multinomial(1000, [0.99, 0.01, 0])
state V = 0
noise z ~ ZeroInflated(0.2, Poisson(3))
S + I -> 2 I at total b*S*I
S + V -> I at total S*hill(V, k)
I -> R + 5 V at total gamma*I
V -> none at k
count C = S + I -> 2 I
count D = I -> R + 5 V since last deaths
cases ~ ZeroInflated(0.1, NegBinomial(mean=found*effect[weekday(t)]*delayed(C, Weibull(m, s), 14) + 0.01, size=k))
deaths ~ Poisson(0.1*D + lag(C, 2))
(u, v) ~ DirichletMultinomial(10, [S, R], size=k)
"""
READY = {path.stem: path for path in sorted(MODELS.glob("*.pomp"))}
TEXTS = {"strata": STRATA, "maps": MAPS, "awkward": AWKWARD, "studies": STUDIES}


def model(name):
    source = read_source(READY[name]) if name in READY else source_from_text(TEXTS.get(name, name))
    return resolve_with_files(source)


def latex(name):
    return equations(model(name), "latex").replace(r"\,", "").replace(" ", "")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("name", ["london_measles", "dhaka_cholera", "strata", "maps", "awkward", "studies"])
def test_latex_compiles(name, tmp_path):
    (tmp_path / "model.tex").write_text(equations(model(name), "latex"), encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "model.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout[-2000:]
    assert (tmp_path / "model.pdf").stat().st_size > 1000


def test_the_skeleton_of_an_sir_model():
    text = latex("consett")
    assert r"\frac{\mathrm{d}I}{\mathrm{d}t}&=\frac{\betaI}{N}S-\mu_{\mathrm{IR}}I" in text
    assert r"\mathrm{NegBinomial}(\mathrm{mean}=\rhoH,\mathrm{size}=k)" in text


def test_strata_and_stages_stay_as_written():
    text = latex("strata")
    assert r"q_{a}\sum_{b\in\mathrm{age}}\frac{C_{a,b}I_{b}}{N_{b}}" in text
    assert r"=3\sigmaE_{a}^{(j-1)}-3\sigmaE_{a}^{(j)}-\muE_{a}^{(j)}" in text
    assert r"\frac{\mathrm{d}V}{\mathrm{d}t}&=\sum_{a\in\mathrm{age}}\muI_{a}" in text
    assert r"\mathbf{1}[k-1\in\{1,\ldots,5\}]\muX_{k-1}" in text


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("a - (b - c)", "a-(b-c)"),
        ("(a*b)^c", "(ab)^{c}"),
        ("(a^b)^c", "(a^{b})^{c}"),
        ("-a^2", "-a^{2}"),
        ("(-a)^2", "(-a)^{2}"),
        ("a*-b", "a(-b)"),
        ("a/b/c", r"\frac{a}{bc}"),
        ("a*2", r"a\cdot2"),
        ("a % b - c", r"(a\bmodb)-c"),
        ("c*(a < b)", r"c\mathbf{1}[a<b]"),
    ],
)
def test_brackets_keep_the_meaning(written, shown):
    assert f"z&={shown}\n" in latex(f"param a = 1, b = 2, c = 3\nlet z = {written}\ny ~ Normal(z, 1)")


def test_different_names_never_look_alike():
    text = latex("param beta = 1, Beta = 2, x1 = 1, x_1 = 2\ny ~ Poisson(beta + Beta + x1 + x_1)")
    assert r"\mathrm{beta}+\mathrm{Beta}+\mathrm{x1}+\mathrm{x\_1}" in text


def test_names_and_comments_stay_text():
    awkward = model("awkward")
    assert r"\input" not in equations(awkward, "latex")
    markdown = equations(awkward, "markdown")
    assert not any(mark in markdown for mark in (r"\input", "<script", "<img", "](b)"))
    assert all(line == "$$" for line in markdown.splitlines() if "$$" in line)
    assert not any(mark in diagram(awkward, "mermaid") for mark in ("</svg>", '"];', "$"))


@pytest.mark.parametrize("name", [*READY, *TEXTS])
def test_html_is_well_formed_and_self_contained(name):
    page = ElementTree.fromstring(model_html(model(name)))
    tags = {element.tag.split("}")[-1] for element in page.iter()}
    assert {"svg", "math"} <= tags and not tags & {"script", "img", "style", "link", "a", "image"}
    links = [value for each in page.iter() for key, value in each.attrib.items() if key.endswith("href")]
    assert all(link.startswith("#") for link in links)


def edges(name, kind):
    return {(edge.source, edge.target) for edge in FlowGraph(model(name)).edges if edge.kind == kind}


def test_flows_are_found_in_differential_equations():
    inner = {pair for pair in edges("dhaka_cholera", "flow") if all(pair)}
    assert inner == {("S", "I"), ("I", "R1"), ("R1", "R2"), ("R2", "R3"), ("R3", "S"), ("I", "M")}
    assert edges("dhaka_cholera", "observation") == {("M", "deaths")}


def test_strata_are_drawn_by_family_and_maps_by_influence():
    assert list(FlowGraph(model("strata")).nodes) == ["S", "E", "I", "V", "X", "cases"]
    assert edges("strata", "event") == {("S", "V"), ("V", "V")}
    assert edges("maps", "influence") == {("e", "N"), ("N", "N"), ("x", "N"), ("N", "x"), ("x", "x")}


def test_pictures_have_their_formats_and_repeat_exactly():
    consett = model("consett")
    assert diagram(consett, "png").startswith(b"\x89PNG")
    assert diagram(consett, "pdf").startswith(b"%PDF")
    assert diagram(consett, "svg") == diagram(consett, "svg")
    assert 'n1 -->|"mu_IR"| n2' in diagram(consett, "mermaid")


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
@pytest.mark.parametrize("name", ["london_measles", "strata", "awkward"])
def test_graphviz_reads_every_edge(name):
    text = diagram(model(name), "dot").encode()
    plain = subprocess.run(["dot", "-Tplain"], input=text, capture_output=True, check=True).stdout
    assert plain.count(b"\nedge ") == len(FlowGraph(model(name)).edges)


def test_refusals():
    with pytest.raises(UsageError, match="markdown"):
        equations(model("consett"), "word")
    with pytest.raises(UsageError, match="mermaid"):
        diagram(model("consett"), "gif")
    with pytest.raises(PompError, match="too large to draw"):
        diagram(model("".join(f"state x{k} = 0\n" for k in range(70)) + "y ~ Poisson(x1)"), "svg")


def test_reactions_enter_the_skeleton_by_their_net_changes():
    text = latex("studies")
    assert r"S+I&\to2I" in text and r"I&\toR+5V" in text
    assert r"\frac{\mathrm{d}I}{\mathrm{d}t}&=bSI+S\mathrm{hill}(V,k)-\gammaI" in text
    assert r"\frac{\mathrm{d}V}{\mathrm{d}t}&=5\gammaI-S\mathrm{hill}(V,k)-kV" in text


def test_each_kind_of_lag_and_the_forms_of_a_study_are_shown():
    text = latex("studies")
    for shown in (
        r"\mathrm{rain}(t-2)",
        r"C(t_{n-2})",
        r"\mathrm{hill}(x,k)&=\frac{x}{k+x}",
        r"t<\langle\text{2020-03-23}\rangle",
        r"(u,v)&\sim\mathrm{DirichletMultinomial}",
        r"z&=(1-0.2)\cdot3",
        r"\mathrm{deaths}&=\mathrm{change}(\mathrm{total},0)",
        r"\text{waslastobserved}",
        r"w_{k}&\propto",
    ):
        assert shown in text
    assert r"N(t-2\Deltat)" in latex("maps")


def test_a_reaction_is_an_arrow_if_it_changes_one_individual_and_otherwise_a_node():
    graph = FlowGraph(model("studies"))
    names = {key: node.label.text for key, node in graph.nodes.items()} | {None: "none"}
    flows = {(names[e.source], names[e.target]) for e in graph.edges if e.kind == "flow"}
    bursting = {("I", "gamma*I"), ("gamma*I", "R"), ("gamma*I", "V")}
    absorbing = {("S", "S*hill(V, k)"), ("V", "S*hill(V, k)"), ("S*hill(V, k)", "I")}
    assert flows == {("S", "I"), ("V", "none"), *bursting, *absorbing}
    assert {(names[e.source], e.along) for e in graph.edges if e.target == "deaths"} == {
        ("gamma*I", None),
        ("S", ("S", "I")),
    }


@pytest.mark.parametrize("seed", range(6))
def test_random_models_can_be_shown(seed):
    shown = Version(random_plan(seed)).model
    assert "Parameters" in str(shown.summary())
    assert shown.equations("markdown").count("$$") % 2 == 0
    assert all(state.partition("[")[0] in shown.diagram("dot") for state in shown.observation_names)
