"""The SURFRAD benchmark's protocol: train on 2023, test on 2024."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import heliocast

STATIONS = ("bon", "dra", "fpk", "gwn", "psu", "sxf", "tbl")
LEADS = (15, 60, 180)
PERCENTILES = np.arange(1, 100) / 100
QUIET = {"figures": False, "trainer.enable_progress_bar": False}


def words(shared: Path, station: str) -> list[str]:
    table = shared / "data/surfrad/sites.csv"
    return [f"data.sites={table}", f"data.site={station}", "split.test_start=2024-01-01"]


def backtest(model: str, settings: dict[str, Any], **keys: Any) -> pd.DataFrame:
    with TemporaryDirectory() as folder:
        run = heliocast.train(model=model, settings=QUIET | settings, folder=folder, **keys)
    return run.forecasts


def scored(
    shared: Path, model: str, pooled: bool = False, settings: Any = (), **keys: Any
) -> pd.DataFrame:
    """The record's rows at three leads: it leaves out 29 February, which has no clear sky."""
    settings = {"split.test_start": "2024-01-01", **dict(settings)}
    keys["sites"] = shared / "data/surfrad/sites.csv"
    tables = []
    for station in [None] if pooled else STATIONS:
        table = backtest(model, settings, site=station, **keys)
        leap_day = table["end"].between("2024-02-29T00:00Z", "2024-03-01T00:00Z", "left")
        tables.append(table[table["scored"] & ~leap_day & table["lead_minutes"].isin(LEADS)])
    return pd.concat(tables).astype({"site": str})


def rmse(rows: pd.DataFrame, by: str = "lead_minutes") -> pd.Series:
    return np.sqrt(((rows["forecast"] - rows["observed"]) ** 2).groupby(rows[by]).mean())


def by_station(rows: pd.DataFrame) -> pd.Series:
    return rmse(rows[rows["lead_minutes"] == LEADS[0]], "site")


def slashed(values: Any, digits: int = 1) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in values)


def figure(name: str, value: Any, target: str | None = None) -> dict[str, Any]:
    return {"figure": name, "value": value, "target": target}
