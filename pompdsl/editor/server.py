"""The language server protocol, over standard input and output."""

from __future__ import annotations

import asyncio
import re

from lsprotocol import types as lsp
from pygls.exceptions import JsonRpcException
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

import pompdsl
from pompdsl.editor import advice, fixes
from pompdsl.editor.document import Document
from pompdsl.editor.outline import Edit
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import Diagnostic, Source, Span
from pompdsl.language.frontend import source_from_text

_PAUSE_SECONDS = 0.2  # in typing, before a check
_KINDS = {
    "keyword": lsp.CompletionItemKind.Keyword,
    "function": lsp.CompletionItemKind.Function,
    "distribution": lsp.CompletionItemKind.Class,
    "column": lsp.CompletionItemKind.Field,
    "constant": lsp.CompletionItemKind.Constant,
}

server = LanguageServer("pompdsl", pompdsl.__version__, text_document_sync_kind=lsp.TextDocumentSyncKind.Full)
_documents: dict[str, Document] = {}


def _document(uri: str) -> Document:
    # Editors end lines at these alone, and their line numbers must be ours.
    text = re.sub(r"[\v\f\x1c-\x1e\x85\u2028\u2029]", " ", server.workspace.get_text_document(uri).source)
    source = source_from_text(text, to_fs_path(uri) if uri.startswith("file:") else None)
    if uri not in _documents or _documents[uri].source != source:
        _documents[uri] = Document(source)
    return _documents[uri]


def _range(source: Source, span: Span) -> lsp.Range:
    def position(line: int, column: int) -> lsp.Position:
        line = min(line, len(source.lines))
        units = server.workspace.position_codec.client_num_units(source.lines[line - 1][: column - 1])
        return lsp.Position(line - 1, units)

    return lsp.Range(position(span.line, span.column), position(span.end_line, span.end_column))


def _place(source: Source, position: lsp.Position) -> tuple[int, int]:
    line = min(position.line + 1, len(source.lines))
    text, size = source.lines[line - 1], server.workspace.position_codec.client_num_units
    column = min(position.character, len(text))
    while size(text[:column]) > position.character:
        column -= 1
    return line, column + 1


def _name_at(uri: str, position: lsp.Position) -> tuple[Document, str, Span] | None:
    document = _document(uri)
    found = document.outline.name_at(*_place(document.source, position))
    return (document, *found) if found else None


def _diagnostic(uri: str, source: Source, found: Diagnostic) -> lsp.Diagnostic:
    return lsp.Diagnostic(
        _range(source, found.span),
        f"{found.message}\n{found.hint}".strip(),
        lsp.DiagnosticSeverity.Error if found.severity == "error" else lsp.DiagnosticSeverity.Warning,
        code=found.code or None,
        source="pompdsl",
        related_information=[
            lsp.DiagnosticRelatedInformation(lsp.Location(uri, _range(source, span)), "also here")
            for span in found.related
        ],
    )


def _changes(uri: str, source: Source, edits: list[Edit]) -> lsp.WorkspaceEdit:
    return lsp.WorkspaceEdit(
        changes={uri: [lsp.TextEdit(_range(source, span), text) for span, text in edits]}
    )


async def _publish(uri: str, pause: float = 0) -> None:
    document = _document(uri)
    await asyncio.sleep(pause)
    if _documents.get(uri) is document:
        found = await asyncio.to_thread(lambda: document.diagnostics)
        if _documents.get(uri) is document:
            listed = [_diagnostic(uri, document.source, one) for one in found]
            server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, listed))


@server.feature(lsp.TEXT_DOCUMENT_DID_OPEN)
async def opened(params: lsp.DidOpenTextDocumentParams) -> None:
    await _publish(params.text_document.uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_CHANGE)
async def changed(params: lsp.DidChangeTextDocumentParams) -> None:
    await _publish(params.text_document.uri, _PAUSE_SECONDS)


@server.feature(lsp.TEXT_DOCUMENT_DID_SAVE)
async def saved(params: lsp.DidSaveTextDocumentParams) -> None:
    _documents.pop(params.text_document.uri, None)  # the data may have changed
    await _publish(params.text_document.uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_CLOSE)
def closed(params: lsp.DidCloseTextDocumentParams) -> None:
    _documents.pop(params.text_document.uri, None)
    server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(params.text_document.uri, []))


@server.feature(lsp.TEXT_DOCUMENT_HOVER)
def hover(params: lsp.HoverParams) -> lsp.Hover | None:
    found = _name_at(params.text_document.uri, params.position)
    if not found or not (text := advice.hover(*found)):
        return None
    return lsp.Hover(lsp.MarkupContent(lsp.MarkupKind.Markdown, text), _range(found[0].source, found[2]))


@server.feature(lsp.TEXT_DOCUMENT_DEFINITION)
def definition(params: lsp.DefinitionParams) -> lsp.Location | None:
    found = _name_at(params.text_document.uri, params.position)
    if not found or not (declaration := found[0].outline.declarations.get(found[1])):
        return None
    return lsp.Location(params.text_document.uri, _range(found[0].source, declaration.span))


@server.feature(lsp.TEXT_DOCUMENT_RENAME)
def rename(params: lsp.RenameParams) -> lsp.WorkspaceEdit | None:
    if not (found := _name_at(params.text_document.uri, params.position)):
        return None
    try:
        edits = fixes.renaming(found[0], found[1], params.new_name)
    except UsageError as problem:
        raise JsonRpcException(str(problem), lsp.LSPErrorCodes.RequestFailed.value) from None
    return _changes(params.text_document.uri, found[0].source, edits)


@server.feature(lsp.TEXT_DOCUMENT_COMPLETION, lsp.CompletionOptions(trigger_characters=["~"]))
def completion(params: lsp.CompletionParams) -> list[lsp.CompletionItem]:
    document = _document(params.text_document.uri)
    return [
        lsp.CompletionItem(word, kind=_KINDS.get(kind, lsp.CompletionItemKind.Variable), detail=kind)
        for word, kind in advice.completions(document, *_place(document.source, params.position)).items()
    ]


@server.feature(lsp.TEXT_DOCUMENT_CODE_ACTION, lsp.CodeActionOptions([lsp.CodeActionKind.QuickFix]))
def code_actions(params: lsp.CodeActionParams) -> list[lsp.CodeAction]:
    uri = params.text_document.uri
    document = _document(uri)
    return [
        lsp.CodeAction(
            title,
            lsp.CodeActionKind.QuickFix,
            [_diagnostic(uri, document.source, found)],
            edit=_changes(uri, document.source, [edit]),
        )
        for found in document.diagnostics
        if found.line <= params.range.end.line + 1 and params.range.start.line < found.span.end_line
        for title, edit in fixes.fixes(document, found)
    ]
