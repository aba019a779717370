"""The status page: each site's energy, chart, record and problems, in an owner's words.

This file works out what the templates `status*.html` show. Every time is on the site's clock.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.target import POWER, Target, shown_unit
from heliocast.data.site_data import NO_FILE
from heliocast.data.weather.fetched_folder import Credit, attribution
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.summary import lead_text, quantity_text
from heliocast.forecast.outlook import amount_text, range_columns
from heliocast.forecast.result import Forecast
from heliocast.report.pages import render
from heliocast.service.plant_power import daily_energy, has_power, in_kw
from heliocast.service.problems import Problem, local_time, newest_run
from heliocast.service.replies import UnavailableError, Views
from heliocast.service.retraining import OUTCOMES, describe
from heliocast.service.schedule import SiteState
from heliocast.service.scoring import Review
from heliocast.service.status_chart import StatusChart, draw_chart
from heliocast.service.summary import range_levels

STATE_ORDER = ("stale", "warning", "ok")
MAX_DAYS_AHEAD = 7  # after today
MAX_PAST_DAYS = 7
MAX_CLEARED = 5
MIN_PART = 0.005  # a smaller share of today's energy is not named as a part of it
NEW_METER_AGE = 14 * DAY  # by then, most meters have seen a clear day
# The leads whose errors are shown, of those that a model has.
LEADS = {
    15 * MINUTE: "15 minutes",
    HOUR: "1 hour",
    3 * HOUR: "3 hours",
    DAY: "1 day",
    2 * DAY: "2 days",
    7 * DAY: "7 days",
}


@dataclass(frozen=True)
class Day:
    """A day's energy. What is not known is NaN.

    Attributes:
        low, high: The ends of its range.
        measured: What the meter has counted of it.
        parts: For today: how much is measured, estimated and still to come, by those words.
    """

    name: str
    energy: float = np.nan
    low: float = np.nan
    high: float = np.nan
    measured: float = np.nan
    parts: dict[str, float] = field(default_factory=dict)

    @property
    def is_forecast(self) -> bool:
        return not np.isnan(self.energy)

    @property
    def spread(self) -> str:
        """Such as `22.0 to 38.1`, or empty without a range."""
        return self.spread_like(self.high)

    def spread_like(self, size: float) -> str:
        """The `spread` with the decimals that suit this size, so that a column is even."""
        if np.isnan(self.low + self.high):
            return ""
        low, high = (amount_text(end, like=size) for end in (self.low, self.high))
        return "" if low == high else f"{low} to {high}"

    @property
    def most(self) -> float:
        """The highest of its figures, for the scale of a bar."""
        return float(np.nanmax([0, self.energy, self.high, self.measured]))

    @property
    def range_held(self) -> bool:
        return self.low <= self.measured <= self.high


def overview_page(views: Views, is_misnamed: bool = False) -> str:
    """Every site in a line, those with problems first.

    Args:
        is_misnamed: Whether it stands in for the page of a site that does not exist.
    """
    states = views.service.states
    sites = []
    for name, state in states.items():
        days = _days(state, views.service.now())[:2]
        unit = state.forecast and shown_unit(_shown_target(state.forecast).energy_unit)
        sites.append(views.site(name, state) | {"days": days, "unit": unit})
    sites.sort(key=lambda site: STATE_ORDER.index(site["state"]))
    sites.sort(key=lambda site: "plants" not in site)  # the totals lead
    return render(
        "status_sites.html",
        sites=sites,
        is_misnamed=is_misnamed,
        notices=views.notices(),
        credits=filter(None, {_credit(views, name, state) for name, state in states.items()}),
        amount=amount_text,
    )


def site_page(views: Views, name: str, state: SiteState) -> str:
    """One site's page, as HTML."""
    recent = None
    with suppress(UnavailableError):  # first, since what it finds is part of the site's state
        recent = views.review(state)
    site = views.site(name, state)
    is_one_of_several = len(views.service.names) > 1
    return render(
        "status.html",
        site=site,
        problems=_problems(views, name, state),
        forecast=state.forecast and _forecast(views, state, site, recent),
        notices=[] if is_one_of_several else views.notices(),
        several=is_one_of_several,
        credits=filter(None, [_credit(views, name, state)]),
        amount=amount_text,
    )


