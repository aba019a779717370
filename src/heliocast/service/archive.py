"""Every forecast as it was issued, and each retraining's outcome, in one SQLite file.

Users keep this file for years: a change to `SCHEMA` or to `packing` needs a new `VERSION` and a
migration. It uses a rollback journal and no write-ahead log, so that it stays a single file, which
can be copied, and read on a full disk. Each call has a connection of its own, so threads and
processes can share an archive.
"""

import hashlib
import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path
from heliocast.core.settings import tuples
from heliocast.data.site_data import station_from
from heliocast.features.task import Task
from heliocast.forecast.engine import Provenance
from heliocast.forecast.result import Forecast, ForecastWarning, Setup
from heliocast.service.packing import pack, unpack

VERSION = 1
APPLICATION_ID = int.from_bytes(b"HLCS")
SQLITE_HEADER = b"SQLite format 3\0"
SUFFIXES = (".db", ".sqlite", ".sqlite3")
BUSY_SECONDS = 30
FOREVER = 2**62
# Times are seconds since 1970 in UTC. `texts` holds the JSON that many forecasts have in common.
SCHEMA = (
    "CREATE TABLE texts (id INTEGER PRIMARY KEY, text TEXT NOT NULL UNIQUE)",
    """CREATE TABLE setups (
        site TEXT NOT NULL, model_id TEXT NOT NULL, setup TEXT NOT NULL,
        PRIMARY KEY (site, model_id))""",
    """CREATE TABLE forecasts (
        id INTEGER PRIMARY KEY,
        site TEXT NOT NULL,
        issue_time INTEGER NOT NULL,
        model_id TEXT NOT NULL,
        digest INTEGER NOT NULL,
        warnings INTEGER NOT NULL REFERENCES texts,
        layouts INTEGER NOT NULL REFERENCES texts,
        intervals BLOB NOT NULL,
        totals BLOB NOT NULL,
        UNIQUE (site, issue_time, digest))""",
    """CREATE TABLE retrainings (
        id INTEGER PRIMARY KEY,
        base_id TEXT NOT NULL, time INTEGER NOT NULL, outcome TEXT NOT NULL,
        message TEXT NOT NULL, model_id TEXT, folder TEXT)""",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)


class Retraining(NamedTuple):
    """One attempt to replace a model.

    Attributes:
        base_id: The id of the model that `run=` names, from which the retrained ones descend.
        outcome: `taken`, `rejected`, `skipped` or `failed`.
        model_id, folder: Of a model that was taken. The folder is a name within `Archive.models`.
    """

    base_id: str
    time: pd.Timestamp
    outcome: str
    message: str
    model_id: str | None = None
    folder: str | None = None


