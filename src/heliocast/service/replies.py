"""The service's JSON replies: their shapes, and `Views`, which fills them from its state.

The shapes make the OpenAPI schema, and a test holds the replies to them. No reply holds a path.
"""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import date, datetime
from functools import lru_cache
from math import ceil
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd
from pydantic import BaseModel, ConfigDict

from heliocast.core.clock import HOUR, MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.forecast.result import Forecast, ForecastWarning
from heliocast.service.access import Redactor
from heliocast.service.feeds import (
    SOLCAST_PERIOD,
    emhass_end,
    feed,
    records,
    solcast_actuals,
    solcast_forecasts,
    solcast_site,
)
from heliocast.service.plant_power import has_power
from heliocast.service.problems import last_measured, newest_run
from heliocast.service.schedule import Service, SiteState
from heliocast.service.scoring import Review
from heliocast.service.summary import NO_FIGURES, Summarizer

MAX_REDACTED = 1024  # the size of the cache of messages whose paths have been hidden
MAX_HOURS = 10_000  # the most that a client of Solcast's routes may ask for


class Reply(BaseModel):
    """The base of the shapes. The text below each field describes it in the schema."""

    model_config = ConfigDict(
        extra="forbid", use_attribute_docstrings=True, protected_namespaces=()
    )


class Health(Reply):
    status: Literal["ok", "stale"]
    """ok, or stale with status 503."""
    causes: dict[str, str]
    """For each site that has no fresh forecast, why not."""
    notices: list[str]
    """What is wrong with the service as a whole. It does not change the status."""


class SiteSummary(Reply):
    name: str
    """The name in the other routes."""
    state: Literal["ok", "warning", "stale"]
    """ok; warning, for a fresh forecast with problems; or stale."""
    problems: list[str]
    """What is wrong, the gravest first."""
    issue_time: datetime | None
    """Of the latest forecast."""
    forecast_age_minutes: float | None
    """Since that issue time."""
    data_age_minutes: float | None
    """Since the last good measurement that the forecast rests on."""
    nwp_age_minutes: float | None
    """Since its newest weather forecast was issued."""
    model_age_minutes: float | None
    """Since the end of the model's training period."""
    model_id: str | None
    """The model that issued it."""
    trained_until: datetime | None
    """The end of that model's training period."""
    plants: list[str] | None = None
    """Only for a portfolio's total: the sites that it adds up."""


class LatestForecast(Reply):
    site: str
    """The site's name."""
    issue_time: datetime
    """The forecast uses nothing that was known later."""
    unit: Literal["kW", "W/m2"]
    """Of the values in forecast: kW or W/m2."""
    model_id: str
    """The model that issued it."""
    warnings: list[str]
    """What was wrong with its inputs."""
    totals: list[dict[str, Any]]
    """A row for each local day: day, days_ahead, forecast, unit and quantiles such as q10."""
    forecast: list[dict[str, Any]]
    """A row for each interval, as heliocast predict writes it: start, end, forecast and so on."""
    age_minutes: float
    """Since the issue time."""
    stale: bool
    """Whether a newer forecast is overdue."""


class SiteProblem(Reply):
    kind: str
    """A short word that programs can rely on, such as outage, stale or no_nwp."""
    message: str
    """What has happened, when on the site's clock, and what to check."""
    since: datetime
    """When it began, or else when the service first saw it."""


class DayEnergy(Reply):
    day: date
    """On the site's clock."""
    days_ahead: int
    """0 for today, by the clock at the request."""
    kwh: float
    """The whole day's energy."""
    range: tuple[float, float] | None
    """Its low and high end."""
    measured_kwh: float | None
    """The part that the plant's meter had counted by the issue time."""
    peak_time: datetime | None
    """The middle of the interval with the most power, measured or forecast."""


class Summary(Reply):
    site: str
    """The site's name."""
    timezone: str | None
    """The zone of its days."""
    time: datetime
    """That of the request. A figure that the forecast does not reach from then is null."""
    issue_time: datetime | None
    """Of the latest forecast. Before the first, it is null like every figure."""
    stale: bool
    """Whether there is no fresh forecast. Do not plan on the figures then."""
    state: Literal["ok", "warning", "stale"]
    """ok; warning, for a fresh forecast with problems; or stale."""
    problems: list[SiteProblem]
    """What is wrong, the gravest first: kind, message and since."""
    today_kwh: float | None
    """Today's energy: what was measured, and what is to come."""
    remaining_kwh: float | None
    """From now until midnight."""
    tomorrow_kwh: float | None
    """Tomorrow's energy."""
    power_now_w: float | None
    """The mean power of the present five minutes."""
    next_hour_kwh: float | None
    """The energy of the next 60 minutes."""
    peak_time: datetime | None
    """When today's power is highest, as measured so far and as forecast."""
    range_levels: tuple[float, float] | None
    """The quantiles that the ranges lie between, such as 0.1 and 0.9."""
    ranges: dict[str, tuple[float, float] | None]
    """The low and high end for each figure in kWh or W above, by its name."""
    days: list[DayEnergy]
    """From today on: day, days_ahead, kwh, range, measured_kwh and peak_time."""


