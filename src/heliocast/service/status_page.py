"""The status page: each site's energy, chart, record and problems, in an owner's words.

This file works out what the templates `status*.html` show. The chart is drawn in percent of its
box, so that its text does not shrink with it on a phone.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import ceil, floor, log10
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE, to_utc, to_wall
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import shown_unit
from heliocast.data.weather.fetched_folder import Credit, attribution
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.summary import lead_text, quantity_text, thinned
from heliocast.forecast.result import Forecast
from heliocast.report.pages import render
from heliocast.service.replies import UnavailableError, Views
from heliocast.service.retraining import describe
from heliocast.service.schedule import SiteState
from heliocast.service.scoring import Review

MAX_LEADS = 6
MAX_BARS = 14
STATE_ORDER = ("stale", "warning", "ok")
MAX_LEVELS = 4
MAX_TICKS = 7
TICK_HOURS = (1, 2, 3, 6, 12, 24, 48, 96, 168)


@dataclass(frozen=True)
class DayTile:
    """A day's tile. `value` and `spread` are empty where the forecast has none."""

    name: str
    value: str = ""
    unit: str = ""
    spread: str = ""
    chance: float | None = None


def overview_page(views: Views) -> str:
    """Every site in a line, those with problems first."""
    now, sites = views.service.now(), []
    for name, state in views.service.states.items():
        sites.append(views.site(name, state) | {"days": _day_tiles(state, now)})
    sites.sort(key=lambda site: STATE_ORDER.index(site["state"]))
    sites.sort(key=lambda site: "plants" not in site)  # the totals lead
    credits = {_credit(views, name, state) for name, state in views.service.states.items()}
    return render(
        "status_sites.html", sites=sites, notices=views.notices(), credits=filter(None, credits)
    )


def site_page(views: Views, name: str, state: SiteState) -> str:
    """One site's page, as HTML."""
    service, forecast, now = views.service, state.forecast, views.service.now()
    recent = None
    with suppress(UnavailableError):  # first, since what it finds is part of the site's state
        recent = views.review(state)
    site = views.site(name, state)
    context: dict[str, Any] = {
        "site": site,
        "notices": views.notices() if len(service.names) == 1 else [],
        "several": len(service.names) > 1,
        "credits": filter(None, [_credit(views, name, state)]),
        "forecast": None,
    }
    if forecast:
        if "chart" not in state.derived and recent:
            state.derived["chart"] = _chart(state, forecast, recent)
        zone, task = forecast.timezone, forecast.setup.task
        context["forecast"] = {
            "issued": f"{forecast.issue_time.tz_convert(zone):%a %d %b, %H:%M}",
            "age": age_text(site["forecast_age_minutes"]),
            "timezone": zone,
            "days": _day_tiles(state, now),
            "horizon": lead_text(task.leads * task.step / MINUTE),
            "is_short": task.leads * task.step < 2 * DAY and not task.tomorrow,
            "has_quantiles": len(task.quantiles) > 1,
            "quantity": quantity_text(forecast.setup.station.target.unit),
            "chart": state.derived.get("chart") or _chart(state, forecast, Review(now)),
            "is_reviewed": recent is not None,
            "record": recent and _record(forecast, recent),
            "details": _details(views, forecast, site),
        }
    return render("status.html", **context)


def age_text(minutes: float) -> str:
    """Such as `5 min ago` or `3 days ago`."""
    if minutes < 1:
        return "just now"
    if minutes < 120:
        return f"{minutes:.0f} min ago"
    return f"{minutes / 60:.0f} hours ago" if minutes < 2880 else f"{minutes / 1440:.0f} days ago"


def _number(value: float) -> str:
    """With as many decimals as suit its size."""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 2 else f"{value:.2f}"


def _percent(fraction: float) -> str:
    return "–" if pd.isna(fraction) else f"{round(100 * fraction)} %"


def _day_tiles(state: SiteState, now: pd.Timestamp) -> list[DayTile]:
    """Today and tomorrow by the clock, so that an old forecast is never shown as today's."""
    if state.forecast is None:
        return []
    today = now.tz_convert(state.forecast.timezone).tz_localize(None).normalize()
    if (key := f"days from {today}") not in state.derived:
        totals = [each.totals for each in (state.forecast, state.earlier) if each]
        dates = {"Today": today, "Tomorrow": today + DAY}
        state.derived[key] = [
            _day_tile(name, f"{day:%Y-%m-%d}", totals) for name, day in dates.items()
        ]
    return state.derived[key]


