"""A model file's bytes as text, however it was saved."""

from __future__ import annotations

import codecs
import re

# The marks of UTF-32 begin with those of UTF-16, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950"]
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")


def decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    even, odd = content[0::2].count(0), content[1::2].count(0)
    if abs(even - odd) > len(content) / 8:
        return content.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode(_code_page(content), errors="replace")


def _code_page(content: bytes) -> str:
    # A few accents among ASCII are too little to guess from. Other scripts show as whole words of high bytes.
    lines = [line for line in content.splitlines() if not line.isascii()]
    if not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\x9f\xa1-\xff]{3}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES, threshold=0.5).best()
    return best.encoding if best else "cp1252"


def plain_lines(text: str) -> str:
    """The text with line feeds as its only line endings, and no byte-order or end-of-file mark."""
    return _LINE_END.sub("\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
