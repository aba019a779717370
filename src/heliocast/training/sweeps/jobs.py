"""Running one job of a sweep, and reading back how it ended."""

import gc
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from heliocast.core.errors import HeliocastError
from heliocast.core.files import write_json
from heliocast.core.keys import SITE_KEY
from heliocast.core.target import GHI
from heliocast.evaluate.names import PERIOD_KEY
from heliocast.evaluate.ranking import Scores, read_scores
from heliocast.training.hydra.job import Job, key_and_value, short_name
from heliocast.training.record import Record, cause_of, locked, read_record
from heliocast.training.run import IMPORTANCE, RESULTS, PreparedRun
from heliocast.training.run_data import RunData

NO_RESULTS = "It left no results."
# These keys change no result, so a finished job is not run again for them. But a report reads them.
REPORT_KEYS = ("name", "score.rank_by", "score.reference")


class PendingJob(NamedTuple):
    """A job with its place in the sweep: its number from 1, its overrides and its folder."""

    number: int
    words: list[str]
    job: Job
    folder: Path


class Label(NamedTuple):
    """What a job is called, by the keys that vary in its sweep.

    Attributes:
        run: The model and its settings, such as `lstm window=8 seed=1`.
        entry: The same without the seed. It names the job's row in the ranking.
        site: The site, or nothing if all jobs share one.
        period: The start of its test period, or nothing if all jobs share one.
    """

    run: str
    entry: str
    site: str
    period: str = ""

    def __str__(self) -> str:
        text = self.run
        if self.site:
            text += f" at {self.site}"
        if self.period:
            text += f" from {self.period}"
        return text


class Result(NamedTuple):
    """A finished job's scores, in `unit`. `rows` is a hash of the rows it was validated on."""

    validation: Scores
    test: Scores
    rows: str
    unit: str


class Outcome(NamedTuple):
    """How a job ended: with a `result`, or with an `error`."""

    number: int
    label: Label
    folder: str
    result: Result | None = None
    error: str = ""
    done_before: bool = False  # an earlier command had finished it


@dataclass(frozen=True)
class Worker:
    """Runs jobs into the sweep's folder, in whichever process a launcher puts it.

    Attributes:
        folder: The sweep's folder.
        default_model: The model of the jobs that name none.
        swept: The keys that vary.
        rank_by: The score that ranks the jobs.
        sweep_id: Keeps data that one sweep has cached from the next, which reads the files anew.
        report: Is called with each job's outcome.
    """

    folder: Path
    default_model: str
    swept: list[str]
    rank_by: str
    sweep_id: str
    report: Callable[[Outcome], None]

    def data(self, job: Job) -> RunData:
        """The job's data, which are read once for all the jobs that share them."""
        data = _load(json.dumps(job.source_keys), self.sweep_id)
        if isinstance(data, Exception):
            raise data.with_traceback(None)
        return data

    def run(self, job: Job, folder: Path) -> bool:
        """Run the job, and record any failure. Returns True if it was finished already."""
        with locked(folder):
            if is_finished(job, folder):
                return True
            _exempt_libraries_from_collection()
            try:
                PreparedRun(job, folder, self.data(job)).execute()
            except Exception as error:
                record_failure(job, folder, cause_of(error))
        # A Trainer's cycles hold the job's arrays, and Python would let hundreds of them pile up.
        gc.collect()
        return False

    def outcome(self, pending: PendingJob, done_before: bool = False) -> Outcome:
        """How the job ended, by what its folder holds."""
        number, words, job, folder = pending
        record = read_record(folder)
        label = self.label(words, job.config["name"])
        if record.get("status") != "finished":
            return Outcome(number, label, folder.name, error=record.get("error") or NO_RESULTS)
        if done_before:
            _renew_report_keys(record, job, folder)
        scores = read_scores(folder)
        result = Result(
            validation=self._for_ranking(scores.get("validation", {})),
            test=self._for_ranking(scores.get("test", {})),
            rows=record["validation_rows"],
            unit=record.get("unit", GHI.unit),
        )
        return Outcome(number, label, folder.name, result, done_before=done_before)

    def label(self, words: list[str], name: str | None = None) -> Label:
        """The label of the job with these overrides. `name` is its resolved `name=`, if known."""
        typed = dict(map(key_and_value, words))
        name = name or typed.get("name")
        model = typed.get("model", self.default_model)
        site_keys = [key for key in self.swept if key in typed and SITE_KEY.fullmatch(key)]
        site_words = [f"{key}={typed[key]}".removeprefix("data.site=") for key in site_keys]
        settings = [key for key in self.swept if key != PERIOD_KEY]
        without_seed = [key for key in settings if key != "seed"]
        return Label(
            run=short_name(name, model, typed, settings),
            entry=short_name(name, model, typed, without_seed),
            site=" ".join(site_words),
            period=typed.get(PERIOD_KEY, "") if PERIOD_KEY in self.swept else "",
        )

    def _for_ranking(self, scores: Scores) -> Scores:
        """A million outcomes may be held, so each keeps only the scores that the ranking needs."""
        needed = ("n", "rmse", "rmse_peak", "nrmse", "skill", "fallback", self.rank_by)
        return {name: value for name, value in scores.items() if name in needed}


def is_finished(job: Job, folder: Path) -> bool:
    """Whether the job has finished in this folder, and all the files that it asks for are there."""
    names = [*RESULTS, "model/model.json"]
    if job.config["importance"]:
        names.append(IMPORTANCE)
    has_files = all((folder / name).is_file() for name in names)
    return has_files and read_record(folder).get("status") == "finished"


def _renew_report_keys(record: dict[str, Any], job: Job, folder: Path) -> None:
    """Give a job that an earlier command finished the name and ranking of this command."""
    recorded = record.get("settings", {})
    typed = job.flat_settings()
    changed = {key: typed.get(key) for key in REPORT_KEYS if typed.get(key) != recorded.get(key)}
    if changed:
        write_json(folder / "run.json", record | {"run": job.name, "settings": recorded | changed})


def record_failure(job: Job, folder: Path, cause: str) -> None:
    """Mark the job as failed in its `run.json`, keeping what that already says."""
    record = Record(job, folder)
    record.content |= read_record(folder)
    record.write(status="failed", error=cause)


@cache
def _exempt_libraries_from_collection() -> None:
    """Hide the libraries' objects from the garbage collector, which would outlast a quick job."""
    gc.freeze()


@lru_cache(maxsize=3)
def _load(keys: str, sweep_id: str) -> RunData | Exception:
    """The data, or the error, so that a bad file is not read again for each job."""
    try:
        return RunData.load(json.loads(keys), jobs=1)
    except HeliocastError as error:
        return error