def _forecast(
    views: Views, state: SiteState, site: dict[str, Any], recent: Review | None
) -> dict[str, Any]:
    """All that the page says of a site that has a forecast. Without a review, `recent` is None."""
    forecast = views.latest(state)
    now = views.service.now()
    task = forecast.setup.task
    horizon = task.leads * task.step
    today, *later = _days(state, now)
    levels = range_levels(forecast)
    if "chart" not in state.derived and recent:
        state.derived["chart"] = _chart(state, forecast, recent)
    return {
        "issued": local_time(forecast.issue_time, forecast.timezone),
        "age": _age_text(site["forecast_age_minutes"]),
        "timezone": forecast.timezone,
        "days": [replace(today, parts=_parts_of_today(views, state, today, now)), *later],
        "unit": shown_unit(_shown_target(forecast).energy_unit),
        "range_percent": levels and round(100 * (levels[1] - levels[0])),
        "weather": _weather(forecast),
        "is_learning": _is_learning(forecast),
        "horizon": lead_text(horizon / MINUTE),
        "is_short": horizon < 2 * DAY and not task.tomorrow,
        "quantity": quantity_text(_shown_target(forecast).unit),
        "chart": state.derived.get("chart") or _chart(state, forecast, Review(now)),
        "has_meter": forecast.setup.station.layout != NO_FILE,
        "is_reviewed": recent is not None,
        "record": recent and _record(forecast, recent),
        "details": _details(views, forecast, site),
    }


def _is_learning(forecast: Forecast) -> bool:
    """Whether the shipped model has only a new meter to tell the plant's size by."""
    station = forecast.setup.station
    is_trained = forecast.setup.provenance.trained_from is not None
    if is_trained or station.source.pv or not forecast.target.is_power:
        return False
    if not station.peaks:
        return True
    first_day = pd.Timestamp(station.peaks[0][0], unit="D", tz="UTC")
    return forecast.issue_time - first_day < NEW_METER_AGE


def _problems(views: Views, name: str, state: SiteState) -> dict[str, Any]:
    """The `lasting` problems and those that have `cleared`, with their times."""
    source = views.service.sources.get(name)
    timezone = (source and source.local_timezone) or "UTC"
    if state.forecast:
        timezone = state.forecast.timezone

    def clock(instant: pd.Timestamp) -> str:
        return local_time(instant, timezone) + (" UTC" if timezone == "UTC" else "")

    def described(problem: Problem) -> dict[str, str]:
        message = views.redact(problem.message)
        tells_when = local_time(problem.since, timezone) in message or problem.kind == "starting"
        return {
            "message": message,
            "event": message.partition(". ")[0].removesuffix("."),  # without the advice
            "detail": views.redact(problem.detail),
            "since": "" if tells_when else clock(problem.since),
            "cleared": clock(problem.cleared) if problem.cleared else "",
        }

    status = views.service.status(name)
    cleared = [problem for problem in status.cleared if problem.kind != "starting"]
    return {
        "is_starting": [problem.kind for problem in status.problems] == ["starting"],
        "lasting": [described(problem) for problem in status.problems],
        "cleared": [described(problem) for problem in cleared[:MAX_CLEARED]],
    }


def _shown_target(forecast: Forecast) -> Target:
    return POWER if has_power(forecast) else forecast.target


def _days(state: SiteState, now: pd.Timestamp) -> list[Day]:
    """Today, tomorrow and the week, by the clock: an old forecast is never shown as today's."""
    if state.forecast is None:
        return []
    today = now.tz_convert(state.forecast.timezone).date()
    key = f"days from {today}"
    if key not in state.derived:
        dates = pd.date_range(today, periods=1 + MAX_DAYS_AHEAD)
        energy = daily_energy(state.forecast, state.earlier).reindex(dates.strftime("%Y-%m-%d"))
        names = ["Today", "Tomorrow", *dates[2:].strftime("%a %d")]
        days = [Day(name, *row) for name, row in zip(names, energy.to_numpy(), strict=True)]
        state.derived[key] = days[:2] + [day for day in days[2:] if day.is_forecast]
    return state.derived[key]


def _parts_of_today(
    views: Views, state: SiteState, today: Day, now: pd.Timestamp
) -> dict[str, float]:
    """Today's energy as `measured`, `estimated` (past hours with no reading) and `to come`."""
    if not today.is_forecast:
        return {}
    measured = np.nan_to_num(today.measured)
    parts = {"measured": measured}
    if has_power(views.latest(state)):
        to_come = views.summarizer(state).remaining(now)[0]
        parts |= {"estimated": today.energy - measured - to_come, "to come": to_come}
    return {name: part for name, part in parts.items() if part > MIN_PART * today.energy}


def _weather(forecast: Forecast) -> dict[str, str] | None:
    """When the weather forecast in use was `issued`, and `until` when, if it ends too soon."""
    issued = newest_run(forecast)
    if issued is None:
        return None
    table = forecast.table
    end = table.loc[table["nwp"].notna(), "end"].max()
    dates = table["start"].dt.tz_convert(forecast.timezone).dt.strftime("%Y-%m-%d")
    is_shown = dates.isin(forecast.totals["day"])
    ends_too_soon = table.loc[is_shown & (table["end"] > end), "clear_sky"].any()
    return {
        "issued": local_time(issued, forecast.timezone),
        "until": local_time(end, forecast.timezone) if ends_too_soon else "",
    }


