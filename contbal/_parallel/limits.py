"""Hold BLAS and OpenMP to one thread, however calls nest and overlap.

Some libraries have a limit for each thread and others one for the process. The latter must stay
until the last of our threads has left, which threadpoolctl's own context manager can't know.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Limits:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: set[object] = set()
        self.libraries: list[Any] = []
        self.modules_seen = 0
        self.is_process_wide: dict[str, bool] = {}
        self.process_wide_before: dict[Any, int] = {}

    def hold(self, holder: object, own_before: dict[Any, int]) -> None:
        with self.lock:
            # The search can deadlock with an import, which a running task might be making.
            if not self.holders and self.modules_seen != len(sys.modules):
                self._find_libraries()
            self.holders.add(holder)
            for library in self.libraries:
                if (threads := library.num_threads) not in (None, 1):
                    wide = self._process_wide(library, threads)
                    (self.process_wide_before if wide else own_before).setdefault(library, threads)
                    _set(library, 1)

    def release(self, holder: object, own_before: dict[Any, int]) -> None:
        with self.lock:
            self.holders.discard(holder)
            if not self.holders:
                own_before, self.process_wide_before = own_before | self.process_wide_before, {}
            for library, threads in own_before.items():
                _set(library, threads)

    def after_fork(self) -> None:
        """Forget the other threads, which a forked child does not have."""
        self.lock, self.holders = threading.Lock(), set()

    def _find_libraries(self) -> None:
        import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded to be found.
        from threadpoolctl import ThreadpoolController

        self.libraries = ThreadpoolController().lib_controllers
        self.modules_seen = len(sys.modules)

    def _process_wide(self, library: Any, threads: int) -> bool:
        """Find out once, by trying, since it depends on the platform and on the build."""
        if library.filepath not in self.is_process_wide:
            before = _seen_by_another_thread(library)
            try:
                _set(library, 1)
                after = _seen_by_another_thread(library)
            finally:
                _set(library, threads)
            self.is_process_wide[library.filepath] = before != after
        return self.is_process_wide[library.filepath]


_limits = _Limits()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limits.after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread: sums split over threads differ in their last digits."""
    holder = object()
    own_before: dict[Any, int] = {}
    try:
        _limits.hold(holder, own_before)
        yield
    finally:
        _limits.release(holder, own_before)


def _set(library: Any, threads: int) -> None:
    # Recent threadpoolctl ignores all but the first thread to set OpenBLAS's limit.
    free = getattr(library, "clear_controlling_thread", lambda force: None)
    free(force=True)
    library.set_num_threads(threads)
    free(force=True)


def _seen_by_another_thread(library: Any) -> int:
    seen: list[int] = []
    thread = threading.Thread(target=lambda: seen.append(library.num_threads))
    thread.start()
    thread.join()
    return seen[0]
