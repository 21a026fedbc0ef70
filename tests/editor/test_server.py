"""The language server in its own process, through a real client."""

import random
import re
import sys

import pytest
import pytest_lsp
from lsprotocol import types as lsp
from pygls.exceptions import JsonRpcException
from support import SERIES

from pompdsl.codegen import machine
from pompdsl.editor import advice, fixes
from pompdsl.editor.document import Document
from pompdsl.language.frontend import source_from_text

MODEL = """data "flu.csv" by day
start 0
process euler step 1/4
const N = 763
param Beta = 2 positive, gamma = 0.5 positive prior Beta(2, 2)
let R0 = Beta/gamma   # Beta in a comment
state S = N - 1, I = 1
S -> I at Beta*I/N
I -> none at gamma
B ~ Poisson(I + 0.1)
"""
LATER = """unit town
data "towns.csv" by day
column y = change(X)
param peak[town] = 3 positive
state X = 5
none -> X at peak
X -> none at 1
y ~ Poisson(X + 1)
scenario peak from 2: peak = peak/2
scenario peak at 1: X -> none with probability 0.5
scenario "late start" from 3: peak[York] = 1
probe peak = max(y), memory = acf(y, 1)
"""
TOWNS = "town,day,X\n" + "".join(
    f"{town},{day},{day * day}\n" for town in ("Hull", "York") for day in range(1, 6)
)
served = pytest.mark.asyncio(loop_scope="module")


@pytest_lsp.fixture(
    scope="module",
    config=pytest_lsp.ClientServerConfig(server_command=[sys.executable, "-m", "pompdsl", "lsp"]),
)
async def client(lsp_client: pytest_lsp.LanguageClient):
    await lsp_client.initialize_session(
        lsp.InitializeParams(pytest_lsp.client_capabilities("visual-studio-code"))
    )
    yield
    await lsp_client.shutdown_session()


