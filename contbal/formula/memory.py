"""Refuse work that cannot fit in memory, if possible before any of it is allocated."""

import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from contbal.exceptions import DataError, OptionError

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


def check_copies(n_rows: int, n_columns: int, copies: int, work: str) -> None:
    """Raise unless the working copies of a matrix fit. A container would kill the process."""
    size = 8 * n_rows * n_columns * copies
    if size > _ALWAYS_FITS and size > (memory := memory_limit()):
        raise DataError(
            f"{work} needs at least {size / 1e9:,.1f} GB for {n_rows:,} rows by {n_columns:,} "
            f"columns, and this process can use {memory / 1e9:,.1f} GB. Use fewer rows or columns."
        )


def check_count(option: str, value: int, *, most: int, bytes_each: int) -> None:
    """Raise if an option asks for more than `most` of something, or for more than memory holds."""
    if value > most:
        raise OptionError(f"{option} is {value:,}, and the limit is {most:,}. Ask for fewer.")
    if (size := int(value) * bytes_each) > _ALWAYS_FITS and size > (memory := memory_limit()):
        raise OptionError(
            f"{option} is {value:,}, which would take {size / 1e9:,.1f} GB of the "
            f"{memory / 1e9:,.1f} GB that this process can use. Ask for fewer."
        )


@contextmanager
def within_memory(
    work: str = "the fit",
    advice: str = "Use fewer rows or columns, or n_jobs=1: each job holds its own copy of a fold.",
) -> Iterator[None]:
    """Name the remedy when memory runs out in work whose needs depend on the learner."""
    try:
        _reserve_blas_buffers()
        yield
    except MemoryError as error:
        # A notebook keeps the traceback, which would keep the arrays.
        traceback.clear_frames(error.__traceback__)
        raise DataError(f"{work} needs more memory than this process can use. {advice}") from error


@cache
def _reserve_blas_buffers() -> None:
    """OpenBLAS takes its workspace on first use and, if memory is short by then, hangs."""
    from scipy.linalg import blas

    square = np.ones((128, 128))
    blas.dgemm(1.0, square @ square, square)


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
