"""Tasks on a Dask cluster.

joblib's own bridge sends whatever is not a bare array with every batch, leaves tasks running after
an error, and can't recover data that died with a worker. So only its client and options are used.
"""

import pickle
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any
from uuid import uuid4

import numpy as np

from contbal import _version
from contbal._parallel.task import Abandoned, Finished, as_worker, cannot_send
from contbal.exceptions import ContbalError

_MAX_RETRIES = 3
_SECONDS_BETWEEN_POLLS = 0.25
_WORKERS_DIE = (
    "the cluster's workers keep dying. The usual cause is memory: each worker must hold all the "
    "data, and a fold's working copies for each of its threads. Give the workers more memory or "
    "fewer threads, and read their logs."
)


def on_cluster(
    backend: Any, function: Callable, shared: Any, items: Sequence, n_jobs: int
) -> Finished:
    """Yield each task's position and value. A positive `n_jobs` caps the tasks under way."""
    parcel = _Parcel.pack((function, shared, items))
    left = dict.fromkeys(range(len(items)))
    retries = 0
    while left:
        if (retries := retries + 1) > _MAX_RETRIES:
            raise ContbalError(_WORKERS_DIE)
        backend.effective_n_jobs(-1)  # Waits for a first worker.
        at_once = n_jobs if n_jobs > 0 else len(left)
        with closing(_until_lost(backend, parcel, list(left), at_once)) as finished:
            for position, value in finished:
                del left[position]
                retries = 0
                yield position, value


def inside_worker() -> bool:
    """Tell whether this is itself a Dask task, which would block a worker by waiting for more."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _until_lost(backend: Any, parcel: "_Parcel", positions: list[int], at_once: int) -> Finished:
    """Send the parcel and run tasks, until all are done or every copy of it has been lost."""
    from distributed import Event, KilledWorker, as_completed

    client, name, waiting = backend.client, uuid4().hex, iter(positions)
    try:
        # Workers fetch it from each other. Dask's broadcast never ends if one of them dies.
        (sent,) = client.scatter([parcel], hash=False)
    except OSError:
        if client.status != "running":
            raise
        return
    running: dict[Any, int] = {}
    completed = as_completed(loop=client.loop)

    def submit(count: int, **where: Any) -> None:
        if some := list(islice(waiting, count)):
            keys = [f"contbal-{name}-{position}" for position in some]
            options = where | backend.submit_kwargs
            futures = client.map(
                _run, [sent] * len(some), some, [name] * len(some), key=keys, **options
            )
            running.update(zip(futures, some, strict=True))
            completed.update(futures)

    try:
        # Left to itself, Dask would queue a few long tasks on the one worker that has the data.
        for address in _threads_in_turn(backend)[:at_once]:
            submit(1, workers=[address], allow_other_workers=True)
        submit(at_once - len(running))
        for future in completed:
            value = future.result()
            if isinstance(value, _Failure):
                break
            future.release()
            yield running.pop(future), value
            submit(1)
    except CancelledError:
        if client.status != "running":
            raise
        return
    except KilledWorker as error:
        raise ContbalError(_WORKERS_DIE) from error
    finally:
        if running and client.status == "running":
            Event(name, client).set()
        # The scheduler drops what no client wants. A traceback would keep these alive.
        for future in [*running, sent]:
            future.release()
    if isinstance(value, _Failure):
        raise value.error from _WorkerTraceback(value.traceback)


def _threads_in_turn(backend: Any) -> list[str]:
    """Return each worker's address once for each thread, unless the user says where tasks go."""
    if backend.submit_kwargs.keys() & {"workers", "resources"}:
        return []
    threads = backend.client.nthreads()
    turns = range(max(threads.values(), default=0))
    return [address for turn in turns for address, count in threads.items() if turn < count]


class _Parcel:
    """All that the tasks need, opened once by each worker, whose tasks then share its caches.

    The items are in it too, so a task is only a position and fold labels travel once.
    """

    def __init__(self, version: str, header: bytes, buffers: list[np.ndarray]) -> None:
        self._version, self._header, self._buffers = version, header, buffers
        self._contents: Any = None
        self._lock = threading.Lock()

    @classmethod
    def pack(cls, contents: Any) -> "_Parcel":
        import cloudpickle

        buffers: list[pickle.PickleBuffer] = []
        try:
            header = cloudpickle.dumps(contents, protocol=5, buffer_callback=buffers.append)
        except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
            raise cannot_send(error) from error
        arrays = [np.asarray(buffer.raw()) for buffer in buffers]
        return cls(_version.__version__, header, arrays)

    def open(self) -> Any:
        if self._version != _version.__version__:
            raise ContbalError(
                f"a worker has contbal {_version.__version__}, but this process has "
                f"{self._version}, so their numbers could differ. Install one version everywhere."
            )
        with self._lock:
            if self._contents is None:
                # Dask cuts buffers from a message anywhere, and alignment can change a sum.
                self._buffers = [b.copy() if b.ctypes.data % 16 else b for b in self._buffers]
                self._contents = pickle.loads(self._header, buffers=self._buffers)
        return self._contents

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return _Parcel, (self._version, self._header, self._buffers)

    def __sizeof__(self) -> int:
        return len(self._header) + sum(buffer.nbytes for buffer in self._buffers)


@dataclass(frozen=True)
class _Failure:
    """A task's error. It is returned, since a worker would log one that was raised."""

    error: Exception
    traceback: str


class _WorkerTraceback(Exception):
    """Shows where on the worker an error arose."""


class _Abandonment:
    """Tells whether the caller has stopped waiting, asking the scheduler only now and then."""

    def __init__(self, name: str) -> None:
        self._name, self._asked = name, time.monotonic()

    def __call__(self) -> bool:
        from distributed import Event, get_client

        if time.monotonic() - self._asked < _SECONDS_BETWEEN_POLLS:
            return False
        self._asked = time.monotonic()
        return bool(Event(self._name, get_client()).is_set())


def _run(parcel: _Parcel, position: int, name: str) -> Any:
    import cloudpickle

    try:
        function, shared, items = parcel.open()
        with as_worker(_Abandonment(name)):
            return function(shared, items[position])
    except Abandoned:
        return None
    except Exception as error:
        text = "\n" + traceback.format_exc()
        try:
            return _Failure(pickle.loads(cloudpickle.dumps(error)), text)
        except Exception:
            return _Failure(RuntimeError(f"{type(error).__name__}: {error}"), text)
