"""A command's output files. The work is done by now, so what cannot go where it was asked for goes elsewhere."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pompdsl.errors import KeptAside, PompError, UsageError

if TYPE_CHECKING:
    from pompdsl.language.model import ResolvedModel

Writer = Callable[[str | Path], None]


def spare_the_inputs(resolved: ResolvedModel, *given: str | None) -> None:
    """Refuse an --out that is the model or one of its tables. Only `simulate` may mean to replace the data."""
    context, model = click.get_current_context(silent=True), resolved.source.path
    if not (context and model and (out := context.params.get("out"))):
        return
    named = [table.file for table in resolved.tables] + [each.file for each in resolved.covariates]
    tables = [*(model.parent / file for file in named if file), *filter(None, given)]
    for read in [model] if context.command.name == "simulate" else [model, *tables]:
        try:  # names that differ in letter case, or by a link, may be one file
            same = os.path.samefile(os.path.expanduser(out), os.path.expanduser(str(read)))
        except (OSError, ValueError):
            continue
        if same:
            raise UsageError(f"Cannot write {out}: it would replace {read}, which this command reads.")


def write_all(writers: Mapping[str, Writer], save: Writer) -> list[str]:
    """Write each file, and tell of those that failed. If one is lost, `save` keeps the result in plain formats."""
    told, lost = [], None
    for path, write in writers.items():
        try:
            write(path)
        except KeptAside as failure:
            told.append(str(failure))
        except Exception as failure:  # libraries fail in every way
            told.append(_cause(path, failure))
            if spare := _write_elsewhere(Path(path), write):
                told.append(f"The whole output is in {spare}.")
            else:
                lost = lost or path
    return [*told, _rescue(lost, save)] if lost else told


@contextmanager
def printing(save: Writer, failures: list[str]) -> Iterator[None]:
    """Around the printing of a result, which may also meet a full disk. Any failure then ends the command."""
    try:
        yield
    except OSError as failure:
        if failure.errno in (
            errno.EPIPE,
            errno.EINVAL,
        ):  # the reader has had enough; Windows gives the second
            raise
        failures = [*failures, f"Cannot print the result: {failure.strerror}.", _rescue("result", save)]
    if failures:
        click.echo("error: " + "\n".join(failures), err=True)
        raise click.exceptions.Exit(1)


def _rescue(name: str, save: Writer) -> str:
    """Save the table and the JSON wherever there is room, and say where."""
    kept = [_write_elsewhere(Path(name).with_suffix(suffix), save) for suffix in (".csv", ".json")]
    places = " and ".join(str(path) for path in kept if path)
    return f"The result is kept in {places}." if places else "No other folder would take the result either."


def _cause(path: str, failure: Exception) -> str:
    if isinstance(failure, PompError):
        return str(failure) if path in str(failure) else f"Cannot write {path}: {failure}"
    return f"Cannot write {path}: {type(failure).__name__}: {failure}"


def _write_elsewhere(path: Path, write: Writer) -> Path | None:
    from pompdsl.export.files import spare_name

    for folder in _refuges():
        with suppress(Exception):
            write(spare := folder / spare_name(path))
            return spare
    return None


def _refuges() -> Iterator[Path]:
    """These are often on different disks."""
    for find in (Path.cwd, Path.home, tempfile.gettempdir):
        try:
            folder = Path(find())
        except (OSError, RuntimeError):
            continue
        yield folder
