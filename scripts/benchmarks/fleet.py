"""A fleet: neighbours as inputs on Taiwan's farms, and the range of a total there and on GEFCom."""

from pathlib import Path
from shutil import copyfile, copytree
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.surfrad import QUIET, figure, slashed
from benchmarks.taiwan import LEADS, MAX_ZENITH, score

import heliocast

LEVELS = np.array([0.1, 0.5, 0.9])
QUANTILES = ["q10", "q50", "q90"]
AT_LEADS = [("lead_minutes", "in", LEADS)]
MAX_DOWN_CAPACITY = 0.5  # of its usual output, which a farm that is down is expected to give
TAIWAN = {"horizon": "3h", "split.test_start": "2025-10-23", "nearby": "200km"}
JOIN_DATE = "2025-12-01"
GEFCOM = {"issue_at": "10:00", "horizon": "24h", "split.test_start": "2013-07-01"}


def run(shared: Path) -> list[dict]:
    return [*taiwan(shared), *joining(shared), *gefcom(shared)]


def taiwan(shared: Path) -> list[dict]:
    with TemporaryDirectory() as folder:
        train(shared / "data/taiwan", TAIWAN, Path(folder))
        return score_taiwan(shared, Path(folder))


def joining(shared: Path) -> list[dict]:
    """Every fourth farm's file begins in the test period, so the model has not seen it."""
    with TemporaryDirectory() as name:
        data = copytree(shared / "data/taiwan", Path(name) / "data", copy_function=copyfile)
        for path in pd.read_csv(data / "sites.csv")["path"][::4]:
            farm = pd.read_csv(data / path)
            farm[farm["time"] >= JOIN_DATE].to_csv(data / path, index=False)
        train(data, TAIWAN, Path(name) / "run")
        rows = metered_total(read_meters(shared), Path(name) / "run")
    return ranges("Taiwan, four farms are new", by_lead(rows))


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
    table = pd.read_parquet(folder / "forecasts.parquet", filters=AT_LEADS)
    sound_rmse = slashed(score(shared, table), 2)
    rmse = slashed(score(shared, table, only_ok=False), 2)
    figures = [
        figure("Taiwan: RMSE on the rows marked ok, %", sound_rmse, "at most 7.15 / 11.25 / 14.6"),
        figure("Taiwan: RMSE on every row with a value, %", rmse),
    ]

    meters = read_meters(shared)
    all_ok = meters.index[meters.xs("ok", axis=1, level=1).eq(1).all(axis=1)]
    down = table[table["capacity"] < MAX_DOWN_CAPACITY]

    rows = metered_total(meters, folder)
    choices = {
        "every farm ok": rows[rows["issue_time"].isin(all_ok) & rows["end"].isin(all_ok)],
        "a farm falls back": rows[rows["fallback"]],
        "a farm is down": rows[rows["issue_time"].isin(down["issue_time"])],
    }
    figures += ranges("Taiwan, all rows", by_lead(rows), "76 to 84")
    for label, chosen in choices.items():
        figures += ranges(f"Taiwan, {label}", by_lead(chosen))
    is_covered = rows["observed"].between(rows["q10"], rows["q90"])
    months = 100 * is_covered.groupby(rows["end"].dt.strftime("%Y-%m")).mean()
    return [*figures, figure("Taiwan: coverage by month, %", slashed(months, 0))]


def read_meters(shared: Path) -> pd.DataFrame:
    """The farms' files side by side. A column is labelled by farm, and then by its heading."""
    folder = shared / "data/taiwan"
    files = {
        path: pd.read_csv(folder / path, index_col="time", parse_dates=True)
        for path in pd.read_csv(folder / "sites.csv")["path"]
    }
    return pd.concat(files, axis=1, sort=True)


def metered_total(meters: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """A run's daylight totals of all the farms, with the sum of their meters as `observed`."""
    farms = meters.xs("power", axis=1, level=1)
    total = with_sums(folder / "portfolio.parquet", folder / "forecasts.parquet", "end", AT_LEADS)
    total = total[(total["zenith"] < MAX_ZENITH) & (total["plants"] == farms.shape[1])]
    power = farms.sum(axis=1, skipna=False)
    return total.assign(observed=total["end"].map(power)).dropna(subset="observed")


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
