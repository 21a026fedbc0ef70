"""Output files, each replaced whole or not at all."""

import errno
import functools
import io
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from numbers import Number
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pompdsl import host
from pompdsl.errors import KeptAside, PompError, UsageError
from pompdsl.export.arviz_export import InferenceData, netcdf_bytes, to_arviz
from pompdsl.export.json_text import strict_json as strict_json

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FilePath = str | os.PathLike[str]

RESULT_SUFFIXES = (".csv", ".nc", ".json")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

# Depending on its locale, a spreadsheet may also start a new cell at a semicolon, a tab or a line break.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\n]))(?=[^\S\t\n]*\"*[=+\-@＝＋－＠])|^(?=[\t\n])")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)


def check_writable(path: FilePath, suffixes: Collection[str] = ()) -> Path:
    """Refuse, before any work is done, an output that could not be written after it."""
    target = _target(path)
    if suffixes and Path(path).suffix.lower() not in suffixes:
        *others, last = suffixes
        choices = f"{', '.join(others)} or {last}" if others else last
        raise UsageError(f"Cannot write {path}: its name must end in {choices}.")
    try:
        if host.is_held_open(target):
            raise UsageError(
                f"Cannot write {path}: another program has it open. Close it, or use another name."
            )
        trial = _create_beside(target)
        try:
            trial.write_bytes(b"\n")  # a full disk still has room for an empty file
            _sync(trial, os.O_RDWR)
        finally:
            with suppress(OSError):  # a virus scanner may be reading it
                trial.unlink()
    except OSError as error:
        raise UsageError(_cannot_write(path, error)) from error
    try:
        _rehearse(Path(path).suffix.lower() if suffixes else "")
    except Exception as error:  # libraries that do not suit each other fail in every way
        raise UsageError(_libraries_fail(path, error)) from error
    return Path(os.path.expanduser(path))


@functools.cache
def _rehearse(suffix: str) -> None:
    """Make a tiny file of this kind in memory, with the libraries that will make the real one."""
    if suffix == ".nc":
        variables = {"x": (["chain", "draw", "name"], np.zeros((1, 1, 1)))}
        netcdf_bytes(to_arviz({"posterior": variables}, {"name": ["a"]}, {"seed": 1}))
    elif suffix == ".csv":
        import pandas as pd

        pd.DataFrame({"x": [1.0]}).to_csv(io.StringIO())
    elif suffix in FIGURE_SUFFIXES:
        from matplotlib.figure import Figure

        Figure(figsize=(0.1, 0.1)).savefig(io.BytesIO(), format=suffix[1:])


def _libraries_fail(path: FilePath, error: Exception) -> str:
    suffix = Path(path).suffix.lower()
    needed = {".nc": "arviz xarray h5netcdf h5py", ".csv": "pandas"}.get(suffix, "matplotlib pillow")
    cause = str(error) if isinstance(error, PompError) else f"{type(error).__name__}: {error}"
    other = ", or write .json, which needs no library" * (suffix in RESULT_SUFFIXES)
    return (
        f"Cannot write {path}: the libraries that make {suffix} files do not work here.\n  {cause}\n"
        f"Try `pip install --upgrade {needed}`{other}."
    )


@contextmanager
def replace_whole(path: FilePath) -> Iterator[Path]:
    """Give a temporary path to write, which becomes `path` only if the block ends without error."""
    target = _target(path)
    temporary = None
    try:
        temporary = _create_beside(target)
        with suppress(OSError):  # nothing to replace, or a file system without permissions
            shutil.copymode(target, temporary)
        yield temporary
        _sync(temporary, os.O_RDWR)
        try:
            host.patiently(os.replace, temporary, target)
        except OSError as error:  # as when another program holds the file open
            finished, temporary = temporary, None
            with suppress(OSError):
                finished = finished.rename(target.with_name(spare_name(target)))
            raise KeptAside(f"{_cannot_write(path, error)} The whole output is in {finished}.") from error
    except OSError as error:
        raise PompError(_cannot_write(path, error)) from error
    finally:
        if temporary is not None:
            with suppress(OSError):
                temporary.unlink()
    with suppress(OSError):  # not every system can sync a folder
        _sync(target.parent, os.O_RDONLY)


def spare_name(path: Path) -> str:
    """A new name for an output that cannot have its own."""
    return f"{path.stem[:40]}-rescued-{os.urandom(4).hex()}{path.suffix}"


def write_csv(frame: "pd.DataFrame", path: FilePath) -> None:
    """Write UTF-8 CSV, with the index only if it is named. Text that looks like a formula gets a `'`."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    table = frame.reset_index(named) if named else frame.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcM":
            cells = table.iloc[:, position].to_numpy(object, na_value=None)
            table.isetitem(position, np.array([_inert(cell) for cell in cells], object))
    table.columns = [_inert(name) for name in table.columns]
    with replace_whole(path) as temporary, open(temporary, "w", 1 << 16, "utf-8", "replace", "") as file:
        table.to_csv(file, index=False, lineterminator="\n")


def write_netcdf(inference_data: InferenceData, path: FilePath) -> None:
    image = netcdf_bytes(inference_data)
    with replace_whole(path) as temporary:
        temporary.write_bytes(image)


def write_figure(figure: "Figure", path: FilePath) -> None:
    """Write a matplotlib figure in the format that the suffix names."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in figure.canvas.get_supported_filetypes():
        check_writable(path, FIGURE_SUFFIXES)
    with replace_whole(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=150, bbox_inches="tight")


def _inert(cell: object) -> object:
    if cell is None or isinstance(cell, Number):
        return cell
    text = re.sub(r"\r\n?", "\n", str(cell))  # Python's csv does not always quote a carriage return
    return text if _NUMBER.fullmatch(text) else _FORMULA_START.sub("'", text)


def _target(path: FilePath) -> Path:
    """The file that is really replaced, at the end of any symbolic links."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise UsageError(f"An output must be the path of a file, not {path!r}.")
    if problem := host.fault_in_name(Path(path).name):
        raise UsageError(f"Cannot write {path}: {problem}.")
    try:
        target = host.any_length(Path(os.path.expanduser(path)).absolute())
        if target.is_symlink():  # only then, since Windows cannot resolve a path on every kind of drive
            target = Path(os.path.realpath(target))
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            problem = "it is a folder"
        elif not target.parent.is_dir():
            problem = f"there is no folder {target.parent}"
        elif os.path.lexists(target) and not target.is_file():
            problem = "it is not an ordinary file"
        elif target.exists() and not os.access(target, os.W_OK):
            problem = "it is read-only"
        else:
            with suppress(FileNotFoundError):
                target.stat()  # fails if the name is too long
            return target
    except OSError as error:
        raise UsageError(_cannot_write(path, error)) from error
    raise UsageError(f"Cannot write {path}: {problem}.")


def _create_beside(target: Path) -> Path:
    """Unlike tempfile's, this file has the permissions of any new one, and letters that the disk may refuse."""
    temporary = target.with_name(f".pompdsl-{os.urandom(6).hex()}-{target.name[-48:]}")
    temporary.touch(exist_ok=False)
    return temporary


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # some network disks cannot sync
            raise
    finally:
        os.close(descriptor)


def _cannot_write(path: FilePath, error: OSError) -> str:
    return f"Cannot write {path}: {error.strerror or error}."
