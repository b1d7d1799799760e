"""Choose where tasks run, and hand their values back in order."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from numbers import Integral
from typing import Any, TypeVar

from contbal._parallel.cluster import inside_worker, on_cluster
from contbal._parallel.limits import one_blas_thread
from contbal._parallel.processes import on_backend
from contbal._parallel.progress import Progress
from contbal._parallel.task import Finished, current, stop_if_abandoned, with_callers_settings
from contbal._parallel.threads import on_threads
from contbal.exceptions import OptionError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")


def run_tasks(
    function: Callable[[Shared, Item], Value],
    shared: Shared,
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    prefer: str | None = "threads",
    light: bool = False,
) -> Iterator[Value]:
    """Yield `function(shared, item)` for each item, in order.

    Each task has one BLAS and OpenMP thread, so the numbers do not depend on where it runs.
    `n_jobs=1` is this thread, whatever the backend; None is what `joblib.parallel_config` says, or
    else every core. With `progress=None` a bar appears in a terminal or a notebook, once the work
    has lasted two seconds. The first error, Ctrl-C or closing the generator stops the other tasks.
    `prefer` is joblib's hint; None insists on threads. `light` tasks spend their time in Python, so
    threads would only hold each other up, and they get none unless a number of jobs is set.
    """
    check_n_jobs(n_jobs)
    if not len(items):
        return
    if progress is None and current.in_worker:
        progress = False
    early: dict[int, Value] = {}
    due = 0
    with (
        closing(Progress(len(items), label, progress)) as bar,
        closing(_start(function, shared, items, n_jobs, prefer, light)) as finished,
    ):
        for position, value in finished:
            bar.advance()
            early[position] = value
            while due in early:
                yield early.pop(due)
                due += 1


def run_here(
    function: Callable[[Shared, Item], Value],
    shared: Shared,
    items: Sequence[Item],
    *,
    n_jobs: int | None,
) -> Iterator[Value]:
    """Run tasks as `run_tasks` does, but on threads whatever the backend, and with no bar.

    This is for work that takes less time than sending its data would.
    """
    return run_tasks(function, shared, items, n_jobs=n_jobs, progress=False, label="", prefer=None)


def check_n_jobs(n_jobs: object) -> None:
    """Refuse a number of jobs that joblib could not use."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(
            f"n_jobs is {n_jobs!r}. Give a positive whole number, or None for all cores."
        )


def _start(
    function: Callable,
    shared: Any,
    items: Sequence,
    n_jobs: int | None,
    prefer: str | None,
    light: bool,
) -> Finished:
    if n_jobs != 1 and not current.in_worker:
        backend, jobs = _configured(n_jobs, prefer)
        function = with_callers_settings(function)
        if _is(backend, "dask"):
            if jobs != 1 and not inside_worker():
                return on_cluster(backend, function, shared, items, jobs)
        elif (workers := min(backend.effective_n_jobs(jobs), len(items))) > 1:
            if not _is(backend, "threading"):
                return on_backend(backend, function, shared, items, jobs)
            if jobs > 0 or not light:
                return on_threads(function, shared, items, workers)
    return _in_this_thread(function, shared, items)


def _configured(n_jobs: int | None, prefer: str | None) -> tuple[Any, int]:
    """Return the backend and number of jobs, given the user's `joblib.parallel_config`."""
    from joblib.parallel import ThreadingBackend, get_active_backend, parallel_config

    with parallel_config() as config:
        local = prefer is None or config["require"] == "sharedmem"
        if isinstance(config["prefer"], str):
            prefer = config["prefer"]
    backend = get_active_backend(prefer="threads" if local else prefer)[0]
    if local and not (_is(backend, "threading") or _is(backend, "sequential")):
        backend = ThreadingBackend(nesting_level=backend.nesting_level)
    if n_jobs is None and isinstance(config["n_jobs"], Integral):
        check_n_jobs(n_jobs := int(config["n_jobs"]))
    if n_jobs is None:
        # Inside the user's own joblib loop, the cores are already taken.
        n_jobs = 1 if backend.nesting_level else -1
    return backend, int(n_jobs)


def _is(backend: Any, name: str) -> bool:
    from joblib.parallel import BACKENDS

    kind = BACKENDS.get(name)
    return isinstance(kind, type) and isinstance(backend, kind)


def _in_this_thread(function: Callable, shared: Any, items: Sequence) -> Finished:
    for position, item in enumerate(items):
        stop_if_abandoned()
        with one_blas_thread():
            value = function(shared, item)
        yield position, value
