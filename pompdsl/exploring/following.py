"""Where a model comes from, and each version of it as its files are saved."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

from pompdsl.data.files.opening import TableSource
from pompdsl.data.load import GivenData
from pompdsl.editor.document import Document
from pompdsl.errors import PompError
from pompdsl.language.diagnostics import ModelError, Source
from pompdsl.language.frontend import read_source
from pompdsl.model.loading import build
from pompdsl.model.model import Model, behind
from pompdsl.model.system import Params

Stamp = tuple[int, int, int] | None


@dataclass
class Origin:
    """`params` are split when the model first loads: its constants stay, and its parameters go to `moved`."""

    source: Source
    data: GivenData = None
    covariates: TableSource | None = None
    params: Params = None
    process: str | None = None
    step: str | float | None = None
    held: Model | None = None  # one that cannot be made again from its file
    moved: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A notebook may change its folder while the page is open.
        if self.source.path:
            self.source = Source(self.source.text, self.source.path.absolute())
        self.data, self.covariates = (
            os.path.abspath(os.path.expanduser(each)) if isinstance(each, str | os.PathLike) else each
            for each in (self.data, self.covariates)
        )

    @classmethod
    def of(cls, model: Model) -> Origin:
        """Its file is followed only if that gives the same model, as it does not if the data were replaced."""
        subject = behind(model)
        recipe = subject.recipe
        origin = cls(recipe.source, params=subject.chosen, process=recipe.process, step=recipe.step)
        try:
            if recipe.source.path and origin.load(origin.source).fingerprint == model.fingerprint:
                return origin
        except PompError:
            pass
        return cls(recipe.source, held=model)

    @property
    def path(self) -> Path | None:
        return None if self.held else self.source.path

    def load(self, source: Source) -> Model:
        if self.held:
            return self.held
        model = build(source, self.data, self.covariates, self.params, self.process, self.step)
        chosen, params = behind(model).chosen, model.params
        if moved := {name: value for name, value in params.items() if name in chosen}:
            self.params = {name: value for name, value in chosen.items() if name not in moved}
            plain = self.load(source)
            self.moved = {name: value for name, value in params.items() if value != plain.params[name]}
            return plain
        return model

    def document(self) -> Document:
        """The model as it now stands, with any mistakes."""
        if self.path:
            try:
                self.source = read_source(self.path)
            except PompError as problem:
                failure = problem

                def refuse(_: Source) -> Model:
                    raise failure

                return Document(problem.source if isinstance(problem, ModelError) else self.source, refuse)
        return Document(self.source, self.load)

    def stamps(self) -> list[Stamp]:
        """They change when the model is saved, or a table that it reads."""
        if not self.path:
            return []
        named = (self.path.parent / os.path.expanduser(name) for name in Document(self.source).files)
        given = (Path(each) for each in (self.data, self.covariates) if isinstance(each, str))
        return [_stamp(path) for path in (self.path, *named, *given)]


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino
