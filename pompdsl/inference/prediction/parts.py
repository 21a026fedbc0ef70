"""What is filtered together: a single series, one unit of a panel, or all of a model's coupled units."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

from pompdsl.arguments import whole_number
from pompdsl.errors import PompError, UsageError
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.core.unit_tasks import map_units, unit_seed
from pompdsl.inference.prediction.parameter_draws import Draws, Parameters, ParameterSource
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.model import Model, behind
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.runs.options import RunOptions
from pompdsl.runs.runner import Outcome, Recorder, Runner, Task
from pompdsl.runs.tasks import Work

Found = TypeVar("Found")
_APPROXIMATE = (
    "The block filter is approximate: each block's states follow its own data, and lose their correlation with "
    "other blocks. So bands, above all of sums over units, can be off, and more particles do not mend that. Larger "
    "blocks (--block-size) do, and need more particles."
)


@dataclass(frozen=True)
class Part:
    """All of `whole`, or its unit `label`. `parameters` are named as in `whole`."""

    runner: Runner
    whole: System | Panel
    parameters: Parameters
    block_size: int = 1
    label: str | None = None

    @property
    def subject(self) -> System | Panel:
        """What a task is given."""
        return self.whole if self.label is None else self.systems[0]

    @property
    def seed(self) -> int:
        return self.runner.seed if self.label is None else unit_seed(self.runner.seed, self.label)

    @property
    def labels(self) -> Sequence[str]:
        if not isinstance(self.whole, Panel):
            return ()
        return self.whole.labels if self.label is None else (self.label,)

    @property
    def systems(self) -> list[System]:
        """One for each unit."""
        whole = self.whole
        return [whole.unit(label) for label in self.labels] if isinstance(whole, Panel) else [whole]

    @cached_property
    def by_unit(self) -> list[Parameters]:
        """One for each of `systems`, named as there."""
        whole, sets = self.whole, self.parameters.sets
        if not isinstance(whole, Panel):
            return [self.parameters]
        own = [[whole.unit_values(values, label) for label in self.labels] for values in sets]
        return [replace(self.parameters, sets=list(each)) for each in zip(*own, strict=True)]

    @property
    def sets(self) -> list[dict[str, float]]:
        """The values for tasks."""
        return self.parameters.sets if self.label is None else self.by_unit[0].sets

    @property
    def warnings(self) -> list[str]:
        is_split = self.block_size < len(self.labels) and self.whole.resolved.is_coupled
        return [_APPROXIMATE] * (is_split and not self.whole.is_deterministic)

    def map(
        self, work: Work, tasks: Iterable[Task], label: str = "Working", record: Recorder | None = None
    ) -> list[Outcome]:
        """Only a single series has evaluations to `record`."""
        runner, whole = self.runner, self.whole
        if isinstance(whole, System):
            return runner.map(work, tasks, label, system=whole, record=record)
        if self.label is None:
            return runner.map(
                work, (task | {"block_size": self.block_size} for task in tasks), label, system=whole
            )
        own = [(self.label, task) for task in tasks]
        return map_units(runner, work, own, f"{label}, {self.label}", system=whole)

    def split(self) -> list[Self]:
        """Units that are not coupled are run one at a time, all with the same draws in the same order."""
        if isinstance(self.whole, Panel) and not self.whole.is_coupled:
            return [replace(self, label=label) for label in self.whole.labels]
        return [self]

    def each(self, make: Callable[[Self], list[Found]]) -> list[Found]:
        """`make` gives one for each of a part's units."""
        found = []
        for part in self.split():
            try:
                found += make(part)
            except PompError as problem:
                if not (isinstance(self.whole, Panel) and part.label) or isinstance(problem, ModelError):
                    raise
                raise type(problem)(f"In {self.whole.index} {part.label}: {problem}") from None
        return found


@dataclass(frozen=True)
class Choice:
    """A method's arguments of these names."""

    draws: Draws
    max_draws: int
    params: Params
    fixed: Fixed
    block_size: int | None


@contextmanager
def opened(model: Model, method: str, choice: Choice, run: RunOptions) -> Iterator[Part]:
    """The whole model, with its parameters chosen."""
    subject = behind(model)
    subject.require_data()
    if choice.block_size is not None and not isinstance(subject, Panel):
        raise UsageError(f"A block is made of units, but {subject.name} has no `unit` statement.")
    size = 1 if choice.block_size is None else whole_number(choice.block_size, "block_size")
    source = ParameterSource(subject, choice.draws, choice.max_draws, choice.params, choice.fixed)
    with Runner(subject, method, **run) as runner:
        yield Part(runner, subject, source.choose(runner), size)
