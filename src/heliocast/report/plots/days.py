"""The picture of a run's example days: forecast and measurement under three kinds of sky.

It also has the few helpers that other matplotlib figures share.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from heliocast.core.clock import DAY, HOUR, to_wall
from heliocast.core.quantiles import quantile_levels
from heliocast.core.sun import Site
from heliocast.core.target import GHI
from heliocast.evaluate.summary import lead_text, quantity_text

# The curves' colours.
MEASURED = "#222222"
FORECAST = "#e66100"
LATER = "#1f77b4"  # the forecast with the longest lead
CLEAR = "#aaaaaa"

DAYS_SHOWN = 90  # the length of the picture where the data are daily
MIN_CLEAR_SKY = 0.05  # the clear sky is raised to this share of the peak, to bound the dawn's index
MIN_SHARE_OF_ROWS = 0.8  # an example day needs this share of the median day's number of rows
OVERCAST_QUANTILE = 0.05  # the overcast example is not the very dullest day, which may be a fault


def example_days_figure(forecasts: pd.DataFrame, site: Site) -> Figure | None:
    """A clear, a variable and an overcast day, or for daily data the first three months.

    Args:
        forecasts: One site's forecast table, or any of its rows.

    Returns:
        The figure, or None if no row is scored.
    """
    if not forecasts["scored"].any():
        return None
    curves = {name: _with_local_time(rows, site) for name, rows in _curves(forecasts).items()}
    site_name = drawable(site.name)
    figure = Figure(figsize=(12, 3.6), dpi=90)
    figure.subplots_adjust(left=0.06, right=0.99, bottom=0.14, top=0.9, wspace=0.06)

    is_daily = forecasts["end"].iloc[0] - forecasts["start"].iloc[0] > DAY / 2
    if is_daily:
        panels = [figure.subplots()]
        _draw(panels[0], {name: rows.head(DAYS_SHOWN) for name, rows in curves.items()}, "day")
        panels[0].set_title(f"{site_name}: daily means", parse_math=False)
    else:
        panels = figure.subplots(1, 3, sharey=True)
        days = _pick_days(next(iter(curves.values())))
        for axes, (kind, day) in zip(panels, days.items(), strict=True):
            in_daylight = {
                name: rows[(rows["day"] == day) & (rows["clear_sky"] > 0)]
                for name, rows in curves.items()
            }
            _draw(axes, in_daylight, "hour")
            axes.set_title(f"{site_name}, {day:%Y-%m-%d}: {kind}", parse_math=False, y=1.0)
            axes.set_xlabel("Local hour")
    panels[0].set_ylabel(axis_label(forecasts))
    panels[0].set_ylim(bottom=0)
    panels[-1].legend(frameon=False, loc="upper right", fontsize=9)
    return figure


def _curves(forecasts: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of the shortest lead and of the longest, by their name in the legend."""
    by_lead = forecasts.sort_values(["end", "lead_minutes"], kind="stable")
    latest = by_lead.drop_duplicates("end", keep="first")
    if len(latest) == len(forecasts):
        return {"Forecast": latest}
    if forecasts["issue_time"].nunique() < len(latest) / 2:  # a few issues a day, which overlap
        earliest = by_lead.drop_duplicates("end", keep="last")
        return {"Latest forecast": latest, "Earliest forecast": earliest}
    leads = by_lead["lead_minutes"]
    return {
        f"{lead_text(lead)} ahead": by_lead[leads == lead] for lead in (leads.min(), leads.max())
    }


def _with_local_time(forecasts: pd.DataFrame, site: Site) -> pd.DataFrame:
    """Add the local `day` and `hour` of each interval's middle."""
    middle = forecasts["start"] + (forecasts["end"] - forecasts["start"]) / 2
    local = to_wall(pd.DatetimeIndex(middle), site.local_timezone)
    return forecasts.assign(day=local.normalize(), hour=(local - local.normalize()) / HOUR)


def _pick_days(forecasts: pd.DataFrame) -> dict[str, Any]:
    """The dates of a `clear`, a `variable` and an `overcast` day, by their clear-sky index."""
    rows = forecasts
    if forecasts["scored"].any():
        rows = forecasts[forecasts["scored"]]
    clear_sky = np.maximum(rows["clear_sky"], MIN_CLEAR_SKY * rows.get("peak", GHI.peak))
    index = (rows["observed"] / clear_sky).fillna(0)
    steps = index.diff().abs().fillna(0)
    by_day = pd.DataFrame({"level": index, "variability": steps}).groupby(rows["day"])
    days = by_day.mean()[by_day.size() >= MIN_SHARE_OF_ROWS * by_day.size().median()]
    # An overcast day is smooth too, so a clear one must also be near an index of 1.
    cloudiness = days["variability"] + 0.1 * (days["level"] - 1).abs()
    overcast_level = float(days["level"].quantile(OVERCAST_QUANTILE))
    return {
        "clear": cloudiness.idxmin(),
        "variable": days["variability"].idxmax(),
        "overcast": (days["level"] - overcast_level).abs().idxmin(),
    }


def _draw(axes: Axes, curves: dict[str, pd.DataFrame], x: str) -> None:
    """Draw the curves against their column `x`, over the first one's measurements and band."""
    first = next(iter(curves.values()))
    axes.plot(first[x], first["clear_sky"], color=CLEAR, ls="--", lw=1, label="Clear sky")
    axes.plot(first[x], first["observed"], color=MEASURED, lw=1.5, label="Measured")
    draw_interval(axes, first[x], first)
    for (name, rows), colour in zip(curves.items(), (FORECAST, LATER), strict=False):
        axes.plot(rows[x], rows["forecast"], color=colour, lw=1.3, label=name)
    axes.spines[["top", "right"]].set_visible(False)


def draw_interval(axes: Axes, x: pd.Series | pd.Index, forecasts: pd.DataFrame) -> None:
    """Shade the band between the outermost quantiles, where there are two."""
    levels = quantile_levels(forecasts.columns)
    if len(levels) < 2:
        return
    low, *_, high = sorted(levels, key=lambda name: levels[name])
    style: dict[str, Any] = {
        "color": FORECAST,
        "alpha": 0.18,
        "label": f"{low[1:]} to {high[1:]} %",
    }
    if forecasts[low].count() == 1:  # a single interval has no area to fill
        axes.vlines(x, forecasts[low], forecasts[high], lw=8, **style)
    else:
        axes.fill_between(x, forecasts[low], forecasts[high], lw=0, **style)


def axis_label(forecasts: pd.DataFrame) -> str:
    """What a forecast table holds, such as `Power (kW)`."""
    unit = str(forecasts["unit"].iloc[0]) if "unit" in forecasts else GHI.unit
    return quantity_text(unit)


def drawable(name: str, fallback: str = "Site") -> str:
    """The name if matplotlib's font has all its letters, and else the fallback."""
    font = get_font(findfont(FontProperties()))
    if all(font.get_char_index(ord(letter)) for letter in name):
        return name
    return fallback
