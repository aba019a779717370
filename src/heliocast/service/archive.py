"""The archive: every forecast as it was issued, and each retraining's outcome, in one SQLite file.

Users keep this file for years: a change to `SCHEMA` or to `pack` needs a new `VERSION` and a
migration. It uses a rollback journal and no write-ahead log, so that it stays a single file, which
can be copied, and read on a full disk. Each call has a connection of its own, so threads and
processes can share an archive.
"""

import hashlib
import json
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path, PurePath
from textwrap import shorten
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.clock import require_timezone
from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path
from heliocast.core.settings import tuples
from heliocast.data.site_data import station_from
from heliocast.features.task import Task
from heliocast.forecast.engine import Provenance
from heliocast.forecast.result import Forecast, ForecastWarning, Setup

VERSION = 1
APPLICATION_ID = int.from_bytes(b"HLCS")
SQLITE_HEADER = b"SQLite format 3\0"
SUFFIXES = (".db", ".sqlite", ".sqlite3")
BUSY_SECONDS = 30
THINNED_TO_SECONDS = 6 * 3600  # `thin` keeps one old forecast in each period of this length
FOREVER = 2**62  # seconds
DIGEST_BYTES = 6
MAX_CAUSE_LENGTH = 100  # characters. SQLite may quote a whole damaged text.
# The starts of SQLite's names for its errors. Any other error means that the file is damaged.
LOCKED = ("SQLITE_BUSY", "SQLITE_LOCKED")
CANNOT_USE = ("SQLITE_CANTOPEN", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_PERM", "SQLITE_READONLY")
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
# This table is made when it is first written to. Nothing else needs it, so `VERSION` stays.
SITES_OF_RETRAININGS = """CREATE TABLE IF NOT EXISTS retraining_sites (
    id INTEGER PRIMARY KEY REFERENCES retrainings, sites TEXT NOT NULL)"""

# For each column of a packed table: its name, its kind, and the labels that a text's codes mean.
Layout = list[list[Any]]
WORD_BYTES = 4
DAY_COLUMN = "day"
KIND_OF_DTYPE = {"f": "float", "i": "int", "u": "int", "b": "bool", "M": "time"}


class Retraining(NamedTuple):
    """One attempt to replace a model.

    Attributes:
        base_id: The id of the model that the user chose, from which the retrained ones descend.
        outcome: `taken` (the new model is in use), `rejected`, `skipped`, `failed`, or `unread` for
            a site whose files could not be read.
        model_id, folder: Those of a model that was taken. The folder is within `Archive.models`.
        sites: The sites that the attempt was for. None stands for all.
    """

    base_id: str
    time: pd.Timestamp
    outcome: str
    message: str
    model_id: str | None = None
    folder: str | None = None
    sites: tuple[str, ...] | None = None

    def concerns(self, names: Sequence[str]) -> bool:
        """Whether it was for any of these sites."""
        return any(self.sites is None or name in self.sites for name in names)


class Archive:
    """An archive's file. Every failure to use it raises a `HeliocastError`.

    Args:
        create: Whether to make the file if there is none.

    Attributes:
        models: The folder beside the file that holds the retrained models.
    """

    def __init__(self, path: str | Path, create: bool = False) -> None:
        self.path = as_path("archive", path).absolute()
        self.models = self.path.with_name(f"{self.path.stem}-models")
        if not create and not self.path.is_file():
            raise HeliocastError(f"There is no archive {self.path}. Check its name.")
        with self._connection(create=create) as db:
            if self._has_tables(db):
                return
            if not create:
                raise HeliocastError(f"The archive {self.path} holds no forecast yet.")
            db.execute("BEGIN IMMEDIATE")
            if not self._has_tables(db):  # another process may have come first
                for statement in SCHEMA:
                    db.execute(statement)
            db.execute("COMMIT")

    def add(self, forecasts: Iterable[Forecast]) -> int:
        """Store all the forecasts or none, and give the number that were new.

        A forecast is new unless one with its site, issue time, model and values is stored.
        """
        rows = [_as_row(forecast) for forecast in forecasts]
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
        """The names of the sites that have a forecast, in order."""
        with self._connection() as db:
            return [site for (site,) in db.execute("SELECT DISTINCT site FROM setups ORDER BY 1")]

    def setups(self, site: str) -> dict[str, Setup]:
        """The models that have forecast this site, by their ids, the oldest first."""
        with self._connection() as db:
            query = "SELECT model_id, setup FROM setups WHERE site = ? ORDER BY rowid"
            return {model_id: _parse_setup(text) for model_id, text in db.execute(query, (site,))}

    def latest(
        self,
        site: str,
        until: pd.Timestamp | None = None,
        models: Collection[str] | None = None,
    ) -> Forecast | None:
        """The last forecast with an issue time up to `until`, in its last revision.

        Args:
            models: The ids of the models to consider. Default: all.
        """
        models = self.setups(site) if models is None else models
        with self._connection() as db:
            found = db.execute(
                f"""SELECT issue_time, model_id, digest, setup, warned.text, laid.text,
                    intervals, totals
                FROM forecasts JOIN setups USING (site, model_id)
                JOIN texts warned ON warned.id = warnings JOIN texts laid ON laid.id = layouts
                WHERE site = ? AND issue_time <= ? AND model_id IN ({_placeholders(models)})
                ORDER BY issue_time DESC, forecasts.id DESC LIMIT 1""",
                (site, FOREVER if until is None else _to_seconds(until), *models),
            ).fetchone()
            if found is None:
                return None
            issued, model_id, digest, setup, warnings, layouts, intervals, totals = found
            if digest != _digest(model_id, layouts, intervals, totals):
                raise ValueError("a forecast does not match its checksum")
            intervals_layout, totals_layout = json.loads(layouts)
            return Forecast(
                setup=_parse_setup(setup),
                issue_time=_from_seconds(issued),
                table=unpack(intervals_layout, [intervals], [issued]),
                totals=unpack(totals_layout, [totals], [issued]),
                warnings=tuple(ForecastWarning(*each) for each in json.loads(warnings)),
            )

    def forecasts(
        self, site: str, since: pd.Timestamp | None = None, models: Collection[str] | None = None
    ) -> pd.DataFrame:
        """A site's forecast tables as one, with the column `model_id`.

        Where a run issued twice for one time, as when data came late, the first one counts: the
        second may have known more than could be known then.

        Args:
            models: The ids of the models to consider. Default: all.
        """
        return self._tables("intervals", site, since, models)

    def totals(
        self, site: str, since: pd.Timestamp | None = None, models: Collection[str] | None = None
    ) -> pd.DataFrame:
        """As `forecasts`, but with each day's energy in place of the intervals."""
        return self._tables("totals", site, since, models)

    def thin(self, site: str, before: pd.Timestamp, models: Collection[str]) -> int:
        """Delete these models' old forecasts of a site, but for each one's first in every 6 hours.

        New forecasts reuse the room that this frees. Returns the number that were deleted.
        """
        old = f"site = ? AND issue_time < ? AND model_id IN ({_placeholders(models)})"
        values = (site, _to_seconds(before), *models)
        with self._connection() as db:
            deleted = db.execute(
                f"""DELETE FROM forecasts WHERE {old} AND id NOT IN (
                    SELECT min(id) FROM forecasts WHERE {old}
                    GROUP BY model_id, issue_time / {THINNED_TO_SECONDS})""",
                (*values, *values),
            )
            return deleted.rowcount

    def record(self, *retrainings: Retraining) -> None:
        """Store the outcomes of an attempt to replace a model: all of them, or none."""
        with self._connection() as db:
            db.execute("BEGIN IMMEDIATE")
            for retraining in retrainings:
                added = db.execute(
                    """INSERT INTO retrainings
                    VALUES (NULL, :base_id, :time, :outcome, :message, :model_id, :folder)""",
                    retraining._asdict() | {"time": _to_seconds(retraining.time)},
                )
                if retraining.sites is not None:
                    db.execute(SITES_OF_RETRAININGS)
                    sites = (added.lastrowid, json.dumps(retraining.sites))
                    db.execute("INSERT OR REPLACE INTO retraining_sites VALUES (?, ?)", sites)
            db.execute("COMMIT")

    def retrainings(self, base_id: str) -> list[Retraining]:
        """The attempts on that model and its descendants, the oldest first."""
        with self._connection() as db:
            rows = db.execute(
                """SELECT id, time, outcome, message, model_id, folder FROM retrainings
                WHERE base_id = ? ORDER BY id""",
                (base_id,),
            ).fetchall()
            sites = {}
            if db.execute("SELECT 1 FROM sqlite_master WHERE name = 'retraining_sites'").fetchall():
                for number, names in db.execute("SELECT id, sites FROM retraining_sites"):
                    sites[number] = tuple(json.loads(names))
            return [
                Retraining(base_id, _from_seconds(time), *rest)._replace(sites=sites.get(number))
                for number, time, *rest in rows
            ]

    def _tables(
        self, column: str, site: str, since: pd.Timestamp | None, models: Collection[str] | None
    ) -> pd.DataFrame:
        """The packed tables in `column`, which is `intervals` or `totals`, as one table."""
        run_of_model = {model_id: setup.run for model_id, setup in self.setups(site).items()}
        with self._connection() as db:
            # Fetched at once, because a writer waits for as long as a query is open.
            rows = db.execute(
                f"""SELECT model_id, layouts, issue_time, {column} FROM forecasts
                WHERE site = ? AND issue_time >= ? ORDER BY issue_time, id""",
                (site, -FOREVER if since is None else _to_seconds(since)),
            ).fetchall()

            # Tables of one model and layout are unpacked together, which is far quicker.
            alike: dict[tuple[str, int], dict[int, bytes]] = defaultdict(dict)
            seen = set()
            for model_id, layouts_id, issued, packed in rows:
                issue = (run_of_model.get(model_id), issued)
                if issue not in seen and (models is None or model_id in models):
                    seen.add(issue)
                    alike[model_id, layouts_id][issued] = packed

            tables = []
            for (model_id, layouts_id), by_time in sorted(alike.items()):
                query = "SELECT text FROM texts WHERE id = ?"
                (layouts,) = db.execute(query, (layouts_id,)).fetchone()
                intervals_layout, totals_layout = json.loads(layouts)
                layout = totals_layout if column == "totals" else intervals_layout
                table = unpack(layout, list(by_time.values()), list(by_time))
                tables.append(table.assign(model_id=pd.Series(model_id, table.index, "category")))
        if not tables:
            return pd.DataFrame()
        return pd.concat(tables).sort_values("issue_time", kind="stable", ignore_index=True)

    def _has_tables(self, db: sqlite3.Connection) -> bool:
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
        """A connection. Closing it rolls back whatever was not committed.

        Whatever goes wrong within it, also in parsing what was read, becomes a `HeliocastError`.
        """
        address = f"{sqlite_uri(self.path)}?mode={'rwc' if create else 'rw'}"
        try:
            if create:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            db = sqlite3.connect(address, BUSY_SECONDS, isolation_level=None, uri=True)
            with closing(db):
                yield db
        except HeliocastError:
            raise
        except (OSError, sqlite3.Error, zlib.error, ValueError, LookupError, TypeError) as error:
            raise HeliocastError(self._explain(error)) from None

    def _explain(self, error: Exception) -> str:
        """The cause of a failure, and what to do about it."""
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(LOCKED):
            return (
                f"The archive {self.path} has been locked by another program for {BUSY_SECONDS:g} "
                "seconds. Close that program, such as a database browser with unsaved changes."
            )
        if isinstance(error, OSError) or code.startswith(CANNOT_USE):
            cause = getattr(error, "strerror", None) or error
            return (
                f"Cannot use the archive {self.path}: {cause}. Check that its disk has room, and "
                "that its folder can be written."
            )
        return (
            f"{self.path} is damaged, or is no archive ({shorten(str(error), MAX_CAUSE_LENGTH)}). "
            "Restore it from a backup, or name another file."
        )


def sqlite_uri(path: PurePath) -> str:
    """An absolute path as SQLite takes it. A share's server must be in the URI's path."""
    uri = path.as_uri()
    if uri.startswith("file:///"):
        return uri
    return uri.replace("file://", "file:////", 1)


def read_archive(path: str | Path, totals: bool = False) -> pd.DataFrame:
    """Every forecast in an archive, as it was first issued.

    Args:
        path: The file that `serve` or `predict archive=` has written.
        totals: Give each day's energy, in place of the intervals.

    Returns:
        A forecast table with the further column `model_id`, by site and issue time. A portfolio's
        total has its group as `site`, and the number of its `plants`. `observed` is empty.
    """
    archive = Archive(path)
    read = archive.totals if totals else archive.forecasts
    tables = [table for table in map(read, archive.sites()) if len(table)]
    if not tables:
        return pd.DataFrame(columns=["run", "model", "site", "issue_time", "forecast", "model_id"])
    return pd.concat(tables, ignore_index=True)


def is_archive(name: str) -> bool:
    """Whether it is a SQLite file, or is named as one."""
    try:
        path = Path(name).expanduser()
        if path.suffix.lower() in SUFFIXES:
            return not path.is_dir()
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(SQLITE_HEADER)) == SQLITE_HEADER
    except (OSError, RuntimeError, ValueError):
        return False


