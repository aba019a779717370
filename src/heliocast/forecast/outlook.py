"""A live forecast's daily energy in words, which its printout and its plot lead with."""

from math import floor, log10

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import POWER, shown_unit
from heliocast.forecast.result import Forecast
from heliocast.forecast.totals import MAX_UNMEASURED

DAY_NAMES = {-1: "Yesterday", 0: "Today", 1: "Tomorrow"}
RANGE_LEVELS = (0.1, 0.9)


def outlook(forecast: Forecast) -> list[str]:
    """A line for each day's energy. Where the horizon holds no whole day, one for its own."""
    asked_at = forecast.asked_at or forecast.issue_time
    today = asked_at.tz_convert(forecast.timezone).tz_localize(None).normalize()
    totals = forecast.totals.dropna(subset="forecast")
    lines = [_day_line(row, today) for _, row in totals.iterrows()]
    if f"{today:%Y-%m-%d}" not in set(totals["day"]) and (so_far := _so_far(forecast, today)):
        unit = shown_unit(forecast.target.energy_unit)
        lines.insert(0, f"Today so far: {_amount(so_far)} {unit}")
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
    """The quantile columns nearest to 10 and 90 %, if they are two."""
    levels = quantile_levels(table.keys())
    if not levels:
        return None
    low, high = (min(levels, key=lambda name: abs(levels[name] - end)) for end in RANGE_LEVELS)
    return None if low == high else (low, high)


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
    line = f"{name}, {total['day']}: {_amount(value)} {unit}"
    if not (quantiles := range_columns(total)):
        return line
    low, high = (_amount(total[column_of(each)], like=value) for each in quantiles)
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
    return f"Next {hours_ahead:.3g} h: {_amount(energy)} {shown_unit(unit)}"


def _energy(intervals: pd.DataFrame, column: str) -> float:
    """The sum of the column's means times their hours."""
    hours = pd.TimedeltaIndex(intervals["end"] - intervals["start"]) / HOUR
    return float((intervals[column] * hours.to_numpy()).sum())


def _amount(value: float, like: float = 0) -> str:
    """To the three digits of `like`, or of the value itself, and at most two decimals."""
    size = abs(like or value)
    decimals = int(np.clip(2 - floor(log10(size)), 0, 2)) if size else 0
    return f"{value:,.{decimals}f}"
