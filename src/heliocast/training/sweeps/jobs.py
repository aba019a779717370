"""One job of a sweep: its folder, whether it is done, and how it ended."""

import gc
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from heliocast.core.errors import HeliocastError
from heliocast.training.config import SITE_KEY, Job, key_and_value
from heliocast.training.record import Record, cause_of, identity, locked, read_record
from heliocast.training.run import RESULTS, Data, Run

NO_RESULTS = "It left no results."


class Ticket(NamedTuple):
    number: int
    words: list[str]
    job: Job
    folder: Path


class Scores(NamedTuple):
    n: int = 0
    rmse: float | None = None
    skill: float | None = None


class Outcome(NamedTuple):
    """How a job ended. `site` holds the swept keys that choose its site, `label` the others."""

    number: int
    label: str
    site: str
    folder: str
    error: str | None
    earlier: bool = False  # it was finished before this sweep came to it
    validation: Scores = Scores()
    test: Scores = Scores()
    rows: str = ""


@dataclass(frozen=True)
class Worker:
    """Runs jobs into the sweep's folder, in whichever process a launcher puts it."""

    folder: Path
    model: str  # of the jobs that name none
    swept: list[str]
    token: str  # of this sweep: the next one reads the files anew
    report: Callable[[Outcome], None]

    def data(self, job: Job) -> Data:
        data = _load(json.dumps(job.source_keys), self.token)
        if isinstance(data, Exception):
            raise data.with_traceback(None)
        return data

    def place(self, job: Job) -> Path:
        """The job's folder, named by its settings and data, so that no other job ever takes it."""
        unread = self._named(job, job.config["data"])
        try:
            data = self.data(job)
        except Exception:
            return unread
        data.announce()
        with suppress(OSError):  # the record of an attempt at which the data could not be read
            for name in ("run.json", ".lock"):
                (unread / name).unlink(missing_ok=True)
            unread.rmdir()
        return self._named(job, data.hash)

    def run(self, job: Job, folder: Path) -> bool:
        """Run the job unless it is finished, and say whether it was. A failure is recorded."""
        with locked(folder):
            if is_finished(folder):
                return True
            _exempt_libraries_from_collection()
            try:
                Run(job, folder, self.data(job)).execute()
            except Exception as error:
                record_failure(job, folder, cause_of(error))
        # A Trainer's cycles hold the job's arrays, and Python would let hundreds of them pile up.
        gc.collect()
        return False

    def outcome(self, ticket: Ticket, earlier: bool = False) -> Outcome:
        number, words, _, folder = ticket
        record = read_record(folder)
        if record.get("status") != "finished":
            return self.failure(number, words, record.get("error") or NO_RESULTS, folder.name)
        validation, test = (
            Scores(**record["scores"].get(split, {})) for split in ("validation", "test")
        )
        label, site = self._labels(words)
        rows = record["validation_rows"]
        return Outcome(number, label, site, folder.name, None, earlier, validation, test, rows)

    def failure(self, number: int, words: list[str], cause: str, folder: str = "") -> Outcome:
        return Outcome(number, *self._labels(words), folder, cause)

    def _labels(self, words: list[str]) -> tuple[str, str]:
        values = dict(map(key_and_value, words))
        label, site = [values.pop("model", self.model)], []
        for key in filter(values.__contains__, self.swept):
            if SITE_KEY.fullmatch(key):
                site.append(values[key] if key == "data.site" else f"{key}={values[key]}")
            else:
                label.append(f"{key.removeprefix('model.')}={values[key]}")
        return " ".join(label), " ".join(site)

    def _named(self, job: Job, data: Any) -> Path:
        return self.folder / "-".join([re.sub(r"\W", "_", job.model), identity(job, data)])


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
def _load(keys: str, token: str) -> Data | Exception:
    """The data, or the error, so that a bad file is not read again for each job."""
    try:
        return Data.load(json.loads(keys))
    except HeliocastError as error:
        return error