def _chart(state: SiteState, forecast: Forecast, recent: Review) -> StatusChart | None:
    """The site's chart, in kW wherever there is a plant. None if nothing is forecast."""
    table = forecast.table
    if table.empty:
        return None
    if state.earlier:
        before = state.earlier.table
        rest = (before["end"] > forecast.issue_time) & (before["end"] <= table["start"].iloc[0])
        table = pd.concat([before[rest], table], ignore_index=True)
    measured = _readings(forecast, recent)
    if "power_kw" in table:
        in_power = {name: table[f"power_{name}_kw"] for name in range_columns(table) or ()}
        clear_sky = in_kw(forecast, table, "clear_sky")
        table = table.assign(forecast=table["power_kw"], clear_sky=clear_sky, **in_power)
        measured = measured.assign(observed=in_kw(forecast, measured, "observed"))
    return draw_chart(measured, table, forecast.issue_time, forecast.timezone)


def _readings(forecast: Forecast, recent: Review) -> pd.DataFrame:
    """The readings to draw, as `start`, `end` and `observed`.

    A review leaves out an outage, which an owner must see. So the forecast's readings are added.
    """
    tables = [recent.measured]
    if len(forecast.recent):  # its nights are zero with or without a meter
        by_day = forecast.recent[forecast.recent["clear_sky"] > 0]
        tables.append(by_day.rename(columns={"measured": "observed"}))
    readings = pd.concat(tables).reindex(columns=["start", "end", "observed"]).dropna()
    return readings.drop_duplicates("end", keep="last").sort_values("end")


def _record(forecast: Forecast, recent: Review) -> dict[str, Any] | None:
    """How the last weeks' forecasts did."""
    if recent.scores.empty:
        return None
    days = [
        Day(f"{pd.Timestamp(str(date)):%d %b}", *row[["forecast", "low", "high", "observed"]])
        for date, row in recent.days[::-1].iterrows()
    ]
    with_range = [day for day in days if day.spread]
    scores = recent.scores[(recent.scores["n"] > 0) & (recent.scores["lead_minutes"] != ALL)]
    misses = dict(zip(scores["lead_minutes"].astype(float) * MINUTE, scores["mae"], strict=True))
    if forecast.setup.task.issue_at is not None:  # then a lead is only a time of day
        misses = {}
    return {
        "days": days[:MAX_PAST_DAYS],
        "day_count": len(days),
        "miss": np.mean([abs(day.energy - day.measured) for day in days]) if days else None,
        "mean": np.mean([day.measured for day in days]) if days else None,
        "ranges": len(with_range),
        "ranges_held": sum(day.range_held for day in with_range),
        "energy_unit": shown_unit(forecast.target.energy_unit),
        "unit": shown_unit(forecast.target.unit),
        "misses": {name: misses[lead] for lead, name in LEADS.items() if lead in misses},
        "skill_percent": recent.skill and round(100 * recent.skill.live),
    }


def _details(views: Views, forecast: Forecast, site: dict[str, Any]) -> dict[str, str]:
    def date(instant: Any) -> str:
        return f"{pd.Timestamp(instant).tz_convert(forecast.timezone):%d %b %Y}"

    details = {}
    if site["data_age_minutes"] is not None:
        details["Last reading"] = _age_text(site["data_age_minutes"])
    details["Model"] = f"{forecast.setup.run} {forecast.model_id}"
    if site["trained_until"]:
        details["Learned up to"] = date(site["trained_until"])
    if retrainer := views.service.retrainer:
        now = views.service.now()
        if last := retrainer.last(site["name"], now):
            has_scores = last.outcome in ("taken", "rejected")  # the log has them
            outcome = OUTCOMES[last.outcome] if has_scores else describe(last)
            details["Last retraining"] = f"{date(last.time)}. {outcome}"
        due = retrainer.due(site["name"], now)
        details["Next retraining"] = date(due) if due > now else "under way"
    return {label: views.redact(text) for label, text in details.items()}


def _age_text(minutes: float) -> str:
    """Such as `5 min ago` or `3 days ago`."""
    if minutes < 1:
        return "just now"
    if minutes < 120:
        return f"{minutes:.0f} min ago"
    return f"{minutes / 60:.0f} hours ago" if minutes < 2880 else f"{minutes / 1440:.0f} days ago"


def _credit(views: Views, name: str, state: SiteState) -> Credit | None:
    if "credit" not in state.derived:
        source = views.service.sources.get(name)
        state.derived["credit"] = attribution(source.nwp if source else None)
    return state.derived["credit"]
