"""The folder that `heliocast fetch` fills: a CSV for each weather run, and `archive.yaml`.

A run's file is named for its issue time, and is never changed once it is written. `archive.yaml`
says which place and weather model the folder is for. Users keep these folders for years, so the
names and columns here must stay readable.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from heliocast.core.errors import HeliocastError
from heliocast.core.files import write_text
from heliocast.data.tables.files import list_files

ABOUT = "archive.yaml"
FORMAT = 1
RUN_NAME = re.compile(r"(\d{8}T\d{6})Z-open-meteo-(latest|run)\.csv")
TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
HEAD_BYTES = 1024


@dataclass(frozen=True)
class Credit:
    """What a display of the forecasts must show: `text`, and links to the source and licence."""

    text: str
    url: str
    licence_url: str

    def __str__(self) -> str:
        return f"{self.text}: {self.url}, {self.licence_url}"


OPEN_METEO = Credit(
    "Weather data by Open-Meteo.com (CC BY 4.0)",
    "https://open-meteo.com/",
    "https://creativecommons.org/licenses/by/4.0/",
)
MET_OFFICE = Credit(
    "Weather data by Open-Meteo.com and the UK Met Office (CC BY-SA 4.0)",
    OPEN_METEO.url,
    "https://creativecommons.org/licenses/by-sa/4.0/",
)


def _credit_for(weather_model: str) -> Credit:
    return MET_OFFICE if weather_model.startswith("ukmo") else OPEN_METEO


def attribution(path: str | None) -> Credit | None:
    """The credit that the forecasts at `data.nwp` require, if they are known to require one."""
    if not path:
        return None
    if about := read_about(Path(path)):
        return _credit_for(about["weather_model"])
    try:
        file = list_files(path)[-1]
        with file.open("rb") as stream:
            is_reply = b"utc_offset_seconds" in stream.read(HEAD_BYTES)
    except (HeliocastError, OSError):
        return None
    return OPEN_METEO if is_reply or RUN_NAME.fullmatch(file.name) else None


def run_path(folder: Path, issue_time: pd.Timestamp, kind: str) -> Path:
    """`kind` is `run` for a past run, and `latest` for what was newest at `issue_time`."""
    return folder / f"{issue_time:%Y%m%dT%H%M%S}Z-open-meteo-{kind}.csv"


def issue_time_of(file: Path) -> datetime | None:
    """The issue time in the name of an archive's file, and None for any other file."""
    match = RUN_NAME.fullmatch(file.name)
    try:
        return datetime.fromisoformat(match[1]).replace(tzinfo=UTC) if match else None
    except ValueError:
        return None


def write_run(
    path: Path, values: pd.DataFrame, issue_time: pd.Timestamp, available_time: pd.Timestamp
) -> None:
    """`values` has `time`, the end of each interval in UTC, and variables in pvlib's units."""
    table = values.assign(time=values["time"].dt.strftime(TIME_FORMAT))
    table.insert(0, "issue_time", issue_time.strftime(TIME_FORMAT))
    table.insert(1, "available_time", available_time.strftime(TIME_FORMAT))
    write_text(path, table.to_csv(index=False, float_format="%.6g", lineterminator="\n"))


def read_about(folder: Path) -> dict[str, Any]:
    """The place and weather model of an archive, or nothing if the folder does not say."""
    try:
        about = yaml.safe_load((folder / ABOUT).read_text(encoding="utf-8"))
        place = {key: float(about[key]) for key in ("latitude", "longitude")}
        return place | {"weather_model": str(about["weather_model"])}
    except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError):
        return {}


def write_about(folder: Path, latitude: float, longitude: float, weather_model: str) -> None:
    about = {
        "format": FORMAT,
        "source": "open-meteo",
        "latitude": float(latitude),
        "longitude": float(longitude),
        "weather_model": weather_model,
        "credit": _credit_for(weather_model).text,
        "link": OPEN_METEO.url,
    }
    write_text(folder / ABOUT, yaml.safe_dump(about, sort_keys=False))