class Archive:
    """Opens the file, which `create` allows to be new. Every failure is a `HeliocastError`."""

    def __init__(self, path: str | Path, create: bool = False) -> None:
        self.path = as_path("archive", path).absolute()
        self.models = self.path.with_name(f"{self.path.stem}-models")
        if not create and not self.path.is_file():
            raise HeliocastError(f"There is no archive {self.path}. Check its name.")
        with self._connection(create=create) as db:
            if self._is_ready(db):
                return
            if not create:
                raise HeliocastError(f"The archive {self.path} holds no forecast yet.")
            db.execute("BEGIN IMMEDIATE")
            if not self._is_ready(db):  # another process may have come first
                for statement in SCHEMA:
                    db.execute(statement)
            db.execute("COMMIT")

    def add(self, forecasts: Iterable[Forecast]) -> int:
        """Store all of them or none, and give the number that were new.

        A forecast is new unless one with its site, issue time, model and values is stored.
        """
        rows = [_row(forecast) for forecast in forecasts]
        added = 0
        with self._connection() as db:
            db.execute("BEGIN IMMEDIATE")
            for row in rows:
                known = "SELECT 1 FROM forecasts WHERE site = ? AND issue_time = ? AND digest = ?"
                if db.execute(known, (row["site"], row["issue_time"], row["digest"])).fetchone():
                    continue
                db.execute(
                    """INSERT INTO setups VALUES (:site, :model_id, :setup)
                    ON CONFLICT (site, model_id) DO UPDATE SET setup = :setup
                    WHERE setup != :setup""",
                    row,
                )
                db.execute(
                    """INSERT INTO forecasts VALUES (NULL, :site, :issue_time, :model_id, :digest,
                    :warnings, :layouts, :intervals, :totals)""",
                    row | {name: _text_id(db, row[name]) for name in ("warnings", "layouts")},
                )
                added += 1
            db.execute("COMMIT")
        return added

    def sites(self) -> list[str]:
        with self._connection() as db:
            return [site for (site,) in db.execute("SELECT DISTINCT site FROM setups ORDER BY 1")]

    def setups(self, site: str) -> dict[str, Setup]:
        """The models that have forecast this site, by their ids, the oldest first."""
        with self._connection() as db:
            query = "SELECT model_id, setup FROM setups WHERE site = ? ORDER BY rowid"
            return {model_id: _setup(text) for model_id, text in db.execute(query, (site,))}

    def latest(self, site: str, until: pd.Timestamp | None = None) -> Forecast | None:
        """The last forecast with an issue time up to `until`, in its last revision."""
        with self._connection() as db:
            found = db.execute(
                """SELECT issue_time, setup, warned.text, laid.text, intervals, totals
                FROM forecasts JOIN setups USING (site, model_id)
                JOIN texts warned ON warned.id = warnings JOIN texts laid ON laid.id = layouts
                WHERE site = ? AND issue_time <= ?
                ORDER BY issue_time DESC, forecasts.id DESC LIMIT 1""",
                (site, FOREVER if until is None else _second(until)),
            ).fetchone()
            if found is None:
                return None
            second, setup, warnings, layouts, *blobs = found
            table, totals = (
                unpack(layout, [blob], [second])
                for layout, blob in zip(json.loads(layouts), blobs, strict=True)
            )
            messages = tuple(ForecastWarning(*each) for each in json.loads(warnings))
            return Forecast(_setup(setup), _instant(second), table, totals, messages)

    def forecasts(self, site: str, since: pd.Timestamp | None = None) -> pd.DataFrame:
        """A site's forecast tables as one, with the column `model_id`.

        Where a run issued twice for one time, as when data came late, the first one counts: the
        second may have known more than could be known then.
        """
        return self._tables("intervals", site, since)

    def totals(self, site: str, since: pd.Timestamp | None = None) -> pd.DataFrame:
        """The daily totals of those forecasts."""
        return self._tables("totals", site, since)

    def record(self, retraining: Retraining) -> None:
        with self._connection() as db:
            values = retraining._asdict() | {"time": _second(retraining.time)}
            db.execute(
                """INSERT INTO retrainings
                VALUES (NULL, :base_id, :time, :outcome, :message, :model_id, :folder)""",
                values,
            )

    def retrainings(self, base_id: str) -> list[Retraining]:
        """The attempts on that model and its descendants, the oldest first."""
        with self._connection() as db:
            rows = db.execute(
                """SELECT time, outcome, message, model_id, folder FROM retrainings
                WHERE base_id = ? ORDER BY id""",
                (base_id,),
            )
            return [Retraining(base_id, _instant(time), *rest) for time, *rest in rows]

    def _tables(self, column: str, site: str, since: pd.Timestamp | None) -> pd.DataFrame:
        runs = {model_id: setup.run for model_id, setup in self.setups(site).items()}
        with self._connection() as db:
            # Fetched at once, because a writer waits for as long as a query is open.
            rows = db.execute(
                f"""SELECT model_id, layouts, issue_time, {column} FROM forecasts
                WHERE site = ? AND issue_time >= ? ORDER BY issue_time, id""",
                (site, -FOREVER if since is None else _second(since)),
            ).fetchall()
            firsts: dict[tuple[str | None, int], Any] = {}
            for row in rows:
                firsts.setdefault((runs.get(row[0]), row[2]), row)
            ordered, tables = sorted(firsts.values(), key=lambda row: row[:2]), []
            for (model_id, layouts), alike in groupby(ordered, lambda row: row[:2]):
                (text,) = db.execute("SELECT text FROM texts WHERE id = ?", (layouts,)).fetchone()
                _, _, seconds, blobs = zip(*alike, strict=True)
                table = unpack(json.loads(text)[column == "totals"], blobs, seconds)
                tables.append(table.assign(model_id=pd.Series(model_id, table.index, "category")))
        if not tables:
            return pd.DataFrame()
        return pd.concat(tables).sort_values("issue_time", kind="stable", ignore_index=True)

    def _is_ready(self, db: sqlite3.Connection) -> bool:
        """False for an empty database. One that is not an archive of a known version raises."""
        application, version, tables = db.execute(
            """SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)
            FROM pragma_application_id, pragma_user_version"""
        ).fetchone()
        if application != APPLICATION_ID and (tables or application):
            raise HeliocastError(f"{self.path} is another program's database. Name another file.")
        if version > VERSION:
            raise HeliocastError(
                f"The archive {self.path} has schema version {version}, from a newer Heliocast; "
                f"this one reads up to version {VERSION}. Upgrade Heliocast."
            )
        return bool(tables)

    @contextmanager
    def _connection(self, create: bool = False) -> Iterator[sqlite3.Connection]:
        """Closing it rolls back whatever was not committed."""
        address = f"{self.path.as_uri()}?mode={'rwc' if create else 'rw'}"
        try:
            if create:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            db = sqlite3.connect(address, BUSY_SECONDS, isolation_level=None, uri=True)
            with closing(db):
                yield db
        except (sqlite3.OperationalError, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise HeliocastError(
                f"Cannot use the archive {self.path}: {cause}. Check that its disk has room, and "
                "that its folder can be written."
            ) from None
        except (sqlite3.Error, zlib.error) as error:
            raise HeliocastError(
                f"{self.path} is damaged, or is no archive ({error}). Restore it from a backup, "
                "or name another file."
            ) from None


def is_archive(name: str) -> bool:
    """Whether it is a SQLite file, or is named as one."""
    try:
        path = Path(name).expanduser()
        if path.suffix.lower() in SUFFIXES or not path.is_file():
            return path.suffix.lower() in SUFFIXES and not path.is_dir()
        with path.open("rb") as file:
            return file.read(len(SQLITE_HEADER)) == SQLITE_HEADER
    except (OSError, RuntimeError, ValueError):
        return False


def _row(forecast: Forecast) -> dict[str, Any]:
    second = _second(forecast.issue_time)
    (layout, intervals), (totals_layout, totals) = (
        pack(table, second) for table in (forecast.table, forecast.totals)
    )
    layouts = json.dumps([layout, totals_layout])
    content = (forecast.model_id + layouts).encode() + intervals + totals
    return {
        "site": forecast.site.name,
        "issue_time": second,
        "model_id": forecast.model_id,
        "digest": int.from_bytes(hashlib.sha256(content).digest()[:6]),
        "warnings": json.dumps(forecast.warnings),
        "layouts": layouts,
        "intervals": intervals,
        "totals": totals,
        "setup": json.dumps(asdict(forecast.setup)),
    }


def _text_id(db: sqlite3.Connection, text: str) -> int:
    db.execute("INSERT OR IGNORE INTO texts (text) VALUES (?)", (text,))
    return db.execute("SELECT id FROM texts WHERE text = ?", (text,)).fetchone()[0]


def _setup(text: str) -> Setup:
    content = json.loads(text)
    return Setup(
        content["run"],
        Provenance(**content["provenance"]),
        Task(**tuples(content["task"])),
        station_from(content["station"]),
    )


def _second(instant: pd.Timestamp) -> int:
    return int(instant.timestamp())


def _instant(second: int) -> pd.Timestamp:
    return pd.Timestamp(second, unit="s", tz="UTC").as_unit("us")
