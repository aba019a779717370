"""A sweep: running each job of a search space that is not yet finished, in a folder of its own.

Jobs run one after another in this process, or through a Hydra launcher.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from math import ceil
from pathlib import Path
from uuid import uuid4

from omegaconf import DictConfig

from heliocast.core.clock import DAY, parse_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.files import folder_name
from heliocast.evaluate.split import VALIDATION_SHARE
from heliocast.training.hydra.compose import is_search_path
from heliocast.training.hydra.job import Job, key_and_value
from heliocast.training.identity import IDENTITY_DIGITS, identity
from heliocast.training.record import cause_of, read_record
from heliocast.training.run import PreparedRun
from heliocast.training.sweeps.jobs import Outcome, PendingJob, Worker, is_finished
from heliocast.training.sweeps.space import SearchSpace

log = logging.getLogger(__name__)

MAX_SHARED_VALIDATION_DAYS = 30  # since split.train_length may be far longer than the data
MAX_JOBS_WITH_FIGURES = 100  # drawing the example days takes longer than a simple model's job
SUFFIX_DIGITS = 6  # a folder's name ends with this many digits of its job's identity
FOLDER_NAME = re.compile(rf".*-(?P<suffix>[0-9a-f]{{{SUFFIX_DIGITS}}})[0-9a-f]*")


class Sweep:
    """The jobs of one `heliocast train -m`.

    Args:
        space: The jobs' overrides.
        config: The config that the jobs share, with its `hydra` node.
        folder: Where the jobs' folders go.
        report: Is called as each job ends, perhaps in the process that ran it.

    Attributes:
        outcomes: How each job has ended, so far.
    """

    def __init__(
        self,
        space: SearchSpace,
        config: DictConfig,
        folder: Path,
        report: Callable[[Outcome], None],
    ) -> None:
        self.space = space
        self.config = config
        self.worker = Worker(
            folder=folder,
            default_model=config.hydra.runtime.choices.model,
            swept=space.swept,
            rank_by=config.score.rank_by,
            sweep_id=uuid4().hex,
            report=report,
        )
        self.folders = JobFolders(folder)
        self.outcomes: list[Outcome] = []
        self.default_words = ["++trainer.enable_progress_bar=false"]
        if space.size > MAX_JOBS_WITH_FIGURES:
            self.default_words.append("figures=false")
        if shared := _shared_validation(space, config):
            log.info("Every job has %s, so that they are ranked on the same rows.", shared)
            self.default_words.append(shared)

    def check(self) -> None:
        """Raise the mistake that all jobs share, if there is one, before any of them runs."""
        mistakes: dict[str, HeliocastError] = {}
        for words in self.space.probes():
            try:
                job = self._compose(words)
                PreparedRun(job, self.worker.folder, self.worker.data(job))
            except HeliocastError as error:
                # What follows the first sentence is advice, which may differ from model to model.
                cause = str(error).partition(". ")[0]
                mistakes.setdefault(cause, error)
            except Exception:  # a fault in one model's code, for its job to record
                return
            else:
                return
        if len(mistakes) == 1:
            (mistake,) = mistakes.values()
            raise mistake

    def run(self) -> None:
        """Run the jobs that are not finished, and fill `outcomes`."""
        pending_jobs = self._pending_jobs()
        if self.config.hydra.runtime.choices["hydra/launcher"] == "basic":
            for pending in pending_jobs:
                done_before = self.worker.run(pending.job, pending.folder)
                self._add(self.worker.outcome(pending, done_before))
            return
        from heliocast.training.sweeps.launchers import Dispatcher

        dispatcher = Dispatcher(self.space.composer, self.config, self.worker)
        while batch := list(islice(pending_jobs, dispatcher.batch_size)):
            self.outcomes += dispatcher.run(batch)

    def _pending_jobs(self) -> Iterator[PendingJob]:
        """The jobs that are still to do. The others are reported on the way."""
        for number, words in enumerate(self.space, start=1):
            try:
                job = self._compose(words)
            except Exception as error:
                self._add(Outcome(number, self.worker.label(words), "", error=cause_of(error)))
                continue
            folder = self._folder(job, words)
            pending = PendingJob(number, [*self.default_words, *words], job, folder)
            if is_finished(job, folder):
                self._add(self.worker.outcome(pending, done_before=True))
            else:
                yield pending

    def _compose(self, words: list[str]) -> Job:
        search_path = filter(is_search_path, self.space.hydra_words)
        overrides = [*search_path, *self.default_words, *words]
        return self.space.composer.job(overrides, self.space.swept)

    def _folder(self, job: Job, words: list[str]) -> Path:
        """The job's folder, which depends on its settings and on the content of its data.

        Where the data cannot be read, the `data.*` keys stand in for their content, so that the
        failure has a folder to be recorded in. That folder goes once the data are mended.
        """
        label = self.worker.label(words, job.config["name"])
        title = f"{label.run} {label.site}"
        stand_in = self.folders.claim(title, identity(job, job.config["data"]))
        try:
            data = self.worker.data(job)
        except Exception:
            return stand_in
        data.announce()
        if not (stand_in / "config.yaml").exists():  # no run has started there
            with suppress(OSError):
                for name in ("run.json", ".lock"):
                    (stand_in / name).unlink(missing_ok=True)
                stand_in.rmdir()
        return self.folders.claim(title, identity(job.for_inputs(data.has_nwp), data.hash))

    def _add(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.worker.report(outcome)


def _shared_validation(space: SearchSpace, config: DictConfig) -> str | None:
    """The override that gives a sweep of `split.train_length` one validation period.

    Each job would otherwise validate on the end of its own history, against its own reference.
    """
    key = "split.train_length"
    is_chosen = config.split.validation_length or config.split.validation_folds
    may_be_chosen = {"experiment", "split.validation_length", "split.validation_folds"}
    if key not in space.swept or is_chosen or may_be_chosen.intersection(space.swept):
        return None
    values = [key_and_value(word)[1] for block in space.blocks for word in block.get(key, [])]
    lengths = [parse_duration(value, key) for value in values if value != "null"]
    days = ceil(VALIDATION_SHARE * max(lengths, default=DAY) / DAY)
    return f"split.validation_length={min(days, MAX_SHARED_VALIDATION_DAYS)}d"


class JobFolders:
    """The folders of a sweep's jobs: named for people, and found again by a job's identity.

    A name is the job's label and the start of its identity, as `lstm-seed=1-3fa2c0`. The label
    changes when a grid is widened, and release 96f5803 wrote `MODEL-IDENTITY`. So the folders are
    listed once and looked up by that suffix. `run.json` holds the whole identity.
    """

    def __init__(self, sweep: Path) -> None:
        self.sweep = sweep
        self._unclaimed: dict[str, list[str]] = defaultdict(list)  # names, by their suffix
        for path in sorted(sweep.glob("*-*")):
            if match := FOLDER_NAME.fullmatch(path.name):
                self._unclaimed[match["suffix"]].append(path.name)

    def claim(self, title: str, identity: str) -> Path:
        """The folder that an earlier command left for this job, or else a new one."""
        suffix = identity[:SUFFIX_DIGITS]
        stem = folder_name(title)
        usual_name = f"{stem}-{suffix}"
        candidates = self._unclaimed.get(suffix, [])
        for name in sorted(candidates, key=lambda name: name != usual_name):
            if self._identity_in(name) == identity:
                candidates.remove(name)
                return self.sweep / name
        if self._identity_in(usual_name) in (None, identity):
            return self.sweep / usual_name
        return self.sweep / f"{stem}-{identity}"  # another job has the same label and suffix

    def _identity_in(self, name: str) -> str | None:
        """The identity of the job that has this folder, if one has."""
        suffix = name.rpartition("-")[2]
        if len(suffix) == IDENTITY_DIGITS:
            return suffix
        return read_record(self.sweep / name).get("identity")
