"""A thread for work of which only the newest is wanted."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

from pompdsl.errors import PompError
from pompdsl.runs.progress import Listener, listening


def in_background(call: Callable[[], object]) -> None:
    threading.Thread(target=call, name="pompdsl explore", daemon=True).start()


class Turn:
    """One job. Once it is `outdated`, the run that it is in is stopped as by Ctrl-C."""

    def __init__(self, work: Callable[[Turn], None], failed: Callable[[PompError], None]) -> None:
        self._work, self._failed = work, failed
        self.outdated, self.ended = threading.Event(), threading.Event()
        self.listener: Listener = lambda label, fraction: None

    def run(self, grace: float = 0.0) -> None:
        """It is not stopped in its first `grace` seconds."""
        deadline = time.monotonic() + grace

        def hear(label: str, fraction: float) -> None:
            nonlocal deadline
            if self.outdated.is_set() and time.monotonic() >= deadline:
                deadline = math.inf  # a fit must be left to gather what it has
                raise KeyboardInterrupt
            self.listener(label, fraction)

        try:
            with listening(hear), suppress(KeyboardInterrupt):
                self._work(self)
        except PompError as problem:
            self._failed(problem)
        except Exception as problem:  # no failure may leave the page dead
            logging.getLogger("pompdsl").exception("The page's work failed")
            self._failed(PompError(f"pompdsl failed with {problem!r}. Please report this, with the model."))
        finally:
            self.ended.set()


class Latest:
    """Runs jobs one at a time, and each new one outdates those before it."""

    def __init__(self, grace: float = 0.0) -> None:
        self._grace = grace
        self._turns: SimpleQueue[Turn | None] = SimpleQueue()
        self._newest: Turn | None = None
        in_background(self._serve)

    def submit(self, work: Callable[[Turn], None], failed: Callable[[PompError], None]) -> None:
        self.cancel()
        self._newest = Turn(work, failed)
        self._turns.put(self._newest)

    def cancel(self) -> None:
        if self._newest:
            self._newest.outdated.set()

    def close(self) -> None:
        self.cancel()
        self._turns.put(None)

    def _serve(self) -> None:
        while turn := self._turns.get():
            if not turn.outdated.is_set():
                turn.run(self._grace)
