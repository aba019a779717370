"""Reading, checking and averaging a million rows, against pandas reading them."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.common import command, side_by_side

from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources

GROWTH = 10
TIMED_LOAD = """
import sys, time
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
(source,) = resolve_sources({"sites": sys.argv[1], "site": "lyngby", "path": sys.argv[2]})
start = time.perf_counter()
Reader(source).read()
print(time.perf_counter() - start)
"""


def run(shared: Path) -> list[dict]:
    keys = {"sites": shared / "data" / "sites.csv", "site": "lyngby", "step": "15min"}
    (source,) = resolve_sources(keys)
    ours, theirs = side_by_side(
        lambda: Reader(source).read(), lambda: pd.read_csv(source.path, parse_dates=["time"])
    )
    rows = pd.read_csv(source.path, parse_dates=["time"])
    with tempfile.TemporaryDirectory() as folder:
        paths = [_repeated(rows, times, Path(folder)) for times in (1, GROWTH)]
        once, tenfold = np.median(
            [[_first_load(shared, path) for path in paths] for _ in range(3)], 0
        )
    return [
        {
            "figure": "lyngby read, checked and averaged, over pandas.read_csv's time",
            "value": round(ours / theirs, 2),
            "target": "<= 3",
        },
        {
            "figure": "ten times the rows, over the time for lyngby",
            "value": round(float(tenfold / once), 2),
            "target": "<= 12",
        },
    ]


def _first_load(shared: Path, path: str) -> float:
    """In a new process, without its imports. In a repeat, only the short file has warm memory."""
    return float(command(sys.executable, "-c", TIMED_LOAD, shared / "data" / "sites.csv", path))


def _repeated(rows: pd.DataFrame, times: int, folder: Path) -> str:
    """Write the two years again and again, each copy after the last, so the seasons still fit."""
    path = folder / f"{times}.csv"
    path.write_text("time,ghi\n")
    for copy in range(times):
        later = rows["time"].dt.tz_convert(None) + pd.Timedelta(days=731 * copy)
        stamps = np.datetime_as_string(later.to_numpy(), unit="s", timezone="UTC")
        rows.assign(time=stamps).to_csv(path, mode="a", header=False, index=False)
    return str(path)
