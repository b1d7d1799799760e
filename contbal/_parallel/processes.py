"""Tasks on joblib's processes, or on any other backend that is registered with it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pickle import PicklingError
from typing import Any

from contbal._parallel.task import Abandoned, Finished, as_worker, cannot_send


def on_backend(
    backend: Any, function: Callable, shared: Any, items: Sequence, n_jobs: int
) -> Finished:
    """Yield each task's position and value. joblib maps large arrays into all its processes."""
    from joblib import Parallel, delayed

    streams = backend.supports_return_generator
    parallel = Parallel(n_jobs, backend, return_as="generator_unordered" if streams else "list")
    finished: Any = None
    try:
        finished = parallel(delayed(_run)(function, shared, *pair) for pair in enumerate(items))
        for pair in finished:  # noqa: UP028  `yield from` would close it, and joblib would warn.
            yield pair
    except PicklingError as error:
        raise cannot_send(error) from error
    finally:
        if hasattr(finished, "throw"):
            with suppress(Abandoned):
                finished.throw(Abandoned())


def _run(function: Callable, shared: Any, position: int, item: Any) -> tuple[int, Any]:
    with as_worker():
        return position, function(shared, item)
