"""Builds the manual. The pages are plain Markdown, so that they read as well in the repository."""

import os
import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
sys.path += [str(DOCS / "generators"), str(ROOT / "tests")]

import gallery  # noqa: E402
import interface_pages  # noqa: E402

project = html_title = "pompdsl"
extensions = ["myst_parser"]
html_theme = "furo"
html_show_copyright = html_copy_source = smartquotes = False
highlight_language = "text"
myst_heading_anchors = 3

BORROWED = {"index": ROOT / "README.md", "gallery": ROOT / "models" / "README.md"}
GENERATED = {
    "commands": interface_pages.commands,
    "json": interface_pages.json_keys,
    "python": interface_pages.python,
}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[#)])")
NAMED_FENCE = re.compile(r"^```(\w+) (\S+)$", re.MULTILINE)


def _complete(app: Sphinx, name: str, source: list[str]) -> None:
    text = source[0]
    if name in BORROWED:
        text = _relinked(BORROWED[name].read_text(encoding="utf-8"), BORROWED[name].parent, DOCS)
    else:
        text = _relinked(text, (DOCS / name).parent, (DOCS / name).parent)
    if name == "index":
        text += "\n" + source[0]
    elif name == "diagnostics/README":
        text += "\n```{toctree}\n:hidden:\n:glob:\n\n*\n```\n"
    elif name == "gallery":
        text = gallery.illustrated(text, Path(os.path.relpath(app.doctreedir, DOCS)))
    elif name in GENERATED:
        text = "\n\n".join([re.sub(r"\nThe \[built manual\].*", "", text), *GENERATED[name]()]) + "\n"
    source[0] = NAMED_FENCE.sub(_captioned, text)


def _relinked(text: str, written_in: Path, shown_in: Path) -> str:
    pages = {path: DOCS / f"{name}.md" for name, path in BORROWED.items()}

    def moved(link: re.Match[str]) -> str:
        target = (written_in / link[0]).resolve()
        return Path(os.path.relpath(pages.get(target, target), shown_in)).as_posix()

    return LINK.sub(moved, text)


def _captioned(fence: re.Match[str]) -> str:
    return f"```{{code-block}} {fence[1].replace('csv', 'text')}\n:caption: '`{fence[2]}`'"


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
