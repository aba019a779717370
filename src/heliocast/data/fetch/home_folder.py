"""The folder that `fetch source=home-assistant` fills.

    sites.csv             the site table, which is written once and is then the owner's to edit
    home-assistant.json   the address and the sensors, for the next download. It holds no token.
    hourly/2026-06.csv    the plant's mean power, in a file for each month
    5min/2026-06.csv      the same at five minutes
    nwp/                  for the weather forecasts, which the service fetches

Each step has a folder of its own, because hours are all that Home Assistant keeps for good.
"""

from pathlib import Path
from typing import Literal

import pandas as pd
from pydantic import AwareDatetime, BaseModel, ValidationError

from heliocast.core.errors import HeliocastError
from heliocast.core.files import csv_text, write_text
from heliocast.core.sun import Site

SITE_TABLE = "sites.csv"
SETTINGS = "home-assistant.json"
HOURLY = "hourly"
FINE = "5min"
WEATHER = "nwp"
POWER = "power (kW)"
MONTH_FILES = "[0-9][0-9][0-9][0-9]-[0-9][0-9].csv"
TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
DECIMALS = 4


class Home(BaseModel):
    """What to download for a folder.

    Attributes:
        sensors: Those that are added up, and what each measures.
        curtailed: `data.curtailed`, whose column is named as the sensor that fills it.
        since: Earlier rows are left as they are. They may be the sum of other sensors.
    """

    url: str
    sensors: dict[str, Literal["power", "energy"]]
    curtailed: str | None = None
    since: AwareDatetime


def read_home(folder: Path) -> Home | None:
    """The folder's settings, or None if it has none."""
    path = folder / SETTINGS
    try:
        return Home.model_validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise HeliocastError(f"Cannot read {path}: {error.strerror}.") from None
    except ValidationError:
        raise HeliocastError(
            f"{path} is damaged. Delete it, and run heliocast fetch source=home-assistant again "
            "with url= and entities=."
        ) from None


def write_home(folder: Path, home: Home, site: Site) -> None:
    """Write the settings, and the site table unless there is one."""
    write_text(folder / SETTINGS, home.model_dump_json(indent=1) + "\n")
    if (folder / SITE_TABLE).exists():
        return
    row = {
        "name": site.name,
        "path": f"{HOURLY}/",
        "latitude": site.latitude,
        "longitude": site.longitude,
        "altitude": site.altitude or None,  # most owners leave it at zero, so it is looked up
        "local_timezone": site.local_timezone,
        "power": POWER,
        "curtailed": home.curtailed,
        "nwp": f"{WEATHER}/",
    }
    write_text(folder / SITE_TABLE, csv_text(pd.DataFrame([row]).dropna(axis="columns")))
    if not (folder / WEATHER).exists():
        (folder / WEATHER).mkdir()  # a live forecast takes an empty folder, but not a missing one


def last_start(series: Path) -> pd.Timestamp | None:
    """The start of the latest interval in a folder of months."""
    for path in sorted(series.glob(MONTH_FILES), reverse=True):
        if len(rows := _read_month(path)):
            return rows.index.max()
    return None


def hourly_power(folder: Path) -> pd.Series:
    """All the stored hours, in kW."""
    months = sorted((folder / HOURLY).glob(MONTH_FILES))
    return pd.concat(map(_read_month, months))[POWER]


def add_rows(series: Path, rows: pd.DataFrame, step: pd.Timedelta) -> None:
    """Store rows, indexed by their start. A new value replaces an old one, and a gap does not."""
    for month, new in rows.round(DECIMALS).groupby(pd.DatetimeIndex(rows.index).strftime("%Y-%m")):
        path = series / f"{month}.csv"
        stored = _read_month(path) if path.exists() else new.iloc[:0]
        merged = new.combine_first(stored)[new.columns]
        if not merged.equals(stored):
            _write_month(path, merged, step)


def drop_rows(series: Path, since: pd.Timestamp, step: pd.Timedelta) -> None:
    """Delete the rows from that time on."""
    for path in sorted(series.glob(MONTH_FILES), reverse=True):
        if path.stem < f"{since:%Y-%m}":
            break
        rows = _read_month(path)
        _write_month(path, rows[rows.index < since], step)


def begin(series: Path, columns: list[str], now: pd.Timestamp) -> None:
    """Write only a header into an empty folder. The reader takes that for a log just begun."""
    if not any(series.glob(MONTH_FILES)):
        write_text(series / f"{now:%Y-%m}.csv", ",".join(["start", "end", *columns]) + "\n")


def _read_month(path: Path) -> pd.DataFrame:
    try:
        rows = pd.read_csv(path, index_col="start").drop(columns="end").astype(float)
        starts = pd.to_datetime(rows.index, format=TIME_FORMAT, utc=True).as_unit("us")
        if starts.has_duplicates or starts.hasnans or POWER not in rows:
            raise ValueError("not a table of power")
    except OSError as error:
        raise HeliocastError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError):
        raise HeliocastError(
            f"{path} is not as it was written. Delete it, and run heliocast fetch "
            f"source=home-assistant again with since={path.stem}-01."
        ) from None
    return rows.set_axis(starts)


def _write_month(path: Path, rows: pd.DataFrame, step: pd.Timedelta) -> None:
    starts = pd.DatetimeIndex(rows.index)
    times = {"start": starts.strftime(TIME_FORMAT), "end": (starts + step).strftime(TIME_FORMAT)}
    write_text(path, csv_text(pd.DataFrame(times, starts).join(rows)))
