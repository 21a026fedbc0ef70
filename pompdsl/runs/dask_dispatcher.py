"""Tasks on a Dask cluster, whose scheduler itself reruns what a lost worker held."""

import pickle
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from typing import Any

from distributed import KilledWorker, Worker, WorkerPlugin

from pompdsl.errors import PompError, UsageError
from pompdsl.runs import remote
from pompdsl.runs.executors import Dispatcher
from pompdsl.runs.tasks import Batch

RECOUNT_SECONDS = 2.0
LEAST_IN_FLIGHT = 64  # a cluster that scales with demand must see some


class ModelDelivery(WorkerPlugin):
    """Brings a model once to every worker, those that join later included.

    Scattered data would be lost with its worker, and would draw every task to the workers that hold it.
    """

    def __init__(self, name: str, pickled: bytes) -> None:
        self.name = name
        self.pickled = pickled

    def setup(self, worker: Worker) -> None:
        remote.delivered[self.name] = self.pickled

    def teardown(self, worker: Worker) -> None:
        if worker.status.name == "running":  # a closing worker may share its process with others
            remote.delivered.pop(self.name, None)


class DaskDispatcher(Dispatcher):
    executor: Any  # a client and its futures behave as those of concurrent.futures, without being them

    def __init__(self, client: Any) -> None:
        if client.asynchronous:
            raise UsageError("The Dask client must be an ordinary one, not asynchronous.")
        if client.status in ("closing", "closed"):
            raise UsageError("The Dask client has been closed.")
        super().__init__(client)
        self._plugins: list[str] = []
        self._capacity = LEAST_IN_FLIGHT
        self._recount_at = 0.0

    def feed(self, batch: Batch) -> None:
        try:
            super().feed(batch)
        except Exception as error:
            if isinstance(error, OSError) or self.executor.status != "running":
                raise _lost_cluster() from error
            raise

    def capacity(self) -> int:
        if time.monotonic() >= self._recount_at:
            self._capacity = max(LEAST_IN_FLIGHT, 2 * sum(self.executor.nthreads().values()))
            self._recount_at = time.monotonic() + RECOUNT_SECONDS
        return self._capacity

    def deliver(self, parcel: remote.Parcel) -> remote.Parcel:
        assert parcel.pickled is not None
        self._plugins.append(parcel.name)
        try:
            self.executor.register_plugin(ModelDelivery(parcel.name, parcel.pickled), name=parcel.name)
        except OSError:  # a worker died during the delivery, so each task carries the model instead
            return parcel
        except ImportError as error:
            raise PompError(f"pompdsl must be installed on every machine of the cluster: {error}.") from error
        return replace(parcel, pickled=None)

    def submit(self, batch: Batch, name: str, index: int) -> Any:
        arguments = (name, batch.work, self.parcel(batch.model), pickle.dumps(batch.tasks[index]))
        return self.executor.submit(remote.run_task, *arguments, key=(f"pompdsl-{name}", index))

    def prefetch(self, futures: list[Any]) -> dict[Any, bytes]:
        finished = [future for future in futures if future.status == "finished"]
        if len(finished) > 1:
            with suppress(Exception):  # `reply` meets the same trouble, and knows whose it is
                return dict(zip(finished, self.executor.gather(finished), strict=True))
        return {}

    def reply(self, future: Any) -> bytes | None:
        try:
            return future.result()
        except KilledWorker as error:
            raise PompError(
                "One task was running on several workers when they died. They may be short of "
                "memory: give them more, or use fewer particles."
            ) from error
        except (CancelledError, OSError) as error:
            raise _lost_cluster() from error

    def cancel(self, name: str, futures: list[Any]) -> None:
        with suppress(Exception):  # the cluster may be what failed
            self.executor.cancel(futures)
            self.executor.run(remote.stop_tasks, name, on_error="ignore")

    def close(self) -> None:
        while self._plugins and self.executor.status == "running":
            with suppress(Exception):
                self.executor.unregister_worker_plugin(self._plugins.pop())


def _lost_cluster() -> PompError:
    return PompError("The Dask scheduler was lost, or cancelled the work, before the run was finished.")
