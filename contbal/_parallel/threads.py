"""Tasks on threads. joblib's own pool polls every 10 ms, and leaves tasks running after Ctrl-C."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import Any

from contbal._parallel.task import Finished, as_worker, current, stop_if_abandoned

# Our own tasks stop well within this time. A user's estimator finishes its current fit unwatched.
_SECONDS_TO_STOP = 1.0


def on_threads(function: Callable, shared: Any, items: Sequence, n_threads: int) -> Finished:
    """Yield each task's position and value. However this ends, no further task is begun."""
    waiting, abandoned = deque(range(len(items))), threading.Event()
    finished: SimpleQueue[tuple[int, Any] | BaseException] = SimpleQueue()
    signals = (*current.signals, abandoned.is_set)

    def work() -> None:
        try:
            with as_worker(*signals):
                while (position := _take(waiting)) is not None:
                    finished.put((position, function(shared, items[position])))
        except BaseException as error:
            finished.put(error)
            abandoned.set()

    threads: list[threading.Thread] = []
    try:
        for _ in range(n_threads):
            # A daemon, so that Python can exit while a learner is still deep in compiled code.
            thread = threading.Thread(
                target=copy_context().run, args=(work,), name="contbal", daemon=True
            )
            thread.start()
            threads.append(thread)
        for _ in items:
            yield _next(finished)
    finally:
        abandoned.set()
        deadline = time.monotonic() + _SECONDS_TO_STOP
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))


def _take(waiting: deque[int]) -> int | None:
    stop_if_abandoned()
    with suppress(IndexError):
        return waiting.popleft()
    return None


def _next(finished: SimpleQueue[tuple[int, Any] | BaseException]) -> tuple[int, Any]:
    while True:
        with suppress(Empty):  # On Windows, Ctrl-C can't break into an endless wait.
            outcome = finished.get(timeout=0.2)
            break
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome
