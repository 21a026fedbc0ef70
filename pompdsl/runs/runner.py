"""Runs a method's independent tasks on threads or an executor, and keeps them in a store."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Self, Unpack

from pompdsl.errors import UsageError
from pompdsl.runs.encoding import task_key
from pompdsl.runs.evaluations import Evaluation, Evaluations, Recordable, as_columns
from pompdsl.runs.options import RunOptions
from pompdsl.runs.progress import ProgressBar
from pompdsl.runs.seeds import choose_seed
from pompdsl.runs.tasks import Batch, Control, Outcome, RunnableModel, Task, Work, enclosing_control
from pompdsl.runs.threads import Job, start_threads, usable_cores

if TYPE_CHECKING:
    from pompdsl.runs.executors import Dispatcher
    from pompdsl.runs.store import Store

__all__ = ["Control", "Evaluation", "Evaluations", "Outcome", "Runner", "Task"]

POLL_SECONDS = 0.05
STOP_SECONDS = 0.4  # how long stopped tasks are given to return
EARLIER_ERROR_SECONDS = 2.0  # how long after an error the earlier tasks are given to raise their own

Recorder = Callable[[Task, Outcome], Recordable]
Finished = Sequence[tuple[int, Outcome]]


class Runner:
    """One run of one method on one model.

    Made inside a task, it stays on threads, takes that task's share of them, and stops when that task does.
    """

    def __init__(
        self,
        system: RunnableModel,
        method: str,
        **options: Unpack[RunOptions],
    ) -> None:
        seed, executor, store = options.get("seed"), options.get("executor"), options.get("store")
        progress = options.get("progress")
        if seed is not None:
            seed = choose_seed(seed)
        if progress is not None and not isinstance(progress, bool):
            raise UsageError(f"progress must be True, False or None, not {progress!r}.")
        self.system = system
        self.method = method
        self.remark = ""  # shown after the label of the progress bar
        self._enclosing = enclosing_control()
        self.threads = _choose_threads(options.get("threads"), self._enclosing)
        self._bar = ProgressBar(False if self._enclosing else progress)
        self._dispatcher: Dispatcher | None = None
        self._store: Store | None = None
        if executor is not None and self._enclosing is None:
            from pompdsl.runs import executors

            self._dispatcher = executors.dispatcher_for(executor)
        if store is not None:
            from pompdsl.runs import store as stores

            self._store = stores.Store(store, system, method, seed)
        self.seed: int = self._store.seed if self._store else choose_seed(seed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._bar.close()
        if self._store:
            self._store.close()
        if self._dispatcher:
            bell: SimpleQueue[None] = SimpleQueue()
            _await_briefly([Job(self._dispatcher.close, bell)], bell)  # a sick cluster must not hold us up

    def map(
        self,
        work: Work,
        tasks: Iterable[Task],
        label: str = "Working",
        *,
        system: RunnableModel | None = None,
        keep: bool = True,
        record: Recorder | None = None,
        watch: Callable[[int, Outcome], None] | None = None,
    ) -> list[Outcome]:
        """`work(system, task, control)` for each task, in order, reusing what the store has.

        `system` replaces the run's model for these tasks. `keep=False` neither stores nor looks up the tasks.
        `record(task, outcome)` gives evaluations of the run's own model to save along with each task.
        `watch(index, outcome)` is told of each task once, on the calling thread, as soon as it is done.
        """
        tasks = list(tasks)
        system = self.system if system is None else system
        keys = None
        outcomes: dict[int, Outcome] = {}
        if self._store and keep:
            if "<" in getattr(work, "__qualname__", "<"):
                raise UsageError(f"Stored work must be a module-level function, not {work!r}.")
            keys = [task_key(work, system, task) for task in tasks]
            outcomes = self._store.load(keys)
        told: set[int] = set()

        def save(finished: Finished, keys: list[bytes] | None = keys) -> None:
            for index, outcome in finished:
                if watch and index not in told:
                    told.add(index)
                    watch(index, outcome)
            self._save(tasks, keys, record, finished)

        if outcomes:
            save(list(outcomes.items()), None)

        def run_the_rest(dispatcher: "Dispatcher | None") -> None:
            batch = Batch(
                work, system, tasks, [index for index in range(len(tasks)) if index not in outcomes]
            )
            if batch.wanted:
                self._drive(batch, dispatcher, label, save)
                outcomes.update(batch.finished)

        if self._dispatcher and not self._dispatcher.broken:
            run_the_rest(self._dispatcher)
            if self._dispatcher.broken:
                self._dispatcher.warn_broken()
        run_the_rest(None)
        return [outcomes[index] for index in range(len(tasks))]

    def record(self, evaluations: Recordable) -> None:
        """Add likelihood evaluations to the store, if there is one. Repeats are ignored."""
        if self._store:
            self._store.save((), evaluations)

    def stored_seed(self, method: str) -> int | None:
        """The seed that another method last used on this model."""
        return self._store.seed_of(method) if self._store else None

    def best(
        self, matching: Mapping[str, float] | None = None, *, excluding: Collection[str] = ()
    ) -> Evaluation | None:
        """The stored point with the highest loglik - 2 se, among those that have the `matching` values.

        Noisy evaluations with no standard error come last. A method that starts from this point and records
        its own must name itself in `excluding`, or it would start elsewhere when resumed.
        """
        methods = [excluding] if isinstance(excluding, str) else excluding
        return self._store.best(matching or {}, methods) if self._store else None

    def _save(
        self, tasks: list[Task], keys: list[bytes] | None, record: Recorder | None, finished: Finished
    ) -> None:
        if self._store:
            keyed = [(keys[index], outcome) for index, outcome in finished] if keys else []
            recorded = [record(tasks[index], outcome) for index, outcome in finished] if record else []
            self._store.save(keyed, [table for some in recorded for table in as_columns(some)])

    def _drive(
        self, batch: Batch, dispatcher: "Dispatcher | None", label: str, save: Callable[[Finished], None]
    ) -> None:
        """Wait for the batch, saving tasks as they end. The calling thread stays free to hear Ctrl-C."""
        jobs: list[Job] = []
        saved = 0
        give_up_at = None
        try:
            if dispatcher:
                jobs = [Job(partial(dispatcher.feed, batch), batch.bell)]
            else:
                jobs = start_threads(batch, batch.wanted, self.threads)
            while True:
                if self._bar.due():
                    total = len(batch.tasks)
                    words = f"{label}, {self.remark}" if self.remark else label
                    self._bar.draw(batch, words, total - len(batch.wanted) + batch.progress(), total)
                _listen(batch.bell, POLL_SECONDS)
                ended = all(job.ended for job in jobs)
                if fresh := batch.finished[saved:]:
                    save(fresh)
                    saved += len(fresh)
                if self._enclosing and self._enclosing.stop[0]:
                    raise KeyboardInterrupt
                if batch.errors:
                    give_up_at = give_up_at or time.monotonic() + EARLIER_ERROR_SECONDS
                    if ended or time.monotonic() > give_up_at:
                        raise batch.errors[min(batch.errors.copy())]
                elif ended:
                    break
            for job in jobs:
                if job.error:
                    raise job.error
        except BaseException as error:
            batch.stop_from(0)
            self._wind_up(batch, jobs, lambda: save(batch.finished[saved:]), error)
            raise

    def _wind_up(self, batch: Batch, jobs: list[Job], save: Callable[[], None], cause: BaseException) -> None:
        """Save the tasks that ended before the stop, without hiding the reason for it."""
        try:
            _await_briefly(jobs, batch.bell)
        finally:
            self._bar.close()
            database = self._store.database if self._store else None
            patience = database.patience if database else 0.0
            if database and isinstance(cause, KeyboardInterrupt):
                database.patience = STOP_SECONDS
            with suppress(Exception):
                save()
            if database:
                database.patience = patience


def _choose_threads(threads: int | None, enclosing: Control | None) -> int:
    if threads is None:
        return enclosing.threads if enclosing else usable_cores()
    if isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1:
        raise UsageError(f"The number of threads must be a whole number, at least 1, not {threads!r}.")
    return int(threads)


def _listen(bell: SimpleQueue, seconds: float) -> None:
    try:
        bell.get(timeout=seconds)
    except Empty:
        return
    while not bell.empty():
        bell.get()


def _await_briefly(jobs: list[Job], bell: SimpleQueue) -> None:
    deadline = time.monotonic() + STOP_SECONDS
    while not all(job.ended for job in jobs) and time.monotonic() < deadline:
        _listen(bell, POLL_SECONDS)