def _as_row(forecast: Forecast) -> dict[str, Any]:
    """What the tables `forecasts`, `setups` and `texts` store of a forecast."""
    issued = _to_seconds(forecast.issue_time)
    intervals_layout, intervals = pack(forecast.table, issued)
    totals_layout, totals = pack(forecast.totals, issued)
    layouts = json.dumps([intervals_layout, totals_layout])
    return {
        "site": forecast.site.name,
        "issue_time": issued,
        "model_id": forecast.model_id,
        "digest": _digest(forecast.model_id, layouts, intervals, totals),
        "warnings": json.dumps(forecast.warnings),
        "layouts": layouts,
        "intervals": intervals,
        "totals": totals,
        "setup": json.dumps(asdict(forecast.setup)),
    }


def _digest(model_id: str, layouts: str, intervals: bytes, totals: bytes) -> int:
    """A hash of a forecast's values, by which one that is issued twice is recognised."""
    content = (model_id + layouts).encode() + intervals + totals
    return int.from_bytes(hashlib.sha256(content).digest()[:DIGEST_BYTES])


def _placeholders(values: Collection[Any]) -> str:
    return ", ".join("?" * len(values))


def _text_id(db: sqlite3.Connection, text: str) -> int:
    """The text's id in the table `texts`, to which it is added if it is new."""
    db.execute("INSERT OR IGNORE INTO texts (text) VALUES (?)", (text,))
    return db.execute("SELECT id FROM texts WHERE text = ?", (text,)).fetchone()[0]