def _day_tile(name: str, day: str, tables: list[pd.DataFrame]) -> DayTile:
    totals = next((table for table in tables if (table["day"] == day).any()), None)
    if totals is None:
        return DayTile(name)
    row, has_plant = totals[totals["day"] == day].iloc[0], "energy_kwh" in totals
    value = row["energy_kwh" if has_plant else "forecast"]
    unit = "kWh" if has_plant else shown_unit(row["unit"])
    if pd.isna(value):
        return DayTile(name)
    if band := band_columns(totals):
        low, high = (_number(row[f"energy_{q}_kwh" if has_plant else q]) for q in band[:2])
        if low != high and "nan" not in (low, high):
            return DayTile(name, _number(value), unit, f"{low} to {high}", band[2])
    return DayTile(name, _number(value), unit)


def _chart(state: SiteState, forecast: Forecast, recent: Review) -> Any:
    table = forecast.table
    if table.empty:
        return None
    if state.earlier:
        before = state.earlier.table
        rest = (before["end"] > forecast.issue_time) & (before["end"] <= table["start"].iloc[0])
        table = pd.concat([before[rest], table], ignore_index=True)
    return draw_chart(recent.measured, table, forecast.issue_time, forecast.timezone)


def _record(forecast: Forecast, recent: Review) -> dict[str, Any] | None:
    """How the last weeks' forecasts did."""
    if recent.scores.empty:
        return None
    scores, target = recent.scores[recent.scores["n"] > 0], forecast.setup.station.target
    by_lead = scores[scores["lead_minutes"] != ALL]
    days, bars = recent.days.tail(MAX_BARS), []
    for day, row in days.iterrows():
        heights = (100 * row / (days.to_numpy().max() or 1)).round(1)
        bars.append({"date": pd.Timestamp(str(day)), "height": heights, "text": row.map(_number)})
    miss = (days["forecast"] - days["observed"]).abs().mean() if bars else 0
    return {
        "skill": recent.skill,
        "unit": shown_unit(target.unit),
        "energy_unit": shown_unit(target.energy_unit),
        "bars": bars,
        "miss": _number(miss),
        "mean": _number(days["observed"].mean()) if bars else "",
        "leads": [
            (lead_text(row["lead_minutes"]), _number(row["mae"]), _percent(row["skill"]))
            for _, row in by_lead.iloc[thinned(len(by_lead), MAX_LEADS)].iterrows()
        ],
    }


def _details(views: Views, forecast: Forecast, site: dict[str, Any]) -> dict[str, str]:
    ages = {"Last measurement": "data_age_minutes", "Weather forecast": "nwp_age_minutes"}
    details = {label: age_text(site[key]) for label, key in ages.items() if site[key] is not None}
    details["Model"] = f"{forecast.setup.run} {forecast.model_id}"
    if until := site["trained_until"]:
        details["Learned up to"] = f"{pd.Timestamp(until).tz_convert(forecast.timezone):%d %b %Y}"
    if retrainer := views.service.retrainer:
        now = views.service.now()
        if last := retrainer.last(site["name"], now):
            details["Last retraining"] = f"{last.time:%d %b %Y}. {describe(last)}"
        due = retrainer.due(site["name"], now)
        details["Next retraining"] = f"{due:%d %b %Y}" if due > now else "under way"
    return {label: views.redact(text) for label, text in details.items()}


def _credit(views: Views, name: str, state: SiteState) -> Credit | None:
    if "credit" not in state.derived:
        source = views.service.sources.get(name)
        state.derived["credit"] = attribution(source.nwp if source else None)
    return state.derived["credit"]


class Tick(NamedTuple):
    """A label on one of the chart's axes, and its position in percent."""

    position: float
    label: str


@dataclass(frozen=True)
class StatusChart:
    """The first four are SVG paths in a box of 100 by 100. `issue` is the issue time's place."""

    measured: str
    forecast: str
    band: str
    clear_sky: str
    issue: float
    times: list[Tick]
    levels: list[Tick]


