"""The shapes of the JSON replies, for the OpenAPI schema. A test holds the replies to them."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict


class Reply(BaseModel):
    model_config = ConfigDict(
        extra="forbid", use_attribute_docstrings=True, protected_namespaces=()
    )


class Health(Reply):
    status: Literal["ok", "stale"]
    """ok, or stale with status 503."""
    causes: dict[str, str]
    """For each site that has no fresh forecast, why not."""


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