def _parse_setup(text: str) -> Setup:
    """The inverse of `json.dumps(asdict(setup))`. A damaged text raises an error."""
    content = json.loads(text)
    try:
        station = station_from(content["station"])
        require_timezone(station.site.local_timezone, "its time zone")
    except HeliocastError as error:
        raise ValueError(str(error)) from None
    return Setup(
        run=content["run"],
        provenance=Provenance(**content["provenance"]),
        task=Task(**tuples(content["task"])),
        station=station,
        plants=tuple(content.get("plants", ())),
    )


def _to_seconds(instant: pd.Timestamp) -> int:
    return int(instant.timestamp())


def _from_seconds(second: int) -> pd.Timestamp:
    return pd.Timestamp(second, unit="s", tz="UTC").as_unit("us")


def pack(table: pd.DataFrame, issue_seconds: int) -> tuple[Layout, bytes]:
    """A small table as compressed bytes, and the layout that says what they mean.

    Every cell is a little-endian 32-bit word, so numbers keep seven digits. Times are counted in
    seconds from the issue time. The words are ordered by column, then by byte, then by row, which
    puts like bytes together for zlib.
    """
    layout = []
    all_words = np.empty((len(table.columns), len(table)), "<i4")
    for words, (name, column) in zip(all_words, table.items(), strict=True):
        kind = "date" if name == DAY_COLUMN else KIND_OF_DTYPE.get(column.dtype.kind, "text")
        labels = []
        if kind == "float":
            words.view("<f4")[:] = column.to_numpy()
        elif kind == "time":
            words[:] = np.asarray(column, dtype="M8[s]").astype(np.int64) - issue_seconds
        elif kind == "date":
            words[:] = np.array(column.tolist(), dtype="M8[D]").astype(np.int64)
        elif kind == "text":
            categorical = pd.Categorical(column)
            words[:] = categorical.codes
            labels = categorical.categories.tolist()
        else:
            words[:] = column.to_numpy()
        layout.append([name, kind, labels])
    by_byte = all_words.view(np.uint8).reshape(*all_words.shape, WORD_BYTES).transpose(0, 2, 1)
    return layout, zlib.compress(by_byte.tobytes())


