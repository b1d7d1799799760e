"""What surrounds one task, wherever it runs."""

import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from contbal._parallel.limits import one_blas_thread
from contbal.exceptions import OptionError

# Each task's position among the items and its value, in the order in which they finish.
Finished = Generator[tuple[int, Any], None, None]
Signal = Callable[[], bool]


class Abandoned(BaseException):
    """Ends a task that nobody waits for. Like KeyboardInterrupt, it passes `except Exception`."""


class _Current(threading.local):
    # Whether each call that this thread works for has been given up, outermost first.
    signals: tuple[Signal, ...] = ()
    in_worker = False


current = _Current()


def stop_if_abandoned() -> None:
    """End this task if its caller has stopped waiting. Long loops call this."""
    for abandoned in current.signals:
        if abandoned():
            raise Abandoned


@contextmanager
def as_worker(*signals: Signal) -> Iterator[None]:
    """Keep to one core, since other workers have the rest, even if a learner asks for more."""
    from joblib import parallel_config

    before = current.signals, current.in_worker
    current.signals, current.in_worker = (*current.signals, *signals), True
    try:
        with one_blas_thread(), parallel_config(backend="sequential"):
            yield
    finally:
        current.signals, current.in_worker = before


def with_callers_settings(function: Callable) -> Callable:
    """Take scikit-learn's configuration along: each thread and process has one of its own."""
    get_config = getattr(sys.modules.get("sklearn"), "get_config", None)
    return function if get_config is None else partial(_configured, get_config(), function)


def _configured(config: dict[str, Any], function: Callable, shared: Any, item: Any) -> Any:
    from sklearn import config_context

    with config_context(**config):
        return function(shared, item)


def cannot_send(error: BaseException) -> OptionError:
    """Return the error for work that can't leave this process."""
    return OptionError(
        f"the work can't be sent to other processes, because part of it can't be pickled "
        f"({str(error).rstrip('.')}). The usual cause is a learner that holds a lock, a connection "
        "or an open file. Remove that, or work in this process with n_jobs=1."
    )
