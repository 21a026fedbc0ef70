"""Follows a page of the manual as a reader would."""

import contextlib
import io
import re
import shlex
from pathlib import Path

from pompdsl.cli.main import run

BLOCK = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def commands_in(kind, text):
    """Each pompdsl command of a block, with the lines that are shown under it."""
    prompt = {"console": r"\$ ", "sh": ""}.get(kind)
    if prompt is None:
        return
    for entry in re.split(rf"^{prompt}(?=\S)", text.replace("\\\n", ""), flags=re.MULTILINE):
        line, *shown = entry.splitlines() or [""]
        if line.startswith("pompdsl "):
            yield line, shown


def follow(page):
    """Saves the page's named files here and runs its code. Gives each command, what it shows, and what it printed."""
    for kind, name, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if name:
            Path(name).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, {})
        for line, shown in commands_in(kind, text):
            with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(printed):
                code = run(shlex.split(line, comments=True)[1:])
            assert code == 0, f"{line}\n{printed.getvalue()}"
            yield line, shown, printed.getvalue().splitlines()
