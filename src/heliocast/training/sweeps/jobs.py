"""One job of a sweep: its data, whether it is done, and how it ended."""

import gc
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from heliocast.core.errors import HeliocastError
from heliocast.core.keys import SITE_KEY
from heliocast.core.target import GHI
from heliocast.evaluate.ranking import Scores, read_scores
from heliocast.training.hydra.job import Job, key_and_value, short_name
from heliocast.training.record import Record, cause_of, locked, read_record
from heliocast.training.run import RESULTS, PreparedRun, RunData

NO_RESULTS = "It left no results."


class Ticket(NamedTuple):
    number: int
    words: list[str]
    job: Job
    folder: Path


class Label(NamedTuple):
    """A job by the keys that vary. `entry` is `run` without the seed."""

    run: str
    entry: str
    site: str

    def __str__(self) -> str:
        return f"{self.run} at {self.site}" if self.site else self.run


class Result(NamedTuple):
    """`rows` is a hash of the validation rows."""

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
    earlier: bool = False  # it was finished before this sweep came to it


@dataclass(frozen=True)
class Worker:
    """Runs jobs into the sweep's folder, in whichever process a launcher puts it."""

    folder: Path
    model: str  # of the jobs that name none
    swept: list[str]
    rank_by: str
    token: str  # of this sweep: the next one reads the files anew
    report: Callable[[Outcome], None]

    def data(self, job: Job) -> RunData:
        data = _load(json.dumps(job.source_keys), self.token)
        if isinstance(data, Exception):
            raise data.with_traceback(None)
        return data

    def run(self, job: Job, folder: Path) -> bool:
        """Run the job unless it is finished, and say whether it was. A failure is recorded."""
        with locked(folder):
            if is_finished(folder):
                return True
            _exempt_libraries_from_collection()
            try:
                PreparedRun(job, folder, self.data(job)).execute()
            except Exception as error:
                record_failure(job, folder, cause_of(error))
        # A Trainer's cycles hold the job's arrays, and Python would let hundreds of them pile up.
        gc.collect()
        return False

    def outcome(self, ticket: Ticket, earlier: bool = False) -> Outcome:
        number, words, job, folder = ticket
        record, label = read_record(folder), self.label(words, job.config["name"])
        if record.get("status") != "finished":
            return Outcome(number, label, folder.name, error=record.get("error") or NO_RESULTS)
        # A million outcomes may be held, so each keeps only what the ranking needs.
        scores, kept = read_scores(folder), ("n", "rmse", "rmse_peak", "skill", self.rank_by)
        validation, test = (
            {name: value for name, value in scores.get(split, {}).items() if name in kept}
            for split in ("validation", "test")
        )
        result = Result(validation, test, record["validation_rows"], record.get("unit", GHI.unit))
        return Outcome(number, label, folder.name, result, earlier=earlier)

    def label(self, words: list[str], name: str | None = None) -> Label:
        """`name` is the job's, where it could be composed."""
        typed = dict(map(key_and_value, words))
        name, model = name or typed.get("name"), typed.get("model", self.model)
        site = [
            typed[key] if key == "data.site" else f"{key}={typed[key]}"
            for key in self.swept
            if key in typed and SITE_KEY.fullmatch(key)
        ]
        settings = [key for key in self.swept if key != "seed"]
        run, entry = (short_name(name, model, typed, keys) for keys in (self.swept, settings))
        return Label(run, entry, " ".join(site))


def is_finished(folder: Path) -> bool:
    whole = all((folder / name).is_file() for name in (*RESULTS, "model/model.json"))
    return whole and read_record(folder).get("status") == "finished"


def record_failure(job: Job, folder: Path, cause: str) -> None:
    record = Record(job, folder)
    record.content |= read_record(folder)
    record.write(status="failed", error=cause)


@cache
def _exempt_libraries_from_collection() -> None:
    """Once in a process. Walking their objects would make each collection outlast a quick job."""
    gc.freeze()


@lru_cache(maxsize=3)
def _load(keys: str, token: str) -> RunData | Exception:
    """The data, or the error, so that a bad file is not read again for each job."""
    try:
        return RunData.load(json.loads(keys))
    except HeliocastError as error:
        return error
