"""What has been seen in a table, and how it is to be read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

from pompdsl.data.problems import as_name
from pompdsl.language.diagnostics import Source
from pompdsl.language.frontend import source_from_text

_KEYWORDS = {"pi", "inf", "none", "not", "missing"}  # that an expression would not take for a name


@dataclass
class Plan:
    file: str
    names: list[str]  # of the table's columns, which the model's own names must avoid
    time: str = ""  # the `by` clause
    clauses: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    tests: list[str] = field(default_factory=list)
    index: str = ""
    labels: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)  # `column` statements
    observed: str = ""
    is_count: bool = True
    trials: str = ""
    in_batches: bool = False
    seen: dict[str, str] = field(default_factory=dict)
    to_check: list[str] = field(default_factory=list)  # choices that the table alone cannot settle

    def statements(self) -> list[str]:
        data = [f'data "{self.file}"', self.time, *self.clauses]
        if self.missing:
            data.append("missing " + ", ".join(f'"{text}"' for text in self.missing))
        if self.tests:
            data.append("where " + " and ".join(self.tests))
        labels = ", ".join(f'"{label}"' for label in self.labels)
        index = [f"index {written(self.index)} = {labels}"] if self.index else []
        trials = [f"covariate {self.family(self.trials)} gaps missing"] if self.trials else []
        return [" ".join(data), *index, *self.columns, *trials]

    def probe(self) -> Source:
        """The least model that reads the observed column. Until a count is corrected, it may be negative."""
        draw = (
            "Poisson(1)" if self.is_count and ("censored" in self.clauses or self.columns) else "Normal(0, 1)"
        )
        lines = [*replace(self, trials="").statements(), f"{self.member(self.observed)} ~ {draw}{self.loop}"]
        return source_from_text("\n".join(lines), Path(Path(self.file).stem + ".pomp"))

    def fresh(self, name: str) -> str:
        """The name, lengthened if the table has it."""
        while name in self.names:
            name += "_"
        return name

    def family(self, name: str) -> str:
        return written(name) + (f"[{written(self.index)}]" if self.index else "")

    def member(self, name: str) -> str:
        return written(name) + (f"[{self.fresh('a')}]" if self.index else "")

    @property
    def loop(self) -> str:
        return f" for {self.fresh('a')} in {written(self.index)}" if self.index else ""


def written(name: str) -> str:
    return f"`{name}`" if name in _KEYWORDS else as_name(name)


def can_be_quoted(text: str) -> bool:
    """The language has no escapes, and takes curly quotes for straight ones."""
    return text.isprintable() and not set(text) & set('"`“”„')
