"""The part of a run that executes in a worker process."""

import pickle
import threading
import traceback
from collections import OrderedDict, deque
from dataclasses import dataclass
from typing import Any

import pompdsl
from pompdsl.errors import PompError
from pompdsl.runs.tasks import Control, Outcome, RunnableModel, Work, call_task

_MODELS_KEPT = 8

delivered: dict[str, bytes] = {}  # pickled models that were sent ahead of their tasks, by name
_models: OrderedDict[str, RunnableModel] = OrderedDict()
_models_lock = threading.Lock()
_running: dict[Control, str] = {}
_stopped: deque[str] = deque(maxlen=64)


@dataclass(frozen=True)
class Parcel:
    """A model on its way to a worker. Without `pickled`, it has been delivered already."""

    name: str
    pickled: bytes | None
    version: str


def run_task(batch_name: str, work: Work, parcel: Parcel, task: bytes) -> bytes:
    """Run one task, for `unpack` to read. Both ways are bytes, since Dask rewrites containers it can see."""
    control = Control()
    _running[control] = batch_name
    try:
        if batch_name not in _stopped:
            outcome = call_task(work, _model(parcel), pickle.loads(task), control)
            if not control.stop[0]:
                return pickle.dumps((outcome, None))
        return pickle.dumps((None, None))
    except BaseException as error:
        reply = pickle.dumps((None, None if control.stop[0] else _portable(error)))
        if isinstance(error, KeyboardInterrupt):  # a process pool cannot cancel what it has already queued
            stop_tasks(batch_name)
        return reply
    finally:
        del _running[control]


def unpack(reply: bytes) -> tuple[Outcome | None, BaseException | None]:
    """The outcome or the error. A stopped task has neither."""
    return pickle.loads(reply)


def stop_tasks(batch_name: str) -> None:
    _stopped.append(batch_name)
    for control, name in _running.copy().items():
        if name == batch_name:
            control.stop[0] = 1


def _model(parcel: Parcel) -> RunnableModel:
    if parcel.version != pompdsl.__version__:
        raise PompError(
            f"A worker has pompdsl {pompdsl.__version__}, but this machine has {parcel.version}. "
            "Install the same version on both."
        )
    with _models_lock:
        if parcel.name not in _models:
            _models[parcel.name] = pickle.loads(parcel.pickled or delivered[parcel.name])
            if len(_models) > _MODELS_KEPT:
                _models.popitem(last=False)
        _models.move_to_end(parcel.name)
        return _models[parcel.name]


class _Copy:
    """Unpickles as the error, even if the error's constructor does not take its own `args`."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self.error), self.error.args, vars(self.error))


def _rebuild(kind: type[BaseException], args: tuple[Any, ...], state: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return error


def _portable(error: BaseException) -> object:
    if not isinstance(error, PompError):
        error.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    for candidate in (error, _Copy(error)):
        try:
            if str(pickle.loads(pickle.dumps(candidate))) == str(error):
                return candidate
        except Exception:
            continue
    return PompError(f"A worker failed with {type(error).__name__}: {error}")
