"""Handing jobs to Hydra's launchers, so that a dead process costs one job and no more."""

import multiprocessing
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import submitit
from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from joblib import cpu_count
from omegaconf import DictConfig

from heliocast.core.errors import HeliocastError
from heliocast.training.config import Composer, explained, make_job
from heliocast.training.literals import literal
from heliocast.training.record import cause_of, read_record
from heliocast.training.sweeps.jobs import (
    NO_RESULTS,
    Outcome,
    Ticket,
    Worker,
    is_finished,
    record_failure,
)

LARGEST_BATCH = 1000  # Slurm's default limit on a job array
KILLED = "Its process died, as one does that runs out of memory."


@dataclass(frozen=True)
class RemoteTask:
    """What a launcher's process calls, with the config that Hydra composed there."""

    worker: Worker

    def __call__(self, config: DictConfig) -> None:
        # DDP's processes would inherit joblib's own start method, which they do not know.
        multiprocessing.set_start_method("spawn", force=True)
        hydra: Any = HydraConfig.get()
        words, folder = list(hydra.overrides.task), Path(hydra.runtime.output_dir)
        job = make_job(config, hydra, words, self.worker.swept)
        ticket = Ticket(int(hydra.job.env_set.HELIOCAST_JOB), words, job, folder)
        self.worker.report(self.worker.outcome(ticket, self.worker.run(job, folder)))


class Launcher:
    def __init__(self, composer: Composer, config: DictConfig, worker: Worker) -> None:
        self.worker, settings = worker, config.hydra.launcher
        context = HydraContext(config_loader=composer.loader, callbacks=Callbacks(config))
        with explained():
            self.hydra = Plugins.instance().instantiate_launcher(
                context, RemoteTask(worker), config
            )
        self.joblib = "joblib" in settings._target_
        self.threads = max(settings.get("cpus_per_task") or 1, 1)
        # submitit's local mode starts all that it is given at once.
        local = settings._target_.endswith("LocalLauncher")
        size = max(cpu_count() // self.threads, 1) if local else LARGEST_BATCH
        self.batch_size = max(config.hydra.sweeper.get("max_batch_size") or size, 1)

    def run(self, tickets: Sequence[Ticket]) -> list[Outcome]:
        for ticket in tickets:  # an old failure must not pass for this attempt's
            if read_record(ticket.folder).get("status") in ("failed", "interrupted"):
                (ticket.folder / "run.json").unlink(missing_ok=True)
        if self.joblib:
            self._run_in_pool(tickets)
        else:
            with self._following(tickets), patch.dict(os.environ, self._thread_limits()):
                self._launch(tickets)
        return [self.worker.outcome(ticket) for ticket in tickets]

    def _run_in_pool(self, tickets: Sequence[Ticket]) -> None:
        """joblib shares the cores out by itself, but ends all its workers when one dies."""
        while tickets:
            try:
                for ticket, cause in zip(tickets, self._launch(tickets), strict=True):
                    if not _has_ended(ticket):
                        self._fail(ticket, cause)
            except BrokenExecutor:
                left = [ticket for ticket in tickets if not _has_ended(ticket)]
                if len(tickets) > 1:
                    for suspect in [each for each in left if read_record(each.folder)] or left[:1]:
                        self._run_in_pool([suspect])
                elif left:
                    self._fail(left[0], KILLED)
            tickets = [ticket for ticket in tickets if not _has_ended(ticket)]

    @contextmanager
    def _following(self, tickets: Sequence[Ticket]) -> Iterator[None]:
        """Report submitit's jobs as Hydra collects them, which would give up at a lost one."""
        waiting, results = iter(tickets), submitit.Job.results

        def collect(job: submitit.Job) -> list[Any]:
            ticket = next(waiting)
            try:
                cause = _cause(results(job.task(0) if job.num_tasks > 1 else job)[0])
            except submitit.core.utils.UncompletedJobError:
                cause = f"It ran out of time or memory, or was cancelled. See {job.paths.stderr}."
            if _has_ended(ticket):
                self.worker.report(self.worker.outcome(ticket))
            else:
                self._fail(ticket, cause)
            return [None]

        with patch.object(submitit.Job, "results", collect):
            yield

    def _launch(self, tickets: Sequence[Ticket]) -> list[str]:
        """For each job, the cause to give if it left no record of its end."""
        overrides = [
            [
                *ticket.words,
                f"hydra.sweep.dir={literal(str(self.worker.folder))}",
                f"hydra.sweep.subdir={literal(ticket.folder.name)}",
                f"++hydra.job.env_set.HELIOCAST_JOB='{ticket.number}'",
                "hydra.job.chdir=false",
            ]
            for ticket in tickets
        ]
        try:
            return [_cause(each) for each in self.hydra.launch(overrides, tickets[0].number)]
        except BrokenExecutor:
            raise
        except Exception as error:
            raise HeliocastError(
                f"The launcher failed. {cause_of(error).strip()}\n"
                "Check hydra/launcher and its hydra.launcher.* keys."
            ) from None

    def _thread_limits(self) -> dict[str, str]:
        names = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
        return dict.fromkeys(names, str(self.threads))

    def _fail(self, ticket: Ticket, cause: str) -> None:
        record_failure(ticket.job, ticket.folder, cause)
        self.worker.report(self.worker.outcome(ticket))


def _has_ended(ticket: Ticket) -> bool:
    return is_finished(ticket.folder) or read_record(ticket.folder).get("status") == "failed"


def _cause(returned: Any) -> str:
    error = getattr(returned, "_return_value", None)
    return cause_of(error) if isinstance(error, Exception) else NO_RESULTS
