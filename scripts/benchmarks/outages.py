"""System 50 in 2013 on every measured daylight row, snow and outages included."""

from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.chain import read
from benchmarks.plants import LEADS, MAX_ZENITH, PLANTS
from benchmarks.surfrad import backtest, figure, slashed

TEST_START, PEAK = PLANTS["system50"]
DOWN_SHARE = 0.1  # of the peak, which a plant that is down has not reached for a day


def run(shared: Path) -> list[dict]:
    settings = {"split.test_start": TEST_START, "quantiles": [0.1, 0.5, 0.9]}
    table = backtest("lstm", settings, sites=shared / "data/plants/sites.csv", site="system50")
    power = read(shared / "data/plants/system50.csv.gz")["power"]
    table = table.assign(
        in_file=table["end"].map(power),
        days_highest=table["issue_time"].map(power.rolling("24h").max()),
    )
    is_daylight = table["lead_minutes"].isin(LEADS) & (table["zenith"] < MAX_ZENITH)
    rows = table[is_daylight].dropna(subset="in_file")
    down = rows[rows["days_highest"] < DOWN_SHARE * PEAK]
    return [
        figure("RMSE in % of the peak, all rows", rmse(rows), "at most 15.0 / 19.3"),
        figure("The same without the flagged rows", rmse(rows[rows["scored"]])),
        figure("10-90 % coverage, all rows", coverage(rows)),
        figure("% of the rows that are issued after a day down", 100 * len(down) / len(rows)),
        figure("RMSE after a day down", rmse(down)),
        figure("10-90 % coverage after a day down", coverage(down), "at least 70"),
    ]


def rmse(rows: pd.DataFrame) -> str:
    squares = (100 * (rows["forecast"] - rows["in_file"]) / PEAK) ** 2
    return slashed(np.sqrt(squares.groupby(rows["lead_minutes"]).mean()), 2)


def coverage(rows: pd.DataFrame) -> str:
    is_covered = rows["in_file"].between(rows["q10"], rows["q90"])
    return slashed(100 * is_covered.groupby(rows["lead_minutes"]).mean())