class RecentScores(Reply):
    site: str
    """The site's name."""
    unit: Literal["kW", "W/m2"]
    """Of the errors."""
    since: datetime
    """The first issue time that counts."""
    skill: dict[str, Any] | None
    """live and backtest skill, the margin of chance, days, fallen, and a sentence as text."""
    scores: list[dict[str, Any]]
    """A row for each lead_minutes, and one for all: n, rmse, mae, mbe, skill and so on."""


class Receipt(Reply):
    new: int
    """Rows for a time that had none."""
    repeated: int
    """Rows that were stored already."""
    corrected: int
    """Rows that replaced another value for their time."""


class RooftopSites(Reply):
    sites: list[dict[str, Any]]
    """A record for each plant. Its resource_id is its name."""
    total_records: int
    """Their number."""


class RooftopForecasts(Reply):
    forecasts: list[dict[str, Any]]
    """period_end, period, and in kW pv_estimate, pv_estimate10 and pv_estimate90."""


class RooftopActuals(Reply):
    estimated_actuals: list[dict[str, Any]]
    """period_end, period, and in kW pv_estimate, for the periods that were measured."""


class EncodedFeed(NamedTuple):
    """A reply of the forecast route, the step that was asked for, and when EMHASS's runs out."""

    body: bytes
    resolution: pd.Timedelta | None
    end: pd.Timestamp | None


class UnavailableError(Exception):
    """The site has no forecast that reaches to now, or no scores. The message says why."""


