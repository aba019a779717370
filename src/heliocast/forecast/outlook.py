"""A live forecast's daily energy as people get it: by their own clock, in words, with warnings."""

from dataclasses import replace
from math import floor, log10

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import POWER, shown_unit
from heliocast.data.tables.timestamps import standard_zone
from heliocast.forecast.calibration import MIN_TRAINED_DAYS, SEASON_DISTANCES, DailyConformal
from heliocast.forecast.result import Forecast, ForecastWarning
from heliocast.forecast.totals import MAX_UNMEASURED

DAY_NAMES = {-1: "Yesterday", 0: "Today", 1: "Tomorrow"}
RANGE_LEVELS = (0.1, 0.9)
MAX_CLOCK_OFFSET = 3 * HOUR  # a user's clock further from the site's is not taken for local time
MAX_QUIET_GAP = 0.05  # of today's clear-sky total; more unmeasured sun than this gets a warning


def counted_from_today(forecast: Forecast, timezone: str | None = None) -> Forecast:
    """The forecast with `days_ahead` counted from the date on which it was asked for.

    Just after midnight, the issue time may still lie in the day before, whose total is left out.
    A model that issues once a day keeps counting from its issue time.

    Args:
        timezone: The user's time zone. It is used where the site's is only that of its longitude.
    """
    asked_at = (forecast.asked_at or forecast.issue_time).tz_convert(forecast.timezone)
    if timezone not in (None, "UTC") and forecast.timezone == standard_zone(
        forecast.site.longitude
    ):
        on_users_clock = asked_at.tz_convert(timezone)
        if abs(on_users_clock.tz_localize(None) - asked_at.tz_localize(None)) <= MAX_CLOCK_OFFSET:
            asked_at = on_users_clock
    forecast = replace(forecast, asked_at=asked_at)
    if forecast.setup.task.issue_at is not None or forecast.setup.task.daily:
        return forecast
    days_ahead = (pd.to_datetime(forecast.totals["day"]) - _today(forecast)) // DAY
    totals = forecast.totals.assign(days_ahead=days_ahead)
    return replace(forecast, totals=totals[days_ahead >= 0].reset_index(drop=True))


def gap_warnings(forecast: Forecast) -> list[ForecastWarning]:
    """A warning if much of today's total is an estimate, for hours that the data have missed."""
    task = forecast.setup.task
    today = _today(forecast)
    rows = forecast.recent[forecast.recent["day"] == today]
    is_due = rows["end"] <= forecast.issue_time - task.delay * task.step
    missed = rows[is_due & rows["measured"].isna()]
    has_total = f"{today:%Y-%m-%d}" in set(forecast.totals["day"])
    if not has_total or missed["clear_sky"].sum() <= MAX_QUIET_GAP * rows["clear_sky"].sum():
        return []
    first = missed["start"].iloc[0].tz_convert(forecast.timezone)
    last = missed["end"].iloc[-1].tz_convert(forecast.timezone)
    message = (
        f"Readings are missing for {len(missed) * task.step / HOUR:.3g} h of today's daylight, "
        f"between {first:%H:%M} and {last:%H:%M %Z}. Today's total has an estimate for them, and "
        "is less sure. Check the logger."
    )
    return [ForecastWarning("gap", message)]


def season_warnings(forecast: Forecast, calibration: DailyConformal) -> list[ForecastWarning]:
    """A warning if the model has learned from another season, or from too few days for a range."""
    today = np.array([_today(forecast).to_datetime64()], "datetime64[D]").astype(int)
    [distance] = calibration.season_distance(today)
    has_range = len(forecast.totals) and forecast.setup.task.quantiles
    if distance > SEASON_DISTANCES[0]:
        cause = f"a time of year that is {distance:.0f} days from today's"
    elif has_range and calibration.has_short_history:
        cause = f"fewer than {MIN_TRAINED_DAYS} days"
    else:
        return []
    effect = "its daily totals have a wide range" if has_range else "it may be far off"
    message = (
        f"This model has learned from {cause}, so {effect}. Train it again on a longer history, "
        "or use model=pretrained."
    )
    return [ForecastWarning("season", message)]


