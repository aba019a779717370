"""The check of each weather run: how many real runs it passes over, and how many spoiled ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.surfrad import figure

from heliocast.core.clock import HOUR, Grid
from heliocast.core.source import Source
from heliocast.data.findings import Findings
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
from heliocast.data.weather.runs import RunWindow, read_runs

FOLDERS = ("hres", "gefcom", "sonderborg")
SPOILED_EVERY = 20  # runs
FAULTS = {
    "all zero": lambda ghi: 0 * ghi,
    "times 3,600": lambda ghi: 3600 * ghi,
    "times 3.6": lambda ghi: 3.6 * ghi,
    "times 0.001": lambda ghi: ghi / 1000,
    "constant": lambda ghi: 0 * ghi + ghi.mean(),
    "6 h late": lambda ghi: np.roll(ghi, 6),
}


def run(shared: Path) -> list[dict]:
    real = []
    spoiled: dict[str, list[bool]] = {fault: [] for fault in FAULTS}
    values = 0
    values_kept = 0
    for folder in FOLDERS:
        for source in resolve_sources({"sites": shared / "data" / folder / "sites.csv"}):
            table = pd.read_csv(str(source.nwp))
            for name in table.filter(like="time"):
                table[name] = pd.to_datetime(table[name])
            issue_times = table["issue_time"].drop_duplicates()
            kept = _read(source, table)
            real += list(~issue_times.isin(kept["issue_time"]))
            values += table["ghi"].count()
            values_kept += len(kept)
            chosen = issue_times[SPOILED_EVERY::SPOILED_EVERY]
            rows = table["issue_time"].isin(chosen)
            for fault, change in FAULTS.items():
                ghi = table[rows].groupby("issue_time")["ghi"].transform(change)
                kept = _read(source, table.assign(ghi=table["ghi"].mask(rows, ghi)))
                spoiled[fault] += list(~chosen.isin(kept["issue_time"]))
    return [
        figure(f"Real runs passed over, % of {len(real):,}", 100 * np.mean(real), "< 0.2"),
        figure(f"Real GHI values left out, of {values:,}", int(values - values_kept)),
        *(
            figure(f"Runs {fault}: passed over, % of {len(found):,}", 100 * np.mean(found))
            for fault, found in spoiled.items()
        ),
    ]


def _read(source: Source, table: pd.DataFrame) -> pd.DataFrame:
    site = Reader(source).locate()
    grid = Grid(table["time"].min(), HOUR, site.local_timezone)
    return read_runs(replace(source, nwp_columns=()), site, grid, RunWindow(), Findings(), table)
