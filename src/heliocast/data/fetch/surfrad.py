"""Downloading the benchmark's seven SURFRAD stations, exactly as Dazhi Yang published them.

`fetch_surfrad` checks each file against its SHA-256 hash, and writes a site table for them.
"""

import hashlib
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from tqdm import tqdm

from heliocast.core.errors import HeliocastError
from heliocast.core.files import atomic, csv_text, write_text
from heliocast.data.fetch.client import Client, Clock, RefusedError, parse_url

URL = "https://raw.githubusercontent.com/dazhiyang/tsfm-solar/2ce2da7/Data/Processed"
CREDIT = (
    "Measured by NOAA's SURFRAD network, with clear sky from NREL's NSRDB. Prepared by Dazhi Yang "
    "in https://github.com/dazhiyang/tsfm-solar (MIT licence, copyright 2026 Dazhi Yang)."
)
# The site table's columns that say how the files are read.
READING_KEYS = {
    "timezone": "UTC",
    "label": "end",
    "ghi": "measured_GHI",
    "clear_sky": "clear-sky_GHI",
}
SHA256 = {
    "bon": "fa51c8d11a112580420e15c8ba7f05be8a5fc99f1895d296db26eef184603251",
    "dra": "21b2e772a1efa1153e4e7e2ac7e1d837f2293e7d400fe0bb85ef8d96bd3bfae9",
    "fpk": "5bf21833a7b995832ba142471f6c77b820d1a04c6053e50c1071ff16043b55e2",
    "gwn": "d9b1ec1585563adfe44387661bbd838cd24b2cc0b17e08f2edcd78cb6a848f5d",
    "psu": "1ddfb3c9976c6bf69a826d3bc08702a5a7cf903df50645f5ce0bfc9763bea4dc",
    "sxf": "abc43b32bf6b488c75f4c2ce1127688b238893958fb5fe62480d7246efeac989",
    "tbl": "c42ef15d6fecedfe0321a5e14c0e810d5916628ba7c46e39a11b5c76a7430212",
}


class StationFile(NamedTuple):
    """A row of the site table. `path` is the name of the published file."""

    name: str
    path: str
    latitude: float
    longitude: float
    altitude: int


STATIONS = (
    StationFile("bon", "bon_15min_qc.csv", 40.05192, -88.37309, 230),
    StationFile("dra", "dra_15min_qc.csv", 36.62373, -116.01947, 1007),
    StationFile("fpk", "fpk_15min_qc.csv", 48.30783, -105.1017, 634),
    StationFile("gwn", "gcm_15min_qc.csv", 34.2547, -89.8729, 98),
    StationFile("psu", "psu_15min_qc.csv", 40.72012, -77.93085, 376),
    StationFile("sxf", "sxf_15min_qc.csv", 43.73403, -96.62328, 473),
    StationFile("tbl", "tbl_15min_qc.csv", 40.12498, -105.2368, 1689),
)


def fetch_surfrad(folder: Path, url: str | None = None, clock: Clock | None = None) -> Path:
    """Download the files that `folder` lacks, check their hashes, and write the site table.

    Args:
        url: The address of a folder that holds the seven files, in place of GitHub.

    Returns:
        The site table, which is written only once all the files are right.
    """
    base = parse_url(url or URL)
    table = folder / "sites.csv"
    text = csv_text(pd.DataFrame(STATIONS).assign(**READING_KEYS))
    if (existing := _content(table)) and existing != text.encode():
        raise HeliocastError(f"{table} is another site table. Move it, or choose another out=.")
    with Client(clock or Clock()) as client:
        for station in tqdm(STATIONS, "SURFRAD", unit="file"):
            path = folder / station.path
            if _has_published_hash(_content(path), station):
                continue
            try:
                content = client.get(base.copy_with(path=f"{base.path.rstrip('/')}/{station.path}"))
            except RefusedError as error:
                raise HeliocastError(
                    f"{station.path}: {error} url= can name another folder with the seven files."
                ) from None
            if not _has_published_hash(content, station):
                raise HeliocastError(
                    f"{station.path} from {base.host} is not the published file: its SHA-256 hash "
                    "differs, so it was not stored. Fetch again, or name another copy with url=."
                )
            with atomic(path) as scratch:
                scratch.write_bytes(content)
    write_text(table, text)
    return table


def _content(path: Path) -> bytes:
    """The bytes of a file, or none if it cannot be read."""
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _has_published_hash(content: bytes, station: StationFile) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256[station.name]
