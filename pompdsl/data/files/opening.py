"""Opens a local file or a frame. A file's format is told from its content, never from its name."""

from __future__ import annotations

import gzip
import io
import os
import re
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from pompdsl.data.files.archives import only_table, workbook_kind
from pompdsl.data.files.decoding import decode
from pompdsl.data.files.delimited import read_delimited
from pompdsl.data.files.frames import read_frame, read_parquet
from pompdsl.data.files.table import Request, Table
from pompdsl.data.files.workbooks.reading import read_workbook
from pompdsl.data.problems import Remarks, TableError
from pompdsl.errors import UsageError
from pompdsl.host import any_length
from pompdsl.language.diagnostics import closest

if TYPE_CHECKING:
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | DataFrame"

LARGEST_FILE = 200 * 2**20
_URL = re.compile(r"[a-z][a-z0-9+.-]+:[/\\]", re.IGNORECASE)
_MARKUP = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)", re.IGNORECASE)


def open_table(
    source: TableSource, request: Request, folder: Path | None = None, noun: str = "data"
) -> Table:
    """A relative path starts from `folder`, or from the current one. `noun` names a frame in messages."""
    if not isinstance(source, str | os.PathLike):
        import pandas as pd

        if not isinstance(source, pd.DataFrame | pd.Series):
            raise UsageError(
                f"The {noun} must be a path or a pandas DataFrame, not a {type(source).__name__}."
            )
        return read_frame(source, f"the {noun} frame", request)
    label = os.fspath(source)
    return _read(_read_bytes(label, folder), label, request, Remarks(), may_unpack=True)


def _read(raw: bytes, label: str, request: Request, remarks: Remarks, *, may_unpack: bool) -> Table:
    if raw.startswith(b"\x1f\x8b"):
        raw = _gunzipped(raw, label)
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return read_parquet(raw, label, request)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        return read_workbook(raw, "xls", label, request, remarks)
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if kind := workbook_kind(raw, label):
            return read_workbook(raw, kind, label, request, remarks)
        if not may_unpack:
            raise TableError("unclear-archive", f"{label} holds another archive", "Unpack it first.")
        name, raw = only_table(raw, label, LARGEST_FILE)
        remarks.note(f"read {name} from the archive")
        return _read(raw, label, request, remarks, may_unpack=False)
    if _MARKUP.match(raw):
        raise TableError(
            "unreadable-table",
            f"{label} is a web page or XML, whatever its name",
            "If it is a download's page, get the raw file. If a spreadsheet program opens it, save it as .xlsx.",
        )
    return read_delimited(decode(raw, label, request, remarks), label, request, remarks)


def _read_bytes(label: str, folder: Path | None) -> bytes:
    if _URL.match(label):
        raise TableError(
            "missing-file",
            f"{label} is a web address, and only local files are read",
            "Download the table, and give the path of your copy.",
        )
    # A model written on Windows may have backslashes between its folders.
    paths = [(folder or Path()) / os.path.expanduser(each) for each in (label, label.replace("\\", "/"))]
    path = next(filter(os.path.exists, map(any_length, paths)), paths[0])
    try:
        if not path.exists():
            raise _absent(label, path, folder)
        if not path.is_file():
            kind = "a folder" if path.is_dir() else "not an ordinary file"
            raise TableError(
                "unreadable-table", f"{label} is {kind}", "Give the path of the table's own file."
            )
        with path.open("rb") as file:
            raw = file.read(min(path.stat().st_size, LARGEST_FILE) + 1)
    except (OSError, ValueError) as failure:
        raise _unreadable(label, failure) from None
    return _within_limit(raw, label)


def _gunzipped(raw: bytes, label: str) -> bytes:
    try:
        return _within_limit(gzip.GzipFile(fileobj=io.BytesIO(raw)).read(LARGEST_FILE + 1), label)
    except (OSError, EOFError, zlib.error) as failure:
        raise _unreadable(label, failure) from None


def _unreadable(label: str, failure: Exception) -> TableError:
    return TableError(
        "unreadable-table",
        f"{label} cannot be read: {getattr(failure, 'strerror', None) or failure}",
        "Check that the file is complete and that you may read it.",
    )


def _within_limit(raw: bytes, label: str) -> bytes:
    if len(raw) > LARGEST_FILE:
        raise TableError(
            "unreadable-table",
            f"{label} is larger than {LARGEST_FILE // 2**20} MB",
            "Save only the rows and columns that are needed.",
        )
    return raw


def _absent(label: str, path: Path, folder: Path | None) -> TableError:
    neighbours = os.listdir(path.parent) if path.parent.is_dir() else []
    guess = closest(path.name, neighbours)
    hint = f'Did you mean "{Path(label).with_name(guess)}"? ' if guess and Path(label).name else ""
    base = "the model file's folder" if folder else "the current folder"
    where = "" if Path(label).is_absolute() else f" (looked for {os.path.abspath(path)})"
    return TableError(
        "missing-file", f"there is no file {label}{where}", f"{hint}A relative path starts from {base}."
    )
