"""The status page, in an owner's words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.target import shown_unit
from heliocast.data.weather.fetched_folder import Credit, attribution
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.summary import lead_text, quantity_text, thinned
from heliocast.forecast.result import Forecast
from heliocast.report.pages import render
from heliocast.service.chart import band_columns, draw
from heliocast.service.retraining import describe
from heliocast.service.review import Review
from heliocast.service.schedule import SiteState
from heliocast.service.views import UnavailableError, Views

MAX_LEADS = 6
MAX_BARS = 14
STATE_ORDER = ("stale", "warning", "ok")
MIN_SKILL_DROP = 0.05  # a smaller one may be real, but is nothing for an owner to act on


@dataclass(frozen=True)
class Energy:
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
        sites.append(views.site(name, state) | {"days": _days(state, now)})
    sites.sort(key=lambda site: STATE_ORDER.index(site["state"]))
    credits = {_credit(views, name, state) for name, state in views.service.states.items()}
    return render("status_sites.html", sites=sites, credits=filter(None, credits))


def site_page(views: Views, name: str, state: SiteState) -> str:
    service, forecast, now = views.service, state.forecast, views.service.now()
    site = views.site(name, state)
    context: dict[str, Any] = {
        "site": site,
        "several": len(service.names) > 1,
        "credits": filter(None, [_credit(views, name, state)]),
        "forecast": None,
    }
    if forecast:
        try:
            recent = views.review(state)
        except UnavailableError as error:
            recent = Review(now)
            site["problems"] += [] if state.error else [str(error)]
        if (skill := recent.skill) and skill.fallen and skill.drop >= MIN_SKILL_DROP:
            site["problems"].append(
                "Lately the forecasts have been worse than in the model's test."
            )
        if site["problems"] and site["state"] == "ok":
            site["state"] = "warning"
        if "chart" not in state.derived:
            state.derived["chart"] = _chart(state, forecast, recent)
        zone, task = forecast.timezone, forecast.setup.task
        context["forecast"] = {
            "issued": f"{forecast.issue_time.tz_convert(zone):%a %d %b, %H:%M}",
            "age": age_text(site["forecast_age_minutes"]),
            "timezone": zone,
            "days": _days(state, now),
            "horizon": lead_text(task.leads * task.step / MINUTE),
            "is_short": task.leads * task.step < 2 * DAY and not task.tomorrow,
            "has_quantiles": len(task.quantiles) > 1,
            "quantity": quantity_text(forecast.setup.station.target.unit),
            "chart": state.derived["chart"],
            "record": _record(forecast, recent),
            "details": _details(views, forecast, site),
        }
    return render("status.html", **context)


def age_text(minutes: float) -> str:
    if minutes < 1:
        return "just now"
    if minutes < 120:
        return f"{minutes:.0f} min ago"
    return f"{minutes / 60:.0f} hours ago" if minutes < 2880 else f"{minutes / 1440:.0f} days ago"


def _number(value: float) -> str:
    return f"{value:,.{0 if abs(value) >= 100 else 1 if abs(value) >= 2 else 2}f}"


def _percent(fraction: float) -> str:
    return "–" if pd.isna(fraction) else f"{round(100 * fraction)} %"


def _days(state: SiteState, now: pd.Timestamp) -> list[Energy]:
    """Today and tomorrow by the clock, so that an old forecast is never shown as today's."""
    if state.forecast is None:
        return []
    today = now.tz_convert(state.forecast.timezone).tz_localize(None).normalize()
    if (key := f"days from {today}") not in state.derived:
        totals = [each.totals for each in (state.forecast, state.earlier) if each]
        dates = {"Today": today, "Tomorrow": today + DAY}
        state.derived[key] = [
            _energy(name, f"{day:%Y-%m-%d}", totals) for name, day in dates.items()
        ]
    return state.derived[key]


def _energy(name: str, day: str, tables: list[pd.DataFrame]) -> Energy:
    totals = next((table for table in tables if (table["day"] == day).any()), None)
    if totals is None:
        return Energy(name)
    row, has_plant = totals[totals["day"] == day].iloc[0], "energy_kwh" in totals
    value = row["energy_kwh" if has_plant else "forecast"]
    unit = "kWh" if has_plant else shown_unit(row["unit"])
    if pd.isna(value):
        return Energy(name)
    if band := band_columns(totals):
        low, high = (_number(row[f"energy_{q}_kwh" if has_plant else q]) for q in band[:2])
        if low != high and "nan" not in (low, high):
            return Energy(name, _number(value), unit, f"{low} to {high}", band[2])
    return Energy(name, _number(value), unit)


def _chart(state: SiteState, forecast: Forecast, recent: Review) -> Any:
    table = forecast.table
    if table.empty:
        return None
    if state.earlier:
        before = state.earlier.table
        rest = (before["end"] > forecast.issue_time) & (before["end"] <= table["start"].iloc[0])
        table = pd.concat([before[rest], table], ignore_index=True)
    return draw(recent.measured, table, forecast.issue_time, forecast.timezone)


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
        if last := retrainer.last:
            details["Last retraining"] = f"{last.time:%d %b %Y}. {describe(last)}"
        due = retrainer.due
        is_ahead = due is not None and not retrainer.process
        details["Next retraining"] = f"{due:%d %b %Y}" if is_ahead else "under way"
    return {label: views.redact(text) for label, text in details.items()}


def _credit(views: Views, name: str, state: SiteState) -> Credit | None:
    if "credit" not in state.derived:
        source = views.service.sources.get(name)
        state.derived["credit"] = attribution(source.nwp if source else None)
    return state.derived["credit"]
