"""What a task is given, and the shared record of a batch of tasks in progress."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, Protocol

import numpy as np

Task = dict[str, Any]
Outcome = dict[str, Any]


class RunnableModel(Protocol):
    """What this layer needs of a model, which must also pickle."""

    @property
    def fingerprint(self) -> str: ...
    @property
    def guidance(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def text(self) -> str: ...
    @property
    def parameter_names(self) -> tuple[str, ...]: ...


@dataclass(frozen=True, eq=False)
class Control:
    """Handed to each task. Kernels poll `stop` (int64[1]) and return early when it is not zero."""

    stop: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    threads: int = 1
    _done: list[float] = field(default_factory=lambda: [0.0], repr=False)

    def advance(self, fraction: float) -> None:
        """Move the progress bar on by this further fraction of the task."""
        self._done[0] = min(1.0, self._done[0] + fraction)


Work = Callable[[Any, Task, Control], Outcome]

_this_thread = threading.local()


def enclosing_control() -> Control | None:
    """The control of the task that this thread is running, if any."""
    return getattr(_this_thread, "control", None)


def call_task(work: Work, model: RunnableModel, task: Task, control: Control) -> Outcome:
    _this_thread.control = control
    try:
        return work(model, task, control)
    finally:
        _this_thread.control = None


class Batch:
    """The tasks of one `map`. Other threads add results, and ring the bell for the driver to read them.

    `finished` only grows and the bell carries nothing, so Ctrl-C can land anywhere in the driver without
    losing a result.
    """

    def __init__(self, work: Work, model: RunnableModel, tasks: Sequence[Task], wanted: list[int]) -> None:
        self.work = work
        self.model = model
        self.tasks = tasks
        self.wanted = wanted
        self.finished: list[tuple[int, Outcome]] = []
        self.errors: dict[int, BaseException] = {}
        self.running: dict[int, Control] = {}
        self.bell: SimpleQueue[None] = SimpleQueue()
        self.cutoff = len(tasks)  # tasks from this index on are no longer wanted
        self._lock = threading.Lock()

    def run(self, index: int, threads: int) -> None:
        """Run one task on this thread."""
        control = Control(threads=threads)
        self.running[index] = control  # before the test, so that `stop_from` cannot miss it
        try:
            if index < self.cutoff:
                outcome = call_task(self.work, self.model, self.tasks[index], control)
                if not control.stop[0]:
                    self.finish(index, outcome)
        except BaseException as error:
            if not control.stop[0]:
                self.fail(index, error)
        finally:
            del self.running[index]

    def finish(self, index: int, outcome: Outcome) -> None:
        self.finished.append((index, outcome))
        self.bell.put(None)

    def fail(self, index: int, error: BaseException) -> None:
        """Earlier tasks go on, since the error to report is that of the first task that has one."""
        self.errors[index] = error
        self.stop_from(index)
        self.bell.put(None)

    def stop_from(self, index: int) -> None:
        with self._lock:
            self.cutoff = min(self.cutoff, index)
        for other, control in self.running.copy().items():
            if other >= index:
                control.stop[0] = 1

    def progress(self) -> float:
        """How many tasks are done, with the fractions that running ones have reported."""
        return len(self.finished) + sum(control._done[0] for control in self.running.copy().values())
