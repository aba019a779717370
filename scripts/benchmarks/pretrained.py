"""`model=pretrained` with weather forecasts, with no training and no calibration on the site."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.surfrad import figure, slashed

from heliocast.core.clock import Period
from heliocast.core.plant import Plant
from heliocast.core.target import peak_of
from heliocast.data.reader import Reader
from heliocast.data.site_data import SiteData
from heliocast.data.sources import resolve_sources
from heliocast.features.issue_times import issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.forecast.engine import Forecasts
from heliocast.forecast.pretrained import shipped_engine

Days = tuple[str, str]  # the first local day, and the one after the last

TEST = {
    "sonderborg": ("2010-07-01", "2011-01-01"),
    "gefcom": ("2013-07-01", "2014-07-01"),
    "hres": ("2020-01-01", "2020-12-31"),
}
DAY_AHEAD = {
    "sonderborg": {"issue_at": "11:00", "horizon": "tomorrow"},
    "gefcom": {"issue_at": "10:00", "horizon": "24h"},
    "hres": {"issue_at": "14:00", "horizon": "tomorrow"},
}
TARGETS = {"sonderborg": "at most 140.1", "gefcom": "at most 0.128"}
LEADS = (60, 180, 360)


def run(shared: Path, periods: dict[str, Days] = TEST) -> list[dict]:
    figures = []
    for name, days in periods.items():
        sites = load(shared, name)
        figures += [*day_ahead(name, sites, days), *within_the_day(name, sites, days)]
    return figures


def day_ahead(name: str, sites: list[SiteData], days: Days) -> Iterator[dict]:
    cases = {"with measurements": sites}
    if not sites[0].target.is_power:
        cases["coordinates only"] = [without_sensor(site) for site in sites]
    for case, inputs in cases.items():
        table, totals = forecasts(inputs, days, DAY_AHEAD[name])
        label, target = f"{name}, day-ahead, {case}", TARGETS.get(name) if inputs is sites else None
        yield figure(f"{label}: RMSE of the raw forecast", rmse(table, "nwp"))
        yield figure(f"{label}: RMSE", rmse(table), target)
        yield figure(f"{label}: 10-90 % coverage (%)", coverage(table))
        if len(totals):
            yield figure(f"{label}: the same of daily totals (%)", coverage(totals))


def within_the_day(name: str, sites: list[SiteData], days: Days) -> Iterator[dict]:
    digits = 3 if sites[0].target.is_power else 1
    cases = {"with data.nwp": sites, "without": [replace(site, nwp=None) for site in sites]}
    for case, inputs in cases.items():
        tables = by_lead(forecasts(inputs, days, {"horizon": "6h"}).table)
        label = f"{name}, 1 / 3 / 6 h, {case}"
        yield figure(f"{label}: RMSE", slashed(map(rmse, tables), digits))
        yield figure(f"{label}: 10-90 % coverage (%)", slashed(map(coverage, tables)))
    references = [rmse(table, "reference") for table in tables]
    yield figure(f"{name}, 1 / 3 / 6 h: RMSE of the reference", slashed(references, digits))


def load(shared: Path, name: str) -> list[SiteData]:
    """Without the site table's `pv.*` keys."""
    sources = resolve_sources({"sites": shared / "data" / name / "sites.csv"})
    return [Reader(replace(source, pv=Plant())).read() for source in sources]


def without_sensor(site: SiteData) -> SiteData:
    return replace(site, table=site.table.assign(value=np.nan, metered=np.nan))


def forecasts(sites: list[SiteData], days: Days, keys: dict[str, Any]) -> Forecasts:
    """What `predict` would have issued for these local days: their daylight, and their totals."""
    tables, totals = [], []
    for site in sites:
        start, end = (pd.Timestamp(d, tz=site.site.local_timezone).tz_convert("UTC") for d in days)
        if site.target.is_power:
            peak = peak_of(site.table.loc[site.table["end"] <= start, "value"].to_numpy())
            site = replace(site, target=replace(site.target, peak=peak))
        engine = shipped_engine(site, keys | {"quantiles": [0.1, 0.9]})
        period = Period(start - pd.Timedelta("2D"), end)
        timeline = engine.timeline(site, period, 0)
        rows = issue_rows(timeline, engine.task, engine.sites, period)
        table, total = engine.forecast(FeatureStore(timeline, engine.task), rows)
        within = (table["start"] >= start) & (table["end"] <= end)
        tables.append(table[within & table["scored"]])
        totals.append(total[total["day"].between(*days, "left")].dropna(subset="observed"))
    return Forecasts(pd.concat(tables, ignore_index=True), pd.concat(totals))


def by_lead(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [table[table["lead_minutes"] == lead] for lead in LEADS]


def rmse(table: pd.DataFrame, column: str = "forecast") -> float:
    """The mean of the sites' RMSE. The raw forecast's is over the rows that a run covers."""
    squares = (table[column] - table["observed"]) ** 2
    return float(np.sqrt(squares.groupby(table["site"].astype(str)).mean()).mean())


def coverage(table: pd.DataFrame) -> float:
    return 100 * float(table["observed"].between(table["q10"], table["q90"]).mean())
