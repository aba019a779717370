"""A fleet: neighbours as inputs on Taiwan's farms, and the range of a total there and on GEFCom."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.surfrad import QUIET, figure, slashed
from benchmarks.taiwan import LEADS, MAX_ZENITH, score

import heliocast

LEVELS = np.array([0.1, 0.5, 0.9])
QUANTILES = ["q10", "q50", "q90"]
MAX_DOWN_CAPACITY = 0.5  # of its usual output, which a farm that is down is expected to give
TAIWAN = {"horizon": "3h", "split.test_start": "2025-10-23", "nearby": "200km"}
GEFCOM = {"issue_at": "10:00", "horizon": "24h", "split.test_start": "2013-07-01"}


def run(shared: Path) -> list[dict]:
    return [*taiwan(shared), *gefcom(shared)]


def taiwan(shared: Path) -> list[dict]:
    with TemporaryDirectory() as folder:
        train(shared / "data/taiwan", TAIWAN, Path(folder))
        return score_taiwan(shared, Path(folder))


def gefcom(shared: Path) -> list[dict]:
    """The three plants' total a day ahead, by the hour and by the day."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        train(shared / "data/gefcom", GEFCOM, folder)
        hours = with_sums(folder / "portfolio.parquet", folder / "forecasts.parquet", "end")
        days = with_sums(folder / "portfolio_totals.parquet", folder / "totals.parquet", "day")
    return [
        *ranges("GEFCom, hours", [hours[hours["scored"]]], "76 to 84"),
        *ranges("GEFCom, days", [days.dropna(subset="observed")]),
    ]


def train(data: Path, protocol: dict[str, Any], folder: Path) -> None:
    settings = QUIET | protocol | {"quantiles": LEVELS, "portfolio": "all"}
    heliocast.train(model="lstm", settings=settings, folder=folder, sites=data / "sites.csv")


def score_taiwan(shared: Path, folder: Path) -> list[dict]:
    """The farms and their total, against the files' own values."""
    at_leads = [("lead_minutes", "in", LEADS)]
    table = pd.read_parquet(folder / "forecasts.parquet", filters=at_leads)
    sound_rmse = slashed(score(shared, table), 2)
    rmse = slashed(score(shared, table, only_ok=False), 2)
    figures = [
        figure("Taiwan: RMSE on the rows marked ok, %", sound_rmse, "at most 7.15 / 11.25 / 14.6"),
        figure("Taiwan: RMSE on every row with a value, %", rmse),
    ]

    files = {
        name: pd.read_csv(shared / f"data/taiwan/{name}.csv.gz", index_col="time", parse_dates=True)
        for name in table["site"].unique()
    }
    meters = pd.concat(files, axis=1, sort=True)
    power = meters.xs("power", axis=1, level=1).sum(axis=1, skipna=False)
    all_ok = meters.index[meters.xs("ok", axis=1, level=1).eq(1).all(axis=1)]
    down = table[table["capacity"] < MAX_DOWN_CAPACITY]

    total = with_sums(folder / "portfolio.parquet", folder / "forecasts.parquet", "end", at_leads)
    total = total[total["zenith"] < MAX_ZENITH]
    rows = total.assign(observed=total["end"].map(power)).dropna(subset="observed")
    choices = {
        "every farm ok": rows[rows["issue_time"].isin(all_ok) & rows["end"].isin(all_ok)],
        "a farm falls back": rows[rows["fallback"]],
        "a farm is down": rows[rows["issue_time"].isin(down["issue_time"])],
    }
    figures += ranges("Taiwan, all rows", by_lead(rows), "76 to 84")
    for label, chosen in choices.items():
        figures += ranges(f"Taiwan, {label}", by_lead(chosen))
    return figures


def by_lead(rows: pd.DataFrame) -> list[pd.DataFrame]:
    return [each for _, each in rows.groupby("lead_minutes")]


def with_sums(total: Path, plants: Path, key: str, filters: Any = None) -> pd.DataFrame:
    """The total's table, with the sums of the plants' quantiles as `summed q10` and so on."""
    keys = ["issue_time", key]
    sums = pd.read_parquet(plants, filters=filters).groupby(keys)[QUANTILES].sum()
    return pd.read_parquet(total, filters=filters).join(sums.add_prefix("summed "), on=keys)


def ranges(label: str, tables: list[pd.DataFrame], target: str | None = None) -> list[dict]:
    """For each table, how the total's quantiles do against the summed ones."""

    def coverage(rows: pd.DataFrame, prefix: str) -> float:
        return 100 * rows["observed"].between(rows[f"{prefix}q10"], rows[f"{prefix}q90"]).mean()

    def pinball(rows: pd.DataFrame, prefix: str) -> float:
        quantiles = rows[[prefix + name for name in QUANTILES]].to_numpy()
        errors = rows[["observed"]].to_numpy() - quantiles
        return float(np.mean(errors * (LEVELS - (errors < 0))))

    ratios = [pinball(rows, "") / pinball(rows, "summed ") for rows in tables]
    return [
        figure(f"{label}: rows", slashed(map(len, tables), 0)),
        figure(f"{label}: coverage, %", slashed(coverage(rows, "") for rows in tables), target),
        figure(f"{label}: summed, %", slashed(coverage(rows, "summed ") for rows in tables)),
        figure(f"{label}: pinball loss over the summed", slashed(ratios, 3), "below 1"),
    ]
