"""A fleet: neighbours as inputs on Taiwan's farms, and the range of a total there and on GEFCom."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.surfrad import QUIET, figure, slashed

import heliocast

LEVELS = np.array([0.1, 0.5, 0.9])
QUANTILES = ["q10", "q50", "q90"]
LEADS = [10, 60, 180]
MAX_ZENITH = 85
TAIWAN = {"horizon": "3h", "split.test_start": "2025-10-23", "nearby": "200km"}
GEFCOM = {"issue_at": "10:00", "horizon": "24h", "split.test_start": "2013-07-01"}


def run(shared: Path) -> list[dict]:
    return [*taiwan(shared), *gefcom(shared)]


def taiwan(shared: Path) -> list[dict]:
    with TemporaryDirectory() as folder:
        train(shared / "data/taiwan", TAIWAN, Path(folder))
        return score_taiwan(shared / "data/taiwan", Path(folder))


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


def score_taiwan(data: Path, folder: Path) -> list[dict]:
    """On the rows that the files mark `ok`, with the sun up at the issue time and at the target."""
    peaks = pd.read_csv(data / "about.csv", index_col="name")["peak_kw"]
    at_leads = [("lead_minutes", "in", LEADS)]
    table = pd.read_parquet(folder / "forecasts.parquet", filters=at_leads)
    errors = []
    power = {}
    is_ok = {}
    for name, rows in table.groupby("site", observed=True):
        file = pd.read_csv(data / f"{name}.csv.gz", index_col="time", parse_dates=True)
        zenith = rows.drop_duplicates("end").set_index("end")["zenith"].reindex(file.index)
        power[name] = file["power"].where(zenith < MAX_ZENITH)
        is_ok[name] = (file["ok"] == 1) & (zenith < MAX_ZENITH)
        usable = file.index[is_ok[name]]
        chosen = rows[rows["issue_time"].isin(usable) & rows["end"].isin(usable)]
        error = 100 * (chosen["forecast"] - chosen["end"].map(file["power"])) / peaks[name]
        errors.append(np.sqrt((error**2).groupby(chosen["lead_minutes"]).mean()))
    rmse = slashed(pd.concat(errors, axis=1).mean(axis=1), 2)
    figures = [figure("Taiwan: RMSE, % of the peak", rmse, "at most 7.15 / 11.25 / 14.6")]

    total = with_sums(folder / "portfolio.parquet", folder / "forecasts.parquet", "end", at_leads)
    all_ok = pd.DataFrame(is_ok).eq(True).all(axis=1)
    usable = all_ok.index[all_ok]
    metered = total.assign(observed=total["end"].map(pd.DataFrame(power).sum(axis=1, skipna=False)))
    choices = {
        "every farm ok": metered[total["issue_time"].isin(usable) & total["end"].isin(usable)],
        "the run's scored rows": total[total["scored"]],
        "whatever the meters read": metered.dropna(subset="observed"),
    }
    for label, rows in choices.items():
        by_lead = [each for _, each in rows.groupby("lead_minutes")]
        figures += ranges(f"Taiwan, {label}", by_lead, "76 to 84")
    return figures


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
