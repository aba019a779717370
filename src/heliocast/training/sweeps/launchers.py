"""Handing jobs to Hydra's launchers, so that a dead process costs one job and no more."""

import multiprocessing
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import env_override
from hydra.types import HydraContext
from hydra.utils import instantiate
from joblib import cpu_count
from omegaconf import DictConfig

from heliocast.core.errors import HeliocastError
from heliocast.training.hydra.compose import Composer
from heliocast.training.hydra.errors import explained
from heliocast.training.hydra.job import make_job
from heliocast.training.hydra.overrides import literal, without_null_groups
from heliocast.training.record import cause_of, read_record
from heliocast.training.sweeps.cluster import submit, wait_for
from heliocast.training.sweeps.jobs import (
    NO_RESULTS,
    Outcome,
    Ticket,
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

    def __call__(self, config: DictConfig) -> str:
        """Gives the cause to record, should the job have left no record of its end."""
        # DDP's processes would inherit joblib's own start method, which they do not know.
        multiprocessing.set_start_method("spawn", force=True)
        hydra: Any = HydraConfig.get()
        words, folder = list(hydra.overrides.task), Path(hydra.runtime.output_dir)
        try:
            job = make_job(config, hydra, words, self.worker.swept)
            ticket = Ticket(int(hydra.job.env_set.HELIOCAST_JOB), words, job, folder)
            self.worker.report(self.worker.outcome(ticket, self.worker.run(job, folder)))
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
    """Runs batches of a sweep's jobs under the launcher that `hydra/launcher` names."""

    def __init__(self, composer: Composer, config: DictConfig, worker: Worker) -> None:
        self.worker, settings = worker, config.hydra.launcher
        with explained():
            callbacks: Any = JobCallbacks(config)
            context = HydraContext(config_loader=composer.loader, callbacks=callbacks)
            self.launcher = Plugins.instance().instantiate_launcher(
                context, RemoteTask(worker), config
            )
        self.cluster = CLUSTERS.get(type(self.launcher).__name__)
        threads = max(settings.get("cpus_per_task") or 1, 1)
        self.environment = dict.fromkeys(THREAD_VARIABLES, str(threads))
        if "joblib" in settings["_target_"]:  # it shares the cores out by itself
            self.environment = {}
        # submitit's local mode starts all that it is given at once.
        size = max(cpu_count() // threads, 1) if self.cluster == "local" else MAX_BATCH
        self.batch_size = max(config.hydra.sweeper.get("max_batch_size") or size, 1)

    def run(self, tickets: Sequence[Ticket]) -> list[Outcome]:
        for ticket in tickets:  # an old failure must not pass for this attempt's
            if read_record(ticket.folder).get("status") in ("failed", "interrupted"):
                (ticket.folder / "run.json").unlink(missing_ok=True)
        if self.cluster:
            self._run_on_cluster(self.cluster, tickets)
        else:
            self._run_in_pool(tickets)
        return [self.worker.outcome(ticket) for ticket in tickets]

    def _run_in_pool(self, tickets: Sequence[Ticket]) -> None:
        """joblib ends all its workers when one dies, so the suspects then run alone."""
        while tickets:
            try:
                with self._launching():
                    ended = self.launcher.launch(self._overrides(tickets), tickets[0].number)
                for ticket, job in zip(tickets, ended, strict=True):
                    if not _has_ended(ticket):
                        self._fail(ticket, job.return_value)
            except BrokenExecutor:
                left = [ticket for ticket in tickets if not _has_ended(ticket)]
                if len(tickets) > 1:
                    for suspect in [each for each in left if read_record(each.folder)] or left[:1]:
                        self._run_in_pool([suspect])
                elif left:
                    self._fail(left[0], KILLED)
            tickets = [ticket for ticket in tickets if not _has_ended(ticket)]

    def _run_on_cluster(self, cluster: str, tickets: Sequence[Ticket]) -> None:
        with self._launching():
            numbers = [ticket.number for ticket in tickets]
            jobs = submit(self.launcher, cluster, self._overrides(tickets), numbers)
        for ticket, job in zip(tickets, jobs, strict=True):
            cause = wait_for(job)
            if _has_ended(ticket):
                self.worker.report(self.worker.outcome(ticket))
            else:
                self._fail(ticket, cause)

    def _overrides(self, tickets: Sequence[Ticket]) -> list[list[str]]:
        return [
            [
                *without_null_groups(ticket.words),
                f"hydra.sweep.dir={literal(str(self.worker.folder))}",
                f"hydra.sweep.subdir={literal(ticket.folder.name)}",
                f"++hydra.job.env_set.HELIOCAST_JOB='{ticket.number}'",
                "hydra.job.chdir=false",
            ]
            for ticket in tickets
        ]

    @contextmanager
    def _launching(self) -> Iterator[None]:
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

    def _fail(self, ticket: Ticket, cause: str) -> None:
        record_failure(ticket.job, ticket.folder, cause)
        self.worker.report(self.worker.outcome(ticket))


def _has_ended(ticket: Ticket) -> bool:
    return is_finished(ticket.folder) or read_record(ticket.folder).get("status") == "failed"