class Buffer:
    def __init__(self, client, folder):
        (folder / "flu.csv").write_text("day,B,air temp\n1,3,9\n2,8,9\n3,26,7\n")
        self.client, self.uri, self.text = client, (folder / "flu.pomp").as_uri(), None
        self.identifier = lsp.TextDocumentIdentifier(self.uri)

    async def type(self, text):
        if self.text is None:
            item = lsp.TextDocumentItem(self.uri, "pomp", 1, text)
            self.client.text_document_did_open(lsp.DidOpenTextDocumentParams(item))
        else:
            change = lsp.TextDocumentContentChangeWholeDocument(text)
            version = lsp.VersionedTextDocumentIdentifier(2, self.uri)
            self.client.text_document_did_change(lsp.DidChangeTextDocumentParams(version, [change]))
        self.text = text
        await self.client.wait_for_notification(lsp.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        return self.client.diagnostics[self.uri]

    def after(self, words):
        before = self.text[: self.text.index(words) + len(words)].split("\n")
        return lsp.Position(len(before) - 1, len(before[-1].encode("utf-16-le")) // 2)

    def applied(self, edit):
        lines = self.text.split("\n")
        for one in sorted(edit.changes[self.uri], key=lambda one: one.range.start, reverse=True):
            start, end = one.range.start, one.range.end
            lines[start.line] = (
                lines[start.line][: start.character] + one.new_text + lines[end.line][end.character :]
            )
        return "\n".join(lines)

    async def actions(self, found):
        asked = lsp.CodeActionParams(self.identifier, found.range, lsp.CodeActionContext([found]))
        return {
            a.title: self.applied(a.edit) for a in await self.client.text_document_code_action_async(asked)
        }

    async def hover(self, after):
        shown = await self.client.text_document_hover_async(
            lsp.HoverParams(self.identifier, self.after(after))
        )
        return shown.contents.value

    async def renamed(self, after, new):
        asked = lsp.RenameParams(self.identifier, self.after(after), new)
        return self.applied(await self.client.text_document_rename_async(asked))

    async def words(self, after):
        asked = lsp.CompletionParams(self.identifier, self.after(after))
        return {item.label for item in await self.client.text_document_completion_async(asked)}


@served
async def test_mistakes_are_marked_as_they_are_typed_and_mended(client, tmp_path):
    buffer = Buffer(client, tmp_path)
    assert list(await buffer.type(MODEL)) == []
    (found,) = await buffer.type(MODEL.replace("at Beta", "at Bata"))
    assert (found.code, found.range.end) == ("unknown-name", buffer.after("Bata"))
    offered = await buffer.actions(found)
    assert offered["Change to Beta"] == MODEL and "Add param Bata = 1 positive" in offered
    (found,) = await buffer.type(MODEL.replace("Beta*I", "Beta*S*I"))
    offered = await buffer.actions(found)
    assert len(offered) == 3 and MODEL in offered.values()
    for text in offered.values():
        assert list(await buffer.type(text)) == []


@served
async def test_hover_and_definition(client, tmp_path):
    buffer = Buffer(client, tmp_path)
    await buffer.type(MODEL.replace("S -> I at", "const `😀` = 1; S -> I at"))
    expected = {
        "at Beta": ["Parameter, positive", "Beta is 2"],
        "let R0": ["R0 = Beta/gamma", "R0 is 4"],
        "state S": ["S = N - 1", "S -> I at Beta*I/N"],
        "prior Beta": ["Beta(a, b)"],
    }
    for words, parts in expected.items():
        shown = await client.text_document_hover_async(
            lsp.HoverParams(buffer.identifier, buffer.after(words))
        )
        assert all(part in shown.contents.value for part in parts) and shown.range.end == buffer.after(words)
    place = await client.text_document_definition_async(
        lsp.DefinitionParams(buffer.identifier, buffer.after("I/N"))
    )
    assert place.range.end == buffer.after("const N")


@served
async def test_rename_changes_the_name_and_nothing_that_is_spelt_like_it(client, tmp_path):
    buffer = Buffer(client, tmp_path)
    await buffer.type(MODEL)

    async def rename(words, new):
        return await client.text_document_rename_async(
            lsp.RenameParams(buffer.identifier, buffer.after(words), new)
        )

    renamed = buffer.applied(await rename("at Beta", "b"))
    assert renamed == MODEL.replace("Beta =", "b =").replace("Beta/", "b/").replace("Beta*", "b*")
    for words, new, reason in (
        ("at Beta", "N", "already"),
        ("\nB", "y", "column"),
        ("at Beta", "t", "not run"),
    ):
        with pytest.raises(JsonRpcException, match=reason):
            await rename(words, new)


@served
async def test_completion_in_half_typed_statements(client, tmp_path):
    buffer = Buffer(client, tmp_path)
    await buffer.type(MODEL.replace("by day", "by ") + "cases ~ \npar\nR -> S at 2*")
    assert await buffer.words('" by ') == {"day", "B", "`air temp`"}
    assert {"Poisson", "NegBinomial"} <= await buffer.words("cases ~ ")
    assert "param" in await buffer.words("cases ~ \npar")
    assert {"gamma", "R0", "exp"} <= await buffer.words("at 2*")
    assert await buffer.words("# Beta") == set()


@served
async def test_units_scenarios_and_probes(client, tmp_path):
    (tmp_path / "towns.csv").write_text(TOWNS)
    buffer = Buffer(client, tmp_path)
    assert not [each for each in await buffer.type(LATER) if each.severity == lsp.DiagnosticSeverity.Error]
    for words, parts in {
        "unit town": ["Unit", "Hull", "York"],
        "at peak": ["Parameter", "peak[York] is 3", "peak = peak/2"],
        "scenario peak": ["Scenario", "from 2", "probability 0.5"],
        "probe peak": ["Probe", "max(y)"],
        "acf": ["acf(x, lag)"],
    }.items():
        shown = await buffer.hover(words)
        assert all(part in shown for part in parts), shown

    # The parameter, the scenario and the probe only share a spelling, as do the state and the column.
    kept = re.sub(r"(?<!scenario )(?<!probe )peak", "b", LATER)
    assert await buffer.renamed("at peak", "b") == kept
    assert await buffer.renamed("scenario peak", '"a b"') == LATER.replace("scenario peak", 'scenario "a b"')
    assert await buffer.renamed('"late', "late") == LATER.replace('"late start"', "late")
    assert await buffer.renamed("probe peak", "X") == LATER.replace("probe peak", "probe X")
    assert await buffer.renamed("state X", "Z") == re.sub(r"X(?!\))", "Z", LATER)
    for words, new, reason in (
        ("probe peak", "memory", "already"),
        ('"late', "peak", "already"),
        ('"late', "baseline", "not run"),
        ("unit town", "city", "column"),
    ):
        with pytest.raises(JsonRpcException, match=reason):
            await buffer.renamed(words, new)

    assert {"unit", "scenario", "probe"} <= await buffer.words("\nsc")
    assert await buffer.words("unit ") == {"town", "day", "X"}
    assert await buffer.words("scenario ") == {"peak", '"late start"'}
    assert await buffer.words("scenario peak ") == {"from", "at", "every"}
    assert {"peak", "X"} <= await buffer.words("from 2: ")
    assert (await buffer.words("memory = ")) & {"acf", "y", "X", "memory", "Poisson"} == {"acf", "y"}


def survive(text, path, cut):
    document = Document(source_from_text(text, path))
    assert all(found.code for found in document.diagnostics), text
    for name, span in list(document.outline.mentions())[::5]:
        assert document.source.quote(span).strip('`"') == name.split("\n")[-1]
        advice.hover(document, name, span)
    lines = text[:cut].split("\n")
    advice.completions(document, len(lines), len(lines[-1]) + 1)
    for found in document.diagnostics[:1]:
        assert all(title for title, _ in fixes.fixes(document, found))


@pytest.mark.parametrize("stride", [11, pytest.param(1, marks=pytest.mark.slow)])
def test_units_scenarios_and_probes_are_survived_letter_by_letter(tmp_path, stride):
    (tmp_path / "towns.csv").write_text(TOWNS)
    for line in re.finditer(r"^(unit|scenario|probe).*", LATER, re.MULTILINE):
        for cut in range(line.start() + 1, line.end(), stride):
            survive(LATER[:cut] + LATER[line.end() :], tmp_path / "towns.pomp", cut)


def test_any_half_typed_text_is_survived_and_nothing_is_compiled(monkeypatch):
    monkeypatch.setattr(machine, "load", lambda *_: pytest.fail("the server compiled"))
    rng = random.Random(1)
    for path in rng.choices(list(SERIES.values()), k=40):
        text = path.read_text(encoding="utf-8")
        cut = rng.randrange(len(text))
        half = text[:cut] + text[cut + rng.choice([1, 5, 30, len(text)]) :]
        survive(half, path, cut)
