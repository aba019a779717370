"""With weather forecasts: the SURFRAD stations with ECMWF's runs, and Sønderborg with HIRLAM's."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from benchmarks.surfrad import PERCENTILES, QUIET, STATIONS, backtest, figure, rmse, slashed

import heliocast

TEST = {"split.test_start": "2019-12-31"}
TOMORROW = {"issue_at": "14:00", "horizon": "tomorrow"}
LEADS = [60, 180, 360]


def run(shared: Path) -> list[dict]:
    return [row for part in (record, hours, dead, sonderborg, totals) for row in part(shared)]


def record(shared: Path) -> list[dict]:
    """By the protocol of Gneiting, Lerch and Schulz (2023)."""
    sites = shared / "data/hres/sites.csv"
    raw = _records_rows(backtest("nwp", TEST | TOMORROW, sites=sites), shared)
    start = time.perf_counter()
    with TemporaryDirectory() as folder:
        settings = QUIET | TEST | TOMORROW | {"quantiles": PERCENTILES}
        best = heliocast.train(model="best", settings=settings, folder=folder, sites=sites)
    minutes, rows = (time.perf_counter() - start) / 60, _records_rows(best.forecasts, shared)
    crps = _ensemble_crps(rows).groupby(rows["site"]).mean()
    coverage = _covered(rows).groupby(rows["site"]).mean()
    return [
        figure("Rows scored", len(rows), "28440"),
        figure("nwp: RMSE", rmse(raw, "site").mean(), "116.6 to 117.2"),
        figure("best: RMSE", rmse(rows, "site").mean(), "at most 105.0"),
        figure("best: CRPS", crps.mean(), "at most 47.0"),
        figure("best: CRPS by station", slashed(crps)),
        figure("best: 10-90 % coverage by station", slashed(coverage), "77 to 83"),
        figure("best: coverage of daily totals", _covered(best.totals).mean(), "77 to 83"),
        figure("best: minutes", minutes, "at most 15"),
    ]


def hours(shared: Path) -> list[dict]:
    table = backtest("lstm", TEST | {"horizon": "6h"}, sites=shared / "data/hres/sites.csv")
    rows = _records_rows(table[table["lead_minutes"].isin(LEADS)], shared)
    by_lead = [rmse(rows[rows["lead_minutes"] == lead], "site").mean() for lead in LEADS]
    return [figure("lstm: RMSE at 1 / 3 / 6 h", slashed(by_lead), "at most 77.5 / 100 / 106")]


def dead(shared: Path) -> list[dict]:
    """Each sensor gives nothing for every fourth week of 2020. Those weeks are scored."""
    sites = pd.read_csv(shared / "data/hres/sites.csv")
    with TemporaryDirectory() as folder:
        for name in sites["path"]:
            rows = pd.read_csv(shared / "data/hres" / name, parse_dates=["time"])
            rows.assign(ghi=rows["ghi"].mask(_is_dead(rows["time"]))).to_csv(
                Path(folder, name), index=False
            )
        sites["nwp"] = [shared / "data/hres" / name for name in sites["nwp"]]
        sites.to_csv(Path(folder, "sites.csv"), index=False)
        table = backtest("lstm", TEST | {"horizon": "6h"}, sites=Path(folder, "sites.csv"))
    rows = _records_rows(table[_is_dead(table["issue_time"])], shared)
    ours, raw = (rmse(each, "site").mean() for each in (rows, rows.assign(forecast=rows["nwp"])))
    return [figure("lstm, sensor dead for a week: RMSE", ours, f"below the raw {raw:.1f}")]


def sonderborg(shared: Path) -> list[dict]:
    """Trained on January to June, at 1 / 3 / 6 h and a day ahead."""

    def errors(model: str, **settings: bool) -> np.ndarray:
        keys = {"split.test_start": "2010-07-01", **settings}
        sites = shared / "data/sonderborg/sites.csv"
        near = backtest(model, keys | {"horizon": "6h"}, sites=sites).query("scored")
        far = backtest(model, keys | TOMORROW | {"issue_at": "11:00"}, sites=sites).query("scored")
        return np.r_[rmse(near)[LEADS], rmse(far, "site")]

    raw, alone, both = errors("nwp"), errors("lstm", **{"model.covariates": False}), errors("lstm")
    bound = slashed(1.02 * np.minimum(raw, alone))
    return [
        figure("sonderborg, nwp", slashed(raw)),
        figure("sonderborg, lstm on the past alone", slashed(alone)),
        figure("sonderborg, lstm", slashed(both), f"at most {bound}"),
    ]


def totals(shared: Path) -> list[dict]:
    """The 10-90 % interval of tomorrow's total, from the default model."""
    tasks = {
        "hres": ({"sites": shared / "data/hres/sites.csv"}, TEST, "77 to 83"),
        "system50": (
            {"sites": shared / "data/plants/sites.csv", "site": "system50"},
            {"split.test_start": "2013-01-01"},
            "74 to 86",
        ),
    }
    figures = []
    for name, (keys, split, target) in tasks.items():
        settings = QUIET | TOMORROW | split | {"quantiles": [0.1, 0.5, 0.9]}
        with TemporaryDirectory() as folder:
            days = heliocast.train(settings=settings, folder=folder, **keys).totals
        figures.append(figure(f"lstm, {name}: totals' coverage", _covered(days).mean(), target))
    return figures


def _records_rows(table: pd.DataFrame, shared: Path) -> pd.DataFrame:
    """By the files' own zenith and values, so that no flag of ours changes what is scored."""
    parts = []
    zones = pd.read_csv(shared / "data/hres/sites.csv").set_index("name")["local_timezone"]
    for station in STATIONS:
        file = pd.read_csv(shared / f"data/hres/{station}.csv.gz", parse_dates=["time"])
        local = file["time"].dt.tz_convert(zones[station]).dt.tz_localize(None)
        file = file[(file["zenith"] < 85) & local.between("2020-01-01", "2020-12-31", "left")]
        own = table[table["site"] == station]
        own = own.assign(site=station, observed=own["end"].map(file.set_index("time")["ghi"]))
        parts.append(own.dropna(subset="observed"))
    return pd.concat(parts, ignore_index=True)


def _ensemble_crps(rows: pd.DataFrame) -> pd.Series:
    members = np.sort(rows.filter(regex=r"^q\d").to_numpy(), axis=1)
    count = members.shape[1]
    spread = members @ (2 * np.arange(1, count + 1) - count - 1) / count**2
    return pd.Series(np.abs(members - rows[["observed"]].to_numpy()).mean(axis=1) - spread)


def _covered(rows: pd.DataFrame) -> pd.Series:
    rows = rows.dropna(subset="observed")
    return 100.0 * rows["observed"].between(rows["q10"], rows["q90"])


def _is_dead(times: pd.Series) -> pd.Series:
    days = (times - pd.Timestamp("2020-01-08T08:00Z")).dt.days
    return (days >= 0) & (days % 28 < 7)
