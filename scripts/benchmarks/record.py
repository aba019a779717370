"""`model=best` on all seven SURFRAD stations, against the published record."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.surfrad import by_station, figure, rmse, scored, slashed

RECORD = np.array([69.6, 56.2, 70.4, 76.3, 82.1, 67.5, 89.4])
SEEDS = (0, 1, 2)


def run(shared: Path) -> list[dict]:
    return [*pooled(shared), *live(shared), *dni(shared)]


def pooled(shared: Path) -> list[dict]:
    start = time.perf_counter()
    tables = [scored(shared, "best", pooled=True, settings={"seed": seed}) for seed in SEEDS]
    minutes = (time.perf_counter() - start) / len(SEEDS) / 60
    by_lead = np.mean([rmse(table) for table in tables], axis=0)
    stations = np.mean([by_station(table) for table in tables], axis=0)
    return [
        figure("best, mean of three seeds", slashed(by_lead, 2), "at most 73.7 / 106.2 / 133.0"),
        figure("best by station", slashed(stations), slashed(RECORD)),
        figure("Stations at or below the record", int((stations <= RECORD).sum()), "at least 5"),
        figure("Minutes a run", minutes, "at most 10"),
    ]


def live(shared: Path) -> list[dict]:
    """What a live site has: its own station, and a clear sky that is known in advance."""
    return _rows(
        "best, one station, pvlib's clear sky", scored(shared, "best", clear_sky="ineichen")
    )


def dni(shared: Path) -> list[dict]:
    return _rows("best with past DNI", scored(shared, "best", pooled=True, past=["measured_DNI"]))


def _rows(name: str, table: pd.DataFrame) -> list[dict]:
    return [
        figure(name, slashed(rmse(table), 2)),
        figure(f"{name}, by station", slashed(by_station(table))),
    ]
