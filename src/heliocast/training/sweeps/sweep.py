"""A sweep, from its grid to the outcome of each job."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from uuid import uuid4

from omegaconf import DictConfig

from heliocast.core.errors import HeliocastError
from heliocast.training.config import Job
from heliocast.training.record import cause_of
from heliocast.training.run import Run
from heliocast.training.sweeps.grid import Grid
from heliocast.training.sweeps.jobs import Outcome, Ticket, Worker, is_finished

MOST_WITH_FIGURES = 100  # jobs; drawing the example days takes longer than a simple model's job


class Sweep:
    """`report` hears of each job as it ends, in the process that ran it if that shares ours."""

    def __init__(
        self, grid: Grid, config: DictConfig, folder: Path, report: Callable[[Outcome], None]
    ) -> None:
        self.grid, self.config = grid, config
        model = config.hydra.runtime.choices.model
        self.worker = Worker(folder, model, grid.swept, uuid4().hex, report)
        self.outcomes: list[Outcome] = []
        self.defaults = ["++trainer.enable_progress_bar=false"]
        if grid.size > MOST_WITH_FIGURES:
            self.defaults.append("figures=false")

    def check(self) -> None:
        """Raise the mistake that all jobs share, if there is one."""
        mistakes: dict[str, HeliocastError] = {}
        for words in self.grid.probes():
            try:
                job = self._job(words)
                Run(job, self.worker.folder, self.worker.data(job))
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
        from heliocast.training.sweeps.launchers import Launcher

        launcher = Launcher(self.grid.composer, self.config, worker)
        while batch := list(islice(tickets, launcher.batch_size)):
            self.outcomes += launcher.run(batch)

    def _tickets(self) -> Iterator[Ticket]:
        """The jobs that are still to do. The others are reported on the way."""
        for number, words in enumerate(self.grid, start=1):
            try:
                job = self._job(words)
            except Exception as error:
                self._add(self.worker.failure(number, words, cause_of(error)))
                continue
            ticket = Ticket(number, [*self.defaults, *words], job, self.worker.place(job))
            if is_finished(ticket.folder):
                self._add(self.worker.outcome(ticket, earlier=True))
            else:
                yield ticket

    def _job(self, words: list[str]) -> Job:
        search = [word for word in self.grid.hydra if word.startswith("hydra.searchpath")]
        return self.grid.composer.job([*search, *self.defaults, *words], self.grid.swept)

    def _add(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.worker.report(outcome)
