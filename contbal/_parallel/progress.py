"""A progress bar that costs nothing until it is shown."""

import sys
import threading
from functools import cache
from importlib.util import find_spec
from typing import Any

SECONDS_BEFORE_BAR = 2.0


class Progress:
    """Counts finished tasks. With `show=None`, a bar appears once they have lasted a while."""

    def __init__(self, total: int, label: str, show: bool | None) -> None:
        self._total, self._label, self._done = total, label, 0
        self._bar: Any = None
        self._closed, self._lock = False, threading.Lock()
        # A timer, since the first task alone may take minutes.
        self._timer = threading.Timer(SECONDS_BEFORE_BAR, self._show)
        self._timer.daemon = True
        if show is None and _is_watched():
            self._timer.start()
        elif show:
            self._show()

    def advance(self) -> None:
        """Count one more task."""
        with self._lock:
            self._done += 1
            if self._bar is not None:
                self._bar.update()

    def close(self) -> None:
        """Remove the bar."""
        self._timer.cancel()
        with self._lock:
            self._closed = True
            if self._bar is not None:
                self._bar.close()

    def _show(self) -> None:
        with self._lock:
            if not self._closed:
                self._bar = _bar_class()(
                    total=self._total, initial=self._done, desc=self._label, leave=False, miniters=1
                )


def _is_watched() -> bool:
    """Tell whether standard error is a terminal or a notebook's cell, rather than a log."""
    stream = sys.stderr
    if type(stream).__module__.partition(".")[0] in ("ipykernel", "marimo"):
        return True
    return not getattr(stream, "closed", False) and getattr(stream, "isatty", bool)()


@cache
def _bar_class() -> type:
    # In a notebook without ipywidgets, importing tqdm.auto gives a warning.
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    # tqdm would leave a thread behind to watch its bars.
    return type("Bar", (tqdm,), {"monitor_interval": 0})
