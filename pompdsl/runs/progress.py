"""The progress bar of a run, on standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

QUIET_SECONDS = 0.5
REDRAW_SECONDS = 0.1

Listener = Callable[[str, float], None]  # a stage's label, and the fraction of it that is done
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Runs begun here tell `listener` instead of drawing. It may raise KeyboardInterrupt, as Ctrl-C would."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class ProgressBar:
    """`shown=None` draws only on a terminal, and only once the run has proved to be slow."""

    def __init__(self, shown: bool | None) -> None:
        self._shown = shown
        self._listener = None if shown is False else _listener.get()
        self._next_draw = time.monotonic() + (0 if shown else QUIET_SECONDS)
        self._bar: Progress | None = None
        self._row: TaskID | None = None
        self._stage: object = None

    def due(self) -> bool:
        if self._listener:
            return True
        if self._shown is False or time.monotonic() < self._next_draw:
            return False
        if self._shown is None:
            self._shown = _stderr_is_terminal()
        return self._shown

    def draw(self, stage: object, label: str, done: float, total: int) -> None:
        """A new `stage` starts the bar, and its estimate of the time left, afresh."""
        if self._listener:
            self._listener(label, min(done / total, 1.0))
            return
        if self._bar is None:
            self._bar = _new_bar()
            self._bar.start()
        if self._row is None or stage is not self._stage:
            if self._row is not None:
                self._bar.remove_task(self._row)
            self._stage, self._row = stage, self._bar.add_task(label, total=total, completed=int(done))
        self._bar.update(self._row, description=label, completed=min(done, total), refresh=True)
        self._next_draw = time.monotonic() + REDRAW_SECONDS

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = self._row = self._stage = None


def _stderr_is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # absent or closed
        return False


def _new_bar() -> Progress:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, force_terminal=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    )
