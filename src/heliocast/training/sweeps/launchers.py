"""Running a sweep's jobs in parallel, through Hydra's joblib and submitit launchers.

Both give up on a whole batch when one job's process dies. Here that costs one job and no more: a
joblib batch is started again without it, and submitit's jobs are followed one by one.
"""

import multiprocessing
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import lru_cache
from pathlib import Path
from typing import Any

import submitit
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import env_override
from hydra.types import HydraContext
from hydra.utils import instantiate
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
from joblib import cpu_count
from omegaconf import DictConfig
from submitit.core.utils import UncompletedJobError

from heliocast.core.errors import HeliocastError
from heliocast.training.hydra.compose import Composer, explained
from heliocast.training.hydra.overrides import literal, without_null_groups
from heliocast.training.record import cause_of, read_record
from heliocast.training.sweeps.jobs import (
    NO_RESULTS,
    Outcome,
    PendingJob,
    Worker,
    is_finished,
    record_failure,
)

MAX_BATCH = 1000  # Slurm's default limit on a job array
KILLED = "Its process died, as one does that runs out of memory."
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
CLUSTERS = {"LocalLauncher": "local", "SlurmLauncher": "slurm"}


@dataclass(frozen=True)
class RemoteTask:
    """What a launcher's process calls, with the config that Hydra composed there."""

    worker: Worker
    config_dir: Path | None

    def __call__(self, config: DictConfig) -> str:
        """Run the job. Returns the error to record if its `run.json` does not say how it ended."""
        # DDP's processes would inherit joblib's own start method, which they do not know.
        multiprocessing.set_start_method("spawn", force=True)
        hydra: Any = HydraConfig.get()
        words = list(hydra.overrides.task)
        folder = Path(hydra.runtime.output_dir)
        try:
            job = _composer(self.config_dir, self.worker.sweep_id).job_of_config(
                config, hydra, words, self.worker.swept
            )
            pending = PendingJob(int(hydra.job.env_set.HELIOCAST_JOB), words, job, folder)
            done_before = self.worker.run(job, folder)
            self.worker.report(self.worker.outcome(pending, done_before))
        except Exception as error:
            return cause_of(error)
        return NO_RESULTS


class JobCallbacks:
    """The user's `hydra.callbacks`, which a launcher calls around each job."""

    def __init__(self, config: DictConfig) -> None:
        self.callbacks = [instantiate(entry) for entry in config.hydra.callbacks.values()]

    def on_job_start(self, **arguments: Any) -> None:
        self._notify(self.callbacks, "on_job_start", arguments)

    def on_job_end(self, **arguments: Any) -> None:
        self._notify(self.callbacks[::-1], "on_job_end", arguments)

    def _notify(self, callbacks: list[Any], hook: str, arguments: dict[str, Any]) -> None:
        for callback in callbacks:
            try:
                getattr(callback, hook)(**arguments)
            except Exception as error:  # as in Hydra, a callback cannot fail a job
                warnings.warn(f"{type(callback).__name__}.{hook}: {cause_of(error)}", stacklevel=1)


