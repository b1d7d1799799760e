"""Refuse a matrix that cannot fit in memory, before any of it is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from contbal.exceptions import DataError

MAX_COLUMNS = 100_000
_ALWAYS_FITS = 50e6
_IF_UNKNOWN = 64e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_size(n_rows: int, n_columns: int, advice: str) -> None:
    """Raise unless a float64 matrix fits twice, since each fold copies most of it."""
    size = 8 * n_rows * n_columns
    if n_columns > MAX_COLUMNS:
        limit = f"The limit is {MAX_COLUMNS:,} columns."
    elif size > _ALWAYS_FITS and 2 * size > (memory := memory_limit()):
        limit = f"The limit is half of the {memory / 1e9:,.1f} GB that this process can use."
    else:
        return
    raise DataError(
        f"the design is too large: {n_rows:,} rows by {n_columns:,} columns would take "
        f"{size / 1e9:,.1f} GB. {limit} {advice}"
    )


def memory_limit() -> float:
    """Return the bytes that the machine, its container and the process's own cap allow."""
    if sys.platform == "win32":
        return _IF_UNKNOWN
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        with suppress(OSError):
            cap -= page * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(max(cap, 0))
    return min(limits)
