"""`model=best` on all seven SURFRAD stations, against the published record."""

import time
from pathlib import Path

import numpy as np
from benchmarks.surfrad import by_station, figure, rmse, scored, slashed

RECORD = np.array([69.6, 56.2, 70.4, 76.3, 82.1, 67.5, 89.4])
SEEDS = (0, 1, 2)


def run(shared: Path) -> list[dict]:
    start = time.perf_counter()
    tables = [scored(shared, "best", pooled=True, settings={"seed": seed}) for seed in SEEDS]
    minutes = (time.perf_counter() - start) / len(SEEDS) / 60
    by_lead = np.mean([rmse(table) for table in tables], axis=0)
    stations = np.mean([by_station(table) for table in tables], axis=0)
    with_dni = scored(shared, "best", pooled=True, past=["measured_DNI"])
    modelled = scored(shared, "best", pooled=True, clear_sky="ineichen")
    return [
        figure("best, mean of three seeds", slashed(by_lead, 2), "at most 73.7 / 106.2 / 133.0"),
        figure("best by station", slashed(stations), slashed(RECORD)),
        figure("Stations at or below the record", int((stations <= RECORD).sum()), "at least 5"),
        figure("best with past DNI", slashed(rmse(with_dni), 2), "at most 72.4 at 15 min"),
        figure("best with past DNI, by station", slashed(by_station(with_dni))),
        figure("best with pvlib's clear sky", slashed(rmse(modelled), 2)),
        figure("Minutes a run", minutes, "at most 10"),
    ]