def unpack(layout: Layout, packed: Sequence[bytes], issue_seconds: Sequence[int]) -> pd.DataFrame:
    """The inverse of `pack`, for several tables of one layout. It joins them in their order."""
    parts = [
        np.frombuffer(zlib.decompress(each), np.uint8).reshape(len(layout), WORD_BYTES, -1)
        for each in packed
    ]
    by_byte = np.concatenate(parts, axis=2)
    all_words = by_byte.transpose(0, 2, 1).copy().view("<i4")[..., 0]
    row_counts = [part.shape[2] for part in parts]
    issued = np.repeat(np.array(issue_seconds, np.int64), row_counts)
    columns: dict[str, Any] = {}
    for words, (name, kind, labels) in zip(all_words, layout, strict=True):
        if kind == "float":
            columns[name] = words.view("<f4").astype(float)
        elif kind == "time":
            instants = (issued + words).astype("M8[s]").astype("M8[us]")
            columns[name] = pd.DatetimeIndex(instants, tz="UTC")
        elif kind == "date":
            columns[name] = pd.array(words.astype("M8[D]").astype(str), dtype="str")
        elif kind == "text":
            columns[name] = pd.Categorical.from_codes(words, pd.Index(labels))
        elif kind == "bool":
            columns[name] = words.astype(bool)
        else:
            columns[name] = words.astype(np.int64)
    return pd.DataFrame(columns, copy=False)
