"""Threads that are reused from call to call.

ThreadPoolExecutor will not do: a pool of fixed size deadlocks when a task runs tasks of its own, it is dead
after a fork, and its threads are joined at exit, so a task busy compiling would hold up Ctrl-C.
"""

import os
import threading
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue

from pompdsl.runs.tasks import Batch

_idle: list[SimpleQueue] = []

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Job:
    """A call made on another thread. It starts at once, and rings the bell when it ends."""

    def __init__(self, call: Callable[[], object], bell: SimpleQueue) -> None:
        self.call = call
        self.bell = bell
        self.ended = False
        self.error: BaseException | None = None
        try:
            inbox = _idle.pop()
        except IndexError:
            inbox = SimpleQueue()
            threading.Thread(target=_serve, args=(inbox,), name="pompdsl", daemon=True).start()
        inbox.put(self)


def _serve(inbox: SimpleQueue) -> None:
    while True:
        job = inbox.get()
        try:
            job.call()
        except BaseException as error:
            job.error = error
        _idle.append(inbox)
        job.ended = True
        job.bell.put(None)
        del job  # an idle thread must not keep results alive


def start_threads(batch: Batch, indices: Sequence[int], threads: int) -> list[Job]:
    """Run the tasks in order of index. Threads left over are shared among the tasks."""
    waiting = iter(indices)
    lanes = min(threads, len(indices))

    def lane(share: int) -> None:
        for index in waiting:
            if index >= batch.cutoff:
                return
            batch.run(index, share)

    return [Job(partial(lane, (threads + number) // lanes), batch.bell) for number in range(lanes)]
