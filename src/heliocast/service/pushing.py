"""Measurements that a logger sends to the service, which keeps them in the site's folder.

They go into `pushed-2024-06.csv` and so on, a file for each month in UTC, where the site's
`Reader` finds them like any other file. A time has one row, however often it is sent.
"""

import os
import shutil
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import pandas as pd
from filelock import FileLock
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.core.files import write_text
from heliocast.core.settings import parse_names
from heliocast.core.source import Source
from heliocast.data.findings import Findings
from heliocast.data.measurements.files import read_files
from heliocast.data.read_spec import ReadSpec
from heliocast.data.reader import Reader
from heliocast.data.tables.files import NoFilesError, list_files
from heliocast.service.schedule import Service

MAX_BODY_BYTES = 2**20
MAX_ROWS = 10_000  # the most in one request
MAX_REQUESTS_A_MINUTE = 60  # the most for one site
MAX_ROWS_A_MONTH = 300_000  # enough for a row every ten seconds
MAX_AHEAD = 10 * MINUTE  # a row may lie this far in the future, as a logger's clock may be fast
MAX_AGE_YEARS = 20  # a logger that has lost its clock starts in 1970 or 2000
MAX_VALUE = 1e15
LOCK_SECONDS = 10  # the longest wait for another request, or another service, that is writing
PROBE_VALUE = 1.234  # the value of a trial row, which must be read back unchanged


class Measurement(BaseModel):
    model_config = ConfigDict(extra="forbid")

    time: AwareDatetime
    value: Annotated[float, Field(strict=True, ge=-MAX_VALUE, le=MAX_VALUE)]


MEASUREMENTS = TypeAdapter(list[Measurement])
RULES = {
    "time": "time must have its offset, as 2024-06-01T10:15:00+02:00 has, or be Unix time",
    "value": "value must be a number. Leave out a row that has none",
}
SHAPE = 'send JSON such as [{"time": "2024-06-01T10:15:00Z", "value": 1.5}], with no other keys'


class PushError(Exception):
    """A request is refused with this HTTP status. The message never repeats what was sent."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Inbox:
    """Checks and stores what is pushed for the sites of a service. Threads share it."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._requests: dict[str, deque[pd.Timestamp]] = defaultdict(
            partial(deque, maxlen=MAX_REQUESTS_A_MINUTE)
        )
        self._counting = threading.Lock()
        self._readable: set[Source] = set()

    def admit(self, name: str) -> None:
        """Count a request for this site, or refuse it if there have been too many."""
        now = self._service.now()
        with self._counting:
            times = self._requests[name]
            if len(times) == times.maxlen and abs(now - times[0]) < MINUTE:
                raise PushError(
                    429,
                    f"A site takes {MAX_REQUESTS_A_MINUTE} requests a minute. Wait, and send "
                    "several rows at a time.",
                )
            times.append(now)

    def store(self, name: str, body: bytes) -> dict[str, int]:
        """Put the rows on the disk, and count those that are `new`, `repeated` and `corrected`."""
        rows = _parse_rows(body, self._service.now())
        source = self._readable_source(name)
        folder = Path(str(source.path))
        by_month = defaultdict(list)
        for time, value in rows:
            by_month[time[: len("2024-06")]].append((time, value))

        counts = Counter(new=0, repeated=0, corrected=0)
        try:
            with FileLock(folder / ".pushed.lock", timeout=LOCK_SECONDS):
                for month, its_rows in by_month.items():
                    counts.update(_add_rows(folder / f"pushed-{month}.csv", its_rows, source))
                _sync_folder(folder)
        except (HeliocastError, OSError, UnicodeError) as error:
            raise PushError(507, f"The rows are not stored. Send them again. {error}") from None
        return dict(counts)

    def _readable_source(self, name: str) -> Source:
        """The site's settings, if they will read a pushed file as it is meant."""
        service = self._service
        if name in service.portfolios:
            raise PushError(409, "This is a portfolio's total. Send the rows of each plant.")
        try:
            reader = service.forecaster_for(name).reader({**service.keys, "site": name})
            source = reader.settings
            if not (source.path and Path(source.path).is_dir()):
                raise HeliocastError("Make a folder for them, and name it with data.path.")
            if source not in self._readable:
                _require_readable(reader, service.now())
                self._readable.add(source)
        except (HeliocastError, OSError) as error:
            raise PushError(409, f"This site cannot take rows of time and value. {error}") from None
        return source


