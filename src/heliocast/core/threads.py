"""How many threads a piece of work gets.

Threads wait for each other by spinning, so on busy cores a small job runs several times slower on
two threads than on one. On idle cores it runs no faster.
"""

import os

from joblib import cpu_count

MIN_WORK_PER_THREAD = 200_000_000  # multiplications between two waits
USERS_CHOICE = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


def threads_for(work: float) -> int | None:
    """The threads for so many multiplications, or None where the user has chosen."""
    if any(os.environ.get(name) for name in USERS_CHOICE):
        return None
    useful = int(work // MIN_WORK_PER_THREAD)
    return 1 if useful < 2 else min(useful, cpu_count(only_physical_cores=True))
