"""Reading, checking and averaging a million rows, against pandas reading them."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.common import side_by_side

from heliocast.measurements.load import load_measurements
from heliocast.reading.sources import resolve_sources

GROWTH = 10


def run(shared: Path) -> list[dict]:
    keys = {"sites": shared / "data" / "sites.csv", "site": "lyngby", "step": "15min"}
    (source,) = resolve_sources(keys)
    ours, theirs = side_by_side(
        lambda: load_measurements(source), lambda: pd.read_csv(source.path, parse_dates=["time"])
    )
    rows = pd.read_csv(source.path, parse_dates=["time"])
    with tempfile.TemporaryDirectory() as folder:
        short, long = (
            replace(source, path=_repeated(rows, times, Path(folder))) for times in (1, GROWTH)
        )
        once, tenfold = side_by_side(
            lambda: load_measurements(short), lambda: load_measurements(long), repeats=3
        )
    return [
        {
            "figure": "lyngby read, checked and averaged, over pandas.read_csv's time",
            "value": round(ours / theirs, 2),
            "target": "<= 5",
        },
        {
            "figure": "ten times the rows, over the time for lyngby",
            "value": round(tenfold / once, 2),
            "target": "<= 12",
        },
    ]


def _repeated(rows: pd.DataFrame, times: int, folder: Path) -> str:
    """Write the two years again and again, each copy after the last, so the seasons still fit."""
    path = folder / f"{times}.csv"
    path.write_text("time,ghi\n")
    for copy in range(times):
        later = rows["time"].dt.tz_convert(None) + pd.Timedelta(days=731 * copy)
        stamps = np.datetime_as_string(later.to_numpy(), unit="s", timezone="UTC")
        rows.assign(time=stamps).to_csv(path, mode="a", header=False, index=False)
    return str(path)
