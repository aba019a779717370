"""`model=best` on the solar track of GEFCom2014, against its winner."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.surfrad import PERCENTILES, backtest, figure, slashed

PROTOCOL = {
    "issue_at": "10:00",
    "horizon": "24h",
    "split.test_start": "2013-07-01",
    "split.refit_every": "30d",
    "quantiles": PERCENTILES,
}


def run(shared: Path) -> list[dict]:
    return [*contest(shared), *live(shared)]


def contest(shared: Path) -> list[dict]:
    """With power that is 31 days old, which is less than the competitors knew."""
    return _score(shared, "31d", "at most 0.01213")


def live(shared: Path) -> list[dict]:
    return _score(shared, None, None)


def _score(shared: Path, delay: str | None, target: str | None) -> list[dict]:
    folder, start = shared / "data/gefcom", time.perf_counter()
    table = backtest("best", PROTOCOL, sites=folder / "sites.csv", delay=delay)
    minutes = (time.perf_counter() - start) / 60
    # Every hour counts, by the files' own values: night too, and whatever we flag.
    files = {
        name: pd.read_csv(folder / f"{name}.csv.gz", parse_dates=["time"]).set_index("time")
        for name in table["site"].unique()
    }
    power = pd.concat(files, names=["site", "end"])["power"]
    rows = table.astype({"site": str}).merge(power.reset_index())
    rows = rows[rows["start"].between("2013-07-01T00:00Z", "2014-07-01T00:00Z", "left")]
    errors = rows[["power"]].to_numpy() - rows.filter(regex=r"^q\d").to_numpy()
    loss = pd.Series((errors * (PERCENTILES - (errors < 0))).mean(axis=1), rows.index)
    months = loss.groupby(rows["start"].dt.strftime("%Y-%m")).mean()
    name = f"data.delay={delay or 'null'}"
    return [
        figure(f"{name}: pinball loss on {len(rows):,} hours", f"{np.mean(months):.5f}", target),
        figure(f"{name}: by month", slashed(months, 4)),
        figure(f"{name}: minutes", minutes, "at most 30"),
    ]