class Views:
    """What the routes and the status page say of a service, as plain values.

    Args:
        run: The model's folder, to be hidden like every other path.
    """

    def __init__(self, service: Service, run: str | Path | None = None) -> None:
        self.service = service
        self._run = run
        self._redactor: tuple[object, Callable[[str], str]] = (None, str)

    def redact(self, message: str) -> str:
        """The message without the server's paths."""
        service = self.service
        sources = service.sources
        if self._redactor[0] is not sources:  # the site table has changed
            files = [path for each in sources.values() for path in (each.path, each.nwp)]
            own = [
                self._run,
                service.keys.get("sites"),
                service.archive.path,
                service.archive.models,
            ]
            self._redactor = (sources, lru_cache(MAX_REDACTED)(Redactor([*files, *own])))
        return self._redactor[1](message)

    def notices(self) -> list[str]:
        """The problems of the service as a whole."""
        return [self.redact(str(notice)) for notice in self.service.notices()]

    def health(self) -> dict[str, str]:
        """The cause, for each site that has no fresh forecast."""
        causes = {name: self.service.staleness(each) for name, each in self.service.states.items()}
        return {name: self.redact(cause) for name, cause in causes.items() if cause}

    def site(self, name: str, state: SiteState) -> dict[str, Any]:
        """A site's state, and the age of its forecast, inputs and model."""
        now = self.service.now()
        status = self.service.status(name)
        if "times" not in state.derived:
            state.derived["times"] = _input_times(state.forecast)
        plants = self.service.portfolios.get(name)
        times, forecast = state.derived["times"], state.forecast
        return {
            "name": name,
            "state": status.state,
            "problems": [self.redact(str(problem)) for problem in status.problems],
            "issue_time": forecast and forecast.issue_time.isoformat(),
            **{f"{key}_age_minutes": _age_minutes(now, time) for key, time in times.items()},
            "model_id": forecast and forecast.model_id,
            "trained_until": forecast and forecast.setup.provenance.trained_until,
            **({"plants": plants} if plants else {}),
        }

    def forecast(self, name: str, form: str, resolution: pd.Timedelta | None = None) -> bytes:
        """The site's latest forecast as JSON. All but its age is encoded once, and cached."""
        states = self.service.states
        state = states[name]
        if form == "evcc" and state.forecast is None:
            return encoded([])  # after an error at its start, evcc would never ask again
        forecast = self.latest(state)
        # Two replies are cached for each form: at the model's step, and at the last other step.
        key = f"{form} at a resolution" if resolution else form
        if key not in state.derived or state.derived[key].resolution != resolution:
            warnings = (
                ForecastWarning(kind, self.redact(text)) for kind, text in forecast.warnings
            )
            shown = replace(forecast, warnings=tuple(warnings))
            plants = [states[plant].forecast for plant in forecast.setup.plants if plant in states]
            content = feed(shown, form, "UTC", state.earlier, resolution, [*filter(None, plants)])
            end = emhass_end(content) if form == "emhass" else None
            state.derived[key] = EncodedFeed(encoded(content), resolution, end)
        body, _, end = state.derived[key]
        if end:
            self._require_ahead(state, end)
        if form != "json":
            return body
        age = {
            "age_minutes": _age_minutes(self.service.now(), forecast.issue_time),
            "stale": self.service.staleness(state) is not None,
        }
        # Join the two JSON objects into one.
        return body.removesuffix(b"}") + b"," + encoded(age).removeprefix(b"{")

    def rooftop_sites(self) -> dict[str, Any]:
        """The content of `RooftopSites`. Clients add them up, so no portfolio is among them."""
        sites = []
        states = self.service.states
        for name, source in self.service.sources.items():
            forecast = states[name].forecast if name in states else None
            if forecast is None or has_power(forecast):
                sites.append(solcast_site(name, source, forecast))
        return {"sites": sites, "total_records": len(sites)}

    def rooftop_forecasts(self, state: SiteState, hours: float | None) -> dict[str, Any]:
        """The content of `RooftopForecasts`: from the present period on, for so many hours."""
        if "solcast" not in state.derived:
            state.derived["solcast"] = solcast_forecasts(self.latest(state), state.earlier)
        periods = state.derived["solcast"]
        self._require_ahead(state, periods.index[-1])
        periods = periods[periods.index > self.service.now()]
        return {"forecasts": records(periods.head(_solcast_periods_in(hours)))}

    def rooftop_actuals(self, state: SiteState, hours: float | None) -> dict[str, Any]:
        """The content of `RooftopActuals`, for so many hours back."""
        if "solcast actuals" not in state.derived:
            state.derived["solcast actuals"] = solcast_actuals(self.latest(state))
        periods = state.derived["solcast actuals"]
        since = self.service.now() - _solcast_periods_in(hours) * SOLCAST_PERIOD
        return {"estimated_actuals": records(periods[periods.index > since])}

    def _require_ahead(self, state: SiteState, end: pd.Timestamp) -> None:
        """Refuse a feed that has run out, which a planner would read as no power to come."""
        if end <= self.service.now():
            cause = self.service.staleness(state) or "The model's horizon is too short."
            raise UnavailableError(self.redact(f"The last forecast has run out. {cause}"))

    def summary(self, name: str, state: SiteState) -> dict[str, Any]:
        """The content of `Summary`. Without a forecast it still tells of the problems."""
        now = self.service.now()
        status = self.service.status(name)
        forecast = state.forecast
        problems = [
            {"kind": each.kind, "message": self.redact(str(each)), "since": each.since.isoformat()}
            for each in status.problems
        ]
        return {
            "site": name,
            "timezone": forecast and forecast.timezone,
            "time": now.isoformat(),
            "issue_time": forecast and forecast.issue_time.isoformat(),
            "stale": status.state == "stale",
            "state": status.state,
            "problems": problems,
            **(self.summarizer(state).figures(now) if forecast else NO_FIGURES),
        }

    def summarizer(self, state: SiteState) -> Summarizer:
        """The `Summarizer` of the site's latest forecast, which must be of a plant's power."""
        if "summarizer" not in state.derived:
            state.derived["summarizer"] = Summarizer(self.latest(state), state.earlier)
        return state.derived["summarizer"]

    def scores(self, state: SiteState) -> dict[str, Any]:
        """The content of `RecentScores`."""
        forecast = self.latest(state)
        recent = self.review(state)
        skill = recent.skill
        return {
            "site": forecast.site.name,
            "unit": forecast.setup.station.target.unit,
            "since": recent.since.isoformat(),
            "skill": skill and asdict(skill) | {"fallen": skill.fallen, "text": str(skill)},
            "scores": records(recent.scores),
        }

    def review(self, state: SiteState) -> Review:
        """How the site's last weeks' forecasts did. It may read files."""
        try:
            return self.service.review(self.latest(state).site.name)
        except HeliocastError as error:
            raise UnavailableError(self.redact(str(error))) from None

    def latest(self, state: SiteState) -> Forecast:
        """The site's latest forecast. Without one, this raises `UnavailableError`."""
        if state.forecast is None:
            raise UnavailableError(self.redact(self.service.staleness(state) or ""))
        return state.forecast


def encoded(content: Any) -> bytes:
    """As compact JSON."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).encode()


def _solcast_periods_in(hours: float | None) -> int:
    return ceil((hours or MAX_HOURS) * HOUR / SOLCAST_PERIOD)


def _input_times(forecast: Forecast | None) -> dict[str, pd.Timestamp | None]:
    """The times of a forecast's issue, last measurement, newest weather run and end of training."""
    if forecast is None:
        return dict.fromkeys(["forecast", "data", "nwp", "model"])
    trained_until = forecast.setup.provenance.trained_until
    return {
        "forecast": forecast.issue_time,
        "data": last_measured(forecast),
        "nwp": newest_run(forecast),
        "model": pd.Timestamp(trained_until) if trained_until else None,
    }


def _age_minutes(now: pd.Timestamp, then: pd.Timestamp | None) -> float | None:
    return None if then is None else round((now - then) / MINUTE, 1)
