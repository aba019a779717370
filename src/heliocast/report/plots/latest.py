"""A live forecast, drawn after the latest measurements."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, SubFigure

from heliocast.core.clock import HOUR
from heliocast.forecast.outlook import outlook, range_columns
from heliocast.forecast.result import Forecast
from heliocast.report.plots.days import (
    CLEAR,
    FORECAST,
    LATER,
    MEASURED,
    axis_label,
    draw_interval,
    drawable,
)

MAX_LINES = 2  # a title has at most this many lines on the expected energy
MAX_MARKERS = 60
# How much is shown before the issue time, at least.
MIN_PAST = 12 * HOUR
MIN_PAST_STEPS = 14


def latest_figure(forecasts: Sequence[Forecast], timezone: str | None = None) -> Figure:
    """A part for each site, on the clock of `timezone` or else on its own.

    Each value stands at the middle of its interval. No forecast may be empty.
    """
    # In inches. A site with a described plant has a second panel, for its power.
    heights = [6.2 if "power_kw" in forecast.table else 4.4 for forecast in forecasts]
    figure = Figure(figsize=(9, sum(heights)), dpi=110, layout="constrained")
    parts = figure.subfigures(len(forecasts), height_ratios=heights, squeeze=False)
    for part, forecast in zip(parts.flat, forecasts, strict=True):
        _draw_site(part, forecast, timezone or forecast.timezone)
    if credits := dict.fromkeys(str(each.credit) for each in forecasts if each.credit):
        figure.supxlabel("\n".join(credits), x=0.01, ha="left", fontsize=7, color="dimgray")
    return figure


def _draw_site(part: SubFigure, forecast: Forecast, timezone: str) -> None:
    """Draw the GHI or the meter's power, and above it that of a plant which `pv.*` describe."""
    table = forecast.table
    step = forecast.setup.task.step
    when = forecast.issue_time.tz_convert(timezone)
    last = table["end"].iloc[-1]
    first = when - max(last - when, MIN_PAST, MIN_PAST_STEPS * step)
    shown = forecast.recent[forecast.recent["end"].between(first, last, inclusive="right")]
    ahead = table.set_index("end").reindex(shown["end"])
    times = pd.DatetimeIndex(shown["end"]) - step / 2
    band = range_columns(table) or ()

    panels = part.subplots(2 if "power_kw" in table else 1, sharex=True, squeeze=False)[:, 0]
    axes = panels[-1]
    axes.plot(times, shown["clear_sky"], "--", color=CLEAR, lw=1, label="Clear sky")
    measured = np.where(times < when, shown["measured"], np.nan)
    axes.plot(times, measured, color=MEASURED, marker=".", ms=3, label="Measured")
    if "nwp" in table and table["nwp"].notna().any():
        axes.plot(times, ahead["nwp"], ":", color=LATER, label="Weather forecast")
    _draw_forecast(axes, times, ahead[["forecast", "fallback", *band]])
    axes.set(xlabel=f"Time ({timezone})", ylabel=axis_label(table))
    if "power_kw" in table:
        names = {"power_kw": "forecast", "fallback": "fallback"}
        names |= {f"power_{level}_kw": level for level in band}
        _draw_forecast(panels[0], times, ahead[list(names)].rename(columns=names))
        panels[0].set_ylabel("Plant power (kW)")
    for panel in panels:
        panel.axvline(when, color=CLEAR, lw=1)
        panel.set_ylim(bottom=0)
        panel.spines[["top", "right"]].set_visible(False)
    locator = AutoDateLocator(tz=when.tz)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=when.tz))
    axes.legend(frameon=False, ncols=6, loc="upper center", bbox_to_anchor=(0.5, -0.2), fontsize=9)

    part.suptitle("\n".join(outlook(forecast)[:MAX_LINES]), x=0.01, ha="left", weight="bold")
    about = (
        f"{drawable(forecast.site.name)}: {table['model'].iloc[0]}, issued {when:%Y-%m-%d %H:%M}"
    )
    if kinds := dict.fromkeys(warning.kind.replace("_", " ") for warning in forecast.warnings):
        about += f". Warnings: {', '.join(kinds)}"
    panels[0].set_title(about, loc="left", fontsize=10, parse_math=False)


def _draw_forecast(axes: Axes, times: pd.DatetimeIndex, ahead: pd.DataFrame) -> None:
    draw_interval(axes, times, ahead)
    marker = "." if ahead["forecast"].count() <= MAX_MARKERS else ""
    axes.plot(times, ahead["forecast"], color=FORECAST, marker=marker, label="Forecast")
    if (fallback := ahead["fallback"].eq(True)).any():
        from_fallback = ahead["forecast"].where(fallback)
        axes.plot(times, from_fallback, "o", mec=FORECAST, mfc="white", ms=4, label="Fallback")
