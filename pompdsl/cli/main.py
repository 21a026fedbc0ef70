"""The `pompdsl` command: its list of subcommands, and how errors become exit codes."""

from __future__ import annotations

import gc
import glob
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

import click

import pompdsl
from pompdsl import host
from pompdsl.errors import PompError, UsageError

BAD_MODEL, BAD_USAGE, INTERRUPTED = 1, 2, 130

# Each is `command` in the module of its name, in its folder, which is imported only when it is run.
_FOLDERS = {
    "authoring": "new check explain show explore trace verify lsp",
    "methods": "simulate pfilter fit profile sweep slice fisher bootstrap compare pmcmc smooth scenarios forecast "
    "backtest probe abc report diagnose results",
}
COMMANDS = {
    name: f"pompdsl.cli.{folder}.{name}" for folder, names in _FOLDERS.items() for name in names.split()
}


class _Commands(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        return importlib.import_module(COMMANDS[name]).command if name in COMMANDS else None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(pompdsl.__version__, prog_name="pompdsl")
def group() -> None:
    """Fit partially observed Markov processes written as equations.

    MODEL is a .pomp file or the name of a ready model. To begin: pompdsl fit boarding_school
    """


def _report(message: str, diagnostics: Sequence[object], as_json: bool) -> None:
    click.echo(message, err=True)
    if as_json:
        from pompdsl.export.files import strict_json

        click.echo(strict_json({"error": message, "diagnostics": diagnostics, "warnings": []}))


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and give its exit code."""
    as_json, notices = "--json" in arguments, logging.StreamHandler(sys.stderr)
    logger = logging.getLogger("pompdsl")
    logger.addHandler(notices)
    logger.setLevel(logging.INFO)
    try:
        return group.main(list(arguments), "pompdsl", standalone_mode=False) or 0
    except click.ClickException as problem:
        text = io.StringIO()
        problem.show(text)
        _report(text.getvalue().rstrip(), [], as_json)
        return problem.exit_code
    except PompError as problem:
        diagnostics = [found.to_dict() for found in getattr(problem, "diagnostics", ())]
        _report(str(problem) if diagnostics else f"error: {problem}", diagnostics, as_json)
        return BAD_USAGE if isinstance(problem, UsageError) else BAD_MODEL
    except MemoryError:
        _report("error: the machine ran out of memory. Use fewer particles or threads.", [], as_json)
        return BAD_MODEL
    except (click.Abort, KeyboardInterrupt):
        _report("Interrupted.", [], as_json)
        return INTERRUPTED
    finally:
        logger.removeHandler(notices)


def _as_a_shell_gives(arguments: Sequence[str]) -> list[str]:
    """Windows leaves `*.pomp` to the program. Only models are expanded, since `2*k` is a value."""
    if not host.WINDOWS:
        return list(arguments)
    found = [glob.glob(word) if "*" in word and word.lower().endswith(".pomp") else [] for word in arguments]
    return [each for word, names in zip(arguments, found, strict=True) for each in sorted(names) or [word]]


def main() -> None:
    # The work is spread over cores by us; BLAS threads would only spin beside it and slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A terminal gets what it can show. A file or a pipe gets UTF-8, so that a printed script still runs.
            keeps_its_own = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if keeps_its_own else "utf-8", errors="backslashreplace")
    # Imports make a great many objects that live to the end, and searching them for garbage is time lost.
    gc.set_threshold(100_000)
    code = run(_as_a_shell_gives(sys.argv[1:]))
    if code == INTERRUPTED:
        # A thread may be deep in the compiler, which cannot be stopped. All that is finished has been saved.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    gc.freeze()
    sys.exit(code)
