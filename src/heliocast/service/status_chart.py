"""The status page's chart of the latest measurements and the forecast after them.

It is drawn in percent of its box, so that its text does not shrink with it on a phone.
"""

from dataclasses import dataclass
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, to_utc, to_wall
from heliocast.forecast.outlook import range_columns

MAX_LEVELS = 4  # the most steps on the axis of values
MAX_TICKS = 7  # the most steps on the axis of time
TICK_HOURS = (1, 2, 3, 6, 12, 24, 48, 96, 168)


class Tick(NamedTuple):
    """A label on one of the chart's axes, and its position in percent."""

    position: float
    label: str


@dataclass(frozen=True)
class StatusChart:
    """A chart in a box of 100 by 100.

    Attributes:
        measured, forecast, band, clear_sky: SVG paths.
        issue: The position of the issue time, in percent of the width.
        times, levels: The ticks of the horizontal and the vertical axis.
    """

    measured: str
    forecast: str
    band: str
    clear_sky: str
    issue: float
    times: list[Tick]
    levels: list[Tick]


def draw_chart(
    measured: pd.DataFrame, forecast: pd.DataFrame, issue_time: pd.Timestamp, timezone: str
) -> StatusChart:
    """Lay out the chart.

    It shows up to three days ahead, or 14 steps if that is longer, and at least half as much past.

    Args:
        measured: The columns `start`, `end` and `observed`.
        forecast: A forecast table, in the same unit.
    """
    step = forecast["end"].iloc[0] - forecast["start"].iloc[0]
    ahead = min(forecast["end"].iloc[-1] - issue_time, max(3 * DAY, 14 * step))
    first = issue_time - max(12 * HOUR, ahead / 2, 7 * step)
    last = issue_time + ahead
    forecast = forecast[forecast["end"] <= last]
    if len(measured):
        measured = measured[(measured["start"] >= first) & (measured["end"] <= last)]
    band = range_columns(forecast)
    highest = [forecast[["forecast", "clear_sky", *(band or ())]].to_numpy(float).ravel()]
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

    edges = zip(*(points(forecast, name) for name in band), strict=False) if band else ()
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
        if 2 <= place <= 97  # a label nearer to the edge would be cut off
    ]