def _parse_rows(body: bytes, now: pd.Timestamp) -> list[tuple[str, str]]:
    """Each row's time and value, as they are written. One wrong row refuses them all."""
    try:
        measurements = MEASUREMENTS.validate_json(body)
    except ValidationError as error:
        place = error.errors()[0]["loc"]
        where = f"Row {int(place[0]) + 1}" if place else "This is no list of rows"
        rule = RULES.get(str(place[-1]), SHAPE) if place else SHAPE
        raise PushError(422, f"{where}: {rule}.") from None
    if len(measurements) > MAX_ROWS:
        raise PushError(413, f"A request takes {MAX_ROWS:,} rows. Send them in parts.")

    earliest = (now - pd.DateOffset(years=MAX_AGE_YEARS)).to_pydatetime(warn=False)
    latest = (now + MAX_AHEAD).to_pydatetime(warn=False)
    for number, measurement in enumerate(measurements, 1):
        if not earliest <= measurement.time <= latest:
            raise PushError(
                422,
                f"Row {number}: its time is in the future, or over {MAX_AGE_YEARS} years ago. "
                "Check the logger's clock and its offset.",
            )
    return [_as_text(each) for each in measurements]


def _as_text(measurement: Measurement) -> tuple[str, str]:
    # With six decimals, no reader can take the point for a separator of thousands.
    return f"{measurement.time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}", f"{measurement.value:.6f}"


def _add_rows(file: Path, rows: Iterable[tuple[str, str]], source: Source) -> Counter[str]:
    """Write a month's file anew with these rows in it, if any is new or corrected."""
    stored = {}
    if file.exists():
        for line in file.read_text("utf-8").splitlines()[1:]:
            time, _, value = line.partition(",")
            stored[time] = value

    counts: Counter[str] = Counter()
    for time, value in rows:
        if time not in stored:
            counts["new"] += 1
        elif stored[time] == value:
            counts["repeated"] += 1
        else:
            counts["corrected"] += 1
        stored[time] = value
    if len(stored) > MAX_ROWS_A_MONTH:
        raise PushError(413, f"A month takes {MAX_ROWS_A_MONTH:,} rows. Log less often.")

    if counts["new"] or counts["corrected"]:
        lines = (f"{time},{stored[time]}\n" for time in sorted(stored))
        write_text(file, _header(source) + "".join(lines))
    return counts


def _header(source: Source) -> str:
    """A pushed file's header line, with the column names that the site's settings look for."""
    time = source.time[0] if source.time and len(source.time) == 1 else "time"
    columns = [time, source.power or source.ghi or "ghi"]
    return pd.DataFrame(columns=columns).to_csv(index=False, lineterminator="\n")


def _sync_folder(folder: Path) -> None:
    """Flush the folder to the disk. Only then does a file's new name outlast a power cut."""
    if os.name == "posix":  # Windows cannot open a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _require_readable(reader: Reader, now: pd.Timestamp) -> None:
    """Check that the site's settings read a pushed row correctly.

    Settings that were made for an export may misread the row, or refuse the whole folder for it.
    So a trial row is read in a temporary folder, beside a copy of the site's last file.
    """
    source = reader.settings
    if source.power and not source.unit:
        raise HeliocastError("Say which unit they are in with data.unit.")
    if len(parse_names(source.power or "")) > 1:
        raise HeliocastError("It adds up several meters. Name one meter, and send their sum.")
    probe = Measurement(time=(now + 2 * DAY).floor("D"), value=PROBE_VALUE)
    with TemporaryDirectory() as trial:
        with suppress(NoFilesError):
            others = list_files(str(source.path), wanted=lambda file: "pushed-" not in file.name)
            shutil.copy(others[-1], trial)
        _add_rows(Path(trial, "pushed-trial.csv"), [_as_text(probe)], source)
        spec = ReadSpec.for_measurements(reader.source, reader.saved)
        samples = read_files(trial, spec, True, Findings())

    is_probe = pd.to_datetime(samples.values["timestamp"], utc=True) == probe.time
    found = samples.values.loc[is_probe, "value"]
    if found.tolist() != [PROBE_VALUE]:
        raise HeliocastError("Its settings would misread them, as data.ignore_offset does.")
