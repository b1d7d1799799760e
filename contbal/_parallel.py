"""Run independent tasks on threads, or on whatever joblib backend the user has chosen."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from contbal.exceptions import OptionError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")

_SECONDS_BEFORE_BAR = 2.0
_current = threading.local()


class _Abandoned(Exception):
    """Ends a task whose caller has stopped waiting for it."""


def stop_if_abandoned() -> None:
    """End this task if its caller was interrupted. Long loops call this: threads can't be killed."""
    abandoned = getattr(_current, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise _Abandoned


def run_tasks(
    function: Callable[[Shared, Item], Value],
    shared: Shared,
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    prefer: str = "threads",
) -> Iterator[Value]:
    """Yield `function(shared, item)` for each item, in order.

    Each task has one BLAS thread, so the numbers do not depend on `n_jobs`. With `progress=None`
    a bar appears only once the work has lasted two seconds.
    """
    from joblib import Parallel, delayed
    from tqdm.auto import tqdm

    check_n_jobs(n_jobs)
    abandoned = _LocalFlag()
    calls = (delayed(_run_one)(function, shared, item, abandoned) for item in items)
    parallel = Parallel(-1 if n_jobs is None else n_jobs, prefer=prefer, return_as="generator")
    delay = _SECONDS_BEFORE_BAR if progress is None else 0
    with (
        one_blas_thread(),
        tqdm(
            total=len(items), desc=label, delay=delay, disable=progress is False, leave=False
        ) as bar,
    ):
        try:
            for value in parallel(calls):
                bar.update()
                yield value
        finally:
            abandoned.set()


def check_n_jobs(n_jobs: object) -> None:
    """Refuse a number of jobs that joblib could not use."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(
            f"n_jobs is {n_jobs!r}. Give a positive whole number, or None for all cores."
        )


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: sums split over threads differ in their last digits."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


class _LocalFlag(threading.Event):
    """An event that arrives unset in another process, where joblib itself stops the work."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _LocalFlag, ()


def _run_one(function: Callable[..., Value], shared: Any, item: Any, flag: _LocalFlag) -> Value:
    outer = getattr(_current, "abandoned", None)
    _current.abandoned = outer or flag
    try:
        with one_blas_thread():
            return function(shared, item)
    finally:
        _current.abandoned = outer


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
