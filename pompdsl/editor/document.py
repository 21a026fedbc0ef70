"""One version of a model's text, and what the checker says of it."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from functools import cached_property

from pompdsl.editor.outline import Outline
from pompdsl.errors import PompError
from pompdsl.language.diagnostics import WHOLE_MODEL, Diagnostic, ModelError, Source
from pompdsl.model.loading import build
from pompdsl.model.model import Model, behind
from pompdsl.model.panel import Panel
from pompdsl.model.system import System

_FILE = re.compile(r"""^[^#\n]*?\b(?:data|from)[ \t]+["'“]([^"'”\n]+)""", re.MULTILINE)


class Document:
    def __init__(self, source: Source, load: Callable[[Source], Model] = build) -> None:
        self.source, self._load = source, load
        self.refusal: PompError | None = None  # once it is checked: an error that is not in the text

    @property
    def files(self) -> list[str]:
        """Those that it names. They come from the text, since the statement may be half typed."""
        return list(dict.fromkeys(_FILE.findall(self.source.text)))

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.source)

    @property
    def system(self) -> System | Panel | None:
        """None while the model has errors."""
        return self._checked[0]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return self._checked[1]

    @cached_property
    def _checked(self) -> tuple[System | Panel | None, list[Diagnostic]]:
        try:
            model = self._load(self.source)
        except ModelError as problem:
            return None, problem.diagnostics
        except PompError as problem:
            self.refusal = problem
            return None, [Diagnostic("", "error", WHOLE_MODEL, str(problem), "")]
        except Exception as problem:  # no text may end the editing session
            logging.getLogger("pompdsl").exception("The checker failed")
            hint = "Please report this as a fault in pompdsl, with the model's text."
            return None, [Diagnostic("", "error", WHOLE_MODEL, f"the checker failed: {problem!r}", hint)]
        return behind(model), list(model.warnings)
