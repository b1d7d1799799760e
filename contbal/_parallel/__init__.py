"""Run independent tasks on threads, or on whatever joblib backend the user has chosen."""

from contbal._parallel.caching import cached_property
from contbal._parallel.dispatch import check_n_jobs, run_here, run_tasks
from contbal._parallel.limits import one_blas_thread
from contbal._parallel.task import stop_if_abandoned

__all__ = [
    "cached_property",
    "check_n_jobs",
    "one_blas_thread",
    "run_here",
    "run_tasks",
    "stop_if_abandoned",
]