def band_columns(table: pd.DataFrame) -> tuple[str, str, float] | None:
    """The two quantile columns that are nearest to 10 and 90 %, and the share between them."""
    levels = quantile_levels(table.columns)
    low, high = (
        min(levels, key=lambda name: abs(levels[name] - aim), default="") for aim in (0.1, 0.9)
    )
    return (low, high, levels[high] - levels[low]) if low != high else None


def draw_chart(
    measured: pd.DataFrame, forecast: pd.DataFrame, issue_time: pd.Timestamp, timezone: str
) -> StatusChart:
    """`measured` has `start`, `end` and `observed`, and `forecast` is a forecast table."""
    step = forecast["end"].iloc[0] - forecast["start"].iloc[0]
    ahead = min(forecast["end"].iloc[-1] - issue_time, max(3 * DAY, 14 * step))
    first, last = issue_time - max(12 * HOUR, ahead / 2, 7 * step), issue_time + ahead
    forecast = forecast[forecast["end"] <= last]
    if len(measured):
        measured = measured[(measured["start"] >= first) & (measured["end"] <= last)]
    band = band_columns(forecast)
    highest = [forecast[["forecast", "clear_sky", *(band or ())[:2]]].to_numpy(float).ravel()]
    highest += [measured["observed"].to_numpy(float)] if len(measured) else []
    levels = _value_ticks(float(np.nanmax(np.concatenate(highest), initial=0)))

    def points(table: pd.DataFrame, column: str) -> list[list[str]]:
        """Runs of points at the intervals' middles, which a gap in time or values breaks."""
        if table.empty or (table := table[table[column].notna()]).empty:
            return []
        x = 100 * (table["start"] + (table["end"] - table["start"]) / 2 - first) / (last - first)
        y = 100 * (1 - table[column].clip(lower=0) / levels[-1])
        texts = np.array([f"{a:.2f},{b:.1f}" for a, b in zip(x, y, strict=True)])
        gaps = np.flatnonzero(table["start"].array[1:] != table["end"].array[:-1]) + 1
        return [run.tolist() for run in np.split(texts, gaps)]

    def line(table: pd.DataFrame, column: str) -> str:
        # The first point comes twice, so that a lone one shows as a dot.
        return "".join(f"M{run[0]} {' '.join(run)}" for run in points(table, column))

    edges = zip(*(points(forecast, name) for name in band[:2]), strict=False) if band else ()
    return StatusChart(
        measured=line(measured, "observed"),
        forecast=line(forecast, "forecast"),
        band="".join(f"M{' '.join(low + high[::-1])}Z" for low, high in edges),
        clear_sky=line(forecast, "clear_sky"),
        issue=round(100 * (issue_time - first) / (last - first), 2),
        times=_time_ticks(first, last, timezone),
        levels=[Tick(round(100 * level / levels[-1], 2), f"{level:g}") for level in levels],
    )


def _value_ticks(highest: float) -> list[float]:
    """Round numbers from zero to at least `highest`."""
    highest = highest or 1
    power = 10.0 ** floor(log10(highest / MAX_LEVELS))
    gap = next(power * each for each in (1, 2, 2.5, 5, 10) if power * each * MAX_LEVELS >= highest)
    return [gap * number for number in range(ceil(highest / gap) + 1)]


def _time_ticks(first: pd.Timestamp, last: pd.Timestamp, timezone: str) -> list[Tick]:
    """Local clock times, and the day's name at midnight."""
    hours = next((n for n in TICK_HOURS if (last - first) / (n * HOUR) <= MAX_TICKS), 168)
    start, end = to_wall(pd.DatetimeIndex([first, last]), timezone)
    walls = pd.date_range(start.normalize(), end, freq=hours * HOUR)
    places = 100 * (to_utc(walls, timezone) - first) / (last - first)
    day = "%a" if hours < 24 else "%d %b"
    return [
        Tick(round(place, 2), wall.strftime("%H:%M" if wall.hour else day))
        for wall, place in zip(walls, places, strict=True)
        if 2 <= place <= 97
    ]
