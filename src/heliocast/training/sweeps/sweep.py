"""A sweep, from its search space to the outcome of each job."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from uuid import uuid4

from omegaconf import DictConfig

from heliocast.core.errors import HeliocastError
from heliocast.training.hydra.job import Job
from heliocast.training.identity import identity
from heliocast.training.record import cause_of
from heliocast.training.run import PreparedRun
from heliocast.training.sweeps.folders import JobFolders
from heliocast.training.sweeps.jobs import Outcome, Ticket, Worker, is_finished
from heliocast.training.sweeps.space import SearchSpace

MAX_JOBS_WITH_FIGURES = 100  # drawing the example days takes longer than a simple model's job


class Sweep:
    """`report` hears of each job as it ends, in the process that ran it if that shares ours."""

    def __init__(
        self,
        space: SearchSpace,
        config: DictConfig,
        folder: Path,
        report: Callable[[Outcome], None],
    ) -> None:
        self.space, self.config = space, config
        model, rank_by = config.hydra.runtime.choices.model, config.score.rank_by
        self.worker = Worker(folder, model, space.swept, rank_by, uuid4().hex, report)
        self.folders = JobFolders(folder)
        self.outcomes: list[Outcome] = []
        self.defaults = ["++trainer.enable_progress_bar=false"]
        if space.size > MAX_JOBS_WITH_FIGURES:
            self.defaults.append("figures=false")

    def check(self) -> None:
        """Raise the mistake that all jobs share, if there is one."""
        mistakes: dict[str, HeliocastError] = {}
        for words in self.space.probes():
            try:
                job = self._job(words)
                PreparedRun(job, self.worker.folder, self.worker.data(job))
            except HeliocastError as error:
                # What follows the first sentence is advice, which may differ from model to model.
                mistakes.setdefault(str(error).partition(". ")[0], error)
            except Exception:  # a fault in one model's code, for its job to record
                return
            else:
                return
        if len(mistakes) == 1:
            raise mistakes.popitem()[1]

    def run(self) -> None:
        worker, tickets = self.worker, self._tickets()
        if self.config.hydra.runtime.choices["hydra/launcher"] == "basic":
            for ticket in tickets:
                self._add(worker.outcome(ticket, worker.run(ticket.job, ticket.folder)))
            return
        from heliocast.training.sweeps.launchers import Dispatcher

        dispatcher = Dispatcher(self.space.composer, self.config, worker)
        while batch := list(islice(tickets, dispatcher.batch_size)):
            self.outcomes += dispatcher.run(batch)

    def _tickets(self) -> Iterator[Ticket]:
        """The jobs that are still to do. The others are reported on the way."""
        for number, words in enumerate(self.space, start=1):
            try:
                job = self._job(words)
            except Exception as error:
                self._add(Outcome(number, self.worker.label(words), "", error=cause_of(error)))
                continue
            ticket = Ticket(number, [*self.defaults, *words], job, self._place(job, words))
            if is_finished(ticket.folder):
                self._add(self.worker.outcome(ticket, earlier=True))
            else:
                yield ticket

    def _job(self, words: list[str]) -> Job:
        search = [word for word in self.space.hydra if word.startswith("hydra.searchpath")]
        return self.space.composer.job([*search, *self.defaults, *words], self.space.swept)

    def _place(self, job: Job, words: list[str]) -> Path:
        """The job's folder. Where its data cannot be read, their keys take their place."""
        label = self.worker.label(words, job.config["name"])
        title = f"{label.run} {label.site}"
        unread = self.folders.claim(title, identity(job, job.config["data"]))
        try:
            data = self.worker.data(job)
        except Exception:
            return unread
        data.announce()
        if not (unread / "config.yaml").exists():  # no run has started there
            with suppress(OSError):
                for name in ("run.json", ".lock"):
                    (unread / name).unlink(missing_ok=True)
                unread.rmdir()
        return self.folders.claim(title, identity(job.for_inputs(data.has_nwp), data.hash))

    def _add(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.worker.report(outcome)
