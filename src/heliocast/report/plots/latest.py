"""A live forecast, drawn after the latest measurements."""

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from heliocast.core.clock import HOUR
from heliocast.features.timeline import Timeline
from heliocast.report.plots.days import CLEAR, FORECAST, MEASURED, draw_interval, drawable


def latest_figure(forecasts: pd.DataFrame, timeline: Timeline, timezone: str) -> Figure:
    """Each value stands at the middle of its interval, on the clock of `timezone`."""
    issued = forecasts["issue_time"].iloc[0].tz_convert(timezone)
    before = max(forecasts["end"].iloc[-1] - issued, 12 * HOUR, 14 * timeline.step)
    middles = pd.DatetimeIndex(timeline.end - timeline.step / 2, tz="UTC")
    shown = middles > issued - before
    ahead = forecasts.set_index("end").reindex(pd.DatetimeIndex(timeline.end[shown], tz="UTC"))
    times = middles[shown]
    figure = Figure(figsize=(9, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.plot(times, timeline.clear_sky[shown], color=CLEAR, ls="--", lw=1, label="Clear sky")
    measured = np.where(times < issued, timeline.measured[shown], np.nan)
    axes.plot(times, measured, color=MEASURED, marker=".", ms=4, label="Measured")
    draw_interval(axes, times, ahead)
    axes.plot(times, ahead["forecast"], color=FORECAST, marker=".", label="Forecast")
    if forecasts["fallback"].any():
        leaning = ahead["forecast"].where(ahead["fallback"].eq(True))
        axes.plot(times, leaning, "o", mec=FORECAST, mfc="white", ms=5, label="Fallback")
    axes.axvline(issued, color=CLEAR, lw=1)
    locator = AutoDateLocator(tz=issued.tz)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=issued.tz))
    title = f"{drawable(forecasts['site'].iloc[0])}: {forecasts['model'].iloc[0]}"
    axes.set_title(f"{title}, issued {issued:%Y-%m-%d %H:%M}", parse_math=False)
    axes.set(xlabel=f"Time ({timezone})", ylabel="GHI (W/m²)", ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure
