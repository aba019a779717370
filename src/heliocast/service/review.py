"""How one site's forecasts of the last weeks did."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import sun_table
from heliocast.data.site_data import NO_FILE, SiteData
from heliocast.evaluate.metrics import ALL, score_table
from heliocast.forecast.result import Forecast
from heliocast.forecast.totals import MAX_UNMEASURED
from heliocast.service.archive import Archive
from heliocast.service.scoring import SkillCheck, check_skill, read_measured, with_observed

MAX_DAYS = 28
MIN_DAYS = 2
MAX_ROWS = 600_000  # which shortens the review of a long horizon at a fine step


@dataclass(frozen=True)
class Review:
    """The forecasts that were issued from `since` on.

    Attributes:
        measured: `start`, `end` and `observed` of the period's intervals.
        scores: A row for each lead, and a pooled one under `all`. Empty if nothing was scored.
        days: By local date, the `observed` energy and its last `forecast` from the day before.
    """

    since: pd.Timestamp
    measured: pd.DataFrame = field(default_factory=pd.DataFrame)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    skill: SkillCheck | None = None
    days: pd.DataFrame = field(default_factory=pd.DataFrame)


def review(
    archive: Archive, latest: Forecast, keys: Mapping[str, Any], now: pd.Timestamp
) -> Review:
    """`keys` are the `data.*` keys that name the site's measurements."""
    setup, task, site = latest.setup, latest.setup.task, latest.site.name
    rows_a_day = task.leads * (task.steps_in(DAY) if task.issue_at is None else 1)
    length = max(MIN_DAYS, min(MAX_DAYS, MAX_ROWS // rows_a_day)) * DAY
    since = latest.issue_time - length
    if setup.station.layout == NO_FILE:
        return Review(since)
    measured = read_measured(setup.station, keys, now, now - since)
    recent = measured.table.loc[measured.table["end"] > since, ["start", "end", "observed"]]
    setups = archive.setups(site)
    models = [each.provenance for each in setups.values() if each.run == setup.run]
    forecasts, totals = (
        table[table["run"] == setup.run] if len(table) else table
        for table in (archive.forecasts(site, since), archive.totals(site, since))
    )
    if forecasts.empty or recent.empty:
        return Review(since, recent)
    forecasts = with_observed(forecasts, measured, setup)
    if not forecasts["scored"].any():
        return Review(since, recent)
    scores = score_table(forecasts)
    return Review(
        since,
        recent,
        scores[scores["site"] == ALL].drop(columns=["run", "model", "site"]),
        check_skill(forecasts, models, latest.timezone),
        _days(totals, measured, recent),
    )


def _days(totals: pd.DataFrame, measured: SiteData, recent: pd.DataFrame) -> pd.DataFrame:
    if totals.empty:
        return pd.DataFrame()
    ahead = 0 if measured.step >= DAY else 1  # a daily model issues as the day begins
    forecast = totals[totals["days_ahead"] == ahead].groupby("day")["forecast"].last()
    return pd.DataFrame({"forecast": forecast, "observed": _energy(measured, recent)}).dropna()


def _energy(measured: SiteData, recent: pd.DataFrame) -> pd.Series:
    """The total of each local day whose daylight was measured, as the backtest's totals have it."""
    padding = DAY // measured.step + 1  # so that a day that is cut short lacks some daylight
    first, last = (measured.grid.floor(end) for end in recent["end"].iloc[[0, -1]])
    edges = measured.grid.edges(first - 1 - padding, last + padding)
    sun, lengths = sun_table(measured.site, edges), edges[1:] - edges[:-1]
    observed = recent.set_index("end")["observed"].reindex(edges[1:]).reset_index(drop=True)
    hours, lit = (lengths / HOUR).to_numpy(), ~sun["dark"]
    middles = (edges[:-1] + lengths / 2).tz_convert(measured.site.local_timezone)
    parts = {
        "energy": observed.clip(lower=0) * lit * hours * measured.target.energy_factor,
        "sun": sun["clear_sky"] * hours,
        "lost": sun["clear_sky"] * hours * observed.isna(),
    }
    days = pd.DataFrame(parts).groupby(middles.strftime("%Y-%m-%d").to_numpy()).sum()
    return days["energy"][days["lost"] < MAX_UNMEASURED * days["sun"]]
