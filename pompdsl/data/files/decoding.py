"""The bytes of a text table, as text."""

from __future__ import annotations

import codecs
import unicodedata

from pompdsl.data.files.table import Request
from pompdsl.data.problems import Remarks, TableError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES = [*_WINDOWS_PAGES, "cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp866", "koi8_r"]


def decode(raw: bytes, label: str, request: Request, remarks: Remarks) -> str:
    """A byte-order mark, or valid UTF-8, outranks a stated encoding: the file has been saved again since."""
    if request.encoding:
        _require_known(request.encoding)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _wide_encoding(raw)
    if encoding is None:
        encoding = "utf-8" if raw.isascii() or _decoded(raw, "utf-8") is not None else request.encoding
    if encoding is None and b"\0" not in raw:
        encoding = _guess_code_page(raw, request)
        remarks.note(f"guessed the encoding {encoding}")
    try:
        text = raw.decode(encoding or "latin-1").rstrip("\0\x1a")
    except UnicodeError as failure:
        row = raw.count(b"\n", 0, getattr(failure, "start", 0)) + 1
        raise TableError(
            "unreadable-table",
            f"{label}, row {row}: the text is not valid {encoding}",
            "Save the file again as UTF-8.",
        ) from None
    if "\0" in text:
        raise TableError(
            "unreadable-table", f"{label} is not a table of text", "Save it as CSV, Excel (.xlsx) or Parquet."
        )
    return text


def _require_known(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise TableError(
            "unknown-encoding",
            f'there is no encoding called "{encoding}"',
            'Usual ones are "cp1252" (Western), "cp1250" (Central European) and "cp1251" (Cyrillic).',
        ) from None


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return None


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 with no mark: the digits and separators put a zero in every other byte."""
    even, odd = raw[0:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > max(len(raw[:4000]) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_code_page(raw: bytes, request: Request) -> str:
    """Tables hold few words to guess from, so the words that the model expects count first."""
    sample = b"\n".join(dict.fromkeys(line for line in raw.splitlines() if not line.isascii()))
    readings = {page: text for page in _CODE_PAGES if (text := _decoded(sample, page)) is not None}
    expected = [_plain(word) for word in (*request.columns, *request.texts) if not word.isascii()]
    if expected:
        hits = {page: sum(map(_plain(text).__contains__, expected)) for page, text in readings.items()}
        if max(hits.values()):
            return max(hits, key=hits.__getitem__)
    western = readings.get("cp1252")
    # Western text has its accented letters one or two at a time; other scripts come in runs.
    if western is not None and b"\x80\x80\x80" not in bytes(byte & 0x80 for byte in sample[:20_000]):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample[:20_000], cp_isolation=list(readings)).best()
    return best.encoding if best and best.encoding in readings else next(iter(readings))


def _plain(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())
