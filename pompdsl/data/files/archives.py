"""Zip archives: the one table in them, unpacked no further than the size limit."""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import PurePosixPath
from typing import Literal

from pompdsl.data.problems import TableError, listed

_LARGEST_WORKBOOK = 2**30  # its XML is several times the size of the same table as text
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$)", re.IGNORECASE)
_PAPERS = re.compile(
    r"(read[-_ ]?me|licen[cs]e|copying|citation|change[-_ ]?log|lisez[-_ ]?moi|liesmich|leeme)"
    r"|(meta[-_ ]?data|code[-_ ]?book|dictionary)|\.(md|rst|pdf|docx?|rtf|html?|xml|json|ya?ml|png|jpe?g|r|py)$",
    re.IGNORECASE,
)


@contextmanager
def _opened(raw: bytes, label: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError) as failure:
        raise TableError(
            "unreadable-table",
            f"{label} is a damaged archive or workbook ({failure})",
            "Download or save it again.",
        ) from None


def workbook_kind(raw: bytes, label: str) -> Literal["xlsx", "ods"] | None:
    """A workbook is a zip too. Its parts are measured here, before a library unpacks them whole."""
    with _opened(raw, label) as archive:
        names = set(archive.namelist())
        if not ("[Content_Types].xml" in names or {"mimetype", "content.xml"} <= names):
            return None
        for member in archive.infolist():
            _require_ordinary(member, label)
        if sum(member.file_size for member in archive.infolist()) > _LARGEST_WORKBOOK:
            raise _too_large(label, _LARGEST_WORKBOOK)
        if wrong := archive.testzip():
            raise ValueError(f"{wrong} is not what its header says")
        return "ods" if "content.xml" in names else "xlsx"


def only_table(raw: bytes, label: str, limit: int) -> tuple[str, bytes]:
    """Its name and its content."""
    with _opened(raw, label) as archive:
        files = [each for each in archive.infolist() if not (each.is_dir() or _LITTER.search(each.filename))]
        tables = [each for each in files if not _PAPERS.search(PurePosixPath(each.filename).name)] or files
        if len(tables) != 1:
            names = listed(each.filename for each in tables)
            raise TableError(
                "unclear-archive",
                f"{label} holds several files that could be the table: {names}"
                if tables
                else f"{label} is empty",
                "Unpack it, and give the path of the table's own file.",
            )
        member = copy(tables[0])
        _require_ordinary(member, label)
        if member.file_size <= limit:
            member.file_size = 2 * limit  # the header may understate it
            with archive.open(member) as file:
                content = file.read(limit + 1)
            if len(content) <= limit:
                return member.filename, content
        raise _too_large(label, limit)


def _require_ordinary(member: zipfile.ZipInfo, label: str) -> None:
    """zipfile can stop partway only with the usual compression."""
    locked = member.flag_bits & 1
    if locked or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise TableError(
            "unreadable-table",
            f"{label} " + ("has a password" if locked else "is compressed in an unusual way"),
            "Unpack it, and give the path of the table's own file.",
        )


def _too_large(label: str, limit: int) -> TableError:
    return TableError(
        "unreadable-table",
        f"{label} unpacks to more than the limit of {limit // 2**20} MB",
        "Save only the rows and columns that are needed.",
    )