def outlook(forecast: Forecast) -> list[str]:
    """A line for each day's energy, or for the horizon's energy if no day has a total."""
    today = _today(forecast)
    totals = forecast.totals.dropna(subset="forecast")
    lines = [_day_line(row, today) for _, row in totals.iterrows()]
    if f"{today:%Y-%m-%d}" not in set(totals["day"]) and (so_far := _so_far(forecast, today)):
        unit = shown_unit(forecast.target.energy_unit)
        lines.insert(0, f"Today so far: {amount_text(so_far)} {unit}")
    if totals.empty and len(forecast.table):
        lines.append(_horizon_line(forecast))
    return lines


def beyond_horizon(forecast: Forecast) -> str | None:
    """The totals that the horizon does not reach, in words, if tomorrow's is among them."""
    days_ahead = set(forecast.totals["days_ahead"])
    if 1 in days_ahead:
        return None
    return "tomorrow's total" if 0 in days_ahead else "today's and tomorrow's totals"


def range_columns(table: pd.DataFrame | pd.Series) -> tuple[str, str] | None:
    """The quantile columns nearest to 10 and 90 %, or None unless those are two columns."""
    levels = quantile_levels(table.keys())
    if not levels:
        return None
    low, high = (min(levels, key=lambda name: abs(levels[name] - end)) for end in RANGE_LEVELS)
    return None if low == high else (low, high)


def _today(forecast: Forecast) -> pd.Timestamp:
    """The date at the time of asking."""
    asked_at = forecast.asked_at or forecast.issue_time.tz_convert(forecast.timezone)
    return asked_at.tz_localize(None).normalize()


def _day_line(total: pd.Series, today: pd.Timestamp) -> str:
    """Such as `Tomorrow, 2024-06-02: 31.4 kWh (10 to 90 %: 22.0 to 38.1)`."""
    day = pd.Timestamp(total["day"])
    name = DAY_NAMES.get((day - today).days, day.day_name())
    if "energy_kwh" in total:  # of a described plant
        value = total["energy_kwh"]
        unit = POWER.energy_unit
        column_of = "energy_{}_kwh".format
    else:
        value = total["forecast"]
        unit = shown_unit(total["unit"])
        column_of = "{}".format
    line = f"{name}, {total['day']}: {amount_text(value)} {unit}"
    if not (quantiles := range_columns(total)):
        return line
    low, high = (amount_text(total[column_of(each)], like=value) for each in quantiles)
    percent = " to ".join(each.removeprefix("q") for each in quantiles)
    return line if low == high else f"{line} ({percent} %: {low} to {high})"


def _so_far(forecast: Forecast, today: pd.Timestamp) -> float | None:
    """Today's measured energy, unless some of its daylight is missing or a plant is described."""
    recent = forecast.recent
    over = recent[(recent["day"] == today) & (recent["end"] <= forecast.issue_time)]
    unmeasured_sun = over["clear_sky"][over["measured"].isna()].sum()
    if unmeasured_sun > MAX_UNMEASURED * over["clear_sky"].sum() or "energy_kwh" in forecast.totals:
        return None
    return _energy(over, "measured") * forecast.target.energy_factor


def _horizon_line(forecast: Forecast) -> str:
    table = forecast.table
    if "power_kw" in table:
        energy = _energy(table, "power_kw")
        unit = POWER.energy_unit
    else:
        energy = _energy(table, "forecast") * forecast.target.energy_factor
        unit = forecast.target.energy_unit
    hours_ahead = (table["end"].iloc[-1] - forecast.issue_time) / HOUR
    return f"Next {hours_ahead:.3g} h: {amount_text(energy)} {shown_unit(unit)}"


def _energy(intervals: pd.DataFrame, column: str) -> float:
    """The sum of the column's means times their hours."""
    hours = pd.TimedeltaIndex(intervals["end"] - intervals["start"]) / HOUR
    return float((intervals[column] * hours.to_numpy()).sum())


def amount_text(value: float, like: float = 0) -> str:
    """The value with up to two decimals: as many as give `like`, or else itself, three digits."""
    size = abs(like or value)
    decimals = int(np.clip(2 - floor(log10(size)), 0, 2)) if size else 0
    return f"{value:,.{decimals}f}"
