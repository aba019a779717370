"""Sixteen solar farms in Taiwan, pooled, ten minutes to three hours ahead."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.chain import site_of
from benchmarks.surfrad import backtest, figure, slashed

from heliocast.core.sun import solar_position

PROTOCOL = {"horizon": "3h", "split.test_start": "2025-10-23", "quantiles": [0.1, 0.5, 0.9]}
LEADS = (10, 60, 180)
MAX_ZENITH = 85
HALF_STEP = pd.Timedelta("5min")


def run(shared: Path) -> list[dict]:
    table = forecasts(shared)
    return [
        figure("lstm, the rows marked ok", slashed(score(shared, table), 2), "7.45 / 11.75 / 15.2"),
        figure("lstm, every row with a value", slashed(score(shared, table, only_ok=False), 2)),
    ]


def forecasts(
    shared: Path, model: str = "lstm", settings: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The forecast table of a run by the protocol, with any further `settings`."""
    return backtest(model, PROTOCOL | dict(settings or {}), sites=shared / "data/taiwan/sites.csv")


def score(shared: Path, table: pd.DataFrame, only_ok: bool = True) -> pd.Series:
    """The mean of the farms' RMSE in % of their peak, at each of `LEADS`."""
    return by_farm(shared, table, only_ok).mean()


def by_farm(
    shared: Path, table: pd.DataFrame, only_ok: bool = True, leads: Sequence[int] = LEADS
) -> pd.DataFrame:
    """Each farm's RMSE in % of its peak, against the file's own values. Columns are `leads`.

    A row counts if the sun is up and the file says `ok`, both in the last measured interval and in
    the target. Our own flags have no say.

    Args:
        table: Any tool's forecasts in kW, with `site`, `issue_time`, `end` and `lead_minutes`.
        only_ok: False also counts the rows that have a value from 0 to twice the peak.
    """
    folder = shared / "data/taiwan"
    sites = pd.read_csv(folder / "sites.csv").set_index("name")
    peaks = pd.read_csv(folder / "about.csv").set_index("name")["peak_kw"]
    at_leads = table[table["lead_minutes"].isin(leads)]
    errors = {}
    for name, rows in at_leads.groupby("site", observed=True):
        farm = pd.read_csv(folder / sites.loc[name, "path"], parse_dates=["time"]).set_index("time")
        zenith = solar_position(site_of(sites.loc[name]), farm.index - HALF_STEP)["zenith"]
        is_sound = farm["ok"] == 1 if only_ok else farm["power"].between(0, 2 * peaks[name])
        power = farm.loc[is_sound & (zenith.to_numpy() < MAX_ZENITH), "power"]
        rows = rows[rows["issue_time"].isin(power.index) & rows["end"].isin(power.index)]
        error = 100 * (rows["forecast"] - power[rows["end"]].to_numpy()) / peaks[name]
        errors[name] = np.sqrt((error**2).groupby(rows["lead_minutes"]).mean())
    return pd.DataFrame(errors).T
