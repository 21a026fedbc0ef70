"""Tasks on the user's executor: threads, processes or a Dask cluster."""

import pickle
import sys
import uuid
import warnings
from collections import deque
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import cast

import pompdsl
from pompdsl.errors import PompError, UsageError
from pompdsl.runs import remote
from pompdsl.runs.options import DaskClient
from pompdsl.runs.tasks import Batch, RunnableModel

POLL_SECONDS = 0.05


def dispatcher_for(executor: Executor | DaskClient) -> "Dispatcher":
    distributed = sys.modules.get("distributed")  # whoever holds a client has imported it
    if distributed is not None and isinstance(executor, distributed.Client):
        from pompdsl.runs.dask_dispatcher import DaskDispatcher

        return DaskDispatcher(executor)
    if isinstance(executor, ThreadPoolExecutor):
        return ThreadDispatcher(executor)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise UsageError(
            f"The executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    return Dispatcher(cast(Executor, executor))


class Dispatcher:
    """Feeds batches to any concurrent.futures executor, a bounded number of tasks at a time."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self.broken = False
        self._parcels: dict[int, tuple[RunnableModel, remote.Parcel]] = {}

    def feed(self, batch: Batch) -> None:
        """Return when the batch is done or stopped, or the executor has broken."""
        name = uuid.uuid4().hex
        waiting = deque(batch.wanted)
        flying: dict[Future, int] = {}
        landed: SimpleQueue[Future] = SimpleQueue()
        try:
            while True:
                while waiting and waiting[0] < batch.cutoff and len(flying) < self.capacity():
                    index = waiting.popleft()
                    future = self._submit_or_explain(batch, name, index)
                    flying[future] = index
                    future.add_done_callback(landed.put)
                if not any(index < batch.cutoff for index in flying.values()):
                    break
                self._collect(batch, flying, _drain(landed))
        except BrokenExecutor:
            self.broken = True
        finally:
            arrived = [future for future in flying if future.done()]
            with suppress(Exception):
                self._collect(batch, flying, arrived)
            if flying:
                self.cancel(name, list(flying))

    def warn_broken(self) -> None:
        warnings.warn(
            "A worker died and the executor cannot go on; the remaining work runs on this machine's threads. "
            'A script that starts a process pool must do its work under `if __name__ == "__main__":`.',
            RuntimeWarning,
            stacklevel=2,
        )

    def capacity(self) -> int:
        """Enough that no worker waits for the driver. Executors have no public way to tell their size."""
        return 2 * (getattr(self.executor, "_max_workers", None) or 512)

    def submit(self, batch: Batch, name: str, index: int) -> Future:
        task = pickle.dumps(batch.tasks[index])
        return self.executor.submit(remote.run_task, name, batch.work, self.parcel(batch.model), task)

    def parcel(self, model: RunnableModel) -> remote.Parcel:
        if id(model) not in self._parcels:
            parcel = remote.Parcel(f"pompdsl-{uuid.uuid4().hex}", pickle.dumps(model), pompdsl.__version__)
            self._parcels[id(model)] = (model, self.deliver(parcel))  # holding the model keeps its id unique
        return self._parcels[id(model)][1]

    def deliver(self, parcel: remote.Parcel) -> remote.Parcel:
        """Send the model ahead if the executor allows, and return what each task must still carry."""
        return parcel

    def prefetch(self, futures: list[Future]) -> dict[Future, bytes]:
        """Replies that are cheaper to fetch together than one by one."""
        return {}

    def reply(self, future: Future) -> bytes | None:
        try:
            return future.result()
        except CancelledError as error:
            raise PompError("The executor was shut down before the work was finished.") from error

    def cancel(self, name: str, futures: list[Future]) -> None:
        for future in futures:
            future.cancel()
        remote.stop_tasks(name)  # reaches the workers that live in this process

    def close(self) -> None:
        """The executor is the user's, and stays open."""

    def _submit_or_explain(self, batch: Batch, name: str, index: int) -> Future:
        try:
            return self.submit(batch, name, index)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise UsageError(f"The executor does not accept work: {error}.") from error

    def _collect(self, batch: Batch, flying: dict[Future, int], futures: list[Future]) -> None:
        fetched = self.prefetch(futures)
        broken = None
        for future in futures:
            index = flying.pop(future)
            try:
                reply = fetched.get(future) or self.reply(future)
                outcome, error = remote.unpack(reply) if reply else (None, None)
            except BrokenExecutor as failure:
                broken = failure
                continue
            except Exception as failure:
                outcome, error = None, failure
            if error is not None:
                batch.fail(index, error)
            elif outcome is not None:
                batch.finish(index, outcome)
        if broken:
            raise broken


class ThreadDispatcher(Dispatcher):
    """Threads share our memory, so nothing is pickled and tasks report to the batch themselves."""

    def submit(self, batch: Batch, name: str, index: int) -> Future:
        return self.executor.submit(batch.run, index, 1)


def _drain(landed: SimpleQueue) -> list[Future]:
    futures = []
    with suppress(Empty):
        futures.append(landed.get(timeout=POLL_SECONDS))
        while True:
            futures.append(landed.get_nowait())
    return futures
