"""`jobs`: shares independent tasks, such as a blend's fits, among processes through joblib.

A task's result never depends on where it runs. What it logs in a worker is logged again in the
main process.
"""

import gc
import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from logging.handlers import QueueHandler
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

import psutil
from joblib import Parallel, cpu_count, delayed
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import threadpool_limits

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, check

log = logging.getLogger(__name__)

T = TypeVar("T")

READER = "heliocast.data.reader"
START_SECONDS = 2.0  # the time that a new worker needs to import pandas and pvlib
HANDOVER_SECONDS = 0.5  # the time needed to send data to workers that have started already
WATCH_SECONDS = 0.2  # the cores are watched for this long, to see how many are idle
IDLE_SECONDS = 120  # a worker ends after this long without a task


class Workers:
    """Runs tasks of one kind, either "here" (in this process) or in worker processes.

    Args:
        jobs: The number of processes. With None, tasks are timed as they run here, and the idle
            cores take over once that would save more time than it costs.
        start_seconds: What it costs a worker to import the libraries that the tasks need.
        module: The module that imports those libraries.
    """

    def __init__(
        self, jobs: int | None, start_seconds: float = START_SECONDS, module: str = READER
    ) -> None:
        check("jobs", jobs, Count | None)
        self.jobs = jobs
        self.start_seconds = start_seconds
        self.module = module
        self._task_seconds = 0.0  # the CPU time of the last task that ran here
        self._has_started = False

    def run(
        self,
        tasks: Sequence[Callable[[], Any]],
        elsewhere: Sequence[Callable[[], Any]] = (),
        expected_seconds: float = 0.0,
    ) -> Iterator[Any]:
        """The result of each task, in order.

        Args:
            elsewhere: What a worker runs in place of each task, if not the task itself.
            expected_seconds: The least that a task will take, which spares timing the first.
        """
        self._task_seconds = max(self._task_seconds, expected_seconds)
        if len(tasks) < 2:
            yield from map(self._run_here, tasks)
            return
        # Use one thread as a worker does, since their number can change how a sum is rounded.
        with threadpool_limits(1, "blas"):
            for first, task in enumerate(tasks):
                processes = self._processes_for(len(tasks) - first)
                if processes > 1:
                    self._has_started = True
                    rest = (elsewhere or tasks)[first:]
                    yield from _run_in_workers(rest, processes, self.module)
                    return
                yield self._run_here(task)

    def _run_here(self, task: Callable[[], T]) -> T:
        start = time.process_time()
        result = task()
        self._task_seconds = time.process_time() - start
        return result

    def _processes_for(self, tasks: int) -> int:
        """How many processes should share the remaining `tasks`. 1 means to run them here."""
        if self.jobs:
            return min(self.jobs, tasks)
        cost = HANDOVER_SECONDS if self._has_started else self.start_seconds

        def is_worthwhile(processes: int) -> bool:
            return self._task_seconds * tasks * (1 - 1 / processes) > cost

        processes = min(_allowed_cores(), tasks)
        if is_worthwhile(processes):
            processes = min(processes, _idle_cores())
        return processes if is_worthwhile(processes) else 1


@contextmanager
def in_background(function: Callable[[T], None], jobs: int | None) -> Iterator[Callable[[T], None]]:
    """Gives a stand-in for `function` that returns at once, if the run may use a second core.

    The calls run on one other thread, in order, and all have ended when the block has.
    """
    if jobs == 1 or _allowed_cores() == 1:
        yield function
        return
    calls: list[Future[None]] = []

    def call(argument: T) -> None:
        if calls:
            calls.pop().result()  # so that arguments do not pile up, and an error is raised here
        calls.append(thread.submit(function, argument))

    with ThreadPoolExecutor(1) as thread:
        yield call
        if calls:
            calls.pop().result()


def _allowed_cores() -> int:
    """The number of cores, at most `OMP_NUM_THREADS`, which a sweep sets to each job's share."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal() and int(limit):
        return min(int(limit), cpu_count())
    return cpu_count()


def _idle_cores() -> int:
    """The cores that other programs leave free just now, and at least one."""
    busy_percent = psutil.cpu_percent(WATCH_SECONDS, percpu=True)
    return max(round(len(busy_percent) - sum(busy_percent) / 100), 1)


def _run_in_workers(tasks: Sequence[Callable[[], T]], processes: int, module: str) -> Iterator[T]:
    """Run the tasks on joblib's own processes, or on a cluster that the caller has set it to."""
    log.debug("%d tasks go to %d workers.", len(tasks), processes)
    backend, _ = get_active_backend()
    # Threads will not do, as they would share torch's random state.
    if isinstance(backend, LokyBackend) or getattr(backend, "supports_sharedmem", False):
        backend = LokyBackend(
            nesting_level=0,
            inner_max_num_threads=1,
            idle_worker_timeout=IDLE_SECONDS,
            initializer=_import_in_worker,
            initargs=(module,),
        )
    parallel = Parallel(processes, backend, return_as="generator", batch_size=1, max_nbytes=None)
    folder = Path.cwd()
    try:
        with warnings.catch_warnings(), _terminating_as_interrupt():
            # joblib warns as it replaces a worker whose memory has grown.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
            for result, records in parallel(delayed(_logged)(task, folder) for task in tasks):
                for record in records:
                    logger = logging.getLogger(record.name)
                    if logger.isEnabledFor(record.levelno):
                        logger.handle(record)
                yield result
    except BrokenExecutor:
        log.debug("A worker died.", exc_info=True)
        raise HeliocastError(
            "A worker process died, as one does that runs out of memory. Lower jobs, or set jobs=1."
        ) from None


def _import_in_worker(module: str) -> None:
    """Import before the first task. joblib would take a later import of torch for a memory leak."""
    gc.disable()  # as `lasting_imports` does for a command
    import_module(module)
    gc.freeze()
    gc.enable()


def _logged(task: Callable[[], T], folder: Path) -> tuple[T, list[logging.LogRecord]]:
    """In a worker: the task's result, and all that it has logged."""
    with suppress(OSError):  # a cluster's worker may have no such folder
        os.chdir(folder)  # the worker may have started in another folder, for an earlier run
    logger = logging.getLogger("heliocast")
    records: SimpleQueue[Any] = SimpleQueue()
    before = (logger.handlers, logger.propagate, logger.level)
    logger.handlers = [QueueHandler(records)]
    logger.propagate = False
    logger.setLevel(logging.DEBUG)
    try:
        with threadpool_limits(1, "blas"):
            return task(), [records.get() for _ in range(records.qsize())]
    finally:
        logger.handlers, logger.propagate, level = before
        logger.setLevel(level)


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """Take SIGTERM as Ctrl-C, so that joblib ends the workers and leaves none running."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
