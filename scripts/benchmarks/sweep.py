"""The 847 SNNR settings on one test week: one command against a bare scikit-learn loop."""

import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from benchmarks.common import command, heliocast
from pvlib import irradiance, solarposition
from sklearn.neighbors import KNeighborsRegressor

SETTINGS = list(product(range(1, 12), range(1, 8), range(10, 21)))  # window, seasons, neighbours
SITE, TEST_START = "bon", pd.Timestamp("2024-06-01T06:00Z")
DAY, LEADS, TRAIN_DAYS, TEST_DAYS = 96, 12, 60, 7
HORIZON_ZENITH = 90.83
EARLY_JOB = 85


def read_week(table: Path) -> pd.DataFrame:
    """The training days, the test week and its last leads, with the sun."""
    site = pd.read_csv(table, index_col="name").loc[SITE]
    ghi = pd.read_csv(table.parent / site["path"], index_col=0, parse_dates=True)[site["ghi"]]
    count = (TRAIN_DAYS + TEST_DAYS) * DAY + LEADS
    ends = pd.date_range(TEST_START - pd.Timedelta(days=TRAIN_DAYS), periods=count, freq="15min")
    middles = ends - pd.Timedelta("7.5min")
    zenith = solarposition.ephemeris(middles, site["latitude"], site["longitude"])["zenith"]
    top = irradiance.get_extra_radiation(middles, 1360.8) * np.cos(np.radians(zenith))
    ghi = ghi.set_axis(pd.to_datetime(ghi.index, utc=True)).reindex(ends)
    return pd.DataFrame({"ghi": ghi.array, "zenith": zenith.array, "top": top.clip(20).array})


def bare_loop(week: pd.DataFrame) -> list[float]:
    """Each setting's test RMSE. Nothing is validated or saved, and nights are not forecast."""
    ghi, top = week["ghi"].to_numpy(), week["top"].to_numpy()
    lit = week["zenith"].to_numpy() < HORIZON_ZENITH
    series = (week["ghi"].where(lit, 0) / top).clip(0, 1.2).ffill().fillna(0).to_numpy()
    future = np.arange(TRAIN_DAYS * DAY, len(week) - LEADS)[:, None] + np.arange(1, LEADS + 1)
    future = future[lit[future].any(axis=1)]
    scores = []
    for window, seasons, neighbours in SETTINGS:
        days = DAY * np.arange(1, seasons + 1)
        ages = np.union1d(np.arange(window), days[:, None] + np.arange(-1, window))
        rows = np.arange(ages[-1], TRAIN_DAYS * DAY)
        model = KNeighborsRegressor(neighbours).fit(series[rows[:, None] - ages], series[rows + 1])
        guessed = np.zeros(future.shape)
        for lead in range(LEADS):
            lags = series[future[:, [lead]] - 1 - ages]
            lags[:, ages < lead] = guessed[:, lead - 1 - ages[ages < lead]]
            guessed[:, lead] = model.predict(lags)
        errors = (guessed * top[future] - ghi[future])[lit[future]]
        scores.append(float(np.sqrt(np.nanmean(errors**2))))
    return scores


def sweep(table: Path, folder: Path) -> dict[int, float]:
    """Run the grid, and give the process's memory in MB after an early job and the last."""
    words = [
        *("train", "-m", "experiment=hans_klages", "grid=snnr_reduced", f"data.site={SITE}"),
        *(f"data.sites={table}", f"split.test_start={TEST_START.isoformat()}"),
        f"hydra.sweep.dir={folder}",
    ]
    memory = {}
    with subprocess.Popen(
        [sys.executable, "-m", "heliocast", *words], stdout=subprocess.PIPE, text=True
    ) as process:
        for job, _ in enumerate(process.stdout):  # a heading, and then a line a job
            if job in (EARLY_JOB, len(SETTINGS) - 1):
                memory[job] = int(command("ps", "-o", "rss=", "-p", process.pid)) / 1024
    if process.returncode:
        raise RuntimeError("The sweep failed.")
    return memory


def run(shared: Path) -> list[dict]:
    table = shared / "data/surfrad/sites.csv"
    with TemporaryDirectory() as scratch:
        folder, page = Path(scratch, "sweep"), Path(scratch, "report.html")
        week = read_week(table)
        start = time.perf_counter()
        theirs = bare_loop(week)
        middle = time.perf_counter()
        early, late = sweep(table, folder).values()
        bare, ours = middle - start, time.perf_counter() - middle
        ranking = pd.read_csv(folder / "ranking.csv", index_col="run")
        names = ["snnr window={} seasons={} neighbours={}".format(*each) for each in SETTINGS]
        gap = (ranking.loc[names, "test_rmse"] / theirs - 1).abs().median()
        heliocast("report", f"runs={folder}", f"out={page}")
        figures = [
            ("847 settings: bare loop, s", bare, None),
            ("847 settings: heliocast train -m, s", ours, None),
            ("Time over the bare loop's", ours / bare, "at most 3"),
            ("Median difference between their RMSEs, %", 100 * gap, "small"),
            (f"Memory after job {EARLY_JOB}, MB", early, None),
            ("Memory at the end over that", late / early, "about 1"),
            ("The report, MB", page.stat().st_size / 1e6, "under 10"),
        ]
    return [dict(zip(("figure", "value", "target"), row, strict=True)) for row in figures]
