"""A live forecast's daily energy, in words: what its printout and its plot lead with."""

from math import floor, log10

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR, to_wall
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import POWER, shown_unit
from heliocast.forecast.live.issued import Issued
from heliocast.forecast.totals import MAX_UNMEASURED, ONE_HOUR

DAY_NAMES = {-1: "Yesterday", 0: "Today", 1: "Tomorrow"}
RANGE = (0.1, 0.9)


def outlook(issued: Issued) -> list[str]:
    """A line for each day's energy. Where the horizon holds no whole day, its own energy."""
    today = _today(issued)
    totals = issued.totals.dropna(subset="forecast")
    lines = [_day_line(issued, row, today) for _, row in totals.iterrows()]
    if f"{today:%Y-%m-%d}" not in set(totals["day"]) and (so_far := _so_far(issued, today)):
        lines.insert(0, f"Today so far: {_amount(so_far)} {shown_unit(issued.target.energy_unit)}")
    if totals.empty and len(issued.table):
        lines.append(_horizon_line(issued))
    return lines


def beyond_horizon(issued: Issued) -> str | None:
    """The totals that the horizon does not reach, in words, if tomorrow's is among them."""
    ahead = set(issued.totals["days_ahead"])
    if 1 in ahead:
        return None
    return "tomorrow's total" if 0 in ahead else "today's and tomorrow's totals"


def range_columns(table: pd.DataFrame) -> tuple[str, str] | None:
    """The quantile columns nearest to 10 and 90 %, if they are two."""
    levels = quantile_levels(table.columns)
    if not levels:
        return None
    low, high = (min(levels, key=lambda name: abs(levels[name] - end)) for end in RANGE)
    return None if low == high else (low, high)


def _today(issued: Issued) -> pd.Timestamp:
    return to_wall(pd.DatetimeIndex([issued.asked_at]), issued.site.local_timezone)[0].normalize()


def _day_line(issued: Issued, row: pd.Series, today: pd.Timestamp) -> str:
    day, of_plant = pd.Timestamp(row["day"]), "energy_kwh" in row
    name = DAY_NAMES.get((day - today).days, day.day_name())
    value = row["energy_kwh" if of_plant else "forecast"]
    unit = POWER.energy_unit if of_plant else shown_unit(row["unit"])
    line = f"{name}, {row['day']}: {_amount(value)} {unit}"
    if not (columns := range_columns(issued.totals)):
        return line
    low, high = (_amount(row[f"energy_{q}_kwh" if of_plant else q], value) for q in columns)
    percent = " to ".join(name.removeprefix("q") for name in columns)
    return line if low == high else f"{line} ({percent} %: {low} to {high})"


def _so_far(issued: Issued, today: pd.Timestamp) -> float | None:
    """Today's measured energy, unless some of its daylight is missing or a plant is described."""
    timeline = issued.timeline
    rows = timeline.day == today.to_datetime64().astype("datetime64[D]").astype(int)
    rows &= timeline.end <= issued.issue_time.to_datetime64()
    measured, clear = timeline.measured[rows], timeline.clear_sky[rows]
    has_gaps = clear[np.isnan(measured)].sum() > MAX_UNMEASURED * clear.sum()
    if has_gaps or "energy_kwh" in issued.totals:
        return None
    hours = (timeline.end - timeline.start)[rows] / ONE_HOUR
    return (
        float(np.nansum(measured * hours)) * issued.target.per_mille * issued.target.energy_factor
    )


def _horizon_line(issued: Issued) -> str:
    table, target = issued.table, issued.target
    hours = (table["end"] - table["start"]).to_numpy() / ONE_HOUR
    if "power_kw" in table:
        energy, unit = table["power_kw"] @ hours, POWER.energy_unit
    else:
        energy, unit = table["forecast"] @ hours * target.energy_factor, target.energy_unit
    ahead = (table["end"].iloc[-1] - issued.issue_time) / HOUR
    return f"Next {ahead:.3g} h: {_amount(energy)} {shown_unit(unit)}"


def _amount(value: float, like: float = 0) -> str:
    """To the three digits of `like`, or of the value itself, and at most two decimals."""
    size = abs(like or value)
    decimals = int(np.clip(2 - floor(log10(size)), 0, 2)) if size else 0
    return f"{value:,.{decimals}f}"
