"""Tasks on threads. joblib's own pool polls every 10 ms, and leaves tasks running after Ctrl-C."""

import ctypes
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import Any

from contbal._parallel.task import Abandoned, Finished, as_worker, current, stop_if_abandoned

# Tasks have this long to stop by themselves, and then as long again after each of a few prods.
_GRACE_SECONDS = 0.3
_PRODS = 3


def on_threads(function: Callable, shared: Any, items: Sequence, n_threads: int) -> Finished:
    """Yield each task's position and value. However this ends, the threads are stopped."""
    pool = _Pool(lambda position: function(shared, items[position]), len(items))
    try:
        pool.start(n_threads)
        for _ in items:
            yield pool.next_finished()
    finally:
        pool.stop()


class _Pool:
    def __init__(self, run: Callable[[int], Any], n_tasks: int) -> None:
        self._run, self._waiting = run, deque(range(n_tasks))
        self._finished: SimpleQueue[tuple[int, Any] | BaseException] = SimpleQueue()
        self._abandoned = threading.Event()
        self._signals = (*current.signals, self._abandoned.is_set)
        self._threads: list[threading.Thread] = []
        # The threads that may be interrupted: not those that are setting or restoring limits.
        self._in_tasks: set[int] = set()
        self._lock = threading.Lock()

    def start(self, n_threads: int) -> None:
        for _ in range(n_threads):
            # A daemon, so that Python can exit while a learner is still deep in compiled code.
            thread = threading.Thread(
                target=copy_context().run, args=(self._work,), name="contbal", daemon=True
            )
            thread.start()
            self._threads.append(thread)

    def next_finished(self) -> tuple[int, Any]:
        while True:
            with suppress(Empty):  # On Windows, Ctrl-C can't break into an endless wait.
                outcome = self._finished.get(timeout=0.2)
                break
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def stop(self) -> None:
        self._abandoned.set()
        for _ in range(_PRODS):
            if self._join():
                return
            self._interrupt()
        self._join()

    def _work(self) -> None:
        try:
            with as_worker(*self._signals):
                try:
                    self._in_tasks.add(threading.get_ident())
                    self._take_tasks()
                finally:
                    with self._lock:
                        self._in_tasks.discard(threading.get_ident())
        except BaseException as error:
            self._finished.put(error)
            self._abandoned.set()

    def _take_tasks(self) -> None:
        while True:
            stop_if_abandoned()
            try:
                position = self._waiting.popleft()
            except IndexError:
                return
            self._finished.put((position, self._run(position)))

    def _join(self) -> bool:
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        return not any(thread.is_alive() for thread in self._threads)

    def _interrupt(self) -> None:
        """Do to each task what Ctrl-C does to the main thread: users' learners never check."""
        with self._lock:
            for ident in list(self._in_tasks):
                if not _is_importing(ident):
                    self._in_tasks.discard(ident)
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(ident), ctypes.py_object(Abandoned)
                    )


def _is_importing(ident: int) -> bool:
    """Tell whether a thread is in an import, which if cut short could spoil every later fit."""
    stack = traceback.walk_stack(sys._current_frames().get(ident))
    return any(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in stack)
