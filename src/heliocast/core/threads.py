"""How many threads a piece of work gets.

Threads wait for each other by spinning, so on busy cores a small job runs several times slower on
two threads than on one. On idle cores it runs no faster.
"""

import os
from contextlib import AbstractContextManager
from functools import cache

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

MIN_WORK_PER_THREAD = 200_000_000  # multiplications between two synchronisations of the threads
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


def threads_for(work: float) -> int | None:
    """The threads for `work` multiplications, or None if the environment sets their number."""
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return None
    useful = int(work // MIN_WORK_PER_THREAD)
    if useful < 2:
        return 1
    return min(useful, cpu_count(only_physical_cores=True))


def one_blas_thread() -> AbstractContextManager[object]:
    """Keeps NumPy's products of matrices to one thread, which suits many small ones."""
    return _loaded_libraries().limit(limits=1, user_api="blas")


@cache
def _loaded_libraries() -> ThreadpoolController:
    """Finding them takes some milliseconds, which a live forecast should not spend each time."""
    return ThreadpoolController()