class Dispatcher:
    """Runs batches of a sweep's jobs under the launcher that `hydra/launcher` names.

    Attributes:
        cluster: submitit's `local` or `slurm`, or None for any other launcher.
        environment: The variables that limit each job's threads.
        batch_size: How many jobs to hand to `run` at once.
    """

    def __init__(self, composer: Composer, config: DictConfig, worker: Worker) -> None:
        self.worker = worker
        settings = config.hydra.launcher
        with explained():
            callbacks: Any = JobCallbacks(config)
            context = HydraContext(config_loader=composer.loader, callbacks=callbacks)
            self.launcher = Plugins.instance().instantiate_launcher(
                context, RemoteTask(worker, composer.config_dir), config
            )
        self.cluster = CLUSTERS.get(type(self.launcher).__name__)
        threads = max(settings.get("cpus_per_task") or 1, 1)
        self.environment = dict.fromkeys(THREAD_VARIABLES, str(threads))
        if "joblib" in settings["_target_"]:  # it shares the cores out by itself
            self.environment = {}
        default_size = MAX_BATCH
        if self.cluster == "local":  # it starts all that it is given at once
            default_size = max(cpu_count() // threads, 1)
        self.batch_size = max(config.hydra.sweeper.get("max_batch_size") or default_size, 1)

    def run(self, batch: Sequence[PendingJob]) -> list[Outcome]:
        """Run the jobs, and wait until each has finished or failed."""
        for pending in batch:  # an old failure must not pass for this attempt's
            if read_record(pending.folder).get("status") in ("failed", "interrupted"):
                (pending.folder / "run.json").unlink(missing_ok=True)
        if self.cluster:
            self._run_on_cluster(self.cluster, batch)
        else:
            self._run_in_pool(batch)
        return [self.worker.outcome(pending) for pending in batch]

    def _run_in_pool(self, batch: Sequence[PendingJob]) -> None:
        while batch:
            try:
                with self._launching():
                    returns = self.launcher.launch(self._overrides(batch), batch[0].number)
                for pending, returned in zip(batch, returns, strict=True):
                    if not _has_ended(pending):
                        self._fail(pending, returned.return_value)
            except BrokenExecutor:
                self._find_killed_job(batch)
            batch = [pending for pending in batch if not _has_ended(pending)]

    def _find_killed_job(self, batch: Sequence[PendingJob]) -> None:
        """joblib ends all its workers when one dies, so each job that had started runs alone."""
        unfinished = [pending for pending in batch if not _has_ended(pending)]
        if len(batch) > 1:
            started = [pending for pending in unfinished if read_record(pending.folder)]
            for suspect in started or unfinished[:1]:
                self._run_in_pool([suspect])
        elif unfinished:
            self._fail(unfinished[0], KILLED)

    def _run_on_cluster(self, cluster: str, batch: Sequence[PendingJob]) -> None:
        with self._launching():
            numbers = [pending.number for pending in batch]
            jobs = _submit(self.launcher, cluster, self._overrides(batch), numbers)
        for pending, job in zip(batch, jobs, strict=True):
            cause = _wait_for(job)
            if _has_ended(pending):
                self.worker.report(self.worker.outcome(pending))
            else:
                self._fail(pending, cause)

    def _overrides(self, batch: Sequence[PendingJob]) -> list[list[str]]:
        """Each job's overrides, with those that tell its process its folder and its number."""
        return [
            [
                *without_null_groups(pending.words),
                f"hydra.sweep.dir={literal(str(self.worker.folder))}",
                f"hydra.sweep.subdir={literal(pending.folder.name)}",
                f"++hydra.job.env_set.HELIOCAST_JOB='{pending.number}'",
                "hydra.job.chdir=false",
            ]
            for pending in batch
        ]

    @contextmanager
    def _launching(self) -> Iterator[None]:
        """Limit the threads of processes that start in the block, and explain a failed launch."""
        try:
            with env_override(self.environment):
                yield
        except BrokenExecutor:
            raise
        except Exception as error:
            raise HeliocastError(
                f"The launcher failed. {cause_of(error).strip()}\n"
                "Check hydra/launcher and its hydra.launcher.* keys."
            ) from None

    def _fail(self, pending: PendingJob, cause: str) -> None:
        record_failure(pending.job, pending.folder, cause)
        self.worker.report(self.worker.outcome(pending))


def _has_ended(pending: PendingJob) -> bool:
    has_failed = read_record(pending.folder).get("status") == "failed"
    return has_failed or is_finished(pending.job, pending.folder)


@lru_cache(maxsize=1)
def _composer(config_dir: Path | None, sweep_id: str) -> Composer:
    """One composer for a process's jobs of a sweep, so that a blend's member is composed once."""
    return Composer(config_dir)


def _submit(
    launcher: Any, cluster: str, overrides: Sequence[list[str]], numbers: Sequence[int]
) -> list[submitit.Job]:
    """Submit one job array, as the launcher's own `launch` would, but without waiting for it.

    Args:
        launcher: Hydra's submitit launcher. It is also the function that runs on each node.
        cluster: `local` or `slurm`.
        overrides: Each job's overrides.
        numbers: Each job's number in the sweep.
    """
    # submitit wants the cluster's name before each parameter that only that cluster has.
    general_keys = {field.name for field in fields(BaseQueueConf)}
    parameters = {
        key if key in general_keys else f"{cluster}_{key}": value
        for key, value in launcher.params.items()
    }
    log_folder = parameters.pop("submitit_folder")
    executor_arguments = {}
    requeue_key = f"{cluster}_max_num_timeout"
    if requeue_key in parameters:
        executor_arguments[requeue_key] = parameters.pop(requeue_key)
    executor = submitit.AutoExecutor(log_folder, cluster, **executor_arguments)
    executor.update_parameters(**parameters)

    sweep = launcher.config.hydra.sweep
    Path(sweep.dir).mkdir(parents=True, exist_ok=True)
    if "mode" in sweep:
        Path(sweep.dir).chmod(int(str(sweep.mode), base=8))
    hydra_state = Singleton.get_state()
    with executor.batch():
        return [
            executor.submit(launcher, words, "hydra.sweep.dir", number, str(number), hydra_state)
            for words, number in zip(overrides, numbers, strict=True)
        ]


def _wait_for(job: submitit.Job) -> str:
    """Wait for the job's end. Returns the error to record if it has recorded no end itself."""
    try:
        return job.task(0).result().return_value
    except UncompletedJobError:
        return f"It ran out of time or memory, or was cancelled. See {job.paths.stderr}."
