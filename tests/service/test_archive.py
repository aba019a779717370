import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import pandas as pd
import pytest

from heliocast.core.errors import HeliocastError
from heliocast.forecast.result import ForecastWarning
from heliocast.service.archive import Archive, Retraining, sqlite_uri

SCHEMA_1 = Path(__file__).with_name("schema_1.db")
NOON = "2023-06-01 10:00"


@pytest.fixture
def archive(tmp_path):
    return Archive(tmp_path / "a folder?" / "forecasts.db", create=True)


def test_a_forecast_comes_back_as_it_was_issued(archive, issue):
    forecast = replace(issue(NOON), warnings=(ForecastWarning("stale", "Old data: 3 °C"),))
    archive.add([forecast])
    found = Archive(archive.path).latest("roof")
    for name in ("table", "totals"):
        pd.testing.assert_frame_equal(
            getattr(found, name), getattr(forecast, name), rtol=1e-6, check_dtype=False
        )
    assert (found.issue_time, found.warnings) == (forecast.issue_time, forecast.warnings)
    assert found.setup == forecast.setup
    assert found.model_id and len(found.totals) == 2
    assert archive.latest("roof", until=found.issue_time - pd.Timedelta("1s")) is None


def test_the_same_forecast_is_stored_once(archive, issue):
    assert archive.add([issue(NOON), issue("2023-06-01 11:00")]) == 2
    assert archive.add([issue("2023-06-01 10:20")]) == 0
    assert len(archive.forecasts("roof")) == 2 * 48


def test_a_revision_is_served_but_the_first_is_scored(archive, issue):
    first = issue(NOON)
    second = replace(first, table=first.table.assign(forecast=1.0))
    assert archive.add([first, second]) == 2
    assert (archive.latest("roof").table["forecast"] == 1).all()
    assert archive.forecasts("roof")["forecast"].tolist() == pytest.approx(first.table["forecast"])


def test_an_empty_table_is_stored(archive, issue):
    forecast = issue(NOON)
    archive.add([replace(forecast, table=forecast.table[:0], totals=forecast.totals[:0])])
    assert list(archive.latest("roof").table) == list(forecast.table)
    assert archive.forecasts("roof").empty


def test_it_is_compact(archive, issue):
    forecast, empty = issue(NOON), archive.path.stat().st_size
    times = forecast.issue_time + pd.to_timedelta(range(200), "h")
    archive.add(replace(forecast, issue_time=time) for time in times)
    assert (archive.path.stat().st_size - empty) / (200 * len(forecast.table)) < 32


def test_schema_1_opens(tmp_path):
    archive = Archive(shutil.copy(SCHEMA_1, tmp_path))
    forecast = archive.latest("roof")
    assert archive.sites() == ["roof"]
    assert forecast.issue_time == pd.Timestamp(NOON, tz="UTC")
    assert forecast.table["end"].iloc[-1] == pd.Timestamp("2023-06-03 10:00Z")
    assert forecast.table["forecast"].iloc[0] == pytest.approx(2.6307, abs=1e-4)
    assert forecast.totals["day"].tolist() == ["2023-06-01", "2023-06-02"]
    assert forecast.warnings == (ForecastWarning("stale", "An example."),)
    assert forecast.setup.station.source.power == "power"
    assert archive.retrainings(forecast.model_id) == [
        Retraining(forecast.model_id, forecast.issue_time, "rejected", "An example.")
    ]


@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 2", "newer Heliocast"), ("PRAGMA application_id = 0", "another")],
)
def test_other_databases_are_refused_and_left_alone(archive, statement, message):
    with closing(sqlite3.connect(archive.path)) as db:
        db.execute(statement)
    before = archive.path.read_bytes()
    with pytest.raises(HeliocastError, match=message):
        Archive(archive.path, create=True)
    assert archive.path.read_bytes() == before


def test_other_files_are_refused(tmp_path):
    (tmp_path / "site.csv").write_text("time,ghi\n" * 100)
    with pytest.raises(HeliocastError, match="no archive"):
        Archive(tmp_path / "site.csv", create=True)
    with pytest.raises(HeliocastError, match="There is no archive"):
        Archive(tmp_path / "absent.db")
    with pytest.raises(HeliocastError, match="Cannot use"):
        Archive(tmp_path, create=True)


def test_schema_1_takes_new_retrainings_beside_its_own(tmp_path):
    archive = Archive(shutil.copy(SCHEMA_1, tmp_path))
    forecast = archive.latest("roof")
    [old] = archive.retrainings(forecast.model_id)
    archive.record(old._replace(sites=("barn",)))
    assert archive.retrainings(forecast.model_id) == [old, old._replace(sites=("barn",))]
    assert old.concerns(["roof"])


@pytest.mark.parametrize(
    "change",
    [
        "setups SET setup = replace(setup, '{', '[')",
        "setups SET setup = replace(setup, 'leads', 'leaps')",
        "setups SET setup = replace(setup, 'station', 'stazion')",
        'setups SET setup = replace(setup, \'"local_timezone": "\', \'"local_timezone": "x\')',
        "setups SET setup = CAST(x'ff' || setup AS TEXT)",
        "texts SET text = replace(text, 'forecast', 'forecasu')",
        "texts SET text = '[' WHERE text = '[]'",
    ],
)
def test_damaged_json_is_called_damage(archive, issue, change):
    archive.add([issue(NOON)])
    with closing(sqlite3.connect(archive.path, isolation_level=None)) as db:
        db.execute(f"UPDATE {change}")
    with pytest.raises(HeliocastError, match=r"is damaged.*backup"):
        archive.latest("roof")


def test_a_locked_archive_is_called_locked(archive, monkeypatch):
    monkeypatch.setattr("heliocast.service.archive.BUSY_SECONDS", 0.01)
    with closing(sqlite3.connect(archive.path, isolation_level=None)) as db:
        db.execute("BEGIN EXCLUSIVE")
        with pytest.raises(HeliocastError, match="locked by another program"):
            archive.sites()


def test_a_windows_share_has_its_server_in_the_path():
    assert sqlite_uri(PureWindowsPath(r"\\nas\share\a b.db")) == "file:////nas/share/a%20b.db"
    assert sqlite_uri(PureWindowsPath(r"C:\solar\a.db")) == "file:///C:/solar/a.db"
